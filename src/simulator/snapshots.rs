//! Random histories with snapshots, against pictures that were taken of the present.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::model::{Model, View};
use super::mounted::Mounted;
use super::picture::Picture;
use super::rig::{Rig, SMALL_LIMITS, finish, random_code};
use super::{for_each_seed, trace, workload};
use crate::fs::{Allocate, Caller, Changes, Node, Rename, SetXattr};
use crate::jobs::{self, Compact, Convert};
use crate::meta::snapshots::{SnapshotOp, merge};
use crate::meta::{Ino, Time};
use crate::pool::Limits;
use crate::quorum::Mode;
use crate::snapshots::{ChangeKind, Holds, Reading, Timer};
use crate::store::{Cost, Patience, Scope, StoreError, Until, live_bytes};

const FILE: Node = Node::Plain { mode: libc::S_IFREG | 0o644, device: 0 };
const FOLDER: Node = Node::Plain { mode: libc::S_IFDIR | 0o755, device: 0 };

/// A pool, and what each of its snapshots must show.
pub struct History {
    pub rig: Rig,
    pub fs: Mounted,
    pub rng: Rng,
    pub pictures: BTreeMap<String, Picture>,
    /// Of the folder `m`. The root has the kinds of file that the model does not know.
    model: Model,
    /// Files without a name that are held open.
    open: Vec<Ino>,
}

pub fn new_rig(rng: &mut Rng) -> Rig {
    let code = random_code(rng);
    Rig::with_limits(
        rng.u64(..),
        code.clone(),
        code.shards(),
        if rng.bool() { SMALL_LIMITS } else { Limits::FORMAT_1 },
    )
}

impl History {
    pub fn new(seed: u64) -> History {
        let mut rng = Rng::with_seed(seed);
        let rig = new_rig(&mut rng);
        let fs = rig.open(Mode::ReadWrite).unwrap();
        History::of(rig, fs, rng, BTreeMap::new())
    }

    pub fn of(rig: Rig, fs: Mounted, rng: Rng, pictures: BTreeMap<String, Picture>) -> History {
        let mut history =
            History { rig, fs, rng, pictures, model: Model::new(View::default()), open: Vec::new() };
        history.follow();
        history
    }

    /// Has the model take the files as they are.
    pub fn follow(&mut self) {
        let made = self
            .fs
            .lookup(Ino::ROOT, b"m")
            .or_else(|_| self.fs.create(Ino::ROOT, Some(b"m"), FOLDER, Caller::default()));
        self.model = Model::new(View::below(&self.fs, made.unwrap().ino));
    }

    pub fn work(&mut self, steps: usize) {
        for _ in 0..steps {
            _ = self.fs.open.begin_writing();
            if self.rng.usize(..3) == 0 {
                self.do_something_rare();
            } else {
                workload::step(&self.fs, &mut self.model, &mut self.rng, &|| true).unwrap();
            }
        }
    }

