//! What all segments together say about the pool's protection, kept up to date as they change.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::code::{Code, ShardSet};
use crate::meta::{Digest, Segments};
use crate::pool::{DiskId, Groups, Spread, losable};
use crate::segment::{Segment, SegmentId};

/// All that a segment is judged by, besides its record.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Circumstances {
    pub readable: BTreeSet<DiskId>,
    /// Shards that their disks will not give.
    pub withheld: BTreeMap<SegmentId, ShardSet>,
    /// The disks that are lost together, if any are.
    pub together: Option<Groups>,
    /// The named domains and their sizes, if there are any.
    pub named: Option<(Groups, Vec<usize>)>,
}

impl Circumstances {
    pub fn unavailable(&self, segment: &Segment) -> ShardSet {
        let away = segment.shards_where(|disk| !self.readable.contains(&disk));
        segment.absent.union(away).union(self.withheld.get(&segment.id).copied().unwrap_or_default())
    }

    /// How many more disks it can lose.
    pub fn margin(&self, segment: &Segment) -> usize {
        segment.code.shape.parity.saturating_sub(self.unavailable(segment).union(segment.damaged).len())
    }

    /// The same in domains.
    pub fn margin_in_domains(&self, segment: &Segment) -> Option<usize> {
        let groups = self.together.as_ref()?;
        let good = segment.code.shape.all_shards().without(self.unavailable(segment).union(segment.damaged));
        Some(losable(&groups.sizes(good.iter().map(|shard| segment.disks[shard])), self.margin(segment)))
    }

    fn count(&self, count: &mut Count, segment: &Segment) {
        let shape = segment.code.shape;
        let margin = self.margin(segment);
        count.margin = least(count.margin, Some(margin));
        count.margin_in_domains = least(count.margin_in_domains, self.margin_in_domains(segment));
        count.weakened += u64::from(margin < shape.parity);
        count.is_crowded |= !segment.is_fast()
            && self.named.as_ref().is_some_and(|(groups, sizes)| {
                groups.crowding(&segment.disks) > Spread::over(sizes, shape).per_domain
            });
        for shard in segment.absent.union(segment.damaged).iter() {
            *count.faulty.entry(segment.disks[shard]).or_default() += 1;
        }
        if !segment.is_fast() {
            count.add_bytes(&segment.code, segment.len().into());
        }
        if !segment.lost.is_empty() || self.unavailable(segment).len() > shape.parity {
            count.incomplete.push(segment.id);
        }
    }
}

pub fn least(one: Option<usize>, other: Option<usize>) -> Option<usize> {
    one.into_iter().chain(other).min()
}

/// Of some segments.
#[derive(Default)]
pub struct Count {
    /// The least of any.
    pub margin: Option<usize>,
    pub margin_in_domains: Option<usize>,
    pub weakened: u64,
    pub is_crowded: bool,
    /// The shards on each disk that are absent or damaged.
    pub faulty: BTreeMap<DiskId, u64>,
    pub bytes: Vec<(Arc<Code>, u64)>,
    /// Those with bytes that may be unreadable.
    pub incomplete: Vec<SegmentId>,
}

impl Count {
    fn add_bytes(&mut self, code: &Arc<Code>, bytes: u64) {
        match self.bytes.iter_mut().find(|known| known.0.spec == code.spec) {
            Some(known) => known.1 += bytes,
            None => self.bytes.push((code.clone(), bytes)),
        }
    }

    fn add(&mut self, more: &Count) {
        self.margin = least(self.margin, more.margin);
        self.margin_in_domains = least(self.margin_in_domains, more.margin_in_domains);
        self.weakened += more.weakened;
        self.is_crowded |= more.is_crowded;
        more.faulty.iter().for_each(|(&disk, shards)| *self.faulty.entry(disk).or_default() += shards);
        more.bytes.iter().for_each(|(code, bytes)| self.add_bytes(code, *bytes));
        self.incomplete.extend(&more.incomplete);
    }
}

/// It belongs to one open pool.
#[derive(Default)]
pub struct Census {
    circumstances: Circumstances,
    digest: Digest<Count>,
}

impl Census {
    pub(super) fn count(&mut self, segments: &Segments, circumstances: &Circumstances) -> Count {
        if self.circumstances != *circumstances {
            *self = Census { circumstances: circumstances.clone(), digest: Digest::default() };
        }
        segments.digest(&mut self.digest, |batch| {
            let mut count = Count::default();
            batch.for_each(|(segment, _)| circumstances.count(&mut count, segment));
            count
        });
        let mut total = Count::default();
        self.digest.summaries().for_each(|count| total.add(count));
        total
    }
}
