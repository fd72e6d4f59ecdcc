//! The requests that concern snapshots and replicas.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::orders::refused;
use super::tunnel::MAX_MESSAGE;
use crate::datasets;
use crate::disk::Location;
use crate::jobs::JobError;
use crate::meta::replicas::ReplicaHealth;
use crate::meta::snapshots::SnapshotId;
use crate::pool::PoolId;
use crate::snapshots::{
    Claim, Deletion, Holds, Listing, Manager, PathChange, Patient, Replica, ReplicationStep, Restore,
    Restored, Rewind, Run, Secrecy, Shipment, Sink, SnapshotInfo, StepReply, StreamSpec, Transfer, send,
};

const OTHER_VERSION: &str = "the daemon cannot read this request; is regenctl of another version?";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(Option<String>),
    List {
        with_sizes: bool,
    },
    /// One, or a range.
    Delete(String, Holds),
    PlanDeletion(String, Holds),
    Hold {
        name: String,
        is_held: bool,
    },
    /// A copy goes `to` a path from the pool's root.
    Restore {
        name: String,
        to: Option<Location>,
        run: Run,
        is_forced: bool,
    },
    Diff {
        old: String,
        new: Option<String>,
    },
    Rollback(String),
    /// Answered by the bytes of the streams, in chunks.
    Send(Vec<StreamSpec>),
    /// Followed by the bytes of the streams.
    Receive(Rewind),
    /// Followed by a [`ReplicationStep`], which may be too long for a request, and by any streams.
    Step {
        writes: bool,
    },
    /// These two are only made of the daemon of an earlier release. The first is followed by the replica's [`Listing`].
    PlanTransfer {
        place: String,
        secrecy: Option<Secrecy>,
    },
    ConfirmTransfer {
        replica: PoolId,
        place: String,
        goal: SnapshotId,
    },
    Promote,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotReply {
    Done,
    /// Those that were taken or received.
    New(Vec<SnapshotInfo>),
    Listing(Box<Listing>),
    Changes(Vec<PathChange>),
    Transfer(Box<Transfer>),
    /// Those of a range.
    Deleted(Vec<String>),
    Deletion(Deletion),
    Restored(Restored),
    Step(StepReply),
}

/// Where the bytes of streams come from, and where they go. The input may give `WouldBlock` after a while.
pub struct Channel<'a> {
    pub input: &'a mut dyn Read,
    pub output: &'a mut Sink<'a>,
}

impl SnapshotRequest {
    pub fn writes(&self) -> bool {
        use SnapshotRequest::*;
        !matches!(
            self,
            List { .. }
                | Diff { .. }
                | Send(_)
                | Step { writes: false }
                | PlanDeletion(..)
                | Restore { run: Run::Dry, .. }
        )
    }

    pub(super) fn takes_a_dataset(&self) -> bool {
        !matches!(self, SnapshotRequest::Rollback(_) | SnapshotRequest::Receive(_) | SnapshotRequest::Promote)
    }

    pub(super) fn serve(
        &self,
        manager: &Manager,
        path: &[u8],
        health: &dyn Fn() -> ReplicaHealth,
        channel: Channel,
    ) -> Result<SnapshotReply, JobError> {
        let top = || datasets::find(&manager.store().tree(), path);
        let one = |snapshot| SnapshotReply::New(vec![SnapshotInfo::of(&snapshot)]);
        let done = |()| SnapshotReply::Done;
        match self {
            SnapshotRequest::Create(name) => manager.of(top()?).create(name.as_deref()).map(one),
            SnapshotRequest::List { with_sizes } => {
                Ok(SnapshotReply::Listing(Box::new(manager.of(top()?).list(*with_sizes))))
            }
            SnapshotRequest::Delete(name, holds) => manager.of(top()?).delete(name, *holds).map(|names| {
                if names == [name.clone()] { SnapshotReply::Done } else { SnapshotReply::Deleted(names) }
            }),
            SnapshotRequest::PlanDeletion(name, holds) => {
                manager.of(top()?).plan_deletion(name, *holds).map(SnapshotReply::Deletion)
            }
            SnapshotRequest::Hold { name, is_held } => manager.of(top()?).set_held(name, *is_held).map(done),
            SnapshotRequest::Restore { name, to, run, is_forced } => Restore {
                manager,
                path,
                snapshot: name,
                to: to.as_ref().map(Location::as_bytes),
                is_forced: *is_forced,
            }
            .run(*run)
            .map(SnapshotReply::Restored),
            SnapshotRequest::Diff { old, new } => {
                manager.of(top()?).diff(old, new.as_deref()).map(SnapshotReply::Changes)
            }
            SnapshotRequest::Rollback(name) => manager.roll_back(name).map(one),
            SnapshotRequest::Send(specs) => {
                send(manager, top()?, &Shipment::by_hand(specs.clone()), channel.output)?
                    .or_refuse()
                    .map(done)
            }
            SnapshotRequest::Receive(rewind) => {
                let received =
                    Replica::take_over(manager, Claim::NextRun)?.receive(channel.input, *rewind)?;
                Ok(SnapshotReply::New(received.iter().map(SnapshotInfo::of).collect()))
            }
            SnapshotRequest::Step { writes } => {
                let step = read_step(Patient(&mut *channel.input)).filter(|step| step.writes() == *writes);
                let step = step.ok_or_else(|| refused(OTHER_VERSION))?;
                step.serve(manager, top()?, health, channel.input, channel.output).map(SnapshotReply::Step)
            }
            SnapshotRequest::PlanTransfer { .. } | SnapshotRequest::ConfirmTransfer { .. } => {
                Err(refused(OTHER_VERSION))
            }
            SnapshotRequest::Promote => Replica::take_over(manager, Claim::Promotion)?.promote().map(done),
        }
    }
}

/// What follows a [`SnapshotRequest::Step`].
pub(super) fn encode_step(step: &ReplicationStep) -> serde_json::Result<Vec<u8>> {
    let json = serde_json::to_vec(step)?;
    Ok([&(json.len() as u64).to_le_bytes()[..], &json].concat())
}

fn read_step(mut input: impl Read) -> Option<ReplicationStep> {
    let (mut len, mut json) = ([0; 8], Vec::new());
    input.read_exact(&mut len).ok()?;
    input.take(u64::from_le_bytes(len).min(MAX_MESSAGE)).read_to_end(&mut json).ok()?;
    serde_json::from_slice(&json).ok()
}
