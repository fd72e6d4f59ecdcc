//! The bytes that were written to each file and have no place yet.
//!
//! They wait beside the tree, so that the log never points at bytes that are nowhere, and
//! committing one file does not force out the others. They leave in order of offset, so a
//! crash leaves an appended file with a prefix of what was written and never a gap.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::pack::Packer;
use crate::base::clock::Clock;
use crate::meta::{Ino, Op, Piece, RangeMap, Time};
use crate::store::log::ledger::Ledger;

#[derive(Clone)]
struct Written {
    bytes: Bytes,
    at: Instant,
}

impl Piece for Written {
    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn part(&self, range: Range<u64>) -> Written {
        Written { bytes: self.bytes.slice(range.start as usize..range.end as usize), at: self.at }
    }
}

/// Never empty.
struct Buffered {
    pieces: RangeMap<Written>,
    /// The time of the last write, unless a later change set the times.
    modified: Option<Time>,
    oldest: Instant,
    newest: Instant,
}

/// What a file has in the buffers.
#[derive(Clone, Copy)]
pub struct Summary {
    pub ino: Ino,
    pub bytes: u64,
    /// The offset just past its last byte.
    pub end: u64,
    pub modified: Option<Time>,
    oldest: Instant,
    newest: Instant,
}

impl Summary {
    pub fn age(&self, now: Instant) -> Duration {
        now - self.oldest
    }

    pub fn idle_for(&self, now: Instant) -> Duration {
        now - self.newest
    }
}

/// Neighbouring bytes of one file, with their place in a segment.
pub struct Run {
    pub ino: Ino,
    pub offset: u64,
    pub at: u32,
    pub len: u32,
    pub pieces: Vec<Bytes>,
    /// When the file's oldest buffered byte was written.
    pub written: Instant,
}

#[derive(Default)]
pub struct Buffers {
    clock: Clock,
    files: BTreeMap<Ino, Buffered>,
    bytes: u64,
    pieces: usize,
}

impl Buffered {
    fn summary(&self, ino: Ino) -> Summary {
        let Buffered { ref pieces, modified, oldest, newest } = *self;
        Summary { ino, bytes: pieces.bytes(), end: pieces.end(), modified, oldest, newest }
    }
}

impl Buffers {
    pub fn new(clock: Clock) -> Buffers {
        Buffers { clock, ..Buffers::default() }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn piece_count(&self) -> usize {
        self.pieces
    }

    pub fn file_count(&self) -> usize {
        self.files.len()
    }

    pub fn file(&self, ino: Ino) -> Option<Summary> {
        Some(self.files.get(&ino)?.summary(ino))
    }

    pub fn files(&self) -> impl Iterator<Item = Summary> {
        self.files.iter().map(|(&ino, file)| file.summary(ino))
    }

    /// The bytes in `range` of a file, by offset.
    pub fn within(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        let pieces = self.files.get(&ino).map(|file| file.pieces.within(range));
        pieces.into_iter().flatten().map(|(offset, written)| (offset, written.bytes))
    }

    pub fn write(&mut self, ino: Ino, offset: u64, bytes: Bytes, modified: Option<Time>) {
        let at = self.clock.now();
        let empty = || Buffered { pieces: RangeMap::Empty, modified: None, oldest: at, newest: at };
        let file = self.files.entry(ino).or_insert_with(empty);
        self.bytes -= file.pieces.bytes();
        self.pieces -= file.pieces.count();
        file.pieces.insert(offset, Written { bytes, at }, &mut |_, _, _| {});
        self.bytes += file.pieces.bytes();
        self.pieces += file.pieces.count();
        file.modified = modified;
        file.newest = at;
    }

    /// Keeps a file from counting as idle.
    pub fn note_activity(&mut self, ino: Ino) {
        self.files.entry(ino).and_modify(|file| file.newest = self.clock.now());
    }

    pub fn discard(&mut self, ino: Ino, range: Range<u64>, ledger: &mut Ledger) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        self.bytes -= file.pieces.bytes();
        self.pieces -= file.pieces.count();
        file.pieces.remove(range, &mut |_, _, _| {});
        self.bytes += file.pieces.bytes();
        self.pieces += file.pieces.count();
        if file.pieces.is_empty() {
            self.record_write_time(ino, ledger);
            self.files.remove(&ino);
        }
    }

    /// Moves the time of the last write into the tree.
    pub fn record_write_time(&mut self, ino: Ino, ledger: &mut Ledger) {
        if let Some(time) = self.files.get_mut(&ino).and_then(|file| file.modified.take()) {
            ledger.record(Op::Touch { ino, time, modified: true });
        }
    }

    /// Takes as much of `files` out of the buffers as `packer` finds room for.
    pub fn take(&mut self, files: &[Ino], mut packer: Packer, ledger: &mut Ledger) -> Vec<Run> {
        let mut runs: Vec<Run> = Vec::new();
        for &ino in files {
            let before = runs.len();
            self.lay_out(ino, &mut packer, &mut runs);
            let Some(last) = runs[before..].last() else { continue };
            self.record_write_time(ino, ledger);
            self.discard(ino, 0..last.offset + u64::from(last.len), ledger);
            if let Some(rest) = self.files.get_mut(&ino) {
                rest.oldest = rest.pieces.iter().map(|piece| piece.1.at).min().unwrap_or(rest.newest);
            }
        }
        runs
    }

    fn lay_out(&self, ino: Ino, packer: &mut Packer, runs: &mut Vec<Run>) {
        if packer.is_full() {
            return;
        }
        let Some(file) = self.files.get(&ino) else { return };
        let pieces: Vec<(u64, &Bytes)> =
            file.pieces.iter().map(|(offset, written)| (offset, &written.bytes)).collect();
        for run in pieces.chunk_by(|a, b| a.0 + a.1.len() as u64 == b.0) {
            let offset = run[0].0;
            let (at, len) = packer.place(offset, run.iter().map(|piece| piece.1.len()).sum());
            if len == 0 {
                return;
            }
            let end = offset + len as u64;
            let cut = |(start, bytes): &(u64, &Bytes)| bytes.slice(..bytes.len().min((end - start) as usize));
            let pieces = run.iter().take_while(|piece| piece.0 < end).map(cut).collect();
            runs.push(Run { ino, offset, at, len: len as u32, pieces, written: file.oldest });
        }
    }
}
