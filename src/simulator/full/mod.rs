//! Lives of pools that keep running full, under the daemon's own timers. No refusal is forgiven.
//!
//! A write may fail only if neither `df` nor the [`Judge`] has room for it. What deletes, renames
//! or changes a mode may never fail, and no disk may ever run full. Each life ends with the
//! promises: it reopens, takes what `df` shows, replaces a disk, deletes everything and falls silent.

mod cases;
mod datasets;
mod ending;
mod logs;
mod work;

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::daemon::Daemon;
use super::judge::Judge;
use super::life::Census;
use super::mounted::Mounted;
use super::rig::{Rig, Storing, random_code};
use super::{for_each_seed, seeds, trace};
use crate::code::Code;
use crate::disk::{Amount, Location};
use crate::fs::{Caller, FsError, Node};
use crate::jobs::{self, Setting};
use crate::meta::Ino;
use crate::meta::snapshots::stake;
use crate::pool::{Limits, Role};
use crate::segment::BLOCK;
use crate::snapshots::Of;

const STEPS: usize = 40;
/// A segment has a quarter of it.
const MEMORIES: [usize; 3] = [256 << 10, 512 << 10, 2 << 20];

/// The files in the top folder, by name.
type Contents = BTreeMap<String, Arc<Vec<u8>>>;

struct FullLife<'a> {
    rig: Rig,
    rng: Rng,
    fs: Mounted,
    daemon: Daemon,
    memory: usize,
    /// The root, or a folder that becomes a dataset.
    top: Ino,
    files: Contents,
    snapshots: BTreeMap<String, Contents>,
    /// Empty files, and which of the two folders has each.
    names: Vec<(String, usize)>,
    folders: [Ino; 2],
    /// Deleted, and still open.
    held: Vec<Ino>,
    made: u64,
    census: &'a mut Census,
}

/// As in every mount, the buffers hold a segment.
fn some_memory(rng: &mut Rng, least_segment: usize) -> usize {
    MEMORIES[rng.usize(..MEMORIES.len())].max(4 * least_segment)
}

