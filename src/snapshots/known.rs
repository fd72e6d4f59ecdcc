//! What a replica has of its source's snapshots, and so what each stream goes on from.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::scope::Selection;
use super::stream::Gaps;
use crate::meta::datasets::{DatasetId, Lineage};
use crate::meta::replicas::Gap;
use crate::meta::snapshots::{Patch, SnapshotId};
use crate::meta::{Ino, Tree};

/// All ids are the source's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Known {
    snapshots: Lacking,
    pub gaps: BTreeMap<Ino, Gap>,
}

/// Each snapshot with the datasets that it lacks, besides those that are not sent any more.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<(Vec<DatasetId>, Vec<SnapshotId>)>", into = "Vec<(Vec<DatasetId>, Vec<SnapshotId>)>")]
struct Lacking(BTreeMap<SnapshotId, Arc<BTreeSet<DatasetId>>>);

/// Most snapshots lack the same, and so they are sent together.
impl From<Lacking> for Vec<(Vec<DatasetId>, Vec<SnapshotId>)> {
    fn from(known: Lacking) -> Self {
        let mut by_lacking: BTreeMap<Vec<DatasetId>, Vec<SnapshotId>> = BTreeMap::new();
        known.0.into_iter().for_each(|(id, lacking)| {
            by_lacking.entry(lacking.iter().copied().collect()).or_default().push(id)
        });
        by_lacking.into_iter().collect()
    }
}

impl From<Vec<(Vec<DatasetId>, Vec<SnapshotId>)>> for Lacking {
    fn from(by_lacking: Vec<(Vec<DatasetId>, Vec<SnapshotId>)>) -> Lacking {
        let mut known = Lacking::default();
        for (lacking, ids) in by_lacking {
            let lacking = Arc::new(BTreeSet::from_iter(lacking));
            known.0.extend(ids.into_iter().map(|id| (id, lacking.clone())));
        }
        known
    }
}

impl Known {
    /// Whether a file may not be the same at both ends, in some snapshot.
    pub fn doubts(&self, tree: &Tree, ino: Ino) -> bool {
        self.gaps.contains_key(&ino) || tree.replicas.gaps.contains_key(&ino)
    }

    /// Those of a stream of the snapshot `id` that goes on from `patches`.
    pub fn gaps_for(&self, tree: &Tree, id: SnapshotId, patches: &[Patch]) -> Gaps {
        let all = self.gaps.iter().chain(&tree.replicas.gaps);
        let of_bases = all.filter(|(_, gap)| patches.iter().any(|patch| gap.has(patch.0)));
        Gaps {
            of_bases: BTreeSet::from_iter(of_bases.map(|entry| *entry.0)).into_iter().collect(),
            inherited: tree.replicas.gaps_in(id).map(|entry| entry.0).collect(),
        }
    }

    pub fn add(&mut self, tree: &Tree, selection: &Selection, id: SnapshotId, has: &BTreeSet<DatasetId>) {
        let counts =
            |dataset: &DatasetId| selection.datasets.contains(dataset) || !tree.datasets.exists(*dataset);
        let lacking =
            tree.snapshots.covers.datasets(id).filter(|dataset| counts(dataset) && !has.contains(dataset));
        self.snapshots.0.insert(id, Arc::new(lacking.collect()));
    }

    /// The last up to `end` in which the replica has a lineage.
    pub fn last_with(
        &self,
        tree: &Tree,
        selection: &Selection,
        lineage: &Lineage,
        end: SnapshotId,
    ) -> Option<SnapshotId> {
        let end = end.min(*self.snapshots.0.last_key_value()?.0);
        let has = |id: &SnapshotId| {
            let dataset = lineage.at(*id);
            let is_sent = selection.datasets.contains(&dataset) || !tree.datasets.exists(dataset);
            is_sent && self.snapshots.0.get(id).is_some_and(|lacking| !lacking.contains(&dataset))
        };
        tree.snapshots.covers.before(lineage, SnapshotId(end.0 + 1)).find(has)
    }

    /// The latest state of each dataset that the replica has, as of a snapshot up to `end`. The newest come first.
    pub fn patches(&self, tree: &Tree, selection: &Selection, end: SnapshotId) -> Vec<Patch> {
        let mut patches: BTreeMap<SnapshotId, BTreeSet<DatasetId>> = BTreeMap::new();
        for (id, lineage) in tree.datasets.lineages() {
            if selection.datasets.contains(&lineage.now()) && !tree.datasets.is_unused(id) {
                self.last_with(tree, selection, lineage, end)
                    .inspect(|&last| _ = patches.entry(last).or_default().insert(lineage.at(last)));
            }
        }
        patches.into_iter().rev().map(|(id, datasets)| (id, datasets.into_iter().collect())).collect()
    }
}
