//! How well and how quickly the next data will be compressed, going by the last.

use std::time::Duration;

use crate::segment::{Compressed, Effort};

/// Writers get this far ahead of a compressor or a link. More would be lost in a crash, and waited for at an unmount.
pub const LEAD: Duration = Duration::from_secs(5);
/// Data that shrinks a little less than the last still fits its segment, and leaves no tiny one behind.
const MARGIN: f64 = 7.0 / 8.0;
/// Less says nothing of the speed.
const LEAST_TIMED: usize = 256 << 10;

pub struct Forecast {
    /// By how much the last large segment was compressed.
    shrinkage: f64,
    /// A level, and the bytes of data that one thread takes in a second at it.
    speed: Option<(u8, f64)>,
}

/// Well below what one core does with text. Every other level halves it.
fn cautious_speed(level: u8) -> f64 {
    f64::from((400 << 20) >> (level / 2))
}

impl Forecast {
    pub fn new() -> Forecast {
        Forecast { shrinkage: 1.0, speed: None }
    }

    pub fn note(&mut self, effort: &Effort, result: &Compressed, took: Duration) {
        if result.len >= effort.room / 2 {
            self.shrinkage = result.len as f64 / f64::from(result.packed.len());
        }
        if result.level < effort.level {
            self.speed = None;
        } else if result.len >= LEAST_TIMED {
            self.speed = Some((effort.level, result.len as f64 / took.as_secs_f64()));
        }
    }

    /// The data that should shrink to `packed` bytes.
    pub fn data_for(&self, packed: usize) -> usize {
        (packed as f64 * self.shrinkage * MARGIN) as usize
    }

    /// The data that is compressed at `level` within [`LEAD`].
    pub fn lead(&self, level: u8) -> u64 {
        let speed = match self.speed {
            Some((measured_at, speed)) if measured_at == level => speed,
            _ => cautious_speed(level),
        };
        ((speed * LEAD.as_secs_f64()) as u64).max(4 * LEAST_TIMED as u64)
    }
}
