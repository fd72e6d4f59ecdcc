//! Moving what is on the front to the main disks, in the files' order, and then handing the log back.
//!
//! Each step is committed on the front, so a drain goes on after a crash. Its bytes were admitted when they were written,
//! so it lacks room only if disks have been lost or filled by others since.

use std::sync::Arc;

use super::Upkeep;
use super::relocate::{Leftovers, Load, read_load};
use super::rewrite::readable_parts;
use super::victims::live_ranges;
use crate::meta::{Extent, Move, Piece, Reference, Tree};
use crate::pool::Role;
use crate::segment::Segment;
use crate::store::log::front::{self, Phase};
use crate::store::write::pack::Packer;
use crate::store::write::packing::{Unpacked, cut_move};
use crate::store::write::seal::SealDrafts;
use crate::store::{Maintenance, Result, Scope, StoreError, Until};

/// Segments that share their syncs and their commit, and how many of them are being made at once.
pub const DRAINED_AT_ONCE: usize = 32;
const WORKERS: usize = 3;
/// Rounds in a row that move nothing. A second one knows what the first has found to be lost.
const MOST_IDLE_ROUNDS: usize = 3;

type Range = (Arc<Segment>, Reference);

#[derive(Default)]
pub struct Drainer {
    /// The next is the last.
    queue: Vec<Range>,
    idle_rounds: usize,
    /// The bytes that are left, as far as is known.
    pub left: u64,
}

/// Whether no shard of it can give a byte, as far as is known.
fn is_hopeless(upkeep: &Upkeep, segment: &Segment) -> bool {
    !segment.is_in_reach(&upkeep.pool)
}

/// All that can be read of the fast segments, in the files' order from the end.
fn plan(upkeep: &Upkeep, tree: &Tree) -> Vec<Range> {
    let mut ranges = Vec::new();
    for segment in tree.segments.fast().filter(|segment| !is_hopeless(upkeep, segment)) {
        let parts =
            live_ranges(tree, segment.id).into_iter().flat_map(|range| readable_parts(range, segment));
        ranges.extend(parts.map(|range| (segment.clone(), range)));
    }
    ranges.sort_by_key(|(_, range)| std::cmp::Reverse((range.layer, range.ino, range.offset)));
    ranges
}

/// What a snapshot or another file has taken over meanwhile is found by the next round.
fn has_died(tree: &Tree, (segment, range): &Range) -> bool {
    let place = range.offset..range.offset + range.extent.size();
    let is_there = || tree.now().extents(range.ino, place).any(|(_, extent)| extent.segment == segment.id);
    tree.segments.usage(segment.id).is_none_or(|usage| range.layer.is_none() && !usage.shared && !is_there())
}

fn write(upkeep: &Upkeep, load: Load) -> Result<(Vec<Move>, SealDrafts)> {
    let Load { sources, files, len, level, .. } = load;
    // Without compression the packed bytes are those that were read.
    let loan = upkeep.workspace.take(if level > 0 { len } else { 0 } + upkeep.sealer.memory_to_pack(len));
    let (content, copied) = read_load(upkeep, sources, len, &mut Leftovers::default());
    let moves: Vec<Move> = copied.into_iter().flat_map(|(_, moves)| moves).collect();
    if moves.is_empty() {
        return Ok(Default::default());
    }
    Ok((moves, upkeep.sealer.draft_admitted(Unpacked { content, files }, level, loan)?))
}

impl Drainer {
    /// Whether there is anything to do for one.
    pub fn has_work(upkeep: &Upkeep) -> bool {
        let tree = upkeep.state.tree();
        let is_readable = |segment: &&Arc<Segment>| {
            let ranges = || live_ranges(&tree, segment.id).into_iter();
            !is_hopeless(upkeep, segment) && ranges().any(|range| !readable_parts(range, segment).is_empty())
        };
        tree.front().is_some() || tree.segments.fast().any(|segment| is_readable(&segment))
    }

    /// Has new segments go to the front again, as after a drain that was cancelled.
    pub fn give_up(upkeep: &Upkeep) {
        let _maintenance = upkeep.maintenance();
        let front = &mut upkeep.state.edit().front;
        if front.phase == Phase::Draining {
            front.phase = Phase::Taking;
        }
    }

    /// Writes up to `most` segments. Gives the bytes that it moved, or `None` once the main disks have everything.
    pub fn step(&mut self, upkeep: &Upkeep, _: &Maintenance, most: usize) -> Result<Option<u64>> {
        let mut files = upkeep.state.edit();
        if !upkeep.state.may_drain(&files) {
            return Err(StoreError::ReadOnly);
        }
        if files.tree().front().is_some() {
            files.front.phase = Phase::Draining;
        }
        drop(files);
        if self.queue.is_empty() {
            // Segments that are on their way to the front arrive first.
            _ = upkeep.log.commit(Scope::Sealing, Until::InShards);
            let tree = upkeep.state.tree().clone();
            self.queue = plan(upkeep, &tree);
            self.left = self.queue.iter().map(|(_, range)| range.extent.size()).sum();
            if self.queue.is_empty() {
                return finish(upkeep).map(|()| None);
            }
            self.idle_rounds += 1;
            if self.idle_rounds > MOST_IDLE_ROUNDS {
                *self = Drainer::default();
                return Err(StoreError::Unreadable);
            }
        }
        upkeep.state.measure(&mut upkeep.state.edit());
        let Some(room) = upkeep.state.read().room_to_drain() else {
            *self = Drainer::default();
            return make_way(upkeep).map(|()| Some(0));
        };
        let moved = match self.move_some(upkeep, most, room).inspect_err(|_| self.queue.clear()) {
            // The disks have just been measured again, and the next step goes by that.
            Err(StoreError::NoSpace) if self.idle_rounds < MOST_IDLE_ROUNDS => 0,
            moved => moved?,
        };
        // A front that cannot be written takes no commit, and is drained all the same.
        match upkeep.log.commit(Scope::Metadata, Until::Durable) {
            Err(error) if upkeep.state.is_writable() => Err(error),
            _ => Ok(Some(moved)),
        }
    }

