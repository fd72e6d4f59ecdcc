//! Checking a whole segment: every checksum, and that parity agrees with data.

use super::forgery::Inquiry;
use super::rows::Rows;
use super::sums::{Folds, far_shards};
use super::{Fault, Findings, Segment};
use crate::code::{Plane, ShardSet, Source};
use crate::pool::Pool;

pub struct Verdict {
    /// Shards that were read whole and contradict no others, whatever the record says of them.
    pub present: ShardSet,
    /// Those of them that are cleared of damage too.
    pub sound: ShardSet,
    /// Shards contradict each other, and too few are here to tell which is wrong.
    pub undecided: bool,
}

/// The memory that [`check_by_folding`] takes, if that is worth a try: some disk computes, nothing is known to be
/// wrong with a shard that is here, and there are enough for each to have a witness.
pub fn memory_to_fold(pool: &Pool, segment: &Segment) -> Option<usize> {
    let reachable = segment.shards_where(|disk| pool.drive(disk).is_readable());
    let is_worth_it = !far_shards(pool, segment).is_empty()
        && reachable.len() > segment.code.shape.data
        && reachable.intersection(segment.absent.union(segment.damaged)).is_empty()
        && segment.lost.is_empty();
    is_worth_it.then(|| Folds::memory(pool, segment))
}

/// Has each disk verify and fold its shard. Unless all is well it gives no verdict, but the shards whose folds are at odds.
pub fn check_by_folding(
    pool: &Pool,
    segment: &Segment,
    findings: &mut Findings,
) -> Result<Verdict, ShardSet> {
    let reachable = segment.shards_where(|disk| pool.drive(disk).is_readable()).without(segment.absent);
    let folds = Folds::of(pool, segment, reachable, findings).ok_or(ShardSet::EMPTY)?;
    if !folds.agree(&segment.code, reachable) {
        return Err(folds.outlier(&segment.code).into_iter().collect());
    }
    Ok(Verdict { present: reachable, sound: reachable, undecided: false })
}

/// Reads every shard that can be reached from its medium, and adds what is wrong to `findings`.
pub fn check(pool: &Pool, segment: &Segment, findings: &mut Findings) -> Verdict {
    let shape = segment.code.shape;
    let reachable = segment.shards_where(|disk| pool.drive(disk).is_readable());
    let mut rows = Rows::whole(pool, segment, findings);
    rows.load(&shape.planes_of(reachable).collect::<Vec<Plane>>(), None);
    let is_whole = |&shard: &usize| {
        shape.planes_of(ShardSet::only(shard)).all(|plane| rows.loaded[&plane].bad.is_empty())
    };
    let whole: ShardSet = reachable.iter().filter(is_whole).collect();
    let expected = whole.without(segment.absent);
    let mut of_inquiry = Findings::default();
    let wrong = match segment.sealer(pool) {
        Some(sealer) => liars(&Inquiry { pool, segment, sealer: &sealer }, &rows, expected, &mut of_inquiry),
        None => wrong_ones(&rows, expected),
    };
    rows.findings.traffic += of_inquiry.traffic;
    rows.findings.faults.extend(of_inquiry.faults);
    let Some(wrong) = wrong else {
        return Verdict { present: ShardSet::EMPTY, sound: ShardSet::EMPTY, undecided: true };
    };
    let mut present = expected.without(wrong);
    let unexpected = whole.intersection(segment.absent);
    if !unexpected.is_empty() && disagreeing(&rows, present.union(unexpected)).is_empty() {
        present = present.union(unexpected);
    }
    // A shard that was once caught disagreeing has good checksums too, so only parity can clear it.
    let sound = if present.len() > shape.data { present } else { present.without(segment.damaged) };
    let unreported = wrong.without(findings.shards_with(|fault| matches!(fault, Fault::Forged(_))));
    findings.faults.extend(unreported.iter().map(|shard| (shard, Fault::Blocks(1))));
    Verdict { present, sound, undecided: false }
}

/// The shards that the key does not vouch for, if all that is wrong can be laid at their door.
fn liars(inquiry: &Inquiry, rows: &Rows, whole: ShardSet, findings: &mut Findings) -> Option<ShardSet> {
    let absent = rows.segment.absent;
    let mut doubted = inquiry.failing_units(rows, absent);
    // Where k shards hold a plane twice, no decoding looks at the second copy.
    let shape = rows.segment.code.shape;
    if shape.data * shape.planes > shape.data_planes || !disagreeing(rows, whole).is_empty() {
        doubted = (0..rows.segment.geometry.columns()).collect();
    }
    let liars = inquiry.about(&doubted, findings, |_, _| {});
    let is_explained = || {
        inquiry.failing_units(rows, absent.union(liars)).is_empty()
            && disagreeing(rows, whole.without(liars)).is_empty()
    };
    if doubted.is_empty() || is_explained() { Some(liars) } else { None }
}

/// Those of the `whole` shards that contradict the rest, if that can be told.
///
/// Their checksums hold, so the error happened in memory before those were made. With two shards
/// to spare, the one without which the rest agree is wrong. Failing that, a shard that is away may
/// yet decide. With all here, the first k, which readers have been getting, are taken as right.
fn wrong_ones(rows: &Rows, whole: ShardSet) -> Option<ShardSet> {
    let shape = rows.segment.code.shape;
    let at_odds = disagreeing(rows, whole);
    if at_odds.is_empty() {
        return Some(at_odds);
    }
    let is_culprit = |&shard: &usize| {
        whole.len() >= shape.data + 2 && disagreeing(rows, whole.without(ShardSet::only(shard))).is_empty()
    };
    whole.iter().find(is_culprit).map(ShardSet::only).or(if whole == shape.all_shards() {
        Some(at_odds)
    } else {
        None
    })
}

/// Those of `shards` past the first `k` that are not what the first `k` imply.
fn disagreeing(rows: &Rows, shards: ShardSet) -> ShardSet {
    let (segment, code) = (rows.segment, &rows.segment.code);
    let basis: ShardSet = shards.iter().take(code.shape.data).collect();
    let implied: Vec<Plane> = code.shape.planes_of(shards.without(basis)).collect();
    let plan = code.plan(&code.whole(shards.without(basis)), code.shape.all_shards().without(basis), &[]);
    let block = segment.geometry.block();
    let mut computed = vec![0; implied.len() * block];
    let mut wrong = ShardSet::EMPTY;
    for column in 0..segment.geometry.columns() {
        let stored = |plane: &Plane| rows.loaded[plane].block(column, segment);
        let inputs: Vec<&[u8]> = plan.reads.iter().map(stored).collect();
        plan.program.run(&inputs, &mut computed.chunks_mut(block).collect::<Vec<_>>());
        for (plane, source) in implied.iter().zip(&plan.sources) {
            let expected = match *source {
                Source::Read(input) => inputs[input],
                Source::Computed(output) => &computed[output * block..][..block],
                Source::Lost => continue,
            };
            if expected != stored(plane) {
                wrong.insert(code.shape.shard_of(*plane));
            }
        }
    }
    wrong
}
