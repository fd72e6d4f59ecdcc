//! What is left for files, once the spare space is held back.
//!
//! Spare space is no place on any disk. It is a bound on what is let in: all shards must fit on
//! the disks that would be left after the worst losses.

use std::cmp::Reverse;

use crate::code::Shape;
use crate::meta::Holdings;
use crate::pool::{Amount, Bin, DiskId, Membership, Role, Room, possible, possible_after};

/// For each shard of new segments, in bytes or in inodes.
#[derive(Clone, Copy, Debug)]
pub struct Left {
    pub for_files: u64,
    pub spare: u64,
}

/// The disks of a pool, as they are or as they would be.
pub struct Disks<'a> {
    pub membership: &'a Membership,
    pub rooms: &'a [Room],
    pub held: &'a Holdings,
    /// What each disk keeps free.
    pub reserve: Amount,
}

impl Disks<'_> {
    /// In the `unit` that is picked from each amount.
    pub fn left(&self, shape: Shape, unit: fn(Amount) -> u64) -> Left {
        let free = possible(&self.bins(|room| unit(room.free.less(self.reserve))), shape);
        if self.membership.rules.spare_space == 0 {
            return Left { for_files: free.min(self.after_catching_up(shape, unit)), spare: 0 };
        }
        let bound = |disks: &Disks| disks.when_empty(shape, unit).saturating_sub(disks.needed(shape, unit));
        let mut for_files = bound(self).min(free).min(self.after_catching_up(shape, unit));
        if self.out().next().is_some() {
            // The loss of a small disk takes less than was held back, but it may return, and a large one go.
            let rooms: Vec<Room> = self.rooms.iter().map(|room| room.returned()).collect();
            for_files = for_files.min(bound(&Disks { rooms: &rooms, ..*self }));
        }
        Left { for_files, spare: if self.losses_ahead() > 0 { free - for_files } else { 0 } }
    }

    /// A disk that is away has to take the shards that it misses, and so has an equal one in its place.
    /// One that had no room for metadata before it went is beyond that.
    fn after_catching_up(&self, shape: Shape, unit: fn(Amount) -> u64) -> u64 {
        let is_owed = |room: &Room| {
            room.total == 0 && room.last_free.is_some_and(|free| unit(free) >= unit(self.reserve) / 2)
        };
        if !self.rooms.iter().any(is_owed) {
            return u64::MAX;
        }
        let rooms: Vec<Room> =
            self.rooms.iter().map(|room| if is_owed(room) { room.returned() } else { *room }).collect();
        possible(&Disks { rooms: &rooms, ..*self }.bins(|room| unit(room.free.less(self.reserve))), shape)
    }

    /// The file data that would have to go for the rest to fit after the worst losses.
    pub fn excess(&self, shape: Shape) -> u64 {
        let bytes = |amount: Amount| amount.bytes;
        data_in(self.needed(shape, bytes).saturating_sub(self.when_empty(shape, bytes)), shape)
    }

    /// The bytes by which every disk's reserve can grow before that is so.
    pub fn leeway(&self, shape: Shape) -> i128 {
        if self.membership.rules.spare_space == 0 {
            return i128::MAX;
        }
        let bytes = |amount: Amount| amount.bytes;
        let per_shard = i128::from(self.when_empty(shape, bytes)) - i128::from(self.needed(shape, bytes));
        let disks =
            self.rooms.iter().filter(|room| room.writable).count().saturating_sub(self.losses_ahead());
        per_shard * shape.shards() as i128 / disks.max(shape.shards()) as i128
    }

    fn needed(&self, shape: Shape, unit: fn(Amount) -> u64) -> u64 {
        self.held(unit).div_ceil(shape.shards() as u64)
    }

    /// What would be left for files if the pool held none.
    pub fn when_empty(&self, shape: Shape, unit: fn(Amount) -> u64) -> u64 {
        let size = |room: &Room| {
            unit(room.free.plus(room.owed).plus(self.held.room_on(room.disk)).less(self.reserve))
        };
        possible_after(self.losses_ahead(), &self.bins(size), shape)
    }

    /// The shards that have a claim to the writable disks: all but those of lost disks for which there is no spare space.
    fn held(&self, unit: fn(Amount) -> u64) -> u64 {
        let held = |disk: DiskId| unit(self.held.room_on(disk));
        let mut lost: Vec<DiskId> = self.out().collect();
        lost.sort_by_key(|&disk| Reverse(held(disk)));
        let uncovered = lost.into_iter().skip(self.membership.rules.spare_left());
        self.membership
            .members
            .iter()
            .filter(|member| member.role != Role::Fast)
            .map(|member| held(member.id))
            .sum::<u64>()
            - uncovered.map(held).sum::<u64>()
    }

    fn out(&self) -> impl Iterator<Item = DiskId> {
        self.rooms.iter().filter(|room| !room.writable).map(|room| room.disk)
    }

    fn losses_ahead(&self) -> usize {
        self.membership.rules.spare_left().saturating_sub(self.out().count())
    }

    fn bins(&self, size: impl Fn(&Room) -> u64) -> Vec<Bin> {
        self.rooms.iter().filter(|room| room.writable).map(|room| (room.group, size(room))).collect()
    }
}

/// The file data in segments that have `shard_bytes` in each shard.
pub fn data_in(shard_bytes: u64, shape: Shape) -> u64 {
    // One part in 512 for checksums, and for the backing filesystem's inodes and rounding.
    (u128::from(shard_bytes) * shape.data_planes as u128 / shape.planes as u128 * 511 / 512) as u64
}
