//! Ways to overdraw a pool that the lives are too small to meet.

use super::super::mounted::Mounted;
use super::super::rig::{Rig, finish};
use super::super::tests::PLAIN;
use crate::code::{CodeSpec, Kind};
use crate::disk::Amount;
use crate::fs::{Caller, Changes, FsError};
use crate::jobs::{self, Compact, Exposure, Rebuild, Setting};
use crate::meta::Ino;
use crate::quorum::Mode;
use crate::segment::{Compression, Minimize};
use crate::store::{Scope, Until};

const PIECE: usize = 16 << 10;

/// On disks of these sizes in MiB.
fn pool(data: usize, parity: usize, sizes: &[u64]) -> (Rig, Mounted) {
    let rig = Rig::new(1, CodeSpec::design(Kind::Rs, data, parity, None).unwrap(), sizes.len());
    for (index, size) in sizes.iter().enumerate() {
        rig.with_disk(&Rig::location(index), |disk| {
            disk.size = Some(Amount { bytes: size << 20, inodes: 4096 })
        });
    }
    let fs = rig.open(Mode::ReadWrite).unwrap();
    (rig, fs)
}

fn file(fs: &Mounted, name: &str, len: usize) -> Ino {
    let ino = fs.create(Ino::ROOT, Some(name.as_bytes()), PLAIN, Caller::default()).unwrap().ino;
    (0..len)
        .step_by(PIECE)
        .for_each(|at| fs.write(ino, at as u64, &[1; PIECE][..PIECE.min(len - at)]).unwrap());
    ino
}

fn until_refused<T>(mut change: impl FnMut(u64) -> Result<T, FsError>) {
    assert_eq!((0..100_000).find_map(|count| change(count).err()), Some(FsError::NO_SPACE));
}

fn fill(fs: &Mounted, ino: Ino) {
    until_refused(|count| fs.write(ino, count * PIECE as u64, &[2; PIECE]));
}

fn set_away(rig: &Rig, fs: &Mounted, away: bool) {
    rig.with_disk(&Rig::location(0), |disk| disk.away = away);
    fs.store.pool.drives().iter().filter(|drive| !drive.is_writable()).for_each(|drive| _ = drive.release());
    jobs::look_now(&fs.open);
    fs.store.log.refresh();
}

fn assert_can_be_rebuilt(rig: &Rig, fs: &Mounted) {
    fs.store.log.close().unwrap();
    rig.with_each_disk(|disk| assert_eq!(disk.refusals, 0));
    rig.with_disk(&Rig::location(0), |disk| disk.wipe());
    let fs = rig.open(Mode::ReadWrite).unwrap();
    jobs::replace(&fs.open, &jobs::blank_members(&fs.open), crate::pool::Majority::Required).unwrap();
    finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
    assert_eq!(Exposure::of(&fs.open).can_lose, fs.store.shape().parity);
}

#[test]
fn clones_take_no_disk_below_its_floor() {
    for (data, sizes) in [(2, &[3, 24, 24, 24][..]), (20, &[3; 21])] {
        let (rig, fs) = pool(data, 1, sizes);
        let [source, copy] = ["source", "copy"].map(|name| file(&fs, name, 0));
        file(&fs, "bulk", 4 << 20);
        (0..4000).for_each(|index| fs.write(source, 2 * index, &[1]).unwrap());
        fs.snapshots.create(None).unwrap();
        until_refused(|count| fs.copy_range((source, 0), (copy, count * 8000), 8000));
        assert_can_be_rebuilt(&rig, &fs);
    }
}

#[test]
fn compaction_cuts_no_range_that_many_clones_share() {
    let (rig, fs) = pool(2, 1, &[2; 3]);
    let full = 64 << 10;
    let [first, shared, copy] =
        [("first", full), ("shared", full), ("copy", 0)].map(|(name, len)| file(&fs, name, len));
    until_refused(|count| fs.copy_range((shared, 0), (copy, count << 16), 50 << 10));
    for (ino, size) in [(first, 40 << 10), (shared, 50 << 10)] {
        fs.change(ino, Changes { size: Some(size), ..Changes::default() }).unwrap();
    }
    let extents = fs.store.tree().segments.extents;
    finish(&fs, Compact::fully()).unwrap();
    assert!(fs.store.tree().segments.extents <= extents + 2 && extents > 10_000);
    assert_can_be_rebuilt(&rig, &fs);
}

#[test]
fn no_more_is_admitted_than_a_disk_that_is_away_can_take_back() {
    let (rig, fs) = pool(2, 1, &[2, 8, 8]);
    set_away(&rig, &fs, true);
    fill(&fs, file(&fs, "file", 0));
    fs.fsync(None).unwrap();
    assert_can_be_rebuilt(&rig, &fs);
}

