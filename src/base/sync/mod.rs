//! The locks and waits of the storage path. In the tests they can be handed to a scheduler
//! that explores their orders, so nothing between `base` and `jobs` may block in any other way.

#[cfg(test)]
#[allow(unsafe_code)]
pub mod explored;

use std::sync::Arc;
use std::time::{Duration, Instant};

#[cfg(test)]
pub use explored::{Condvar, RawMutex, RawRwLock, sleep, spawn};
use parking_lot::lock_api;
#[cfg(not(test))]
pub use parking_lot::{Condvar, RawMutex, RawRwLock};
#[cfg(not(test))]
pub use std::thread::sleep;

pub type Mutex<T> = lock_api::Mutex<RawMutex, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawMutex, T>;
pub type RwLock<T> = lock_api::RwLock<RawRwLock, T>;
pub type ReadGuard<'a, T> = lock_api::RwLockReadGuard<'a, RawRwLock, T>;
pub type MappedReadGuard<'a, T> = lock_api::MappedRwLockReadGuard<'a, RawRwLock, T>;
pub type WriteGuard<'a, T> = lock_api::RwLockWriteGuard<'a, RawRwLock, T>;

/// Starts a thread that nobody joins.
#[cfg(not(test))]
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}

/// Counts events, so that a thread can look at something under another lock and then wait for the next change.
#[derive(Default)]
pub struct Signal {
    count: Mutex<u64>,
    raised: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.count.lock() += 1;
        self.raised.notify_all();
    }

    /// How many events there have been.
    pub fn count(&self) -> u64 {
        *self.count.lock()
    }

    pub fn wait_until(&self, holds: impl Fn() -> bool) {
        self.wait_for(|| if holds() { Some(()) } else { None });
    }

    /// Waits until there have been more than `seen`, or for `patience`.
    pub fn wait_past(&self, seen: u64, patience: Duration) {
        self.raised.wait_while_for(&mut self.count.lock(), |count| *count == seen, patience);
    }

    /// Calls `look` now and after each event, until it gives something.
    pub fn wait_for<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        loop {
            let seen = *self.count.lock();
            if let Some(found) = look() {
                return found;
            }
            let mut count = self.count.lock();
            while *count == seen {
                self.raised.wait(&mut count);
            }
        }
    }
}

struct Slot<T> {
    /// The value until it is taken, and whether the promise is over.
    state: Mutex<(Option<T>, bool)>,
    settled: Condvar,
}

/// Gives one value to an [`Answer`]. Dropping it gives none.
pub struct Promise<T>(Arc<Slot<T>>);

/// A value that another thread is working out.
pub struct Answer<T>(Arc<Slot<T>>);

pub fn promise<T>() -> (Promise<T>, Answer<T>) {
    let slot = Arc::new(Slot { state: Mutex::new((None, false)), settled: Condvar::new() });
    (Promise(slot.clone()), Answer(slot))
}

impl<T> Promise<T> {
    pub fn keep(self, value: T) {
        self.0.state.lock().0 = Some(value);
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.0.state.lock().1 = true;
        self.0.settled.notify_all();
    }
}

impl<T> Answer<T> {
    pub fn is_ready(&self) -> bool {
        self.0.state.lock().1
    }

    /// Tells whether the answer is ready within `patience`.
    pub fn ready_within(&self, patience: Duration) -> bool {
        let mut state = self.0.state.lock();
        if !state.1 && !patience.is_zero() {
            self.0.settled.wait_while_for(&mut state, |state| !state.1, patience);
        }
        state.1
    }

    fn settled(&self) -> MutexGuard<'_, (Option<T>, bool)> {
        let mut state = self.0.state.lock();
        while !state.1 {
            self.0.settled.wait(&mut state);
        }
        state
    }

    /// Waits for the value and takes it. There is none if the promise was dropped, or it has been taken.
    pub fn take(&self) -> Option<T> {
        self.settled().0.take()
    }

    pub fn take_by(&self, deadline: Instant) -> Option<T> {
        self.ready_within(deadline.saturating_duration_since(Instant::now())).then(|| self.take())?
    }

    /// Waits for the value, and leaves it for others.
    pub fn get(&self) -> Option<T>
    where
        T: Clone,
    {
        self.settled().0.clone()
    }
}

impl<T> Clone for Answer<T> {
    fn clone(&self) -> Answer<T> {
        Answer(self.0.clone())
    }
}
