//! Which datasets each snapshot covers, and which snapshots each dataset has.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use imbl::OrdSet;

use super::{Origin, Snapshot, SnapshotId};
use crate::meta::Tree;
use crate::meta::datasets::{DatasetId, Lineage};

/// For each dataset of each snapshot: checkpoint bytes, with those of a hold, and memory.
pub const WEIGHT_OF_A_COVER: u64 = 18;
const MEMORY_OF_A_COVER: u64 = 96;

#[derive(Clone, Default)]
pub struct Covers {
    by_dataset: OrdSet<(DatasetId, SnapshotId)>,
    by_snapshot: OrdSet<(SnapshotId, DatasetId)>,
    /// Those that a person has asked to keep.
    held: OrdSet<(SnapshotId, DatasetId)>,
}

fn datasets_in(set: &OrdSet<(SnapshotId, DatasetId)>, id: SnapshotId) -> impl Iterator<Item = DatasetId> {
    set.range((id, *DatasetId::ALL.start())..=(id, *DatasetId::ALL.end())).map(|pair| pair.1)
}

impl Covers {
    pub fn has(&self, id: SnapshotId, dataset: DatasetId) -> bool {
        self.by_snapshot.contains(&(id, dataset))
    }

    pub fn datasets(&self, id: SnapshotId) -> impl Iterator<Item = DatasetId> {
        datasets_in(&self.by_snapshot, id)
    }

    /// Those of `ids` that were taken of a dataset, the oldest first.
    pub fn of_dataset(
        &self,
        dataset: DatasetId,
        ids: Range<SnapshotId>,
    ) -> impl DoubleEndedIterator<Item = SnapshotId> {
        self.by_dataset.range((dataset, ids.start)..(dataset, ids.end.max(ids.start))).map(|pair| pair.1)
    }

    /// Every dataset that has a snapshot, whether it still exists or not.
    pub fn all_datasets(&self) -> impl Iterator<Item = DatasetId> {
        let first = self.by_dataset.get_min().map(|pair| pair.0);
        std::iter::successors(first, |&last| {
            self.by_dataset.get_next(&(last, SnapshotId::END)).map(|pair| pair.0)
        })
    }

    /// Those before `end` that cover a lineage, the newest first.
    pub fn before(&self, lineage: &Lineage, end: SnapshotId) -> impl Iterator<Item = SnapshotId> {
        lineage.eras().rev().flat_map(move |(dataset, ids)| {
            let previous = move |&next: &SnapshotId| {
                let found = self.by_dataset.get_prev(&(dataset, SnapshotId(next.0.checked_sub(1)?)))?;
                if found.0 == dataset && found.1 >= ids.start { Some(found.1) } else { None }
            };
            let mut next = Some(ids.end.min(end));
            std::iter::from_fn(move || {
                next = previous(&next?);
                next
            })
        })
    }

    pub fn is_held(&self, id: SnapshotId, dataset: DatasetId) -> bool {
        self.held.contains(&(id, dataset))
    }

    pub fn held(&self, id: SnapshotId) -> impl Iterator<Item = DatasetId> {
        datasets_in(&self.held, id)
    }

    /// Whether every snapshot covers the pool alone, and none is held.
    pub(super) fn are_plain(&self) -> bool {
        self.held.is_empty() && self.by_dataset.get_max().is_none_or(|pair| pair.0 == DatasetId::POOL)
    }

    pub(super) fn add(&mut self, id: SnapshotId, dataset: DatasetId) {
        self.by_dataset.insert((dataset, id));
        self.by_snapshot.insert((id, dataset));
    }

    pub(super) fn remove(&mut self, id: SnapshotId, dataset: DatasetId) {
        self.by_dataset.remove(&(dataset, id));
        self.by_snapshot.remove(&(id, dataset));
        self.held.remove(&(id, dataset));
    }

    pub(super) fn set_held(&mut self, id: SnapshotId, dataset: DatasetId, is_held: bool) {
        if is_held && self.has(id, dataset) {
            self.held.insert((id, dataset));
        } else {
            self.held.remove(&(id, dataset));
        }
    }

    pub(super) fn weight(&self) -> u64 {
        WEIGHT_OF_A_COVER * self.by_snapshot.len() as u64
    }

