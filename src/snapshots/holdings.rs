//! What a replica tells its source of all its snapshots, whichever datasets they are of.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Listing;
use super::listing::is_empty;
use crate::meta::datasets::DatasetId;
use crate::meta::{Ino, Tree};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Held {
    pub id: String,
    pub name: String,
    /// An index of `covers`.
    cover: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplicaHoldings {
    /// The oldest first.
    pub snapshots: Vec<Held>,
    covers: Vec<BTreeSet<DatasetId>>,
    pub replica_of: Option<DatasetId>,
    pub gaps: Vec<HeldGap>,
    /// The files that were left out of what has come of the next snapshot, each with where it is damaged.
    pub left_out: BTreeMap<Ino, u64>,
}

/// A [`Gap`](crate::meta::replicas::Gap) in terms that both ends know.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldGap {
    pub ino: Ino,
    /// Indices.
    pub snapshots: Range<usize>,
    pub damaged_at: Option<u64>,
}

impl ReplicaHoldings {
    pub fn of(tree: &Tree) -> ReplicaHoldings {
        let mut holdings =
            ReplicaHoldings { replica_of: tree.snapshots.more_terms.replica_of, ..Default::default() };
        let mut indices: BTreeMap<BTreeSet<DatasetId>, usize> = BTreeMap::new();
        if is_empty(tree) {
            return holdings;
        }
        let ids = Vec::from_iter(tree.snapshots.iter().map(|snapshot| snapshot.id));
        for (&ino, gap) in &tree.replicas.gaps {
            let snapshots =
                ids.partition_point(|&id| id < gap.first)..ids.partition_point(|&id| id <= gap.last);
            holdings.gaps.push(HeldGap { ino, snapshots, damaged_at: gap.damaged_at });
        }
        holdings.left_out = super::gaps::left_out(tree);
        for snapshot in tree.snapshots.iter() {
            let cover = *indices
                .entry(tree.snapshots.covers.datasets(snapshot.id).collect())
                .or_insert_with_key(|datasets| {
                    holdings.covers.push(datasets.clone());
                    holdings.covers.len() - 1
                });
            holdings.snapshots.push(Held {
                id: snapshot.uid.to_string(),
                name: snapshot.name.clone(),
                cover,
            });
        }
        holdings
    }

    /// An earlier release has only snapshots of the pool, and tells no more.
    pub fn by(listing: &Listing) -> ReplicaHoldings {
        listing.holdings.clone().unwrap_or_else(|| ReplicaHoldings {
            snapshots: listing
                .snapshots
                .iter()
                .map(|info| Held { id: info.id.clone(), name: info.name.clone(), cover: 0 })
                .collect(),
            covers: vec![[DatasetId::POOL].into()],
            ..Default::default()
        })
    }

    /// The files that its newest snapshot lacks, each with where the source could not read it.
    pub fn damaged(&self) -> impl Iterator<Item = (Ino, u64)> {
        let of_the_newest =
            self.gaps.iter().filter(|gap| gap.snapshots.contains(&self.snapshots.len().wrapping_sub(1)));
        of_the_newest.filter_map(|gap| Some((gap.ino, gap.damaged_at?)))
    }

    pub fn datasets(&self, held: &Held) -> &BTreeSet<DatasetId> {
        static NONE: BTreeSet<DatasetId> = BTreeSet::new();
        self.covers.get(held.cover).unwrap_or(&NONE)
    }
}
