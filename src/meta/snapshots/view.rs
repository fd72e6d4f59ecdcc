//! The tree as one moment sees it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::layers::{Name, Old};
use super::{Facts, Snapshot, SnapshotId};
use crate::meta::{Extent, Ino, Inode, Piece, RangeMap, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Now,
    /// What a mount shows: the present, or of a replica its newest snapshot.
    Shown,
    At(SnapshotId),
}

/// A snapshot has only the inodes that had a name. The present has all, and not the bytes that are still buffered.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub tree: &'a Tree,
    /// `None` for the present.
    pub snapshot: Option<&'a Snapshot>,
}

impl<'a> View<'a> {
    /// The first of the layers that it sees.
    pub(super) fn layer(&self) -> SnapshotId {
        self.snapshot.map_or(SnapshotId::END, |snapshot| snapshot.id)
    }

    pub(super) fn next_ino(&self) -> Ino {
        self.snapshot.map_or(self.tree.next_ino, |snapshot| snapshot.next_ino)
    }

    pub fn facts(&self, ino: Ino) -> Option<Facts> {
        let now = || self.tree.inode(ino).map(Facts::of);
        let Some(snapshot) = self.snapshot else { return now() };
        let version = self.tree.snapshots.layers.version(ino, snapshot.id);
        let facts = version.map_or_else(now, |(_, version)| version.facts.clone());
        facts.filter(|facts| ino < snapshot.next_ino && facts.links > 0)
    }

    /// `None` unless it is a regular file.
    pub fn file_size(&self, ino: Ino) -> Option<u64> {
        match self.snapshot {
            Some(_) => self.facts(ino)?.description.file_size(),
            None => self.tree.inode(ino).filter(|inode| inode.extents().is_some()).map(|inode| inode.size),
        }
    }

    /// For a directory that it has.
    pub fn entry(&self, directory: Ino, name: &[u8]) -> Option<Ino> {
        match self.tree.snapshots.layers.entry(directory, &Name::from(name), self.layer()) {
            Some((_, old)) => old,
            None => self.tree.directory(directory)?.get(name),
        }
    }

    /// Those of a directory that it has: the unchanged ones in the order of their making, and then the others.
    pub fn entries(&self, directory: Ino) -> Vec<(Name, Ino)> {
        let mut old: BTreeMap<&[u8], Option<Ino>> = BTreeMap::new();
        if self.snapshot.is_some() {
            let kept =
                self.tree.snapshots.layers.entries_from(directory).take_while(|entry| entry.0 == directory);
            for (_, name, _, ino) in kept.filter(|entry| entry.2 >= self.layer()) {
                old.entry(name).or_insert(ino);
            }
        }
        let present = self.tree.directory(directory).into_iter().flat_map(|entries| entries.after(0));
        let unchanged = present.filter(|entry| !old.contains_key(entry.1)).map(|(_, name, ino)| (name, ino));
        let changed = old.iter().filter_map(|(name, ino)| Some((*name, (*ino)?)));
        unchanged.chain(changed).map(|(name, ino)| (Name::from(name), ino)).collect()
    }

    /// The extents in `range` of a file, ascending and cut to the range. There are none if it is no file.
    pub fn extents(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> + use<'a> {
        let present = self.tree.inode(ino).and_then(Inode::extents);
        let mut rest = range;
        let mut layers: Vec<&RangeMap<Old>> = Vec::new();
        if let Some(snapshot) = self.snapshot {
            rest.end = rest.end.min(self.file_size(ino).unwrap_or(0));
            let versions = self.tree.snapshots.layers.versions(ino, snapshot.id);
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
