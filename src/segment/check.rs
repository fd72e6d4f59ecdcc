//! Checking a whole segment: every checksum, and that parity agrees with data.

use super::rows::Rows;
use super::{Damage, Fault, Findings, Segment};
use crate::code::{Plane, ShardSet, Source};
use crate::pool::Pool;

/// Reads every available shard from its medium, and adds what is wrong to `findings`.
pub fn check(pool: &Pool, segment: &Segment, findings: &mut Findings) {
    let shape = segment.code.shape;
    let present = shape.all_shards().without(segment.unavailable(pool));
    let mut rows = Rows::whole(pool, segment, findings);
    rows.load(&shape.planes_of(present).collect::<Vec<Plane>>(), None);
    let whole = |&shard: &usize| {
        shape.planes_of(ShardSet::only(shard)).all(|plane| rows.loaded[&plane].bad.is_empty())
    };
    let whole: ShardSet = present.iter().filter(whole).collect();
    let disagreeing = disagreeing(&rows, whole);
    if disagreeing.is_empty() {
        return;
    }
    // The checksums hold, so the error happened in memory before they were made.
    // With two shards to spare, the one without which the rest agree is wrong.
    // Otherwise the first k, which readers have been getting, are taken as right.
    let culprit = |&shard: &usize| {
        whole.len() >= shape.data + 2
            && self::disagreeing(&rows, whole.without(ShardSet::only(shard))).is_empty()
    };
    let wrong = whole.iter().find(culprit).map_or(disagreeing, ShardSet::only);
    findings.damage.extend(wrong.iter().map(|shard| Damage { shard, fault: Fault::Blocks(1) }));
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
