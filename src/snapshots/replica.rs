//! A replica's states. It shows its newest whole snapshot, and builds the next in the tree, which nobody sees.
//!
//! | The tree is | The terms have |
//! | --- | --- |
//! | As the last stream left it, or on its way back to what is shown | No partial snapshot |
//! | On its way to the base of a stream | A partial one, with no cursor |
//! | That base and the stream, at least up to the cursor, and within the cursor's stage | A cursor |

use std::collections::BTreeSet;

use super::admin::check_new;
use super::listing::is_empty;
use super::parts::{Part, record_deletion};
use super::receive::{Rewind, Trust};
use super::reception::Claim;
use super::stream::{Coverage, Header};
use super::{Manager, Result, quoted, record_take, update_terms};
use super::{arrival, gaps, update_intake, update_more_terms};
use crate::base::sync::MutexGuard;
use crate::jobs::refuse;
use crate::meta::Time;
use crate::meta::datasets::DatasetId;
use crate::meta::datasets::MAX_DATASETS;
use crate::meta::replicas::{Intake, ReplicaOp};
use crate::meta::snapshots::{
    Cursor, Delta, MAX_INO, Moment, Origin, Partial, Role, Snapshot, SnapshotId, Snapshots, change,
};
use crate::meta::snapshots::{Patch, Patchwork, SnapshotUid, View};
use crate::meta::{Ino, Op, Tree};
use crate::pool::Feature;
use crate::store::{Cost, Files, Patience, Scope, StoreError, Until};

/// Checkpoint bytes for its record, its lineage and its place in a snapshot.
const WEIGHT_OF_A_DATASET: u64 = 128;

/// A promoted pool skips so many inode numbers, which its former source may go on to use. After a failback,
/// a number that a program has open there then stands for no other file.
const LEAP_OF_A_PROMOTION: std::ops::Range<u64> = 1 << 26..1 << 27;

/// The turn to change a replica.
pub struct Replica<'a> {
    pub(super) manager: &'a Manager,
    _turn: MutexGuard<'a, ()>,
}

/// What a stream goes on from. That is nothing for a full one.
fn patches_for(tree: &Tree, header: &Header, coverage: &Coverage, rewind: Rewind) -> Result<Vec<Patch>> {
    let snapshots = &tree.snapshots;
    let name = quoted(&header.name);
    if !snapshots.is_replica() && !is_empty(tree) {
        return refuse("the pool has files or snapshots of its own; receive into a new pool, made with `regenctl create`, or after a failover run `regenctl replicate --rewind`".to_owned());
    }
    // What a schedule has taken of nothing is about to go.
    let none = Snapshots::default();
    let snapshots = if snapshots.is_replica() { snapshots } else { &none };
    if snapshots.with_uid(header.uid).is_some() {
        return refuse(format!("the replica has {name} already; send a later snapshot"));
    }
    let covered = Vec::from_iter(covered_here(coverage));
    if covered.is_empty()
        || coverage.datasets.len() > MAX_DATASETS
        || tree.datasets.count() > 2 * MAX_DATASETS
    {
        return refuse(format!("the stream of {name} is malformed: it has no dataset, or too many"));
    }
    if snapshots.count() > 0 && snapshots.more_terms.replica_of != coverage.replica_of {
        return refuse(format!(
            "the stream of {name} is not of the dataset or pool that this is a replica of; receive it into a new pool"
        ));
    }
    // As the source judges it, which cannot know what the replica's folders show from before they were datasets.
    if snapshots
        .all_named(&header.name)
        .any(|id| covered.iter().any(|&dataset| snapshots.covers.has(id, dataset)))
    {
        return refuse(format!(
            "the replica has another snapshot called {name}; delete that one, or send one with another name"
        ));
    }
    check_new(tree, &[], &header.name)?;
    let newest = snapshots.iter().next_back();
    let remedy = newest.map_or("send it without --since".to_owned(), |newest| {
        format!("send it with --since {}", quoted(&newest.name))
    });
    if coverage.bases.is_empty() && newest.is_some() {
        return refuse(format!(
            "the stream of {name} is a full one, and the replica has snapshots; {remedy}"
        ));
    }
    let since = header.base.as_ref().map_or("a snapshot".to_owned(), |base| quoted(&base.1));
    let patch = |(uid, datasets): &(SnapshotUid, Vec<DatasetId>)| {
        let has_all = |id: &SnapshotId| datasets.iter().all(|&dataset| snapshots.covers.has(*id, dataset));
        let Some(id) = snapshots.with_uid(*uid).map(|base| base.id).filter(has_all) else {
            return refuse(format!(
                "the stream of {name} goes on from {since}, which the replica does not have; receive that first, or {remedy}"
            ));
        };
        let has_moved_on = |&dataset: &DatasetId| {
            tree.snapshots_of(dataset).own().next_back().is_some_and(|last| last.id > id)
        };
        if rewind == Rewind::Refused && datasets.iter().any(has_moved_on) {
            return refuse(format!(
                "the stream of {name} goes on from {since}, and the replica has moved on since; {remedy}"
            ));
        }
        if coverage.gaps.of_bases.is_empty() && tree.replicas.gaps_in(id).next().is_some() {
            return refuse(format!(
                "the stream of {name} goes on from {since}, of which the replica lacks damaged files; use `regenctl replicate`, which sends those again"
            ));
        }
        Ok((id, datasets.clone()))
    };
    coverage.bases.iter().map(patch).collect()
}

