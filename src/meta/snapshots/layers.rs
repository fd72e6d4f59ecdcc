//! The old values of all layers, by what they are of and by layer. Copies share memory until they change.

use std::ops::Range;
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::{Facts, SnapshotId};
use crate::meta::{Extent, Ino, Piece, RangeMap, Reference, Segments, footprint};
use crate::segment::SegmentId;

/// Checkpoint bytes besides text. An extent also counts among those of its segment.
pub(super) const PER_INODE: u64 = 112;
pub(super) const PER_ENTRY: u64 = 28;
pub(super) const PER_EXTENT: u64 = 12;
pub(super) const PER_HOLE: u64 = 32;

/// That of an entry.
pub type Name = Arc<[u8]>;

/// What a range of a file was.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Old {
    Hole(u64),
    Data(Extent),
}

impl Piece for Old {
    fn size(&self) -> u64 {
        match self {
            Old::Hole(len) => *len,
            Old::Data(extent) => extent.size(),
        }
    }

    fn part(&self, range: Range<u64>) -> Old {
        match self {
            Old::Hole(_) => Old::Hole(range.end - range.start),
            Old::Data(extent) => Old::Data(extent.part(range)),
        }
    }

    fn joined(&self, next: &Old) -> Option<Old> {
        match (self, next) {
            (Old::Hole(first), Old::Hole(second)) => Some(Old::Hole(first + second)),
            (Old::Data(first), Old::Data(second)) => first.joined(second).map(Old::Data),
            _ => None,
        }
    }
}

/// What one layer has of an inode.
#[derive(Clone)]
pub struct Version {
    /// `None` if it did not exist.
    pub facts: Option<Facts>,
    pub ranges: RangeMap<Old>,
}

/// An old extent: its segment, its start and length there, and the layer, file and offset that have it.
type Indexed = (SegmentId, u32, u32, SnapshotId, Ino, u64);

#[derive(Clone, Default)]
pub struct Layers {
    inodes: OrdMap<(Ino, SnapshotId), Arc<Version>>,
    inodes_by_layer: OrdSet<(SnapshotId, Ino)>,
    /// By directory. `None` if there was no such entry.
    entries: OrdMap<(Ino, Name, SnapshotId), Option<Ino>>,
    entries_by_layer: OrdSet<(SnapshotId, Ino, Name)>,
    extents: OrdSet<Indexed>,
    /// The versions of files that were only open.
    pub(super) nameless: OrdSet<(Ino, SnapshotId)>,
    pub weight: u64,
    pub memory: u64,
}

fn weight_of(facts: Option<&Facts>) -> u64 {
    PER_INODE + facts.map_or(0, |facts| facts.description.text_len())
}

/// Its attributes may be shared with the present, and count as if they were not.
fn memory_of(facts: Option<&Facts>) -> u64 {
    let text = |facts: &Facts| {
        footprint::of_xattrs(facts.description.all_xattrs().count(), facts.description.text_len())
    };
    footprint::OLD_INODE + facts.map_or(0, text)
}

impl Layers {
    /// The versions of an inode from the layer `first` on.
    pub fn versions(&self, ino: Ino, first: SnapshotId) -> impl Iterator<Item = (SnapshotId, &Version)> {
        self.inodes.range((ino, first)..=(ino, SnapshotId::END)).map(|(key, version)| (key.1, &**version))
    }

    /// The first of those.
    pub fn version(&self, ino: Ino, first: SnapshotId) -> Option<(SnapshotId, &Version)> {
        let (key, version) = self.inodes.get_next(&(ino, first))?;
        if key.0 == ino { Some((key.1, version)) } else { None }
    }

    pub fn versions_from(&self, first: Ino) -> impl Iterator<Item = (Ino, SnapshotId, &Version)> {
        self.inodes.range((first, SnapshotId(0))..).map(|(key, version)| (key.0, key.1, &**version))
    }

    /// The last layer that has a version of any inode.
    pub fn highest(&self) -> SnapshotId {
        self.inodes_by_layer.get_max().map_or(SnapshotId(0), |key| key.0)
    }

    /// The inodes from `first` on that have a version in a layer.
    pub fn inodes_of(&self, layer: SnapshotId, first: Ino) -> impl Iterator<Item = Ino> {
        self.inodes_by_layer.range((layer, first)..).take_while(move |key| key.0 == layer).map(|key| key.1)
    }

    /// The same for entries, by directory.
    pub fn entries_of(&self, layer: SnapshotId, first: Ino) -> impl Iterator<Item = (Ino, &Name)> {
        let rest = self.entries_by_layer.range((layer, first, Name::default())..);
        rest.take_while(move |key| key.0 == layer).map(|key| (key.1, &key.2))
    }

    pub fn inodes_in(&self, layers: Range<SnapshotId>) -> impl Iterator<Item = Ino> {
        let rest = self.inodes_by_layer.range((layers.start, Ino(0))..);
        rest.take_while(move |key| key.0 < layers.end).map(|key| key.1)
    }

    pub fn add_version(&mut self, ino: Ino, layer: SnapshotId, facts: Option<Facts>) -> Option<()> {
        self.inodes_by_layer.insert((layer, ino)).is_none().then(|| {
            if facts.as_ref().is_some_and(|facts| facts.links == 0) {
                self.nameless.insert((ino, layer));
            }
            self.weight += weight_of(facts.as_ref());
            self.memory += memory_of(facts.as_ref());
            self.inodes.insert((ino, layer), Arc::new(Version { facts, ranges: RangeMap::Empty }));
        })
    }

