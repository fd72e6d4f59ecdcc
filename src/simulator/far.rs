//! Disks that compute: what a rebuild and a scrub have them send, and that no wrong answer is believed.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::for_each_seed;
use super::mounted::Mounted;
use super::rig::{Rig, finish, random_code};
use super::tests::PLAIN;
use crate::code::{CodeSpec, Costs, Kind};
use crate::disk::sim::Lie;
use crate::disk::{Access, Location, Reason};
use crate::fs::Caller;
use crate::jobs::{self, Job, Pace, Rebuild, Scrub, Step, Tally};
use crate::meta::Ino;
use crate::pool::{Health, Limits, Majority};
use crate::quorum::Mode;
use crate::segment::{Minimize, Segment, Stamp};
use crate::store::{Scope, Until};

/// Those that have a repair from sums.
pub const SUMMING: [(Kind, usize, usize); 4] =
    [(Kind::Miser, 3, 3), (Kind::Aligned, 4, 2), (Kind::Approximate, 4, 2), (Kind::Cooperative, 2, 3)];

struct Scene {
    rig: Rig,
    fs: Mounted,
    file: Ino,
    content: Vec<u8>,
}

impl Scene {
    /// One segment, on disks of which those from `first_far` on compute.
    fn new(seed: u64, code: CodeSpec, len: usize, first_far: usize) -> Scene {
        let rig = Rig::with_limits(seed, code.clone(), code.shards(), Limits::FORMAT_1);
        rig.machine.0.lock().is_far = (first_far..16).map(Rig::location).collect();
        let (fs, mut content) = (rig.open_with_memory(16 << 20).unwrap(), vec![0; len]);
        Rng::with_seed(seed).fill(&mut content);
        let file = fs.create(Ino::ROOT, Some(b"file"), PLAIN, Caller::default()).unwrap().ino;
        fs.write(file, 0, &content).unwrap();
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
        Scene { rig, fs, file, content }
    }

    fn segment(&self) -> Segment {
        (**self.fs.store.tree().segments.iter().next().unwrap()).clone()
    }

    fn place_of(&self, shard: usize) -> (Location, String) {
        let (disk, name) = self.segment().shards().nth(shard).unwrap();
        (self.fs.store.pool.drive(disk).location().unwrap(), name.to_string())
    }

    fn shard(&self, shard: usize) -> Vec<u8> {
        let (location, name) = self.place_of(shard);
        self.rig.with_disk(&location, |disk| disk.file(&name).unwrap().to_vec())
    }

    fn set_lie(&self, shard: usize, lie: Lie) {
        self.rig.with_disk(&self.place_of(shard).0, |disk| disk.lie = Some(lie));
    }

    fn rebuild(&self, shard: usize, minimize: Minimize) -> Tally {
        let (disk, location) = (self.segment().disks[shard], self.place_of(shard).0);
        self.rig.with_disk(&location, |disk| disk.wipe());
        jobs::look_now(&self.fs.open);
        jobs::replace(&self.fs.open, &[(disk, location)], Majority::Required).unwrap();
        finish(&self.fs, Rebuild::new(minimize, true)).unwrap()
    }

    /// The errors of each shard's disk, where there are any.
    fn blamed(&self) -> BTreeMap<usize, u64> {
        let errors = |&disk| self.fs.store.pool.drive(disk).errors().checksum;
        self.segment().disks.iter().map(errors).enumerate().filter(|entry| entry.1 > 0).collect()
    }

    fn assert_whole(&self) {
        assert_eq!(finish(&self.fs, Scrub::in_full(false)).unwrap().errors_found, 0);
        self.fs.store.log.close().unwrap();
        assert!(
            self.rig.open(Mode::ReadOnly).unwrap().read(self.file, 0, usize::MAX >> 1).unwrap()
                == self.content
        );
    }
}

