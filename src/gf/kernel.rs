//! The one inner loop, generic over the instruction set, and the choice of
//! instruction set at run time.

use std::ops::Range;
use std::sync::LazyLock;

use super::scalar::NIBBLES;

/// How many outputs one pass over the inputs makes. Four outputs, two vectors
/// deep, fill the sixteen registers of AVX2.
pub const MAX_OUTPUTS: usize = 4;
pub const CACHE_LINE: usize = 64;

/// One pass: every output becomes a weighted sum of the inputs.
pub struct Pass<'a> {
    pub inputs: &'a [*const u8],
    /// For each input, null or another that is doubled and added to it before it is weighted.
    pub partners: &'a [*const u8],
    pub outputs: &'a [*mut u8],
    /// This many leading inputs have weight 1 in every output.
    pub plain: usize,
    /// For each further input, its weight in each output.
    pub weights: &'a [u8],
    /// Memory that later passes need, to be fetched meanwhile. It may be anywhere.
    pub ahead: &'a [*const u8],
    pub len: usize,
}

/// A vector of field elements in one instruction set.
///
/// Every method requires that the CPU has that instruction set; `load` and
/// `store` also require `BYTES` valid bytes, at any alignment.
pub trait Lanes: Copy {
    const BYTES: usize;
    /// An input, prepared once for all the outputs that it feeds.
    type Operand: Copy;
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn operand(self) -> Self::Operand;
    unsafe fn mul(operand: Self::Operand, weight: u8) -> Self;
    #[inline(always)]
    unsafe fn doubled(self) -> Self {
        // SAFETY: the trait's contract.
        unsafe { Self::mul(self.operand(), 2) }
    }
    /// A hint, which never faults.
    #[inline(always)]
    unsafe fn prefetch(_: *const u8) {}
}

impl Lanes for u8 {
    const BYTES: usize = 1;
    type Operand = u8;
    #[inline(always)]
    unsafe fn zero() -> u8 {
        0
    }
    #[inline(always)]
    unsafe fn load(from: *const u8) -> u8 {
        // SAFETY: the trait's contract.
        unsafe { *from }
    }
    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the trait's contract.
        unsafe { *to = self }
    }
    #[inline(always)]
    unsafe fn add(self, other: u8) -> u8 {
        self ^ other
    }
    #[inline(always)]
    unsafe fn operand(self) -> u8 {
        self
    }
    #[inline(always)]
    unsafe fn mul(operand: u8, weight: u8) -> u8 {
        let table = &NIBBLES[usize::from(weight)];
        table.low[usize::from(operand & 15)] ^ table.high[usize::from(operand >> 4)]
    }
}

/// The vectors of an input from `at` on, with its partner's.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "fixed-size index loops unroll into registers")]
unsafe fn fetch<V: Lanes, const DEPTH: usize>(input: *const u8, partner: *const u8, at: usize) -> [V; DEPTH] {
    // SAFETY: the caller vouches for the CPU, and for that many bytes behind each pointer that is not null.
    unsafe {
        let mut values = [V::zero(); DEPTH];
        for d in 0..DEPTH {
            values[d] = V::load(input.add(at + d * V::BYTES));
        }
        if !partner.is_null() {
            for d in 0..DEPTH {
                values[d] = values[d].add(V::load(partner.add(at + d * V::BYTES)).doubled());
            }
        }
        values
    }
}

/// Computes `bytes` of the pass, `DEPTH` vectors at a time, and returns where
/// it stopped. All inputs at a position are loaded before any output there is
/// stored, so an output may be the very same memory as an input.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "fixed-size index loops unroll into registers")]
unsafe fn sweep<V: Lanes, const OUTPUTS: usize, const DEPTH: usize, const FIRST_IS_SUM: bool>(
    pass: &Pass,
    bytes: Range<usize>,
) -> usize {
    let (plain, weighted) = pass.inputs.split_at(pass.plain);
    let (plain_partners, partners) = pass.partners.split_at(pass.plain);
    let (weights, _) = pass.weights.as_chunks::<OUTPUTS>();
    let outputs: [*mut u8; OUTPUTS] = std::array::from_fn(|o| pass.outputs[o]);
    let mut at = bytes.start;
    while at + DEPTH * V::BYTES <= bytes.end {
        // SAFETY: the caller vouches for the CPU and for `pass.len` bytes behind
        // each pointer, and the loop condition keeps every access below that.
        unsafe {
            for ahead in pass.ahead {
                for line in 0..(DEPTH * V::BYTES).div_ceil(CACHE_LINE) {
                    V::prefetch(ahead.wrapping_add(at + line * CACHE_LINE));
                }
            }
            let mut common = [V::zero(); DEPTH];
            for (&input, &partner) in plain.iter().zip(plain_partners) {
                let values = fetch::<V, DEPTH>(input, partner, at);
                for d in 0..DEPTH {
                    common[d] = common[d].add(values[d]);
                }
            }
            let mut sums = [common; OUTPUTS];
            for ((&input, &partner), weight) in weighted.iter().zip(partners).zip(weights) {
                let values = fetch::<V, DEPTH>(input, partner, at);
                for d in 0..DEPTH {
                    let operand = values[d].operand();
                    for o in 0..OUTPUTS {
                        let term =
                            if o == 0 && FIRST_IS_SUM { values[d] } else { V::mul(operand, weight[o]) };
                        sums[o][d] = sums[o][d].add(term);
                    }
                }
            }
            for o in 0..OUTPUTS {
                for d in 0..DEPTH {
                    sums[o][d].store(outputs[o].add(at + d * V::BYTES));
                }
            }
        }
        at += DEPTH * V::BYTES;
    }
    at
}

