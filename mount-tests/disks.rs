//! Disks that vanish, come back, fill up, hang or lie.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::process::Command;

use crate::support::*;

fn filled(disks: usize, flags: &str) -> (Pool, Files) {
    let mut pool = Pool::new(disks, flags);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 6 * MIB);
    pool.unmount();
    (pool, files)
}

#[test]
fn a_wiped_disk_is_rebuilt_in_place_unasked_and_the_hook_hears_of_it() {
    let (mut pool, files) = filled(6, "");
    let (hook, events) = (pool.root.join("hook;$x"), pool.root.join("events"));
    let script = format!(
        "#!/bin/sh\necho \"$REGENFS_STATE $REGENFS_CAN_LOSE $(grep -c '\"disks\"')\" >> {}\n",
        events.display()
    );
    fs::write(pool.root.join("script"), script).unwrap();
    succeed(Command::new("install").arg(pool.root.join("script")).arg(&hook));
    assert_eq!(hook.metadata().unwrap().permissions().mode() & 0o100, 0o100);
    let shards = digest(&pool.disks[2].join("shards"));
    pool.mount("on_event=hook;$x");
    pool.wipe(2);
    // Without a look at the status, which would prompt the daemon.
    wait_until("the hook hears of the repair", || {
        fs::read_to_string(&events).is_ok_and(|events| events.ends_with("healthy 2 1\n"))
    });
    assert!(fs::read_to_string(&events).unwrap().starts_with("degraded 1 1\n"));
    assert_eq!(digest(&pool.disks[2].join("shards")), shards);
    pool.assert_whole(&files);
}

