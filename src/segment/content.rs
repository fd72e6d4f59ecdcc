//! The data of a segment while it is still in memory.

use std::ops::Range;

use bytes::Bytes;

/// Pieces at ascending offsets. The gaps between them are zeros.
#[derive(Clone, Default)]
pub struct Content {
    pieces: Vec<(u32, Bytes)>,
}

impl Content {
    pub fn len(&self) -> u32 {
        self.pieces.last().map_or(0, |(at, bytes)| at + bytes.len() as u32)
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn pieces(&self) -> &[(u32, Bytes)] {
        &self.pieces
    }

    /// Adds a piece at `at`, which is at or past the end.
    pub fn push(&mut self, at: u32, bytes: Bytes) {
        assert!(at >= self.len());
        self.pieces.push((at, bytes));
    }

    /// The parts of pieces inside `range`, each with its offset from the range's start.
    fn within(&self, range: Range<usize>) -> impl Iterator<Item = (usize, &Bytes, Range<usize>)> {
        let first = self.pieces.partition_point(|(at, bytes)| *at as usize + bytes.len() <= range.start);
        self.pieces[first..].iter().take_while(move |piece| (piece.0 as usize) < range.end).map(
            move |(at, bytes)| {
                let at = *at as usize;
                let (from, to) = (range.start.max(at), range.end.min(at + bytes.len()));
                (from - range.start, bytes, from - at..to - at)
            },
        )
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
