//! The main job: files in, disks lost, files out.

use std::fs;
use std::io::Write;
use std::sync::Mutex;

use crate::support::*;

const MISER: &str = "--code miser --parity 3";

#[test]
fn a_real_tree_reads_back_with_each_set_of_three_disks_missing() {
    let mut pool = Pool::new(6, MISER);
    let (source, mut files) = (scaled("/usr/include/linux", "/usr/include"), Files::default());
    files.write(&pool.root, "large", scaled(40, 1024) * MIB + 17);
    pool.mount("");
    shell(&pool.root, &format!("cp -a {source} mnt/tree; cp -a large mnt/"));
    let listing = r"find . -printf '%p %y %m %U %G %n %T@ %l\n' | sort | sed 's/ d \([0-9]* [0-9]* [0-9]*\) [0-9]* / d \1 /'";
    let expected = shell(source.as_ref(), listing);
    let compare = |mnt: &std::path::Path| {
        shell(mnt, &format!("diff -r --no-dereference {source} tree; cmp ../large large"));
        assert!(shell(&mnt.join("tree"), listing) == expected, "the attributes differ");
    };
    pool.remount("");
    compare(&pool.mnt);
    pool.unmount();
    pool.without_each_set(3, compare);
}

#[test]
fn flipped_bytes_in_any_shard_never_reach_a_reader_and_scrub_mends_them() {
    let mut pool = Pool::new(6, MISER);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 6 * MIB);
    pool.unmount();
    for disk in pool.disks.clone() {
        let (before, shards) = (digest(&disk.join("shards")), shards_on(&disk));
        for shard in &shards {
            let len = shard.metadata().unwrap().len();
            [0, len / 2, len - 1].into_iter().for_each(|offset| flip(shard, offset));
        }
        pool.mount("ro");
        files.verify(&pool.mnt);
        pool.unmount();
        let check = pool.ctl("scrub d0 --check").exits(3);
        assert_eq!((&check["errors_found"], &check["errors_repaired"]), (&shards.len().into(), &0.into()));
        assert_ne!(digest(&disk.join("shards")), before);
        assert_eq!(pool.ctl("scrub d0").exits(0)["errors_repaired"], shards.len());
        assert_eq!(digest(&disk.join("shards")), before);
    }
}

#[test]
fn after_a_kill_in_mid_copy_everything_fsynced_is_there() {
    let mut pool = Pool::new(6, MISER);
    let synced = Mutex::new(Files::default());
    for round in 0..4 {
        pool.mount("");
        synced.lock().unwrap().verify(&pool.mnt);
        let (mnt, goal) = (pool.mnt.clone(), synced.lock().unwrap().0.len() + 9 + round);
        std::thread::scope(|scope| {
            scope.spawn(|| Files::default().try_write(&mnt, "bulk", scaled(100, 2048) * MIB));
            scope.spawn(|| {
                for index in 0.. {
                    let (mut one, len) = (Files::default(), [100, 5000, 300_000, 3 * MIB][index % 4]);
                    one.try_write(&mnt, &format!("{round}-{index}"), len).ok()?.sync_all().ok()?;
                    synced.lock().unwrap().0.extend(one.0);
                }
                Some(())
            });
            wait_until("enough files are synced", || synced.lock().unwrap().0.len() >= goal);
            pool.kill();
        });
    }
    pool.mount("");
    let mut files = synced.into_inner().unwrap();
    // Of the file that was never synced, a prefix is left.
    let (left, mut whole) = (fs::read(pool.mnt.join("bulk")).unwrap_or_default(), Files::default());
    whole.write(&pool.root, "bulk", left.len().next_multiple_of(MIB));
    assert!(whole.content("bulk").starts_with(&left));
    files.write(&pool.mnt, "after", MIB);
    pool.assert_whole(&files);
}

#[test]
fn changes_are_committed_soon_without_any_fsync() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let before = digest(&pool.disks[0].join("meta"));
    let mut files = Files::default();
    files.write(&pool.mnt, "note", 3000);
    let journalled = |disk: &std::path::PathBuf| {
        let content = files.content("note");
        files_under(&disk.join("meta"))
            .iter()
            .any(|file| fs::read(file).unwrap().windows(content.len()).any(|window| window == content))
    };
    wait_until("the bytes are in every journal", || pool.disks.iter().all(journalled));
    assert_ne!(digest(&pool.disks[0].join("meta")), before);
    pool.kill();
    pool.mount("");
    files.verify(&pool.mnt);
}

#[test]
fn disks_that_go_in_mid_copy_stop_neither_writes_nor_reads() {
    let mut pool = Pool::new(6, "");
    pool.mount("norebuild");
    let content = bytes(1, 96 * MIB);
    let mut file = fs::File::create(pool.mnt.join("file")).unwrap();
    for (index, piece) in content.chunks(MIB).enumerate() {
        file.write_all(piece).unwrap();
        if index == 40 || index == 70 {
            wait_until("the disk is deleted", || fs::remove_dir_all(&pool.disks[index % 4]).is_ok());
        }
    }
    file.sync_all().unwrap();
    drop(file);
    assert_eq!(pool.ctl("status mnt").exits(3)["can_lose"], 0);
    pool.remount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == content);
}

#[test]
fn the_demo_rebuilds_a_disk_and_leaves_nothing_behind() {
    let pool = Pool::blank(0);
    let report = run(pool.command(REGENCTL, "demo --json").env("TMPDIR", &pool.mnt)).exits(0);
    let figure = |name: &str| report[name].as_u64().unwrap();
    assert!(figure("files") > 100);
    assert_eq!(
        (2 * figure("bytes_read"), figure("reed_solomon_bytes")),
        (5 * figure("bytes_written"), 4 * figure("bytes_written"))
    );
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);

    let kept = run(pool.command(REGENCTL, "demo --keep --json").env("TMPDIR", &pool.mnt)).exits(0);
    let point = kept["mountpoint"].as_str().unwrap();
    let (status, unmounted) = (regenctl(["status", point]), regenctl(["unmount", point]));
    assert!(status.stdout.starts_with("The pool is healthy, and can lose any 2 disks."), "{status:?}");
    unmounted.exits(0);
}
