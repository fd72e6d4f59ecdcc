//! The executor: a straight-line program of weighted sums, run over byte
//! strings in strips small enough to stay in cache.
//!
//! The builder checks every slot index, which is what makes `run` sound.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use super::kernel::{CACHE_LINE, Kernel, MAX_OUTPUTS, Pass};
use super::scalar::{div, mul};

/// The bytes that one strip may touch across all slots: half a small L2 cache.
const WORKING_SET: usize = 256 << 10;
/// So many such strips stay in the last cache.
const LONG_STRIP: usize = 64 << 10;
const MOST_STREAMS: usize = 48;
/// Sums of so many terms are worth a pass together with those of one fewer. For longer ones the search takes too long.
const MERGED: std::ops::RangeInclusive<usize> = 4..=32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slot {
    Input(usize),
    Output(usize),
    /// An intermediate value, one strip long.
    Scratch(usize),
}

/// `target = Σ weight · slot`.
pub struct Sum {
    pub target: Slot,
    pub terms: Vec<(Slot, u8)>,
}

#[derive(Debug)]
struct Instruction {
    sources: Vec<Slot>,
    /// For each source, one whose weights are all twice its own, so that the two are multiplied as one.
    partners: Vec<Option<Slot>>,
    targets: Vec<Slot>,
    plain: usize,
    weights: Vec<u8>,
    /// The slots to prefetch, each with how many strips ahead.
    ahead: Vec<(Slot, usize)>,
}

impl Instruction {
    fn slots(&self) -> impl Iterator<Item = Slot> {
        self.sources.iter().chain(self.partners.iter().flatten()).chain(&self.targets).copied()
    }
}

/// A source with its partner, and its weight in each target.
type Term = (Slot, Option<Slot>, Vec<u8>);

/// Coupled codes have many pairs in which one slot counts twice as much as the other, and doubling is cheap.
fn pair_up(sources: &[Slot], sums: &[Sum]) -> Vec<Term> {
    let mut single: BTreeMap<Vec<u8>, Vec<Slot>> = BTreeMap::new();
    for (index, &slot) in sources.iter().enumerate() {
        single.entry(sums.iter().map(|sum| sum.terms[index].1).collect()).or_default().push(slot);
    }
    let mut terms = Vec::new();
    while let Some((weights, slots)) = single.pop_first() {
        let [twice, half] =
            [mul, div].map(|scale| Vec::from_iter(weights.iter().map(|&weight| scale(weight, 2))));
        for slot in slots {
            let mut take = |weights| single.get_mut(weights)?.pop();
            terms.push(match take(&twice) {
                Some(partner) => (slot, Some(partner), weights.clone()),
                None => {
                    take(&half).map_or((slot, None, weights.clone()), |own| (own, Some(slot), half.clone()))
                }
            });
        }
    }
    terms
}

#[derive(Debug, Default)]
pub struct Program {
    steps: Vec<Instruction>,
    inputs: usize,
    outputs: usize,
    scratch: usize,
}

#[derive(Default)]
pub struct ProgramBuilder(Program);

impl ProgramBuilder {
    /// Appends sums that do not depend on each other. Zero terms are dropped,
    /// and sums over the same slots share one pass.
    pub fn stage(&mut self, sums: impl IntoIterator<Item = Sum>) {
        let mut by_sources: BTreeMap<Vec<Slot>, Vec<Sum>> = BTreeMap::new();
        for mut sum in sums {
            sum.terms.retain(|term| term.1 != 0);
            sum.terms.sort_unstable();
            by_sources.entry(sum.terms.iter().map(|term| term.0).collect()).or_default().push(sum);
        }
        // A sum that lacks only one of another's slots gets that with a weight of zero.
        for wider in
            by_sources.keys().filter(|slots| MERGED.contains(&slots.len())).cloned().collect::<Vec<_>>()
        {
            for (index, &slot) in wider.iter().enumerate() {
                let narrower = [&wider[..index], &wider[index + 1..]].concat();
                let sums_over = |slots| by_sources.get(slots).map_or(MAX_OUTPUTS, Vec::len);
                if sums_over(&wider) + sums_over(&narrower) <= MAX_OUTPUTS {
                    let mut sums = by_sources.remove(&narrower).unwrap_or_default();
                    sums.iter_mut().for_each(|sum| sum.terms.insert(index, (slot, 0)));
                    by_sources.entry(wider.clone()).or_default().splice(..0, sums);
                }
            }
        }
        for (sources, sums) in by_sources {
            for group in sums.chunks(MAX_OUTPUTS) {
                self.step(&sources, group);
            }
        }
    }

    fn step(&mut self, sources: &[Slot], sums: &[Sum]) {
        let (plain, weighted): (Vec<Term>, Vec<Term>) =
            pair_up(sources, sums).into_iter().partition(|term| term.2.iter().all(|&weight| weight == 1));
        let step = Instruction {
            sources: plain.iter().chain(&weighted).map(|term| term.0).collect(),
            partners: plain.iter().chain(&weighted).map(|term| term.1).collect(),
            targets: sums.iter().map(|sum| sum.target).collect(),
            plain: plain.len(),
            weights: weighted.iter().flat_map(|term| &term.2).copied().collect(),
            ahead: Vec::new(),
        };
        assert!(!step.targets.iter().any(|slot| matches!(slot, Slot::Input(_))), "inputs are read-only");
        for slot in step.slots() {
            let (count, index) = match slot {
                Slot::Input(i) => (&mut self.0.inputs, i),
                Slot::Output(i) => (&mut self.0.outputs, i),
                Slot::Scratch(i) => (&mut self.0.scratch, i),
            };
            *count = (*count).max(index + 1);
        }
        self.0.steps.push(step);
    }

