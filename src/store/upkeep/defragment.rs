//! Putting files back in order, after they were written out of order or overwritten in pieces.
//!
//! A file is judged a segment's worth at a time. Long extents stay where they are, and so do those
//! that files share: what is in order for one would be out of order for the other.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::relocate::{Load, Purpose, writable_disks};
use super::victims::Liveness;
use crate::meta::{Extent, Ino, Inode, Piece, Reference, Usage};
use crate::segment::{BLOCK, Segment, SegmentId};
use crate::store::upkeep::Upkeep;
use crate::store::write::pack::Packer;
use crate::store::{Maintenance, Result, Thoroughness};

/// A file that is still being written would only fall apart again.
const QUIET_FOR: Duration = Duration::from_secs(30);
/// Unasked, bytes are rewritten only if this share of them is out of place. That bounds the wear.
const DISPLACED_SHARE: u64 = 8;
/// The sources of one step have at most this many extents in all, since recording it looks through them.
const MAX_SEARCHED: usize = 4 << 20;

/// An extent that may move, with its offset in the file.
type Loose = (u64, Extent, Arc<Segment>);

#[derive(Default)]
pub struct FileQueue {
    queue: VecDeque<(Ino, Range<u64>)>,
    /// The bytes of the queue when it was made.
    pub total: u64,
    /// Tells whether a segment that once had shared extents still has. That is too much work to do unasked.
    liveness: Option<Liveness>,
}

/// Whether these extents of one file lie so badly that they should be rewritten.
fn is_worth_it(extents: &[Loose], full: u64, thoroughness: Thoroughness) -> bool {
    let follows = |before: &Extent, next: &Extent| {
        before.segment == next.segment && next.range().start.wrapping_sub(before.range().end) < BLOCK
    };
    let jumps = extents.windows(2).filter(|pair| !follows(&pair[0].1, &pair[1].1)).count() as u64;
    let bytes: u64 = extents.iter().map(|loose| loose.1.size()).sum();
    if thoroughness == Thoroughness::Full {
        return jumps > 2 + 4 * bytes / full;
    }
    // For each segment, where its last extent ended, and its bytes that lie in rising order.
    let mut rising: BTreeMap<SegmentId, (usize, u64)> = BTreeMap::new();
    for (_, extent, _) in extents {
        let (end, in_order) = rising.entry(extent.segment).or_default();
        if extent.range().start >= *end {
            *end = extent.range().end;
            *in_order += extent.size();
        }
    }
    let displaced = bytes - rising.values().map(|entry| entry.1).max().unwrap_or(0);
    jumps > 8 + 16 * bytes / full && displaced * DISPLACED_SHARE >= bytes
}

impl FileQueue {
    pub fn of_all(upkeep: &Upkeep) -> FileQueue {
        let tree = upkeep.state.tree().clone();
        let files: Vec<Ino> =
            tree.inodes().filter(|entry| entry.1.may_be_fragmented()).map(|entry| entry.0).collect();
        drop(tree);
        FileQueue::plan(upkeep, files, Thoroughness::Full)
    }

    /// For the files that have come to rest since the last call, as far as that is cheap for what it gains.
    pub fn of_quiet(upkeep: &Upkeep) -> FileQueue {
        let settings = upkeep.state.settings();
        let is_whole = settings.membership.active().all(|disk| upkeep.pool.drive(disk).is_writable());
        let quiet = if upkeep.pool.env.timed { QUIET_FOR } else { Duration::ZERO };
        let files = if is_whole && upkeep.state.read().layout.tuning.defragments {
            upkeep.state.edit().ledger.take_reshaped(quiet)
        } else {
            Vec::new()
        };
        FileQueue::plan(upkeep, files, Thoroughness::Background)
    }

    fn plan(upkeep: &Upkeep, files: Vec<Ino>, thoroughness: Thoroughness) -> FileQueue {
        let liveness = (thoroughness == Thoroughness::Full).then(Liveness::default);
        let mut plan = FileQueue { queue: VecDeque::new(), total: 0, liveness };
        let (full, crowded) = upkeep.state.full_segment();
        for ino in files {
            let mut rest = 0..u64::MAX;
            while !rest.is_empty() {
                let start = rest.start;
                let extents = plan.take_loose(upkeep, ino, &mut rest, full, crowded);
                if is_worth_it(&extents, full as u64, thoroughness) {
                    plan.total += extents.iter().map(|loose| loose.1.size()).sum::<u64>();
                    plan.queue.push_back((ino, start..rest.start));
                }
            }
        }
        plan.liveness.iter_mut().for_each(Liveness::rest);
        plan
    }