#[test]
fn writers_leave_a_new_disk_the_room_for_all_that_it_takes_over() {
    for sizes in [&[4; 5][..], &[2, 8, 8]] {
        let (rig, fs) = pool(2, 1, sizes);
        file(&fs, "before", 2 << 20);
        fs.fsync(None).unwrap();
        rig.with_disk(&Rig::location(0), |disk| disk.wipe());
        set_away(&rig, &fs, false);
        jobs::replace(&fs.open, &jobs::blank_members(&fs.open), crate::pool::Majority::Required).unwrap();
        fill(&fs, file(&fs, "meanwhile", 0));
        fs.fsync(None).unwrap();
        finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
        assert_eq!(Exposure::of(&fs.open).can_lose, 1);
    }
}

#[test]
fn disks_that_are_away_together_are_owed_shards_by_their_room() {
    let (rig, fs) = pool(4, 2, &[1, 8, 4, 4, 4, 4, 4]);
    let away = fs.store.settings().membership.members[..2].to_vec();
    jobs::take_offline(&fs.open, &away, jobs::Writing::MustGoOn).unwrap();
    fill(&fs, file(&fs, "file", 0));
    fs.fsync(None).unwrap();
    jobs::bring_online(&fs.open, &away).unwrap();
    finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
    assert_eq!(Exposure::of(&fs.open).can_lose, 2);
    assert_can_be_rebuilt(&rig, &fs);
}

#[test]
fn a_disk_that_others_have_filled_stops_no_hole_while_df_shows_room() {
    let (rig, fs) = pool(2, 1, &[8; 5]);
    let ino = file(&fs, "file", 100_000);
    fs.fsync(None).unwrap();
    rig.with_disk(&Rig::location(0), |disk| disk.fill(Amount { bytes: 40_000, inodes: 1000 }));
    jobs::look_now(&fs.open);
    fs.store.log.refresh();
    assert!(fs.capacity().available > 1 << 20);
    fs.allocate(ino, 5000, 20_000, crate::fs::Allocate::Zero, true).unwrap();
    fs.fsync(None).unwrap();
}

#[test]
fn checkpoints_that_could_not_be_removed_go_when_they_can() {
    use crate::disk::sim::{Glitch, Symptom};
    let (rig, fs) = pool(2, 1, &[8; 3]);
    let inodes = || rig.with_disk(&Rig::location(0), |disk| disk.used_by("meta/").inodes);
    let glitch = Glitch { prefix: "meta", symptom: Symptom::ReadsFail(libc::EIO), chance: 100 };
    rig.with_disk(&Rig::location(0), |disk| disk.glitch = Some(glitch));
    for name in ["a", "b", "c"] {
        file(&fs, name, 0);
        fs.store.log.commit(Scope::Metadata, Until::Checkpointed).unwrap();
    }
    assert!(inodes() > 3);
    rig.with_disk(&Rig::location(0), |disk| disk.glitch = None);
    jobs::look_now(&fs.open);
    assert!(inodes() <= 2);
}

#[test]
fn what_df_shows_can_be_written_just_below_the_limit_of_memory() {
    let (_rig, fs) = pool(2, 1, &[64; 3]);
    let last = file(&fs, "last", 0);
    fs.store.space.set_machine_memory(800_000);
    until_refused(|count| {
        fs.create(Ino::ROOT, Some(count.to_string().as_bytes()), PLAIN, Caller::default())
            .map(|stat| fs.forget(stat.ino, 1))
    });
    (0..40).for_each(|count| fs.remove(Ino::ROOT, count.to_string().as_bytes(), false).unwrap());
    let shown = fs.capacity().available;
    assert!(shown > 200_000, "{shown}");
    (0..shown)
        .step_by(PIECE)
        .for_each(|at| fs.write(last, at, &[3; PIECE][..PIECE.min((shown - at) as usize)]).unwrap());
}

#[test]
fn a_crowded_domain_on_a_full_pool_is_cured_by_what_is_advised() {
    let (_rig, fs) = pool(2, 1, &[2; 7]);
    let count = fs.capacity().available / 100_000;
    (0..count - 4).for_each(|index| fs.forget(file(&fs, &index.to_string(), 100_000), 1));
    let disks = Vec::from_iter(fs.store.settings().membership.active().take(2));
    jobs::set(&fs.open, &disks, &[Setting::Domain(Some("shelf".parse().unwrap()))]).unwrap();
    fill(&fs, file(&fs, "rest", 0));
    let advice_after_rebalancing = || {
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
        finish(&fs, jobs::Rebalance::default()).unwrap();
        crate::control::Status::of(&fs.open, &Exposure::of(&fs.open), None, Vec::new()).next
    };
    assert_eq!(
        advice_after_rebalancing().unwrap(),
        "delete files or add a disk, and then: regenctl rebalance /disk0"
    );
    (0..count / 4).for_each(|index| fs.remove(Ino::ROOT, index.to_string().as_bytes(), false).unwrap());
    assert_eq!(advice_after_rebalancing(), None);
}

