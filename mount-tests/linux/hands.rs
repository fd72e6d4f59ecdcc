//! Hands on disks: hot swaps, symlinks that move, and blank filesystems.

use crate::support::*;

#[test]
fn an_offline_disk_can_be_unmounted_stays_out_across_mounts_and_catches_up() {
    let mut pool = Pool::on_devices(&[48; 4], "");
    pool.mount("spare_after=0");
    pool.ctl("add mnt --disk spare --spare").exits(0);
    let mut files = Files::mixed(&pool.mnt, MIB);
    assert_eq!(pool.ctl("offline mnt --disk d1").exits(0)["can_lose"], 1);
    assert_eq!(shell(&pool.root, &format!("ls -l /proc/{}/fd | grep -c $PWD/d1 || true", pool.pid())), "0\n");
    let before = digest(&pool.disks[1]);
    files.write(&pool.mnt, "meanwhile", 2 * MIB);
    pool.remount("spare_after=0");
    assert_eq!(pool.disk_status(1)["state"], "offline");
    assert!(pool.status()["next"].as_str().unwrap().starts_with("regenctl online"));
    pool.ctl("scrub mnt").exits(3);
    assert_eq!(digest(&pool.disks[1]), before);

    pool.devices[1].unmount();
    pool.ctl("online mnt --disk d1").refuses(1, &["cannot be taken back", "mount it there"]);
    assert_eq!(pool.disk_status(1)["state"], "offline");
    pool.devices[1].mount();
    pool.ctl("online mnt --disk d1").exits(0);
    pool.wait_for_state("healthy");
    assert_eq!(pool.status()["disks"][4]["state"], "spare");
    pool.assert_whole(&files);
    pool.ctl("status mnt").exits(0);
}

#[test]
fn a_disk_that_the_pool_needs_is_not_taken_offline() {
    let mut pool = Pool::new(4, "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.unmount();
    pool.ctl("offline d0 --disk nowhere").refuses(1, &["not a disk of this pool"]);
    pool.ctl("offline d0 --disk d1 --disk d2 --disk d3").refuses(1, &["could not be read"]);
    pool.ctl("offline d0 --disk d1 --disk d2").refuses(1, &["read-only", "--force"]);
    pool.ctl("status d0").exits(0);
    pool.ctl("offline d0 --disk d1 --disk d2 --force").exits(0);
    pool.ctl("online d0 --disk d1").exits(0);
    assert_eq!([1, 2].map(|index| pool.disk_status(index)["state"].clone()), ["online", "offline"]);

    // With too few of the others, it is used after all.
    pool.take_away(0);
    pool.take_away(1);
    pool.mount("");
    assert!(pool.log().contains("is used because it may be needed"));
    files.verify(&pool.mnt);
}

#[test]
fn a_blank_filesystem_is_rebuilt_onto_when_asked_and_a_bare_mount_point_never() {
    let mut pool = Pool::blank(3);
    pool.in_memory = pool.disks.iter().map(|disk| Tmpfs::new(disk, 32)).collect();
    pool.disks.iter_mut().for_each(|disk| disk.push("pool"));
    run(pool.command(REGENCTL, "create").args(&pool.disks)).exits(0);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.ctl("offline mnt --disk d0/pool").exits(0);
    pool.in_memory.remove(0);
    pool.ctl("rebuild mnt").exits(3);
    assert!(!pool.disks[0].exists());
    pool.in_memory.push(Tmpfs::new(&pool.root.join("d0"), 32));
    pool.ctl("online mnt --disk d0/pool").refuses(1, &["regenctl rebuild"]);
    pool.ctl("rebuild mnt").exits(0);

    pool.in_memory.remove(0);
    pool.in_memory.push(Tmpfs::new(&pool.root.join("d1"), 32));
    assert_eq!(pool.status()["next"], format!("regenctl rebuild {}", pool.mnt.display()));
    assert!(!pool.disks[1].exists());
    pool.ctl("rebuild mnt").exits(0);
    pool.assert_whole(&files);
}

#[test]
fn an_offline_disk_is_not_rebuilt_into_its_bare_mount_point_unless_that_is_named() {
    let mut pool = Pool::in_memory(&[32; 3], "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.ctl("offline mnt --disk d0").exits(0);
    pool.in_memory.remove(0);
    pool.ctl("rebuild mnt").exits(3);
    pool.ctl("rebuild mnt --disk d0").refuses(1, &["no filesystem is mounted"]);
    assert!(files_under(&pool.disks[0]).is_empty());
    pool.ctl("rebuild mnt --disk d0 --onto d0").exits(0);
    pool.assert_whole(&files);
}

fn pool_behind_links() -> Pool {
    let mut pool = Pool::blank(3);
    shell(&pool.root, "for index in 0 1 2; do mkdir d$index; ln -s d$index link$index; done");
    pool.ctl("create link0 link1 link2").exits(0);
    pool.disks.truncate(1);
    pool
}

#[test]
fn a_disk_is_followed_to_where_its_link_leads_now() {
    let mut pool = pool_behind_links();
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    shell(&pool.root, "mv d1 moved");
    pool.wait_for_state("degraded");
    shell(&pool.root, "ln -sfn moved link1");
    pool.wait_for_state("healthy");

    pool.unmount();
    shell(&pool.root, "mv d2 elsewhere; ln -sfn elsewhere link2");
    pool.mount("norebuild");
    pool.ctl("status mnt").exits(0);
    // The successor goes by the same link.
    shell(&pool.root, "mv elsewhere dead; mkdir new; ln -sfn new link2");
    pool.ctl("rebuild mnt").exits(0);
    shell(&pool.root, "mv new newer; ln -sfn newer link2");
    wait_until("the successor is found", || pool.ctl("status mnt").stdout.contains("/newer"));
    assert!(pool.ctl("fstab mnt").exits(0)["line"].as_str().unwrap().contains("/link2 "));
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_copy_follows_none_of_the_originals_links() {
    copy_leaves_alone("d2", "true");
    copy_leaves_alone(
        "moved2",
        "for index in 0 1 2; do mv d$index moved$index; ln -sfn moved$index link$index; done",
    );
}

fn copy_leaves_alone(original: &str, meanwhile: &str) {
    let mut pool = pool_behind_links();
    shell(&pool.root, &format!("mkdir copy; cp -a d0 d1 copy; {meanwhile}"));
    let before = digest(&pool.root.join(original));
    pool.disks = vec![pool.root.join("copy/d0"), pool.root.join("copy/d1")];
    for _ in 0..2 {
        pool.mount("");
        Files::mixed(&pool.mnt, MIB);
        pool.ctl("scrub mnt").exits(3);
        pool.unmount();
    }
    assert_eq!(digest(&pool.root.join(original)), before);
}
