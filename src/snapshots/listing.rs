//! The snapshots of a pool as admins see them. These fields are the JSON of `regenctl snapshot list`,
//! which is also how `replicate` learns of a pool on another machine.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::diff::{PathChange, changes};
use super::holdings::ReplicaHoldings;
use super::parts::{Part, freed_by, path_of, stranded};
use super::{Of, Result, find};
use crate::base::text;
use crate::meta::datasets::{DatasetId, paths};
use crate::meta::snapshots::{Cursor, Moment, Origin, Snapshot, SnapshotId, merge};
use crate::meta::{Ino, Tree};
use crate::pool::PoolId;
use crate::store::{Scope, StoreError, Until};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: String,
    /// The same in every replica.
    pub id: String,
    /// RFC 3339, and the same as seconds since 1970.
    pub created: String,
    pub created_unix: i64,
    pub origin: String,
    /// By a person or for a replica.
    pub held: bool,
    /// By `snapshot hold`.
    #[serde(default)]
    pub held_by_user: bool,
    /// Whether it is of a dataset that is gone, so that no folder shows it.
    #[serde(default)]
    pub of_former_dataset: bool,
    /// The files that it may lack or have in an older version, since its source could not read them.
    #[serde(default)]
    pub files_left_out: usize,
    /// The replicas that need it.
    pub held_for: Vec<String>,
    /// The file data that no other snapshot has, nor the present.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frees_bytes: Option<u64>,
    /// When it goes, if only the day of grace after a tighter schedule keeps it.
    #[serde(default)]
    pub expires_unix: Option<i64>,
}

/// How many snapshots a dataset has that do not cover the one above it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Further {
    pub path: String,
    pub snapshots: usize,
}

fn further_below(tree: &Tree, top: DatasetId) -> Vec<Further> {
    let covers = &tree.snapshots.covers;
    let count = |id: DatasetId| {
        let parent = tree.datasets.get(id)?.parent;
        let own = covers
            .of_dataset(id, SnapshotId(0)..SnapshotId::END)
            .filter(|&snapshot| !covers.has(snapshot, parent));
        Some((id, own.count())).filter(|found| found.1 > 0)
    };
    let counts: BTreeMap<DatasetId, usize> =
        tree.datasets.below(top, |_| true).into_iter().skip(1).filter_map(count).collect();
    let paths = tree
        .view(Moment::Shown)
        .map(|view| paths::of_datasets(view, counts.keys().copied()))
        .unwrap_or_default();
    paths.into_iter().map(|(id, path)| Further { path: text::plain(&path), snapshots: counts[&id] }).collect()
}

/// A snapshot that has been received in part.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unfinished {
    pub name: String,
    pub id: String,
    /// The id of its base.
    pub since: Option<String>,
    pub next: Cursor,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub pool: String,
    /// The oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    pub replica: bool,
    /// Whether it has neither files nor snapshots, and so can become a replica.
    pub empty: bool,
    pub receiving: bool,
    pub unfinished: Option<Unfinished>,
    /// An older regenfs does not tell these two.
    #[serde(default)]
    pub encrypted: Option<bool>,
    #[serde(default)]
    pub disks: Vec<String>,
    /// The file data that deleting them all would free.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot_bytes: Option<u64>,
    /// The datasets below that have further snapshots.
    #[serde(default)]
    pub datasets: Vec<Further>,
    /// For `replicate` alone, and not for scripts.
    #[serde(default)]
    pub holdings: Option<ReplicaHoldings>,
}

impl Listing {
    pub fn pool_id(&self) -> Option<PoolId> {
        u128::from_str_radix(&self.pool, 16).ok().map(|id| PoolId(id.to_be_bytes()))
    }
}

impl SnapshotInfo {
    pub fn of(snapshot: &Snapshot) -> SnapshotInfo {
        let created_unix = snapshot.created.seconds;
        SnapshotInfo {
            name: snapshot.name.clone(),
            id: snapshot.uid.to_string(),
            created: jiff::Timestamp::from_second(created_unix).unwrap_or_default().to_string(),
            created_unix,
            origin: snapshot.origin.to_string(),
            held: false,
            held_by_user: false,
            of_former_dataset: false,
            files_left_out: 0,
            held_for: Vec::new(),
            frees_bytes: None,
            expires_unix: None,
        }
    }
}

