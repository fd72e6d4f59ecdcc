//! Snapshots beside everything else that happens to a pool.

use super::*;
use crate::space::{df, fill};

#[test]
fn snapshots_stay_whole_through_every_job_and_change_of_disks() {
    let mut pool = mounted(4, "");
    shell(&pool.mnt, ZOO);
    let mut files = Files::mixed(&pool.mnt, 6 * MIB);
    files.write(&pool.mnt, "doomed", 9 * MIB);
    pool.sync();
    files.remove(&pool.mnt, "doomed");
    let first = take(&pool, "first");
    shell(
        &pool.mnt,
        &format!(
            "{UPHEAVAL}; rm -r small; for at in 3 700 1100; do dd if=text of=large bs=4k seek=$at conv=notrunc status=none; done"
        ),
    );
    let second = take(&pool, "second");
    shell(&pool.mnt, "rm -r ./*");
    pool.wipe(1);
    for words in [
        "rebuild mnt",
        "compact mnt",
        "add mnt --disk d4 --disk d5",
        "convert mnt --code miser --data 2 --parity 3",
        "remove mnt --disk d3",
        "scrub mnt",
    ] {
        pool.ctl(words).exits(0);
    }
    assert_eq!(pool.status()["bytes_by_code"].as_object().unwrap().len(), 1);
    pool.unmount();
    pool.disks = [0, 1, 2, 4, 5].map(|index| pool.root.join(format!("d{index}"))).into();
    pool.without_each_set(3, |mnt| {
        assert_eq!(
            [describe(&mnt.join(".snapshots/first")), describe(&mnt.join(".snapshots/second"))],
            [&*first, &*second]
        );
    });
    pool.ctl("extract d0 --to out --snapshot first").exits(0);
    files.verify(&pool.root.join("out"));
    assert_eq!(
        shell(
            &pool.root,
            "cmp out/text out/deep/twin; getfattr --only-values -n user.note out/text; fails test -e out/new"
        ),
        "one"
    );
    pool.ctl("extract d0 --to other --snapshot none").refuses(1, &["no snapshot"]);
    assert!(!pool.root.join("other").exists());
}

#[test]
fn damage_reports_name_each_snapshot_that_has_the_file() {
    let mut pool = mounted(2, "");
    let mut files = Files::default();
    files.write(&pool.mnt, "folder/file", 2 * MIB);
    take(&pool, "one");
    shell(&pool.mnt, "mv folder moved");
    take(&pool, "two");
    files.write(&pool.mnt, "moved/file", 2 * MIB);
    take(&pool, "three");
    pool.unmount();
    (0..2).for_each(|index| pool.damage(index));
    pool.mount("");
    let expected = serde_json::json!(["/.snapshots/one/folder/file", "/.snapshots/two/moved/file"]);
    assert_eq!(pool.ctl("scrub mnt").exits(4)["lost_files"], expected);
    shell(&pool.mnt, "fails cat .snapshots/one/folder/file >/dev/null; cat moved/file >/dev/null");
    run(&mut pool.command(REGENCTL, "send mnt two")).refuses(1, &["/moved/file in \"two\" cannot be read"]);
    for name in ["one", "two"] {
        pool.ctl(&format!("snapshot delete mnt {name}")).exits(0);
    }
    pool.ctl("scrub mnt").exits(0);
}

#[test]
fn a_full_pool_deletes_files_and_snapshots_and_gets_the_space_back() {
    let mut pool = Pool::on_devices(&[48; 3], "");
    pool.mount("");
    shell(&pool.mnt, "mkdir many; cd many; seq -f %0100g 4000 | xargs touch");
    let mut files = Files::default();
    files.write(&pool.mnt, "first", 10 * MIB);
    take(&pool, "one");
    files.remove(&pool.mnt, "first");
    files.write(&pool.mnt, "second", 20 * MIB);
    take(&pool, "two");
    files.remove(&pool.mnt, "second");
    fill(&pool, "filler");
    shell(&pool.mnt, "chmod -R o-r many; rm -r many; sync .");
    pool.remount("");
    fill(&pool, "more");
    assert!(pool.status()["next"].as_str().unwrap().contains("snapshot list"));
    assert_eq!(listed(&pool, "frees_bytes"), [10 * MIB, 20 * MIB]);
    pool.ctl("snapshot delete mnt two").exits(0);
    assert!(df(&pool).1 > 17 * MIB);
    files.write(&pool.mnt, "third", 17 * MIB);
    assert_eq!(shell(&pool.mnt, "ls .snapshots/one/many | wc -l"), "4000\n");
    pool.assert_whole(&files);
}

#[test]
fn snapshots_of_a_full_pool_are_refused_while_it_can_still_delete() {
    let mut pool = Pool::in_memory(&[24; 3], "");
    pool.mount("");
    shell(&pool.mnt, "mkdir many; cd many; seq 5000 | xargs touch");
    pool.ctl("snapshot create mnt first").exits(0);
    fill(&pool, "filler");
    let take_another = |round: u32| {
        shell(&pool.mnt, &format!("chmod -R {} many", 700 + round % 2));
        pool.ctl("snapshot create mnt")
    };
    (0..60).map(take_another).find(|ran| ran.code != 0).unwrap().refuses(1, &["too full"]);
    shell(&pool.mnt, "rm -r many filler; sync .");
    pool.remount("");
    for name in listed(&pool, "name") {
        pool.ctl(&format!("snapshot delete mnt {}", name.as_str().unwrap())).exits(0);
    }
    let mut files = Files::default();
    files.write(&pool.mnt, "file", 20 * MIB);
    pool.assert_whole(&files);
}

#[test]
fn a_rollback_keeps_what_it_replaces_and_is_refused_while_mounted() {
    let mut pool = mounted(3, "");
    shell(&pool.mnt, ZOO);
    let old = take(&pool, "old");
    shell(&pool.mnt, &format!("{UPHEAVAL}; sync ."));
    let present = describe(&pool.mnt);
    for place in ["mnt", "d0"] {
        pool.ctl(&format!("snapshot rollback {place} old")).refuses(1, &["is mounted at", "unmount it"]);
    }
    pool.unmount();
    pool.ctl("snapshot rollback d0 none").refuses(1, &["no snapshot"]);
    assert_eq!(listed(&pool, "name"), ["old"]);
    let saved = pool.ctl("snapshot rollback d0,d1 old").exits(0)["saved_as"].as_str().unwrap().to_owned();
    pool.mount("ro");
    assert_eq!([describe(&pool.mnt), describe_snapshot(&pool, &saved)], [old, present]);
    pool.ctl("snapshot create mnt").refuses(1, &["read-only"]);
}

#[test]
fn a_schedule_takes_a_snapshot_and_outlasts_a_mount() {
    let mut pool = mounted(3, "");
    shell(&pool.mnt, "echo one >file");
    pool.ctl("set mnt snapshots=Monthly:6").exits(0);
    wait_until("there is a snapshot", || listed(&pool, "origin") == ["schedule"]);
    assert_eq!(shell(&pool.mnt, "cat .snapshots/@GMT-*/file"), "one\n");
    pool.remount("");
    assert_eq!(pool.ctl("get mnt").exits(0)["snapshots"], "monthly:6");
    assert!(
        run(&mut pool.command(REGENCTL, "status mnt --prometheus"))
            .stdout
            .contains("regenfs_newest_snapshot_timestamp_seconds{")
    );
}
