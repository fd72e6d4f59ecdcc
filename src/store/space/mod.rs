//! The one account of room, on the disks and in memory, and the gate that every change passes.

pub mod account;
pub mod admission;
pub mod allowance;
pub mod capacity;
pub mod claims;
pub mod need;
pub mod quota;
pub mod spare;
pub mod tree_memory;

use std::sync::Arc;

use super::state::State;

/// What `df`, `status` and the jobs may ask of the account.
pub struct SpaceGauge {
    pub(super) state: Arc<State>,
}
