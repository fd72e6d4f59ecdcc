//! Moving ranges of some segments into one new segment.
//!
//! Bytes move by segment range, not by file, so shared extents stay shared. A
//! range that dies meanwhile is simply not pointed at in its new place.
//!
//! No segment is traded for a less protected one, as it would be while a disk is
//! away. Only a writer that is otherwise out of space may do that.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crate::base::buffer::Buffer;
use crate::code::CodeSpec;
use crate::meta::{Move, Reference, Settings, Tree};
use crate::pool::Spread;
use crate::segment::{Content, Form, Segment, SegmentId, Urgency};
use crate::store::space::claims::{Claimant, Drafted, NewSegment};
use crate::store::upkeep::Upkeep;
use crate::store::write::packing::{Packed, Placed, Unpacked, cut_move};
use crate::store::{Allowance, Cost, Maintenance, Reach, Result, Scope, StoreError, Until};

/// Ranges closer than this are read in one request, up to this length, and this many requests at once.
const MAX_GAP: usize = 256 << 10;
const MAX_READ: usize = 8 << 20;
const READS_AT_ONCE: usize = 4;

/// Any move may cut this many extents in two. More have to be admitted, like any other metadata.
pub const FREE_CUTS: usize = 16;

/// A segment, and what is to move out of it. The moves do not overlap.
pub type SourceMoves = (Arc<Segment>, Vec<Move>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The old segments go, and with them at least the space that the new ones take.
    Replace,
    /// The same, but protection may be traded.
    ReplaceAtAnyCost,
    /// The old segments stay, for their other ranges.
    Extract,
}

impl Purpose {
    /// Whether bytes of `source` may move to a segment in `code` that has `shards` shards.
    /// A disk that is away may come back, so the source counts every shard that may exist.
    pub fn allows(self, upkeep: &Upkeep, code: &CodeSpec, shards: usize, source: &Segment) -> bool {
        if self == Purpose::ReplaceAtAnyCost || shards >= code.shards() {
            return true;
        }
        let away = source.shards_where(|disk| !upkeep.pool.drive(disk).is_writable());
        let held =
            source.disks.len() - upkeep.state.read().ledger.never_written(source.id).intersection(away).len();
        shards + source.code.shape.data >= held + usize::from(code.data)
    }
}

/// What is to go into one new segment.
pub struct Load {
    pub sources: Vec<SourceMoves>,
    pub files: Vec<Placed>,
    pub len: usize,
    /// That of compression.
    pub level: u8,
    /// Whether it is moved for the room that it gives back.
    pub makes_room: bool,
}

impl Load {
    /// What is compressed stays so, although the setting is off or its file has opted out: otherwise compaction could take more room than it frees.
    pub fn new(upkeep: &Upkeep, moves: Vec<(Arc<Segment>, Reference, u32)>, len: usize) -> Load {
        let placed = |(source, from, at): &(Arc<Segment>, Reference, u32)| Placed {
            has_shrunk: source
                .frames()
                .is_some_and(|form| form.frames_for(from.extent.range()).any(|frame| !frame.is_raw())),
            ino: from.ino,
            offset: from.offset,
            at: *at,
            len: from.extent.len,
        };
        let files: Vec<Placed> = moves.iter().map(placed).collect();
        let mut moves: Vec<_> =
            moves.into_iter().map(|(source, from, to)| (source, Move { from: from.extent, to })).collect();
        moves.sort_by_key(|(source, _)| source.id);
        let group = |of_one: &[(Arc<Segment>, Move)]| {
            (of_one[0].0.clone(), of_one.iter().map(|entry| entry.1).collect())
        };
        let sources: Vec<SourceMoves> = moves.chunk_by(|a, b| a.0.id == b.0.id).map(group).collect();
        let level = match upkeep.state.tree().level_for(files.iter().map(|placed| placed.ino)) {
            0 => sources
                .iter()
                .filter_map(|source| source.0.frames())
                .map(|form| form.level)
                .max()
                .unwrap_or(0),
            level => level,
        };
        Load { sources, files, len, level, makes_room: false }
    }
}

/// What was left where it is.
#[derive(Default)]
pub struct Leftovers {
    pub sources: Vec<SegmentId>,
    /// Whether that is because the new segment would have lacked shards.
    pub for_protection: bool,
    /// Sources of which the new segment could not take all that was meant for it.
    pub unfinished: Vec<SegmentId>,
    /// The new segment, if one has entered the tree, and the bytes that were copied into it.
    pub target: Option<(SegmentId, u64)>,
}

/// How many shards a new segment can have without crowding a domain more than all disks would.
pub fn writable_disks(upkeep: &Upkeep, settings: &Settings) -> usize {
    let membership = &settings.membership;
    let writable = membership.active().filter(|&disk| upkeep.pool.drive(disk).is_writable());
    let per_domain =
        Spread::over(&membership.domain_sizes(), upkeep.state.read().layout.code.shape).per_domain;
    Spread::seats(&membership.rules.groups().sizes(writable), per_domain)
}

