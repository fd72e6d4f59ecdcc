//! Putting one segment's shards where they belong: the work shared by rebuild,
//! scrub, draining and rebalancing.
//!
//! A shard that could not be made whole never takes the place of an old one.

use std::io::ErrorKind;

use super::{JobError, Tally};
use crate::base::buffer::Buffer;
use crate::code::ShardSet;
use crate::disk::Access;
use crate::pool::{DiskId, Lane, Membership, Role};
use crate::segment::{self, Findings, Minimize, Segment, ShardName};
use crate::store::{Allowance, Maintenance, Reach, Rewriter, Store, StoreError};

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
    store: &Store,
    _: &Maintenance,
    segment: &Segment,
    deliveries: &[(usize, DiskId)],
    minimize: Minimize,
    tally: &mut Tally,
) -> ShardSet {
    let shape = segment.code.shape;
    if deliveries.is_empty() || segment.unavailable(&store.pool).len() > shape.parity {
        return ShardSet::EMPTY;
    }
    let loan = store.workspace((shape.data + deliveries.len()) * segment.shard_bytes());
    let mut findings = Findings::default();
    let turn = store.turn_to_fetch();
    let rebuilt = segment::rebuild(
        &store.pool,
        segment,
        deliveries.iter().map(|delivery| delivery.0).collect(),
        minimize,
        &mut findings,
    );
    drop(turn);
    store.report(segment, &findings);
    tally.bytes_read += findings.traffic.bytes;
    tally.read_requests += findings.traffic.requests;
    tally.bytes_transferred += rebuilt.transferred;
    let mut placed = rebuilt.segment;
    deliveries.iter().for_each(|&(shard, disk)| placed.record.disks[shard] = disk);
    let final_loss = store.segment(segment.id).is_some_and(|now| findings.are_conclusive(now.damaged))
        && lacks_no_disk(store, segment);
    let is_worth_storing = |&(shard, _): &(usize, Buffer)| {
        !rebuilt.incomplete.contains(shard)
            || (final_loss && displaces_nothing(store, segment, &placed, shard))
    };
    let stored = segment::store(
        &store.pool,
        &placed,
        rebuilt.shards.into_iter().filter(is_worth_storing).collect::<Vec<_>>(),
    );
    drop(loan);
    let whole = stored.without(rebuilt.incomplete);
    tally.bytes_written += (stored.len() * segment.shard_bytes()) as u64;
    if !stored.is_empty() {
        tally.reed_solomon_bytes += (shape.data * segment.shard_bytes()) as u64;
    }
    store.record_repair(&placed, |record| {
        stored.iter().for_each(|shard| record.disks[shard] = placed.disks[shard]);
        record.absent = record.absent.without(stored);
        record.damaged = record.damaged.union(stored).without(whole);
        record.drift.retain(|drift| !stored.contains(drift.shard.into()));
        record.drift.extend(placed.drift.iter().filter(|drift| stored.contains(drift.shard.into())).cloned());
        record.drift.sort_by_key(|drift| drift.shard);
    });
    store.suspects().clear(segment.id, stored);
    store.reassess(segment);
    whole
}

/// Whether no active disk with a shard of `segment` is away. One that is may still come back.
fn lacks_no_disk(store: &Store, segment: &Segment) -> bool {
    let membership = &store.settings().membership;
    let is_away = |disk| membership.role(disk) == Some(Role::Active) && !store.pool.drive(disk).is_readable();
    segment.shards_where(is_away).is_empty()
}

/// Whether a shard with holes can be stored as `placed` says without giving up a block that may
/// still exist: its old disk was emptied where it stood, and no file is in the way.
fn displaces_nothing(store: &Store, segment: &Segment, placed: &Segment, shard: usize) -> bool {
    let old = segment.disks[shard];
    let new = placed.disks[shard];
    let membership = &store.settings().membership;
    let location = |disk| membership.get(disk).map(|member| &member.location);
    if old == new || location(old) != location(new) {
        return false;
    }
    let name = ShardName { segment: segment.id, shard }.to_string();
    let found =
        store.pool.drive(new).submit(Lane::Chores, move |disk| disk.read(&name, 0..1, Access::Cached)).wait();
    found.is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

/// Gives full protection to all that can be read of a segment which repair cannot make whole.
/// Its shards stay as they are for as long as a file needs what it has lost. Tells whether it is gone.
pub fn evacuate(store: &Store, segment: &Segment) -> Result<bool, JobError> {
    let Some(now) = store.segment(segment.id) else { return Ok(true) };
    if !now.lost.is_empty() && lacks_no_disk(store, &now) {
        let mut rewriter = Rewriter::evacuating(store, &now);
        loop {
            match rewriter.step(store) {
                Ok(Some(_)) => {}
                Ok(None) | Err(StoreError::NoSpace) => break,
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(store.segment(segment.id).is_none())
}
