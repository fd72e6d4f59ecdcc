//! Once the cause is gone, the next run succeeds.

use std::io::Write;
use std::process::{Child, Stdio};

use super::*;

#[test]
fn a_file_that_overfilled_the_replica_and_was_deleted_bars_nothing() {
    let mut machines = Machines::with(mounted(3, ""), Pool::in_memory(&[24; 2], ""));
    let mut files = Files::default();
    files.write(&machines.source.mnt, "small", MIB);
    machines.replicate("").exits(0);
    files.write(&machines.source.mnt, "huge", 40 * MIB);
    machines.source.ctl("snapshot create mnt with-huge").exits(0);
    for _ in 0..2 {
        machines.replicate("").refuses(1, &["the replica is full"]);
    }
    assert!(machines.record()["last_error"].as_str().unwrap().contains("the replica is full"));
    files.remove(&machines.source.mnt, "huge");
    files.write(&machines.source.mnt, "later", 8 * MIB);
    assert_eq!(machines.replicate("").exits(0)["skipped"], json!(["with-huge"]));
    assert_eq!((count_held(&machines.source), &machines.record()["last_error"]), (1, &Value::Null));
    machines.replica.mount("");
    machines.replica.assert_whole(&files);
}

#[test]
fn a_damaged_file_can_be_left_out_and_the_replica_keeps_its_own_version() {
    let mut machines = Machines::new();
    shell(&machines.source.mnt, "mkdir in; seq 9000 >in/old; ln in/old twin; echo fine >fine");
    machines.replicate("").exits(0);
    append_damage(&mut machines.source, "in/old");
    append_damage(&mut machines.source, "new");
    shell(&machines.source.mnt, "echo more >>fine");
    machines.replicate("").refuses(1, &["cannot be read", "--skip-damaged"]);
    for _ in 0..2 {
        let left_out = machines.replicate("--skip-damaged").exits(4)["left_out"].clone();
        assert!(left_out == json!(["/in/old", "/new"]) || left_out == json!(["/new", "/twin"]), "{left_out}");
        assert_eq!(
            shell(&machines.replica.mnt, "seq 9000 | cmp - twin; cmp twin in/old; ls; cat fine"),
            "fine\nin\ntwin\nfine\nmore\n"
        );
    }
    assert_eq!(machines.record()["files_left_out"], 2);
    assert!(
        machines.replica.status()["warnings"].to_string().contains("lacks the newest version of 2 files")
    );

    shell(&machines.source.mnt, "rm new; truncate -s 20000 twin");
    assert_eq!(machines.replicate("").exits(0)["left_out"], json!([]));
    machines.assert_are_equal();
    assert_eq!((machines.record()["files_left_out"].as_u64(), count_held(&machines.source)), (Some(0), 1));
}

#[test]
fn the_version_before_a_damaged_one_stays_when_that_is_renamed() {
    let mut machines = Machines::new();
    shell(&machines.source.mnt, "echo good >doc");
    machines.replicate("").exits(0);
    append_damage(&mut machines.source, "draft");
    for change in ["mv draft doc", "mv doc doc.broken", "touch other"] {
        shell(&machines.source.mnt, change);
        machines.replicate("--skip-damaged").exits(4);
        assert_eq!(shell(&machines.replica.mnt, "cat doc"), "good\n");
    }
    shell(&machines.source.mnt, "rm doc.broken");
    machines.replicate("").exits(0);
    machines.assert_are_equal();
}

/// A `receive` that has had half of a stream, and waits for the rest.
fn stall(source: &Pool, replica: &Pool, flags: &str) -> Child {
    let stream = source.command(REGENCTL, "send mnt whole").output().unwrap().stdout;
    let mut command = replica.command(REGENCTL, &format!("receive d0 {flags}"));
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(&stream[..stream.len() / 2]).unwrap();
    child
}

#[track_caller]
fn assert_ends_with(mut child: Child, words: &str) {
    let _open = child.stdin.take();
    let output = child.wait_with_output().unwrap();
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains(words),
        "{output:?}"
    );
}

