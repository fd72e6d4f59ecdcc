//! What one dataset has of a snapshot, and deleting that. The rest of the snapshot stays.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Result, quoted, update_terms};
use crate::base::text;
use crate::jobs::refuse;
use crate::meta::datasets::{DatasetId, paths};
use crate::meta::snapshots::{Moment, Nesting, Snapshot, SnapshotId, SnapshotOp, merge};
use crate::meta::{Time, Tree};
use crate::store::{Files, live_bytes};

/// Whether a snapshot that a replica needs may be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Holds {
    Respected,
    Broken,
}

#[derive(Clone)]
pub struct Part {
    pub snapshot: Arc<Snapshot>,
    pub datasets: Vec<DatasetId>,
}

/// A dataset's path as plain text.
pub fn path_of(tree: &Tree, dataset: DatasetId) -> String {
    let path = tree.view(Moment::Shown).and_then(|view| paths::of_datasets(view, [dataset]).remove(&dataset));
    path.map_or("a former dataset".to_owned(), |path| text::plain(&path))
}

/// The snapshots of datasets that are gone, which a replica keeps. They count as the pool's.
pub fn stranded(tree: &Tree) -> Vec<Part> {
    let gone: BTreeSet<DatasetId> =
        tree.snapshots.covers.all_datasets().filter(|&id| !tree.datasets.exists(id)).collect();
    let ids: BTreeSet<SnapshotId> =
        gone.iter().flat_map(|&id| tree.snapshots_of(id).own().map(|snapshot| snapshot.id)).collect();
    let part = |id: SnapshotId| {
        let snapshot = tree.snapshots.get(id)?.clone();
        let nesting = Nesting::of(tree, &snapshot);
        let tops = nesting.tops().filter(|top| gone.contains(top));
        let datasets: Vec<DatasetId> =
            tops.flat_map(|top| nesting.below(top, |child| gone.contains(&child))).collect();
        if datasets.is_empty() { None } else { Some(Part { snapshot, datasets }) }
    };
    ids.into_iter().filter_map(part).collect()
}

impl Part {
    pub fn whole(tree: &Tree, snapshot: &Arc<Snapshot>) -> Part {
        Part { snapshot: snapshot.clone(), datasets: tree.snapshots.covers.datasets(snapshot.id).collect() }
    }

    /// With the datasets that were below it. If it was no dataset yet, that is the part of the one that it was in.
    pub fn showing(tree: &Tree, dataset: DatasetId, snapshot: &Arc<Snapshot>) -> Part {
        let top = tree.lineage(dataset.0).at(snapshot.id);
        Part { snapshot: snapshot.clone(), datasets: Nesting::of(tree, snapshot).below(top, |_| true) }
    }

    pub fn named(tree: &Tree, dataset: DatasetId, name: &str) -> Result<Part> {
        super::find(tree, dataset, name).map(|snapshot| Part::showing(tree, dataset, snapshot)).or_else(
            |error| {
                stranded(tree)
                    .into_iter()
                    .find(|part| dataset == DatasetId::POOL && part.snapshot.name == name)
                    .ok_or(error)
            },
        )
    }

    /// Refuses the part of a dataset that was a plain folder then, which cannot be cut out.
    pub fn check_is_of(&self, tree: &Tree, dataset: DatasetId) -> Result<()> {
        if dataset == DatasetId::POOL || self.datasets[0] == dataset {
            return Ok(());
        }
        refuse(format!(
            "{} was taken before {} was a dataset, and can only go as a whole; delete it from {}",
            quoted(&self.snapshot.name),
            path_of(tree, dataset),
            path_of(tree, self.datasets[0])
        ))
    }

    pub fn check_deletable(&self, tree: &Tree, holds: Holds) -> Result<()> {
        let (snapshots, id) = (&tree.snapshots, self.snapshot.id);
        let name = quoted(&self.snapshot.name);
        if snapshots.is_replica() && snapshots.shown().is_some_and(|shown| shown.id == id) {
            return refuse(format!(
                "{name} is what this replica shows; it can go after the next one has come, or after `regenctl promote`"
            ));
        }
        if let Some(partial) = snapshots.partial().filter(|partial| partial.base == id) {
            return refuse(format!(
                "the transfer of {} goes on from {name}; finish that first",
                quoted(&partial.name)
            ));
        }
        if let Some(&held) = self.datasets.iter().find(|&&dataset| snapshots.covers.is_held(id, dataset)) {
            return refuse(format!(
                "{name} is held for {}; run `regenctl snapshot release` on that first",
                path_of(tree, held)
            ));
        }
        match snapshots.holders(id).next() {
            Some(place) if holds == Holds::Respected => refuse(format!(
                "the replica at {} needs {name} to go on from; run `regenctl replicate` first, or add --force if that replica is gone",
                text::plain(place.as_bytes())
            )),
            _ => Ok(()),
        }
    }

    /// `None` if it has gone already.
    pub fn deletion(&self, tree: &Tree) -> Option<SnapshotOp> {
        let (id, covers) = (self.snapshot.id, &tree.snapshots.covers);
        let datasets: Vec<DatasetId> =
            self.datasets.iter().copied().filter(|&dataset| covers.has(id, dataset)).collect();
        match covers.datasets(id).count() {
            _ if datasets.is_empty() => None,
            all if all == datasets.len() => Some(SnapshotOp::Delete(id)),
            _ => Some(SnapshotOp::Uncover(id, datasets)),
        }
    }
}

pub fn record_deletion(files: &mut Files, parts: &[Part]) {
    for part in parts {
        part.deletion(files.tree()).into_iter().for_each(|op| files.record(op.into()));
    }
    let left = files.tree().snapshots.clone();
    update_terms(files, |terms| {
        terms.changed = Time::now();
        terms.holds.iter_mut().for_each(|hold| hold.snapshots.retain(|&id| left.get(id).is_some()));
        terms.holds.retain(|hold| !hold.snapshots.is_empty());
    });
}

/// Deletes them from a copy of a tree that has nothing left to merge, and looks at what that has changed.
pub fn freed_by(tree: &Tree, parts: &[Part]) -> u64 {
    let mut after = tree.clone();
    for part in parts {
        part.deletion(&after).into_iter().for_each(|op| _ = after.apply(&op.into(), &mut Vec::new()));
    }
    merge::finish(&mut after);
    let segments = merge::segments_of_layers(tree, parts.iter().map(|part| part.snapshot.id)).into_iter();
    segments.map(|segment| live_bytes(tree, segment).saturating_sub(live_bytes(&after, segment))).sum()
}
