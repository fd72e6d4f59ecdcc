//! Choosing the repair that sends least, where some of a segment's disks compute.

use super::sums::{Summing, backing, far_shards};
use super::{Minimize, Segment};
use crate::code::{ShardSet, Source};
use crate::pool::Pool;

/// The bytes that cross links if `wanted` is made by reading, without `avoid`. `None` if it cannot be.
fn cost_of_reading(pool: &Pool, segment: &Segment, wanted: ShardSet, avoid: ShardSet) -> Option<usize> {
    let code = &segment.code;
    let plan = code.plan(&code.whole(wanted), avoid, &[]);
    let remote = segment.shards_where(|disk| pool.drive(disk).backing().is_remote());
    let planes = plan.reads.iter().filter(|&&plane| remote.contains(code.shape.shard_of(plane))).count();
    (!plan.sources.contains(&Source::Lost)).then(|| planes * segment.geometry.plane_bytes())
}

/// The shards that a repair by reading does best without: the faulty ones, and far ones if local disks can stand in.
pub fn shards_to_avoid(pool: &Pool, segment: &Segment, wanted: ShardSet) -> ShardSet {
    let faulty = segment.unavailable(pool).union(segment.damaged);
    if far_shards(pool, segment).is_empty() {
        return faulty;
    }
    let shape = segment.code.shape;
    let intact = shape.all_shards().without(faulty);
    let remote = intact.iter().filter(|&shard| backing(pool, segment, shard).is_remote());
    let surplus: ShardSet = remote.take(intact.len().saturating_sub(shape.data)).collect();
    let cost = |avoid: &ShardSet| cost_of_reading(pool, segment, wanted, *avoid).unwrap_or(usize::MAX);
    [faulty, faulty.union(surplus)].into_iter().min_by_key(cost).unwrap_or(faulty)
}

/// The repair from sums, if that sends less than reading does.
///
/// Two newcomers of `cooperative` save only what they would send each other, and one machine makes both.
pub fn summing(pool: &Pool, segment: &Segment, wanted: ShardSet, minimize: Minimize) -> Option<Summing> {
    let [lost] = wanted.iter().collect::<Vec<_>>()[..] else { return None };
    let faulty = segment.unavailable(pool).union(segment.damaged);
    let witnesses = segment.code.shape.all_shards().without(faulty).without(wanted);
    if far_shards(pool, segment).intersection(witnesses).is_empty() {
        return None;
    }
    let repair = segment.code.summed_repair(lost, witnesses)?;
    // An inexact repair changes the shard, so it serves only where it cannot overwrite an old copy.
    let may_drift = minimize == Minimize::Transfer && !pool.drive(segment.disks[lost]).is_readable();
    if repair.drift.is_some() && !may_drift {
        return None;
    }
    let summing = Summing { repair, witnesses };
    let reading = cost_of_reading(pool, segment, wanted, shards_to_avoid(pool, segment, wanted))?;
    (summing.cost(pool, segment) < reading).then_some(summing)
}
