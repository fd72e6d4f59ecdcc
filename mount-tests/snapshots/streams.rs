//! `send` and `receive`.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use super::*;

fn send(pool: &Pool, words: &str) -> Vec<u8> {
    let output = pool.command(REGENCTL, &format!("send {words}")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn receive(pool: &Pool, stream: &[u8]) -> Ran {
    fs::write(pool.root.join("stream"), stream).unwrap();
    let place = if pool.is_mounted() { "mnt" } else { "d0" };
    run(pool
        .command(REGENCTL, &format!("--json receive {place}"))
        .stdin(fs::File::open(pool.root.join("stream")).unwrap()))
}

/// A pool with the snapshots `one`, `two` and `three`, and what they hold.
fn source() -> (Pool, [String; 3]) {
    let pool = mounted(6, "");
    shell(&pool.mnt, ZOO);
    Files::mixed(&pool.mnt, 5 * MIB);
    let one = take(&pool, "one");
    shell(&pool.mnt, UPHEAVAL);
    let two = take(&pool, "two");
    shell(&pool.mnt, "rm -r small; chmod 700 .; mv text deep/");
    let three = take(&pool, "three");
    (pool, [one, two, three])
}

#[test]
fn a_mounted_replica_of_another_shape_follows_at_once_and_is_read_only_until_promoted() {
    let (mut source, [one, two, three]) = source();
    let mut replica = mounted(3, "--code rs");
    shell(&replica.mnt, "ls; fails test -e text");
    assert_eq!(receive(&replica, &send(&source, "mnt one")).exits(0)["received"][0], "one");
    assert_eq!(describe(&replica.mnt), one);
    shell(&replica.mnt, "fails test -e new");
    source.unmount();
    let incremental = send(&source, "d0 two --since one");
    assert!(incremental.len() < 4096);
    receive(&replica, &incremental).exits(0);
    assert_eq!([describe(&replica.mnt), describe_snapshot(&replica, "one")], [&*two, &*one]);
    for change in
        ["touch new", "rm text", "mkdir folder", "truncate -s 0 text", "dd if=new of=text conv=notrunc"]
    {
        run(replica.command("env", &format!("LC_ALL=C {change}")).current_dir(&replica.mnt))
            .refuses(1, &["Read-only file system"]);
    }
    replica.ctl("snapshot create mnt").refuses(1, &["is a replica", "promote"]);
    replica.ctl("snapshot delete mnt two").refuses(1, &["what this replica shows"]);
    assert_eq!(replica.ctl("status mnt").exits(0)["replica"], true);
    replica.unmount();
    receive(&replica, &send(&source, "d0 three --since two")).exits(0);
    replica.mount("");
    assert_eq!(describe(&replica.mnt), three);
    replica.ctl("promote mnt").exits(0);
    assert_eq!(describe(&replica.mnt), three);
    let files = Files::mixed(&replica.mnt, MIB);
    replica.ctl("promote mnt").refuses(1, &["no replica"]);
    replica.assert_whole(&files);
    assert_eq!(describe_snapshot(&replica, "two"), two);
}

#[test]
fn a_bad_stream_is_refused_with_its_cause_and_changes_nothing() {
    let (source, [one, _, three]) = source();
    let replica = mounted(3, "");
    let [full, second, third] =
        ["one", "two --since one", "three --since two"].map(|words| send(&source, &format!("mnt {words}")));
    let altered = |stream: &[u8]| {
        [&stream[..stream.len() / 2], &[!stream[stream.len() / 2]], &stream[stream.len() / 2 + 1..]].concat()
    };
    receive(&replica, b"").refuses(1, &["input is empty"]);
    receive(&replica, b"some text that is no stream").refuses(1, &["not a stream"]);
    receive(&replica, &second).refuses(1, &["goes on from \"one\"", "without --since"]);
    assert!(!requires_snapshots(&replica));
    receive(&replica, &altered(&full)).refuses(1, &["altered", "send it again"]);
    shell(&replica.mnt, "test -z \"$(ls -A)\"; touch own");
    receive(&replica, &full).refuses(1, &["of its own", "regenctl create"]);
    shell(&replica.mnt, "rm own");
    wait_until("the file is gone", || replica.ctl("snapshot list mnt").exits(0)["empty"] == true);
    receive(&replica, &full).exits(0);
    for (stream, causes) in [
        (&full[..], ["has \"one\" already", "later snapshot"]),
        (&third, ["goes on from \"two\"", "--since \"one\""]),
        (&send(&source, "mnt two"), ["a full one", "--since \"one\""]),
        (&altered(&second), ["altered", "again"]),
        (&second[..second.len() - 1], ["cut off", "again"]),
    ] {
        receive(&replica, stream).refuses(1, &causes);
        assert_eq!((describe(&replica.mnt), listed(&replica, "name")), (one.clone(), vec!["one".into()]));
    }
    receive(&replica, &send(&source, "mnt three --since one")).exits(0);
    receive(&replica, &second).refuses(1, &["has moved on", "--since \"three\""]);
    assert_eq!(describe(&replica.mnt), three);
    run(&mut source.command(REGENCTL, "send mnt one --since two")).refuses(1, &["not older"]);
    source.ctl("send mnt one").refuses(2, &["no --json"]);
}

#[test]
fn a_replica_whose_daemon_is_killed_in_mid_stream_shows_the_old_and_takes_the_same_stream_again() {
    let (source, [one, ..]) = source();
    let mut replica = mounted(3, "");
    receive(&replica, &send(&source, "mnt one")).exits(0);
    Files::default().write(&source.mnt, "large", 20 * MIB);
    let four = take(&source, "four");
    let stream = send(&source, "mnt four --since one");
    let mut receiver =
        replica.command(REGENCTL, "receive mnt").stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut input = receiver.stdin.take().unwrap();
    input.write_all(&stream[..15 * MIB]).unwrap();
    replica.sync();
    assert_eq!(describe(&replica.mnt), one);
    replica.ctl("snapshot delete mnt one").refuses(1, &["is being received"]);
    replica.kill();
    assert_eq!(receiver.wait().unwrap().code(), Some(1));
    replica.mount("");
    assert_eq!(describe(&replica.mnt), one);
    replica.ctl("extract mnt --to out").exits(0);
    shell(&replica.root, "diff -r --no-dereference -x sparse -x fifo out mnt");
    receive(&replica, &stream).exits(0);
    assert_eq!(describe(&replica.mnt), four);
}
