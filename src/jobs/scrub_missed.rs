//! The shards that a scrub could not check because their disks were away. It goes back for those whose disks return.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{JobError, refuse};
use crate::code::ShardSet;
use crate::pool::DiskId;
use crate::segment::{Findings, Segment, SegmentId, Verdict};
use crate::store::Store;

const MOST_RETURNS: usize = 3;

#[derive(Default)]
pub struct Missed {
    shards: BTreeMap<SegmentId, ShardSet>,
    /// All that is left to check, once it has gone back.
    again: Option<BTreeMap<SegmentId, ShardSet>>,
    returns: usize,
    /// The disks that it has read from, and the first segment in which each disk was missed.
    seen: BTreeSet<DiskId>,
    first: BTreeMap<DiskId, SegmentId>,
}

impl Missed {
    /// Those of a segment's shards that it is checked for now.
    pub fn due_of(&self, segment: &Segment) -> ShardSet {
        let again = self.again.as_ref().and_then(|again| again.get(&segment.id));
        again.copied().unwrap_or(segment.code.shape.all_shards())
    }

    /// The first segment among `ids` that is to be checked.
    pub fn next_in(&self, store: &Store, ids: &Range<u64>) -> Option<Arc<Segment>> {
        let first = match &self.again {
            Some(again) => again.range(SegmentId(ids.start)..).find_map(|(&id, _)| store.segment(id))?,
            None => store.tree().segments.iter_from(SegmentId(ids.start)).next()?.0.clone(),
        };
        ids.contains(&first.id.0).then_some(first)
    }

    pub fn note(&mut self, segment: &Segment, verdict: &Verdict, findings: &Findings) {
        self.seen.extend(verdict.present.iter().map(|shard| segment.disks[shard]));
        let judged = verdict.present.union(findings.shards_with(|_| true)).union(segment.absent);
        let missed = self.due_of(segment).without(judged);
        if !missed.is_empty() && !verdict.undecided {
            let all = self.shards.entry(segment.id).or_default();
            *all = all.union(missed);
            missed.iter().for_each(|shard| _ = self.first.entry(segment.disks[shard]).or_insert(segment.id));
        }
    }

    /// Where a later run must begin, if that is before `next`. A disk that was never here does not hold it back.
    pub fn resume_at(&self, next: SegmentId) -> SegmentId {
        self.first
            .iter()
            .filter(|(disk, _)| self.seen.contains(disk))
            .map(|entry| *entry.1)
            .fold(next, Ord::min)
    }

    /// Makes those due whose disks are here now, and gives the bytes of their segments, if there are any.
    pub fn go_back(&mut self, store: &Store) -> Result<Option<u64>, JobError> {
        let (mut again, mut bytes) = (BTreeMap::new(), 0);
        self.first.clear();
        self.shards.retain(|&id, shards| {
            let Some(segment) = store.segment(id) else { return false };
            let back = shards.intersection(segment.shards_where(|disk| store.pool.drive(disk).is_readable()));
            if !back.is_empty() {
                again.insert(id, back);
                bytes += segment.stored_bytes() as u64;
            }
            *shards = shards.without(back);
            shards.iter().for_each(|shard| _ = self.first.entry(segment.disks[shard]).or_insert(id));
            !shards.is_empty()
        });
        if again.is_empty() {
            return Ok(None);
        }
        self.returns += 1;
        if self.returns > MOST_RETURNS {
            return refuse(
                "a disk keeps leaving, so some of its shards are not checked; `regenctl events` says which"
                    .to_owned(),
            );
        }
        self.again = Some(again);
        Ok(Some(bytes))
    }
}
