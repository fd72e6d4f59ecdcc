//! What some segments take on each disk.

use std::collections::BTreeMap;

use crate::pool::{Amount, DiskId};
use crate::segment::Segment;

#[derive(Clone, Copy, Default)]
struct Held {
    bytes: u64,
    /// In whole pages.
    room: Amount,
}

#[derive(Clone, Default)]
pub struct Holdings(BTreeMap<DiskId, Held>);

impl Holdings {
    pub fn add(&mut self, segment: &Segment) {
        let bytes = segment.shard_bytes();
        for &disk in &segment.disks {
            let held = self.0.entry(disk).or_default();
            *held = Held { bytes: held.bytes + bytes as u64, room: held.room.plus(Amount::of_file(bytes)) };
        }
    }

    pub(super) fn remove(&mut self, segment: &Segment) {
        let bytes = segment.shard_bytes();
        for &disk in &segment.disks {
            let held = self.0.entry(disk).or_default();
            *held = Held { bytes: held.bytes - bytes as u64, room: held.room.less(Amount::of_file(bytes)) };
        }
    }

    /// The sum of the shards' lengths.
    pub fn bytes_on(&self, disk: DiskId) -> u64 {
        self.0.get(&disk).map_or(0, |held| held.bytes)
    }

    pub fn room_on(&self, disk: DiskId) -> Amount {
        self.0.get(&disk).map_or(Amount::default(), |held| held.room)
    }

    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.0.iter().filter(|entry| entry.1.room.inodes > 0).map(|entry| *entry.0)
    }

    pub fn is_empty(&self) -> bool {
        self.disks().next().is_none()
    }

    /// Without a part of those segments.
    pub fn less(&self, part: &Holdings) -> Holdings {
        let rest = |(&disk, held): (&DiskId, &Held)| {
            (
                disk,
                Held {
                    bytes: held.bytes.saturating_sub(part.bytes_on(disk)),
                    room: held.room.less(part.room_on(disk)),
                },
            )
        };
        Holdings(self.0.iter().map(rest).collect())
    }
}

/// Segments that compaction would replace.
#[derive(Clone, Default)]
pub struct Waste {
    pub shards: Holdings,
    /// What has to be written again for that.
    pub live_bytes: u64,
}
