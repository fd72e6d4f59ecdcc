//! Which dataset some inodes were in, as of each snapshot. These types are part of the disk format.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use super::DatasetId;
use crate::meta::snapshots::{SnapshotId, Snapshots};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LineageId(pub u32);

impl LineageId {
    /// That of inodes which were never in a dataset.
    pub const POOL: LineageId = LineageId(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era {
    /// The first snapshot that it is true of.
    since: SnapshotId,
    dataset: DatasetId,
}

/// The first era begins at 0, and each other later than the one before.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Era>")]
pub struct Lineage(Arc<[Era]>);

impl TryFrom<Vec<Era>> for Lineage {
    type Error = &'static str;

    fn try_from(eras: Vec<Era>) -> Result<Lineage, &'static str> {
        let begins = eras.first().is_some_and(|first| first.since == SnapshotId(0));
        let rises =
            eras.windows(2).all(|pair| (pair[0].since.0 + 1..SnapshotId::END.0).contains(&pair[1].since.0));
        if begins && rises { Ok(Lineage(eras.into())) } else { Err("a lineage is out of order") }
    }
}

impl Lineage {
    pub fn of_the_pool() -> &'static Lineage {
        static POOL: LazyLock<Lineage> =
            LazyLock::new(|| Lineage([Era { since: SnapshotId(0), dataset: DatasetId::POOL }].into()));
        &POOL
    }

    pub fn at(&self, snapshot: SnapshotId) -> DatasetId {
        self.0[self.0.partition_point(|era| era.since <= snapshot) - 1].dataset
    }

    pub fn now(&self) -> DatasetId {
        self.0[self.0.len() - 1].dataset
    }

    /// Each dataset, with the snapshots that see the inodes in it.
    pub fn eras(&self) -> impl DoubleEndedIterator<Item = (DatasetId, Range<SnapshotId>)> {
        let end = |index: usize| self.0.get(index + 1).map_or(SnapshotId::END, |next| next.since);
        self.0.iter().enumerate().map(move |(index, era)| (era.dataset, era.since..end(index)))
    }

    /// The same for every snapshot that exists, and `dataset` for those to come.
    pub fn moved_to(&self, dataset: DatasetId, snapshots: &Snapshots) -> Lineage {
        let seen = self.eras().filter(|(_, ids)| snapshots.has_any_in(ids.clone()));
        let mut eras: Vec<Era> = seen.map(|(dataset, ids)| Era { since: ids.start, dataset }).collect();
        eras.push(Era { since: snapshots.next_id().min(SnapshotId(SnapshotId::END.0 - 1)), dataset });
        eras.dedup_by(|next, last| next.dataset == last.dataset || next.since == last.since);
        eras[0].since = SnapshotId(0);
        Lineage(eras.into())
    }

    /// Checkpoint bytes.
    pub(super) fn weight(&self) -> u64 {
        16 + 14 * self.0.len() as u64
    }
}
