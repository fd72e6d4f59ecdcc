//! Slow is not dead, and the link is not wasted.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::*;
use crate::support::provider::{Act, Request};

fn is_shard_upload(request: &Request) -> bool {
    request.is("PUT", "/shards/")
}

fn bytes_fetched(provider: &Provider) -> usize {
    provider.requests(|request| request.is("GET", "/shards/")).iter().map(|request| request.sent).sum()
}

#[test]
fn uploads_that_outlast_every_timer_drop_no_disk_and_a_refusal_at_their_end_is_retried() {
    let (provider, mut pool) = mounted(2, 6);
    provider.state().up.bytes_per_second = Some(400e3);
    let mut has_refused = false;
    provider.behave(move |request| {
        let refuses = is_shard_upload(request) && !std::mem::replace(&mut has_refused, true);
        if refuses { Act::Refuse(503, "SlowDown") } else { Act::Serve }
    });
    let mut files = Files::default();
    let file = files.try_write(&pool.mnt, "large", 12 * MIB).unwrap();
    // A rename has to wait for the bytes, and so then has every commit.
    fs::rename(pool.mnt.join("large"), pool.mnt.join("moved")).unwrap();
    fs::rename(pool.mnt.join("moved"), pool.mnt.join("large")).unwrap();
    file.sync_all().unwrap();
    drop(file);
    assert_never_degraded(&pool);
    assert_eq!(provider.count(is_shard_upload), 2 * shards_on(&pool.disks[5]).len() + 1);
    provider.state().up.bytes_per_second = None;
    pool.assert_whole(&files);
}

#[test]
fn uploads_that_share_a_very_slow_link_out_of_sight_drop_no_disk() {
    let (provider, mut pool) = mounted(6, 6);
    // Alone, each would be through in half of the time that it has to drain.
    provider.state().up.bytes_per_second = Some(100e3);
    let mut files = Files::default();
    write_and_sync(&pool, &mut files, "large", 2 * MIB);
    assert_never_degraded(&pool);
    assert_eq!(provider.count(is_shard_upload), 6);
    provider.state().up.bytes_per_second = None;
    pool.assert_whole(&files);
}

#[test]
fn a_writer_is_held_back_by_the_link_and_another_is_not() {
    let (provider, mut pool) = mounted(6, 6);
    provider.state().holds_uploads = true;
    let mut files = Files::default();
    let len = || fs::metadata(pool.mnt.join("large")).map_or(0, |metadata| metadata.len() as usize);
    let held_at = std::thread::scope(|scope| {
        scope.spawn(|| files.write(&pool.mnt, "large", 120 * MIB));
        wait_until("the writer is ahead", || len() >= 48 * MIB);
        sleep(Duration::from_secs(2));
        let mut small = File::create(pool.mnt.join("small")).unwrap();
        let synced = small.write_all(b"small").and_then(|()| small.sync_all());
        let held_at = len();
        provider.state().holds_uploads = false;
        synced.unwrap();
        held_at
    });
    assert!(held_at <= 82 * MIB, "{held_at}");
    assert_never_degraded(&pool);
    pool.assert_whole(&files);
}

#[test]
fn a_transfer_that_breaks_off_is_not_repeated_for_what_has_arrived() {
    let (provider, mut pool) = mounted(3, 3);
    provider.behave(|request| if is_shard_upload(request) { Act::BreakOff(0.0) } else { Act::Serve });
    let mut files = Files::default();
    write_and_sync(&pool, &mut files, "large", 8 * MIB);
    let uploads = provider.requests(is_shard_upload);
    assert_eq!(uploads.iter().map(|request| &request.path).collect::<BTreeSet<_>>().len(), uploads.len());

    pool.remount("");
    provider.behave(|request| {
        let range = request.header("range").trim_start_matches("bytes=").split_once('-');
        let len =
            range.map_or(0, |(first, last)| last.parse::<usize>().unwrap() - first.parse::<usize>().unwrap());
        if request.is("GET", "/shards/") && len > 100_000 { Act::BreakOff(0.7) } else { Act::Serve }
    });
    provider.state().log.clear();
    pool.ctl("scrub mnt --check").exits(0);
    let stored: usize = uploads.iter().map(|request| request.received).sum();
    assert!(bytes_fetched(&provider) < stored * 11 / 10, "{} for {stored}", bytes_fetched(&provider));
    files.verify(&pool.mnt);
    assert_never_degraded(&pool);
}

#[test]
fn a_slow_downlink_is_not_made_slower_by_reading_around_it() {
    let (provider, mut pool) = mounted(6, 6);
    let files = Files::mixed(&pool.mnt, 16 * MIB);
    pool.remount("");
    provider.state().down.bytes_per_second = Some(2e6);
    files.verify(&pool.mnt);
    assert!(bytes_fetched(&provider) < files.total() * 3 / 2, "{}", bytes_fetched(&provider));
    assert_never_degraded(&pool);
}

