//! Spare space: held back on all disks, and rebuilt into.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;

use crate::space::{df, fill};
use crate::support::*;

const SMALL: &str = "memory=32M";

/// The segments that each disk has a shard of.
pub fn segments_by_disk(pool: &Pool) -> Vec<BTreeSet<OsString>> {
    let segments = |disk| shards_on(disk).iter().map(|shard| shard.file_stem().unwrap().to_owned()).collect();
    pool.disks.iter().map(|disk| segments(disk)).collect()
}

fn spare_bytes(pool: &Pool) -> usize {
    pool.status()["spare_space_bytes"].as_u64().unwrap() as usize
}

fn filled(disks: usize, flags: &str, options: &str) -> (Pool, Files) {
    let mut pool = Pool::in_memory(&vec![32; disks], flags);
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, 40 * MIB);
    pool.remount(options);
    (pool, files)
}

/// Its empty mount point stays, and must not be taken for a new disk.
fn unplug(pool: &Pool, index: usize) {
    succeed(&mut pool.command("umount", &format!("-l d{index}")));
}

#[test]
fn a_pool_that_is_full_has_room_to_rebuild_a_disk_and_gets_its_spare_space_back() {
    for sizes in [&[32; 9][..], &[24, 24, 24, 32, 32, 32, 32, 48, 48]] {
        let mut pool = Pool::in_memory(sizes, "--data 4 --spare-space 1");
        pool.mount(SMALL);
        let (promised, spare) = (df(&pool).1, spare_bytes(&pool));
        let largest = sizes[8] * MIB * 2 / 3;
        assert!(spare > largest * 3 / 4 && spare < largest * 5 / 4, "{spare}");
        let files = Files::mixed(&pool.mnt, 30 * MIB);
        let written = fill(&pool, "filler") + 30 * MIB;
        assert!(written.abs_diff(promised) < promised / 25, "{written} of {promised}");
        pool.remount(SMALL);

        unplug(&pool, 8);
        assert!(pool.status()["next"].as_str().unwrap().contains("into the spare space"));
        let report = pool.ctl("rebuild mnt").exits(0);
        assert_eq!(2 * report["bytes_read"].as_u64().unwrap(), 5 * report["bytes_written"].as_u64().unwrap());
        assert_eq!((&report["can_lose"], spare_bytes(&pool)), (&2.into(), 0));
        assert!(df(&pool).1 < 2 * MIB && pool.disk_status(8)["vacated"] == true);
        pool.assert_whole(&files);
        assert_eq!(pool.ctl("rebuild mnt").exits(0)["bytes_written"], 0);
        assert_eq!(size_under(&pool.disks[8]), 0);

        pool.in_memory.push(Tmpfs::new(&pool.disks[8], sizes[8]));
        pool.ctl("rebuild mnt").exits(0);
        assert!(spare_bytes(&pool).abs_diff(spare) < spare / 10 && pool.status()["next"].is_null());
        assert!(size_under(&pool.disks[8]) as usize > sizes[8] * MIB / 2);
        pool.assert_whole(&files);
    }
}

