//! The records of a replica's datasets, as streams arrive and when it is promoted.
//!
//! Which dataset an inode is in comes with the inode. A record only gives the settings and the parent.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::stream::{Coverage, Graft};
use crate::meta::MAX_NAME;
use crate::meta::datasets::{Dataset, DatasetId, DatasetOp};
use crate::meta::snapshots::{Change, change};
use crate::store::Files;

/// A parent that is unknown, or that lies below it, gives way to the pool.
fn define(files: &mut Files, mut record: Dataset) {
    let datasets = &files.tree().datasets;
    // That is a matter of this pool's disks.
    record.settings.fast = datasets.get(record.id).and_then(|own| own.settings.fast);
    if !datasets.can_take(&record) {
        record.parent = DatasetId::POOL;
    }
    if datasets.can_take(&record) && datasets.get(record.id) != Some(&record) {
        files.record(DatasetOp::Define(record).into());
    }
}

/// Before the stream, so that its files are compressed as their settings say.
pub fn define_all(files: &mut Files, coverage: &Coverage) {
    coverage.datasets.iter().for_each(|&record| define(files, record));
}

/// If the name is taken, the dataset's number is added to it.
pub fn graft(files: &mut Files, Graft { dataset, onto, name }: &Graft) {
    let suffix = format!(".{}", dataset.0.0);
    let other = [&name[..name.len().min(MAX_NAME - suffix.len())], suffix.as_bytes()].concat();
    let link = |name: Bytes| {
        change::ops_for(files.tree(), &Change::Link { directory: onto.0, name, ino: dataset.0 })
    };
    let ops = link(name.clone()).or_else(|| link(other.into()));
    ops.into_iter().flatten().for_each(|op| files.record(op));
}

/// Once the tree has just `datasets`: drops all other records, and gives each the parent that its folder is in.
pub fn settle(files: &mut Files, datasets: &BTreeSet<DatasetId>) {
    let tree = files.tree();
    let wanted = |&id: &DatasetId| {
        let parent = tree.dataset_of(tree.directory(id.0)?.parent);
        Some(tree.datasets.get(id).map_or(Dataset::new(id, parent), |&record| Dataset { parent, ..record }))
    };
    let changed: Vec<Dataset> = datasets
        .iter()
        .filter_map(wanted)
        .filter(|record| tree.datasets.get(record.id) != Some(record))
        .collect();
    let gone: Vec<Dataset> =
        tree.datasets.iter().filter(|record| !datasets.contains(&record.id)).copied().collect();
    // By way of the pool, so that no order of them makes a cycle.
    changed
        .iter()
        .chain(&gone)
        .for_each(|&record| define(files, Dataset { parent: DatasetId::POOL, ..record }));
    changed.into_iter().for_each(|record| define(files, record));
    for record in gone {
        if files.tree().datasets.children(record.id).next().is_none() {
            files.record(DatasetOp::Remove(record.id).into());
        }
    }
    let all = &files.tree().datasets;
    let unused: Vec<_> = all.lineages().map(|entry| entry.0).filter(|&id| all.is_unused(id)).collect();
    unused.into_iter().for_each(|id| files.record(DatasetOp::Lineage(id, None).into()));
}
