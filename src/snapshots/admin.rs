//! Taking snapshots, letting them expire, and going back to one.

use std::collections::BTreeSet;

use super::parts::{Holds, Part, path_of, record_deletion};
use super::{Manager, Of, Result, find, quoted, record_take};
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{
    Delta, MAX_INO, MAX_SNAPSHOTS, Moment, Origin, Snapshot, SnapshotId, SnapshotOp, SnapshotUid,
    WEIGHT_OF_A_COVER, change, check_snapshot_name, stake,
};
use crate::meta::{Time, Tree};
use crate::pool::Feature;
use crate::store::{Cost, Files, Patience, Scope, StoreError, Until};

pub const IS_REPLICA: &str = "the pool is a replica, which changes only by what it receives; to use it in place of its source, run `regenctl promote` first";

pub(super) enum Naming<'a> {
    Given(&'a str),
    /// As Samba expects, and none of these.
    ByTime(&'a [&'a str]),
}

/// The name for a time, or for the next second whose name is free.
fn name_by_time(time: Time, is_taken: impl Fn(&str) -> bool) -> String {
    let first = jiff::Timestamp::from_second(time.seconds).unwrap_or_default();
    let seconds = first.series(jiff::Span::new().seconds(1));
    let mut names = seconds.map(|time| time.strftime("@GMT-%Y.%m.%d-%H.%M.%S").to_string());
    names.find(|name| !is_taken(name)).unwrap_or_default()
}

/// Whether any of `datasets` shows a snapshot of that name.
fn is_taken(tree: &Tree, datasets: &[DatasetId], name: &str) -> bool {
    let covers = |id: SnapshotId, dataset: DatasetId| {
        tree.snapshots.covers.has(id, dataset)
            || (tree.datasets.exists(dataset)
                && tree.snapshots.covers.has(id, tree.lineage(dataset.0).at(id)))
    };
    tree.snapshots.all_named(name).any(|id| datasets.iter().any(|&dataset| covers(id, dataset)))
}

/// Checks that there may be one more snapshot with this name.
pub(super) fn check_new(tree: &Tree, datasets: &[DatasetId], name: &str) -> Result<()> {
    if let Err(why) = check_snapshot_name(name) {
        return refuse(format!("{} cannot name a snapshot, since {why}; choose another name", quoted(name)));
    }
    if is_taken(tree, datasets, name) {
        let owner = datasets
            .iter()
            .find(|&&dataset| is_taken(tree, &[dataset], name))
            .filter(|&&dataset| dataset != datasets[0]);
        let of = owner.map_or(String::new(), |&dataset| format!(" of {}", path_of(tree, dataset)));
        return refuse(format!(
            "there is a snapshot {}{of} already; choose another name, or delete that one first",
            quoted(name)
        ));
    }
    if tree.snapshots.count() >= MAX_SNAPSHOTS {
        return refuse(format!("a pool has at most {MAX_SNAPSHOTS} snapshots; delete some first"));
    }
    // A replica's first needs an id for the blank one too.
    if tree.snapshots.next_id().0 + 1 >= SnapshotId::END.0 || tree.next_ino > MAX_INO {
        return refuse(
            "this pool has used up its numbers for snapshots or for files; copy it into a new pool"
                .to_owned(),
        );
    }
    Ok(())
}

/// Under a new snapshot all files are at stake again, also those whose old values the last one has.
pub(super) fn weight_of_taking(tree: &Tree) -> u64 {
    stake::afresh(tree).saturating_sub(stake::total(tree))
}

/// What the tree may come to weigh more, once it has taken the snapshot `present` and gone back to `target`.
fn weight_of_going_back(tree: &Tree, present: Snapshot, target: Moment) -> Option<u64> {
    let mut after = tree.clone();
    after.apply(&SnapshotOp::Take(present).into(), &mut Vec::new()).ok()?;
    for step in Delta::between(Some(tree.now()), tree.view(target)?).steps() {
        change::ops_towards(&after, tree.view(target)?, &step)?
            .iter()
            .try_for_each(|op| after.apply(op, &mut Vec::new()))
            .ok()?;
    }
    Some((after.weight() + stake::total(&after)).saturating_sub(tree.weight() + stake::total(tree)))
}

