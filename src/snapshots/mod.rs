//! What admins and the schedule do with snapshots, and the streams that carry them to replicas.
//!
//! The tree keeps snapshots by itself. Here is only who may take and delete which, and when.

mod admin;
mod diff;
mod expiry;
mod listing;
mod receive;
mod replica;
mod replicate;
mod secrecy;
mod send;
mod stream;
mod timer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::base::sync::{Mutex, MutexGuard};
use crate::base::text;
use crate::fs::Fs;
use crate::jobs::{JobError, refuse};
use crate::meta::snapshots::{DigestCache, Moment, MoreTerms, Snapshot, SnapshotOp, Terms};
use crate::meta::{Op, Safeguards, Time, Tree};
use crate::quorum::OpenPool;
use crate::store::{Files, Store};

pub use admin::Holds;
pub use diff::{ChangeKind, PathChange};
pub use listing::{Listing, SnapshotInfo};
pub use receive::Rewind;
pub use replica::Replica;
pub use replicate::{Replication, Transfer};
pub use secrecy::Secrecy;
pub use send::{Progress, Sink, StreamSpec, send};
#[cfg(any(test, feature = "fuzz"))]
pub use stream::reseal;
pub use timer::{Reading, Timer};

type Result<T> = std::result::Result<T, JobError>;

/// There is one for an open pool.
pub struct Manager {
    open: Arc<OpenPool>,
    fs: Fs,
    /// Held by whatever changes a replica, and so for as long as a stream is `receiving`.
    turn: Mutex<()>,
    receiving: AtomicBool,
    digests: Mutex<DigestCache>,
    /// Why the schedule cannot be kept, while that is so.
    schedule_failure: Mutex<Option<String>>,
}

impl Manager {
    pub fn new(open: Arc<OpenPool>, fs: Fs) -> Manager {
        Manager {
            open,
            fs,
            turn: Mutex::default(),
            receiving: false.into(),
            digests: Mutex::default(),
            schedule_failure: Mutex::default(),
        }
    }

    pub fn schedule_failure(&self) -> Option<String> {
        self.schedule_failure.lock().clone()
    }

    pub fn moment_of(&self, name: &str) -> Result<Moment> {
        Ok(Moment::At(find(&self.store().tree(), name)?.id))
    }

    fn store(&self) -> &Store {
        self.open.store()
    }

    /// For a long look.
    fn tree(&self) -> Tree {
        self.store().tree().clone()
    }

    fn turn(&self) -> Result<MutexGuard<'_, ()>> {
        if self.is_receiving() {
            return refuse("a stream is being received; try again when that has ended".to_owned());
        }
        Ok(self.turn.lock())
    }

    fn is_receiving(&self) -> bool {
        self.receiving.load(Ordering::Acquire)
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", text::plain(name.as_bytes()))
}

fn find<'a>(tree: &'a Tree, name: &str) -> Result<&'a Arc<Snapshot>> {
    match tree.snapshots.named(name) {
        Some(snapshot) => Ok(snapshot),
        None => refuse(format!(
            "there is no snapshot {}; `regenctl snapshot list` shows those that exist",
            quoted(name)
        )),
    }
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

fn record_take(files: &mut Files, snapshot: Snapshot) {
    files.record(SnapshotOp::Take(snapshot).into());
    update_terms(files, |terms| terms.changed = Time::now());
}

fn record_delete(files: &mut Files, snapshot: &Snapshot) {
    files.record(SnapshotOp::Delete(snapshot.id).into());
    update_terms(files, |terms| {
        terms.changed = Time::now();
        terms.holds.iter_mut().for_each(|hold| hold.snapshots.retain(|&id| id != snapshot.id));
        terms.holds.retain(|hold| !hold.snapshots.is_empty());
    });
}
