//! Rewriting the live bytes of some segments into new, full ones. This is both
//! compaction and conversion to another code.
//!
//! Bytes move by segment range, not by file, so shared extents stay shared. A
//! range that dies meanwhile is simply not pointed at in its new place.
//!
//! No segment is traded for a less protected one, as it would be while a disk is
//! away. Only a writer that is otherwise out of space may do that.

use std::collections::VecDeque;
use std::sync::Arc;

use super::claims::{Claimant, NewSegment};
use super::pack::Packer;
use super::{Reach, Result, Scope, Store, StoreError};
use crate::base::buffer::Buffer;
use crate::code::CodeSpec;
use crate::meta::{Extent, Move, Op, Piece, Reference, Settings, Tree, Usage};
use crate::pool::Spread;
use crate::segment::{Content, Segment, SegmentId, Urgency};

/// Live ranges closer than this are read in one request, up to this length.
const MAX_GAP: usize = 256 << 10;
const MAX_READ: usize = 8 << 20;
/// In the background, short segments are merged once there are this many, or half a segment of them.
const SHORT_SEGMENTS: usize = 16;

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

/// A segment, and what is to move out of it.
type Source = (Arc<Segment>, Vec<Move>);

pub struct Rewriter {
    queue: VecDeque<SegmentId>,
    /// The live bytes of the queue when it was made.
    pub total: u64,
    /// Whether a segment was left as it is because its successor would lack shards.
    pub postponed: bool,
    purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    /// The old segments go, and with them at least the space that the new ones take.
    Replace,
    /// The same, but protection may be traded.
    ReplaceAtAnyCost,
    /// The old segment stays for its lost ranges.
    Evacuate,
}

/// Whether a segment in the pool's code with `shards` shards protects as well as `source` does.
/// A disk that is away may come back, so the source counts every shard that may exist.
fn protects_as_well(store: &Store, code: &CodeSpec, shards: usize, source: &Segment) -> bool {
    if shards >= code.shards() {
        return true;
    }
    let away = source.shards_where(|disk| !store.pool.drive(disk).is_writable());
    let held = source.disks.len() - store.files().ledger.never_written(source.id).intersection(away).len();
    shards + source.code.shape.data >= held + usize::from(code.data)
}

/// How many shards a new segment can have without crowding a domain more than all disks would.
fn writable_disks(store: &Store, settings: &Settings) -> usize {
    let membership = &settings.membership;
    let writable = membership.active().filter(|&disk| store.pool.drive(disk).is_writable());
    let per_domain = Spread::over(&membership.domain_sizes(), store.shape()).per_domain;
    Spread::seats(&membership.rules.groups().sizes(writable), per_domain)
}

/// The parts of `range` that are not known to be lost.
fn readable_parts(range: Reference, source: &Segment) -> Vec<Reference> {
    let start = range.extent.at;
    let end = range.extent.at + range.extent.len;
    let lost = source.lost.iter().filter(|lost| lost.start < end && start < lost.end);
    let starts = [start].into_iter().chain(lost.clone().map(|lost| lost.end));
    let ends = lost.map(|lost| lost.start).chain([end]);
    let part = |(from, to): (u32, u32)| {
        let within = u64::from(from - start)..u64::from(to - start);
        Reference { offset: range.offset + within.start, extent: range.extent.part(within), ..range }
    };
    starts.zip(ends).filter(|(from, to)| from < to).map(part).collect()
}

/// The ranges of a segment that files use, each with the first place that uses it, in the files' order.
fn live_ranges(tree: &Tree, segment: SegmentId) -> Vec<Reference> {
    let mut ranges = tree.references(segment);
    ranges.sort_by_key(|reference| reference.extent.at);
    ranges.dedup_by(|next, last| {
        let overlaps = next.extent.range().start < last.extent.range().end;
        if overlaps {
            last.extent.len = last.extent.len.max(next.extent.at + next.extent.len - last.extent.at);
        }
        overlaps
    });
    ranges.sort_by_key(|reference| (reference.ino, reference.offset));
    ranges
}

fn live_bytes(store: &Store, segment: &Segment, usage: &Usage) -> u64 {
    if usage.shared {
        live_ranges(&store.tree(), segment.id).iter().map(|range| u64::from(range.extent.len)).sum()
    } else {
        usage.referenced
    }
}

impl Store {
    /// The bytes, or else the extents, that fill a segment.
    fn full_segment(&self) -> (usize, usize) {
        let layout = &self.state.read().layout;
        (layout.segment_len, layout.segment_extents)
    }
}