impl FullLife<'_> {
    fn run(seed: u64, has_fast_disks: bool, census: &mut Census) {
        let mut rng = Rng::with_seed(seed);
        let code = random_code(&mut rng);
        let extra = [0, 0, 1, 2][rng.usize(..4)];
        trace(format_args!("seed {seed}: {code} and {extra} more disks"));
        let disks = code.shards() + extra;
        let least_segment = Code::load(&code).unwrap().shape.data_planes * BLOCK;
        let rig = Rig::storing(seed, code, disks, Limits::FORMAT_1, Storing::by_seed(seed));
        let most = if rng.bool() { 1 } else { 1500 };
        let inodes = if seed % 8 == 5 { 60 + seed % 41 } else { 4096 };
        rig.with_each_disk(|disk| disk.size = Some(Amount { bytes: (2000 + rng.u64(..most)) << 10, inodes }));
        let memory = some_memory(&mut rng, least_segment);
        let fs = rig.open_with_memory(memory).unwrap();
        if extra > 0 && rng.bool() {
            jobs::set(&fs.open, &[], &[Setting::SpareSpace(1)]).unwrap();
        }
        if has_fast_disks {
            let fast = [disks, disks + 1].map(Rig::location);
            for location in &fast {
                rig.env.locator.prepare(location).unwrap();
                rig.with_disk(location, |disk| {
                    disk.size = Some(Amount { bytes: rng.u64(1500..9000) << 10, inodes: 4096 })
                });
            }
            jobs::fast::exchange(&fs.open, &[], &fast).unwrap();
        }
        let folder = |parent: Ino, name: &[u8]| {
            fs.create(parent, Some(name), Node::Plain { mode: libc::S_IFDIR, device: 0 }, Caller::default())
                .unwrap()
                .ino
        };
        let top = if seed % 3 == 1 { folder(Ino::ROOT, b"top") } else { Ino::ROOT };
        let folders =
            [b"a", b"b"].map(|name| folder(if seed.is_multiple_of(2) { top } else { Ino::ROOT }, name));
        if seed % 5 == 2 {
            fs.snapshots.set_schedule("hourly:2".parse().unwrap()).unwrap();
        }
        let mut life = FullLife {
            rig,
            rng,
            daemon: Daemon::start(&fs),
            fs,
            memory,
            top,
            files: Contents::new(),
            snapshots: BTreeMap::new(),
            names: Vec::new(),
            folders,
            held: Vec::new(),
            made: 0,
            census,
        };
        for _ in 0..STEPS {
            if top != Ino::ROOT && life.rng.usize(..5) == 0 {
                datasets::step(&mut life);
            }
            life.daemon.hand_over();
            life.step();
            life.assert_no_disk_ran_full();
        }
        life.end();
    }

    fn note(&mut self, what: &'static str) {
        trace(format_args!("{what}: {:?}", self.fs.capacity()));
        self.trace_disks();
        *self.census.entry(what).or_default() += 1;
    }

    fn trace_disks(&self) {
        if std::env::var_os("REGENFS_TRACE").is_some_and(|wanted| wanted == "disks") {
            self.rig.with_each_disk(|disk| {
                trace(format_args!("  {:?} free, {:?} in shards", disk.free(), disk.used_by("shards/")))
            });
            let lengths: Vec<_> =
                self.fs.store.tree().segments.iter().map(|segment| segment.packed_len()).collect();
            trace(format_args!("  kept free: {:?}; segments: {lengths:?}", self.fs.store.space.kept_free()));
        }
    }

    fn assert_no_disk_ran_full(&self) {
        self.rig.with_each_disk(|disk| assert_eq!(disk.refusals, 0, "a disk ran full: {}", disk.describe()));
    }

    fn spare_space(&self) -> usize {
        self.fs.store.settings().membership.rules.spare_space.into()
    }

    /// Runs a change that stores about `bytes`, and gives `None` if it was rightly refused.
    fn attempt<T>(&self, bytes: u64, change: impl FnOnce(&Mounted) -> Result<T, FsError>) -> Option<T> {
        let (shown, within_quota) = (self.fs.capacity().available, self.fs.capacity_at(self.top).available);
        match change(&self.fs) {
            Ok(value) => return Some(value),
            Err(FsError::OverQuota) if within_quota < bytes => return None,
            Err(error) => assert_eq!(error, FsError::NO_SPACE),
        }
        self.trace_disks();
        assert!(shown < bytes, "{bytes} bytes were refused, and df showed {shown}");
        let room = self.judge().room(&self.rig, &self.main_disks());
        assert!(room < bytes, "{bytes} bytes were refused, and the disks have room for {room}");
        None
    }

    fn main_disks(&self) -> Vec<Location> {
        let members = &self.fs.store.settings().membership.members;
        members
            .iter()
            .filter(|member| member.role != Role::Fast)
            .map(|member| member.location.clone())
            .collect()
    }

    fn judge(&self) -> Judge {
        Judge {
            shape: self.fs.store.shape(),
            spare_space: self.spare_space(),
            segment: self.memory as u64 / 4,
            domains: BTreeMap::new(),
            doubtful: Vec::new(),
            has_snapshot: self.fs.store.tree().snapshots.count() > 0,
        }
    }

    /// Those of the top folder.
    fn snapshots_of_top(&self) -> Of<'_> {
        let dataset = self.fs.store.tree().dataset_of(self.top);
        self.fs.snapshots.of(dataset)
    }

    /// Runs changes that are never refused, and so must not raise what the tree may come to weigh.
    fn for_free(&mut self, changes: impl FnOnce(&mut Self)) {
        let weight = |life: &Self| {
            let tree = life.fs.store.tree();
            tree.weight() + stake::total(&tree)
        };
        self.fs.fsync(None).unwrap();
        let before = weight(self);
        changes(self);
        assert!(weight(self) <= before, "the weight has risen from {before} to {}", weight(self));
    }

    /// After an unmount, or a kill that finds everything committed. It may come back with another `memory=`.
    fn reopen(&mut self) {
        self.note("reopened");
        self.fs.fsync(None).unwrap();
        if self.rng.bool() {
            self.fs.store.log.close().unwrap();
        }
        self.held.clear();
        let least_segment = self.fs.store.shape().data_planes * BLOCK;
        self.memory = some_memory(&mut self.rng, least_segment);
        self.fs = self.rig.open_with_memory(self.memory).unwrap();
        self.daemon = Daemon::start(&self.fs);
        assert!(self.fs.store.is_writable(), "{:#?}", self.daemon.status());
    }
}

#[test]
fn a_full_pool_with_fast_disks_does_too() {
    for_each_seed(40, |seed| FullLife::run(seed, true, &mut Census::new()));
}

#[test]
fn a_full_pool_keeps_its_promises() {
    let mut census = Census::new();
    for_each_seed(150, |seed| FullLife::run(seed, false, &mut census));
    println!("{census:#?}");
    if seeds(150).count() >= 150 {
        for what in [
            "filled",
            "snapshot taken",
            "all renamed",
            "deleted while open",
            "rebuilt into spare space",
            "schedule took one",
            "schedule expired one",
            "dataset made",
            "restored",
            "restore refused",
        ] {
            assert!(census.contains_key(what), "no seed had this: {what}");
        }
    }
}
