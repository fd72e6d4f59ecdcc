//! Fetching what readers will want, in long requests and from all disks at once.
//!
//! A data shard holds megabytes in a row, so only a window of a segment or two keeps all disks busy.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::cache::{Cache, Fetched};
use super::readers::{Lead, ReadPosition, Readers};
use crate::base::budget::Budget;
use crate::base::sync::Mutex;
use crate::base::workers::Workers;
use crate::meta::snapshots::{Moment, View};
use crate::meta::{Extent, Ino};
use crate::pool::{Env, Tuning};
use crate::segment::{Segment, SegmentId, Urgency};
use crate::store::copies::Needs;
use crate::store::read::Reader;

/// Extents with less than this between them are read at once, as long as they make up half of the request.
const MAX_GAP: usize = 128 << 10;
/// These bound the time for which one step holds the lock.
const MAX_EXTENTS: usize = 16 << 10;
const MAX_SEGMENTS: usize = 64;

/// Ranges of segments, in the order in which they will be wanted.
type WantedRanges = Vec<(Arc<Segment>, Range<usize>)>;

pub struct Readahead {
    capacity: usize,
    cache: Mutex<Cache>,
    readers: Mutex<Readers>,
    /// Shard bytes that are read to be decoded.
    decoding: Arc<Budget>,
    workers: Workers,
    /// Runs the parts of one fragmented read.
    pub scatter: Workers,
}

impl Readahead {
    pub fn new(env: &Env, memory: usize) -> Readahead {
        let capacity = memory / 5 * 4;
        Readahead {
            capacity,
            cache: Mutex::new(Cache::new(capacity)),
            readers: Mutex::new(Readers::new()),
            decoding: Budget::new(capacity / 2),
            workers: env.workers("readahead", 16),
            scatter: env.workers("scatter", 16),
        }
    }

    /// The pieces of `range`, if all of it is cached or on its way.
    pub fn get(&self, segment: SegmentId, range: Range<usize>) -> Option<Vec<(Range<usize>, Fetched)>> {
        self.cache.lock().get(segment, range)
    }

    /// Empties the cache if nobody has read for `quiet`, and tells whether that was so.
    pub fn drop_if_unused_for(&self, quiet: Duration) -> bool {
        let unused = self.readers.lock().quiet_for() >= quiet;
        let _held = unused.then(|| self.cache.lock().take());
        unused
    }

    /// The lead, and the longest request.
    fn bounds(&self, tuning: &Tuning) -> (Lead, usize) {
        let capacity = self.capacity as u64;
        let each = tuning.longest_lead.min(capacity / 2);
        let lead = Lead { stream: tuning.stream_lead, trail: tuning.trail_lead, each, all: capacity * 5 / 8 };
        (lead, tuning.longest_read.min(self.capacity / 16))
    }
}

impl Reader {
    /// Notes a read, and starts fetching what its reader is likely to want next.
    pub(in crate::store) fn read_ahead(
        self: &Arc<Self>,
        moment: Moment,
        ino: Ino,
        offset: u64,
        len: usize,
        needs: Needs,
    ) {
        let state = self.state.read();
        let (lead, longest) = self.readahead.bounds(state.layout.tuning);
        let Ok(view) = state.view(moment) else { return };
        let size = view.file_size(ino).unwrap_or(0);
        let place = place_of(view, ino, offset, len);
        let mut readers = self.readahead.readers.lock();
        let in_file = readers.follow_stream(lead, ino, offset, len, size);
        let is_near_end = size.saturating_sub(offset) <= lead.each / 4;
        let in_segments =
            place.and_then(|place| Some((place.segment, readers.follow_trail(lead, &place, is_near_end)?)));
        drop(readers);
        // Each with how far past its end a request may go.
        let in_file = in_file.map(|(range, window)| {
            (wanted_of_file(view, ino, range.clone()), window, size.saturating_sub(range.end))
        });
        let in_segments = in_segments
            .map(|(segment, (range, window))| (wanted_of_segments(view, segment, range), window, window));
        drop(state);
        for (wanted, window, beyond) in in_file.into_iter().chain(in_segments) {
            let longest = longest.min(window as usize / 2).max(1);
            for (segment, range) in wanted {
                let may_round_up = range.len() >= longest / 8 && beyond >= longest as u64;
                self.prefetch(&segment, range, longest, may_round_up, needs);
            }
        }
    }

