//! The data of a segment while it is still in memory.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

/// Each copy of the tree has the staged segment, which may be in a great many pieces. Copies share runs of this many.
const RUN: usize = 256;

type Piece = (u32, Bytes);

fn end_of(run: &[Piece]) -> u32 {
    run.last().map_or(0, |(at, bytes)| at + bytes.len() as u32)
}

/// Pieces at ascending offsets. The gaps between them are zeros.
#[derive(Clone, Default)]
pub struct Content {
    runs: Vec<Arc<Vec<Piece>>>,
}

impl Content {
    pub fn len(&self) -> u32 {
        self.runs.last().map_or(0, |run| end_of(run))
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.runs.iter().flat_map(|run| run.iter())
    }

    /// Adds a piece at `at`, which is at or past the end.
    pub fn push(&mut self, at: u32, bytes: Bytes) {
        assert!(at >= self.len());
        match self.runs.last_mut().filter(|run| run.len() < RUN) {
            Some(run) => Arc::make_mut(run).push((at, bytes)),
            None => self.runs.push(Arc::new(vec![(at, bytes)])),
        }
    }

    /// The parts of pieces inside `range`, each with its offset from the range's start.
    fn within(&self, range: Range<usize>) -> impl Iterator<Item = (usize, &Bytes, Range<usize>)> {
        let runs = &self.runs[self.runs.partition_point(|run| end_of(run) as usize <= range.start)..];
        let pieces = runs.iter().flat_map(move |run| {
            &run[run.partition_point(|(at, bytes)| *at as usize + bytes.len() <= range.start)..]
        });
        pieces.take_while(move |piece| (piece.0 as usize) < range.end).map(move |(at, bytes)| {
            let at = *at as usize;
            let (from, to) = (range.start.max(at), range.end.min(at + bytes.len()));
            (from - range.start, bytes, from - at..to - at)
        })
    }

    /// [`Content::within`] as shared slices.
    pub fn slices(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Bytes)> {
        self.within(range).map(|(offset, bytes, part)| (offset, bytes.slice(part)))
    }

    /// `range` of it, without a copy.
    pub fn part(&self, range: Range<usize>) -> Content {
        let mut part = Content::default();
        part.append(self, range);
        part
    }

    /// Adds `range` of `other` at the end. It grows by that much, also if the range ends in a gap.
    pub fn append(&mut self, other: &Content, range: Range<usize>) {
        let start = self.len();
        let end = start + range.len() as u32;
        other.slices(range).for_each(|(skip, bytes)| self.push(start + skip as u32, bytes));
        if self.len() < end {
            self.push(end - 1, Bytes::from_static(&[0]));
        }
    }

    pub fn copy_to(&self, at: usize, out: &mut [u8]) {
        let mut filled = 0;
        for (offset, bytes, part) in self.within(at..at + out.len()) {
            out[filled..offset].fill(0);
            filled = offset + part.len();
            out[offset..filled].copy_from_slice(&bytes[part]);
        }
        out[filled..].fill(0);
    }
}
