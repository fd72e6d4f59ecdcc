//! The watch over a pool: it notices disks that go, hang or come back.
//!
//! [`Watch::round`] never waits for a disk. Probes and chores run on other
//! threads, with at most one probe under way for each disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::chores::Chores;
use super::plan::{DiskSeen, Policy, Remedy, remedy_for};
use super::probe::{Found, Readmit, measure, probe, search};
use super::wake::wake_together;
use super::{Runner, is_domain_out};
use crate::base::sync::Answer;
use crate::base::workers::Workers;
use crate::disk::{Backing, Location};
use crate::pool::{CommonSilence, DiskId, Drive, HUNG_AFTER, Health, MAX_MEMBERS, Member, Membership, Role};
use crate::quorum::OpenPool;

const PROBE_EVERY: Duration = Duration::from_millis(900);
/// Each request to a bucket is billed, and the renewal of its lease already shows that it is there.
const BUCKET_LABEL_EVERY: Duration = Duration::from_secs(600);
/// Over ssh a look costs traffic, and the link says by itself that it is alive.
const FAR_PROBE_EVERY: Duration = Duration::from_secs(5);
/// A bucket or far disk that is away is looked for at intervals that grow from the first to the second.
const URL_SEARCH_EVERY: [Duration; 2] = [Duration::from_secs(4), Duration::from_secs(30)];
/// A disk that keeps failing is tried at intervals that double up to this. It starts afresh after twice as long in good health.
const MAX_BACKOFF: Duration = Duration::from_secs(120);

struct Monitor {
    probe: Option<Answer<Found>>,
    next_probe: Instant,
    label_read: Instant,
    backoff: Duration,
    /// The empty directory in its place, and since when that has been seen.
    blank: Option<(Location, Instant)>,
    last_online: Instant,
}

impl Monitor {
    fn new(now: Instant) -> Monitor {
        Monitor {
            probe: None,
            next_probe: now,
            label_read: now,
            backoff: PROBE_EVERY,
            blank: None,
            last_online: now,
        }
    }

    /// Takes in the last probe's result, and tells whether it is time for another.
    fn is_due(&mut self, drive: &Drive, now: Instant) -> bool {
        let is_online = drive.is_writable();
        if is_online {
            self.last_online = now;
        }
        if self.probe.as_ref().is_some_and(|probe| !probe.is_ready()) {
            return false;
        }
        match self.probe.take().and_then(|probe| probe.take()) {
            Some(Found::Wiped(at)) if self.blank.as_ref().is_some_and(|blank| blank.0 == at) => {}
            Some(Found::Wiped(at)) => self.blank = Some((at, now)),
            Some(Found::Other) => self.blank = None,
            None => {}
        }
        now >= self.next_probe && (is_online || !drive.is_stuck())
    }

    /// A disk that was only missing is taken back at once, and one that failed after its backoff.
    fn readmit(&mut self, health: &Health, unchanged_for: Duration) -> Readmit {
        match health {
            Health::Missing(_) => Readmit::Now,
            Health::Online => {
                if unchanged_for > 2 * MAX_BACKOFF {
                    self.backoff = PROBE_EVERY;
                }
                Readmit::NotYet
            }
            Health::Unwritable(_) | Health::Failed(_) if unchanged_for < self.backoff => Readmit::NotYet,
            Health::Unwritable(_) | Health::Failed(_) => {
                if unchanged_for < 2 * self.backoff + URL_SEARCH_EVERY[0] {
                    self.backoff = MAX_BACKOFF.min(self.backoff * 2);
                }
                Readmit::Now
            }
        }
    }
}

pub struct Watch {
    open: Arc<OpenPool>,
    runner: Arc<Runner>,
    monitors: BTreeMap<DiskId, Monitor>,
    silence: CommonSilence,
    workers: Workers,
    /// Handed back by the thread that has last run them.
    chores: Answer<Chores>,
}

impl Watch {
    pub fn new(open: Arc<OpenPool>, runner: Arc<Runner>) -> Watch {
        let workers = open.store().pool.env.workers("watch", MAX_MEMBERS + 1);
        let (promise, chores) = crate::base::sync::promise();
        promise.keep(Chores::new(open.store().pool.env.clock.now()));
        Watch { open, runner, monitors: BTreeMap::new(), silence: CommonSilence::default(), workers, chores }
    }

    fn drive(&self, disk: DiskId) -> Arc<Drive> {
        self.open.store().pool.drive(disk)
    }

    fn now(&self) -> Instant {
        self.open.store().pool.env.clock.now()
    }