#[inline(always)]
unsafe fn sweep_all<V: Lanes, const OUTPUTS: usize, const DEPTH: usize>(pass: &Pass) {
    // So it is in the first row of a Cauchy matrix.
    let first_is_sum = OUTPUTS > 1 && pass.weights.iter().step_by(OUTPUTS).all(|&weight| weight == 1);
    // SAFETY: the caller's contract, over ever narrower steps for the tail.
    unsafe {
        let at = if first_is_sum {
            sweep::<V, OUTPUTS, DEPTH, true>(pass, 0..pass.len)
        } else {
            sweep::<V, OUTPUTS, DEPTH, false>(pass, 0..pass.len)
        };
        let at = sweep::<V, OUTPUTS, 1, false>(pass, at..pass.len);
        sweep::<u8, OUTPUTS, 1, false>(pass, at..pass.len);
    }
}

/// Runs a pass with the vectors `V`.
///
/// # Safety
/// The CPU has `V`'s instructions, and [`Kernel::run`]'s contract holds.
#[inline(always)]
pub unsafe fn run_with<V: Lanes>(pass: &Pass) {
    // SAFETY: the caller's contract.
    unsafe {
        match pass.outputs.len() {
            1 => sweep_all::<V, 1, 4>(pass),
            2 => sweep_all::<V, 2, 4>(pass),
            // AVX-512 has the registers to go deeper.
            3 if V::BYTES == 64 => sweep_all::<V, 3, 4>(pass),
            _ if V::BYTES == 64 => sweep_all::<V, MAX_OUTPUTS, 4>(pass),
            3 => sweep_all::<V, 3, 2>(pass),
            _ => sweep_all::<V, MAX_OUTPUTS, 2>(pass),
        }
    }
}

/// An implementation of the inner loop that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    name: &'static str,
    entry: unsafe fn(&Pass),
}

impl Kernel {
    /// # Safety
    /// This CPU has the instructions that `entry` uses.
    pub(super) unsafe fn new(name: &'static str, entry: unsafe fn(&Pass)) -> Kernel {
        Kernel { name, entry }
    }

    /// Every kernel that this CPU can run, fastest first. The last is scalar.
    pub fn available() -> Vec<Kernel> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(super::x86::kernels());
        #[cfg(target_arch = "aarch64")]
        kernels.extend(super::neon::kernel());
        // SAFETY: the scalar loop needs no special instructions.
        kernels.push(unsafe { Kernel::new("scalar", run_with::<u8>) });
        kernels
    }

    pub fn fastest() -> Kernel {
        static FASTEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *FASTEST
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    pub(super) fn has_gfni(self) -> bool {
        self.name.starts_with("gfni")
    }

    /// # Safety
    /// Each pointer that is not null is valid for `pass.len` bytes; there are 1 to
    /// [`MAX_OUTPUTS`] outputs; none partly overlaps an input or another output.
    pub(super) unsafe fn run(self, pass: &Pass) {
        // SAFETY: `new` vouched for the CPU, and the caller for the pointers.
        unsafe { (self.entry)(pass) }
    }

    /// `target += weight * source`, over the length of `source`.
    pub fn mul_add(self, target: &mut [u8], weight: u8, source: &[u8]) {
        let target = target[..source.len()].as_mut_ptr();
        let pass = Pass {
            inputs: &[target.cast_const(), source.as_ptr()],
            partners: &[std::ptr::null(); 2],
            outputs: &[target],
            plain: 1,
            weights: &[weight],
            ahead: &[],
            len: source.len(),
        };
        // SAFETY: both slices are `len` long and, being borrowed apart, disjoint.
        unsafe { self.run(&pass) }
    }
}
