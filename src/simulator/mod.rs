//! Seeded tests of the real filesystem and jobs, on simulated disks.
//!
//! `REGENFS_SEEDS=N` runs seeds 0 to N, and `REGENFS_SEEDS=A..B` a range; a seed
//! always replays the same way, and `REGENFS_TRACE=1` prints its steps.

mod columns;
mod daemon;
mod datasets;
mod far;
mod fast;
mod forgery;
mod full;
mod fuzz;
mod judge;
mod life;
mod limits;
mod model;
mod mounted;
mod order;
mod picture;
mod protection;
mod replicas;
mod rig;
mod snapshots;
mod tests;
mod threads;
mod waiting;
mod workload;
mod years;

use std::ops::Range;

const MAX_FAILURES: usize = 12;

fn seeds(default: u64) -> Range<u64> {
    let Ok(text) = std::env::var("REGENFS_SEEDS") else { return 0..default };
    let (start, end) = text.split_once("..").unwrap_or(("0", &text));
    start.parse().expect("REGENFS_SEEDS is N or A..B")..end.parse().expect("REGENFS_SEEDS is N or A..B")
}

/// Runs `test` for each seed, and says which fail.
fn for_each_seed(default: u64, mut test: impl FnMut(u64)) {
    let fails = |&seed: &u64| std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(seed))).is_err();
    let failed: Vec<u64> = seeds(default)
        .filter(fails)
        .inspect(|seed| println!("seed {seed} failed"))
        .take(MAX_FAILURES)
        .collect();
    assert!(
        failed.is_empty(),
        "seeds {failed:?} failed; replay one with REGENFS_SEEDS=N..N+1 REGENFS_TRACE=1"
    );
}

fn trace(step: std::fmt::Arguments) {
    static ON: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("REGENFS_TRACE").is_some());
    if *ON {
        println!("{step}");
    }
}
