//! The snapshots of a pool as admins see them. These fields are the JSON of `regenctl snapshot list`,
//! which is also how `replicate` learns of a pool on another machine.

use serde::{Deserialize, Serialize};

use super::diff::{PathChange, changes};
use super::{Manager, Result, find};
use crate::meta::Tree;
use crate::meta::snapshots::{Cursor, Moment, Snapshot, SnapshotId, SnapshotOp, merge};
use crate::store::{Scope, StoreError, Until, live_bytes};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: String,
    /// The same in every replica.
    pub id: String,
    /// RFC 3339, and the same as seconds since 1970.
    pub created: String,
    pub created_unix: i64,
    pub origin: String,
    pub held: bool,
    /// The replicas that need it.
    pub held_for: Vec<String>,
    /// The file data that no other snapshot has, nor the present.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frees_bytes: Option<u64>,
    /// When it goes, if only the day of grace after a tighter schedule keeps it.
    #[serde(default)]
    pub expires_unix: Option<i64>,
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
            held_for: Vec::new(),
            frees_bytes: None,
            expires_unix: None,
        }
    }
}

pub(super) fn is_empty(tree: &Tree) -> bool {
    tree.inode_count() == 1 && tree.snapshots.newest().is_none()
}

/// Deletes the snapshot from a copy of the tree, and looks at what that has changed.
fn freed_by(tree: &Tree, id: SnapshotId) -> u64 {
    let mut after = tree.clone();
    _ = after.apply(&SnapshotOp::Delete(id).into(), &mut Vec::new());
    merge::finish(&mut after);
    let segments = merge::segments_of_layer(tree, id).into_iter();
    segments.map(|segment| live_bytes(tree, segment).saturating_sub(live_bytes(&after, segment))).sum()
}

impl Manager {
    /// Sizes take time in proportion to all that snapshots keep.
    pub fn list(&self, with_sizes: bool) -> Listing {
        let mut tree = self.tree();
        if with_sizes {
            merge::finish(&mut tree);
        }
        let (spared, until) = self.spared().unwrap_or_default();
        let snapshots = &tree.snapshots;
        let describe = |snapshot: &Snapshot| {
            let held_for: Vec<String> = snapshots.holders(snapshot.id).map(str::to_owned).collect();
            let frees_bytes = with_sizes.then(|| freed_by(&tree, snapshot.id));
            let expires_unix = spared.binary_search_by_key(&snapshot.id, |one| one.id).ok().map(|_| until);
            SnapshotInfo {
                held: !held_for.is_empty(),
                held_for,
                frees_bytes,
                expires_unix,
                ..SnapshotInfo::of(snapshot)
            }
        };
        let unfinished = snapshots.partial().map(|partial| Unfinished {
            name: partial.name.clone(),
            id: partial.uid.to_string(),
            since: snapshots.iter_from(partial.base).next().map(|base| base.uid.to_string()),
            next: partial.next.unwrap_or_default(),
        });
        Listing {
            pool: self.store().pool.id.to_string(),
            snapshots: snapshots.iter().map(|snapshot| describe(snapshot)).collect(),
            replica: snapshots.is_replica(),
            empty: is_empty(&tree),
            receiving: self.is_receiving(),
            unfinished,
            encrypted: Some(self.store().pool.key.is_some()),
            disks: tree
                .settings
                .membership
                .members
                .iter()
                .map(|member| self.open.whereabouts(member).to_string())
                .collect(),
        }
    }

    /// From `old` to `new`, or to what the mount shows.
    pub fn diff(&self, old: &str, new: Option<&str>) -> Result<Vec<PathChange>> {
        find(&self.store().tree(), old)?;
        if new.is_none() && self.store().is_writable() {
            self.fs.collect_mapped_pages();
            self.store().log.commit(Scope::Everything, Until::Durable)?;
        }
        let new = new.map_or(Ok(Moment::Shown), |name| self.moment_of(name))?;
        let tree = self.tree();
        Ok(changes(tree.as_of(find(&tree, old)?), tree.view(new).ok_or(StoreError::NoSuchFile)?))
    }
}
