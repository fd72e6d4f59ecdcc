//! This process's time as the pool's writer, and the segment ids that go with it.

use std::ops::Range;

use crate::pool::{Env, Epoch, Placer};
use crate::segment::SegmentId;

pub struct WriterEpoch {
    pub epoch: Epoch,
    pub placer: Placer,
    first: u32,
    counters: Range<u32>,
    /// The counters that are left when it is time for another epoch.
    margin: usize,
}

impl WriterEpoch {
    /// Copies of a pool, and halves that were forced apart, take the same epoch numbers.
    /// The counter starts at random, so that they still give their segments different ids.
    pub fn new(epoch: Epoch, env: &Env) -> WriterEpoch {
        let first = env.rng.lock().u32(..1 << 31);
        let ids = env.limits.segment_ids;
        WriterEpoch {
            epoch,
            placer: Placer::new(first.into()),
            first,
            counters: first..first + ids + ids / 2,
            margin: ids as usize / 2,
        }
    }

    pub fn next_segment_id(&mut self) -> Option<SegmentId> {
        Some(SegmentId::new(self.epoch.number, self.counters.next()?))
    }

    /// How far the next segment's shards are turned among the disks, so that parity goes round.
    pub fn rotation(&self) -> usize {
        self.epoch.number as usize + (self.counters.start - self.first) as usize
    }

    pub fn is_running_out(&self) -> bool {
        self.counters.len() <= self.margin
    }
}
