//! One run of `replicate`. It knows the two pools only by the steps that they answer, wherever they are.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, bail};

use super::detours::{Cause, Setback};
use super::failback::{Failback, SettingAside};
use super::holdings::ReplicaHoldings;
use super::replicate::HELD_AT_ONCE;
use super::{
    Damage, Inquiry, Listing, Planned, Received, ReplicationStep, Report, Rewind, Run, Secrecy, Sent,
    Shipment, Sighting, StepReply, Transfer, Trust,
};
use crate::base::text;
use crate::meta::Time;
use crate::meta::snapshots::SnapshotId;

const UNEXPECTED: &str = "the other end gave an unexpected answer; is it another version?";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Source,
    Replica,
}

pub trait Ends {
    fn ask(&mut self, end: End, step: &ReplicationStep) -> Result<StepReply>;

    /// Has the one send and the other receive. If both fail, it gives the error of the one that began it.
    fn carry(&mut self, shipment: &Shipment, trust: Trust) -> Result<(Sent, Received)>;

    fn secrecy(&mut self, replica: &Listing) -> Result<Option<Secrecy>>;

    /// Fails unless the run is to go on at this cost.
    fn agree(&mut self, cost: &str) -> Result<()>;
}

#[derive(Clone)]
pub struct RunOptions {
    /// The replica, as the source is to remember it, in plain text.
    pub place: String,
    pub run: Run,
    pub rewind: Rewind,
    pub damage: Damage,
    pub trust: Trust,
    /// Whether costs are only warned of.
    pub is_agreed: bool,
    pub is_unattended: bool,
}

/// What a run has done, or in a dry one would do.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The snapshot that the replica then has.
    pub newest: String,
    pub sent: Vec<String>,
    pub skipped: Vec<String>,
    pub withheld: Vec<String>,
    /// Paths.
    pub left_out: BTreeSet<String>,
    /// Of files.
    pub bytes: u64,
    pub is_resumed: bool,
    /// Whether the other pool was made a replica again, and the snapshot of what it had alone.
    pub is_rewound: bool,
    pub saved_as: Option<String>,
}

struct ReplicationRun<'a> {
    ends: &'a mut dyn Ends,
    options: &'a RunOptions,
    outcome: Outcome,
    /// The last of the replica.
    sighting: Option<Sighting>,
    warned: BTreeSet<String>,
}

