//! Random histories, replicated between pools of any shape, with streams that break and machines that die.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::mounted::Mounted;
use super::picture::Picture;
use super::rig::{Rig, SMALL_LIMITS, finish, random_code};
use super::snapshots::{History, new_rig};
use super::{for_each_seed, trace};
use crate::fs::{Caller, Changes, FsError, Node};
use crate::jobs::{Compact, Scrub};
use crate::meta::Ino;
use crate::meta::datasets::DatasetId;
use crate::quorum::Mode;
use crate::snapshots::{Holds, Rewind, reseal};
use crate::store::{Scope, Until};

type Pictures = BTreeMap<String, Picture>;

pub struct Replica {
    rig: Rig,
    pub fs: Mounted,
    /// What it showed when it was made.
    blank: Picture,
}

impl Replica {
    pub fn new(rng: &mut Rng) -> Replica {
        let rig = new_rig(rng);
        let fs = rig.open(Mode::ReadWrite).unwrap();
        Replica { blank: Picture::of(&fs), rig, fs }
    }

    /// It shows its last complete snapshot, and each that it has is whole.
    fn check(&self, pictures: &Pictures) {
        let names = self.fs.snapshot_names();
        Picture::of(&self.fs)
            .assert_is(names.last().map_or(&self.blank, |last| &pictures[last]), "the replica");
        for name in &names {
            Picture::of_snapshot(&self.fs, name).assert_is(&pictures[name].without_privileges(), name);
        }
        if !names.is_empty() {
            assert_eq!(self.fs.change(Ino::ROOT, Changes::default()), Err(FsError::READ_ONLY));
        }
    }

    fn restart(&mut self, rng: &mut Rng) {
        self.rig = self.rig.after_power_cut(rng);
        self.rig.machine.0.lock().fuse = None;
        self.fs = self.rig.open(Mode::ReadWrite).unwrap();
    }

    /// One run of `replicate`, with the `mishap` numbered so, if there is one. Gives whether it ended well, and whether it resumed.
    fn follow(
        &mut self,
        source: &Mounted,
        pictures: &mut Pictures,
        rng: &mut Rng,
        mishap: usize,
    ) -> (bool, bool) {
        _ = (source.open.begin_writing(), self.fs.open.begin_writing());
        let (plan, mut streams) = source.plan_for(DatasetId::POOL, &self.fs);
        pictures.entry(plan.goal.1.clone()).or_insert_with(|| Picture::of(source));
        trace(format_args!("mishap {mishap} in {} bytes for {:?}", streams.len(), plan.specs));
        let is_resumed = plan.specs.first().is_some_and(|first| first.start != Default::default());
        if streams.is_empty() {
            Picture::of(&self.fs).assert_is(&pictures[&plan.goal.1], "the replica");
            return (true, false);
        }
        let at = rng.usize(..streams.len());
        match mishap {
            0 | 1 => streams.truncate(at),
            2 => streams[at] ^= 1 << rng.usize(..8),
            3 | 4 => self.rig.machine.0.lock().fuse = Some(rng.u32(1..[30, 300][mishap - 3])),
            _ => {}
        }
        let received = self.fs.as_replica().receive(&streams[..], Rewind::Allowed);
        let is_done = received.as_ref().is_ok_and(|all| all.len() == plan.specs.len()) && !self.rig.is_dead();
        assert!(if mishap <= 2 { !is_done } else { is_done || self.rig.is_dead() }, "{received:?}");
        if matches!(mishap, 1 | 3 | 4) {
            self.restart(rng);
        }
        if is_done {
            source.confirm(DatasetId::POOL, &plan);
            Picture::of(&self.fs).assert_is(&Picture::of(source), "the replica, beside its source");
        }
        self.check(pictures);
        (is_done, is_resumed)
    }

    fn catch_up(&mut self, source: &mut History) {
        assert!(self.follow(&source.fs, &mut source.pictures, &mut source.rng, usize::MAX).0);
    }

    fn promoted(self, source: &mut History) -> History {
        let shown = Picture::of(&self.fs);
        self.fs.as_replica().promote_leaping(source.rng.u64(..2) << 26).unwrap();
        Picture::of(&self.fs).assert_is(&shown, "the promoted pool");
        assert!(self.fs.store.tree().orphans.is_empty());
        History::of(self.rig, self.fs, source.rng.fork(), source.pictures.clone())
    }
}