#[test]
fn a_rebuild_sends_what_the_plan_says_and_only_the_inexact_one_waits_to_be_asked_for() {
    for (kind, data, parity) in SUMMING.into_iter().chain([(Kind::Clay, 4, 2)]) {
        let code = CodeSpec::design(kind, data, parity, None).unwrap();
        let costs = Costs::of(code.clone()).unwrap();
        for minimize in [Minimize::Read, Minimize::Transfer] {
            let scene = Scene::new(0, code.clone(), 200_000 * data, 0);
            for (shard, repair) in costs.repairs.iter().enumerate() {
                let (before, tally) = (scene.shard(shard), scene.rebuild(shard, minimize));
                let planes =
                    if minimize == Minimize::Read { repair.planes_sent } else { repair.planes_transferred };
                let stated = planes as f64 / costs.shape.planes as f64;
                let sent = tally.bytes_transferred as f64 / tally.bytes_written as f64;
                assert!((sent / stated - 1.0).abs() < 0.01, "{code}, shard {shard}: {sent} for {stated}");
                let drifts = kind == Kind::Approximate && minimize == Minimize::Transfer;
                assert_eq!(scene.shard(shard) != before, drifts, "{code}, shard {shard}");
            }
            scene.assert_whole();
        }
    }
}

#[test]
fn a_rebuild_takes_local_disks_in_place_of_far_ones() {
    let scene = Scene::new(0, CodeSpec::design(Kind::Clay, 4, 2, None).unwrap(), 100_000, 4);
    let shard_on = |index| (0..6).find(|&shard| scene.place_of(shard).0 == Rig::location(index)).unwrap();
    let (lost, far) = (shard_on(5), scene.fs.store.pool.drive(scene.segment().disks[shard_on(4)]));
    let before = far.traffic().read.bytes;
    scene.rebuild(lost, Minimize::Read);
    assert_eq!(far.traffic().read.bytes, before);
    scene.assert_whole();
}

#[test]
fn no_wrong_sum_becomes_a_shard_and_no_honest_disk_is_blamed() {
    let mut caught = 0;
    for_each_seed(160, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (kind, data, parity) = SUMMING[seed as usize % 4];
        let scene = Scene::new(
            seed,
            CodeSpec::design(kind, data, parity, None).unwrap(),
            rng.usize(40_000..200_000),
            0,
        );
        let mut shards: Vec<usize> = (0..data + parity).collect();
        rng.shuffle(&mut shards);
        let (lost, liars) = (shards[0], &shards[1..rng.usize(2..=parity)]);
        liars.iter().for_each(|&liar| scene.set_lie(liar, rng.choice(Lie::ALL).unwrap()));
        scene.rebuild(lost, Minimize::Transfer);
        assert!(scene.blamed().keys().all(|shard| liars.contains(shard)), "{liars:?}: {:?}", scene.blamed());
        caught += scene.blamed().len();
        scene.assert_whole();
    });
    assert!(caught > 0);
}

#[test]
fn a_scrub_by_folding_fetches_only_what_fails_and_finds_whatever_a_full_one_does() {
    for_each_seed(200, |seed| {
        let mut rng = Rng::with_seed(seed);
        let code = random_code(&mut rng);
        let scene = Scene::new(seed, code.clone(), rng.usize(1..150_000), rng.usize(..2));
        let shape = scene.segment().code.shape;
        let fetched = || -> u64 {
            let far = scene.fs.store.pool.drives().into_iter().filter(|drive| drive.backing().is_remote());
            far.map(|drive| drive.traffic().read.bytes).sum()
        };
        let before = fetched();
        assert_eq!(finish(&scene.fs, Scrub::new(true)).unwrap().errors_found, 0);
        assert!(fetched() - before <= (shape.shards() * shape.planes * 128) as u64, "{code}");

        let victim = rng.usize(..shape.shards());
        let ((location, name), segment, honest) =
            (scene.place_of(victim), scene.segment(), scene.shard(victim));
        let (disk, mut bytes) = (scene.rig.env.locator.open(&location).unwrap(), honest.clone());
        let (stride, index) =
            (segment.geometry.stride(), rng.usize(..shape.planes * segment.geometry.columns()));
        bytes[index * stride + rng.usize(..segment.geometry.block())] ^= 1 << rng.u8(..8);
        // With one parity shard, or planes that are there twice, only a key tells who has forged.
        let can_tell = scene.fs.store.pool.key.is_some() || (shape.parity > 1 && code.kind != Kind::Transfer);
        match rng.usize(..4) {
            0 => disk.remove(&name).unwrap(),
            1 => disk.put(&name, &honest[..rng.usize(..honest.len())]).unwrap(),
            2 if can_tell => {
                Stamp::new(scene.fs.store.pool.id, &segment, victim)
                    .apply(index, &mut bytes[index * stride..][..stride]);
                disk.put(&name, &bytes).unwrap();
            }
            _ => disk.put(&name, &bytes).unwrap(),
        }
        // Zeros are the truth about a shard that is all padding.
        if rng.bool() && honest[..segment.geometry.block()].iter().any(|&byte| byte != 0) {
            scene.set_lie(victim, Lie::Bluff);
        }
        let tally = finish(&scene.fs, Scrub::new(true)).unwrap();
        assert_eq!((tally.errors_found, tally.errors_repaired), (1, 1), "{code}");
        assert!(disk.read(&name, 0..1 << 20, Access::Direct).unwrap() == honest, "{code}");
        scene.assert_whole();
    });
}

