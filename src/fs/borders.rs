//! What the borders and quotas of datasets forbid.

use std::ops::Range;

use super::{Fs, FsError, Result, numbers};
use crate::meta::datasets::{Dataset, DatasetId, DatasetOp, LineageId};
use crate::meta::{Ino, Op, Safeguards, Time};
use crate::store::{Capacity, Files, Quotas};

/// That of a new inode in `directory`.
pub fn lineage_in(files: &Files, directory: Ino) -> LineageId {
    let twin = files.border.as_ref().and_then(|border| border.lineage_in(files.tree(), directory));
    twin.unwrap_or_else(|| files.tree().lineage_id(directory))
}

/// A dataset's folder stays, since its snapshots could not be reached without it.
pub fn check_not_a_dataset(files: &Files, ino: Ino) -> Result<()> {
    if files.tree().datasets.get(DatasetId(ino)).is_some() { Err(FsError::Busy) } else { Ok(()) }
}

/// Before a file gets a further name in `directory`.
pub fn admit_link(files: &mut Files, ino: Ino, directory: Ino) -> Result<()> {
    let tree = files.tree();
    let is_inside = files.border.as_ref().map(|border| border.holds(tree, directory));
    let (from, to, lineage) =
        (tree.dataset_of(ino), tree.dataset_of(directory), lineage_in(files, directory));
    // A temporary file that no snapshot knows may have been opened before its folder became a dataset.
    if files.inode(ino)?.links == 0
        && lineage != tree.lineage_id(ino)
        && !tree.snapshots.has_old_values_of(ino)
    {
        if !Quotas(files).allow_move(Quotas(files).data_in(ino, 0..u64::MAX), from, to) {
            return Err(FsError::OverQuota);
        }
        files.record(DatasetOp::Assign(lineage, vec![ino]).into());
        files.recharge();
    } else if from != to {
        return Err(FsError::CrossDevice);
    }
    if let Some((border, is_inside)) = files.border.as_mut().zip(is_inside) {
        border.links.push((ino, is_inside));
    }
    Ok(())
}

/// Checks that an inode may go from one directory to another. Only a dataset crosses a border, and gives its new record.
pub fn plan_move(files: &Files, ino: Ino, from: Ino, to: Ino) -> Result<Option<Dataset>> {
    let tree = files.tree();
    if files.border.as_ref().is_some_and(|border| border.holds(tree, from) != border.holds(tree, to)) {
        return Err(FsError::CrossDevice);
    }
    let [from, parent] = [from, to].map(|directory| tree.dataset_of(directory));
    if from == parent {
        return Ok(None);
    }
    let record = tree.datasets.get(DatasetId(ino)).ok_or(FsError::CrossDevice)?;
    if !Quotas(files).allow_move(Quotas(files).used(record.id), from, parent) {
        return Err(FsError::OverQuota);
    }
    let moved = Dataset { parent, ..*record };
    if tree.datasets.can_take(&moved) { Ok(Some(moved)) } else { Err(FsError::Invalid) }
}

/// If the dataset inherits another schedule there, no snapshot expires for a day, in which it can be moved back.
pub fn record_move(files: &mut Files, record: Dataset) {
    let schedule = files.tree().schedule_of(record.id).0;
    files.record(DatasetOp::Define(record).into());
    if files.tree().schedule_of(record.id).0 != schedule {
        let safeguards =
            Safeguards { grace_since: Some(Time::now().seconds), ..(*files.tree().safeguards).clone() };
        files.record(Op::Safeguards(safeguards.into()));
    }
}

/// Checks that `range` of a file may come to have as many bytes as `data` gives.
pub fn check_quota(files: &Files, ino: Ino, range: Range<u64>, data: impl FnOnce() -> u64) -> Result<()> {
    if Quotas(files).allow(ino, range, data) { Ok(()) } else { Err(FsError::OverQuota) }
}

impl Fs {
    /// What `df` shows at an inode: the tightest quota above it, or else the pool.
    pub fn capacity_at(&self, ino: Ino) -> Capacity {
        let pool = self.capacity();
        let files = self.store.files();
        let Some(quota) = Quotas(&files).of(numbers::resolve(ino).1) else { return pool };
        Capacity { used: quota.used, available: quota.left().min(pool.available), ..pool }
    }
}
