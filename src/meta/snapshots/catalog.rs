//! Which snapshots there are, and the terms on which they are kept. The types here are part of the disk format.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::Schedule;
use super::covers::Covers;
use super::layers::Layers;
use super::stake::Stake;
use crate::base::text;
use crate::meta::datasets::DatasetId;
use crate::meta::{Ino, MAX_NAME, Time};
use crate::pool::PoolId;

/// At one time.
pub const MAX_SNAPSHOTS: usize = 100_000;
/// A snapshot holds only inodes below this, so that its own numbers for them fit beside its id.
pub const MAX_INO: Ino = Ino(1 << 39);

/// Counts a pool's snapshots from 1, and is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub u32);

impl SnapshotId {
    /// All are below this.
    pub const END: SnapshotId = SnapshotId(1 << 24);
}

/// Random, and the same in every replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotUid(pub [u8; 16]);

impl fmt::Display for SnapshotUid {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl std::str::FromStr for SnapshotUid {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<SnapshotUid, Self::Err> {
        u128::from_str_radix(text, 16).map(|number| SnapshotUid(number.to_be_bytes()))
    }
}

/// Who took a snapshot, and so who may delete it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    Manual,
    Schedule,
    Replicate,
    /// Another pool's schedule or `replicate`.
    Received,
    /// The empty pool that a replica shows until it has received a snapshot. It has no name.
    Blank,
}

text::display_in_lowercase!(Origin);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub uid: SnapshotUid,
    pub name: String,
    pub created: Time,
    pub origin: Origin,
    /// No inode from this number on is in it.
    pub next_ino: Ino,
}

/// The snapshots that one replica needs to go on from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub replica: PoolId,
    /// Where that is, as it was typed.
    pub place: String,
    pub snapshots: Vec<SnapshotId>,
}

/// The parts of a difference, in the order in which they are applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    #[default]
    Unlinks,
    Removals,
    Inodes,
    Links,
}

/// A place in a difference. It means the same however the bytes are cut up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub stage: Stage,
    pub ino: u64,
    /// 0 is before an inode's description, and 1 before its first byte.
    pub position: u64,
}

/// A snapshot that has been received in part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    pub uid: SnapshotUid,
    pub name: String,
    pub base: SnapshotId,
    /// All before this is in the tree. `None` until the tree has been made equal to the base.
    pub next: Option<Cursor>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Primary,
    /// It shows its newest snapshot, and builds the next one in the tree.
    Replica(Option<Partial>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The id of the last snapshot that was taken.
    pub last_id: SnapshotId,
    /// When one was last taken or deleted.
    pub changed: Time,
    /// The pool's schedule, up to `monthly`.
    pub schedule: [u16; 4],
    pub holds: Vec<Hold>,
    pub role: Role,
}

/// The terms that need the feature `datasets`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MoreTerms {
    /// Of the pool's schedule.
    pub yearly: u16,
    /// What a replica shows, unless that is its newest snapshot.
    pub shown: Option<SnapshotId>,
    /// The dataset of its source that a replica has, unless it has the whole pool.
    pub replica_of: Option<DatasetId>,
}

#[derive(Clone, Default)]
pub struct Snapshots {
    pub terms: Arc<Terms>,
    pub more_terms: MoreTerms,
    pub covers: Covers,
    pub(super) list: OrdMap<SnapshotId, Arc<Snapshot>>,
    pub(super) by_name: OrdSet<(String, SnapshotId)>,
    pub(super) by_uid: OrdMap<[u8; 16], SnapshotId>,
    pub(super) layers: Layers,
    /// Those whose layers are still to be merged.
    pub(super) deleted: OrdSet<SnapshotId>,
    /// Those that have lost datasets, each with the inode from which its layer may still have values of those.
    pub(super) shedding: OrdMap<SnapshotId, Ino>,
    pub(in crate::meta) stake: Stake,
    /// How many old values have been merged since the checkpoint that was loaded.
    pub merged: u64,
}

/// Says why `name` cannot be that of a snapshot.
pub fn check_snapshot_name(name: &str) -> Result<(), &'static str> {
    let visible = name.replace('\\', "");
    match name {
        "" => Err("it is empty"),
        "." | ".." => Err("every folder has that name already"),
        _ if name.contains('/') => Err("it has a slash"),
        _ if name.len() > MAX_NAME => Err("it is longer than 255 bytes"),
        _ if text::plain(visible.as_bytes()) != visible => Err("it has a control character"),
        _ => Ok(()),
    }
}

