//! The tree as one moment sees it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::layers::{Name, Old};
use super::patchwork::{Crossings, Patchwork};
use super::{Facts, Snapshot, SnapshotId};
use crate::meta::datasets::{DatasetId, LineageId};
use crate::meta::{Extent, Ino, Inode, Piece, RangeMap, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Now,
    /// What a mount shows: the present, or of a replica its newest whole snapshot.
    Shown,
    At(SnapshotId),
}

/// A snapshot has only the inodes that it covers and that had a name. The present has all, and not
/// the bytes that are still buffered.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub tree: &'a Tree,
    /// `None` for the present.
    pub snapshot: Option<&'a Snapshot>,
    /// It takes the place of `snapshot`.
    pub(super) patchwork: Option<&'a Patchwork>,
}

impl<'a> View<'a> {
    pub fn new(tree: &'a Tree, snapshot: Option<&'a Snapshot>) -> View<'a> {
        View { tree, snapshot, patchwork: None }
    }

    pub fn patched(tree: &'a Tree, patchwork: &'a Patchwork) -> View<'a> {
        View { tree, snapshot: None, patchwork: Some(patchwork) }
    }

    /// The moments at which it sees a lineage. Each is the first of the layers that count, or `END`.
    pub(super) fn moments(&self, lineage: LineageId) -> &'a [SnapshotId] {
        let tree = self.tree;
        match (self.patchwork, self.snapshot) {
            (Some(patchwork), _) => patchwork.moments(lineage),
            (None, None) => &[SnapshotId::END],
            (None, Some(Snapshot { id, .. })) => {
                let is_covered = !tree.datasets.are_in_use()
                    || tree.snapshots.covers.has(*id, tree.datasets.lineage(lineage).at(*id));
                if is_covered { std::slice::from_ref(id) } else { &[] }
            }
        }
    }

    /// The one of those that counts for an inode, if it has that.
    pub(super) fn layer(&self, ino: Ino) -> Option<SnapshotId> {
        match self.moments(self.tree.lineage_id(ino)) {
            [only] => Some(*only),
            several => several.iter().copied().find(|&layer| self.facts_at(layer, ino).is_some()),
        }
    }

    /// The moment whose borders count for what it sees at `layer`.
    pub(super) fn borders_at(&self, layer: SnapshotId) -> SnapshotId {
        self.patchwork.and_then(|patchwork| patchwork.borders).unwrap_or(layer)
    }

    /// For an inode that it has.
    pub fn dataset_of(&self, ino: Ino) -> Option<DatasetId> {
        Some(self.tree.lineage(ino).at(self.borders_at(self.layer(ino)?)))
    }

    fn facts_at(&self, layer: SnapshotId, ino: Ino) -> Option<Facts> {
        let now = || self.tree.inode(ino).map(Facts::of);
        if layer == SnapshotId::END {
            return now();
        }
        let snapshots = &self.tree.snapshots;
        let snapshot = self.snapshot.or_else(|| snapshots.get(layer).map(|snapshot| &**snapshot))?;
        let facts =
            snapshots.layers.version(ino, layer).map_or_else(now, |(_, version)| version.facts.clone())?;
        match facts.links {
            _ if ino >= snapshot.next_ino => None,
            // In a replica, a dataset that came without its parent has no name.
            0 if snapshots.covers.has(layer, DatasetId(ino)) => {
                Some(Facts { links: 1, parent: Ino(0), ..facts })
            }
            0 => None,
            _ => Some(facts),
        }
    }

    pub fn facts(&self, ino: Ino) -> Option<Facts> {
        self.moments(self.tree.lineage_id(ino)).iter().find_map(|&layer| self.facts_at(layer, ino))
    }

    fn is_present(&self) -> bool {
        self.snapshot.is_none() && self.patchwork.is_none()
    }

    /// `None` unless it is a regular file.
    /// Whether it has the inode that has this number now, or any that had it if none has.
    pub fn has_the_present(&self, ino: Ino) -> bool {
        let now = self.tree.now().facts(ino);
        self.facts(ino)
            .is_some_and(|then| now.is_none_or(|now| now.description.is_same_inode(&then.description, ino)))
    }

    pub fn file_size(&self, ino: Ino) -> Option<u64> {
        if self.is_present() {
            return self.tree.inode(ino).filter(|inode| inode.extents().is_some()).map(|inode| inode.size);
        }
        self.facts(ino)?.description.file_size()
    }

    /// Whether it has an entry that `directory` had at `layer`.
    fn shows(&self, directory: Ino, layer: SnapshotId, ino: Ino) -> bool {
        let tree = self.tree;
        match self.patchwork.map_or(Crossings::Within(layer), |patchwork| patchwork.crossings) {
            _ if self.is_present() || !tree.datasets.are_in_use() => true,
            Crossings::All => true,
            _ if self.layer(ino) != Some(layer) => false,
            Crossings::Within(moment) if moment == layer => true,
            _ => tree.lineage(ino).at(layer) == tree.lineage(directory).at(layer),
        }
    }

    /// For a directory that it has.
    pub fn entry(&self, directory: Ino, name: &[u8]) -> Option<Ino> {
        let layer = self.layer(directory)?;
        let ino = match self.tree.snapshots.layers.entry(directory, &Name::from(name), layer) {
            Some((_, old)) => old,
            None => self.tree.directory(directory)?.get(name),
        };
        ino.filter(|&ino| self.shows(directory, layer, ino))
    }

    /// Those of a directory that it has: the unchanged ones in the order of their making, and then the others.
    pub fn entries(&self, directory: Ino) -> Vec<(Name, Ino)> {
        self.entries_where(directory, |_| true)
    }

    /// Those of them whose inodes pass `test`.
    pub fn entries_where(&self, directory: Ino, test: impl Fn(Ino) -> bool) -> Vec<(Name, Ino)> {
        let Some(layer) = self.layer(directory) else { return Vec::new() };
        let old = self.old_entries(directory);
        let present = self.tree.directory(directory).into_iter().flat_map(|entries| entries.after(0));
        let unchanged = present.filter(|entry| !old.contains_key(entry.1)).map(|(_, name, ino)| (name, ino));
        let changed = old.iter().filter_map(|(name, ino)| Some((*name, (*ino)?)));
        let shown =
            unchanged.chain(changed).filter(|&(_, ino)| test(ino) && self.shows(directory, layer, ino));
        shown.map(|(name, ino)| (Name::from(name), ino)).collect()
    }

    /// What the names of a directory stood for that may have changed since.
    pub(super) fn old_entries(&self, directory: Ino) -> BTreeMap<&'a [u8], Option<Ino>> {
        let mut old = BTreeMap::new();
        if let Some(layer) = self.layer(directory).filter(|&layer| layer != SnapshotId::END) {
            let kept =
                self.tree.snapshots.layers.entries_from(directory).take_while(|entry| entry.0 == directory);
            for (_, name, _, ino) in kept.filter(|entry| entry.2 >= layer) {
                old.entry(&name[..]).or_insert(ino);
            }
        }
        old
    }

    /// The extents in `range` of a file, ascending and cut to the range. There are none if it is no file.
    pub fn extents(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> + use<'a> {
        let present = self.tree.inode(ino).and_then(Inode::extents);
        let mut rest = range;
        let mut layers: Vec<&RangeMap<Old>> = Vec::new();
        if !self.is_present() {
            rest.end = rest.end.min(self.file_size(ino).unwrap_or(0));
            let versions =
                self.tree.snapshots.layers.versions(ino, self.layer(ino).unwrap_or(SnapshotId::END));
            layers.extend(versions.map(|entry| &entry.1.ranges).filter(|ranges| !ranges.is_empty()));
        }
        let stretches = std::iter::from_fn(move || {
            let (stretch, old) = first_stretch(&layers, rest.clone())?;
            rest.start = stretch.end;
            Some((stretch, old))
        });
        stretches.flat_map(move |(stretch, old)| {
            let data = if let Some(Old::Data(extent)) = old { Some((stretch.start, extent)) } else { None };
            let unchanged = if old.is_none() { present.map(|extents| extents.within(stretch)) } else { None };
            data.into_iter().chain(unchanged.into_iter().flatten())
        })
    }
}

/// The beginning of `range`, as far as it is one piece of one of `layers`, or in none of them.
fn first_stretch(layers: &[&RangeMap<Old>], mut range: Range<u64>) -> Option<(Range<u64>, Option<Old>)> {
    for layer in layers {
        match layer.within(range.clone()).next() {
            Some((start, old)) if start == range.start => {
                return Some((start..start + old.size(), Some(old)));
            }
            Some((start, _)) => range.end = start,
            None => {}
        }
    }
    if !range.is_empty() { Some((range, None)) } else { None }
}
