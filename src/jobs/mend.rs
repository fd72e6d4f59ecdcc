//! Putting one segment's shards where they belong: the work shared by rebuild,
//! scrub, draining and rebalancing.

use super::exposure::files_touching;
use super::{JobError, Tally};
use crate::code::ShardSet;
use crate::fs::{Allowance, Fs, Maintenance, Reach, Rewriter};
use crate::pool::{DiskId, Membership, Role};
use crate::segment::{self, Findings, Minimize, Segment, Urgency};

/// Shards to be written, each with the disk that is to get it.
pub type Deliveries = Vec<(usize, DiskId)>;

/// Where the shards of `segment` that are faulty, or on a disk that is leaving,
/// can go now. Their size is taken from `allowances`.
pub fn deliveries(segment: &Segment, membership: &Membership, allowances: &mut [Allowance]) -> Deliveries {
    let mut deliveries: Deliveries = Vec::new();
    for (shard, &disk) in segment.disks.iter().enumerate() {
        let free_of_it = |allowance: &&mut Allowance| {
            !segment.disks.contains(&allowance.disk)
                && deliveries.iter().all(|taken| taken.1 != allowance.disk)
        };
        let (home, allowance) = match membership.role(disk) {
            Some(Role::Active) if segment.absent.union(segment.damaged).contains(shard) => {
                (Some(disk), allowances.iter_mut().find(|allowance| allowance.disk == disk))
            }
            Some(Role::Active) => continue,
            role => {
                let successor = if let Some(Role::Leaving { successor }) = role { successor } else { None };
                let rank =
                    |other: &&mut Allowance| (Some(other.disk) == successor, other.writable, other.free());
                (successor, allowances.iter_mut().filter(free_of_it).max_by_key(rank))
            }
        };
        let Some(allowance) = allowance else { continue };
        // A disk that was filled up to its reserve must be able to take all its shards back.
        let reach = if Some(allowance.disk) == home { Reach::IntoScratch } else { Reach::UpToReserve };
        if allowance.take(segment.shard_bytes(), reach) {
            deliveries.push((shard, allowance.disk));
        }
    }
    deliveries
}

/// Makes and stores the shards of `deliveries`, and gives those that are now
/// whole and recorded.
pub fn deliver(
    fs: &Fs,
    _: &Maintenance,
    segment: &Segment,
    deliveries: &[(usize, DiskId)],
    minimize: Minimize,
    tally: &mut Tally,
) -> ShardSet {
    let shape = segment.code.shape;
    if deliveries.is_empty() || segment.unavailable(&fs.pool).len() > shape.parity {
        return ShardSet::EMPTY;
    }
    let _loan = fs.workspace((shape.data + deliveries.len()) * segment.shard_bytes());
    let mut findings = Findings::default();
    let rebuilt = segment::rebuild(
        &fs.pool,
        segment,
        deliveries.iter().map(|delivery| delivery.0).collect(),
        minimize,
        &mut findings,
    );
    fs.report(segment, &findings, &[]);
    tally.bytes_read += findings.traffic.bytes;
    tally.read_requests += findings.traffic.requests;
    tally.bytes_transferred += rebuilt.transferred;
    // Blocks that lack only a disk which has just gone are not lost, and must not be written off.
    if rebuilt.incomplete
        && fs.segment(segment.id).is_none_or(|now| now.unavailable(&fs.pool).len() > shape.parity)
    {
        return ShardSet::EMPTY;
    }
    let mut placed = rebuilt.segment;
    deliveries.iter().for_each(|&(shard, disk)| placed.record.disks[shard] = disk);
    let stored = segment::store(&fs.pool, &placed, rebuilt.shards);
    tally.bytes_written += (stored.len() * segment.shard_bytes()) as u64;
    tally.reed_solomon_bytes += (shape.data * segment.shard_bytes()) as u64;
    fs.record_repair(&placed, |record| {
        stored.iter().for_each(|shard| record.disks[shard] = placed.disks[shard]);
        record.absent = record.absent.without(stored);
        record.damaged =
            if rebuilt.incomplete { record.damaged.union(stored) } else { record.damaged.without(stored) };
        record.drift.retain(|drift| !stored.contains(drift.shard.into()));
        record.drift.extend(placed.drift.iter().filter(|drift| stored.contains(drift.shard.into())).cloned());
        record.drift.sort_by_key(|drift| drift.shard);
    });
    if rebuilt.incomplete || !segment.lost.is_empty() {
        reassess(fs, segment);
    }
    if rebuilt.incomplete { ShardSet::EMPTY } else { stored }
}

/// Finds out afresh which ranges of a segment are beyond repair.
pub fn reassess(fs: &Fs, segment: &Segment) {
    let Some(now) = fs.segment(segment.id) else { return };
    let lost =
        segment::read(&fs.pool, &now, 0..now.len as usize, Urgency::Background, &mut Findings::default())
            .err();
    if now.unavailable(&fs.pool).len() <= now.code.shape.parity {
        fs.update_segment(now.id, |record| {
            record.lost.clear();
            record.add_lost(&lost.unwrap_or_default());
        });
    }
}

/// Replaces a segment that repair cannot make whole, if no file needs what it has lost.
/// Tells whether it is gone. The caller does not hold the maintenance lock.
pub fn abandon_if_harmless(fs: &Fs, segment: &Segment) -> Result<bool, JobError> {
    let Some(now) = fs.segment(segment.id) else { return Ok(true) };
    let everywhere = now.unavailable(&fs.pool).is_empty();
    if everywhere && !now.damaged.is_empty() && files_touching(fs, &now, &now.lost).is_empty() {
        let mut rewriter = Rewriter::evacuating(&now);
        while rewriter.step(fs)?.is_some() {}
    }
    Ok(fs.segment(segment.id).is_none())
}
