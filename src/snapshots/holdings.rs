//! What a replica tells its source of all its snapshots, whichever datasets they are of.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Listing;
use crate::meta::Tree;
use crate::meta::datasets::DatasetId;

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
}

impl ReplicaHoldings {
    pub fn of(tree: &Tree) -> ReplicaHoldings {
        let mut holdings =
            ReplicaHoldings { replica_of: tree.snapshots.more_terms.replica_of, ..Default::default() };
        let mut indices: BTreeMap<BTreeSet<DatasetId>, usize> = BTreeMap::new();
        for snapshot in tree.snapshots.iter().filter(|_| tree.snapshots.is_replica()) {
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
            replica_of: None,
        })
    }

    pub fn datasets(&self, held: &Held) -> &BTreeSet<DatasetId> {
        static NONE: BTreeSet<DatasetId> = BTreeSet::new();
        self.covers.get(held.cover).unwrap_or(&NONE)
    }
}
