//! Fast disks in the middle of a life: drains, changes of them, and the loss of one or of all.
//!
//! One may be faulty at a time, and counts towards the `r`.

use std::time::Duration;

use super::{Census, Life};
use crate::control::PoolState;
use crate::disk::{Amount, Location};
use crate::jobs::{self, Drain, Job, Pace, Setting, Tally};
use crate::meta::Ino;
use crate::meta::datasets::{DatasetId, FastUse};
use crate::pool::{Member, Role};
use crate::quorum::{Mode, fast};
use crate::simulator::model::{Model, View};
use crate::simulator::mounted::Mounted;
use crate::simulator::rig::{Rig, finish};
use crate::simulator::{for_each_seed, seeds, trace};
use crate::store::{Scope, Until};

fn members(life: &Life) -> Vec<Member> {
    life.fs
        .store
        .settings()
        .membership
        .members
        .iter()
        .filter(|member| member.role == Role::Fast)
        .cloned()
        .collect()
}

fn is_fast(life: &Life, location: &Location) -> bool {
    members(life).iter().any(|member| member.location == *location)
}

pub(super) fn may_fail(life: &Life, location: &Location) -> bool {
    !is_fast(life, location) || members(life).iter().all(|member| !life.faulty.contains(&member.location))
}

/// Takes those fast disks out of `away` that may not be lost.
pub(super) fn spare_the_front(life: &Life, away: &mut Vec<Location>) {
    let first = away.iter().find(|location| is_fast(life, location)).cloned();
    away.retain(|location| {
        !is_fast(life, location) || (Some(location) == first.as_ref() && may_fail(life, location))
    });
}

/// A blank disk, which may be too small for much.
fn new_disk(life: &mut Life) -> Location {
    let location = Rig::location(life.rig.locations().len());
    life.rig.env.locator.prepare(&location).unwrap();
    if life.rng.usize(..3) == 0 {
        life.with_disk(&location, |disk, rng| {
            disk.size = Some(Amount { bytes: rng.u64(900..2000) << 10, inodes: 4096 })
        });
    }
    location
}

pub(super) fn add_some(life: &mut Life) {
    let new: Vec<Location> = (0..life.rng.usize(2..4)).map(|_| new_disk(life)).collect();
    jobs::fast::exchange(&life.fs.open, &[], &new).unwrap();
}

pub(super) fn begin_step(life: &mut Life) {
    if life.rng.bool() && !life.fs.store.front.is_up() {
        life.doing = "crash in a hand-over";
        hand_over(life);
        if !life.is_dead() {
            life.doing = "crash in a file operation";
        }
    }
}

fn hand_over(life: &mut Life) {
    life.serve();
    life.daemon.hand_over();
    if life.fs.store.front.is_up() {
        life.note("handed over");
    }
}

pub(super) fn step(life: &mut Life) {
    let front = life.fs.store.tree().front().map_or(Vec::new(), |front| front.disks.clone());
    let members = members(life);
    match life.rng.usize(..24) {
        0..4 => {
            life.doing = "crash in a drain";
            arm_at_times(life);
            if finish(&life.fs, Drain::default()).is_ok_and(|tally| tally.done > 0) {
                life.note("drained");
            }
            if life.rng.bool() && !life.is_dead() {
                life.doing = "crash in a hand-over";
                arm_at_times(life);
                hand_over(life);
            }
        }
        4..7 => {
            life.doing = "crash in a drain";
            _ = Drain::default().step(&life.fs.open, Pace::Gentle, &mut Tally::default());
        }
        7..11 => {
            let in_front = members.into_iter().filter(|member| front.contains(&member.id));
            let Some(member) = life.rng.choice(Vec::from_iter(in_front)) else { return };
            life.doing = "crash in narrowing the front";
            life.harm(member.location);
            arm_at_times(life);
            (0..life.rng.usize(..6)).for_each(|_| work(life));
            if life.fs.store.tree().front().is_some_and(|now| now.disks.len() < front.len()) {
                life.note("front narrowed");
            }
        }
        11..13 => exchange(life, &members),
        13..16 => lose_the_front(life),
        16 => lose_all_but_one_that_has_left(life),
        17 => set_something(life),
        18..21 => read_often(life),
        _ => (0..8).for_each(|_| work(life)),
    }
}

fn arm_at_times(life: &mut Life) {
    if life.rng.usize(..3) == 0 {
        life.arm();
    }
}

fn work(life: &mut Life) {
    if life.settled && !life.is_dead() {
        life.work();
    }
}

