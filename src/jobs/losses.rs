//! Which files have bytes that cannot be read, now or in a snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::base::text;
use crate::meta::datasets::{DatasetId, MAX_DATASETS, paths};
use crate::meta::snapshots::{Moment, Places, Snapshot, View};
use crate::meta::{Extent, Ino, Piece, Reference, Tree};
use crate::segment::SegmentId;

/// Past this many paths, each further file is named only where it is newest.
const MAX_PATHS: usize = 100_000;

/// By file, the parts of extents that cannot be read.
#[derive(Default)]
pub struct Losses(BTreeMap<Ino, Vec<Reference>>);

fn has(view: View, lost: &Reference) -> bool {
    let is_lost = |(offset, extent): (u64, Extent)| {
        extent.segment == lost.extent.segment
            && u64::from(extent.at) == u64::from(lost.extent.at) + offset - lost.offset
    };
    view.extents(lost.ino, lost.offset..lost.offset + lost.extent.size()).any(is_lost)
}

/// What shows any of the `lost` parts of a file: the mount's root, as `None`, and then snapshots from the newest back.
fn sightings<'a>(
    tree: &'a Tree,
    lost: &'a [Reference],
) -> impl Iterator<Item = (Option<&'a Snapshot>, View<'a>)> {
    let is_named = |view: &View| view.facts(lost[0].ino).is_some_and(|facts| facts.links > 0);
    let shown = tree.view(Moment::Shown).filter(is_named).map(|view| (None, view));
    let snapshots = tree.snapshots.iter().rev().take_while(|snapshot| lost[0].ino < snapshot.next_ino);
    let views = shown.into_iter().chain(snapshots.map(|snapshot| (Some(&**snapshot), tree.as_of(snapshot))));
    views.filter(|(_, view)| lost.iter().any(|part| has(*view, part)))
}

/// The uppermost dataset through which a view shows an inode.
fn top_of(view: View, ino: Ino) -> DatasetId {
    let above = |dataset: &DatasetId| {
        view.dataset_of(view.facts(dataset.0)?.parent)
            .filter(|above| above != dataset && view.facts(above.0).is_some())
    };
    std::iter::successors(view.dataset_of(ino), above)
        .take(MAX_DATASETS + 1)
        .last()
        .unwrap_or(DatasetId::POOL)
}

impl Losses {
    /// Adds the files that have bytes in any of `ranges` of `segment`, and tells whether there are any.
    pub fn add(&mut self, tree: &Tree, segment: SegmentId, ranges: &[Range<u32>]) -> bool {
        let mut has_any = false;
        for reference in if ranges.is_empty() { Vec::new() } else { tree.references(segment) } {
            let Extent { at, len, .. } = reference.extent;
            for range in ranges.iter().filter(|range| range.start < at + len && at < range.end) {
                let part = u64::from(range.start.max(at) - at)..u64::from(range.end.min(at + len) - at);
                let lost = Reference {
                    offset: reference.offset + part.start,
                    extent: reference.extent.part(part),
                    ..reference
                };
                has_any = true;
                if sightings(tree, &[lost]).next().is_some() {
                    self.0.entry(lost.ino).or_default().push(lost);
                }
            }
        }
        has_any
    }

    /// A file counts once, however many snapshots have it.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Those of them whose lost bytes the mount shows, and not only snapshots.
    pub fn count_shown(&self, tree: &Tree) -> usize {
        self.0
            .values()
            .filter(|lost| sightings(tree, lost).next().is_none_or(|seen| seen.0.is_none()))
            .count()
    }

    /// From the pool's root, with the snapshots in `folder`.
    pub fn paths(&self, tree: &Tree, folder: &str) -> Vec<String> {
        if self.0.is_empty() {
            return Vec::new();
        }
        let places = Places::of(tree, &self.0.keys().copied().collect());
        let of_datasets = tree
            .view(Moment::Shown)
            .map(|view| paths::of_datasets(view, tree.snapshots.covers.all_datasets()))
            .unwrap_or_default();
        let mut paths = BTreeSet::new();
        for (&ino, lost) in &self.0 {
            // The bytes may have moved since they were counted, and the file must be named all the same.
            let mut seen =
                sightings(tree, lost).take(if paths.len() < MAX_PATHS { usize::MAX } else { 1 }).peekable();
            let anyway =
                if seen.peek().is_none() { tree.view(Moment::Shown).map(|view| (None, view)) } else { None };
            for (snapshot, view) in seen.chain(anyway) {
                let top = top_of(view, ino);
                let above =
                    of_datasets.get(&top).map_or(&b""[..], |path| path.strip_suffix(b"/").unwrap_or(path));
                let prefix = snapshot.map_or(Vec::new(), |snapshot| {
                    [above, format!("/{folder}/{}", snapshot.name).as_bytes()].concat()
                });
                paths.extend(
                    places
                        .paths(view, top.0, ino)
                        .map(|path| (snapshot.is_some(), [&prefix[..], &path].concat())),
                );
            }
        }
        paths.iter().map(|(_, path)| text::plain(path)).collect()
    }
}
