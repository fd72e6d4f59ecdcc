//! `replicate`.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;

/// As ssh does, it hands its other arguments to a shell. That gets at most `LIMIT` bytes.
const RSH: &str = "echo \"$1\" >host; shift; echo a greeting; head -c \"${LIMIT:-1G}\" | sh -c \"$*\"";

fn replicate(source: &Pool, to: impl AsRef<std::ffi::OsStr>, limit: &str) -> Ran {
    fs::write(source.root.join("rsh"), RSH).unwrap();
    let mut command = source.command(REGENCTL, "--json replicate mnt --rsh");
    run(command.args(["sh ./rsh", "--remote-program", REGENCTL, "--to"]).arg(to).env("LIMIT", limit))
}

#[test]
fn replicate_sends_what_is_new_holds_the_base_and_deletes_nothing_on_the_replica() {
    let (source, replica) = (mounted(3, ""), mounted(4, ""));
    shell(&source.mnt, ZOO);
    let manual = take(&source, "manual");
    shell(&source.mnt, UPHEAVAL);
    let first = replicate(&source, &replica.mnt, "").exits(0);
    assert_eq!((first["sent"].as_array().unwrap().len(), describe(&replica.mnt)), (2, describe(&source.mnt)));
    assert_eq!(listed(&source, "held"), [false, true]);
    let base = first["snapshot"].as_str().unwrap();
    source.ctl(&format!("snapshot delete mnt {base}")).refuses(1, &["needs", "--force"]);
    assert_eq!(replicate(&source, &replica.mnt, "").exits(0)["sent"], serde_json::json!([]));

    source.ctl("snapshot delete mnt manual").exits(0);
    shell(&source.mnt, "rm -r deep; echo more >>text");
    take(&source, "manual");
    let second = replicate(&source, &replica.disks[0], "").exits(0);
    assert_eq!((&second["bytes_sent"], &second["skipped"][0]), (&5.into(), &"manual".into()));
    assert_eq!(listed(&source, "name"), ["manual".into(), second["snapshot"].clone()]);
    assert_eq!(
        listed(&replica, "name"),
        ["manual".into(), first["snapshot"].clone(), second["snapshot"].clone()]
    );
    assert_eq!(
        [describe(&replica.mnt), describe_snapshot(&replica, "manual")],
        [describe(&source.mnt), manual]
    );

    // What a new schedule would expire is spared for a day, and what comes later is not.
    replica.ctl("set mnt snapshots=monthly:1").refuses(0, &["will expire 1 snapshot", base]);
    replica.ctl(&format!("snapshot delete mnt {base}")).exits(0);
    replica.ctl("set mnt snapshots=monthly:2").exits(0);
    shell(&source.mnt, "echo more >>text");
    replicate(&source, &replica.mnt, "").exits(0);
    wait_until("the replica's own schedule has thinned it", || {
        listed(&replica, "origin") == ["manual", "received"]
    });
}

#[test]
fn a_transfer_through_a_remote_shell_resumes_and_keeps_names_as_text() {
    let (source, replica) = (mounted(3, ""), Pool::new(3, ""));
    let files = Files::mixed(&source.mnt, 30 * MIB);
    let odd = replica.root.join("it's $(touch pwned) `id`; \"x\" *");
    symlink("d0", &odd).unwrap();
    let to = format!("me@far:{}", odd.display());
    replicate(&source, &to, "20M").refuses(1, &["me@far:", "cut off", "goes on from there"]);
    assert_eq!(fs::read_to_string(source.root.join("host")).unwrap(), "me@far\n");
    let resumed = replicate(&source, &to, "15M").exits(0);
    assert!(
        resumed["resumed"] == true && resumed["bytes_sent"].as_u64() < Some(12 * MIB as u64),
        "{resumed}"
    );
    assert!(!source.root.join("pwned").exists());
    let mut replica = replica;
    replica.mount("");
    replica.assert_whole(&files);
    assert_eq!(describe(&replica.mnt), describe(&source.mnt));
}

