//! Seeded tests of the real filesystem and jobs, on simulated disks and on one thread.
//!
//! `REGENFS_SEEDS=N` runs seeds 0 to N, and `REGENFS_SEEDS=A..B` a range; a seed
//! always replays the same way, and `REGENFS_TRACE=1` prints its steps.

mod faults;
mod fuzz;
mod model;
mod rig;
mod tests;
mod workload;

use std::cell::Cell;
use std::ops::Range;

use crate::meta::Time;

thread_local!(static CLOCK: Cell<Option<i64>> = const { Cell::new(None) });

/// The time on a thread that simulates: a second later at every look.
pub fn clock() -> Option<Time> {
    let seconds = CLOCK.get()?;
    CLOCK.set(Some(seconds + 1));
    Some(Time { seconds, nanos: 0 })
}

fn seeds(default: u64) -> Range<u64> {
    let Ok(text) = std::env::var("REGENFS_SEEDS") else { return 0..default };
    let (start, end) = text.split_once("..").unwrap_or(("0", &text));
    start.parse().expect("REGENFS_SEEDS is N or A..B")..end.parse().expect("REGENFS_SEEDS is N or A..B")
}

/// Runs `test` for each seed, and says which one fails.
fn for_each_seed(default: u64, mut test: impl FnMut(u64)) {
    for seed in seeds(default) {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(seed)));
        assert!(
            outcome.is_ok(),
            "seed {seed} failed; replay it with REGENFS_SEEDS={seed}..{} REGENFS_TRACE=1",
            seed + 1
        );
    }
}

fn trace(step: std::fmt::Arguments) {
    static ON: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("REGENFS_TRACE").is_some());
    if *ON {
        println!("{step}");
    }
}