#[test]
fn a_disk_that_folds_wrongly_is_named_and_its_shards_stay() {
    let scene = Scene::new(0, CodeSpec::design(Kind::Clay, 4, 2, None).unwrap(), 100_000, 0);
    scene.set_lie(2, Lie::Forgery);
    let tally = finish(&scene.fs, Scrub::new(true)).unwrap();
    assert_eq!((tally.errors_found, tally.bytes_written), (0, 0));
    assert_eq!(scene.blamed(), [(2, 1)].into());
}

#[test]
fn no_shard_is_made_of_helpers_that_contradict_each_other() {
    let mut outcomes = [0; 2];
    for_each_seed(14, |seed| {
        let scene = Scene::new(seed, CodeSpec::design(Kind::Aligned, 4, 2, None).unwrap(), 100_000, 0);
        let (segment, (location, name), lost) = (scene.segment(), scene.place_of(5), scene.shard(2));
        let mut forged = scene.shard(5);
        forged[9] ^= 1;
        Stamp::new(scene.fs.store.pool.id, &segment, 5).apply(0, &mut forged[..segment.geometry.stride()]);
        scene.rig.env.locator.open(&location).unwrap().put(&name, &forged).unwrap();
        let (tally, has_key) = (scene.rebuild(2, Minimize::Read), scene.fs.store.pool.key.is_some());
        if has_key {
            assert!(scene.shard(2) == lost && scene.blamed().into_keys().eq([5]), "{:?}", scene.blamed());
            scene.assert_whole();
        } else {
            assert_eq!((tally.bytes_written, &scene.segment().disks), (0, &segment.disks));
            assert!(scene.fs.store.pool.events.take().iter().any(|event| event.text.contains("contradict")));
        }
        outcomes[usize::from(has_key)] += 1;
    });
    assert!(!outcomes.contains(&0));
}

#[test]
fn a_scrub_goes_back_for_the_shards_of_a_disk_that_was_away() {
    for_each_seed(20, |seed| {
        let scene =
            Scene::new(seed, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap(), 9000, seed as usize % 4);
        let (fs, location) = (&scene.fs, Rig::location(2));
        for round in 1..6 {
            fs.write(scene.file, round << 20, &scene.content).unwrap();
            fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
        }
        let (id, disk) = (
            jobs::find_member(&fs.store, &location).unwrap().id,
            scene.rig.env.locator.open(&location).unwrap(),
        );
        let segments = fs.store.overview().segments;
        for (_, name) in segments.iter().flat_map(|segment| segment.shards()).filter(|shard| shard.0 == id) {
            disk.put(&name.to_string(), b"rotten").unwrap();
        }
        let (mut scrub, mut tally) = (Scrub::new(true), Tally::default());
        for step in 0.. {
            match step {
                2 => fs.store.pool.drive(id).set_health(Health::Missing(Reason::other("its link is down"))),
                4 => jobs::look_now(&fs.open),
                _ => {}
            }
            if scrub.step(&fs.open, Pace::Gentle, &mut tally).unwrap() == Step::Finished {
                break;
            }
        }
        assert_eq!((tally.errors_found, tally.errors_repaired), (6, 6));
        assert_eq!(finish(fs, Scrub::in_full(false)).unwrap().errors_found, 0);
    });
}
