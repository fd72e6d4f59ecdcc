//! The sizes that follow from the code, the memory and the kind and size of the disks, however full those are.

use std::sync::Arc;

use super::space::account::Admitted;
use super::space::need::rise_for;
use super::space::spare::data_in;
use super::write::sizes::{SegmentSizes, share_of, without_tags};
use crate::code::Code;
use crate::meta::Tree;
use crate::pool::{Amount, DiskClass, Limits, Pool, Room, Tuning};
use crate::segment;

/// The journal of a small tree may take this share of the smallest disk, and at least this much.
const JOURNAL_SHARE_OF_DISK: u64 = 128;
const SHORTEST_JOURNAL: u64 = 64 << 10;

#[derive(Clone)]
pub struct Layout {
    pub code: Arc<Code>,
    pub sizes: SegmentSizes,
    pub limits: Limits,
    /// Files share a segment once this much is buffered.
    pub high_water: u64,
    /// The most that one commit puts in the log in place of shards.
    pub staged_at_once: u64,
    /// A change that finds this many logged bytes uncommitted waits for their commit.
    pub max_log: usize,
    /// However small the tree is, no checkpoint is due before the journal has this size.
    pub least_journal: u64,
    pub tuning: &'static Tuning,
    /// Whether writers are held to the pace of the compressor. In a run that is to replay they are not.
    pub is_timed: bool,
    is_encrypted: bool,
}

impl Layout {
    pub fn measure(pool: &Pool, rooms: &[Room], tree: &Tree, memory: usize) -> Layout {
        let limits = pool.env.limits;
        let is_encrypted = pool.key.is_some();
        let code = Code::load(&tree.settings.code).expect("the code was checked when it was set");
        let smallest = rooms.iter().map(|room| room.total).filter(|&total| total > 0).min().unwrap_or(0);
        let tuning = DiskClass::of_pool(rooms).tuning();
        let sizes =
            SegmentSizes::of(code.shape, memory, smallest.min(tuning.largest_disk), is_encrypted, &limits);
        let full = sizes.data as u64;
        let least_journal =
            (smallest / JOURNAL_SHARE_OF_DISK).clamp(SHORTEST_JOURNAL, tuning.longest_journal);
        Layout {
            code,
            sizes,
            limits,
            high_water: (share_of(memory) as u64).saturating_sub(2 * full).clamp(full, 4 * full),
            staged_at_once: tuning
                .staged_at_once
                .min(least_journal / 4)
                .min(full / 2)
                .min(limits.op as u64 / 2),
            max_log: limits.log.min(least_journal.max(tree.weight() / 4) as usize / 4).min(memory / 16),
            least_journal,
            tuning,
            is_timed: pool.env.timed,
            is_encrypted,
        }
    }

    pub fn checkpoint_of(&self, weight: u64) -> Amount {
        Amount { bytes: weight, inodes: weight / self.limits.checkpoint_part as u64 + 1 }
    }

    /// On each disk, in whole pages.
    pub fn full_shard(&self) -> u64 {
        Amount::of_file(self.sizes.shard as usize).bytes
    }

    /// What this many packed bytes take on each of their disks, in full segments.
    pub fn shard_bytes_for(&self, packed: u64) -> u64 {
        (u128::from(packed) * u128::from(self.full_shard())).div_ceil(self.sizes.data as u128) as u64
    }

    /// The reverse.
    pub fn packed_bytes_in(&self, shard_bytes: u64) -> u64 {
        (u128::from(shard_bytes) * self.sizes.data as u128 / u128::from(self.full_shard())) as u64
    }

    /// The data that can be admitted for `shard_bytes` of each shard, if each segment adds `weight` to the log of all `disks`.
    pub fn data_in(&self, shard_bytes: u64, weight: u64, disks: usize) -> u64 {
        let log = (rise_for(weight) * disks as u64).div_ceil(self.code.shape.shards() as u64);
        let by_segments =
            u128::from(shard_bytes) * self.sizes.data as u128 / u128::from(self.full_shard() + log);
        without_tags(data_in(shard_bytes, self.code.shape), self.is_encrypted).min(by_segments as u64)
    }

    /// The most data whose room a short segment takes besides its own: a column, and a page of each shard.
    pub fn rounding(&self) -> u64 {
        ((self.code.shape.data_planes + self.code.shape.data) * segment::BLOCK) as u64
    }

    /// What a disk may have to take for what has been admitted.
    pub fn room_for(&self, pending: Admitted) -> Amount {
        Amount {
            bytes: self.shard_bytes_for(pending.data) + rise_for(pending.floor_weight),
            inodes: pending.data.div_ceil(self.sizes.data as u64),
        }
    }
}
