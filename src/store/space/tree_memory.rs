//! How much of the machine's memory the tree may have. Past that the pool is full, since the kernel would kill the daemon.

use crate::meta::footprint;
use crate::store::Files;
use crate::store::space::SpaceGauge;

/// The program, its threads, the log that waits for a commit, and a part of a checkpoint on its way.
const OVERHEAD: u64 = 40 << 20;

#[derive(Clone, Copy, Debug)]
pub struct TreeMemory {
    pub used: u64,
    /// With room for a second copy, which a scrub and a checkpoint take, or for all that a snapshot may come to keep.
    pub needed: u64,
    pub limit: u64,
}

impl TreeMemory {
    /// As it is under a snapshot, which may come to keep `at_stake`.
    pub(super) fn of(files: &Files, at_stake: u64) -> TreeMemory {
        let used = footprint::of_tree(files.tree());
        TreeMemory { used, needed: used + used.max(at_stake), limit: files.tree_limit }
    }

    pub fn is_spent(&self) -> bool {
        self.needed >= self.limit
    }

    /// Whether an admin should hear of it.
    pub fn is_low(&self) -> bool {
        self.needed > self.limit / 3 * 2
    }
}

impl SpaceGauge {
    /// Takes note of the memory of the machine, or of the control group.
    pub fn set_machine_memory(&self, bytes: u64) {
        self.state.edit().tree_limit =
            bytes.saturating_sub(self.state.memory as u64 + OVERHEAD).max(bytes / 8);
    }

    pub fn tree_memory(&self) -> TreeMemory {
        self.state.read().tree_memory()
    }

    pub fn has_memory_for_a_snapshot(&self) -> bool {
        let files = self.state.read();
        !TreeMemory::of(&files, footprint::at_stake(files.tree())).is_spent()
    }
}
