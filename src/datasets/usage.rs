//! Where the space went. These fields are the JSON of `regenctl usage` and `dataset list`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Result;
use crate::base::text;
use crate::meta::datasets::{DatasetId, as_du_counts, paths};
use crate::meta::snapshots::{Moment, merge};
use crate::meta::{Reference, Tree};
use crate::store::{Quotas, Scope, Store, Until};

/// A dataset is nearly full from this share of its quota on.
const NEARLY_FULL: (u64, u64) = (9, 10);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DatasetUsage {
    pub path: String,
    /// As `du` counts, with the datasets below and without them.
    pub used_bytes: u64,
    pub own_bytes: u64,
    /// File data that only snapshots have, with the datasets below.
    pub snapshot_bytes: u64,
    pub quota: Option<u64>,
    /// As `get` shows them.
    pub snapshots: String,
    pub compression: String,
    pub replicate: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UserUsage {
    pub uid: u32,
    pub used_bytes: u64,
    /// With folders, links and special files.
    pub files: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Usage {
    /// By path. The first is the one that was asked about.
    pub datasets: Vec<DatasetUsage>,
    /// The largest first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub users: Option<Vec<UserUsage>>,
}

/// Bytes that several datasets' snapshots share count for one of them.
fn kept_by_snapshots(tree: &Tree) -> BTreeMap<DatasetId, u64> {
    let mut kept: BTreeMap<DatasetId, u64> = BTreeMap::new();
    let segments: BTreeSet<_> =
        merge::segments_of_layers(tree, tree.snapshots.iter().map(|snapshot| snapshot.id));
    for segment in segments {
        let (mut old, mut present): (Vec<Reference>, Vec<Reference>) = if tree.segments.is_shared(segment) {
            tree.references(segment).into_iter().partition(|reference| reference.layer.is_some())
        } else {
            (tree.old_references(segment).collect(), Vec::new())
        };
        old.sort_by_key(|reference| reference.extent.at);
        present.sort_by_key(|reference| reference.extent.at);
        let mut live = crate::meta::RangeMap::Empty;
        present.iter().for_each(|found| live.insert(found.extent.at.into(), found.extent, &mut |_, _, _| {}));
        let mut counted_to = 0;
        for reference in old {
            let range = reference.extent.range();
            let gaps = live.gaps(counted_to.max(range.start as u64)..counted_to.max(range.end as u64));
            *kept.entry(tree.dataset_of(reference.ino)).or_default() +=
                gaps.map(|gap| gap.end - gap.start).sum::<u64>();
            counted_to = counted_to.max(range.end as u64);
        }
    }
    let mut with_those_below: BTreeMap<DatasetId, u64> = BTreeMap::new();
    for (dataset, bytes) in kept {
        let above = tree.datasets.upwards(dataset).map(|record| record.id).chain([DatasetId::POOL]);
        above.for_each(|id| *with_those_below.entry(id).or_default() += bytes);
    }
    with_those_below
}

pub fn kept_by_all_snapshots(tree: &Tree) -> u64 {
    kept_by_snapshots(tree).get(&DatasetId::POOL).copied().unwrap_or(0)
}

fn by_user(tree: &Tree, datasets: &[DatasetId]) -> Vec<UserUsage> {
    let lineages: BTreeSet<_> = datasets.iter().flat_map(|&id| tree.datasets.lineages_of(id)).collect();
    let mut users: BTreeMap<u32, UserUsage> = BTreeMap::new();
    for (_, inode) in tree.inodes().filter(|entry| lineages.contains(&entry.1.lineage)) {
        let uid = inode.attrs.uid;
        let user = users.entry(uid).or_insert(UserUsage { uid, used_bytes: 0, files: 0 });
        user.used_bytes += as_du_counts(inode.extents().map_or(0, |extents| extents.bytes()));
        user.files += 1;
    }
    let mut users: Vec<UserUsage> = users.into_values().collect();
    users.sort_by_key(|user| std::cmp::Reverse(user.used_bytes));
    users
}

/// Of `top` and the datasets below it. It takes time in proportion to what snapshots keep, and for the users to the files.
pub fn usage(store: &Store, top: DatasetId, with_users: bool) -> Result<Usage> {
    if store.files().has_unwritten() && store.is_writable() {
        store.log.commit(Scope::Everything, Until::Durable)?;
    }
    let mut tree = store.tree().clone();
    merge::finish(&mut tree);
    let (ids, kept) = (tree.datasets.below(top, |_| true), kept_by_snapshots(&tree));
    let describe = |(id, path): (DatasetId, Vec<u8>)| DatasetUsage {
        path: text::plain(&path),
        used_bytes: tree.datasets.bytes(id),
        own_bytes: tree.datasets.bytes(id)
            - tree.datasets.children(id).map(|child| tree.datasets.bytes(child)).sum::<u64>(),
        snapshot_bytes: kept.get(&id).copied().unwrap_or(0),
        quota: tree.datasets.get(id).and_then(|record| record.settings.quota),
        snapshots: tree
            .datasets
            .inherited(id, |settings| settings.schedule)
            .map_or(tree.snapshots.schedule(), |found| found.0)
            .to_string(),
        compression: tree.compression_of(id).0.to_string(),
        replicate: tree.datasets.is_replicated(id),
    };
    let mut paths = Vec::from_iter(
        tree.view(Moment::Shown)
            .map(|view| paths::of_datasets(view, ids.iter().copied()))
            .unwrap_or_default(),
    );
    paths.sort_by_cached_key(|entry| Vec::from_iter(paths::names(&entry.1).into_iter().map(<[u8]>::to_vec)));
    Ok(Usage {
        datasets: paths.into_iter().map(describe).collect(),
        users: with_users.then(|| by_user(&tree, &ids)),
    })
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QuotaStatus {
    pub path: String,
    pub used_bytes: u64,
    pub quota: u64,
}

impl QuotaStatus {
    pub fn is_nearly_full(&self) -> bool {
        self.used_bytes >= self.quota / NEARLY_FULL.1 * NEARLY_FULL.0
    }
}

/// Of every dataset that has one, by path. It touches no disk.
pub fn quotas(store: &Store) -> Vec<QuotaStatus> {
    let files = store.files();
    let limited =
        files.tree().datasets.iter().filter_map(|dataset| Some((dataset.id, dataset.settings.quota?)));
    let figures: BTreeMap<DatasetId, (u64, u64)> =
        limited.map(|(id, quota)| (id, (Quotas(&files).used(id), quota))).collect();
    if figures.is_empty() {
        return Vec::new();
    }
    let tree = files.tree().clone();
    drop(files);
    let paths = tree
        .view(Moment::Shown)
        .map(|view| paths::of_datasets(view, figures.keys().copied()))
        .unwrap_or_default();
    let status = |(id, path): (DatasetId, Vec<u8>)| QuotaStatus {
        path: text::plain(&path),
        used_bytes: figures[&id].0,
        quota: figures[&id].1,
    };
    let mut quotas: Vec<QuotaStatus> = paths.into_iter().map(status).collect();
    quotas.sort_by(|a, b| a.path.cmp(&b.path));
    quotas
}