/// A pool that was given its schedule first has snapshots of nothing, and those do not count.
pub(super) fn is_empty(tree: &Tree) -> bool {
    let snapshots = &tree.snapshots;
    let is_of_nothing = |snapshot: &Arc<Snapshot>| {
        snapshot.origin == Origin::Schedule
            && snapshots.covers.held(snapshot.id).next().is_none()
            && snapshots.holders(snapshot.id).next().is_none()
            && tree.as_of(snapshot).entries(Ino::ROOT).is_empty()
    };
    tree.inode_count() == 1 && !snapshots.is_replica() && snapshots.iter().all(is_of_nothing)
}

impl Of<'_> {
    /// Sizes take time in proportion to all that snapshots keep.
    pub fn list(&self, with_sizes: bool) -> Listing {
        let (manager, dataset) = (self.manager, self.dataset);
        let mut tree = manager.tree();
        if with_sizes {
            merge::finish(&mut tree);
        }
        let (spared, until) = manager.spared().unwrap_or_default();
        let snapshots = &tree.snapshots;
        let stranded = if dataset == DatasetId::POOL { stranded(&tree) } else { Vec::new() };
        // What deleting each would take away. One from before the folder was a dataset cannot be deleted here.
        let part = |snapshot: &Arc<Snapshot>| {
            let is_own = snapshots.covers.has(snapshot.id, dataset);
            if is_own && with_sizes {
                Part::showing(&tree, dataset, snapshot)
            } else {
                Part { snapshot: snapshot.clone(), datasets: Vec::new() }
            }
        };
        let shown: Vec<Part> = tree.snapshots_of(dataset).all().into_iter().map(part).collect();
        let damaged = Vec::from_iter(tree.replicas.gaps.values().filter(|gap| gap.damaged_at.is_some()));
        let describe = |part: &Part, of_former_dataset: bool| {
            let id = part.snapshot.id;
            let top = if of_former_dataset { part.datasets[0] } else { tree.lineage(dataset.0).at(id) };
            let held_for: Vec<String> = snapshots.holders(id).map(str::to_owned).collect();
            let held_by_user = snapshots.covers.is_held(id, top);
            let frees_bytes = with_sizes.then(|| freed_by(&tree, std::slice::from_ref(part)));
            let is_spared = spared
                .binary_search_by_key(&id, |one| one.snapshot.id)
                .is_ok_and(|index| spared[index].datasets.contains(&top));
            let expires_unix = if is_spared { Some(until) } else { None };
            let held = held_by_user || !held_for.is_empty();
            SnapshotInfo {
                held,
                held_by_user,
                of_former_dataset,
                held_for,
                files_left_out: damaged.iter().filter(|gap| gap.has(id)).count(),
                frees_bytes,
                expires_unix,
                ..SnapshotInfo::of(&part.snapshot)
            }
        };
        let unfinished = snapshots.partial().map(|partial| Unfinished {
            name: partial.name.clone(),
            id: partial.uid.to_string(),
            since: snapshots.iter_from(partial.base).next().map(|base| base.uid.to_string()),
            next: partial.next.unwrap_or_default(),
        });
        Listing {
            pool: manager.store().pool.id.to_string(),
            snapshots: stranded
                .iter()
                .map(|part| describe(part, true))
                .chain(shown.iter().map(|part| describe(part, false)))
                .collect(),
            snapshot_bytes: with_sizes.then(|| freed_by(&tree, &[&stranded[..], &shown].concat())),
            datasets: further_below(&tree, dataset),
            holdings: Some(ReplicaHoldings::of(&tree)),
            replica: snapshots.is_replica(),
            empty: is_empty(&tree),
            receiving: manager.reception.view().is_some(),
            unfinished,
            encrypted: Some(manager.store().pool.key.is_some()),
            disks: tree
                .settings
                .membership
                .members
                .iter()
                .map(|member| manager.open.whereabouts(member).to_string())
                .collect(),
        }
    }

    /// From `old` to `new`, or to what the mount shows.
    pub fn diff(&self, old: &str, new: Option<&str>) -> Result<Vec<PathChange>> {
        let store = self.manager.store();
        self.moment_of(old)?;
        if new.is_none() && store.is_writable() {
            self.manager.fs.collect_mapped_pages();
            store.log.commit(Scope::Everything, Until::Durable)?;
        }
        let new = new.map_or(Ok(Moment::Shown), |name| self.moment_of(name))?;
        let tree = self.manager.tree();
        let new = tree
            .view(new)
            .ok_or(StoreError::NoSuchFile)?
            .snapshot
            .map_or(SnapshotId::END, |snapshot| snapshot.id);
        Ok(changes(
            &tree,
            [find(&tree, self.dataset, old)?.id, new],
            self.dataset.0,
            &path_of(&tree, self.dataset),
        ))
    }
}
