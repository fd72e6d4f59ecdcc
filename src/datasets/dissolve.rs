//! Making a dataset a plain folder again. It is a few ops, however many files it has.

use super::{Result, check_not_a_replica, tidy};
use crate::base::text;
use crate::jobs::refuse;
use crate::meta::datasets::{Dataset, DatasetId, DatasetOp};
use crate::meta::snapshots::Nesting;
use crate::meta::{Op, Time, Tree};
use crate::snapshots::{Holds, Manager, Part, Rescheduling, path_of, record_deletion};
use crate::store::{Cost, Patience};

pub struct Dissolution<'a> {
    pub manager: &'a Manager,
    pub dataset: DatasetId,
}

impl Dissolution<'_> {
    fn record(&self, tree: &Tree) -> Result<Dataset> {
        check_not_a_replica(tree)?;
        tree.datasets
            .get(self.dataset)
            .copied()
            .map_or_else(|| refuse("that is the pool itself; name a dataset".to_owned()), Ok)
    }

    /// What only its own folder of snapshots shows.
    fn parts_to_delete(&self, tree: &Tree) -> Result<Vec<Part>> {
        let mut parts = Vec::new();
        for snapshot in tree.snapshots_of(self.dataset).own() {
            let nesting = Nesting::of(tree, snapshot);
            if nesting.parents[&self.dataset].is_none() {
                let datasets = nesting.below(self.dataset, |child| !tree.datasets.exists(child));
                parts.push(Part { snapshot: snapshot.clone(), datasets });
            }
        }
        parts.iter().try_for_each(|part| part.check_deletable(tree, Holds::Broken)).map(|()| parts)
    }

    fn ops(&self, tree: &Tree, parent: DatasetId) -> Vec<Op> {
        let datasets = &tree.datasets;
        let children = datasets.children(self.dataset).filter_map(|child| datasets.get(child));
        let adopted = children.map(|&child| DatasetOp::Define(Dataset { parent, ..child }));
        let moved = datasets
            .lineages_of(self.dataset)
            .map(|id| DatasetOp::Lineage(id, Some(datasets.lineage(id).moved_to(parent, &tree.snapshots))));
        adopted.chain(moved).chain([DatasetOp::Remove(self.dataset)]).map(Op::from).collect()
    }

    fn rescheduling(&self, tree: &Tree, parts: &[Part], parent: DatasetId) -> Rescheduling {
        let deletions = parts.iter().filter_map(|part| part.deletion(tree)).map(Op::from);
        Rescheduling::by(&Vec::from_iter(deletions.chain(self.ops(tree, parent))), tree, parent)
    }

    /// What an admin should know first.
    pub fn costs(&self) -> Result<Vec<String>> {
        let tree = self.manager.tree();
        let (record, parts, path) =
            (self.record(&tree)?, self.parts_to_delete(&tree)?, path_of(&tree, self.dataset));
        let mut costs = Vec::new();
        if let Some((first, last)) = parts.first().zip(parts.last()) {
            let (count, [first, last]) = (
                text::count(parts.len(), "snapshot"),
                [first, last].map(|part| text::plain(part.snapshot.name.as_bytes())),
            );
            costs.push(format!("this deletes {count} that only {path} has, from {first} to {last}"));
        }
        let doomed = self.rescheduling(&tree, &parts, record.parent).doomed;
        if !doomed.is_empty() {
            costs.push(format!(
                "the schedule that {path} then has will expire its files from {} in a day",
                text::count(doomed.len(), "snapshot")
            ));
        }
        if let Some(place) = parts.iter().find_map(|part| tree.snapshots.holders(part.snapshot.id).next()) {
            costs.push(format!(
                "the replica at {} may have to be made again from nothing",
                text::plain(place.as_bytes())
            ));
        }
        match (tree.datasets.is_replicated(self.dataset), tree.datasets.is_replicated(record.parent)) {
            (false, true) => costs.push(format!(
                "the files in {path}, and what snapshots have of it, will be sent to replicas from now on"
            )),
            (true, false) => costs.push(format!("the files in {path} will no longer be sent to replicas")),
            _ => {}
        }
        Ok(costs)
    }

    /// It works on a full pool. Gives how many snapshots it has deleted.
    pub fn run(&self, may_delete_snapshots: bool) -> Result<usize> {
        let manager = self.manager;
        let turn = manager.turn()?;
        let parts = manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            let (parent, parts) = (self.record(files.tree())?.parent, self.parts_to_delete(files.tree())?);
            if !parts.is_empty() && !may_delete_snapshots {
                return refuse(format!(
                    "nothing was changed, since that would delete {}; add --force if they may go",
                    text::count(parts.len(), "snapshot")
                ));
            }
            let rescheduling = self.rescheduling(files.tree(), &parts, parent);
            if !parts.is_empty() {
                record_deletion(files, &parts);
            }
            self.ops(files.tree(), parent).into_iter().for_each(|op| files.record(op));
            rescheduling.record(files);
            files.mark_changed(self.dataset.0, Time::now());
            tidy(files, &[parent]);
            Result::Ok(parts)
        })?;
        drop(turn);
        manager.fs.announce_inodes([self.dataset.0]);
        let result = manager.after_deleting(&parts);
        manager.fs.announce_dissolution(self.dataset);
        result.map(|()| parts.len())
    }
}
