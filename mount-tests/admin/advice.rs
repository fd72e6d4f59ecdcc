//! Each piece of advice that `status` gives, followed to its end. Its commands are run as they are printed.

use super::{mounted, number};
use crate::support::*;

/// Checks that the advice has `phrase`, and runs the command that follows `lead` in it.
#[track_caller]
fn follow(pool: &Pool, phrase: &str, lead: &str) {
    wait_until(&format!("the advice has {phrase:?}"), || pool.status()["next"].to_string().contains(phrase));
    let advice = pool.status()["next"].as_str().unwrap().to_owned();
    let rest = &advice[advice.find(lead).unwrap()..];
    let command = &rest[rest.find("regenctl ").unwrap()..];
    pool.script(command.split(['`', ',', ';']).next().unwrap());
}

#[track_caller]
fn assert_ended(pool: &mut Pool, files: &Files) {
    wait_until("nothing is left to do", || {
        let status = pool.status();
        status["state"] == "healthy" && status["next"].is_null() && status["jobs"][0].is_null()
    });
    let paths = pool.status()["disks"].clone();
    pool.disks = paths.as_array().unwrap().iter().map(|disk| disk["path"].as_str().unwrap().into()).collect();
    pool.assert_whole(files);
}

#[test]
fn for_dead_blank_and_offline_disks_and_a_dead_spare() {
    let (mut pool, files) = mounted(5, "", "norebuild");
    [0, 3].into_iter().for_each(|index| pool.take_away(index));
    follow(&pool, "/d3 --onto NEW2", "or: ");
    pool.wipe(1);
    follow(&pool, "regenctl rebuild", "");
    pool.ctl("offline mnt --disk d2").exits(0);
    follow(&pool, "regenctl online", "");
    pool.script("regenctl offline mnt --disk d2; rm -r d2/*");
    follow(&pool, "regenctl online", "a new disk");
    pool.script("regenctl add mnt --spare --disk spare; destroy spare");
    follow(&pool, "regenctl remove", "");
    pool.wipe(4);
    pool.remount("ro,norebuild");
    pool.disks.clear();
    let advice = pool.status()["next"].as_str().unwrap().replace("; then", ";");
    assert!(advice.starts_with("mount -o remount,rw"));
    pool.script(&advice.replace("mount -o remount,rw", "regenfs -o remount,rw d1"));
    assert_ended(&mut pool, &files);
}

#[test]
fn for_spare_space_and_a_domain() {
    let (mut pool, files) =
        mounted(7, "--data 2 --parity 2 --spare-space 1 --domain shelf=d5,d6", "norebuild");
    pool.take_away(0);
    follow(&pool, "into the spare space", "");
    pool.bring_back(0);
    follow(&pool, "regenctl online", "");
    pool.take_away(1);
    follow(&pool, "into the spare space", "");
    follow(&pool, "to get it back", "");
    pool.script("destroy d5 d6");
    wait_until("it is seen", || pool.status()["next"].to_string().contains("all of the domain shelf is out"));
    pool.script("mkdir d5 d6");
    follow(&pool, "regenctl rebuild", "");
    assert_ended(&mut pool, &files);
}

#[test]
fn for_jobs_that_were_paused_or_cancelled() {
    let (mut pool, files) = mounted(6, "--data 2 --parity 2", "");
    pool.script("regenctl pause mnt; regenctl scrub mnt --no-wait");
    follow(&pool, "regenctl resume", "");
    pool.script("regenctl pause mnt; regenctl convert mnt --data 3 --parity 1 --no-wait; regenctl cancel mnt; regenctl resume mnt");
    follow(&pool, "regenctl convert", "");
    let holders = Vec::from_iter((0..6).filter(|&index| !pool.shards(index).is_empty()));
    let flags = format!("--disk d{} --disk d{}", holders[0], holders[1]);
    pool.script(&format!("regenctl pause mnt; regenctl set mnt {flags} domain=a --no-wait; regenctl cancel mnt; regenctl resume mnt"));
    follow(&pool, "regenctl rebalance", "");
    assert_ended(&mut pool, &files);
}