fn exchange(life: &mut Life, members: &[Member]) {
    life.doing = "crash in a change of fast disks";
    let old = Vec::from_iter(
        life.rng.choice(members).filter(|_| members.len() > 2 || life.rng.bool()).map(|member| member.id),
    );
    let has_room = life.rig.locations().len() < 14 && members.len() - old.len() < 3;
    let new = Vec::from_iter((has_room && life.rng.usize(..4) > 0).then(|| new_disk(life)));
    arm_at_times(life);
    match jobs::fast::exchange(&life.fs.open, &old, &new) {
        Ok(()) => life.note(if old.is_empty() { "fast disk added" } else { "fast disk removed" }),
        Err(error) => {
            let is_troubled = life.is_dead() || life.is_stormy || life.squeezed || !life.all_are_writable();
            assert!(is_troubled || error.to_string().contains("use a larger disk"), "{error}");
        }
    }
}

fn set_something(life: &mut Life) {
    life.doing = "crash in setting a rule";
    let setting =
        [Setting::FastCopies(2), Setting::FastCopies(3), Setting::Drain(60), Setting::Drain(86_400)];
    _ = jobs::set(&life.fs.open, &[], &[setting[life.rng.usize(..4)].clone()]);
    if life.has_datasets {
        let fast = Setting::Fast([FastUse::Keep, FastUse::Off, FastUse::On][life.rng.usize(..3)]);
        _ = life.fs.set(DatasetId::POOL, &[fast]);
    }
}

/// Copies for reading may rot on any number of disks.
fn read_often(life: &mut Life) {
    if !life.settled || life.exposed {
        return;
    }
    life.rig.machine.0.lock().fuse = None;
    for round in 0..4 {
        life.model.assert_is(&View::of(&life.fs));
        if round == 1 {
            life.let_pass(Duration::from_secs(1));
        }
        let has_copies = life.fs.store.pool.drives().iter().any(|drive| drive.cached_bytes() > 0);
        if round == 2 && has_copies && life.rng.bool() {
            life.note("copies for reading harmed");
            life.rig.with_each_disk(|disk| (0..5).for_each(|_| disk.flip_a_bit("cache/", &mut life.rng)));
        }
    }
}

fn set_away(life: &Life, disks: &[Location], away: bool) {
    disks.iter().for_each(|location| life.rig.with_disk(location, |disk| disk.away = away));
}

fn restart(life: &mut Life) -> Mounted {
    life.rig.machine.0.lock().fuse = None;
    life.cut_power();
    life.rig.open(Mode::ReadWrite).unwrap_or_else(|error| panic!("the pool does not open: {error}"))
}

/// Drains a pool that is well, and tells whether it then has a front again.
fn begin_a_front(life: &mut Life) -> bool {
    life.rig.machine.0.lock().fuse = None;
    if !life.settled || life.exposed || life.squeezed || !life.all_are_writable() {
        return false;
    }
    life.fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    life.model.acknowledge(None);
    finish(&life.fs, Drain::default()).unwrap();
    hand_over(life);
    life.fs.store.front.is_up()
}

/// The front goes on without a disk, and at the next mount that one is the only fast disk.
fn lose_all_but_one_that_has_left(life: &mut Life) {
    if !begin_a_front(life) {
        return;
    }
    (0..life.rng.usize(..6)).for_each(|_| work(life));
    life.fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    let Some(first) = life.fs.store.tree().front().map(|front| front.disks[0]) else { return };
    let (left, others): (Vec<Member>, Vec<Member>) =
        members(life).into_iter().partition(|member| member.id == first);
    let [left, others] =
        [left, others].map(|members| Vec::from_iter(members.into_iter().map(|member| member.location)));
    let known = life.model.view();
    set_away(life, &left, true);
    life.fs.change(Ino::ROOT, Default::default()).unwrap();
    life.fs.fsync(None).unwrap();
    (0..life.rng.usize(..6)).for_each(|_| work(life));
    let has_front = life.fs.store.front.is_up();
    set_away(life, &left, false);
    set_away(life, &others, true);
    (life.job, life.settled, life.protection) = (None, false, None);
    life.fs = restart(life);
    if has_front {
        life.note("only a disk that had left the front");
        assert!(!life.fs.store.is_writable(), "a pool is written that lacks acknowledged commits");
        assert!(View::of(&life.fs) == known, "the pool is not as that disk last saw it");
        if life.rng.bool() {
            discard(life, &others);
            _ = finish(&life.fs, Drain::default()).unwrap();
            assert!(View::of(&life.fs) == known, "a discard has changed the files");
            others.iter().for_each(|location| life.with_disk(location, |disk, _| disk.wipe()));
            (life.model, life.settled) = (Model::new(known), true);
            let old = Vec::from_iter(
                members(life)
                    .iter()
                    .filter(|member| others.contains(&member.location))
                    .map(|member| member.id),
            );
            _ = jobs::fast::exchange(&life.fs.open, &old, &others);
        }
    }
    set_away(life, &others, false);
    life.exposed = true;
    life.recover();
}

