//! The schedule at work: one look in each of its shortest periods. It touches no disk unless a file has changed.

use std::sync::Arc;
use std::time::Duration;

use super::admin::Naming;
use super::expiry::{GRACE, expired};
use super::{Manager, Result};
use crate::meta::snapshots::{LEAP, Origin, Schedule, SnapshotId, Terms};

const RETRY_AFTER: Duration = Duration::from_secs(60);
/// The time of day was set if it has moved by this many seconds more or less than have passed.
const JUMP: u64 = 60;
/// A clock that is wrong at boot has usually been set after this long.
const SETTLED_AFTER: Duration = Duration::from_secs(15 * 60);
/// If the clock says that the day of grace began longer ago than this, it may be wrong, and the day begins again.
const GRACE_IS_BELIEVED_FOR: i64 = 30 * GRACE;

/// One look at both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// Seconds since 1970, by a clock that may be wrong.
    pub date: i64,
    /// By one that is never set.
    pub uptime: Duration,
}

/// Since when the date has been watched, and has not been set.
#[derive(Clone, Copy)]
struct Steady {
    since: Duration,
    /// The first snapshot since then has this id, or a higher one.
    first: SnapshotId,
    first_date: i64,
    last_look: Reading,
}

#[derive(Default)]
pub struct Timer {
    steady: Option<Steady>,
    /// The last time that the date was set forward: from what, and by how much.
    jump: Option<(i64, i64)>,
    /// The schedule and its period, as of the last look at the files.
    looked: Option<(Schedule, i64)>,
    /// The date of the last snapshot that this has taken.
    took: Option<i64>,
    /// As of the last look for snapshots that have expired.
    terms: Option<Arc<Terms>>,
    failed_at: Option<Duration>,
}

impl Timer {
    /// Does what is due.
    pub fn run(&mut self, manager: &Manager, now: Reading) {
        let steady = self.watch_clock(manager, now);
        if !manager.store().is_writable()
            || self.failed_at.is_some_and(|then| now.uptime - then < RETRY_AFTER)
        {
            return;
        }
        // A full pool takes no snapshot, and still loses those that have expired.
        let taken = self.take_if_due(manager, now.date, steady);
        let result = self.expire_if_due(manager, now, steady).and(taken);
        let failure =
            result.as_ref().err().map(|error| format!("the schedule of snapshots cannot be kept: {error}"));
        if let Some(failure) = &failure
            && self.failed_at.is_none()
            && !manager.store().log.is_closing()
        {
            log::warn!("{failure}");
        }
        *manager.schedule_failure.lock() = failure;
        self.failed_at = if result.is_err() { Some(now.uptime) } else { None };
    }

    fn watch_clock(&mut self, manager: &Manager, now: Reading) -> Steady {
        let expected = |Steady { last_look, .. }: &Steady| {
            last_look.date + (now.uptime - last_look.uptime).as_secs() as i64
        };
        let goes_on = |steady: &Steady| now.date.abs_diff(expected(steady)) <= JUMP;
        if let Some(from) = self.steady.as_ref().map(expected).filter(|&from| now.date - from > JUMP as i64) {
            self.jump = Some((from, now.date - from));
        }
        let steady = match self.steady.filter(goes_on) {
            Some(steady) => Steady { last_look: now, ..steady },
            None => Steady {
                since: now.uptime,
                first: manager.store().tree().snapshots.next_id(),
                first_date: now.date,
                last_look: now,
            },
        };
        *self.steady.insert(steady)
    }

    fn take_if_due(&mut self, manager: &Manager, now: i64, steady: Steady) -> Result<()> {
        let snapshots = manager.store().tree().snapshots.clone();
        let schedule = snapshots.schedule();
        if snapshots.is_replica() {
            return Ok(());
        }
        let Some(slot) = schedule.slot(now) else { return Ok(()) };
        if self.looked == Some((schedule, slot)) {
            return Ok(());
        }
        let own = snapshots.iter().rfind(|snapshot| snapshot.origin == Origin::Schedule);
        // Those of `replicate` do not last.
        let last =
            snapshots.iter().rfind(|snapshot| snapshot.origin != Origin::Replicate).map(|last| last.id);
        let is_done = own.is_some_and(|own| {
            schedule.slot(own.created.seconds) == Some(slot) && { own.created.seconds } <= now
        });
        // Only a snapshot with the right date shows later that the one before had a wrong one.
        let is_corrected = own.is_some_and(|own| own.id < steady.first)
            && self.took.is_some_and(|then| !(0..=LEAP).contains(&(now - then)));
        drop(snapshots);
        if !is_done {
            manager.fs.collect_mapped_pages();
            if is_corrected || last.is_none_or(|last| manager.has_changed_since(last)) {
                manager.take(&Naming::ByTime(&[]), Origin::Schedule)?;
                self.took = Some(now);
            }
        }
        self.looked = Some((schedule, slot));
        Ok(())
    }

    /// Ends the day after a tighter schedule when it is over. With a date that cannot be believed, it begins again.
    fn watch_grace(&mut self, manager: &Manager, now: Reading, steady: Steady) -> Result<()> {
        let jump = self.jump.take();
        let Some(since) = manager.store().tree().safeguards.grace_since else { return Ok(()) };
        // Setting the clock lets no time pass. The last look at it may have come just before the day began.
        if let Some((_, by)) =
            jump.filter(|&(from, _)| (-(JUMP as i64)..GRACE).contains(&from.saturating_sub(since)))
        {
            return manager.move_grace(since, Some(since + by));
        }
        let is_settled = now.uptime - steady.since >= SETTLED_AFTER;
        let has_seen_the_end = steady.first_date.saturating_sub(since) < GRACE;
        match now.date.saturating_sub(since) {
            0..GRACE => Ok(()),
            GRACE..=GRACE_IS_BELIEVED_FOR if is_settled || has_seen_the_end => {
                manager.move_grace(since, None)
            }
            ..=GRACE_IS_BELIEVED_FOR if !is_settled => Ok(()),
            _ => manager.move_grace(since, Some(now.date)),
        }
    }

    fn expire_if_due(&mut self, manager: &Manager, now: Reading, steady: Steady) -> Result<()> {
        if manager.store().tree().snapshots.has_deleted() {
            manager.give_space_back()?;
        }
        self.watch_grace(manager, now, steady)?;
        let Some(_turn) = manager.turn.try_lock() else { return Ok(()) };
        // Both at one moment, since a new schedule comes with its grace.
        let tree = manager.store().tree();
        let snapshots = tree.snapshots.clone();
        if tree.safeguards.grace_since.is_some() {
            self.terms = None;
            return Ok(());
        }
        drop(tree);
        if self.terms.as_ref().is_some_and(|seen| Arc::ptr_eq(seen, &snapshots.terms)) {
            return Ok(());
        }
        let schedule = snapshots.schedule();
        manager.expire(
            expired(&snapshots, schedule, Some(steady.first)),
            &format!("by the schedule {schedule}"),
        )?;
        self.terms = Some(snapshots.terms.clone());
        Ok(())
    }
}
