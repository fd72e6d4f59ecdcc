//! The work that a pool starts unasked, and when.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::spare::fits_between_them;
use super::{
    Compact, Convert, JobKind, Rebalance, Rebuild, Runner, Scrub, is_domain_out, look_now, recheck_suspects,
    reinstate, replace, take_inventory, vacate,
};
use crate::base::clock::Clock;
use crate::base::machine;
use crate::disk::Location;
use crate::pool::{DiskId, Majority, Role};
use crate::quorum::OpenPool;
use crate::segment::Minimize;
use crate::store::{Recheck, Store, Victims};

const UPKEEP_EVERY: Duration = Duration::from_secs(5);
/// Looking for work takes a while where many shared extents keep changing, and may use this share of the time.
const UPKEEP_DUTY: u32 = 50;
/// Repairs that lacked room or a helper are tried again this often.
const RETRY_EVERY: Duration = Duration::from_secs(60);
/// A disk that lacks shards is listed again at intervals that double from the first to the second.
const RELIST_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(120)];
/// The same for reading an unreadable segment again.
const REREAD_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(24 * 3600)];

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Whether to start repairs unasked.
    pub repair: bool,
    /// Whether to compact, and to resume the jobs on the agenda.
    pub upkeep: bool,
    /// How long a disk may be out before it is rebuilt into spare space or onto a spare.
    pub spare_after: Duration,
}

impl Policy {
    pub const DAEMON: Policy = Policy { repair: true, upkeep: true, spare_after: Duration::from_secs(600) };
    /// For a command that has opened the pool for one job.
    pub const PASSIVE: Policy = Policy { repair: false, upkeep: false, ..Policy::DAEMON };
}

/// What is done unasked about one disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// It is rebuilt onto the empty directory in its place.
    Onto(Location),
    /// It has been out for too long.
    Spare,
    /// It was vacated, and has been back for as long.
    Reinstate,
}

struct Timer {
    clock: Clock,
    last: Instant,
    every: Duration,
}

impl Timer {
    fn new(clock: &Clock, every: Duration) -> Timer {
        Timer { clock: clock.clone(), last: clock.now(), every }
    }

    /// If it is due, it starts over.
    fn fire(&mut self) -> bool {
        let is_due = self.clock.since(self.last) >= self.every;
        if is_due {
            self.last = self.clock.now();
        }
        is_due
    }

    /// Runs `retry` if it is due, at intervals that double while that finds something to retry.
    fn back_off(&mut self, [first, last]: [Duration; 2], retry: impl FnOnce() -> bool) {
        if self.fire() {
            self.every = if retry() { last.min(self.every * 2) } else { first };
        }
    }
}

pub struct Chores {
    upkeep: Timer,
    retry: Timer,
    relist: Timer,
    reread: Timer,
    victims: Victims,
}

impl Chores {
    pub fn new(clock: &Clock) -> Chores {
        Chores {
            upkeep: Timer::new(clock, UPKEEP_EVERY),
            retry: Timer::new(clock, RETRY_EVERY),
            relist: Timer::new(clock, RELIST_AFTER[0]),
            reread: Timer::new(clock, REREAD_AFTER[0]),
            victims: Victims::default(),
        }
    }

    /// Does what is due. It may wait for disks.
    pub fn run(
        &mut self,
        open: &Arc<OpenPool>,
        runner: &Runner,
        policy: Policy,
        remedies: &[(DiskId, Remedy)],
    ) {
        let store = open.store();
        recheck_suspects(store, Recheck::Due);
        let upkeep_is_due = self.upkeep.fire();
        if upkeep_is_due {
            store.save_errors();
            // A control group's limit can change under the mount.
            store.set_machine_memory(machine::memory());
        }
        if self.retry.fire() {
            store.alarms().raise_repair();
        }
        self.relist.back_off(RELIST_AFTER, || store.alarms().resume_inventories());
        self.reread.back_off(REREAD_AFTER, || store.alarms().resume_reviews());
        if !policy.upkeep {
            return;
        }
        let has_listed = take_inventory(store);
        if !store.is_writable() {
            return;
        }
        apply(open, remedies);
        if policy.repair && runner.would_take(JobKind::Rebuild) && store.alarms().take_repair() {
            // A disk that has come back may hold what was thought lost.
            let mut rebuild = Rebuild::new(Minimize::Read, has_listed);
            if rebuild.has_work(store) {
                runner.volunteer(rebuild);
            }
        }
        if upkeep_is_due {
            self.start_upkeep(store, runner, policy);
        }
    }

