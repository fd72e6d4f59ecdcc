//! What `df`, `status` and the jobs are told of the room.

use super::account::{Account, Admitted, Cost, keeping};
use super::spare::data_in;
use crate::code::Shape;
use crate::meta::snapshots::stake;
use crate::meta::{Holdings, Waste, footprint};
use crate::pool::{Amount, DiskId, Membership, Room};
use crate::store::space::SpaceGauge;
use crate::store::{Files, Reach, TreeMemory};

/// The checkpoint bytes that a buffered piece may come to take.
const PER_PIECE: u64 = 32;
/// Writing all that `df` shows may leave this many short segments: before a compaction, by it, and at the end.
const SHORT_SEGMENTS: u64 = 3;

/// In bytes of file data, after compression.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub used: u64,
    /// The same before compression.
    pub logical: u64,
    /// With what compaction can give back, since a write waits for that.
    pub available: u64,
    pub reclaimable: u64,
    /// Held back to rebuild into.
    pub spare: u64,
    /// The part of `available` that is there without any work.
    #[cfg(test)]
    pub at_hand: u64,
    pub inodes: u64,
}

impl Files {
    pub(in crate::store) fn pending(&self) -> Admitted {
        let (segments, pending) = (&self.tree().segments, self.pending_without_a_drain());
        // A drain aligns pages again, by at most this much. Packed anew, the data of a segment may take one and a bit.
        let (bytes, count) =
            (segments.fast_bytes + segments.fast_bytes / 64, 2 * segments.fast_count() as u64);
        Admitted {
            data: pending.data + bytes,
            loose_data: pending.loose_data + bytes,
            closed_segments: pending.closed_segments + count,
            ..pending
        }
    }

    fn pending_without_a_drain(&self) -> Admitted {
        let (tree, needs) = (self.tree(), &self.account.needs);
        let weight = tree.weight() + PER_PIECE * self.buffers.piece_count() as u64;
        let loose_data = self.buffers.bytes() + self.staged_len() as u64;
        Admitted {
            data: loose_data + self.sealing.bytes(),
            loose_data,
            closed_segments: self.sealing.count() as u64,
            weight: (weight + stake::total(tree)).saturating_sub(needs.reserve.weight),
            floor_weight: (weight + stake::in_deleting(tree)).saturating_sub(needs.floor.weight),
        }
    }

    /// The data that can be admitted right now.
    pub(in crate::store) fn room(&self) -> u64 {
        self.account.room(self.pending(), &self.layout)
    }

    pub(in crate::store) fn room_to_rewrite(&self, reach: Reach) -> u64 {
        // What is on fast disks can wait, and may be waiting for the room that this frees.
        self.account.room_to_rewrite(reach, self.pending_without_a_drain(), &self.layout)
    }

    /// What a drain can write now. There is none only if disks were lost, or filled by others, after its bytes were admitted.
    pub(in crate::store) fn room_to_drain(&self) -> Option<u64> {
        let room = self.account.room_to_rewrite(Reach::DownToFloor, Admitted::default(), &self.layout);
        Some(room)
            .filter(|&room| room >= self.tree().segments.fast_bytes.clamp(1, self.layout.sizes.data as u64))
    }

    pub(super) fn tree_memory(&self) -> TreeMemory {
        TreeMemory::of(self, self.tree().snapshots.newest().map_or(0, |_| footprint::at_stake(self.tree())))
    }

    pub(in crate::store) fn admits(&self, cost: Cost) -> bool {
        self.admits_by(&self.account, self.pending(), cost)
    }

    pub(super) fn admits_by(&self, account: &Account, pending: Admitted, cost: Cost) -> bool {
        match cost {
            Cost::Nothing => true,
            Cost::Prepaid => {
                self.tree().snapshots.newest().is_none() || account.admits(cost, pending, &self.layout)
            }
            _ => !self.tree_memory().is_spent() && account.admits(cost, pending, &self.layout),
        }
    }

    /// The account once `dead` segments have gone, and `waste` has been compacted.
    pub(super) fn after_compacting(&self, dead: &Holdings, waste: &Waste) -> (Account, Admitted) {
        // Pages are aligned again, by at most this much.
        let rewritten = waste.live_bytes + waste.live_bytes / 64;
        let pending = self.pending();
        let closed_segments = pending.closed_segments + rewritten.div_ceil(self.layout.sizes.data as u64);
        let pending = Admitted { data: pending.data + rewritten, closed_segments, ..pending };
        (self.account.without(dead, waste, self.tree(), &self.layout), pending)
    }

