//! Buckets as disks, against a real S3 server.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::sync::Mutex;

use rustix::process::Signal;

use crate::support::s3::{KEY_ID, Manner, SECRET};
use crate::support::*;
use crate::{codes, suites};

fn the_mount_suite(buckets: usize) {
    let mut pool = Pool::on_buckets(buckets, 6, "");
    codes::exercise(&mut pool, &[(2.5, 2.5); 6], true);
    pool.mount("");
    shell(&pool.root, "cp -a /usr/include/linux/netfilter mnt/tree");
    succeed(&mut suites::fsx(&pool, "mnt", 1, scaled(300, 10_000)));
    pool.remount("");
    shell(&pool.root, "diff -r /usr/include/linux/netfilter mnt/tree");
}

#[test]
fn the_mount_suite_passes_on_six_buckets() {
    the_mount_suite(6);
}

#[test]
fn the_mount_suite_passes_on_three_buckets_and_three_directories() {
    the_mount_suite(3);
}

#[test]
fn an_emptied_bucket_is_rebuilt_at_the_bound_and_long_listings_are_complete() {
    let mut pool = Pool::on_buckets(6, 6, "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, scaled(64, 1024) * MIB);
    pool.unmount();
    let old = pool.shards(2);
    pool.wipe(2);
    let fetched = |pool: &Pool| pool.relays.iter().map(|relay| relay.bytes_fetched()).sum::<u64>();
    let before = fetched(&pool);
    pool.ctl("rebuild s3://bucket0/pool").exits(0);
    let ratio = (fetched(&pool) - before) as f64 / old.values().map(|shard| shard.0).sum::<u64>() as f64;
    println!("{ratio:.4} bytes fetched per byte rebuilt");
    assert!((2.5..=2.55).contains(&ratio) && pool.shards(2) == old);

    // Leftovers of an earlier crash, which sort before the live shards and fill more than a page.
    fs::write(pool.root.join("leftover"), "x").unwrap();

    succeed(
        pool.server()
            .filer("bucket1/pool/shards/00/00000001[1000-2199]0000.0")
            .arg("-T")
            .arg(pool.root.join("leftover")),
    );
    assert_eq!(pool.server().list("bucket1/pool/shards").len(), old.len() + 1200);
    assert_eq!(
        pool.ctl("rebuild s3://bucket0/pool").exits(0)["bytes_written"],
        0,
        "a live shard was not listed"
    );
    assert_eq!(pool.server().list("bucket1/pool/shards").len(), old.len());
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn nothing_fsynced_is_lost_when_the_server_is_stopped_in_mid_write() {
    let mut pool = Pool::on_buckets(6, 6, "");
    pool.mount("");
    let (synced, mnt) = (Mutex::new(Files::default()), pool.mnt.clone());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for index in 0.. {
                let mut one = Files::default();
                one.try_write(&mnt, &format!("file{index}"), [3000, 2 * MIB][index % 2])
                    .ok()?
                    .sync_all()
                    .ok()?;
                synced.lock().unwrap().0.extend(one.0);
            }
            Some(())
        });
        wait_until("some files are synced", || synced.lock().unwrap().0.len() >= 12);
        pool.server.as_mut().unwrap().stop(Signal::TERM);
    });
    pool.server.as_mut().unwrap().start();
    pool.wait_for_state("healthy");
    let mut files = synced.into_inner().unwrap();
    wait_until("writes work again", || files.try_write(&pool.mnt, "after", MIB).is_ok());
    pool.assert_whole(&files);
}

