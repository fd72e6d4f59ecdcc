//! Which datasets are due for a snapshot by their schedules.
//!
//! Those that share a schedule go together. A round takes one snapshot for each depth at which
//! schedules are set, so that ten thousand siblings cost one id, and none is in its parent's.

use std::collections::{BTreeMap, BTreeSet};

use crate::meta::Tree;
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{Origin, Schedule, SnapshotId};

/// A dataset with a schedule of its own, and those that inherit that.
pub struct Group {
    /// The owner first.
    pub members: Vec<DatasetId>,
    /// Its schedule, and the period of that which it is now.
    pub slot: (Schedule, i64),
    depth: usize,
}

impl Group {
    /// Those whose schedules are not off.
    pub fn all(tree: &Tree, now: i64) -> Vec<Group> {
        let owners = tree
            .datasets
            .iter()
            .filter(|dataset| dataset.settings.schedule.is_some())
            .map(|dataset| dataset.id);
        let group = |owner: DatasetId| {
            let schedule = tree.schedule_of(owner).0;
            Some(Group {
                slot: (schedule, schedule.slot(now)?),
                members: tree.datasets.below(owner, |dataset| dataset.settings.schedule.is_none()),
                depth: tree
                    .datasets
                    .upwards(owner)
                    .filter(|dataset| dataset.settings.schedule.is_some())
                    .count(),
            })
        };
        [DatasetId::POOL].into_iter().chain(owners).filter_map(group).collect()
    }

    /// The last snapshot that its schedule has taken, and its date.
    pub fn last(&self, tree: &Tree) -> Option<(SnapshotId, i64)> {
        let last =
            tree.snapshots_of(self.members[0]).own().rfind(|snapshot| snapshot.origin == Origin::Schedule)?;
        Some((last.id, last.created.seconds))
    }

    pub fn has_had_its_snapshot(&self, tree: &Tree, now: i64) -> bool {
        let (schedule, slot) = self.slot;
        self.last(tree).is_some_and(|(_, date)| schedule.slot(date) == Some(slot) && date <= now)
    }

    pub fn has_changed(&self, tree: &Tree, being_written: &BTreeSet<DatasetId>) -> bool {
        self.members.iter().any(|&member| {
            let snapshots = tree.snapshots_of(member);
            // Those of `replicate` do not last.
            let last = snapshots.own().rfind(|snapshot| snapshot.origin != Origin::Replicate);
            being_written.contains(&member) || last.is_none_or(|last| snapshots.has_changed_since(last.id))
        })
    }
}

/// What each snapshot of a round covers.
pub fn sets_of<'a>(groups: impl Iterator<Item = &'a Group>) -> Vec<Vec<DatasetId>> {
    let mut sets: BTreeMap<usize, Vec<DatasetId>> = BTreeMap::new();
    groups.for_each(|group| sets.entry(group.depth).or_default().extend(&group.members));
    sets.into_values().collect()
}
