//! Honest space, and getting it back.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;

use crate::support::*;

/// What `df` shows as used and as available.
pub fn df(pool: &Pool) -> (usize, usize) {
    let stats = rustix::fs::statvfs(&pool.mnt).unwrap();
    (((stats.f_blocks - stats.f_bfree) * stats.f_frsize) as usize, (stats.f_bavail * stats.f_frsize) as usize)
}

/// Appends to `name` until a write is refused for space. All that was accepted must then sync.
pub fn fill(pool: &Pool, name: &str) -> usize {
    let (mut file, piece, mut written) = (File::create(pool.mnt.join(name)).unwrap(), bytes(5, MIB / 4), 0);
    let error = loop {
        match file.write(&piece) {
            Ok(count) => written += count,
            Err(error) => break error,
        }
    };
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    file.sync_all().unwrap();
    written
}

#[test]
fn a_full_pool_refuses_at_the_write_and_gives_space_back() {
    let mut pool = Pool::on_devices(&[48; 6], "");
    pool.mount("");
    let mut files = Files::mixed(&pool.mnt, 10 * MIB);
    for degraded in [false, true] {
        if degraded {
            pool.unmount();
            pool.wipe(3);
            pool.mount("norebuild");
        }
        pool.sync();
        let promised = df(&pool).1;
        let written = fill(&pool, "filler");
        assert!(written.abs_diff(promised) < promised / 25, "df promised {promised}, and {written} fitted");
        pool.remount("norebuild");
        files.verify(&pool.mnt);
        assert_eq!(pool.mnt.join("filler").metadata().unwrap().len(), written as u64);
        assert!(df(&pool).0.abs_diff(written + files.total()) < 8192 && df(&pool).1 < promised / 25);
        assert_eq!(pool.status()["can_lose"], if degraded { 1 } else { 2 });
        pool.ctl("compact mnt").exits(0);
        fs::remove_file(pool.mnt.join("filler")).unwrap();
        files.write(&pool.mnt, "again", written * 9 / 10);
        pool.remount("norebuild");
        files.verify(&pool.mnt);
        files.remove(&pool.mnt, "again");
    }
}

#[test]
fn a_pool_filled_with_empty_files_can_still_delete_them() {
    let mut pool = Pool::in_memory(&[4; 3], "");
    pool.mount("");
    let name = |index: usize| pool.mnt.join(format!("{index:0200}"));
    let (count, error) = (0..).find_map(|index| Some((index, File::create(name(index)).err()?))).unwrap();
    assert!(error.kind() == ErrorKind::StorageFull && count > 1000, "{error} after {count} files");
    pool.sync();
    (0..count).for_each(|index| fs::remove_file(name(index)).unwrap());
    let files = Files::mixed(&pool.mnt, MIB);
    pool.assert_whole(&files);
}

#[test]
fn losing_one_of_the_disks_that_share_a_filesystem_frees_no_space() {
    let mut pool = Pool::blank(0);
    pool.in_memory.push(Tmpfs::new(&pool.root.join("shared"), 300));
    pool.disks = (0..6).map(|index| pool.root.join(format!("shared/d{index}"))).collect();
    run(pool.command(REGENCTL, "create").args(&pool.disks)).exits(0);
    pool.mount("");
    let before = df(&pool).1;
    fs::rename(&pool.disks[0], pool.root.join("shared/gone")).unwrap();
    pool.wait_for_state("degraded");
    fs::write(pool.mnt.join("file"), bytes(1, MIB)).unwrap();
    pool.sync();
    assert!((before - 2 * MIB..before).contains(&df(&pool).1), "{before}, then {}", df(&pool).1);

    // Nor is its share given to the others as they fill.
    fill(&pool, "filler");
    fs::rename(pool.root.join("shared/gone"), &pool.disks[0]).unwrap();
    pool.wait_for_state("healthy");
}

