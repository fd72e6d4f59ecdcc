//! The time that timers go by. It is passed in, so that the simulator can turn it.
//!
//! What measures a disk, a link or the compressor reads the machine's own.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

#[derive(Clone, Default)]
pub enum Clock {
    #[default]
    Machine,
    /// It stands still until it is advanced.
    Simulated(Arc<Mutex<Instant>>),
}

impl Clock {
    pub fn now(&self) -> Instant {
        match self {
            Clock::Machine => Instant::now(),
            Clock::Simulated(now) => *now.lock(),
        }
    }

    /// In seconds since 1970. A simulated run has no date, so that it replays.
    pub fn date(&self) -> i64 {
        match self {
            Clock::Machine => SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64),
            Clock::Simulated(_) => 0,
        }
    }

    pub fn since(&self, then: Instant) -> Duration {
        self.now().saturating_duration_since(then)
    }
}

#[cfg(test)]
impl Clock {
    pub fn simulated() -> Clock {
        Clock::Simulated(Arc::new(Instant::now().into()))
    }

    pub fn advance(&self, by: Duration) {
        let Clock::Simulated(now) = self else { panic!("the machine's clock cannot be turned") };
        *now.lock() += by;
    }
}
