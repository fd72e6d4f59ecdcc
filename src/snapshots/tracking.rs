//! What a source remembers of its replicas, so that one which has stopped is not silent.
//!
//! A run that changes nothing but times and free bytes is remembered in memory until the pool is closed,
//! so a timer wakes no disk of a source that rests.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::scope::Selection;
use super::{Manager, Result, quoted, update_terms};
use crate::base::text;
use crate::jobs::refuse;
use crate::meta::datasets::DatasetId;
use crate::meta::replicas::{MAX_REPLICAS, MAX_TEXT, ReplicaHealth, ReplicaOp, ReplicaRecord};
use crate::meta::snapshots::{Hold, LEAP, SnapshotId};
use crate::meta::{Time, Tree};
use crate::pool::{EventKind, Feature, PoolId};
use crate::store::{Cost, Files, Patience, Scope, Until};

/// A pool that another has replaced may be one of several that take turns, at most once a quarter.
const DISPLACED_IS_KEPT_FOR: i64 = 100 * 86_400;

/// How a run has ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub place: String,
    /// If it was reached.
    pub replica: Option<PoolId>,
    pub health: Option<ReplicaHealth>,
    /// The snapshot that it has now, or the error.
    pub result: std::result::Result<SnapshotId, String>,
    pub left_out: u32,
    /// Whether nobody watches, so that a place which has never worked is worth remembering too.
    pub is_unattended: bool,
}

/// These fields are the JSON of `regenctl status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    pub place: String,
    pub pool: Option<String>,
    pub last_success_unix: Option<i64>,
    /// Of the last run, unless that ended well.
    pub last_error: Option<String>,
    pub last_error_unix: Option<i64>,
    /// Whether files have changed since its newest snapshot.
    pub behind: bool,
    /// These four are as it was last seen.
    pub healthy: Option<bool>,
    pub can_lose: Option<u32>,
    pub available_bytes: Option<u64>,
    pub stored_bytes: Option<u64>,
    pub files_left_out: u32,
    /// Whether another pool was in its place at the last run.
    pub displaced: bool,
}

/// The records as they are, beside those of the tree that they stand in for.
type Overlay = (Arc<Vec<ReplicaRecord>>, Vec<ReplicaRecord>);

#[derive(Default)]
pub struct Tracker(Mutex<Option<Overlay>>);

pub fn clip(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT)].to_owned()
}

/// Makes these the snapshots that a replica needs.
pub fn hold(files: &mut Files, replica: PoolId, place: &str, needed: impl IntoIterator<Item = SnapshotId>) {
    let snapshots = needed.into_iter().filter(|&id| files.tree().snapshots.get(id).is_some()).collect();
    let hold = Hold { replica, place: clip(place), snapshots };
    update_terms(files, |terms| match terms.holds.iter_mut().find(|old| old.replica == replica) {
        Some(old) => *old = hold,
        None => terms.holds.push(hold),
    });
}

/// With one for each hold that an earlier release has made.
fn with_holds(tree: &Tree, mut records: Vec<ReplicaRecord>) -> Vec<ReplicaRecord> {
    for hold in &tree.snapshots.terms.holds {
        if !records.iter().any(|record| record.pool == Some(hold.replica)) {
            records.push(ReplicaRecord {
                place: hold.place.clone(),
                pool: Some(hold.replica),
                ..Default::default()
            });
        }
    }
    records
}

/// Forgets replicas, and ends their holds.
pub fn drop_replicas(files: &mut Files, test: impl Fn(&ReplicaRecord) -> bool) {
    let before = files.tree().replicas.records.clone();
    let gone = Vec::from_iter(with_holds(files.tree(), before.to_vec()).into_iter().filter(&test));
    update_terms(files, |terms| {
        terms.holds.retain(|hold| gone.iter().all(|gone| gone.pool != Some(hold.replica)))
    });
    if before.iter().any(&test) {
        files.record(
            ReplicaOp::Records(Arc::new(before.iter().filter(|record| !test(record)).cloned().collect()))
                .into(),
        );
    }
}

/// What is worth a commit.
fn gist(record: &ReplicaRecord) -> ReplicaRecord {
    let coarse = |health: ReplicaHealth| ReplicaHealth {
        available_bytes: health.is_nearly_full().into(),
        stored_bytes: 0,
        ..health
    };
    ReplicaRecord {
        last_success: record.last_success.map(|(_, snapshot)| (0, snapshot)),
        last_error: record.last_error.clone().map(|(_, error)| (0, error)),
        health: record.health.map(coarse),
        ..record.clone()
    }
}

