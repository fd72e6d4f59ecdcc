//! Whether a local disk may be asleep.
//!
//! Only a flush proves that it spins: a read may have come from the kernel's cache, or from the drive's own.

use std::time::{Duration, Instant};

use crate::disk::SPIN_UP;

/// No drive goes to sleep sooner than this after a flush.
pub const AWAKE_FOR: Duration = Duration::from_secs(5);
/// One read that takes this long has waited for the disk to wake. Two in a row show a slow disk.
const WAKING_FROM: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Sleep {
    flushed: Option<Instant>,
    /// When it was last asked to wake.
    roused: Option<Instant>,
    /// When the last read ended that may have waited for that.
    long_read: Option<Instant>,
}

impl Sleep {
    /// Whether it may have been asleep `ago`, and has not been flushed since.
    pub fn may_have_slept(&self, ago: Duration) -> bool {
        self.flushed.is_none_or(|flushed| flushed.elapsed() > ago + AWAKE_FOR)
    }

    pub fn note_flush(&mut self) {
        self.flushed = Some(Instant::now());
    }

    /// Tells whether it is worth waking now, and takes that as done.
    pub fn take_rousing(&mut self) -> bool {
        let is_due = self.may_have_slept(Duration::ZERO)
            && self.roused.is_none_or(|roused| roused.elapsed() > AWAKE_FOR);
        if is_due {
            self.roused = Some(Instant::now());
        }
        is_due
    }

    /// Whether a read that has just ended, and `took` so long, says anything about the disk's pace.
    pub fn shows_pace(&mut self, took: Duration) -> bool {
        if took < WAKING_FROM {
            return true;
        }
        let follows = |ended: Instant| (took..took + SPIN_UP / 3).contains(&ended.elapsed());
        self.long_read.replace(Instant::now()).is_some_and(follows)
    }
}
