//! The source's part in `replicate`: what to send to a replica, and which snapshots to hold for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::admin::Naming;
use super::detours::{Route, Setback};
use super::failback::Failback;
use super::holdings::ReplicaHoldings;
use super::known::Known;
use super::scope::Selection;
use super::send::paths_of;
use super::sender::is_still_damaged;
use super::{
    Damage, Listing, Manager, Part, Report, Result, Run, Secrecy, StreamSpec, quoted, tracking, update_intake,
};
use crate::jobs::refuse;
use crate::meta::Tree;
use crate::meta::datasets::DatasetId;
use crate::meta::replicas::Gap;
use crate::meta::snapshots::{Origin, Snapshot, SnapshotId, SnapshotOp};
use crate::pool::PoolId;
use crate::store::{Cost, Patience, Scope, Until};

/// Later ones may expire, or a replica that is stuck would keep them all. A run that gets on doubles it, up to the second.
pub const HELD_AT_ONCE: (usize, usize) = (16, 4096);

/// What a source is asked for a plan.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inquiry {
    pub place: String,
    pub replica: Listing,
    pub secrecy: Option<Secrecy>,
    pub run: Run,
    /// Whether it goes on although that costs something.
    pub is_agreed: bool,
    pub damage: Damage,
    pub most_held: usize,
    pub setbacks: Vec<Setback>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Planned {
    /// To be agreed to first.
    Cost(String),
    /// The other pool is no replica now, but has a snapshot of this one.
    Failback(Failback),
    Transfer(Box<Transfer>),
}

/// What brings a replica up to date. The daemon of an earlier release gives only the first five.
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
    /// What the replica has, if it takes streams of the later versions.
    #[serde(default)]
    pub known: Option<Known>,
    /// Snapshots that are passed over, because they have the files of a dataset that is not to be sent. Each with its path.
    #[serde(default)]
    pub withheld: Vec<(String, String)>,
    /// Snapshots that would bar the way, each with the reason.
    #[serde(default)]
    pub passed_over: Vec<(String, String)>,
    /// If nothing is to be sent: the paths that the replica still lacks.
    #[serde(default)]
    pub left_out: Vec<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Of files, for a dry run.
    #[serde(default)]
    pub bytes: u64,
}

/// A replica as its source sees it.
struct Peer<'a> {
    listing: &'a Listing,
    holdings: ReplicaHoldings,
}

impl Peer<'_> {
    /// The snapshots that both have, in its order, each with its index there.
    fn shared<'t>(&self, tree: &'t Tree) -> Vec<(usize, &'t Arc<Snapshot>)> {
        let all = self.holdings.snapshots.iter().enumerate();
        all.filter_map(|(index, theirs)| Some((index, tree.snapshots.with_uid(theirs.id.parse().ok()?)?)))
            .collect()
    }

    /// The last snapshot that it got, of those that the source still has, and all of those up to that.
    fn common<'t>(
        &self,
        tree: &'t Tree,
        selection: &Selection,
    ) -> Result<(Option<&'t Arc<Snapshot>>, Known)> {
        let shared = self.shared(tree);
        let base = shared.last().map(|entry| entry.1);
        let mut known = Known::default();
        for &(index, snapshot) in shared.iter().filter(|entry| Some(entry.1.id) <= base.map(|base| base.id)) {
            known.add(tree, selection, snapshot.id, self.holdings.datasets(&self.holdings.snapshots[index]));
        }
        // After a change of source the two may have them in different orders.
        let is_in_order = shared.is_sorted_by_key(|entry| entry.1.id);
        for gap in &self.holdings.gaps {
            let [start, end] = [gap.snapshots.start, gap.snapshots.end]
                .map(|at| shared.partition_point(|entry| entry.0 < at));
            if start < end {
                let (first, last) = if is_in_order {
                    (shared[start].1.id, shared[end - 1].1.id)
                } else {
                    (SnapshotId(0), tree.snapshots.terms.last_id)
                };
                known.gaps.insert(gap.ino, Gap { first, last, damaged_at: gap.damaged_at });
            }
        }
        if !self.holdings.snapshots.is_empty() && known.patches(tree, selection, SnapshotId::END).is_empty() {
            return refuse("the replica has no snapshot in common with this pool, and its own are never replaced; replicate into a new pool".to_owned());
        }
        Ok((base, known))
    }

    /// If the last that it has got is not the `base`.
    fn about_later_snapshots(&self, base: Option<&Arc<Snapshot>>, is_idle: bool) -> Option<String> {
        let (base, last) = (base?, self.holdings.snapshots.last()?);
        if last.id == base.uid.to_string() || last.name.starts_with("before-rewind-") {
            return None;
        }
        let then = if is_idle {
            "it goes on showing that"
        } else {
            "that stays, and it will show this pool's files"
        };
        Some(format!(
            "the replica has got {} since, which this pool lacks; {then}. It may follow another source too",
            quoted(&last.name)
        ))
    }

    /// For each of its snapshots' names, the datasets that have one.
    fn names(&self) -> Names<'_> {
        let mut names: BTreeMap<&str, Vec<&BTreeSet<DatasetId>>> = BTreeMap::new();
        for theirs in &self.holdings.snapshots {
            names.entry(&theirs.name).or_default().push(self.holdings.datasets(theirs));
        }
        Names(names)
    }
}

