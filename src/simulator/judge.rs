//! Whether a pool had to refuse a change, going by what its disks hold and by nothing that it says.

use std::collections::BTreeMap;

use crate::code::Shape;
use crate::disk::Location;
use crate::disk::sim::SimDisk;
use crate::pool::Domain;
use crate::simulator::rig::Rig;

/// A disk may keep free this many of its longest shards, and the least journal twice over.
const SHARDS_KEPT: u64 = 5;
const JOURNALS_KEPT: u64 = 160 << 10;
/// And this many times its metadata, without and with a snapshot that may come to keep all of that.
const METADATA_KEPT: [u64; 2] = [3, 12];

/// And this many inodes, for its logs, labels, folders and ballast and for those shards.
const INODES_KEPT: u64 = 40;

pub struct Judge {
    pub shape: Shape,
    pub spare_space: usize,
    /// The data in a segment is at most this.
    pub segment: u64,
    pub has_snapshot: bool,
    /// Of the disks that have one.
    pub domains: BTreeMap<Location, Domain>,
    /// Faulty disks that are still in service. Their room is not sure, but their domains count.
    pub doubtful: Vec<Location>,
}

impl Judge {
    /// What is left of a disk for shards, those that it has included.
    fn size_for_shards(&self, disk: &SimDisk) -> u64 {
        let full_shard = self.segment * self.shape.planes as u64 / self.shape.data_planes as u64 + 4096;
        let kept = SHARDS_KEPT * disk.longest_file("shards/").max(full_shard)
            + JOURNALS_KEPT
            + METADATA_KEPT[usize::from(self.has_snapshot)] * disk.used_by("meta/").bytes;
        let shards = disk.used_by("shards/").bytes;
        // An inode is sure to hold no more than a page.
        (disk.free().bytes + shards)
            .saturating_sub(kept)
            .min(shards + disk.free().inodes.saturating_sub(INODES_KEPT) * 4096)
    }

    /// The most that each shard of further segments can have, if none of those shares a disk, and
    /// no domain has more of them than the parity, or than it must.
    fn per_shard(&self, rooms: &[(u64, &Location)]) -> u64 {
        let mut domains: BTreeMap<Result<&Domain, &Location>, Vec<u64>> = BTreeMap::new();
        rooms.iter().copied().chain(self.doubtful.iter().map(|disk| (0, disk))).for_each(|(room, disk)| {
            domains.entry(self.domains.get(disk).ok_or(disk)).or_default().push(room)
        });
        let shards = self.shape.shards();
        let seats_all =
            |&most: &usize| domains.values().map(|disks| disks.len().min(most)).sum::<usize>() >= shards;
        let most = (self.shape.parity..shards).find(seats_all).unwrap_or(shards) as u64;
        let fits = |&each: &u64| {
            let taken =
                |disks: &Vec<u64>| disks.iter().map(|&room| room.min(each)).sum::<u64>().min(most * each);
            domains.values().map(taken).sum::<u64>() >= each * shards as u64
        };
        (1..).map(|pages| pages * 4096).take_while(fits).last().unwrap_or(0)
    }

    /// Such a disk stops writes, since metadata goes to all.
    pub fn has_one_at_its_reserve(&self, rig: &Rig, disks: &[Location]) -> bool {
        let is_at_it = |disk: &mut SimDisk| self.size_for_shards(disk) <= disk.used_by("shards/").bytes;
        disks.iter().any(|location| rig.with_disk(location, is_at_it))
    }

    /// The bytes of files that surely fit on `disks`.
    pub fn room(&self, rig: &Rig, disks: &[Location]) -> u64 {
        let (mut sizes, mut rooms, mut held) = (Vec::new(), Vec::new(), 0);
        for location in disks {
            let (size, shards) =
                rig.with_disk(location, |disk| (self.size_for_shards(disk), disk.used_by("shards/").bytes));
            sizes.push((size, location));
            rooms.push((size.saturating_sub(shards), location));
            held += shards;
        }
        let mut per_shard = self.per_shard(&rooms);
        if self.spare_space > 0 {
            sizes.sort_unstable();
            sizes.truncate(sizes.len().saturating_sub(self.spare_space));
            per_shard =
                per_shard.min(self.per_shard(&sizes).saturating_sub(held / self.shape.shards() as u64));
        }
        // The checksums of a shard of one page take a second page.
        per_shard * self.shape.data_planes as u64 / self.shape.planes as u64 / 2
    }
}