    pub(super) fn memory(&self) -> u64 {
        MEMORY_OF_A_COVER * self.by_snapshot.len() as u64
    }
}

/// The snapshots that show a dataset's folder, also from before that was a dataset.
#[derive(Clone, Copy)]
pub struct SnapshotsOf<'a> {
    pub tree: &'a Tree,
    pub dataset: DatasetId,
}

impl<'a> SnapshotsOf<'a> {
    fn shown(self, id: SnapshotId) -> Option<&'a Arc<Snapshot>> {
        let snapshot = self.tree.snapshots.get(id).filter(|snapshot| snapshot.origin != Origin::Blank)?;
        let is_shown = self.tree.snapshots.covers.has(id, self.dataset)
            || self.tree.as_of(snapshot).has_the_present(self.dataset.0);
        if is_shown { Some(snapshot) } else { None }
    }

    /// A folder that has been in several datasets may be in two snapshots of one name. The newer then has it.
    pub fn named(self, name: &str) -> Option<&'a Arc<Snapshot>> {
        self.tree.snapshots.all_named(name).rev().find_map(|id| self.shown(id))
    }

    /// The oldest first.
    pub fn all(self) -> Vec<&'a Arc<Snapshot>> {
        let covering = self.tree.snapshots.covers.before(self.tree.lineage(self.dataset.0), SnapshotId::END);
        let mut names = BTreeSet::new();
        let mut all: Vec<_> = covering
            .filter_map(|id| self.shown(id))
            .filter(|snapshot| names.insert(&snapshot.name))
            .collect();
        all.reverse();
        all
    }

    /// Those that were taken of it as a dataset, the oldest first.
    pub fn own(self) -> impl DoubleEndedIterator<Item = &'a Arc<Snapshot>> {
        self.tree
            .snapshots
            .covers
            .of_dataset(self.dataset, SnapshotId(0)..SnapshotId::END)
            .filter_map(move |id| self.shown(id))
    }

    /// Whether anything in it but access times has changed in the tree since a snapshot that covers it.
    pub fn has_changed_since(self, id: SnapshotId) -> bool {
        let datasets = &self.tree.datasets;
        // A dataset that it left out may have been dissolved into this one.
        let is_left_out = |lineage| {
            !self.tree.snapshots.covers.has(id, datasets.lineage(lineage).at(id))
                && !datasets.is_unused(lineage)
        };
        datasets
            .lineages_of(self.dataset)
            .any(|lineage| datasets.last_changed(lineage) >= id || is_left_out(lineage))
    }
}

/// How the datasets of one snapshot lay within each other when it was taken.
pub struct Nesting {
    /// Each with its parent, if the snapshot covers that too.
    pub parents: BTreeMap<DatasetId, Option<DatasetId>>,
    children: BTreeSet<(DatasetId, DatasetId)>,
}

impl Nesting {
    pub fn of(tree: &Tree, snapshot: &Snapshot) -> Nesting {
        let (view, covers) = (tree.as_of(snapshot), &tree.snapshots.covers);
        let parent = |dataset: DatasetId| {
            let folder = view.facts(dataset.0)?.parent;
            view.dataset_of(folder).filter(|&parent| parent != dataset && view.facts(folder).is_some())
        };
        let parents: BTreeMap<_, _> =
            covers.datasets(snapshot.id).map(|dataset| (dataset, parent(dataset))).collect();
        let children = parents.iter().filter_map(|(&child, &parent)| Some((parent?, child))).collect();
        Nesting { parents, children }
    }

    pub fn tops(&self) -> impl Iterator<Item = DatasetId> {
        self.parents.iter().filter(|entry| entry.1.is_none()).map(|entry| *entry.0)
    }

    /// A dataset and those that were below it, parents first. It does not go into those that fail `enters`.
    pub fn below(&self, top: DatasetId, enters: impl Fn(DatasetId) -> bool) -> Vec<DatasetId> {
        let (mut found, mut next) = (vec![top], 0);
        while let Some(&parent) = found.get(next) {
            let children =
                self.children.range((parent, *DatasetId::ALL.start())..=(parent, *DatasetId::ALL.end()));
            found.extend(children.map(|pair| pair.1).filter(|&child| child != top && enters(child)));
            next += 1;
        }
        found
    }
}
