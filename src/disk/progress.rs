//! Telling a request that is slow from one that is silent.
//!
//! Whoever runs a request watches it through a [`Progress`], which the disk's code finds on its thread.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub struct Progress {
    started: Instant,
    signs: Mutex<Signs>,
    abandoned: AtomicBool,
}

struct Signs {
    /// When it last got further.
    moved: Instant,
    /// The same, or when its disk last answered something else while it waited its turn.
    alive: Instant,
    trouble: Option<String>,
    steps: u32,
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<Progress>>> = const { RefCell::new(None) };
}

/// Says that the request on this thread has got further.
pub fn report() {
    CURRENT.with_borrow(|current| current.iter().for_each(|progress| progress.note_moved()));
}

/// Says that the request on this thread waits for something other than its disk.
pub fn report_waiting() {
    CURRENT.with_borrow(|current| current.iter().for_each(|progress| progress.note_alive()));
}

impl Progress {
    pub fn new() -> Arc<Progress> {
        let started = Instant::now();
        let signs = Signs { moved: started, alive: started, trouble: None, steps: 0 };
        Arc::new(Progress { started, signs: Mutex::new(signs), abandoned: false.into() })
    }

    /// Runs the request that this is the progress of.
    pub fn watch<T>(self: &Arc<Self>, request: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(Some(self.clone()));
        let result = request();
        CURRENT.set(outer);
        result
    }

    pub fn note_moved(&self) {
        let now = Instant::now();
        let mut signs = self.signs.lock();
        *signs = Signs { moved: now, alive: now, trouble: None, steps: signs.steps.saturating_add(1) };
    }

    pub fn note_alive(&self) {
        self.signs.lock().alive = Instant::now();
    }

    /// How often it has got further.
    pub fn steps(&self) -> u32 {
        self.signs.lock().steps
    }

    pub fn age(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn still_for(&self) -> Duration {
        self.signs.lock().moved.elapsed()
    }

    pub fn silent_for(&self) -> Duration {
        self.signs.lock().alive.elapsed()
    }

    /// The failure that it is being tried again after.
    pub fn trouble(&self) -> Option<String> {
        self.signs.lock().trouble.clone()
    }

    /// Nobody waits for it any more. It stops if it can.
    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }

    /// That of the request on this thread, if anyone watches it.
    pub fn current() -> Option<Arc<Progress>> {
        CURRENT.with_borrow(Clone::clone)
    }

    pub fn note_trouble(&self, trouble: String) {
        self.signs.lock().trouble = Some(trouble);
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::Relaxed)
    }
}
