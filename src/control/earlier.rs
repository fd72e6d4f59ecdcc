//! The steps of `replicate`, for a pool that is still mounted by an earlier release. Backups go on across an upgrade.

use std::io::{Cursor, empty};

use anyhow::{Result, bail};

use super::{Done, Input, Request, SnapshotReply, SnapshotRequest, Target};
use crate::snapshots::{
    Damage, Planned, Received, ReplicationStep, Report, Rewind, Run, Sent, Sighting, Sink, StepReply, Trust,
};

fn lacking<T>(what: &str) -> Result<T> {
    bail!("the pool's daemon is of an earlier release, which has no {what}; mount the pool again")
}

pub fn step(target: Target, step: &ReplicationStep, streams: Input, output: &mut Sink) -> Result<StepReply> {
    let mut input: Input = Box::new(empty());
    let request = match step.clone() {
        ReplicationStep::Look { .. } => SnapshotRequest::List { with_sizes: false },
        ReplicationStep::Compare(_) | ReplicationStep::Demote(..) => return lacking("--rewind"),
        ReplicationStep::Receive(Trust::Limited) => return lacking("--from and no `serve`"),
        ReplicationStep::Receive(Trust::Full) => {
            input = streams;
            SnapshotRequest::Receive(Rewind::Allowed)
        }
        ReplicationStep::Plan(inquiry) if inquiry.run == Run::Dry => return lacking("--dry-run"),
        ReplicationStep::Plan(inquiry) if inquiry.damage == Damage::IsLeftOut => {
            return lacking("--skip-damaged");
        }
        ReplicationStep::Plan(inquiry) if !inquiry.replica.replica && !inquiry.replica.empty => {
            return lacking("--rewind, and the other pool has files or snapshots of its own");
        }
        ReplicationStep::Plan(inquiry) => {
            input = Box::new(Cursor::new(serde_json::to_vec(&inquiry.replica)?));
            SnapshotRequest::PlanTransfer { place: inquiry.place, secrecy: inquiry.secrecy }
        }
        ReplicationStep::Send(shipment) => SnapshotRequest::Send(shipment.specs),
        ReplicationStep::Conclude(Report { place, replica: Some(replica), result: Ok(goal), .. }) => {
            SnapshotRequest::ConfirmTransfer { replica, place, goal }
        }
        ReplicationStep::Conclude(_) => return Ok(StepReply::Done),
        ReplicationStep::Forget { .. } => return lacking("--forget"),
    };
    let Done::Snapshots(reply) = target.exchange(&Request::Snapshots(request), input, output)? else {
        bail!("the daemon gave an unexpected answer; is it another version?")
    };
    Ok(match reply {
        SnapshotReply::Listing(listing) => {
            StepReply::Sighting(Box::new(Sighting { listing: *listing, health: None }))
        }
        SnapshotReply::New(received) => {
            let names = received.into_iter().map(|snapshot| snapshot.name).collect();
            StepReply::Received(Box::new(Received { names, stop: None, sighting: None }))
        }
        SnapshotReply::Transfer(transfer) => StepReply::Planned(Planned::Transfer(transfer)),
        _ if matches!(step, ReplicationStep::Send(_)) => StepReply::Sent(Sent::default()),
        _ => StepReply::Done,
    })
}
