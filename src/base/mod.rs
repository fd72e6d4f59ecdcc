//! Small tools that every layer uses and that know nothing of pools.

pub mod budget;
pub mod buffer;
#[allow(unsafe_code)]
pub mod sys;
pub mod text;
pub mod wire;
pub mod workers;
