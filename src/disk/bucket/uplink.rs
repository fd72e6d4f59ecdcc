//! The link that all uploads of this process may share.
//!
//! While they fill it, each drains at only its part of the rate, and small requests to any bucket
//! can be held up for long.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// An upload may have this many bytes in buffers on the way, and all of them drain at this rate together.
const MOST_BUFFERED: usize = 8 << 20;
const SLOWEST_RATE: f64 = 50e3;
/// An upload that is alive at this age is filling the link, which then counts as full for as long again.
const SLOW_FROM: Duration = Duration::from_secs(3);

struct Uplink {
    buffered: usize,
    /// The last two servers that had such an upload, and when.
    filled: [Option<(usize, Instant)>; 2],
}

static UPLINK: Mutex<Uplink> = Mutex::new(Uplink { buffered: 0, filled: [None; 2] });

/// Whether uploads to another server than this one are filling the link.
pub fn is_filled_by_others(server: usize) -> bool {
    UPLINK.lock().filled.iter().flatten().any(|(other, when)| *other != server && when.elapsed() < SLOW_FROM)
}

/// The body of one attempt.
pub struct Upload {
    buffered: usize,
    /// What may still be draining since it last moved.
    left: f64,
    started: Instant,
}

impl Upload {
    pub fn begin(len: usize) -> Upload {
        let buffered = len.min(MOST_BUFFERED);
        UPLINK.lock().buffered += buffered;
        Upload { buffered, left: buffered as f64, started: Instant::now() }
    }

    pub fn note_moved(&mut self) {
        self.left = self.buffered as f64;
    }

    pub fn note_alive(&self, server: usize) {
        if self.left > 0.0 && self.started.elapsed() >= SLOW_FROM {
            let filled = &mut UPLINK.lock().filled;
            if filled[0].is_some_and(|last| last.0 != server) {
                filled[1] = filled[0];
            }
            filled[0] = Some((server, Instant::now()));
        }
    }

    /// Lets it drain for `time`, and tells whether it may have been doing so.
    pub fn drain(&mut self, time: Duration) -> bool {
        let share = self.buffered as f64 / UPLINK.lock().buffered.max(1) as f64;
        self.left -= SLOWEST_RATE * share * time.as_secs_f64();
        self.left > 0.0
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        UPLINK.lock().buffered -= self.buffered;
    }
}
