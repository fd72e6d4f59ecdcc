//! The requests that concern snapshots and replicas.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::orders::refused;
use crate::jobs::JobError;
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::SnapshotId;
use crate::pool::PoolId;
use crate::snapshots::{
    Holds, Listing, Manager, PathChange, Replica, Replication, Rewind, Secrecy, Shipment, Sink, SnapshotInfo,
    StreamSpec, Transfer, send,
};

/// Room for the most snapshots with the longest names.
const MAX_LISTING: u64 = 128 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(Option<String>),
    List {
        with_sizes: bool,
    },
    Delete(String, Holds),
    Diff {
        old: String,
        new: Option<String>,
    },
    Rollback(String),
    /// Answered by the bytes of the streams, in chunks.
    Send(Vec<StreamSpec>),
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
}

/// Where the bytes of streams come from, and where they go.
pub struct Channel<'a> {
    pub input: &'a mut dyn Read,
    pub output: &'a mut Sink<'a>,
}

impl SnapshotRequest {
    pub fn writes(&self) -> bool {
        !matches!(
            self,
            SnapshotRequest::List { .. } | SnapshotRequest::Diff { .. } | SnapshotRequest::Send(_)
        )
    }

    pub(super) fn serve(&self, manager: &Manager, channel: Channel) -> Result<SnapshotReply, JobError> {
        let one = |snapshot| SnapshotReply::New(vec![SnapshotInfo::of(&snapshot)]);
        let done = |()| SnapshotReply::Done;
        match self {
            SnapshotRequest::Create(name) => manager.of(DatasetId::POOL).create(name.as_deref()).map(one),
            SnapshotRequest::List { with_sizes } => {
                Ok(SnapshotReply::Listing(Box::new(manager.of(DatasetId::POOL).list(*with_sizes))))
            }
            SnapshotRequest::Delete(name, holds) => {
                manager.of(DatasetId::POOL).delete(name, *holds).map(done)
            }
            SnapshotRequest::Diff { old, new } => {
                manager.of(DatasetId::POOL).diff(old, new.as_deref()).map(SnapshotReply::Changes)
            }
            SnapshotRequest::Rollback(name) => manager.roll_back(name).map(one),
            SnapshotRequest::Send(specs) => {
                send(manager, &Shipment::by_hand(DatasetId::POOL, specs.clone()), channel.output).map(done)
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
                let replication = Replication { manager, place, top: DatasetId::POOL };
                secrecy.iter().try_for_each(|secrecy| replication.note_secrecy(secrecy))?;
                replication.plan_transfer(&replica).map(SnapshotReply::Transfer)
            }
            SnapshotRequest::ConfirmTransfer { replica, place, goal } => {
                Replication { manager, place, top: DatasetId::POOL }
                    .confirm_transfer(*replica, *goal)
                    .map(done)
            }
            SnapshotRequest::Promote => Replica::hold(manager)?.promote().map(done),
        }
    }
}
