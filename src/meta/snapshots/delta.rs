//! The difference between two moments, from the keys of the layers between them. No time is trusted.
//!
//! Its steps turn the one into the other, in an order that suits any renames: entries go, then
//! inodes go, then inodes are made or changed, and last the new entries come.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;

use super::candidates::Candidates;
use super::facts::Description;
use super::layers::Old;
use super::{Change, Name, Places, SnapshotId, View};
use crate::meta::datasets::DatasetId;
use crate::meta::{Extent, Ino, Piece, RangeMap};

#[derive(Debug)]
pub enum Step {
    Change(Change),
    /// It is to hold what it holds at the second moment. The file has been given its size.
    Range(Ino, Range<u64>),
}

pub struct Delta<'a> {
    /// `None` is nothing at all.
    from: Option<View<'a>>,
    to: View<'a>,
    /// All that may differ, ascending.
    inos: Vec<Ino>,
    /// The same for entries, of directories that are in both.
    names: BTreeMap<Ino, BTreeSet<Name>>,
    /// Numbers that stand for another inode in each. Only a replica that has changed its source has any.
    replaced: BTreeSet<Ino>,
}

fn description(view: Option<View>, ino: Ino) -> Option<Description> {
    Some(view?.facts(ino)?.description)
}

/// The extents of `range`, with neighbours joined, so that equal places compare equal.
fn layout(view: View, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
    let mut extents = view.extents(ino, range).peekable();
    std::iter::from_fn(move || {
        let (offset, mut extent) = extents.next()?;
        while let Some(joined) = extents
            .peek()
            .filter(|next| next.0 == offset + extent.size())
            .and_then(|next| extent.joined(&next.1))
        {
            extent = joined;
            extents.next();
        }
        Some((offset, extent))
    })
}

/// The ranges of a file that both views have, as far as they do not lie in `to` where they lay in `from`.
pub(super) fn changed_ranges(from: View, to: View, ino: Ino) -> Vec<Range<u64>> {
    let size = to.file_size(ino).unwrap_or(0);
    let [first, second] = [from, to].map(|view| view.layer(ino).unwrap_or(SnapshotId::END));
    let versions = to.tree.snapshots.layers.versions(ino, first.min(second));
    let versions = versions.take_while(|entry| entry.0 < first.max(second));
    let kept =
        versions.flat_map(|entry| entry.1.ranges.iter()).map(|(offset, old)| offset..offset + old.size());
    let mut touched = RangeMap::Empty;
    for range in kept.chain(from.file_size(ino).map(|old| old..size)).filter(|range| !range.is_empty()) {
        touched.insert(range.start, Old::Hole(range.end - range.start), &mut |_, _, _| {});
    }
    let ranges = touched.within(0..size).map(|(offset, span)| offset..offset + span.size());
    ranges.filter(|range| !layout(from, ino, range.clone()).eq(layout(to, ino, range.clone()))).collect()
}