    pub fn round(&mut self, policy: Policy) {
        let settings = self.open.store().settings();
        let members = &settings.membership.members;
        self.monitors.retain(|&disk, _| settings.membership.get(disk).is_some());
        self.give_up_on_hung(members, settings.code.parity.into());
        wake_together(self.open.store());
        members.iter().for_each(|member| self.probe_if_due(member));
        if let Some(mut chores) = self.chores.take_by(Instant::now()) {
            let remedies =
                if policy.repair { self.take_remedies(&settings.membership, policy) } else { Vec::new() };
            let open = self.open.clone();
            let runner = self.runner.clone();
            self.chores = self.workers.call(move || {
                chores.run(&open, &runner, policy, &remedies);
                chores
            });
        }
    }

    /// If too many disks are slow to do without them, they are waited for: all may be spinning up.
    fn give_up_on_hung(&mut self, members: &[Member], parity: usize) {
        let is_stalled = |drive: &Drive, limit: Duration| drive.stalled_for(None) > Some(limit);
        let active =
            members.iter().filter(|member| member.role == Role::Active).map(|member| self.drive(member.id));
        let silent = active.filter(|drive| !drive.is_readable() || is_stalled(drive, HUNG_AFTER / 2)).count();
        if self.silence.excuses_all(silent > parity, self.now()) {
            return;
        }
        for drive in members.iter().map(|member| self.drive(member.id)) {
            if drive.is_readable() && drive.is_hung(HUNG_AFTER) {
                drive.give_up();
            }
        }
    }

    fn probe_if_due(&mut self, member: &Member) {
        let (drive, now) = (self.drive(member.id), self.now());
        let monitor = self.monitors.entry(member.id).or_insert_with(|| Monitor::new(now));
        if !monitor.is_due(&drive, now) {
            return;
        }
        let health = drive.health();
        let is_bucket = member.location.is_bucket();
        let [soonest, latest] = URL_SEARCH_EVERY;
        let search_every = (drive.unchanged_for() / 16).clamp(soonest, latest);
        monitor.next_probe = now
            + match drive.backing() {
                _ if member.location.is_url() && !drive.is_readable() => search_every,
                Backing::Far => FAR_PROBE_EVERY,
                _ => PROBE_EVERY,
            };
        let readmit = monitor.readmit(&health, drive.unchanged_for());
        let spares_label =
            is_bucket && readmit == Readmit::NotYet && now - monitor.label_read < BUCKET_LABEL_EVERY;
        if !spares_label {
            monitor.label_read = now;
        }
        let open = self.open.clone();
        let member = member.clone();
        monitor.probe = Some(self.workers.call(move || match health {
            Health::Missing(_) | Health::Failed(_) => search(&open, &member, readmit),
            Health::Online | Health::Unwritable(_) => {
                if spares_label {
                    measure(&drive)
                } else {
                    probe(&open, &drive, readmit)
                }
                Found::Other
            }
        }));
    }

    /// What should be done unasked about disks that are out. If something is refused, it is not asked for again at once.
    fn take_remedies(&mut self, membership: &Membership, policy: Policy) -> Vec<(DiskId, Remedy)> {
        let (store, now) = (self.open.store(), self.now());
        let policy = Policy { spare_after: policy.spare_after.max(PROBE_EVERY), ..policy };
        let mut remedies = Vec::new();
        for member in &membership.members {
            let is_vacated = membership.is_vacated(member.id);
            let drive = store.pool.drive(member.id);
            let Some(monitor) = self.monitors.get_mut(&member.id) else { continue };
            if !is_vacated && (drive.is_writable() || !matches!(member.role, Role::Active | Role::Fast)) {
                continue;
            }
            let seen = match &monitor.blank {
                _ if drive.is_writable() => Some(DiskSeen::Back(drive.unchanged_for())),
                _ if store.pool.is_offline(member.id) => None,
                Some((at, since)) => Some(DiskSeen::Wiped(at.clone(), now - *since)),
                None if member.role == Role::Fast || is_domain_out(store, member.id) => None,
                None => Some(DiskSeen::Out(now - monitor.last_online)),
            };
            let is_excused = seen.is_none();
            let remedy = seen.and_then(|seen| remedy_for(seen, policy));
            // Its time begins afresh.
            if is_excused || remedy.is_some() {
                (monitor.blank, monitor.last_online) = (None, now);
            }
            remedies.extend(remedy.map(|remedy| (member.id, remedy)));
        }
        remedies
    }
}
