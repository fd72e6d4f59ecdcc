//! What a run of `replicate` asks of each pool. Each step is whole by itself, so a run may die between any two.
//!
//! They go between machines as JSON, and the greeting of the tunnel gives their version.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::failback::{Divergence, Failback, SettingAside};
use super::receive::Stop;
use super::{
    Claim, Inquiry, Listing, Manager, Planned, Replica, Replication, Report, Result, Rewind, Run, Sent,
    Shipment, Sink, Trust, send,
};
use crate::meta::datasets::DatasetId;
use crate::meta::replicas::ReplicaHealth;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicationStep {
    /// These four are for the replica. A real look ends a transfer that has stalled, and applies the schedule.
    Look {
        run: Run,
        /// By the clock of the machine that asks.
        date: i64,
    },
    Compare(Failback),
    Demote(Failback, SettingAside),
    /// Streams follow.
    Receive(Trust),
    /// The rest are for the source.
    Plan(Box<Inquiry>),
    /// It is answered by streams.
    Send(Shipment),
    Conclude(Report),
    Forget {
        place: String,
    },
}

/// A replica as it is now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub listing: Listing,
    /// An earlier release does not tell.
    pub health: Option<ReplicaHealth>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Received {
    pub names: Vec<String>,
    pub stop: Option<Stop>,
    /// It saves the next look.
    pub sighting: Option<Sighting>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum StepReply {
    Done,
    Sighting(Box<Sighting>),
    Divergence(Divergence),
    /// With the snapshot of what was set aside.
    Demoted(Option<String>),
    Received(Box<Received>),
    Planned(Planned),
    Sent(Sent),
}

impl ReplicationStep {
    pub fn writes(&self) -> bool {
        match self {
            ReplicationStep::Look { run, .. } => *run == Run::Real,
            ReplicationStep::Plan(inquiry) => inquiry.run == Run::Real,
            ReplicationStep::Compare(_) | ReplicationStep::Send(_) => false,
            _ => true,
        }
    }

    /// Whether a transfer that has stalled yields to it.
    pub fn takes_over(&self) -> bool {
        matches!(self, ReplicationStep::Look { run: Run::Real, .. } | ReplicationStep::Receive(_))
    }

    /// For the pool, or on a source for the dataset `top`.
    pub fn serve(
        &self,
        manager: &Manager,
        top: DatasetId,
        health: &dyn Fn() -> ReplicaHealth,
        input: impl Read,
        output: &mut Sink,
    ) -> Result<StepReply> {
        let sighting =
            || Sighting { listing: manager.of(DatasetId::POOL).list(false), health: Some(health()) };
        let source = |place| Replication { manager, place, top };
        Ok(match self {
            ReplicationStep::Look { run, date } => {
                let is_replica = manager.store().tree().snapshots.is_replica();
                if *run == Run::Real
                    && is_replica
                    && let Ok(_turn) = Replica::take_over(manager, Claim::NextRun)
                {
                    manager.thin(*date)?;
                }
                StepReply::Sighting(Box::new(sighting()))
            }
            ReplicationStep::Compare(failback) => StepReply::Divergence(failback.divergence(manager)?),
            ReplicationStep::Demote(failback, setting_aside) => {
                StepReply::Demoted(failback.demote(&Replica::hold(manager)?, *setting_aside)?)
            }
            ReplicationStep::Receive(trust) => {
                let (received, stop) =
                    Replica::take_over(manager, Claim::NextRun)?.receive_some(input, Rewind::Allowed, *trust);
                let names = received.into_iter().map(|snapshot| snapshot.name).collect();
                StepReply::Received(Box::new(Received { names, stop, sighting: Some(sighting()) }))
            }
            ReplicationStep::Plan(inquiry) => StepReply::Planned(source(&inquiry.place).plan(inquiry)?),
            ReplicationStep::Send(shipment) => StepReply::Sent(send(manager, top, shipment, output)?),
            ReplicationStep::Conclude(report) => {
                source(&report.place).conclude(report).map(|()| StepReply::Done)?
            }
            ReplicationStep::Forget { place } => source(place).forget().map(|()| StepReply::Done)?,
        })
    }
}
