//! Spare space and failure domains: setting them, rebuilding into the one, and losing the other.

use std::cell::Cell;
use std::sync::Arc;

use super::Life;
use crate::control::PoolState;
use crate::jobs::{self, Exposure, Job, JobError, Pace, Rebalance, Rebuild, Setting, Tally};
use crate::pool::{DiskId, Member};
use crate::segment::{Minimize, Segment};
use crate::simulator::rig::finish;
use crate::simulator::trace;

/// Many of these are refused, since the disks cannot keep them.
pub(super) fn set_a_rule(life: &mut Life) {
    life.doing = "crash in setting a rule";
    let active: Vec<DiskId> = life.fs.store.settings().membership.active().collect();
    let count = life.rng.usize(1..4);
    let disks = life.rng.choose_multiple(active, count);
    let (what, setting) = match life.rng.usize(..6) {
        0..3 => ("spare space set", Setting::SpareSpace(life.rng.u8(..3))),
        3 => ("domain cleared", Setting::Domain(None)),
        _ => ("domain set", Setting::Domain(life.rng.u8(..3).to_string().parse().ok())),
    };
    trace(format_args!("{setting:?} for {disks:?}"));
    if life.fs.store.is_writable() && jobs::set(&life.fs.open, &disks, &[setting]).is_ok() {
        life.note(what);
    }
}

/// A disk goes while those that could take one of its shards are full, so others have to make way.
pub(super) fn rebuild_by_a_detour(life: &mut Life) {
    life.doing = "crash in a rebuild into spare space";
    let membership = life.fs.store.settings().membership.clone();
    let active: Vec<&Member> = membership.active().filter_map(|disk| membership.get(disk)).collect();
    let is_well = life.faulty.is_empty() && !life.squeezed && life.status().state == PoolState::Healthy;
    if active.len() < life.fs.store.shape().shards() + 2 || life.exposed || !is_well {
        return;
    }
    if jobs::set(&life.fs.open, &[], &[Setting::SpareSpace(1)]).is_err() {
        return;
    }
    let lost = active[life.rng.usize(..active.len())];
    life.job = None;
    let Some(bulk) = life.write_bulk() else { return };
    life.strand_a_shard_of(lost.id);
    unplug(life, lost);
    if life.rng.usize(..4) == 0 {
        life.arm();
    }
    let before = life.fs.store.overview();
    if life.fs.store.is_writable() && jobs::vacate(&life.fs.open, &[lost.id]).is_ok() {
        life.run_checked(Rebuild::new(Minimize::Read, true));
    }
    let after = life.fs.store.overview();
    let has_moved = |old: &Arc<Segment>| {
        let has_left =
            |new: &Arc<Segment>| old.disks.iter().any(|disk| *disk != lost.id && !new.disks.contains(disk));
        after.segments.get(old.id).is_some_and(has_left)
    };
    if before.segments.iter().any(has_moved) && after.segments.bytes_on(lost.id) == 0 {
        life.note("rebuilt by a detour");
    }
    life.release();
    life.fs.forget(bulk, 1);
}

/// A disk goes, and is rebuilt into spare space. Halfway, another may go or the first come back.
pub(super) fn rebuild_into_spare_space(life: &mut Life) {
    let membership = life.fs.store.settings().membership.clone();
    let active: Vec<&Member> = membership.active().filter_map(|disk| membership.get(disk)).collect();
    let lost = active[life.rng.usize(..active.len())];
    let was_well = life.faulty.is_empty() && !life.squeezed && life.status().state == PoolState::Healthy;
    if membership.rules.spare_left() == 0 || life.exposed || life.faulty.len() >= life.parity {
        return;
    }
    life.doing = "crash in a rebuild into spare space";
    life.job = None;
    unplug(life, lost);
    if life.rng.usize(..4) == 0 {
        life.arm();
    }
    if !life.fs.store.is_writable()
        || !jobs::vacate(&life.fs.open, &[lost.id]).is_ok_and(|disks| disks == [lost.id])
    {
        return;
    }
    life.note("disk vacated");
    let mut rebuild = Rebuild::new(Minimize::Read, true);
    let left = Cell::new(life.rng.usize(..3));
    // The daemon looks first whether there is work, and a command does not.
    if life.rng.bool() {
        rebuild.has_work(&life.fs.store);
    }
    let mut tally = Tally::default();
    let goes_on = |_: &Tally| left.replace(left.get().saturating_sub(1)) > 0;
    _ = rebuild.step(&life.fs.open, Pace::Full(&goes_on), &mut tally);
    assert!(tally.done <= tally.total, "{tally:?}");
    life.check_no_harm();
    let is_halfway = life.fs.store.tree().segments.bytes_on(lost.id) > 0;
    let second = active[life.rng.usize(..active.len())];
    match life.rng.usize(..4) {
        _ if life.is_dead() => {}
        0 | 3 if life.faulty.len() < life.parity && second.id != lost.id => {
            life.note(if is_halfway { "second loss in mid-rebuild" } else { "second loss" });
            unplug(life, second);
            _ = jobs::vacate(&life.fs.open, &jobs::lost_members(&life.fs.store));
            _ = finish(&life.fs, rebuild);
        }
        1 => {
            life.note(if is_halfway { "return in mid-rebuild" } else { "return" });
            life.return_disks();
            if life.rng.bool() {
                _ = jobs::reinstate(&life.fs.open, &[lost.id]);
            }
            life.job = Some((Box::new(rebuild), Tally::default()));
        }
        _ => {
            let result = finish(&life.fs, rebuild);
            let status = life.status();
            let is_whole = status.state == PoolState::Healthy && status.can_lose >= life.parity;
            assert!(
                is_whole || !was_well || life.is_dead() || has_wider_segments(life),
                "{result:?}: {status:#?}"
            );
            if is_whole {
                life.note("rebuilt into spare space");
            }
        }
    }
}

/// Whether an unfinished conversion has left segments that need more disks than are active.
fn has_wider_segments(life: &Life) -> bool {
    let now = life.fs.store.overview();
    now.segments.iter().any(|segment| segment.disks.len() > now.settings.membership.active().count())
}

fn unplug(life: &mut Life, member: &Member) {
    trace(format_args!("{} goes", member.location));
    life.with_disk(&member.location, |disk, _| disk.away = true);
    life.faulty.insert(member.location.clone());
    life.protection = None;
    jobs::look_now(&life.fs.open);
    life.fs.store.log.refresh();
}

/// In a pool that is well and has room, a rebalancing leaves no domain crowded, and loses none that it could lose before.
pub(super) fn rebalance_domains(life: &mut Life) -> Result<(), JobError> {
    if life.fs.store.settings().membership.rules.domains.is_empty() {
        return Ok(());
    }
    let before = Exposure::of(&life.fs.open);
    finish(&life.fs, Rebalance::default())?;
    let after = Exposure::of(&life.fs.open);
    assert!(life.is_dead() || (!after.is_crowded && after.can_lose_domains >= before.can_lose_domains));
    if before.is_crowded {
        life.note("domains uncrowded");
    }
    Ok(())
}

/// The members of any `count` domains.
pub(super) fn some_domains(life: &mut Life, count: usize) -> Vec<Member> {
    let mut membership = life.fs.store.settings().membership.clone();
    let groups = membership.rules.groups();
    let all: std::collections::BTreeSet<_> = membership.active().map(|disk| groups.of(disk)).collect();
    let chosen = life.rng.choose_multiple(all, count);
    membership.members.retain(|member| chosen.contains(&groups.of(member.id)));
    if membership.members.len() > count {
        life.note("whole domain lost");
    }
    membership.members
}
