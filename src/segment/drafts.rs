//! Storing shards in two halves, so that many share their syncs.

use std::collections::BTreeMap;

use super::{Segment, ShardName};
use crate::base::buffer::Buffer;
use crate::code::ShardSet;
use crate::disk::Draft;
use crate::pool::{DiskId, Lane, Pool};

/// Shards of one segment that are written, and that take room until they are published or discarded.
#[must_use]
pub struct Drafts(Vec<(usize, DiskId, Draft)>);

impl Drafts {
    /// Writes numbered shard files to the disks that `segment` names, all at once.
    pub fn write(pool: &Pool, lane: Lane, segment: &Segment, shards: Vec<(usize, Buffer)>) -> Drafts {
        let start = |(shard, bytes): (usize, Buffer)| {
            let drive = pool.drive(segment.disks[shard]);
            let name = ShardName { segment: segment.id, shard }.to_string();
            drive.is_writable().then(|| (shard, drive.id, drive.draft_shard(lane, name, bytes)))
        };
        let started: Vec<_> = shards.into_iter().filter_map(start).collect();
        Drafts(
            started
                .into_iter()
                .filter_map(|(shard, disk, pending)| Some((shard, disk, pending.wait().ok()?)))
                .collect(),
        )
    }

    pub fn shards(&self) -> ShardSet {
        self.0.iter().map(|draft| draft.0).collect()
    }

    pub fn discard(self, pool: &Pool, lane: Lane) {
        self.0
            .into_iter()
            .for_each(|(_, disk, draft)| pool.drive(disk).discard(lane, vec![draft]).wait_until_over());
    }

    /// Gives, for each of `all`, the shards that are now durable. The disks work side by side.
    pub fn publish(pool: &Pool, lane: Lane, all: Vec<Drafts>) -> Vec<ShardSet> {
        let mut by_disk: BTreeMap<DiskId, Vec<Draft>> = BTreeMap::new();
        for &(_, disk, draft) in
            all.iter().flat_map(|drafts| &drafts.0).filter(|entry| entry.2 != Draft::Stored)
        {
            by_disk.entry(disk).or_default().push(draft);
        }
        let started: Vec<_> =
            by_disk.iter().map(|(&disk, drafts)| pool.drive(disk).publish(lane, drafts.clone())).collect();
        for ((&disk, drafts), pending) in by_disk.iter_mut().zip(started) {
            *drafts = pending.wait().unwrap_or_else(|_| {
                pool.drive(disk).discard(lane, drafts.clone()).wait_until_over();
                Vec::new()
            });
        }
        let is_durable = |(_, disk, draft): &&(usize, DiskId, Draft)| {
            *draft == Draft::Stored || by_disk[disk].contains(draft)
        };
        all.iter().map(|drafts| drafts.0.iter().filter(is_durable).map(|entry| entry.0).collect()).collect()
    }
}
