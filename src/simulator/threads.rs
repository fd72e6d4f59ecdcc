//! The filesystem and its jobs on threads, in orders that `shuttle` chooses from a seed.
//!
//! Every lock and wait is a point at which another thread may run. A schedule in which all threads
//! wait fails, and so does one that loses or changes a byte.

use fastrand::Rng;
use shuttle::scheduler::{PctScheduler, RandomScheduler, Scheduler};

use super::datasets::assert_sound;
use super::life::far;
use super::model::{Model, View};
use super::mounted::Mounted;
use super::picture::Picture;
use super::protection::Protection;
use super::rig::{Rig, SMALL_LIMITS, finish};
use super::{for_each_seed, trace, workload};
use crate::base::sync::explored::Exploration;
use crate::code::{CodeSpec, Kind};
use crate::fs::{Caller, Node, Rename};
use crate::jobs::{self, Compact, Convert, Drain, Rebalance, Rebuild, Runner, Scrub, Setting, Writing};
use crate::meta::Ino;
use crate::meta::datasets::DatasetId;
use crate::pool::{Amount, Limits, Majority, Role};
use crate::quorum::Mode;
use crate::segment::Minimize;
use crate::snapshots::{Failback, Holds, Rewind, Run, SettingAside};
use crate::store::{Filler, Quotas, Recheck, Scope, StoreError, Until};

const WRITERS: usize = 3;
const OPERATIONS: usize = 25;

fn write(rig: &Rig, fs: &Mounted, mut model: Model, mut rng: Rng) -> Model {
    for _ in 0..OPERATIONS {
        let result = workload::step(fs, &mut model, &mut rng, &|| !rig.is_dead());
        assert!(result != Err(StoreError::Unreadable.into()) || rig.is_dead(), "a read failed");
    }
    model
}

fn run_jobs(fs: &Mounted, mut rng: Rng) {
    for _ in 0..4 {
        // They may fail while a disk is away.
        _ = match rng.usize(..5) {
            0 => finish(fs, Scrub::new(true)),
            1 => finish(fs, Rebuild::new(Minimize::Read, true)),
            2 => finish(fs, Rebalance::default()),
            3 => finish(fs, Compact::fully()),
            _ => finish(fs, fs.due_compaction().unwrap_or_else(Compact::fully)),
        };
    }
}

/// Counts up in two files, always in the first before the second, and never syncs.
fn count(fs: &Mounted, files: [Ino; 2]) {
    _ = (1..12).try_for_each(|number| files.iter().try_for_each(|&ino| fs.write(ino, 0, &[number; 9000])));
}

/// Gives the snapshots that must outlast a power cut, with what they show.
fn take_snapshots(rig: &Rig, fs: &Mounted, mut rng: Rng) -> Vec<(String, View)> {
    let mut taken: Vec<(String, View)> = Vec::new();
    for _ in 0..rng.usize(..4) {
        if let Some((name, _)) = taken.pop_if(|_| rng.usize(..3) == 0) {
            _ = fs.snapshots.delete(&name, Holds::Respected);
        }
        let Some(snapshot) = fs.snapshots.create(None).ok().filter(|_| rig.machine.0.lock().fuse.is_none())
        else {
            continue;
        };
        let Ok(view) = View::try_of_snapshot(fs, &snapshot.name) else {
            assert!(rig.is_dead(), "a snapshot cannot be read");
            break;
        };
        let [first, second] = ["/first", "/second"]
            .map(|path| view.contents[&view.names[path].ino].first().map_or(0, |&number| number));
        assert!(first == second || first == second + 1, "the snapshot is not of one moment");
        taken.push((snapshot.name, view));
    }
    taken
}

/// Draws borders around the writers' folders and those in them, and takes them down, under the writers' hands.
fn change_datasets(fs: &Mounted, mut rng: Rng) {
    for _ in 0..rng.usize(..5) {
        let path = format!("/{}", rng.usize(..WRITERS));
        // They may fail while a disk is away.
        if fs.make_dataset(&path, &[Setting::Quota(Some(1 << 40))]).is_err() {
            let found = crate::datasets::find(&fs.store.tree(), path.as_bytes());
            _ = found.and_then(|dataset| fs.dissolve(dataset));
        }
    }
}

