//! The one compactor, for writers that lack room and for jobs. Each step writes one new segment.
//!
//! It puts files in order first, which leaves whole segments dead that would otherwise be rewritten too.

use std::sync::Arc;

use super::Upkeep;
use super::defragment::FileQueue;
use super::rewrite::SegmentQueue;
use super::victims::{Thoroughness, Victims};
use super::waiting::Want;
use crate::meta::Waste;
use crate::meta::datasets::DatasetId;
use crate::segment::Segment;
use crate::store::{Result, StoreError};

/// Whether the files wait for the segments to make room.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shortage {
    None,
    Awaited,
    Eased,
}

pub struct Compactor {
    upkeep: Arc<Upkeep>,
    thoroughness: Thoroughness,
    files: FileQueue,
    /// `None` until it is their turn.
    segments: Option<SegmentQueue>,
    shortage: Shortage,
    done: u64,
    /// The bytes that it expects to take on, with those that it has.
    pub total: u64,
}

impl Compactor {
    fn new(
        upkeep: &Arc<Upkeep>,
        thoroughness: Thoroughness,
        files: FileQueue,
        segments: Option<SegmentQueue>,
    ) -> Compactor {
        let total = files.total + segments.as_ref().map_or(0, |segments| segments.total);
        Compactor {
            upkeep: upkeep.clone(),
            thoroughness,
            files,
            segments,
            shortage: Shortage::None,
            done: 0,
            total,
        }
    }

    fn of_segments(upkeep: &Arc<Upkeep>, segments: SegmentQueue) -> Compactor {
        Compactor::new(upkeep, Thoroughness::ForSpace, FileQueue::default(), Some(segments))
    }

    pub fn for_space(upkeep: &Arc<Upkeep>, thoroughness: Thoroughness) -> Compactor {
        Compactor::of_segments(upkeep, SegmentQueue::wasteful(&mut Victims::default(), upkeep, thoroughness))
    }

    pub fn fully(upkeep: &Arc<Upkeep>) -> Compactor {
        Compactor::new(upkeep, Thoroughness::Full, FileQueue::of_all(upkeep), None)
    }

    /// Of the files and segments that have changed since the `victims` were last used.
    pub fn unasked(upkeep: &Arc<Upkeep>, thoroughness: Thoroughness, victims: &mut Victims) -> Compactor {
        let files = FileQueue::of_quiet(upkeep);
        let segments = files.is_empty().then(|| SegmentQueue::wasteful(victims, upkeep, thoroughness));
        Compactor::new(upkeep, thoroughness, files, segments)
    }

    /// Rewrites every segment that is not in the pool's code, or not compressed as the settings say. For a `dataset` only the latter counts.
    pub fn converting(upkeep: &Arc<Upkeep>, dataset: Option<DatasetId>) -> Compactor {
        Compactor::of_segments(upkeep, SegmentQueue::outdated(upkeep, dataset))
    }

    /// Moves all that can be read out of a segment that cannot be repaired.
    pub fn evacuating(upkeep: &Arc<Upkeep>, segment: &Segment) -> Compactor {
        Compactor::of_segments(upkeep, SegmentQueue::of_one(upkeep, segment))
    }

    pub fn is_done(&self) -> bool {
        self.files.is_empty() && self.queued().next().is_none()
    }

    /// Whether a segment was left as it is because its successor would lack shards.
    pub fn has_postponed(&self) -> bool {
        self.segments.as_ref().is_some_and(|segments| segments.postponed)
    }

    /// Whether every segment that is left has ranges that are beyond repair.
    pub fn is_hopeless(&self) -> bool {
        self.queued().all(|segment| !segment.lost.is_empty())
    }

    /// What it would give back, and write again.
    pub(in crate::store) fn waste(&self) -> Waste {
        let mut waste = Waste::default();
        for segment in self.queued() {
            let packed = self.upkeep.state.tree().segments.usage(segment.id).map_or(0, |usage| usage.packed);
            waste.shards.add(&segment);
            waste.live_bytes += packed.min(segment.packed_len().into());
        }
        waste
    }

    fn queued(&self) -> impl Iterator<Item = Arc<Segment>> {
        self.segments
            .iter()
            .flat_map(|segments| &segments.queue)
            .filter_map(|&id| self.upkeep.state.segment(id))
    }

    /// Gives the bytes that it took on, or `None` when nothing is left.
    pub fn step(&mut self) -> Result<Option<u64>> {
        self.step_unless(|| false)
    }

    /// The same, unless there is no more need once its turn has come.
    pub(in crate::store) fn step_unless(
        &mut self,
        is_needless: impl FnOnce() -> bool,
    ) -> Result<Option<u64>> {
        self.advance(is_needless).inspect(|bytes| self.done += bytes.unwrap_or(0))
    }

    fn advance(&mut self, is_needless: impl FnOnce() -> bool) -> Result<Option<u64>> {
        let upkeep = &*self.upkeep;
        let maintenance = upkeep.turn_to_write_for(Want::Room)?;
        if is_needless() {
            return Ok(Some(0));
        }
        if self.segments.is_none() {
            let result = self.files.step(upkeep, &maintenance);
            // A second refusal in a row is final.
            let is_first_refusal = result == Err(StoreError::NoSpace) && self.shortage == Shortage::None;
            self.shortage = if is_first_refusal { Shortage::Awaited } else { Shortage::None };
            if !matches!(result, Ok(None) | Err(StoreError::NoSpace)) {
                return result;
            }
        }
        let segments = self.segments.get_or_insert_with(|| {
            let segments = SegmentQueue::wasteful(&mut Victims::default(), upkeep, self.thoroughness);
            self.total = self.done + segments.total;
            segments
        });
        let bytes = segments.step(upkeep, &maintenance)?;
        match (bytes, self.shortage) {
            (Some(_), Shortage::Awaited) => self.shortage = Shortage::Eased,
            (None, Shortage::Eased) => {
                self.segments = None;
                return Ok(Some(0));
            }
            _ => {}
        }
        Ok(bytes)
    }
}
