//! The planner: which planes to read for the wanted ones, and what to compute.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::construction::single;
use super::{Code, Plane, ShardSet, runs};
use crate::gf::{Program, ProgramBuilder, Slot, Span, Sum};

/// How many sets of `k` shards are compared for a read of less than a shard.
const MAX_CANDIDATES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Want {
    /// A plane of the segment's data, wherever it is to be had.
    Data(usize),
    /// A plane as a shard stores it.
    Stored(Plane),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// This entry of [`Plan::reads`], as it is.
    Read(usize),
    /// This output of [`Plan::program`].
    Computed(usize),
    Lost,
}

pub struct Plan {
    /// The planes to read, ascending. They are the program's inputs.
    pub reads: Vec<Plane>,
    /// Where each wanted plane comes from.
    pub sources: Vec<Source>,
    pub program: Program,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Request {
    wanted: Vec<Want>,
    offline: ShardSet,
    bad: Vec<Plane>,
}

/// For each wanted plane, the weighted planes that it is the sum of.
type Solution = Vec<Option<Vec<(Plane, u8)>>>;

fn planes_in(solution: &Solution) -> Vec<Plane> {
    let planes: BTreeSet<Plane> = solution.iter().flatten().flatten().map(|term| term.0).collect();
    planes.into_iter().collect()
}

impl Code {
    /// The plan that reads least for `wanted`, without the `offline` shards and
    /// the `bad` planes (ascending). What cannot be had is marked lost.
    pub fn plan(&self, wanted: &[Want], offline: ShardSet, bad: &[Plane]) -> Arc<Plan> {
        let request = Request { wanted: wanted.to_vec(), offline, bad: bad.to_vec() };
        if let Some(plan) = self.plans.lock().get(&request) {
            return plan.clone();
        }
        let plan = Arc::new(compile(&self.solve(&request)));
        self.plans.lock().put(request, plan.clone());
        plan
    }

    /// Every plane of `shards`, as wanted planes.
    pub fn whole(&self, shards: ShardSet) -> Vec<Want> {
        self.shape.planes_of(shards).map(Want::Stored).collect()
    }

    fn solve(&self, request: &Request) -> Solution {
        let shape = self.shape;
        let usable = |plane: &Plane| {
            !request.offline.contains(shape.shard_of(*plane)) && request.bad.binary_search(plane).is_err()
        };
        let stored = |want: &Want| match *want {
            Want::Data(index) => self.home(index),
            Want::Stored(plane) => Some(plane),
        };
        let direct: Vec<Option<Plane>> =
            request.wanted.iter().map(|want| stored(want).filter(usable)).collect();
        let missing = direct.iter().filter(|plane| plane.is_none()).count();
        if missing == 0 {
            return direct.iter().map(|plane| plane.map(|plane| vec![(plane, 1)])).collect();
        }
        let intact = shape
            .all_shards()
            .without(request.offline)
            .without(request.bad.iter().map(|&p| shape.shard_of(p)).collect());
        let lost = request.wanted.iter().filter_map(stored).filter(|plane| !usable(plane));
        let lost: ShardSet = lost.map(|plane| shape.shard_of(plane)).collect();
        let cheap = single(lost)
            .and_then(|lost| self.construction.repair(lost, intact))
            .filter(|planes| planes.iter().all(usable));
        let choices = if missing >= shape.planes { 1 } else { MAX_CANDIDATES };
        let any_k = intact.subsets(shape.data).take(choices).map(|shards| shape.planes_of(shards).collect());
        let attempt = |helpers: Vec<Plane>| self.express(&request.wanted, &direct, helpers);
        let complete = cheap
            .into_iter()
            .chain(any_k)
            .map(attempt)
            .filter(|solution| solution.iter().all(Option::is_some));
        let cost = |solution: &Solution| {
            let planes = planes_in(solution);
            (planes.len(), runs(shape, &planes).count())
        };
        // With fewer than k whole shards, the good planes of damaged ones may still do.
        complete.min_by_key(cost).unwrap_or_else(|| attempt(shape.all_planes().filter(usable).collect()))
    }

    /// Expresses the wanted planes by those read `direct`ly and by `helpers`.
    fn express(&self, wanted: &[Want], direct: &[Option<Plane>], helpers: Vec<Plane>) -> Solution {
        let known: Vec<Plane> = direct.iter().flatten().copied().chain(helpers).collect();
        let rows: Vec<&[u8]> = known.iter().map(|&plane| self.row(plane)).collect();
        let span = Span::new(self.shape.data_planes, &rows);
        let solve = |(want, direct): (&Want, &Option<Plane>)| {
            if let Some(plane) = direct {
                return Some(vec![(*plane, 1)]);
            }
            let terms = match *want {
                Want::Stored(plane) => span.express(self.row(plane)),
                Want::Data(index) => span
                    .express(&(0..self.shape.data_planes).map(|i| u8::from(i == index)).collect::<Vec<_>>()),
            };
            Some(terms?.into_iter().map(|(index, weight)| (known[index], weight)).collect())
        };
        wanted.iter().zip(direct).map(solve).collect()
    }
}

fn compile(solution: &Solution) -> Plan {
    let reads = planes_in(solution);
    let inputs: BTreeMap<Plane, usize> = reads.iter().copied().zip(0..).collect();
    let mut sums = Vec::new();
    let mut source = |terms: &Option<Vec<(Plane, u8)>>| match terms.as_deref() {
        None => Source::Lost,
        Some([(plane, 1)]) => Source::Read(inputs[plane]),
        Some(terms) => {
            let terms = terms.iter().map(|(plane, weight)| (Slot::Input(inputs[plane]), *weight)).collect();
            sums.push(Sum { target: Slot::Output(sums.len()), terms });
            Source::Computed(sums.len() - 1)
        }
    };
    let sources = solution.iter().map(&mut source).collect();
    let mut builder = ProgramBuilder::default();
    builder.stage(sums);
    Plan { reads, sources, program: builder.finish() }
}
