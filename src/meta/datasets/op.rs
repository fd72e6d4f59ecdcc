//! The ops on datasets and lineages. The order of the variants and of their fields is part of the disk format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Dataset, DatasetId, Lineage, LineageId};
use crate::meta::{Ino, Op, RangeMap, Tree};

/// In one op of a checkpoint.
const FORMER_AT_ONCE: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DatasetOp {
    /// Adds a record, or replaces it.
    Define(Dataset),
    /// Drops a record that is nobody's parent.
    Remove(DatasetId),
    /// Adds a lineage, replaces it, or drops one that no inode has.
    Lineage(LineageId, Option<Lineage>),
    /// An inode that neither the present nor a layer has is passed over.
    Assign(LineageId, Vec<Ino>),
    /// `Define`, for a record with a setting of `fast`.
    DefineFast(Dataset, super::FastUse),
}

impl From<DatasetOp> for Op {
    fn from(op: DatasetOp) -> Op {
        Op::Datasets(Box::new(match op {
            DatasetOp::Define(record) if let Some(fast) = record.settings.fast => {
                DatasetOp::DefineFast(record, fast)
            }
            other => other,
        }))
    }
}

pub fn apply(tree: &mut Tree, op: &DatasetOp) -> Option<()> {
    match *op {
        DatasetOp::Define(record) => tree.datasets.define(record),
        DatasetOp::DefineFast(mut record, fast) => {
            record.settings.fast = Some(fast);
            tree.datasets.define(record)
        }
        DatasetOp::Remove(id) => tree.datasets.remove(id),
        DatasetOp::Lineage(id, ref lineage) => tree.datasets.set_lineage(id, lineage.as_ref()),
        DatasetOp::Assign(lineage, ref inos) => {
            if !tree.datasets.has_lineage(lineage) || inos.contains(&Ino::ROOT) {
                return None;
            }
            inos.iter().for_each(|&ino| assign(tree, ino, lineage));
            Some(())
        }
    }
}

fn assign(tree: &mut Tree, ino: Ino, lineage: LineageId) {
    let Some(inode) = tree.inodes.get_mut(ino.0) else {
        if tree.snapshots.has_old_values_of(ino) {
            tree.datasets.set_former(ino, lineage);
        }
        return;
    };
    let stored = inode.extents().map_or(0, RangeMap::bytes);
    let old = std::mem::replace(&mut inode.lineage, lineage);
    let datasets = &mut tree.datasets;
    datasets.count_bytes(old, stored, 0);
    datasets.count_bytes(lineage, 0, stored);
    datasets.count_inode(old, lineage);
    datasets.note_change(lineage, datasets.last_changed(old));
}

/// The lineage that puts an inode in `dataset` and changes nothing for any snapshot, and the op that adds it if it is new.
pub fn lineage_in(tree: &Tree, ino: Ino, dataset: DatasetId) -> Option<(LineageId, Option<Op>)> {
    let datasets = &tree.datasets;
    let own = tree.lineage_id(ino);
    if datasets.lineage(own).now() == dataset {
        return Some((own, None));
    }
    let is_new = tree.inode(ino).is_none() && !tree.snapshots.has_old_values_of(ino);
    let moved = datasets.lineage(own).moved_to(dataset, &tree.snapshots);
    if let Some(found) = datasets.lineages_of(dataset).find(|&id| is_new || *datasets.lineage(id) == moved) {
        return Some((found, None));
    }
    let id = datasets.free_lineage_ids().next()?;
    Some((id, Some(DatasetOp::Lineage(id, Some(moved)).into())))
}

/// The ops of a checkpoint: those that come before the inodes, and those that come after the layers.
pub fn describe(tree: &Tree) -> [Vec<Op>; 2] {
    let datasets = &tree.datasets;
    let records = datasets.below(DatasetId::POOL, |_| true).into_iter().filter_map(|id| datasets.get(id));
    let lineages =
        datasets.lineages().skip(1).map(|(id, lineage)| DatasetOp::Lineage(id, Some(lineage.clone())));
    let first = records.map(|&record| DatasetOp::Define(record)).chain(lineages).map(Op::from).collect();
    let mut former: BTreeMap<LineageId, Vec<Ino>> = BTreeMap::new();
    datasets.former.iter().for_each(|(&ino, &lineage)| former.entry(lineage).or_default().push(ino));
    let assign = |(&lineage, inos): (&LineageId, &Vec<Ino>)| {
        Vec::from_iter(
            inos.chunks(FORMER_AT_ONCE).map(|inos| DatasetOp::Assign(lineage, inos.to_vec()).into()),
        )
    };
    [first, former.iter().flat_map(assign).collect()]
}
