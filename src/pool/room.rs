//! The room that each disk has for shards.

use super::{DiskClass, DiskId, Group, Membership, Pool};
use crate::disk::{Amount, Backing, Space};

/// What a disk's checkpoints and journals take.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogSize {
    pub current: Amount,
    /// The parts so far of a checkpoint that is being written.
    pub next_checkpoint: Amount,
}

/// The room of a disk's shards. The two differ while it is away.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeldRoom {
    pub when_measured: Amount,
    pub now: Amount,
}

/// An active disk's space, with a shared filesystem split evenly.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub disk: DiskId,
    pub group: Group,
    pub free: Amount,
    /// What is kept out of `free` for the shards of the disk that it replaces, and which disk that is.
    pub owed: Amount,
    pub predecessor: Option<DiskId>,
    /// What would be free with the shards that belong on it, if it has been seen since the pool was opened.
    pub last_free: Option<Amount>,
    pub total: u64,
    /// As far as that has come out of `free`.
    pub log: LogSize,
    pub writable: bool,
    pub backing: Backing,
    pub class: DiskClass,
}

impl Pool {
    /// The room on each active disk, in the members' order. A disk that is gone has none.
    pub fn rooms(&self, membership: &Membership) -> Vec<Room> {
        let drives: Vec<_> = membership.active().map(|disk| self.drive(disk)).collect();
        let last_seen: Vec<(u64, Space)> = drives.iter().map(|drive| drive.space()).collect();
        let held: Vec<HeldRoom> = drives.iter().map(|drive| drive.held_room()).collect();
        let spaces: Vec<Option<(u64, Space)>> = drives
            .iter()
            .zip(&last_seen)
            .map(|(drive, &space)| if drive.is_readable() { Some(space) } else { None })
            .collect();
        let share = |own: Space| {
            let sharers = || spaces.iter().flatten().filter(|other| other.1.device == own.device);
            let latest = sharers().max_by_key(|other| other.0).map_or(own, |other| other.1);
            // One that has gone keeps its share, since it will have to be rebuilt.
            let was_there = |space: Space| space.device == own.device && space.total > 0;
            let all = || held.iter().zip(&last_seen).filter(|(_, seen)| was_there(seen.1));
            let count = all().count().max(1) as u64;
            // Datasets of one ZFS pool have sizes and quotas of their own.
            let free = if latest.total == own.total {
                latest.free
            } else {
                own.free.less(own.free.less(latest.free))
            };
            // One that is away is owed what it has missed. What it is to delete counts only if it is alone.
            let free = all().fold(free, |free, (&HeldRoom { when_measured: then, now }, _)| {
                if count == 1 { free.plus(then).less(now) } else { free.less(now.less(then)) }
            });
            (Amount { bytes: free.bytes / count, inodes: free.inodes / count }, own.total / count)
        };
        let predecessors: Vec<Option<DiskId>> =
            drives.iter().map(|drive| membership.predecessor(drive.id).map(|old| old.id)).collect();
        let owed_by = |own: Space| {
            let sharers = || {
                predecessors
                    .iter()
                    .zip(&last_seen)
                    .filter(|(_, seen)| seen.1.device == own.device && seen.1.total > 0)
            };
            let owed = sharers()
                .filter_map(|(old, _)| Some(self.drive((*old)?).held_room().now))
                .fold(Amount::default(), Amount::plus);
            let count = sharers().count().max(1) as u64;
            Amount { bytes: owed.bytes / count, inodes: owed.inodes / count }
        };
        let groups = membership.rules.groups();
        let room = |index: usize| {
            let (free, total) = spaces[index].map_or((Amount::default(), 0), |space| share(space.1));
            let last = last_seen[index].1;
            let owed = if predecessors.iter().any(Option::is_some) {
                owed_by(last).min(free)
            } else {
                Amount::default()
            };
            Room {
                disk: drives[index].id,
                group: groups.of(drives[index].id),
                free: free.less(owed),
                owed,
                predecessor: predecessors[index],
                last_free: (last.total > 0).then(|| share(last).0),
                total,
                log: if last.backing.is_bucket() { LogSize::default() } else { drives[index].log_size() },
                writable: drives[index].is_writable(),
                backing: drives[index].backing(),
                class: drives[index].class(),
            }
        };
        (0..drives.len()).map(room).collect()
    }
}

impl Room {
    pub fn of_a_blank_disk(disk: DiskId, group: Group, space: &Space, class: DiskClass) -> Room {
        let Space { free, total, backing, .. } = *space;
        let (owed, log) = Default::default();
        Room {
            disk,
            group,
            free,
            owed,
            predecessor: None,
            last_free: Some(free),
            total,
            log,
            writable: true,
            backing,
            class,
        }
    }

    pub fn deduct<'a>(rooms: &mut [Room], taken: impl Iterator<Item = &'a (DiskId, Amount)>) {
        for &(disk, amount) in taken {
            if let Some(room) = rooms.iter_mut().find(|room| room.disk == disk) {
                // What is on its way to a successor is mostly what it is owed.
                (room.free, room.owed) = (room.free.less(amount.less(room.owed)), room.owed.less(amount));
                room.last_free = room.last_free.map(|free| free.less(amount));
            }
        }
    }

    /// What it would be if its disk came back.
    pub fn returned(self) -> Room {
        match self.last_free {
            Some(free) if !self.writable => Room { free, writable: true, ..self },
            _ => self,
        }
    }

    /// The bytes that it can take in shards of `shard_bytes` before it is down to `reserve`, or that it is below that.
    pub fn beyond(&self, reserve: Amount, shard_bytes: u64) -> i128 {
        let inodes = i128::from(self.free.inodes) - i128::from(reserve.inodes);
        (i128::from(self.free.bytes) - i128::from(reserve.bytes)).min(inodes * i128::from(shard_bytes))
    }
}