impl Rewriter {
    pub fn compacting(store: &Store, thoroughness: Thoroughness) -> Rewriter {
        let (now, (full, crowded)) = (store.snapshot(), store.full_segment());
        let full = full as u64;
        let dead_share = if thoroughness == Thoroughness::Background { 2 } else { Usage::WORTHWHILE };
        let mut dead = Vec::new();
        let mut short = Vec::new();
        let purpose = if thoroughness == Thoroughness::LastResort {
            Purpose::ReplaceAtAnyCost
        } else {
            Purpose::Replace
        };
        let writable = writable_disks(store, &now.settings);
        let mut postponed = false;
        for (segment, usage) in now.segments.iter_from(SegmentId(0)).filter(|entry| entry.0.lost.is_empty()) {
            if purpose == Purpose::Replace && !protects_as_well(store, &now.settings.code, writable, segment)
            {
                postponed |= usage.reclaimable() > 0;
                continue;
            }
            let len = u64::from(segment.len);
            let live = live_bytes(store, segment, usage);
            if (len - live) * dead_share >= len {
                dead.push((live * 1024 / len, segment.id, live));
            } else if usage.extents < crowded
                && len < full / if thoroughness == Thoroughness::Full { 2 } else { 4 }
            {
                short.push((1024, segment.id, live));
            }
        }
        dead.sort_unstable();
        let merge = match thoroughness {
            Thoroughness::Background => {
                short.len() >= SHORT_SEGMENTS || short.iter().map(|victim| victim.2).sum::<u64>() >= full / 2
            }
            Thoroughness::ForSpace | Thoroughness::LastResort => {
                short.len() + dead.len() > 1 && store.state.read().layout.is_short_of_inodes()
            }
            Thoroughness::Full => short.len() + dead.len() > 1,
        };
        dead.extend(short.into_iter().filter(|_| merge));
        Rewriter {
            total: dead.iter().map(|victim| victim.2).sum(),
            queue: dead.into_iter().map(|victim| victim.1).collect(),
            postponed,
            purpose,
        }
    }

    /// Rewrites every segment that is not in the pool's code.
    pub fn converting(store: &Store) -> Rewriter {
        let now = store.snapshot();
        let old =
            || now.segments.iter_from(SegmentId(0)).filter(|entry| entry.0.code.spec != now.settings.code);
        let total = old().map(|(segment, usage)| live_bytes(store, segment, usage)).sum();
        Rewriter {
            queue: old().map(|entry| entry.0.id).collect(),
            total,
            postponed: false,
            purpose: Purpose::Replace,
        }
    }

    /// Moves all that can be read out of a segment that cannot be repaired.
    pub fn evacuating(store: &Store, segment: &Segment) -> Rewriter {
        let stays =
            store.tree().references(segment.id).iter().any(|used| segment.is_lost_in(&used.extent.range()));
        let purpose = if stays { Purpose::Evacuate } else { Purpose::Replace };
        Rewriter { queue: [segment.id].into(), total: segment.len.into(), postponed: false, purpose }
    }

    /// Whether every segment that is left has ranges that are beyond repair.
    pub fn is_hopeless(&self, store: &Store) -> bool {
        self.queue.iter().filter_map(|&id| store.segment(id)).all(|segment| !segment.lost.is_empty())
    }

    pub(super) fn queued(&self) -> impl Iterator<Item = SegmentId> {
        self.queue.iter().copied()
    }

    pub fn is_done(&self) -> bool {
        self.queue.is_empty()
    }

