//! Mount options, and changing them on a mounted pool.

use std::fs::{self, File};

use super::AS_NOBODY;
use crate::support::*;

fn remount(pool: &Pool, options: &str) -> Ran {
    pool.regenfs(&format!("d0 mnt -o remount,{options}"))
}

/// Another test's child can hold one of our files between its fork and its exec.
fn remount_read_only(pool: &Pool) {
    wait_until("the pool is read-only", || {
        let ran = remount(pool, "ro");
        assert!(ran.code == 0 || ran.stderr.contains("open for writing"), "{}", ran.stderr);
        ran.code == 0
    });
}

#[test]
fn a_remount_to_read_only_commits_and_then_changes_nothing() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let mut files = Files::mixed(&pool.mnt, 40 * MIB);
    let open = File::create(pool.mnt.join("open")).unwrap();
    remount(&pool, "ro").refuses(1, &["open for writing"]);
    drop(open);
    pool.sync();
    pool.ctl("convert mnt --data 1 --parity 2 --rate 1M --no-wait").exits(0);
    files.write(&pool.mnt, "last", MIB);
    remount_read_only(&pool);
    let disks = || pool.disks.iter().map(|disk| digest(disk)).collect::<Vec<_>>();
    let before = disks();
    assert_eq!(fs::write(pool.mnt.join("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
    pool.ctl("compact mnt").refuses(1, &["mounted read-only", "remount,rw"]);
    files.verify(&pool.mnt);
    shell(&pool.root, "mkdir copy; cp -a d0 d1 d2 copy");
    pool.ctl("extract copy/d0 copy/d1 copy/d2 --to out").exits(0);
    files.verify(&pool.root.join("out"));
    assert_eq!(disks(), before);

    remount(&pool, "rw").exits(0);
    files.write(&pool.mnt, "later", MIB);
    wait_until("the conversion has gone on", || pool.status()["can_lose"] == 2);
    pool.assert_whole(&files);
}

#[test]
fn mount_remounts_a_pool_that_began_read_only_and_changes_its_other_options() {
    let pool = Pool::new(3, "");
    let output = with_helpers(
        &pool,
        r#"mount -t fuse.regenfs -o ro,nodiratime,norebuild "$PWD/d0" mnt
        mount -o remount,rw,noexec mnt; echo written >mnt/file; findmnt -no VFS-OPTIONS mnt; sync mnt
        printf '#!/bin/sh\necho $REGENFS_STATE >>%s/events\n' "$PWD" >hook; chmod +x hook
        mount -o "remount,rebuild,on_event=$PWD/hook,memory=64M,allow_other" mnt 2>&1 | cut -d: -f3
        timeout 80 sh -c 'until rm -rf d1/* && [ -z "$(ls d1)" ]; do :; done'
        timeout 80 sh -c 'until grep -qs healthy events; do sleep 0.1; done'
        nobody regenfs d0 mnt -o remount,ro 2>&1 | grep -o 'only root' || true
        exec 3<mnt/file; umount -r mnt 2>&1 | tail -n 1 | grep -o 'remounted read-only'; cat <&3; exec 3<&-"#,
    );
    let expected = "rw,noexec,nodiratime,relatime\n allow_other and allow_root\n memory\nonly root\nremounted read-only\nwritten\n";
    assert_eq!(output, expected);
}

#[test]
fn a_remount_can_force_writing_and_waits_for_disks_as_a_mount_does() {
    let mut pool = Pool::new(2, "");
    pool.mount("");
    pool.take_away(1);
    wait_until("the pool is read-only", || pool.status()["read_only"].is_string());
    remount(&pool, "rw,force").exits(0);
    remount_read_only(&pool);
    assert!(pool.status()["next"].as_str().unwrap().starts_with("mount -o remount,rw"));
    remount(&pool, "rw").exits(0);
    let files = Files::mixed(&pool.mnt, MIB);
    pool.sync();
    pool.take_away(0);
    pool.wait_for_state("failed");
    remount_read_only(&pool);
    remount(&pool, "rw").refuses(0, &["read-only for now"]);
    pool.bring_back(0);
    pool.bring_back(1);
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[cfg(feature = "s3")]
#[test]
fn buckets_have_a_lease_only_while_the_pool_is_read_write() {
    let mut pool = Pool::on_buckets(3, 3, "");
    pool.mount("ro");
    remount(&pool, "rw").exits(0);
    let mut files = Files::mixed(&pool.mnt, MIB);
    remount_read_only(&pool);
    assert!(String::from_utf8_lossy(&pool.server().get("bucket0/pool/lease")).contains("\"process\":0"));
    remount(&pool, "rw").exits(0);
    assert!(!String::from_utf8_lossy(&pool.server().get("bucket0/pool/lease")).contains("\"process\":0"));
    files.write(&pool.mnt, "later", MIB);
    pool.assert_whole(&files);
}

#[test]
fn sync_and_dirsync_make_each_change_durable() {
    let mut pool = Pool::new(3, "");
    let names = [
        "mkdir folder",
        "touch file",
        "ln file twin",
        "ln -s file link",
        "mv twin moved",
        "rm moved",
        "rmdir folder",
    ];
    let others = [
        "echo text >>file",
        "chmod 600 file",
        "truncate -s 9 file",
        "setfattr -n user.a -v 1 file",
        "fallocate -l 99 file",
    ];
    let look = |pool: &Pool| {
        shell(
            &pool.mnt,
            "find . -mindepth 1 -printf '%p %y %m %s %n\\n' | sort; getfattr -d file 2>&1 || true",
        )
    };
    for (options, changes) in [("dirsync", &names[..]), ("sync", &others), ("sync", &["rm link"])] {
        pool.mount(options);
        for change in changes {
            shell(&pool.mnt, change);
            let before = look(&pool);
            pool.kill();
            pool.mount(options);
            assert_eq!(look(&pool), before, "{options}: {change}");
        }
        pool.unmount();
    }
}

#[test]
fn access_times_follow_the_options_and_o_noatime() {
    let mut pool = Pool::new(3, "");
    let moves = |pool: &Pool, path: &str, read: &str| {
        let script = format!("{read}; stat --cached=never -c %x {path}");
        shell(&pool.mnt, &script) != shell(&pool.mnt, &script)
    };
    let read = "dd if=file iflag=direct bs=4096 of=/dev/null status=none";
    pool.mount("strictatime,nodiratime,lazytime");
    assert!(
        pool.log().contains("strictatime: only reads that reach")
            && pool.log().contains("lazytime: times are")
    );
    shell(&pool.mnt, "echo text >file");
    assert!(moves(&pool, "file", read));
    assert!(!moves(&pool, "file", &read.replace("direct", "direct,noatime")));
    assert!(!moves(&pool, ".", "mktemp XXX >/dev/null; ls >/dev/null"));
    remount(&pool, "relatime").exits(0);
    assert!(!moves(&pool, "file", read));
    assert!(moves(&pool, ".", "mktemp XXX >/dev/null; ls >/dev/null"));
}

#[test]
fn options_that_have_no_effect_draw_a_warning() {
    let pool = Pool::blank(0);
    let output = on_a_users_machine(
        &pool,
        "chown 65534:65534 . mnt; nobody regenctl create d0 d1 >/dev/null 2>&1
        nobody regenfs -s -o suid,dev,ro,force,nonsense d0 mnt 2>&1 | cut -d' ' -f3",
    );
    assert_eq!(output, "force:\nsuid:\ndev:\nthere\n");
}

#[test]
fn allow_root_lets_nobody_else_in_whatever_the_kernel_has_cached() {
    let mut pool = Pool::new(3, "");
    pool.mount("allow_root");
    shell(
        &pool.mnt,
        "mkdir folder; echo text >folder/file; chmod 777 folder/file; chmod 707 . folder; chown -R 5 .",
    );
    for attempt in ["cat mnt/folder/file", "ls mnt", "stat mnt/folder/file", "tee mnt/folder/file"] {
        shell(&pool.root, "ls -lR mnt; cat mnt/folder/file");
        run(&mut pool.command("env", &format!("LC_ALL=C {AS_NOBODY} {attempt}")))
            .refuses(1 + i32::from(attempt == "ls mnt"), &["Permission denied"]);
    }
}
