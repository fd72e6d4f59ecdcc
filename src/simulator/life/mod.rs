//! One simulated life of a pool: work, jobs, changes of disks and code, faults and crashes.
//!
//! At most `r` disks are faulty at a time, and a disk counts as faulty until the
//! pool has been healed. Crashes and passing trouble are unlimited. So any loss is a bug.

mod admin;
mod copies;
mod datasets;
pub mod far;
mod fast;
mod faults;
mod fullness;
mod keys;
mod refusals;
mod rules;
mod snapshots;
mod storms;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use super::daemon::Daemon;
use super::model::{Model, View};
use super::mounted::Mounted;
use super::protection::Protection;
use super::rig::{Rig, SMALL_LIMITS, random_code};
use super::{trace, workload};
use crate::code::Kind;
use crate::control::Status;
use crate::disk::Location;
use crate::disk::sim::{Mishap, Omitted, SimDisk};
use crate::jobs::{self, Compact, Convert, Exposure, Job, Pace, Rebalance, Rebuild, Scrub, Step, Tally};
use crate::meta::Tree;
use crate::pool::Limits;
use crate::quorum::Mode;
use crate::segment::{Minimize, ShardName};
use crate::store::{Frozen, Scope, StoreError, Until};

const STEPS: usize = 120;
const MAX_DISKS: usize = 10;

/// How often each thing happened, so that a test can tell that it did.
pub type Census = BTreeMap<&'static str, u64>;

#[derive(Clone, Copy, Default)]
struct Setup {
    has_fast_disks: bool,
    has_far_disks: bool,
}

pub struct Life<'a> {
    rig: Rig,
    rng: Rng,
    fs: Mounted,
    daemon: Daemon,
    model: Model,
    snapshots: snapshots::Expected,
    keys: keys::Keys,
    has_datasets: bool,
    has_fast_disks: bool,
    has_far_disks: bool,
    /// False after a crash, until the pool has written and so settled on one past.
    settled: bool,
    faulty: BTreeSet<Location>,
    /// Whether some fault may be unknown to the pool.
    latent: bool,
    /// Whether passing trouble has left something on fewer disks than the faults alone would have.
    exposed: bool,
    /// Whether the pool may have put disks out for trouble that passes, until they are returned.
    is_stormy: bool,
    /// Whether other programs have left the pool little more than its reserve.
    squeezed: bool,
    /// Whether a code has been in use whose repairs change a shard, and with it the shard's checksums.
    may_drift: bool,
    /// As of the last step, unless a fault or a crash has changed it since.
    protection: Option<Protection>,
    /// The tree as of the last step.
    earlier: Option<Tree>,
    /// The lowest `r` of any code that a recoverable state may use.
    parity: usize,
    job: Option<(Box<dyn Job>, Tally)>,
    /// What the pool is doing, for the census of crashes.
    doing: &'static str,
    census: &'a mut Census,
}

