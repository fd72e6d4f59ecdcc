//! A view in which datasets are as of different moments, or left out.
//!
//! A snapshot of some datasets changes only those in a replica. So what a stream goes on from is
//! such a view, which source and replica make from the same list, each with its own snapshots.

use std::collections::{BTreeMap, BTreeSet};

use super::SnapshotId;
use crate::meta::Tree;
use crate::meta::datasets::{DatasetId, Lineage, LineageId};

/// Some datasets as one snapshot has them.
pub type Patch = (SnapshotId, Vec<DatasetId>);

/// Which entries are there, of those that name an inode of another dataset or moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Crossings {
    None,
    /// Those with both ends at this moment.
    Within(SnapshotId),
    /// Even those whose inode is left out.
    All,
}

#[derive(Clone)]
pub struct Patchwork {
    /// An inode is as of the first of its lineage's moments at which it exists. The present is `END`.
    moments: BTreeMap<LineageId, Vec<SnapshotId>>,
    pub(super) crossings: Crossings,
    /// The moment that says which dataset an inode is in, unless that is its own.
    pub(super) borders: Option<SnapshotId>,
}

impl Patchwork {
    /// The lineages that pass `test`, at one moment.
    pub fn of_moment(tree: &Tree, moment: SnapshotId, test: impl Fn(&Lineage) -> bool) -> Patchwork {
        let chosen = tree.datasets.lineages().filter(|entry| test(entry.1));
        let moments = chosen.map(|(id, _)| (id, vec![moment])).collect();
        Patchwork { moments, crossings: Crossings::Within(moment), borders: None }
    }

    /// The same for some datasets.
    pub fn of_datasets(tree: &Tree, moment: SnapshotId, datasets: &BTreeSet<DatasetId>) -> Patchwork {
        Patchwork::of_moment(tree, moment, |lineage| datasets.contains(&lineage.at(moment)))
    }

    /// No dataset has a name in another. An inode that several patches have is as in the first.
    pub fn of_patches(tree: &Tree, patches: &[Patch]) -> Patchwork {
        let mut by_dataset: BTreeMap<DatasetId, Vec<(usize, SnapshotId)>> = BTreeMap::new();
        for (rank, (snapshot, datasets)) in patches.iter().enumerate() {
            datasets
                .iter()
                .for_each(|&dataset| by_dataset.entry(dataset).or_default().push((rank, *snapshot)));
        }
        let moments_of = |lineage: &Lineage| {
            let mut found: Vec<(usize, SnapshotId)> = Vec::new();
            for (dataset, ids) in lineage.eras() {
                found.extend(
                    by_dataset.get(&dataset).into_iter().flatten().filter(|patch| ids.contains(&patch.1)),
                );
            }
            found.sort_unstable();
            found.into_iter().map(|patch| patch.1).collect()
        };
        let moments = tree.datasets.lineages().map(|(id, lineage)| (id, moments_of(lineage))).collect();
        Patchwork { moments, crossings: Crossings::None, borders: None }
    }

    /// With all that it leaves out as in `rest`, but within the borders of its own `moment`.
    pub fn over(mut self, rest: &Patchwork, moment: SnapshotId) -> Patchwork {
        rest.moments
            .iter()
            .for_each(|(&id, moments)| _ = self.moments.entry(id).or_insert_with(|| moments.clone()));
        Patchwork { borders: Some(moment), ..self }
    }

    /// The present of the same lineages, with all entries of their folders.
    pub(super) fn at_present(&self) -> Patchwork {
        let moments = self.lineages().map(|id| (id, vec![SnapshotId::END])).collect();
        Patchwork { moments, crossings: Crossings::All, borders: None }
    }

    pub(super) fn lineages(&self) -> impl Iterator<Item = LineageId> {
        self.moments.iter().filter(|entry| !entry.1.is_empty()).map(|entry| *entry.0)
    }

    pub(super) fn moments(&self, lineage: LineageId) -> &[SnapshotId] {
        self.moments.get(&lineage).map_or(&[], Vec::as_slice)
    }
}
