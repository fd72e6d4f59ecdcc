//! Taking and deleting snapshots, and going back to one.

use std::sync::Arc;

use super::{Manager, Result, find, quoted, record_delete, record_take};
use crate::base::text;
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{
    Delta, MAX_INO, MAX_SNAPSHOTS, Moment, Origin, Snapshot, SnapshotId, SnapshotOp, SnapshotUid, change,
    check_snapshot_name, stake,
};
use crate::meta::{Time, Tree};
use crate::pool::Feature;
use crate::store::{Cost, Files, Patience, Scope, StoreError, Until};

pub(super) const IS_REPLICA: &str = "the pool is a replica, which changes only by what it receives; to use it in place of its source, run `regenctl promote` first";

/// Whether a snapshot that a replica needs may be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Holds {
    Respected,
    Broken,
}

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

/// Checks that there may be one more snapshot, with this name if it has one.
pub(super) fn check_new(tree: &Tree, name: Option<&str>) -> Result<()> {
    if let Some(name) = name {
        if let Err(why) = check_snapshot_name(name) {
            return refuse(format!(
                "{} cannot name a snapshot, since {why}; choose another name",
                quoted(name)
            ));
        }
        if tree.snapshots.named(name).is_some() {
            return refuse(format!(
                "there is a snapshot {} already; choose another name, or delete that one first",
                quoted(name)
            ));
        }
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
fn weight_of_taking(tree: &Tree) -> u64 {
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

fn explain_no_space(error: JobError) -> JobError {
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

    fn plan_snapshot(&self, tree: &Tree, naming: &Naming, origin: Origin) -> Result<Snapshot> {
        if tree.snapshots.is_replica() {
            return refuse(IS_REPLICA.to_owned());
        }
        let name = match naming {
            Naming::Given(name) => (*name).to_owned(),
            Naming::ByTime(avoided) => name_by_time(Time::now(), |name| {
                tree.snapshots.named(name).is_some() || avoided.contains(&name)
            }),
        };
        check_new(tree, Some(&name))?;
        Ok(self.new_snapshot(tree, name, origin))
    }

    /// It has all that was written before this call, and is durable when that returns.
    pub fn create(&self, name: Option<&str>) -> Result<Snapshot> {
        self.fs.collect_mapped_pages();
        self.take(&name.map_or(Naming::ByTime(&[]), Naming::Given), Origin::Manual)
    }

    pub(super) fn take(&self, naming: &Naming, origin: Origin) -> Result<Snapshot> {
        let cost = {
            let tree = self.store().tree();
            self.plan_snapshot(&tree, naming, origin)?;
            Cost::Metadata(weight_of_taking(&tree))
        };
        self.admit(cost)?;
        let taken = self.store().admission.change_at_rest(cost, |files| {
            let snapshot = self.plan_snapshot(files.tree(), naming, origin)?;
            record_take(files, snapshot.clone());
            Ok(snapshot)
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

    /// Whether a file has changed since a snapshot. Mapped pages count once they have been collected.
    pub(super) fn has_changed_since(&self, id: SnapshotId) -> bool {
        let files = self.store().files();
        files.has_unwritten() || files.tree().snapshots_of(DatasetId::POOL).has_changed_since(id)
    }

    /// Its space is back when this returns. It works on a full pool.
    pub fn delete(&self, name: &str, holds: Holds) -> Result<()> {
        let turn = self.turn()?;
        let snapshot = self.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            let snapshot = find(files.tree(), name)?.clone();
            check_deletable(files.tree(), &snapshot, holds)?;
            record_delete(files, &snapshot);
            Result::Ok(snapshot)
        })?;
        drop(turn);
        self.fs.announce_snapshots(&[snapshot]);
        self.give_space_back()
    }

    /// Deletes those of `candidates` that nothing needs, and logs `why`.
    pub(super) fn expire(&self, candidates: Vec<Arc<Snapshot>>, why: &str) -> Result<()> {
        let mut has_deleted = false;
        for snapshot in candidates {
            let is_due = |tree: &Tree| {
                tree.snapshots.get(snapshot.id).is_some()
                    && check_deletable(tree, &snapshot, Holds::Respected).is_ok()
            };
            if !is_due(&self.store().tree()) {
                continue;
            }
            self.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
                if is_due(files.tree()) {
                    record_delete(files, &snapshot);
                    log::info!("the snapshot {} has expired, {why}", quoted(&snapshot.name));
                }
                Result::Ok(())
            })?;
            self.fs.announce_snapshots(&[snapshot]);
            has_deleted = true;
        }
        if has_deleted { self.give_space_back() } else { Ok(()) }
    }

    pub(super) fn give_space_back(&self) -> Result<()> {
        self.store().admission.merge_deleted_snapshots()?;
        Ok(self.store().log.commit(Scope::Metadata, Until::Freed)?)
    }

    /// Makes the files what they were, in one commit with a snapshot of what they are, which it gives.
    /// The kernel's caches would go stale, so the pool must not be mounted.
    pub fn roll_back(&self, name: &str) -> Result<Snapshot> {
        let naming = Naming::ByTime(&[]);
        let tree = self.tree();
        let present = self.plan_snapshot(&tree, &naming, Origin::Manual)?;
        // If the snapshot is malformed, that is found below.
        let weight = weight_of_going_back(&tree, present, Moment::At(find(&tree, name)?.id)).unwrap_or(0);
        drop(tree);
        let rolled_back = self.store().admission.change_at_rest(Cost::Metadata(weight), |files| {
            let target = Moment::At(find(files.tree(), name)?.id);
            let present = self.plan_snapshot(files.tree(), &naming, Origin::Manual)?;
            // A dry run first, since half a rollback must never be committed.
            if change::rolled_back(files.tree(), target).is_none() {
                return refuse(format!(
                    "the snapshot {} is malformed; `regenctl snapshot list` shows the others",
                    quoted(name)
                ));
            }
            record_take(files, present.clone());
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

fn check_deletable(tree: &Tree, snapshot: &Snapshot, holds: Holds) -> Result<()> {
    let snapshots = &tree.snapshots;
    let name = quoted(&snapshot.name);
    if snapshots.is_replica() && snapshots.newest().is_some_and(|newest| newest.id == snapshot.id) {
        return refuse(format!(
            "{name} is what this replica shows; it can go after the next one has come, or after `regenctl promote`"
        ));
    }
    if let Some(partial) = snapshots.partial().filter(|partial| partial.base == snapshot.id) {
        return refuse(format!(
            "the transfer of {} goes on from {name}; finish that first",
            quoted(&partial.name)
        ));
    }
    match snapshots.holders(snapshot.id).next() {
        Some(place) if holds == Holds::Respected => refuse(format!(
            "the replica at {} needs {name} to go on from; run `regenctl replicate` first, or add --force if that replica is gone",
            text::plain(place.as_bytes())
        )),
        _ => Ok(()),
    }
}
