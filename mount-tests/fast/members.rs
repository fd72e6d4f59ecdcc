//! Changes of disks beside data that is not drained.

use super::*;

#[test]
fn fast_disks_are_added_taken_offline_replaced_and_removed_while_mounted() {
    let (mut pool, mut files) = (Pool::new(MAIN, ""), Files::default());
    pool.mount("");
    let has_the_feature = |pool: &Pool| {
        std::fs::read(pool.disks[0].join("label")).unwrap().windows(10).any(|name| name == b"fast-disks")
    };
    assert!(!has_the_feature(&pool));
    pool.ctl("add mnt --disk d4 --fast").exits(0);
    files.write(&pool.mnt, "first", MIB);
    pool.sync();
    assert!(has_the_feature(&pool) && pool.status()["undrained_bytes"] == 0);
    pool.ctl("add mnt --disk d5 --fast").exits(0);
    for (index, words) in ["offline mnt --disk d4", "rebuild mnt --disk d5 --onto d6", "remove mnt --disk d4"]
        .into_iter()
        .enumerate()
    {
        wait_for_the_front(&pool);
        files.write(&pool.mnt, &index.to_string(), 3 * MIB);
        pool.sync();
        assert_eq!(pool.status()["can_lose"], 1);
        assert_eq!(pool.ctl(words).exits(0)["can_lose"], 2);
        if index == 0 {
            pool.ctl("online mnt --disk d4").exits(0);
        }
    }
    assert_eq!(disks_with(&pool.status(), "fast"), 1);
    pool.ctl("set mnt fast-copies=1").refuses(0, &["loss of one fast disk"]);
    wait_until("it takes the writes", || disks_with(&pool.status(), "takes_writes") == 1);
    files.write(&pool.mnt, "alone", MIB);
    pool.sync();
    assert_eq!(pool.status()["can_lose"], 0);
    pool.assert_whole(&files);
}

#[test]
fn a_main_disk_is_rebuilt_into_spare_space_and_the_code_changed() {
    let (mut pool, _, files) = with_undrained("--data 1 --parity 2 --spare-space 1");
    pool.take_away(2);
    pool.wait_for_state("degraded");
    pool.ctl("rebuild mnt").exits(0);
    pool.ctl("set mnt spare-space=0").exits(0);
    pool.ctl("convert mnt --data 2 --parity 1").exits(0);
    wait_for_the_front(&pool);
    assert_eq!(pool.status()["state"], "healthy");
    pool.assert_whole(&files);
}

#[cfg(feature = "s3")]
#[test]
fn buckets_can_be_the_main_disks() {
    let (mut pool, mut files) = (Pool::on_buckets(3, 3, ""), Files::default());
    pool.mount("");
    pool.ctl("add mnt --fast --disk s3://bucket0/other").refuses(1, &["is a bucket"]);
    pool.ctl("add mnt --fast --disk f0 --disk f1").exits(0);
    wait_for_the_front(&pool);
    files.write(&pool.mnt, "file", 9 * MIB);
    pool.remount("");
    assert!(pool.shards(0).is_empty());
    files.verify(&pool.mnt);
    pool.ctl("drain mnt").exits(0);
    assert!(!pool.shards(0).is_empty());
    pool.assert_whole(&files);
}

#[test]
fn bad_words_are_refused_and_change_nothing() {
    let pool = nas("");
    for setting in [
        "drain=0",
        "drain=soon",
        "drain=-1h",
        "drain=9999999999d",
        "fast-copies=0",
        "fast-copies=5",
        "fast=maybe",
    ] {
        assert_eq!(pool.ctl(&format!("set mnt {setting}")).code, 2, "{setting}");
    }
    pool.ctl("set mnt fast=off").refuses(1, &["dataset"]);
    pool.ctl("add mnt --disk d4 --fast").refuses(1, &["one of this pool's disks"]);
    pool.ctl("create a b --fast b").refuses(1, &["b"]);
    let settings = pool.ctl("get mnt").exits(0);
    assert!(settings["drain"] == "6h" && settings["fast_copies"] == 2, "{settings}");
}

fn in_memory(sizes: &[usize], flags: &str) -> Pool {
    let mut pool = Pool::blank(sizes.len());
    pool.in_memory = pool.disks.iter().zip(sizes).map(|(disk, &size)| Tmpfs::new(disk, size)).collect();
    mounted(pool, flags)
}

#[test]
fn lost_main_disks_are_rebuilt_although_the_others_have_no_room_for_a_drain() {
    let (mut pool, mut files) =
        (in_memory(&[64, 64, 64, 64, 64, 64, 900, 900], "--data 2 --parity 2"), Files::default());
    files.write(&pool.mnt, "old", 70 * MIB);
    pool.ctl("drain mnt").exits(0);
    wait_for_the_front(&pool);
    files.write(&pool.mnt, "new", 70 * MIB);
    pool.sync();
    assert!(pool.status()["undrained_bytes"].as_u64() >= Some(70 * MIB as u64));
    [0, 1].into_iter().for_each(|index| pool.wipe(index));
    pool.wait_for_state("degraded");
    assert_ne!(pool.ctl("rebuild mnt").code, 1);
    wait_until("all is drained and rebuilt", || pool.status()["can_lose"] == 2);
    pool.assert_whole(&files);
}

#[test]
fn main_disks_that_another_program_has_filled_can_be_given_room_again() {
    let mut pool = Pool::blank(MAIN + 2);
    pool.in_memory = pool.disks[..MAIN].iter().map(|disk| Tmpfs::new(disk, 96)).collect();
    let (mut pool, mut files) = (mounted(pool, ""), Files::default());
    files.write(&pool.mnt, "old", 80 * MIB);
    pool.ctl("drain mnt").exits(0);
    wait_for_the_front(&pool);
    files.write(&pool.mnt, "new", 30 * MIB);
    pool.sync();
    pool.disks[..MAIN]
        .iter()
        .for_each(|disk| _ = shell(disk, "head -c 96M /dev/zero >foreign 2>/dev/null || true"));
    pool.ctl("drain mnt").refuses(1, &["full"]);
    pool.ctl("remove mnt --disk d4 --disk d5").refuses(1, &["full"]);
    let status = pool.status();
    assert!(status["next"].to_string().contains("make room") && status["can_lose"] == 1, "{status}");
    pool.unmount();
    [4, 5].into_iter().for_each(|index| pool.take_away(index));
    pool.mount("");
    pool.ctl("remove mnt --disk d4 --disk d5").refuses(1, &["only on fast disks that are missing"]);
    assert_eq!(pool.status()["unreadable_files"], 1);
    [4, 5].into_iter().for_each(|index| pool.bring_back(index));
    wait_until("they are back", || pool.status()["can_lose"] == 1);
    files.verify(&pool.mnt);
    files.remove(&pool.mnt, "old");
    wait_until("it is drained", || pool.status()["undrained_bytes"] == 0);
    pool.assert_whole(&files);
}

#[test]
fn a_drain_that_was_cancelled_does_not_stop_the_next() {
    let (pool, _, _) = with_undrained("");
    Files::default().write(&pool.mnt, "more", 100 * MIB);
    pool.script("regenctl drain mnt --rate 1M --no-wait; regenctl cancel mnt; regenctl set mnt drain=1s");
    wait_until("it is drained", || pool.status()["undrained_bytes"] == 0);
}