    fn move_some(&mut self, upkeep: &Upkeep, most: usize, mut room: u64) -> Result<u64> {
        let workers = upkeep.pool.env.workers("drain", WORKERS);
        let start = |load: Load| {
            let upkeep = upkeep.me.upgrade().expect("an Upkeep lives in an Arc");
            workers.call(move || write(&upkeep, load))
        };
        let first = room;
        let next = || {
            // Only the first may be cut short for lack of room.
            let load = self.next_load(upkeep, room, room == first)?;
            room = room.saturating_sub(load.len as u64);
            Some(load)
        };
        let started: Vec<_> = std::iter::from_fn(next).take(most).map(start).collect();
        let (mut moves, mut drafts, mut result) = (Vec::new(), Vec::new(), Ok(()));
        for answer in started {
            match answer.take().expect("a drain does not panic") {
                Ok((own, drafted)) => (moves.push(own), drafts.push(drafted)).0,
                Err(error) => result = Err(error),
            }
        }
        let mut moved = 0;
        for (moves, stored) in moves.into_iter().zip(upkeep.sealer.publish(drafts)) {
            let stored = stored.inspect_err(|error| result = Err(*error)).unwrap_or_default();
            let files = &mut *upkeep.state.edit();
            for (range, new) in stored {
                // A disk has turned out to be full. The copies on the front are better than this.
                let segment = new.segment();
                if segment.absent.iter().any(|shard| upkeep.pool.drive(segment.disks[shard]).is_writable()) {
                    result = Err(StoreError::NoSpace);
                    continue;
                }
                let own: Vec<Move> = moves.iter().filter_map(|&moved| cut_move(moved, &range)).collect();
                moved += own.iter().map(|moved| moved.from.size()).sum::<u64>();
                // Without a move it would be a segment that nothing uses, and that never dies.
                if !own.is_empty() {
                    new.enter(&mut files.ledger, own);
                    self.idle_rounds = 0;
                }
            }
            upkeep.state.measure(files);
        }
        result.map(|()| moved)
    }

    fn next_load(&mut self, upkeep: &Upkeep, room: u64, may_be_short: bool) -> Option<Load> {
        let files = upkeep.state.read();
        let level = files.tree().level_for(self.queue.last().map(|(_, range)| range.ino));
        let len = files.fill_len(level).min(usize::try_from(room).unwrap_or(usize::MAX));
        if len < files.fill_len(level) && !may_be_short {
            return None;
        }
        let (mut packer, mut chosen) = (Packer::new(0, len), Vec::new());
        while !packer.is_full() && chosen.len() < files.layout.sizes.extents {
            let Some(next) = self.queue.pop() else { break };
            let is_dead = has_died(files.tree(), &next);
            let (segment, range) = next;
            let (to, len) = if is_dead {
                (0, range.extent.len as usize)
            } else {
                packer.place(range.offset, range.extent.len as usize)
            };
            self.left = self.left.saturating_sub(len as u64);
            if len < range.extent.len as usize {
                let rest = range.extent.part(len as u64..range.extent.size());
                self.queue.push((
                    segment.clone(),
                    Reference { offset: range.offset + len as u64, extent: rest, ..range },
                ));
            }
            if is_dead {
                self.idle_rounds = 0;
            } else if len > 0 {
                chosen.push((
                    segment,
                    Reference { extent: Extent { len: len as u32, ..range.extent }, ..range },
                    to,
                ));
            }
        }
        drop(files);
        if chosen.is_empty() { None } else { Some(Load::new(upkeep, chosen, packer.end())) }
    }
}

/// Without the log, the main disks can neither free what was deleted nor take in a new disk. So they get it, with
/// a tree that still needs the fast disks.
fn make_way(upkeep: &Upkeep) -> Result<()> {
    let front = upkeep.state.tree().front().cloned().ok_or(StoreError::NoSpace)?;
    if !front.disks.iter().any(|&disk| upkeep.pool.drive(disk).is_readable()) {
        return Err(StoreError::Unreadable);
    }
    front::hand_back(&upkeep.log)?;
    upkeep.log.commit(Scope::Metadata, Until::Freed)
}

/// What is left on the front cannot be read. With no disk of it here, that may be all that is new.
fn finish(upkeep: &Upkeep) -> Result<()> {
    let files = upkeep.state.read();
    let (tree, membership) = (files.tree(), &files.tree().settings.membership);
    let Some(front) = tree.front() else { return Ok(()) };
    let claims = upkeep.state.claims.list();
    if claims
        .iter()
        .flat_map(|claimed| &claimed.space)
        .any(|space| membership.role(space.0) == Some(Role::Fast))
    {
        return Err(StoreError::NotDurable);
    }
    let is_here = front.disks.iter().any(|&disk| upkeep.pool.drive(disk).is_readable());
    let has_landed_since = || !plan(upkeep, tree).is_empty();
    if tree.segments.fast().next().is_some() && (!is_here || has_landed_since()) {
        return Err(StoreError::Unreadable);
    }
    drop(files);
    front::hand_back(&upkeep.log)?;
    upkeep.log.commit(Scope::Metadata, Until::Freed)
}
