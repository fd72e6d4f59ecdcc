//! What the newest snapshot may still come to keep, in bytes of a checkpoint.
//!
//! Keeping an old value moves its weight from here into the tree. So the sum of the two rises only
//! with what is added, and never by a change of mode, a rename to as long a name, or a deletion.

use std::collections::BTreeSet;

use super::SnapshotId;
use super::layers::{PER_ENTRY, PER_EXTENT, PER_HOLE, PER_INODE};
use crate::meta::apply::PER_TEXT;
use crate::meta::tree::PER_PRESENT_INODE;
use crate::meta::{Body, Ino, Inode, Tree};

/// With the hole at its end.
const INODE: u64 = PER_INODE + PER_HOLE;
/// With the hole before it.
const EXTENT: u64 = PER_EXTENT + PER_HOLE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stake {
    /// The inodes and entries that are still as the snapshot has them.
    pub(super) unkept: u64,
    /// The entries of which the layer has noted that they are new. Moving one takes that note along.
    pub(super) new_entries: u64,
}

pub(super) fn of_entry(name: &[u8]) -> u64 {
    PER_ENTRY + name.len() as u64
}

pub(super) fn of_inode(inode: &Inode) -> u64 {
    let xattrs = inode.all_xattrs().map(|(name, value)| PER_TEXT + (name.len() + value.len()) as u64);
    INODE + xattrs.sum::<u64>() + if matches!(inode.body, Body::Symlink(_)) { inode.size } else { 0 }
}

impl Tree {
    fn stake_of_entries(&self) -> u64 {
        PER_ENTRY * self.entry_count + self.name_bytes
    }

    fn stake_of_extents(&self) -> u64 {
        EXTENT * (self.segments.extents - self.snapshots.old_extent_count()) as u64
    }

    /// That of a snapshot which has just been taken.
    pub(super) fn fresh_stake(&self) -> Stake {
        let other_text = self.text_bytes - PER_TEXT * self.entry_count - self.name_bytes;
        Stake {
            unkept: INODE * self.inode_count() as u64 + other_text + self.stake_of_entries(),
            new_entries: 0,
        }
    }

    /// Any entry may be moved to a name that the snapshot lacks, which is noted too.
    fn total_of(&self, stake: Stake) -> u64 {
        stake.unkept + self.stake_of_entries().saturating_sub(stake.new_entries) + self.stake_of_extents()
    }

    /// What changing, moving and deleting every file would add to the weight.
    pub fn weight_at_stake(&self) -> u64 {
        if self.snapshots.newest().is_none() {
            0
        } else if self.snapshots.is_replica() {
            // Its next snapshot cannot be refused once all of it has come.
            self.weight_at_stake_afresh()
        } else {
            self.total_of(self.snapshots.stake)
        }
    }

    /// The same after another snapshot.
    pub fn weight_at_stake_afresh(&self) -> u64 {
        self.total_of(self.fresh_stake())
    }

    /// The part of it that deleting alone would add. An old value is a little longer than a present one.
    pub fn weight_at_stake_in_deleting(&self) -> u64 {
        let longer = (INODE - PER_PRESENT_INODE) * self.inode_count() as u64
            + (PER_ENTRY - PER_TEXT) * self.entry_count;
        self.weight_at_stake().min(longer + self.stake_of_extents())
    }

    /// Works it out from the layers, in time that grows with what has changed since the newest snapshot.
    pub(in crate::meta) fn count_stake(&self) -> Stake {
        let Some(newest) = self.snapshots.newest() else { return Stake::default() };
        let (layers, since) = (&self.snapshots.layers, newest.id..SnapshotId::END);
        let mut stake = self.fresh_stake();
        for (_, inode) in self.inodes_from(newest.next_ino) {
            let entries = inode.directory().into_iter().flat_map(|directory| directory.after(0));
            stake.unkept -= of_inode(inode) + entries.map(|entry| of_entry(entry.1)).sum::<u64>();
        }
        let is_old = |ino: &Ino| *ino < newest.next_ino;
        let kept: BTreeSet<Ino> = layers.inodes_in(since.clone()).filter(is_old).collect();
        stake.unkept -= kept.into_iter().filter_map(|ino| self.inode(ino)).map(of_inode).sum::<u64>();
        let kept: BTreeSet<_> = layers.entries_in(since).filter(|entry| is_old(&entry.0)).collect();
        for (directory, name) in kept {
            if self.directory(directory).is_some_and(|entries| entries.get(name).is_some()) {
                stake.unkept -= of_entry(name);
                if layers.last_entry(directory, name).is_some_and(|last| last.1.is_none()) {
                    stake.new_entries += of_entry(name);
                }
            }
        }
        stake
    }
}
