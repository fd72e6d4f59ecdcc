//! Rebuild, scrub and extract, when more goes wrong meanwhile.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};

use crate::support::*;

/// Segments of 8 MiB, so that a job has many steps.
const SMALL: &str = "memory=32M,norebuild";
/// A block with its checksum.
const STRIDE: u64 = 4100;

fn filled(flags: &str, megabytes: usize) -> (Pool, Files) {
    let mut pool = Pool::new(6, flags);
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, megabytes * MIB);
    pool.remount(SMALL);
    (pool, files)
}

/// How far the first job is, in percent.
fn progress(pool: &Pool) -> u64 {
    let job = &pool.status()["jobs"][0];
    100 * job["bytes_done"].as_u64().unwrap_or(0) / job["bytes_total"].as_u64().unwrap_or(0).max(1)
}

#[test]
fn after_a_scrub_any_r_disks_can_go() {
    let (mut pool, files) = filled("", 10);
    shards_on(&pool.disks[3]).iter().for_each(|shard| flip(shard, 77));
    pool.ctl("scrub mnt").exits(0);
    pool.unmount();
    pool.without_each_set(2, |mnt| files.verify(mnt));
}

#[test]
fn a_corrupt_helper_is_gone_round_and_mended() {
    let (mut pool, files) = filled("", 20);
    let old = [digest(&pool.disks[0].join("shards")), digest(&pool.disks[1].join("shards"))];
    pool.wipe(0);
    for shard in shards_on(&pool.disks[1]) {
        (0..8).for_each(|plane| flip(&shard, shard.metadata().unwrap().len() / 8 * plane));
    }
    pool.ctl("rebuild mnt").exits(0);
    assert_eq!([digest(&pool.disks[0].join("shards")), digest(&pool.disks[1].join("shards"))], old);
    pool.assert_whole(&files);
}

#[test]
fn a_rebuild_finishes_when_a_second_disk_goes_at_its_start_middle_or_end() {
    for percent in [0, 45, 85] {
        let (mut pool, mut files) = filled("", 64);
        pool.wipe(0);
        assert_eq!(pool.ctl("rebuild mnt --no-wait --rate 16M").exits(0)["finished"], false);
        wait_until("the rebuild is that far", || {
            progress(&pool) >= percent || pool.status()["state"] == "healthy"
        });
        pool.take_away(4);
        files.write(&pool.mnt, "meanwhile", 9 * MIB);
        pool.sync();
        assert_eq!(pool.ctl("rebuild mnt --rate 10G").exits(3)["can_lose"], 1);
        pool.ctl("rebuild mnt --onto d4").exits(0);
        pool.assert_whole(&files);
    }
}

#[test]
fn three_lost_disks_of_six_are_rebuilt_in_one_pass_without_a_majority() {
    let (mut pool, mut files) = filled("--code miser --parity 3", 20);
    [0, 2, 4].into_iter().for_each(|index| pool.take_away(index));
    let report = pool.ctl("rebuild mnt --disk d0 --onto a --disk d2 --onto b --disk d4 --onto c").exits(0);
    assert_eq!(report["bytes_read"], report["bytes_written"]);
    files.write(&pool.mnt, "after", MIB);
    pool.assert_whole(&files);
}