/// Moves and links a file across a border that is being drawn, and writes up to the quota while the folder is restored.
fn cross_a_border(fs: &Mounted, folder: Ino, mut rng: Rng) {
    let Ok(file) =
        fs.create(folder, Some(b"f"), Node::Plain { mode: libc::S_IFREG, device: 0 }, Caller::default())
    else {
        return;
    };
    for _ in 0..12 {
        let [from, to] = if rng.bool() { [folder, Ino::ROOT] } else { [Ino::ROOT, folder] };
        match rng.usize(..5) {
            0 => _ = fs.link(file.ino, to, b"f"),
            1 => _ = fs.remove(from, b"f", false),
            2 => _ = fs.rename((from, b"f"), (to, b"f"), Rename::Replace, Caller::default()),
            _ => _ = fs.write(file.ino, rng.u64(..9000), &[1; 2000]),
        }
    }
}

fn restore_a_dataset(fs: &Mounted) {
    let Ok(dataset) = fs.make_dataset("/side", &[Setting::Quota(Some(6000))]) else { return };
    if fs.snapshots.of(dataset).create(Some("own")).is_ok() {
        _ = fs.restore("/side", "own", None, Run::Real);
    }
}

/// What the daemon's timers do.
fn keep_watch(fs: &Mounted, mut rng: Rng) {
    for _ in 0..8 {
        fs.store.log.refresh();
        _ = fs.open.begin_writing();
        match rng.usize(..4) {
            0 => jobs::look_now(&fs.open),
            1 => {
                jobs::recheck_suspects(&fs.store, Recheck::All);
                fs.store.damage.alarms.raise_inventory(rng.choice(fs.store.pool.drives()).unwrap().id);
                jobs::take_inventory(&fs.store);
            }
            _ => _ = fs.store.log.commit(Scope::Aged, Until::Durable),
        }
    }
}

/// One fault, or one change of the pool, in the middle of all that.
fn disturb(rig: &Rig, fs: &Mounted, mut rng: Rng) {
    (0..rng.usize(..6)).for_each(|_| _ = fs.store.log.commit(Scope::Everything, Until::Freed));
    let member = fs.store.settings().membership.members[0].clone();
    let fresh = Rig::location(rig.locations().len());
    let fast = Vec::from_iter(
        fs.store.settings().membership.members.iter().filter(|member| member.role == Role::Fast).cloned(),
    );
    let member = rng.choice(fast.clone()).filter(|_| rng.bool()).unwrap_or(member);
    let choice = rng.usize(..if fast.is_empty() { 10 } else { 11 });
    trace(format_args!("disturbance {choice}"));
    match choice {
        0 => {
            rig.with_disk(&member.location, |disk| disk.away = true);
            (0..3).for_each(|_| _ = fs.store.log.commit(Scope::Everything, Until::Freed));
            jobs::look_now(&fs.open);
            rig.with_disk(&member.location, |disk| disk.away = false);
        }
        1 => {
            rig.with_disk(&member.location, |disk| (0..10).for_each(|_| disk.flip_a_bit("shards/", &mut rng)))
        }
        2 => _ = jobs::replace(&fs.open, &[(member.id, fresh)], Majority::Required),
        3 => _ = jobs::add(&fs.open, &[fresh], Role::Active, None),
        4 => {
            _ = jobs::convert(&fs.open, CodeSpec::design(Kind::Less, 1, 2, None).unwrap());
            _ = finish(fs, Convert::default());
        }
        5 => _ = fs.store.log.commit(Scope::Metadata, Until::Checkpointed),
        6 => {
            _ = jobs::take_offline(&fs.open, std::slice::from_ref(&member), Writing::MustGoOn);
            (0..3).for_each(|_| _ = fs.store.log.commit(Scope::Everything, Until::Freed));
            jobs::bring_online(&fs.open, &[member]).unwrap();
        }
        7 => {
            fs.open.set_mode(Mode::ReadOnly).unwrap();
            let before = rig.machine.writes();
            (0..3).for_each(|_| _ = fs.store.log.commit(Scope::Everything, Until::Freed));
            assert!(rig.machine.writes() == before, "a read-only pool changed a disk");
            fs.open.set_mode(Mode::ReadWrite).unwrap();
        }
        8 => {
            jobs::add(&fs.open, &[fresh], Role::Active, None).unwrap();
            jobs::set(&fs.open, &[], &[Setting::SpareSpace(1)]).unwrap();
            rig.with_disk(&member.location, |disk| disk.away = true);
            jobs::look_now(&fs.open);
            _ = jobs::vacate(&fs.open, &[member.id]);
            _ = finish(fs, Rebuild::new(Minimize::Read, true));
            rig.with_disk(&member.location, |disk| disk.away = false);
            jobs::look_now(&fs.open);
            _ = jobs::reinstate(&fs.open, &[member.id]);
        }
        9 => rig.machine.0.lock().fuse = Some(rng.u32(1..300)),
        _ => _ = jobs::fast::exchange(&fs.open, &[fast[0].id], &[fresh]),
    }
    _ = finish(fs, Rebuild::new(Minimize::Read, true));
}

