//! Making the kernel forget the bytes of a change that failed.
//!
//! It copies a write into its cache before it asks us, and some kernels leave it there whatever
//! we answer. So the pages are dropped first, and then the writer hears of the error.
//!
//! Dropping a page takes its lock. The writer holds that of its last page until the answer, if the
//! page is only partly filled. Nobody can read such a page, so the answer does not wait for it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustix::thread::Pid;

use super::cache::KernelCache;
use crate::base::workers::Workers;
use crate::fs;
use crate::meta::Ino;

/// The smallest that a kernel has.
const PAGE: u64 = 4096;
const THREADS: usize = 16;
const POLL: Duration = Duration::from_millis(1);
/// How long a locked page is waited for. Any but the last is locked by someone who does not need our answer.
const PATIENCE: Duration = Duration::from_millis(200);
const PATIENCE_FOR_LAST_PAGE: Duration = Duration::from_millis(3);
/// For a thread that gets no processor.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub struct Refusals {
    cache: Arc<KernelCache>,
    /// Not the threads that serve requests: a dirty page is sent to us before it is dropped.
    answering: Workers,
    dropping: Workers,
}

impl Refusals {
    pub fn new(cache: Arc<KernelCache>) -> Refusals {
        Refusals {
            cache,
            answering: Workers::new("refuse", THREADS),
            dropping: Workers::new("drop-refused", THREADS),
        }
    }

    /// What hands the result of a change to `len` bytes at `offset` to `answer`.
    pub fn guard<T, A: FnOnce(fs::Result<T>) + Send + 'static>(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        len: u64,
        answer: A,
    ) -> impl FnOnce(fs::Result<T>) + use<T, A> {
        let own = self.clone();
        move |result| {
            let Err(error) = result else { return answer(result) };
            own.clone().answering.spawn(move || {
                let end = offset.saturating_add(len);
                let last_page = offset.max(end.saturating_sub(1) / PAGE * PAGE);
                own.drop_pages(ino, offset..last_page, PATIENCE);
                own.drop_pages(ino, last_page..end, PATIENCE_FOR_LAST_PAGE);
                answer(Err(error));
            });
        }
    }

    /// The same for pages that the kernel writes back. Those cannot be dropped before the answer.
    pub fn guard_writeback<T, A: FnOnce(fs::Result<T>)>(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        len: u64,
        answer: A,
    ) -> impl FnOnce(fs::Result<T>) + use<T, A> {
        let cache = self.cache.clone();
        move |result| {
            let has_failed = result.is_err();
            answer(result);
            if has_failed {
                cache.drop_range_later(ino, offset..offset.saturating_add(len));
            }
        }
    }

    /// Returns when the pages are gone, or when a lock has held that up for `patience`. It then goes on by itself.
    fn drop_pages(&self, ino: Ino, range: Range<u64>, mut patience: Duration) {
        if range.is_empty() {
            return;
        }
        let cache = self.cache.clone();
        let (at_work, worker) = mpsc::channel();
        self.dropping.spawn(move || {
            _ = at_work.send(rustix::thread::gettid());
            cache.drop_range(ino, range);
            drop(at_work);
        });
        let Ok(thread) = worker.recv_timeout(LONGEST_WAIT) else { return };
        for _ in 0..LONGEST_WAIT.as_millis() / POLL.as_millis() {
            if patience.is_zero() || worker.recv_timeout(POLL) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
            // Time alone would not tell a locked page from a busy machine.
            if !is_runnable(thread) {
                patience = patience.saturating_sub(POLL);
            }
        }
    }
}

fn is_runnable(thread: Pid) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/self/task/{}/stat", thread.as_raw_nonzero()));
    stat.is_ok_and(|stat| stat.contains(") R "))
}