#[test]
fn the_daemon_rebuilds_onto_all_disks_and_takes_the_lost_one_back() {
    let mut pool = Pool::new(9, "--data 4 --spare-space 1");
    pool.mount(SMALL);
    let mut files = Files::default();
    for index in 0..36 {
        files.write(&pool.mnt, &index.to_string(), MIB);
        pool.sync();
    }
    // Compaction would merge these short segments.
    pool.ctl("pause mnt").exits(0);
    pool.remount("spare_after=1");
    let before = segments_by_disk(&pool);
    pool.take_away(3);
    wait_until("the disk is vacated", || pool.disk_status(3)["vacated"] == true);
    pool.wait_for_state("healthy");
    assert!(pool.log().contains("d3 into spare space") && !before[3].is_empty());
    files.write(&pool.mnt, "0", 2 * MIB);
    pool.bring_back(3);
    wait_until("the disk is in use again", || {
        pool.disk_status(3)["vacated"] == false && spare_bytes(&pool) > 0
    });
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn an_empty_directory_in_its_place_wins_and_an_offline_disk_is_left_alone() {
    let (mut pool, files) = filled(7, "--spare-space 1", "norebuild");
    assert_eq!(pool.status()["data"], 4);
    pool.wipe(1);
    pool.ctl("rebuild mnt").exits(0);
    assert!(pool.disk_status(1)["shard_bytes"].as_u64() > Some(0) && spare_bytes(&pool) > 0);
    pool.ctl("offline mnt --disk d2").exits(0);
    assert_eq!(pool.ctl("rebuild mnt").exits(3)["bytes_written"], 0);
    pool.ctl("online mnt --disk d2").exits(0);
    pool.assert_whole(&files);
}

#[test]
fn a_second_loss_and_a_crash_in_mid_rebuild_lose_nothing() {
    let (mut pool, files) = filled(8, "--spare-space 2", "norebuild");
    unplug(&pool, 0);
    pool.ctl("rebuild mnt --no-wait --rate 1k").exits(0);
    wait_until("a segment is rebuilt", || pool.status()["jobs"][0]["bytes_done"].as_u64() > Some(0));
    pool.kill();
    unplug(&pool, 5);
    assert_eq!(pool.ctl("rebuild d1").exits(0)["can_lose"], 2);
    unplug(&pool, 1);
    unplug(&pool, 2);
    pool.mount("ro");
    files.verify(&pool.mnt);
}

#[test]
fn a_new_disk_takes_the_vacancy_however_it_comes() {
    for command in ["add mnt --disk new", "rebuild mnt --onto new", "add mnt --disk new --spare"] {
        let (mut pool, files) = filled(7, "--spare-space 1", "spare_after=1");
        unplug(&pool, 6);
        pool.ctl("rebuild mnt").exits(0);
        pool.disks[6] = pool.root.join("new");
        pool.in_memory.push(Tmpfs::new(&pool.disks[6], 32));
        pool.ctl(command).exits(0);
        wait_until("the new disk has its share", || {
            assert_eq!(pool.status()["can_lose"], 2);
            pool.disk_status(6).is_null()
                && pool.status()["jobs"][0].is_null()
                && !shards_on(&pool.disks[6]).is_empty()
        });
        assert!(spare_bytes(&pool) > 10 * MIB, "{command}");
        pool.assert_whole(&files);
    }
}

#[test]
fn it_is_set_on_a_pool_that_has_room_and_refused_with_what_fits_on_one_that_has_not() {
    let mut pool = Pool::in_memory(&[32; 8], "--data 4");
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, 125 * MIB);
    pool.remount(SMALL);
    let (before, shards) = (df(&pool).1, segments_by_disk(&pool));
    pool.ctl("set mnt spare-space=3").refuses(1, &["needs 9 disks", "--data 3 --parity 2 fits"]);
    pool.ctl("set mnt spare-space=2").refuses(1, &["the files take 125", "spare-space=1 fits"]);
    for wrong in [
        "spare-space=-1",
        "spare-space=17",
        "spare-space",
        "colour=red",
        "domain=a",
        "--disk d0 spare-space=1",
    ] {
        pool.ctl(&format!("set mnt {wrong}")).exits(2);
    }
    assert!(segments_by_disk(&pool) == shards && fs::read(pool.disks[0].join("label")).unwrap()[17] == 0);
    pool.ctl("set mnt spare-space=1").exits(0);
    assert!((df(&pool).1 + spare_bytes(&pool)).abs_diff(before) < MIB && spare_bytes(&pool) > 15 * MIB);
    pool.ctl("remove mnt --disk d0").refuses(1, &["spare-space=0 fits"]);
    pool.ctl("convert mnt --data 6").refuses(1, &["--data 5 --parity 2 fits"]);
    pool.unmount();
    assert_eq!(pool.ctl("get d0").exits(0)["spare_space"], 1);
    pool.ctl("set d0,d1 spare-space=0").exits(0);
    pool.mount(SMALL);
    assert!(df(&pool).1.abs_diff(before) < MIB);
    pool.assert_whole(&files);
}