pub fn explain_no_space(error: JobError) -> JobError {
    match error {
        JobError::Store(StoreError::NoSpace) => JobError::Refused(
            "the pool is too full for what this would have to remember; delete files or snapshots, or add a disk, or memory if `regenctl status` warns of that".to_owned(),
        ),
        other => other,
    }
}

impl Manager {
    pub(super) fn new_snapshot(&self, tree: &Tree, name: String, origin: Origin) -> Snapshot {
        let uid = SnapshotUid(self.store().pool.env.rng.lock().u128(..).to_le_bytes());
        Snapshot {
            id: tree.snapshots.next_id(),
            uid,
            name,
            created: Time::now(),
            origin,
            next_ino: tree.next_ino,
        }
    }

    pub(super) fn plan_snapshot(
        &self,
        tree: &Tree,
        datasets: &[DatasetId],
        naming: &Naming,
        origin: Origin,
    ) -> Result<Snapshot> {
        if tree.snapshots.is_replica() {
            return refuse(IS_REPLICA.to_owned());
        }
        let name = match naming {
            Naming::Given(name) => (*name).to_owned(),
            Naming::ByTime(avoided) => {
                name_by_time(Time::now(), |name| is_taken(tree, datasets, name) || avoided.contains(&name))
            }
        };
        check_new(tree, datasets, &name)?;
        Ok(self.new_snapshot(tree, name, origin))
    }

    /// Takes a snapshot of each set of datasets that `sets` gives, all in one commit. No two sets overlap.
    pub(super) fn take(
        &self,
        naming: &Naming,
        origin: Origin,
        sets: impl Fn(&Tree) -> Vec<Vec<DatasetId>>,
    ) -> Result<Vec<Snapshot>> {
        let cost = {
            let tree = self.store().tree();
            let mut weight = weight_of_taking(&tree);
            for datasets in sets(&tree) {
                self.plan_snapshot(&tree, &datasets, naming, origin)?;
                weight += WEIGHT_OF_A_COVER * datasets.len() as u64;
            }
            Cost::Metadata(weight)
        };
        self.admit(cost)?;
        let taken = self.store().admission.change_at_rest(cost, |files| {
            let all = sets(files.tree());
            let take = |mut datasets: Vec<DatasetId>| {
                datasets.retain(|&dataset| files.tree().datasets.exists(dataset));
                if datasets.is_empty() {
                    return refuse("the dataset has been dissolved meanwhile".to_owned());
                }
                let snapshot = self.plan_snapshot(files.tree(), &datasets, naming, origin)?;
                record_take(files, snapshot.clone(), datasets);
                Ok(snapshot)
            };
            all.into_iter().map(take).collect()
        });
        self.fs.announce_snapshots(&[]);
        taken.map_err(explain_no_space)
    }

    /// Sets the feature, unless the change is going to be refused.
    pub(super) fn admit(&self, cost: Cost) -> Result<()> {
        if !self.store().space.has_memory_for_a_snapshot() {
            return refuse(
                "there is too little memory for what a snapshot may have to remember; delete files or snapshots, lower memory=, or give the daemon more".to_owned(),
            );
        }
        self.store().admission.change(cost, Patience::Unlimited, |_| Ok(())).map_err(explain_no_space)?;
        Ok(self.open.require(Feature::Snapshots)?)
    }

    /// The datasets that have bytes on their way into the tree, and that tree. Mapped pages count once they have been collected.
    pub(super) fn being_written(&self) -> (BTreeSet<DatasetId>, Tree) {
        let files = self.store().files();
        (files.unwritten_files().map(|ino| files.tree().dataset_of(ino)).collect(), files.tree().clone())
    }

