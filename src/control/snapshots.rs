//! The requests that concern snapshots and replicas.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::orders::refused;
use crate::datasets;
use crate::disk::Location;
use crate::jobs::JobError;
use crate::meta::snapshots::SnapshotId;
use crate::pool::PoolId;
use crate::snapshots::{
    Deletion, Holds, Known, Listing, Manager, PathChange, Replica, Replication, Restore, Restored, Rewind,
    Run, Secrecy, Shipment, Sink, SnapshotInfo, StreamSpec, Transfer, send,
};

/// Room for the most snapshots with the longest names.
const MAX_LISTING: u64 = 128 << 20;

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
    /// The same for a replica that has told what it has.
    Replicate(Vec<StreamSpec>, Known),
    /// Followed by the bytes of the streams.
    Receive(Rewind),
    /// Followed by the replica's [`Listing`].
    PlanTransfer {
        place: String,
        #[serde(default)]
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
    Transfer(Transfer),
    /// Those of a range.
    Deleted(Vec<String>),
    Deletion(Deletion),
    Restored(Restored),
}

/// Where the bytes of streams come from, and where they go.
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
                | Replicate(..)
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
            SnapshotRequest::Replicate(specs, known) => {
                let shipment = Shipment {
                    specs: specs.clone(),
                    top: top()?,
                    is_replication: true,
                    known: Some(known.clone()),
                };
                send(manager, &shipment, channel.output).map(done)
            }
            SnapshotRequest::Diff { old, new } => {
                manager.of(top()?).diff(old, new.as_deref()).map(SnapshotReply::Changes)
            }
            SnapshotRequest::Rollback(name) => manager.roll_back(name).map(one),
            SnapshotRequest::Send(specs) => {
                send(manager, &Shipment::by_hand(top()?, specs.clone()), channel.output).map(done)
            }
            SnapshotRequest::Receive(rewind) => Ok(SnapshotReply::New(
                Replica::hold(manager)?
                    .receive(channel.input, *rewind)?
                    .iter()
                    .map(SnapshotInfo::of)
                    .collect(),
            )),
            SnapshotRequest::PlanTransfer { place, secrecy } => {
                let replica = serde_json::from_reader(channel.input.take(MAX_LISTING)).map_err(|error| {
                    refused(format!(
                        "{place} gave an unexpected answer ({error}); is its regenctl another version?"
                    ))
                })?;
                let replication = Replication { manager, place, top: top()? };
                secrecy.iter().try_for_each(|secrecy| replication.note_secrecy(secrecy))?;
                replication.plan_transfer(&replica).map(SnapshotReply::Transfer)
            }
            SnapshotRequest::ConfirmTransfer { replica, place, goal } => {
                Replication { manager, place, top: top()? }.confirm_transfer(*replica, *goal).map(done)
            }
            SnapshotRequest::Promote => Replica::hold(manager)?.promote().map(done),
        }
    }
}
