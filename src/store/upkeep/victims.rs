//! Which segments are worth rewriting, kept up to date as they change.

use std::collections::BTreeMap;

use crate::base::sync::Mutex;
use crate::meta::{Digest, Reference, Segments, Tree, Usage};
use crate::segment::SegmentId;
use crate::store::upkeep::Upkeep;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Thoroughness {
    /// What is cheap for what it gains: segments that are half dead, and short ones in batches.
    Background,
    /// Everything that gives back space.
    ForSpace,
    /// That, and every short segment.
    Full,
    /// Everything that gives back space, even at the cost of protection.
    LastResort,
}

/// The ranges of a segment that files use, each with the first place that uses it, in the files' order.
pub fn live_ranges(tree: &Tree, segment: SegmentId) -> Vec<Reference> {
    let mut ranges = tree.references(segment);
    ranges.sort_by_key(|reference| reference.extent.at);
    ranges.dedup_by(|next, last| {
        let overlaps = next.extent.range().start < last.extent.range().end;
        if overlaps {
            last.extent.len = last.extent.len.max(next.extent.at + next.extent.len - last.extent.at);
        }
        overlaps
    });
    ranges.sort_by_key(|reference| (reference.layer, reference.ino, reference.offset));
    ranges
}

/// The bytes of a segment that are in use.
pub fn live_bytes(tree: &Tree, segment: SegmentId) -> u64 {
    match tree.segments.usage(segment) {
        Some(usage) if usage.shared => {
            live_ranges(tree, segment).iter().map(|range| u64::from(range.extent.len)).sum()
        }
        usage => usage.map_or(0, |usage| usage.referenced),
    }
}

/// Works out the live bytes of segments, and remembers those that took work.
#[derive(Default)]
pub struct Liveness {
    /// Each with the sum and the count of the extents that it was worked out for.
    known: BTreeMap<SegmentId, ((u64, usize), u64)>,
    /// Extents that may overlap are sorted in a copy of the tree, so that nobody waits for that.
    tree: Option<Tree>,
}

impl Liveness {
    pub fn of(&mut self, upkeep: &Upkeep, segment: SegmentId, usage: &Usage) -> u64 {
        if !usage.shared {
            return usage.referenced;
        }
        let stamp = (usage.referenced, usage.extents);
        if let Some(&(_, live)) = self.known.get(&segment).filter(|known| known.0 == stamp) {
            return live;
        }
        let tree = self.tree.get_or_insert_with(|| upkeep.state.tree().clone());
        let live = live_bytes(tree, segment);
        self.known.insert(segment, (stamp, live));
        live
    }

    /// Lets go of the copy, which would go stale and make every change copy a page.
    pub fn rest(&mut self) {
        self.tree = None;
    }
}

/// Segments that compaction has read in vain, or has made and could not make better. Each is left alone until
/// something in it dies or there is much more room, so that a pool at rest falls silent.
#[derive(Default)]
pub struct PassedOver(Mutex<BTreeMap<SegmentId, FailedTry>>);

#[derive(Clone, Copy)]
struct FailedTry {
    referenced: u64,
    /// The room with which another is worth it.
    room: u64,
}

impl PassedOver {
    pub fn add(&self, segments: &Segments, id: SegmentId, room: u64) {
        let mut trials = self.0.lock();
        trials.retain(|&id, _| segments.usage(id).is_some());
        trials.extend(segments.usage(id).map(|usage| (id, FailedTry { referenced: usage.referenced, room })));
    }

    pub fn has(&self, id: SegmentId, usage: &Usage, room: u64) -> bool {
        self.0.lock().get(&id).is_some_and(|trial| trial.referenced == usage.referenced && room < trial.room)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Victim {
    pub id: SegmentId,
    pub len: u64,
    pub live: u64,
    /// If not, it is only short.
    pub is_wasteful: bool,
}

/// It belongs to one open pool.
#[derive(Default)]
pub struct Victims {
    /// With the bytes and the extents of a full segment.
    criteria: Option<(Thoroughness, (usize, usize))>,
    digest: Digest<Vec<Victim>>,
    liveness: Liveness,
}

impl Victims {
    pub(in crate::store) fn find(&mut self, upkeep: &Upkeep, thoroughness: Thoroughness) -> Vec<Victim> {
        let (full, crowded) = upkeep.state.full_segment();
        let criteria = Some((thoroughness, (full, crowded)));
        if self.criteria != criteria {
            self.criteria = criteria;
            self.digest = Digest::default();
        }
        let dead_share = if thoroughness == Thoroughness::Background { 2 } else { Usage::WORTHWHILE };
        let short = full as u64 / if thoroughness == Thoroughness::Full { 2 } else { 4 };
        let segments = upkeep.state.overview().segments;
        segments.digest(&mut self.digest, |batch| {
            let mut victims = Vec::new();
            for (segment, usage) in batch.filter(|entry| entry.0.lost.is_empty() && !entry.0.is_fast()) {
                let len = u64::from(segment.len());
                let is_sparse = |live: u64, len: u64| len.saturating_sub(live) * dead_share >= len;
                // Where extents overlap, only the bytes of data can be told.
                let is_wasteful = |live: u64| {
                    is_sparse(usage.packed, segment.packed_len().into())
                        || (usage.shared && is_sparse(live, len))
                };
                let is_short = usage.extents < crowded && len < short;
                if is_short || is_wasteful(usage.surely_live.into()) {
                    let live = self.liveness.of(upkeep, segment.id, usage);
                    let victim = Victim { id: segment.id, len, live, is_wasteful: is_wasteful(live) };
                    if is_short || victim.is_wasteful {
                        victims.push(victim);
                    }
                }
            }
            victims
        });
        self.liveness.rest();
        if self.liveness.known.len() > 2 * segments.count() {
            self.liveness.known.retain(|&id, _| segments.get(id).is_some());
        }
        self.digest.summaries().flatten().copied().collect()
    }
}
