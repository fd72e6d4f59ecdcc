//! Faults of single disks, and healing the pool of them.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{Life, fast, rules};
use crate::control::PoolState;
use crate::disk::sim::{Mishap, SimDisk};
use crate::disk::{Location, Reason};
use crate::jobs::{self, Convert, JobError, Rebuild, Scrub};
use crate::pool::{Health, Majority, Role};
use crate::segment::Minimize;
use crate::simulator::rig::finish;
use crate::simulator::trace;
use crate::store::{Scope, StoreError, Until};

type Harm = dyn Fn(&mut SimDisk, &mut Rng);

impl Life<'_> {
    pub(super) fn inject_fault(&mut self) {
        let members = self.fs.store.settings().membership.members.clone();
        let location = members[self.rng.usize(..members.len())].location.clone();
        self.harm(location);
    }

    pub(super) fn may_fail(&self, location: &Location) -> bool {
        !self.exposed
            && (self.faulty.contains(location)
                || (self.faulty.len() < self.parity && fast::may_fail(self, location)))
    }

    pub(super) fn harm(&mut self, location: Location) {
        if !self.may_fail(&location) {
            return;
        }
        let mishap = |mishap: Mishap| move |disk: &mut SimDisk, _: &mut Rng| disk.mishap = Some(mishap);
        trace(format_args!("at {location}:"));
        let (what, fault, latent): (_, &Harm, _) = match self.rng.usize(..7) {
            0 | 1 => ("disk unplugged", &|disk, _| disk.away = true, false),
            2 => ("disk wiped", &|disk, _| disk.wipe(), false),
            3 => (
                "bits flipped",
                &|disk, rng| (0..rng.usize(1..12)).for_each(|_| disk.flip_a_bit("", rng)),
                true,
            ),
            4 => ("write misdirected", &mishap(Mishap::MisdirectedWrite), true),
            5 => ("sync failed", &mishap(Mishap::FailedSync), true),
            _ => ("write failed", &mishap(Mishap::FailedWrite), true),
        };
        self.note(what);
        self.with_disk(&location, fault);
        self.faulty.insert(location);
        self.latent |= latent;
        self.protection = None;
    }

    /// Plugs every disk in again, and lets the pool find them as its watch would.
    pub(super) fn return_disks(&mut self) {
        self.note("disks returned");
        self.is_stormy = false;
        self.rig.locations().iter().for_each(|location| {
            self.with_disk(location, |disk, _| (disk.away, disk.mishap) = (false, None))
        });
        for drive in self.fs.store.pool.drives().iter().filter(|drive| !drive.is_writable()) {
            _ = drive.release();
            drive.explain_absence(Health::Missing(Reason::other("unplugged")));
        }
        jobs::look_now(&self.fs.open);
        self.bring_online();
        if self.fs.store.log.is_fenced() && !self.is_dead() {
            self.recover();
        }
        _ = self.fs.open.begin_writing();
        _ = self.fs.store.log.commit(Scope::Metadata, Until::OnEveryDisk);
    }

    pub(super) fn heal(&mut self) -> Result<(), JobError> {
        self.note("healing");
        self.job = None;
        self.release();
        for _ in 0..2 {
            self.return_disks();
            if self.is_dead() {
                return Err(StoreError::NotDurable.into());
            }
            let membership = self.fs.store.settings().membership.clone();
            let mut beyond_help = membership.members.clone();
            beyond_help.retain(|member| {
                (matches!(member.role, Role::Active | Role::Fast) || membership.is_vacated(member.id))
                    && !self.fs.store.pool.drive(member.id).is_readable()
            });
            for member in &beyond_help {
                assert!(
                    self.faulty.contains(&member.location),
                    "{} is out for no reason: {:?}",
                    member.location,
                    self.fs.store.pool.drive(member.id).health()
                );
                self.with_disk(&member.location, |disk, _| disk.wipe());
                self.protection = None;
            }
            let pairs: Vec<_> = beyond_help.into_iter().map(|member| (member.id, member.location)).collect();
            jobs::replace(&self.fs.open, &pairs, Majority::Waived)?;
            jobs::reinstate(&self.fs.open, &Vec::from_iter(membership.rules.vacated))?;
            finish(
                &self.fs,
                Rebuild::new(if self.rng.bool() { Minimize::Read } else { Minimize::Transfer }, true),
            )?;
            finish(&self.fs, Scrub::new(true))?;
        }
        finish(&self.fs, Convert::default())?;
        rules::rebalance_domains(self)?;
        let (errors, status) = (finish(&self.fs, Scrub::new(false))?.errors_found, self.status());
        if self.is_dead() {
            return Err(StoreError::NotDurable.into());
        }
        assert!(
            errors == 0 && status.state == PoolState::Healthy && status.can_lose == status.parity,
            "{errors} errors: {status:#?}"
        );
        (self.faulty, self.latent, self.parity) = (BTreeSet::new(), false, status.parity);
        self.exposed = false;
        self.settle();
        Ok(())
    }
}