#[test]
fn a_bad_network_costs_no_data_and_an_unreachable_bucket_catches_up() {
    let mut pool = Pool::on_buckets(6, 6, "");
    pool.relays.iter().for_each(|relay| relay.behave(Manner::Flaky));
    pool.mount("");
    let mut files = Files::mixed(&pool.mnt, 40 * MIB);
    pool.assert_whole(&files);
    wait_until("every kind of trouble has happened", || {
        pool.ctl("scrub mnt").exits(0);
        ["SlowDown", "InternalError", "short body"]
            .iter()
            .all(|trouble| pool.relays.iter().any(|relay| relay.mischief().contains(trouble)))
    });
    pool.relays.iter().for_each(|relay| relay.behave(Manner::Faithful));

    pool.relays[1].behave(Manner::Unreachable);
    pool.relays[4].behave(Manner::Silent);
    files.try_write(&pool.mnt, "meanwhile", 3 * MIB).unwrap().sync_all().unwrap();
    let status = pool.ctl("status mnt").exits(3);
    assert_eq!([&status["disks"][1]["state"], &status["disks"][4]["state"]], ["missing", "missing"]);
    pool.relays.iter().for_each(|relay| relay.behave(Manner::Faithful));
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn one_machine_writes_at_a_time_and_a_deposed_one_cannot_commit() {
    let mut pool = Pool::on_buckets(3, 3, "");
    pool.mount("");
    let mut files = Files::mixed(&pool.mnt, MIB);
    pool.sync();
    // Another machine has only the URLs and keys, and cannot see this one's control socket.
    let elsewhere = |pool: &Pool| {
        // Beside other tests' FUSE mounts it would work in a child process, whose table of sockets is not covered.
        // Copies of their other mounts would keep their devices busy while it waits for the lease.
        let script = format!(
            "findmnt -rno FSTYPE,TARGET | awk '/^fuse|regenfs-test-/ {{ print $2 }}' | xargs -r umount -lc || true
            mount -t tmpfs tmpfs /proc/$$/net; exec '{REGENCTL}' --json \"$@\""
        );
        let mut command = pool.command("unshare", "-m sh -ec");
        command.args([&script, "sh"]);
        command
    };
    let holder = format!("in use by process {} on ", pool.pid());
    run(elsewhere(&pool).args(["scrub", "s3://bucket2/pool"]))
        .refuses(1, &[&holder, "unmount the pool there"]);

    let mut late = File::create(pool.mnt.join("late")).unwrap();
    pool.sync();
    pool.signal(Signal::STOP);
    let takeover = run(elsewhere(&pool).args(["scrub", "s3://bucket2/pool"]));
    pool.signal(Signal::CONT);
    takeover.exits(0);
    assert!(late.write_all(b"too late").and_then(|()| late.sync_all()).is_err());
    drop(late);
    pool.kill();
    pool.mount("");
    files.0.insert("late".to_owned(), (0, 0));
    assert!(pool.status()["last_scrub"].is_object(), "the other machine's commit was lost");
    pool.assert_whole(&files);
}

#[test]
fn keys_are_required_and_never_shown_and_a_weak_server_is_named() {
    let mut pool = Pool::on_buckets(2, 3, "");
    pool.relays[0].behave(Manner::Unconditional);
    pool.mount("");
    assert!(pool.log().contains("bucket0/pool: the server does not honour conditional writes"));
    assert_eq!(pool.log().matches("does not honour").count(), 1);
    let files = Files::mixed(&pool.mnt, MIB);
    pool.assert_whole(&files);
    let mut seen = vec![
        fs::read(format!("/proc/{}/cmdline", pool.pid())).unwrap(),
        pool.ctl("status mnt").stdout.into_bytes(),
    ];
    pool.unmount();
    seen.extend(pool.server().list("bucket0").iter().map(|object| pool.server().get(object)));

    let credentials = pool.root.join("credentials");
    let good = fs::read_to_string(&credentials).unwrap();
    fs::set_permissions(&credentials, fs::Permissions::from_mode(0o640)).unwrap();
    pool.regenfs("s3://bucket0/pool mnt").refuses(1, &["other users can read", "chmod 600"]);
    fs::set_permissions(&credentials, fs::Permissions::from_mode(0o600)).unwrap();
    pool.ctl("create s3://nowhere/a new").refuses(1, &["there are no keys"]);
    fs::write(&credentials, good.replace(SECRET, &format!("{SECRET}-wrong"))).unwrap();
    let refused = pool.regenfs("s3://bucket0/pool mnt");
    refused.refuses(1, &["the server refuses these keys"]);
    let in_url = pool.ctl(&format!("status s3://{KEY_ID}:{SECRET}@bucket0"));
    in_url.refuses(1, &["keys go in the environment"]);

    let keyless: String =
        good.lines().filter(|line| !line.contains("key")).map(|line| format!("{line}\n")).collect();
    fs::write(&credentials, keyless).unwrap();
    // The buckets are found through the directory's label.
    pool.regenfs("d2 mnt").refuses(1, &["there are no keys for it", "AWS_ACCESS_KEY_ID"]);
    run(pool
        .command(REGENCTL, "status d2")
        .env("AWS_ACCESS_KEY_ID", KEY_ID)
        .env("AWS_SECRET_ACCESS_KEY", SECRET))
    .exits(0);

    seen.extend([pool.log(), refused.stderr, in_url.stderr, in_url.stdout].map(String::into_bytes));
    for text in seen.iter().map(|bytes| String::from_utf8_lossy(bytes)) {
        assert!(!text.contains(KEY_ID) && !text.contains(SECRET), "{text}");
    }
}

#[test]
fn a_refusal_that_passes_leaves_no_mark() {
    let mut pool = Pool::on_buckets(3, 3, "");
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.remount("norebuild");
    pool.relays.iter().for_each(|relay| relay.behave(Manner::Forbidding));
    assert_eq!(fs::read(pool.mnt.join("large")).unwrap_err().raw_os_error(), Some(libc::EIO));
    pool.relays.iter().for_each(|relay| relay.behave(Manner::Faithful));
    assert_eq!(pool.ctl("status mnt").exits(0)["degraded_segments"], 0);
    files.verify(&pool.mnt);
}
