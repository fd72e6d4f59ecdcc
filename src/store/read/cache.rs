//! Ranges of segments that have been read ahead, or are on their way.
//!
//! Segments never change, so nothing here goes stale.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::base::sync::{self, Answer, Promise};
use crate::segment::{SegmentId, Verified};

/// What an entry takes besides its bytes: the rest of its first and last page, and the bookkeeping.
const PER_ENTRY: usize = 12 << 10;

/// It has no value if its read failed.
pub type Fetched = Answer<Arc<Verified>>;

type Key = (SegmentId, usize);

struct CachedRange {
    end: usize,
    fetched: Fetched,
    /// Its place in one of the queues.
    number: u64,
}

/// Entries in the order in which they go, and what they take.
#[derive(Default)]
struct EvictionQueue {
    keys: BTreeMap<u64, (Key, usize)>,
    bytes: usize,
}

impl EvictionQueue {
    fn insert(&mut self, number: u64, key: Key, cost: usize) {
        self.keys.insert(number, (key, cost));
        self.bytes += cost;
    }

    fn remove(&mut self, number: u64) -> Option<(Key, usize)> {
        self.keys.remove(&number).inspect(|(_, cost)| self.bytes -= cost)
    }
}

#[derive(Default)]
pub struct Cache {
    capacity: usize,
    /// They do not overlap.
    entries: BTreeMap<Key, CachedRange>,
    awaited: EvictionQueue,
    /// Those that have been read to their end. The latest stay a while, since requests come out of order.
    passed: EvictionQueue,
    count: u64,
}

impl Cache {
    pub fn new(capacity: usize) -> Cache {
        Cache { capacity, ..Cache::default() }
    }

    fn overlapping(
        &self,
        segment: SegmentId,
        range: &Range<usize>,
    ) -> impl Iterator<Item = (usize, &CachedRange)> {
        let before = self.entries.range((segment, 0)..(segment, range.start)).next_back();
        let before = before.filter(|(_, entry)| entry.end > range.start);
        let within = self.entries.range((segment, range.start)..(segment, range.end));
        before.into_iter().chain(within).map(|(key, entry)| (key.1, entry))
    }

    /// The parts of `range` that are neither here nor on their way.
    pub fn missing(&self, segment: SegmentId, range: Range<usize>) -> Vec<Range<usize>> {
        let mut gaps = Vec::new();
        let mut at = range.start;
        for (start, entry) in self.overlapping(segment, &range) {
            gaps.push(at..start);
            at = entry.end;
        }
        gaps.push(at..range.end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    /// The pieces of `range`, if all of it is here or on its way.
    pub fn get(&mut self, segment: SegmentId, range: Range<usize>) -> Option<Vec<(Range<usize>, Fetched)>> {
        let mut pieces = Vec::new();
        let mut passed = Vec::new();
        let mut at = range.start;
        for (start, entry) in self.overlapping(segment, &range) {
            if start > at {
                return None;
            }
            pieces.push((at..entry.end.min(range.end), entry.fetched.clone()));
            if entry.end <= range.end {
                passed.push(entry.number);
            }
            at = entry.end;
        }
        if at < range.end {
            return None;
        }
        for number in passed {
            if let Some((key, cost)) = self.awaited.remove(number) {
                self.count += 1;
                self.passed.insert(self.count, key, cost);
                self.entries.entry(key).and_modify(|entry| entry.number = self.count);
            }
        }
        Some(pieces)
    }

    /// Adds a range that is missing. What makes way for it goes to `evicted`, to be freed outside the lock.
    pub fn insert(
        &mut self,
        segment: SegmentId,
        range: Range<usize>,
        evicted: &mut Vec<Fetched>,
    ) -> Promise<Arc<Verified>> {
        let cost = range.len() + PER_ENTRY;
        while self.awaited.bytes + self.passed.bytes + cost > self.capacity {
            let spares_passed = self.passed.bytes < self.capacity / 8 && self.awaited.bytes > 0;
            let queue = if spares_passed { &mut self.awaited } else { &mut self.passed };
            let Some((key, _)) = queue.keys.keys().next().copied().and_then(|first| queue.remove(first))
            else {
                break;
            };
            evicted.extend(self.entries.remove(&key).map(|entry| entry.fetched));
        }
        let (promise, fetched) = sync::promise();
        let key = (segment, range.start);
        self.count += 1;
        self.awaited.insert(self.count, key, cost);
        self.entries.insert(key, CachedRange { end: range.end, fetched, number: self.count });
        promise
    }

    /// Empties it, and gives what it held.
    pub fn take(&mut self) -> Cache {
        std::mem::replace(self, Cache::new(self.capacity))
    }
}

#[test]
fn it_holds_no_more_than_its_capacity_and_gives_only_ranges_that_it_has_whole() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut cache = Cache::new(1 << 20);
    let mut hits = 0;
    for _ in 0..20_000 {
        let segment = SegmentId(rng.u64(..3));
        let start = rng.usize(..1 << 19);
        let range = start..start + rng.usize(1..1 << 16);
        let gaps = cache.missing(segment, range.clone());
        let Some(pieces) = cache.get(segment, range.clone()) else {
            drop(cache.insert(segment, gaps[0].clone(), &mut Vec::new()));
            let held: usize = cache.entries.iter().map(|(key, entry)| entry.end - key.1 + PER_ENTRY).sum();
            assert!(held <= 1 << 20 && held == cache.awaited.bytes + cache.passed.bytes);
            continue;
        };
        let end =
            pieces.iter().try_fold(range.start, |at, (piece, _)| (piece.start == at).then_some(piece.end));
        assert!(gaps.is_empty() && end == Some(range.end));
        hits += 1;
    }
    assert!(hits > 100);
}
