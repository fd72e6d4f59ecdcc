//! When a silent disk counts as hung, and giving one up while the pool is opened and no watch runs yet.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::Pool;

/// A disk whose request has shown no life for this long, while others answer, is hung.
pub const HUNG_AFTER: Duration = Duration::from_secs(8);
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// A silence of more disks than the pool can do without, as when their link is out or all spin up.
#[derive(Default)]
pub struct CommonSilence {
    last_seen: Option<Instant>,
}

impl CommonSilence {
    /// Whether no disk may be given up. They do not all answer again at once, so the last gets its time afresh.
    pub fn excuses_all(&mut self, is_silent: bool, now: Instant) -> bool {
        if is_silent {
            self.last_seen = Some(now);
        }
        self.last_seen.is_some_and(|seen| now - seen < HUNG_AFTER)
    }
}

impl Pool {
    /// Runs `open`. How many disks the pool can do without is not known yet, so at most one is given up.
    pub fn without_a_straggler<T>(&self, open: impl FnOnce() -> T) -> T {
        if !self.env.timed || !self.drives().iter().any(|drive| drive.backing().is_remote()) {
            return open();
        }
        let (is_opening, ended) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            let _is_opening = is_opening;
            scope.spawn(move || {
                let mut silence = CommonSilence::default();
                while ended.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
                    let mut late = self.drives();
                    let is_mirror = late.len() <= 2;
                    late.retain(|drive| {
                        !drive.is_readable() || drive.stalled_for(None) > Some(HUNG_AFTER / 2)
                    });
                    if !silence.excuses_all(late.len() > 1, Instant::now())
                        && let [drive] = &late[..]
                        && !is_mirror
                        && drive.backing().is_remote()
                        && drive.stalled_for(None) > Some(HUNG_AFTER)
                    {
                        return drive.give_up();
                    }
                }
            });
            open()
        })
    }
}
