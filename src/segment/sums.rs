//! Having disks compute, so that little crosses their links: a check of a segment by folding, and a repair from sums.
//!
//! No answer is believed. The folds must be a column of the code, and the seed of those that vouch for a repair is
//! drawn only when the sums are in. If anything is amiss, the caller reads the shards themselves.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::findings::{Fault, Findings, Traffic};
use super::{Segment, ShardName};
use crate::base::buffer::Buffer;
use crate::code::{Code, Plane, ShardSet, Source, SummedRepair, Want};
use crate::crypto::Salt;
use crate::disk::sum::{FOLD, Folder, Grid, SUMMED_AT_ONCE, Seed, Stamp, SumOrder, Terms};
use crate::disk::{Access, Backing, Disk};
use crate::gf::Kernel;
use crate::pool::{Lane, Pool};

fn grid(segment: &Segment) -> Grid {
    let geometry = segment.geometry;
    Grid { planes: segment.code.shape.planes, columns: geometry.columns(), block: geometry.block() }
}

pub fn backing(pool: &Pool, segment: &Segment, shard: usize) -> Backing {
    pool.drive(segment.disks[shard]).backing()
}

/// The shards that are within reach on disks which compute.
pub fn far_shards(pool: &Pool, segment: &Segment) -> ShardSet {
    segment.shards_where(|disk| {
        let drive = pool.drive(disk);
        drive.is_readable() && drive.backing() == Backing::Far
    })
}

/// The answer of each shard, if every one has given one.
fn ask(
    (pool, segment): (&Pool, &Segment),
    questions: impl Iterator<Item = (usize, Terms)>,
    (access, lane): (Access, Lane),
    findings: &mut Findings,
) -> Option<BTreeMap<usize, Bytes>> {
    let start = |(shard, terms): (usize, Terms)| {
        let order =
            SumOrder::try_from((Stamp::new(pool.id, segment, shard), grid(segment), terms, access)).ok()?;
        let (name, len) = (ShardName { segment: segment.id, shard }.to_string(), order.result_len());
        let is_far = backing(pool, segment, shard) == Backing::Far;
        let work =
            move |disk: &dyn Disk| if is_far { disk.sum(&name, &order) } else { order.compute(disk, &name) };
        Some((shard, is_far, len, pool.drive(segment.disks[shard]).submit(lane, work)))
    };
    let asked: Vec<_> = questions.map(start).collect::<Option<_>>()?;
    let (count, mut answers) = (asked.len(), BTreeMap::new());
    for (shard, is_far, len, pending) in asked {
        if let Ok(Some(answer)) = pending.wait()
            && answer.len() == len
        {
            let bytes = segment.shard_bytes() as u64;
            findings.traffic += Traffic { bytes, requests: 1 };
            findings.spared += if is_far { bytes as i64 - len as i64 } else { 0 };
            answers.insert(shard, answer);
        }
    }
    (answers.len() == count).then_some(answers)
}

/// By shard, one for each of its planes.
pub struct Folds(BTreeMap<usize, Bytes>);

impl Folds {
    /// Those of `shards`, unless one has a bad block or does not answer.
    pub fn of(pool: &Pool, segment: &Segment, shards: ShardSet, findings: &mut Findings) -> Option<Folds> {
        let seed: Seed = Salt::fresh().0;
        let questions = shards.iter().map(|shard| (shard, Terms::Folds(seed)));
        ask((pool, segment), questions, (Access::Streaming, Lane::Read), findings).map(Folds)
    }

    /// The memory that this takes.
    pub fn memory(pool: &Pool, segment: &Segment) -> usize {
        let near = segment.disks.len() - far_shards(pool, segment).len();
        near * segment.shard_bytes().min(SUMMED_AT_ONCE)
            + segment.disks.len() * segment.code.shape.planes * FOLD
    }

    fn shards(&self) -> ShardSet {
        self.0.keys().copied().collect()
    }

    fn plane(&self, code: &Code, plane: Plane) -> &[u8] {
        &self.0[&code.shape.shard_of(plane)][code.shape.position_of(plane) * FOLD..][..FOLD]
    }