impl Snapshots {
    /// Whether the log has anything of them, and so needs their feature.
    pub fn are_in_use(&self) -> bool {
        *self.terms != Terms::default()
    }

    /// Whether the log has anything of them that needs the feature `datasets`.
    pub fn need_datasets(&self) -> bool {
        self.more_terms != MoreTerms::default() || !self.covers.are_plain() || !self.shedding.is_empty()
    }

    /// That of the pool.
    pub fn schedule(&self) -> Schedule {
        Schedule::of_parts(self.terms.schedule, self.more_terms.yearly)
    }

    pub fn is_replica(&self) -> bool {
        self.terms.role != Role::Primary
    }

    pub fn partial(&self) -> Option<&Partial> {
        match &self.terms.role {
            Role::Replica(partial) => partial.as_ref(),
            Role::Primary => None,
        }
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Arc<Snapshot>> {
        self.list.get(&id)
    }

    pub fn with_uid(&self, uid: SnapshotUid) -> Option<&Arc<Snapshot>> {
        self.get(*self.by_uid.get(&uid.0)?).filter(|snapshot| snapshot.origin != Origin::Blank)
    }

    /// Snapshots of different datasets may have one name.
    pub fn all_named(&self, name: &str) -> impl DoubleEndedIterator<Item = SnapshotId> {
        self.by_name
            .range((name.to_owned(), SnapshotId(0))..(name.to_owned(), SnapshotId::END))
            .map(|entry| entry.1)
    }

    /// That of the pool.
    pub fn named(&self, name: &str) -> Option<&Arc<Snapshot>> {
        self.get(self.all_named(name).rfind(|&id| self.covers.has(id, DatasetId::POOL))?)
    }

    pub fn has_any_in(&self, ids: Range<SnapshotId>) -> bool {
        self.list.get_next(&ids.start).is_some_and(|entry| *entry.0 < ids.end)
    }

    pub fn has_old_values_of(&self, ino: Ino) -> bool {
        self.layers.version(ino, SnapshotId(0)).is_some()
    }

    /// What a replica shows. It may be the blank one.
    pub fn shown(&self) -> Option<&Arc<Snapshot>> {
        self.more_terms.shown.and_then(|id| self.get(id)).or(self.newest())
    }

    /// Those that have names, from `first` on, the oldest first.
    pub fn iter_from(&self, first: SnapshotId) -> impl DoubleEndedIterator<Item = &Arc<Snapshot>> {
        self.list.range(first..).map(|entry| entry.1).filter(|snapshot| snapshot.origin != Origin::Blank)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Snapshot>> {
        self.iter_from(SnapshotId(0))
    }

    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    /// It may be the blank one.
    pub fn newest(&self) -> Option<&Arc<Snapshot>> {
        self.list.get_max().map(|entry| &entry.1)
    }

    /// Whether a deletion has left a layer to merge, or a part of one.
    pub fn has_deleted(&self) -> bool {
        !self.deleted.is_empty() || !self.shedding.is_empty()
    }

    pub fn next_id(&self) -> SnapshotId {
        SnapshotId(self.terms.last_id.0 + 1)
    }

    /// The places of the replicas that need a snapshot.
    pub fn holders(&self, id: SnapshotId) -> impl Iterator<Item = &str> {
        self.terms.holds.iter().filter(move |hold| hold.snapshots.contains(&id)).map(|hold| &*hold.place)
    }

    /// Checkpoint bytes, erring high. Old extents count here only for what they take more than others.
    pub fn weight(&self) -> u64 {
        let holds = self.terms.holds.iter().map(|hold| 64 + hold.place.len() as u64);
        self.layers.weight
            + self.covers.weight()
            + (64 + MAX_NAME as u64) * self.list.len() as u64
            + holds.sum::<u64>()
    }

    pub(in crate::meta) fn memory(&self) -> u64 {
        self.layers.memory + self.covers.memory() + 512 * self.list.len() as u64
    }

    pub fn old_extent_count(&self) -> usize {
        self.layers.extent_count()
    }
}
