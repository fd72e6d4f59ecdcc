//! What a pool should do unasked, as a function of what is observed of it and of the time.
//!
//! Nothing here touches a disk, and nothing has to wake it: whatever changes the pool shows in the next observation.

use std::time::{Duration, Instant};

use super::JobKind;
use super::probe::SETTLED_AFTER;
use crate::disk::Location;
use crate::meta::Agenda;
use crate::pool::{DiskId, Member, Role};
use crate::quorum::OpenPool;
use crate::store::{FrontSeen, Store};

/// Main disks that are awake anyway get a drain when the front has used this share of its room.
const WORTH_DRAINING: u64 = 4;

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

/// What a repair goes by. While this stays the same, another would end as the last did, unless that lacked room.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RepairBasis {
    /// Whether a shard is faulty or on a disk that is not active, or a disk is leaving.
    is_needed: bool,
    faults_recorded: u64,
    suspects: usize,
    epoch: u32,
    is_full: bool,
    /// Each member with its role, and whether it can be read and written.
    members: Vec<(DiskId, Role, [bool; 2])>,
}

impl RepairBasis {
    pub fn of(store: &Store) -> RepairBasis {
        let (suspects, is_full, files) =
            (store.damage.suspects.count(), store.space.is_nearly_full(), store.files());
        let (segments, membership) = (&files.tree().segments, &files.tree().settings.membership);
        let members = membership.members.iter().map(|member| {
            let drive = store.pool.drive(member.id);
            (member.id, member.role, [drive.is_readable(), drive.is_writable()])
        });
        RepairBasis {
            is_needed: segments.faulty > 0
                || segments
                    .held
                    .disks()
                    .any(|disk| !matches!(membership.role(disk), Some(Role::Active | Role::Fast)))
                || membership.members.iter().any(|member| matches!(member.role, Role::Leaving { .. })),
            faults_recorded: segments.faults_recorded,
            suspects,
            epoch: files.generation(),
            is_full,
            members: members.collect(),
        }
    }
}

/// Whether they are not all well, or have something to repair, move or sweep. They then take the commits themselves.
pub fn main_disks_have_work(open: &OpenPool) -> bool {
    let store = open.store();
    !store.settings().membership.active().all(|disk| store.pool.drive(disk).is_writable())
        || main_disks_can_work(open)
}

/// The same, but a disk that is out is no reason: a drain without it would give less protection than the front does.
pub fn main_disks_can_work(open: &OpenPool) -> bool {
    let store = open.store();
    let settings = store.settings();
    let (membership, agenda) = (&settings.membership, &settings.agenda);
    let is_well = |disk: DiskId| {
        !store.pool.drive(disk).is_writable()
            || (open.holds_tree(disk) && !store.damage.alarms.is_inventory_postponed(disk))
    };
    let is_leaving = |member: &Member| {
        matches!(member.role, Role::Leaving { .. })
            && (!membership.is_vacated(member.id) || store.tree().segments.bytes_on(member.id) > 0)
    };
    let is_faulty = store.tree().segments.faulty > 0 || store.damage.suspects.count() > 0;
    is_faulty
        || !membership.active().all(is_well)
        || membership.members.iter().any(is_leaving)
        || agenda.convert
        || agenda.rebalance
        || agenda.scrub.is_some()
}

/// What is observed of a pool's fast disks.
#[derive(Clone, Debug)]
pub struct FastSeen {
    pub front: Option<FrontSeen>,
    pub main_disks_can_work: bool,
    /// Whether the main disks can be written, and whether the fast disks have anything that fits there.
    pub may_drain: bool,
    pub has_undrained: bool,
    /// In seconds: the setting, and the time since 1970.
    pub drain_after: i64,
    pub date: i64,
}