fn is_behind(tree: &Tree, being_written: &BTreeSet<DatasetId>, record: &ReplicaRecord) -> bool {
    let hold = tree.snapshots.terms.holds.iter().find(|hold| Some(hold.replica) == record.pool);
    let only_held = hold.and_then(|hold| if let [id] = hold.snapshots[..] { Some(id) } else { None });
    let has_run = record.health.is_some() || record.last_error.is_some();
    let Some(id) = record.last_success.map(|success| success.1).or(if has_run { None } else { only_held })
    else {
        return true;
    };
    if tree.snapshots.is_replica() {
        return tree.snapshots.shown().is_some_and(|shown| shown.id > id);
    }
    let selection = Selection::replicated(tree, record.dataset.unwrap_or(DatasetId::POOL));
    selection.datasets.iter().any(|&dataset| {
        being_written.contains(&dataset)
            || !tree.snapshots.covers.has(id, dataset)
            || tree.snapshots_of(dataset).has_changed_since(id)
    })
}

impl Tracker {
    fn records(&self, tree: &Tree) -> Vec<ReplicaRecord> {
        let stored = &tree.replicas.records;
        let records = match &*self.0.lock() {
            Some((base, records)) if Arc::ptr_eq(base, stored) => records.clone(),
            _ => stored.to_vec(),
        };
        with_holds(tree, records)
    }

