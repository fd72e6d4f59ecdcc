//! Making a pool that was written a replica again, after a failover. What only it has stays, in a snapshot.

use serde::{Deserialize, Serialize};

use super::admin::{Naming, explain_no_space, weight_of_taking};
use super::stream::{Coverage, Header};
use super::{
    Manager, Replica, Result, diff, path_of, quoted, record_take, tracking, update_intake, update_terms,
};
use crate::base::text;
use crate::jobs::refuse;
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{Origin, Role, Snapshot, SnapshotId, SnapshotUid, WEIGHT_OF_A_COVER};
use crate::meta::{Ino, Tree};
use crate::pool::{Feature, PoolId};
use crate::store::{Cost, Files, Scope, Until};

const MOST_NAMED: usize = 10;

/// The pool that is to be followed, and the last snapshot that both have.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Failback {
    pub source: PoolId,
    pub base: SnapshotUid,
}

/// What a pool has that its new source lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Divergence {
    /// In words, if there is anything.
    pub set_aside: Option<String>,
    /// Whether the new source has been its replica, so that this is the way back and not a mistaken direction.
    pub is_way_back: bool,
}

/// Whether what a pool has alone may be set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SettingAside {
    Refused,
    Allowed,
}

fn all_datasets(tree: &Tree) -> Vec<DatasetId> {
    tree.datasets.below(DatasetId::POOL, |_| true)
}

/// The datasets that no replica has, and that so are not in what comes back.
fn unsent(tree: &Tree) -> impl Iterator<Item = DatasetId> {
    tree.datasets.iter().filter(|dataset| dataset.settings.replicate == Some(false)).map(|dataset| dataset.id)
}

fn has_changed(tree: &Tree, base: SnapshotId) -> bool {
    all_datasets(tree).into_iter().any(|dataset| {
        !tree.snapshots.covers.has(base, dataset) || tree.snapshots_of(dataset).has_changed_since(base)
    })
}

fn some_of(names: impl ExactSizeIterator<Item = String>) -> String {
    let more = if names.len() > MOST_NAMED { ", ..." } else { "" };
    format!("{}{more}", Vec::from_iter(names.take(MOST_NAMED)).join(", "))
}

