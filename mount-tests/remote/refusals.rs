//! Buckets that answer, and refuse: for a quota, for keys, or for a while.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::*;
use crate::support::provider::{Act, Request};

const QUOTA: Act = Act::Refuse(403, "QuotaExceeded");

fn for_a_while(provider: &Provider, seconds: u64, mut habit: impl FnMut(&Request) -> Act + Send + 'static) {
    let until = Instant::now() + Duration::from_secs(seconds);
    provider.behave(move |request| if Instant::now() < until { habit(request) } else { Act::Serve });
}

#[test]
fn a_quota_that_refuses_shards_gives_enospc_and_files_can_be_deleted() {
    let (provider, mut pool) = mounted(6, 6);
    let mut files = Files::default();
    write_and_sync(&pool, &mut files, "kept", MIB);
    write_and_sync(&pool, &mut Files::default(), "doomed", 4 * MIB);
    let before = provider.size_under("b0/p/shards");
    provider.behave(|request| if request.is("PUT", "/shards/") { QUOTA } else { Act::Serve });
    let refusal = Files::default().try_write(&pool.mnt, "more", 2 * MIB).and_then(|file| file.sync_all());
    assert_eq!(refusal.unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    assert!(pool.status()["read_only"].is_null());
    ["more", "doomed"].iter().for_each(|name| fs::remove_file(pool.mnt.join(name)).unwrap());
    wait_until("the shards are deleted", || provider.size_under("b0/p/shards") < before / 2);
    provider.behave(|_| Act::Serve);
    write_and_sync(&pool, &mut files, "more", 2 * MIB);
    pool.assert_whole(&files);
}

#[test]
fn buckets_that_take_no_write_at_all_are_still_read_and_the_advice_is_true() {
    let (provider, mut pool) = mounted(6, 6);
    let mut files = Files::mixed(&pool.mnt, 2 * MIB);
    pool.remount("noatime");
    provider.behave(|request| if request.method == "PUT" { QUOTA } else { Act::Serve });
    provider.state().log.clear();
    wait_until("the leases cannot be renewed", || {
        provider.count(|request| request.is("PUT", "/lease")) >= 18
    });
    assert!(files.try_write(&pool.mnt, "more", 100).and_then(|file| file.sync_all()).is_err());
    files.verify(&pool.mnt);
    let status = pool.ctl("status mnt").exits(3);
    assert!(status["next"].as_str().unwrap().contains("raise the size or quota"), "{status}");
    provider.behave(|_| Act::Serve);
    pool.wait_for_state("healthy");
    pool.unmount();

    provider.behave(
        |request| if request.method == "GET" { Act::Serve } else { Act::Refuse(403, "AccessDenied") },
    );
    pool.regenfs("s3://b0/p mnt").refuses(1, &["AccessDenied", "-o ro"]);
    pool.mount("ro");
    files.verify(&pool.mnt);
}

#[test]
fn a_bucket_that_keeps_refusing_writes_holds_up_few_commits_and_no_mount() {
    let (provider, mut pool) = mounted(6, 6);
    let refuses = |request: &Request| request.is("PUT", "b2/") && !request.is("PUT", "/lease");
    provider.behave(move |request| if refuses(request) { Act::Refuse(503, "SlowDown") } else { Act::Serve });
    let mut files = Files::default();
    let drops = |pool: &Pool| pool.log().matches("out of service").count();
    wait_until("it has relapsed", || {
        write_and_sync(&pool, &mut files, "small", 100);
        drops(&pool) >= 2
    });
    for _ in 0..20 {
        write_and_sync(&pool, &mut files, "small", 100);
        pool.ctl("status mnt").exits(3);
    }
    assert_eq!(drops(&pool), 2);
    pool.unmount();
    provider.state().log.clear();
    pool.mount("");
    // A minute of waiting would take over thirty tries.
    assert!(provider.count(refuses) < 20);
    provider.behave(|_| Act::Serve);
    pool.ctl("online mnt --disk s3://b2/p").exits(0);
    pool.assert_whole(&files);
}

#[test]
fn a_burst_of_500s_costs_no_error() {
    let (provider, mut pool) = mounted(6, 6);
    let mut files = Files::default();
    for_a_while(&provider, 17, |request| {
        if request.method == "PUT" { Act::Refuse(500, "InternalError") } else { Act::Serve }
    });
    write_and_sync(&pool, &mut files, "meanwhile", MIB);
    assert!(!pool.log().contains("read-only"));
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn without_conditional_writes_an_outage_longer_than_the_lease_costs_no_error() {
    let provider = Provider::start();
    let is_out = Arc::new(AtomicBool::new(false));
    let seen = is_out.clone();
    provider.behave(move |request| {
        request.headers.retain(|name, _| !name.starts_with("if-"));
        if seen.load(Ordering::Relaxed) { Act::Refuse(503, "ServiceUnavailable") } else { Act::Serve }
    });
    let mut pool = blank(&provider, 3, 3).created("");
    pool.mount("");
    let mut files = Files::default();
    is_out.store(true, Ordering::Relaxed);
    std::thread::scope(|scope| {
        scope.spawn(|| write_and_sync(&pool, &mut files, "meanwhile", MIB));
        wait_until("commits have waited for longer than the term", || {
            pool.status()["commit_stalled_seconds"].as_u64() > Some(22)
        });
        let next = pool.status()["next"].to_string();
        is_out.store(false, Ordering::Relaxed);
        assert!(next.contains("ServiceUnavailable"), "{next}");
    });
    assert!(!pool.log().contains("ran out"));
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_token_that_is_refused_as_unknown_is_waited_for_too() {
    let (provider, mut pool) = mounted(3, 3);
    pool.set_credentials(&credentials(&provider, "session_token = old"));
    pool.remount("");
    provider.behave(|request| {
        if request.header("x-amz-security-token") == "new" {
            Act::Serve
        } else {
            Act::Refuse(403, "InvalidAccessKeyId")
        }
    });
    provider.state().log.clear();
    let mut files = Files::default();
    std::thread::scope(|scope| {
        scope.spawn(|| write_and_sync(&pool, &mut files, "meanwhile", MIB));
        wait_until("it was tried again", || provider.count(|_| true) > 9);
        pool.set_credentials(&credentials(&provider, "session_token = new\nsize = lots"));
        wait_until("the mistake is named", || pool.log().contains("keeps its earlier keys"));
        pool.set_credentials(&credentials(&provider, "session_token = new"));
    });
    pool.assert_whole(&files);
}
