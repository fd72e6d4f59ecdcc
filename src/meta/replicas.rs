//! What each end of a replication remembers. It is part of the disk format, with the feature `replicas`.

use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::datasets::DatasetId;
use super::snapshots::SnapshotId;
use super::{Ino, Op};
use crate::pool::PoolId;

pub const MAX_REPLICAS: usize = 256;
/// In bytes, of a place or an error.
pub const MAX_TEXT: usize = 4096;
/// The files that one snapshot may lack. With as many stand-ins, twice, they fit the header of a stream.
pub const MAX_LEFT_OUT: usize = 50_000;

/// How a replica was when it was last seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaHealth {
    pub is_healthy: bool,
    pub can_lose: u32,
    pub available_bytes: u64,
    pub stored_bytes: u64,
}

impl ReplicaHealth {
    pub fn is_nearly_full(&self) -> bool {
        self.available_bytes < self.stored_bytes / 9
    }
}

/// What a source knows of one replica. Times are in seconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaRecord {
    pub place: String,
    /// `None` until a run has reached it.
    pub pool: Option<PoolId>,
    /// The dataset that is sent alone, if one is.
    pub dataset: Option<DatasetId>,
    /// With the snapshot that it then had.
    pub last_success: Option<(i64, SnapshotId)>,
    /// Of the last run, unless that ended well.
    pub last_error: Option<(i64, String)>,
    pub health: Option<ReplicaHealth>,
    /// The damaged files that its newest snapshot lacks.
    pub left_out: u32,
    /// Since when another pool is in its place.
    pub displaced: Option<i64>,
    /// Whether pools take turns in that place, as disks do that are carried off site.
    pub takes_turns: bool,
}

/// The terms on which a replica receives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intake {
    /// Whether its source's dates may be forged.
    pub is_guarded: bool,
    /// After a failback, the pool that was its replica. The hold for that ends when a stream has come.
    pub former_replica: Option<PoolId>,
}

/// The snapshots in which a file may not be what it is in others with their uids. It errs on the wide side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    pub first: SnapshotId,
    /// The id of the next snapshot, for a file that was left out of the stream which is being received.
    pub last: SnapshotId,
    /// Where the source could not read it, if that is why.
    pub damaged_at: Option<u64>,
}

impl Gap {
    pub fn has(&self, id: SnapshotId) -> bool {
        (self.first..=self.last).contains(&id)
    }

    /// One that goes on to `last`.
    pub fn extending(old: Option<&Gap>, last: SnapshotId, damaged_at: Option<u64>) -> Gap {
        Gap { first: old.map_or(last, |old| old.first.min(last)), last, damaged_at }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicaOp {
    Records(Arc<Vec<ReplicaRecord>>),
    Intake(Intake),
    /// By the replica's own clock. It is forgotten with the snapshot.
    Arrived(SnapshotId, i64),
    Gap(Ino, Option<Gap>),
}

impl From<ReplicaOp> for Op {
    fn from(op: ReplicaOp) -> Op {
        Op::Replicas(Box::new(op))
    }
}

#[derive(Clone, Default)]
pub struct Replicas {
    pub records: Arc<Vec<ReplicaRecord>>,
    pub intake: Intake,
    pub arrivals: OrdMap<SnapshotId, i64>,
    pub gaps: OrdMap<Ino, Gap>,
    /// Checkpoint bytes.
    weight_of_records: u64,
}

impl Replicas {
    pub fn are_in_use(&self) -> bool {
        self.weight() > 0 || self.intake != Intake::default()
    }

    pub fn weight(&self) -> u64 {
        self.weight_of_records + 16 * self.arrivals.len() as u64 + 32 * self.gaps.len() as u64
    }

    /// The files that may not be what they are in other snapshots with the uid of this one.
    pub fn gaps_in(&self, id: SnapshotId) -> impl Iterator<Item = (Ino, Gap)> {
        self.gaps.iter().filter(move |entry| entry.1.has(id)).map(|(&ino, &gap)| (ino, gap))
    }

    pub(super) fn apply(&mut self, op: &ReplicaOp) -> Option<()> {
        match *op {
            ReplicaOp::Records(ref records) => {
                let weight = |record: &ReplicaRecord| {
                    128 + record.place.len() + record.last_error.as_ref().map_or(0, |error| error.1.len())
                };
                self.weight_of_records = records.iter().map(weight).sum::<usize>() as u64;
                self.records = records.clone();
            }
            ReplicaOp::Intake(intake) => self.intake = intake,
            ReplicaOp::Arrived(id, time) => _ = self.arrivals.insert(id, time),
            ReplicaOp::Gap(_, Some(gap)) if gap.first > gap.last || gap.last > SnapshotId::END => {
                return None;
            }
            ReplicaOp::Gap(ino, Some(gap)) => _ = self.gaps.insert(ino, gap),
            ReplicaOp::Gap(ino, None) => _ = self.gaps.remove(&ino),
        }
        Some(())
    }

    pub(super) fn describe(&self, emit: &mut impl FnMut(ReplicaOp)) {
        if !self.records.is_empty() {
            emit(ReplicaOp::Records(self.records.clone()));
        }
        if self.intake != Intake::default() {
            emit(ReplicaOp::Intake(self.intake));
        }
        self.arrivals.iter().for_each(|(&id, &time)| emit(ReplicaOp::Arrived(id, time)));
        self.gaps.iter().for_each(|(&ino, &gap)| emit(ReplicaOp::Gap(ino, Some(gap))));
    }
}
