//! Making, moving and dissolving datasets, their settings, and their snapshots.

use super::*;

fn requires_datasets(pool: &Pool) -> bool {
    std::fs::read(pool.disks[0].join("label")).unwrap().windows(8).any(|word| word == b"datasets")
}

#[test]
fn a_folder_becomes_a_dataset_with_its_history_and_a_link_across_is_refused_by_both_names() {
    let mut pool = mounted("");
    script(
        &pool,
        "mkdir -p mnt/photos/2026; seq 90000 >mnt/photos/2026/a; ln mnt/photos/2026/a mnt/twin; regenctl snapshot create mnt early",
    );
    pool.ctl("dataset create mnt/photos").refuses(1, &["/photos/2026/a and /twin are one file"]);
    for (words, why) in [
        ("mnt", "the pool itself"),
        ("mnt/twin", "not a folder"),
        ("mnt/no/such", "no folder /no"),
        ("d0", "--path"),
        ("mnt/x spare-space=1", "no setting of a dataset"),
    ] {
        pool.ctl(&format!("dataset create {words}")).refuses(1, &[why]);
    }
    assert!(!requires_datasets(&pool));
    script(&pool, "cp -a mnt/twin mnt/copy; mv mnt/copy mnt/twin; sync mnt");
    let stored = pool.status()["used_bytes"].clone();
    script(
&pool,
"exec 3>>mnt/photos/open; number=$(stat -c %i mnt/photos/2026/a); regenctl dataset create mnt/photos; echo on >&3; rm mnt/photos/open
[ $number = $(stat -c %i mnt/photos/2026/a) ]; cmp mnt/photos/.snapshots/early/2026/a mnt/twin; [ \"$(ls -A mnt/photos)\" = 2026 ]
fails cross-device ln mnt/twin mnt/photos/; mv mnt/twin mnt/photos/; mv mnt/photos mnt/pictures
regenctl dataset create mnt/empty; fails busy rmdir mnt/empty; mv mnt/empty mnt/pictures/2026/",
);
    pool.remount("");
    assert!(requires_datasets(&pool) && pool.status()["used_bytes"] == stored);
    assert_eq!(
        column(&pool, "dataset list mnt", "datasets", "path"),
        json!(["/", "/pictures", "/pictures/2026/empty"])
    );

    pool.ctl("snapshot create mnt/pictures own").exits(0);
    assert_eq!(
        pool.ctl("snapshot list mnt").exits(0)["datasets"],
        json!([{ "path": "/pictures", "snapshots": 1 }])
    );
    pool.ctl("snapshot diff mnt own").refuses(1, &["the dataset /pictures has one"]);
    pool.ctl("dataset dissolve mnt/pictures").refuses(1, &["1 snapshot", "--force"]);
    pool.ctl("dataset dissolve mnt/pictures --force").exits(0);
    script(
        &pool,
        "ln mnt/pictures/twin mnt/; [ ! -e mnt/pictures/.snapshots ]; cmp mnt/.snapshots/early/twin mnt/twin",
    );
    assert_eq!(snapshots_of(&pool, "mnt/pictures/2026/empty"), json!(["own"]));
}

#[test]
fn settings_are_inherited_and_get_says_from_where_with_or_without_a_mount() {
    let mut pool = mounted("--compression zstd:9");
    script(
        &pool,
        "regenctl dataset create mnt/a quota=1.5G compression=off replicate=off; regenctl dataset create mnt/a/b snapshots=yearly:3; mkdir mnt/a/b/c",
    );
    let inner = pool.ctl("get mnt/a/b/c").exits(0);
    assert_eq!(
        inner["sources"],
        json!({ "quota": null, "snapshots": "/a/b", "compression": "/a", "replicate": "/a", "fast": null })
    );
    assert!(inner["compression"] == "off" && inner["replicate"] == false && inner["snapshots"] == "yearly:3");
    assert!(script(&pool, "regenctl status mnt").contains("schedule off, and another in 1 dataset"));
    assert!(script(&pool, "regenctl get mnt/a").starts_with("quota=1536M "));
    pool.ctl("set mnt/a/b/c quota=1G").refuses(1, &["only a folder in a dataset", "mnt/a/b\n"]);
    pool.ctl("set mnt quota=1G").refuses(1, &["for a dataset"]);
    pool.ctl("scrub mnt/a").refuses(1, &["only a folder"]);
    pool.ctl("convert mnt/a --parity 2").refuses(1, &["only a folder"]);
    pool.unmount();
    pool.ctl("set d0 --path /a compression=inherit").exits(0);
    pool.ctl("get d0 --path /typo").refuses(1, &["/typo is no dataset"]);
    pool.ctl("convert d0 --path /a --parity 2").refuses(1, &["whole pool"]);
    assert_eq!(
        column(&pool, "dataset list d0 --path /a", "datasets", "compression"),
        json!(["zstd:9", "zstd:9"])
    );
}

#[test]
fn one_dataset_is_compressed_and_converted_alone() {
    let pool = mounted("");
    script(
        &pool,
        "for name in a b; do regenctl dataset create mnt/$name; yes | head -c 20M >mnt/$name/log || true; sync mnt; done",
    );
    let stored = || pool.status()["stored_bytes"].as_u64().unwrap() as usize / MIB;
    script(&pool, "regenctl set mnt/a compression=zstd; cp --reflink=never mnt/a/log mnt/a/new; sync mnt");
    assert_eq!(stored(), 40);
    assert!(
        pool.ctl("convert mnt/a --same-code").exits(0)["bytes_rewritten"].as_u64() < Some(21 * MIB as u64)
    );
    assert_eq!(stored(), 20);
    script(
        &pool,
        "regenctl set mnt/a compression=off; regenctl convert mnt/a --same-code; regenctl extract mnt/a --to out; cmp out/log mnt/b/log; [ $(ls out | wc -l) = 2 ]",
    );
    assert_eq!(stored(), 60);
}

#[test]
fn a_schedule_keeps_no_byte_of_a_dataset_that_has_none() {
    let pool = mounted("");
    script(
        &pool,
        "regenctl dataset create mnt/downloads snapshots=off; head -c 9M /dev/urandom >mnt/downloads/film; seq 9 >mnt/note; regenctl set mnt snapshots=yearly:2",
    );
    wait_until("the schedule has taken one", || pool.status()["snapshots"] == 1);
    script(
        &pool,
        "[ \"$(ls mnt/.snapshots/*)\" = note ]; [ -z \"$(ls mnt/downloads/.snapshots)\" ]; rm mnt/downloads/film; sync mnt",
    );
    assert!(pool.status()["used_bytes"].as_u64() < Some(4096));
}

#[test]
fn the_files_of_a_dataset_that_was_left_out_count_as_a_change_once_it_is_dissolved() {
    let pool = mounted("");
    script(&pool, "regenctl dataset create mnt/a replicate=off; seq 9 >mnt/a/file; regenctl create r0 r1; regenctl replicate mnt --to r0
regenctl dataset dissolve mnt/a; regenctl replicate mnt --to r0; regenctl extract r0 --to out; cmp out/a/file mnt/a/file");
}

#[test]
fn a_range_goes_whole_or_not_at_all_and_frees_what_the_dry_run_has_said() {
    let pool = mounted("");
    script(
        &pool,
        "regenctl dataset create mnt/a; for name in 1 2 3 4; do head -c 1M /dev/urandom | tee mnt/own >mnt/a/file; regenctl snapshot create mnt $name; done",
    );
    pool.ctl("snapshot hold mnt/a 2").exits(0);
    pool.ctl("snapshot delete mnt 1..3 --force").refuses(1, &["\"2\" is held for /a"]);
    pool.ctl("snapshot delete mnt 3..1").refuses(1, &["older one first"]);
    pool.ctl("snapshot release mnt/a 2").exits(0);
    let plan = pool.ctl("snapshot delete mnt/a ..3 --dry-run").exits(0);
    assert_eq!((&plan["snapshots"], &plan["frees_bytes"]), (&json!(["1", "2", "3"]), &json!(3 * MIB)));
    assert_eq!(column(&pool, "usage mnt", "datasets", "snapshot_bytes"), json!([6 * MIB, 3 * MIB]));
    script(
        &pool,
        "ls mnt/.snapshots/1/a/file mnt/a/.snapshots/1/file; regenctl snapshot delete mnt/a ..3; [ ! -e mnt/.snapshots/1/a/file ] && [ ! -e mnt/a/.snapshots/1 ]",
    );
    assert_eq!(pool.status()["used_bytes"], 5 * MIB);
    assert_eq!(
        (snapshots_of(&pool, "mnt"), snapshots_of(&pool, "mnt/a")),
        (json!(["1", "2", "3", "4"]), json!(["4"]))
    );
    assert_eq!(pool.ctl("snapshot list mnt --sizes").exits(0)["snapshot_bytes"], 3 * MIB);
}
