//! Delete always works.

use std::fs;
use std::io::ErrorKind;

use crate::space::{df, fill};
use crate::support::*;

/// After a crash too, when the next mount has to write a whole checkpoint.
fn assert_can_delete(pool: &mut Pool, files: &mut Files, names: [&str; 2]) {
    files.remove(&pool.mnt, names[0]);
    pool.sync();
    pool.kill();
    pool.mount("");
    files.remove(&pool.mnt, names[1]);
    pool.sync();
    files.verify(&pool.mnt);
}

#[test]
fn a_drain_or_a_conversion_stops_at_the_reserve() {
    for (flags, job) in
        [("--data 2", "remove mnt --disk d3"), ("--data 3", "convert mnt --data 2 --parity 2")]
    {
        let mut pool = Pool::in_memory(&[32; 4], &format!("{flags} --parity 1"));
        pool.mount("");
        let mut files = Files::mixed(&pool.mnt, 40 * MIB);
        (0..4000).for_each(|index| files.write(&pool.mnt, &format!("empty/{index:0100}"), 0));
        pool.ctl("pause mnt").exits(0);
        pool.ctl(&format!("{job} --no-wait")).exits(0);
        fill(&pool, "filler");
        pool.ctl("resume mnt").exits(0);
        wait_until("the job has stopped", || pool.status()["jobs"] == serde_json::json!([]));
        for disk in &pool.disks {
            let stats = rustix::fs::statvfs(disk).unwrap();
            assert!(stats.f_bavail * stats.f_frsize > 2 * MIB as u64, "{job}");
        }
        assert_can_delete(&mut pool, &mut files, ["small/0/1", "large"]);
    }
}

#[test]
fn inodes_run_out_at_the_write_and_are_named() {
    let mut pool = Pool::in_memory(&[256; 3], "");
    pool.in_memory.iter().for_each(|disk| disk.limit_inodes(40));
    pool.mount("");
    pool.ctl("pause mnt").exits(0);
    let mut files = Files::default();
    let mut refusal = |index: usize| match files.try_write(&pool.mnt, &index.to_string(), 3 * MIB) {
        Ok(file) => file.sync_all().map(|()| None).unwrap(),
        Err(error) => Some(error.kind()),
    };
    assert_eq!((0..100).find_map(&mut refusal), Some(ErrorKind::StorageFull));
    assert!(files.0.len() > 15);
    assert_eq!(pool.disk_status(0)["detail"], "it is out of inodes");
    assert_can_delete(&mut pool, &mut files, ["0", "1"]);
}

#[test]
fn files_can_be_deleted_when_another_program_has_taken_every_byte_or_inode() {
    for hog in ["cat /dev/zero > $disk/hog", "for n in $(seq 200); do : > $disk/hog$n; done"] {
        let mut pool = Pool::in_memory(&[64; 3], "");
        pool.in_memory.iter().for_each(|disk| disk.limit_inodes(100));
        pool.mount("");
        let mut files = Files::mixed(&pool.mnt, 4 * MIB);
        pool.remount("");
        let late = files.try_write(&pool.mnt, "late", 4 * MIB).unwrap();
        shell(&pool.root, &format!("for disk in d?; do ({hog}) 2>/dev/null || true; done"));
        // Unless it reached the disks before the hog did.
        if let Err(error) = late.sync_all() {
            assert_eq!(error.kind(), ErrorKind::StorageFull);
            assert!(pool.ctl("status mnt").exits(3)["commit_stalled_seconds"].is_number());
        }
        drop(late);
        assert_can_delete(&mut pool, &mut files, ["late", "large"]);
    }
}

#[test]
fn subvolumes_of_one_filesystem_share_its_space() {
    let mut pool = Pool::blank(0);
    pool.devices.push(Device::made_by("mkfs.btrfs -qM", &pool.root.join("btrfs"), 200));
    shell(&pool.root, "for name in a b c; do btrfs -q subvolume create btrfs/$name; done");
    pool.disks = ["a", "b", "c"].map(|name| pool.root.join("btrfs").join(name)).into();
    assert!(run(pool.command(REGENCTL, "create").args(&pool.disks)).stderr.contains("same device"));
    pool.mount("");
    assert!(df(&pool).1 < 200 * MIB * 2 / 3);
    fill(&pool, "filler");
    fs::remove_file(pool.mnt.join("filler")).unwrap();
    pool.sync();
    pool.ctl("status mnt").exits(0);
}

/// Its files do not show what btrfs keeps of an extent that was cut short.
#[test]
fn a_shard_just_short_of_a_power_of_two_takes_no_more_of_btrfs_than_its_length() {
    let mut pool = Pool::blank(2);
    pool.devices = pool.disks.iter().map(|disk| Device::made_by("mkfs.btrfs -qK", disk, 1010)).collect();
    let mut pool = pool.created("");
    pool.mount("");
    let used = || -> u64 {
        let script = "sync -f d0; btrfs filesystem df -b d0 | sed -n 's/^Data.*used=//p'";
        shell(&pool.root, script).trim().parse().unwrap()
    };
    let before = used();
    Files::default().write(&pool.mnt, "large", 100 * MIB);
    pool.sync();
    let lens = Vec::from_iter(shards_on(&pool.disks[0]).iter().map(|shard| shard.metadata().unwrap().len()));
    assert!(lens.iter().filter(|len| (8_260_000..8_300_000).contains(*len)).count() >= 8, "{lens:?}");
    let surplus = used() - before - lens.iter().sum::<u64>();
    assert!(surplus < 400 << 10, "{surplus}");
}

#[test]
fn deleting_in_the_pool_is_not_advised_where_it_cannot_be_committed() {
    let mut pool = Pool::in_memory(&[32; 3], "");
    pool.mount("");
    Files::default().write_small(&pool.mnt, "many", 4000);
    pool.sync();
    pool.kill();
    shell(&pool.root, "for disk in d?; do cat /dev/zero > $disk/hog 2>/dev/null || true; done");
    pool.mount("");
    assert!(super::advice(&pool).contains("deleting files beside the pool"), "{}", pool.status());
    shell(&pool.root, "rm d?/hog");
    pool.wait_for_state("healthy");
}