impl FastSeen {
    fn is_drain_due(&self) -> bool {
        let Some(seen) = &self.front else { return self.has_undrained };
        // A date that has gone back says nothing of how long it has been.
        let age = seen
            .front
            .undrained_since
            .map(|since| if since > self.date + 60 { i64::MAX } else { self.date - since });
        let is_worth_it =
            seen.undrained_bytes >= seen.room / WORTH_DRAINING || age >= Some(self.drain_after / 2);
        self.main_disks_can_work
            || seen.is_full
            || !seen.is_whole
            || seen.is_draining
            || age >= Some(self.drain_after)
            || (seen.are_main_disks_awake && is_worth_it)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub fast: Option<FastSeen>,
    pub is_writable: bool,
    /// Whether every active disk can be written.
    pub has_all_disks: bool,
    /// Whether disks were listed or segments reviewed since the last repair was looked for.
    pub has_listed: bool,
    pub repair: RepairBasis,
    pub agenda: Agenda,
    /// The kinds of job that are under way, or were cancelled.
    pub taken: Vec<JobKind>,
}

/// When each thing is due again.
pub struct Deadlines {
    pub upkeep: Instant,
    pub relist: Instant,
    pub reread: Instant,
    /// A repair is due earlier if its basis is no longer that of the last.
    pub repair: Instant,
    pub repaired: Option<RepairBasis>,
    /// After one that failed, or has just ended.
    pub drain: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    RecheckSuspects,
    /// Stores the disks' error counts, and measures the machine's memory.
    TakeStock,
    /// Makes the postponed inventories due, or the postponed reviews.
    Relist,
    Reread,
    TakeInventory,
    /// Applies each disk's [`Remedy`].
    ReplaceDisks,
    /// Starts a job, if it finds work.
    Start(JobKind),
    /// Has fast disks take the commits, if nothing above has found work.
    HandOver,
}

/// In the order in which they are to be done.
pub fn plan(seen: &Observed, due: &Deadlines, policy: Policy, now: Instant) -> Vec<Action> {
    let may_write = policy.upkeep && seen.is_writable;
    let has_front = seen.fast.as_ref().is_some_and(|fast| fast.front.is_some());
    let drains = policy.upkeep
        && now >= due.drain
        && seen.fast.as_ref().is_some_and(|fast| fast.may_drain && fast.is_drain_due());
    let is_news = seen.has_listed || due.repaired.as_ref() != Some(&seen.repair);
    let repairs =
        may_write && !has_front && policy.repair && seen.repair.is_needed && (is_news || now >= due.repair);
    let compacts = may_write && !has_front && now >= due.upkeep;
    // The others would only have to stop again while a disk is away.
    let resumes = compacts && seen.has_all_disks;
    let table = [
        (Action::RecheckSuspects, seen.repair.suspects > 0),
        (Action::TakeStock, now >= due.upkeep),
        (Action::Relist, now >= due.relist),
        (Action::Reread, now >= due.reread),
        (Action::TakeInventory, policy.upkeep),
        (Action::ReplaceDisks, may_write),
        (Action::Start(JobKind::Drain), drains),
        (Action::Start(JobKind::Rebuild), repairs),
        (Action::Start(JobKind::Compact), compacts),
        (Action::Start(JobKind::Convert), resumes && seen.agenda.convert),
        (Action::Start(JobKind::Rebalance), resumes && seen.agenda.rebalance),
        (Action::Start(JobKind::Scrub), resumes && policy.repair && seen.agenda.scrub.is_some()),
        (Action::HandOver, may_write && seen.fast.is_some() && !has_front),
    ];
    let is_taken = |action: Action| matches!(action, Action::Start(kind) if seen.taken.contains(&kind));
    table.into_iter().filter(|&(action, is_due)| is_due && !is_taken(action)).map(|entry| entry.0).collect()
}

/// What is observed of a disk that counts for the pool, or did until it was vacated.
pub enum DiskSeen {
    /// It was vacated, and has been writable for this long.
    Back(Duration),
    /// An empty directory has been in its place for this long.
    Wiped(Location, Duration),
    Out(Duration),
}

pub fn remedy_for(disk: DiskSeen, policy: Policy) -> Option<Remedy> {
    match disk {
        DiskSeen::Back(time) if time >= policy.spare_after => Some(Remedy::Reinstate),
        DiskSeen::Wiped(at, time) if time >= SETTLED_AFTER => Some(Remedy::Onto(at)),
        DiskSeen::Out(time) if time >= policy.spare_after => Some(Remedy::Spare),
        _ => None,
    }
}

#[test]
fn a_repair_is_looked_for_when_its_basis_changes_and_never_in_a_sound_pool() {
    let (now, minute) = (Instant::now(), Duration::from_secs(60));
    let faulty = RepairBasis { is_needed: true, ..RepairBasis::default() };
    let due = Deadlines {
        upkeep: now,
        relist: now,
        reread: now,
        drain: now,
        repair: now + minute,
        repaired: Some(faulty.clone()),
    };
    let seen = Observed { is_writable: true, repair: faulty.clone(), ..Observed::default() };
    let repairs = |seen: &Observed, now| {
        plan(seen, &due, Policy::DAEMON, now).contains(&Action::Start(JobKind::Rebuild))
    };
    assert!(!repairs(&seen, now) && repairs(&seen, now + minute));
    let marked = Observed { repair: RepairBasis { faults_recorded: 1, ..faulty }, ..seen.clone() };
    assert!(repairs(&marked, now) && repairs(&Observed { has_listed: true, ..seen.clone() }, now));
    assert!(!repairs(&Observed { taken: vec![JobKind::Rebuild], ..marked.clone() }, now));
    assert!(!repairs(&Observed { is_writable: false, ..marked }, now));
    assert!(!repairs(&Observed { repair: RepairBasis::default(), ..seen }, now + minute));
}
