//! What each code costs at a shape, measured on its real plans, and the choice
//! that `--code auto` makes.

use super::spec::check_size;
use super::{Code, CodeError, CodeSpec, Kind, Shape, ShardSet, runs};

/// The most data planes at which a plane, and so a run, is still 256 KiB in the
/// largest segment that the default memory allows (128 MiB).
const MAX_AUTO_DATA_PLANES: usize = 512;
const LARGE_SEGMENT: usize = 128 << 20;
/// A hard disk streams this in the 5 ms that it takes to skip to a nearby run.
pub const BYTES_PER_RUN: usize = 1 << 20;

/// The cost of rebuilding one shard with all others present.
#[derive(Clone, Copy, Debug)]
pub struct Repair {
    pub planes_read: usize,
    pub planes_transferred: usize,
    /// What disks that compute send for it, unless they are asked for an inexact repair.
    pub planes_sent: usize,
    pub requests: usize,
    pub helpers: usize,
}

pub struct Costs {
    pub spec: CodeSpec,
    pub shape: Shape,
    /// By lost shard.
    pub repairs: Vec<Repair>,
}

impl Costs {
    pub fn of(spec: CodeSpec) -> Result<Costs, CodeError> {
        let code = Code::load(&spec)?;
        let shape = code.shape;
        let repair = |shard: usize| {
            let lost = ShardSet::only(shard);
            let plan = code.plan(&code.whole(lost), lost, &[]);
            let exchange = code.exchange(lost, shape.all_shards().without(lost));
            let exact = exchange.as_ref().filter(|exchange| exchange.drift.is_empty());
            Repair {
                planes_sent: exact.map_or(plan.reads.len(), |exchange| exchange.transferred),
                planes_read: plan.reads.len(),
                planes_transferred: exchange.map_or(plan.reads.len(), |exchange| exchange.transferred),
                requests: runs(shape, &plan.reads).count(),
                helpers: plan.reads.iter().map(|&plane| shape.shard_of(plane)).collect::<ShardSet>().len(),
            }
        };
        Ok(Costs { spec, shape, repairs: (0..shape.shards()).map(repair).collect() })
    }

    /// The mean of `planes` over `repairs`, in shards per shard rebuilt.
    pub fn mean(&self, repairs: &[Repair], planes: impl Fn(&Repair) -> usize) -> f64 {
        repairs.iter().map(planes).sum::<usize>() as f64 / (repairs.len() * self.shape.planes) as f64
    }

    /// What rebuilding each shard of a large segment in turn asks of hard disks, in bytes that they could stream instead.
    fn effort(&self) -> usize {
        let total = |cost: fn(&Repair) -> usize| self.repairs.iter().map(cost).sum::<usize>();
        total(|repair| repair.planes_read) * LARGE_SEGMENT / self.shape.data_planes
            + total(|repair| repair.requests) * BYTES_PER_RUN
    }

    /// The choice of `auto` among `codes`.
    pub fn best(codes: &[Costs]) -> Option<&Costs> {
        let eligible = |costs: &&Costs| {
            let shape = costs.shape;
            shape.data_planes == shape.data * shape.planes && shape.data_planes <= MAX_AUTO_DATA_PLANES
        };
        codes.iter().filter(eligible).min_by_key(|costs| costs.effort())
    }
}

/// The costs of every code that fits `data` + `parity`.
pub fn survey(data: usize, parity: usize) -> Result<Vec<Costs>, CodeError> {
    check_size(data, parity)?;
    Kind::ALL
        .into_iter()
        .filter_map(|kind| CodeSpec::design(kind, data, parity, None).ok())
        .map(Costs::of)
        .collect()
}

/// The spec for `kind`, or for the best code if `None`. A refusal names a code that fits.
pub fn choose(
    kind: Option<Kind>,
    data: usize,
    parity: usize,
    helpers: Option<usize>,
) -> Result<CodeSpec, CodeError> {
    let auto = || {
        let codes = survey(data, parity)?;
        Costs::best(&codes).map(|costs| costs.spec.clone()).ok_or(CodeError::Size { data, parity })
    };
    let Some(kind) = kind.or(helpers.map(|_| Kind::Miser)) else {
        return auto();
    };
    let mut designed = CodeSpec::design(kind, data, parity, helpers);
    if let Err(CodeError::Unfit { advice, .. }) = &mut designed {
        let fitting = auto()?.kind;
        *advice = format!(
            "; --code {fitting} fits, and `regenctl plan --disks {} --parity {parity}` lists the others",
            data + parity
        );
    }
    designed
}
