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
