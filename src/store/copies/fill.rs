//! Making the copies. It reads the main disks only after a program has, or while they are awake anyway.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Copies;
use super::index::Tier;
use super::keep::Keepsakes;
use super::shelves::{Shelf, Shelves, remove_discarded};
use crate::base::buffer::Buffer;
use crate::meta::Ino;
use crate::pool::{Amount, DiskId, Lane};
use crate::segment::chunk::{self, Chunk};
use crate::segment::{BLOCK, Findings};
use crate::store::Store;

/// Chunks that share their syncs.
const AT_ONCE: usize = 32;
/// The quarters of the room beside what is kept that proven chunks may take, and of the rest that slow readers may.
const QUARTERS: u64 = 3;
/// A look at all segments or chunks comes at most this often, and takes at most this share of the time.
const REVIEW_EVERY: Duration = Duration::from_secs(5);
const REVIEW_SHARE: u32 = 50;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    SlowReader,
    ReadOften,
    Keep,
}

#[derive(Default)]
pub struct Filler {
    shelves: Shelves,
    to_keep: Vec<Chunk>,
    /// What the last review went by: the datasets that keep, and when the main disks were last used.
    reviewed: Option<(Vec<Ino>, Option<Instant>)>,
    next_review: Option<Instant>,
}

impl Filler {
    /// Makes some copies, and tells whether there may be more to make.
    pub fn step(&mut self, store: &Store) -> bool {
        let copies = &*store.copies;
        if self.shelves.follow(copies) {
            (self.reviewed, self.next_review) = (None, None);
            self.shelves.announce(copies);
        }
        if self.shelves.are_none() || !store.is_writable() || store.log.is_closing() {
            return false;
        }
        self.shelves.clear(copies);
        let shelves = self.shelves.measure(copies);
        self.review(copies, &shelves);
        let work = self.choose(copies, &shelves);
        let has_worked = work.is_some();
        if let Some((purpose, chunks)) = work {
            let files = read(store, &chunks);
            write(copies, &self.shelves.measure(copies), purpose, files);
        }
        self.shelves.announce(copies);
        has_worked
    }

    /// Drops the chunks of dead segments, and finds what is to be kept. Neither changes while the main disks rest.
    fn review(&mut self, copies: &Copies, shelves: &[Shelf]) {
        let (state, clock) = (&copies.state, &copies.state.pool.env.clock);
        if self.next_review > Some(clock.now()) {
            return;
        }
        let (tree, started) = (state.tree().clone(), clock.now());
        let now = (tree.keeping_datasets(), *state.main_disks_used.lock());
        if self.reviewed.as_ref() != Some(&now) {
            let room = shelves.iter().map(|shelf| shelf.lasting).sum();
            let found = if now.0.is_empty() {
                Keepsakes::default()
            } else {
                Keepsakes::of(&state.pool, &tree, room, copies.most_chunks() / 2)
            };
            let known = &mut *copies.known.lock();
            known.index.discard_where(|chunk| tree.segments.get(chunk.segment).is_none());
            known.index.keep(&found.chunks);
            known.unkept_bytes = found.unkept_bytes;
            self.to_keep = found
                .chunks
                .into_iter()
                .rev()
                .filter(|&chunk| known.index.disk_of(chunk).is_none())
                .collect();
            self.reviewed = Some(now);
        }
        self.next_review = Some(clock.now() + REVIEW_EVERY.max(clock.since(started) * REVIEW_SHARE));
    }

    fn choose(&mut self, copies: &Copies, shelves: &[Shelf]) -> Option<(Purpose, BTreeSet<Chunk>)> {
        let (files, pool) = (copies.state.read(), &copies.state.pool);
        let chunk_len = (pool.env.limits.chunk_blocks * BLOCK) as u64;
        let known = &mut *copies.known.lock();
        let room =
            shelves.iter().map(|shelf| shelf.limit.bytes.min(shelf.limit.inodes * chunk_len)).sum::<u64>();
        let room = room.saturating_sub(known.index.bytes_in(Tier::Kept));
        known.index.limit_proven(room / 4 * QUARTERS);
        let for_films = (room - known.index.bytes_in(Tier::Proven)) / 4 * QUARTERS;
        let (purpose, mut chunks) =
            match known.films.next(for_films, AT_ONCE as u64 * chunk_len, pool.env.clock.now()) {
                Some(((moment, ino), range)) => {
                    let extents =
                        files.view(moment).into_iter().flat_map(|view| view.extents(ino, range.clone()));
                    let blocks = extents.filter_map(|(_, extent)| {
                        Some((
                            extent.segment,
                            files.tree().segments.get(extent.segment)?.blocks_for(extent.range()),
                        ))
                    });
                    // A file in many pieces would fetch far more than it has.
                    let chunks = blocks
                        .flat_map(|(segment, blocks)| Chunk::covering(pool, segment, blocks))
                        .map(|part| part.0);
                    (
                        Purpose::SlowReader,
                        BTreeSet::from_iter(chunks)
                            .into_iter()
                            .take(2 * AT_ONCE)
                            .collect::<BTreeSet<Chunk>>(),
                    )
                }
                None if !known.heat.wanted.is_empty() => (
                    Purpose::ReadOften,
                    std::iter::from_fn(|| known.heat.wanted.pop_front()).take(AT_ONCE).collect(),
                ),
                None if !self.to_keep.is_empty() => {
                    (Purpose::Keep, std::iter::from_fn(|| self.to_keep.pop()).take(AT_ONCE).collect())
                }
                None => return None,
            };
        let is_needed = |chunk: &Chunk| {
            files.tree().segments.get(chunk.segment).is_some_and(|segment| !segment.is_fast())
        };
        chunks.retain(|chunk| {
            (room > 0 || purpose == Purpose::Keep)
                && is_needed(chunk)
                && known.index.disk_of(*chunk).is_none()
        });
        Some((purpose, chunks))
    }
}

