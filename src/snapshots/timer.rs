//! The schedules at work: one look in each of their shortest periods. It touches no disk unless a file has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::admin::Naming;
use super::expiry::GRACE;
use super::rounds::{Group, sets_of};
use super::{Manager, Result};
use crate::meta::datasets::DatasetId;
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
    /// Each schedule and its period, as of the last look at its files.
    looked: BTreeMap<DatasetId, (Schedule, i64)>,
    /// The hour, the pool's schedule and the revision of the datasets, as of the last look at any.
    looked_at_all: Option<(i64, Schedule, u64)>,
    /// The date of the last snapshot that this has taken.
    took: Option<i64>,
    /// As of the last look for snapshots that have expired.
    terms: Option<(Arc<Terms>, u64)>,
    failed_at: Option<Duration>,
}

impl Timer {
    /// Does what is due.
    pub fn run(&mut self, manager: &Manager, now: Reading) {
        manager.has_timer.store(true, Ordering::Relaxed);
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
        let tree = manager.store().tree();
        let occasion = Some((now.div_euclid(3600), tree.snapshots.schedule(), tree.datasets.revision));
        if tree.snapshots.is_replica() || self.looked_at_all == occasion {
            return Ok(());
        }
        drop(tree);
        let tree = manager.tree();
        let groups = Group::all(&tree, now);
        let is_open = |group: &&Group| {
            self.looked.get(&group.members[0]) != Some(&group.slot) && !group.has_had_its_snapshot(&tree, now)
        };
        let open: Vec<&Group> = groups.iter().filter(is_open).collect();
        drop(tree);
        if !open.is_empty() {
            manager.fs.collect_mapped_pages();
            let (being_written, tree) = manager.being_written();
            // Only a snapshot with the right date shows later that the one before had a wrong one.
            let is_corrected = |group: &Group| {
                group.last(&tree).is_some_and(|(id, _)| id < steady.first)
                    && self.took.is_some_and(|then| !(0..=LEAP).contains(&(now - then)))
            };
            let sets = sets_of(
                open.into_iter()
                    .filter(|group| is_corrected(group) || group.has_changed(&tree, &being_written)),
            );
            drop(tree);
            if !sets.is_empty() {
                manager.take(&Naming::ByTime(&[]), Origin::Schedule, |_| sets.clone())?;
                self.took = Some(now);
            }
        }
        self.looked = groups.iter().map(|group| (group.members[0], group.slot)).collect();
        self.looked_at_all = occasion;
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
        if tree.safeguards.grace_since.is_some() {
            self.terms = None;
            return Ok(());
        }
        let seen = (tree.snapshots.terms.clone(), tree.datasets.revision);
        if self.terms.as_ref().is_some_and(|last| Arc::ptr_eq(&last.0, &seen.0) && last.1 == seen.1) {
            return Ok(());
        }
        let copy = tree.clone();
        drop(tree);
        manager.expire_by_schedule(copy, steady.first)?;
        self.terms = Some(seen);
        Ok(())
    }
}