    fn prefetch(
        self: &Arc<Self>,
        segment: &Arc<Segment>,
        range: Range<usize>,
        longest: usize,
        may_round_up: bool,
        needs: Needs,
    ) {
        let ahead = &self.readahead;
        let data = (0..segment.code.shape.data).collect();
        let is_degraded = !segment.unavailable(&self.pool).intersection(data).is_empty();
        // Decoding a lost shard reads the others anyway, so a degraded segment is fetched in one piece.
        let len = segment.len() as usize;
        let together = is_degraded && may_round_up && len <= ahead.decoding.total() / 2 && len <= 4 * longest;
        let longest = if is_degraded { longest.min(ahead.decoding.total() / 32).max(1) } else { longest };
        let mut at = range.start;
        while at < range.end {
            let run = if together { 0..len } else { segment.run_around(at, longest) };
            let end = if may_round_up { run.end } else { run.end.min(range.end) };
            if needs == Needs::OnlyFastDisks && !self.copies.cover(segment, at..end) {
                at = end;
                continue;
            }
            let mut evicted = Vec::new();
            let mut cache = ahead.cache.lock();
            let gaps = cache.missing(segment.id, at..end).into_iter();
            let gaps: Vec<_> =
                gaps.map(|gap| (cache.insert(segment.id, gap.clone(), &mut evicted), gap)).collect();
            drop(cache);
            drop(evicted);
            for (promise, gap) in gaps {
                let (reader, segment) = (self.clone(), segment.clone());
                let decoded = if together { gap.len() } else { 8 * gap.len() };
                ahead.workers.spawn(move || {
                    let _loan = is_degraded.then(|| reader.readahead.decoding.take(decoded));
                    if let Some(verified) = reader.read_segment(&segment, gap, Urgency::Ahead) {
                        promise.keep(Arc::new(verified));
                    }
                });
            }
            at = end;
        }
    }
}

/// Where a read begins, if that is in a segment with shards.
fn place_of(view: View, ino: Ino, offset: u64, len: usize) -> Option<ReadPosition> {
    let segments = &view.tree.segments;
    let (_, extent) = view.extents(ino, offset..offset.checked_add(len as u64)?).next()?;
    segments.get(extent.segment)?;
    let before =
        ReadPosition::is_near_start(extent.range().start).then(|| segments.before(extent.segment)).flatten();
    Some(ReadPosition {
        segment: extent.segment,
        range: extent.range(),
        follows: before.map(|segment| (segment.id, segment.len() as usize)),
        begins_file: offset == 0,
    })
}

/// What holds `range` of a file.
fn wanted_of_file(view: View, ino: Ino, range: Range<u64>) -> WantedRanges {
    let mut extents: Vec<(u64, Extent)> = view.extents(ino, range).take(MAX_EXTENTS).collect();
    extents.sort_unstable_by_key(|(_, extent)| (extent.segment, extent.at));
    // Each with the first offset that needs it, and the bytes in it that are wanted.
    let mut stretches: Vec<(u64, SegmentId, Range<usize>, usize)> = Vec::new();
    for (offset, extent) in extents {
        let next = extent.range();
        match stretches.last_mut() {
            Some((first, segment, range, wanted))
                if *segment == extent.segment
                    && next.start <= range.end + MAX_GAP
                    && next.end - range.start <= 2 * (*wanted + next.len()).max(MAX_GAP / 16) =>
            {
                *first = offset.min(*first);
                range.end = range.end.max(next.end);
                *wanted += next.len();
            }
            _ => stretches.push((offset, extent.segment, next.clone(), next.len())),
        }
    }
    stretches.sort_unstable_by_key(|stretch| stretch.0);
    let stored = |(_, id, range, _)| Some((view.tree.segments.get(id)?.clone(), range));
    stretches.into_iter().filter_map(stored).collect()
}

/// What holds `range`, counted from the start of `first` through the segments after it.
fn wanted_of_segments(view: View, first: SegmentId, range: Range<u64>) -> WantedRanges {
    let mut wanted = Vec::new();
    let mut range = range.start as usize..range.end as usize;
    for (segment, _) in view.tree.segments.iter_from(first).take(MAX_SEGMENTS) {
        let len = segment.len() as usize;
        wanted.extend((range.start < len).then(|| (segment.clone(), range.start..range.end.min(len))));
        range = range.start.saturating_sub(len)..range.end.saturating_sub(len);
        if range.is_empty() {
            break;
        }
    }
    wanted
}
