//! Buckets behind slow links, and at providers with habits of their own.

mod links;
mod providers;
mod refusals;
mod settings;

use std::fs::File;

use crate::support::provider::Provider;
use crate::support::*;

fn credentials(provider: &Provider, more: &str) -> String {
    format!(
        "endpoint_url = {}\nallow_http = true\naccess_key_id = id\nsecret_access_key = secret\n{more}",
        provider.url
    )
}

/// With no pool made yet. The first `buckets` disks are `s3://b0/p` and so on.
fn blank(provider: &Provider, buckets: usize, disks: usize) -> Pool {
    let mut pool = Pool::blank(disks);
    (0..buckets).for_each(|index| pool.disks[index] = format!("s3://b{index}/p").into());
    pool.set_credentials(&credentials(provider, ""));
    pool
}

fn mounted(buckets: usize, disks: usize) -> (Provider, Pool) {
    let provider = Provider::start();
    let mut pool = blank(&provider, buckets, disks).created("");
    pool.mount("");
    (provider, pool)
}

#[track_caller]
fn write_and_sync(pool: &Pool, files: &mut Files, name: &str, len: usize) {
    files.try_write(&pool.mnt, name, len).as_ref().map(File::sync_all).unwrap().unwrap();
}

#[track_caller]
fn assert_never_degraded(pool: &Pool) {
    pool.ctl("status mnt").exits(0);
    let log = pool.log();
    assert!(
        ["out of service", "cannot be written", "degraded"].iter().all(|bad| !log.contains(bad)),
        "{log}"
    );
}
