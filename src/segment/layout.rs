//! The shard file: its name, its geometry and its checksums.
//!
//! A shard is its planes, one after another, with no header. A plane is a row
//! of blocks, each followed by its checksum, so any range is one request. The
//! blocks at one position in all planes are a column, and are coded together.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Segment, SegmentId, UNIT};
use crate::base::wire;
use crate::code::Shape;
use crate::crypto::TAG;
pub use crate::disk::sum::{CHECKSUM, Stamp};
use crate::pool::{LARGE_DISK, PoolId, SHARD_FOLDER};

pub const BLOCK: usize = 4096;
/// The most data in a segment. A writer keeps its coded bytes within this too, as the first releases' readers demand.
pub const MAX_SEGMENT: usize = 128 << 20;
/// That much data with its tags, which pools exist with.
const MAX_CODED: usize = MAX_SEGMENT + TAG * MAX_SEGMENT.div_ceil(UNIT);

/// A hard disk gains nothing from skipping less than this.
const MIN_PLANE: usize = 256 << 10;
const USUAL_SEGMENT: usize = 32 << 20;
const MAX_SHARD: usize = 8 << 20;
/// From this many blocks a plane, padding to whole 4 KiB blocks wastes under 1/16.
const WHOLE_BLOCKS_FROM: usize = 16;

/// The data in a full segment, given the memory that one may take and the size
/// of the smallest disk. Small disks get small segments, as far as runs allow.
pub fn full_len(shape: Shape, memory: usize, disk_bytes: u64) -> usize {
    // A rebuild needs several segments in memory for all its disks to have work.
    let affordable = (memory / 4).min(MAX_SEGMENT) / USUAL_SEGMENT;
    let growth = (disk_bytes / LARGE_DISK).min(affordable as u64).max(1) as usize;
    let shard = (growth * MAX_SHARD).min(usize::try_from(disk_bytes / 128).unwrap_or(usize::MAX));
    let plane = (growth * USUAL_SEGMENT / shape.data_planes).min(shard / shape.planes).max(MIN_PLANE);
    // On a tiny disk, even long runs give way to having more than a few segments.
    let plane = plane.min(usize::try_from(disk_bytes / 32).unwrap_or(usize::MAX) / shape.planes);
    let plane = plane.min(memory.min(MAX_SEGMENT) / shape.data_planes);
    let mut columns = (plane / BLOCK).max(1);
    // Its checksums would take such a shard just past a length that filesystems place well.
    if growth > 1 && (columns * shape.planes).is_power_of_two() && plane > MIN_PLANE {
        columns = columns * BLOCK / (BLOCK + CHECKSUM);
    }
    columns * BLOCK * shape.data_planes
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    block: u32,
    columns: u32,
}

impl Geometry {
    /// A short segment has fewer columns, and a very short one smaller blocks.
    pub fn for_len(shape: Shape, len: u32) -> Geometry {
        let plane = (len as usize).div_ceil(shape.data_planes).max(1);
        let columns = plane.div_ceil(BLOCK);
        let block =
            if columns >= WHOLE_BLOCKS_FROM { BLOCK } else { plane.div_ceil(columns).next_multiple_of(32) };
        Geometry { block: block as u32, columns: columns as u32 }
    }

    pub fn holds(self, shape: Shape, len: u32) -> bool {
        let capacity = u128::from(self.block) * u128::from(self.columns) * shape.data_planes as u128;
        (1..=BLOCK).contains(&self.block())
            && (u128::from(len.max(1))..=2 * MAX_SEGMENT as u128).contains(&capacity)
            && self.columns() <= MAX_CODED.div_ceil(BLOCK)
    }

    /// Bytes of data in a block.
    pub fn block(self) -> usize {
        self.block as usize
    }

    /// Blocks in a plane.
    pub fn columns(self) -> usize {
        self.columns as usize
    }

    /// A block with its checksum.
    pub fn stride(self) -> usize {
        self.block() + CHECKSUM
    }

    pub fn plane_bytes(self) -> usize {
        self.columns() * self.stride()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardName {
    pub segment: SegmentId,
    pub shard: usize,
}

impl ShardName {
    /// One of 256 folders. Neighbouring segments share one.
    pub fn folder(self) -> u8 {
        (self.segment.0 >> 8) as u8
    }

    /// Parses a name inside a shard folder.
    pub fn parse(file: &str) -> Option<ShardName> {
        let (segment, shard) = file.split_once('.')?;
        let name = ShardName {
            segment: SegmentId(u64::from_str_radix(segment, 16).ok()?),
            shard: shard.parse().ok()?,
        };
        if name.to_string().rsplit('/').next() == Some(file) { Some(name) } else { None }
    }
}

impl fmt::Display for ShardName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{SHARD_FOLDER}/{:02x}/{:016x}.{}", self.folder(), self.segment.0, self.shard)
    }
}

/// The paths of the shard folders among `names`.
pub fn shard_folders(names: &[String]) -> impl Iterator<Item = String> {
    let ours = |name: &&String| name.len() == 2 && u8::from_str_radix(name, 16).is_ok();
    names.iter().filter(ours).map(|name| format!("{SHARD_FOLDER}/{name}"))
}

impl Stamp {
    pub fn new(pool: PoolId, segment: &Segment, shard: usize) -> Stamp {
        let drift = segment.drift.iter().find(|drift| usize::from(drift.shard) == shard);
        let vector = drift.map_or(&[][..], |drift| &drift.vector);
        Stamp(wire::checksum(&[&pool.0[..], &segment.id.0.to_le_bytes(), &[shard as u8], vector].concat()))
    }
}

#[test]
fn on_large_disks_a_full_shard_ends_just_short_of_a_power_of_two() {
    let shape = crate::code::Code::load(&crate::code::choose(None, 4, 2, None).unwrap()).unwrap().shape;
    for (memory, round) in [(256 << 20, 16 << 20), (512 << 20, 32 << 20)] {
        let len = full_len(shape, memory, 1 << 40) as u32;
        let shard = Geometry::for_len(shape, len).plane_bytes() * shape.planes;
        assert!((round - round / 256..=round).contains(&shard), "{shard}");
    }
}