/// A dataset that is sent alone has its name in the replica's own root.
fn covered_here(coverage: &Coverage) -> BTreeSet<DatasetId> {
    let is_named_in_the_root = coverage.grafts.iter().any(|graft| graft.onto == DatasetId::POOL);
    coverage
        .covered()
        .into_iter()
        .chain(if is_named_in_the_root { Some(DatasetId::POOL) } else { None })
        .collect()
}

/// How far an earlier attempt at the same stream got.
fn progress_of(tree: &Tree, attempt: SnapshotUid, patches: &[Patch]) -> Option<Cursor> {
    let base = patches.first().map(|patch| patch.0).or(tree.snapshots.newest().map(|blank| blank.id));
    tree.snapshots.partial().filter(|partial| partial.uid == attempt && Some(partial.base) == base)?.next
}

fn drop_blank(files: &mut Files) {
    let first =
        files.tree().snapshots.covers.of_dataset(DatasetId::POOL, SnapshotId(0)..SnapshotId::END).next();
    let blank =
        first.and_then(|id| files.tree().snapshots.get(id)).filter(|first| first.origin == Origin::Blank);
    if let Some(blank) = blank.map(|blank| Part::whole(files.tree(), blank)) {
        record_deletion(files, &[blank]);
    }
}

impl<'a> Replica<'a> {
    pub fn hold(manager: &'a Manager) -> Result<Replica<'a>> {
        Ok(Replica { manager, _turn: manager.turn()? })
    }

    /// The same, after ending a transfer that has to yield to `claim`.
    pub fn take_over(manager: &'a Manager, claim: Claim) -> Result<Replica<'a>> {
        manager.reception.make_way(claim);
        Replica::hold(manager)
    }

    pub(super) fn edit<T>(&self, cost: Cost, change: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        self.manager.store().admission.change(cost, Patience::Unlimited, change)
    }

    /// Checks that a stream fits, and readies the tree for it. Gives how much of it is there already.
    pub(super) fn begin_stream(
        &self,
        header: &Header,
        coverage: &Coverage,
        rewind: Rewind,
        trust: Trust,
    ) -> Result<Cursor> {
        let attempt = coverage.attempt(header);
        let done = {
            let tree = self.manager.store().tree();
            progress_of(&tree, attempt, &patches_for(&tree, header, coverage, rewind)?)
        };
        if header.start > done.unwrap_or_default() || header.next_ino > MAX_INO {
            return refuse(format!(
                "the stream of {} lacks its beginning, which the replica does not have; send it again",
                quoted(&header.name)
            ));
        }
        if trust == Trust::Limited || coverage.gaps != Default::default() {
            self.manager.open.require(Feature::Replicas)?;
        }
        let guard = |files: &mut Files| {
            update_intake(files, |intake| intake.is_guarded |= trust == Trust::Limited);
            Ok(())
        };
        if let Some(done) = done {
            return self.edit(Cost::Nothing, guard).map(|()| done);
        }
        // It may be all that fills the pool.
        self.drop_unfinished()?;
        self.manager.admit(Cost::SLIGHT)?;
        if coverage.needs_datasets(header) {
            self.manager.open.require(Feature::Datasets)?;
        }
        let mut dropped = Vec::new();
        let patches =
            self.edit(Cost::Metadata(WEIGHT_OF_A_DATASET * coverage.datasets.len() as u64), |files| {
                let patches = patches_for(files.tree(), header, coverage, rewind)?;
                guard(files)?;
                if !files.tree().snapshots.is_replica() {
                    dropped
                        .extend(files.tree().snapshots.iter().map(|empty| Part::whole(files.tree(), empty)));
                    record_deletion(files, &dropped);
                }
                if files.tree().snapshots.newest().is_none() {
                    let blank = self.manager.new_snapshot(files.tree(), String::new(), Origin::Blank);
                    record_take(files, blank, vec![DatasetId::POOL]);
                }
                let newest = files.tree().snapshots.newest().ok_or(StoreError::NoSuchFile)?.id;
                let base = patches.first().map_or(newest, |patch| patch.0);
                let partial = Partial { uid: attempt, name: header.name.clone(), base, next: None };
                update_terms(files, |terms| terms.role = Role::Replica(Some(partial)));
                arrival::define_all(files, coverage);
                Ok(patches)
            })?;
        if !dropped.is_empty() {
            self.manager.after_deleting(&dropped)?;
        }
        self.reset_to(|tree| Patchwork::of_patches(tree, &patches))?;
        gaps::drop_doubted(self, coverage, &patches)?;
        self.note_progress(Cursor::default())?;
        Ok(Cursor::default())
    }

    /// All before `next` must be in the tree, and not only in the buffers.
    pub(super) fn note_progress(&self, next: Cursor) -> Result<()> {
        self.edit(Cost::Nothing, |files| {
            update_terms(files, |terms| {
                if let Role::Replica(Some(partial)) = &mut terms.role {
                    partial.next = Some(next);
                }
            });
            Ok(())
        })
    }

    fn reset_to(&self, target: impl FnOnce(&Tree) -> Patchwork) -> Result<()> {
        if self.manager.store().files().has_unwritten() {
            self.manager.store().log.commit(Scope::Everything, Until::Durable)?;
        }
        let tree = self.manager.tree();
        let patchwork = target(&tree);
        let target = View::patched(&tree, &patchwork);
        for step in Delta::between(Some(tree.now()), target).steps() {
            self.edit(Cost::Nothing, |files| {
                let Some(ops) = change::ops_towards(files.tree(), target, &step) else {
                    return refuse(
                        "the replica's last snapshot is malformed; receive into a new pool".to_owned(),
                    );
                };
                ops.into_iter().for_each(|op| files.record(op));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Makes a snapshot of the tree, which has all of a stream, and shows it if it is whole.
    pub(super) fn finish_stream(&self, header: &Header, coverage: &Coverage) -> Result<Snapshot> {
        let names = gaps::names_of_the_left_out(self.manager);
        let (tree, before, snapshot) = self.edit(Cost::Nothing, |files| {
            gaps::close(files, coverage, names.as_ref());
            files.record(Op::NextIno(header.next_ino));
            let before = files.tree().snapshots.shown().cloned().ok_or(StoreError::NoSuchFile)?;
            let origin = if header.is_automatic { Origin::Received } else { Origin::Manual };
            let own = self.manager.new_snapshot(files.tree(), header.name.clone(), origin);
            let snapshot = Snapshot { uid: header.uid, created: header.created, ..own };
            let covered = covered_here(coverage);
            let is_shown =
                covered.contains(&DatasetId::POOL) && (coverage.is_whole || before.origin == Origin::Blank);
            coverage.grafts.iter().for_each(|graft| arrival::graft(files, graft));
            if coverage.is_whole {
                arrival::settle(files, &covered);
            }
            record_take(files, snapshot.clone(), covered.into_iter().collect());
            if files.tree().replicas.intake.is_guarded {
                files.record(ReplicaOp::Arrived(snapshot.id, Time::now().seconds).into());
            }
            super::failback::release_former_replica(files);
            update_terms(files, |terms| terms.role = Role::Replica(None));
            update_more_terms(files, |terms| {
                terms.shown = if is_shown { None } else { Some(before.id) };
                terms.replica_of = coverage.replica_of;
            });
            let with_both = files.tree().clone();
            if is_shown {
                drop_blank(files);
            }
            Ok((with_both, before, snapshot))
        })?;
        let shown = tree.view(Moment::Shown).ok_or(StoreError::NoSuchFile)?;
        self.manager.fs.announce_changes(&Delta::between(Some(tree.as_of(&before)), shown));
        self.manager.fs.announce_snapshots(&[]);
        drop(tree);
        self.manager.give_space_back().map(|()| snapshot)
    }

    /// Drops what has been received of the next snapshot. With that, a pool that has none is no replica any more.
    pub(super) fn abandon_stream(&self) -> Result<()> {
        self.leave_replica_if(|tree| tree.snapshots.count() == 0)
    }

    /// The same, but it stays a replica.
    pub fn drop_unfinished(&self) -> Result<()> {
        if self.manager.store().tree().snapshots.partial().is_none() {
            return Ok(());
        }
        self.leave_replica_if(|_| false)
    }

    fn leave_replica_if(&self, leaves: impl FnOnce(&Tree) -> bool) -> Result<()> {
        self.edit(Cost::Nothing, |files| {
            gaps::forget_unfinished(files);
            update_terms(files, |terms| terms.role = Role::Replica(None));
            Ok(())
        })?;
        self.reset_to(|tree| {
            let shown = tree.snapshots.shown().map_or(SnapshotId::END, |shown| shown.id);
            Patchwork::of_moment(tree, shown, |lineage| {
                shown == SnapshotId::END || tree.snapshots.covers.has(shown, lineage.at(shown))
            })
        })?;
        self.edit(Cost::Nothing, |files| {
            if leaves(files.tree()) {
                let snapshots = &files.tree().snapshots;
                let datasets = snapshots
                    .shown()
                    .into_iter()
                    .flat_map(|shown| snapshots.covers.datasets(shown.id))
                    .collect();
                arrival::settle(files, &datasets);
                drop_blank(files);
                update_intake(files, |intake| *intake = Intake { is_guarded: false, ..*intake });
                update_more_terms(files, |terms| (terms.shown, terms.replica_of) = (None, None));
                update_terms(files, |terms| terms.role = Role::Primary);
            }
            Ok(())
        })?;
        self.manager.give_space_back()
    }

    /// Makes a replica an ordinary pool, with the files that it shows.
    pub fn promote(&self) -> Result<()> {
        let leap = self.manager.store().pool.env.rng.lock().u64(LEAP_OF_A_PROMOTION);
        self.promote_leaping(leap)
    }

    /// An earlier release skips no inode numbers.
    pub fn promote_leaping(&self, leap: u64) -> Result<()> {
        if !self.manager.store().tree().snapshots.is_replica() {
            return refuse("the pool is no replica, and can be written as it is".to_owned());
        }
        self.edit(Cost::Nothing, |files| {
            let next = Ino(files.tree().next_ino.0 + leap);
            if files.tree().snapshots.count() > 0 && next.0 < MAX_INO.0 / 2 {
                files.record(Op::NextIno(next));
            }
            Ok(())
        })?;
        let promoted = self.leave_replica_if(|_| true);
        self.manager.fs.announce_change_of_role();
        promoted
    }
}
