//! Small tools that every layer uses and that know nothing of pools.

pub mod budget;
pub mod buffer;
pub mod children;
pub mod clock;
pub mod front;
pub mod machine;
pub mod rare;
pub mod sync;
#[allow(unsafe_code)]
pub mod sys;
pub mod text;
pub mod warnings;
pub mod wire;
pub mod workers;

/// A number that no other process can predict. The standard library seeds these hashers from the kernel.
pub fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0u8)
}