#[test]
fn what_df_shows_can_be_written_while_a_disk_is_away_and_its_shards_die() {
    let (rig, fs) = pool(2, 2, &[3; 6]);
    jobs::set(&fs.open, &[], &[Setting::SpareSpace(1)]).unwrap();
    let count = fs.capacity().available / 21_000;
    (0..count).for_each(|index| fs.forget(file(&fs, &index.to_string(), 20_000), 1));
    fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    set_away(&rig, &fs, true);
    (0..count)
        .step_by(3)
        .for_each(|index| fs.remove(Ino::ROOT, index.to_string().as_bytes(), false).unwrap());
    let shown = fs.capacity().available;
    assert!(shown > count * 5000);
    file(&fs, "last", shown as usize);
}

#[test]
fn a_schedule_that_a_full_pool_cannot_keep_is_told_of_until_there_is_room() {
    let (_rig, fs) = pool(2, 1, &[2; 3]);
    let mut daemon = super::Daemon::start(&fs);
    fs.snapshots.set_schedule("hourly:2".parse().unwrap()).unwrap();
    (0..1000).for_each(|index| fs.forget(file(&fs, &index.to_string(), 0), 1));
    let bulk = file(&fs, "bulk", 0);
    fill(&fs, bulk);
    daemon.keep_schedule(&fs);
    assert!(fs.snapshots.schedule_failure().unwrap().contains("too full"));
    fs.change(bulk, Changes { size: Some(0), ..Changes::default() }).unwrap();
    daemon.keep_schedule(&fs);
    assert_eq!((fs.snapshots.schedule_failure(), fs.snapshot_names().len()), (None, 1));
}

#[test]
fn a_conversion_is_refused_if_the_files_would_not_fit_uncompressed() {
    let (_rig, fs) = pool(2, 1, &[2; 3]);
    fs.open.set_compression(Compression::Zstd(Some(1))).unwrap();
    let zeros = file(&fs, "zeros", 8 << 20);
    fs.fsync(None).unwrap();
    fs.open.set_compression(Compression::Off).unwrap();
    let refusal = jobs::convert(&fs.open, fs.store.settings().code.clone()).unwrap_err();
    assert!(refusal.to_string().contains("the files take 8"), "{refusal}");
    fs.change(zeros, Changes { size: Some(1 << 20), ..Changes::default() }).unwrap();
    jobs::convert(&fs.open, fs.store.settings().code.clone()).unwrap();
    finish(&fs, jobs::Convert::default()).unwrap();
    assert!(fs.store.tree().segments.iter().all(|segment| segment.frames().is_none()));
}

#[test]
fn a_disk_that_cannot_hold_the_metadata_is_not_added() {
    let (rig, fs) = pool(2, 1, &[8; 3]);
    let new = Rig::location(3);
    rig.env.locator.prepare(&new).unwrap();
    rig.with_disk(&new, |disk| disk.size = Some(Amount { bytes: 200 << 10, inodes: 4096 }));
    let add = || jobs::add(&fs.open, std::slice::from_ref(&new), crate::pool::Role::Active, None);
    let refusal = add().unwrap_err();
    assert!(refusal.to_string().contains("use a larger disk"), "{refusal}");
    rig.with_disk(&new, |disk| disk.size = Some(Amount { bytes: 8 << 20, inodes: 4096 }));
    add().unwrap();
}

#[test]
fn a_rebuild_that_lacks_room_is_not_advised_again() {
    let (rig, fs) = pool(2, 1, &[2; 3]);
    fill(&fs, file(&fs, "file", 0));
    fs.store.log.close().unwrap();
    rig.with_disk(&Rig::location(0), |disk| disk.wipe());
    let fs = rig.open(Mode::ReadWrite).unwrap();
    jobs::replace(&fs.open, &jobs::blank_members(&fs.open), crate::pool::Majority::Required).unwrap();
    rig.with_disk(&Rig::location(0), |disk| disk.foreign.bytes = 1 << 20);
    jobs::look_now(&fs.open);
    finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
    let advice =
        crate::control::Status::of(&fs.open, &Exposure::of(&fs.open), None, Vec::new()).next.unwrap();
    assert!(advice.starts_with("make room on /disk0"), "{advice}");
}
