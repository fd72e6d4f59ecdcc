//! Neither machine has to be trusted with everything.

use super::*;

impl Machines {
    /// What a command line gives at a host, if it fails.
    #[track_caller]
    fn assert_is_refused(&self, host: &str, line: &str) {
        let mut ssh = self.source.command("sh", "-c");
        let ran = run(ssh.arg(format!("exec {} {host} \"$0\"", self.sshd.client())).arg(line));
        assert!(ran.code == 1 && (ran.stderr + &ran.stdout).contains("this key"), "{line}");
    }
}

#[test]
fn a_key_for_a_replica_adds_snapshots_and_does_nothing_else() {
    let machines = Machines::new();
    let Machines { source, replica, sshd } = &machines;
    sshd.allow("vault", r#"command="regenctl serve --replica d0",restrict"#);
    replica.script("regenctl create o0 o1");
    shell(&source.mnt, "echo secret >file");
    source.ctl("snapshot create mnt first").exits(0);
    machines.ctl(source, "replicate mnt --to vault:d0").exits(0);
    machines.assert_are_equal();
    let before = describe(&replica.mnt);
    for line in [
        "",
        "cat mnt/file",
        "regenctl send d0 first",
        "regenctl extract d0 --to out",
        "regenctl snapshot diff d0 first",
        "regenctl snapshot delete d0 first --force",
        "regenctl promote d0",
        "regenctl set d0 snapshots=hourly:1",
        "regenctl snapshot list o0",
        "regenctl --key-file /etc/passwd snapshot list d0",
        "regenctl serve --source d0",
        "regenctl snapshot list d0; touch pwned",
        "regenctl snapshot list $(touch pwned)",
    ] {
        machines.assert_is_refused("vault", if line.is_empty() { "''" } else { line });
    }
    machines.ctl(source, "replicate mnt --to vault:o0").refuses(1, &["this key is only for d0"]);
    source.script("regenctl create t0 t1");
    machines.ctl(source, "replicate t0 --from vault:d0").refuses(1, &["may only add snapshots"]);
    assert_eq!((describe(&replica.mnt), listed(replica, "name")), (before, vec![json!("first")]));
    assert!(!replica.root.join("pwned").exists() && !replica.root.join("out").exists());

    replica.ctl("promote mnt").exits(0);
    shell(&source.mnt, "echo forged >file");
    machines.ctl(source, "replicate mnt --to vault:d0 --rewind").refuses(1, &["this key may not"]);
    assert_eq!(shell(&replica.mnt, "cat file; touch own"), "secret\n");
}

#[test]
fn a_source_that_was_broken_into_crowds_no_old_snapshot_out() {
    let mut machines = Machines::with(mounted(3, ""), Pool::new(3, ""));
    machines.sshd.allow("vault", r#"command="regenctl serve --replica d0",restrict"#);
    machines.replica.ctl("set d0 snapshots=daily:2").exits(0);
    shell(&machines.source.mnt, "echo good >file");
    let good = machines.ctl(&machines.source, "replicate mnt --to vault:d0").exits(0)["snapshot"].clone();
    for days in [0, 0, 1, 2, 3, 4, 5] {
        machines.source.unmount();
        let mut command = machines.source.command(REGENFS, "");
        command.env(
            "LD_PRELOAD",
            shell(&machines.source.root, "ls /usr/lib/*/faketime/libfaketimeMT.so.1").trim(),
        );
        command.env("FAKETIME", format!("+{days}d")).env("DONT_FAKE_MONOTONIC", "1");
        machines.source.mount_by(command, "");
        shell(&machines.source.mnt, "echo ransom >>file");
        machines.ctl(&machines.source, "replicate mnt --to vault:d0").exits(0);
    }
    assert_eq!(listed(&machines.replica, "name")[0], good);
}

#[test]
fn the_backup_machine_pulls_with_a_key_that_changes_no_file() {
    // The server is on the source's machine here.
    let machines = Machines::with(Pool::new(3, ""), mounted(3, "--encrypt"));
    let Machines { source: backup, replica: nas, sshd } = &machines;
    sshd.allow("nas", r#"command="regenctl serve --source mnt",restrict"#);
    let files = Files::mixed(&nas.mnt, 9 * MIB);
    nas.script("regenctl dataset create mnt/private replicate=off; echo kept at home >mnt/private/file; regenctl snapshot create mnt first");
    machines.ctl(backup, "replicate d0 --from nas:mnt").refuses(0, &["in the clear"]);
    assert_eq!(machines.ctl(backup, "replicate d0 --from nas:mnt").exits(0)["sent"], json!([]));
    let record = &nas.status()["replicas"][0];
    assert!(record["behind"] == false && record["last_success_unix"].is_i64(), "{record}");
    for line in [
        "regenctl send mnt first",
        "regenctl snapshot delete mnt first",
        "regenctl snapshot restore mnt first",
        "regenctl receive mnt --rewind",
        "rm -r mnt",
    ] {
        machines.assert_is_refused("nas", line);
    }
    machines.ctl(backup, "replicate d0 --to nas:mnt").refuses(1, &["may only pull"]);
    backup.ctl("extract d0 --to out").exits(0);
    files.verify(&backup.root.join("out"));
    assert!(!backup.root.join("out/private/file").exists());
}

#[cfg(feature = "s3")]
#[test]
fn a_host_that_has_only_the_disks_of_an_encrypted_replica_reads_nothing() {
    let (source, replica) = (mounted(3, ""), Pool::on_buckets(3, 3, "--encrypt"));
    shell(&source.mnt, "mkdir telltale-name; seq -f 'telltale %g' 200000 >telltale-name/file");
    let to = format!("--json replicate {} --to s3://bucket0/pool --to-key-file key", source.mnt.display());
    run(replica.command(REGENCTL, &to).env_remove("REGENFS_KEY_FILE")).exits(0);
    let objects =
        Vec::from_iter((0..3).flat_map(|index| replica.server().list(&format!("bucket{index}/pool"))));
    assert!(objects.iter().any(|object| object.contains("/shards/")));
    assert!(
        objects.iter().all(|object| !replica.server().get(object).windows(8).any(|word| word == b"telltale"))
    );
    run(replica.command(REGENCTL, "extract s3://bucket0/pool --to out").env_remove("REGENFS_KEY_FILE"))
        .refuses(1, &["key"]);
    replica.ctl("extract s3://bucket0/pool --to out").exits(0);
    shell(&replica.root, &format!("diff -r out {}", source.mnt.display()));
}