#[test]
fn spare_space_that_others_have_taken_is_not_rebuilt_into() {
    let (pool, _) = filled(7, "--spare-space 1", "norebuild");
    for disk in &pool.disks[1..] {
        let free = rustix::fs::statvfs(disk).map(|stats| stats.f_bavail * stats.f_frsize).unwrap() as usize;
        fs::write(disk.join("other"), vec![1; free - 3 * MIB / 2]).unwrap();
    }
    wait_until("the shortage shows", || pool.status()["spare_space_short_bytes"].as_u64() > Some(0));
    assert!(pool.status()["next"].as_str().unwrap().contains("the spare space is too small"));
    unplug(&pool, 0);
    let shards = segments_by_disk(&pool);
    pool.ctl("rebuild mnt").refuses(1, &["do not fit into the spare space", "--onto NEW"]);
    assert!(segments_by_disk(&pool) == shards && pool.disk_status(0)["vacated"] == false);
    assert!(pool.status()["next"].as_str().unwrap().ends_with("--onto NEW"));
}

#[test]
fn the_daemon_rebuilds_a_full_pool_of_unequal_disks() {
    let mut pool = Pool::in_memory(&[128, 96, 96, 64, 32, 32, 24, 24], "--data 3 --spare-space 1");
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, 30 * MIB);
    fill(&pool, "filler");
    pool.remount("spare_after=1");
    unplug(&pool, 1);
    wait_until("the disk is vacated", || pool.disk_status(1)["vacated"] == true);
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn it_is_not_given_to_files_while_a_small_disk_is_away() {
    let mut pool = Pool::in_memory(&[80, 48, 40, 40, 32, 32, 24], "--data 3 --spare-space 1");
    pool.mount(SMALL);
    fill(&pool, "filler");
    pool.ctl("offline mnt --disk d6").exits(0);
    assert!(df(&pool).1 < 2 * MIB);
    pool.ctl("online mnt --disk d6").exits(0);
    assert_eq!(pool.status()["spare_space_short_bytes"], 0);
    unplug(&pool, 0);
    assert_eq!(pool.ctl("rebuild mnt").exits(0)["can_lose"], 2);
}

#[test]
fn a_rebuild_moves_shards_away_from_the_only_disks_that_could_take_the_lost_ones() {
    let mut pool = Pool::in_memory(&[32; 7], "--data 2 --spare-space 1");
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, 40 * MIB);
    pool.remount("norebuild");
    // Others take all room on four disks. Some segments of the lost one have shards on both that are left.
    for disk in &pool.disks[3..] {
        let free = rustix::fs::statvfs(disk).map(|stats| stats.f_bavail * stats.f_frsize).unwrap() as usize;
        fs::write(disk.join("other"), vec![1; free - 3 * MIB / 4]).unwrap();
    }
    let held = segments_by_disk(&pool);
    assert!(held[0].iter().any(|segment| held[1].contains(segment) && held[2].contains(segment)));
    unplug(&pool, 0);
    assert_eq!(pool.ctl("rebuild mnt").exits(0)["can_lose"], 2);
    let after = segments_by_disk(&pool);
    assert!((3..7).any(|disk| !held[disk].is_subset(&after[disk])));
    pool.assert_whole(&files);
}

#[test]
fn every_disk_helps_to_rebuild_each_in_a_new_pool_and_in_one_that_grew() {
    for first in [12, 6] {
        let mut pool = Pool::in_memory(&vec![32; first], "--data 4");
        pool.mount(SMALL);
        let files = Files::mixed(&pool.mnt, 100 * MIB);
        if first < 12 {
            pool.disks.extend((6..12).map(|index| pool.root.join(format!("d{index}"))));
            pool.in_memory.extend(pool.disks[6..].iter().map(|disk| Tmpfs::new(disk, 32)));
            pool.ctl("add mnt --disk d6 --disk d7 --disk d8 --disk d9 --disk d10 --disk d11").exits(0);
        }
        pool.assert_whole(&files);
        let held = segments_by_disk(&pool);
        let mean = held.iter().map(BTreeSet::len).sum::<usize>() as f64 / 12.0 * 5.0 / 11.0;
        for (one, other) in (0..12).flat_map(|one| (0..one).map(move |other| (one, other))) {
            let shared = held[one].intersection(&held[other]).count() as f64;
            assert!(
                shared > 0.0 && shared < 1.25 * mean + 3.0,
                "{first} at first: {shared} of a mean of {mean}"
            );
        }
    }
}
