//! One segment: its record, its shard files, and writing, reading, repairing
//! and checking them. No byte leaves this module unverified.

mod check;
pub mod chunk;
mod compress;
mod content;
mod drafts;
mod fetch;
mod findings;
mod forgery;
mod form;
mod layout;
mod read;
mod repair;
mod route;
mod rows;
mod sealed;
mod sums;
mod verified;
mod write;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::rare::Rare;
use crate::base::wire::Malformed;
use crate::code::{Code, CodeSpec, Drift, ShardSet};
use crate::pool::{DiskId, Pool};
pub use check::{Verdict, check, check_by_folding, memory_to_fold};
pub use compress::{Compressed, Compression, Effort, Haste, Span, compress};
pub use content::Content;
pub use drafts::Drafts;
pub use findings::{Fault, Findings, ReadError};
pub use form::{Form, UNIT};
#[cfg(test)]
pub use layout::Stamp;
pub use layout::{BLOCK, Geometry, MAX_SEGMENT, ShardName, full_len, shard_folders};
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
    /// The bytes that are coded. Unless the segment has a form, they are its data.
    pub coded_len: u32,
    pub geometry: Geometry,
    /// The disk of each shard.
    pub disks: Box<[DiskId]>,
    /// Shards that are not on their disk.
    pub absent: ShardSet,
    /// Shards that are known to hold bad blocks.
    pub damaged: ShardSet,
    pub drift: Rare<Drift>,
    /// Ranges of the data that were found to be beyond repair.
    pub lost: Rare<Range<u32>>,
}

/// A record with its code, against which it has been checked.
#[derive(Clone, Deserialize)]
#[serde(try_from = "(CodeSpec, Record)")]
pub struct Segment {
    pub code: Arc<Code>,
    pub record: Record,
    /// It never changes, and only the op that adds the segment has it.
    pub form: Option<Arc<Form>>,
}

impl Segment {
    /// The one judge of a record, whether a writer has made it or a disk has given it.
    fn checked(code: Arc<Code>, record: Record) -> Result<Segment, Malformed> {
        let sound = record.disks.len() == code.shape.shards()
            && code.shape.all_shards().includes(record.absent.union(record.damaged))
            && record.geometry.holds(code.shape, record.coded_len);
        if !sound {
            return Err(Malformed(format!("segment {:x} does not fit its code", record.id.0)));
        }
        Ok(Segment { code, record, form: None })
    }

    pub fn new(
        id: SegmentId,
        code: Arc<Code>,
        packed_len: u32,
        form: Option<Arc<Form>>,
        disks: Vec<DiskId>,
    ) -> Result<Segment, Malformed> {
        let coded_len = form.as_ref().map_or(packed_len, |form| form.coded_len(packed_len as usize) as u32);
        let record = Record {
            id,
            coded_len,
            geometry: Geometry::for_len(code.shape, coded_len),
            disks: disks.into(),
            absent: ShardSet::EMPTY,
            damaged: ShardSet::EMPTY,
            drift: Rare::EMPTY,
            lost: Rare::EMPTY,
        };
        let segment = Segment::checked(code, record)?;
        let Some(form) = form else { return Ok(segment) };
        segment.formed(form).ok_or_else(|| Malformed(format!("segment {:x} does not fit its form", id.0)))
    }

    /// The same with `form`, if that fits its length.
    pub fn formed(&self, form: Arc<Form>) -> Option<Segment> {
        let packed_len = form.packed_len(self.coded_len as usize);
        let fits = form.coded_len(packed_len) == self.coded_len as usize
            && form.lengths().is_none_or(|lengths| lengths.1 as usize == packed_len);
        fits.then(|| Segment { form: Some(form), ..self.clone() })
    }

    /// The bytes of data.
    #[expect(clippy::len_without_is_empty, reason = "no segment is empty")]
    pub fn len(&self) -> u32 {
        self.frames().and_then(Form::lengths).map_or_else(|| self.packed_len(), |lengths| lengths.0)
    }

    /// What those take after compression.
    pub fn packed_len(&self) -> u32 {
        self.form.as_ref().map_or(self.coded_len, |form| form.packed_len(self.coded_len as usize) as u32)
    }

    /// Its form, if any of it is compressed.
    pub fn frames(&self) -> Option<&Form> {
        self.form.as_deref().filter(|form| form.frame_count() > 0)
    }

    /// The level at which compression was tried, or 0.
    pub fn level(&self) -> u8 {
        self.form.as_ref().map_or(0, |form| form.level)
    }

    /// The share of the packed bytes that `range` of the data takes. Those of neighbours add up.
    pub fn packed_share(&self, range: Range<usize>) -> usize {
        self.frames()
            .map_or(range.len(), |form| form.packed_before(range.end) - form.packed_before(range.start))
    }

    /// The data that depends on any of the `coded` bytes.
    pub fn data_of(&self, coded: Range<usize>) -> Range<usize> {
        self.form.as_ref().map_or(coded.clone(), |form| form.data_of(form.packed_of(coded)))
    }

    /// The least range of the data around `at` that a read gives: a block's worth, or a frame.
    pub fn grain_around(&self, at: usize) -> Range<usize> {
        let block = self.geometry.block();
        let frame =
            self.frames().and_then(|form| form.frames_for(at..at + 1).next()).filter(|frame| !frame.is_raw());
        frame.map_or(at / block * block..(at / block + 1) * block, |frame| frame.data)
    }

    /// Whether it is on fast disks, and has yet to be drained.
    pub fn is_fast(&self) -> bool {
        self.code.spec.kind == crate::code::Kind::Copies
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
        let Some(form) = &self.form else { return self.coded_run_around(at, longest) };
        let scaled = (longest as u64 * u64::from(self.packed_len()) / u64::from(self.len())) as usize;
        let run = self.data_of(self.coded_run_around(form.coded_at(form.packed_before(at)), scaled.max(1)));
        // Frames may have shrunk far more here than elsewhere, and padding belongs to no run.
        run.start.clamp(at.saturating_sub(longest), at)
            ..run.end.clamp(at + 1, at + 2 * longest).min(self.len() as usize)
    }

    fn coded_run_around(&self, at: usize, longest: usize) -> Range<usize> {
        let block = self.geometry.block();
        let plane = block * self.geometry.columns();
        let (whole, step) = if plane <= longest {
            (plane * self.code.shape.planes, longest / plane * plane)
        } else {
            (plane, self.geometry.columns().div_ceil(plane.div_ceil(longest)) * block)
        };
        let start = at - at % whole % step;
        start..(start + step).min((at / whole + 1) * whole).min(self.coded_len as usize)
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
        Segment::checked(code, record).map_err(|malformed| malformed.0)
    }
}