#[test]
fn an_empty_mount_point_is_not_filled_until_an_admin_says_so() {
    let mut pool = Pool::in_memory(&[64; 6], "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 3 * MIB);
    pool.unmount();
    drop(pool.in_memory.remove(1));
    // The same state on its own filesystem shows that the daemon has had time to act.
    pool.wipe(2);
    pool.mount("");
    wait_until("the wiped disk is rebuilt", || pool.disk_status(2)["state"] == "online");
    assert_eq!(fs::read_dir(&pool.disks[1]).unwrap().count(), 0);
    assert_eq!(pool.disk_status(1)["detail"], "it is empty, and on another filesystem than before");
    pool.ctl("rebuild mnt").exits(0);
    pool.assert_whole(&files);
}

#[test]
fn norebuild_starts_no_repair() {
    let (mut pool, files) = filled(6, "");
    pool.wipe(0);
    let damaged = shards_on(&pool.disks[1]).remove(0);
    fs::write(&damaged, "junk").unwrap();
    // A twin without the option shows how long a repair would have taken to happen.
    let (mut twin, _) = filled(6, "");
    twin.wipe(0);
    pool.mount("norebuild");
    files.verify(&pool.mnt);
    pool.ctl("scrub mnt --check").exits(3);
    twin.mount("");
    twin.wait_for_state("healthy");
    assert_eq!(
        (fs::read_dir(&pool.disks[0]).unwrap().count(), fs::read(&damaged).unwrap()),
        (0, b"junk".to_vec())
    );
    assert_eq!(pool.status()["next"], format!("regenctl rebuild {}", pool.mnt.display()));
}

#[test]
fn a_spare_takes_over_after_the_grace_period() {
    let (mut pool, files) = filled(4, "");
    pool.ctl("add d0 --disk d9 --spare").exits(0);
    pool.mount("spare_after=1");
    assert_eq!(
        (&pool.disk_status(9)["state"], &pool.status()["state"]),
        (&"spare".into(), &"healthy".into())
    );
    pool.take_away(3);
    wait_until("the spare has taken over", || pool.disk_status(9)["state"] == "online");
    assert_eq!(digest(&pool.root.join("d9/shards")), digest(&pool.root.join("d3.away/shards")));
    pool.assert_whole(&files);
}

#[test]
fn renamed_and_reordered_disks_need_no_rebuild() {
    let (mut pool, files) = filled(4, "");
    shell(&pool.root, "mv d0 swap; mv d1 d0; mv swap d1; mv d2 x; mv d3 y");
    pool.disks = ["y", "d0", "x", "d1"].map(|name| pool.root.join(name)).into();
    pool.mount("norebuild");
    assert_eq!(pool.ctl("rebuild mnt").exits(0)["bytes_written"], 0);
    pool.disks.truncate(1);
    pool.assert_whole(&files);
    pool.ctl("status mnt").exits(0);
}

#[test]
fn a_stranger_at_a_members_path_is_left_untouched() {
    let (mut pool, files) = filled(4, "");
    pool.take_away(0);
    pool.take_away(1);
    pool.ctl("create d0 other").exits(0);
    shell(&pool.root, "cp -a d2 d1");
    let before = [digest(&pool.disks[0]), digest(&pool.disks[1])];
    pool.regenfs("-o force d2 d3 mnt").exits(0);
    files.verify(&pool.mnt);
    Files::default().write(&pool.mnt, "more", MIB);
    pool.ctl("rebuild mnt").exits(3);
    assert_eq!(
        [&pool.disk_status(0)["detail"], &pool.disk_status(1)["detail"]],
        ["it holds another disk"; 2]
    );
    pool.unmount();
    assert_eq!([digest(&pool.disks[0]), digest(&pool.disks[1])], before);
}

#[test]
fn a_returning_disk_gets_only_the_difference_and_brings_nothing_back() {
    for mounted in [true, false] {
        let (mut pool, mut files) = filled(6, "");
        pool.mount("");
        for name in ["deleted", "renamed", "overwritten"] {
            files.try_write(&pool.mnt, name, 10 * MIB).unwrap().sync_all().unwrap();
        }
        pool.ctl("pause mnt").exits(0);
        let identify = |shards: Vec<std::path::PathBuf>| -> Vec<_> {
            shards.into_iter().map(|shard| (shard.metadata().unwrap().ino(), shard)).collect()
        };
        let old = identify(shards_on(&pool.disks[4]));
        pool.take_away(4);
        pool.wait_for_state("degraded");
        files.remove(&pool.mnt, "deleted");
        files.write(&pool.mnt, "overwritten", 9 * MIB);
        fs::rename(pool.mnt.join("renamed"), pool.mnt.join("moved")).unwrap();
        let moved = files.0.remove("renamed").unwrap();
        files.0.insert("moved".to_owned(), moved);
        pool.sync();
        if mounted {
            pool.bring_back(4);
            pool.ctl("resume mnt").exits(0);
        } else {
            pool.unmount();
            pool.bring_back(4);
            assert_eq!(pool.disk_status(4)["state"], "stale");
            pool.mount("");
        }
        pool.wait_for_state("healthy");
        wait_until("dead shards are gone", || {
            shards_on(&pool.disks[4]).len() == shards_on(&pool.disks[0]).len()
        });
        let new = identify(shards_on(&pool.disks[4]));
        assert!(
            new.iter().all(|shard| old.iter().all(|before| before.1 != shard.1 || before.0 == shard.0)),
            "an old shard was written again"
        );
        assert!(new.iter().any(|shard| old.contains(shard)) && old.iter().any(|shard| !shard.1.exists()));
        pool.unmount();
        [0, 1].into_iter().for_each(|index| pool.take_away(index));
        pool.mount("");
        files.verify(&pool.mnt);
        assert_eq!(shell(&pool.mnt, "ls"), "large\nmoved\noverwritten\nsmall\n");
    }
}

#[test]
fn two_disks_that_return_one_at_a_time_restore_full_protection() {
    let (mut pool, mut files) = filled(6, "");
    pool.take_away(0);
    pool.take_away(5);
    pool.mount("");
    for (can_lose, returning) in [(0, 5), (1, 0)] {
        files.try_write(&pool.mnt, &format!("while-{can_lose}"), 2 * MIB).unwrap().sync_all().unwrap();
        assert_eq!(pool.status()["can_lose"], can_lose);
        pool.bring_back(returning);
        wait_until("the disk has caught up", || pool.status()["can_lose"] == can_lose + 1);
    }
    pool.wait_for_state("healthy");
    pool.unmount();
    pool.without_each_set(2, |mnt| files.verify(mnt));
}

#[test]
fn can_lose_counts_what_was_written_while_degraded() {
    let (mut pool, _) = filled(6, "");
    pool.take_away(0);
    pool.mount("norebuild");
    Files::default().write(&pool.mnt, "thin", MIB);
    pool.sync();
    pool.bring_back(0);
    wait_until("the disk is back", || pool.disk_status(0)["state"] == "stale");
    assert_eq!(pool.ctl("status mnt").exits(3)["can_lose"], 1);
    let metrics = run(&mut pool.command(REGENCTL, "status mnt --prometheus")).stdout;
    let id = pool.status()["pool"].as_str().unwrap().to_owned();
    assert!(
        metrics.contains(&format!("regenfs_can_lose{{pool=\"{id}\"}} 1\n"))
            && metrics.contains("d0\",state=\"stale\"} 1\n"),
        "{metrics}"
    );
    assert_eq!(pool.ctl("rebuild mnt").exits(0)["can_lose"], 2);
}

#[test]
fn halves_write_only_by_force_and_then_cannot_be_joined() {
    let (mut pool, files) = filled(4, "");
    for (away, name) in [([0, 1], "left"), ([2, 3], "right")] {
        away.into_iter().for_each(|index| pool.take_away(index));
        pool.mount("");
        files.verify(&pool.mnt);
        assert_eq!(fs::write(pool.mnt.join(name), name).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
        assert_eq!(pool.status()["read_only"], "writing needs 3 disks, and 2 can be written");
        pool.remount("force");
        fs::write(pool.mnt.join(name), name).unwrap();
        if name == "right" {
            pool.bring_back(2);
            wait_until("the other half is turned away", || pool.disk_status(2)["state"] == "failed");
            pool.take_away(2);
        }
        pool.unmount();
        away.into_iter().for_each(|index| pool.bring_back(index));
    }
    let before: Vec<_> = pool.disks.iter().map(|disk| digest(disk)).collect();
    pool.regenfs("d0 mnt").refuses(1, &["written separately", "d0", "d3", "at commit", "regenctl extract"]);
    assert_eq!(pool.disks.iter().map(|disk| digest(disk)).collect::<Vec<_>>(), before);
    // The way out that the message gives.
    pool.wipe(0);
    pool.wipe(1);
    pool.ctl("rebuild d2").exits(0);
    pool.mount("");
    assert_eq!(shell(&pool.mnt, "ls"), "large\nleft\nsmall\n");
    pool.assert_whole(&files);
}

#[test]
fn with_too_many_disks_gone_there_are_errors_and_no_lies_until_one_returns() {
    let (mut pool, mut files) = filled(6, "");
    pool.mount("");
    let listing = shell(&pool.mnt, "find . -printf '%p %s\\n'");
    pool.remount("");
    (0..3).for_each(|index| pool.take_away(index));
    assert_eq!(pool.ctl("status mnt").exits(4)["state"], "failed");
    assert_eq!(shell(&pool.mnt, "find . -printf '%p %s\\n'"), listing);
    assert_eq!(fs::read(pool.mnt.join("large")).unwrap_err().raw_os_error(), Some(libc::EIO));
    for name in files.0.keys() {
        assert!(fs::read(pool.mnt.join(name)).map_or_else(
            |error| error.raw_os_error() == Some(libc::EIO),
            |read| read == files.content(name)
        ));
    }
    wait_until("writes are refused", || {
        fs::create_dir(pool.mnt.join("large")).is_err() && File::create(pool.mnt.join("new")).is_err()
    });
    pool.bring_back(1);
    pool.wait_for_state("degraded");
    files.verify(&pool.mnt);
    wait_until("writes work again", || files.try_write(&pool.mnt, "new", MIB).is_ok());
    pool.bring_back(0);
    pool.bring_back(2);
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_disk_that_fills_or_turns_read_only_is_named_and_catches_up() {
    let mut pool = Pool::on_devices(&[128; 6], "");
    pool.mount("");
    let mut files = Files::mixed(&pool.mnt, 4 * MIB);
    pool.sync();
    files.write(&pool.mnt, "buffered", 3 * MIB);
    shell(&pool.root, "mkdir -p d1/lost+found; cat /dev/zero > d1/lost+found/hog || true");
    pool.sync();
    wait_until("the disk is called full", || pool.disk_status(1)["detail"] == "it is full");
    fs::remove_file(pool.root.join("d1/lost+found/hog")).unwrap();
    wait_until("there is room again", || files.try_write(&pool.mnt, "after-full", 3 * MIB).is_ok());
    pool.wait_for_state("healthy");

    // As ext4 does by itself after an error.
    shell(
        &pool.root,
        "mount -o remount,errors=remount-ro d2; echo test > /sys/fs/ext4/$(basename $(findmnt -no SOURCE d2))/trigger_fs_error",
    );
    files.try_write(&pool.mnt, "while-read-only", 3 * MIB).unwrap().sync_all().unwrap();
    let disk = pool.disk_status(2);
    assert_eq!((&disk["state"], &disk["detail"]), (&"failed".into(), &"it is read-only".into()));
    assert!(disk["write_errors"].as_u64() > Some(0));
    pool.unmount();
    pool.devices[2].unmount();
    pool.devices[2].mount();
    pool.mount("");
    files.verify(&pool.mnt);
    pool.wait_for_state("healthy");
    assert!(pool.disk_status(2)["write_errors"].as_u64() > Some(0), "the count was not kept");
    pool.assert_whole(&files);
}

#[test]
fn a_disk_that_gives_only_errors_is_noticed_while_idle() {
    let mut pool = Pool::on_devices(&[64; 4], "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 4 * MIB);
    pool.remount("noatime");
    pool.devices[0].cut_power();
    wait_until("the daemon notices", || pool.log().contains("d0 is out of service"));
    assert_eq!(pool.disk_status(0)["state"], "failed");
    files.verify(&pool.mnt);
    pool.devices[0].unmount();
    pool.devices[0].mount();
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_disk_whose_writes_hang_holds_up_neither_status_nor_fsync_nor_unmount() {
    let mut pool = Pool::on_devices(&[64; 6], "");
    pool.mount("");
    let mut files = Files::mixed(&pool.mnt, 4 * MIB);
    pool.remount("");
    pool.devices[3].freeze();
    let file = files.try_write(&pool.mnt, "during", 2 * MIB).unwrap();
    std::thread::scope(|scope| {
        let fsync = scope.spawn(move || file.sync_all().unwrap());
        files.verify(&pool.mnt);
        assert_eq!(
            pool.disk_status(3)["state"],
            "online",
            "status and reads had to wait for the disk to be given up"
        );
        fsync.join().unwrap();
    });
    assert_eq!(pool.disk_status(3)["detail"], "it does not answer");
    wait_until("the pool is unmounted", || pool.ctl("unmount mnt").code == 0);
    pool.devices[3].thaw();
    assert_eq!(pool.wait_for_daemon(), Some(0));
    pool.mount("");
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

/// The first disk of the second pool lies in the first pool, and hangs while that one's daemon is stopped.
fn with_a_disk_that_can_be_stopped() -> (Pool, Pool, Files) {
    let mut under = Pool::new(2, "");
    under.mount("");
    let mut pool = Pool::blank(4);
    pool.disks[0] = under.mnt.join("disk");
    run(pool.command(REGENCTL, "create --code miser").args(&pool.disks)).exits(0);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 40 * MIB);
    pool.unmount();
    under.remount("");
    pool.mount("noatime");
    (under, pool, files)
}

#[test]
fn reads_go_round_a_disk_that_is_a_hundred_times_slower() {
    let (under, pool, files) = with_a_disk_that_can_be_stopped();
    let (content, file) = (
        files.content("large"),
        File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.mnt.join("large")).unwrap(),
    );
    let read_pages = |seed: u64| {
        let (before, mut rng, mut page) =
            (pool.daemon_figure("io", "rchar"), fastrand::Rng::with_seed(seed), [0; 4096]);
        for offset in (0..300).map(|_| rng.usize(..content.len() / 4096) * 4096) {
            file.read_exact_at(&mut page, offset as u64).unwrap();
            assert!(page == content[offset..][..4096]);
        }
        pool.daemon_figure("io", "rchar") - before
    };
    let slow = std::thread::scope(|scope| {
        let reader = scope.spawn(|| read_pages(1));
        while !reader.is_finished() {
            under.signal(rustix::process::Signal::STOP);
            std::thread::sleep(std::time::Duration::from_millis(400));
            under.signal(rustix::process::Signal::CONT);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        reader.join().unwrap()
    });
    // Half of the pages are on the slow disk, and each of those then takes several blocks of the others.
    assert!(slow > 2 * 300 * 4096, "only {slow} bytes were read");
    assert_eq!(pool.status()["state"], "healthy");
}

#[test]
fn reads_go_round_a_disk_whose_reads_hang() {
    let (under, mut pool, files) = with_a_disk_that_can_be_stopped();

    under.signal(rustix::process::Signal::STOP);
    let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        files.verify(&pool.mnt);
        assert_eq!(
            pool.status()["disks"][0]["state"],
            "online",
            "reads had to wait for the disk to be given up"
        );
        wait_until("the disk is given up", || pool.status()["disks"][0]["state"] == "failed");
    }));
    under.signal(rustix::process::Signal::CONT);
    checked.unwrap();
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn small_reads_that_run_into_a_hung_disk_are_answered_and_the_pool_unmounts() {
    let (under, mut pool, files) = with_a_disk_that_can_be_stopped();
    let (content, path) = (files.content("large"), pool.mnt.join("large"));
    under.signal(rustix::process::Signal::STOP);
    let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        let read_pages = |seed: u64| {
            let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
            let (mut rng, mut page) = (fastrand::Rng::with_seed(seed), [0; 4096]);
            for offset in (0..30).map(|_| rng.usize(..content.len() / 4096) * 4096) {
                file.read_exact_at(&mut page, offset as u64).unwrap();
                assert!(page == content[offset..][..4096]);
            }
        };
        // More readers than the daemon has threads.
        std::thread::scope(|scope| (0..24).for_each(|seed| _ = scope.spawn(move || read_pages(seed))));
        assert_eq!(
            pool.status()["disks"][0]["state"],
            "online",
            "reads had to wait for the disk to be given up"
        );
        wait_until("the pool is unmounted", || pool.ctl("unmount mnt").code == 0);
    }));
    under.signal(rustix::process::Signal::CONT);
    checked.unwrap();
    assert_eq!(pool.wait_for_daemon(), Some(0));
}

