//! `events` and `clear`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{events, mounted, number};
use crate::support::*;

#[test]
fn outages_and_errors_are_remembered_across_a_crash_until_they_are_cleared() {
    let (mut pool, files) = mounted(4, "", "");
    for _ in 0..3 {
        pool.take_away(2);
        pool.wait_for_state("degraded");
        assert!(pool.disk_status(2)["since_unix"].is_i64());
        pool.bring_back(2);
        pool.wait_for_state("healthy");
    }
    pool.ctl("snapshot create mnt last").exits(0);
    wait_until("the record is written", || {
        pool.script("touch mnt/file; sync mnt");
        has_recorded(&pool.disks[0], "the snapshot last")
    });
    pool.kill();
    pool.mount("");
    // Its shards are listed after each return, and that fails if it is taken away again meanwhile.
    let failed_reads = number(&pool.disk_status(2)["read_errors"]);
    assert!(failed_reads <= 2);
    pool.damage(2);
    pool.ctl("scrub mnt").exits(0);
    assert_eq!(
        ["disk_left", "disk_returned", "gap", "scrub_failed"].map(|kind| events(&pool, kind).len()),
        [3, 3, 1, 1]
    );
    assert_eq!([1, 2].map(|disk| number(&pool.disk_status(disk)["outages"])), [0, 3]);
    assert!(pool.script("regenctl status mnt").contains("3 outages"));

    pool.ctl("clear mnt --disk nowhere").refuses(1, &["nowhere"]);
    pool.unmount();
    pool.ctl("clear d0 --disk d2").exits(0);
    let disk = pool.disk_status(2);
    assert_eq!([number(&disk["outages"]), number(&disk["checksum_errors"])], [0, 0]);
    let cleared = events(&pool, "disk_cleared").remove(0);
    assert!(
        cleared.contains(&format!("3 outages, and {failed_reads} read, 0 write and 1 checksum")),
        "{cleared}"
    );
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn what_admins_and_timers_do_is_recorded_in_plain_text_and_sealed_like_the_rest() {
    let (mut pool, _) = mounted(3, SEALED_AND_SHRUNK, "");
    pool.script(
        r"export REGENFS_KEY_FILE=key; regenctl dataset create mnt/$'telltale\e[2J' quota=1G; regenctl set mnt snapshots=daily:3
        regenctl key add mnt --recovery; regenctl key remove mnt 1; regenctl add mnt --disk d3; regenctl remove mnt --disk d3
        regenctl create --encrypt r0 r1; regenctl replicate mnt --to r0 --to-key-file key
        ! regenctl replicate mnt --to far:pool --rsh false </dev/null",
    );
    pool.unmount();
    assert!(events(&pool, "setting")[0].starts_with(r"/telltale\x1b[2J became a dataset, with quota="));
    assert_eq!(events(&pool, "setting")[1], "set for the pool: snapshots=daily:3");
    let kinds =
        ["key", "disk_added", "disk_removed", "replication", "replication_failed", "mount", "unmount", "gap"];
    assert_eq!(kinds.map(|kind| events(&pool, kind).len()), [2, 1, 1, 1, 1, 1, 1, 0]);
    // The frame, and then what would be zstd's magic number.
    assert_ne!(std::fs::read(pool.disks[0].join("meta/events")).unwrap()[17..21], [0x28, 0xb5, 0x2f, 0xfd]);
    let count = |since: &str| {
        pool.ctl(&format!("events d0 --since {since}")).exits(0)["events"].as_array().unwrap().len()
    };
    assert!(count("1h") > 8 && count("2001-01-01") == count("1h") && count("@0") == count("1h"));
    assert_eq!(count("2999-01-01T10:00+01:00"), 0);
    pool.ctl("events d0 --since tuesday").refuses(2, &["2026-12-01"]);
    pool.ctl("events d0 --follow").refuses(1, &["not mounted"]);
}

#[test]
fn following_prints_each_event_once_and_ends_with_the_mount() {
    let (mut pool, _) = mounted(3, "", "");
    let mut follower = pool
        .command(REGENCTL, "events d0 --follow")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("mounted at"));
    pool.ctl("snapshot create mnt one").exits(0);
    assert!(lines.next().unwrap().ends_with("the snapshot one of the pool was taken"));
    pool.unmount();
    assert_eq!(follower.wait().unwrap().code(), Some(1));
}

#[test]
fn a_damaged_record_harms_nothing_and_a_reader_writes_none() {
    let (mut pool, files) = mounted(3, "", "");
    pool.ctl("snapshot create mnt kept").exits(0);
    pool.unmount();
    pool.script("echo junk >d0/meta/events; rm d1/meta/events");
    let before = digest(&pool.disks[1]);
    pool.mount("ro");
    assert_eq!(events(&pool, "snapshot").len(), 1);
    pool.unmount();
    assert_eq!(digest(&pool.disks[1]), before);
    pool.script("shred -n1 d2/meta/events");
    pool.mount("");
    assert_eq!(events(&pool, "snapshot").len(), 0);
    pool.assert_whole(&files);
}