    /// Its ranges must have been cleared.
    pub fn remove_version(&mut self, ino: Ino, layer: SnapshotId) {
        if let Some(version) = self.inodes.remove(&(ino, layer)) {
            self.inodes_by_layer.remove(&(layer, ino));
            self.nameless.remove(&(ino, layer));
            self.weight -= weight_of(version.facts.as_ref());
            self.memory -= memory_of(version.facts.as_ref());
        }
    }

    /// The parts of `range` of a file that none of `layers` has.
    pub fn gaps(&self, ino: Ino, layers: Range<SnapshotId>, range: Range<u64>) -> Vec<Range<u64>> {
        let mut gaps = if range.is_empty() { Vec::new() } else { vec![range] };
        for (_, version) in self.versions(ino, layers.start).take_while(|entry| entry.0 < layers.end) {
            gaps = gaps.into_iter().flat_map(|gap| version.ranges.gaps(gap)).collect();
        }
        gaps
    }

    /// Replaces `range` of a version with a piece of that length, or with nothing. Gives the segments that lost an extent.
    pub fn set_range(
        &mut self,
        (ino, layer): (Ino, SnapshotId),
        range: Range<u64>,
        piece: Option<Old>,
        segments: &mut Segments,
    ) -> Option<Vec<SegmentId>> {
        let ranges = &mut Arc::make_mut(self.inodes.get_mut(&(ino, layer))?).ranges;
        let mut touched = Vec::new();
        let mut change = |offset: u64, old: &Old, added: bool| {
            let weight = if matches!(old, Old::Hole(_)) { PER_HOLE } else { PER_EXTENT };
            self.weight = if added { self.weight + weight } else { self.weight - weight };
            self.memory =
                if added { self.memory + footprint::OLD_RANGE } else { self.memory - footprint::OLD_RANGE };
            let Old::Data(extent) = old else { return };
            segments.count_extent(extent, added);
            let key = (extent.segment, extent.at, extent.len, layer, ino, offset);
            if added {
                self.extents.insert(key);
            } else {
                self.extents.remove(&key);
                touched.push(extent.segment);
            }
        };
        match piece {
            Some(piece) => ranges.insert(range.start, piece, &mut change),
            None => ranges.remove(range, &mut change),
        }
        Some(touched)
    }

    pub fn extent_count(&self) -> usize {
        self.extents.len()
    }

    pub fn references(&self, segment: SegmentId) -> impl Iterator<Item = Reference> {
        let rest = self.extents.range((segment, 0, 0, SnapshotId(0), Ino(0), 0)..);
        rest.take_while(move |key| key.0 == segment).map(|&(segment, at, len, layer, ino, offset)| {
            Reference { layer: Some(layer), ino, offset, extent: Extent { segment, at, len } }
        })
    }

    /// What the first layer from `first` on has of an entry.
    pub fn entry(&self, directory: Ino, name: &Name, first: SnapshotId) -> Option<(SnapshotId, Option<Ino>)> {
        let (key, ino) = self.entries.get_next(&(directory, name.clone(), first))?;
        if key.0 == directory && key.1 == *name { Some((key.2, *ino)) } else { None }
    }

    /// What the last layer has of it.
    pub fn last_entry(&self, directory: Ino, name: &Name) -> Option<(SnapshotId, Option<Ino>)> {
        let (key, ino) = self.entries.get_prev(&(directory, name.clone(), SnapshotId::END))?;
        if key.0 == directory && key.1 == *name { Some((key.2, *ino)) } else { None }
    }

    /// By directory, name and layer.
    pub fn entries_from(&self, first: Ino) -> impl Iterator<Item = (Ino, &Name, SnapshotId, Option<Ino>)> {
        let rest = self.entries.range((first, Name::default(), SnapshotId(0))..);
        rest.map(|((directory, name, layer), ino)| (*directory, name, *layer, *ino))
    }

    pub fn entries_in(&self, layers: Range<SnapshotId>) -> impl Iterator<Item = (Ino, &Name)> {
        let rest = self.entries_by_layer.range((layers.start, Ino(0), Name::default())..);
        rest.take_while(move |key| key.0 < layers.end).map(|key| (key.1, &key.2))
    }

    pub fn add_entry(
        &mut self,
        directory: Ino,
        name: &Name,
        layer: SnapshotId,
        ino: Option<Ino>,
    ) -> Option<()> {
        self.entries_by_layer.insert((layer, directory, name.clone())).is_none().then(|| {
            self.weight += PER_ENTRY + name.len() as u64;
            self.memory += footprint::OLD_ENTRY + name.len() as u64;
            self.entries.insert((directory, name.clone(), layer), ino);
        })
    }

    pub fn remove_entry(&mut self, directory: Ino, name: &Name, layer: SnapshotId) {
        if self.entries.remove(&(directory, name.clone(), layer)).is_some() {
            self.entries_by_layer.remove(&(layer, directory, name.clone()));
            self.weight -= PER_ENTRY + name.len() as u64;
            self.memory -= footprint::OLD_ENTRY + name.len() as u64;
        }
    }
}
