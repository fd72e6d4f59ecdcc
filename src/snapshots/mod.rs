//! What admins and the schedule do with snapshots, and the streams that carry them to replicas.
//!
//! The tree keeps snapshots by itself. Here is only who may take and delete which, and when.

mod admin;
mod arrival;
mod detours;
mod diff;
mod expiry;
mod failback;
mod gaps;
mod holdings;
mod known;
mod listing;
mod owners;
mod parts;
mod pruning;
mod receive;
mod reception;
mod replica;
mod replicate;
mod restore;
mod rounds;
mod run;
mod scope;
mod secrecy;
mod send;
mod sender;
mod steps;
mod stream;
mod timer;
mod tracking;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::base::sync::{Mutex, MutexGuard};
use crate::base::text;
use crate::fs::Fs;
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::DatasetId;
use crate::meta::replicas::{Intake, ReplicaOp};
use crate::meta::snapshots::{DigestCache, Moment, MoreTerms, Snapshot, SnapshotOp, Terms};
use crate::meta::{Op, Safeguards, Time, Tree};
use crate::quorum::OpenPool;
use crate::store::{Files, Store};

pub use admin::{IS_REPLICA, explain_no_space};
pub use diff::{ChangeKind, PathChange};
pub use expiry::Rescheduling;
#[cfg(test)]
pub use failback::{Failback, SettingAside};
pub use listing::{Listing, SnapshotInfo};
pub use parts::{Holds, Part, path_of, record_deletion};
pub use pruning::{Deletion, Run};
pub use receive::{Rewind, Stop, Trust};
pub use reception::{Claim, Patient, Reception};
pub use replica::Replica;
pub use replicate::{Inquiry, Planned, Replication, Transfer};
pub use restore::{Restore, Restored};
pub use run::{End, Ends, Outcome, RunOptions, replicate};
pub use secrecy::Secrecy;
pub use send::{Damage, Sent, Shipment, StreamSpec, send};
pub use sender::{Progress, Sink};
pub use steps::{Received, ReplicationStep, Sighting, StepReply};
#[cfg(any(test, feature = "fuzz"))]
pub use stream::reseal;
pub use timer::{Reading, Timer};
pub use tracking::{ReplicaStatus, Report, Tracker};

type Result<T> = std::result::Result<T, JobError>;

/// There is one for an open pool.
pub struct Manager {
    pub open: Arc<OpenPool>,
    pub fs: Fs,
    /// Held by whatever deletes snapshots, or changes borders or a replica, and so for as long as a stream is received.
    turn: Mutex<()>,
    pub reception: Reception,
    pub tracker: Tracker,
    /// Whether a [`Timer`] keeps its schedule, as it does while the pool is mounted.
    has_timer: AtomicBool,
    digests: Mutex<DigestCache>,
    /// Why the schedule cannot be kept, while that is so.
    schedule_failure: Mutex<Option<String>>,
}

/// The snapshots of one dataset.
#[derive(Clone, Copy)]
pub struct Of<'a> {
    pub manager: &'a Manager,
    pub dataset: DatasetId,
}

/// The pool's, as the tests take them.
#[cfg(any(test, feature = "fuzz"))]
impl Manager {
    pub fn create(&self, name: Option<&str>) -> Result<Snapshot> {
        self.of(DatasetId::POOL).create(name)
    }

    pub fn delete(&self, name: &str, holds: Holds) -> Result<()> {
        self.of(DatasetId::POOL).delete(name, holds).map(drop)
    }

    pub fn list(&self, with_sizes: bool) -> Listing {
        self.of(DatasetId::POOL).list(with_sizes)
    }

    pub fn diff(&self, old: &str, new: Option<&str>) -> Result<Vec<PathChange>> {
        self.of(DatasetId::POOL).diff(old, new)
    }

    pub fn moment_of(&self, name: &str) -> Result<Moment> {
        self.of(DatasetId::POOL).moment_of(name)
    }
}

impl Of<'_> {
    pub fn moment_of(&self, name: &str) -> Result<Moment> {
        Ok(Moment::At(find(&self.manager.store().tree(), self.dataset, name)?.id))
    }
}

impl Manager {
    pub fn new(open: Arc<OpenPool>, fs: Fs) -> Manager {
        Manager {
            open,
            fs,
            turn: Mutex::default(),
            reception: Reception::default(),
            tracker: Tracker::default(),
            has_timer: false.into(),
            digests: Mutex::default(),
            schedule_failure: Mutex::default(),
        }
    }

    pub fn schedule_failure(&self) -> Option<String> {
        self.schedule_failure.lock().clone()
    }

    pub fn of(&self, dataset: DatasetId) -> Of<'_> {
        Of { manager: self, dataset }
    }

    pub fn store(&self) -> &Store {
        self.open.store()
    }

    /// For a long look.
    pub fn tree(&self) -> Tree {
        self.store().tree().clone()
    }

    pub fn turn(&self) -> Result<MutexGuard<'_, ()>> {
        if self.reception.view().is_some() {
            return refuse(
                "a stream is being received; try again when that has ended, or end it with `regenctl cancel`"
                    .to_owned(),
            );
        }
        Ok(self.turn.lock())
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", text::plain(name.as_bytes()))
}

fn find<'a>(tree: &'a Tree, dataset: DatasetId, name: &str) -> Result<&'a Arc<Snapshot>> {
    if let Some(snapshot) = tree.snapshots_of(dataset).named(name) {
        return Ok(snapshot);
    }
    let covering = tree.snapshots.all_named(name).flat_map(|id| tree.snapshots.covers.datasets(id));
    let advice = match covering
        .filter(|&other| tree.datasets.exists(other))
        .min_by_key(|&other| tree.datasets.upwards(other).count())
    {
        Some(other) if other != DatasetId::POOL => {
            format!("the dataset {} has one of that name", path_of(tree, other))
        }
        _ => "`regenctl snapshot list` shows those that exist".to_owned(),
    };
    let of =
        if dataset == DatasetId::POOL { String::new() } else { format!(" of {}", path_of(tree, dataset)) };
    refuse(format!("there is no snapshot {}{of}; {advice}", quoted(name)))
}

fn update_terms(files: &mut Files, change: impl FnOnce(&mut Terms)) {
    let mut terms = (*files.tree().snapshots.terms).clone();
    change(&mut terms);
    if terms != *files.tree().snapshots.terms {
        files.record(SnapshotOp::Terms(terms).into());
    }
}

fn update_more_terms(files: &mut Files, change: impl FnOnce(&mut MoreTerms)) {
    let mut terms = files.tree().snapshots.more_terms;
    change(&mut terms);
    if terms != files.tree().snapshots.more_terms {
        files.record(SnapshotOp::MoreTerms(terms).into());
    }
}

fn update_safeguards(files: &mut Files, change: impl FnOnce(&mut Safeguards)) {
    let mut safeguards = (*files.tree().safeguards).clone();
    change(&mut safeguards);
    if safeguards != *files.tree().safeguards {
        files.record(Op::Safeguards(safeguards.into()));
    }
}

fn update_intake(files: &mut Files, change: impl FnOnce(&mut Intake)) {
    let mut intake = files.tree().replicas.intake;
    change(&mut intake);
    if intake != files.tree().replicas.intake {
        files.record(ReplicaOp::Intake(intake).into());
    }
}

fn record_take(files: &mut Files, snapshot: Snapshot, datasets: Vec<DatasetId>) {
    files.record(SnapshotOp::taking(snapshot, datasets).into());
    update_terms(files, |terms| terms.changed = Time::now());
}