    /// What can be written for certain, if writers wait for commits and compaction.
    fn available(&self) -> u64 {
        let segments = &self.tree().segments;
        let dead = self.ledger.dead();
        let room = |account: &Account, pending: Admitted| {
            // Each short segment takes an inode, as do the log's next file and a folder for every 256 segments.
            let inodes = SHORT_SEGMENTS + 2 + account.segments_left.div_ceil(256).min(256);
            let data = if account.is_short_of_inodes { inodes * self.layout.sizes.data as u64 } else { 0 };
            let pending = Admitted {
                closed_segments: pending.closed_segments + inodes,
                data: pending.data + data,
                ..pending
            };
            let recordable = account.room_to_record(self.tree().weight_of_a_segment(), &self.layout);
            account.room(pending, &self.layout).min(recordable)
        };
        let without_dead = (!dead.is_empty()).then(|| self.after_compacting(&dead, &Waste::default()).0);
        let (account, pending) = (without_dead.as_ref().unwrap_or(&self.account), self.pending());
        // Where disks are chosen, the last segment may leave its room on too few of them. So may the last of a compaction.
        let has_choice =
            account.rooms.iter().filter(|room| room.writable).count() > self.layout.code.shape.shards();
        let stranded = if has_choice { self.layout.sizes.data as u64 } else { 0 };
        let mut most = room(account, pending).saturating_sub(stranded);
        let waste = &segments.waste;
        if waste.live_bytes > 0
            && account.room_to_rewrite(Reach::DownToFloor, pending, &self.layout)
                >= segments.largest().min(waste.live_bytes)
        {
            let (account, pending) = self.after_compacting(&dead, waste);
            most = most.max(room(&account, pending).saturating_sub(2 * stranded));
        }
        most.saturating_sub(SHORT_SEGMENTS * self.layout.rounding())
    }
}

impl SpaceGauge {
    pub fn capacity(&self) -> Capacity {
        let state = self.state.read();
        let segments = &state.tree().segments;
        let unwritten = state.buffers.bytes() + state.sealing.bytes();
        Capacity {
            used: segments.stored_bytes + unwritten,
            logical: segments.live_bytes + unwritten,
            available: state.available().min(state.tree_memory().room_for_data(&state)),
            reclaimable: segments.reclaimable_bytes,
            spare: state.account.spare_bytes,
            #[cfg(test)]
            at_hand: state.room(),
            inodes: state.tree().inode_count() as u64,
        }
    }

    /// The bytes of files that have been deleted, and are still open.
    pub fn deleted_open_bytes(&self) -> u64 {
        let tree = self.state.tree();
        if tree.snapshots.is_replica() {
            return 0;
        }
        tree.orphans.iter().filter_map(|&ino| tree.inode(ino)?.extents()).map(|extents| extents.bytes()).sum()
    }

    /// The file data for which the spare space of `membership` is too small.
    pub fn spare_shortfall(&self, membership: &Membership) -> u64 {
        if membership.rules.spare_space == 0 {
            return 0;
        }
        let state = self.state.read();
        let (floor, held) = (&state.account.needs.floor, &state.tree().segments.held);
        keeping(floor, &self.state.pool.rooms(membership), membership, held, |disks| {
            disks.excess(state.layout.code.shape)
        })
    }

    /// The file data that the disks of `membership` hold in segments of `shape`, less the spare space.
    pub fn room_for_files(&self, membership: &Membership, shape: Shape) -> u64 {
        self.room_for_files_in(&self.state.pool.rooms(membership), membership, shape)
    }

    /// The file data that has no shards yet.
    pub fn unsealed_bytes(&self) -> u64 {
        self.state.read().pending_without_a_drain().data
    }

    pub fn room_for_files_in(&self, rooms: &[Room], membership: &Membership, shape: Shape) -> u64 {
        let state = self.state.read();
        let (ceiling, held) = (&state.account.needs.ceiling, &state.tree().segments.held);
        data_in(
            keeping(ceiling, rooms, membership, held, |disks| disks.when_empty(shape, |amount| amount.bytes)),
            shape,
        )
    }

    /// Whether there is too little room to rewrite segments.
    pub fn is_nearly_full(&self) -> bool {
        let state = self.state.read();
        state.room() < 2 * state.layout.sizes.data as u64
    }

    /// Whether one has no room for a further shard.
    pub fn has_a_full_disk(&self) -> bool {
        let shard = self.state.read().layout.full_shard() as usize;
        let allowances = self.allowances(&self.state.settings().membership);
        allowances
            .iter()
            .any(|allowance| allowance.writable && !allowance.has_room(shard, Reach::DownToCeiling))
    }

    /// What writers leave free on a disk.
    pub fn kept_free_on(&self, disk: DiskId) -> Amount {
        let account = &self.state.read().account;
        let room = account.rooms.iter().find(|room: &&Room| room.disk == disk);
        room.map_or(account.needs.ceiling.total(), |room| account.needs.ceiling.left_on(room))
    }

    /// The most that writers leave free on any disk, and that even a rebuild does.
    #[cfg(test)]
    pub fn kept_free(&self) -> [Amount; 2] {
        self.state.measure(&mut self.state.edit());
        let Account { rooms, needs, .. } = &self.state.read().account;
        let most = |a: Amount, b: Amount| a.plus(b.less(a));
        [needs.ceiling, needs.floor]
            .map(|need| rooms.iter().map(|room| need.left_on(room)).fold(Amount::default(), most))
    }
}
