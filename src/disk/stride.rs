//! Cutting a transfer into pieces that each end soon, so that a slow disk is seen to make progress.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::progress;

const SHORTEST: usize = 64 << 10;
const LONGEST: usize = 4 << 20;
/// A piece that takes less than the first makes the next longer, and one that takes more than the second, shorter.
const TIMELY: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(1500)];
/// After a pause this long the speed is no longer known.
const MEMORY: Duration = Duration::from_secs(5);

/// The length of the pieces in one direction of one disk. It is a multiple of any alignment.
#[derive(Clone)]
pub struct Stride(Arc<Mutex<(usize, Instant)>>);

impl Stride {
    pub fn new() -> Stride {
        Stride(Arc::new(Mutex::new((SHORTEST, Instant::now()))))
    }

    /// Runs `transfer` with the length of the next piece of the `left` bytes.
    pub fn step<T>(&self, left: usize, transfer: impl FnOnce(usize) -> T) -> T {
        if left <= SHORTEST {
            return transfer(left);
        }
        let (last, measured) = *self.0.lock();
        let stride = if measured.elapsed() < MEMORY { last } else { SHORTEST };
        let started = Instant::now();
        let result = transfer(piece(stride, left));
        *self.0.lock() = (next(stride, left, started.elapsed()), Instant::now());
        progress::report();
        result
    }
}

/// A short rest goes with the piece before it. Alone it would wait in the disk's queue as long as a whole one.
pub fn piece(stride: usize, left: usize) -> usize {
    if left <= stride + stride / 8 { left } else { stride }
}

fn next(stride: usize, left: usize, took: Duration) -> usize {
    if took > TIMELY[1] {
        SHORTEST.max(stride / 2)
    } else if took < TIMELY[0] && left >= stride {
        LONGEST.min(stride * 4)
    } else {
        stride
    }
}

#[test]
fn pieces_settle_at_a_length_that_takes_neither_seconds_nor_many_calls() {
    for bytes_per_second in [50e3, 1e6, 10e6, 1e9] {
        let time = |stride: usize| Duration::from_secs_f64(0.1 + stride as f64 / bytes_per_second);
        for first in [SHORTEST, LONGEST] {
            let settled = (0..8).fold(first, |stride, _| next(stride, usize::MAX, time(stride)));
            assert!(time(settled) <= TIMELY[1] && (time(settled) >= TIMELY[0] || settled == LONGEST));
        }
    }
}

#[test]
fn the_checksums_of_a_shard_take_no_piece_of_their_own() {
    let shard = 2048 * 4100;
    assert_eq!(piece(LONGEST, shard), LONGEST);
    assert_eq!(piece(LONGEST, shard - LONGEST), shard - LONGEST);
}