    /// Writes one new segment. Gives the bytes that it took on, or `None` when nothing is left.
    pub fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        let _maintenance = store.maintenance();
        store.check_writable()?;
        let (sources, len) = self.choose(store);
        if sources.is_empty() {
            return Ok(None);
        }
        let mut target = self.place(store, &sources, len)?;
        let loan = store.workspace(target.segment().stored_bytes() + len);
        let mut data = Buffer::new(len);
        data.fill(0);
        let mut copied: Vec<Source> = Vec::new();
        for (source, wanted) in sources {
            let count = wanted.len();
            let moves = copy(store, &source, wanted, &mut data);
            if moves.len() < count {
                self.queue.retain(|&id| id != source.id);
            }
            copied.extend((!moves.is_empty()).then_some((source, moves)));
        }
        if copied.is_empty() {
            return Ok(Some(len as u64));
        }
        let mut content = Content::default();
        content.push(0, data.freeze());
        target.write(&store.pool, &content);
        let shards = target.stored();
        drop((content, loan));
        let code = target.segment().code.spec.clone();
        if shards < code.data.into() {
            return Err(StoreError::NotDurable);
        }
        // A disk may have gone since the sources were chosen.
        if !copied.iter().all(|(source, _)| self.may_replace(store, &code, shards, source)) {
            self.queue.retain(|id| copied.iter().all(|(source, _)| source.id != *id));
            return Ok(Some(len as u64));
        }
        let moves = copied.into_iter().flat_map(|(_, moves)| moves).collect();
        target.enter(&mut store.edit().ledger, |target| Op::Relocate { target, moves });
        if shards < code.shards() {
            store.alarms.raise_repair();
        }
        store.commit(Scope::Metadata)?;
        store.await_removals();
        store.measure(&mut store.edit());
        Ok(Some(len as u64))
    }

    fn may_replace(&mut self, store: &Store, code: &CodeSpec, shards: usize, source: &Segment) -> bool {
        let may = self.purpose == Purpose::ReplaceAtAnyCost || protects_as_well(store, code, shards, source);
        self.postponed |= !may;
        may
    }

    /// Claims the space of a segment of `len` bytes. One that takes more than it frees stays out of the reserve.
    fn place(&self, store: &Store, sources: &[Source], len: usize) -> Result<NewSegment> {
        let state = &mut *store.edit();
        let (segment, _) = store.place(state, len as u32)?;
        let overhead = segment.code.shape.overhead();
        let grows = |(source, _): &Source| {
            let live = state.tree().segments.usage(source.id).map_or(0, |usage| usage.referenced);
            live.min(source.len.into()) as f64 * overhead
                > f64::from(source.len) * source.code.shape.overhead()
        };
        let stays_out = self.purpose == Purpose::Evacuate || sources.iter().any(grows);
        let reach = if stays_out { Reach::UpToReserve } else { Reach::IntoScratch };
        let mut allowances = store.allowances_in(state, &state.tree().settings.membership);
        allowances.retain(|allowance| allowance.writable && segment.disks.contains(&allowance.disk));
        if !allowances.iter_mut().all(|allowance| allowance.take(segment.shard_bytes(), reach)) {
            return Err(StoreError::NoSpace);
        }
        let target = store.claims.open_for(segment, Claimant::Job);
        store.measure(state);
        Ok(target)
    }

    /// Takes ranges from the front of the queue until a segment is full. Gives them by source, and their end.
    fn choose(&mut self, store: &Store) -> (Vec<Source>, usize) {
        let (full, crowded) = store.full_segment();
        let mut packer = Packer::new(0, full);
        let mut sources = Vec::new();
        let mut count = 0;
        let settings = store.settings();
        let writable = writable_disks(store, &settings);
        while !packer.is_full() && count < crowded {
            let Some(id) = self.queue.pop_front() else { break };
            let Some(source) = store.segment(id) else { continue };
            if !self.may_replace(store, &settings.code, writable, &source) {
                continue;
            }
            let ranges = live_ranges(&store.tree(), id);
            let mut moves = Vec::new();
            let mut whole = true;
            for range in ranges.into_iter().flat_map(|range| readable_parts(range, &source)) {
                if count + moves.len() == crowded {
                    whole = false;
                    break;
                }
                let (to, len) = packer.place(range.offset, range.extent.len as usize);
                moves.extend(
                    (len > 0).then_some(Move { from: Extent { len: len as u32, ..range.extent }, to }),
                );
                whole &= len == range.extent.len as usize;
            }
            if !whole {
                self.queue.push_front(id);
            }
            count += moves.len();
            sources.extend((!moves.is_empty()).then_some((source, moves)));
        }
        (sources, packer.end())
    }
}

/// Reads the ranges of `moves` into their places in `data`, and gives those that could be read.
fn copy(store: &Store, source: &Segment, mut moves: Vec<Move>, data: &mut [u8]) -> Vec<Move> {
    moves.sort_by_key(|moved| moved.from.at);
    let mut copied = Vec::new();
    let near = |a: &Move, b: &Move| {
        b.from.range().start - a.from.range().end < MAX_GAP
            && a.from.at as usize / MAX_READ == b.from.at as usize / MAX_READ
    };
    for group in moves.chunk_by(near) {
        let span = group[0].from.range().start..group[group.len() - 1].from.range().end;
        let together = store.read_segment(source, span.clone(), Urgency::Background);
        for moved in group {
            let range = moved.from.range();
            // Damage in a gap, or in a neighbour, must not hold this range back.
            let is_worth_a_try = together.is_none() && group.len() > 1;
            let alone = is_worth_a_try
                .then(|| store.read_segment(source, range.clone(), Urgency::Background))
                .flatten();
            if let Some(verified) = together.as_ref().or(alone.as_ref()) {
                verified.copy_to(range.start, &mut data[moved.to as usize..][..range.len()]);
                copied.push(*moved);
            }
        }
    }
    copied
}
