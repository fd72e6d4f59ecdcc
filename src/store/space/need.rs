//! What a state of the pool needs on each disk besides its shards. Nothing else says how much is kept free.
//!
//! | Level | Is enough to | Who goes down to it |
//! | --- | --- | --- |
//! | Floor | Commit and checkpoint while every file is deleted | Repair and compaction |
//! | Reserve | Also rename and change every file first, and compact the largest segment | A change that adds only metadata |
//! | Ceiling | Also add some metadata to a pool that is full | Data |
//!
//! The log on a disk is part of each. So a need does not rise when the journal or a checkpoint grows into it.

use crate::meta::Tree;
use crate::meta::snapshots::stake;
use crate::pool::{Amount, Room};
use crate::store::Reach;
use crate::store::layout::Layout;

/// For a label that is being replaced, new folders, and the journals of a few mounts.
const ODDS_AND_ENDS: Amount = Amount { bytes: 16 << 10, inodes: 8 };
/// Shards between the reserve and the ceiling. The last segments may take one, since they are not spread evenly.
const MARGIN_SHARDS: u64 = 2;
/// However full the pool is, the journal may grow to this share of a checkpoint before it is replaced by one.
const JOURNAL_SHARE: u64 = 4;

/// By how much a need rises, at most, with `weight` bytes more in a checkpoint.
pub fn rise_for(weight: u64) -> u64 {
    2 * (weight + weight.div_ceil(JOURNAL_SHARE))
}

#[derive(Clone, Copy, Debug)]
pub struct Need {
    /// The most that the tree may come to weigh.
    pub weight: u64,
    checkpoint: Amount,
    pub journal: Amount,
    shards: Amount,
}

impl Need {
    fn of_log(weight: u64, layout: &Layout) -> Need {
        let journal = layout.least_journal.max(weight / JOURNAL_SHARE);
        Need {
            weight,
            checkpoint: layout.checkpoint_of(weight),
            journal: Amount { bytes: journal, inodes: journal / layout.limits.journal_file + 1 },
            shards: Amount::default(),
        }
    }

    /// A checkpoint, and the journal after it.
    pub fn log(&self) -> Amount {
        self.checkpoint.plus(self.journal)
    }

    /// An old log goes only when the next checkpoint is whole, and commits go on meanwhile.
    pub fn total(&self) -> Amount {
        self.log().plus(self.log()).plus(self.shards).plus(ODDS_AND_ENDS)
    }

    pub fn total_for_the_log(&self) -> Amount {
        self.total().less(self.shards)
    }

    /// The part of the total that a disk's log has taken already.
    fn taken_of(&self, room: &Room) -> Amount {
        room.log.current.min(self.log()).plus(room.log.next_checkpoint.min(self.checkpoint))
    }

    /// `room` with that part counted as free.
    pub fn without_log(&self, room: &Room) -> Room {
        let taken = self.taken_of(room);
        Room { free: room.free.plus(taken), last_free: room.last_free.map(|free| free.plus(taken)), ..*room }
    }

    /// What must be free on a disk now.
    pub fn left_on(&self, room: &Room) -> Amount {
        self.total().less(self.taken_of(room))
    }

    /// The bytes that a disk has beyond that, or lacks of it.
    pub fn surplus_on(&self, room: &Room) -> i128 {
        i128::from(room.free.bytes) - i128::from(self.left_on(room).bytes)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub floor: Need,
    pub reserve: Need,
    pub ceiling: Need,
}

impl Needs {
    /// What must stay free on a disk after a shard with this `reach`.
    pub fn left_on(&self, room: &Room, reach: Reach) -> Amount {
        match reach {
            Reach::DownToCeiling => self.ceiling.left_on(room),
            Reach::DownToFloor | Reach::AsOwed => self.floor.left_on(room),
            Reach::BelowFloor => self.floor.left_on(room).less(self.floor.journal),
        }
    }

    pub fn of(tree: &Tree, layout: &Layout) -> Needs {
        let weight = tree.weight();
        // It may have been written with more memory, in another code, or by an earlier release.
        let largest = layout.shard_bytes_for(tree.segments.largest()).max(layout.sizes.shard);
        let scratch = Amount::of_file(largest as usize);
        let margin = Amount { bytes: MARGIN_SHARDS * layout.sizes.shard, inodes: MARGIN_SHARDS };
        let reserve = Need { shards: scratch, ..Need::of_log(weight + stake::total(tree), layout) };
        Needs {
            floor: Need::of_log(weight + stake::in_deleting(tree), layout),
            reserve,
            ceiling: Need { shards: scratch.plus(margin), ..reserve },
        }
    }
}
