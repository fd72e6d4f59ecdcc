//! Telling what a reader will want next, from what it has read.
//!
//! | It reads | It is | And will want |
//! | --- | --- | --- |
//! | One file in order | A stream | The rest of that file, wherever it lies |
//! | Files that lie one after another, as `tar` and `rsync` do | A trail | The rest of that segment, and the next |

use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, Instant};

use lru::LruCache;

use crate::meta::Ino;
use crate::segment::SegmentId;

/// Reading ahead in a file begins after this many bytes in a row.
const SEQUENTIAL_FROM: u64 = 2 << 20;
/// The kernel's own read-ahead sends large requests, and not always in order.
const LARGE_REQUEST: usize = 64 << 10;
const REORDERING: u64 = 8 << 20;
const FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Among this many files, the shares are too small to be worth having.
const MOST_SHARING: usize = 64;
const STREAMS_IN_A_FILE: usize = 4;
/// With few trails and a short leap, random reads seldom make one.
const TRAILS: usize = 8;
const LEAP: usize = 256 << 10;
const TRAIL_FROM_FILES: usize = 4;
/// A reader that has not been read ahead for within this time takes no share of the cache.
const ACTIVE_FOR: Duration = Duration::from_secs(2);

/// How far to read ahead.
#[derive(Clone, Copy)]
pub struct Lead {
    /// As a multiple of what a stream, and a trail, has read so far.
    pub stream: u64,
    pub trail: u64,
    /// For one reader, and for all together.
    pub each: u64,
    pub all: u64,
}

/// Where a reader is in a segment or in a file.
#[derive(Clone, Copy, Default)]
struct ReadCursor {
    next: u64,
    /// What it has read in a row.
    run: u64,
    fetched_to: u64,
    served: Option<Instant>,
}

impl ReadCursor {
    fn is_active(&self) -> bool {
        self.served.is_some_and(|time| time.elapsed() < ACTIVE_FOR)
    }

    /// What to fetch now for a `window`. It goes in steps, so that requests are long.
    fn advance(&mut self, window: u64) -> Option<Range<u64>> {
        self.served = Some(Instant::now());
        let range = self.fetched_to.max(self.next)..self.next.saturating_add(window);
        if range.end.saturating_sub(range.start) <= window / 8 {
            return None;
        }
        self.fetched_to = range.end;
        Some(range)
    }
}

struct Trail {
    segment: SegmentId,
    /// Its offsets may reach into the segments that follow.
    cursor: ReadCursor,
    files: usize,
}

/// A read, by where its first bytes lie.
pub struct ReadPosition {
    pub segment: SegmentId,
    pub range: Range<usize>,
    /// The segment before that one, with its length, if the read is near the border.
    pub follows: Option<(SegmentId, usize)>,
    pub begins_file: bool,
}

impl ReadPosition {
    pub fn is_near_start(at: usize) -> bool {
        at <= LEAP
    }
}

pub struct Readers {
    /// In both, the latest comes first.
    streams: LruCache<Ino, [ReadCursor; STREAMS_IN_A_FILE]>,
    trails: Vec<Trail>,
    last_read: Instant,
}

impl Readers {
    pub fn new() -> Readers {
        Readers { streams: LruCache::new(FILES), trails: Vec::new(), last_read: Instant::now() }
    }

    pub fn quiet_for(&self) -> Duration {
        self.last_read.elapsed()
    }

    /// The most for one reader that `is_active` or is about to be.
    fn share(&self, lead: Lead, is_active: bool) -> u64 {
        let streams = self.streams.iter().take(MOST_SHARING).flat_map(|(_, streams)| streams);
        let all = streams.chain(self.trails.iter().map(|trail| &trail.cursor));
        let sharing = all.filter(|cursor| cursor.is_active()).count() + usize::from(!is_active);
        lead.each.min(lead.all / sharing.max(1) as u64)
    }

    /// Notes a read, and gives the range of the file that should be fetched now, and the window that it ends.
    pub fn follow_stream(
        &mut self,
        lead: Lead,
        ino: Ino,
        offset: u64,
        len: usize,
        size: u64,
    ) -> Option<(Range<u64>, u64)> {
        self.last_read = Instant::now();
        let streams = self.streams.get_or_insert_mut(ino, Default::default);
        let continues = |stream: &ReadCursor| {
            stream.next == offset
                || (len >= LARGE_REQUEST && stream.next.abs_diff(offset) <= REORDERING.min(stream.run))
        };
        let found = streams.iter().position(continues);
        // A random reader beside them takes the place of no stream.
        let index = found.or_else(|| streams.iter().rposition(|stream| !stream.is_active()))?;
        streams[..=index].rotate_right(1);
        let mut stream = if found.is_some() { streams[0] } else { ReadCursor::default() };
        stream.next = stream.next.max(offset.saturating_add(len as u64));
        stream.run += len as u64;
        let mut wanted = None;
        if stream.fetched_to.max(stream.next) >= size {
            stream.served.take_if(|_| stream.next >= size);
        } else if stream.run >= SEQUENTIAL_FROM && found.is_some() {
            let window = self.share(lead, stream.is_active()).min(stream.run.saturating_mul(lead.stream));
            // With less than that, readers would only evict each other's.
            wanted = (window >= 2 * len as u64)
                .then(|| stream.advance(window))
                .flatten()
                .map(|range| (range, window));
        }
        self.streams.peek_mut(&ino)?[0] = stream;
        wanted
    }

    /// The same for the segment of the read. `is_near_end` tells whether the reader will soon want another file.
    pub fn follow_trail(
        &mut self,
        lead: Lead,
        place: &ReadPosition,
        is_near_end: bool,
    ) -> Option<(Range<u64>, u64)> {
        let slack = (LEAP + 4 * place.range.len()) as u64;
        // How far behind this segment's start the trail's own lies.
        let shift_of = |trail: &Trail| {
            let shift = match place.follows {
                _ if trail.segment == place.segment => 0,
                Some((before, len)) if trail.segment == before => len as u64,
                _ => return None,
            };
            if trail.cursor.next.abs_diff(shift + place.range.start as u64) <= slack {
                Some(shift)
            } else {
                None
            }
        };
        let found = self.trails.iter().enumerate().find_map(|(index, trail)| Some((index, shift_of(trail)?)));
        let mut trail = match found {
            Some((index, shift)) => {
                let mut trail = self.trails.remove(index);
                trail.cursor.fetched_to = trail.cursor.fetched_to.saturating_sub(shift);
                Trail { segment: place.segment, ..trail }
            }
            None if place.begins_file => {
                Trail { segment: place.segment, cursor: ReadCursor::default(), files: 0 }
            }
            None => return None,
        };
        trail.files += usize::from(place.begins_file);
        trail.cursor.next = place.range.end as u64;
        trail.cursor.run += place.range.len() as u64;
        let mut wanted = None;
        if trail.files >= TRAIL_FROM_FILES && is_near_end {
            let window = self.share(lead, false).min(trail.cursor.run.saturating_mul(lead.trail));
            wanted = trail.cursor.advance(window).map(|range| (range, window));
        }
        self.trails.truncate(TRAILS - 1);
        self.trails.insert(0, trail);
        wanted
    }
}
