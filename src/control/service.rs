//! An open pool with its background threads, answering requests.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::events::Events;
use super::{Done, Identity, JobOptions, JobReport, Mount, Request, Status};
use crate::code;
use crate::disk::Location;
use crate::jobs::{
    self, Compact, Convert, Ending, Exposure, Extract, JobError, JobView, Policy, Rebalance, Rebuild, Runner,
    Scrub, Ticket, Watch,
};
use crate::pool::{DiskId, Majority, Role};
use crate::quorum::{Mode, OpenPool};
use crate::segment::Minimize;
use crate::store::{Scope, Store};

const TICK: Duration = Duration::from_millis(250);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

pub struct Service {
    open: Arc<OpenPool>,
    pub mount: Option<Mount>,
    runner: Arc<Runner>,
    /// Each thread ends when its sender is dropped.
    threads: Mutex<Vec<(Sender<()>, JoinHandle<()>)>>,
    /// Requests that change members or code take turns.
    changing: Mutex<()>,
    closed: OnceLock<Result<(), String>>,
}

fn refused(why: impl Into<String>) -> JobError {
    JobError::Refused(why.into())
}

impl Service {
    pub fn start(
        open: Arc<OpenPool>,
        mount: Option<Mount>,
        policy: Policy,
        on_event: Option<PathBuf>,
    ) -> Arc<Service> {
        let runner = Runner::start(open.clone());
        let mut watch = Watch::new(open.clone(), runner.clone());
        let (threads, changing, closed) = Default::default();
        let service = Arc::new(Service { open: open.clone(), mount, runner, threads, changing, closed });
        // Apart, because a commit may wait for a hung disk until the watch gives up on it.
        service.every_tick(move || watch.round(policy));
        service.every_tick(move || {
            // Without a quorum this fails, which `why_read_only` tells.
            _ = open.begin_writing();
            open.store().tick();
        });
        if service.mount.is_some() {
            let (mut events, own) = (Events::new(on_event), service.clone());
            service.every_tick(move || events.poll(&own));
        }
        service
    }

    pub fn store(&self) -> &Store {
        self.open.store()
    }

