//! What the schedules let expire, and the day of grace in which a tighter one can be taken back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::parts::Part;
use super::{Manager, Result, update_safeguards};
use crate::base::text;
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{MoreTerms, Nesting, Origin, Schedule, Snapshot, SnapshotId, SnapshotOp, Terms};
use crate::meta::{Op, Time, Tree};
use crate::pool::Feature;
use crate::store::{Cost, Files, Patience, Scope, Until};

/// In seconds.
pub const GRACE: i64 = 86_400;

/// Those of one dataset that its schedule does not keep.
fn unwanted(
    tree: &Tree,
    dataset: DatasetId,
    after_jump: Option<SnapshotId>,
) -> impl Iterator<Item = SnapshotId> {
    let is_own = |snapshot: &&Arc<Snapshot>| {
        snapshot.origin == Origin::Schedule
            || (matches!(snapshot.origin, Origin::Received | Origin::Replicate)
                && tree.snapshots.is_replica())
    };
    let own: Vec<&Arc<Snapshot>> = tree.snapshots_of(dataset).own().filter(is_own).collect();
    let times: Vec<i64> = own.iter().map(|snapshot| snapshot.created.seconds).collect();
    let is_after_jump = |snapshot: &&Arc<Snapshot>| {
        snapshot.origin == Origin::Schedule && after_jump.is_some_and(|first| snapshot.id >= first)
    };
    let first_watched = after_jump.map(|_| own.iter().position(is_after_jump).unwrap_or(own.len()));
    let schedule = tree.schedule_of(dataset).0;
    let mut kept = schedule.keeps(&times, first_watched);
    if tree.replicas.intake.is_guarded {
        let arrival = |id: SnapshotId| tree.replicas.arrivals.get(&id).copied();
        let both = Vec::from_iter(
            own.iter().zip(&times).map(|(one, &date)| (date, arrival(one.id).unwrap_or(date))),
        );
        kept.iter_mut().zip(schedule.keeps_against_forgery(&both)).for_each(|(kept, stays)| *kept |= stays);
    }
    own.into_iter().zip(kept).filter(|entry| !entry.1).map(|entry| entry.0.id)
}

/// A dataset that shares the schedule of the one that it was in goes when that does, so that no snapshot is left with a hole.
fn parts_to_go(tree: &Tree, snapshot: &Arc<Snapshot>, unwanted: &BTreeSet<DatasetId>) -> Vec<DatasetId> {
    let nesting = Nesting::of(tree, snapshot);
    // For each dataset: the one that decides for it, and where that has its schedule from.
    let mut leaders: BTreeMap<DatasetId, (DatasetId, DatasetId)> = BTreeMap::new();
    for dataset in nesting.tops().flat_map(|top| nesting.below(top, |_| true)) {
        let owner = tree.schedule_of(dataset).1;
        let above = nesting.parents[&dataset].and_then(|parent| leaders.get(&parent).copied());
        let followed = above.filter(|above| above.1 == owner || !tree.datasets.exists(dataset));
        leaders.insert(dataset, followed.unwrap_or((dataset, owner)));
    }
    let held: BTreeSet<DatasetId> = tree
        .snapshots
        .covers
        .held(snapshot.id)
        .filter_map(|dataset| Some(leaders.get(&dataset)?.0))
        .collect();
    leaders
        .into_iter()
        .filter(|(_, (leader, _))| unwanted.contains(leader) && !held.contains(leader))
        .map(|entry| entry.0)
        .collect()
}

/// What the schedules of `top` and below do not keep, and nobody needs. This machine's clock was set before `after_jump`.
pub(super) fn expired(tree: &Tree, top: DatasetId, after_jump: Option<SnapshotId>) -> Vec<Part> {
    let datasets = if top == DatasetId::POOL {
        tree.snapshots.covers.all_datasets().collect()
    } else {
        tree.datasets.below(top, |_| true)
    };
    let mut by_snapshot: BTreeMap<SnapshotId, BTreeSet<DatasetId>> = BTreeMap::new();
    for dataset in datasets {
        unwanted(tree, dataset, after_jump)
            .for_each(|id| _ = by_snapshot.entry(id).or_default().insert(dataset));
    }
    tree.snapshots
        .terms
        .holds
        .iter()
        .flat_map(|hold| &hold.snapshots)
        .for_each(|id| _ = by_snapshot.remove(id));
    let part = |(id, unwanted): (SnapshotId, BTreeSet<DatasetId>)| {
        let snapshot = tree.snapshots.get(id)?.clone();
        let datasets = parts_to_go(tree, &snapshot, &unwanted);
        if datasets.is_empty() { None } else { Some(Part { snapshot, datasets }) }
    };
    by_snapshot.into_iter().filter_map(part).collect()
}

/// What some ops do to the expiry of snapshots, by changing the schedules of one dataset and of those below.
pub struct Rescheduling {
    /// The snapshots that lose something by it.
    pub doomed: Vec<Arc<Snapshot>>,
    ends_grace: bool,
}