    /// Whether those of `shards`, which must be more than `k`, are a column of `code`.
    pub fn agree(&self, code: &Code, shards: ShardSet) -> bool {
        let shape = code.shape;
        let wanted: Vec<Want> = (0..shape.data_planes).map(Want::Data).collect();
        let plan = code.plan(&wanted, shape.all_shards().without(shards), &[]);
        if shards.len() <= shape.data || plan.sources.contains(&Source::Lost) {
            return false;
        }
        let inputs: Vec<&[u8]> = plan.reads.iter().map(|&plane| self.plane(code, plane)).collect();
        let mut decoded =
            vec![0; FOLD * plan.sources.iter().filter(|s| matches!(s, Source::Computed(_))).count()];
        plan.program.run(&inputs, &mut decoded.chunks_mut(FOLD).collect::<Vec<_>>());
        let datum = |source: &Source| match *source {
            Source::Read(input) => inputs[input],
            Source::Computed(output) => &decoded[output * FOLD..][..FOLD],
            Source::Lost => unreachable!("that was ruled out"),
        };
        let data: Vec<&[u8]> = plan.sources.iter().map(datum).collect();
        let encoder = code.encoder_with_drift();
        let mut coded = vec![0; encoder.outputs.len() * FOLD];
        encoder.program.run(&data, &mut coded.chunks_mut(FOLD).collect::<Vec<_>>());
        let expected = encoder.homes.iter().zip(data).chain(encoder.outputs.iter().zip(coded.chunks(FOLD)));
        expected
            .filter(|(plane, _)| shards.contains(shape.shard_of(**plane)))
            .all(|(plane, fold)| self.plane(code, *plane) == fold)
    }

    /// The one shard without which the others agree, if they do not with it.
    pub fn outlier(&self, code: &Code) -> Option<usize> {
        let shards = self.shards();
        if self.agree(code, shards) {
            return None;
        }
        shards.iter().find(|&shard| self.agree(code, shards.without(ShardSet::only(shard))))
    }
}

/// A repair of one shard from sums, and the shards whose folds vouch for it.
pub struct Summing {
    pub repair: SummedRepair,
    pub witnesses: ShardSet,
}

impl Summing {
    /// The bytes that would cross links.
    pub fn cost(&self, pool: &Pool, segment: &Segment) -> usize {
        let Grid { planes, columns, block } = grid(segment);
        let of = |shard: usize, len: usize| match backing(pool, segment, shard) {
            Backing::Local => 0,
            Backing::Far => len,
            Backing::Network | Backing::Bucket { .. } => segment.shard_bytes(),
        };
        let sums = self.repair.sums.iter().map(|sum| of(sum.0, columns * block));
        sums.chain(self.witnesses.iter().map(|shard| of(shard, planes * FOLD))).sum()
    }

    /// Fills in the blocks of `target`, which is to be a shard of `code`. Tells whether they are right, if all disks answer.
    pub fn run(
        &self,
        pool: &Pool,
        segment: &Segment,
        code: &Code,
        target: &mut Buffer,
        findings: &mut Findings,
    ) -> Option<bool> {
        let (geometry, repair) = (segment.geometry, &self.repair);
        let (block, stride) = (geometry.block(), geometry.stride());
        // Through the cache, so that the fold need not read the medium again.
        let manner = (Access::Cached, Lane::Repair);
        let questions = repair.sums.iter().map(|(shard, weights)| (*shard, Terms::Planes(weights.clone())));
        let sums = ask((pool, segment), questions, manner, findings)?;
        for column in 0..geometry.columns() {
            let inputs: Vec<&[u8]> =
                repair.sums.iter().map(|sum| &sums[&sum.0][column * block..][..block]).collect();
            let planes = target.chunks_mut(geometry.plane_bytes());
            let mut outputs: Vec<&mut [u8]> =
                planes.map(|plane| &mut plane[column * stride..][..block]).collect();
            repair.program.run(&inputs, &mut outputs);
        }

        let seed: Seed = Salt::fresh().0;
        let questions = self.witnesses.iter().map(|shard| (shard, Terms::Folds(seed)));
        let mut folds = Folds(ask((pool, segment), questions, manner, &mut Findings::default())?);
        let sent = self.witnesses.intersection(far_shards(pool, segment)).len() * code.shape.planes * FOLD;
        findings.spared -= sent as i64;
        let mut folder = Folder::new(&seed, grid(segment));
        let fold = |plane: &[u8]| folder.fold(plane.chunks(stride).map(|framed| &framed[..block]));
        folds.0.insert(repair.lost, target.chunks(geometry.plane_bytes()).flat_map(fold).collect());
        if folds.agree(code, folds.shards()) {
            return Some(true);
        }

        folds.0.remove(&repair.lost);
        let contradicts_itself = |(shard, weights): &&(usize, Vec<u8>)| {
            let mut difference = folder.fold(sums[shard].chunks(block));
            let terms = weights.iter().zip(folds.0[shard].chunks(FOLD));
            terms.for_each(|(&weight, fold)| Kernel::fastest().mul_add(&mut difference, weight, fold));
            difference != [0; FOLD]
        };
        let wrong: ShardSet = repair
            .sums
            .iter()
            .filter(contradicts_itself)
            .map(|sum| sum.0)
            .chain(folds.outlier(code))
            .collect();
        findings.faults.extend(wrong.iter().map(|shard| (shard, Fault::WrongSum)));
        Some(false)
    }
}
