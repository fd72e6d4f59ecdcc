//! Access times, which wait beside the tree until something else is committed. Alone they would wake the disks.

use std::collections::BTreeMap;

use super::log::ledger::Ledger;
use crate::meta::{Attrs, Ino, Op, Time};

/// This many ride on one commit, or go into the log in one hold of the lock.
const AT_ONCE: usize = 256;
/// Past this many, only those of directories and links wait.
const MAX_WAITING: usize = 1 << 18;

#[derive(Default)]
pub struct Accesses(BTreeMap<Ino, Time>);

impl Accesses {
    pub fn note(&mut self, ino: Ino, time: Time, ledger: &mut Ledger) {
        let Some(inode) = ledger.tree().inode(ino) else { return };
        self.0.insert(ino, time);
        // Reading that many files has woken the disks anyway.
        if inode.extents().is_some() && self.0.len() > MAX_WAITING {
            self.record(ino, ledger);
        }
    }

    pub fn of(&self, ino: Ino) -> Option<Time> {
        self.0.get(&ino).copied()
    }

    pub fn forget(&mut self, ino: Ino) {
        self.0.remove(&ino);
    }

    pub fn record(&mut self, ino: Ino, ledger: &mut Ledger) {
        if let Some(atime) = self.0.remove(&ino)
            && let Some(attrs) = ledger.tree().inode(ino).map(|inode| inode.attrs)
        {
            ledger.record(Op::Attrs { ino, attrs: Attrs { atime, ..attrs } });
        }
    }

    /// How often [`Accesses::record_some`] has to be called for all of them.
    pub fn rounds(&self) -> usize {
        self.0.len().div_ceil(AT_ONCE)
    }

    pub fn record_some(&mut self, ledger: &mut Ledger) {
        let some: Vec<Ino> = self.0.keys().copied().take(AT_ONCE).collect();
        some.into_iter().for_each(|ino| self.record(ino, ledger));
    }
}
