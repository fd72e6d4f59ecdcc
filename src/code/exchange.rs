//! Plans that minimise transfer: each helper sums its planes into one, and each
//! newcomer solves from nothing but what it was sent.

use std::collections::BTreeSet;

use super::construction::Newcomer;
use super::{Code, Drift, Plan, Plane, ShardSet, Source};
use crate::gf::{Kernel, Program, ProgramBuilder, Slot, Span, Sum};

pub struct Exchange {
    /// Its wanted planes are all those of the lost shards, in order.
    pub plan: Plan,
    /// Planes that cross from a helper or a newcomer to a newcomer.
    pub transferred: usize,
    /// Auxiliary vectors that the new shards carry in place of the old.
    pub drift: Vec<Drift>,
}

/// The exchange for one shard, in the parts that different machines do.
pub struct SummedRepair {
    pub lost: usize,
    /// Each helper, with the weights by which it sums its planes into one.
    pub sums: Vec<(usize, Vec<u8>)>,
    /// From those sums to the planes of the lost shard.
    pub program: Program,
    pub drift: Option<Drift>,
}

/// A plane in transit: where the program keeps it, and what it is in terms of the data.
#[derive(Clone)]
struct Message {
    slot: Slot,
    row: Vec<u8>,
}

struct Composer {
    builder: ProgramBuilder,
    messages: usize,
    data_planes: usize,
}

impl Composer {
    fn send<'a>(&mut self, parts: impl Iterator<Item = (Slot, &'a [u8], u8)>) -> Message {
        let mut message = Message { slot: Slot::Scratch(self.messages), row: vec![0; self.data_planes] };
        let mut terms = Vec::new();
        for (slot, row, weight) in parts {
            Kernel::fastest().mul_add(&mut message.row, weight, row);
            terms.push((slot, weight));
        }
        self.builder.stage([Sum { target: message.slot, terms }]);
        self.messages += 1;
        message
    }
}

impl Code {
    /// The code's own low-transfer repair of `lost`, if it has one that needs
    /// only `intact` helpers and sends less than the ordinary plan reads.
    pub fn exchange(&self, lost: ShardSet, intact: ShardSet) -> Option<Exchange> {
        let newcomers = self.construction.exchange(lost, intact)?;
        let helpers: ShardSet =
            newcomers.iter().flat_map(|newcomer| &newcomer.collected).map(|sent| sent.0).collect();
        let exchange = intact.includes(helpers).then(|| self.compose(&newcomers))??;
        let ordinary = self.plan(&self.whole(lost), self.shape.all_shards().without(intact), &[]);
        // Two newcomers that each repaired alone would each collect the ordinary plan's planes.
        if exchange.transferred < ordinary.reads.len() * lost.len() { Some(exchange) } else { None }
    }

    /// The code's own repair of shard `lost` from sums, if it has one that needs only `intact` helpers.
    pub fn summed_repair(&self, lost: usize, intact: ShardSet) -> Option<SummedRepair> {
        let shape = self.shape;
        let Newcomer { collected: sums, drift, .. } =
            self.construction.exchange(ShardSet::only(lost), intact)?.pop()?;
        if !sums.iter().all(|sum| intact.contains(sum.0)) {
            return None;
        }
        let in_terms_of_data = |(helper, weights): &(usize, Vec<u8>)| {
            let mut row = vec![0; shape.data_planes];
            for (plane, &weight) in shape.planes_of(ShardSet::only(*helper)).zip(weights) {
                Kernel::fastest().mul_add(&mut row, weight, self.row(plane));
            }
            row
        };
        let rows: Vec<Vec<u8>> = sums.iter().map(in_terms_of_data).collect();
        let span = Span::new(shape.data_planes, &rows.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let after =
            if drift.is_none() { None } else { Some(Code::drifted(&self.spec, drift.as_slice()).ok()?) };
        let solve = |position: usize| {
            let terms = span.express(after.as_deref().unwrap_or(self).row(shape.plane(lost, position)))?;
            let terms = terms.into_iter().map(|(sum, weight)| (Slot::Input(sum), weight)).collect();
            Some(Sum { target: Slot::Output(position), terms })
        };
        let mut builder = ProgramBuilder::default();
        builder.stage((0..shape.planes).map(solve).collect::<Option<Vec<Sum>>>()?);
        Some(SummedRepair { lost, sums, program: builder.finish(), drift })
    }

    fn compose(&self, newcomers: &[Newcomer]) -> Option<Exchange> {
        let shape = self.shape;
        let summed = |(helper, weights): &(usize, Vec<u8>)| -> Vec<(Plane, u8)> {
            shape
                .planes_of(ShardSet::only(*helper))
                .zip(weights.iter().copied())
                .filter(|term| term.1 != 0)
                .collect()
        };
        let reads: BTreeSet<Plane> =
            newcomers.iter().flat_map(|n| &n.collected).flat_map(summed).map(|term| term.0).collect();
        let reads: Vec<Plane> = reads.into_iter().collect();
        let input = |plane: Plane| Slot::Input(reads.partition_point(|&read| read < plane));
        let mut composer =
            Composer { builder: ProgramBuilder::default(), messages: 0, data_planes: shape.data_planes };
        let mut collect = |newcomer: &Newcomer| -> Vec<Message> {
            let part = |(plane, weight): (Plane, u8)| (input(plane), self.row(plane), weight);
            newcomer.collected.iter().map(|sent| composer.send(summed(sent).into_iter().map(part))).collect()
        };
        let collected: Vec<Vec<Message>> = newcomers.iter().map(&mut collect).collect();

        let drift: Vec<Drift> = newcomers.iter().filter_map(|newcomer| newcomer.drift.clone()).collect();
        let after = if drift.is_empty() { None } else { Some(Code::drifted(&self.spec, &drift).ok()?) };
        for (index, newcomer) in newcomers.iter().enumerate() {
            let mut received = collected[index].clone();
            if let Some(weights) = &newcomer.relayed {
                let parts = collected[1 - index]
                    .iter()
                    .zip(weights)
                    .map(|(sent, &weight)| (sent.slot, &sent.row[..], weight));
                received.push(composer.send(parts));
            }
            let span =
                Span::new(shape.data_planes, &received.iter().map(|sent| &sent.row[..]).collect::<Vec<_>>());
            let solve = |position: usize| {
                let terms = span
                    .express(after.as_deref().unwrap_or(self).row(shape.plane(newcomer.shard, position)))?;
                let terms = terms.into_iter().map(|(sent, weight)| (received[sent].slot, weight)).collect();
                Some(Sum { target: Slot::Output(index * shape.planes + position), terms })
            };
            composer.builder.stage((0..shape.planes).map(solve).collect::<Option<Vec<Sum>>>()?);
        }
        let sources = (0..newcomers.len() * shape.planes).map(Source::Computed).collect();
        let plan = Plan { reads, sources, program: composer.builder.finish() };
        Some(Exchange { plan, transferred: composer.messages, drift })
    }
}
