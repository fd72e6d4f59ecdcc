//! Making a pool that was written a replica again, after a failover. What only it has stays, in a snapshot.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::admin::{Naming, explain_no_space, weight_of_taking};
use super::send::paths_of;
use super::stream::{Coverage, Header};
use super::{
    Manager, Replica, Result, diff, path_of, quoted, record_take, tracking, update_intake, update_terms,
};
use crate::base::text;
use crate::jobs::refuse;
use crate::meta::datasets::{Dataset, DatasetId};
use crate::meta::snapshots::{Origin, Role, Snapshot, SnapshotId, SnapshotUid, WEIGHT_OF_A_COVER};
use crate::meta::{Ino, Tree};
use crate::pool::{Feature, PoolId};
use crate::store::{Cost, Files, Scope, Until};

const MOST_NAMED: usize = 10;

/// The pool that is to be followed, and the last snapshot that both have.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failback {
    pub source: PoolId,
    pub base: SnapshotUid,
    /// What it has of that: these datasets, without these files.
    pub datasets: BTreeSet<DatasetId>,
    pub gaps: Vec<Ino>,
    /// The numbers of the inodes that it has made since lie in these.
    pub made: Vec<Range<Ino>>,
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

fn has_changed(tree: &Tree, base: SnapshotId) -> bool {
    all_datasets(tree).into_iter().any(|dataset| {
        !tree.snapshots.covers.has(base, dataset) || tree.snapshots_of(dataset).has_changed_since(base)
    })
}

fn some_of(names: impl ExactSizeIterator<Item = String>) -> String {
    let more = if names.len() > MOST_NAMED { ", ..." } else { "" };
    format!("{}{more}", Vec::from_iter(names.take(MOST_NAMED)).join(", "))
}

/// A few ranges that have the inodes from `first` on, and leave out what promotions have skipped.
fn numbers_from(tree: &Tree, first: Ino) -> Vec<Range<Ino>> {
    const STEP: u64 = 4096;
    let mut ranges: Vec<Range<Ino>> = Vec::new();
    while let Some((ino, _)) = tree.inodes_from(ranges.last().map_or(first, |last| last.end)).next() {
        let start = ranges.pop_if(|last| ino.0 < last.end.0 + STEP).map_or(ino, |last| last.start);
        ranges.push(start..Ino(ino.0 + STEP));
    }
    ranges
}

impl Failback {
    /// That of the pool which has `tree`.
    pub fn to(source: PoolId, tree: &Tree, base: &Snapshot) -> Failback {
        Failback {
            source,
            base: base.uid,
            datasets: tree.snapshots.covers.datasets(base.id).collect(),
            gaps: tree.replicas.gaps_in(base.id).map(|entry| entry.0).collect(),
            made: numbers_from(tree, base.next_ino),
        }
    }

    /// The datasets and the files that the new source has never got, and that so are not in what comes back.
    fn unsent(&self, tree: &Tree) -> (Vec<DatasetId>, Vec<Ino>) {
        let is_unsent = |dataset: &&Dataset| {
            dataset.settings.replicate == Some(false) || !self.datasets.contains(&dataset.id)
        };
        let files = self.gaps.iter().copied().filter(|&ino| tree.now().file_size(ino).is_some());
        (tree.datasets.iter().filter(is_unsent).map(|dataset| dataset.id).collect(), files.collect())
    }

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
        let is_taken =
            |made: &Range<Ino>| tree.inodes_from(made.start).next().is_some_and(|own| own.0 < made.end);
        if self.made.iter().any(is_taken) && manager.has_timer.load(Ordering::Relaxed) {
            return refuse("both pools have given the same inode numbers to new files, and programs here may have those open; unmount this one, and name one of its disks".to_owned());
        }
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
        let (unsent, damaged) = self.unsent(&tree);
        if !unsent.is_empty() {
            parts.push(format!(
                "datasets that were not sent ({})",
                some_of(unsent.iter().map(|&id| path_of(&tree, id)))
            ));
        }
        if !damaged.is_empty() {
            let paths = paths_of(&tree, &damaged.into_iter().map(|ino| (ino, base.id)).collect());
            parts.push(format!("files that were left out as damaged ({})", some_of(paths.into_iter())));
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
            let has_diverged = has_changed(tree, base) || self.unsent(tree) != (Vec::new(), Vec::new());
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
        // A run to it that failed before the two had met has left a record without a pool.
        tracking::drop_replicas(files, |record| record.pool.is_none_or(|pool| pool == former));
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
    let mut failbacks = holds.map(|hold| Failback {
        source: hold.replica,
        base: base.uid,
        datasets: coverage.bases.iter().flat_map(|base| base.1.iter().copied()).collect(),
        gaps: coverage.gaps.of_bases.clone(),
        made: Vec::new(),
    });
    let is_new = coverage.replica_of.is_none() && tree.snapshots.with_uid(header.uid).is_none();
    match failbacks.find(|failback| failback.is_way_back(&tree)) {
        Some(failback) if is_new && failback.unsent(&tree) == (Vec::new(), Vec::new()) => {
            failback.demote(replica, SettingAside::Refused).map(drop)
        }
        _ => Ok(()),
    }
}
