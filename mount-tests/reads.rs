//! How much is read, by the block layer's counters.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use crate::support::*;

fn bytes_read(pool: &Pool) -> Vec<u64> {
    pool.devices.iter().map(Device::bytes_read).collect()
}

/// Mounts with nothing of the disks in the kernel's cache but what mounting itself reads.
fn mount_cold(pool: &mut Pool) {
    pool.devices.iter().for_each(Device::unmount);
    pool.devices.iter().for_each(Device::mount);
    pool.mount("norebuild,noatime");
}

/// Loses a disk and rebuilds it. Gives the report, and the bytes that the other devices read per byte rebuilt.
fn rebuild(pool: &mut Pool, lost: usize) -> (serde_json::Value, f64) {
    let shards = pool.disks[lost].join("shards");
    let (old, rebuilt) = (digest(&shards), size_under(&shards));
    pool.wipe(lost);
    mount_cold(pool);
    let before = bytes_read(pool);
    let report = pool.ctl("rebuild mnt").exits(0);
    let read: u64 = (0..before.len())
        .filter(|&disk| disk != lost)
        .map(|disk| bytes_read(pool)[disk] - before[disk])
        .sum();
    pool.unmount();
    assert!(digest(&shards) == old, "the new shards differ from the old");
    let ratio = read as f64 / rebuilt as f64;
    println!(
        "disk {lost}: {ratio:.4} bytes read per byte rebuilt, {} requests, {} shards",
        report["read_requests"],
        old.len()
    );
    (report, ratio)
}

#[track_caller]
fn assert_within_5_percent(measured: f64, expected: f64) {
    assert!((measured / expected - 1.0).abs() <= 0.05, "{measured} is not within 5% of {expected}");
}

#[test]
fn miser_rebuilds_a_data_disk_with_one_read_of_a_third_of_each_helper() {
    let mut pool = Pool::on_devices(&[scaled(512, 4096); 6], "--code miser --parity 3");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, scaled(100, 1024) * MIB);
    pool.unmount();
    let (report, ratio) = rebuild(&mut pool, 1);
    assert_within_5_percent(ratio, 5.0 / 3.0);
    assert_eq!(report["read_requests"], 5 * shards_on(&pool.disks[1]).len());
    assert_within_5_percent(rebuild(&mut pool, 4).1, 3.0);
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn the_default_code_rebuilds_each_disk_at_the_cut_set_bound() {
    for small in [false, true] {
        let mut pool = Pool::on_devices(&[scaled(512, 4096); 6], "");
        pool.mount("");
        let mut files = Files::default();
        if small {
            files.write_small(&pool.mnt, "tree", scaled(4000, 20_000))
        } else {
            files.write(&pool.mnt, "large", scaled(64, 1024) * MIB)
        }
        pool.unmount();
        (0..6).for_each(|lost| assert_within_5_percent(rebuild(&mut pool, lost).1, 2.5));
        pool.mount("");
        pool.assert_whole(&files);
    }
}

#[test]
fn healthy_reads_touch_no_parity_disk() {
    let mut pool = Pool::on_devices(&[256; 4], "--code miser");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 30 * MIB);
    pool.unmount();
    mount_cold(&mut pool);
    let before = bytes_read(&pool);
    files.verify(&pool.mnt);
    let read: Vec<u64> = bytes_read(&pool).iter().zip(before).map(|(after, before)| after - before).collect();
    assert!(read[0] + read[1] >= files.total() as u64);
    // No more than the listing of its folders, which every mount takes.
    assert!(read[2] + read[3] <= 64 << 10, "{read:?}");
}

#[test]
fn a_degraded_4_kib_read_fetches_at_most_twelve_blocks() {
    let mut pool = Pool::in_memory(&[1024; 6], "");
    pool.mount("");
    let mut files = Files::default();
    files.write(&pool.mnt, "file", 32 * MIB);
    pool.unmount();
    pool.wipe(2);
    pool.mount("ro");
    let (content, file) = (
        files.content("file"),
        File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.mnt.join("file")).unwrap(),
    );
    let mut blocks = Vec::new();
    for offset in (0..content.len()).step_by(37 * 4096) {
        let fetch = |_| {
            let (before, mut page) = (pool.daemon_figure("io", "rchar"), [0; 4096]);
            file.read_exact_at(&mut page, offset as u64).unwrap();
            assert!(page == content[offset..][..4096]);
            // A block of 4,100 bytes lies in two pages.
            (pool.daemon_figure("io", "rchar") - before).div_ceil(8192 + 512)
        };
        // The least of three leaves out the labels that the daemon reads meanwhile.
        blocks.push((0..3).map(fetch).min().unwrap());
    }
    let most = *blocks.iter().max().unwrap();
    println!("at most {most} blocks");
    assert!((4..=12).contains(&most), "{blocks:?}");
}
