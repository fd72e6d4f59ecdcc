//! How much of the machine's memory the tree may have. Past that the pool is full, since the kernel would kill the daemon.

use crate::base::machine;
use crate::meta::footprint;
use crate::store::Files;
use crate::store::space::SpaceGauge;

/// The program, its threads, the log that waits for a commit, and a part of a checkpoint on its way.
const OVERHEAD: u64 = 40 << 20;

/// Its inode, name and map of extents take no more than this many segments do.
const SEGMENTS_FOR_A_NEW_FILE: u64 = 4;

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

    /// The data that can be written to a new file before the records of its segments have spent it.
    pub(super) fn room_for_data(&self, files: &Files) -> u64 {
        let len = files.closing_len(files.tree().compression.level());
        let segments =
            self.limit.saturating_sub(self.needed) / footprint::to_add_a_segment(files.tree(), len);
        let unrecorded = files.buffers.bytes() + files.sealing.bytes();
        segments.saturating_sub(SEGMENTS_FOR_A_NEW_FILE).saturating_mul(len).saturating_sub(unrecorded)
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

    /// What the machine needs for a job that holds `bytes` at once, if that is more than `memory=` gives it and than the machine has.
    pub fn memory_lacking_for(&self, bytes: usize) -> Option<u64> {
        if bytes <= self.state.memory {
            return None;
        }
        let needed = bytes as u64 + OVERHEAD + self.tree_memory().used;
        if needed > machine::memory() { Some(needed) } else { None }
    }

    /// Whether a tree that has snapshots could take the place of the present one.
    pub fn has_memory_for(&self, tree: &crate::meta::Tree) -> bool {
        let used = footprint::of_tree(tree);
        used + used.max(footprint::at_stake(tree)) < self.state.read().tree_limit
    }

    pub fn has_memory_for_a_snapshot(&self) -> bool {
        let files = self.state.read();
        !TreeMemory::of(&files, footprint::at_stake(files.tree())).is_spent()
    }
}