    /// Many of these are refused, which changes nothing.
    fn do_something_rare(&mut self) {
        let History { fs, rng, open, .. } = self;
        let [name, other] = [(); 2].map(|()| [rng.char('s'..='z') as u8]);
        let at = |name: &[u8]| fs.lookup(Ino::ROOT, name).ok().map(|stat| stat.ino);
        let held = [at(&name), at(&other)];
        let [ino, second] = held.map(|found| found.or(rng.choice(open.iter().copied())).unwrap_or(Ino::ROOT));
        let caller = Caller { uid: rng.u32(..3), gid: rng.u32(..3), umask: 0 };
        let make = |name: Option<&[u8]>, node: Node| {
            fs.create(Ino::ROOT, name, node, caller).ok().map(|stat| stat.ino)
        };
        let mut data = vec![0; rng.usize(1..90_000)];
        rng.fill(&mut data);
        let offset = [0, rng.u64(..100_000), 1 << 40][rng.usize(..7) / 3];
        let choice = rng.usize(..16);
        trace(format_args!("rare operation {choice} on {ino:?} and {second:?}, at {offset}"));
        match choice {
            0 | 1 => {
                let device = Node::Plain { mode: libc::S_IFCHR | 0o600, device: rng.u32(..) };
                make(Some(&name), [Node::Symlink(&other), device, FOLDER, FILE, FILE][rng.usize(..5)])
                    .inspect(|&ino| fs.forget(ino, 1));
            }
            2 => open.extend(make(None, FILE)),
            3..6 => _ = fs.write(ino, offset, &data),
            6 => _ = fs.copy_range((second, 0), (ino, offset), 1 << 20),
            7 => _ = fs.change(ino, Changes { size: Some(offset), ..Changes::default() }),
            8 => _ = fs.allocate(ino, offset, data.len() as u64, Allocate::Zero, true),
            9 => {
                _ = fs.change(
                    ino,
                    Changes { uid: Some(caller.uid), mode: Some(rng.u32(..0o10000)), ..Changes::default() },
                )
            }
            10 if rng.bool() => _ = fs.remove_xattr(ino, b"user.a"),
            10 => {
                _ = fs.set_xattr(
                    ino,
                    [b"user.a", b"user.b"][rng.usize(..2)],
                    &data[..data.len() % 99],
                    SetXattr::default(),
                )
            }
            11 => _ = fs.link(ino, Ino::ROOT, &other).map(|stat| fs.forget(stat.ino, 1)),
            12 => _ = fs.rename((Ino::ROOT, &name), (second, &other), Rename::Replace, caller),
            13 => _ = fs.rename((Ino::ROOT, &name), (Ino::ROOT, &other), Rename::Exchange, caller),
            14 if fs.remove(Ino::ROOT, &name, false).is_ok() => {
                open.extend(held[0]);
                return held[1].into_iter().for_each(|ino| fs.forget(ino, 1));
            }
            _ => open.pop().into_iter().for_each(|ino| fs.forget(ino, 1)),
        }
        held.into_iter().flatten().for_each(|ino| fs.forget(ino, 1));
    }

    pub fn take(&mut self) -> String {
        let name = self.fs.snapshots.create(None).unwrap().name;
        trace(format_args!("took {name}"));
        self.model.assert_is(&View::below(&self.fs, self.model.root));
        self.pictures.insert(name.clone(), Picture::of(&self.fs));
        name
    }

    pub fn some_snapshot(&mut self) -> Option<String> {
        self.rng.choice(self.fs.snapshot_names())
    }

    pub fn remount(&mut self) {
        if self.rng.bool() {
            self.fs.store.log.commit(Scope::Metadata, Until::Checkpointed).unwrap();
        }
        self.fs.store.log.close().unwrap();
        self.open.clear();
        self.fs = self.rig.open(Mode::ReadWrite).unwrap();
    }

    pub fn roll_back(&mut self, name: &str) {
        self.remount();
        trace(format_args!("back to {name}"));
        let before = Picture::of(&self.fs);
        self.pictures.insert(self.fs.snapshots.roll_back(name).unwrap().name, before);
        Picture::of(&self.fs).assert_is(&self.pictures[name], "the pool after a rollback");
        self.follow();
    }