    pub fn finish(mut self) -> Program {
        self.schedule_prefetches();
        self.0
    }

    /// A program jumps between more planes than the CPU's prefetcher follows, and some steps
    /// touch no new memory at all. So all steps share the fetching, in proportion to their work.
    fn schedule_prefetches(&mut self) {
        let steps = &mut self.0.steps;
        let (mut seen, mut order, mut needed_by) = (BTreeSet::new(), Vec::new(), Vec::new());
        for step in steps.iter() {
            order.extend(step.slots().filter(|slot| !matches!(slot, Slot::Scratch(_)) && seen.insert(*slot)));
            needed_by.push(order.len());
        }
        let work = |step: &Instruction| step.slots().count() + step.weights.len();
        let (total, mut done): (usize, usize) = (steps.iter().map(work).sum(), 0);
        let share = |step: &Instruction| {
            let start = done * order.len() / total;
            done += work(step);
            start..done * order.len() / total
        };
        let shares: Vec<_> = steps.iter().map(share).collect();
        // Far enough ahead that each slot was asked for before the step that first needs it.
        let lead =
            shares.iter().zip(needed_by).map(|(share, needed)| needed.saturating_sub(share.start)).max();
        for (step, share) in steps.iter_mut().zip(shares) {
            let places = share.map(|place| place + lead.unwrap_or(0));
            step.ahead = places.map(|place| (order[place % order.len()], place / order.len())).collect();
        }
    }
}

impl Program {
    /// Fills `outputs` from `inputs`, which all have the same length.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.run_on(Kernel::fastest(), inputs, outputs);
    }

    pub fn run_on(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        thread_local!(static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(inputs.len() >= self.inputs && outputs.len() >= self.outputs);
        assert!(inputs.iter().all(|s| s.len() == len) && outputs.iter().all(|s| s.len() == len));
        let slots = (self.inputs + self.outputs + self.scratch).max(1);
        // Long strips leave the fetching to the processor, which is quicker where multiplying takes the time.
        let streams = len >= LONG_STRIP && self.scratch == 0 && slots <= MOST_STREAMS && !kernel.has_gfni();
        let strip = if streams { LONG_STRIP } else { 1 << (WORKING_SET / slots).clamp(2048, 4096).ilog2() };
        // An odd number of cache lines apart, so that slots share no cache set.
        let pitch = strip + CACHE_LINE;
        let outputs: Vec<*mut u8> = outputs.iter_mut().map(|s| s.as_mut_ptr()).collect();
        let (mut sources, mut partners, mut ahead) = (Vec::new(), Vec::new(), Vec::new());
        let mut targets = Vec::with_capacity(MAX_OUTPUTS);
        SCRATCH.with_borrow_mut(|scratch| {
            if scratch.len() < self.scratch * pitch + CACHE_LINE {
                scratch.resize(self.scratch * pitch + CACHE_LINE, 0);
            }
            let skew = scratch.as_ptr().addr().wrapping_neg() % CACHE_LINE;
            let scratch = scratch[skew..].as_mut_ptr();
            for at in (0..len).step_by(strip) {
                let address = |slot: &Slot| match *slot {
                    Slot::Input(i) => inputs[i].as_ptr().wrapping_add(at).cast_mut(),
                    Slot::Output(i) => outputs[i].wrapping_add(at),
                    Slot::Scratch(i) => scratch.wrapping_add(i * pitch),
                };
                for step in &self.steps {
                    sources.clear();
                    sources.extend(step.sources.iter().map(|slot| address(slot).cast_const()));
                    partners.clear();
                    let or_null = |slot: &Option<Slot>| slot.as_ref().map_or(std::ptr::null_mut(), address);
                    partners.extend(step.partners.iter().map(|slot| or_null(slot).cast_const()));
                    targets.clear();
                    targets.extend(step.targets.iter().map(address));
                    ahead.clear();
                    let later = |(slot, strips): &(Slot, usize)| address(slot).wrapping_add(strips * strip);
                    ahead.extend(step.ahead.iter().map(|slot| later(slot).cast_const()));
                    let pass = Pass {
                        ahead: if streams { &[] } else { &ahead },
                        inputs: &sources,
                        partners: &partners,
                        outputs: &targets,
                        plain: step.plain,
                        weights: &step.weights,
                        len: strip.min(len - at),
                    };
                    // SAFETY: each slot has `pass.len` bytes from its address, by the
                    // asserts and the size of the scratch. Slots are disjoint, and the
                    // builder allows 1 to MAX_OUTPUTS targets, none of them an input.
                    unsafe { kernel.run(&pass) }
                }
            }
        });
    }
}