/// The extents that moving `sources` cuts. Where files share a range, one cut goes through them all.
fn shared_cuts(tree: &Tree, sources: &[SourceMoves]) -> usize {
    let cuts = |(source, moves): &SourceMoves| {
        let mut borders: Vec<usize> =
            moves.iter().flat_map(|moved| [moved.from.range().start, moved.from.range().end]).collect();
        borders.sort_unstable();
        borders.dedup();
        let within = |range: Range<usize>| {
            borders.partition_point(|&at| at < range.end) - borders.partition_point(|&at| at <= range.start)
        };
        tree.references(source.id).iter().map(|found| within(found.extent.range())).sum::<usize>()
    };
    sources.iter().filter(|(source, _)| tree.segments.is_shared(source.id)).map(cuts).sum()
}

/// Whether the live bytes of `sources` take more room in segments like `target`.
fn grows(tree: &Tree, sources: &[SourceMoves], target: &Segment) -> bool {
    let room = |segment: &Segment| f64::from(segment.packed_len()) * segment.code.shape.overhead();
    let usage = |source: &Segment| {
        tree.segments.usage(source.id).map_or((0, 0), |usage| (usage.referenced, usage.packed))
    };
    let may_grow = |(source, _): &SourceMoves| {
        usage(source).0.min(source.len().into()) as f64 * target.code.shape.overhead() > room(source)
    };
    if !sources.iter().any(may_grow) {
        return false;
    }
    if target.frames().is_none() && sources.iter().all(|(source, _)| source.frames().is_none()) {
        return true;
    }
    // How well each will shrink is not known, so they count together, each for the share of it that moves.
    let freed = |(source, moves): &SourceMoves| {
        let moved: f64 = moves.iter().map(|moved| source.packed_share(moved.from.range()) as f64).sum();
        let live = usage(source).1.min(source.packed_len().into()) as f64;
        room(source) * (moved / live.max(moved).max(1.0))
    };
    room(target) > sources.iter().map(freed).sum()
}

/// The data of a load, and the moves that could be read.
pub fn read_load(
    upkeep: &Upkeep,
    sources: Vec<SourceMoves>,
    len: usize,
    left: &mut Leftovers,
) -> (Content, Vec<SourceMoves>) {
    let mut data = Buffer::new(len);
    data.fill(0);
    let copied = upkeep.copy(sources, &mut data, left);
    let mut content = Content::default();
    content.push(0, data.freeze());
    (content, copied)
}

impl Upkeep {
    /// Writes a segment, and commits the move.
    pub(in crate::store) fn relocate(
        &self,
        _: &Maintenance,
        purpose: Purpose,
        load: Load,
    ) -> Result<Leftovers> {
        let Load { sources, files, len, level, makes_room } = load;
        // Where its size is known, nothing is read before there is room for it.
        let placed = (level == 0 && len <= self.state.full_segment().0)
            .then(|| self.place_target(purpose, &sources, len as u32, Form::new(&self.pool, 0, Vec::new())?))
            .transpose()?;
        let shards = placed
            .as_ref()
            .map_or_else(|| self.sealer.memory_to_pack(len), |target| target.segment().stored_bytes());
        let loan = self.workspace.take(shards + len);
        let began = Instant::now();
        let mut left = Leftovers::default();
        let (content, mut copied) = read_load(self, sources, len, &mut left);
        if copied.is_empty() {
            return Ok(left);
        }
        let target = match placed {
            Some(target) => self.write_target(target, content),
            None => {
                let haste = self.haste_after(began.elapsed(), makes_room);
                let Packed { content, form, range } =
                    self.sealer.pack(&Unpacked { content, files }, 0, level, &haste)?;
                for (source, moves) in &mut copied {
                    if moves.iter().any(|moved| moved.to + moved.from.len > range.end) {
                        left.unfinished.push(source.id);
                    }
                    *moves = moves.iter().filter_map(|&moved| cut_move(moved, &range)).collect();
                }
                copied.retain(|(_, moves)| !moves.is_empty());
                if copied.is_empty() {
                    // What would have fitted could not be read.
                    left.sources.append(&mut left.unfinished);
                    return Ok(left);
                }
                self.write_target(self.place_target(purpose, &copied, content.len(), form)?, content)
            }
        };
        drop(loan);
        let shards = target.stored();
        let code = target.segment().code.spec.clone();
        if shards < code.data.into() {
            return Err(StoreError::NotDurable);
        }
        // A disk may have gone since the sources were chosen.
        if !copied.iter().all(|(source, _)| purpose.allows(self, &code, shards, source)) {
            left.sources.extend(copied.iter().map(|(source, _)| source.id));
            return Ok(Leftovers { for_protection: true, ..left });
        }
        let moves: Vec<Move> = copied.into_iter().flat_map(|(_, moves)| moves).collect();
        left.target = Some((target.segment().id, moves.iter().map(|moved| u64::from(moved.from.len)).sum()));
        target.enter(&mut self.state.edit().ledger, moves);
        self.log.commit(Scope::Metadata, Until::Freed)?;
        Ok(left)
    }