    /// Deletes those of `parts` that nothing needs, and logs `why`.
    pub(super) fn expire(&self, mut parts: Vec<Part>, why: impl Fn(&Tree, &Part) -> String) -> Result<()> {
        let is_due = |tree: &Tree, part: &Part| {
            part.deletion(tree).is_some() && part.check_deletable(tree, Holds::Respected).is_ok()
        };
        let before = self.tree();
        parts.retain(|part| is_due(&before, part));
        if parts.is_empty() {
            return Ok(());
        }
        self.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            parts.retain(|part| is_due(files.tree(), part));
            record_deletion(files, &parts);
            Result::Ok(())
        })?;
        parts.iter().for_each(|part| {
            log::info!("the snapshot {} has expired, {}", quoted(&part.snapshot.name), why(&before, part))
        });
        if let [first, others @ ..] = &parts[..] {
            let more = if others.is_empty() { String::new() } else { format!(", and {} more", others.len()) };
            let text = format!(
                "the snapshot {} has expired, {}{more}",
                quoted(&first.snapshot.name),
                why(&before, first)
            );
            self.store().pool.events.note(crate::pool::EventKind::SnapshotExpired, text);
        }
        drop(before);
        self.after_deleting(&parts)
    }

    pub fn after_deleting(&self, parts: &[Part]) -> Result<()> {
        self.fs.announce_snapshots(&Vec::from_iter(parts.iter().map(|part| part.snapshot.clone())));
        self.give_space_back()
    }

    pub(super) fn give_space_back(&self) -> Result<()> {
        self.store().admission.merge_deleted_snapshots()?;
        Ok(self.store().log.commit(Scope::Metadata, Until::Freed)?)
    }

    /// Makes the files what they were, in one commit with a snapshot of what they are, which it gives.
    /// The kernel's caches would go stale, so the pool must not be mounted.
    pub fn roll_back(&self, name: &str) -> Result<Snapshot> {
        if self.store().tree().datasets.are_in_use() {
            let saved_as =
                super::Restore { manager: self, path: b"/", snapshot: name, to: None, is_forced: true }
                    .run(super::Run::Real)?
                    .saved_as;
            return Ok(
                (**find(&self.store().tree(), DatasetId::POOL, &saved_as.unwrap_or_default())?).clone()
            );
        }
        let naming = Naming::ByTime(&[]);
        let tree = self.tree();
        let present = self.plan_snapshot(&tree, &[DatasetId::POOL], &naming, Origin::Manual)?;
        // If the snapshot is malformed, that is found below.
        let weight = weight_of_going_back(&tree, present, Moment::At(find(&tree, DatasetId::POOL, name)?.id))
            .unwrap_or(0);
        drop(tree);
        let rolled_back = self.store().admission.change_at_rest(Cost::Metadata(weight), |files| {
            let target = Moment::At(find(files.tree(), DatasetId::POOL, name)?.id);
            let present = self.plan_snapshot(files.tree(), &[DatasetId::POOL], &naming, Origin::Manual)?;
            // A dry run first, since half a rollback must never be committed.
            if change::rolled_back(files.tree(), target).is_none() {
                return refuse(format!(
                    "the snapshot {} is malformed; `regenctl snapshot list` shows the others",
                    quoted(name)
                ));
            }
            record_take(files, present.clone(), vec![DatasetId::POOL]);
            go_back(files, target);
            Ok(present)
        });
        rolled_back.map_err(explain_no_space)
    }
}

fn go_back(files: &mut Files, target: Moment) {
    let tree = files.tree().clone();
    let view = tree.view(target).expect("the snapshot was found");
    for step in Delta::between(Some(tree.now()), view).steps() {
        let ops = change::ops_towards(files.tree(), view, &step).expect("the dry run took the same steps");
        ops.into_iter().for_each(|op| files.record(op));
    }
}

impl Of<'_> {
    /// It covers the datasets below too. It has all that was written before this call, and is durable when that returns.
    pub fn create(&self, name: Option<&str>) -> Result<Snapshot> {
        self.manager.fs.collect_mapped_pages();
        let naming = name.map_or(Naming::ByTime(&[]), Naming::Given);
        Ok(self
            .manager
            .take(&naming, Origin::Manual, |tree| vec![tree.datasets.below(self.dataset, |_| true)])?
            .remove(0))
    }
}
