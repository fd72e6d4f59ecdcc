//! Pools that change while they are mounted.

use std::collections::BTreeSet;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::space::{df, fill};
use crate::suites::fsx;
use crate::support::*;

const SMALL: &str = "memory=32M";

fn assert_no_disk_has_two_shards_of_a_segment(pool: &Pool) {
    for disk in &pool.disks {
        let shards = shards_on(disk);
        assert_eq!(shards.iter().map(|shard| shard.file_stem()).collect::<BTreeSet<_>>().len(), shards.len());
    }
}

#[test]
fn under_fsx_a_pool_grows_converts_and_drops_a_disk() {
    let mut pool = Pool::new(4, "");
    pool.mount(SMALL);
    let (files, done) = (Files::mixed(&pool.mnt, scaled(30, 500) * MIB), AtomicBool::new(false));
    let runs = std::thread::scope(|scope| {
        let fsx = scope.spawn(|| {
            (1..)
                .take_while(|_| !done.load(Ordering::Relaxed))
                .inspect(|&seed| _ = succeed(&mut fsx(&pool, "mnt", seed, 1000)))
                .count()
        });
        wait_until("fsx runs", || pool.mnt.join("fsx1").exists());
        let steps = [
            "add mnt --disk d4",
            "add mnt --disk d5 --disk d6",
            "convert mnt --code miser --data 3 --parity 3",
            "remove mnt --disk d1",
        ];
        let ran = steps.map(|words| pool.ctl(words));
        done.store(true, Ordering::Relaxed);
        ran.iter().for_each(|ran| _ = ran.exits(0));
        fsx.join().unwrap()
    });
    let status = pool.ctl("status mnt").exits(0);
    assert_eq!((&status["can_lose"], status["bytes_by_code"].as_object().unwrap().len()), (&3.into(), 1));
    let last = fs::read(pool.mnt.join(format!("fsx{runs}"))).unwrap();
    pool.unmount();
    pool.disks = [0, 2, 3, 4, 5, 6].map(|index| pool.root.join(format!("d{index}"))).into();
    fs::remove_dir_all(pool.root.join("d1")).unwrap();
    pool.without_each_set(3, |mnt| {
        files.verify(mnt);
        assert!(fs::read(mnt.join(format!("fsx{runs}"))).unwrap() == last);
    });
}

#[test]
fn unequal_disks_are_filled_together() {
    let unit = scaled(128, 1024);
    let mut pool = Pool::on_devices(&[unit, unit, unit, unit, 2 * unit, 2 * unit], "--data 2 --parity 2");
    let free = |disk: &std::path::PathBuf| {
        rustix::fs::statvfs(disk).map(|stats| stats.f_bavail * stats.f_frsize).unwrap()
    };
    let possible = pool.disks.iter().map(free).sum::<u64>() as f64 / 2.0;
    pool.mount("");
    let (promised, reported) = (df(&pool).1, pool.status()["available_bytes"].as_u64().unwrap() as usize);
    let written = fill(&pool, "filler");
    println!(
        "{written} bytes fitted, {:.1}% of the {possible} possible; df promised {promised}",
        100.0 * written as f64 / possible
    );
    assert!(written as f64 >= 0.9 * possible);
    assert!(written.abs_diff(promised) < promised / 50 && reported.abs_diff(promised) < MIB);
    assert_no_disk_has_two_shards_of_a_segment(&pool);
    pool.ctl("scrub mnt").exits(0);
}

