//! Access times, which wait beside the tree until something else is committed. Alone they would wake the disks.

use super::Store;
use super::files::Files;
use crate::meta::{Attrs, Ino, Op, Time};

/// This many ride on one commit, or go into the log in one hold of the lock.
const AT_ONCE: usize = 256;
/// Past this many, only those of directories and links wait.
const MAX_WAITING: usize = 1 << 18;

impl Files {
    pub fn note_access(&mut self, ino: Ino, time: Time) {
        let Some(inode) = self.tree().inode(ino) else { return };
        let is_file = inode.extents().is_some();
        self.accesses.insert(ino, time);
        // Reading that many files has woken the disks anyway.
        if is_file && self.accesses.len() > MAX_WAITING {
            self.record_access_time(ino);
        }
    }

    /// The time of a file's last access, if that is later than what the tree says.
    pub fn access_time(&self, ino: Ino) -> Option<Time> {
        self.accesses.get(&ino).copied()
    }

    /// Moves it into the tree, ahead of a change that sets times.
    pub fn record_access_time(&mut self, ino: Ino) {
        if let Some(atime) = self.accesses.remove(&ino)
            && let Some(attrs) = self.tree().inode(ino).map(|inode| inode.attrs)
        {
            self.record(Op::Attrs { ino, attrs: Attrs { atime, ..attrs } });
        }
    }

    /// Records some of them, and tells whether more are waiting.
    pub(super) fn record_some_accesses(&mut self) -> bool {
        let some: Vec<Ino> = self.accesses.keys().copied().take(AT_ONCE).collect();
        some.into_iter().for_each(|ino| self.record_access_time(ino));
        !self.accesses.is_empty()
    }
}

impl Store {
    /// Records all that are waiting now.
    pub(super) fn record_accesses(&self) {
        let rounds = self.state.read().accesses.len().div_ceil(AT_ONCE);
        for _ in 0..rounds {
            if !self.is_writable() || !self.state.edit().record_some_accesses() {
                return;
            }
        }
    }
}