#[test]
fn a_replica_equals_its_source_whatever_its_history_and_however_transfers_break() {
    let mut resumed = 0;
    for_each_seed(50, |seed| {
        let mut source = History::new(seed);
        let mut replica = Replica::new(&mut source.rng);
        for _ in 0..12 {
            (0..source.rng.usize(..4)).for_each(|_| source.step());
            let mishap = source.rng.usize(..8);
            resumed += usize::from(
                replica.follow(&source.fs, &mut source.pictures, &mut source.rng, mishap) == (true, true),
            );
            let had = replica.fs.snapshot_names();
            match source.rng.usize(..6) {
                0 => _ = finish(&replica.fs, Compact::fully()).unwrap(),
                1 => source
                    .rng
                    .choice(had)
                    .into_iter()
                    .for_each(|name| _ = replica.fs.snapshots.delete(&name, Holds::Respected)),
                _ => {}
            }
            replica.check(&source.pictures);
        }
        let had = replica.fs.snapshot_names();
        if source.rng.bool() {
            replica.catch_up(&mut source);
            assert!(replica.fs.snapshot_names().starts_with(&had));
        }
        source.check();
        if replica.fs.snapshots.list(false).replica {
            let mut promoted = replica.promoted(&mut source);
            (0..4).for_each(|_| promoted.step());
            promoted.check();
            assert_eq!(finish(&promoted.fs, Scrub::new(false)).unwrap().errors_found, 0);
        }
    });
    assert!(resumed > 0);
}

/// Its inode numbers then stand for other files in some snapshots than in others.
#[test]
fn a_replica_can_change_to_another_source_and_pass_both_histories_on() {
    for_each_seed(25, |seed| {
        let mut first = History::new(seed);
        let [mut heir, mut middle, mut last] = [(); 3].map(|()| Replica::new(&mut first.rng));
        first.work(30);
        first.take();
        heir.catch_up(&mut first);
        first.work(60);
        middle.catch_up(&mut first);
        let mut second = heir.promoted(&mut first);
        second.work(60);
        middle.catch_up(&mut second);
        assert_eq!(middle.fs.snapshot_names().len(), 3);
        assert!(last.follow(&middle.fs, &mut second.pictures, &mut second.rng, usize::MAX).0);
        assert_eq!(last.fs.snapshot_names(), middle.fs.snapshot_names());
        let mut third = middle.promoted(&mut second);
        let names = third.fs.snapshot_names();
        names[1..].iter().for_each(|name| third.roll_back(name));
        third.check();
    });
}

#[test]
fn a_stream_that_lacks_any_one_record_is_found_out_although_its_checksums_are_right() {
    let mut refused = 0;
    for_each_seed(4, |seed| {
        let mut source = History::new(seed);
        let mut replica = Replica::new(&mut source.rng);
        source.work(60);
        let old = source.take();
        replica.catch_up(&mut source);
        source.work(40);
        let new = source.take();
        let stream = source.fs.stream(&new, Some(&old));
        let mut kinds = Vec::new();
        reseal(&stream, |frames| kinds.extend(frames.iter().map(|frame| frame[0])));
        // Bytes that only replace others leave no trace in the tree, so the checksums alone guard those.
        for index in (1..kinds.len()).filter(|&index| matches!(kinds[index], 0 | 4)) {
            let lacking = reseal(&stream, |frames| _ = frames.remove(index));
            assert!(
                replica.fs.as_replica().receive(&lacking[..], Rewind::Refused).is_err(),
                "record {index}"
            );
            assert_eq!(replica.fs.snapshot_names(), std::slice::from_ref(&old));
            _ = replica.fs.open.begin_writing();
            refused += 1;
        }
        replica.fs.as_replica().receive(&stream[..], Rewind::Refused).unwrap();
        replica.check(&source.pictures);
    });
    assert!(refused > 20);
}

#[test]
fn copies_share_their_extents_on_the_replica_too_and_are_not_sent() {
    let mut source = History::new(3);
    let mut replica = Replica::new(&mut source.rng);
    let file = |source: &History, name: &[u8]| {
        source
            .fs
            .create(Ino::ROOT, Some(name), Node::Plain { mode: libc::S_IFREG, device: 0 }, Caller::default())
            .unwrap()
            .ino
    };
    source.rig = Rig::with_limits(3, random_code(&mut source.rng), 6, SMALL_LIMITS);
    source.fs = source.rig.open(Mode::ReadWrite).unwrap();
    let original = file(&source, b"original");
    source.fs.write(original, 0, &[5; 300_000]).unwrap();
    source.fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    let mut since = None;
    for (name, most) in [(b"one", 310_000), (b"two", 2000)] {
        assert_eq!(source.fs.copy_range((original, 0), (file(&source, name), 0), 300_000), Ok(300_000));
        let taken = source.fs.snapshots.create(None).unwrap().name;
        assert!(source.fs.stream(&taken, since.as_deref()).len() < most);
        replica.catch_up(&mut source);
        since = Some(taken);
    }
    let tree = replica.fs.store.tree();
    assert!(tree.segments.iter().map(|segment| segment.len()).sum::<u32>() < 310_000);
}
