//! Changes that have to wait: for memory, for room, or for a commit.
//!
//! Most never do, and are answered by the thread that got them. A few may wait on that thread,
//! which spares a stream of writes a copy and a hand-over. The rest are queued with their replies,
//! so however many wait, threads are left for requests that need no disk.

use std::sync::Arc;
use std::time::Duration;

use super::permits::Permits;
use crate::base::budget::Budget;
use crate::base::buffer;
use crate::base::workers::Workers;
use crate::fs::{self, Fs, FsError};

pub const WAITING_THREADS: usize = 2;

pub struct Backlog {
    patient: Fs,
    impatient: Fs,
    threads: Permits,
    queue: Workers,
    /// The copies that queued requests hold of their bytes.
    copies: Arc<Budget>,
}

impl Backlog {
    pub fn new(fs: &Fs, memory: usize) -> Backlog {
        Backlog {
            patient: fs.clone(),
            impatient: fs.impatient(),
            threads: Permits::new(WAITING_THREADS),
            queue: Workers::new("backlog", 1),
            copies: Budget::new(memory / 8),
        }
    }

    /// Runs `change` on the request's `bytes`, now or later, and hands its result to `done`.
    pub fn run<T, const N: usize>(
        &self,
        bytes: [&[u8]; N],
        change: impl Fn(&Fs, [&[u8]; N]) -> fs::Result<T> + Send + 'static,
        done: impl FnOnce(fs::Result<T>) + Send + 'static,
    ) {
        match change(&self.impatient, bytes) {
            Err(FsError::WOULD_WAIT) => {}
            result => return done(result),
        }
        let permit = self.threads.try_take();
        let len = bytes.iter().map(|part| part.len()).sum();
        // With no memory for a copy either, the thread waits, and the kernel keeps further requests.
        let loan = if permit.is_some() { None } else { self.copies.take_within(len, Duration::ZERO) };
        let Some(loan) = loan else { return done(change(&self.patient, bytes)) };
        let copies = bytes.map(buffer::copy_of);
        let fs = self.patient.clone();
        self.queue.spawn(move || {
            done(change(&fs, copies.each_ref().map(|copy| &copy[..])));
            drop(loan);
        });
    }
}
