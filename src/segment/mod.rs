//! One segment: its record, its shard files, and writing, reading, repairing
//! and checking them. No byte leaves this module unverified.

mod check;
mod content;
mod drafts;
mod fetch;
mod findings;
mod layout;
mod read;
mod repair;
mod rows;
mod verified;
mod write;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::rare::Rare;
use crate::code::{Code, CodeSpec, Drift, ShardSet};
use crate::pool::{DiskId, Pool};
pub use check::{Verdict, check};
pub use content::Content;
pub use drafts::Drafts;
pub use findings::{Fault, Findings, ReadError};
pub use layout::{BLOCK, Geometry, LARGE_DISK, MAX_SEGMENT, ShardName, full_len, shard_folders};
pub use read::{PATIENCE, Urgency, read, salvage};
pub use repair::{Minimize, rebuild, runs_to_rebuild};
pub use verified::Verified;
pub use write::{encode, make_durable, store};

/// The number of the epoch that made the segment, above a counter. Shards are written
/// under an id once only, so no leftover of a crash can pass for a live shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId(pub u64);

impl SegmentId {
    pub fn new(epoch: u32, counter: u32) -> SegmentId {
        SegmentId(u64::from(epoch) << 32 | u64::from(counter))
    }

    pub fn epoch(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// What is stored about a segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub id: SegmentId,
    /// Bytes of data.
    pub len: u32,
    pub geometry: Geometry,
    /// The disk of each shard.
    pub disks: Vec<DiskId>,
    /// Shards that are not on their disk.
    pub absent: ShardSet,
    /// Shards that are known to hold bad blocks.
    pub damaged: ShardSet,
    pub drift: Rare<Drift>,
    /// Ranges of the data that were found to be beyond repair.
    pub lost: Rare<Range<u32>>,
}

/// A record with its code. One read from a disk has been checked against that code.
#[derive(Clone, Deserialize)]
#[serde(try_from = "(CodeSpec, Record)")]
pub struct Segment {
    pub code: Arc<Code>,
    pub record: Record,
}

impl Segment {
    pub fn new(id: SegmentId, code: Arc<Code>, len: u32, disks: Vec<DiskId>) -> Segment {
        let geometry = Geometry::for_len(code.shape, len);
        let (absent, damaged) = (ShardSet::EMPTY, ShardSet::EMPTY);
        Segment {
            code,
            record: Record {
                id,
                len,
                geometry,
                disks,
                absent,
                damaged,
                drift: Rare::EMPTY,
                lost: Rare::EMPTY,
            },
        }
    }

    pub fn shard_bytes(&self) -> usize {
        self.code.shape.planes * self.geometry.plane_bytes()
    }

    /// The size of all its shards, which is also the memory that coding it takes.
    pub fn stored_bytes(&self) -> usize {
        self.code.shape.shards() * self.shard_bytes()
    }

    /// The range of the data around `at` that one request to one disk gives, of up to about `longest` bytes.
    pub fn run_around(&self, at: usize, longest: usize) -> Range<usize> {
        let block = self.geometry.block();
        let plane = block * self.geometry.columns();
        let (whole, step) = if plane <= longest {
            (plane * self.code.shape.planes, longest / plane * plane)
        } else {
            (plane, self.geometry.columns().div_ceil(plane.div_ceil(longest)) * block)
        };
        let start = at - at % whole % step;
        start..(start + step).min((at / whole + 1) * whole).min(self.len as usize)
    }

    pub fn shards_where(&self, test: impl Fn(DiskId) -> bool) -> ShardSet {
        (0..self.disks.len()).filter(|&shard| test(self.disks[shard])).collect()
    }

    /// Whether `file` is shard number `shard`, by its checksums.
    #[cfg(test)]
    pub fn is_intact(&self, pool: crate::pool::PoolId, shard: usize, file: &[u8]) -> bool {
        let stamp = layout::Stamp::new(pool, self, shard);
        let mut blocks =
            file.get(..self.shard_bytes()).unwrap_or_default().chunks(self.geometry.stride()).enumerate();
        file.len() >= self.shard_bytes() && blocks.all(|(index, framed)| stamp.verify(index, framed))
    }

    /// The name of each shard, with its disk.
    pub fn shards(&self) -> impl Iterator<Item = (DiskId, ShardName)> {
        self.disks.iter().enumerate().map(|(shard, &disk)| (disk, ShardName { segment: self.id, shard }))
    }

    /// Whether enough shards are here to give all of it.
    pub fn is_in_reach(&self, pool: &Pool) -> bool {
        self.unavailable(pool).len() <= self.code.shape.parity
    }

    /// Shards that are absent, or on a disk that is gone.
    pub fn unavailable(&self, pool: &Pool) -> ShardSet {
        self.absent.union(self.shards_where(|disk| !pool.drive(disk).is_readable()))
    }
}

impl Record {
    /// Adds to the ranges that are beyond repair, keeping them ascending and merged.
    pub fn add_lost(&mut self, ranges: &[Range<usize>]) {
        self.lost.extend(ranges.iter().map(|range| range.start as u32..range.end as u32));
        self.lost.sort_by_key(|range| range.start);
        self.lost.dedup_by(|next, last| {
            let touches = next.start <= last.end;
            last.end = if touches { last.end.max(next.end) } else { last.end };
            touches
        });
    }

    /// Takes `found` out of the ranges that are beyond repair.
    pub fn remove_lost(&mut self, found: &Range<usize>) {
        let (start, end) = (found.start as u32, found.end as u32);
        let rest = |lost: &Range<u32>| [lost.start..lost.end.min(start), lost.start.max(end)..lost.end];
        self.lost =
            self.lost.iter().flat_map(rest).filter(|rest| !rest.is_empty()).collect::<Vec<_>>().into();
    }

    pub fn is_lost_in(&self, range: &Range<usize>) -> bool {
        self.lost.iter().any(|lost| (lost.start as usize) < range.end && range.start < lost.end as usize)
    }
}

impl std::ops::Deref for Segment {
    type Target = Record;
    fn deref(&self) -> &Record {
        &self.record
    }
}

impl std::fmt::Debug for Segment {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} {:?}", self.code.spec, self.record)
    }
}

impl Serialize for Segment {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.code.spec, &self.record).serialize(serializer)
    }
}

impl TryFrom<(CodeSpec, Record)> for Segment {
    type Error = String;
    fn try_from((spec, record): (CodeSpec, Record)) -> Result<Segment, String> {
        let code = Code::drifted(&spec, &record.drift).map_err(|error| error.to_string())?;
        let sound = record.disks.len() == code.shape.shards()
            && code.shape.all_shards().includes(record.absent.union(record.damaged))
            && record.geometry.holds(code.shape, record.len);
        if sound {
            Ok(Segment { code, record })
        } else {
            Err(format!("segment {:x} does not fit its code", record.id.0))
        }
    }
}
