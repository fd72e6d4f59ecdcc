//! Making shard files again from the others.

use serde::{Deserialize, Serialize};

use super::check::check;
use super::fetch::{Block, borrowed};
use super::layout::Stamp;
use super::rows::Rows;
use super::sums::far_shards;
use super::{Fault, Findings, Segment, route};
use crate::base::buffer::Buffer;
use crate::code::{Drift, Plan, ShardSet, runs};
use crate::pool::{DiskId, Lane, Pool};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Minimize {
    #[default]
    Read,
    Transfer,
}

pub struct Rebuilt {
    /// The wanted shards, by number.
    pub shards: Vec<(usize, Buffer)>,
    /// The segment with the auxiliary vectors that they carry.
    pub segment: Segment,
    /// Shards with blocks that could not be had. Those have wrong checksums on
    /// purpose, so that they read as lost and never as zeros.
    pub incomplete: ShardSet,
}

/// The runs that [`rebuild`] reads if it meets no fault and minimises that, each with its disk and its bytes.
pub fn runs_to_rebuild(pool: &Pool, segment: &Segment, wanted: ShardSet) -> Vec<(DiskId, usize)> {
    let code = &segment.code;
    let plan = code.plan(&code.whole(wanted), route::shards_to_avoid(pool, segment, wanted), &[]);
    let run = |run: std::ops::Range<usize>| {
        (
            segment.disks[code.shape.shard_of(plan.reads[run.start])],
            run.len() * segment.geometry.plane_bytes(),
        )
    };
    runs(code.shape, &plan.reads).map(run).collect()
}

/// Makes the `wanted` shards: a copy of each that is whole, a repair of the others.
pub fn rebuild(
    pool: &Pool,
    segment: &Segment,
    wanted: ShardSet,
    minimize: Minimize,
    findings: &mut Findings,
) -> Rebuilt {
    let (code, geometry) = (&segment.code, segment.geometry);
    let mut shards: Vec<(usize, Buffer)> =
        wanted.iter().map(|shard| (shard, Buffer::new(segment.shard_bytes()))).collect();
    let mut avoid = route::shards_to_avoid(pool, segment, wanted);
    if let Some(summing) = route::summing(pool, segment, wanted, minimize) {
        let repaired = with_drift(segment, Vec::from_iter(summing.repair.drift.clone()));
        let is_right = summing.run(pool, segment, &repaired.code, &mut shards[0].1, findings);
        if is_right == Some(true) {
            stamp(pool, &repaired, &mut shards, &[]);
            return Rebuilt { shards, segment: repaired, incomplete: ShardSet::EMPTY };
        }
        // What the disks store may be as wrong as their sums. A shard made of that would side with it.
        if is_right == Some(false) && check(pool, segment, findings).undecided {
            findings.is_undecided = true;
            return Rebuilt { shards: Vec::new(), segment: segment.clone(), incomplete: wanted };
        }
        let wrong = findings
            .shards_with(|fault| matches!(fault, Fault::WrongSum | Fault::Blocks(_) | Fault::Forged(_)));
        avoid = segment.unavailable(pool).union(segment.damaged).union(wrong);
    }
    let mut targets: Vec<&mut [u8]> =
        shards.iter_mut().flat_map(|shard| shard.1.chunks_mut(geometry.plane_bytes())).collect();
    let mut rows = Rows::whole(pool, segment, findings);
    rows.lane = Lane::Repair;
    // With no disk that computes, this machine plays the helpers' part, and counts what they would have sent.
    let may_pretend = minimize == Minimize::Transfer && far_shards(pool, segment).is_empty();
    // An exchange may change a shard, so it serves only where it cannot overwrite an old copy.
    let away = segment.shards_where(|disk| !pool.drive(disk).is_readable());
    let exchange = (may_pretend && away.includes(wanted))
        .then(|| code.exchange(wanted, code.shape.all_shards().without(avoid)))
        .flatten()
        .filter(|exchange| reads_cleanly(&mut rows, &exchange.plan));
    let (lost, saved, drift) = match exchange {
        Some(exchange) => {
            let columns: Vec<usize> = (0..geometry.columns()).collect();
            let lost =
                rows.deliver([(&exchange.plan, &columns[..])].into_iter(), &mut targets, geometry.stride());
            (lost, exchange.plan.reads.len() as i64 - exchange.transferred as i64, exchange.drift)
        }
        None => {
            let plans = rows.fetch(&code.whole(wanted), avoid, None);
            (rows.deliver(borrowed(&plans), &mut targets, geometry.stride()), 0, Vec::new())
        }
    };
    drop(rows);
    let segment = with_drift(segment, drift);
    stamp(pool, &segment, &mut shards, &lost);
    findings.spared += saved * geometry.plane_bytes() as i64;
    let incomplete = lost.iter().map(|block| shards[block.0 / code.shape.planes].0).collect();
    Rebuilt { shards, segment, incomplete }
}

fn reads_cleanly(rows: &mut Rows, plan: &Plan) -> bool {
    rows.load(&plan.reads, None);
    rows.loaded.values().all(|row| row.bad.is_empty())
}

fn with_drift(segment: &Segment, drift: Vec<Drift>) -> Segment {
    if drift.is_empty() {
        return segment.clone();
    }
    let mut record = segment.record.clone();
    record.drift.retain(|old| drift.iter().all(|new| new.shard != old.shard));
    record.drift.extend(drift);
    record.drift.sort_by_key(|drift| drift.shard);
    let drifted = Segment::try_from((segment.code.spec.clone(), record))
        .expect("an exchange gives vectors that fit its code");
    Segment { form: segment.form.clone(), ..drifted }
}

fn stamp(pool: &Pool, segment: &Segment, shards: &mut [(usize, Buffer)], lost: &[Block]) {
    let (planes, geometry) = (segment.code.shape.planes, segment.geometry);
    for (shard, bytes) in shards.iter_mut() {
        let stamp = Stamp::new(pool.id, segment, *shard);
        bytes
            .chunks_mut(geometry.stride())
            .enumerate()
            .for_each(|(index, framed)| stamp.apply(index, framed));
    }
    for &(plane, column) in lost {
        shards[plane / planes].1
            [plane % planes * geometry.plane_bytes() + column * geometry.stride() + geometry.block()] ^= 0xFF;
    }
}