    fn write_target(&self, mut target: NewSegment, content: Content) -> NewSegment {
        // A draft takes its turn at a hard disk.
        if self.state.read().layout.tuning.shares_syncs {
            return Drafted::publish(&self.pool, vec![target.draft(&self.pool, &content)]).remove(0);
        }
        target.write(&self.pool, &content);
        target
    }

    /// Claims the space of a segment. One that takes more than it frees stays out of the reserve.
    fn place_target(
        &self,
        purpose: Purpose,
        sources: &[SourceMoves],
        packed_len: u32,
        form: Option<Arc<Form>>,
    ) -> Result<NewSegment> {
        // In a copy, so that nobody waits for it.
        let is_shared = sources.iter().any(|(source, _)| self.state.tree().segments.is_shared(source.id));
        let copy = is_shared.then(|| self.state.tree().clone());
        let cuts = copy.map_or(0, |tree| shared_cuts(&tree, sources));
        let state = &mut *self.state.edit();
        if cuts > FREE_CUTS && !state.admits(Cost::Metadata(state.tree().weight_of_extents(cuts as u64))) {
            return Err(StoreError::NoSpace);
        }
        let (segment, _) = self.sealer.place(state, packed_len, form)?;
        let stays_out = purpose == Purpose::Extract || grows(state.tree(), sources, &segment);
        // The allowances are of single disks, and know nothing of spare space.
        if stays_out
            && state.tree().settings.membership.rules.spare_left() > 0
            && !state.admits(Cost::Data(packed_len.into()))
        {
            return Err(StoreError::NoSpace);
        }
        let is_emptied = |(source, moves): &SourceMoves| {
            let moved: u64 = moves.iter().map(|moved| u64::from(moved.from.len)).sum();
            state.tree().segments.usage(source.id).is_none_or(|usage| usage.referenced <= moved)
        };
        let reach = if stays_out {
            Reach::DownToCeiling
        } else if sources.iter().all(is_emptied) {
            Reach::BelowFloor
        } else {
            Reach::DownToFloor
        };
        let mut allowances = Allowance::of_all(&self.state, state, &state.tree().settings.membership);
        allowances.retain(|allowance| allowance.writable && segment.disks.contains(&allowance.disk));
        if !allowances.iter_mut().all(|allowance| allowance.take(segment.shard_bytes(), reach)) {
            return Err(StoreError::NoSpace);
        }
        let target = self.state.claims.open_for(segment, Claimant::Job);
        self.state.measure(state);
        Ok(target)
    }

    /// Reads the ranges of `sources` into their places in `data`, and gives those that could be read.
    fn copy(&self, mut sources: Vec<SourceMoves>, data: &mut [u8], left: &mut Leftovers) -> Vec<SourceMoves> {
        sources.iter_mut().for_each(|(_, moves)| moves.sort_by_key(|moved| moved.from.at));
        let near = |a: &Move, b: &Move| {
            b.from.range().start - a.from.range().end < MAX_GAP
                && a.from.at as usize / MAX_READ == b.from.at as usize / MAX_READ
        };
        let mut groups =
            sources.iter().flat_map(|(source, moves)| moves.chunk_by(near).map(move |group| (source, group)));
        let at_once = (data.len() / MAX_READ).clamp(1, READS_AT_ONCE);
        let workers = self.pool.env.workers("copy", at_once);
        let mut under_way = VecDeque::new();
        let mut copied: Vec<SourceMoves> = Vec::new();
        loop {
            for (source, group) in groups.by_ref().take(at_once - under_way.len()) {
                let span = group[0].from.range().start..group[group.len() - 1].from.range().end;
                let (reader, segment) = (self.reader.clone(), source.clone());
                let read = workers.call(move || reader.read_segment(&segment, span, Urgency::Background));
                under_way.push_back((source, group, read));
            }
            let Some((source, group, read)) = under_way.pop_front() else { return copied };
            let together = read.take().flatten();
            for moved in group {
                let range = moved.from.range();
                // Damage in a gap, or in a neighbour, must not hold this range back.
                let is_worth_a_try = together.is_none() && group.len() > 1;
                let alone = is_worth_a_try
                    .then(|| self.reader.read_segment(source, range.clone(), Urgency::Background))
                    .flatten();
                let Some(verified) = together.as_ref().or(alone.as_ref()) else {
                    if left.sources.last() != Some(&source.id) {
                        left.sources.push(source.id);
                    }
                    continue;
                };
                verified.copy_to(range.start, &mut data[moved.to as usize..][..range.len()]);
                match copied.last_mut().filter(|last| last.0.id == source.id) {
                    Some((_, moves)) => moves.push(*moved),
                    None => copied.push((source.clone(), vec![*moved])),
                }
            }
        }
    }
}
