//! Upkeep never lowers protection.

use std::fs;
use std::os::unix::fs::FileExt;

use super::{SMALL, filled};
use crate::support::*;

/// The disks that were away return, and before any repair another one dies.
fn assert_survives_a_third_disk(pool: &mut Pool, files: &Files) {
    pool.unmount();
    pool.bring_back(0);
    pool.bring_back(1);
    pool.take_away(5);
    pool.mount("ro");
    files.verify(&pool.mnt);
    pool.unmount();
    pool.bring_back(5);
}

#[test]
fn a_conversion_waits_for_disks_that_are_away() {
    let (mut pool, files) = filled(6, "", 40);
    pool.mount(SMALL);
    pool.ctl("pause mnt").exits(0);
    pool.ctl("convert mnt --code rs --no-wait").exits(0);
    pool.take_away(0);
    pool.take_away(1);
    pool.ctl("resume mnt").exits(0);
    wait_until("the conversion has stopped", || pool.log().contains("the conversion is suspended"));
    assert_survives_a_third_disk(&mut pool, &files);
    pool.mount(SMALL);
    wait_until("the conversion is done", || pool.status()["bytes_by_code"]["clay 4+2"].is_null());
    pool.assert_whole(&files);
}

#[test]
fn compaction_and_the_sealing_of_staged_bytes_wait_for_disks_that_are_away() {
    let (mut pool, mut files) = filled(6, "", 4);
    pool.mount(SMALL);
    files.try_write(&pool.mnt, "staged", 5000).unwrap().sync_all().unwrap();
    pool.take_away(0);
    pool.take_away(1);
    pool.wait_for_state("degraded");
    files.remove(&pool.mnt, "large");
    let report = pool.ctl("compact mnt").exits(0);
    assert_eq!((&report["bytes_rewritten"], &report["postponed"]), (&0.into(), &true.into()));
    assert_survives_a_third_disk(&mut pool, &files);
    assert!(pool.ctl("compact d0").exits(0)["bytes_freed"].as_u64() > Some(0));
}

#[test]
fn a_repair_that_cannot_be_whole_changes_no_shard_and_protects_the_rest() {
    let (mut pool, files) = filled(6, "--code rs", 4);
    let shards: Vec<_> = pool.disks.iter().map(|disk| shards_on(disk).remove(0)).collect();
    shards.iter().for_each(|shard| flip(shard, 5));
    // This block has lost two of its six copies, and must get them back somewhere.
    shards[..2].iter().for_each(|shard| flip(shard, 10 * 4100));
    let before: Vec<_> = shards.iter().map(|shard| fs::read(shard).unwrap()).collect();
    pool.ctl("scrub d0").exits(4);
    assert!(shards.iter().map(|shard| fs::read(shard).unwrap()).eq(before));
    pool.take_away(2);
    pool.take_away(3);
    pool.mount("ro");
    let (file, content) = (fs::File::open(pool.mnt.join("large")).unwrap(), files.content("large"));
    let fails = |&offset: &usize| {
        let mut page = [0; 4096];
        file.read_exact_at(&mut page, offset as u64)
            .map(|()| assert!(page == content[offset..][..4096]))
            .is_err()
    };
    assert_eq!((0..content.len()).step_by(4096).filter(fails).count(), 4);
}

#[test]
fn a_segment_that_is_sealed_again_after_a_crash_gets_another_id() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let mut files = Files::default();
    files.try_write(&pool.mnt, "old", 120_000).unwrap().sync_all().unwrap();
    // The disks as they were before the seal, with the seal's shards: a crash just before its commit.
    shell(&pool.root, "mkdir before; cp -a d? before");
    pool.unmount();
    shell(
        &pool.root,
        "for disk in d?; do cp -a $disk/shards before/$disk; rm -r $disk; mv before/$disk .; done",
    );
    let stale = shards_on(&pool.disks[1]).remove(0);
    pool.take_away(1);
    pool.mount("");
    files.try_write(&pool.mnt, "new", 100_000).unwrap().sync_all().unwrap();
    pool.bring_back(1);
    pool.wait_for_state("healthy");
    pool.remount("");
    wait_until("only shards of another id are left", || {
        let shards = shards_on(&pool.disks[0]);
        !shards.is_empty() && shards.iter().all(|shard| shard.file_stem() != stale.file_stem())
    });
    pool.assert_whole(&files);
}

#[test]
fn a_write_that_cannot_fit_anyway_trades_no_protection() {
    let mut pool = Pool::in_memory(&[64; 6], "");
    pool.mount(SMALL);
    let mut files = Files::default();
    files.write(&pool.mnt, "kept", 6 * MIB);
    files.write(&pool.mnt, "dead", MIB / 2);
    pool.sync();
    files.remove(&pool.mnt, "dead");
    pool.sync();
    let before = pool.shards(2);
    shell(&pool.root, "for disk in d0 d1; do mount -t tmpfs -o ro,size=1m none $disk; done");
    // Room for a rewrite, and far too little for the reserve.
    shell(&pool.root, "head -c $(($(df -B1 --output=avail d2 | tail -1) - 4000000)) /dev/zero > d2/hog");
    wait_until("the pool knows", || {
        pool.status()["can_lose"] == 0 && pool.status()["available_bytes"].as_u64() <= Some(MIB as u64)
    });
    let refusal = files.try_write(&pool.mnt, "more", 100);
    shell(&pool.root, "umount d0 d1");
    assert_eq!(refusal.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    assert_eq!(pool.shards(2), before);
}