impl Rescheduling {
    pub fn by(ops: &[Op], tree: &Tree, top: DatasetId) -> Rescheduling {
        let mut after = tree.clone();
        ops.iter().for_each(|op| _ = after.apply(op, &mut Vec::new()));
        let top = if after.datasets.exists(top) { top } else { DatasetId::POOL };
        let pairs =
            |part: &Part| Vec::from_iter(part.datasets.iter().map(|&dataset| (part.snapshot.id, dataset)));
        let mut doomed = expired(&after, top, None);
        if !doomed.is_empty() {
            let due_anyway: BTreeSet<_> =
                expired(tree, DatasetId::POOL, None).iter().flat_map(pairs).collect();
            doomed.retain(|part| !pairs(part).iter().all(|pair| due_anyway.contains(pair)));
        }
        let ends_grace =
            tree.safeguards.grace_since.is_some() && expired(&after, DatasetId::POOL, None).is_empty();
        Rescheduling { doomed: doomed.into_iter().map(|part| part.snapshot).collect(), ends_grace }
    }

    /// If it lets snapshots expire that are kept now, none expires for a day.
    pub fn record(&self, files: &mut Files) {
        update_safeguards(files, |safeguards| {
            if !self.doomed.is_empty() {
                safeguards.grace_since = Some(Time::now().seconds);
            } else if self.ends_grace {
                safeguards.grace_since = None;
            }
        });
    }
}

fn ops_to_schedule(tree: &Tree, schedule: Schedule) -> Vec<Op> {
    let ((shorter, yearly), snapshots) = (schedule.parts(), &tree.snapshots);
    let mut ops = vec![SnapshotOp::Terms(Terms { schedule: shorter, ..(*snapshots.terms).clone() }).into()];
    if yearly != snapshots.more_terms.yearly {
        ops.push(SnapshotOp::MoreTerms(MoreTerms { yearly, ..snapshots.more_terms }).into());
    }
    ops
}

impl Manager {
    fn rescheduling(&self, schedule: Schedule) -> Rescheduling {
        let tree = self.tree();
        Rescheduling::by(&ops_to_schedule(&tree, schedule), &tree, DatasetId::POOL)
    }

    /// The snapshots that `schedule` would expire as the pool's, and that the present one keeps.
    pub fn cost_of_schedule(&self, schedule: Schedule) -> Vec<Arc<Snapshot>> {
        self.rescheduling(schedule).doomed
    }

    /// What only the day of grace keeps, and when that ends.
    pub fn spared(&self) -> Option<(Vec<Part>, i64)> {
        let since = self.store().tree().safeguards.grace_since?;
        Some((expired(&self.tree(), DatasetId::POOL, None), since.saturating_add(GRACE)))
    }

    /// That of the pool.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        if self.store().tree().snapshots.schedule() == schedule {
            return Ok(());
        }
        let rescheduling = self.rescheduling(schedule);
        self.open.require(Feature::Snapshots)?;
        if schedule.parts().1 > 0 {
            self.open.require(Feature::Datasets)?;
        }
        if !rescheduling.doomed.is_empty() {
            self.open.require(Feature::Safeguards)?;
        }
        self.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            ops_to_schedule(files.tree(), schedule).into_iter().for_each(|op| files.record(op));
            rescheduling.record(files);
            Result::Ok(())
        })?;
        Ok(self.store().log.commit(Scope::Metadata, Until::Durable)?)
    }

    /// Deletes what the schedules do not keep. It needs the turn.
    pub(super) fn expire_by_schedule(&self, tree: Tree, after_jump: SnapshotId) -> Result<()> {
        let parts = expired(&tree, DatasetId::POOL, Some(after_jump));
        drop(tree);
        self.expire(parts, |tree, part| {
            let by = format!("by the schedule {}", tree.schedule_of(part.datasets[0]).0);
            if part.datasets[0] == DatasetId::POOL {
                by
            } else {
                format!("for {}, {by}", text::count(part.datasets.len(), "dataset"))
            }
        })
    }

    /// The same for a replica, which may never be mounted and so have no timer. Nothing watches its clock then,
    /// and a day of grace ends only when the `source_date` agrees.
    pub(super) fn thin(&self, source_date: i64) -> Result<()> {
        let (grace, now) = (self.store().tree().safeguards.grace_since, Time::now().seconds);
        match grace {
            _ if self.has_timer.load(Ordering::Relaxed) => {}
            Some(since) if now < since => self.move_grace(since, Some(now))?,
            Some(since) if now.min(source_date).saturating_sub(since) >= GRACE => {
                self.move_grace(since, None)?
            }
            _ => {}
        }
        let tree = self.tree();
        if !tree.snapshots.is_replica() || tree.safeguards.grace_since.is_some() {
            return Ok(());
        }
        let next = tree.snapshots.next_id();
        self.expire_by_schedule(tree, next)
    }

    /// Ends the grace that began at `from`, or has it begin again. A newer one stays.
    pub(super) fn move_grace(&self, from: i64, to: Option<i64>) -> Result<()> {
        self.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            if files.tree().safeguards.grace_since == Some(from) {
                update_safeguards(files, |safeguards| safeguards.grace_since = to);
            }
            Ok(())
        })
    }
}