impl Failback {
    fn base<'t>(&self, tree: &'t Tree) -> Result<&'t Snapshot> {
        let mut records = tree.replicas.records.iter().filter(|record| record.pool == Some(self.source));
        if let Some(dataset) = records.find_map(|record| record.dataset) {
            return refuse(format!(
                "that pool had only {} of this one, and only a whole pool can be taken back; copy its files with `rsync -aHAX`",
                path_of(tree, dataset)
            ));
        }
        match tree.snapshots.with_uid(self.base) {
            Some(base) if !tree.snapshots.is_replica() => Ok(base),
            _ => refuse("the pool has changed meanwhile; run this again".to_owned()),
        }
    }

    fn is_way_back(&self, tree: &Tree) -> bool {
        tree.replicas.intake.former_replica != Some(self.source)
            && tree.snapshots.terms.holds.iter().any(|hold| hold.replica == self.source)
    }

    pub fn divergence(&self, manager: &Manager) -> Result<Divergence> {
        if manager.store().is_writable() {
            manager.fs.collect_mapped_pages();
            manager.store().log.commit(Scope::Everything, Until::Durable)?;
        }
        let tree = manager.tree();
        let base = self.base(&tree)?;
        let mut parts = Vec::new();
        if has_changed(&tree, base.id) {
            let changes = diff::changes(&tree, [base.id, SnapshotId::END], Ino::ROOT, "/");
            let (count, since) = (text::count(changes.len(), "change"), quoted(&base.name));
            parts.push(match changes.len() {
                0 => format!("times or settings that have changed since {since}"),
                _ => format!(
                    "{count} since {since} ({})",
                    some_of(changes.iter().map(|one| format!("{} {}", one.change, one.path)))
                ),
            });
        }
        let unsent = Vec::from_iter(unsent(&tree));
        if !unsent.is_empty() {
            parts.push(format!(
                "all that has replicate=off ({})",
                some_of(unsent.iter().map(|&id| path_of(&tree, id)))
            ));
        }
        let set_aside = if parts.is_empty() { None } else { Some(parts.join(", and ")) };
        Ok(Divergence { set_aside, is_way_back: self.is_way_back(&tree) })
    }

    /// One commit makes it a replica that shows what it has now. Gives the snapshot of that, if it had anything alone.
    pub fn demote(&self, replica: &Replica, setting_aside: SettingAside) -> Result<Option<String>> {
        let manager = replica.manager;
        let cost = {
            let tree = manager.tree();
            self.base(&tree)?;
            Cost::Metadata(weight_of_taking(&tree) + WEIGHT_OF_A_COVER * all_datasets(&tree).len() as u64)
        };
        manager.fs.collect_mapped_pages();
        manager.admit(cost)?;
        manager.open.require(Feature::Replicas)?;
        let saved = manager.store().admission.change_at_rest(cost, |files| {
            let tree = files.tree();
            let base = self.base(tree)?.id;
            let has_diverged = has_changed(tree, base) || unsent(tree).next().is_some();
            if has_diverged && setting_aside == SettingAside::Refused {
                return refuse("the pool has been written meanwhile; run this again".to_owned());
            }
            let shows_the_base =
                !has_diverged && tree.snapshots.newest().map(|newest| newest.id) == Some(base);
            let mut saved = None;
            if !shows_the_base {
                let (datasets, origin) =
                    (all_datasets(tree), if has_diverged { Origin::Manual } else { Origin::Received });
                let mut snapshot = manager.plan_snapshot(tree, &datasets, &Naming::ByTime(&[]), origin)?;
                // The new source names its own by the time too, and may do so in this very second.
                snapshot.name = snapshot.name.replace("@GMT", &format!("before-rewind-{}", snapshot.id.0));
                super::admin::check_new(tree, &datasets, &snapshot.name)?;
                if has_diverged {
                    saved = Some(snapshot.name.clone());
                }
                record_take(files, snapshot, datasets);
            }
            // No snapshot has a file that is deleted and still open, and no stream would remove it.
            files.tree().orphans.clone().into_iter().for_each(|ino| files.evict(ino));
            update_terms(files, |terms| terms.role = Role::Replica(None));
            update_intake(files, |intake| intake.former_replica = Some(self.source));
            if shows_the_base {
                release_former_replica(files);
            } else {
                hold_the_base(files, self.source, base);
            }
            Ok(saved)
        });
        manager.fs.announce_snapshots(&[]);
        manager.fs.announce_change_of_role();
        saved.map_err(explain_no_space)
    }
}

/// No schedule may take it before the first stream has come.
fn hold_the_base(files: &mut Files, source: PoolId, base: SnapshotId) {
    let mut holds = files.tree().snapshots.terms.holds.iter();
    let place = holds
        .find(|hold| hold.replica == source)
        .map_or("its new source".to_owned(), |hold| hold.place.clone());
    tracking::hold(files, source, &place, [base]);
}

pub fn release_former_replica(files: &mut Files) {
    if let Some(former) = files.tree().replicas.intake.former_replica {
        tracking::drop_replicas(files, |record| record.pool == Some(former));
        update_intake(files, |intake| intake.former_replica = None);
    }
}

/// For `receive --rewind`: a pool takes a stream from its former replica, if that sets nothing aside.
pub fn demote_if_unchanged(replica: &Replica, header: &Header, coverage: &Coverage) -> Result<()> {
    let tree = replica.manager.tree();
    let base = header.base.as_ref().and_then(|base| tree.snapshots.with_uid(base.0));
    let Some(base) = base.filter(|base| !tree.snapshots.is_replica() && !has_changed(&tree, base.id)) else {
        return Ok(());
    };
    let holds = tree.snapshots.terms.holds.iter().filter(|hold| hold.snapshots.contains(&base.id));
    let mut failbacks = holds.map(|hold| Failback { source: hold.replica, base: base.uid });
    let is_new = coverage.replica_of.is_none() && tree.snapshots.with_uid(header.uid).is_none();
    match failbacks.find(|failback| failback.is_way_back(&tree)) {
        Some(failback) if is_new && unsent(&tree).next().is_none() => {
            failback.demote(replica, SettingAside::Refused).map(drop)
        }
        _ => Ok(()),
    }
}
