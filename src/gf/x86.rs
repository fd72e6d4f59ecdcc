//! The x86-64 kernels: GFNI at two widths, and byte shuffles at two widths.

use std::arch::x86_64::*;

use super::kernel::{Kernel, Lanes, Pass, run_with};
use super::scalar::{AFFINE, NIBBLES};

/// Defines a vector type, its [`Lanes`], and an entry point compiled with its
/// features. Every body relies on the contract of [`Lanes`] and nothing else.
macro_rules! tier {
    ($name:ident($vector:ty), $entry:ident, $features:literal,
     [$zero:ident, $load:ident, $store:ident, $xor:ident],
     operand($value:ident) -> $operand:ty $prepare:block
     mul($input:ident, $weight:ident) $multiply:block
     $(doubled($half:ident) $double:block)?) => {
        #[derive(Clone, Copy)]
        struct $name($vector);

        #[allow(unsafe_op_in_unsafe_fn)]
        impl Lanes for $name {
            const BYTES: usize = size_of::<$vector>();
            type Operand = $operand;
            #[inline(always)]
            unsafe fn zero() -> Self {
                Self($zero())
            }
            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                Self($load(from.cast()))
            }
            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                $store(to.cast(), self.0)
            }
            #[inline(always)]
            unsafe fn add(self, other: Self) -> Self {
                Self($xor(self.0, other.0))
            }
            #[inline(always)]
            unsafe fn operand(self) -> $operand {
                let $value = self.0;
                $prepare
            }
            #[inline(always)]
            unsafe fn mul($input: $operand, $weight: u8) -> Self {
                Self($multiply)
            }
            $(#[inline(always)]
            unsafe fn doubled(self) -> Self {
                let $half = self.0;
                Self($double)
            })?
            #[inline(always)]
            unsafe fn prefetch(at: *const u8) {
                _mm_prefetch::<_MM_HINT_T1>(at.cast())
            }
        }

        #[target_feature(enable = $features)]
        unsafe fn $entry(pass: &Pass) {
            // SAFETY: the features are enabled here; the rest is the caller's.
            unsafe { run_with::<$name>(pass) }
        }
    };
}

tier! {
    Gfni512(__m512i), gfni_avx512, "gfni,avx512f,avx512bw",
    [_mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_xor_si512],
    operand(value) -> __m512i { value }
    mul(input, weight) {
        _mm512_gf2p8affine_epi64_epi8::<0>(input, _mm512_set1_epi64(AFFINE[usize::from(weight)] as i64))
    }
}

tier! {
    Gfni256(__m256i), gfni_avx2, "gfni,avx2",
    [_mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256],
    operand(value) -> __m256i { value }
    mul(input, weight) {
        _mm256_gf2p8affine_epi64_epi8::<0>(input, _mm256_set1_epi64x(AFFINE[usize::from(weight)] as i64))
    }
}

tier! {
    Shuffle256(__m256i), avx2, "avx2",
    [_mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256],
    operand(value) -> (__m256i, __m256i) {
        let mask = _mm256_set1_epi8(15);
        (_mm256_and_si256(value, mask), _mm256_and_si256(_mm256_srli_epi64::<4>(value), mask))
    }
    mul(input, weight) {
        let table = &NIBBLES[usize::from(weight)];
        let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(table.low.as_ptr().cast()));
        let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(table.high.as_ptr().cast()));
        _mm256_xor_si256(_mm256_shuffle_epi8(low, input.0), _mm256_shuffle_epi8(high, input.1))
    }
    doubled(value) {
        let overflows = _mm256_cmpgt_epi8(_mm256_setzero_si256(), value);
        _mm256_xor_si256(_mm256_add_epi8(value, value), _mm256_and_si256(overflows, _mm256_set1_epi8(0x1D)))
    }
}

tier! {
    Shuffle128(__m128i), ssse3, "ssse3",
    [_mm_setzero_si128, _mm_loadu_si128, _mm_storeu_si128, _mm_xor_si128],
    operand(value) -> (__m128i, __m128i) {
        let mask = _mm_set1_epi8(15);
        (_mm_and_si128(value, mask), _mm_and_si128(_mm_srli_epi64::<4>(value), mask))
    }
    mul(input, weight) {
        let table = &NIBBLES[usize::from(weight)];
        let low = _mm_loadu_si128(table.low.as_ptr().cast());
        let high = _mm_loadu_si128(table.high.as_ptr().cast());
        _mm_xor_si128(_mm_shuffle_epi8(low, input.0), _mm_shuffle_epi8(high, input.1))
    }
}

/// The kernels that this CPU has, fastest first.
pub fn kernels() -> impl Iterator<Item = Kernel> {
    let has_gfni = is_x86_feature_detected!("gfni");
    let has_avx2 = is_x86_feature_detected!("avx2");
    let has_avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let tiers = [
        (has_gfni && has_avx512, "gfni-avx512", gfni_avx512 as unsafe fn(&Pass)),
        (has_gfni && has_avx2, "gfni-avx2", gfni_avx2),
        (has_avx2, "avx2", avx2),
        (is_x86_feature_detected!("ssse3"), "ssse3", ssse3),
    ];
    tiers.into_iter().filter(|tier| tier.0).map(|(_, name, entry)| {
        // SAFETY: the filter kept only tiers whose features were detected.
        unsafe { Kernel::new(name, entry) }
    })
}