impl ReplicationRun<'_> {
    fn warn(&mut self, warning: String) {
        if self.warned.insert(warning.clone()) {
            log::warn!("{warning}");
        }
    }

    fn look(&mut self) -> Result<Listing> {
        let look = ReplicationStep::Look { run: self.options.run, date: Time::now().seconds };
        let StepReply::Sighting(sighting) = self.ends.ask(End::Replica, &look)? else { bail!(UNEXPECTED) };
        Ok(self.sighting.insert(*sighting).listing.clone())
    }

    /// Makes the other pool a replica, if that is asked for or costs nothing, and gives it as it is then.
    fn fail_back(&mut self, failback: Failback, before: &Listing) -> Result<Listing> {
        let RunOptions { place, rewind, trust, .. } = self.options;
        let StepReply::Divergence(divergence) =
            self.ends.ask(End::Replica, &ReplicationStep::Compare(failback.clone()))?
        else {
            bail!(UNEXPECTED)
        };
        let is_harmless = divergence.is_way_back && divergence.set_aside.is_none() && *trust == Trust::Full;
        if *rewind == Rewind::Refused && !is_harmless {
            let own = divergence.set_aside.map_or("which would set nothing aside".to_owned(), |what| {
                format!("which sets aside in a snapshot: {what}")
            });
            let doubt = if divergence.is_way_back {
                ""
            } else {
                " If it has taken this pool's place, replicate the other way instead."
            };
            bail!(
                "{place} is not a replica, but a pool of its own, so nothing was sent.{doubt} To make it follow this pool, add --rewind, {own}"
            );
        }
        let cost = format!("{place} becomes a replica, which is read-only");
        let (cost, setting_aside) = match divergence.set_aside {
            Some(what) => (format!("{cost}, and only a snapshot keeps {what}"), SettingAside::Allowed),
            None => (cost, SettingAside::Refused),
        };
        self.outcome.is_rewound = true;
        if self.options.run == Run::Dry {
            self.warn(cost);
            return Ok(Listing { replica: true, ..before.clone() });
        }
        self.ends.agree(&cost)?;
        let demote = ReplicationStep::Demote(failback, setting_aside);
        let StepReply::Demoted(saved_as) = self.ends.ask(End::Replica, &demote)? else { bail!(UNEXPECTED) };
        if let Some(name) = &saved_as {
            self.warn(format!("what {place} had alone is in its snapshot {name}, which never expires"));
        }
        self.outcome.saved_as = saved_as;
        self.look()
    }

    fn note(&mut self, transfer: &Transfer) {
        transfer.warnings.iter().for_each(|warning| self.warn(warning.clone()));
        if let Some((_, dataset)) = transfer.withheld.first().filter(|_| self.outcome.withheld.is_empty()) {
            let count = text::count(transfer.withheld.len(), "snapshot");
            self.warn(format!(
                "{dataset} has replicate=off, and its files were elsewhere in {count}, which will not be sent"
            ));
            self.outcome.withheld.extend(transfer.withheld.iter().map(|(name, _)| name.clone()));
        }
        let namesakes =
            transfer.skipped.iter().map(|name| (name, "the replica has another snapshot with that name"));
        for (name, why) in namesakes.chain(transfer.passed_over.iter().map(|(name, why)| (name, &**why))) {
            if !self.outcome.skipped.contains(name) {
                self.warn(format!("{name} is left out, since {why}"));
                self.outcome.skipped.push(name.clone());
            }
        }
        self.outcome.newest = transfer.goal.1.clone();
        self.outcome.left_out.extend(transfer.left_out.iter().cloned());
    }

    /// Sends the streams that are held. Tells whether they have all come, and otherwise has the next plan do better.
    fn carry(&mut self, transfer: &Transfer, inquiry: &mut Inquiry) -> Result<bool> {
        let specs = transfer.specs.iter().take(transfer.held).cloned().collect();
        let shipment = Shipment { specs, known: transfer.known.clone(), damage: self.options.damage };
        self.outcome.is_resumed |=
            shipment.specs.first().is_some_and(|first| first.start != Default::default());
        let (sent, received) = self.ends.carry(&shipment, self.options.trust)?;
        self.outcome.bytes += sent.bytes;
        self.outcome.left_out.extend(sent.left_out);
        let failed = shipment.specs.get(received.names.len());
        let has_got_on = !received.names.is_empty();
        self.outcome.sent.extend(received.names);
        let is_over = failed.is_none() && transfer.specs.len() == transfer.held;
        match received.sighting {
            Some(sighting) => inquiry.replica = self.sighting.insert(sighting).listing.clone(),
            None if is_over => {}
            None => inquiry.replica = self.look()?,
        }
        let Some(failed) = failed else { return Ok(true) };
        let stopped = |why: &str| format!("{}: {why}", self.options.place);
        let setback = match (received.stop, sent.setback, failed.id) {
            // Its schedule may have made room since.
            (Some(stop), ..) if stop.is_full && has_got_on => return Ok(false),
            (Some(stop), _, Some(snapshot)) if stop.is_full => {
                Setback { snapshot, cause: Cause::NoRoom, why: stopped(&stop.why) }
            }
            (_, Some(setback), _) => setback,
            (Some(stop), ..) => bail!(stopped(&stop.why)),
            (None, None, _) => {
                bail!(stopped("the link broke between two snapshots; the next run goes on from there"))
            }
        };
        // The next plan may have a newer goal, and so never end for a source that is being written.
        let is_hopeless = inquiry.setbacks.len() >= 64
            || inquiry.setbacks.iter().any(|old| old.snapshot == setback.snapshot);
        if is_hopeless || (setback.snapshot == transfer.goal.0 && matches!(setback.cause, Cause::NoRoom)) {
            bail!(setback.why);
        }
        inquiry.setbacks.push(setback);
        Ok(false)
    }

    /// Gives the snapshot that the replica has in the end.
    fn run(&mut self) -> Result<SnapshotId> {
        let RunOptions { place, run, damage, is_agreed, .. } = self.options.clone();
        let replica = self.look()?;
        let secrecy = self.ends.secrecy(&replica)?;
        let most_held = HELD_AT_ONCE.0;
        let mut inquiry =
            Inquiry { place, replica, secrecy, run, is_agreed, damage, most_held, setbacks: Vec::new() };
        loop {
            let plan = ReplicationStep::Plan(Box::new(inquiry.clone()));
            let transfer = match self.ends.ask(End::Source, &plan)? {
                StepReply::Planned(Planned::Cost(cost)) if !inquiry.is_agreed => {
                    self.ends.agree(&cost)?;
                    self.warned.insert(cost);
                    inquiry.is_agreed = true;
                    continue;
                }
                StepReply::Planned(Planned::Failback(failback)) if !self.outcome.is_rewound => {
                    inquiry.replica = self.fail_back(failback, &inquiry.replica)?;
                    continue;
                }
                StepReply::Planned(Planned::Transfer(transfer)) => transfer,
                _ => bail!(UNEXPECTED),
            };
            self.note(&transfer);
            if run == Run::Dry {
                self.outcome.is_resumed =
                    transfer.specs.first().is_some_and(|first| first.start != Default::default());
                self.outcome.sent.extend(transfer.specs.into_iter().map(|spec| spec.name));
                self.outcome.bytes = transfer.bytes;
                return Ok(transfer.goal.0);
            }
            if transfer.specs.is_empty() || self.carry(&transfer, &mut inquiry)? {
                if transfer.specs.len() <= transfer.held {
                    return Ok(transfer.goal.0);
                }
                inquiry.most_held = (2 * inquiry.most_held).min(HELD_AT_ONCE.1);
            }
        }
    }

    fn warn_of_the_replica(&mut self) {
        let place = &self.options.place;
        let Some(health) = self.sighting.as_ref().and_then(|sighting| sighting.health) else { return };
        if !health.is_healthy {
            let more = text::count(health.can_lose as usize, "more disk");
            self.warn(format!("the replica {place} is degraded, and can lose {more}; `regenctl status` there says what to do"));
        }
        if health.is_nearly_full() {
            let free = text::size(health.available_bytes);
            self.warn(format!("the replica {place} is nearly full, with {free} free; add a disk, or give it a tighter schedule"));
        }
    }
}

/// Brings a replica to its source's present state, and has the source remember how that went.
pub fn replicate(ends: &mut dyn Ends, options: &RunOptions) -> Result<Outcome> {
    let mut runner = ReplicationRun {
        ends,
        options,
        outcome: Outcome::default(),
        sighting: None,
        warned: BTreeSet::new(),
    };
    let result = runner.run();
    runner.warn_of_the_replica();
    if options.run == Run::Dry {
        return result.map(|_| runner.outcome);
    }
    let sighting = runner.sighting.as_ref();
    let report = Report {
        place: options.place.clone(),
        replica: sighting.and_then(|sighting| sighting.listing.pool_id()),
        health: sighting.and_then(|sighting| sighting.health),
        result: result.as_ref().copied().map_err(|error| format!("{error:#}")),
        left_out: sighting
            .map_or(0, |sighting| ReplicaHoldings::by(&sighting.listing).damaged().count() as u32),
        is_unattended: options.is_unattended,
    };
    let concluded = runner.ends.ask(End::Source, &ReplicationStep::Conclude(report));
    result?;
    concluded.map_err(|error| anyhow!("all has been sent, and the source could not note that: {error:#}"))?;
    Ok(runner.outcome)
}
