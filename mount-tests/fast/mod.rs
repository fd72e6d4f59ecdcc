//! Pools of four main disks, d0 to d3, with the fast disks d4 and d5.

mod losses;
mod members;
mod resting;

use serde_json::Value;

use crate::support::*;

const MAIN: usize = 4;

fn mounted(pool: Pool, flags: &str) -> Pool {
    let mut pool = pool.created_with_fast_disks(flags);
    pool.mount("");
    wait_for_the_front(&pool);
    pool
}

fn nas(flags: &str) -> Pool {
    mounted(Pool::blank(MAIN + 2), flags)
}

fn disks_with(status: &Value, field: &str) -> usize {
    status["disks"].as_array().unwrap().iter().filter(|disk| disk[field] == true).count()
}

fn wait_for_the_front(pool: &Pool) {
    wait_until("the fast disks take the writes", || disks_with(&pool.status(), "takes_writes") == 2);
}

/// It has a large file and some small ones on the main disks, and as many that only the fast disks have.
fn with_undrained(flags: &str) -> (Pool, Files, Files) {
    // The daemon may drain unasked just after a drain, and that pool is then of no use. `resting` tests when it must not.
    (0..2)
        .find_map(|_| try_with_undrained(flags))
        .expect("twice, what was written did not stay on the fast disks")
}

fn try_with_undrained(flags: &str) -> Option<(Pool, Files, Files)> {
    let (pool, mut files) = (nas(flags), Files::default());
    files.write(&pool.mnt, "old", 9 * MIB);
    files.write_small(&pool.mnt, "older", 20);
    assert!(pool.ctl("drain mnt").exits(0)["bytes_drained"].as_u64() >= Some(9 * MIB as u64));
    wait_for_the_front(&pool);
    let drained = files.clone();
    files.remove(&pool.mnt, "old");
    files.write(&pool.mnt, "new", 9 * MIB);
    files.write_small(&pool.mnt, "newer", 20);
    pool.sync();
    (pool.status()["undrained_bytes"].as_u64() >= Some(9 * MIB as u64)).then_some((pool, drained, files))
}