    /// Takes about `bytes`, or `count` extents, from the front of `range` of a file. Gives those that may move.
    fn take_loose(
        &mut self,
        upkeep: &Upkeep,
        ino: Ino,
        range: &mut Range<u64>,
        bytes: usize,
        count: usize,
    ) -> Vec<Loose> {
        let long = upkeep.state.full_segment().0 as u64 / 4;
        let mut taken = Vec::new();
        let mut left = bytes as u64;
        let rest = std::mem::replace(range, range.end..range.end);
        let tree = upkeep.state.tree();
        let extents = tree
            .inode(ino)
            .and_then(Inode::extents)
            .into_iter()
            .flat_map(|map| map.overlapping(rest.clone()));
        for (seen, (start, whole)) in extents.enumerate() {
            let offset = start.max(rest.start);
            if left == 0 || seen == count {
                range.start = offset;
                break;
            }
            let may_move = |usage: &&Usage| whole.size() < long && (!usage.shared || self.liveness.is_some());
            if let Some(usage) = tree.segments.usage(whole.segment).filter(may_move) {
                let extent = whole.part(offset - start..whole.size());
                left = left.saturating_sub(extent.size());
                taken.push((offset, extent, usage.clone()));
            }
        }
        drop(tree);
        let mut loose = Vec::new();
        for (offset, extent, usage) in taken {
            if let Some(segment) = usage
                .segment
                .clone()
                .filter(|segment| segment.lost.is_empty() && segment.is_in_reach(&upkeep.pool))
                && self
                    .liveness
                    .as_mut()
                    .is_none_or(|known| known.of(upkeep, segment.id, &usage) == usage.referenced)
            {
                loose.push((offset, extent, segment));
            }
        }
        loose
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Writes one new segment. Gives the bytes that it took on, or `None` when nothing is left.
    /// The old ones may stay, so it keeps out of the reserve. After an error it can be called again.
    pub fn step(&mut self, upkeep: &Upkeep, maintenance: &Maintenance) -> Result<Option<u64>> {
        let mut taken = Vec::new();
        let load = self.choose(upkeep, &mut taken);
        let len = load.len;
        self.liveness.iter_mut().for_each(Liveness::rest);
        if load.sources.is_empty() {
            return Ok(None);
        }
        let relocated = upkeep.relocate(maintenance, Purpose::Extract, load);
        if relocated.is_err() {
            taken.into_iter().rev().for_each(|entry| self.queue.push_front(entry));
        }
        relocated.map(|_| Some(len as u64))
    }

    /// Moves ranges from the queue to `taken` until a segment is full.
    fn choose(&mut self, upkeep: &Upkeep, taken: &mut Vec<(Ino, Range<u64>)>) -> Load {
        let (full, crowded) = upkeep.state.full_segment();
        let settings = upkeep.state.settings();
        let writable = writable_disks(upkeep, &settings);
        let mut packer = Packer::new(0, full);
        let mut moves = Vec::new();
        // The extents in each source.
        let mut searched: BTreeMap<SegmentId, usize> = BTreeMap::new();
        let mut searched_total = 0;
        let mut has_room = true;
        while has_room && let Some((ino, range)) = self.queue.pop_front() {
            let mut rest = range.clone();
            for (offset, extent, source) in self.take_loose(upkeep, ino, &mut rest, full, crowded) {
                if !Purpose::Extract.allows(upkeep, &settings.code, writable, &source) {
                    continue;
                }
                searched.entry(source.id).or_insert_with(|| {
                    let extents =
                        upkeep.state.tree().segments.usage(source.id).map_or(0, |usage| usage.extents);
                    searched_total += extents;
                    extents
                });
                let (to, len) = packer.place(offset, extent.len as usize);
                let extent = Extent { len: len as u32, ..extent };
                moves.push((source, Reference { layer: None, ino, offset, extent }, to));
                has_room = !packer.is_full() && moves.len() < crowded && searched_total < MAX_SEARCHED;
                if !has_room {
                    rest.start = (offset + len as u64).min(rest.end);
                    break;
                }
            }
            taken.push((ino, range.start..rest.start));
            if !rest.is_empty() {
                self.queue.push_front((ino, rest));
            }
        }
        let mut load = Load::new(upkeep, moves, packer.end());
        // A copy that was made meanwhile may have two extents share bytes.
        for (_, moves) in &mut load.sources {
            moves.sort_by_key(|moved| moved.from.at);
            moves.dedup_by(|next, last| next.from.range().start < last.from.range().end);
        }
        load
    }
}