#[test]
fn for_a_lost_fast_disk() {
    let mut pool = Pool::blank(5).created_with_fast_disks("");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.take_away(3);
    follow(&pool, "do without it", "or: ");
    pool.take_away(4);
    follow(&pool, "do without it", "do without it");
    assert_ended(&mut pool, &files);
}

#[test]
fn for_a_pool_that_snapshots_have_filled() {
    let mut pool = Pool::in_memory(&[24; 3], "");
    pool.mount("");
    let mut files = Files::default();
    files.write(&pool.mnt, "large", number(&pool.status()["available_bytes"]) as usize * 97 / 100);
    pool.script("for name in a b c; do regenctl snapshot create mnt $name; done");
    let kept = files.total() as u64;
    files.remove(&pool.mnt, "large");
    assert!(Files::default().try_write(&pool.mnt, "rest", 48 * MIB).is_err());
    follow(&pool, "nearly full", "");
    assert_eq!(
        [&pool.status(), &pool.ctl("snapshot list mnt --sizes").exits(0)]
            .map(|json| number(&json["snapshot_bytes"])),
        [kept; 2]
    );
    pool.ctl("snapshot delete mnt a..c").exits(0);
    assert_ended(&mut pool, &files);
}

#[test]
fn with_too_many_disks_gone_it_is_told_what_is_whole_and_which_disk_brings_back_most() {
    let mut pool = Pool::new(7, "--data 2 --parity 1");
    pool.mount("norebuild");
    let mut files = Files::default();
    (0..14).for_each(|index| {
        files.try_write(&pool.mnt, &format!("file{index}"), 2 * MIB).unwrap().sync_all().unwrap()
    });
    pool.unmount();
    (0..3).for_each(|index| pool.take_away(index));
    let is_whole = |root: &std::path::Path, name: &String| {
        std::fs::read(root.join(name)).is_ok_and(|read| read == files.content(name))
    };
    let extracted = pool.ctl("extract d6 --to out").exits(4);
    let whole = files.0.keys().filter(|name| is_whole(&pool.root.join("out"), name)).count() as u64;
    assert!(
        (1..14).contains(&whole) && extracted["whole_files"] == whole && extracted["files"] == 14,
        "{extracted}"
    );

    pool.mount("norebuild");
    let status = pool.status();
    assert!(
        status["whole_files"] == whole && status["lost_files"].as_array().unwrap().len() as u64 == 14 - whole,
        "{status}"
    );
    assert!(["/d0", "/d1", "/d2"].iter().all(|disk| status["next"].to_string().contains(disk)));
    assert!(pool.script("regenctl status mnt || true").contains(&format!("{whole} of 14 files are whole")));
    for index in 0..3 {
        let promised = number(&pool.disk_status(index)["would_restore_files"]);
        pool.bring_back(index);
        pool.remount("ro");
        assert_eq!(files.0.keys().filter(|name| is_whole(&pool.mnt, name)).count() as u64, whole + promised);
        pool.take_away(index);
        pool.remount("ro");
    }
    (0..3).for_each(|index| pool.bring_back(index));
    pool.remount("");
    assert_ended(&mut pool, &files);
}

#[test]
fn for_files_that_are_beyond_repair() {
    let (mut pool, mut files) = mounted(3, "", "");
    (0..3).for_each(|index| pool.damage(index));
    assert_eq!(pool.ctl("scrub mnt").exits(4)["lost_files"], serde_json::json!(["/large"]));
    assert!(pool.status()["next"].to_string().contains("regenctl extract"));
    pool.ctl("extract mnt --to out").exits(4);
    let (saved, written) =
        (std::fs::read(pool.root.join("out/large.partial")).unwrap(), files.content("large"));
    assert!(saved.len() == written.len() && saved[MIB / 2..MIB] == written[MIB / 2..MIB]);
    files.write(&pool.mnt, "large", MIB);
    pool.ctl("scrub mnt").exits(0);
    assert_ended(&mut pool, &files);
}
