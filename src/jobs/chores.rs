//! The work that a pool starts unasked: it observes the pool, and does what [`plan`] says.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::plan::{
    Action, Deadlines, FastSeen, Observed, Policy, Remedy, RepairBasis, main_disks_can_work, plan,
};
use super::spare::fits_between_them;
use super::{
    Compact, Convert, Drain, JobKind, Rebalance, Rebuild, Runner, Scrub, hand_over_if_idle, is_domain_out,
    look_now, recheck_suspects, reinstate, replace, take_inventory, vacate,
};
use crate::base::machine;
use crate::disk::Location;
use crate::meta::Time;
use crate::pool::{DiskId, Majority, Role};
use crate::quorum::OpenPool;
use crate::segment::Minimize;
use crate::store::{Drainer, Recheck, Victims};

/// Compaction is looked for at intervals between these.
const UPKEEP_EVERY: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(60)];
/// That takes a while where many shared extents keep changing, and may use this share of the time.
const UPKEEP_DUTY: u32 = 50;
/// Repairs that lacked room are tried again this often.
const RETRY_EVERY: Duration = Duration::from_secs(60);
const DRAIN_AGAIN_AFTER: Duration = Duration::from_secs(2);
/// A disk that lacks shards is listed again at intervals that double from the first to the second.
const RELIST_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(120)];
/// The same for reading an unreadable segment again.
const REREAD_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(24 * 3600)];

/// The next interval: twice as long while there is something to retry.
fn back_off(interval: &mut Duration, [first, last]: [Duration; 2], has_retried: bool) -> Duration {
    *interval = if has_retried { last.min(*interval * 2) } else { first };
    *interval
}

pub struct Chores {
    due: Deadlines,
    relist_after: Duration,
    reread_after: Duration,
    /// Whether disks were listed or segments reviewed since the last repair was looked for.
    has_listed: bool,
    victims: Victims,
}

impl Chores {
    pub fn new(now: Instant) -> Chores {
        let (relist_after, reread_after) = (RELIST_AFTER[0], REREAD_AFTER[0]);
        let (upkeep, relist, reread) = (now + UPKEEP_EVERY[0], now + relist_after, now + reread_after);
        let due = Deadlines { upkeep, relist, reread, repair: now, repaired: None, drain: now };
        Chores { due, relist_after, reread_after, has_listed: false, victims: Victims::default() }
    }

    /// Does what is due. It may wait for disks.
    pub fn run(
        &mut self,
        open: &Arc<OpenPool>,
        runner: &Runner,
        policy: Policy,
        remedies: &[(DiskId, Remedy)],
    ) {
        let (store, clock) = (open.store(), &open.store().pool.env.clock);
        let (observed, now) = (self.observe(open, runner), clock.now());
        let due = &mut self.due;
        for action in plan(&observed, due, policy, now) {
            match action {
                Action::RecheckSuspects => recheck_suspects(store, Recheck::Due),
                Action::TakeStock => {
                    store.damage.save_errors();
                    // A control group's limit can change under the mount.
                    store.space.set_machine_memory(machine::memory());
                    due.upkeep = now + UPKEEP_EVERY[0];
                }
                Action::Relist => {
                    due.relist = now
                        + back_off(
                            &mut self.relist_after,
                            RELIST_AFTER,
                            store.damage.alarms.resume_inventories(),
                        );
                }
                Action::Reread => {
                    due.reread = now
                        + back_off(
                            &mut self.reread_after,
                            REREAD_AFTER,
                            store.damage.alarms.resume_reviews(),
                        );
                }
                Action::TakeInventory => self.has_listed |= take_inventory(store),
                Action::ReplaceDisks => apply(open, remedies),
                Action::Start(JobKind::Rebuild) => {
                    (due.repair, due.repaired) = (now + RETRY_EVERY, Some(RepairBasis::of(store)));
                    // A disk that has come back may hold what was thought lost.
                    let mut rebuild = Rebuild::new(Minimize::Read, std::mem::take(&mut self.has_listed));
                    if rebuild.has_work(store) {
                        runner.volunteer(rebuild);
                    }
                }
                Action::Start(JobKind::Compact) => {
                    let started = clock.now();
                    Compact::if_due(store, &mut self.victims)
                        .into_iter()
                        .for_each(|job| runner.volunteer(job));
                    due.upkeep =
                        now + (clock.since(started) * UPKEEP_DUTY).clamp(UPKEEP_EVERY[0], UPKEEP_EVERY[1]);
                }
                Action::Start(JobKind::Drain) => {
                    due.drain = now + DRAIN_AGAIN_AFTER;
                    runner.volunteer(Drain::default());
                }
                Action::HandOver => hand_over_if_idle(open, runner),
                Action::Start(JobKind::Convert) => runner.volunteer(Convert::default()),
                Action::Start(JobKind::Rebalance) => runner.volunteer(Rebalance::default()),
                Action::Start(JobKind::Scrub) => runner.volunteer(Scrub::new(true)),
                Action::Start(JobKind::Extract | JobKind::Recompress | JobKind::Receive) => {
                    unreachable!("nothing is extracted unasked")
                }
            }
        }
    }

    fn observe(&self, open: &OpenPool, runner: &Runner) -> Observed {
        let store = open.store();
        let settings = store.settings();
        let fast = || FastSeen {
            front: store.front.look(),
            main_disks_can_work: main_disks_can_work(open),
            may_drain: store.front.may_drain(),
            has_undrained: !store.front.lacks_room_to_drain() && Drainer::has_work(&store.upkeep),
            drain_after: settings.membership.fast.drain_after.into(),
            date: Time::now().seconds,
        };
        Observed {
            fast: settings.membership.uses_fast_disks().then(fast),
            is_writable: store.is_writable(),
            has_all_disks: settings.membership.active().all(|disk| store.pool.drive(disk).is_writable()),
            has_listed: self.has_listed,
            repair: RepairBasis::of(store),
            agenda: settings.agenda.clone(),
            taken: runner.taken(),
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
