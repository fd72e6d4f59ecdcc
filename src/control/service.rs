//! An open pool with its background threads, answering requests.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::costs::Costs;
use super::events::Events;
use super::extras::{self, KeptBytes};
use super::orders::{Orders, check_quorum, refused};
use super::protocol::{self, Place};
use super::{
    Channel, DiskTraffic, Done, Identity, JobOptions, JobReport, Layout, PoolState, Remount, Request, Served,
    SnapshotRequest, Status, deeds, troubles,
};
use crate::base::sync::{self, Answer, Promise};
use crate::datasets;
use crate::disk::Location;
use crate::fs::{Atime, DEFAULT_FOLDER_NAME, Fs, FsOptions};
use crate::jobs::{self, Census, Ending, Exposure, JobError, JobView, Policy, Runner, Ticket, Watch};
use crate::meta::replicas::ReplicaHealth;
use crate::meta::{Ino, Time};
use crate::pool::{Drive, Member, Role};
use crate::quorum::{Mode, OpenPool};
use crate::record::Record;
use crate::snapshots::{Claim, Manager, Reading, Timer};
use crate::store::Filler;
use crate::store::{Scope, Store, Until};

const TICK: Duration = Duration::from_millis(250);
/// A command that has yielded still makes its last commit.
const CLOSES_WITHIN: Duration = Duration::from_secs(60);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// What a service does unasked.
#[derive(Clone)]
pub struct Automation {
    pub policy: Policy,
    pub on_event: Option<Location>,
    /// What the next mount unlocks the pool with, if it is like this one.
    pub key_file: Option<PathBuf>,
    /// Whether it writes without a majority, when it writes.
    pub force: bool,
}

pub struct Service {
    open: Arc<OpenPool>,
    pub served: Option<Arc<Served>>,
    automation: Mutex<Automation>,
    runner: Arc<Runner>,
    snapshots: Manager,
    census: Mutex<Census>,
    record: Record,
    kept_bytes: Mutex<KeptBytes>,
    started: Instant,
    /// Each thread ends when its sender is dropped.
    threads: Mutex<Vec<(Sender<()>, JoinHandle<()>)>>,
    /// Requests that change members, code or mode take turns.
    changing: Mutex<()>,
    closed: OnceLock<Result<(), String>>,
    /// Dropped when `closed` is set, which ends the wait for `has_closed`.
    closing: Mutex<Option<Promise<()>>>,
    has_closed: Answer<()>,
}

impl Service {
    pub fn start(open: Arc<OpenPool>, served: Option<Arc<Served>>, automation: Automation) -> Arc<Service> {
        let record = Record::open(&open, served.as_ref().map(|served| served.point().to_string()));
        let runner = Runner::start(open.clone());
        let mut watch = Watch::new(open.clone(), runner.clone());
        let fs = served
            .as_ref()
            .map_or_else(|| Fs::new(open.store().clone(), Atime::Never), |served| served.fs.clone());
        let (closing, has_closed) = sync::promise();
        let service = Arc::new(Service {
            open: open.clone(),
            snapshots: Manager::new(open.clone(), fs),
            served,
            automation: Mutex::new(automation),
            runner,
            census: Mutex::default(),
            record,
            kept_bytes: Mutex::new(KeptBytes::new()),
            started: Instant::now(),
            threads: Mutex::default(),
            changing: Mutex::default(),
            closed: OnceLock::new(),
            closing: Mutex::new(Some(closing)),
            has_closed,
        });
        service.hand_over_if_idle();
        // Apart, because a commit may wait for a hung disk until the watch gives up on it.
        let own = service.clone();
        service.every_tick(move || watch.round(own.automation().policy));
        service.every_tick(move || open.tick());
        let own = service.clone();
        service.every_tick(move || own.record.tick());
        if let Some(served) = service.served.clone() {
            let (own, mut filler) = (service.clone(), Filler::default());
            service.every_tick(move || while filler.step(own.store()) {});
            service.every_tick(move || served.fs.trim_visited());
            let mut events = Events::new();
            let own = service.clone();
            service.every_tick(move || events.poll(&own));
            let (mut timer, started) = (Timer::default(), Instant::now());
            let own = service.clone();
            service.every_tick(move || {
                timer.run(&own.snapshots, Reading { date: Time::now().seconds, uptime: started.elapsed() })
            });
        }
        service
    }

