//! An admin's orders that change disks or code, or start a job.

use std::sync::Arc;

use super::{Mount, Request};
use crate::code;
use crate::datasets::{self, SettingChange};
use crate::disk::Location;
use crate::jobs::{
    self, Compact, Convert, Drain, Extract, Forecast, Forecaster, JobError, Rebalance, Rebuild, Recompress,
    Runner, Scrub, Setting, Ticket,
};
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::Moment;
use crate::pool::{DiskId, Majority, Member, Role};
use crate::quorum::{OpenPool, fast, notes};
use crate::segment::{Compression, Minimize};
use crate::snapshots::{Manager, Replica};
use crate::store::{Scope, Store, Until};

pub struct Orders<'a> {
    pub open: &'a Arc<OpenPool>,
    pub runner: &'a Runner,
    pub snapshots: &'a Manager,
    /// Wherever the pool is mounted.
    pub mounts: Vec<Mount>,
}

pub fn refused(why: impl Into<String>) -> JobError {
    JobError::Refused(why.into())
}

pub fn check_quorum(open: &OpenPool) -> Result<(), JobError> {
    match open.why_read_only() {
        Some(why) => {
            Err(refused(format!("the pool cannot be changed: {why}. `regenctl status` says what to do")))
        }
        None => Ok(()),
    }
}

fn check_are_for_the_pool(settings: &[Setting]) -> Result<(), JobError> {
    let of_datasets = |setting: &&Setting| {
        matches!(setting, Setting::Quota(_) | Setting::Replicate(_) | Setting::Fast(_) | Setting::Inherit(_))
    };
    if let Some(setting) = settings.iter().find(of_datasets) {
        return Err(refused(format!(
            "that value of {} is for a dataset, and not for the pool; `regenctl dataset create` makes one of a folder",
            setting.key()
        )));
    }
    Ok(())
}

