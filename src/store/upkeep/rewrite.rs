//! Rewriting all live bytes of some segments into new, full ones. This is both
//! compaction and conversion to another code.
//!
//! Compaction begins a segment only if there is room for all that lives in it, and passes over one that it cannot do.

use std::collections::VecDeque;
use std::sync::Arc;

use super::relocate::{FREE_CUTS, Load, Purpose, writable_disks};
use super::victims::{Liveness, Thoroughness, Victim, Victims, live_ranges};
use crate::meta::datasets::DatasetId;
use crate::meta::{Extent, Piece, Reference, Tree, Usage};
use crate::segment::{Segment, SegmentId};
use crate::store::upkeep::Upkeep;
use crate::store::write::pack::Packer;
use crate::store::{Maintenance, Reach, Result, StoreError};

/// In the background, short segments are merged once there are this many, or half a segment of them.
const SHORT_SEGMENTS: usize = 16;

pub struct SegmentQueue {
    pub queue: VecDeque<SegmentId>,
    /// The live bytes of the queue when it was made.
    pub total: u64,
    pub postponed: bool,
    purpose: Purpose,
    task: Aim,
    /// How many of the next are taken one at a time, to learn which of them does not fit.
    singly: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Aim {
    Compaction,
    /// It leaves nothing compressed, if that is the setting.
    Conversion,
    Evacuation,
}

/// The parts of `range` that are not known to be lost.
pub fn readable_parts(range: Reference, source: &Segment) -> Vec<Reference> {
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

/// Leaves out each short segment that outweighs all shorter ones together. It would be written again
/// and again, for a little more each time.
fn without_the_outsized(mut short: Vec<Victim>) -> Vec<Victim> {
    short.sort_by_key(|victim| victim.live);
    let mut total: u64 = short.iter().map(|victim| victim.live).sum();
    while let Some(largest) = short.pop_if(|largest| 2 * largest.live > total) {
        total -= largest.live;
    }
    short.sort_by_key(|victim| victim.id);
    short
}

/// Lays the ranges of `chosen` out again, in the files' order whichever segments they come from. Gives their end, if they still fit.
fn put_in_order(chosen: &mut [(Arc<Segment>, Reference, u32)], full: usize) -> Option<usize> {
    chosen.sort_by_key(|(_, range, _)| (range.layer, range.ino, range.offset));
    let mut packer = Packer::new(0, full);
    let place = |(_, range, _): &(Arc<Segment>, Reference, u32)| {
        let (to, len) = packer.place(range.offset, range.extent.len as usize);
        if len == range.extent.len as usize { Some(to) } else { None }
    };
    let places: Vec<u32> = chosen.iter().map(place).collect::<Option<_>>()?;
    chosen.iter_mut().zip(places).for_each(|(entry, to)| entry.2 = to);
    Some(packer.end())
}

/// Whether it has all of one segment that is only short, and nothing to join that to.
fn is_a_mere_copy(upkeep: &Upkeep, load: &Load) -> bool {
    let [(source, moves)] = &load.sources[..] else { return false };
    let (len, moved) = (u64::from(source.len()), moves.iter().map(|moved| moved.from.size()).sum::<u64>());
    (len - moved) * Usage::WORTHWHILE < len
        && upkeep.state.tree().segments.usage(source.id).is_none_or(|usage| usage.reclaimable() == 0)
}

/// Whether a segment is not compressed as the settings of its files say, or of those in and below one `dataset`.
fn is_packed_otherwise(tree: &Tree, segment: &Segment, dataset: Option<DatasetId>) -> bool {
    if dataset.is_none() && !tree.datasets.any_sets_compression() {
        let level = tree.compression.level();
        return if level == 0 { segment.frames().is_some() } else { segment.level() != level };
    }
    // Bytes that files share go by the first.
    let ranges = live_ranges(tree, segment.id);
    let highest = tree.level_for(ranges.iter().map(|range| range.ino));
    let is_mixed = ranges.iter().any(|range| tree.level_for([range.ino]) != highest);
    let is_meant = |range: &&Reference| {
        dataset.is_none_or(|top| tree.datasets.is_within(tree.dataset_of(range.ino), top))
    };
    ranges.iter().filter(is_meant).any(|range| {
        let has_shrunk = segment
            .frames()
            .is_some_and(|form| form.frames_for(range.extent.range()).any(|frame| !frame.is_raw()));
        match tree.level_for([range.ino]) {
            0 => has_shrunk,
            // Beside others' files, the segment's level does not tell whether this one was tried.
            _ => {
                segment.level() != highest
                    || (dataset.is_some()
                        && !has_shrunk
                        && (is_mixed || !ranges.iter().all(|range| is_meant(&range))))
            }
        }
    })
}

impl SegmentQueue {
    pub fn wasteful(victims: &mut Victims, upkeep: &Upkeep, thoroughness: Thoroughness) -> SegmentQueue {
        let purpose = if thoroughness == Thoroughness::LastResort {
            Purpose::ReplaceAtAnyCost
        } else {
            Purpose::Replace
        };
        let settings = upkeep.state.settings();
        let writable = writable_disks(upkeep, &settings);
        let is_allowed = |victim: &Victim| {
            upkeep
                .state
                .segment(victim.id)
                .is_some_and(|source| purpose.allows(upkeep, &settings.code, writable, &source))
        };
        let (allowed, held_back): (Vec<_>, Vec<_>) =
            victims.find(upkeep, thoroughness).into_iter().partition(is_allowed);
        let (mut chosen, mut short): (Vec<_>, Vec<_>) =
            allowed.into_iter().partition(|victim| victim.is_wasteful);
        // What could not be read would leave holes in the new segment, for the next run to rewrite.
        let is_in_reach = |victim: &Victim| {
            upkeep.state.segment(victim.id).is_some_and(|source| source.is_in_reach(&upkeep.pool))
        };
        let room = upkeep.state.read().room_to_rewrite(Reach::BelowFloor);
        let now = upkeep.state.overview().segments;
        let is_worth_a_try = |victim: &Victim| {
            let is_passed_over =
                now.usage(victim.id).is_none_or(|usage| upkeep.passed_over.has(victim.id, usage, room));
            is_in_reach(victim) && (thoroughness == Thoroughness::Full || !is_passed_over)
        };
        chosen.retain(is_worth_a_try);
        short.retain(is_worth_a_try);
        chosen.sort_by_key(|victim| victim.live * 1024 / victim.len);
        let merge = match thoroughness {
            Thoroughness::Background => {
                let is_due = short.len() >= SHORT_SEGMENTS
                    || short.iter().map(|victim| victim.live).sum::<u64>()
                        >= upkeep.state.full_segment().0 as u64 / 2;
                short = without_the_outsized(short);
                is_due
            }
            Thoroughness::ForSpace | Thoroughness::LastResort => {
                short.len() + chosen.len() > 1 && upkeep.state.read().account.is_short_of_inodes
            }
            Thoroughness::Full => short.len() + chosen.len() > 1,
        };
        if merge {
            chosen.append(&mut short);
        }
        SegmentQueue {
            total: chosen.iter().map(|victim| victim.live).sum(),
            queue: chosen.into_iter().map(|victim| victim.id).collect(),
            postponed: held_back
                .iter()
                .any(|victim| victim.is_wasteful && upkeep.state.segment(victim.id).is_some()),
            purpose,
            task: Aim::Compaction,
            singly: 0,
        }
    }

    pub fn outdated(upkeep: &Upkeep, dataset: Option<DatasetId>) -> SegmentQueue {
        let now = upkeep.state.overview();
        let is_old = |segment: &Segment| {
            (dataset.is_none() && segment.code.spec != now.settings.code)
                || is_packed_otherwise(&upkeep.state.tree(), segment, dataset)
        };
        let old = || now.segments.iter_from(SegmentId(0)).filter(|entry| is_old(entry.0));
        let mut liveness = Liveness::default();
        let total = old().map(|(segment, usage)| liveness.of(upkeep, segment.id, usage)).sum();
        SegmentQueue {
            queue: old().map(|entry| entry.0.id).collect(),
            total,
            postponed: false,
            purpose: Purpose::Replace,
            task: Aim::Conversion,
            singly: 0,
        }
    }

    pub fn of_one(upkeep: &Upkeep, segment: &Segment) -> SegmentQueue {
        let stays = upkeep
            .state
            .tree()
            .references(segment.id)
            .iter()
            .any(|used| segment.is_lost_in(&used.extent.range()));
        let purpose = if stays { Purpose::Extract } else { Purpose::Replace };
        SegmentQueue {
            queue: [segment.id].into(),
            total: segment.len().into(),
            postponed: false,
            purpose,
            task: Aim::Evacuation,
            singly: 0,
        }
    }

    /// Writes one new segment. Gives the bytes that it took on, or `None` when nothing is left.
    pub fn step(&mut self, upkeep: &Upkeep, maintenance: &Maintenance) -> Result<Option<u64>> {
        let was_single = self.singly > 0;
        let mut load = self.choose(upkeep);
        if load.sources.is_empty() {
            return Ok(None);
        }
        if self.task == Aim::Conversion {
            load.level = upkeep.state.tree().level_for(load.files.iter().map(|placed| placed.ino));
            load.files.iter_mut().for_each(|placed| placed.has_shrunk = false);
        }
        let len = load.len;
        let sources: Vec<SegmentId> = load.sources.iter().map(|source| source.0.id).collect();
        if self.task == Aim::Compaction && is_a_mere_copy(upkeep, &load) {
            if was_single {
                self.give_way(upkeep, sources);
            }
            return Ok(Some(0));
        }
        let left = match upkeep.relocate(maintenance, self.purpose, load) {
            Err(StoreError::NoSpace) if self.task == Aim::Compaction => {
                self.give_way(upkeep, sources);
                return Ok(Some(0));
            }
            result => result?,
        };
        let state = upkeep.state.read();
        let segments = &state.tree().segments;
        // What has died meanwhile says nothing against another try.
        if let Some((target, copied)) = left.target
            && segments
                .usage(target)
                .is_some_and(|usage| usage.reclaimable() > 0 && usage.referenced >= copied)
        {
            upkeep.passed_over.add(segments, target, u64::MAX);
        }
        drop(state);
        // Only the last that was chosen can still be queued.
        self.queue.pop_front_if(|id| left.sources.contains(id));
        for &id in left.unfinished.iter().rev().filter(|id| !left.sources.contains(id)) {
            self.queue.retain(|&queued| queued != id);
            self.queue.push_front(id);
        }
        self.postponed |= left.for_protection;
        // What was cut off is counted when it is taken on again.
        Ok(Some(left.target.filter(|_| !left.unfinished.is_empty()).map_or(len as u64, |target| target.1)))
    }

    /// After `sources` did not fit together: tries each alone, or passes over the only one.
    fn give_way(&mut self, upkeep: &Upkeep, sources: Vec<SegmentId>) {
        self.queue.retain(|queued| !sources.contains(queued));
        if let [only] = sources[..] {
            let state = upkeep.state.read();
            let more_room = state.room_to_rewrite(Reach::BelowFloor) + state.layout.sizes.data as u64;
            return upkeep.passed_over.add(&state.tree().segments, only, more_room);
        }
        self.singly = sources.len();
        sources.into_iter().rev().for_each(|id| self.queue.push_front(id));
    }

    /// Takes ranges from the front of the queue until a segment is full.
    fn choose(&mut self, upkeep: &Upkeep) -> Load {
        let crowded = upkeep.state.full_segment().1;
        let full = {
            let files = upkeep.state.read();
            files.fill_len(files.tree().compression.level())
        };
        let mut packer = Packer::new(0, full);
        // Each with its new place.
        let mut chosen: Vec<(Arc<Segment>, Reference, u32)> = Vec::new();
        let settings = upkeep.state.settings();
        let writable = writable_disks(upkeep, &settings);
        let room_by = |reach| {
            if self.task == Aim::Compaction { upkeep.state.read().room_to_rewrite(reach) } else { u64::MAX }
        };
        let [for_any, for_whole] = [Reach::DownToFloor, Reach::BelowFloor].map(room_by);
        // A segment that was written with more memory, or more room to compress in, becomes several and gives back one inode.
        let inodes =
            if self.task == Aim::Compaction { upkeep.state.read().account.segments_left } else { u64::MAX };
        let for_one = inodes.saturating_add(1).saturating_mul(full as u64);
        let mut taken = 0;
        while !packer.is_full() && chosen.len() < crowded && (self.singly == 0 || chosen.is_empty()) {
            let Some(id) = self.queue.pop_front() else { break };
            let Some(source) = upkeep.state.segment(id) else { continue };
            if !self.purpose.allows(upkeep, &settings.code, writable, &source) {
                self.postponed = true;
                continue;
            }
            let ranges = live_ranges(&upkeep.state.tree(), id);
            let live: u64 = ranges.iter().map(|range| source.packed_share(range.extent.range()) as u64).sum();
            let len: usize = ranges.iter().map(|range| range.extent.len as usize).sum();
            let ends_here = packer.end() + len + full / 64 <= full && chosen.len() + ranges.len() <= crowded;
            // It waits for a segment of its own, where no range that many files share has to be cut.
            let sharers = upkeep
                .state
                .tree()
                .segments
                .usage(id)
                .map_or(0, |usage| usage.extents.saturating_sub(ranges.len()));
            let waits = sharers >= FREE_CUTS && !ends_here && !chosen.is_empty();
            let room = if ends_here { for_whole } else { for_any }.saturating_sub(taken);
            if len as u64 > for_one || (live > room && chosen.is_empty()) {
                continue;
            } else if live > room || waits {
                self.queue.push_front(id);
                break;
            }
            taken += live;
            let mut whole = true;
            for range in ranges.into_iter().flat_map(|range| readable_parts(range, &source)) {
                if chosen.len() == crowded {
                    whole = false;
                    break;
                }
                let (to, len) = packer.place(range.offset, range.extent.len as usize);
                let extent = Extent { len: len as u32, ..range.extent };
                chosen.extend((len > 0).then(|| (source.clone(), Reference { extent, ..range }, to)));
                whole &= extent == range.extent;
            }
            if !whole {
                self.queue.push_front(id);
            } else if self.singly > 0 {
                self.singly -= 1;
                break;
            }
        }
        let len = put_in_order(&mut chosen, full).unwrap_or(packer.end());
        Load { makes_room: self.task == Aim::Compaction, ..Load::new(upkeep, chosen, len) }
    }
}
