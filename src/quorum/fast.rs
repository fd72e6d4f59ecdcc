//! The front's part in becoming the writer: hearing one of its disks first, and going on without those that are lost.

use std::sync::Arc;

use super::OpenPool;
use crate::meta::Settings;
use crate::pool::{DiskId, Front, Hearing, Role};
use crate::store::{CommitHold, Result, Scope, StoreError, Until};

/// Whether an epoch may begin although a front may have commits that the tree lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unheard {
    Bars,
    /// An admin has given those up.
    IsDiscarded,
}

/// Keeps those of the front's disks that can be written, if there are any.
pub(super) fn narrow(open: &OpenPool, settings: &mut Settings, unheard: Unheard) {
    let fast = &mut settings.membership.fast;
    let Some(front) = &mut fast.front else { return };
    if front.disks.iter().any(|&disk| open.is_writable(disk)) {
        front.disks.retain(|&disk| open.is_writable(disk));
    }
    // The tree is that of the main disks, unless a disk that had left the front has given a later one.
    if unheard == Unheard::IsDiscarded
        && open.store.tree().segments.fast().all(|segment| !segment.is_in_reach(&open.store.pool))
    {
        fast.front = None;
    }
}

/// A commit that a lost disk of the front holds up begins an epoch without that one.
pub(super) fn narrow_when_needed(open: &Arc<OpenPool>) {
    let weak = Arc::downgrade(open);
    open.store.log.narrow_the_front_with(move |hold: &mut CommitHold| {
        weak.upgrade()
            .is_some_and(|open| open.announce_epoch(hold, open.store.log.majority(), Unheard::Bars).is_ok())
    });
}

/// The front that may have newer commits than the tree, and of which no disk is here.
pub fn unheard(open: &OpenPool) -> Option<Front> {
    open.hearing.lock().unheard().cloned()
}

/// Goes on from the tree as it is, and ends the membership of the fast disks that may have more. Gives those.
pub fn discard(open: &OpenPool) -> Result<Vec<DiskId>> {
    let (_maintenance, turn) = (open.store.upkeep.maintenance(), open.changing.lock());
    let mut hold = open.store.log.hold_commits();
    let heard: Hearing = open.hearing.lock().clone();
    let front = heard.unheard().ok_or(StoreError::ReadOnly)?;
    let membership = open.store.settings().membership.clone();
    let is_lost = |disk: &DiskId| front.disks.contains(disk) || !open.store.pool.drive(*disk).is_readable();
    let lost: Vec<DiskId> = membership.with_role(Role::Fast).filter(is_lost).collect();
    // The labels still name them, so they are found if this is cut short and they come back.
    open.announce_epoch(&mut hold, open.usual_majority(), Unheard::IsDiscarded)?;
    hold.change_rule(|settings| settings.membership.drop_members(|disk| lost.contains(&disk)));
    lost.iter().for_each(|&disk| open.store.pool.forget(disk));
    hold.commit()?;
    drop((hold, turn));
    open.publish_labels()?;
    open.store.log.commit(Scope::Metadata, Until::OnEveryDisk)?;
    Ok(lost)
}
