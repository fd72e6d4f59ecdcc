//! The schedule: one look in each of its shortest periods. It touches no disk unless a file has changed.

use std::sync::Arc;

use super::admin::Naming;
use super::{Manager, Result, update_terms};
use crate::meta::snapshots::{Origin, Schedule, Snapshot, Terms};
use crate::pool::Feature;
use crate::store::{Cost, Patience, Scope};

/// In seconds.
const RETRY_AFTER: u64 = 60;

#[derive(Default)]
pub struct Timer {
    /// The schedule and its period, as of the last look at the files.
    looked: Option<(Schedule, i64)>,
    /// As of the last look for snapshots that have expired.
    terms: Option<Arc<Terms>>,
    failed_at: Option<i64>,
}

impl Timer {
    /// Does what is due at `now`, in seconds since 1970.
    pub fn run(&mut self, manager: &Manager, now: i64) {
        if !manager.store().is_writable()
            || self.failed_at.is_some_and(|then| then.abs_diff(now) < RETRY_AFTER)
        {
            return;
        }
        // A full pool takes no snapshot, and still loses those that have expired.
        let taken = self.take_if_due(manager, now);
        let result = self.expire_if_due(manager).and(taken);
        if let Err(error) = &result
            && self.failed_at.is_none()
            && !manager.store().is_closing()
        {
            log::warn!("the schedule of snapshots cannot be kept: {error}");
        }
        self.failed_at = result.is_err().then_some(now);
    }

    fn take_if_due(&mut self, manager: &Manager, now: i64) -> Result<()> {
        let snapshots = manager.store().tree().snapshots.clone();
        let schedule = snapshots.terms.schedule;
        let Some(slot) = schedule.slot(now).filter(|_| !snapshots.is_replica()) else { return Ok(()) };
        if self.looked == Some((schedule, slot)) {
            return Ok(());
        }
        let own = snapshots.iter().rfind(|snapshot| snapshot.origin == Origin::Schedule);
        // Those of `replicate` do not last.
        let last =
            snapshots.iter().rfind(|snapshot| snapshot.origin != Origin::Replicate).map(|last| last.id);
        let is_done = own.is_some_and(|own| schedule.slot(own.created.seconds) == Some(slot));
        drop(snapshots);
        if !is_done {
            manager.fs.collect_mapped_pages();
            if last.is_none_or(|last| manager.has_changed_since(last)) {
                manager.take(&Naming::ByTime(&[]), Origin::Schedule)?;
            }
        }
        self.looked = Some((schedule, slot));
        Ok(())
    }

    fn expire_if_due(&mut self, manager: &Manager) -> Result<()> {
        let snapshots = manager.store().tree().snapshots.clone();
        if snapshots.has_deleted() {
            manager.give_space_back()?;
        }
        if self.terms.as_ref().is_some_and(|seen| Arc::ptr_eq(seen, &snapshots.terms)) {
            return Ok(());
        }
        let Some(_turn) = manager.turn.try_lock() else { return Ok(()) };
        let is_own = |snapshot: &&Arc<Snapshot>| {
            snapshot.origin == Origin::Schedule
                || (snapshot.origin == Origin::Received && snapshots.is_replica())
        };
        let own: Vec<&Arc<Snapshot>> = snapshots.iter().filter(is_own).collect();
        let times: Vec<i64> = own.iter().map(|snapshot| snapshot.created.seconds).collect();
        let expired = own.into_iter().zip(snapshots.terms.schedule.keeps(&times)).filter(|entry| !entry.1);
        manager.expire(expired.map(|entry| entry.0.clone()).collect())?;
        self.terms = Some(snapshots.terms.clone());
        Ok(())
    }
}

impl Manager {
    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        if self.store().tree().snapshots.terms.schedule == schedule {
            return Ok(());
        }
        self.open.require(Feature::Snapshots)?;
        self.store().change(Cost::Nothing, Patience::Unlimited, |files| {
            update_terms(files, |terms| terms.schedule = schedule);
            Result::Ok(())
        })?;
        Ok(self.store().commit(Scope::Metadata)?)
    }
}