#[test]
fn random_overwrites_of_ten_times_the_capacity_never_run_out() {
    let mut pool = Pool::in_memory(&[scaled(16, 256); 6], "");
    pool.mount("");
    let capacity = df(&pool).1;
    let mut model = bytes(1, capacity * 7 / 10);
    fs::write(pool.mnt.join("file"), &model).unwrap();
    let file = File::options().write(true).open(pool.mnt.join("file")).unwrap();
    let (mut rng, source, mut written) = (fastrand::Rng::with_seed(2), bytes(3, 2 * MIB), 0);
    while written < 10 * capacity {
        let len = [4096, 4096, rng.usize(1..64 << 10), 256 << 10][rng.usize(..4)];
        let (at, piece) = (rng.usize(..model.len() - len), &source[rng.usize(..MIB)..][..len]);
        file.write_all_at(piece, at as u64)
            .unwrap_or_else(|error| panic!("{error} after {written} of {capacity} bytes"));
        model[at..][..len].copy_from_slice(piece);
        written += len;
        if rng.usize(..200) == 0 {
            file.sync_data().unwrap();
        }
    }
    drop(file);
    pool.assert_whole(&Files::default());
    assert!(fs::read(pool.mnt.join("file")).unwrap() == model);
}

#[test]
fn compaction_leaves_little_more_than_the_live_data() {
    let mut pool = Pool::new(6, "");
    pool.mount("");
    let (mut files, count) = (Files::default(), scaled(1200, 12_000));
    (0..count).for_each(|index| files.write(&pool.mnt, &format!("{index}"), index * 7919 % 200_000));
    pool.sync();
    (0..count).filter(|index| index % 4 != 0).for_each(|index| files.remove(&pool.mnt, &format!("{index}")));
    pool.unmount();
    assert!(pool.ctl("compact d0").exits(0)["bytes_freed"].as_u64() > Some(files.total() as u64));
    let held =
        |folder: &str| pool.disks.iter().map(|disk| size_under(&disk.join(folder))).sum::<u64>() as f64;
    let ratio = held("shards") / (files.total() as f64 * 1.5);
    println!(
        "the shards take {ratio:.4} times the live data and its parity; metadata takes {} bytes",
        held("meta")
    );
    assert!(ratio <= 1.15 && held("meta") < (6 * 200 * count) as f64);
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn dead_and_short_segments_are_compacted_unasked() {
    let mut pool = Pool::new(6, "");
    pool.mount("");
    let mut files = Files::default();
    for index in 0..40 {
        files.try_write(&pool.mnt, &format!("{index}"), 600_000).unwrap().sync_all().unwrap();
    }
    wait_until("short segments are merged", || shards_on(&pool.disks[0]).len() < 16);
    (0..32).for_each(|index| files.remove(&pool.mnt, &format!("{index}")));
    wait_until("dead bytes are dropped", || {
        size_under(&pool.disks[0].join("shards")) < files.total() as u64 / 2
    });
    pool.assert_whole(&files);
}

#[test]
fn many_small_fsyncs_leave_a_bounded_journal_and_no_tiny_shards() {
    let mut pool = Pool::in_memory(&[128; 6], "");
    pool.mount("");
    let (mut file, content) = (File::create(pool.mnt.join("log")).unwrap(), bytes(1, 3000 * 4096));
    for (index, piece) in content.chunks(4096).enumerate() {
        file.write_all(piece).unwrap();
        file.sync_data().unwrap();
        assert!(index % 50 != 0 || size_under(&pool.disks[0].join("meta")) < 5 * MIB as u64);
    }
    drop(file);
    pool.ctl("compact mnt").exits(0);
    assert!(
        shards_on(&pool.disks[0]).len() <= 3 && size_under(&pool.disks[0]) < content.len() as u64 * 3 / 10
    );
    pool.remount("");
    assert!(fs::read(pool.mnt.join("log")).unwrap() == content);
    assert_eq!(shell(&pool.mnt, "du -B1 log"), format!("{}\tlog\n", content.len()));
}
