//! Rewriting the live bytes of some segments into new, full ones. This is both
//! compaction and conversion to another code.
//!
//! Bytes move by segment range, not by file, so shared extents stay shared. A
//! range that dies meanwhile is simply not pointed at in its new place.

use std::collections::VecDeque;
use std::sync::Arc;

use super::pack::Packer;
use super::{Fs, FsError, Result, Scope};
use crate::base::buffer::Buffer;
use crate::meta::{Extent, Move, Op, Reference, Tree, Usage};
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
}

/// A segment, and what is to move out of it.
type Source = (Arc<Segment>, Vec<Move>);

pub struct Rewriter {
    queue: VecDeque<SegmentId>,
    /// The live bytes of the queue when it was made.
    pub total: u64,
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

fn live_bytes(fs: &Fs, segment: &Segment, usage: &Usage) -> u64 {
    if usage.shared {
        live_ranges(&fs.tree(), segment.id).iter().map(|range| u64::from(range.extent.len)).sum()
    } else {
        usage.referenced
    }
}

impl Fs {
    /// The bytes, or else the extents, that fill a segment.
    fn full_segment(&self) -> (usize, usize) {
        let layout = &self.state.read().layout;
        (layout.segment_len, layout.segment_extents)
    }
}

impl Rewriter {
    pub fn compacting(fs: &Fs, thoroughness: Thoroughness) -> Rewriter {
        let (now, (full, crowded)) = (fs.snapshot(), fs.full_segment());
        let full = full as u64;
        let dead_share = if thoroughness == Thoroughness::Background { 2 } else { Usage::WORTHWHILE };
        let (mut dead, mut short) = (Vec::new(), Vec::new());
        for (segment, usage) in now.segments.iter_from(SegmentId(0)).filter(|entry| entry.0.lost.is_empty()) {
            let (len, live) = (u64::from(segment.len), live_bytes(fs, segment, usage));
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
            Thoroughness::ForSpace => false,
            Thoroughness::Full => short.len() + dead.len() > 1,
        };
        dead.extend(short.into_iter().filter(|_| merge));
        Rewriter {
            total: dead.iter().map(|victim| victim.2).sum(),
            queue: dead.into_iter().map(|victim| victim.1).collect(),
        }
    }

    /// Rewrites every segment that is not in the pool's code.
    pub fn converting(fs: &Fs) -> Rewriter {
        let now = fs.snapshot();
        let old =
            || now.segments.iter_from(SegmentId(0)).filter(|entry| entry.0.code.spec != now.settings.code);
        let total = old().map(|(segment, usage)| live_bytes(fs, segment, usage)).sum();
        Rewriter { queue: old().map(|entry| entry.0.id).collect(), total }
    }

    /// Rewrites one segment, whatever its state.
    pub fn of(segment: &Segment) -> Rewriter {
        Rewriter { queue: [segment.id].into(), total: segment.len.into() }
    }

    pub fn is_done(&self) -> bool {
        self.queue.is_empty()
    }

    /// Writes one new segment. Gives the bytes that it took on, or `None` when nothing is left.
    pub fn step(&mut self, fs: &Fs) -> Result<Option<u64>> {
        let _maintenance = fs.maintenance();
        fs.check_writable()?;
        let (sources, len) = self.choose(fs);
        if sources.is_empty() {
            return Ok(None);
        }
        let target = {
            let mut state = fs.state.write();
            let id = state.new_segment_id();
            fs.place(&state, id, len as u32)
        };
        let rooms = fs.pool.rooms(&fs.settings().membership);
        if rooms.iter().any(|room| {
            room.writable && target.disks.contains(&room.disk) && room.free < 2 * target.shard_bytes() as u64
        }) {
            return Err(FsError::NoSpace);
        }
        let loan = fs.workspace(target.stored_bytes() + len);
        let mut data = Buffer::new(len);
        data.fill(0);
        let mut moves = Vec::new();
        for (source, wanted) in sources {
            let count = wanted.len();
            let copied = copy(fs, &source, wanted, &mut data);
            if copied.len() < count {
                self.queue.retain(|&id| id != source.id);
            }
            moves.extend(copied);
        }
        if !moves.is_empty() {
            let mut content = Content::default();
            content.push(0, data.freeze());
            let target = Box::new(fs.write_segment(target, &content).ok_or(FsError::NotDurable)?);
            drop((content, loan));
            fs.state.write().record(Op::Relocate { target, moves });
            fs.commit(Scope::Metadata)?;
            fs.await_removals();
            fs.measure(&mut fs.state.write());
        }
        Ok(Some(len as u64))
    }

    /// Takes ranges from the front of the queue until a segment is full. Gives them by source, and their end.
    fn choose(&mut self, fs: &Fs) -> (Vec<Source>, usize) {
        let (full, crowded) = fs.full_segment();
        let mut packer = Packer::new(0, full);
        let (mut sources, mut count) = (Vec::new(), 0);
        while !packer.is_full() && count < crowded {
            let Some(id) = self.queue.pop_front() else { break };
            let Some(source) = fs.sealed_segment(id) else { continue };
            let (mut moves, mut whole) = (Vec::new(), true);
            for range in live_ranges(&fs.tree(), id) {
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
fn copy(fs: &Fs, source: &Segment, mut moves: Vec<Move>, data: &mut [u8]) -> Vec<Move> {
    moves.sort_by_key(|moved| moved.from.at);
    let mut copied = Vec::new();
    let near = |a: &Move, b: &Move| {
        b.from.range().start - a.from.range().end < MAX_GAP
            && a.from.at as usize / MAX_READ == b.from.at as usize / MAX_READ
    };
    for group in moves.chunk_by(near) {
        let span = group[0].from.range().start..group[group.len() - 1].from.range().end;
        let together = fs.read_segment(source, span.clone(), Urgency::Background);
        for moved in group {
            let range = moved.from.range();
            // Damage in a gap, or in a neighbour, must not hold this range back.
            let bytes = match &together {
                Some(bytes) => Some(bytes.slice(range.start - span.start..range.end - span.start)),
                None if group.len() > 1 => fs.read_segment(source, range, Urgency::Background),
                None => None,
            };
            if let Some(bytes) = bytes {
                data[moved.to as usize..][..bytes.len()].copy_from_slice(&bytes);
                copied.push(*moved);
            }
        }
    }
    copied
}
