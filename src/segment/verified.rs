//! Data that was read from a segment and has passed its checksums.
//!
//! What needed no decoding stays as the disk gave it, with the checksums between its blocks. They
//! are left out in the one copy that every reader makes anyway.

use std::ops::Range;

use bytes::Bytes;

use crate::base::buffer::Buffer;

/// Neighbouring blocks.
struct Strip {
    first: usize,
    /// The distance from one to the next in `bytes`.
    pitch: usize,
    bytes: Bytes,
}

pub struct Verified {
    block: usize,
    /// Ascending, and without gaps.
    strips: Vec<Strip>,
}

impl Verified {
    pub(super) fn new(block: usize) -> Verified {
        Verified { block, strips: Vec::new() }
    }

    /// Adds the blocks from number `first` on, which lie `pitch` apart.
    pub(super) fn push(&mut self, first: usize, pitch: usize, bytes: Bytes) {
        self.strips.push(Strip { first, pitch, bytes });
    }

    /// The strip that has the segment's byte `at`, and where in it that byte and its next neighbours are.
    fn find(&self, at: usize) -> (&Bytes, Range<usize>) {
        let (number, within) = (at / self.block, at % self.block);
        let strip = &self.strips[self.strips.partition_point(|strip| strip.first <= number) - 1];
        let start = (number - strip.first) * strip.pitch;
        let end = if strip.pitch == self.block { strip.bytes.len() } else { start + self.block };
        (&strip.bytes, start + within..end)
    }

    /// Fills `out` with the segment's bytes from `at` on.
    pub fn copy_to(&self, mut at: usize, mut out: &mut [u8]) {
        while !out.is_empty() {
            let (bytes, range) = self.find(at);
            let (head, rest) = out.split_at_mut(range.len().min(out.len()));
            head.copy_from_slice(&bytes[range][..head.len()]);
            at += head.len();
            out = rest;
        }
    }

    /// The segment's bytes in `range`, which is not empty.
    pub fn bytes(&self, range: Range<usize>) -> Bytes {
        let (bytes, found) = self.find(range.start);
        if found.len() >= range.len() {
            return bytes.slice(found.start..found.start + range.len());
        }
        let mut joined = Buffer::new(range.len());
        self.copy_to(range.start, &mut joined);
        joined.freeze()
    }
}
