//! Merging the layer of a deleted snapshot into that of the one before, which takes only what it lacks.
//!
//! What a snapshot no longer covers is shed in the same way. It goes in portions, so that nobody waits for a large layer. Every snapshot sees the same throughout.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::layers::{Name, Old};
use super::{SnapshotId, SnapshotOp};
use crate::meta::apply::Freed;
use crate::meta::datasets::LineageId;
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
    if let Some(&layer) = tree.snapshots.deleted.get_min() {
        return Some(SnapshotOp::Merge { layer, portion: next_portion(tree, layer, count) }.into());
    }
    let &(layer, first) = tree.snapshots.shedding.get_min()?;
    Some(SnapshotOp::Shed { layer, first, portion: next_to_shed(tree, layer, first, count) }.into())
}

/// Does all merging at once, in a copy of the tree.
pub fn finish(tree: &mut Tree) {
    while next(tree, 1 << 16).is_some_and(|op| tree.apply(&op, &mut Vec::new()).is_ok()) {}
    releases(tree).iter().for_each(|op| _ = tree.apply(op, &mut Vec::new()));
}

/// The inodes from `first` on of which a layer has a version or entries, each with whether its snapshot covers it.
fn contents(tree: &Tree, layer: SnapshotId, first: Ino) -> impl Iterator<Item = (Ino, bool)> {
    let layers = &tree.snapshots.layers;
    let from = move |first: Ino| {
        let directory = layers.entries_of(layer, first).next().map(|entry| entry.0);
        layers.inodes_of(layer, first).next().into_iter().chain(directory).min()
    };
    std::iter::successors(from(first), move |last| from(Ino(last.0.checked_add(1)?)))
        .map(move |ino| (ino, tree.snapshots.covers.has(layer, tree.lineage(ino).at(layer))))
}

fn names_in(tree: &Tree, layer: SnapshotId, directory: Ino) -> impl Iterator<Item = &Name> {
    tree.snapshots
        .layers
        .entries_of(layer, directory)
        .take_while(move |entry| entry.0 == directory)
        .map(|entry| entry.1)
}

fn next_to_shed(tree: &Tree, layer: SnapshotId, first: Ino, count: usize) -> Portion {
    let (mut last, mut taken) = (first, 0);
    for (ino, is_covered) in contents(tree, layer, first) {
        let version = tree.snapshots.layers.version(ino, layer).filter(|found| found.0 == layer);
        let ranges = || version.iter().flat_map(|found| found.1.ranges.iter());
        let values = if is_covered {
            0
        } else {
            names_in(tree, layer, ino).take(count + 1).count() + ranges().take(count + 1).count()
        };
        if taken > 0 && taken + values >= count {
            return Portion::Inodes { last };
        }
        if values > count {
            if let Some(name) = names_in(tree, layer, ino).take(count).last() {
                return Portion::Entries { last_directory: ino, last_name: Bytes::copy_from_slice(name) };
            }
            return Portion::Ranges { ino, end: ranges().nth(count).map_or(u64::MAX, |range| range.0) };
        }
        (last, taken) = (ino, taken + 1 + values);
    }
    Portion::Inodes { last: Ino(u64::MAX) }
}

pub(super) fn shed(tree: &mut Tree, layer: SnapshotId, first: Ino, portion: &Portion, freed: &mut Freed) {
    let inos = match *portion {
        Portion::Entries { last_directory: ino, .. } | Portion::Ranges { ino, .. } => ino..=ino,
        Portion::Inodes { last } => first..=last,
    };
    let within = contents(tree, layer, *inos.start()).take_while(|entry| inos.contains(&entry.0));
    for ino in Vec::from_iter(within.filter(|entry| !entry.1).map(|entry| entry.0)) {
        let is_due =
            |name: &&Name| !matches!(portion, Portion::Entries { last_name, .. } if name[..] > last_name[..]);
        for name in Vec::from_iter(names_in(tree, layer, ino).take_while(is_due).cloned()) {
            merge_entry(tree, layer, ino, &name);
        }
        match *portion {
            Portion::Entries { .. } => {}
            Portion::Ranges { end, .. } => _ = merge_inode(tree, layer, ino, end, freed),
            Portion::Inodes { .. } => merge_version(tree, layer, ino, freed),
        }
    }
    if let Portion::Inodes { last } = *portion {
        match last.0.checked_add(1) {
            Some(next) => _ = tree.snapshots.shedding.insert(layer, Ino(next)),
            None => _ = tree.snapshots.shedding.remove(&layer),
        }
    }
}

fn merge_version(tree: &mut Tree, layer: SnapshotId, ino: Ino, freed: &mut Freed) {
    merge_inode(tree, layer, ino, u64::MAX, freed);
    tree.snapshots.layers.remove_version(ino, layer);
    if tree.datasets.are_in_use() && !tree.snapshots.has_old_values_of(ino) {
        tree.datasets.set_former(ino, LineageId::POOL);
    }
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

/// The segments in which deleting some snapshots may free extents.
pub fn segments_of_layers(tree: &Tree, ids: impl Iterator<Item = SnapshotId>) -> BTreeSet<SegmentId> {
    let layers = &tree.snapshots.layers;
    let keys = ids
        .flat_map(|layer| layers.inodes_in(only(layer)).map(move |ino| (ino, layer)))
        .chain(layers.nameless.iter().copied());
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
                merge_version(tree, layer, ino, freed);
            }
        }
        Portion::Ranges { ino, end } => _ = merge_inode(tree, layer, ino, end, freed),
    }
    let layers = &tree.snapshots.layers;
    if layers.inodes_in(only(layer)).next().is_none() && layers.entries_in(only(layer)).next().is_none() {
        tree.snapshots.deleted.remove(&layer);
        // With datasets that would take a look at every inode, and the stake stays as high as it is.
        let was_newest = tree.snapshots.newest().is_some_and(|newest| newest.id < layer);
        if was_newest && !tree.is_replaying && !tree.datasets.are_in_use() {
            tree.snapshots.stake = stake::count(tree);
        }
    }
}

/// The last snapshot before `layer` that covers an inode, if that is old enough to be in it.
fn heir(tree: &Tree, layer: SnapshotId, ino: Ino) -> Option<SnapshotId> {
    tree.keeper_before(layer, tree.lineage_id(ino), ino)
}

fn merge_entry(tree: &mut Tree, layer: SnapshotId, directory: Ino, name: &Name) {
    tree.snapshots.merged += 1;
    let heir = heir(tree, layer, directory);
    if tree.datasets.are_in_use() {
        stake::forget_note(tree, layer, directory, name, heir);
    }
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
