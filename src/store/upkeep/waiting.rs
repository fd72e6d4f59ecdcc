//! Who waits for the turn at maintenance, and when a segment that is being packed ends early for them.
//!
//! At a high level of compression one segment takes a minute. But what is not packed was read in vain.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// Others wait for at least this much packing, or for as long as its bytes took to read.
pub const LEAST_PACKING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Want {
    /// To compact. On a full pool there is always a writer who does.
    Room,
    /// To do anything else with the turn.
    Turn,
    /// That the jobs stop.
    Stop,
}

#[derive(Default)]
pub struct Waiting([AtomicUsize; 3]);

impl Waiting {
    pub fn during<T>(&self, want: Want, wait: impl FnOnce() -> T) -> T {
        self.0[want as usize].fetch_add(1, Ordering::Relaxed);
        let result = wait();
        self.0[want as usize].fetch_sub(1, Ordering::Relaxed);
        result
    }

    fn has(&self, want: Want) -> bool {
        self.0[want as usize].load(Ordering::Relaxed) > 0
    }

    pub fn has_anyone(&self) -> bool {
        self.has(Want::Room) || self.has(Want::Turn) || self.has(Want::Stop)
    }

    pub fn ends_packing(&self, makes_room: bool, has_had_its_time: bool) -> bool {
        let is_in_the_way = self.has(Want::Turn) || (self.has(Want::Room) && !makes_room);
        self.has(Want::Stop) || (is_in_the_way && has_had_its_time)
    }
}

#[test]
fn packing_ends_at_once_for_a_stop_and_never_for_those_whom_it_serves() {
    let waiting = Waiting::default();
    let ends = || {
        [(false, false), (true, false), (false, true), (true, true)].map(|(a, b)| waiting.ends_packing(a, b))
    };
    assert_eq!(waiting.during(Want::Stop, ends), [true; 4]);
    assert_eq!(waiting.during(Want::Turn, ends), [false, false, true, true]);
    assert_eq!(waiting.during(Want::Room, ends), [false, false, true, false]);
    assert_eq!(ends(), [false; 4]);
}
