//! The source's part in `replicate`: what to send to a replica, and which snapshots to hold for it.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::admin::Naming;
use super::{Listing, Manager, Result, StreamSpec, quoted, update_terms};
use crate::jobs::refuse;
use crate::meta::Tree;
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{Hold, Origin, Snapshot, SnapshotId};
use crate::pool::PoolId;
use crate::store::{Cost, Patience, Scope, Until};

const MAX_REPLICAS: usize = 256;
const MAX_PLACE: usize = 4096;
/// Later ones may expire, or a replica that is stuck would keep them all.
const HELD_AT_ONCE: usize = 16;

/// What brings a replica up to date.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transfer {
    #[serde(rename = "parcels")]
    pub specs: Vec<StreamSpec>,
    /// How many of them are held, and so may be sent before the next plan. A transfer can stop after any of those.
    pub held: usize,
    /// Snapshots that are passed over, because the replica has others with their names.
    pub skipped: Vec<String>,
    /// The snapshot that the replica has then, and its name.
    pub goal: (SnapshotId, String),
    pub replica: PoolId,
}

/// The last snapshot that the replica got, of those that the source still has.
fn common_base<'a>(tree: &'a Tree, replica: &Listing) -> Result<Option<&'a Arc<Snapshot>>> {
    let own: std::collections::BTreeMap<String, _> =
        tree.snapshots.iter().map(|one| (one.uid.to_string(), one)).collect();
    let base = replica.snapshots.iter().rev().find_map(|theirs| own.get(&theirs.id).copied());
    if base.is_none() && !replica.snapshots.is_empty() {
        return refuse("the replica has no snapshot in common with this pool, and its own are never replaced; replicate into a new pool".to_owned());
    }
    Ok(base)
}

/// The source's side of sending to one place.
pub struct Replication<'a> {
    pub manager: &'a Manager,
    pub place: &'a str,
}

