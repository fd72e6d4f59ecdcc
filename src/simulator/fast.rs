//! What fast disks are for: which requests reach the main disks, and when, under the daemon's own timers.

use std::time::Duration;

use fastrand::Rng;

use super::daemon::Daemon;
use super::model::{Model, View};
use super::mounted::Mounted;
use super::rig::{Rig, Storing, finish};
use super::tests::PLAIN;
use super::{for_each_seed, workload};
use crate::code::{CodeSpec, Kind};
use crate::control::PoolState;
use crate::disk::Amount;
use crate::fs::{Caller, Node};
use crate::jobs::{self, Drain, Scrub, Setting};
use crate::meta::datasets::FastUse;
use crate::meta::{Ino, Time};
use crate::pool::Limits;
use crate::quorum::Mode;
use crate::snapshots::Holds;

const MAIN_DISKS: usize = 4;
const KIB: usize = 1 << 10;

struct Nas {
    rig: Rig,
    fs: Mounted,
    daemon: Daemon,
}

impl Nas {
    /// At 2+2, with two fast disks of `kib` each.
    fn new(seed: u64, kib: u64) -> Nas {
        let code = CodeSpec::design(Kind::Rs, 2, 2, None).unwrap();
        let limits = Limits { chunk_blocks: 8, ..Limits::FORMAT_1 };
        let rig = Rig::storing(seed, code, MAIN_DISKS, limits, Storing::by_seed(seed));
        rig.with_each_disk(|disk| disk.size = Some(Amount { bytes: 200 << 20, inodes: 1 << 20 }));
        let fast = [MAIN_DISKS, MAIN_DISKS + 1].map(Rig::location);
        for location in &fast {
            rig.env.locator.prepare(location).unwrap();
            rig.with_disk(location, |disk| disk.size = Some(Amount { bytes: kib << 10, inodes: 1 << 20 }));
        }
        let fs = rig.open(Mode::ReadWrite).unwrap();
        jobs::fast::exchange(&fs.open, &[], &fast).unwrap();
        let mut nas = Nas { daemon: Daemon::start(&fs), rig, fs };
        nas.wait(10);
        assert!(nas.fs.store.front.is_up());
        nas
    }

    fn remount(&mut self) {
        self.fs.store.log.close().unwrap();
        self.fs = self.rig.open(Mode::ReadWrite).unwrap();
        self.daemon = Daemon::start(&self.fs);
        self.wait(10);
    }

    fn wait(&mut self, seconds: u64) {
        Time::skip(seconds as i64);
        self.daemon.wait(seconds);
    }

    fn main_requests(&self) -> u64 {
        (0..MAIN_DISKS)
            .map(|index| self.rig.with_disk(&Rig::location(index), |disk| disk.changes + disk.fetches))
            .sum()
    }

    /// Whether the main disks get no request during `work`.
    fn rests(&mut self, work: impl FnOnce(&mut Nas)) -> bool {
        let before = self.main_requests();
        work(self);
        self.main_requests() == before
    }

    fn write(&mut self, folder: Ino, name: &str, kib: usize) -> (Ino, Vec<u8>) {
        let (file, mut bytes) = (
            self.fs.create(folder, Some(name.as_bytes()), PLAIN, Caller::default()).unwrap().ino,
            vec![0; kib * KIB],
        );
        Rng::with_seed(file.0).fill(&mut bytes);
        for (index, piece) in bytes.chunks(256 * KIB).enumerate() {
            self.fs.write(file, (index * 256 * KIB) as u64, piece).unwrap();
            self.daemon.tick(Duration::from_millis(10), 1);
        }
        self.fs.fsync(Some(file)).unwrap();
        (file, bytes)
    }

    fn write_drained(&mut self, folder: Ino, name: &str, kib: usize) -> (Ino, Vec<u8>) {
        let file = self.write(folder, name, kib);
        finish(&self.fs, Drain::default()).unwrap();
        self.wait(20);
        file
    }

    fn read(&mut self, (file, bytes): &(Ino, Vec<u8>)) {
        for (index, piece) in bytes.chunks(128 * KIB).enumerate() {
            assert!(self.fs.read(*file, (index * 128 * KIB) as u64, piece.len()).unwrap() == piece);
            self.daemon.tick(Duration::from_millis(1), 1);
        }
    }

    fn dataset(&self, name: &str, fast: FastUse) -> Ino {
        self.fs
            .create(
                Ino::ROOT,
                Some(name.as_bytes()),
                Node::Plain { mode: libc::S_IFDIR, device: 0 },
                Caller::default(),
            )
            .unwrap();
        self.fs.make_dataset(&format!("/{name}"), &[Setting::Fast(fast)]).unwrap().0
    }
}

#[test]
fn nothing_reaches_a_main_disk_until_the_time_for_a_drain_has_come() {
    for_each_seed(7, |seed| {
        let (mut nas, mut rng) = (Nas::new(seed, 64 << 10), Rng::with_seed(seed));
        jobs::set(&nas.fs.open, &[], &[Setting::Drain(10_000)]).unwrap();
        nas.write_drained(Ino::ROOT, "old", 900);
        let folder = nas.dataset("new", FastUse::On);
        let mut model = Model::new(View::empty(folder));
        assert!(nas.rests(|nas| {
            nas.fs.remove(Ino::ROOT, b"old", false).unwrap();
            for minute in 0..60 {
                (0..3).for_each(|_| workload::step(&nas.fs, &mut model, &mut rng, &|| true).unwrap());
                match nas.fs.snapshot_names().first() {
                    Some(name) if minute % 7 == 0 => nas.fs.snapshots.delete(name, Holds::Respected).unwrap(),
                    _ => _ = (minute % 5 == 0).then(|| nas.fs.snapshots.create(None).unwrap()),
                }
                nas.wait(60);
                let status = nas.daemon.status();
                assert!(status.state == PoolState::Healthy && status.can_lose == 1, "{status:#?}");
            }
            model.assert_is(&View::below(&nas.fs, folder));
        }));
        assert!(!nas.rests(|nas| nas.wait(3000)));
        let status = nas.daemon.status();
        assert!(status.can_lose == 2 && status.undrained_bytes == 0, "{status:#?}");
        assert!(nas.rests(|nas| nas.wait(9000)));
    });
}