#[test]
fn replicate_refuses_a_wrong_destination_before_it_takes_a_snapshot() {
    let (source, other) = (mounted(3, ""), mounted(3, ""));
    shell(&other.mnt, "touch own");
    replicate(&source, &other.mnt, "").refuses(1, &["of its own", "regenctl create"]);
    replicate(&source, "mnt", "").refuses(1, &["the pool itself"]);
    replicate(&source, "nowhere", "").refuses(1, &["nowhere"]);
    replicate(&source, "far:", "").refuses(1, &["HOST:POOL"]);
    source.ctl("replicate mnt --to=-oProxyCommand=x:pool").refuses(1, &["HOST:POOL"]);
    source.ctl("replicate mnt --to far:pool --rsh false").refuses(1, &["did not answer", "--remote-program"]);
    assert!(!requires_snapshots(&source));

    let stranger = Pool::new(3, "");
    replicate(&other, &stranger.disks[0], "").exits(0);
    replicate(&source, &stranger.disks[0], "").refuses(1, &["no snapshot in common"]);
    assert!(!requires_snapshots(&source));
}

#[test]
fn a_replica_that_fills_up_says_so_and_goes_on_once_it_has_room() {
    let (source, mut replica) = (mounted(3, ""), Pool::in_memory(&[24; 2], ""));
    replica.mount("");
    let mut files = Files::default();
    files.write(&source.mnt, "file", 8 * MIB);
    let first = replicate(&source, &replica.mnt, "").exits(0)["snapshot"].as_str().unwrap().to_owned();
    files.write(&source.mnt, "file", 8 * MIB);
    replicate(&source, &replica.mnt, "").exits(0);
    let shown = files.clone();
    files.write(&source.mnt, "file", 8 * MIB);
    replicate(&source, &replica.mnt, "").refuses(1, &["the replica is full"]);
    shown.verify(&replica.mnt);
    replica.ctl(&format!("snapshot delete mnt {first}")).exits(0);
    assert_eq!(replicate(&source, &replica.mnt, "").exits(0)["resumed"], true);
    replica.assert_whole(&files);
}

#[test]
fn wherever_a_long_transfer_stops_the_source_holds_what_the_replica_has_last() {
    let (source, mut replica) = (mounted(3, ""), Pool::in_memory(&[24; 2], ""));
    replica.mount("");
    let mut files = Files::default();
    for index in 0..40 {
        files.write(
            &source.mnt,
            &format!("file{}", usize::from(index == 20)),
            if index == 20 { 30 * MIB } else { 100 },
        );
        source.ctl(&format!("snapshot create mnt n{index}")).exits(0);
    }
    replicate(&source, &replica.mnt, "").refuses(1, &["the replica is full"]);
    assert_eq!(listed(&replica, "name").last().unwrap(), "n19");
    source.ctl("snapshot delete mnt n19").refuses(1, &["needs"]);
    files.remove(&source.mnt, "file1");
    assert_eq!(replicate(&source, &replica.mnt, "").exits(0)["skipped"].as_array().unwrap().len(), 20);
    assert_eq!(listed(&source, "held").iter().filter(|&held| held == true).count(), 1);
    replica.assert_whole(&files);
}

#[test]
fn a_replica_that_cannot_pass_on_what_it_shows_says_so() {
    let pools = [(); 3].map(|()| mounted(2, ""));
    let [first, second, third] = &pools;
    for name in ["nightly", "kept"] {
        first.ctl(&format!("snapshot create mnt {name}")).exits(0);
    }
    replicate(first, &second.mnt, "").exits(0);
    replicate(second, &third.mnt, "").exits(0);
    pools[..2].iter().for_each(|pool| _ = pool.ctl("snapshot delete mnt nightly").exits(0));
    shell(&first.mnt, "echo new >file");
    first.ctl("snapshot create mnt nightly").exits(0);
    replicate(first, &second.mnt, "").exits(0);
    replicate(second, &third.mnt, "").refuses(1, &["nightly", "delete that one there"]);
    third.ctl("snapshot delete mnt nightly").exits(0);
    replicate(second, &third.mnt, "").exits(0);
    assert_eq!(shell(&third.mnt, "cat file"), "new\n");
}