    /// Deletes a snapshot as a daemon does that dies before it has merged all of its layer.
    fn delete_in_part(&mut self, name: &str) {
        let id = self.fs.store.tree().snapshots.named(name).unwrap().id;
        let deleted = self.fs.store.admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            files.record(SnapshotOp::Delete(id).into());
            for _ in 0..self.rng.usize(..6) {
                merge::next(files.tree(), self.rng.usize(1..4)).into_iter().for_each(|op| files.record(op));
            }
            Ok::<_, StoreError>(())
        });
        deleted.unwrap();
    }

    fn live_bytes(&self) -> u64 {
        let tree = self.fs.store.tree();
        let staged = tree.segments.staged.as_ref().map(|staged| staged.0);
        tree.segments.iter().map(|segment| segment.id).chain(staged).map(|id| live_bytes(&tree, id)).sum()
    }

    fn delete(&mut self, name: &str) {
        self.fs.store.admission.merge_deleted_snapshots().unwrap();
        self.fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
        let listed =
            self.fs.snapshots.list(true).snapshots.into_iter().find(|listed| listed.name == name).unwrap();
        let before = self.live_bytes();
        let deleted = self.fs.snapshots.delete(name, Holds::Respected);
        assert_eq!(deleted.is_err(), listed.held);
        assert_eq!(Some(before - self.live_bytes()), if listed.held { Some(0) } else { listed.frees_bytes });
    }

    /// Some work, and then something that concerns snapshots.
    pub fn step(&mut self) {
        let steps = self.rng.usize(..25);
        self.work(steps);
        _ = self.fs.open.begin_writing();
        let choice = self.rng.usize(..14);
        let some = self.some_snapshot();
        trace(format_args!("step {choice} with {some:?}"));
        let is_held = |name: &str| {
            self.fs.snapshots.list(false).snapshots.iter().any(|one| one.name == name && one.held)
        };
        match (choice, some) {
            (0 | 1, Some(name)) => self.delete(&name),
            (2 | 3, Some(name)) if !is_held(&name) => self.delete_in_part(&name),
            (4, Some(name)) => self.roll_back(&name),
            (5, _) => self.remount(),
            (6, _) => _ = finish(&self.fs, Compact::fully()).unwrap(),
            (7, _) => self.fs.due_compaction().into_iter().for_each(|job| _ = finish(&self.fs, job).unwrap()),
            (8, _) if jobs::convert(&self.fs.open, random_code(&mut self.rng)).is_ok() => {
                finish(&self.fs, Convert::default()).unwrap();
            }
            _ => _ = self.take(),
        }
    }

    pub fn check(&self) {
        for name in self.fs.snapshot_names() {
            Picture::of_snapshot(&self.fs, &name)
                .assert_is(&self.pictures[&name].without_privileges(), &name);
        }
        let tree = self.fs.store.tree();
        let mut checkpoint = Vec::new();
        tree.describe_snapshots(&mut |op| crate::base::wire::encode(&mut checkpoint, &op));
        assert!(
            checkpoint.len() as u64
                <= 64 + tree.snapshots.weight() + 32 * tree.snapshots.old_extent_count() as u64
        );
    }

    /// Checks that the paths of a diff lead from the one picture to the other.
    fn check_diff(&mut self) {
        let Some((old, new)) = self.some_snapshot().zip(self.some_snapshot()) else { return };
        let changes = self.fs.snapshots.diff(&old, Some(&new)).unwrap();
        let [old, new] = [old, new].map(|name| &self.pictures[&name].0);
        let ino_at = |picture: &BTreeMap<String, super::picture::Seen>, path: &str| {
            picture.get(path).map(|seen| seen.stat.ino)
        };
        // Each entry by its directory, its name and its inode.
        let entry = |picture, path: &str| {
            let (parent, name) = path.rsplit_once('/').unwrap();
            (
                ino_at(picture, if parent.is_empty() { "/" } else { parent }),
                name.to_owned(),
                ino_at(picture, path),
            )
        };
        let [had, has] = [old, new]
            .map(|picture| picture.keys().map(|path| entry(picture, path)).collect::<BTreeSet<_>>());
        let with = |kinds: &[ChangeKind]| {
            changes.iter().filter(|change| kinds.contains(&change.change)).collect::<Vec<_>>()
        };
        let gone = with(&[ChangeKind::Removed, ChangeKind::Renamed]);
        let gone: BTreeSet<_> =
            gone.iter().map(|change| entry(old, change.from.as_ref().unwrap_or(&change.path))).collect();
        let come: BTreeSet<_> = with(&[ChangeKind::Added, ChangeKind::Renamed])
            .iter()
            .map(|change| entry(new, &change.path))
            .collect();
        assert_eq!((gone, come), (&had - &has, &has - &had));
        let modified: BTreeSet<&str> =
            with(&[ChangeKind::Modified]).iter().map(|change| &*change.path).collect();
        for (path, is) in new {
            let Some(was) = old.values().find(|was| was.stat.ino == is.stat.ino) else { continue };
            let differs = (was.checksum, &was.data, &was.xattrs, was.stat.attrs.mode, was.stat.size)
                != (is.checksum, &is.data, &is.xattrs, is.stat.attrs.mode, is.stat.size);
            assert!(!differs || modified.contains(&**path), "{path} is not called modified");
            assert!(
                was.stat != is.stat || differs || !modified.contains(&**path),
                "{path} is called modified"
            );
        }
    }
}