/// Drains, hands over again, and makes copies for reading.
fn tend_the_front(fs: &Mounted, mut rng: Rng) {
    let (runner, mut filler) = (Runner::start(fs.open.clone()), Filler::default());
    for _ in 0..6 {
        jobs::hand_over_if_idle(&fs.open, &runner);
        (0..rng.usize(..4)).for_each(|_| _ = fs.store.log.commit(Scope::Everything, Until::InShards));
        filler.step(&fs.store);
        if rng.bool() {
            _ = finish(fs, Drain::default());
        }
    }
    runner.stop();
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Disks {
    Plain,
    Fast,
    Far,
}

fn live(seed: u64, disks: Disks) {
    let has_fast_disks = disks == Disks::Fast;
    let mut rng = Rng::with_seed(seed);
    let limits = if rng.bool() { Limits { log: 200, ..SMALL_LIMITS } } else { Limits::FORMAT_1 };
    let (kind, parity) = if disks == Disks::Far { (Kind::Cooperative, 2) } else { (Kind::Rs, 1) };
    let rig = Rig::with_limits(seed, CodeSpec::design(kind, 2, parity, None).unwrap(), 2 + parity, limits);
    if disks == Disks::Far {
        far::make_far(&rig, &mut rng);
        (0..4).for_each(|_| far::change_a_lie(&rig, &mut rng));
    }
    let threaded = rig.threaded();
    let fs = threaded.open(Mode::ReadWrite).unwrap();
    if has_fast_disks {
        jobs::fast::exchange(&fs.open, &[], &[3, 4].map(Rig::location)).unwrap();
        fs.store.front.hand_over(&fs.store.upkeep.maintenance()).unwrap();
    }
    let folder = |index: usize| {
        let node = Node::Plain { mode: libc::S_IFDIR | 0o755, device: 0 };
        fs.create(Ino::ROOT, Some(index.to_string().as_bytes()), node, Caller::default()).unwrap().ino
    };
    let models: Vec<Model> = (0..WRITERS).map(|index| Model::new(View::empty(folder(index)))).collect();
    let file = |name: &str| {
        let node = Node::Plain { mode: libc::S_IFREG, device: 0 };
        fs.create(Ino::ROOT, Some(name.as_bytes()), node, Caller::default()).unwrap().ino
    };
    let counters = ["first", "second"].map(file);
    let side = fs
        .create(Ino::ROOT, Some(b"side"), Node::Plain { mode: libc::S_IFDIR, device: 0 }, Caller::default())
        .unwrap()
        .ino;
    fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    let (models, snapshots): (Vec<Model>, _) = shuttle::thread::scope(|scope| {
        let (rig, fs) = (&threaded, &fs);
        let [for_jobs, for_watch, for_faults, for_snapshots] = [(); 4].map(|()| rng.fork());
        let snapshots = scope.spawn(move || take_snapshots(rig, fs, for_snapshots));
        let mut others = vec![
            scope.spawn(move || count(fs, counters)),
            scope.spawn(move || run_jobs(fs, for_jobs)),
            scope.spawn(move || keep_watch(fs, for_watch)),
            scope.spawn(move || disturb(rig, fs, for_faults)),
        ];
        if has_fast_disks {
            let rng = rng.fork();
            others.push(scope.spawn(move || tend_the_front(fs, rng)));
        }
        if !seed.is_multiple_of(3) {
            let [for_datasets, for_crossing] = [(); 2].map(|()| rng.fork());
            others.push(scope.spawn(move || change_datasets(fs, for_datasets)));
            others.push(scope.spawn(move || cross_a_border(fs, side, for_crossing)));
            others.push(scope.spawn(move || restore_a_dataset(fs)));
        }
        let start = |model: Model| {
            let rng = rng.fork();
            scope.spawn(move || write(rig, fs, model, rng))
        };
        let writers: Vec<_> = models.into_iter().map(start).collect();
        others.into_iter().for_each(|other| other.join().unwrap());
        (writers.into_iter().map(|writer| writer.join().unwrap()).collect(), snapshots.join().unwrap())
    });
    if rig.machine.0.lock().fuse.is_none() {
        models.iter().for_each(|model| model.assert_is(&View::below(&fs, model.root)));
    }
    assert_sound(&fs.store.tree());
    if rig.machine.0.lock().fuse.is_none() && rng.bool() {
        let used = |fs: &Mounted| Quotas(&fs.store.files()).used(DatasetId(side));
        let promised = used(&fs);
        let is_written = fs.store.log.commit(Scope::Everything, Until::Durable).is_ok();
        assert!(!is_written || used(&fs) == promised, "what was accepted is not what was counted");
    }
    // The power goes while segments and checkpoints may still be on their way.
    rig.machine.0.lock().fuse = Some(0);
    _ = fs.store.log.close();
    drop(fs);
    let after = rig.after_power_cut(&mut rng);
    let fs = after.open(Mode::ReadWrite).unwrap();
    assert_sound(&fs.store.tree());
    models.iter().for_each(|model| model.assert_may_be(&View::below(&fs, model.root)));
    snapshots
        .iter()
        .for_each(|(name, view)| assert!(View::of_snapshot(&fs, name) == *view, "{name} has changed"));
    finish(&fs, Drain::default()).unwrap();
    finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
    finish(&fs, Scrub::new(true)).unwrap();
    assert!(Protection::of(&after, &fs, None).is_full);
    assert_eq!(rig.machine.0.lock().reused, []);
}

/// Writes go on while the pool is made a replica again. Each is refused, or in the snapshot that it then shows.
fn fail_back(seed: u64) {
    let code = || CodeSpec::design(Kind::Rs, 2, 1, None).unwrap();
    let rigs = [seed, !seed].map(|seed| Rig::with_limits(seed, code(), 3, SMALL_LIMITS).threaded());
    let [old, new] = [0, 1].map(|index| rigs[index].open(Mode::ReadWrite).unwrap());
    let file = |name: &[u8]| {
        old.create(Ino::ROOT, Some(name), Node::Plain { mode: libc::S_IFREG, device: 0 }, Caller::default())
    };
    let counter = file(b"counter").unwrap().ino;
    let (transfer, streams) = old.plan_for(DatasetId::POOL, &new);
    new.as_replica().receive(&streams[..], Rewind::Allowed).unwrap();
    old.confirm(DatasetId::POOL, &transfer);
    new.as_replica().promote().unwrap();
    new.change(Ino::ROOT, crate::fs::Changes { mode: Some(0o700), ..Default::default() }).unwrap();
    let failback = Failback::to(
        new.store.pool.id,
        &new.snapshots.tree(),
        new.snapshots.tree().snapshots.newest().unwrap(),
    );
    let (written, made) = shuttle::thread::scope(|scope| {
        let written = scope.spawn(|| {
            (0..12).take_while(|&index| old.write(counter, index * 9000, &[1; 9000]).is_ok()).count()
        });
        let made = scope.spawn(|| (b'a'..b'm').take_while(|&name| file(&[name]).is_ok()).count());
        (0..seed % 3).for_each(|_| _ = old.store.log.commit(Scope::Everything, Until::Freed));
        failback.demote(&old.as_replica(), SettingAside::Allowed).unwrap();
        (written.join().unwrap(), made.join().unwrap())
    });
    let saved = old.snapshot_names().pop().unwrap();
    let (_, streams) = new.plan_for(DatasetId::POOL, &old);
    old.as_replica().receive(&streams[..], Rewind::Allowed).unwrap();
    let view = View::of_snapshot(&old, &saved);
    assert_eq!(view.contents[&view.names["/counter"].ino], vec![1; written * 9000]);
    assert_eq!(view.names.keys().filter(|path| path.len() == 2).count(), made);
    Picture::of(&old).assert_is(&Picture::of(&new), "the former source");
    [old, new].iter().for_each(|fs| fs.store.log.close().unwrap());
}

/// With room for one segment in the workspace, a rebuild lives on the write buffers, and a writer on the rest.
fn share_the_buffers(seed: u64) {
    const SEGMENT: usize = 256 << 10;
    let rig = Rig::new(seed, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap(), 3);
    rig.with_each_disk(|disk| disk.size = Some(Amount { bytes: 4 << 20, inodes: 1000 }));
    let fs = rig.threaded().open_with_memory(4 << 20).unwrap();
    let mut content = vec![0; 6 * SEGMENT];
    Rng::with_seed(seed).fill(&mut content);
    let write = |name: &str| {
        let node = Node::Plain { mode: libc::S_IFREG, device: 0 };
        let ino = fs.create(Ino::ROOT, Some(name.as_bytes()), node, Caller::default()).unwrap().ino;
        for (index, piece) in content.chunks(SEGMENT / 8).enumerate() {
            fs.write(ino, (index * piece.len()) as u64, piece).unwrap();
        }
        fs.fsync(Some(ino)).unwrap();
        ino
    };
    let lent = Vec::from_iter(std::iter::from_fn(|| fs.store.writer.lend_buffers(4096)));
    assert!(lent.len() * 4096 > 3 * SEGMENT);
    let first = write("first");
    assert_eq!(
        Vec::from_iter(fs.store.tree().segments.iter().map(|segment| segment.len())),
        [SEGMENT as u32; 6]
    );
    drop(lent);

    let lost = fs.store.settings().membership.members[0].clone();
    jobs::replace(&fs.open, &[(lost.id, Rig::location(3))], Majority::Required).unwrap();
    rig.with_disk(&lost.location, |disk| disk.away = true);
    jobs::look_now(&fs.open);
    let taken = fs.store.workspace.take(fs.store.workspace.total() - 2 * SEGMENT);
    let second = shuttle::thread::scope(|scope| {
        let writer = scope.spawn(|| write("second"));
        finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
        writer.join().unwrap()
    });
    drop(taken);
    assert!(Protection::of(&rig, &fs, None).is_full);
    assert!([first, second].iter().all(|&ino| fs.read(ino, 0, content.len()).unwrap() == content));
    fs.store.log.close().unwrap();
}

#[test]
fn a_rebuild_that_borrows_the_write_buffers_leaves_a_writer_full_segments() {
    explore(6, share_the_buffers);
}

#[test]
fn no_order_of_threads_deadlocks_or_loses_anything() {
    explore(120, |seed| live(seed, Disks::Plain));
}

#[test]
fn nor_does_any_with_fast_disks() {
    explore(40, |seed| live(seed, Disks::Fast));
}

#[test]
fn nor_does_any_with_far_disks() {
    explore(16, |seed| live(seed, Disks::Far));
}

#[test]
fn no_write_that_was_accepted_is_lost_to_a_failback() {
    explore(60, fail_back);
}

fn explore(seeds: u64, test: fn(u64)) {
    for_each_seed(seeds, |seed| {
        let scheduler: Box<dyn Scheduler + Send> = if seed % 2 == 0 {
            Box::new(RandomScheduler::new_from_seed(seed, 1))
        } else {
            // Its first run only measures the length of a schedule.
            Box::new(PctScheduler::new_from_seed(seed, 4, 2))
        };
        let mut config = shuttle::Config::new();
        config.stack_size = 1 << 20;
        config.max_steps = shuttle::MaxSteps::FailAfter(2_000_000);
        config.failure_persistence = shuttle::FailurePersistence::None;
        let _exploration = Exploration::begin();
        shuttle::Runner::new(scheduler, config).run(move || test(seed));
    });
}
