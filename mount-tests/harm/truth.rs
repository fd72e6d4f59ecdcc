//! Say only what is so, and hold nothing up.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use super::{SMALL, filled};
use crate::support::*;

/// A hook that appends what `command` prints to the file `events`.
fn install_hook(pool: &Pool, command: &str) {
    let script = format!("#!/bin/sh\n{command} >> {}/events\n", pool.root.display());
    fs::write(pool.root.join("script"), script).unwrap();
    succeed(Command::new("install").arg(pool.root.join("script")).arg(pool.root.join("hook")));
}

fn events(pool: &Pool) -> String {
    fs::read_to_string(pool.root.join("events")).unwrap_or_default()
}

#[test]
fn a_commit_that_makes_no_progress_shows_in_the_status_the_metrics_and_the_hook() {
    let mut pool = Pool::on_devices(&[64; 3], "");
    install_hook(&pool, "echo $REGENFS_STATE $REGENFS_COMMIT_STALLED");
    pool.mount("on_event=hook");
    // With all disks hanging, none is given up for a minute.
    pool.devices.iter().for_each(Device::freeze);
    let files = Files::mixed(&pool.mnt, 1000);
    wait_until("the hook hears of it", || events(&pool) == "degraded 1\n");
    let status = pool.ctl("status mnt").exits(3);
    assert!(status["commit_stalled_seconds"].as_u64() > Some(5) && status["disks"][0]["state"] == "online");
    let metrics = run(&mut pool.command(REGENCTL, "status mnt --prometheus")).stdout;
    assert!(metrics.lines().any(|line| line.starts_with("regenfs_commit_stalled{") && line.ends_with(" 1")));
    pool.devices.iter().for_each(Device::thaw);
    wait_until("the hook hears of the end", || events(&pool).ends_with("healthy 0\n"));
    assert!(pool.status()["commit_stalled_seconds"].is_null());
    pool.assert_whole(&files);
}

#[test]
fn a_hook_is_started_by_a_thread_that_has_no_disk_open() {
    let (mut pool, _) = filled(3, "", 1);
    let parent =
        "$(grep -lw $$ /proc/$PPID/task/*/children || grep -l children /proc/$PPID/task/*/comm | head -1)";
    install_hook(&pool, &format!("(ls -l $(dirname {parent})/fd; echo listed)"));
    pool.take_away(0);
    pool.mount("on_event=hook");
    wait_until("the hook has run", || events(&pool).ends_with("listed\n"));
    let disk = pool.disks[1].to_str().unwrap();
    assert!(shell(&pool.root, &format!("ls -l /proc/{}/fd || true", pool.pid())).contains(disk));
    assert!(events(&pool).contains("/log") && !events(&pool).contains(disk), "{}", events(&pool));
}

#[test]
fn a_write_that_closes_a_segment_behind_a_long_log_goes_through() {
    let mut pool = Pool::new(3, "");
    pool.mount(SMALL);
    let path = pool.mnt.join("file");
    let writer = std::thread::spawn(move || {
        let file = File::create(path).unwrap();
        for round in 0..3 {
            (0..2000).for_each(|index| file.write_all_at(b"x", 2 * index).unwrap());
            let set = |_| {
                rustix::fs::fsetxattr(&file, "user.a", &[0; 65450], rustix::fs::XattrFlags::empty()).unwrap()
            };
            (0..128).for_each(set);
            file.write_all_at(&bytes(round, 9 * MIB), MIB as u64).unwrap();
            file.sync_all().unwrap();
        }
    });
    wait_until("the writer is done", || writer.is_finished());
    writer.join().unwrap();
    pool.kill();
    pool.mount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap()[MIB..] == bytes(2, 9 * MIB));
}

#[test]
fn extract_of_a_mounted_pool_saves_the_files_as_they_were_when_it_began() {
    let (mut pool, files) = filled(6, "", 40);
    pool.mount(SMALL);
    pool.ctl("extract mnt --to out --rate 8M --no-wait").exits(0);
    wait_until("the copy is under way", || pool.root.join("out/large.partial").exists());
    pool.ctl("pause mnt").exits(0);
    assert!(!pool.root.join("out/large").exists());
    fs::write(pool.mnt.join("large"), "short").unwrap();
    fs::remove_dir_all(pool.mnt.join("small")).unwrap();
    pool.sync();
    pool.ctl("resume mnt").exits(0);
    wait_until("the job is done", || pool.status()["jobs"] == serde_json::json!([]));
    files.verify(&pool.root.join("out"));
    wait_until("the old shards are gone", || shards_on(&pool.disks[0]).is_empty());
}

#[test]
fn a_mount_that_another_has_overtaken_stops_writing_and_advises_nothing_destructive() {
    let (mut pool, mut files) = filled(3, "", 1);
    pool.mount("");
    shell(&pool.root, "mkdir elsewhere; mv d? elsewhere");
    wait_until("the disks are let go", || pool.log().matches("out of service").count() == 3);
    shell(&pool.root, "mkdir other");
    pool.regenfs("elsewhere/d0 elsewhere/d1 elsewhere/d2 other").exits(0);
    files.write(&pool.root.join("other"), "newer", MIB);
    wait_until("the other mount is gone", || pool.ctl("unmount other").code == 0);
    shell(&pool.root, "mv elsewhere/* .");
    wait_until("the daemon knows", || super::advice(&pool).contains("mount it again"));
    assert!(!pool.status().to_string().contains("empty") && fs::write(pool.mnt.join("late"), "").is_err());
    pool.signal(rustix::process::Signal::TERM);
    pool.wait_for_daemon();
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn a_replaced_disk_stays_until_an_extraction_has_no_more_need_of_it() {
    let (mut pool, files) = filled(2, "", 40);
    pool.mount(SMALL);
    pool.ctl("extract mnt --to out --rate 4M --no-wait").exits(0);
    wait_until("the copy is under way", || pool.root.join("out/large.partial").exists());
    fs::remove_file(pool.mnt.join("large")).unwrap();
    pool.sync();
    pool.ctl("rebuild mnt --disk d0 --onto new0 --disk d1 --onto new1");
    wait_until("the job is done", || pool.status()["jobs"] == serde_json::json!([]));
    files.verify(&pool.root.join("out"));
    assert_eq!(pool.ctl("rebuild mnt").exits(0)["state"], "healthy");
    assert_eq!(pool.status()["disks"].as_array().unwrap().len(), 2);
}

#[test]
fn a_scrub_counts_a_label_as_repaired_only_once_it_is() {
    let mut pool = Pool::in_memory(&[32; 4], "");
    flip(&pool.disks[1].join("label.copy"), 30);
    let counts = |ran: Ran, code| {
        ["errors_found", "errors_repaired"].map(|field| ran.exits(code)[field].as_u64().unwrap())
    };
    shell(&pool.root, "mount -o remount,ro d1");
    assert_eq!(counts(pool.ctl("scrub d0"), 3), [1, 0]);
    pool.mount("");
    assert_eq!(counts(pool.ctl("scrub mnt"), 3), [1, 0]);
    pool.unmount();
    shell(&pool.root, "mount -o remount,rw d1");
    assert_eq!(counts(pool.ctl("scrub d0"), 0), [1, 1]);
    assert_eq!(counts(pool.ctl("scrub d0"), 0), [0, 0]);
}
