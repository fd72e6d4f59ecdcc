//! Segments that are closed and on their way to the disks.
//!
//! A segment enters the tree only when its shards are durable; until then its bytes are read
//! from here. So a commit never names what is not there, and one that fails holds up nothing but
//! its own files. Each file's segments land in the order in which they were closed.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::buffers::Run;
use super::forecast::LEAD;
use super::packing::{Placed, Unpacked, cut};
use crate::base::clock::Clock;
use crate::meta::{Extent, Ino, Op, Piece, RangeMap};
use crate::segment::Content;
use crate::store::log::ledger::Ledger;
use crate::store::space::claims::NewSegment;
use crate::store::{Result, StoreError};

/// The segments that hold a seal, each with its part of the data. There are several only if that shrank less than expected.
pub type Stored = Vec<(Range<u32>, NewSegment)>;

/// Counts closed segments. Each attempt to write one has a segment id of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SealId(u64);

/// The seals that something waits for: those up to one, of one file or of all.
#[derive(Clone, Copy, Debug)]
pub enum Awaited {
    Nothing,
    OfFile(Ino, SealId),
    All(SealId),
}

/// A range of a seal's content.
#[derive(Clone, Copy)]
struct SealRange {
    at: u32,
    len: u32,
}

impl Piece for SealRange {
    fn size(&self) -> u64 {
        self.len.into()
    }

    fn part(&self, range: Range<u64>) -> SealRange {
        SealRange { at: self.at + range.start as u32, len: (range.end - range.start) as u32 }
    }
}

enum Phase {
    Writing,
    /// It waits for an earlier seal of one of its files.
    Stored(Stored),
    Failed(StoreError, Instant),
}

struct Seal {
    data: Unpacked,
    files: Vec<Ino>,
    /// When its oldest byte was written, and when it was closed.
    written: Instant,
    closed: Instant,
    phase: Phase,
    has_failed: bool,
}

/// What has to happen once the lock is released.
#[derive(Default)]
pub struct News {
    pub to_write: Vec<(SealId, Unpacked)>,
    /// Whether a wait for seals may be over.
    pub progress: bool,
}

#[derive(Default)]
pub struct Sealing {
    clock: Clock,
    seals: BTreeMap<SealId, Seal>,
    /// What each file still has in each seal, oldest first. Nothing here is empty.
    files: BTreeMap<Ino, Vec<(SealId, RangeMap<SealRange>)>>,
    last: SealId,
    last_landing: Option<Instant>,
    /// When seals were stored of late, and their lengths.
    stored: VecDeque<(Instant, u32)>,
    news: News,
}

impl Sealing {
    pub fn new(clock: Clock) -> Sealing {
        Sealing { clock, ..Sealing::default() }
    }

    pub fn count(&self) -> usize {
        self.seals.len()
    }

    pub fn bytes(&self) -> u64 {
        self.seals.values().map(|seal| u64::from(seal.data.content.len())).sum()
    }

    pub fn inos(&self) -> impl Iterator<Item = Ino> {
        self.files.keys().copied()
    }

    fn spans(&self, ino: Ino) -> &[(SealId, RangeMap<SealRange>)] {
        self.files.get(&ino).map_or(&[], Vec::as_slice)
    }

    /// The offset just past the last byte that a file has here.
    pub fn end_of(&self, ino: Ino) -> u64 {
        self.spans(ino).iter().map(|(_, spans)| spans.end()).max().unwrap_or(0)
    }

    pub fn bytes_of(&self, ino: Ino) -> u64 {
        self.spans(ino).iter().map(|(_, spans)| spans.bytes()).sum()
    }

    /// The bytes in `range` of a file, by offset. Later ones lie over earlier ones.
    pub fn within(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        self.spans(ino).iter().flat_map(move |(id, spans)| {
            let content = &self.seals[id].data.content;
            spans.within(range.clone()).flat_map(move |(offset, span)| {
                let range = span.at as usize..span.at as usize + span.len as usize;
                content.slices(range).map(move |(skip, bytes)| (offset + skip as u64, bytes))
            })
        })
    }

    /// For each seal, the first range of a file that ends after `offset`.
    pub fn ranges_from(&self, ino: Ino, offset: u64) -> impl Iterator<Item = Range<u64>> {
        self.spans(ino).iter().filter_map(move |(_, spans)| spans.first_range_from(offset))
    }

    pub fn take_news(&mut self) -> News {
        std::mem::take(&mut self.news)
    }

    /// Makes a seal of `runs`, which is written when the lock is released.
    pub fn close(&mut self, runs: Vec<Run>) {
        let Some(written) = runs.iter().map(|run| run.written).min() else { return };
        self.last = SealId(self.last.0 + 1);
        let mut content = Content::default();
        let mut files = Vec::new();
        for of_one in runs.chunk_by(|a, b| a.ino == b.ino) {
            let mut spans = RangeMap::Empty;
            for run in of_one {
                spans.insert(run.offset, SealRange { at: run.at, len: run.len }, &mut |_, _, _| {});
                let mut at = run.at;
                for piece in &run.pieces {
                    content.push(at, piece.clone());
                    at += piece.len() as u32;
                }
            }
            files.push(of_one[0].ino);
            self.files.entry(of_one[0].ino).or_default().push((self.last, spans));
        }
        let placed = |run: &Run| Placed {
            ino: run.ino,
            offset: run.offset,
            at: run.at,
            len: run.len,
            has_shrunk: false,
        };
        let data = Unpacked { content, files: runs.iter().map(placed).collect() };
        self.news.to_write.push((self.last, data.clone()));
        let closed = self.clock.now();
        self.seals.insert(
            self.last,
            Seal { data, files, written, closed, phase: Phase::Writing, has_failed: false },
        );
    }