#[test]
fn an_added_disk_gets_its_share() {
    let mut pool = Pool::in_memory(&[64; 4], "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 90 * MIB);
    pool.sync();
    let before = df(&pool).1;
    pool.disks.push(pool.root.join("d4"));
    pool.in_memory.push(Tmpfs::new(&pool.disks[4], 64));
    pool.ctl("add mnt --disk d4").exits(0);
    let sizes: Vec<u64> = pool.disks.iter().map(|disk| size_under(&disk.join("shards"))).collect();
    assert!(sizes.iter().max().unwrap() - sizes.iter().min().unwrap() < 4 * MIB as u64, "{sizes:?}");
    assert!(df(&pool).1 > before + 25 * MIB);
    assert_no_disk_has_two_shards_of_a_segment(&pool);
    pool.assert_whole(&files);
}

#[test]
fn a_lost_disk_is_rebuilt_into_the_survivors_and_ignored_if_it_returns() {
    let mut pool = Pool::new(7, "--data 4");
    pool.mount(SMALL);
    let mut files = Files::mixed(&pool.mnt, 60 * MIB);
    pool.remount(SMALL);
    pool.take_away(2);
    let report = pool.ctl("remove mnt --disk d2").exits(0);
    assert_eq!(2 * report["bytes_read"].as_u64().unwrap(), 5 * report["bytes_written"].as_u64().unwrap());
    assert_eq!((&report["can_lose"], pool.status()["disks"].as_array().unwrap().len()), (&2.into(), 6));
    pool.bring_back(2);
    let removed = digest(&pool.disks[2]);
    files.write(&pool.mnt, "large", 3 * MIB);
    pool.assert_whole(&files);
    assert!(pool.log().contains("d2 is not a member of this pool any more"));
    assert_eq!(digest(&pool.disks[2]), removed);
    pool.unmount();
    pool.disks.remove(2);
    pool.without_each_set(2, |mnt| files.verify(mnt));
}

#[test]
fn an_ailing_disk_is_copied_with_no_loss_of_redundancy() {
    let mut pool = Pool::new(6, "");
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, 60 * MIB);
    pool.remount(SMALL);
    let old = digest(&pool.disks[1].join("shards"));
    pool.ctl("rebuild mnt --disk d1 --onto d9 --no-wait --rate 8M").exits(0);
    let mut looks = 0;
    wait_until("the old disk is gone", || {
        looks += 1;
        assert_eq!(pool.status()["can_lose"], 2);
        pool.disk_status(1).is_null()
    });
    assert!(looks > 1);
    assert_eq!(digest(&pool.root.join("d9/shards")), old);
    let report = pool.ctl("rebuild mnt --disk d9 --onto d1").exits(0);
    assert_eq!(report["bytes_read"], report["bytes_written"]);
    pool.assert_whole(&files);
}

#[test]
fn a_conversion_shows_its_progress_and_goes_on_after_a_crash() {
    let mut pool = Pool::new(6, "--parity 1");
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, 60 * MIB);
    pool.ctl("convert mnt --parity 2 --no-wait --rate 1k").exits(0);
    wait_until("one segment is converted", || pool.status()["jobs"][0]["bytes_done"].as_u64() > Some(0));
    let status = pool.status();
    assert_eq!((&status["code"], &status["can_lose"]), (&"clay".into(), &1.into()));
    assert!(
        status["bytes_by_code"]["rs 5+1"].as_u64()
            > status["bytes_by_code"]["clay 4+2"].as_u64().filter(|&bytes| bytes > 0)
    );
    pool.kill();
    pool.mount(SMALL);
    files.verify(&pool.mnt);
    wait_until("the conversion is done", || pool.status()["can_lose"] == 2);
    pool.assert_whole(&files);
    pool.unmount();
    pool.without_each_set(2, |mnt| files.verify(mnt));
}

#[test]
fn a_change_that_cannot_finish_is_refused_with_the_numbers() {
    let mut pool = Pool::in_memory(&[32; 5], "--data 3 --parity 1");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 92 * MIB);
    pool.remount("");
    pool.in_memory.push(Tmpfs::new(&pool.root.join("tiny"), 4));
    let shards: Vec<_> = pool.disks.iter().map(|disk| shards_on(disk)).collect();
    pool.ctl("remove mnt --disk d0")
        .refuses(1, &["MiB of shards would have to move", "fit on no other disk"]);
    pool.ctl("remove mnt --disk d0 --disk d1").refuses(1, &["rs 3+1 needs 4 disks, and 3 would be left"]);
    pool.ctl("convert mnt --parity 3").refuses(1, &["these disks hold", "and the files take 92."]);
    pool.ctl("convert mnt --data 4 --parity 2").refuses(1, &["needs 6 disks, and the pool has 5"]);
    pool.ctl("convert mnt --code miser").refuses(1, &["cannot be built at 4+1"]);
    pool.ctl("rebuild mnt --disk d0 --onto tiny").refuses(1, &["has 4.0 MiB free, and the shards need"]);
    pool.ctl("add mnt --disk d3").refuses(1, &["one of this pool's disks"]);
    assert_eq!(pool.disks.iter().map(|disk| shards_on(disk)).collect::<Vec<_>>(), shards);
    assert_eq!(fs::read_dir(pool.root.join("tiny")).unwrap().count(), 0);
    pool.assert_whole(&files);
}
