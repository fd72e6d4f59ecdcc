//! What the newest snapshot may still come to keep, in bytes of a checkpoint.
//!
//! Keeping an old value moves its weight from here into the tree. So the sum of the two rises only
//! with what is added, and never by a change of mode, a rename to as long a name, or a deletion.
//! A snapshot of some datasets counts as if it covered all, until the next mount.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::layers::{PER_ENTRY, PER_EXTENT, PER_HOLE, PER_INODE};
use super::{Name, Snapshot, SnapshotId};
use crate::meta::apply::PER_TEXT;
use crate::meta::datasets::LineageId;
use crate::meta::tree::PER_PRESENT_INODE;
use crate::meta::{Body, Ino, Inode, Tree};

/// With the hole at its end.
const INODE: u64 = PER_INODE + PER_HOLE;
/// With the hole before it.
pub(in crate::meta) const EXTENT: u64 = PER_EXTENT + PER_HOLE;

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

fn of_entries(tree: &Tree) -> u64 {
    PER_ENTRY * tree.entry_count + tree.name_bytes
}

fn of_extents(tree: &Tree) -> u64 {
    EXTENT * (tree.segments.extents - tree.snapshots.old_extent_count()) as u64
}

/// That of a snapshot which has just been taken.
pub(super) fn fresh(tree: &Tree) -> Stake {
    let other_text = tree.text_bytes - PER_TEXT * tree.entry_count - tree.name_bytes;
    Stake { unkept: INODE * tree.inode_count() as u64 + other_text + of_entries(tree), new_entries: 0 }
}

/// Any entry may be moved to a name that the snapshot lacks, which is noted too.
fn total_of(tree: &Tree, stake: Stake) -> u64 {
    stake.unkept + of_entries(tree).saturating_sub(stake.new_entries) + of_extents(tree)
}

/// What changing, moving and deleting every file would add to the weight.
pub fn total(tree: &Tree) -> u64 {
    if tree.snapshots.newest().is_none() {
        0
    } else if tree.snapshots.is_replica() {
        // Its next snapshot cannot be refused once all of it has come.
        afresh(tree)
    } else {
        total_of(tree, tree.snapshots.stake)
    }
}

/// The same after another snapshot.
pub fn afresh(tree: &Tree) -> u64 {
    total_of(tree, fresh(tree))
}

/// The part of it that deleting alone would add. An old value is a little longer than a present one.
pub fn in_deleting(tree: &Tree) -> u64 {
    let longer =
        (INODE - PER_PRESENT_INODE) * tree.inode_count() as u64 + (PER_ENTRY - PER_TEXT) * tree.entry_count;
    total(tree).min(longer + of_extents(tree))
}

/// Before an entry of `layer` is merged. If it notes that a name is new, and the `heir` does not take that over, a move may need another.
pub(super) fn forget_note(
    tree: &mut Tree,
    layer: SnapshotId,
    directory: Ino,
    name: &Name,
    heir: Option<SnapshotId>,
) {
    let layers = &tree.snapshots.layers;
    let is_taken_over =
        heir.is_some_and(|heir| layers.entry(directory, name, heir).is_some_and(|seen| seen.0 == layer));
    if layers.last_entry(directory, name) == Some((layer, None))
        && !is_taken_over
        && tree.keeper(directory) == heir
    {
        let stake = &mut tree.snapshots.stake;
        stake.new_entries = stake.new_entries.saturating_sub(of_entry(name));
    }
}

/// [`count`] where each inode may have another newest snapshot. It looks at them all.
fn count_by_inode(tree: &Tree) -> Stake {
    let (layers, mut stake) = (&tree.snapshots.layers, Stake::default());
    let mut keepers: BTreeMap<LineageId, Option<&Arc<Snapshot>>> = BTreeMap::new();
    for (ino, inode) in tree.inodes() {
        let keeper = *keepers.entry(inode.lineage).or_insert_with(|| {
            tree.snapshots.get(tree.keeper_before(SnapshotId::END, inode.lineage, Ino(0))?)
        });
        let Some(keeper) = keeper.filter(|keeper| ino < keeper.next_ino) else { continue };
        if layers.version(ino, keeper.id).is_none() {
            stake.unkept += of_inode(inode);
        }
        let Some(directory) = inode.directory() else { continue };
        let old = tree.as_of(keeper).old_entries(ino);
        for (_, name, _) in directory.after(0) {
            match old.get(name) {
                None => stake.unkept += of_entry(name),
                Some(None) => stake.new_entries += of_entry(name),
                Some(Some(_)) => {}
            }
        }
    }
    stake
}

/// Works it out from the layers, in time that grows with what has changed since the newest snapshot.
pub(in crate::meta) fn count(tree: &Tree) -> Stake {
    let Some(newest) = tree.snapshots.newest() else { return Stake::default() };
    if tree.datasets.are_in_use() {
        return count_by_inode(tree);
    }
    let (layers, since) = (&tree.snapshots.layers, newest.id..SnapshotId::END);
    let mut stake = fresh(tree);
    for (_, inode) in tree.inodes_from(newest.next_ino) {
        let entries = inode.directory().into_iter().flat_map(|directory| directory.after(0));
        stake.unkept -= of_inode(inode) + entries.map(|entry| of_entry(entry.1)).sum::<u64>();
    }
    let is_old = |ino: &Ino| *ino < newest.next_ino;
    let kept: BTreeSet<Ino> = layers.inodes_in(since.clone()).filter(is_old).collect();
    stake.unkept -= kept.into_iter().filter_map(|ino| tree.inode(ino)).map(of_inode).sum::<u64>();
    let kept: BTreeSet<_> = layers.entries_in(since).filter(|entry| is_old(&entry.0)).collect();
    for (directory, name) in kept {
        if tree.directory(directory).is_some_and(|entries| entries.get(name).is_some()) {
            stake.unkept -= of_entry(name);
            if layers.last_entry(directory, name).is_some_and(|last| last.1.is_none()) {
                stake.new_entries += of_entry(name);
            }
        }
    }
    stake
}