    /// Changes the records, as of the next commit. The holds of a replica end with its record.
    fn update<T>(
        &self,
        manager: &Manager,
        change: impl FnOnce(&Tree, &mut Vec<ReplicaRecord>) -> T,
    ) -> Result<T> {
        manager.open.require(Feature::Replicas)?;
        manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            let mut records = self.records(files.tree());
            let result = change(files.tree(), &mut records);
            let is_known = |hold: &Hold| records.iter().any(|record| record.pool == Some(hold.replica));
            update_terms(files, |terms| terms.holds.retain(is_known));
            if !records.iter().map(gist).eq(files.tree().replicas.records.iter().map(gist)) {
                files.record(ReplicaOp::Records(Arc::new(records.clone())).into());
            }
            *self.0.lock() = Some((files.tree().replicas.records.clone(), records));
            Ok(result)
        })
    }

    /// Puts into the tree what only memory has.
    pub fn save(&self, manager: &Manager) -> Result<()> {
        let Some((base, records)) = self.0.lock().take().filter(|(base, records)| **base != *records) else {
            return Ok(());
        };
        manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            if Arc::ptr_eq(&base, &files.tree().replicas.records) {
                files.record(ReplicaOp::Records(Arc::new(records)).into());
            }
            Ok(())
        })
    }

    /// Replicas that get each other's snapshots have one in common when the source is lost.
    pub fn held_for_others(&self, tree: &Tree, replica: PoolId) -> BTreeSet<SnapshotId> {
        let records = self.records(tree);
        let others =
            records.iter().filter(|record| record.pool != Some(replica) && record.displaced.is_none());
        others.filter_map(|record| Some(record.last_success?.1)).collect()
    }

    pub fn check_has_room(&self, tree: &Tree, replica: PoolId) -> Result<()> {
        let records = self.records(tree);
        if records.iter().filter(|record| record.pool.is_some_and(|pool| pool != replica)).count()
            >= MAX_REPLICAS
        {
            return refuse(format!(
                "this pool has {MAX_REPLICAS} replicas, which is the most; drop one that is gone with `regenctl replicate --forget`"
            ));
        }
        Ok(())
    }

    /// Notes which pool is at a place. Gives a warning for each that was there before, and still has a snapshot held.
    pub fn meet(
        &self,
        manager: &Manager,
        place: &str,
        replica: PoolId,
        top: DatasetId,
    ) -> Result<Vec<String>> {
        let (place, now) = (clip(place), Time::now().seconds);
        self.update(manager, |tree, records| {
            let own = records.iter().position(|record| record.pool == Some(replica)).unwrap_or_else(|| {
                records.push(ReplicaRecord { pool: Some(replica), ..Default::default() });
                records.len() - 1
            });
            let has_returned = records[own].displaced.take().is_some() && records[own].place == place;
            let takes_turns = has_returned || records.iter().any(|record| record.place == place && record.takes_turns);
            records[own].takes_turns |= takes_turns;
            records[own].place = place.clone();
            records[own].dataset = if top == DatasetId::POOL { None } else { Some(top) };
            let mut warnings = Vec::new();
            records.retain_mut(|record| {
                if record.place != place || record.pool == Some(replica) {
                    return true;
                }
                let holds = tree.snapshots.terms.holds.iter().filter(|hold| Some(hold.replica) == record.pool);
                let Some(held) = holds.flat_map(|hold| &hold.snapshots).find_map(|&id| tree.snapshots.get(id)) else {
                    return false;
                };
                record.takes_turns |= has_returned;
                let since = record.displaced.filter(|since| (0..LEAP).contains(&now.saturating_sub(*since))).unwrap_or(now);
                record.displaced = Some(since);
                let days = (since + DISPLACED_IS_KEPT_FOR - now + 86_399).div_euclid(86_400);
                if !record.takes_turns && days > 0 {
                    warnings.push(format!(
                        "another pool was at {} before, and {} is kept for {} more in case that comes back; if it is gone, `regenctl snapshot delete --force` frees that now",
                        text::plain(place.as_bytes()),
                        quoted(&held.name),
                        text::count(days as usize, "day")
                    ));
                }
                record.takes_turns || days > 0
            });
            warnings
        })
    }

    pub fn report(&self, manager: &Manager, report: &Report) -> Result<()> {
        let (place, now) = (clip(&report.place), Time::now().seconds);
        let find = |records: &[ReplicaRecord]| {
            let by_pool =
                records.iter().position(|record| record.pool.is_some() && record.pool == report.replica);
            by_pool.or(records.iter().position(|record| record.place == place && record.displaced.is_none()))
        };
        let tree = manager.tree();
        let records = self.records(&tree);
        // A slip of the finger leaves nothing behind, and gives no pool a feature.
        let may_be_new = report.is_unattended && tree.snapshots.are_in_use() && records.len() < MAX_REPLICAS;
        if find(&records).is_none() && !may_be_new {
            return Ok(());
        }
        drop(tree);
        self.update(manager, |_, records| {
            let index = find(records).unwrap_or_else(|| {
                records.push(ReplicaRecord { place: place.clone(), ..Default::default() });
                records.len() - 1
            });
            let record = &mut records[index];
            if record.pool == report.replica {
                record.health = report.health.or(record.health);
            }
            let (events, shown) = (&manager.store().pool.events, place.replace(char::is_control, " "));
            match &report.result {
                Ok(goal)
                    if record.last_error.is_none()
                        && record.last_success.is_some_and(|last| last.1 == *goal) => {}
                Ok(_) => events.note(EventKind::Replication, format!("the replica {shown} is up to date")),
                Err(error) => {
                    events.note(EventKind::ReplicationFailed, format!("a run to {shown} has failed: {error}"))
                }
            }
            match &report.result {
                Ok(goal) => {
                    (record.last_success, record.last_error, record.left_out) =
                        (Some((now, *goal)), None, report.left_out)
                }
                // It may come from another machine.
                Err(error) => record.last_error = Some((now, clip(&error.replace(char::is_control, " ")))),
            }
        })?;
        Ok(manager.store().log.commit(Scope::Metadata, Until::Durable)?)
    }

    pub fn forget(&self, manager: &Manager, place: &str) -> Result<()> {
        let records = self.records(&manager.tree());
        if records.iter().all(|record| record.place != place) {
            let place = text::plain(place.as_bytes());
            return refuse(format!(
                "this pool knows no replica at {place}; write the place as `regenctl status` shows it"
            ));
        }
        self.save(manager)?;
        manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            drop_replicas(files, |record| record.place == place);
            Ok(())
        })
    }

    /// The place and the error of each replica whose last run has failed.
    pub fn failing(&self, tree: &Tree) -> Vec<(String, String)> {
        let present = self.records(tree).into_iter().filter(|record| record.displaced.is_none());
        present
            .filter_map(|record| Some((record.place.replace(char::is_control, " "), record.last_error?.1)))
            .collect()
    }

    pub fn status(&self, manager: &Manager) -> Vec<ReplicaStatus> {
        let (being_written, tree) = manager.being_written();
        let former = tree.replicas.intake.former_replica;
        let describe = |record: ReplicaRecord| ReplicaStatus {
            behind: is_behind(&tree, &being_written, &record),
            pool: record.pool.map(|pool| pool.to_string()),
            last_success_unix: record.last_success.map(|success| success.0),
            last_error_unix: record.last_error.as_ref().map(|error| error.0),
            last_error: record.last_error.map(|error| error.1),
            healthy: record.health.map(|health| health.is_healthy),
            can_lose: record.health.map(|health| health.can_lose),
            available_bytes: record.health.map(|health| health.available_bytes),
            stored_bytes: record.health.map(|health| health.stored_bytes),
            files_left_out: record.left_out,
            displaced: record.displaced.is_some(),
            place: record.place.replace(char::is_control, " "),
        };
        self.records(&tree)
            .into_iter()
            .filter(|record| former.is_none() || record.pool != former)
            .map(describe)
            .collect()
    }
}
