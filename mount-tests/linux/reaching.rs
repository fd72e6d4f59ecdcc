//! Finding the daemon, and unmounting, from wherever an admin stands.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use rustix::process::Signal;

use crate::support::*;

/// Runs `script` in namespaces of its own, with `regenctl` on its PATH.
fn contained(pool: &Pool, namespaces: &str, script: &str) -> Ran {
    let folder = std::path::Path::new(REGENCTL).parent().unwrap().display();
    let script = format!("PATH={folder}:$PATH; {script}");
    run(pool.command("unshare", &format!("{namespaces} sh -euc")).arg(script))
}

#[test]
fn a_pool_is_reached_through_a_bind_mount_after_its_first_mount_is_gone() {
    let pool = Pool::new(3, "");
    let output = on_a_users_machine(
        &pool,
        r#"regenfs -f d0 mnt 2>log & until mountpoint -q mnt; do sleep 0.05; done
        mkdir bound over mnt/folder; mount --bind mnt/folder bound; mount --bind mnt over; echo text >bound/file
        until regenctl status mnt >/dev/null; do sleep 0.05; done
        regenctl unmount mnt 2>&1 | grep -o 'still in use at another place'
        for name in bound d1; do regenctl status $name --json | grep '"mountpoint"' | grep -o '[a-z]*",'; done
        regenfs d0 mnt 2>&1 | grep -o 'already mounted' || true
        mount -t tmpfs none over; regenctl unmount over 2>&1 | grep -o 'mounted over' || true
        kill $!; wait $!; findmnt -no FSTYPE bound || echo gone; findmnt -no FSTYPE over | tail -n 1; umount over over -i
        regenfs d0 mnt; cat mnt/folder/file"#,
    );
    assert_eq!(
        output,
        "still in use at another place\nover\",\nover\",\nalready mounted\nmounted over\ngone\ntmpfs\ntext\n"
    );
}

#[test]
fn from_other_namespaces_the_daemon_is_reached_or_the_reason_is_true() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let no_run = "mount -t tmpfs none /run;";
    contained(&pool, "-npf --mount-proc", "regenctl status mnt").exits(0);
    contained(&pool, "-nm", &format!("{no_run} regenctl status mnt")).exits(0);
    let sealed = "-npf --mount-proc";
    contained(&pool, sealed, &format!("{no_run} regenctl status mnt"))
        .refuses(1, &["is running, but cannot be reached"]);
    contained(&pool, "-m", "mkdir own; mount -t tmpfs none own; regenctl extract mnt --to own/out")
        .refuses(1, &["another mount namespace"]);
    contained(&pool, "-m", "regenctl extract mnt --to out").exits(0);

    for (namespaces, first) in [(sealed, no_run), ("-m", "")] {
        let name = format!("from{}", first.len());
        contained(&pool, namespaces, &format!("{first} echo text >mnt/{name}; regenctl unmount mnt"))
            .refuses(0, &["all that was written is committed"]);
        pool.kill();
        pool.mount("");
        assert_eq!(shell(&pool.mnt, &format!("cat {name}")), "text\n");
    }
}

#[test]
fn a_strangers_socket_that_accepts_nothing_holds_nobody_up() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let name = format!("regenfs/{}/-/0", pool.status()["pool"].as_str().unwrap());
    pool.unmount();
    let address = SocketAddr::from_abstract_name(name).unwrap();
    let listener = UnixListener::bind_addr(&address).unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    let _backlog = UnixStream::connect_addr(&address).unwrap();
    run(pool.command("timeout", "60").args([REGENCTL, "status", "d0"])).exits(0);
    pool.mount("");
    run(pool.command("timeout", "60").args([REGENCTL, "status", "d0"])).exits(0);
}

#[test]
fn a_stopped_daemon_is_not_taken_for_one_that_has_committed() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.signal(Signal::STOP);
    let (plain, lazy) = (pool.ctl("unmount mnt"), pool.ctl("unmount mnt --lazy"));
    pool.signal(Signal::CONT);
    plain.refuses(1, &["does not answer"]);
    lazy.refuses(1, &["is unmounted", "may not be committed"]);
    assert_eq!(pool.wait_for_daemon(), Some(0));
    pool.mount("");
    files.verify(&pool.mnt);
}

#[test]
fn after_an_unmount_the_disks_are_free() {
    let mut pool = Pool::new(3, "");
    let mut files = Files::default();
    for round in 0..10 {
        pool.mount("");
        files.write(&pool.mnt, &round.to_string(), MIB);
        let descriptors = format!("ls -l /proc/{}/fd 2>/dev/null | grep -c \"$PWD/d\" || true", pool.pid());
        assert_ne!(shell(&pool.root, &descriptors), "0\n");
        let mut ran = pool.ctl("unmount mnt");
        wait_until("it is unmounted", || {
            ran.code == 0 || {
                ran = pool.ctl("unmount mnt");
                false
            }
        });
        // Another test's namespace may have a copy of the mount.
        assert!(ran.stderr.contains("keeps the disks") || shell(&pool.root, &descriptors) == "0\n");
        pool.wait_for_daemon();
    }
    pool.mount("");
    files.verify(&pool.mnt);
}

#[test]
fn a_forced_unmount_of_a_busy_pool_commits_and_a_hung_disk_is_not_called_free() {
    let mut pool = Pool::on_devices(&[48; 3], "");
    pool.mount("");
    let mut files = Files::default();
    let open = files.try_write(&pool.mnt, "open", MIB).unwrap();
    pool.ctl("unmount mnt --force").refuses(0, &["was in use"]);
    assert!(!pool.is_mounted());
    drop(open);
    pool.wait_for_daemon();

    pool.mount("");
    pool.devices[1].freeze();
    files.write(&pool.mnt, "later", MIB);
    pool.sync();
    let unmounted = pool.ctl("unmount mnt --force");
    pool.devices[1].thaw();
    unmounted.refuses(0, &["d1 hangs"]);
    pool.wait_for_daemon();
    pool.mount("");
    files.verify(&pool.mnt);
}