#[test]
fn a_copy_that_is_larger_than_the_fast_disks_goes_through_and_a_drain_leaves_out_what_has_died() {
    let mut nas = Nas::new(0, 6000);
    let large = nas.write_drained(Ino::ROOT, "large", 20_000);
    nas.read(&large);
    let shards = |nas: &Nas| nas.rig.with_disk(&Rig::location(0), |disk| disk.used_by("shards/").bytes);
    let before = shards(&nas);
    nas.wait(20);
    let (file, _) = nas.write(Ino::ROOT, "passing", 400);
    nas.fs.change(file, crate::fs::Changes { size: Some(20_000), ..Default::default() }).unwrap();
    assert_eq!(finish(&nas.fs, Drain::default()).unwrap().done, 20_000);
    assert!(shards(&nas) - before <= 20 << 10);
}

#[test]
fn what_is_read_often_stays_through_a_remount_a_scrub_and_a_large_copy() {
    for_each_seed(7, |seed| {
        let mut nas = Nas::new(seed, 6000);
        let [often, once] =
            [("often", 1500), ("once", 12_000)].map(|(name, kib)| nas.write_drained(Ino::ROOT, name, kib));
        assert!(!nas.rests(|nas| nas.read(&often)));
        (0..2).for_each(|_| nas.read(&often));
        nas.wait(20);
        assert!(nas.rests(|nas| nas.read(&often)));
        nas.read(&once);
        finish(&nas.fs, Scrub::new(true)).unwrap();
        nas.remount();
        assert!(nas.rests(|nas| nas.read(&often)));
        // Even what is read again does not displace what has been proven.
        (0..2).for_each(|_| nas.read(&once));
        nas.wait(20);
        assert!(nas.rests(|nas| nas.read(&often)));

        nas.rig.with_each_disk(|disk| disk.ruin("cache/"));
        nas.wait(20);
        assert!(!nas.rests(|nas| nas.read(&often)));
        for name in ["often", "once"] {
            nas.fs.remove(Ino::ROOT, name.as_bytes(), false).unwrap();
        }
        [often, once].iter().for_each(|file| nas.fs.forget(file.0, 1));
        nas.remount();
        nas.rig.with_each_disk(|disk| assert_eq!(disk.longest_file("cache/"), 0));
    });
}

#[test]
fn a_dataset_can_have_all_its_files_on_the_fast_disks_or_none() {
    let mut nas = Nas::new(5, 12_000);
    let [keep, off] =
        [("keep", FastUse::Keep), ("off", FastUse::Off)].map(|(name, fast)| nas.dataset(name, fast));
    let kept = nas.write_drained(keep, "file", 2000);
    assert!(nas.rests(|nas| nas.read(&kept)));
    let bulk = nas.write(off, "file", 1000);
    assert!(nas.fs.store.front.undrained_bytes() < 100 << 10);
    for _ in 0..4 {
        nas.wait(20);
        assert!(!nas.rests(|nas| nas.read(&bulk)));
    }
    nas.write_drained(keep, "too much", 9000);
    let status = nas.daemon.status();
    assert!(status.warnings.iter().any(|warning| warning.contains("fast=keep")), "{status:#?}");
}

#[test]
fn the_main_disks_rest_for_most_of_a_film() {
    const EACH_SECOND: usize = 16 * KIB;
    let mut nas = Nas::new(0, 30_000);
    let (file, bytes) = nas.write_drained(Ino::ROOT, "film", 72_000);
    let seconds = bytes.chunks(EACH_SECOND).zip(0..).map(|(piece, second): (&[u8], u64)| {
        nas.rests(|nas| {
            assert!(nas.fs.read(file, second * EACH_SECOND as u64, EACH_SECOND).unwrap() == piece);
            nas.wait(1);
        })
    });
    let seconds: Vec<bool> = seconds.collect();
    let long_rests = seconds.split(|rests| !rests).map(<[bool]>::len).filter(|&len| len >= 20 * 60);
    assert!(
        long_rests.sum::<usize>() >= seconds.len() * 9 / 10,
        "{:?}",
        Vec::from_iter(seconds.chunk_by(|a, b| a == b).map(<[bool]>::len))
    );
}

#[test]
fn bytes_in_the_log_of_the_main_disks_get_their_shards_there_before_a_hand_over() {
    let mut nas = Nas::new(0, 8 << 10);
    finish(&nas.fs, Drain::default()).unwrap();
    let file = nas.fs.create(Ino::ROOT, Some(b"file"), PLAIN, Caller::default()).unwrap().ino;
    nas.fs.write(file, 0, b"staged").and_then(|_| nas.fs.fsync(Some(file))).unwrap();
    assert!(nas.fs.store.tree().segments.staged.is_some());
    nas.daemon.hand_over();
    let tree = nas.fs.store.tree().clone();
    assert!(tree.front().is_some() && tree.segments.staged.is_none() && tree.segments.fast_count() == 0);
    nas.read(&(file, b"staged".to_vec()));
}
