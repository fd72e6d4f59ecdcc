//! Touch only what was meant.

use std::fs;

use super::filled;
use crate::support::*;

#[test]
fn a_copy_of_some_disks_never_takes_the_rest_of_the_original() {
    let (mut pool, files) = filled(6, "", 1);
    shell(&pool.root, "mkdir copy; cp -a d[0-4] copy");
    let before: Vec<_> = pool.disks.iter().map(|disk| digest(disk)).collect();
    pool.regenfs("copy/d0 mnt").refuses(1, &["copy/d0 is a copy of", "only the disks that were named"]);
    let copies = (0..5).map(|index| pool.root.join(format!("copy/d{index}"))).collect();
    let originals = std::mem::replace(&mut pool.disks, copies);
    pool.mount("");
    assert!(pool.log().contains("is a copy of"));
    fs::remove_file(pool.mnt.join("large")).unwrap();
    // By now the copy's disks are where it remembers them.
    pool.disks.truncate(1);
    pool.remount("");
    assert_eq!(pool.ctl("rebuild mnt").exits(3)["can_lose"], 1);
    pool.ctl("rebuild mnt --onto copy/d5").exits(0);
    pool.unmount();
    pool.disks = originals;
    assert_eq!(pool.disks.iter().map(|disk| digest(disk)).collect::<Vec<_>>(), before);
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn a_disk_of_a_copy_that_went_its_own_way_is_not_joined_with_the_original() {
    let (mut pool, mut files) = filled(3, "", 1);
    shell(&pool.root, "mkdir copy; cp -a d? copy");
    pool.mount("");
    files.write(&pool.mnt, "ours", MIB);
    pool.unmount();
    for name in ["theirs", "theirs too"] {
        pool.regenfs("copy/d0 copy/d1 copy/d2 mnt").exits(0);
        Files::default().write(&pool.mnt, name, MIB);
        pool.unmount();
    }
    shell(&pool.root, "rm -r d2; mv copy/d2 .");
    pool.regenfs("d0 mnt").refuses(1, &["written separately", "regenctl extract"]);
    pool.take_away(2);
    pool.mount("");
    pool.bring_back(2);
    wait_until("the disk is turned away", || pool.disk_status(2)["state"] == "failed");
    files.verify(&pool.mnt);
}

#[test]
fn a_disk_that_is_named_through_a_bind_mount_is_no_copy() {
    let (pool, files) = filled(3, "", 1);
    fs::create_dir(pool.root.join("alias")).unwrap();
    let script = format!("mount --bind d0 alias; {REGENCTL} extract alias --to out");
    succeed(pool.command("unshare", "-m sh -ec").arg(script));
    files.verify(&pool.root.join("out"));
}
