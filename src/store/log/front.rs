//! Handing the log over to fast disks, and back to the main disks.
//!
//! Both are one commit on a quorum of the main disks. In between, those keep the tree of the first with all its shards.

use std::collections::BTreeSet;

use crate::meta::Time;
use crate::pool::{Amount, DiskId, Front, Pool, Role, WriteRule};
use crate::store::log::Log;
use crate::store::{Files, Maintenance, Result, StoreError};

/// A pool with room for fewer segments stays on the main disks, where deleting gives space back at once.
const LEAST_ROOM: u64 = 4;

/// It counts only while the tree has a front.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// The commit that names the front goes to the main disks.
    HandingOver,
    #[default]
    Taking,
    /// New segments go to the main disks, and commits still to the front.
    Draining,
    /// The drain has ended or has no room, and the main disks are getting the tree.
    CatchingUp,
}

#[derive(Default)]
pub struct FrontState {
    pub phase: Phase,
    /// The main disks that hold the tree of the hand-over.
    pub behind: BTreeSet<DiskId>,
    /// Whether a segment has found no room on the front.
    pub has_overflowed: bool,
    /// Labels may announce an epoch that was never entered, and would then cast doubt on any commit of this one.
    pub owes_an_epoch: bool,
}

impl FrontState {
    pub fn adjust(&self, rule: WriteRule) -> WriteRule {
        match self.phase {
            Phase::HandingOver => rule.on_the_main_disks(),
            Phase::CatchingUp => rule.with_the_main_disks_learning(),
            Phase::Taking | Phase::Draining => rule,
        }
    }
}

/// The room that a fast disk keeps for its log.
pub fn kept_for_the_log(files: &Files, pool: &Pool, disk: DiskId) -> Amount {
    let need = &files.account.needs.reserve;
    need.total_for_the_log().less(pool.drive(disk).log_size().current.min(need.log()))
}

/// Before a cut.
pub fn note_undrained(files: &mut Files) {
    let is_first = files.tree().front().is_some_and(|front| front.undrained_since.is_none());
    if is_first && files.ledger.has_changed_files() && files.front.phase != Phase::HandingOver {
        let now = Time::now().seconds;
        files.ledger.update_settings(|settings| {
            settings.membership.fast.front.iter_mut().for_each(|front| front.undrained_since = Some(now))
        });
    }
}

/// The fast disks that would make a front now, if there are enough. The largest are taken.
pub fn candidates(files: &Files, pool: &Pool) -> Option<Vec<DiskId>> {
    let membership = &files.tree().settings.membership;
    let is_fit = |&disk: &DiskId| {
        let drive = pool.drive(disk);
        drive.is_writable() && drive.space().1.free.covers(kept_for_the_log(files, pool, disk))
    };
    let mut disks: Vec<DiskId> = membership.with_role(Role::Fast).filter(is_fit).collect();
    disks.sort_by_key(|&disk| std::cmp::Reverse(pool.drive(disk).space().1.total));
    // A source lets go of a snapshot once its replica has the next, so a replica must never go back to a drain.
    let may_have_one =
        !files.tree().snapshots.is_replica() && files.room() >= LEAST_ROOM * files.layout.sizes.data as u64;
    disks
        .get(..membership.fast.copies.into())
        .filter(|disks| may_have_one && !disks.is_empty())
        .map(<[DiskId]>::to_vec)
}

/// Does nothing unless there are candidates, and every disk is current.
pub fn hand_over(log: &Log, _: &Maintenance) -> Result<()> {
    log.state.check_writable()?;
    let mut hold = log.hold_commits();
    hold.catch_up()?;
    let (since, after) = (Time::now().seconds, hold.acknowledged());
    let files = log.state.read();
    let behind: BTreeSet<DiskId> = files.tree().settings.membership.active().collect();
    let Some(disks) = candidates(&files, &log.pool).filter(|_| files.tree().front().is_none()) else {
        return Ok(());
    };
    drop(files);
    if !behind.iter().chain(&disks).all(|&disk| hold.committer.journal().counts(disk)) {
        return Ok(());
    }
    // Or a drain would give these bytes their shards, perhaps while a main disk is away.
    hold.committer.seal_staged(log);
    log.state.edit().front = FrontState { phase: Phase::HandingOver, behind, ..FrontState::default() };
    hold.change_rule(|settings| {
        settings.membership.fast.front = Some(Front { disks, after, since, undrained_since: None })
    });
    let committed = hold.commit();
    if committed.is_err() {
        hold.change_rule(|settings| settings.membership.fast.front = None);
    }
    log.state.edit().front.phase = Phase::Taking;
    committed
}

/// It works with the front out of service too.
pub fn hand_back(log: &Log) -> Result<()> {
    let mut hold = log.hold_commits();
    if log.state.tree().front().is_none() {
        return Ok(());
    }
    log.state.edit().front.phase = Phase::CatchingUp;
    // Commits go on meanwhile. If this fails, the next is a checkpoint.
    _ = hold.catch_up();
    let mut files = log.state.edit();
    if !log.state.may_drain(&files) || files.front.owes_an_epoch {
        files.front.phase = Phase::Draining;
        return Err(StoreError::NotDurable);
    }
    files.front = FrontState::default();
    files.ledger.update_settings(|settings| settings.membership.fast.front = None);
    drop(files);
    hold.commit()
}