#[test]
fn a_link_that_is_out_for_longer_than_a_lease_is_fresh_costs_no_error() {
    let (provider, mut pool) = mounted(6, 6);
    let mut files = Files::default();
    write_and_sync(&pool, &mut files, "before", 100);
    let until = Instant::now() + Duration::from_secs(17);
    provider.behave(
        move |_| if Instant::now() < until { Act::Refuse(503, "ServiceUnavailable") } else { Act::Serve },
    );
    write_and_sync(&pool, &mut files, "meanwhile", 4 * MIB);
    assert!(!pool.log().contains("read-only"));
    // Each is sent once in vain at most. After that, only small requests ask whether the server is back.
    assert!(provider.count(is_shard_upload) <= 3 * 6, "{}", provider.count(is_shard_upload));
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn the_last_bucket_to_come_back_after_an_outage_of_all_is_not_given_up() {
    let (provider, mut pool) = mounted(6, 6);
    let mut files = Files::default();
    write_and_sync(&pool, &mut files, "before", 100);
    let until = Instant::now() + Duration::from_secs(9);
    let mut back = BTreeMap::new();
    provider.behave(move |request| {
        let is_back = if request.bucket() == "b5" {
            back.len() == 5 && back.values().all(|at: &Instant| at.elapsed() > Duration::from_millis(600))
        } else {
            Instant::now() >= until
        };
        if is_back && request.bucket() != "b5" && request.is("PUT", "/meta/") {
            back.entry(request.bucket().to_owned()).or_insert_with(Instant::now);
        }
        if is_back { Act::Serve } else { Act::Refuse(503, "ServiceUnavailable") }
    });
    write_and_sync(&pool, &mut files, "meanwhile", 100);
    assert_never_degraded(&pool);
    pool.assert_whole(&files);
}

#[test]
fn a_long_listing_and_a_long_deletion_drop_no_disk_and_deletes_go_side_by_side() {
    let (provider, pool) = mounted(1, 6);
    for index in 0..3500 {
        provider.state().store(&format!("b0/p/shards/00/00000000{index:04x}0000.0"), vec![1], "");
    }
    let mut waiting = 0;
    let (most, deletes) = std::sync::mpsc::channel();
    let mut window = Instant::now();
    provider.behave(move |request| match request.method.as_str() {
        "DELETE" => {
            if window.elapsed() >= Duration::from_millis(60) {
                _ = most.send(std::mem::take(&mut waiting));
                window = Instant::now();
            }
            waiting += 1;
            Act::ServeAfter(Duration::from_millis(60))
        }
        _ if request.query.get("prefix").is_some_and(|prefix| prefix.ends_with("/00/")) => {
            Act::ServeAfter(Duration::from_secs(3))
        }
        _ => Act::Serve,
    });
    pool.ctl("rebuild mnt").exits(0);
    assert_eq!(provider.size_under("b0/p/shards/00/00000000"), 0);
    assert!(deletes.try_iter().max() > Some(4));
    assert_never_degraded(&pool);
}

#[test]
fn a_mount_asks_all_buckets_at_once_and_lists_shards_only_when_there_is_cause() {
    let (provider, mut pool) = mounted(6, 6);
    let files = Files::mixed(&pool.mnt, 2 * MIB);
    pool.unmount();
    provider.state().log.clear();
    provider.behave(|_| Act::ServeAfter(Duration::from_millis(100)));
    pool.mount("");
    let log = provider.requests(|_| true);
    let in_a_row = log.chunk_by(|a, b| a.bucket() == b.bucket() && a.method == "PUT").map(<[_]>::len).max();
    assert!(in_a_row <= Some(3), "{log:#?}");
    provider.behave(|_| Act::Serve);
    wait_until("each bucket was sampled", || provider.count(|request| request.is("GET", "/shards/")) >= 6);
    pool.unmount();
    assert_eq!(provider.count(Request::lists_shards), 0);

    let whole = provider.size_under("b2/p/shards");
    provider.state().objects.retain(|path, _| !path.starts_with("b2/p/shards"));
    pool.mount("");
    wait_until("the shards are back", || provider.size_under("b2/p/shards") == whole);
    pool.wait_for_state("healthy");

    // The lease of a daemon that died on this machine is not waited out.
    pool.kill();
    provider.state().log.clear();
    pool.mount("");
    assert!(provider.count(|request| request.is("GET", "/lease")) < 50);
    wait_until("what the crash may have left is looked for", || provider.count(Request::lists_shards) >= 6);
    pool.assert_whole(&files);
}
