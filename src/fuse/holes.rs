//! Calling nothing a hole that a program has filled through a mapping.
//!
//! The kernel tells of such stores only when it writes the pages back, and it does not do that
//! before it asks where the holes are. So we have it write those of a hole before we report one.

use std::sync::Arc;

use super::cache::KernelCache;
use crate::base::workers::Workers;
use crate::fs::{self, Fs, Seek, Stat};
use crate::meta::Ino;

const THREADS: usize = 8;

pub struct Holes {
    fs: Fs,
    cache: Arc<KernelCache>,
    /// They wait for the pages, which the threads that serve requests must be free to take.
    workers: Workers,
}

impl Holes {
    pub fn new(fs: Fs, cache: Arc<KernelCache>) -> Holes {
        Holes { fs, cache, workers: Workers::new("holes", THREADS) }
    }

    /// `tar -S` takes a file without blocks for one hole, and looks no further.
    pub fn stat(&self, ino: Ino, answer: impl FnOnce(fs::Result<Stat>) + Send + 'static) {
        match self.fs.stat(ino) {
            Ok(stat) if stat.is_one_hole() && self.fs.is_present(ino) => {
                let (fs, cache) = (self.fs.clone(), self.cache.clone());
                self.workers.spawn(move || {
                    cache.drop_range(ino, 0..stat.size);
                    answer(fs.stat(ino));
                });
            }
            result => answer(result),
        }
    }

    pub fn seek(
        &self,
        ino: Ino,
        offset: u64,
        what: Seek,
        answer: impl FnOnce(fs::Result<u64>) + Send + 'static,
    ) {
        let (found, hole) = self.fs.seek_with_hole(ino, offset, what);
        let mut hole = match hole {
            Some(hole) if self.fs.is_present(ino) => hole,
            _ => return answer(found),
        };
        let (fs, cache) = (self.fs.clone(), self.cache.clone());
        self.workers.spawn(move || {
            // Each round ends further on, and the kernel keeps the size as it is meanwhile.
            loop {
                cache.drop_range(ino, hole.clone());
                match fs.seek_with_hole(ino, offset, what) {
                    (_, Some(next)) if next.end > hole.end => hole = next,
                    (found, _) => return answer(found),
                }
            }
        });
    }
}
