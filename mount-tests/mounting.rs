//! Mounting as admins and users do.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn mount_and_fstab_work_and_return_a_usable_mount() {
    let pool = Pool::new(3, "");
    let output = on_a_users_machine(
        &pool,
        r#"mount -n -s -t fuse.regenfs -o nofail,x-systemd.automount,_netdev,noatime,memory=64MiB "$PWD/d0,$PWD/d1" mnt
        echo hello > mnt/file; umount mnt
        echo "$PWD/d2,$PWD/d0,$PWD/d1 $PWD/mnt fuse.regenfs defaults,nofail,ro 0 0" > fstab
        mount -a --fstab fstab; mount -a --fstab fstab
        cat mnt/file; findmnt -no FSTYPE mnt; touch mnt/other 2>&1 || true"#,
    );
    assert_eq!(output, "hello\nfuse.regenfs\ntouch: cannot touch 'mnt/other': Read-only file system\n");
}

#[test]
fn a_normal_user_runs_the_demo_and_a_pool_that_root_can_repair() {
    let pool = Pool::blank(0);
    let output = on_a_users_machine(
        &pool,
        "chown 65534:65534 . mnt
        nobody env TMPDIR=$PWD regenctl demo | tail -n 1
        nobody regenctl create d0 d1 d2 >/dev/null; nobody regenfs d0 mnt; nobody sh -c 'echo mine > mnt/file'
        nobody regenctl scrub mnt | tail -n 1; regenctl status mnt | sed -n 1p
        setpriv --reuid=1 --regid=1 --clear-groups regenctl pause mnt 2>&1 || true
        nobody regenctl unmount mnt
        rm -r d1/*; regenctl rebuild d0 >/dev/null; find d0 d1 d2 ! -user nobody
        nobody regenfs d1 mnt; nobody cat mnt/file
        chmod 600 /dev/fuse; nobody regenctl demo 2>&1 || true",
    );
    let healthy = "The pool is healthy, and can lose any 1 disk.";
    let lines: Vec<&str> = output.lines().collect();
    assert_eq!(lines[..3], ["That is 38% less to read.", healthy, healthy], "{output}");
    assert!(lines[3].contains("only root and the user who mounted the pool can control it"), "{output}");
    assert_eq!(lines[4], "mine");
    assert!(lines[5].contains("/dev/fuse is closed to this user; run as root"), "{output}");
}

#[test]
fn a_second_user_is_let_in_only_with_allow_other_and_never_to_the_shards() {
    require_root();
    let mut pool = Pool::new(3, "");
    let try_as_nobody = |pool: &Pool, file: &str| {
        run(pool
            .command("setpriv", "--reuid=65534 --regid=65534 --clear-groups cat")
            .arg(file)
            .env("LC_ALL", "C"))
    };
    pool.mount("");
    shell(&pool.mnt, "echo open > public; echo closed > private; chmod 644 public; chmod 600 private");
    try_as_nobody(&pool, "mnt/public").refuses(1, &["Permission denied"]);
    pool.remount("allow_other");
    assert_eq!(try_as_nobody(&pool, "mnt/public").stdout, "open\n");
    try_as_nobody(&pool, "mnt/private").refuses(1, &["Permission denied"]);
    try_as_nobody(&pool, "d0/label").refuses(1, &["Permission denied"]);
    assert!(!shards_on(&pool.disks[0]).is_empty());
    assert!(files_under(&pool.disks[0]).iter().all(|file| file.metadata().unwrap().mode() & 0o077 == 0));
}

#[test]
fn in_the_background_it_logs_to_syslog() {
    let pool = Pool::new(3, "");
    let syslog = std::os::unix::net::UnixDatagram::bind(pool.root.join("syslog")).unwrap();
    on_a_users_machine(
        &pool,
        "mkdir dev; cp -a /dev/null /dev/fuse dev/; ln -s $PWD/syslog dev/log; mount -t tmpfs -o dev tmpfs /dev; cp -a dev/* /dev/
        regenfs d0 mnt; mv d1 gone; regenctl status mnt >/dev/null || true",
    );
    syslog.set_nonblocking(true).unwrap();
    let mut message = [0; 1024];
    let len = syslog.recv(&mut message).unwrap();
    let message = String::from_utf8_lossy(&message[..len]);
    assert!(message.contains("regenfs[") && message.contains("d1 is out of service"), "{message}");
}

#[test]
fn sigterm_and_sigint_commit_and_unmount_even_when_busy() {
    let mut pool = Pool::new(3, "");
    let mut files = Files::default();
    for signal in [Signal::TERM, Signal::INT] {
        pool.mount("");
        let _open = files.try_write(&pool.mnt, &format!("{signal:?}"), 3 * MIB).unwrap();
        pool.signal(signal);
        assert_eq!(pool.wait_for_daemon(), Some(0));
        assert!(!pool.is_mounted());
    }
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn a_mount_right_after_umount_or_sigkill_just_works() {
    let mut pool = Pool::new(3, "");
    let mut files = Files::default();
    for round in 0..3 {
        pool.regenfs("d2/ ./d0 mnt/").exits(0);
        files.verify(&pool.mnt);
        files.write(&pool.mnt, &format!("file{round}"), 20 * MIB);
        wait_until("it is unmounted", || run(&mut pool.command("umount", "mnt")).code == 0);
    }
    pool.mount("");
    pool.kill();
    assert!(fs::read_dir(&pool.mnt).is_err() || rustix::fs::statfs(&pool.mnt).is_err());
    pool.ctl("status mnt").refuses(1, &["is gone", "mount the pool again"]);
    pool.regenfs("d0 mnt").exits(0);
    pool.assert_whole(&files);
}

#[test]
fn a_read_only_mount_writes_nothing() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.sync();
    pool.kill();
    let before: Vec<_> = pool.disks.iter().map(|disk| digest(disk)).collect();
    pool.mount("ro");
    files.verify(&pool.mnt);
    pool.ctl("scrub mnt --check").exits(0);
    pool.ctl("compact mnt").refuses(1, &["mounted read-only"]);
    pool.unmount();
    assert_eq!(pool.disks.iter().map(|disk| digest(disk)).collect::<Vec<_>>(), before);
}

/// A checkpoint of many parts is begun before the disks have been surveyed.
#[test]
fn a_large_checkpoint_is_read_around_damage_and_not_from_a_disk_that_is_behind() {
    let mut pool = Pool::new(3, "");
    let note = |pool: &Pool, round: u64, index: u64| {
        (pool.mnt.join(index.to_string()), bytes(round + index, 60_000))
    };
    for round in [0, 1000] {
        pool.mount("norebuild");
        for (file, value) in (0..300).map(|index| note(&pool, round, index)) {
            std::fs::write(&file, "").unwrap();
            rustix::fs::setxattr(file, "user.note", &value, rustix::fs::XattrFlags::empty()).unwrap();
        }
        pool.ctl("compact mnt").exits(0);
        pool.unmount();
        if round == 0 {
            shell(&pool.root, "for disk in d?; do cp -a $disk/meta $disk.meta; done");
        }
    }
    for index in 0..3 {
        let parts = files_under(&pool.disks[(index + 1) % 3].join("meta"));
        let parts: Vec<_> =
            parts.iter().filter(|part| part.to_string_lossy().contains("checkpoint")).collect();
        assert!(parts.len() >= 4);
        parts.iter().for_each(|part| flip(part, 100));
        shell(&pool.root, &format!("mv d{index}/meta newer; mv d{index}.meta d{index}/meta"));
        pool.mount("ro");
        for (file, value) in (0..300).map(|index| note(&pool, 1000, index)) {
            let mut found = vec![0; value.len()];
            rustix::fs::getxattr(file, "user.note", &mut found[..]).unwrap();
            assert!(found == value);
        }
        pool.unmount();
        shell(&pool.root, &format!("rm -r d{index}/meta; mv newer d{index}/meta"));
        parts.iter().for_each(|part| flip(part, 100));
    }
}
