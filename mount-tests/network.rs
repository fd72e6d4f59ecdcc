//! Directories on a network filesystem as disks: SSHFS, with its server at the other end of a pipe.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use crate::support::*;
use crate::{codes, suites};

/// Stands in for `ssh`. It passes nothing on while the file `link` says 0, and otherwise that many bytes a second.
const SSH: &str = r#"#!/usr/bin/env python3
import os, pathlib, subprocess, sys, time
link = pathlib.Path(sys.argv[0]).with_name("link")
server = subprocess.Popen("/usr/lib/openssh/sftp-server", stdin=subprocess.PIPE)
while piece := os.read(0, 65536):
    while not (rate := float(link.read_text() or 0)):
        time.sleep(0.02)
    time.sleep(len(piece) / rate)
    server.stdin.write(piece)
    server.stdin.flush()
"#;
const FAST: f64 = 1e12;

/// A FUSE filesystem at `far` in a pool's folder, which shows `back` there.
struct Foreign {
    root: PathBuf,
    process: Child,
}

impl Foreign {
    fn mount(root: &Path, command: &mut Command) -> Foreign {
        ["far", "back"].iter().for_each(|folder| fs::create_dir(root.join(folder)).unwrap());
        let process = command.current_dir(root).arg("far").spawn().expect("tools/test installs it");
        let point = format!(" {}/far ", root.display());
        wait_until("it is mounted", || mounts().contains(&point));
        Foreign { root: root.to_owned(), process }
    }

    fn sshfs(root: &Path) -> Foreign {
        fs::write(root.join("link"), FAST.to_string()).unwrap();
        // Not written from here: another test's child could hold it open, and it could then not be run.
        succeed(Command::new("sh").args(["-c", "printf %s \"$0\" >ssh", SSH]).current_dir(root));
        fs::set_permissions(root.join("ssh"), fs::Permissions::from_mode(0o755)).unwrap();
        let option = format!("ssh_command={}/ssh", root.display());
        Foreign::mount(
            root,
            Command::new("sshfs").args(["-f", "-o", &option, &format!("here:{}/back", root.display())]),
        )
    }

    fn set_link(&self, bytes_per_second: f64) {
        fs::write(self.root.join("link"), bytes_per_second.to_string()).unwrap();
    }
}

impl Drop for Foreign {
    fn drop(&mut self) {
        self.set_link(FAST);
        _ = Command::new("umount").args(["-l", "-c"]).arg(self.root.join("far")).output();
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// The first `far` of its six disks are on SSHFS.
fn on_sshfs(far: usize) -> (Pool, Foreign) {
    let mut pool = Pool::blank(6);
    let sshfs = Foreign::sshfs(&pool.root);
    (0..far).for_each(|index| pool.disks[index] = pool.root.join(format!("far/d{index}")));
    (pool.created(""), sshfs)
}

#[test]
fn the_mount_suite_passes_on_sshfs() {
    let (mut pool, _sshfs) = on_sshfs(6);
    codes::exercise(&mut pool, &[(2.5, 2.5); 6], true);
    pool.mount("");
    shell(&pool.root, "cp -a /usr/include/linux/netfilter mnt/tree");
    succeed(&mut suites::fsx(&pool, "mnt", 1, scaled(300, 10_000)));
    pool.sync();
    pool.kill();
    pool.mount("");
    shell(&pool.root, "diff -r /usr/include/linux/netfilter mnt/tree");
    pool.unmount();
}

#[test]
fn a_slow_sshfs_is_not_given_up() {
    let (mut pool, sshfs) = on_sshfs(1);
    pool.mount("");
    sshfs.set_link(250e3);
    let mut files = Files::default();
    files.try_write(&pool.mnt, "large", 14 * MIB).unwrap().sync_all().unwrap();
    assert!(!pool.log().contains("warning"), "{}", pool.log());
    sshfs.set_link(FAST);
    pool.assert_whole(&files);
    pool.unmount();
}

#[test]
fn a_hung_sshfs_holds_up_no_commit_hook_status_unmount_or_mount() {
    let (mut pool, sshfs) = on_sshfs(1);
    shell(&pool.root, r#"printf '#!/bin/sh\necho $REGENFS_STATE >>%s/events\n' "$PWD" >hook; chmod +x hook"#);
    // A command that hung would leave its output open, so it is read through a pipe.
    let script = |words: &str| {
        format!("set -o pipefail; '{}'/{words} | cat", Path::new(REGENFS).parent().unwrap().display())
    };
    let finishes = |words: &str| run(pool.command("timeout", "-k1 80 bash -c").arg(script(words)));
    finishes("regenfs -o on_event=hook d1 mnt 2>&1").exits(0);
    let mut files = Files::mixed(&pool.mnt, MIB);
    sshfs.set_link(0.0);
    files.try_write(&pool.mnt, "meanwhile", MIB).unwrap().sync_all().unwrap();
    wait_until("the hook has run", || {
        fs::read_to_string(pool.root.join("events")).is_ok_and(|text| text.contains("degraded"))
    });
    finishes("regenctl status mnt").exits(3);
    finishes("regenctl unmount mnt").exits(0);

    assert!(finishes("regenctl status d1").stdout.contains("it does not answer"));
    finishes("regenfs far/d0,d1,d2,d3,d4,d5 mnt 2>&1").exits(0);
    files.try_write(&pool.mnt, "later", MIB).unwrap().sync_all().unwrap();
    finishes("regenctl status far/d0 d1").exits(3);
    sshfs.set_link(FAST);
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
    pool.unmount();
}

#[test]
fn a_hung_sshfs_is_refused_by_online_and_can_be_replaced() {
    let (mut pool, sshfs) = on_sshfs(1);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.ctl("offline mnt --disk far/d0").exits(0);
    sshfs.set_link(0.0);
    let finishes = |words: &str| run(&mut pool.command("timeout", &format!("-k1 60 {REGENCTL} {words}")));
    finishes("online mnt --disk far/d0").refuses(1, &["it does not answer"]);
    finishes("rebuild mnt --disk far/d0 --onto new").exits(0);
    files.verify(&pool.mnt);
    sshfs.set_link(FAST);
    pool.unmount();
}

#[test]
fn a_filesystem_that_lacks_what_a_disk_needs_is_refused_and_left_as_it_was() {
    let pool = Pool::new(2, "");
    let _bindfs = Foreign::mount(&pool.root, Command::new("bindfs").args(["-f", "--rename-deny", "back"]));
    for words in ["create far/a new", "create far new", "add d0 --disk far/a"] {
        pool.ctl(words).refuses(1, &["its filesystem cannot rename a file over another"]);
        assert!(
            fs::read_dir(pool.root.join("back")).unwrap().next().is_none() && !pool.root.join("new").exists()
        );
    }
}

#[test]
fn root_can_use_a_filesystem_that_makes_it_another_user() {
    let mut pool = Pool::blank(6);
    let squashing = ["-f", "--force-user=nobody", "--chown-deny", "--chgrp-deny", "back"];
    let _bindfs = Foreign::mount(&pool.root, Command::new("bindfs").args(squashing));
    pool.disks[0] = pool.root.join("far/pool");
    let mut pool = pool.created("");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, 4 * MIB);
    pool.remount("");
    pool.assert_whole(&files);
    pool.unmount();
}
