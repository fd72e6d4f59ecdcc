//! Where in a segment each range of a file goes.

use crate::segment::BLOCK;

/// Lays ranges of files out in a segment.
pub struct Packer {
    end: usize,
    limit: usize,
    padding: usize,
}

impl Packer {
    pub fn new(start: usize, limit: usize) -> Packer {
        Packer { end: start, limit, padding: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.end >= self.limit
    }

    pub fn end(&self) -> usize {
        self.end
    }

    /// Where a run of `len` bytes from a file's `offset` goes, and how many fit.
    ///
    /// A long or page-aligned run is shifted so that its pages are whole blocks,
    /// as long as all such padding stays under 1/64 of the segment.
    pub fn place(&mut self, offset: u64, len: usize) -> (u32, usize) {
        let pad = (offset as usize).wrapping_sub(self.end) % BLOCK;
        let deserves = len >= 16 * BLOCK || (offset as usize | len).is_multiple_of(BLOCK);
        if deserves
            && (self.padding + pad) * 64 <= self.limit.min(self.end + len)
            && self.end + pad < self.limit
        {
            self.padding += pad;
            self.end += pad;
        }
        let at = self.end;
        let fits = len.min(self.limit.saturating_sub(self.end));
        self.end += fits;
        (at as u32, fits)
    }
}