impl Orders<'_> {
    fn store(&self) -> &Store {
        self.open.store()
    }

    /// Makes the change that `request` asks for, and queues the job that follows from it, if any does.
    pub fn begin(&self, request: &Request, rate: Option<u64>) -> Result<Option<Arc<Ticket>>, JobError> {
        let store = self.store();
        let runner = self.runner;
        let (dataset, request) = (self.dataset_of(request)?, request.inner());
        let needs_quorum = matches!(
            request,
            Request::Compact { .. }
                | Request::Offline { .. }
                | Request::Add { .. }
                | Request::AddFast { .. }
                | Request::Set { .. }
                | Request::Rebalance { .. }
                | Request::Remove { .. }
                | Request::Convert { .. }
        );
        if needs_quorum || (matches!(request, Request::Rebuild { .. }) && fast::unheard(self.open).is_some())
        {
            check_quorum(self.open)?;
        }
        Ok(Some(match request {
            Request::Scrub { check, full: true, .. } => {
                self.doubt_listings();
                runner.request(Scrub::in_full(!check), rate, false)
            }
            Request::Scrub { check, .. } => {
                self.doubt_listings();
                runner.request(Scrub::new(!check), rate, !check && store.settings().agenda.scrub.is_some())
            }
            Request::Compact { .. } => runner.request(Compact::fully(), rate, false),
            Request::Rebuild { disks, onto, links, minimize, .. } => {
                let vacated = store.settings().membership.rules.vacated.clone();
                self.replace(disks, onto)?;
                if disks.is_empty() && onto.is_empty() && store.is_writable() {
                    jobs::reinstate(self.open, &Vec::from_iter(vacated.iter().copied()))?;
                    jobs::vacate(self.open, &jobs::lost_members(store))?;
                }
                notes::remember_links(self.open, links);
                self.doubt_listings();
                if !store.is_writable() {
                    return Ok(None);
                }
                let rebuild = runner.request(Rebuild::new(*minimize, true), rate, true);
                if vacated.is_subset(&store.settings().membership.rules.vacated) {
                    rebuild
                } else {
                    self.refill(rate)
                }
            }
            Request::Add { disks, links, spare, domain, .. } => {
                self.check_outside_mount(disks)?;
                jobs::add(
                    self.open,
                    disks,
                    if *spare { Role::Spare } else { Role::Active },
                    domain.as_ref(),
                )?;
                notes::remember_links(self.open, links);
                if *spare {
                    return Ok(None);
                }
                // A vacated disk whose place was taken is dropped by a rebuild.
                if store
                    .settings()
                    .membership
                    .members
                    .iter()
                    .any(|member| member.role == Role::Leaving { successor: None })
                {
                    runner.request(Rebuild::new(Minimize::Read, false), rate, true);
                }
                self.refill(rate)
            }
            Request::AddFast { disks, links } => {
                self.check_outside_mount(disks)?;
                jobs::fast::exchange(self.open, &[], disks)?;
                notes::remember_links(self.open, links);
                return Ok(None);
            }
            Request::Drain { discard, .. } => {
                if *discard {
                    jobs::fast::discard(self.open)?;
                }
                if !store.front.may_drain() {
                    check_quorum(self.open)?;
                }
                _ = store.log.commit(Scope::Everything, Until::Durable);
                runner.request(Drain::default(), rate, true)
            }
            Request::Set { settings, .. } if dataset != DatasetId::POOL => {
                SettingChange { manager: self.snapshots, dataset, settings }.run()?;
                return Ok(None);
            }
            Request::Set { disks, settings, .. } => {
                check_are_for_the_pool(settings)?;
                let needs_moves = jobs::set(self.open, &self.members_at(disks)?, settings)?;
                for setting in settings {
                    match *setting {
                        Setting::Snapshots(schedule) => self.snapshots.set_schedule(schedule)?,
                        Setting::Compression(compression) => {
                            let was_off = self.open.store().tree().compression == Compression::Off;
                            self.open.set_compression(compression)?;
                            if was_off && compression != Compression::Off {
                                self.restart_a_transfer_that_filled_the_pool()?;
                            }
                        }
                        _ => {}
                    }
                }
                if !needs_moves {
                    return Ok(None);
                }
                self.refill(rate)
            }
            Request::Rebalance { .. } => {
                self.open.change_settings(|settings| settings.agenda.rebalance = true)?;
                self.refill(rate)
            }
            Request::Remove { disks, .. } => {
                jobs::remove(self.open, &self.members_at(disks)?)?;
                runner.request(Rebuild::new(Minimize::Read, false), rate, true)
            }
            Request::Offline { disks, writing } => {
                jobs::take_offline(self.open, &self.members(disks)?, *writing)?;
                return Ok(None);
            }
            Request::Online { disks, .. } => {
                jobs::bring_online(self.open, &self.members(disks)?)?;
                if !store.is_writable() {
                    return Ok(None);
                }
                let is_reinstated = jobs::reinstate(self.open, &self.members_at(disks)?)?;
                let rebuild = runner.request(Rebuild::new(Minimize::Read, true), rate, true);
                if is_reinstated { self.refill(rate) } else { rebuild }
            }
            Request::Convert { .. } if dataset != DatasetId::POOL => {
                runner.request(Recompress::new(dataset), rate, false)
            }
            Request::Convert { same_code: true, .. } => {
                jobs::convert(self.open, store.settings().code.clone())?;
                runner.request(Convert::default(), rate, true)
            }
            Request::Convert { data, parity, code, helpers, .. } => {
                let (data, parity) = self.shape_for(*data, *parity);
                jobs::convert(
                    self.open,
                    code::choose(*code, data, parity, *helpers)
                        .map_err(|error| refused(error.to_string()))?,
                )?;
                runner.request(Convert::default(), rate, true)
            }
            Request::Extract { to, snapshot, .. } => {
                let moment = snapshot
                    .as_ref()
                    .map_or(Ok(Moment::Shown), |name| self.snapshots.of(dataset).moment_of(name))?;
                if to.is_url() {
                    return Err(refused(
                        "--to takes a directory of this machine, not a bucket or a disk over ssh",
                    ));
                }
                self.check_outside_mount(std::slice::from_ref(to))?;
                let settings = store.settings();
                let mut disks =
                    settings.membership.members.iter().map(|member| self.open.whereabouts(member));
                if let Some(disk) = disks.find(|disk| disk.contains(to)) {
                    return Err(refused(format!(
                        "{to} is inside the disk {disk}; extract to some other place"
                    )));
                }
                runner.request(Extract::new(store, to.path(), moment, dataset.0)?, rate, false)
            }
            _ => return Ok(None),
        }))
    }

    /// What `request` would come to, for a dataset or the pool.
    pub fn forecast(&self, request: &Request, dataset: DatasetId) -> Result<Forecast, JobError> {
        let store = self.store();
        let forecaster = Forecaster { open: self.open, rate: request.job().and_then(|job| job.rate) };
        if !matches!(request, Request::Rebuild { .. }) {
            check_quorum(self.open)?;
        }
        self.check_outside_mount(request.destinations())?;
        match request {
            Request::Add { disks, spare, domain, .. } => {
                forecaster.add(disks, if *spare { Role::Spare } else { Role::Active }, domain.as_ref())
            }
            Request::AddFast { disks, .. } => {
                jobs::fast::check_may_be_fast(disks).and_then(|()| forecaster.add(disks, Role::Fast, None))
            }
            Request::Remove { disks, .. } => forecaster.remove(&self.members_at(disks)?),
            Request::Rebuild { disks, onto, .. } => forecaster.replace(&self.replacements(disks, onto)?),
            Request::Set { .. } if dataset != DatasetId::POOL => Ok(forecaster.nothing()),
            Request::Set { disks, settings, .. } => {
                check_are_for_the_pool(settings)?;
                forecaster.set(&self.members_at(disks)?, settings)
            }
            Request::Convert { .. } if dataset != DatasetId::POOL => Ok(forecaster.recompress(dataset)),
            Request::Convert { same_code: true, .. } => forecaster.convert(&store.settings().code),
            Request::Convert { data, parity, code, helpers, .. } => {
                let (data, parity) = self.shape_for(*data, *parity);
                forecaster.convert(
                    &code::choose(*code, data, parity, *helpers)
                        .map_err(|error| refused(error.to_string()))?,
                )
            }
            _ => Err(refused("this command has no dry run")),
        }
    }

    pub fn dataset_of(&self, request: &Request) -> Result<DatasetId, JobError> {
        datasets::find(&self.store().tree(), request.path())
    }

    /// The data and parity shards that `convert` takes, where they are not given.
    pub fn shape_for(&self, data: Option<usize>, parity: Option<usize>) -> (usize, usize) {
        let settings = self.store().settings();
        let parity = parity.unwrap_or(settings.code.parity.into());
        let disks =
            settings.membership.active().count().saturating_sub(settings.membership.rules.spare_left());
        (data.unwrap_or(disks.min(code::MAX_SHARDS).saturating_sub(parity)), parity)
    }

    /// So that what has come of it is stored anew.
    fn restart_a_transfer_that_filled_the_pool(&self) -> Result<(), JobError> {
        let capacity = self.open.store().space.capacity();
        match Replica::hold(self.snapshots) {
            Ok(replica) if capacity.available < capacity.used / 9 => replica.drop_unfinished(),
            _ => Ok(()),
        }
    }

    /// It runs after any rebuild.
    fn refill(&self, rate: Option<u64>) -> Arc<Ticket> {
        self.runner.request(Rebalance::default(), rate, false)
    }

    /// The disks may have lost shards under the mount. Those of a pool that is not mounted have just been listed.
    fn doubt_listings(&self) {
        if !self.mounts.is_empty() {
            jobs::doubt_listings(self.store());
        }
    }

    fn members(&self, locations: &[Location]) -> Result<Vec<Member>, JobError> {
        locations.iter().map(|location| jobs::find_member(self.store(), location)).collect()
    }

    pub fn members_at(&self, locations: &[Location]) -> Result<Vec<DiskId>, JobError> {
        Ok(self.members(locations)?.iter().map(|member| member.id).collect())
    }

    fn check_outside_mount(&self, locations: &[Location]) -> Result<(), JobError> {
        for Mount { point, .. } in &self.mounts {
            if let Some(location) =
                locations.iter().find(|location| point.contains(location) || location.contains(point))
            {
                return Err(refused(format!(
                    "{location} overlaps the pool's own mount point {point}; name some other place"
                )));
            }
        }
        Ok(())
    }

    /// Gives lost or ailing disks their successors, as `rebuild`'s flags say.
    fn replace(&self, disks: &[Location], onto: &[Location]) -> Result<(), JobError> {
        if disks.is_empty() && onto.is_empty() {
            jobs::readmit_unwritable(self.open);
        }
        jobs::replace(self.open, &self.replacements(disks, onto)?, Majority::Waived)
    }

    /// Each disk that those flags replace, and the place of its successor.
    pub fn replacements(
        &self,
        disks: &[Location],
        onto: &[Location],
    ) -> Result<Vec<(DiskId, Location)>, JobError> {
        let (store, settings) = (self.store(), self.store().settings());
        self.check_outside_mount(onto)?;

        if onto.is_empty() {
            for (member, disk) in self.members(disks)?.iter().zip(disks) {
                if !store.pool.drive(member.id).is_readable()
                    && jobs::is_only_a_mount_point(self.open, member, disk)
                {
                    return Err(refused(format!(
                        "no filesystem is mounted for {disk}; mount one, or name the path with --onto too if the shards should go there"
                    )));
                }
            }
        }
        let mut old = self.members_at(disks)?;
        if old.is_empty() && !onto.is_empty() {
            old =
                settings.membership.active().filter(|&disk| !store.pool.drive(disk).is_writable()).collect();
            if old.is_empty() {
                old.extend(
                    settings
                        .membership
                        .with_role(Role::Fast)
                        .filter(|&disk| !store.pool.drive(disk).is_writable()),
                );
            }
            if old.is_empty() {
                old.extend(settings.membership.rules.vacated.iter().take(onto.len()));
            }
        }
        let mut pairs: Vec<(DiskId, Location)> = match onto {
            [] if old.is_empty() => jobs::blank_members(self.open),
            [] => old.iter().copied().zip(disks.iter().cloned()).collect(),
            _ => old.iter().copied().zip(onto.iter().cloned()).collect(),
        };
        // The same command again, after an interruption or after the daemon began by itself, only follows the job.
        let under_way = |location: &Location| {
            jobs::find_member(store, location).is_ok_and(|new| {
                new.role == Role::Active
                    && settings.membership.predecessor(new.id).is_some()
                    && store.pool.drive(new.id).is_writable()
            })
        };
        pairs.retain(|pair| !under_way(&pair.1));
        if !onto.is_empty() && old.len() != onto.len() && !onto.iter().all(under_way) {
            return Err(refused(format!(
                "{} disks are missing and --onto names {}; give each --onto its --disk",
                old.len(),
                onto.len()
            )));
        }
        if let Some((_, working)) = pairs.iter().find(|(old, onto)| {
            store.pool.drive(*old).is_readable() && store.pool.drive(*old).location().as_ref() == Some(onto)
        }) {
            return Err(refused(format!(
                "{working} is in use; to move its shards to another disk, add --onto NEW"
            )));
        }
        Ok(pairs)
    }
}