/// All fast disks go, at any moment from a hand-over to the end of the next drain.
fn lose_the_front(life: &mut Life) {
    if !begin_a_front(life) {
        return;
    }
    let (mut drained, mut snapshots) = (life.model.view(), life.snapshots.clone());
    let handed_over = life.fs.store.log.hold_commits().head();
    for _ in 0..life.rng.usize(..12) {
        if life.rng.usize(..6) == 0 && !life.is_dead() {
            super::snapshots::use_snapshots(life)
        } else {
            work(life)
        }
    }
    let drains = life.rng.bool() && !life.is_dead();
    if drains || (life.rng.bool() && !life.is_dead()) {
        life.arm();
        _ = if drains {
            finish(&life.fs, Drain::default()).is_ok()
        } else {
            life.fs.store.log.commit(Scope::Everything, Until::InShards).is_ok()
        };
    }
    life.check_no_harm();
    let gone: Vec<Location> = members(life).into_iter().map(|member| member.location).collect();
    set_away(life, &gone, true);
    (life.job, life.settled, life.protection) = (None, false, None);
    life.fs = restart(life);
    if fast::unheard(&life.fs.open).is_none() {
        life.note("fast disks lost after a drain");
        life.model.assert_may_be(&View::of(&life.fs));
        assert!(life.fs.store.is_writable(), "{:#?}", life.status());
        set_away(life, &gone, false);
        return life.recover();
    }
    life.note("front lost");
    let status = life.status();
    assert!(
        !life.fs.store.is_writable() && status.state == PoolState::Failed && status.as_of_unix.is_some(),
        "{status:#?}"
    );
    // The main disks may have got the tree of the next drain, and not yet the word that it is theirs.
    if drains && life.fs.store.log.hold_commits().head() > handed_over {
        (drained, snapshots) = (View::of(&life.fs), life.snapshots.clone());
        life.model.assert_may_be(&drained);
    }
    assert!(View::of(&life.fs) == drained, "the pool is not as it was after the last drain");
    snapshots.check(&life.fs);
    let writes = life.rig.machine.writes();
    (0..2).for_each(|_| life.let_pass(Duration::from_secs(400)));
    assert_eq!(life.rig.machine.writes(), writes, "a pool without its front was written");
    if life.rng.bool() {
        set_away(life, &gone, false);
        return life.recover();
    }
    discard(life, &gone);
    assert!(View::of(&life.fs) == drained, "a discard has changed the files");
    (life.model, life.snapshots, life.settled) = (Model::new(drained), snapshots, true);
    (0..life.rng.usize(..4)).for_each(|_| work(life));
    // They come back, with newer commits than the discard went on from.
    set_away(life, &gone, false);
    life.return_disks();
    assert!(!life.fs.store.log.is_fenced());
    life.recover();
    if life.fs.store.is_writable() && !life.is_dead() {
        life.rig.machine.0.lock().fuse = None;
        let old = Vec::from_iter(members(life).iter().map(|member| member.id));
        gone.iter().for_each(|location| life.with_disk(location, |disk, _| disk.wipe()));
        life.recover();
        life.rig.machine.0.lock().fuse = None;
        _ = jobs::fast::exchange(&life.fs.open, &old, &gone)
            .inspect_err(|error| trace(format_args!("{error}")));
    }
}

/// As often as it takes.
fn discard(life: &mut Life, gone: &[Location]) {
    while fast::unheard(&life.fs.open).is_some() {
        arm_at_times(life);
        let result = jobs::fast::discard(&life.fs.open);
        if life.is_dead() {
            life.note("crash in a discard");
            life.fs = restart(life);
        } else {
            result.unwrap();
            assert!(members(life).iter().all(|member| !gone.contains(&member.location)));
        }
    }
    life.rig.machine.0.lock().fuse = None;
    life.note("discarded");
    assert!(life.fs.store.is_writable(), "{:#?}", life.status());
}

#[test]
fn nothing_is_lost_with_fast_disks_but_what_is_discarded() {
    let mut census = Census::new();
    for_each_seed(150, |seed| Life::run_with_fast_disks(seed, &mut census));
    println!("{census:#?}");
    if seeds(150).count() >= 150 {
        let crashes =
            ["a drain", "a hand-over", "a discard", "narrowing the front", "a change of fast disks"];
        let others = [
            "drained",
            "front narrowed",
            "front lost",
            "only a disk that had left the front",
            "discarded",
            "fast disks lost after a drain",
            "fast disk added",
            "fast disk removed",
            "copies for reading harmed",
            "disk swapped for its copy",
        ];
        for what in crashes.map(|doing| format!("crash in {doing}")).iter().map(String::as_str).chain(others)
        {
            assert!(census.contains_key(what), "no seed had this: {what}");
        }
    }
}
