//! A replica's states. It shows its newest snapshot, and builds the next in the tree, which nobody sees.
//!
//! | The tree is | The terms have |
//! | --- | --- |
//! | Equal to the newest snapshot, or on its way back to that | No partial snapshot |
//! | On its way to the base of a stream | A partial one, with no cursor |
//! | That base and the stream, at least up to the cursor, and within the cursor's stage | A cursor |

use super::admin::check_new;
use super::listing::is_empty;
use super::parts::{Part, record_deletion};
use super::receive::Rewind;
use super::stream::Header;
use super::{Manager, Result, quoted, record_take, update_terms};
use crate::base::sync::MutexGuard;
use crate::jobs::refuse;
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{
    Cursor, Delta, MAX_INO, Moment, Origin, Partial, Role, Snapshot, SnapshotId, change,
};
use crate::meta::{Op, Tree};
use crate::store::{Cost, Files, Patience, Scope, StoreError, Until};

/// The turn to change a replica.
pub struct Replica<'a> {
    pub(super) manager: &'a Manager,
    _turn: MutexGuard<'a, ()>,
}

/// The snapshot that a stream goes on from, or `None` if the pool is still to become a replica.
fn base_for(tree: &Tree, header: &Header, rewind: Rewind) -> Result<Option<SnapshotId>> {
    let snapshots = &tree.snapshots;
    let name = quoted(&header.name);
    if !snapshots.is_replica() && !is_empty(tree) {
        return refuse("the pool has files or snapshots of its own; receive into a new pool, made with `regenctl create`".to_owned());
    }
    if snapshots.iter().any(|snapshot| snapshot.uid == header.uid) {
        return refuse(format!("the replica has {name} already; send a later snapshot"));
    }
    if snapshots.named(&header.name).is_some() {
        return refuse(format!(
            "the replica has another snapshot called {name}; delete that one, or send one with another name"
        ));
    }
    check_new(tree, &[DatasetId::POOL], &header.name)?;
    let newest = snapshots.iter().next_back();
    let remedy = newest.map_or("send it without --since".to_owned(), |newest| {
        format!("send it with --since {}", quoted(&newest.name))
    });
    let Some((base, base_name)) = &header.base else {
        if newest.is_some() {
            return refuse(format!(
                "the stream of {name} is a full one, and the replica has snapshots; {remedy}"
            ));
        }
        return Ok(snapshots.newest().map(|blank| blank.id));
    };
    let since = quoted(base_name);
    match snapshots.iter().find(|snapshot| snapshot.uid == *base) {
        None => refuse(format!(
            "the stream of {name} goes on from {since}, which the replica does not have; receive that first, or {remedy}"
        )),
        Some(found) if Some(found) != newest && rewind == Rewind::Refused => refuse(format!(
            "the stream of {name} goes on from {since}, and the replica has moved on since; {remedy}"
        )),
        Some(found) => Ok(Some(found.id)),
    }
}

/// How far an earlier attempt at the same stream got.
fn progress_of(tree: &Tree, header: &Header, base: Option<SnapshotId>) -> Option<Cursor> {
    tree.snapshots.partial().filter(|partial| partial.uid == header.uid && Some(partial.base) == base)?.next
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
    pub(super) fn edit<T>(&self, cost: Cost, change: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        self.manager.store().admission.change(cost, Patience::Unlimited, change)
    }

    /// Checks that a stream fits, and readies the tree for it. Gives how much of it is there already.
    pub(super) fn begin_stream(&self, header: &Header, rewind: Rewind) -> Result<Cursor> {
        let done = {
            let tree = self.manager.store().tree();
            progress_of(&tree, header, base_for(&tree, header, rewind)?)
        };
        if header.start > done.unwrap_or_default() || header.next_ino > MAX_INO {
            return refuse(format!(
                "the stream of {} lacks its beginning, which the replica does not have; send it again",
                quoted(&header.name)
            ));
        }
        if let Some(done) = done {
            return Ok(done);
        }
        self.manager.admit(Cost::SLIGHT)?;
        let base = self.edit(Cost::SLIGHT, |files| {
            let base = base_for(files.tree(), header, rewind)?.unwrap_or_else(|| {
                let blank = self.manager.new_snapshot(files.tree(), String::new(), Origin::Blank);
                record_take(files, blank.clone(), vec![DatasetId::POOL]);
                blank.id
            });
            let partial = Partial { uid: header.uid, name: header.name.clone(), base, next: None };
            update_terms(files, |terms| terms.role = Role::Replica(Some(partial)));
            Ok(base)
        })?;
        self.reset_to(Moment::At(base))?;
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

    fn reset_to(&self, target: Moment) -> Result<()> {
        if self.manager.store().files().has_unwritten() {
            self.manager.store().log.commit(Scope::Everything, Until::Durable)?;
        }
        let tree = self.manager.tree();
        let target = tree.view(target).ok_or(StoreError::NoSuchFile)?;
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

    /// Makes a snapshot of the tree, which has all of a stream, and shows it.
    pub(super) fn finish_stream(&self, header: &Header) -> Result<Snapshot> {
        let (before, snapshot) = self.edit(Cost::Nothing, |files| {
            files.record(Op::NextIno(header.next_ino));
            let before = files.tree().snapshots.newest().cloned().ok_or(StoreError::NoSuchFile)?;
            let origin = if header.is_automatic { Origin::Received } else { Origin::Manual };
            let own = self.manager.new_snapshot(files.tree(), header.name.clone(), origin);
            let snapshot = Snapshot { uid: header.uid, created: header.created, ..own };
            record_take(files, snapshot.clone(), vec![DatasetId::POOL]);
            update_terms(files, |terms| terms.role = Role::Replica(None));
            let with_both = files.tree().clone();
            if before.origin == Origin::Blank {
                drop_blank(files);
            }
            Ok(((with_both, before), snapshot))
        })?;
        let (tree, before) = before;
        self.manager.fs.announce_changes(&Delta::between(Some(tree.as_of(&before)), tree.as_of(&snapshot)));
        self.manager.fs.announce_snapshots(&[]);
        drop(tree);
        self.manager.give_space_back().map(|()| snapshot)
    }

    /// Drops what has been received of the next snapshot. With that, a pool that has none is no replica any more.
    pub(super) fn abandon_stream(&self) -> Result<()> {
        self.leave_replica_if(|tree| tree.snapshots.count() == 0)
    }

    fn leave_replica_if(&self, leaves: impl FnOnce(&Tree) -> bool) -> Result<()> {
        self.edit(Cost::Nothing, |files| {
            update_terms(files, |terms| terms.role = Role::Replica(None));
            Ok(())
        })?;
        self.reset_to(Moment::Shown)?;
        self.edit(Cost::Nothing, |files| {
            if leaves(files.tree()) {
                drop_blank(files);
                update_terms(files, |terms| terms.role = Role::Primary);
            }
            Ok(())
        })?;
        self.manager.give_space_back()
    }

    /// Makes a replica an ordinary pool, with the files that it shows.
    pub fn promote(&self) -> Result<()> {
        if !self.manager.store().tree().snapshots.is_replica() {
            return refuse("the pool is no replica, and can be written as it is".to_owned());
        }
        let promoted = self.leave_replica_if(|_| true);
        self.manager.fs.announce_promotion();
        promoted
    }
}