impl<'a> Delta<'a> {
    /// Both are of one tree, and either may be the earlier.
    pub fn between(from: Option<View<'a>>, to: View<'a>) -> Delta<'a> {
        Delta::with_afresh(from, to, &[])
    }

    /// It has all of the files `afresh`, as if they were other ones at the first moment.
    pub fn with_afresh(from: Option<View<'a>>, to: View<'a>, afresh: &[Ino]) -> Delta<'a> {
        let tree = to.tree;
        let Candidates { mut inos, changed, mut names } = Candidates::between(from, to);
        let is_replaced = |&ino: &Ino| {
            description(from, ino).is_some_and(|old| {
                description(Some(to), ino).is_some_and(|new| !old.is_same_inode(&new, ino))
            })
        };
        let replaced: BTreeSet<Ino> =
            changed.into_iter().filter(is_replaced).chain(afresh.iter().copied()).collect();
        inos.extend(afresh);
        if !replaced.is_empty() {
            let places = Places::of(tree, &replaced);
            for (directory, name) in replaced.iter().flat_map(|&ino| places.entries(to, ino)) {
                names.entry(*directory).or_default().insert(name.clone());
            }
        }
        // A merge moves entries before inodes, so a directory may not be among them yet.
        inos.extend(names.keys());
        inos.sort_unstable();
        inos.dedup();
        Delta { from, to, inos, names, replaced }
    }

    /// The inodes that may differ.
    pub fn inos(&self) -> &[Ino] {
        &self.inos
    }

    /// Whether both moments have an inode.
    pub fn is_in_both(&self, ino: Ino) -> bool {
        description(self.from, ino).is_some() && self.to.facts(ino).is_some() && !self.replaced.contains(&ino)
    }

    /// The entries that `view` has and `other` has not, by directory.
    fn only_in(
        &self,
        view: Option<View<'a>>,
        other: Option<View<'a>>,
    ) -> impl Iterator<Item = (Ino, Name, Ino)> {
        let of_directory = move |(view, directory): (View<'a>, Ino)| {
            let (true, Some(other)) = (self.is_in_both(directory), other) else {
                return view.entries(directory);
            };
            let names = self.names.get(&directory).into_iter().flatten();
            let entries = names.filter_map(|name| Some((name.clone(), view.entry(directory, name)?)));
            entries
                .filter(|(name, ino)| {
                    other.entry(directory, name) != Some(*ino) || self.replaced.contains(ino)
                })
                .collect()
        };
        let is_directory = move |ino: &Ino| description(view, *ino).is_some_and(|found| found.is_directory());
        let directories =
            self.inos.iter().copied().filter(is_directory).filter_map(move |ino| Some((view?, ino)));
        directories.flat_map(move |found| {
            of_directory(found).into_iter().map(move |(name, ino)| (found.1, name, ino))
        })
    }

    /// Each with its directory and its inode.
    pub fn entries_removed(&self) -> impl Iterator<Item = (Ino, Name, Ino)> {
        self.only_in(self.from, Some(self.to))
    }

    pub fn entries_added(&self) -> impl Iterator<Item = (Ino, Name, Ino)> {
        self.only_in(Some(self.to), self.from)
    }

    /// The ranges of a file at the second moment that do not lie where they lay at the first, ascending.
    pub fn ranges(&self, ino: Ino) -> Vec<Range<u64>> {
        let size = self.to.file_size(ino).unwrap_or(0);
        let (true, Some(from)) = (self.is_in_both(ino), self.from) else {
            return Vec::from_iter((size > 0).then_some(0..size));
        };
        changed_ranges(from, self.to, ino)
    }

    /// What gives an inode its description and its dataset, if either is new.
    fn change_of(&self, ino: Ino) -> Option<Change> {
        let (new, dataset) = (description(Some(self.to), ino)?, self.to.dataset_of(ino)?);
        let old = description(self.from, ino).filter(|_| !self.replaced.contains(&ino));
        let old_dataset = if old.is_some() { self.from?.dataset_of(ino)? } else { DatasetId::POOL };
        let description = if old.as_ref() == Some(&new) { None } else { Some(new) };
        if dataset == old_dataset {
            return Some(Change::Describe { ino, description: description? });
        }
        Some(Change::Place { ino, dataset, description })
    }

    pub fn steps(&self) -> impl Iterator<Item = Step> {
        let unlinks = self.entries_removed();
        let unlinks = unlinks
            .map(|(directory, name, _)| Change::Unlink { directory, name: Bytes::copy_from_slice(&name) });
        let gone = self.inos.iter().filter(|&&ino| {
            ino != Ino::ROOT && description(self.from, ino).is_some() && !self.is_in_both(ino)
        });
        let removals = gone.map(|&ino| Change::Remove { ino });
        let inodes = self.inos.iter().flat_map(|&ino| {
            self.change_of(ino)
                .map(Step::Change)
                .into_iter()
                .chain(self.ranges(ino).into_iter().map(move |range| Step::Range(ino, range)))
        });
        let links = self.entries_added();
        let links = links.map(|(directory, name, ino)| Change::Link {
            directory,
            name: Bytes::copy_from_slice(&name),
            ino,
        });
        unlinks.chain(removals).map(Step::Change).chain(inodes).chain(links.map(Step::Change))
    }
}
