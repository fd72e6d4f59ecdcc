//! The source's part in `replicate`: what to send to a replica, and which snapshots to hold for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::admin::Naming;
use super::holdings::ReplicaHoldings;
use super::scope::{Known, Selection};
use super::send::Outline;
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
    /// What the replica has, if it takes streams of version 2.
    #[serde(default)]
    pub known: Option<Known>,
    /// Snapshots that are passed over, because they have the files of a dataset that is not to be sent. Each with its path.
    #[serde(default)]
    pub withheld: Vec<(String, String)>,
}

/// A replica as its source sees it.
struct Peer<'a> {
    listing: &'a Listing,
    holdings: ReplicaHoldings,
}

impl Peer<'_> {
    /// The last snapshot that it got, of those that the source still has, and all of those up to that.
    fn common<'t>(
        &self,
        tree: &'t Tree,
        selection: &Selection,
    ) -> Result<(Option<&'t Arc<Snapshot>>, Known)> {
        let own: BTreeMap<String, _> = tree.snapshots.iter().map(|one| (one.uid.to_string(), one)).collect();
        let shared = || {
            self.holdings
                .snapshots
                .iter()
                .filter_map(|theirs| Some((*own.get(&theirs.id)?, self.holdings.datasets(theirs))))
        };
        let base = shared().next_back().map(|entry| entry.0);
        let mut known = Known::default();
        shared()
            .filter(|entry| Some(entry.0.id) <= base.map(|base| base.id))
            .for_each(|(snapshot, has)| known.add(tree, selection, snapshot.id, has));
        if !self.holdings.snapshots.is_empty() && known.patches(tree, selection, SnapshotId::END).is_empty() {
            return refuse("the replica has no snapshot in common with this pool, and its own are never replaced; replicate into a new pool".to_owned());
        }
        Ok((base, known))
    }

    /// Whether it has a snapshot of that name for any of `datasets`.
    fn has_name(&self, name: &str, datasets: &BTreeSet<DatasetId>) -> bool {
        let mut namesakes = self.holdings.snapshots.iter().filter(|theirs| theirs.name == name);
        namesakes.any(|theirs| !self.holdings.datasets(theirs).is_disjoint(datasets))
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
    /// Takes a snapshot of all that is sent, unless the newest has that as it is and can be the replica's last.
    fn take_if_changed(&self, peer: &Peer) -> Result<()> {
        self.manager.fs.collect_mapped_pages();
        let (being_written, tree) = self.manager.being_written();
        let selection = Selection::replicated(&tree, self.top);
        let newest = tree.snapshots.iter().rfind(|snapshot| !selection.part_of(&tree, snapshot).is_empty());
        let is_current = |snapshot: &Arc<Snapshot>| {
            let is_unchanged = |&dataset: &DatasetId| {
                tree.snapshots.covers.has(snapshot.id, dataset)
                    && !being_written.contains(&dataset)
                    && !tree.snapshots_of(dataset).has_changed_since(snapshot.id)
            };
            let part = selection.part_of(&tree, snapshot);
            let can_be_last = match peer.holdings.snapshots.last() {
                Some(last) if last.id == snapshot.uid.to_string() => peer
                    .holdings
                    .datasets(last)
                    .iter()
                    .filter(|id| **id != DatasetId::POOL)
                    .eq(part.iter().filter(|id| **id != DatasetId::POOL)),
                _ => {
                    !peer.has_name(&snapshot.name, &part)
                        && selection.unsent(&tree).within(snapshot, &part).is_none()
                }
            };
            can_be_last && selection.datasets.iter().all(is_unchanged)
        };
        if !newest.is_some_and(is_current) {
            drop(tree);
            let names = Vec::from_iter(peer.holdings.snapshots.iter().map(|theirs| &*theirs.name));
            let all =
                |tree: &Tree| vec![Selection::replicated(tree, self.top).datasets.into_iter().collect()];
            self.manager.take(&Naming::ByTime(&names), Origin::Replicate, all)?;
        }
        Ok(())
    }

    /// Takes a snapshot if anything has changed, and holds what the transfer cannot do without.
    pub fn plan_transfer(&self, replica: &Listing) -> Result<Transfer> {
        let peer = Peer { listing: replica, holdings: ReplicaHoldings::by(replica) };
        let id = self.check_replica(replica)?;
        let tree = self.manager.tree();
        self.check_datasets(&tree, &peer)?;
        peer.common(&tree, &Selection::replicated(&tree, self.top))?;
        let is_replica = tree.snapshots.is_replica();
        drop(tree);
        if !is_replica {
            self.take_if_changed(&peer)?;
        }
        let tree = self.manager.tree();
        let selection = Selection::replicated(&tree, self.top);
        let (base, known) = peer.common(&tree, &selection)?;
        let unsent = selection.unsent(&tree);
        let (mut pending, mut skipped, mut withheld) = (Vec::new(), Vec::new(), Vec::new());
        for snapshot in tree.snapshots.iter_from(base.map_or(SnapshotId(0), |base| SnapshotId(base.id.0 + 1)))
        {
            let part = selection.part_of(&tree, snapshot);
            if peer.has_name(&snapshot.name, &part) {
                skipped.push(snapshot);
            } else if let Some(dataset) = unsent.within(snapshot, &part) {
                withheld.push((snapshot.name.clone(), super::path_of(&tree, dataset)));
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
        // One that an earlier run took is worth sending only if it has been begun.
        let is_whole = |snapshot: &&Arc<Snapshot>| {
            selection.is_whole(&tree, snapshot, &selection.part_of(&tree, snapshot))
        };
        let last_whole = pending.iter().copied().rfind(is_whole).map(|last| last.id);
        let is_begun =
            |snapshot: &Snapshot| replica.unfinished.as_ref().is_some_and(|part| part.name == snapshot.name);
        pending.retain(|snapshot| {
            snapshot.origin != Origin::Replicate || Some(snapshot.id) >= last_whole || is_begun(snapshot)
        });
        let Some(goal) = pending.last().copied().or(base) else {
            return refuse("this replica has received no snapshot yet, so it has none to pass on".to_owned());
        };
        let bases = [base].into_iter().chain(pending.iter().copied().map(Some));
        let spec = |(snapshot, since): (&&Arc<Snapshot>, Option<&Arc<Snapshot>>)| StreamSpec {
            name: snapshot.name.clone(),
            since: since.map(|since| since.name.clone()),
            start: Default::default(),
            id: Some(snapshot.id),
        };
        let mut specs: Vec<StreamSpec> = pending.iter().zip(bases).map(spec).collect();
        // Only the first can go on, since it would make the replica drop its part of a later one.
        if let Some((first, unfinished)) = pending.first().zip(replica.unfinished.as_ref()) {
            let Outline { header, coverage, .. } = Outline::of(&tree, &selection, &known, first);
            if unfinished.id == coverage.attempt(&header).to_string()
                && unfinished.since == header.base.map(|base| base.0.to_string())
            {
                specs[0].start = unfinished.next;
            }
        }
        let held = pending.len().min(HELD_AT_ONCE);
        let bases = known.patches(&tree, &selection, SnapshotId::END).into_iter().map(|patch| patch.0);
        let needed =
            base.into_iter().chain(pending[..held].iter().copied()).chain([goal]).map(|snapshot| snapshot.id);
        self.hold(id, needed.chain(bases).collect())?;
        self.drop_spent(goal.id, &pending)?;
        self.manager.store().log.commit(Scope::Metadata, Until::Durable)?;
        let skipped = skipped.into_iter().map(|snapshot| snapshot.name.clone()).collect();
        let known = replica.holdings.as_ref().map(|_| known);
        Ok(Transfer {
            specs,
            held,
            skipped,
            goal: (goal.id, goal.name.clone()),
            replica: id,
            known,
            withheld,
        })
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
