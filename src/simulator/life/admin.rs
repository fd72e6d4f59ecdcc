//! An admin's hands: disks, the code and compression change, and the pool is remounted.

use std::time::Instant;

use super::{Life, MAX_DISKS};
use crate::code::Kind;
use crate::jobs::{self, Writing};
use crate::pool::{Majority, Role};
use crate::quorum::Mode;
use crate::segment::Compression;
use crate::simulator::rig::{Rig, random_code};
use crate::simulator::trace;
use crate::store::StoreError;

impl Life<'_> {
    /// The disk counts as faulty from then on. It stays out through crashes, until the disks are returned.
    pub(super) fn take_offline(&mut self) {
        let members = self.fs.store.settings().membership.members.clone();
        let member = &members[self.rng.usize(..members.len())];
        if !self.may_fail(&member.location) {
            return;
        }
        self.doing = "crash in going offline";
        self.faulty.insert(member.location.clone());
        if self.rng.usize(..4) == 0 {
            self.arm();
        }
        match jobs::take_offline(&self.fs.open, std::slice::from_ref(member), Writing::MayStop) {
            Ok(()) if self.is_dead() => {}
            Ok(()) => {
                self.note("disk taken offline");
                if self.settled {
                    self.model.acknowledge(None);
                }
                self.do_chores();
                assert!(
                    self.fs.store.pool.drive(member.id).closes_by(Instant::now()),
                    "an offline disk is in use"
                );
            }
            Err(error) => trace(format_args!("not offline: {error}")),
        }
    }

    pub(super) fn bring_online(&mut self) {
        let pool = &self.fs.store.pool;
        let mut offline = self.fs.store.settings().membership.members.clone();
        offline.retain(|member| pool.is_offline(member.id));
        if !offline.is_empty() {
            // One that was wiped meanwhile is refused, and then rebuilt.
            _ = jobs::bring_online(&self.fs.open, &offline);
        }
    }

    pub(super) fn change_compression(&mut self) {
        self.doing = "crash in a change of compression";
        let setting =
            [Compression::Off, Compression::Zstd(Some(1)), Compression::Zstd(None)][self.rng.usize(..3)];
        if self.fs.store.is_writable() && self.fs.open.set_compression(setting).is_ok() {
            self.note("compression changed");
        }
    }

    /// Makes the pool read-only for a while, in which no disk may change.
    pub(super) fn only_read_for_a_while(&mut self) {
        self.doing = "crash in a remount";
        self.job = None;
        if self.rng.usize(..4) == 0 {
            self.arm();
        }
        if self.fs.open.set_mode(Mode::ReadOnly).is_err() || self.is_dead() {
            return;
        }
        self.note("remounted read-only");
        let before = self.rig.machine.writes();
        if self.settled {
            self.model.acknowledge(None);
        }
        for _ in 0..3 {
            self.do_chores();
            _ = self.fs.open.begin_writing();
            self.fs.store.tick();
        }
        let refused = self.fs.change(crate::meta::Ino::ROOT, Default::default());
        assert_eq!(refused, Err(StoreError::ReadOnly.into()));
        assert!(self.rig.machine.writes() == before, "a read-only pool changed a disk");
        if self.rng.usize(..4) == 0 || self.fs.open.set_mode(Mode::ReadWrite).is_err() {
            self.recover();
        }
    }

    pub(super) fn change_pool(&mut self) {
        self.doing = "crash in a change of disks or code";
        let (fresh, active) = (
            Rig::location(self.rig.locations().len()),
            self.fs.store.settings().membership.active().collect::<Vec<_>>(),
        );
        let (disk, room) = (
            active[self.rng.usize(..active.len())],
            self.rig.locations().len() < MAX_DISKS + 4 * usize::from(self.has_fast_disks),
        );
        if self.rng.usize(..4) == 0 {
            self.arm();
        }
        let (what, result) = match self.rng.usize(..4) {
            _ if !self.fs.store.is_writable() => return,
            0 if room => ("disk added", jobs::add(&self.fs.open, &[fresh], Role::Active, None)),
            1 if room => {
                ("disk replaced", jobs::replace(&self.fs.open, &[(disk, fresh)], Majority::Required))
            }
            2 => ("disk removed", jobs::remove(&self.fs.open, &[disk])),
            _ => {
                let code = random_code(&mut self.rng);
                if self.exposed || usize::from(code.parity) < self.faulty.len() {
                    return;
                }
                self.may_drift |= code.kind == Kind::Approximate;
                self.parity = self.parity.min(code.parity.into());
                trace(format_args!("to {code}:"));
                ("code changed", jobs::convert(&self.fs.open, code))
            }
        };
        match result {
            Ok(()) => self.note(what),
            Err(error) => trace(format_args!("not {what}: {error}")),
        }
    }
}
