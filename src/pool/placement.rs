//! Which disks get a segment's shards, and how much more they can take.

use std::cmp::Reverse;

use super::{DiskId, Membership, Pool};
use crate::disk::{Amount, Backing, Space};

/// An active disk's space, with a shared filesystem split evenly.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub disk: DiskId,
    pub free: Amount,
    pub total: u64,
    pub writable: bool,
    pub backing: Backing,
}

impl Pool {
    /// Tells each drive how many bytes of shards it holds.
    pub fn note_held(&self, held: impl Fn(DiskId) -> u64) {
        self.drives().iter().for_each(|drive| drive.set_held(held(drive.id)));
    }

    /// The room on each active disk, in the members' order. A disk that is gone has none.
    pub fn rooms(&self, membership: &Membership) -> Vec<Room> {
        let drives: Vec<_> = membership.active().map(|disk| self.drive(disk)).collect();
        let spaces: Vec<Option<(u64, Space)>> =
            drives.iter().map(|drive| drive.is_readable().then(|| drive.space())).collect();
        let share = |own: Space| {
            let sharers = || spaces.iter().flatten().filter(|other| other.1.device == own.device);
            let latest = sharers().max_by_key(|other| other.0).map_or(own, |other| other.1);
            // One that has gone keeps its share, since it will have to be rebuilt.
            let was_there = |space: Space| space.device == own.device && space.total > 0;
            let count = drives.iter().filter(|drive| was_there(drive.space().1)).count().max(1) as u64;
            // Datasets of one ZFS pool have sizes and quotas of their own.
            let free = if latest.total == own.total {
                latest.free
            } else {
                own.free.less(own.free.less(latest.free))
            };
            (Amount { bytes: free.bytes / count, inodes: free.inodes / count }, own.total / count)
        };
        let room = |index: usize| {
            let (free, total) = spaces[index].map_or((Amount::default(), 0), |space| share(space.1));
            Room {
                disk: drives[index].id,
                free,
                total,
                writable: drives[index].is_writable(),
                backing: drives[index].backing(),
            }
        };
        (0..drives.len()).map(room).collect()
    }
}

impl Room {
    pub fn deduct<'a>(rooms: &mut [Room], taken: impl Iterator<Item = &'a (DiskId, Amount)>) {
        for &(disk, amount) in taken {
            if let Some(room) = rooms.iter_mut().find(|room| room.disk == disk) {
                room.free = room.free.less(amount);
            }
        }
    }

    /// The bytes that it can take in shards of `shard_bytes`.
    pub fn usable(&self, shard_bytes: u64) -> u64 {
        self.free.bytes.min(self.free.inodes.saturating_mul(shard_bytes))
    }

    /// Distinct disks for `shards` shards: writable ones first, and of those the
    /// emptiest. They stay in the members' order, turned by `rotation`.
    pub fn place(rooms: &[Room], shards: usize, shard_bytes: u64, rotation: usize) -> Vec<DiskId> {
        let mut order: Vec<usize> = (0..rooms.len()).collect();
        order.sort_by_key(|&index| {
            (
                Reverse((rooms[index].writable, rooms[index].usable(shard_bytes))),
                (index + rotation) % rooms.len(),
            )
        });
        order.truncate(shards);
        order.sort_unstable();
        let turn = rotation % order.len().max(1);
        order.rotate_left(turn);
        order.into_iter().map(|index| rooms[index].disk).collect()
    }
}

/// How many bytes of each of `shards` shards fit into disks with `free` bytes,
/// when no disk may hold two shards of one segment.
pub fn shard_bytes_possible(mut free: Vec<u64>, shards: usize) -> u64 {
    free.sort_unstable();
    // The j largest disks can serve at most j of the shards; the rest must serve the others.
    let bound = |j: usize| {
        let rest = &free[..free.len().saturating_sub(j)];
        (rest.iter().map(|&bytes| u128::from(bytes)).sum::<u128>() / (shards - j) as u128) as u64
    };
    (0..shards).map(bound).min().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placement_fills_unequal_disks_as_far_as_the_bound_says() {
        for (sizes, shards, expected) in [
            (&[100, 100, 100, 100, 200, 200][..], 4, 200),
            (&[100, 100, 900], 2, 200),
            (&[50, 100, 900], 3, 50),
        ] {
            assert_eq!(shard_bytes_possible(sizes.to_vec(), shards), expected);
            let room = |(index, &free): (usize, &u64)| Room {
                disk: DiskId(index as u32),
                free: Amount { bytes: free, inodes: Amount::UNLIMITED },
                total: free,
                writable: true,
                backing: Backing::Local,
            };
            let mut rooms: Vec<Room> = sizes.iter().enumerate().map(room).collect();
            for segment in 0..expected {
                let disks = Room::place(&rooms, shards, 1, segment as usize);
                assert_eq!(disks.iter().collect::<std::collections::BTreeSet<_>>().len(), shards);
                for disk in disks {
                    let free = &mut rooms[disk.0 as usize].free.bytes;
                    *free = free.checked_sub(1).expect("a disk ran out early");
                }
            }
        }
    }
}
