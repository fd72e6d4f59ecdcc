//! Merging the layer of a deleted snapshot into that of the one before, which takes only what it lacks.
//!
//! It goes in portions, so that nobody waits for a large layer. Every snapshot sees the same throughout.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::layers::{Name, Old};
use super::{SnapshotId, SnapshotOp};
use crate::meta::apply::Freed;
use crate::meta::snapshots::stake;
use crate::meta::{Ino, Op, Piece, Tree};
use crate::segment::SegmentId;

/// A part of a layer, from its beginning. It is named by keys, so a replay merges the same however ranges are cut.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Portion {
    Entries {
        last_directory: Ino,
        last_name: Bytes,
    },
    /// With their ranges.
    Inodes {
        last: Ino,
    },
    Ranges {
        ino: Ino,
        end: u64,
    },
}

fn only(layer: SnapshotId) -> Range<SnapshotId> {
    layer..SnapshotId(layer.0 + 1)
}

/// The op that merges about `count` more old values, if a deleted snapshot has left any.
pub fn next(tree: &Tree, count: usize) -> Option<Op> {
    let layer = *tree.snapshots.deleted.get_min()?;
    Some(SnapshotOp::Merge { layer, portion: next_portion(tree, layer, count) }.into())
}

fn next_portion(tree: &Tree, layer: SnapshotId, count: usize) -> Portion {
    let layers = &tree.snapshots.layers;
    if let Some((last_directory, name)) = layers.entries_in(only(layer)).take(count).last() {
        return Portion::Entries { last_directory, last_name: Bytes::copy_from_slice(name) };
    }
    let mut last = Ino(0);
    let mut taken = 0;
    for (ino, (_, version)) in
        layers.inodes_in(only(layer)).filter_map(|ino| Some((ino, layers.version(ino, layer)?)))
    {
        if taken == 0
            && let Some((end, _)) = version.ranges.iter().nth(count)
        {
            return Portion::Ranges { ino, end };
        }
        if taken > 0 && taken + version.ranges.count() >= count {
            break;
        }
        taken += 1 + version.ranges.count();
        last = ino;
    }
    Portion::Inodes { last }
}

/// The ops that give up bytes which no snapshot shows. A file that was only open at a snapshot leaves its bytes
/// in that layer for the sake of earlier ones, and merging those does not reach them.
pub fn releases(tree: &Tree) -> Vec<Op> {
    let layers = &tree.snapshots.layers;
    let mut ops = Vec::new();
    if !tree.snapshots.has_deleted() {
        for &(ino, layer) in layers.nameless.iter() {
            let Some((_, version)) = layers.version(ino, layer) else { continue };
            let shown = tree
                .last_sighting(ino, layer)
                .map_or(Vec::new(), |(seer, size)| layers.gaps(ino, seer..layer, 0..size));
            let ends = shown.iter().map(|range| range.start).chain([version.ranges.end()]);
            for (offset, end) in [0].into_iter().chain(shown.iter().map(|range| range.end)).zip(ends) {
                if offset < end
                    && version.ranges.within(offset..end).any(|(_, old)| matches!(old, Old::Data(_)))
                {
                    ops.push(
                        SnapshotOp::OldRange {
                            layer,
                            ino,
                            offset,
                            old: Old::Hole(end - offset),
                            shared: false,
                        }
                        .into(),
                    );
                }
            }
        }
    }
    ops
}

/// The segments in which deleting a snapshot may free extents.
pub fn segments_of_layer(tree: &Tree, layer: SnapshotId) -> BTreeSet<SegmentId> {
    let layers = &tree.snapshots.layers;
    let keys = layers.inodes_in(only(layer)).map(|ino| (ino, layer)).chain(layers.nameless.iter().copied());
    let versions = keys.filter_map(|(ino, layer)| layers.version(ino, layer));
    let segment =
        |(_, old): (u64, &Old)| if let Old::Data(extent) = old { Some(extent.segment) } else { None };
    versions.flat_map(|(_, version)| version.ranges.iter()).filter_map(segment).collect()
}

pub(super) fn apply(tree: &mut Tree, layer: SnapshotId, portion: &Portion, freed: &mut Freed) {
    let layers = &tree.snapshots.layers;
    match *portion {
        Portion::Entries { last_directory, ref last_name } => {
            let entries = layers.entries_in(only(layer));
            let entries = entries.take_while(|entry| (entry.0, &entry.1[..]) <= (last_directory, last_name));
            for (directory, name) in entries.map(|entry| (entry.0, entry.1.clone())).collect::<Vec<_>>() {
                merge_entry(tree, layer, directory, &name);
            }
        }
        Portion::Inodes { last } => {
            for ino in layers.inodes_in(only(layer)).take_while(|&ino| ino <= last).collect::<Vec<_>>() {
                merge_inode(tree, layer, ino, u64::MAX, freed);
                tree.snapshots.layers.remove_version(ino, layer);
            }
        }
        Portion::Ranges { ino, end } => _ = merge_inode(tree, layer, ino, end, freed),
    }
    let layers = &tree.snapshots.layers;
    if layers.inodes_in(only(layer)).next().is_none() && layers.entries_in(only(layer)).next().is_none() {
        tree.snapshots.deleted.remove(&layer);
        if !tree.is_replaying && tree.snapshots.newest().is_some_and(|newest| newest.id < layer) {
            tree.snapshots.stake = stake::count(tree);
        }
    }
}

/// The snapshot before `layer`, if an inode is old enough to be in it.
fn heir(tree: &Tree, layer: SnapshotId, ino: Ino) -> Option<SnapshotId> {
    tree.snapshots.list.get_prev(&layer).filter(|entry| ino < entry.1.next_ino).map(|entry| *entry.0)
}

fn merge_entry(tree: &mut Tree, layer: SnapshotId, directory: Ino, name: &Name) {
    tree.snapshots.merged += 1;
    let heir = heir(tree, layer, directory);
    let layers = &mut tree.snapshots.layers;
    if let Some(heir) = heir
        && let Some((seen, ino)) = layers.entry(directory, name, heir)
        && seen == layer
    {
        layers.add_entry(directory, name, heir, ino);
    }
    layers.remove_entry(directory, name, layer);
}

/// Passes on an inode's facts, and its ranges before `end`.
fn merge_inode(tree: &mut Tree, layer: SnapshotId, ino: Ino, end: u64, freed: &mut Freed) -> Option<()> {
    let (_, version) = tree.snapshots.layers.version(ino, layer).filter(|found| found.0 == layer)?;
    tree.snapshots.merged += 1 + version.ranges.within(0..end).count() as u64;
    if let Some(heir) = heir(tree, layer, ino) {
        let layers = &tree.snapshots.layers;
        let wanted = version.ranges.within(0..end.min(tree.needed_len(ino, heir)));
        let lacking = |(offset, old): (u64, Old)| {
            let gaps = layers.gaps(ino, heir..layer, offset..offset + old.size()).into_iter();
            gaps.map(move |gap| (gap.start, old.part(gap.start - offset..gap.end - offset)))
        };
        let moving: Vec<(u64, Old)> = wanted.flat_map(lacking).collect();
        let mut seen = layers.version(ino, heir)?.0;
        if seen == layer {
            let facts = version.facts.clone();
            tree.snapshots.layers.add_version(ino, heir, facts);
            seen = heir;
        }
        moving.into_iter().for_each(|(offset, old)| _ = tree.put_old(ino, seen, offset, old));
    }
    let touched = tree.snapshots.layers.set_range((ino, layer), 0..end, None, &mut tree.segments)?;
    tree.drop_unused(touched, freed);
    Some(())
}
