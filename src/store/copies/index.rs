//! Which chunks the fast disks have, and which goes next.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::pool::{Amount, DiskId};
use crate::segment::chunk::Chunk;

/// A read so soon after the copy was made is part of the work that had it made.
const PROOF_AFTER: Duration = Duration::from_secs(10);

/// Chunks go in this order, and within a tier the longest unread first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// It has not been read since it was copied, or it was copied for one passage.
    Trial,
    Proven,
    /// Its dataset has `fast=keep`.
    Kept,
}

#[derive(Clone, Copy)]
struct Entry {
    disk: DiskId,
    len: u32,
    tier: Tier,
    turn: u64,
    /// From when a read proves it. Never, if it was fetched ahead of a slow reader.
    provable: Option<Instant>,
}

#[derive(Default)]
pub struct Index {
    entries: BTreeMap<Chunk, Entry>,
    queues: BTreeMap<(DiskId, Tier, u64), Chunk>,
    on_disk: BTreeMap<DiskId, Amount>,
    in_tier: [u64; 3],
    turns: u64,
    /// Files that are no longer in the index, and still on their disks.
    pub to_remove: Vec<(DiskId, String)>,
}

impl Index {
    pub fn disk_of(&self, chunk: Chunk) -> Option<DiskId> {
        self.entries.get(&chunk).map(|entry| entry.disk)
    }

    pub fn on(&self, disk: DiskId) -> Amount {
        self.on_disk.get(&disk).copied().unwrap_or_default()
    }

    pub fn bytes_in(&self, tier: Tier) -> u64 {
        self.in_tier[tier as usize]
    }

    /// It is not there yet. `copied` is `None` for one that no read is to prove.
    pub fn add(&mut self, chunk: Chunk, disk: DiskId, len: usize, tier: Tier, copied: Option<Instant>) {
        self.put(
            chunk,
            Entry { disk, len: len as u32, tier, turn: 0, provable: copied.map(|then| then + PROOF_AFTER) },
        );
    }

    fn put(&mut self, chunk: Chunk, entry: Entry) {
        self.turns += 1;
        self.queues.insert((entry.disk, entry.tier, self.turns), chunk);
        self.on_disk.insert(entry.disk, self.on(entry.disk).plus(Amount::of_file(entry.len as usize)));
        self.in_tier[entry.tier as usize] += u64::from(entry.len);
        self.entries.insert(chunk, Entry { turn: self.turns, ..entry });
    }

    fn take(&mut self, chunk: Chunk) -> Option<Entry> {
        let entry = self.entries.remove(&chunk)?;
        self.queues.remove(&(entry.disk, entry.tier, entry.turn));
        self.on_disk.insert(entry.disk, self.on(entry.disk).less(Amount::of_file(entry.len as usize)));
        self.in_tier[entry.tier as usize] -= u64::from(entry.len);
        Some(entry)
    }

    fn move_to(&mut self, chunk: Chunk, tier: Tier) {
        self.take(chunk).into_iter().for_each(|entry| self.put(chunk, Entry { tier, ..entry }));
    }

    /// Notes a read, and tells whether the chunk is there.
    pub fn touch(&mut self, chunk: Chunk, now: Instant) -> bool {
        let Some(entry) = self.entries.get(&chunk) else { return false };
        if entry.tier == Tier::Proven
            || (entry.tier == Tier::Trial && entry.provable.is_some_and(|from| now >= from))
        {
            self.move_to(chunk, Tier::Proven);
        }
        true
    }

    pub fn discard(&mut self, chunk: Chunk) {
        let entry = self.take(chunk);
        self.to_remove.extend(entry.map(|entry| (entry.disk, chunk.to_string())));
    }

    pub fn discard_where(&mut self, test: impl Fn(Chunk) -> bool) {
        Vec::from_iter(self.entries.keys().copied().filter(|&chunk| test(chunk)))
            .into_iter()
            .for_each(|chunk| self.discard(chunk));
    }

    /// For a disk that is gone.
    pub fn forget(&mut self, disk: DiskId) {
        while let Some((_, chunk)) = self.first(disk, Tier::Trial, Tier::Kept) {
            self.take(chunk);
        }
        self.to_remove.retain(|file| file.0 != disk);
    }

    fn first(&self, disk: DiskId, from: Tier, to: Tier) -> Option<((Tier, u64), Chunk)> {
        self.queues
            .range((disk, from, 0)..=(disk, to, u64::MAX))
            .next()
            .map(|(key, &chunk)| ((key.1, key.2), chunk))
    }

    /// Discards the next chunk of any of `disks`, unless that is above `tier`.
    pub fn evict(&mut self, disks: impl IntoIterator<Item = DiskId>, tier: Tier) -> bool {
        disks
            .into_iter()
            .filter_map(|disk| self.first(disk, Tier::Trial, tier))
            .min()
            .map(|(_, chunk)| self.discard(chunk))
            .is_some()
    }

    /// Puts the longest unread of the proven chunks on trial again, until those take at most `bytes`.
    pub fn limit_proven(&mut self, bytes: u64) {
        while self.bytes_in(Tier::Proven) > bytes {
            let oldest =
                self.on_disk.keys().filter_map(|&disk| self.first(disk, Tier::Proven, Tier::Proven)).min();
            self.move_to(oldest.expect("the tier has bytes").1, Tier::Trial);
        }
    }

    /// Has exactly those of `chunks` that are there kept.
    pub fn keep(&mut self, chunks: &BTreeSet<Chunk>) {
        let changes = |(chunk, entry): (&Chunk, &Entry)| {
            let is_wanted = chunks.contains(chunk);
            (is_wanted != (entry.tier == Tier::Kept))
                .then_some((*chunk, if is_wanted { Tier::Kept } else { Tier::Trial }))
        };
        Vec::from_iter(self.entries.iter().filter_map(changes))
            .into_iter()
            .for_each(|(chunk, tier)| self.move_to(chunk, tier));
    }
}