    pub fn automation(&self) -> Automation {
        self.automation.lock().clone()
    }

    pub fn store(&self) -> &Store {
        self.open.store()
    }

    /// The watch would too, a moment later.
    fn hand_over_if_idle(&self) {
        if self.automation().policy.upkeep {
            jobs::hand_over_if_idle(&self.open, &self.runner);
        }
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
            self.store().upkeep.cutting_maintenance_short(|| self.runner.stop());
            // A pool that cannot take it loses only the times of the last runs.
            _ = self.snapshots.tracker.save(&self.snapshots);
            self.record.close();
            // The watch runs to the end: the last commit may need it to give up on a disk.
            let result = self
                .store()
                .log
                .close()
                .map_err(|error| format!("the last changes could not be committed: {error}"));
            for (keep_going, thread) in std::mem::take(&mut *self.threads.lock()) {
                drop(keep_going);
                _ = thread.join();
            }
            result
        };
        let result = self.closed.get_or_init(close).clone();
        self.closing.lock().take();
        result
    }

    pub fn closes_within(&self, patience: Duration) -> bool {
        self.has_closed.ready_within(patience)
    }

    pub fn status(&self) -> Status {
        self.survey().0
    }

    fn survey(&self) -> (Status, Exposure) {
        let sessions = || self.store().pool.drives().iter().map(|drive| drive.session()).collect::<Vec<_>>();
        // A disk that went in the middle would be shown as missing, beside a `can_lose` that counts on it.
        loop {
            let before = sessions();
            let exposure = Exposure::by(&mut self.census.lock(), &self.open, &[]);
            let status = self.status_given(&exposure);
            if sessions() == before {
                return (status, exposure);
            }
        }
    }

    fn jobs(&self) -> Vec<JobView> {
        self.runner.views().into_iter().chain(self.snapshots.reception.view()).collect()
    }

    fn health(&self) -> ReplicaHealth {
        let Status { state, can_lose, available_bytes, stored_bytes, .. } = self.status();
        ReplicaHealth {
            is_healthy: state == PoolState::Healthy,
            can_lose: can_lose as u32,
            available_bytes,
            stored_bytes,
        }
    }

    fn make_way(&self, claim: Claim) -> Done {
        let job = self.snapshots.reception.view();
        if !self.snapshots.reception.make_way(claim) {
            return Done::Jobs(Vec::new());
        }
        if self.served.is_none() {
            self.closes_within(CLOSES_WITHIN);
        }
        Done::Jobs(Vec::from_iter(job))
    }

    fn status_given(&self, exposure: &Exposure) -> Status {
        let mut status = Status::of(&self.open, exposure, self.point().as_ref(), self.jobs());
        status.warnings.extend(
            self.snapshots
                .spared()
                .and_then(|(spared, until)| super::wording::about_grace(spared.len(), until)),
        );
        status.warnings.extend(self.snapshots.schedule_failure());
        status.on_event = self.automation().on_event.map(|program| program.to_string());
        status.key_file = self.automation().key_file.map(|file| file.to_string_lossy().into_owned());
        let failing = self.snapshots.tracker.failing(&self.store().tree());
        if !self.store().log.is_closing() {
            self.record
                .with_book(|book| troubles::annotate(&mut status, book, &failing, &self.store().pool.events));
        }
        if self.served.is_none() {
            // A command finds only that a disk is away, and not since when.
            let opened = crate::pool::now_unix() - self.started.elapsed().as_secs() as i64 - 1;
            let away = status.disks.iter_mut().filter(|disk| disk.state == super::DiskState::Missing);
            away.for_each(|disk| _ = disk.past.since_unix.take_if(|since| *since >= opened));
        }
        status
    }

    fn point(&self) -> Option<Location> {
        self.served.as_ref().map(|served| served.point())
    }

    /// Serves one request. A job reports to `progress`, and is left to itself once that returns false.
    pub fn handle(
        &self,
        request: &Request,
        channel: Channel,
        progress: &mut dyn FnMut(&JobView) -> bool,
    ) -> Result<Done, String> {
        let done = self.answer(request, channel, progress)?;
        if let Some((kind, text)) = deeds::describe(request, &done) {
            self.store().pool.events.note(kind, text);
            self.record.tick();
        }
        Ok(done)
    }

    fn answer(
        &self,
        request: &Request,
        channel: Channel,
        progress: &mut dyn FnMut(&JobView) -> bool,
    ) -> Result<Done, String> {
        let steer = |action: &dyn Fn()| {
            let jobs = if matches!(request, Request::Cancel) { self.jobs() } else { self.runner.views() };
            action();
            Ok(Done::Jobs(jobs))
        };
        if request.path() != b"/" && !request.takes_a_dataset() {
            return Err("this is for the whole pool, and not for a dataset; leave out --path".to_owned());
        }
        match request.inner() {
            Request::Identify => Ok(Done::Identity(self.identity())),
            Request::Holding(path) => {
                let (_, found) = datasets::holding(&self.store().tree(), path.as_bytes());
                Ok(Done::Holding(Path::new(OsStr::from_bytes(&found)).into()))
            }
            Request::Locate(paths) => Ok(Done::Places(paths.iter().map(Place::of).collect())),
            Request::Costs(request) => {
                if request.job().is_some() {
                    jobs::look_now(&self.open);
                }
                Costs(self.orders()).of(request).map(Done::Costs).map_err(|error| error.to_string())
            }
            Request::Forecast(inner) => self.forecast(request, inner).map_err(|error| error.to_string()),
            Request::Events(after) => Ok(Done::Events(self.record.events_after(*after))),
            Request::Clear(disks) => {
                self.change(request, || Ok(self.record.clear(&self.orders().members_at(disks)?)?))
            }
            Request::ReadBack(files) => self.change(request, || {
                jobs::read_back(self.store(), &Vec::from_iter(files.iter().map(|&ino| Ino(ino))))
            }),
            Request::Layout => Ok(Done::Layout(self.layout())),
            Request::Traffic => Ok(Done::Traffic(self.started.elapsed(), self.traffic())),
            Request::Remount(tuning) => self.remount(tuning),
            Request::Snapshots(inner) => {
                let served = self
                    .check_can_serve(request)
                    .and_then(|()| inner.serve(&self.snapshots, request.path(), &|| self.health(), channel));
                served.map(Done::Snapshots).map_err(|error| error.to_string())
            }
            Request::Datasets(inner) => {
                let served =
                    self.check_can_serve(request).and_then(|()| inner.serve(&self.snapshots, request.path()));
                served.map(Done::Datasets).map_err(|error| error.to_string())
            }
            Request::Keys(request) => request.serve(&self.open).map(Done::Keys),
            Request::Commit => Ok(self.commit_if_mounted()),
            Request::Status => {
                jobs::look_now(&self.open);
                let (mut status, exposure) = self.survey();
                extras::add_datasets_and_replicas(&mut status, &self.snapshots);
                extras::add_damage(&mut status, &self.open, &exposure, self.folder_name());
                status.snapshot_bytes = self.kept_bytes.lock().get(&self.open, self.served.is_some());
                Ok(Done::Status(Box::new(status)))
            }
            Request::Pause => steer(&|| self.runner.set_paused(true)),
            Request::Resume => steer(&|| self.runner.set_paused(false)),
            Request::Cancel => steer(&|| self.cancel()),
            Request::Yield(claim) => Ok(self.make_way(*claim)),
            Request::AwaitClose => {
                self.closed.wait().clone().map(|()| self.hanging().map_or(Done::Closed, Done::ClosedBut))
            }
            _ => self
                .run_job(request, request.job().unwrap_or_default(), progress)
                .map_err(|error| error.to_string()),
        }
    }

    fn change(&self, request: &Request, work: impl FnOnce() -> Result<(), JobError>) -> Result<Done, String> {
        self.check_can_serve(request)
            .and_then(|()| work())
            .map(|()| Done::Nothing)
            .map_err(|error| error.to_string())
    }

    fn forecast(&self, request: &Request, change: &Request) -> Result<Done, JobError> {
        jobs::look_now(&self.open);
        let forecast = self.orders().forecast(change, self.orders().dataset_of(request)?)?;
        let scoped =
            Request::Within(Path::new(OsStr::from_bytes(request.path())).into(), Box::new(change.clone()));
        let mut costs = Costs(self.orders()).of(&scoped)?;
        if self.served.is_some() && self.open.options().mode == Mode::ReadOnly {
            costs.push("the pool is mounted read-only, so this would be refused now".to_owned());
        }
        Ok(Done::Forecast(forecast, costs))
    }

    fn identity(&self) -> Identity {
        let members = &self.store().settings().membership.members;
        let detached = self.served.as_ref().is_some_and(|served| served.places().is_empty());
        Identity {
            mountpoint: self.point(),
            disks: members.iter().map(|member| self.open.whereabouts(member)).collect(),
            closing: self.runner.is_stopping()
                || self.served.as_ref().is_some_and(|served| !served.is_connected()),
            detached,
            mount_namespace: protocol::mount_namespace(),
            encrypted: self.store().pool.key.is_some(),
            tells_costs: true,
            knows_datasets: true,
            takes_steps: true,
            knows_fast_disks: true,
            keeps_a_record: true,
        }
    }

    fn layout(&self) -> Layout {
        let settings = self.store().settings();
        let notes = self.store().pool.notes();
        let stays = |member: &&Member| !matches!(member.role, Role::Leaving { .. });
        let mut members: Vec<&Member> = settings.membership.members.iter().filter(stays).collect();
        members.sort_by_key(|member| !member.role.has_main_shards());
        let disks =
            members.iter().map(|member| (self.open.whereabouts(member), notes.link(member.id))).collect();
        Layout {
            mountpoint: self.point(),
            disks,
            parity: settings.code.parity.into(),
            encrypted: self.store().pool.key.is_some(),
        }
    }

    fn traffic(&self) -> Vec<DiskTraffic> {
        let of = |member: &Member| DiskTraffic {
            id: member.id.0,
            path: self.open.whereabouts(member).to_string(),
            traffic: self.store().pool.drive(member.id).traffic(),
        };
        self.store().settings().membership.members.iter().map(of).collect()
    }

    /// Tells of a disk that was let go while a request to it hung, which nothing can call back.
    fn hanging(&self) -> Option<String> {
        let drives = self.store().pool.drives();
        let hangs = |drive: &&Arc<Drive>| {
            !drive.is_readable() && !drive.backing().is_dialled() && drive.stalled_for(None).is_some()
        };
        let location = drives.iter().find(hangs)?.location()?;
        Some(format!("a request to {location} hangs; it keeps that disk busy, and may still change it"))
    }

    /// Once the kernel has let go, the daemon's last commit is the one that counts.
    fn commit_if_mounted(&self) -> Done {
        let is_mounted =
            || self.served.as_ref().is_some_and(|served| served.is_connected()) && !self.runner.is_stopping();
        let committed =
            if is_mounted() { self.store().log.commit(Scope::Everything, Until::Durable) } else { Ok(()) };
        if !is_mounted() {
            return Done::Unmounted;
        }
        Done::StillMounted(
            committed.map_err(|error| format!("the last changes could not be committed: {error}")),
        )
    }

    fn remount(&self, tuning: &Remount) -> Result<Done, String> {
        let served = self.served.as_ref().ok_or("the pool is not mounted")?;
        let _turn = self.changing.lock();
        let before = self.open.options().mode;
        let force = tuning.force.unwrap_or(self.automation().force);
        let mode = match force {
            _ if tuning.read_only => Mode::ReadOnly,
            true => Mode::Forced,
            false => Mode::ReadWrite,
        };
        if mode == Mode::ReadOnly && before != mode {
            self.store().upkeep.cutting_maintenance_short(|| self.runner.interrupt());
            self.record.put_down("remounted read-only");
        }
        self.open.set_mode(mode).map_err(|error| error.to_string())?;
        // The kernel cannot change its own note of `dirsync`, so a later remount would not repeat it.
        let dirsync = tuning.fs_options.dirsync || served.fs.fs_options().dirsync;
        served.fs.set_fs_options(FsOptions { dirsync, ..tuning.fs_options });
        let mut automation = self.automation.lock();
        automation.force = force;
        automation.policy.repair = tuning.repair.unwrap_or(automation.policy.repair);
        automation.policy.spare_after = tuning.spare_after.unwrap_or(automation.policy.spare_after);
        automation.on_event = tuning.on_event.clone().or(automation.on_event.take());
        let warning = match mode {
            Mode::ReadOnly => self.hanging(),
            _ => self.open.why_read_only().map(|why| format!("the pool is read-only for now: {why}")),
        };
        let is_renamed = tuning.snapdir.as_ref().is_some_and(|name| name != self.folder_name());
        let renamed =
            is_renamed.then(|| format!("snapdir: it stays {} until the next mount", self.folder_name()));
        Ok(Done::Remounted { memory: self.store().memory(), warning: warning.or(renamed) })
    }

    fn check_read_write(&self) -> Result<(), JobError> {
        if self.open.options().mode == Mode::ReadOnly {
            return Err(refused(
                "the pool is mounted read-only; run `mount -o remount,rw` on it, or unmount it, and try again",
            ));
        }
        Ok(())
    }

    fn check_can_serve(&self, request: &Request) -> Result<(), JobError> {
        if let (Request::Snapshots(SnapshotRequest::Rollback(_)), Some(point)) = (request, self.point()) {
            return Err(refused(format!(
                "the pool is mounted at {point}, and a rollback is for one that is not; unmount it and name one of its disks, or run `regenctl snapshot restore`, which does the same under a mount"
            )));
        }
        if request.writes() {
            self.check_read_write()?;
            check_quorum(&self.open)?;
        }
        Ok(())
    }

    /// That of the snapshots' folder.
    fn folder_name(&self) -> &str {
        self.served.as_ref().map_or(DEFAULT_FOLDER_NAME, |served| served.fs.folder_name())
    }

    /// Makes the change that `request` asks for, and queues the job that follows from it, if any does.
    fn begin(&self, request: &Request, rate: Option<u64>) -> Result<Option<Arc<Ticket>>, JobError> {
        if !request.writes() {
            if let (Request::Extract { .. }, Some(served)) = (request.inner(), &self.served) {
                served.fs.collect_mapped_pages();
            }
            // Without the turn, since the place to extract to may hang.
            return self.orders().begin(request, rate);
        }
        let _turn = self.changing.lock();
        self.check_read_write()?;
        self.orders().begin(request, rate)
    }

    fn orders(&self) -> Orders<'_> {
        let mounts = self.served.as_ref().map_or(Vec::new(), |served| served.places());
        Orders { open: &self.open, runner: &self.runner, snapshots: &self.snapshots, mounts }
    }

    fn cancel(&self) {
        self.snapshots.reception.make_way(Claim::Cancel);
        self.store().upkeep.cutting_maintenance_short(|| self.runner.cancel());
        if self.store().is_writable() {
            self.store().update_settings(|settings| {
                (settings.agenda.scrub, settings.agenda.convert, settings.agenda.rebalance) =
                    (None, false, false)
            });
            // If this fails the jobs may resume after a crash, which does no harm.
            _ = self.store().log.commit(Scope::Metadata, Until::Durable);
        }
    }

    fn run_job(
        &self,
        request: &Request,
        options: JobOptions,
        progress: &mut dyn FnMut(&JobView) -> bool,
    ) -> Result<Done, JobError> {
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
                        "the pool was closed or made read-only during the {}; run the command again to go on",
                        ticket.kind
                    )));
                }
                _ => {}
            }
        }
        // What the job could not read counts only if it still cannot be.
        jobs::look_now(&self.open);
        self.hand_over_if_idle();
        let exposure = Exposure::of(&self.open);
        let mut status = self.status_given(&exposure);
        extras::add_damage(&mut status, &self.open, &exposure, self.folder_name());
        let (finished, tally) =
            (outcome.is_some() || !options.no_wait, outcome.map(|outcome| outcome.1).unwrap_or_default());
        Ok(Done::Job(Box::new(JobReport {
            finished,
            tally,
            lost_files: exposure.lost_files(self.store(), self.folder_name()),
            before,
            status,
        })))
    }
}
