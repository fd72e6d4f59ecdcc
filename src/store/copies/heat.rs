//! Which chunks are worth a copy: those that are read again, or here and there. One passage is neither.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::segment::chunk::Chunk;

/// So many separate places that short reads have wanted cost a hard disk more than the whole chunk.
const PLACES: u32 = 3;
const SHORT: usize = 64 << 10;
/// The chunks that wait for their copy. More are forgotten, and read again if they matter.
const MOST_WANTED: usize = 4096;

#[derive(Default)]
struct Trace {
    /// A bit for each block.
    seen: [u64; 4],
    /// Where in the segment's data the furthest read ended. Neighbours that are read in order share blocks too.
    furthest: usize,
}

impl Trace {
    fn places(&self) -> u32 {
        let starts = |at: usize| {
            let before = self.seen[at] << 1 | at.checked_sub(1).map_or(0, |word| self.seen[word] >> 63);
            (self.seen[at] & !before).count_ones()
        };
        (0..self.seen.len()).map(starts).sum()
    }
}

#[derive(Default)]
pub struct Heat {
    /// When the first has `most` chunks it becomes the second, and that one is forgotten.
    traces: [BTreeMap<Chunk, Trace>; 2],
    pub wanted: VecDeque<Chunk>,
}

impl Heat {
    /// Notes that a read of `read` bytes in all has taken `data` of a segment, and with it `blocks` of a chunk that has no copy.
    pub fn note(&mut self, chunk: Chunk, blocks: Range<usize>, data: Range<usize>, read: usize, most: usize) {
        let mut trace = self.traces.iter_mut().find_map(|traces| traces.remove(&chunk)).unwrap_or_default();
        let mut is_read_again = data.end <= trace.furthest;
        for (word, bit) in blocks.map(|block| (block / 64 % 4, 1 << (block % 64))) {
            is_read_again &= trace.seen[word] & bit != 0;
            trace.seen[word] |= bit;
        }
        trace.furthest = trace.furthest.max(data.end);
        if is_read_again || (read < SHORT && trace.places() >= PLACES) {
            self.wanted.extend((self.wanted.len() < MOST_WANTED).then_some(chunk));
            return;
        }
        self.traces[0].insert(chunk, trace);
        if self.traces[0].len() >= most {
            self.traces[1] = std::mem::take(&mut self.traces[0]);
        }
    }
}
