//! Whether, and when, a request that failed is tried again.
//!
//! Only time in which nothing got through is counted, so the length of a transfer uses up no patience.

use std::time::Duration;

use super::failure::Recourse;
use super::server::ANSWER_WITHIN;

const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(2)];
/// Cloudflare R2 takes one write a second to a key.
const FIRST_PAUSE_WHEN_THROTTLED: Duration = Duration::from_millis(400);
/// How long a server may fail a request that nobody watches, or one request while it serves others.
const BRIEFLY: Duration = Duration::from_secs(4);
/// Longer than a drive waits for a disk that nothing can replace.
const AT_MOST: Duration = Duration::from_secs(70);
/// How often a request may go unanswered by a server that serves others.
const MAX_SILENCES: u32 = 2;
/// An upload that took this long has used the link, which it may do in vain so many times.
const COSTLY_FROM: Duration = Duration::from_secs(1);
const MAX_COSTLY: u32 = 6;

/// An attempt that failed.
#[derive(Clone, Copy)]
pub struct Setback {
    pub remedy: Recourse,
    pub took: Duration,
    pub was_large_upload: bool,
    pub server_is_heard: bool,
}

pub struct Retries {
    patience: Duration,
    lost: Duration,
    pause: Duration,
    silences: u32,
    costly: u32,
}

impl Retries {
    pub fn brief() -> Retries {
        Retries { patience: BRIEFLY, lost: Duration::ZERO, pause: PAUSES[0], silences: 0, costly: 0 }
    }

    /// For a request whose drive gives up when it sees fit.
    pub fn until_abandoned() -> Retries {
        Retries { patience: AT_MOST, ..Retries::brief() }
    }

    /// Part of a download has arrived, and is kept.
    pub fn start_over(&mut self) {
        *self = Retries { patience: self.patience, ..Retries::brief() };
    }

    /// How long the next attempt may stand still.
    pub fn attempt_patience(&self) -> Duration {
        ANSWER_WITHIN * (1 + self.silences)
    }

    /// The pause before the next attempt, if there is to be one.
    pub fn after(&mut self, setback: Setback) -> Option<Duration> {
        let mut patience = self.patience;
        match setback.remedy {
            Recourse::None => return None,
            Recourse::Reconnect if setback.server_is_heard => self.silences += 1,
            Recourse::Reconnect => self.lost += setback.took,
            Recourse::Repeat if setback.server_is_heard => patience = BRIEFLY,
            Recourse::SlowDown => self.pause = self.pause.max(FIRST_PAUSE_WHEN_THROTTLED),
            Recourse::Wait
            | Recourse::Repeat
            | Recourse::Descriptor
            | Recourse::NewKeys
            | Recourse::KnownKeys => {}
        }
        if setback.remedy != Recourse::Reconnect && setback.took >= COSTLY_FROM {
            if setback.was_large_upload {
                self.costly += 1;
            } else {
                // However late the first failure comes, there is another attempt.
                self.lost += (setback.took - COSTLY_FROM).min(patience / 2);
            }
        }
        if self.lost >= patience || self.silences >= MAX_SILENCES || self.costly >= MAX_COSTLY {
            return None;
        }
        let pause = self.pause.mul_f64(0.75 + fastrand::f64() / 2.0);
        self.pause = PAUSES[1].min(self.pause * 2);
        self.lost += pause;
        Some(pause)
    }
}

#[test]
fn patience_is_spent_by_waiting_and_not_by_transfers_and_always_ends() {
    let attempts = |mut retries: Retries, remedy, seconds, was_large_upload, server_is_heard| {
        let setback =
            Setback { remedy, took: Duration::from_secs(seconds), was_large_upload, server_is_heard };
        1 + std::iter::from_fn(|| retries.after(setback)).take(1000).count()
    };
    assert_eq!(attempts(Retries::brief(), Recourse::Wait, 300, true, true), 6);
    assert_eq!(attempts(Retries::brief(), Recourse::Reconnect, 10, false, false), 1);
    assert_eq!(attempts(Retries::until_abandoned(), Recourse::Reconnect, 10, false, true), 2);
    assert_eq!(attempts(Retries::brief(), Recourse::Repeat, 15, false, true), 2);
    assert_eq!(attempts(Retries::until_abandoned(), Recourse::Repeat, 15, false, true), 2);
    assert_eq!(attempts(Retries::until_abandoned(), Recourse::None, 0, false, true), 1);
    assert!((7..=9).contains(&attempts(Retries::until_abandoned(), Recourse::Repeat, 0, false, true)));
    assert!((30..60).contains(&attempts(Retries::until_abandoned(), Recourse::Repeat, 0, false, false)));
}
