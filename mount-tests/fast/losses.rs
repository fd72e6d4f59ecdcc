//! One fast disk is lost, or all are.

use std::fs;

use super::*;

#[test]
fn with_one_lost_writing_goes_on_and_a_drain_restores_the_protection() {
    let (mut pool, _, mut files) = with_undrained(SEALED_AND_SHRUNK);
    pool.take_away(4);
    files.write(&pool.mnt, "after", 3 * MIB);
    pool.sync();
    wait_until("it is drained", || pool.status()["can_lose"] == 2);
    let status = pool.status();
    assert!(
        status["state"] == "degraded" && status["next"].as_str().unwrap().contains("regenctl remove"),
        "{status}"
    );
    pool.kill();
    [5, 0, 1].into_iter().for_each(|index| pool.take_away(index));
    pool.mount("");
    files.verify(&pool.mnt);
    pool.unmount();
    [4, 5, 0, 1].into_iter().for_each(|index| pool.bring_back(index));
    pool.mount("");
    wait_for_the_front(&pool);
    pool.assert_whole(&files);
}

#[test]
fn after_a_crash_either_fast_disk_and_any_k_main_disks_give_everything() {
    let (mut pool, _, files) = with_undrained("");
    pool.kill();
    for (lost, out) in [([4, 0, 1], "one"), ([5, 2, 3], "other")] {
        lost.into_iter().for_each(|index| pool.take_away(index));
        pool.ctl(&format!("extract d{} --to {out}", 3 - lost[1])).exits(0);
        files.verify(&pool.root.join(out));
        lost.into_iter().for_each(|index| pool.bring_back(index));
    }
    pool.wipe(4);
    pool.mount("");
    pool.ctl("rebuild mnt").exits(0);
    wait_for_the_front(&pool);
    pool.assert_whole(&files);
}

#[test]
fn with_all_lost_the_pool_is_as_of_its_last_drain_until_the_rest_is_discarded() {
    let (mut pool, mut drained, _) = with_undrained(SEALED_AND_SHRUNK);
    pool.ctl("drain mnt --discard").refuses(1, &["nothing to discard"]);
    pool.unmount();
    [4, 5].into_iter().for_each(|index| pool.take_away(index));
    assert_eq!(pool.ctl("extract d0 --to out").exits(4)["rolled_back"], true);
    drained.verify(&pool.root.join("out"));
    pool.mount("");
    drained.verify(&pool.mnt);
    assert!(!pool.mnt.join("new").exists() && fs::write(pool.mnt.join("file"), "").is_err());
    let status = pool.status();
    assert!(status["state"] == "failed" && status["as_of_unix"].is_i64(), "{status}");
    assert!(status["next"].as_str().unwrap().ends_with("--discard"), "{status}");
    for words in ["drain mnt", "rebuild mnt", "remove mnt --disk d4", "add mnt --disk d6 --fast"] {
        pool.ctl(words).refuses(1, &["fast disk"]);
    }
    pool.ctl("drain mnt --discard").refuses(0, &["given up for good"]);
    drained.write(&pool.mnt, "afterwards", MIB);
    assert_eq!(pool.status()["state"], "healthy");

    pool.unmount();
    [4, 5].into_iter().for_each(|index| pool.bring_back(index));
    pool.mount("");
    drained.verify(&pool.mnt);
    assert!(!pool.mnt.join("new").exists());
    [4, 5].into_iter().for_each(|index| pool.wipe(index));
    pool.ctl("add mnt --fast --disk d4 --disk d5").exits(0);
    wait_for_the_front(&pool);
    pool.assert_whole(&drained);
}

#[test]
fn fast_disks_that_come_late_or_back_have_lost_nothing() {
    let (mut pool, _, mut files) = with_undrained("");
    [4, 5].into_iter().for_each(|index| pool.take_away(index));
    wait_until("it is read-only", || pool.status()["read_only"].is_string());
    pool.bring_back(5);
    wait_until("it can be written", || pool.status()["read_only"].is_null());
    files.write(&pool.mnt, "at once", 100);
    pool.bring_back(4);
    wait_for_the_front(&pool);
    files.write(&pool.mnt, "later", MIB);
    let line = pool.ctl("fstab mnt").exits(0)["line"].to_string();
    assert!(line.contains("/d4") && line.contains("/d5"), "{line}");

    pool.unmount();
    [4, 5].into_iter().for_each(|index| pool.take_away(index));
    pool.mount("");
    pool.bring_back(4);
    wait_until("it has seen the disk", || pool.status()["next"].to_string().contains("again"));
    pool.ctl("drain mnt --discard").refuses(1, &["mount the pool again"]);
    pool.remount("");
    files.verify(&pool.mnt);
    pool.bring_back(5);
    wait_for_the_front(&pool);
    pool.assert_whole(&files);
}

#[test]
fn a_pool_that_was_drained_and_unmounted_needs_no_fast_disk() {
    let (mut pool, _, mut files) = with_undrained("");
    pool.unmount();
    pool.ctl("drain d0").exits(0);
    [4, 5].into_iter().for_each(|index| pool.take_away(index));
    pool.mount("");
    files.write(&pool.mnt, "without", MIB);
    pool.ctl("remove mnt --disk d4 --disk d5").exits(0);
    assert_eq!(pool.status()["state"], "healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_rotten_log_on_the_last_one_counts_as_its_loss() {
    let (mut pool, drained, _) = with_undrained("");
    (0..3).for_each(|_| _ = shell(&pool.mnt, "echo line >>log; sync log"));
    pool.kill();
    pool.wipe(5);
    let journal = files_under(&pool.disks[4].join("meta")).into_iter().max().unwrap();
    let last =
        fs::read(&journal).unwrap().chunks(4096).rposition(|unit| unit.starts_with(b"regenfsJ")).unwrap();
    flip(&journal, 4096 * (last as u64 - 1) + 20);
    pool.mount("");
    drained.verify(&pool.mnt);
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert_eq!(pool.disk_status(4)["state"], "failed");
    pool.ctl("drain mnt --discard").exits(0);
    pool.assert_whole(&drained);
}

#[test]
fn a_replica_never_goes_back_to_a_snapshot_that_its_source_has_let_go() {
    let (mut source, replica) = (Pool::new(3, ""), nas(""));
    source.mount("");
    for round in 0..3 {
        shell(&source.mnt, &format!("seq {round}00000 >file"));
        source.ctl(&format!("replicate mnt --to {}", replica.mnt.display())).exits(0);
        assert_eq!(disks_with(&replica.status(), "takes_writes"), 0);
        std::thread::sleep(std::time::Duration::from_millis(1200));
    }
}
