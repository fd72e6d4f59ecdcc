//! Reading ahead of sequential readers.
//!
//! A data shard holds megabytes of a file in a row, so only a window as long as
//! a segment keeps all disks busy. The cache is keyed by segment; segments never
//! change, so nothing in it goes stale.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;

use super::Store;
use super::read::Part;
use crate::base::budget::Budget;
use crate::base::sync::{self, Answer, Mutex};
use crate::base::workers::Workers;
use crate::meta::Ino;
use crate::pool::Env;
use crate::segment::{Segment, SegmentId, Urgency};

const MAX_CHUNK: usize = 2 << 20;
/// Reading ahead begins after this many bytes in a row.
const SEQUENTIAL_FROM: u64 = 2 << 20;
const MAX_WINDOW: u64 = 64 << 20;
/// The kernel's own read-ahead sends large requests, and not always in order.
const LARGE_REQUEST: usize = 64 << 10;
const REORDERING: u64 = 8 << 20;
/// Shorter extents are not worth a chunk.
const MIN_EXTENT: usize = 256 << 10;
const STREAMS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// It has no value if its read failed.
type Chunk = Answer<Bytes>;

struct Stream {
    next: u64,
    run: u64,
    fetched_to: u64,
    last_read: Instant,
}

pub struct Readahead {
    chunk: usize,
    chunks: Mutex<LruCache<(SegmentId, usize), Chunk>>,
    streams: Mutex<LruCache<Ino, Stream>>,
    /// Shard bytes that are read but not yet verified and copied into chunks.
    in_flight: Arc<Budget>,
    workers: Workers,
    /// Runs the parts of one fragmented read.
    pub scatter: Workers,
}

impl Readahead {
    pub fn new(env: &Env, memory: usize) -> Readahead {
        let chunk = MAX_CHUNK.min(1 << (memory / 16).ilog2());
        let chunks = LruCache::new(NonZeroUsize::new(memory * 3 / 5 / chunk).unwrap_or(NonZeroUsize::MIN));
        Readahead {
            chunk,
            chunks: Mutex::new(chunks),
            streams: Mutex::new(LruCache::new(STREAMS)),
            in_flight: Budget::new(memory * 2 / 5),
            workers: env.workers("readahead", 16),
            scatter: env.workers("scatter", 16),
        }
    }

    fn chunks_of(&self, range: &Range<usize>) -> Range<usize> {
        range.start / self.chunk..range.end.div_ceil(self.chunk)
    }

    /// The pieces of `range`, if all of it is cached or on its way.
    pub fn get(&self, segment: SegmentId, range: Range<usize>) -> Option<Vec<Bytes>> {
        let mut cache = self.chunks.lock();
        let chunks: Vec<(usize, Chunk)> = self
            .chunks_of(&range)
            .map(|index| Some((index, cache.peek(&(segment, index))?.clone())))
            .collect::<Option<_>>()?;
        // What the reader has passed is the first to go.
        if let Some(passed) = (range.start / self.chunk).checked_sub(2) {
            cache.demote(&(segment, passed));
        }
        drop(cache);
        let piece = |(index, chunk): (usize, Chunk)| {
            let start = index * self.chunk;
            let bytes = chunk.get()?;
            Some(bytes.slice(range.start.saturating_sub(start)..bytes.len().min(range.end - start)))
        };
        chunks.into_iter().map(piece).collect()
    }

    /// Empties the cache if nobody has read for `quiet`, and tells whether that was so.
    pub fn drop_if_unused_for(&self, quiet: Duration) -> bool {
        let unused =
            self.streams.lock().iter().next().is_none_or(|(_, stream)| stream.last_read.elapsed() >= quiet);
        if unused {
            self.chunks.lock().clear();
        }
        unused
    }

    /// Notes a read, and gives the range of the file that should be fetched now.
    fn advance(&self, ino: Ino, offset: u64, len: usize) -> Option<Range<u64>> {
        let end = offset.saturating_add(len as u64);
        let last_read = Instant::now();
        let mut streams = self.streams.lock();
        let stream =
            streams.get_or_insert_mut(ino, || Stream { next: offset, run: 0, fetched_to: 0, last_read });
        if stream.next == offset
            || (len >= LARGE_REQUEST && stream.next.abs_diff(offset) <= REORDERING.min(stream.run))
        {
            *stream =
                Stream { next: stream.next.max(end), run: stream.run + len as u64, last_read, ..*stream };
        } else {
            *stream = Stream { next: end, run: 0, fetched_to: 0, last_read };
        }
        let run = stream.run;
        let next = stream.next;
        let fetched_to = stream.fetched_to;
        if run < SEQUENTIAL_FROM {
            return None;
        }
        let active =
            streams.iter().take_while(|(_, other)| other.last_read.elapsed() < Duration::from_secs(1));
        let sharing = active.filter(|(_, other)| other.run >= SEQUENTIAL_FROM).count().max(1);
        let share = (self.chunks.lock().cap().get() * 2 / 3 / sharing * self.chunk) as u64;
        let until = next.saturating_add(run.min(share).min(MAX_WINDOW));
        // With a share of less than two chunks, readers would only evict each other's.
        let due = share >= 2 * self.chunk as u64 && until >= fetched_to.saturating_add(self.chunk as u64);
        streams.peek_mut(&ino).filter(|_| due)?.fetched_to = until;
        Some(fetched_to.max(next)..until)
    }
}

impl Store {
    pub(super) fn read_ahead(&self, ino: Ino, offset: u64, len: usize) {
        let Some(range) = self.readahead.advance(ino, offset, len) else { return };
        let Ok(parts) = self.state.read().locate(ino, range) else { return };
        for (_, part) in parts.iter() {
            if let Part::Stored(segment, range) = part
                && range.len() >= MIN_EXTENT
            {
                self.readahead.chunks_of(range).for_each(|index| self.prefetch(segment, index));
            }
        }
    }

    fn prefetch(&self, segment: &Arc<Segment>, index: usize) {
        let ahead = &self.readahead;
        let mut cache = ahead.chunks.lock();
        if cache.contains(&(segment.id, index)) {
            return;
        }
        // Decoding a lost shard reads the others anyway, so a degraded segment is fetched in one piece.
        let len = segment.len as usize;
        let data = (0..segment.code.shape.data).collect();
        let degraded = !segment.unavailable(&self.pool).intersection(data).is_empty();
        let together = degraded && len <= ahead.in_flight.total() / 2;
        let indices = if together { index..len.div_ceil(ahead.chunk) } else { index..index + 1 };
        let (promises, chunks): (Vec<_>, Vec<Chunk>) = indices.clone().map(|_| sync::promise()).unzip();
        let evicted: Vec<_> = indices
            .clone()
            .zip(&chunks)
            .map(|(index, chunk)| cache.push((segment.id, index), chunk.clone()))
            .collect();
        drop(cache);
        drop(evicted);
        let store = self.handle();
        let segment = segment.clone();
        ahead.workers.spawn(move || {
            let size = store.readahead.chunk;
            let range = indices.start * size..len.min(indices.end * size);
            let _loan = store.readahead.in_flight.take(if degraded && !together {
                8 * range.len()
            } else {
                range.len()
            });
            let Some(bytes) = store.read_segment(&segment, range, Urgency::Foreground) else { return };
            for (index, promise) in promises.into_iter().enumerate() {
                promise.keep(bytes.slice(index * size..bytes.len().min((index + 1) * size)));
            }
        });
    }
}