impl Replication<'_> {
    /// Takes a snapshot if anything has changed, and holds what the transfer cannot do without.
    pub fn plan_transfer(&self, replica: &Listing) -> Result<Transfer> {
        let id = self.check_replica(replica)?;
        let names: BTreeSet<&str> = replica.snapshots.iter().map(|theirs| &*theirs.name).collect();
        let is_goal = |snapshot: &Snapshot| {
            !names.contains(&*snapshot.name)
                || replica.snapshots.last().is_some_and(|last| last.id == snapshot.uid.to_string())
        };
        let tree = self.manager.tree();
        common_base(&tree, replica)?;
        let newest =
            tree.snapshots.iter().next_back().filter(|newest| is_goal(newest)).map(|newest| newest.id);
        let is_replica = tree.snapshots.is_replica();
        drop(tree);
        if !is_replica {
            self.manager.fs.collect_mapped_pages();
            let (being_written, tree) = self.manager.being_written();
            if !being_written.is_empty()
                || newest.is_none_or(|newest| tree.snapshots_of(DatasetId::POOL).has_changed_since(newest))
            {
                self.manager.take(
                    &Naming::ByTime(&Vec::from_iter(names.iter().copied())),
                    Origin::Replicate,
                    |_| vec![vec![DatasetId::POOL]],
                )?;
            }
        }
        let tree = self.manager.tree();
        let base = common_base(&tree, replica)?;
        let later = tree.snapshots.iter_from(base.map_or(SnapshotId(0), |base| SnapshotId(base.id.0 + 1)));
        let (skipped, mut pending): (Vec<_>, Vec<_>) =
            later.partition(|snapshot| names.contains(&*snapshot.name));
        // Only a source that is itself a replica cannot take one with a free name.
        if let Some(newest) =
            skipped.last().filter(|last| pending.last().is_none_or(|sent| sent.id < last.id))
        {
            return refuse(format!(
                "this pool shows {}, and the other has another snapshot with that name; delete that one there, or run this again after the next snapshot has come",
                quoted(&newest.name)
            ));
        }
        // One that an earlier run took is worth sending only if it has been begun.
        let last = pending.last().map(|last| last.id);
        let is_begun = |snapshot: &Snapshot| {
            replica.unfinished.as_ref().is_some_and(|part| part.id == snapshot.uid.to_string())
        };
        pending.retain(|snapshot| {
            snapshot.origin != Origin::Replicate || Some(snapshot.id) == last || is_begun(snapshot)
        });
        let Some(goal) = pending.last().copied().or(base) else {
            return refuse("this replica has received no snapshot yet, so it has none to pass on".to_owned());
        };
        let bases = [base].into_iter().chain(pending.iter().copied().map(Some));
        let spec = |(snapshot, since): (&&Arc<Snapshot>, Option<&Arc<Snapshot>>)| {
            let unfinished = replica.unfinished.as_ref().filter(|unfinished| {
                unfinished.id == snapshot.uid.to_string()
                    && unfinished.since == since.map(|since| since.uid.to_string())
            });
            let start = unfinished.map(|unfinished| unfinished.next).unwrap_or_default();
            StreamSpec { name: snapshot.name.clone(), since: since.map(|since| since.name.clone()), start }
        };
        let mut specs: Vec<StreamSpec> = pending.iter().zip(bases).map(spec).collect();
        // The first would make the replica drop its part of a later one.
        specs.iter_mut().skip(1).for_each(|spec| spec.start = Default::default());
        let held = pending.len().min(HELD_AT_ONCE);
        let needed =
            base.into_iter().chain(pending[..held].iter().copied()).chain([goal]).map(|snapshot| snapshot.id);
        self.hold(id, needed.collect())?;
        self.drop_spent(goal.id, &pending)?;
        self.manager.store().log.commit(Scope::Metadata, Until::Durable)?;
        let skipped = skipped.into_iter().map(|snapshot| snapshot.name.clone()).collect();
        Ok(Transfer { specs, held, skipped, goal: (goal.id, goal.name.clone()), replica: id })
    }

    fn check_replica(&self, replica: &Listing) -> Result<PoolId> {
        let Ok(id) = u128::from_str_radix(&replica.pool, 16).map(|id| PoolId(id.to_be_bytes())) else {
            return refuse(
                "the other pool's answer makes no sense; is its regenctl another program?".to_owned(),
            );
        };
        let holds = self.manager.store().tree().snapshots.terms.holds.clone();
        let why = match () {
            () if id == self.manager.store().pool.id => {
                "that is the pool itself, or a copy of its disks; replicate into a new pool, made with `regenctl create`"
            }
            () if !replica.replica && !replica.empty => {
                "the other pool has files or snapshots of its own; replicate into a new pool, made with `regenctl create`"
            }
            () if replica.receiving => {
                "the replica is receiving another stream; try again when that has ended"
            }
            () if holds.iter().filter(|hold| hold.replica != id).count() >= MAX_REPLICAS => {
                "this pool holds snapshots for too many replicas; delete those of one that is gone, with --force"
            }
            () => return Ok(id),
        };
        refuse(why.to_owned())
    }

    /// Holds only the goal of a transfer that has ended well.
    pub fn confirm_transfer(&self, replica: PoolId, goal: SnapshotId) -> Result<()> {
        self.hold(replica, [goal].into())?;
        self.drop_spent(goal, &[])?;
        Ok(self.manager.store().log.commit(Scope::Metadata, Until::Durable)?)
    }

    /// Deletes the snapshots that `replicate` took before `first`, unless they are `pending` or held.
    fn drop_spent(&self, first: SnapshotId, pending: &[&Arc<Snapshot>]) -> Result<()> {
        let tree = self.manager.tree();
        let spent = tree
            .snapshots
            .iter()
            .filter(|snapshot| snapshot.origin == Origin::Replicate && snapshot.id < first);
        let parts = spent
            .filter(|snapshot| !pending.contains(snapshot))
            .map(|snapshot| super::Part::whole(&tree, snapshot))
            .collect();
        self.manager.expire(parts, |_, _| "since no replica goes on from it".to_owned())
    }

    /// Makes these the snapshots that a replica needs, as of the next commit.
    fn hold(&self, replica: PoolId, needed: BTreeSet<SnapshotId>) -> Result<()> {
        let place = self.place[..self.place.floor_char_boundary(MAX_PLACE)].to_owned();
        self.manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            let snapshots =
                needed.into_iter().filter(|&id| files.tree().snapshots.get(id).is_some()).collect();
            let hold = Hold { replica, place, snapshots };
            update_terms(files, |terms| match terms.holds.iter_mut().find(|old| old.replica == replica) {
                Some(old) => *old = hold,
                None => terms.holds.push(hold),
            });
            Ok(())
        })
    }
}