#[test]
fn a_receiver_whose_link_has_died_is_a_job_that_yields_whether_or_not_it_is_mounted() {
    let source = mounted(3, "");
    Files::default().write(&source.mnt, "file", 12 * MIB);
    source.ctl("snapshot create mnt whole").exits(0);
    for is_mounted in [true, false] {
        let [mut replica, mut promoted] =
            [(); 2].map(|()| if is_mounted { mounted(3, "") } else { Pool::new(3, "") });
        assert_ends_with(stall(&source, &replica, "--idle-limit 1"), "nothing has come for 1 s");

        let child = stall(&source, &replica, "");
        wait_until("it waits", || replica.status()["jobs"][0]["state"] == "waiting");
        assert_eq!(replica.ctl("cancel d0").exits(0)["jobs"], json!(["receive"]));
        assert_ends_with(child, "cancelled");

        let child = stall(&source, &replica, "");
        let outcome = source.ctl(&format!("replicate mnt --to {}", replica.disks[0].display())).exits(0);
        assert!(
            outcome["resumed"] == true && outcome["bytes_sent"].as_u64() < Some(8 * MIB as u64),
            "{outcome}"
        );
        assert_ends_with(child, "another run has taken over");

        let child = stall(&source, &promoted, "");
        promoted.ctl("promote d0").exits(0);
        assert_ends_with(child, "promoted");
        if !is_mounted {
            [&mut replica, &mut promoted].into_iter().for_each(|pool| pool.mount(""));
        }
        assert_eq!(describe(&replica.mnt), describe(&source.mnt));
        assert_eq!(shell(&promoted.mnt, "touch own; ls"), "own\n");
    }
}

#[test]
fn a_transfer_that_gets_on_does_not_yield_to_another_run() {
    let machines = Machines::new();
    Files::default().write(&machines.source.mnt, "file", 12 * MIB);
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| machines.replicate("--rate 1M"));
        wait_until("it is received", || machines.replica.status()["jobs"][0]["kind"] == "receive");
        let other = machines.replicate("");
        assert!(other.stderr.contains("receiving another stream") || other.exits(0)["sent"] == json!([]));
        assert_eq!(slow.join().unwrap().exits(0)["bytes_sent"], 12 * MIB);
    });
    assert_eq!(machines.record()["last_error"], Value::Null);
}

#[test]
fn a_link_that_goes_silent_in_either_direction_ends_the_run_and_the_next_goes_on() {
    let machines = Machines::new();
    Files::default().write(&machines.source.mnt, "file", 12 * MIB);
    let ssh = machines.sshd.client();
    for script in [
        format!("{{ stdbuf -o0 head -c 4M; cat >/dev/null; sleep 4; }} | {ssh} \"$@\""),
        format!("{ssh} \"$@\" >/dev/null; cat >/dev/null; exec sleep 20"),
    ] {
        fs::write(machines.source.root.join("rsh"), script).unwrap();
        let mut command = machines.source.command(REGENCTL, "replicate mnt --to far:d0 --idle-limit 2 --rsh");
        run(command.arg("sh ./rsh")).refuses(1, &["the link is taken for dead"]);
        assert!(machines.record()["last_error"].as_str().unwrap().contains("taken for dead"));
    }
    assert_eq!(machines.replicate("").exits(0)["resumed"], true);
    machines.assert_are_equal();
}

#[test]
fn a_replica_that_is_made_anew_gets_everything_and_the_old_hold_is_named_and_can_go() {
    let mut machines = Machines::with(mounted(3, ""), Pool::new(3, ""));
    shell(&machines.source.mnt, "echo one >file");
    let first = machines.replicate("").exits(0)["snapshot"].as_str().unwrap().to_owned();
    machines.replica.script("rm -r d0 d1 d2; regenctl create d0 d1 d2");
    shell(&machines.source.mnt, "echo two >file");
    machines
        .replicate("")
        .refuses(0, &["another pool was at far:d0", &first, "100 days", "snapshot delete --force"]);
    machines.source.ctl(&format!("snapshot delete mnt {first} --force")).exits(0);
    assert_eq!(machines.replicate("").exits(0)["warnings"], json!([]));
    assert_eq!((count_held(&machines.source), &machines.record()["displaced"]), (1, &json!(false)));
    machines.replica.mount("");
    machines.assert_are_equal();

    machines.replicate("--forget").exits(0);
    assert_eq!(
        (listed(&machines.source, "name").len(), &machines.source.status()["replicas"]),
        (0, &json!([]))
    );
    machines.replicate("--forget").refuses(1, &["knows no replica"]);
}

#[test]
fn a_replica_can_get_its_schedule_first_and_is_thinned_although_it_is_never_mounted_again() {
    let mut machines = Machines::new();
    machines.replica.ctl("set mnt snapshots=yearly:1").exits(0);
    wait_until("the schedule has taken a snapshot of nothing", || {
        !listed(&machines.replica, "name").is_empty()
    });
    machines.replica.unmount();
    for round in 0..4 {
        shell(&machines.source.mnt, &format!("echo {round} >file"));
        let newest = machines.replicate("").exits(0)["snapshot"].clone();
        let names = listed(&machines.replica, "name");
        // A year may end meanwhile.
        assert!(names.len() <= 2 && names.last() == Some(&newest), "{names:?}");
    }
}