    fn every_tick(&self, mut work: impl FnMut() + Send + 'static) {
        let (keep_going, stopped) = crossbeam_channel::bounded(0);
        let thread = thread::spawn(move || {
            work();
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                work();
            }
        });
        self.threads.lock().push((keep_going, thread));
    }

    /// Stops the jobs, commits, and lets go of the disks.
    pub fn close(&self) -> Result<(), String> {
        let close = || {
            self.runner.stop();
            // The watch runs to the end: the last commit may need it to give up on a disk.
            let result = self
                .store()
                .close()
                .map_err(|error| format!("the last changes could not be committed: {error}"));
            for (keep_going, thread) in std::mem::take(&mut *self.threads.lock()) {
                drop(keep_going);
                _ = thread.join();
            }
            result
        };
        self.closed.get_or_init(close).clone()
    }

    pub fn status(&self) -> Status {
        self.status_given(&Exposure::of(&self.open))
    }

    fn jobs(&self) -> Vec<JobView> {
        self.runner.views()
    }

    fn status_given(&self, exposure: &Exposure) -> Status {
        Status::of(&self.open, exposure, self.mount.as_ref().map(|mount| &mount.point), self.jobs())
    }

    /// Serves one request. A job reports to `progress`, and is left to itself once that returns false.
    pub fn handle(
        &self,
        request: &Request,
        progress: &mut dyn FnMut(&JobView) -> bool,
    ) -> Result<Done, String> {
        let steer = |action: &dyn Fn()| {
            let jobs = self.jobs();
            action();
            Ok(Done::Jobs(jobs))
        };
        match request {
            Request::Identify => Ok(Done::Identity(self.identity())),
            Request::Status => {
                jobs::look_now(&self.open);
                Ok(Done::Status(Box::new(self.status())))
            }
            Request::Pause => steer(&|| self.runner.set_paused(true)),
            Request::Resume => steer(&|| self.runner.set_paused(false)),
            Request::Cancel => steer(&|| self.cancel()),
            Request::AwaitClose => self.closed.wait().clone().map(|()| Done::Closed),
            _ => self
                .run_job(request, request.job().unwrap_or_default(), progress)
                .map_err(|error| error.to_string()),
        }
    }

    fn identity(&self) -> Identity {
        let members = &self.store().settings().membership.members;
        let disks = members
            .iter()
            .map(|member| self.store().pool.drive(member.id).location().unwrap_or(member.location.clone()))
            .collect();
        let closing = self.runner.is_stopping() || self.mount.as_ref().is_some_and(|mount| !mount.exists());
        Identity { mountpoint: self.mount.as_ref().map(|mount| mount.point.clone()), disks, closing }
    }

    fn cancel(&self) {
        self.runner.cancel();
        if self.store().is_writable() {
            self.store().update_settings(|settings| {
                (settings.agenda.scrub, settings.agenda.convert, settings.agenda.rebalance) =
                    (None, false, false)
            });
            // If this fails the jobs may resume after a crash, which does no harm.
            _ = self.store().commit(Scope::Metadata);
        }
    }

    fn run_job(
        &self,
        request: &Request,
        options: JobOptions,
        progress: &mut dyn FnMut(&JobView) -> bool,
    ) -> Result<Done, JobError> {
        if request.writes() && self.open.options().mode == Mode::ReadOnly {
            return Err(refused(
                "the pool is mounted read-only; mount it without -o ro, or unmount it, and try again",
            ));
        }
        jobs::look_now(&self.open);
        let before = self.status();
        let mut outcome = None;
        if let Some(ticket) = self.begin(request, options.rate)? {
            while outcome.is_none() && !options.no_wait && progress(&self.runner.view(&ticket)) {
                outcome = ticket.wait(PROGRESS_EVERY);
            }
            match &outcome {
                Some((Ending::Failed(why), _)) => return Err(refused(why)),
                Some((Ending::Cancelled, _)) => {
                    return Err(refused(format!("the {} was cancelled", ticket.kind)));
                }
                Some((Ending::Interrupted, _)) => {
                    return Err(refused(format!(
                        "the pool was closed during the {}; run the command again to go on",
                        ticket.kind
                    )));
                }
                _ => {}
            }
        }
        // What the job could not read counts only if it still cannot be.
        jobs::look_now(&self.open);
        let exposure = Exposure::of(&self.open);
        let (finished, tally) =
            (outcome.is_some() || !options.no_wait, outcome.map(|outcome| outcome.1).unwrap_or_default());
        Ok(Done::Job(Box::new(JobReport {
            finished,
            tally,
            lost_files: exposure.lost_files(self.store()),
            before,
            status: self.status_given(&exposure),
        })))
    }

    /// Makes the change that `request` asks for, and queues the job that follows from it, if any does.
    fn begin(&self, request: &Request, rate: Option<u64>) -> Result<Option<Arc<Ticket>>, JobError> {
        let (store, runner, _turn) = (self.store(), &self.runner, self.changing.lock());
        let needs_quorum = matches!(
            request,
            Request::Compact { .. } | Request::Add { .. } | Request::Remove { .. } | Request::Convert { .. }
        );
        if let Some(why) = self.open.why_read_only().filter(|_| needs_quorum) {
            return Err(refused(format!(
                "the pool cannot be changed: {why}. `regenctl status` says what to do"
            )));
        }
        Ok(Some(match request {
            Request::Scrub { check, .. } => {
                runner.request(Scrub::new(!check), rate, !check && store.settings().agenda.scrub.is_some())
            }
            Request::Compact { .. } => runner.request(Compact::fully(), rate, false),
            Request::Rebuild { disks, onto, minimize, .. } => {
                self.replace(disks, onto)?;
                if !store.is_writable() {
                    return Ok(None);
                }
                runner.request(Rebuild::new(*minimize, true), rate, true)
            }
            Request::Add { disks, spare, .. } => {
                self.check_outside_mount(disks)?;
                jobs::add(&self.open, disks, if *spare { Role::Spare } else { Role::Active })?;
                if *spare {
                    return Ok(None);
                }
                runner.request(Rebalance::default(), rate, false)
            }
            Request::Remove { disks, .. } => {
                jobs::remove(&self.open, &self.members_at(disks)?)?;
                runner.request(Rebuild::new(Minimize::Read, false), rate, true)
            }
            Request::Convert { data, parity, code, helpers, .. } => {
                let settings = store.settings();
                let parity = parity.unwrap_or(settings.code.parity.into());
                let data = data.unwrap_or(
                    settings.membership.active().count().min(code::MAX_SHARDS).saturating_sub(parity),
                );
                jobs::convert(
                    &self.open,
                    code::choose(*code, data, parity, *helpers)
                        .map_err(|error| refused(error.to_string()))?,
                )?;
                runner.request(Convert::default(), rate, true)
            }
            Request::Extract { to, .. } => {
                if to.is_bucket() {
                    return Err(refused("--to takes a directory, not a bucket"));
                }
                self.check_outside_mount(std::slice::from_ref(to))?;
                if let Some(disk) = self.identity().disks.iter().find(|disk| disk.contains(to)) {
                    return Err(refused(format!(
                        "{to} is inside the disk {disk}; extract to some other place"
                    )));
                }
                runner.request(Extract::new(store, to.path())?, rate, false)
            }
            _ => return Ok(None),
        }))
    }

    fn members_at(&self, locations: &[Location]) -> Result<Vec<DiskId>, JobError> {
        locations.iter().map(|location| Ok(jobs::find_member(self.store(), location)?.id)).collect()
    }

    fn check_outside_mount(&self, locations: &[Location]) -> Result<(), JobError> {
        let Some(Mount { point, .. }) = &self.mount else { return Ok(()) };
        match locations.iter().find(|location| point.contains(location) || location.contains(point)) {
            Some(location) => Err(refused(format!(
                "{location} overlaps the pool's own mount point {point}; name some other place"
            ))),
            None => Ok(()),
        }
    }

    /// Gives lost or ailing disks their successors, as `rebuild`'s flags say.
    fn replace(&self, disks: &[Location], onto: &[Location]) -> Result<(), JobError> {
        let (store, settings) = (self.store(), self.store().settings());
        self.check_outside_mount(onto)?;

        let mut old = self.members_at(disks)?;
        if old.is_empty() && !onto.is_empty() {
            old =
                settings.membership.active().filter(|&disk| !store.pool.drive(disk).is_writable()).collect();
        }
        let mut pairs: Vec<(DiskId, Location)> = match onto {
            [] if old.is_empty() => jobs::blank_members(&self.open),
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
        jobs::replace(&self.open, &pairs, Majority::Waived)
    }
}
