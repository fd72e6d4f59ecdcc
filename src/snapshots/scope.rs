//! Which datasets are sent to a replica, and which of them each stream covers.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::stream::{Coverage, Gaps, Graft};
use crate::meta::datasets::{Dataset, DatasetId, Lineage, paths};
use crate::meta::snapshots::{Nesting, Patch, Snapshot};
use crate::meta::{Ino, Tree};

/// The datasets that are sent now.
pub struct Selection {
    pub top: DatasetId,
    pub datasets: BTreeSet<DatasetId>,
}

/// The lineages that are now in datasets with `replicate=off`, each with its lowest inode.
pub struct Unsent<'a>(Vec<(&'a Lineage, Ino)>);

impl Unsent<'_> {
    /// Such a dataset whose files were within `part` of a snapshot when that was taken.
    pub fn within(&self, snapshot: &Snapshot, part: &BTreeSet<DatasetId>) -> Option<DatasetId> {
        let was_there = |(lineage, oldest): &&(&Lineage, Ino)| {
            *oldest < snapshot.next_ino && part.contains(&lineage.at(snapshot.id))
        };
        self.0.iter().find(was_there).map(|found| found.0.now())
    }
}

impl Selection {
    pub fn everything(tree: &Tree, top: DatasetId) -> Selection {
        Selection { top, datasets: tree.datasets.below(top, |_| true).into_iter().collect() }
    }

    /// The one that is named is sent whatever its setting says. A replica passes on all that it has.
    pub fn replicated(tree: &Tree, top: DatasetId) -> Selection {
        let mut datasets = BTreeSet::from([top]);
        for dataset in
            tree.datasets.below(top, |_| true).into_iter().skip(1).filter_map(|id| tree.datasets.get(id))
        {
            if dataset.settings.replicate.unwrap_or(datasets.contains(&dataset.parent))
                || tree.snapshots.is_replica()
            {
                datasets.insert(dataset.id);
            }
        }
        Selection { top, datasets }
    }

    /// What is sent of a snapshot. A dataset that is gone goes with the one that it was in.
    pub fn part_of(&self, tree: &Tree, snapshot: &Snapshot) -> BTreeSet<DatasetId> {
        if !tree.datasets.are_in_use() {
            return [DatasetId::POOL].into();
        }
        let nesting = Nesting::of(tree, snapshot);
        let mut part = BTreeSet::new();
        for dataset in nesting.tops().flat_map(|top| nesting.below(top, |_| true)) {
            let follows = !tree.datasets.exists(dataset)
                && nesting.parents[&dataset].is_some_and(|parent| part.contains(&parent));
            if follows || self.datasets.contains(&dataset) {
                part.insert(dataset);
            }
        }
        part
    }

    /// It looks at every inode, if any dataset is left out.
    pub fn unsent<'a>(&self, tree: &'a Tree) -> Unsent<'a> {
        let is_left_out = |id: DatasetId| {
            !self.datasets.contains(&id) && tree.datasets.exists(id) && tree.datasets.is_within(id, self.top)
        };
        let lineages = Vec::from_iter(tree.datasets.lineages().filter(|entry| is_left_out(entry.1.now())));
        let oldest = if lineages.is_empty() { BTreeMap::new() } else { tree.oldest_of_lineages() };
        Unsent(lineages.into_iter().filter_map(|(id, lineage)| Some((lineage, *oldest.get(&id)?))).collect())
    }

    /// Whether `part` of a snapshot has all of the selection that there was.
    pub fn is_whole(&self, tree: &Tree, snapshot: &Snapshot, part: &BTreeSet<DatasetId>) -> bool {
        let has = |dataset: &DatasetId| {
            dataset.0 >= snapshot.next_ino || part.contains(&tree.lineage(dataset.0).at(snapshot.id))
        };
        part.contains(&self.top) && self.datasets.iter().all(has)
    }

    /// The nearest above a dataset that is sent too, or else the pool.
    fn parent_of(&self, tree: &Tree, dataset: DatasetId) -> DatasetId {
        let mut above = tree.datasets.upwards(dataset).skip(1).map(|record| record.id);
        above.find(|id| self.datasets.contains(id)).unwrap_or(DatasetId::POOL)
    }

    /// For a stream of `part` of a snapshot that goes on from `patches`.
    pub fn coverage(
        &self,
        tree: &Tree,
        snapshot: &Snapshot,
        part: &BTreeSet<DatasetId>,
        patches: &[Patch],
    ) -> Coverage {
        let nesting = Nesting::of(tree, snapshot);
        let ordered = nesting.tops().flat_map(|top| nesting.below(top, |_| true));
        let record = |id: DatasetId| match tree.datasets.get(id) {
            Some(&record) => Dataset { parent: self.parent_of(tree, id), ..record },
            None => Dataset::new(id, nesting.parents[&id].unwrap_or(DatasetId::POOL)),
        };
        let datasets: Vec<Dataset> =
            ordered.filter(|id| *id != DatasetId::POOL && part.contains(id)).map(record).collect();
        let is_whole = self.is_whole(tree, snapshot, part);
        let is_loose =
            |dataset: &&Dataset| nesting.parents[&dataset.id].is_none_or(|parent| !part.contains(&parent));
        let has_a_place =
            |dataset: &&Dataset| dataset.id == self.top || (is_whole && part.contains(&dataset.parent));
        let loose: Vec<&Dataset> = datasets.iter().filter(is_loose).filter(has_a_place).collect();
        let shown = tree.view(crate::meta::snapshots::Moment::Shown).unwrap_or(tree.now());
        let names = paths::entries_of(shown, &loose.iter().map(|dataset| dataset.id.0).collect());
        let graft = |dataset: &Dataset| {
            Some(Graft {
                dataset: dataset.id,
                onto: dataset.parent,
                name: Bytes::copy_from_slice(&names.get(&dataset.id.0)?.1),
            })
        };
        let base = |(id, datasets): &Patch| Some((tree.snapshots.get(*id)?.uid, datasets.clone()));
        Coverage {
            has_pool: part.contains(&DatasetId::POOL),
            grafts: loose.into_iter().filter_map(graft).collect(),
            datasets,
            bases: patches.iter().filter_map(base).collect(),
            is_whole,
            gaps: Gaps::default(),
            replica_of: if self.top == DatasetId::POOL { None } else { Some(self.top) },
        }
    }
}