#[test]
fn snapshots_stay_as_they_were_through_any_history_and_leave_nothing_behind() {
    for_each_seed(60, |seed| {
        let mut history = History::new(seed);
        for _ in 0..30 {
            history.step();
            history.check();
            history.check_diff();
        }
        while let Some(name) = history.some_snapshot() {
            history.delete(&name);
            history.check();
        }
        history.fs.store.admission.merge_deleted_snapshots().unwrap();
        let tree = history.fs.store.tree();
        let extents: usize =
            tree.inodes().filter_map(|entry| entry.1.extents()).map(|extents| extents.count()).sum();
        assert_eq!((tree.snapshots.weight(), tree.segments.extents), (0, extents));
    });
}

#[test]
fn a_rollback_that_is_cut_short_has_happened_whole_or_not_at_all() {
    let mut outcomes = BTreeSet::new();
    for_each_seed(40, |seed| {
        let mut history = History::new(seed);
        history.work(40);
        let name = history.take();
        history.work(40);
        history.remount();
        let before = Picture::of(&history.fs);
        history.rig.machine.0.lock().fuse = Some(history.rng.u32(1..30));
        let is_acknowledged = history.fs.snapshots.roll_back(&name).is_ok() && !history.rig.is_dead();
        let fs = history.rig.after_power_cut(&mut history.rng).open(Mode::ReadWrite).unwrap();
        let saved = fs.snapshot_names().into_iter().nth(1);
        outcomes.insert((saved.is_some(), is_acknowledged));
        Picture::of(&fs)
            .assert_is(if saved.is_some() { &history.pictures[&name] } else { &before }, "the pool");
        saved
            .inspect(|saved| Picture::of_snapshot(&fs, saved).assert_is(&before.without_privileges(), saved));
    });
    assert_eq!(outcomes, [(false, false), (true, false), (true, true)].into());
}

#[test]
fn names_that_come_and_go_and_access_times_cost_a_snapshot_nothing() {
    let mut history = History::new(1);
    history.work(50);
    history.take();
    let fs = &history.fs;
    fs.set_fs_options(crate::fs::FsOptions { atime: crate::fs::Atime::Always, ..Default::default() });
    let weight = fs.store.tree().snapshots.weight();
    let inos: Vec<Ino> = fs.store.tree().inodes().map(|entry| entry.0).collect();
    let root = fs.stat(Ino::ROOT).unwrap();
    inos.into_iter().for_each(|ino| fs.note_access(ino));
    assert_ne!(fs.stat(Ino::ROOT).unwrap(), root);
    fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    assert_eq!(fs.store.tree().snapshots.weight(), weight);
    let weights = (0..100).map(|index| {
        let name = format!("temporary {index}");
        fs.forget(fs.create(Ino::ROOT, Some(name.as_bytes()), FILE, Caller::default()).unwrap().ino, 1);
        fs.remove(Ino::ROOT, name.as_bytes(), false).unwrap();
        fs.store.tree().snapshots.weight()
    });
    assert_eq!(weights.collect::<BTreeSet<_>>().len(), 1);
}

fn right_clock() -> Reading {
    let date = Time::now().seconds;
    Reading { date, uptime: std::time::Duration::from_secs(date as u64) }
}

