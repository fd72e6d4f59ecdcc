//! What people expect of a program that sends files to another machine.

use std::time::{Duration, Instant};

use super::*;

#[test]
fn a_dry_run_gives_the_bytes_that_are_then_sent_and_changes_neither_pool() {
    let machines = Machines::new();
    shell(&machines.source.mnt, "head -c 3M /dev/urandom >file; cp file copy; truncate -s 1G sparse; sync .");
    for change in ["true", "echo more >>file"] {
        shell(&machines.source.mnt, change);
        let before = [&machines.source, &machines.replica].map(|pool| listed(pool, "name"));
        let dry = machines.replicate("--dry-run").exits(0);
        assert_eq!([&machines.source, &machines.replica].map(|pool| listed(pool, "name")), before);
        assert!(dry["bytes_to_send"].as_u64() > Some(0) && dry["bytes_sent"] == 0, "{dry}");
        assert_eq!(machines.replicate("").exits(0)["bytes_sent"], dry["bytes_to_send"]);
    }
}

#[test]
fn text_is_compressed_on_the_wire_and_a_rate_is_kept() {
    let machines = Machines::new();
    fs::write(machines.source.root.join("rsh"), format!("tee -a wire | {} \"$@\"", machines.sshd.client()))
        .unwrap();
    let on_the_wire = |flags: &str| {
        machines.source.script("seq -f 'line %g of a log' 300000 >mnt/file; : >wire");
        let mut command =
            machines.source.command(REGENCTL, &format!("replicate mnt --to far:d0 {flags} --rsh"));
        run(command.arg("sh ./rsh")).exits(0);
        fs::metadata(machines.source.root.join("wire")).unwrap().len()
    };
    let (compressed, began) = (on_the_wire(""), Instant::now());
    let plain = on_the_wire("--no-compress --rate 2M");
    assert!(plain > 6_000_000 && compressed < plain / 10, "{compressed} and {plain}");
    assert!(began.elapsed() > Duration::from_millis(2500));
    machines.assert_are_equal();
    machines.replicate("--rate 5").refuses(2, &["at least 1K"]);
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    let machines = Machines::new();
    let ssh = machines.sshd.client();
    let screen = machines.source.script(&format!(
        "head -c 6M /dev/urandom >mnt/file; REGENFS_SSH='{ssh}' TERM=xterm script -qec 'stty cols 100 rows 24; regenctl replicate mnt --to far:d0 --rate 3M' /dev/null"
    ));
    assert!(screen.matches("/6.00 MiB").count() > 2 && screen.contains("Sent 6.0 MiB"), "{screen}");
}

#[test]
fn each_way_to_write_the_far_pool_works_or_is_refused_with_its_cause() {
    let machines = Machines::new();
    let (port, disk) = (machines.sshd.port, machines.replica.disks[0].display());
    machines.sshd.allow("::1", "restrict");
    let to = |place: &str| machines.ctl(&machines.source, &format!("replicate mnt --to {place}"));
    for place in [
        "far:~/d0",
        "keeper@far:mnt",
        "[::1]:d0",
        "ssh://far/~/d0",
        &format!("ssh://keeper@[::1]:{port}{disk}"),
    ] {
        shell(&machines.source.mnt, "echo more >>file");
        to(place).exits(0);
        machines.assert_are_equal();
    }
    assert_eq!(count_held(&machines.source), 1);
    to(&format!("far:{port}:d0")).refuses(1, &["ssh://HOST:PORT/POOL"]);
    to("ssh://far:0/d0").refuses(1, &["a port is a number"]);
    to("sftp://far/d0").refuses(1, &["ssh:// and s3://"]);
    to("stranger:d0").refuses(1, &["Permission denied"]);
    to("far:d0 --remote-program absent").refuses(1, &["not found", "--remote-program"]);
    assert!(!to("ssh://me:hunter2@far/d0").stderr.contains("hunter2"));
}

#[test]
fn the_keys_of_both_pools_may_come_from_pipes() {
    let mut machines = Machines::with(mounted(3, "--encrypt"), Pool::new(3, "--encrypt"));
    shell(&machines.source.mnt, "echo secret >file");
    machines.source.unmount();
    let (ssh, near) = (machines.sshd.client(), machines.replica.disks[0].display());
    machines.source.script(&format!(
        "export REGENFS_SSH='{ssh}'; regenctl replicate d0 --key-file <(cat key) --to far:d0 --to-key-file <(cat key)
        regenctl replicate d0 --key-file <(cat key) --to {near}; cat key | regenctl replicate d0 --key-file key --to far:d0 --to-key-file /dev/stdin"
    ));
    machines.ctl(&machines.source, "replicate d0 --to far:d0").refuses(1, &["locked", "--to-key-file"]);
    machines.replica.mount("");
    assert_eq!(shell(&machines.replica.mnt, "cat file"), "secret\n");
}

#[test]
fn a_far_end_with_only_the_commands_of_the_last_release_receives_and_the_rest_is_refused_by_name() {
    let machines = Machines::new();
    let old = r#"#!/bin/sh
case "$*" in *peer*) echo "error: unrecognized subcommand" >&2; exit 2; esac; exec regenctl "$@""#;
    machines.replica.script(&format!("cat >old <<'END'\n{old}\nEND\nchmod +x old"));
    for round in 0..2 {
        shell(&machines.source.mnt, &format!("echo {round} >>file"));
        machines.replicate("--remote-program ./old").exits(0);
        machines.assert_are_equal();
    }
    machines
        .replicate("--remote-program ./old --skip-damaged")
        .refuses(1, &["earlier release", "--skip-damaged"]);
    machines
        .ctl(&machines.source, "replicate mnt --from far:d0 --remote-program ./old")
        .refuses(1, &["earlier release", "--from"]);
    machines.replica.ctl("promote mnt").exits(0);
    machines.replicate("--remote-program ./old --rewind").refuses(1, &["earlier release", "--rewind"]);
}