#[test]
fn the_newest_commits_count_even_on_disks_that_lost_their_labels() {
    let mut pool = Pool::new(3, "--parity 2");
    pool.take_away(0);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.unmount();
    pool.bring_back(0);
    shell(&pool.root, "rm d[12]/label*");
    pool.mount("");
    files.verify(&pool.mnt);
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn damaged_labels_journals_checkpoints_and_shards_are_reported_and_repaired() {
    let (mut pool, mut files) = filled(6, "");
    pool.mount("");
    files.write(&pool.mnt, "second", 6 * MIB);
    pool.unmount();
    let each = |pattern: &str, command: &str| format!("for file in {pattern}; do {command}; done");
    let garble = "printf XXXX | dd of=$file bs=1 seek=20 conv=notrunc,fsync status=none";
    for (round, damage) in [
        each("label", garble),
        each("label label.copy", garble),
        "rm label label.copy".to_owned(),
        each("meta/journal-*", garble),
        each("meta/checkpoint-*", garble),
        each("shards/*/*", "truncate -s 5000 $file"),
        "set -- shards/*/*; mv $1 x; mv $2 $1; mv x $2".to_owned(),
        "set -- shards/*/*; cp ../d0/${1%.*}.* $1".to_owned(),
        "rm -r shards".to_owned(),
    ]
    .iter()
    .enumerate()
    {
        let index = 1 + round % 5;
        let shards = digest(&pool.disks[index].join("shards"));
        shell(&pool.disks[index], damage);
        pool.mount("ro");
        files.verify(&pool.mnt);
        pool.unmount();
        assert!(pool.ctl("scrub d0 --check").exits(3)["errors_found"].as_u64() > Some(0), "{damage}");
        let report = pool.ctl("scrub d0").exits(0);
        assert!(
            report["errors_found"].as_u64() > Some(0) && report["errors_repaired"] == report["errors_found"],
            "{damage}: {report}"
        );
        assert_eq!(pool.ctl("scrub d0 --check").exits(0)["errors_found"], 0, "{damage}");
        assert_eq!(digest(&pool.disks[index].join("shards")), shards, "{damage}");
        // So that the next round has a journal after the checkpoint.
        pool.mount("");
        pool.unmount();
    }
    assert!(pool.status()["last_scrub"]["finished"].is_string());
}

#[test]
fn metadata_that_rots_under_a_mount_is_found_by_scrub() {
    let (mut pool, files) = filled(4, "");
    pool.mount("norebuild");
    for (index, prefix) in [(1, "checkpoint-"), (2, "journal-")] {
        let file = files_under(&pool.disks[index].join("meta"))
            .into_iter()
            .rfind(|file| file.to_str().unwrap().contains(prefix))
            .unwrap();
        File::options().write(true).open(file).unwrap().write_all_at(&[0xFF; 4200], 20).unwrap();
        assert_eq!(pool.ctl("scrub mnt").exits(0)["errors_repaired"], 1, "{prefix}");
        assert_eq!(pool.disk_status(index)["checksum_errors"], 1);
    }
    pool.assert_whole(&files);
}

#[test]
fn a_block_that_fails_its_checksum_is_rewritten_unasked() {
    let (mut pool, files) = filled(4, "--code miser");
    let (shard, shards) = (shards_on(&pool.disks[0]).remove(0), digest(&pool.disks[0].join("shards")));
    flip(&shard, 100_000);
    pool.mount("");
    files.verify(&pool.mnt);
    wait_until("the shard is whole again", || digest(&pool.disks[0].join("shards")) == shards);
    assert!(pool.disk_status(0)["checksum_errors"].as_u64() > Some(0));
}

#[test]
fn a_pool_opens_without_the_one_disk_whose_checkpoint_the_last_mount_began_from() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    shell(&pool.mnt, "mkdir d; touch d/{a,b,c}; rm d/c");
    pool.unmount();
    pool.wipe(0);
    pool.ctl("rebuild d1").exits(0);
    pool.mount("");
    shell(&pool.mnt, "touch d/new");
    pool.unmount();
    pool.without_each_set(1, |mnt| assert_eq!(shell(mnt, "ls d"), "a\nb\nnew\n"));
}