struct Names<'a>(BTreeMap<&'a str, Vec<&'a BTreeSet<DatasetId>>>);

impl Names<'_> {
    fn has(&self, name: &str, datasets: &BTreeSet<DatasetId>) -> bool {
        self.0.get(name).into_iter().flatten().any(|theirs| !theirs.is_disjoint(datasets))
    }
}

/// The source's side of sending to one place.
pub struct Replication<'a> {
    pub manager: &'a Manager,
    pub place: &'a str,
    /// The pool, or the dataset that is sent alone.
    pub top: DatasetId,
}

impl Replication<'_> {
    /// Whether the newest snapshot has all that is sent as it is, and can be the replica's last.
    fn is_unchanged(&self, peer: &Peer, damage: Damage) -> bool {
        self.manager.fs.collect_mapped_pages();
        let (being_written, tree) = self.manager.being_written();
        let selection = Selection::replicated(&tree, self.top);
        let Some(newest) =
            tree.snapshots.iter().rfind(|snapshot| !selection.part_of(&tree, snapshot).is_empty())
        else {
            return false;
        };
        let is_unchanged = |&dataset: &DatasetId| {
            tree.snapshots.covers.has(newest.id, dataset)
                && !being_written.contains(&dataset)
                && !tree.snapshots_of(dataset).has_changed_since(newest.id)
        };
        let part = selection.part_of(&tree, newest);
        let is_a_dataset = |id: &&DatasetId| **id != DatasetId::POOL;
        let stays_left_out = |(ino, offset)| {
            damage == Damage::IsLeftOut && is_still_damaged(self.manager, newest.id, ino, offset)
        };
        let can_be_last = || match peer.holdings.snapshots.last() {
            Some(last) if last.id == newest.uid.to_string() => {
                peer.holdings.datasets(last).iter().filter(is_a_dataset).eq(part.iter().filter(is_a_dataset))
                    && peer.holdings.damaged().all(stays_left_out)
            }
            _ => {
                !peer.names().has(&newest.name, &part)
                    && selection.unsent(&tree).within(newest, &part).is_none()
            }
        };
        selection.datasets.iter().all(is_unchanged) && can_be_last()
    }

    /// The tree, with a snapshot of the present if one is needed. For a dry run only this copy gets that.
    fn tree_with_the_goal(&self, peer: &Peer, inquiry: &Inquiry) -> Result<Tree> {
        let (manager, store) = (self.manager, self.manager.store());
        let is_replica = store.tree().snapshots.is_replica();
        if is_replica || self.is_unchanged(peer, inquiry.damage) {
            return Ok(manager.tree());
        }
        let names = Vec::from_iter(peer.holdings.snapshots.iter().map(|theirs| &*theirs.name));
        let all = |tree: &Tree| Vec::from_iter(Selection::replicated(tree, self.top).datasets);
        if inquiry.run == Run::Real {
            manager.take(&Naming::ByTime(&names), Origin::Replicate, |tree| vec![all(tree)])?;
            return Ok(manager.tree());
        }
        if store.is_writable() {
            store.log.commit(Scope::Everything, Until::Durable)?;
        }
        let mut tree = manager.tree();
        let snapshot =
            manager.plan_snapshot(&tree, &all(&tree), &Naming::ByTime(&names), Origin::Replicate)?;
        _ = tree.apply(&SnapshotOp::taking(snapshot, all(&tree)).into(), &mut Vec::new());
        Ok(tree)
    }

    /// Takes a snapshot if anything has changed, and holds what the transfer cannot do without.
    pub fn plan(&self, inquiry: &Inquiry) -> Result<Planned> {
        let peer = Peer { listing: &inquiry.replica, holdings: ReplicaHoldings::by(&inquiry.replica) };
        let tree = self.manager.tree();
        let replica = self.check_replica(&tree, &peer, inquiry)?;
        let cost = inquiry.secrecy.as_ref().map(|secrecy| self.cost(secrecy)).transpose()?.flatten();
        if let Some(cost) = cost.clone().filter(|_| !inquiry.is_agreed) {
            return Ok(Planned::Cost(cost));
        }
        if !peer.listing.replica && !peer.listing.empty {
            return self.failback(&tree, &peer).map(Planned::Failback);
        }
        self.check_datasets(&tree, &peer)?;
        peer.common(&tree, &Selection::replicated(&tree, self.top))?;
        drop(tree);
        let mut warnings = Vec::from_iter(cost);
        if inquiry.run == Run::Real {
            inquiry.secrecy.iter().try_for_each(|secrecy| self.note_secrecy(secrecy))?;
            warnings.extend(self.manager.tracker.meet(self.manager, self.place, replica, self.top)?);
        }
        let tree = self.tree_with_the_goal(&peer, inquiry)?;
        let transfer = self.transfer(&tree, &peer, inquiry, replica)?;
        Ok(Planned::Transfer(Box::new(Transfer {
            warnings: [warnings, transfer.warnings].concat(),
            ..transfer
        })))
    }

    fn transfer(&self, tree: &Tree, peer: &Peer, inquiry: &Inquiry, replica: PoolId) -> Result<Transfer> {
        let selection = Selection::replicated(tree, self.top);
        let (base, known) = peer.common(tree, &selection)?;
        let (unsent, names) = (selection.unsent(tree), peer.names());
        let (mut pending, mut skipped, mut withheld) = (Vec::new(), Vec::new(), Vec::new());
        for snapshot in tree.snapshots.iter_from(base.map_or(SnapshotId(0), |base| SnapshotId(base.id.0 + 1)))
        {
            let part = selection.part_of(tree, snapshot);
            if names.has(&snapshot.name, &part) {
                skipped.push(snapshot);
            } else if let Some(dataset) = unsent.within(snapshot, &part) {
                withheld.push((snapshot.name.clone(), super::path_of(tree, dataset)));
            } else if !part.is_empty() {
                pending.push(snapshot);
            }
        }
        // Only a source that is itself a replica cannot take one with a free name.
        if let Some(newest) =
            skipped.last().filter(|last| pending.last().is_none_or(|sent| sent.id < last.id))
        {
            return refuse(format!(
                "this pool shows {}, and the other has another snapshot with that name; delete that one there, or run this again after the next snapshot has come",
                quoted(&newest.name)
            ));
        }
        let is_whole = |snapshot: &&Arc<Snapshot>| {
            selection.is_whole(tree, snapshot, &selection.part_of(tree, snapshot))
        };
        let last_whole = pending.iter().copied().rfind(is_whole).map(|last| last.id);
        let unfinished = peer.listing.unfinished.as_ref();
        let mut route = Route {
            manager: self.manager,
            tree,
            selection: &selection,
            known: &known,
            unfinished,
            pending,
            passed_over: Vec::new(),
        };
        inquiry.setbacks.iter().try_for_each(|setback| route.avoid(setback))?;
        route.resume(last_whole, &self.manager.tracker.held_for_others(tree, replica));
        let pending = &route.pending;
        let Some(goal) = pending.last().copied().or(base) else {
            return refuse("this replica has received no snapshot yet, so it has none to pass on".to_owned());
        };
        let bases = [base].into_iter().chain(pending.iter().copied().map(Some));
        let spec = |(snapshot, since): (&&Arc<Snapshot>, Option<&Arc<Snapshot>>)| StreamSpec {
            name: snapshot.name.clone(),
            since: since.map(|since| since.name.clone()),
            id: Some(snapshot.id),
            ..Default::default()
        };
        let mut specs: Vec<StreamSpec> = pending.iter().zip(bases).map(spec).collect();
        if let Some(next) = pending.first().and_then(|first| route.progress(first)) {
            (specs[0].start, specs[0].left_out) = (next, peer.holdings.left_out.clone());
        }
        let held = pending.len().min(inquiry.most_held.clamp(1, HELD_AT_ONCE.1));
        let mut bytes = 0;
        if inquiry.run == Run::Real {
            let bases = known.patches(tree, &selection, SnapshotId::END).into_iter().map(|patch| patch.0);
            let needed = base
                .into_iter()
                .chain(pending[..held].iter().copied())
                .chain([goal])
                .map(|snapshot| snapshot.id);
            self.hold(replica, needed.chain(bases).collect())?;
            drop_spent(self.manager, goal.id, &pending.iter().map(|snapshot| snapshot.id).collect())?;
        } else {
            bytes = route.bytes();
        }
        let lacking = peer.holdings.damaged().filter(|_| pending.is_empty()).map(|(ino, _)| (ino, goal.id));
        Ok(Transfer {
            specs,
            held,
            skipped: skipped.into_iter().map(|snapshot| snapshot.name.clone()).collect(),
            goal: (goal.id, goal.name.clone()),
            replica,
            withheld,
            passed_over: route
                .passed_over
                .iter()
                .map(|(name, why)| (name.clone(), (*why).to_owned()))
                .collect(),
            left_out: paths_of(tree, &lacking.collect()),
            warnings: Vec::from_iter(peer.about_later_snapshots(base, pending.is_empty())),
            bytes,
            known: peer.listing.holdings.as_ref().map(|_| known.clone()),
        })
    }

    fn failback(&self, tree: &Tree, peer: &Peer) -> Result<Failback> {
        let is_of_the_pool = |&(index, snapshot): &(usize, &Arc<Snapshot>)| {
            tree.snapshots.covers.has(snapshot.id, DatasetId::POOL)
                && peer.holdings.datasets(&peer.holdings.snapshots[index]).contains(&DatasetId::POOL)
        };
        let why = match peer.shared(tree).into_iter().rfind(is_of_the_pool) {
            None => {
                "the other pool has files or snapshots of its own; replicate into a new pool, made with `regenctl create`"
            }
            Some(_) if tree.snapshots.is_replica() => {
                "this pool is a replica, and the other is not; to change sides, run `regenctl promote` on this one first"
            }
            Some(_) if self.top != DatasetId::POOL => {
                "the other pool has files of its own, and only a whole pool can make it a replica again; name the pool, or replicate into a new one"
            }
            Some(_) if peer.listing.holdings.is_none() => {
                "the other pool has files of its own, and its regenfs is of an earlier release, which has no --rewind; upgrade it there, or replicate into a new pool"
            }
            Some((_, base)) => return Ok(Failback::to(self.manager.store().pool.id, tree, base)),
        };
        refuse(why.to_owned())
    }

    fn check_datasets(&self, tree: &Tree, peer: &Peer) -> Result<()> {
        if peer.listing.holdings.is_none() && tree.datasets.are_in_use() {
            return refuse(
                "this pool has datasets, and the regenfs of the other knows none; upgrade it there"
                    .to_owned(),
            );
        }
        match peer.holdings.replica_of.unwrap_or(DatasetId::POOL) {
            theirs if theirs == self.top || peer.holdings.snapshots.is_empty() => Ok(()),
            theirs => refuse(format!(
                "that is a replica of {}; name that, or replicate into a new pool",
                super::path_of(tree, theirs)
            )),
        }
    }

    fn check_replica(&self, tree: &Tree, peer: &Peer, inquiry: &Inquiry) -> Result<PoolId> {
        let why = match peer.listing.pool_id() {
            None => "the other pool's answer makes no sense; is its regenctl another program?",
            Some(id) if id == self.manager.store().pool.id => {
                "that is the pool itself, or a copy of its disks; replicate into a new pool, made with `regenctl create`"
            }
            Some(_) if peer.listing.receiving && inquiry.run == Run::Real => {
                "the replica is receiving another stream; try again when that has ended"
            }
            Some(_) if peer.listing.holdings.is_none() && inquiry.damage == Damage::IsLeftOut => {
                "the regenfs of the replica is of an earlier release, which has no --skip-damaged; upgrade it there"
            }
            Some(id) => return self.manager.tracker.check_has_room(tree, id).map(|()| id),
        };
        refuse(why.to_owned())
    }

    /// Remembers how a run has ended. After one that ended well, only its goal is held.
    pub fn conclude(&self, report: &Report) -> Result<()> {
        if let (Some(replica), Ok(goal)) = (report.replica, &report.result) {
            self.manager.tracker.check_has_room(&self.manager.tree(), replica)?;
            self.hold(replica, [*goal].into())?;
            drop_spent(self.manager, *goal, &BTreeSet::new())?;
        }
        self.manager.tracker.report(self.manager, report)
    }

    /// Drops the records and the holds of all pools that have been at this place.
    pub fn forget(&self) -> Result<()> {
        self.manager.tracker.forget(self.manager, self.place)?;
        drop_spent(self.manager, SnapshotId::END, &BTreeSet::new())
    }

    /// Makes these the snapshots that a replica needs, as of the next commit.
    fn hold(&self, replica: PoolId, needed: BTreeSet<SnapshotId>) -> Result<()> {
        self.manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            tracking::hold(files, replica, self.place, needed);
            update_intake(files, |intake| _ = intake.former_replica.take_if(|former| *former == replica));
            Ok(())
        })
    }
}

/// Deletes the snapshots that `replicate` took before `first`, unless they are `pending` or held, and commits.
fn drop_spent(manager: &Manager, first: SnapshotId, pending: &BTreeSet<SnapshotId>) -> Result<()> {
    let tree = manager.tree();
    let is_spent = |snapshot: &&Arc<Snapshot>| {
        snapshot.origin == Origin::Replicate && snapshot.id < first && !pending.contains(&snapshot.id)
    };
    let parts = tree.snapshots.iter().filter(is_spent).map(|snapshot| Part::whole(&tree, snapshot)).collect();
    drop(tree);
    manager.expire(parts, |_, _| "since no replica goes on from it".to_owned())?;
    Ok(manager.store().log.commit(Scope::Metadata, Until::Durable)?)
}
