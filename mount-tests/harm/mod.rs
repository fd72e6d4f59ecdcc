//! Upkeep does no harm: the promises of docs/crash-safety.md, one kind of trouble to a file.

mod copies;
mod errors;
mod full;
mod limits;
mod memory;
mod protection;
mod reserve;
mod truth;

use crate::support::*;

/// Segments of 8 MiB, so that a job has many steps.
const SMALL: &str = "memory=32M";

/// Not mounted.
fn filled(disks: usize, flags: &str, megabytes: usize) -> (Pool, Files) {
    let mut pool = Pool::new(disks, flags);
    pool.mount(SMALL);
    let files = Files::mixed(&pool.mnt, megabytes * MIB);
    pool.unmount();
    (pool, files)
}

fn advice(pool: &Pool) -> String {
    pool.status()["next"].as_str().unwrap_or_default().to_owned()
}