fn read(store: &Store, chunks: &BTreeSet<Chunk>) -> Vec<(Chunk, Buffer)> {
    let (chunks, mut files) = (Vec::from_iter(chunks.iter().copied()), Vec::new());
    for run in chunks.chunk_by(|a, b| a.segment == b.segment && a.number + 1 == b.number) {
        let Some(segment) = store.segment(run[0].segment).filter(|segment| segment.is_in_reach(&store.pool))
        else {
            continue;
        };
        let _loan = store
            .workspace
            .take(2 * run.iter().map(|chunk| chunk.file_len(&store.pool, &segment)).sum::<usize>());
        // What is wrong with a shard is for a program's own read to report, or for a scrub.
        let made = chunk::make(&store.pool, &segment, run, &mut Findings::default());
        files.extend(made);
    }
    files
}

fn write(copies: &Copies, shelves: &[Shelf], purpose: Purpose, files: Vec<(Chunk, Buffer)>) {
    let (pool, is_kept) = (&copies.state.pool, purpose == Purpose::Keep);
    let mut placed: BTreeMap<DiskId, (Amount, Vec<(Chunk, Buffer)>)> = BTreeMap::new();
    for (chunk, file) in files {
        let index = &mut copies.known.lock().index;
        let adding = |disk: DiskId| {
            placed.get(&disk).map_or(Amount::default(), |own| own.0).plus(Amount::of_file(file.len()))
        };
        let place = loop {
            let taken = |shelf: &Shelf| index.on(shelf.disk).plus(adding(shelf.disk));
            let with_room = shelves.iter().filter(|shelf| shelf.limit.covers(taken(shelf)));
            let place = with_room.min_by_key(|shelf| {
                u128::from(taken(shelf).bytes) * 1_000_000 / u128::from(shelf.limit.bytes)
            });
            if place.is_some()
                || !index.evict(
                    shelves.iter().map(|shelf| shelf.disk),
                    if is_kept { Tier::Proven } else { Tier::Trial },
                )
            {
                break place;
            }
        };
        if let Some(shelf) = place {
            let total = adding(shelf.disk);
            let own = placed.entry(shelf.disk).or_default();
            own.0 = total;
            own.1.push((chunk, file));
        }
    }
    remove_discarded(copies);
    if !copies.state.is_writable() {
        return;
    }
    let draft = |(disk, (_, files)): (DiskId, (Amount, Vec<(Chunk, Buffer)>))| {
        let drive = pool.drive(disk);
        let start = |(chunk, file): (Chunk, Buffer)| {
            (chunk, file.len(), drive.draft_shard(Lane::Repair, chunk.to_string(), file))
        };
        (Arc::clone(&drive), Vec::from_iter(files.into_iter().map(start)))
    };
    for (drive, started) in Vec::from_iter(placed.into_iter().map(draft)) {
        let drafted: Vec<_> = started
            .into_iter()
            .filter_map(|(chunk, len, pending)| Some((chunk, len, pending.wait().ok()?)))
            .collect();
        let drafts = Vec::from_iter(drafted.iter().map(|entry| entry.2));
        let Ok(published) = drive.publish(Lane::Repair, drafts.clone()).wait() else {
            drive.discard(Lane::Repair, drafts).wait_until_over();
            continue;
        };
        let copied = (purpose != Purpose::SlowReader).then(|| pool.env.clock.now());
        for (chunk, len, _) in drafted.into_iter().filter(|entry| published.contains(&entry.2)) {
            copies.known.lock().index.add(
                chunk,
                drive.id,
                len,
                if is_kept { Tier::Kept } else { Tier::Trial },
                copied,
            );
        }
    }
}