#[test]
fn a_killed_rebuild_goes_on_from_where_it_was() {
    let (mut pool, files) = filled("", 64);
    let whole = size_under(&pool.disks[0].join("shards"));
    pool.wipe(0);
    pool.ctl("rebuild mnt --no-wait --rate 10MB").exits(0);
    wait_until("the rebuild is half done", || progress(&pool) >= 45);
    pool.kill();
    let rest = pool.ctl("rebuild d1").exits(0)["bytes_written"].as_u64().unwrap();
    assert!(rest > 0 && rest < whole * 6 / 10, "{rest} of {whole}");
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn a_killed_scrub_goes_on_by_itself_from_where_it_was() {
    let (mut pool, _) = filled("", 64);
    pool.ctl("scrub mnt --no-wait --rate 12M").exits(0);
    wait_until("the scrub is well under way", || progress(&pool) >= 60);
    pool.sync();
    pool.kill();
    // In the part that was done, so that only a scrub that starts over finds it.
    flip(&shards_on(&pool.disks[0])[0], 5);
    flip(shards_on(&pool.disks[0]).last().unwrap(), 5);
    pool.mount("");
    wait_until("the scrub has finished", || pool.status()["last_scrub"].is_object());
    assert_eq!(pool.status()["last_scrub"]["errors_found"], 1);
}

#[test]
fn jobs_can_be_paused_resumed_and_cancelled() {
    let (mut pool, files) = filled("", 64);
    pool.wipe(0);
    pool.ctl("pause mnt").exits(0);
    pool.ctl("rebuild mnt --no-wait --rate 1k").exits(0);
    files.verify(&pool.mnt);
    let status = pool.ctl("status mnt").exits(3);
    assert_eq!((&status["state"], &status["jobs"][0]["state"]), (&"rebuilding".into(), &"paused".into()));
    assert_eq!((&pool.disk_status(0)["state"], shards_on(&pool.disks[0]).len()), (&"rebuilding".into(), 0));
    pool.ctl("resume d3").exits(0);
    wait_until("one segment is rebuilt", || progress(&pool) > 0);
    files.verify(&pool.mnt);
    assert_eq!(shards_on(&pool.disks[0]).len(), 1, "the rate was not obeyed");
    assert_eq!(pool.ctl("cancel mnt").exits(0)["jobs"][0], "rebuild");
    assert_eq!(pool.status()["state"], "degraded");
    pool.ctl("rebuild mnt").exits(0);
    pool.assert_whole(&files);
}

#[test]
fn the_least_protected_segments_are_rebuilt_first() {
    let (pool, mut files) = filled("", 32);
    pool.take_away(5);
    pool.wait_for_state("degraded");
    files.write(&pool.mnt, "thin", 7 * MIB);
    pool.sync();
    pool.bring_back(5);
    pool.wipe(0);
    assert_eq!(pool.status()["can_lose"], 0);
    pool.ctl("rebuild mnt --no-wait --rate 1k").exits(0);
    wait_until("one segment is rebuilt", || progress(&pool) > 0);
    wait_until("the margin has grown", || pool.status()["can_lose"] == 1);
    assert_eq!(shards_on(&pool.disks[0]).len(), 1);
}

#[test]
fn a_rebuild_is_safe_beside_writes_deletes_and_compaction() {
    let (mut pool, mut files) = filled("", 48);
    pool.remount("memory=32M");
    pool.wipe(2);
    pool.ctl("rebuild mnt --no-wait --rate 20M").exits(0);
    for round in 0..12 {
        files.write(&pool.mnt, &format!("file{}", round % 3), 3 * MIB + round);
        files.write_small(&pool.mnt, "small", 30);
        if round == 4 {
            files.remove(&pool.mnt, "large");
            pool.ctl("compact mnt --no-wait").exits(0);
        }
        pool.sync();
    }
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn damage_to_every_shard_at_different_offsets_is_all_recovered() {
    let (mut pool, files) = filled("", 8);
    let old: Vec<_> = pool.disks.iter().map(|disk| digest(&disk.join("shards"))).collect();
    for (index, disk) in (0..).zip(&pool.disks) {
        (0..4).for_each(|block| flip(&shards_on(disk)[0], (index + 70 * block) * STRIDE + 11));
    }
    files.verify(&pool.mnt);
    assert_eq!(pool.ctl("scrub mnt").exits(0)["errors_repaired"], 6);
    assert_eq!(pool.disks.iter().map(|disk| digest(&disk.join("shards"))).collect::<Vec<_>>(), old);
    pool.assert_whole(&files);
}

#[test]
fn a_range_beyond_repair_costs_only_that_range() {
    let (mut pool, mut files) = filled("--code rs", 20);
    let content = files.content("large");
    let with_shard = |pool: &Pool, shard: usize| {
        (0..6)
            .find(|&disk| shards_on(&pool.disks[disk])[0].extension().unwrap() == shard.to_string().as_str())
            .unwrap()
    };
    let (lost, damaged) = (with_shard(&pool, 0), [with_shard(&pool, 4), with_shard(&pool, 5)]);
    damaged.into_iter().for_each(|disk| flip(&shards_on(&pool.disks[disk])[0], 3 * STRIDE));
    pool.wipe(lost);
    assert_eq!(pool.ctl("rebuild mnt").exits(4)["lost_files"], serde_json::json!(["/large"]));
    assert_eq!(shards_on(&pool.disks[lost]).len(), shards_on(&pool.disks[damaged[0]]).len());
    assert_eq!(pool.ctl("scrub mnt").exits(4)["lost_files"], serde_json::json!(["/large"]));
    pool.remount("");
    assert_eq!(pool.ctl("status mnt").exits(4)["unreadable_files"], 1);
    for flags in [0, libc::O_DIRECT] {
        let file = File::options().read(true).custom_flags(flags).open(pool.mnt.join("large")).unwrap();
        let fails = |&offset: &usize| {
            let mut page = [0; 4096];
            file.read_exact_at(&mut page, offset as u64)
                .map(|()| assert!(page == content[offset..][..4096]))
                .is_err()
        };
        assert_eq!((0..content.len()).step_by(4096).filter(fails).collect::<Vec<_>>(), [3 * 4096]);
    }

    assert_eq!(pool.ctl("extract mnt --to saved").exits(4)["lost_files"], serde_json::json!(["/large"]));
    let holed = [&content[..3 * 4096], &[0; 4096], &content[4 * 4096..]].concat();
    assert!(
        fs::read(pool.root.join("saved/large.partial")).unwrap() == holed
            && !pool.root.join("saved/large").exists()
    );

    // Restoring just that range makes the pool whole again.
    File::options()
        .write(true)
        .open(pool.mnt.join("large"))
        .unwrap()
        .write_all_at(&content[3 * 4096..][..4096], 3 * 4096)
        .unwrap();
    pool.ctl("scrub mnt").exits(0);
    files.write(&pool.mnt, "after", MIB);
    pool.assert_whole(&files);
}

#[test]
fn a_huge_sparse_file_takes_no_more_space_after_a_rebuild() {
    let (pool, _) = filled("", 1);
    let file = File::create(pool.mnt.join("sparse")).unwrap();
    (0..16).for_each(|index| file.write_all_at(&bytes(index, 100_000), index << 40).unwrap());
    file.sync_all().unwrap();
    let before = size_under(&pool.disks[0].join("shards"));
    pool.wipe(0);
    pool.ctl("rebuild mnt").exits(0);
    assert!(size_under(&pool.disks[0].join("shards")) <= before && before < MIB as u64);
}

#[test]
fn extract_gets_everything_from_any_k_disks_without_writing_to_them() {
    let (mut pool, mut files) = filled("", 9);
    shell(
        &pool.mnt,
        "ln large twin; ln -s large link; mkfifo fifo; mkdir -m 500 closed; setfattr -n user.a -v b large; truncate -s 1T sparse; chmod 4750 large; chown -h 5:6 link",
    );
    files.try_write(&pool.mnt, "only-in-the-journal", 5000).unwrap().sync_all().unwrap();
    let listing = "find . -mindepth 1 ! -type d -printf '%p %y %m %U %n %s %T@ %l\\n' -o -printf '%p %m %T@\\n' | sort; getfattr -d large";
    let expected = shell(&pool.mnt, listing);
    pool.kill();
    let before: Vec<_> = pool.disks.iter().map(|disk| digest(disk)).collect();
    for (round, away) in subsets(6, 2).into_iter().enumerate() {
        away.iter().for_each(|&index| pool.take_away(index));
        let here = (0..6).find(|index| !away.contains(index)).unwrap();
        pool.ctl(&format!("extract d{here} --to out{round}")).exits(0);
        files.verify(&pool.root.join(format!("out{round}")));
        assert_eq!(shell(&pool.root.join(format!("out{round}")), listing), expected);
        away.iter().for_each(|&index| pool.bring_back(index));
    }
    pool.ctl("extract d0 --to out0").refuses(1, &["not empty"]);
    pool.ctl("extract d0 --to d1/out").refuses(1, &["inside the disk"]);

    (0..4).for_each(|index| pool.take_away(index));
    let lost = pool.ctl("extract d5 --to salvage").exits(4)["lost_files"].clone();
    assert!(lost.as_array().unwrap().contains(&"/twin".into()));
    files.0.retain(|name, _| !lost.as_array().unwrap().contains(&format!("/{name}").into()));
    assert!(files.0.contains_key("only-in-the-journal"));
    files.verify(&pool.root.join("salvage"));
    (0..4).for_each(|index| pool.bring_back(index));
    assert_eq!(pool.disks.iter().map(|disk| digest(disk)).collect::<Vec<_>>(), before);
}

#[test]
fn a_rebuild_waits_for_a_replacement_that_is_still_being_let_go() {
    let (mut pool, files) = filled("", 1);
    let new = pool.root.join("new");
    fs::create_dir(&new).unwrap();
    let holder = File::open(&new).unwrap();
    holder.lock().unwrap();
    pool.ctl("rebuild mnt --disk d1 --onto new").refuses(1, &["it is in use"]);
    // The daemon closes a directory to others just before it tries the lock.
    fs::set_permissions(&new, fs::Permissions::from_mode(0o755)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| pool.ctl("rebuild mnt --disk d1 --onto new").exits(0));
        wait_until("the daemon is at it", || new.metadata().unwrap().permissions().mode() & 0o077 == 0);
        holder.unlock().unwrap();
    });
    pool.disks[1] = new;
    pool.assert_whole(&files);
}

#[test]
fn a_disk_that_is_emptied_under_the_mount_is_rebuilt_whichever_of_its_files_go_first() {
    let (mut pool, files) = filled("", 8);
    let whole = pool.shards(0);
    fs::remove_dir_all(pool.disks[0].join("shards")).unwrap();
    pool.ctl("rebuild mnt").exits(0);
    assert_eq!(pool.shards(0), whole);

    // A look at the disk between two deletions must not put the label back.
    fs::remove_file(pool.disks[0].join("label")).unwrap();
    pool.status();
    assert!(!pool.disks[0].join("label").exists());
    pool.wipe(0);
    pool.ctl("rebuild mnt").exits(0);
    assert_eq!(pool.shards(0), whole);
    pool.assert_whole(&files);
}
