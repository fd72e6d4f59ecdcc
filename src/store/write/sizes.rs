//! How large a writer makes its segments. It follows from the code, the memory and the disks, and never from the data.

use crate::code::Shape;
use crate::pool::Limits;
use crate::segment::{self, BLOCK, Geometry, MAX_SEGMENT, UNIT};

/// What the write buffers, the workspace and the read cache each get of `memory`.
pub fn share_of(memory: usize) -> usize {
    memory / 16 * 5
}

/// What is left for data of `coded` bytes.
pub fn without_tags(coded: u64, is_encrypted: bool) -> u64 {
    if is_encrypted { coded / BLOCK as u64 * UNIT as u64 } else { coded }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentSizes {
    /// The data in a full segment, after compression. None has more.
    pub data: usize,
    /// The size of each of its shards.
    pub shard: u64,
    /// The most data in one that is expected to shrink to that.
    pub longest_fill: usize,
    /// With this many extents a segment counts as full too. That bounds how long recording them holds the lock.
    pub extents: usize,
}

impl SegmentSizes {
    /// `disk_bytes` is the size of the smallest disk.
    pub fn of(
        shape: Shape,
        memory: usize,
        disk_bytes: u64,
        is_encrypted: bool,
        limits: &Limits,
    ) -> SegmentSizes {
        let coded = segment::full_len(shape, memory / 4, disk_bytes);
        let data = (without_tags(coded as u64, is_encrypted) as usize / BLOCK).max(1) * BLOCK;
        SegmentSizes {
            data,
            shard: (Geometry::for_len(shape, coded as u32).plane_bytes() * shape.planes) as u64,
            // Two fit into the write buffers.
            longest_fill: (share_of(memory) / 16 * 7).min(MAX_SEGMENT).max(data),
            extents: (data / 2048).clamp(4096, 16384).min(limits.moves()),
        }
    }
}
