//! The executor: a straight-line program of weighted sums, run over byte
//! strings in strips small enough to stay in cache.
//!
//! The builder checks every slot index, which is what makes `run` sound.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use super::kernel::{CACHE_LINE, Kernel, MAX_OUTPUTS, Pass};

/// The bytes that one strip may touch across all slots: half a small L2 cache.
const WORKING_SET: usize = 256 << 10;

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
    targets: Vec<Slot>,
    plain: usize,
    weights: Vec<u8>,
    /// The slots to prefetch, each with how many strips ahead.
    ahead: Vec<(Slot, usize)>,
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
        for (sources, sums) in by_sources {
            for group in sums.chunks(MAX_OUTPUTS) {
                self.step(&sources, group);
            }
        }
    }

    fn step(&mut self, sources: &[Slot], sums: &[Sum]) {
        let weights_of = |i: usize| sums.iter().map(move |sum| sum.terms[i].1);
        let (plain, weighted): (Vec<usize>, Vec<usize>) =
            (0..sources.len()).partition(|&i| weights_of(i).all(|w| w == 1));
        let step = Instruction {
            sources: plain.iter().chain(&weighted).map(|&i| sources[i]).collect(),
            targets: sums.iter().map(|sum| sum.target).collect(),
            plain: plain.len(),
            weights: weighted.iter().flat_map(|&i| weights_of(i)).collect(),
            ahead: Vec::new(),
        };
        assert!(!step.targets.iter().any(|slot| matches!(slot, Slot::Input(_))), "inputs are read-only");
        for slot in step.sources.iter().chain(&step.targets) {
            let (count, index) = match *slot {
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
            let slots = step.sources.iter().chain(&step.targets).copied();
            order.extend(slots.filter(|slot| !matches!(slot, Slot::Scratch(_)) && seen.insert(*slot)));
            needed_by.push(order.len());
        }
        let work = |step: &Instruction| step.sources.len() + step.targets.len() + step.weights.len();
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
        let strip = 1 << (WORKING_SET / slots).clamp(2048, 4096).ilog2();
        // An odd number of cache lines apart, so that slots share no cache set.
        let pitch = strip + CACHE_LINE;
        let outputs: Vec<*mut u8> = outputs.iter_mut().map(|s| s.as_mut_ptr()).collect();
        let (mut sources, mut ahead) = (Vec::new(), Vec::new());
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
                    targets.clear();
                    targets.extend(step.targets.iter().map(address));
                    ahead.clear();
                    let later = |(slot, strips): &(Slot, usize)| address(slot).wrapping_add(strips * strip);
                    ahead.extend(step.ahead.iter().map(|slot| later(slot).cast_const()));
                    let pass = Pass {
                        ahead: &ahead,
                        inputs: &sources,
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
