//! Arithmetic in GF(256) with the polynomial 0x11D: scalars, matrices, and
//! SIMD kernels that apply a linear map to byte strings.

#[allow(unsafe_code)]
mod kernel;
mod matrix;
#[cfg(target_arch = "aarch64")]
#[allow(unsafe_code)]
mod neon;
#[allow(unsafe_code)]
mod program;
mod scalar;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

pub use kernel::{Kernel, MAX_OUTPUTS};
pub use matrix::{Matrix, Span};
pub use program::{Program, ProgramBuilder, Slot, Sum};
pub use scalar::{div, inv, mul, pow};
