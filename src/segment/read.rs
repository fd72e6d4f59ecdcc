//! Reading a range of a segment's data.

use std::ops::Range;
use std::time::Duration;

use super::compress::{inflate, packed_for};
use super::fetch::borrowed;
use super::rows::{Patience, Rows};
use super::sealed::unseal;
use super::{Findings, Segment, Verified};
use crate::base::buffer::Buffer;
use crate::code::{ShardSet, Want};
use crate::disk::Access;
use crate::pool::{Lane, Pool};

/// From this size on, a read skips the kernel's cache of the shard file.
pub(super) const DIRECT_FROM: usize = 256 << 10;
/// A read goes round a disk that has not answered after this long, or ten usual reads if longer.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// How long a read that is getting on is waited for, where going round it would gain little.
const LONG_PATIENCE: Duration = Duration::from_secs(10);
/// A disk is slow if its reads take this long, and twenty times those of the others.
const SLOW_FROM: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Someone is waiting: go round slow disks.
    Foreground,
    /// The same, but a lone request runs on the calling thread, which the caller can spare if it hangs.
    Watched,
    /// Someone will soon be waiting. It takes its turn at a disk, and goes round one that is silent.
    Ahead,
    Background,
}

/// Bytes `range` of the segment, or the parts of it that cannot be had.
pub fn read(
    pool: &Pool,
    segment: &Segment,
    range: Range<usize>,
    urgency: Urgency,
    findings: &mut Findings,
) -> Result<Verified, Vec<Range<usize>>> {
    let (bytes, lost) = salvage(pool, segment, range, urgency, findings);
    if lost.is_empty() { Ok(bytes) } else { Err(lost) }
}

/// Bytes `range` of the segment, and the ranges that are lost and left as zeros.
pub fn salvage(
    pool: &Pool,
    segment: &Segment,
    range: Range<usize>,
    urgency: Urgency,
    findings: &mut Findings,
) -> (Verified, Vec<Range<usize>>) {
    decode(pool, segment, range, findings, |range, findings| {
        salvage_coded(pool, segment, range, urgency, findings)
    })
}

/// The same from the coded bytes that `read_coded` gives.
pub(super) fn decode(
    pool: &Pool,
    segment: &Segment,
    range: Range<usize>,
    findings: &mut Findings,
    read_coded: impl FnOnce(Range<usize>, &mut Findings) -> (Verified, Vec<Range<usize>>),
) -> (Verified, Vec<Range<usize>>) {
    let read_packed = |range: Range<usize>| match segment.sealer(pool) {
        _ if range.is_empty() => (Verified::new(1), Vec::new()),
        Some(sealer) => unseal(pool, segment, &sealer, range, findings, read_coded),
        None => read_coded(range, findings),
    };
    let Some(form) = segment.frames() else { return read_packed(range) };
    let (packed, lost) = read_packed(packed_for(form, range.clone()));
    inflate(form, range, &packed, &lost)
}

pub(super) fn salvage_coded(
    pool: &Pool,
    segment: &Segment,
    range: Range<usize>,
    urgency: Urgency,
    findings: &mut Findings,
) -> (Verified, Vec<Range<usize>>) {
    let (block, width) = (segment.geometry.block(), segment.geometry.columns());
    let (slow, patience) = slow_shards(pool, segment, urgency);
    let avoid = slow.union(segment.absent).union(segment.damaged);
    let is_whole = avoid.union(segment.unavailable(pool)).is_empty();
    let access = match urgency {
        Urgency::Ahead | Urgency::Background if range.len() >= DIRECT_FROM => Access::Streaming,
        _ if range.len() >= DIRECT_FROM || !is_whole => Access::Direct,
        // The kernel's own read-ahead would fetch the same bytes.
        Urgency::Ahead => Access::Direct,
        _ => Access::Cached,
    };
    let blocks = range.start / block..range.end.div_ceil(block);
    let mut verified = Verified::new(block);
    let mut lost = Vec::new();
    let mut at = blocks.start;
    // At most three rectangles: the end of a plane, whole planes, the start of a plane.
    while at < blocks.end {
        let (first, start) = (at / width, at % width);
        let columns = start..width.min(start + blocks.end - at);
        let planes = if columns.len() == width { (blocks.end - at) / width } else { 1 };
        let wanted: Vec<Want> = (first..first + planes).map(Want::Data).collect();
        let mut rows = Rows::new(pool, segment, columns.clone(), access, findings);
        rows.may_hang = urgency == Urgency::Watched;
        let plans = rows.fetch(&wanted, avoid, patience);
        if let Some(stored) = rows.as_stored(&plans) {
            for (plane, framed) in stored.into_iter().enumerate() {
                verified.push(at + plane * width, segment.geometry.stride(), framed);
            }
        } else {
            let mut decoded = Buffer::new(planes * columns.len() * block);
            let mut targets: Vec<&mut [u8]> = decoded.chunks_mut(columns.len() * block).collect();
            for (plane, column) in rows.deliver(borrowed(&plans), &mut targets, block) {
                let start = (at + plane * width + column) * block;
                lost.push(start.max(range.start)..(start + block).min(range.end));
            }
            verified.push(at, block, decoded.freeze());
        }
        at += planes * columns.len();
    }
    (verified, lost)
}

/// The shards whose disks are stuck or far slower than the rest, and how long to wait for the others.
fn slow_shards(pool: &Pool, segment: &Segment, urgency: Urgency) -> (ShardSet, Option<Patience>) {
    if !pool.env.timed || urgency == Urgency::Background {
        return (ShardSet::EMPTY, None);
    }
    let drives: Vec<_> = segment.disks.iter().map(|&disk| pool.drive(disk)).collect();
    let mut paces: Vec<Duration> = drives.iter().filter_map(|drive| drive.last_pace()).collect();
    paces.sort_unstable();
    let usual = paces.get(paces.len().saturating_sub(1) / 2).copied().unwrap_or_default();
    let silent = PATIENCE.max(usual * 10);
    // Going round a disk behind a link helps only if the other shards need not cross it too.
    let remote = drives.iter().filter(|drive| drive.backing().is_remote()).count();
    let can_wait = remote > segment.code.shape.parity || (remote == 0 && urgency == Urgency::Ahead);
    let moving = if can_wait { silent.max(LONG_PATIENCE) } else { silent };
    let slow = |&shard: &usize| {
        drives[shard].stalled_for(Some(Lane::Read)) > Some(silent)
            || drives[shard].reading_for() > Some(moving)
            || drives[shard].pace() > Some(SLOW_FROM.max(usual * 20))
    };
    ((0..drives.len()).filter(slow).collect(), Some(Patience { silent, moving }))
}