    fn start_upkeep(&mut self, store: &Store, runner: &Runner, policy: Policy) {
        if runner.would_take(JobKind::Compact) {
            let clock = &store.pool.env.clock;
            let started = clock.now();
            Compact::if_due(store, &mut self.victims).into_iter().for_each(|job| runner.volunteer(job));
            self.upkeep.every = (clock.since(started) * UPKEEP_DUTY).clamp(UPKEEP_EVERY, RETRY_EVERY);
        }
        // The others would only have to stop again while a disk is away.
        let settings = store.settings();
        if !settings.membership.active().all(|disk| store.pool.drive(disk).is_writable()) {
            return;
        }
        if settings.agenda.convert {
            runner.volunteer(Convert::default());
        }
        if settings.agenda.rebalance {
            runner.volunteer(Rebalance::default());
        }
        if settings.agenda.scrub.is_some() && policy.repair {
            runner.volunteer(Scrub::new(true));
        }
    }
}

/// Spare space comes before a spare disk, since all disks write into it at once. The spare then fills the vacancy.
fn apply(open: &Arc<OpenPool>, remedies: &[(DiskId, Remedy)]) {
    let store = open.store();
    let with =
        |wanted: Remedy| remedies.iter().filter(move |remedy| remedy.1 == wanted).map(|remedy| remedy.0);
    if let Err(error) = reinstate(open, &with(Remedy::Reinstate).collect::<Vec<_>>()) {
        log::warn!("a disk that has come back cannot be taken into use: {error}");
    }
    let membership = store.settings().membership.clone();
    let is_writable = |disk: DiskId| store.pool.drive(disk).is_writable();
    let spares: Vec<_> = membership
        .members
        .iter()
        .filter(|member| member.role == Role::Spare && is_writable(member.id))
        .collect();
    let mut lost: Vec<DiskId> = with(Remedy::Spare).collect();
    if !lost.is_empty() && (!spares.is_empty() || membership.rules.spare_left() > 0) {
        // The rest of its domain may have gone too, and not been missed yet.
        look_now(open);
        lost.retain(|&disk| !is_writable(disk) && !is_domain_out(store, disk));
        let vacated =
            vacate(open, &lost).inspect_err(|error| log::warn!("a lost disk cannot be rebuilt: {error}"));
        for disk in vacated.unwrap_or_default() {
            membership
                .get(disk)
                .inspect(|member| log::warn!("rebuilding {} into spare space", member.location));
            lost.retain(|&other| other != disk);
        }
    }
    let is_being_rebuilt = |disk: DiskId| {
        membership.is_vacated(disk)
            && store.tree().segments.bytes_on(disk) > 0
            && fits_between_them(store, &membership)
    };
    lost.retain(|&disk| !is_being_rebuilt(disk));
    lost.sort_by_key(|&disk| membership.is_vacated(disk));
    let onto_spares = lost.into_iter().zip(spares.into_iter().map(|spare| spare.location.clone()));
    let in_place = remedies.iter().filter_map(|remedy| match remedy {
        (disk, Remedy::Onto(location)) => Some((*disk, location.clone())),
        _ => None,
    });
    replace_disks(open, &in_place.chain(onto_spares).collect::<Vec<_>>());
}

fn replace_disks(open: &OpenPool, replacements: &[(DiskId, Location)]) {
    if replacements.is_empty() {
        return;
    }
    match replace(open, replacements, Majority::Required) {
        Ok(()) => replacements.iter().for_each(|(_, onto)| log::warn!("rebuilding a lost disk onto {onto}")),
        Err(error) => log::warn!("a lost disk cannot be replaced: {error}"),
    }
}
