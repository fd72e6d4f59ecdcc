//! The sizes that follow from the code, the memory and the disks, and what each disk keeps free.
//!
//! A disk's reserve has two parts, each in bytes and in inodes. The *floor* is what commits and a
//! checkpoint need, so that files can always be deleted; nothing else touches it. The *scratch*
//! above it is for work that gives space back or restores protection.

use std::sync::Arc;

use super::space::spare::{Disks, data_in};
use super::write::sizes::{SegmentSizes, share_of, without_tags};
use crate::code::Code;
use crate::meta::Tree;
use crate::pool::{Amount, Pool, Room};
use crate::segment;

/// Segments of scratch: one for compaction, one for the staged segment, one for slack.
const SCRATCH_SEGMENTS: u64 = 3;
/// For a label that is being replaced, new folders, and the journals of a few mounts.
const SPARE: Amount = Amount { bytes: 16 << 10, inodes: 8 };
/// Up to the first, bytes in the journal of every disk wear the disks about as little as a segment of
/// their own does, with its files and its later merging. Up to the second they are quicker, where a sync is slow.
const MAX_STAGED_AT_ONCE: [u64; 2] = [128 << 10, 512 << 10];

#[derive(Clone)]
pub struct Layout {
    pub code: Arc<Code>,
    pub sizes: SegmentSizes,
    /// Files share a segment once this much is buffered.
    pub high_water: u64,
    /// The most that one commit puts in the log in place of shards.
    pub staged_at_once: u64,
    /// A change that finds this many logged bytes uncommitted waits for their commit.
    pub max_log: usize,
    /// The journal is checkpointed at this size.
    pub journal_limit: u64,
    /// The size of a checkpoint, erring high.
    pub checkpoint: Amount,
    /// The same with what snapshots may come to keep. The floor has room for that.
    pub reserved_weight: u64,
    pub floor: Amount,
    /// The floor and the scratch.
    pub reserve: Amount,
    /// What fits beyond the reserve: data by the disks' bytes, and segments by their inodes.
    pub data_left: u64,
    pub segments_left: u64,
    /// The data that would fit besides, were it not for the spare space.
    pub spare_bytes: u64,
    /// What the fullest disk has above its floor, or lacks of it.
    pub above_floor: i128,
    /// Whether some disk lies behind a link.
    pub has_link: bool,
    /// Whether the disks are local, and most sync as slowly as hard disks do.
    pub seeks: bool,
    /// Whether writers are held to the pace of the compressor. In a run that is to replay they are not.
    pub is_timed: bool,
}

impl Layout {
    pub fn measure(pool: &Pool, rooms: &[Room], tree: &Tree, memory: usize) -> Layout {
        let limits = pool.env.limits;
        let is_encrypted = pool.key.is_some();
        let code = Code::load(&tree.settings.code).expect("the code was checked when it was set");
        let smallest = rooms.iter().map(|room| room.total).filter(|&total| total > 0).min().unwrap_or(0);
        let has_link = rooms.iter().any(|room| room.backing.is_remote());
        // Behind a link nothing seeks, and a longer transfer is only more to repeat.
        let seeking = if has_link { smallest.min(segment::LARGE_DISK) } else { smallest };
        let sizes = SegmentSizes::of(code.shape, memory, seeking, is_encrypted, &limits);
        let full = sizes.data as u64;
        let weight = tree.weight();
        // In a bucket each commit is an object, which the next mount has to fetch.
        let longest = if rooms.iter().any(|room| room.backing.is_bucket()) { 4 << 20 } else { 32 << 20 };
        let journal_limit = (smallest / 128).clamp(64 << 10, longest).max(weight);
        let checkpoint = Amount { bytes: weight, inodes: weight / limits.checkpoint_part as u64 + 1 };
        let journal_files = 2 * journal_limit / limits.journal_file + 2;
        // Under a snapshot a deletion adds to the checkpoint, and so to the journal's limit, and must still work.
        let at_stake = 3 * tree.weight_at_stake();
        let at_stake = Amount { bytes: at_stake, inodes: at_stake / limits.checkpoint_part as u64 };
        let journal = Amount { bytes: 2 * journal_limit, inodes: journal_files };
        let floor = checkpoint.plus(journal).plus(at_stake).plus(SPARE);
        let reserve = floor.plus(Amount { bytes: SCRATCH_SEGMENTS * sizes.shard, inodes: SCRATCH_SEGMENTS });
        let disks = Disks { membership: &tree.settings.membership, rooms, segments: &tree.segments, reserve };
        let bytes = disks.left(code.shape, |amount| amount.bytes);
        let writable = rooms.iter().filter(|room| room.writable);
        let syncs_slowly =
            2 * writable.clone().filter(|room| room.syncs_slowly).count() >= writable.clone().count();
        Layout {
            sizes,
            high_water: (share_of(memory) as u64).saturating_sub(2 * full).clamp(full, 4 * full),
            staged_at_once: MAX_STAGED_AT_ONCE[usize::from(syncs_slowly || has_link)]
                .min(journal_limit / 4)
                .min(full / 2)
                .min(limits.op as u64 / 2),
            max_log: limits.log.min(journal_limit as usize / 4).min(memory / 16),
            journal_limit,
            checkpoint,
            reserved_weight: weight + tree.weight_at_stake(),
            floor,
            reserve,
            data_left: without_tags(data_in(bytes.for_files, code.shape), is_encrypted),
            segments_left: disks.left(code.shape, |amount| amount.inodes).for_files,
            spare_bytes: data_in(bytes.spare, code.shape),
            above_floor: writable
                .map(|room| i128::from(room.free.bytes) - i128::from(floor.bytes))
                .min()
                .unwrap_or(0),
            has_link,
            seeks: syncs_slowly && !has_link,
            is_timed: pool.env.timed,
            code,
        }
    }

    /// Whether inodes run out before bytes do.
    pub fn is_short_of_inodes(&self) -> bool {
        self.segments_left.saturating_mul(self.sizes.data as u64) <= self.data_left
    }
}
