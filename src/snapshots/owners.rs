//! Finding bytes that need not be sent: the replica has them in a snapshot, or gets them earlier in the stream.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use super::known::Known;
use super::scope::Selection;
use crate::meta::snapshots::{SnapshotId, SnapshotUid, View};
use crate::meta::{Extent, Ino, Piece, RangeMap, Reference};
use crate::segment::SegmentId;

/// A copy from a snapshot is worth its record from this length on.
const LEAST_FROM_A_SNAPSHOT: u64 = 128;

/// A range of a file.
#[derive(Clone, Copy)]
pub struct Owner {
    /// `None` is the one that is being sent.
    pub snapshot: Option<SnapshotUid>,
    pub ino: Ino,
    pub offset: u64,
    pub len: u64,
}

impl Piece for Owner {
    fn size(&self) -> u64 {
        self.len
    }

    fn part(&self, range: Range<u64>) -> Owner {
        Owner { offset: self.offset + range.start, len: range.end - range.start, ..*self }
    }
}

pub struct Owners<'a> {
    /// What is being sent.
    pub view: View<'a>,
    /// If the receiver can copy from its snapshots.
    pub known: Option<(&'a Known, &'a Selection)>,
    /// The shortest copy within a stream, for which the receiver may have to commit.
    pub least: u64,
    /// By place in each segment.
    pub found: BTreeMap<SegmentId, RangeMap<Owner>>,
}

/// The parts of a reference that `view` has in the same segment, each with its place there.
fn seen_in(
    view: View,
    found: Reference,
    snapshot: Option<SnapshotUid>,
) -> impl Iterator<Item = (u64, Owner)> {
    let extents = view.extents(found.ino, found.offset..found.offset + found.extent.size());
    let owner = move |(offset, extent): (u64, Extent)| {
        (extent.at.into(), Owner { snapshot, ino: found.ino, offset, len: extent.size() })
    };
    extents.filter(move |(_, extent)| extent.segment == found.extent.segment).map(owner)
}

impl Owners<'_> {
    /// One in a snapshot of the replica, or else the first in the order of the stream.
    fn of_segment(&self, segment: SegmentId) -> RangeMap<Owner> {
        let tree = self.view.tree;
        let references = tree.references(segment);
        let long = references.iter().filter(|found| found.extent.size() >= self.least);
        let mut seen: Vec<(u64, Owner)> = long.flat_map(|&found| seen_in(self.view, found, None)).collect();
        seen.sort_unstable_by_key(|(_, owner)| Reverse((owner.ino, owner.offset)));
        for &found in references.iter().filter(|found| found.extent.size() >= LEAST_FROM_A_SNAPSHOT) {
            let last = self.known.and_then(|(known, selection)| {
                if known.doubts(tree, found.ino) {
                    return None;
                }
                known.last_with(
                    tree,
                    selection,
                    tree.lineage(found.ino),
                    found.layer.unwrap_or(SnapshotId::END),
                )
            });
            if let Some(snapshot) = last.and_then(|id| tree.snapshots.get(id)) {
                seen.extend(seen_in(tree.as_of(snapshot), found, Some(snapshot.uid)));
            }
        }
        let mut owners = RangeMap::Empty;
        seen.into_iter().for_each(|(at, owner)| owners.insert(at, owner, &mut |_, _, _| {}));
        owners
    }

    /// The parts of an extent at `offset` of a file that can be copied, each with its offset.
    pub fn copies(&mut self, ino: Ino, offset: u64, extent: Extent) -> Vec<(u64, Owner)> {
        let shortest = if self.known.is_some() { LEAST_FROM_A_SNAPSHOT.min(self.least) } else { self.least };
        if extent.size() < shortest || !self.view.tree.segments.is_shared(extent.segment) {
            return Vec::new();
        }
        if !self.found.contains_key(&extent.segment) {
            self.found.insert(extent.segment, self.of_segment(extent.segment));
        }
        let at = u64::from(extent.at);
        let parts = self.found[&extent.segment]
            .within(at..at + extent.size())
            .map(|(start, owner)| (offset + start - at, owner));
        let comes_first = |own: u64, owner: &Owner| {
            owner.len >= self.least && (owner.ino, owner.offset + owner.len) <= (ino, own)
        };
        parts.filter(|(own, owner)| owner.snapshot.is_some() || comes_first(*own, owner)).collect()
    }
}