    pub fn discard(&mut self, ino: Ino, range: Range<u64>, ledger: &mut Ledger) {
        let Some(seals) = self.files.get_mut(&ino) else { return };
        let before = seals.len();
        seals.retain_mut(|(_, spans)| {
            spans.remove(range.clone(), &mut |_, _, _| {});
            !spans.is_empty()
        });
        if seals.len() == before {
            return;
        }
        if seals.is_empty() {
            self.files.remove(&ino);
        }
        self.land_what_can(ledger);
    }

    /// Takes the outcome of an attempt to write a seal.
    pub fn finish(&mut self, id: SealId, outcome: Result<Stored>, ledger: &mut Ledger) {
        let seal = self.seals.get_mut(&id).expect("a seal stays while it is written");
        seal.has_failed = outcome.is_err();
        self.stored.retain(|stored| self.clock.since(stored.0) < LEAD);
        self.stored.extend(outcome.is_ok().then(|| (self.clock.now(), seal.data.content.len())));
        seal.phase = outcome.map_or_else(|error| Phase::Failed(error, self.clock.now()), Phase::Stored);
        self.land_what_can(ledger);
    }

    /// Has the seals written again that failed at least `rest` ago.
    pub fn retry(&mut self, rest: Duration) {
        for (&id, seal) in &mut self.seals {
            if matches!(seal.phase, Phase::Failed(_, at) if self.clock.since(at) >= rest) {
                seal.phase = Phase::Writing;
                self.news.to_write.push((id, seal.data.clone()));
            }
        }
    }

    fn land_what_can(&mut self, ledger: &mut Ledger) {
        self.news.progress = true;
        for id in self.seals.keys().copied().collect::<Vec<_>>() {
            let seal = &self.seals[&id];
            let mut turns =
                seal.files.iter().filter_map(|&ino| self.spans(ino).iter().position(|entry| entry.0 == id));
            match seal.phase {
                Phase::Writing => {}
                // Its files are gone. Dropping a stored one has its shards removed.
                _ if turns.clone().next().is_none() => _ = self.seals.remove(&id),
                Phase::Stored(_) if turns.all(|turn| turn == 0) => self.land(id, ledger),
                _ => {}
            }
        }
    }

    fn land(&mut self, id: SealId, ledger: &mut Ledger) {
        let Some(Seal { phase: Phase::Stored(segments), files, written, .. }) = self.seals.remove(&id) else {
            unreachable!("only a stored seal lands");
        };
        let mut live = Vec::new();
        for ino in files {
            let Some(seals) = self.files.get_mut(&ino).filter(|seals| seals[0].0 == id) else { continue };
            live.extend(seals.remove(0).1.iter().map(|(offset, &span)| (ino, offset, span)));
            if seals.is_empty() {
                self.files.remove(&ino);
            }
        }
        for (range, new) in segments {
            let segment = new.segment().id;
            let map = |&(ino, offset, span): &(Ino, u64, SealRange)| {
                let (skip, at, len) = cut(span.at, span.len, &range)?;
                Some(Op::Map {
                    ino,
                    offset: offset + u64::from(skip),
                    extent: Extent { segment, at, len },
                    shared: false,
                })
            };
            let maps: Vec<Op> = live.iter().filter_map(map).collect();
            if !maps.is_empty() {
                new.enter(ledger, Vec::new());
                maps.into_iter().for_each(|op| ledger.record(op));
            }
        }
        ledger.backdate(written);
        self.last_landing = Some(self.clock.now());
    }

    /// The seals that a file is in now.
    pub fn of_file(&self, ino: Ino) -> Awaited {
        self.spans(ino).last().map_or(Awaited::Nothing, |last| Awaited::OfFile(ino, last.0))
    }

    pub fn all(&self) -> Awaited {
        Awaited::All(self.last)
    }

    /// Whether the `awaited` seals have landed or cannot, or `None` while that is open.
    pub fn outcome(&self, awaited: Awaited) -> Option<Result<()>> {
        let pending = match awaited {
            Awaited::Nothing => None,
            Awaited::OfFile(ino, last) => self.spans(ino).iter().map(|entry| entry.0).rfind(|&id| id <= last),
            Awaited::All(last) => self.seals.range(..=last).next_back().map(|entry| *entry.0),
        };
        let Some(pending) = pending else { return Some(Ok(())) };
        let mut failure = None;
        for (_, seal) in self.seals.range(..=pending) {
            match seal.phase {
                Phase::Writing => return None,
                Phase::Failed(error, _) => failure = failure.or(Some(error)),
                Phase::Stored(_) => {}
            }
        }
        failure.map(Err)
    }

    /// Whether more is being written than `at_least`, and than the disks have just shown that they take in [`LEAD`].
    pub fn is_backed_up(&self, at_least: u64) -> bool {
        let recent = self.stored.iter().filter(|stored| self.clock.since(stored.0) < LEAD);
        let taken: u64 = recent.map(|stored| u64::from(stored.1)).sum();
        self.bytes_being_written() >= at_least.max(taken)
    }

    pub fn bytes_being_written(&self) -> u64 {
        let writing = self.seals.values().filter(|seal| matches!(seal.phase, Phase::Writing));
        writing.map(|seal| u64::from(seal.data.content.len())).sum()
    }

    /// How long a seal has waited whose last attempt failed.
    pub fn failing_for(&self) -> Option<Duration> {
        self.seals.values().find(|seal| seal.has_failed).map(|seal| self.clock.since(seal.closed))
    }

    /// How long seals have been under way without one landing.
    pub fn without_progress_for(&self) -> Option<Duration> {
        let oldest = self.seals.values().next()?.closed;
        Some(self.clock.since(self.last_landing.map_or(oldest, |landing| landing.max(oldest))))
    }
}
