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

impl Life<'_> {
    /// Many of these are refused, since the disks cannot keep them.
    pub(super) fn set_a_rule(&mut self) {
        self.doing = "crash in setting a rule";
        let active: Vec<DiskId> = self.fs.store.settings().membership.active().collect();
        let count = self.rng.usize(1..4);
        let disks = self.rng.choose_multiple(active, count);
        let (what, setting) = match self.rng.usize(..6) {
            0..3 => ("spare space set", Setting::SpareSpace(self.rng.u8(..3))),
            3 => ("domain cleared", Setting::Domain(None)),
            _ => ("domain set", Setting::Domain(self.rng.u8(..3).to_string().parse().ok())),
        };
        trace(format_args!("{setting:?} for {disks:?}"));
        if self.fs.store.is_writable() && jobs::set(&self.fs.open, &disks, &[setting]).is_ok() {
            self.note(what);
        }
    }

    /// A disk goes while those that could take one of its shards are full, so others have to make way.
    pub(super) fn rebuild_by_a_detour(&mut self) {
        self.doing = "crash in a rebuild into spare space";
        let membership = self.fs.store.settings().membership.clone();
        let active: Vec<&Member> = membership.active().filter_map(|disk| membership.get(disk)).collect();
        let is_well = self.faulty.is_empty() && !self.squeezed && self.status().state == PoolState::Healthy;
        if active.len() < self.fs.store.shape().shards() + 2 || self.exposed || !is_well {
            return;
        }
        if jobs::set(&self.fs.open, &[], &[Setting::SpareSpace(1)]).is_err() {
            return;
        }
        let lost = active[self.rng.usize(..active.len())];
        self.job = None;
        let Some(bulk) = self.write_bulk() else { return };
        self.strand_a_shard_of(lost.id);
        self.unplug(lost);
        if self.rng.usize(..4) == 0 {
            self.arm();
        }
        let before = self.fs.store.overview();
        if self.fs.store.is_writable() && jobs::vacate(&self.fs.open, &[lost.id]).is_ok() {
            self.run_checked(Rebuild::new(Minimize::Read, true));
        }
        let after = self.fs.store.overview();
        let has_moved = |old: &Arc<Segment>| {
            let has_left = |new: &Arc<Segment>| {
                old.disks.iter().any(|disk| *disk != lost.id && !new.disks.contains(disk))
            };
            after.segments.get(old.id).is_some_and(has_left)
        };
        if before.segments.iter().any(has_moved) && after.segments.bytes_on(lost.id) == 0 {
            self.note("rebuilt by a detour");
        }
        self.release();
        self.fs.forget(bulk, 1);
    }

    /// A disk goes, and is rebuilt into spare space. Halfway, another may go or the first come back.
    pub(super) fn rebuild_into_spare_space(&mut self) {
        let membership = self.fs.store.settings().membership.clone();
        let active: Vec<&Member> = membership.active().filter_map(|disk| membership.get(disk)).collect();
        let lost = active[self.rng.usize(..active.len())];
        let was_well = self.faulty.is_empty() && !self.squeezed && self.status().state == PoolState::Healthy;
        if membership.rules.spare_left() == 0 || self.exposed || self.faulty.len() >= self.parity {
            return;
        }
        self.doing = "crash in a rebuild into spare space";
        self.job = None;
        self.unplug(lost);
        if self.rng.usize(..4) == 0 {
            self.arm();
        }
        if !self.fs.store.is_writable()
            || !jobs::vacate(&self.fs.open, &[lost.id]).is_ok_and(|disks| disks == [lost.id])
        {
            return;
        }
        self.note("disk vacated");
        let mut rebuild = Rebuild::new(Minimize::Read, true);
        let left = Cell::new(self.rng.usize(..3));
        // The daemon looks first whether there is work, and a command does not.
        if self.rng.bool() {
            rebuild.has_work(&self.fs.store);
        }
        let mut tally = Tally::default();
        let goes_on = |_: &Tally| left.replace(left.get().saturating_sub(1)) > 0;
        _ = rebuild.step(&self.fs.open, Pace::Full(&goes_on), &mut tally);
        assert!(tally.done <= tally.total, "{tally:?}");
        self.check_no_harm();
        let is_halfway = self.fs.store.tree().segments.bytes_on(lost.id) > 0;
        let second = active[self.rng.usize(..active.len())];
        match self.rng.usize(..4) {
            _ if self.is_dead() => {}
            0 | 3 if self.faulty.len() < self.parity && second.id != lost.id => {
                self.note(if is_halfway { "second loss in mid-rebuild" } else { "second loss" });
                self.unplug(second);
                _ = jobs::vacate(&self.fs.open, &jobs::lost_members(&self.fs.store));
                _ = finish(&self.fs, rebuild);
            }
            1 => {
                self.note(if is_halfway { "return in mid-rebuild" } else { "return" });
                self.return_disks();
                if self.rng.bool() {
                    _ = jobs::reinstate(&self.fs.open, &[lost.id]);
                }
                self.job = Some((Box::new(rebuild), Tally::default()));
            }
            _ => {
                let result = finish(&self.fs, rebuild);
                let status = self.status();
                let is_whole = status.state == PoolState::Healthy && status.can_lose >= self.parity;
                assert!(
                    is_whole || !was_well || self.is_dead() || self.has_wider_segments(),
                    "{result:?}: {status:#?}"
                );
                if is_whole {
                    self.note("rebuilt into spare space");
                }
            }
        }
    }

    /// Whether an unfinished conversion has left segments that need more disks than are active.
    fn has_wider_segments(&self) -> bool {
        let now = self.fs.store.overview();
        now.segments.iter().any(|segment| segment.disks.len() > now.settings.membership.active().count())
    }

    fn unplug(&mut self, member: &Member) {
        trace(format_args!("{} goes", member.location));
        self.with_disk(&member.location, |disk, _| disk.away = true);
        self.faulty.insert(member.location.clone());
        self.protection = None;
        jobs::look_now(&self.fs.open);
        self.fs.store.log.refresh();
    }

    /// In a pool that is well and has room, a rebalancing leaves no domain crowded, and loses none that it could lose before.
    pub(super) fn rebalance_domains(&mut self) -> Result<(), JobError> {
        if self.fs.store.settings().membership.rules.domains.is_empty() {
            return Ok(());
        }
        let before = Exposure::of(&self.fs.open);
        finish(&self.fs, Rebalance::default())?;
        let after = Exposure::of(&self.fs.open);
        assert!(self.is_dead() || (!after.is_crowded && after.can_lose_domains >= before.can_lose_domains));
        if before.is_crowded {
            self.note("domains uncrowded");
        }
        Ok(())
    }

    /// The members of any `count` domains.
    pub(super) fn some_domains(&mut self, count: usize) -> Vec<Member> {
        let mut membership = self.fs.store.settings().membership.clone();
        let groups = membership.rules.groups();
        let all: std::collections::BTreeSet<_> = membership.active().map(|disk| groups.of(disk)).collect();
        let chosen = self.rng.choose_multiple(all, count);
        membership.members.retain(|member| chosen.contains(&groups.of(member.id)));
        if membership.members.len() > count {
            self.note("whole domain lost");
        }
        membership.members
    }
}
