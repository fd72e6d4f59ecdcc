//! Locks that are parking_lot's on a real thread, and `shuttle`'s to schedule inside an exploration.
//!
//! shuttle runs all its threads on one real thread, so a thread-local tells the two cases apart,
//! and the same test binary serves both.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::lock_api;

use super::MutexGuard;

/// Simulated disks always answer, so in an exploration a wait this long never times out.
/// A shorter one is a poll, and times out after one turn.
const NEVER_FROM: Duration = Duration::from_millis(100);

/// The threads that wait, by the address of what they wait for. Dropping a sender wakes one.
/// Parking would not do: shuttle wakes parked threads at random, which makes a schedule many times longer.
type Waiters = HashMap<usize, Vec<shuttle::sync::mpsc::Sender<()>>>;

thread_local!(static WAITERS: RefCell<Option<Waiters>> = const { RefCell::new(None) });

thread_local! {
/// The locks that this real thread holds for reading, outside an exploration.
static READING: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

/// While it lives, the locks of this real thread are shuttle's.
pub struct Exploration(());

impl Exploration {
    pub fn begin() -> Exploration {
        WAITERS.set(Some(Waiters::new()));
        Exploration(())
    }
}

impl Drop for Exploration {
    fn drop(&mut self) {
        // After a failure there may be waiters, whose scheduler is gone.
        std::mem::forget(WAITERS.take().filter(|waiters| !waiters.is_empty()));
    }
}

/// Unwinding must not reach the scheduler, which has stopped by then.
fn exploring() -> bool {
    WAITERS.with_borrow(Option::is_some) && !std::thread::panicking()
}

fn address<T>(thing: &T) -> usize {
    std::ptr::from_ref(thing).addr()
}

/// Lets any other thread run, and then waits until `ready`.
fn block_until(address: usize, mut ready: impl FnMut() -> bool) {
    shuttle::thread::sleep(Duration::ZERO);
    while !ready() {
        let (waker, woken) = shuttle::sync::mpsc::channel();
        WAITERS.with_borrow_mut(|waiters| waiters.as_mut().unwrap().entry(address).or_default().push(waker));
        _ = woken.recv();
    }
}

fn wake(address: usize) {
    if exploring() {
        let waiting = WAITERS.with_borrow_mut(|waiters| waiters.as_mut().unwrap().remove(&address));
        drop(waiting);
    }
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    if exploring() {
        shuttle::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
    } else {
        std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
    }
}

pub fn sleep(duration: Duration) {
    if exploring() { shuttle::thread::yield_now() } else { std::thread::sleep(duration) }
}

pub struct RawMutex(parking_lot::RawMutex);

// SAFETY: the inner lock alone decides who holds it. Only the way of waiting differs.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: RawMutex = RawMutex(parking_lot::RawMutex::INIT);
    type GuardMarker = lock_api::GuardNoSend;

    fn lock(&self) {
        if exploring() { block_until(address(self), || self.0.try_lock()) } else { self.0.lock() }
    }

    fn try_lock(&self) -> bool {
        self.0.try_lock()
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock() };
        wake(address(self));
    }
}

pub struct RawRwLock {
    inner: parking_lot::RawRwLock,
    /// A writer that waits keeps new readers out, so a second read lock on one thread can deadlock.
    writers: AtomicUsize,
}

// SAFETY: as for the mutex.
unsafe impl lock_api::RawRwLock for RawRwLock {
    const INIT: RawRwLock = RawRwLock { inner: parking_lot::RawRwLock::INIT, writers: AtomicUsize::new(0) };
    type GuardMarker = lock_api::GuardNoSend;

    fn lock_shared(&self) {
        if !exploring() {
            // So that every test finds it, and not only a schedule with a writer in between.
            assert!(
                !READING.with_borrow(|held| held.contains(&address(self))),
                "a second read lock can deadlock"
            );
            READING.with_borrow_mut(|held| held.push(address(self)));
            return self.inner.lock_shared();
        }
        block_until(address(self), || {
            self.writers.load(Ordering::Relaxed) == 0 && self.inner.try_lock_shared()
        });
    }

    fn try_lock_shared(&self) -> bool {
        self.inner.try_lock_shared()
    }

    unsafe fn unlock_shared(&self) {
        _ = READING.try_with(|held| held.borrow_mut().retain(|&lock| lock != address(self)));
        // SAFETY: the caller holds the lock.
        unsafe { self.inner.unlock_shared() };
        wake(address(self));
    }

    fn lock_exclusive(&self) {
        if !exploring() {
            return self.inner.lock_exclusive();
        }
        self.writers.fetch_add(1, Ordering::Relaxed);
        block_until(address(self), || self.inner.try_lock_exclusive());
        self.writers.fetch_sub(1, Ordering::Relaxed);
    }

    fn try_lock_exclusive(&self) -> bool {
        self.inner.try_lock_exclusive()
    }

    unsafe fn unlock_exclusive(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { self.inner.unlock_exclusive() };
        wake(address(self));
    }
}

#[derive(Default)]
pub struct Condvar {
    notices: parking_lot::Mutex<u64>,
    real: parking_lot::Condvar,
}

impl Condvar {
    pub fn new() -> Condvar {
        Condvar::default()
    }

    pub fn notify_one(&self) {
        self.notify_all();
    }

    pub fn notify_all(&self) {
        *self.notices.lock() += 1;
        self.real.notify_all();
        wake(address(self));
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.wait_until(guard, Instant::now() + Duration::from_secs(3600));
    }

    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut unmet: impl FnMut(&mut T) -> bool,
        patience: Duration,
    ) {
        if exploring() && patience < NEVER_FROM {
            return MutexGuard::unlocked(guard, shuttle::thread::yield_now);
        }
        let deadline = Instant::now() + patience;
        while unmet(guard) && (exploring() || Instant::now() < deadline) {
            self.wait_until(guard, deadline);
        }
    }

    fn wait_until<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Instant) {
        let seen = *self.notices.lock();
        MutexGuard::unlocked(guard, || {
            if exploring() {
                block_until(address(self), || *self.notices.lock() != seen);
            } else {
                self.real.wait_while_until(&mut self.notices.lock(), |notices| *notices == seen, deadline);
            }
        });
    }
}
