//! Setting the schedule, and the day of grace in which a tighter one can be taken back.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Manager, Result, update_safeguards, update_terms};
use crate::meta::Time;
use crate::meta::snapshots::{Origin, Schedule, Snapshot, SnapshotId, Snapshots};
use crate::pool::Feature;
use crate::store::{Cost, Patience, Scope, Until};

/// In seconds.
pub const GRACE: i64 = 86_400;

/// Those that `schedule` does not keep, and no replica needs. This machine's clock was set before `after_jump`.
pub(super) fn expired(
    snapshots: &Snapshots,
    schedule: Schedule,
    after_jump: Option<SnapshotId>,
) -> Vec<Arc<Snapshot>> {
    let is_own = |snapshot: &&Arc<Snapshot>| {
        snapshot.origin == Origin::Schedule || (snapshot.origin == Origin::Received && snapshots.is_replica())
    };
    let own: Vec<&Arc<Snapshot>> = snapshots.iter().filter(is_own).collect();
    let times: Vec<i64> = own.iter().map(|snapshot| snapshot.created.seconds).collect();
    let is_after_jump = |snapshot: &&Arc<Snapshot>| {
        snapshot.origin == Origin::Schedule && after_jump.is_some_and(|first| snapshot.id >= first)
    };
    let kept =
        schedule.keeps(&times, after_jump.map(|_| own.iter().position(is_after_jump).unwrap_or(own.len())));
    let held: BTreeSet<SnapshotId> =
        snapshots.terms.holds.iter().flat_map(|hold| hold.snapshots.iter().copied()).collect();
    own.into_iter()
        .zip(kept)
        .filter(|(one, is_kept)| !is_kept && !held.contains(&one.id))
        .map(|entry| entry.0.clone())
        .collect()
}

impl Manager {
    /// The snapshots that `schedule` would expire, and that the present one keeps.
    pub fn cost_of_schedule(&self, schedule: Schedule) -> Vec<Arc<Snapshot>> {
        let snapshots = self.store().tree().snapshots.clone();
        let ids = |all: Vec<Arc<Snapshot>>| all.iter().map(|one| one.id).collect::<BTreeSet<_>>();
        let due_anyway = ids(expired(&snapshots, snapshots.schedule(), None));
        let mut doomed = expired(&snapshots, schedule, None);
        doomed.retain(|snapshot| !due_anyway.contains(&snapshot.id));
        doomed
    }

    /// Those that only the day of grace keeps, and when that ends.
    pub fn spared(&self) -> Option<(Vec<Arc<Snapshot>>, i64)> {
        let tree = self.store().tree();
        let (since, snapshots) = (tree.safeguards.grace_since?, tree.snapshots.clone());
        drop(tree);
        Some((expired(&snapshots, snapshots.schedule(), None), since.saturating_add(GRACE)))
    }

    /// If it would expire snapshots that the present one keeps, none expires for a day.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        let snapshots = self.store().tree().snapshots.clone();
        if snapshots.schedule() == schedule {
            return Ok(());
        }
        let is_tighter = !self.cost_of_schedule(schedule).is_empty();
        let keeps_all = expired(&snapshots, schedule, None).is_empty();
        self.open.require(Feature::Snapshots)?;
        if schedule.parts().1 > 0 {
            self.open.require(Feature::Datasets)?;
        }
        if is_tighter {
            self.open.require(Feature::Safeguards)?;
        }
        self.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            let (shorter, yearly) = schedule.parts();
            update_terms(files, |terms| terms.schedule = shorter);
            super::update_more_terms(files, |terms| terms.yearly = yearly);
            update_safeguards(files, |safeguards| {
                if is_tighter {
                    safeguards.grace_since = Some(Time::now().seconds);
                } else if keeps_all {
                    safeguards.grace_since = None;
                }
            });
            Result::Ok(())
        })?;
        Ok(self.store().log.commit(Scope::Metadata, Until::Durable)?)
    }

    /// Ends the grace that began at `from`, or has it begin again. A newer one stays.
    pub(super) fn move_grace(&self, from: i64, to: Option<i64>) -> Result<()> {
        self.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            if files.tree().safeguards.grace_since == Some(from) {
                update_safeguards(files, |safeguards| safeguards.grace_since = to);
            }
            Ok(())
        })
    }
}
