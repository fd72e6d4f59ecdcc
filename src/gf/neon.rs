//! The AArch64 kernel: nibble lookups with TBL.

use std::arch::aarch64::*;

use super::kernel::{Kernel, Lanes, Pass, run_with};
use super::scalar::NIBBLES;

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

// Every body relies on the contract of `Lanes` and nothing else.
#[allow(unsafe_op_in_unsafe_fn)]
impl Lanes for Neon {
    const BYTES: usize = 16;
    type Operand = (uint8x16_t, uint8x16_t);
    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(vdupq_n_u8(0))
    }
    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(vld1q_u8(from))
    }
    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        vst1q_u8(to, self.0)
    }
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(veorq_u8(self.0, other.0))
    }
    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        (vandq_u8(self.0, vdupq_n_u8(15)), vshrq_n_u8::<4>(self.0))
    }
    #[inline(always)]
    unsafe fn mul(input: Self::Operand, weight: u8) -> Self {
        let table = &NIBBLES[usize::from(weight)];
        let low = vqtbl1q_u8(vld1q_u8(table.low.as_ptr()), input.0);
        let high = vqtbl1q_u8(vld1q_u8(table.high.as_ptr()), input.1);
        Self(veorq_u8(low, high))
    }
}

#[target_feature(enable = "neon")]
unsafe fn neon(pass: &Pass) {
    // SAFETY: the feature is enabled here; the rest is the caller's.
    unsafe { run_with::<Neon>(pass) }
}

pub fn kernel() -> Option<Kernel> {
    // SAFETY: reached only when the feature was detected.
    std::arch::is_aarch64_feature_detected!("neon").then(|| unsafe { Kernel::new("neon", neon) })
}
