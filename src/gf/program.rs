//! The executor: a straight-line program of weighted sums, run over byte
//! strings in strips small enough to stay in cache.
//!
//! The builder checks every slot index, which is what makes `run` sound.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::kernel::{Kernel, MAX_OUTPUTS, Pass};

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
struct Step {
    sources: Vec<Slot>,
    targets: Vec<Slot>,
    plain: usize,
    weights: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Program {
    steps: Vec<Step>,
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
        let step = Step {
            sources: plain.iter().chain(&weighted).map(|&i| sources[i]).collect(),
            targets: sums.iter().map(|sum| sum.target).collect(),
            plain: plain.len(),
            weights: weighted.iter().flat_map(|&i| weights_of(i)).collect(),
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

    pub fn finish(self) -> Program {
        self.0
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
        let strip = 1 << (WORKING_SET / slots).clamp(1024, 4096).ilog2();
        // An odd number of cache lines apart, so that slots share no cache set.
        let pitch = strip + 64;
        let outputs: Vec<*mut u8> = outputs.iter_mut().map(|s| s.as_mut_ptr()).collect();
        let mut sources = Vec::new();
        let mut targets = Vec::with_capacity(MAX_OUTPUTS);
        SCRATCH.with_borrow_mut(|scratch| {
            if scratch.len() < self.scratch * pitch + 64 {
                scratch.resize(self.scratch * pitch + 64, 0);
            }
            let skew = scratch.as_ptr().addr().wrapping_neg() % 64;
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
                    let pass = Pass {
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