#[test]
fn a_tighter_schedule_spares_for_a_day_through_crashes_and_wrong_clocks() {
    let mut history = History::new(3);
    let mut timer = Timer::default();
    let set = |history: &History, schedule: &str| {
        history.fs.snapshots.set_schedule(schedule.parse().unwrap()).unwrap()
    };
    let count_after = |timer: &mut Timer, history: &History, hours: i64| {
        Time::skip(hours * 3600);
        timer.run(&history.fs.snapshots, right_clock());
        history.fs.snapshot_names().len()
    };
    set(&history, "hourly:9");
    for count in 1..=6 {
        history.fs.change(Ino::ROOT, Changes::default()).unwrap();
        assert_eq!(count_after(&mut timer, &history, 1), count);
    }
    let doomed = history.fs.snapshots.cost_of_schedule("hourly:2".parse().unwrap());
    assert!(doomed.iter().map(|snapshot| &snapshot.name).eq(&history.fs.snapshot_names()[..4]));
    set(&history, "hourly:2");
    assert_eq!(count_after(&mut timer, &history, 23), 6);
    set(&history, "hourly:9");
    assert_eq!(count_after(&mut timer, &history, 23), 6);
    set(&history, "hourly:2");
    // In each of these boots the clock is wrong, and the day is not over.
    for hours in [-200_000, 0, 100_000, -100_000] {
        history.fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
        history.fs = history.rig.open(Mode::ReadWrite).unwrap();
        timer = Timer::default();
        let Reading { date, uptime } = right_clock();
        timer.run(&history.fs.snapshots, Reading { date: date + hours * 3600, uptime });
        assert_eq!(count_after(&mut timer, &history, 0), 6);
    }
    for hours in [48, 0] {
        let Reading { date, uptime } = right_clock();
        timer.run(&history.fs.snapshots, Reading { date: date + hours * 3600, uptime });
        assert_eq!(history.fs.snapshot_names().len(), 6);
    }
    assert_eq!([1, 23, 2].map(|hours| count_after(&mut timer, &history, hours)), [6, 6, 2]);
}

#[test]
fn the_schedule_skips_idle_hours_without_a_write_and_expires_only_its_own() {
    let mut history = History::new(2);
    let replica = new_rig(&mut history.rng).open(Mode::ReadWrite).unwrap();
    let mut timer = Timer::default();
    let mut next_hour = |history: &History| {
        Time::skip(3600);
        (0..3).for_each(|_| timer.run(&history.fs.snapshots, right_clock()));
        history
            .fs
            .snapshots
            .list(false)
            .snapshots
            .into_iter()
            .map(|snapshot| snapshot.origin)
            .collect::<Vec<_>>()
    };
    let change = |history: &History| _ = history.fs.change(Ino::ROOT, Changes::default()).unwrap();
    assert_eq!(next_hour(&history), [""; 0]);
    history.fs.snapshots.set_schedule("hourly:2".parse().unwrap()).unwrap();
    assert_eq!(next_hour(&history), ["schedule"]);
    let writes = history.rig.machine.writes();
    (0..100).for_each(|_| assert_eq!(next_hour(&history), ["schedule"]));
    change(&history);
    assert!(history.rig.machine.writes() == writes);
    history.take();
    assert_eq!(next_hour(&history), ["schedule", "manual"]);
    change(&history);
    assert_eq!(next_hour(&history), ["schedule", "manual", "schedule"]);
    history.fs.plan_for(crate::meta::datasets::DatasetId::POOL, &replica);
    for _ in 0..5 {
        change(&history);
        next_hour(&history);
    }
    let held: Vec<_> =
        history.fs.snapshots.list(false).snapshots.into_iter().map(|snapshot| snapshot.held).collect();
    assert_eq!(held, [true, true, true, false, false]);
    history.fs.snapshots.set_schedule("off".parse().unwrap()).unwrap();
    change(&history);
    assert_eq!(next_hour(&history).len(), 5);
}
