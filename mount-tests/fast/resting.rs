//! What reaches the main disks, and when.

use std::fs;

use super::*;

/// With the main disks on loop devices, whose counters miss nothing.
fn on_devices(fast_megabytes: usize, flags: &str) -> Pool {
    let mut pool = Pool::blank(MAIN + 2);
    pool.devices = pool.disks[..MAIN].iter().map(|disk| Device::new(disk, 512)).collect();
    pool.in_memory = pool.disks[MAIN..].iter().map(|disk| Tmpfs::new(disk, fast_megabytes)).collect();
    mounted(pool, flags)
}

fn main_bytes(pool: &Pool) -> u64 {
    pool.disks[..MAIN].iter().for_each(|disk| _ = shell(disk, "sync -f ."));
    pool.devices.iter().map(|device| device.bytes_read() + device.bytes_written()).sum()
}

/// As the daemon counts them, so also those that the kernel's cache answers.
fn main_reads(pool: &Pool) -> u64 {
    (0..MAIN).map(|index| pool.disk_status(index)["io"]["read"]["requests"].as_u64().unwrap()).sum()
}

fn read_past_the_kernel(pool: &Pool, name: &str) {
    shell(&pool.mnt, &format!("dd if={name} of=/dev/null bs=1M iflag=direct status=none"));
}

#[test]
fn between_drains_no_byte_goes_to_or_comes_from_a_main_disk() {
    let (mut pool, mut files) = (on_devices(200, SEALED_AND_SHRUNK), Files::default());
    files.write(&pool.mnt, "old", 5 * MIB);
    pool.ctl("drain mnt").exits(0);
    wait_for_the_front(&pool);
    let before = main_bytes(&pool);
    files.remove(&pool.mnt, "old");
    files.write(&pool.mnt, "new", 20 * MIB);
    for words in [
        "snapshot create mnt one",
        "dataset create mnt/home quota=1G",
        "snapshot create mnt two",
        "snapshot delete mnt one",
    ] {
        shell(&pool.mnt, "echo line >>log; sync log");
        pool.ctl(words).exits(0);
    }
    let metrics = pool.script("regenctl status mnt --prometheus");
    assert!(
        metrics.lines().any(|line| line.starts_with("regenfs_undrained_bytes") && !line.ends_with(" 0")),
        "{metrics}"
    );
    read_past_the_kernel(&pool, "new");
    std::thread::sleep(std::time::Duration::from_secs(7));
    let status = pool.status();
    assert!(
        status["state"] == "healthy" && status["can_lose"] == 1 && status["undrained_since_unix"].is_i64(),
        "{status}"
    );
    assert_eq!(main_bytes(&pool), before);

    pool.ctl("set mnt drain=1s").exits(0);
    wait_until("it is drained", || pool.status()["can_lose"] == 2);
    assert!(main_bytes(&pool) > before + 40 * MIB as u64);
    pool.assert_whole(&files);
}

#[test]
fn a_copy_that_is_larger_than_the_fast_disks_goes_through_and_df_counts_only_the_main_disks() {
    let (mut pool, mut files) = (on_devices(64, ""), Files::default());
    let plain =
        Pool::on_devices(&[512; MAIN], "").ctl("status d0").exits(0)["available_bytes"].as_f64().unwrap();
    assert!((pool.status()["available_bytes"].as_f64().unwrap() / plain - 1.0).abs() < 0.01);
    files.write(&pool.mnt, "large", 300 * MIB);
    pool.sync();
    assert_eq!(pool.status()["state"], "healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_full_pool_takes_what_df_shows_and_gives_it_back() {
    let mut pool = Pool::blank(MAIN + 2);
    pool.in_memory = pool
        .disks
        .iter()
        .zip([64, 64, 64, 64, 200, 200])
        .map(|(disk, size)| Tmpfs::new(disk, size))
        .collect();
    let (mut pool, mut files) = (mounted(pool, ""), Files::default());
    for name in ["first", "second"] {
        let shown = pool.status()["available_bytes"].as_u64().unwrap() as usize;
        assert!(shown > 90 * MIB, "{shown}");
        files.write(&pool.mnt, name, shown);
        pool.ctl("drain mnt").exits(0);
        files.verify(&pool.mnt);
        files.remove(&pool.mnt, name);
        wait_until("the space is back", || pool.status()["available_bytes"].as_u64() > Some(90 * MIB as u64));
    }
    pool.assert_whole(&files);
}

#[test]
fn what_is_read_often_or_kept_comes_from_the_fast_disks_also_after_a_remount() {
    let (mut pool, mut files) = (on_devices(200, SEALED_AND_SHRUNK), Files::default());
    pool.script("regenctl dataset create mnt/kept fast=keep; regenctl dataset create mnt/bulk fast=off");
    for name in ["often", "once", "kept/file", "bulk/file"] {
        files.write(&pool.mnt, name, 12 * MIB);
    }
    pool.sync();
    pool.ctl("drain mnt").exits(0);
    read_past_the_kernel(&pool, "once");
    (0..3).for_each(|_| ["often", "bulk/file"].iter().for_each(|name| read_past_the_kernel(&pool, name)));
    let cached = |pool: &Pool| {
        (MAIN..MAIN + 2)
            .map(|index| pool.disk_status(index)["cached_bytes"].as_u64().unwrap() as usize)
            .sum::<usize>()
    };
    wait_until("both have their copies", || cached(&pool) >= 24 * MIB);
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(cached(&pool) < 30 * MIB);
    let plain = &files.content("often")[..64];
    for path in pool.disks[MAIN..].iter().flat_map(|disk| files_under(&disk.join("cache"))) {
        assert!(!fs::read(path).unwrap().windows(64).any(|window| window == plain));
    }

    pool.remount("");
    wait_until("the copies are found", || cached(&pool) >= 24 * MIB);
    let before = main_reads(&pool);
    for name in ["kept/file", "often"] {
        assert!(fs::read(pool.mnt.join(name)).unwrap() == files.content(name));
    }
    assert_eq!(main_reads(&pool), before);

    files_under(&pool.disks[MAIN].join("cache")).iter().for_each(|path| flip(path, 70));
    pool.assert_whole(&files);
    assert_eq!(pool.status()["state"], "healthy");
}