impl Life<'_> {
    /// Lives through `seed`, and gives the digest of all disk changes. Panics on any loss.
    pub fn run(seed: u64, omitted: Option<Omitted>, census: &mut Census) -> u64 {
        Life::live(seed, omitted, Setup::default(), census)
    }

    pub fn run_with_fast_disks(seed: u64, census: &mut Census) {
        Life::live(seed, None, Setup { has_fast_disks: true, ..Setup::default() }, census);
    }

    fn live(seed: u64, omitted: Option<Omitted>, setup: Setup, census: &mut Census) -> u64 {
        let Setup { has_fast_disks, has_far_disks } = setup;
        let mut rng = Rng::with_seed(seed);
        let code = if has_far_disks { far::code(&mut rng) } else { random_code(&mut rng) };
        trace(format_args!("seed {seed}: {code}"));
        let parity = code.parity.into();
        let disks = code.shards() + [0, 0, 0, 1, 1, 2][rng.usize(..6)];
        let may_drift = code.kind == Kind::Approximate;
        let rig =
            Rig::with_limits(seed, code, disks, if rng.bool() { SMALL_LIMITS } else { Limits::FORMAT_1 });
        rig.machine.0.lock().omitted = omitted;
        if has_far_disks {
            far::make_far(&rig, &mut rng);
        }
        let (fs, model) = (rig.open(Mode::ReadWrite).unwrap(), Model::new(View::default()));
        let mut life = Life {
            rig,
            rng,
            daemon: Daemon::start(&fs),
            fs,
            model,
            is_stormy: false,
            snapshots: Default::default(),
            keys: Default::default(),
            has_datasets: seed % 4 == 3,
            has_fast_disks,
            has_far_disks,
            earlier: None,
            settled: true,
            faulty: BTreeSet::new(),
            latent: false,
            exposed: false,
            squeezed: false,
            may_drift,
            protection: None,
            parity,
            job: None,
            doing: "",
            census,
        };
        if life.rng.bool() {
            (0..4).for_each(|_| rules::set_a_rule(&mut life));
        }
        if has_fast_disks {
            fast::add_some(&mut life);
        }
        (0..STEPS).for_each(|_| life.step());
        life.recover();
        life.rig.machine.0.lock().fuse = None;
        life.heal().unwrap();
        life.model.assert_is(&View::of(&life.fs));
        life.snapshots.check(&life.fs);
        life.test_the_promise();
        life.rig.machine.0.lock().trace
    }

    fn note(&mut self, what: &'static str) {
        trace(format_args!("{what}"));
        *self.census.entry(what).or_default() += 1;
    }

    fn status(&self) -> Status {
        let of = |exposure: Exposure| Status::of(&self.fs.open, &exposure, None, Vec::new());
        let kept = of(Exposure::by(&mut self.fs.census.lock(), &self.fs.open, &[]));
        let afresh = of(Exposure::of(&self.fs.open));
        let figures = |status: &Status| {
            let counts =
                (status.can_lose, status.can_lose_domains, status.degraded_segments, status.unreadable_files);
            (status.state, counts, status.bytes_by_code.clone())
        };
        assert_eq!(figures(&kept), figures(&afresh), "the census has missed a change");
        kept
    }

    fn is_dead(&self) -> bool {
        self.rig.is_dead()
    }

    fn with_disk(&mut self, location: &Location, action: impl FnOnce(&mut SimDisk, &mut Rng)) {
        action(self.rig.machine.0.lock().disks.get_mut(location).unwrap(), &mut self.rng);
    }

    fn step(&mut self) {
        self.doing = "crash in a file operation";
        // As the daemon's timer would, when segment ids run low.
        _ = self.fs.open.begin_writing();
        if self.has_fast_disks {
            fast::begin_step(self);
        }
        if self.has_far_disks {
            far::begin_step(self);
        }
        match self.rng.usize(..if self.has_fast_disks { 155 } else { 131 }) {
            _ if self.has_fast_disks && self.is_dead() => {}
            0..60 if self.settled => self.work(),
            0..72 => self.step_job(),
            72..77 => self.inject_fault(),
            77..80 => self.return_disks(),
            80..85 => {
                self.doing = "crash in healing";
                if let Err(error) = self.heal() {
                    assert!(self.is_dead(), "the pool does not heal: {error}: {:#?}", self.status());
                }
            }
            85..89 => self.change_pool(),
            89..91 => {
                self.doing = "crash in a checkpoint";
                _ = self.fs.store.log.commit(Scope::Metadata, Until::Checkpointed);
            }
            91..93 => self.remount(),
            93..95 => self.test_the_promise(),
            95..100 => self.arm(),
            100..103 => self.do_chores(),
            103..106 => storms::storm(self),
            106..109 => self.squeeze(),
            109 => self.delete_on_full_disks(),
            110 => self.extract_meanwhile(),
            111 => self.take_offline(),
            112 | 113 => self.only_read_for_a_while(),
            114 | 115 => rules::set_a_rule(self),
            116..120 => rules::rebuild_into_spare_space(self),
            120 | 121 => rules::rebuild_by_a_detour(self),
            122..127 if self.has_datasets && self.rng.bool() => datasets::change(self),
            122..127 => snapshots::use_snapshots(self),
            127 | 128 => self.change_compression(),
            129 => keys::change_keys(self),
            130 => copies::use_a_copy(self),
            _ => fast::step(self),
        }
        self.check_no_harm();
        if self.is_dead() {
            self.note(self.doing);
            self.recover();
        }
        self.settle();
    }

    fn work(&mut self) {
        self.forgive_trades_for_space();
        let (mut shown, changed) = (self.fs.capacity().available, self.model.changed.len());
        if let Err(error) = workload::step(&self.fs, &mut self.model, &mut self.rng, &|| !self.rig.is_dead())
        {
            // It was many writes, and those before the last have used the room.
            if self.model.changed.len() > changed {
                shown = self.fs.capacity().available;
            }
            refusals::assert_due(self, error, shown);
            self.note("refusal that was due");
        }
    }

    /// A writer that is out of space may trade protection for it.
    fn forgive_trades_for_space(&mut self) {
        if self.fs.capacity().at_hand < 300 << 10 && !self.all_are_writable() {
            self.protection = None;
        }
    }

    fn all_are_writable(&self) -> bool {
        self.fs.store.settings().membership.members.iter().all(|member| {
            let troubled = self.rig.with_disk(&member.location, |disk| disk.away || disk.glitch.is_some());
            !troubled
                && !self.faulty.contains(&member.location)
                && self.fs.store.pool.drive(member.id).is_writable()
        })
    }

    /// Lets the daemon run for a while.
    fn do_chores(&mut self) {
        let time = Duration::from_secs([1, 4, 400][self.rng.usize(..3)]);
        self.let_pass(time);
    }

    fn let_pass(&mut self, time: Duration) {
        trace(format_args!("chores after {time:?}"));
        self.doing = "crash in chores";
        self.serve();
        self.daemon.tick(time, 1);
    }

    fn serve(&mut self) {
        if !self.daemon.serves(&self.fs) {
            self.daemon = Daemon::start(&self.fs);
        }
    }

    /// What must hold after every step, whatever the pool has been through.
    fn check_no_harm(&mut self) {
        self.dump(&self.fs);
        let reused = std::mem::take(&mut self.rig.machine.0.lock().reused);
        let is_excused = |path: &str, bytes: &[u8]| {
            self.may_drift || self.may_have_holes(path) || self.had_holes(path, bytes)
        };
        let reused = reused.into_iter().filter(|(path, resized, bytes)| *resized || !is_excused(path, bytes));
        let reused: Vec<String> = reused.map(|(path, ..)| path).collect();
        self.earlier = Some(self.fs.store.tree().clone());
        assert!(reused.is_empty(), "shards were stored again with other bytes: {reused:?}");
        // A shard that was born with holes is rightly replaced by the whole one.
        let born = std::mem::take(&mut self.rig.machine.0.lock().born);
        for path in born.iter().filter(|path| self.may_have_holes(path)) {
            self.rig.machine.0.lock().shards.remove(path);
        }
        self.check_reserve();
        self.check_totals();
        super::datasets::assert_sound(&self.fs.store.tree());
        let changed = std::mem::take(&mut self.model.changed);
        let before = self.protection.take();
        // A write that goes astray can harm anything.
        if self.is_dead()
            || self
                .rig
                .machine
                .0
                .lock()
                .disks
                .values()
                .any(|disk| disk.mishap == Some(Mishap::MisdirectedWrite))
        {
            return;
        }
        let now = Protection::of(&self.rig, &self.fs, before.as_ref());
        // A drain onto main disks that are not all there is a write like any other.
        if let Some(before) = before.filter(|before| !before.has_undrained || self.all_are_writable()) {
            now.assert_not_below(&before, &changed);
        }
        self.protection = Some(now);
    }

    /// With `REGENFS_TRACE=disks`: what `fs` takes each segment to have, and what is on each disk.
    fn dump(&self, fs: &Mounted) {
        if std::env::var_os("REGENFS_TRACE").is_none_or(|wanted| wanted != "disks") {
            return;
        }
        let members = &fs.store.settings().membership;
        trace(format_args!("  at {}", fs.store.log.hold_commits().head()));
        for segment in fs.store.tree().segments.iter() {
            let path =
                |disk: &_| members.get(*disk).map_or("-".to_owned(), |member| member.location.to_string());
            let disks: Vec<String> = segment.disks.iter().map(path).collect();
            trace(format_args!(
                "  {:x} {disks:?}: absent {:?}, damaged {:?}",
                segment.id.0, segment.absent, segment.damaged
            ));
        }
        for (location, disk) in &self.rig.machine.0.lock().disks {
            trace(format_args!("  {location} has {:?} free: {}", disk.free(), disk.describe()));
        }
    }

    /// Whether a rebuild that lacked blocks may just have stored the shard at `path`.
    fn may_have_holes(&self, path: &str) -> bool {
        let name = path.rsplit('/').next().and_then(ShardName::parse).expect("it is a shard");
        let is_marked =
            self.fs.store.segment(name.segment).is_some_and(|segment| segment.damaged.contains(name.shard));
        self.exposed && (is_marked || self.is_dead())
    }

    /// The same for a segment that has died within the step, and its mark with it. The `bytes` must then show the holes.
    fn had_holes(&self, path: &str, bytes: &[u8]) -> bool {
        let name = path.rsplit('/').next().and_then(ShardName::parse).expect("it is a shard");
        let earlier = self.earlier.as_ref().and_then(|tree| tree.segments.get(name.segment));
        self.exposed
            && self.fs.store.segment(name.segment).is_none()
            && earlier.is_some_and(|segment| !segment.is_intact(self.fs.store.pool.id, name.shard, bytes))
    }

    /// Freezes the files, works on, and reads them as they were.
    fn extract_meanwhile(&mut self) {
        if !self.settled {
            return;
        }
        self.note("files frozen");
        let frozen = Frozen::of(&self.fs.store);
        let files = self.model.names().values().filter(|entry| !entry.is_directory());
        let contents: Vec<_> =
            files.map(|entry| (entry.ino, self.model.content(entry.ino).to_vec())).collect();
        for _ in 0..10 {
            match self.rng.usize(..5) {
                0 => self.step_job(),
                1 => self.do_chores(),
                _ => self.work(),
            }
        }
        for (ino, content) in contents {
            match frozen.read(&self.fs.store, ino, 0..frozen.size(ino)) {
                Ok(bytes) => assert!(bytes == content, "{ino:?} is not as it was"),
                Err(StoreError::NoSpace) => assert!(self.squeezed),
                Err(error) => {
                    assert!(self.is_dead() || !self.faulty.is_empty(), "{ino:?} is not kept: {error}")
                }
            }
        }
    }

    /// Has the machine die at some change to a disk, soon.
    fn arm(&mut self) {
        let most = [6, 40, 200][self.rng.usize(..3)];
        // One that is dead stays so.
        if !self.is_dead() {
            self.rig.machine.0.lock().fuse = Some(self.rng.u32(1..most));
        }
    }

    fn cut_power(&mut self) {
        for location in self.rig.locations() {
            self.with_disk(&location, |disk, rng| {
                let used = disk.used_by("");
                disk.cut_power(rng);
                // Deleted files may be back, but no real filesystem had handed their room out yet.
                disk.foreign = disk.foreign.less(disk.used_by("").less(used));
            });
        }
    }

    /// Starts again after a kill or a power cut, perhaps dying again on the way.
    fn recover(&mut self) {
        (self.job, self.settled, self.protection) = (None, false, None);
        self.fs = loop {
            self.rig.machine.0.lock().fuse = None;
            if self.rng.usize(..3) > 0 {
                self.note("power cut");
                self.cut_power();
            }
            let spare = if self.exposed { 0 } else { self.parity.saturating_sub(self.faulty.len()) };
            self.check_without(spare);
            if self.rng.usize(..4) == 0 {
                self.arm();
            }
            match self.rig.open(Mode::ReadWrite) {
                _ if self.is_dead() => self.note("crash in recovery"),
                opened => break opened.unwrap_or_else(|error| panic!("the pool does not open: {error}")),
            }
        };
        self.keys.check(&self.rig, &self.fs);
        self.settle();
    }

    /// Checks that nothing acknowledged is lost without `count` more disks.
    fn check_without(&mut self, count: usize) {
        let members = self.fs.store.settings().membership.members.clone();
        let good = |location: &Location| !self.rig.machine.0.lock().disks[location].away;
        let candidates: Vec<Location> =
            members.into_iter().map(|member| member.location).filter(good).collect();
        let mut away = self.rng.choose_multiple(candidates, count);
        fast::spare_the_front(self, &mut away);
        self.check_lacking(away);
    }

    fn check_lacking(&mut self, mut away: Vec<Location>) {
        away.retain(|location| !self.rig.with_disk(location, |disk| disk.away));
        trace(format_args!("checking without {:?}", away.iter().map(Location::path).collect::<Vec<_>>()));
        away.iter().for_each(|location| self.with_disk(location, |disk, _| disk.away = true));
        let fs =
            self.rig.open(Mode::ReadOnly).unwrap_or_else(|error| panic!("the pool does not open: {error}"));
        self.dump(&fs);
        self.model.assert_may_be(&View::of(&fs));
        self.snapshots.check(&fs);
        away.iter().for_each(|location| self.with_disk(location, |disk, _| disk.away = false));
    }

    /// A power cut, and then the loss of as many disks as the status said could go.
    fn test_the_promise(&mut self) {
        self.rig.machine.0.lock().fuse = None;
        if !self.latent {
            jobs::look_now(&self.fs.open);
            jobs::take_inventory(&self.fs.store);
            let Exposure { can_lose, can_lose_domains, .. } = Exposure::of(&self.fs.open);
            self.note("promise tested");
            self.cut_power();
            if self.fs.store.settings().membership.rules.domains.is_empty() {
                self.check_without(can_lose);
            } else {
                let members = rules::some_domains(self, can_lose_domains);
                self.check_lacking(members.into_iter().map(|member| member.location).collect());
            }
        }
        self.recover();
    }

    fn remount(&mut self) {
        self.doing = "crash in closing";
        if self.fs.store.log.close().is_ok() && self.settled && !self.is_dead() {
            self.model.acknowledge(None);
        }
        if !self.is_dead() {
            self.check_no_harm();
            self.note("remount");
            self.recover();
        }
    }

    /// Once the pool writes again, the past that it shows is the only one.
    fn settle(&mut self) {
        if !self.settled && self.fs.store.is_writable() {
            let fuse = self.rig.machine.0.lock().fuse.take();
            let view = View::of(&self.fs);
            self.model.assert_may_be(&view);
            if self.fs.store.log.commit(Scope::Everything, Until::Freed).is_ok() {
                (self.model, self.settled) = (Model::new(view), true);
            }
            self.rig.machine.0.lock().fuse = fuse;
        }
    }

    fn step_job(&mut self) {
        let (mut job, mut tally) = self.job.take().unwrap_or_else(|| {
            let job: Box<dyn Job> = match self.rng.usize(..6) {
                0 => Box::new(Scrub::new(true)),
                1 => Box::new(Rebalance::default()),
                2 => Box::new(Convert::default()),
                3 => Box::new(
                    self.fs.due_compaction().filter(|_| self.rng.bool()).unwrap_or_else(Compact::fully),
                ),
                _ => Box::new(Rebuild::new(
                    if self.rng.bool() { Minimize::Read } else { Minimize::Transfer },
                    true,
                )),
            };
            (job, Tally::default())
        });
        trace(format_args!("a step of {}", job.kind()));
        self.doing = [
            "crash in a drain",
            "crash in rebuild",
            "",
            "crash in compaction",
            "crash in conversion",
            "",
            "crash in rebalancing",
            "crash in scrub",
        ][job.kind() as usize];
        if self.fs.store.is_writable()
            && matches!(job.step(&self.fs.open, Pace::Gentle, &mut tally), Ok(Step::More))
        {
            self.job = Some((job, tally));
        }
    }
}
