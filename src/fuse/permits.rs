//! A bound on how many of the mount's threads may wait for one kind of thing.

use std::sync::atomic::{AtomicUsize, Ordering};

pub struct Permits {
    free: AtomicUsize,
}

/// Given back on drop.
pub struct Permit<'a>(&'a Permits);

impl Permits {
    pub fn new(count: usize) -> Permits {
        Permits { free: count.into() }
    }

    pub fn try_take(&self) -> Option<Permit<'_>> {
        let taken = self.free.try_update(Ordering::Acquire, Ordering::Relaxed, |free| free.checked_sub(1));
        taken.ok().map(|_| Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.free.fetch_add(1, Ordering::Release);
    }
}
