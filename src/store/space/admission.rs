//! The gate that every change passes.
//!
//! A change is admitted only if the account has room for it and for everything admitted before it.
//! So ENOSPC comes from the write itself, and a full pool can still commit, checkpoint, delete and compact.

use std::sync::Arc;
use std::time::Duration;

use super::account::Cost;
use crate::base::sync;
use crate::meta::snapshots::merge;
use crate::meta::{Holdings, Waste};
use crate::store::files::{Files, Gate};
use crate::store::log::Log;
use crate::store::state::State;
use crate::store::upkeep::Upkeep;
use crate::store::upkeep::removal::Removals;
use crate::store::{Compactor, Result, Scope, StoreError, Thoroughness, Until};

/// The kernel reports the last close of a deleted file a moment after `rm` returns.
const FORGET_DELAY: Duration = Duration::from_millis(20);

/// What a change does when it cannot be let in at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    Unlimited,
    /// It fails with [`StoreError::WouldWait`].
    None,
}

impl Patience {
    pub(in crate::store) fn allow_waiting(self) -> Result<()> {
        if self == Patience::Unlimited { Ok(()) } else { Err(StoreError::WouldWait) }
    }
}

/// Why a change cannot be let in at once.
enum Obstacle {
    Pause,
    LongLog,
    NoRoom,
}

pub struct Admission {
    state: Arc<State>,
    log: Arc<Log>,
    upkeep: Arc<Upkeep>,
    removals: Arc<Removals>,
}

impl Admission {
    pub(in crate::store) fn new(
        state: &Arc<State>,
        log: &Arc<Log>,
        upkeep: &Arc<Upkeep>,
        removals: &Arc<Removals>,
    ) -> Arc<Admission> {
        Arc::new(Admission {
            state: state.clone(),
            log: log.clone(),
            upkeep: upkeep.clone(),
            removals: removals.clone(),
        })
    }
    /// Runs a change, once there is room for it. All that it records is committed together or not at all.
    pub fn change<T, E: From<StoreError>>(
        &self,
        cost: Cost,
        patience: Patience,
        change: impl FnOnce(&mut Files) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut has_committed = false;
        loop {
            self.state.check_writable()?;
            let mut state = self.state.edit();
            let obstacle = match state.gate {
                Gate::Draining | Gate::Closed => return Err(StoreError::ReadOnly.into()),
                Gate::Paused => Obstacle::Pause,
                Gate::Open if !has_committed && state.ledger.log_len() > state.layout.max_log => {
                    Obstacle::LongLog
                }
                Gate::Open if !state.admits(cost) => Obstacle::NoRoom,
                Gate::Open => {
                    state.note_change();
                    return change(&mut state);
                }
            };
            drop(state);
            patience.allow_waiting()?;
            match obstacle {
                Obstacle::Pause => self.state.progress.wait_until(|| self.state.read().gate != Gate::Paused),
                Obstacle::NoRoom => self.make_room(cost)?,
                Obstacle::LongLog => {
                    let committed = self.log.commit(Scope::Metadata, Until::Durable);
                    // If that failed, a deletion may be just what lets the next commit through.
                    if !matches!(cost, Cost::Nothing | Cost::Prepaid) {
                        self.state.check_writable().and(committed)?;
                    }
                    has_committed = true;
                }
            }
        }
    }

    /// Runs a change that takes no room and that nobody asked for, such as of an access time. It never waits for a disk.
    pub fn change_in_passing<T>(&self, change: impl FnOnce(&mut Files) -> T) -> T {
        change(&mut self.state.edit())
    }

    /// Whether `cost` would fit after all that compaction can do. If not, nothing is worth trading for it.
    fn could_fit_at_best(&self, cost: Cost) -> bool {
        let mut dead = Holdings::default();
        self.removals.all_kept().iter().for_each(|segment| dead.add(segment));
        let waste = Compactor::for_space(&self.upkeep, Thoroughness::LastResort).waste();
        let state = self.state.read();
        [Waste::default(), waste].iter().any(|waste| {
            let (account, pending) = state.after_compacting(&dead, waste);
            state.admits_by(&account, pending, cost)
        })
    }

    /// Staged bytes count on every disk, and so does a log that is longer than a full pool allows.
    fn shorten_log(&self) -> Result<()> {
        if self.state.read().staged_len() > 0 {
            self.log.commit(Scope::Everything, Until::InShards)?;
        }
        let mut state = self.state.edit();
        self.state.measure(&mut state);
        let is_oversized = state.account.has_oversized_log();
        drop(state);
        if is_oversized { self.log.commit(Scope::Metadata, Until::Checkpointed) } else { Ok(()) }
    }

    fn await_last_closes(&self) {
        if self.state.pool.env.threaded && !self.state.tree().orphans.is_empty() {
            sync::sleep(FORGET_DELAY);
        }
    }

    /// Gets back what deletes and overwrites left, until `cost` fits. Each round goes further than the last.
    fn make_room(&self, cost: Cost) -> Result<()> {
        let fits = || {
            self.removals.wait();
            let mut state = self.state.edit();
            self.state.measure(&mut state);
            state.admits(cost)
        };
        self.merge_deleted_snapshots()?;
        // Compaction gives no memory back.
        if cost != Cost::Prepaid && self.state.read().tree_memory().is_spent() {
            self.await_last_closes();
            // But staged bytes do, when they get shards.
            if self.state.read().staged_len() > 0 {
                self.log.commit(Scope::Metadata, Until::InShards)?;
            }
            if self.state.read().tree_memory().is_spent() {
                return Err(StoreError::NoSpace);
            }
        }
        // Nothing is freed on the main disks before a drain.
        if self.state.tree().front().is_some() && !fits() && self.upkeep.turn_to_write().is_err() {
            return if fits() { Ok(()) } else { self.state.check_writable().and(Err(StoreError::NoSpace)) };
        }
        let rounds = [
            (Scope::Metadata, Thoroughness::ForSpace),
            // This flushes buffered overwrites, which makes a short segment.
            (Scope::Everything, Thoroughness::ForSpace),
            (Scope::Metadata, Thoroughness::LastResort),
        ];
        for (scope, thoroughness) in rounds {
            if fits() {
                return Ok(());
            }
            if scope == Scope::Everything {
                self.await_last_closes();
            }
            if thoroughness == Thoroughness::LastResort {
                self.shorten_log()?;
                if fits() {
                    return Ok(());
                }
                if !self.could_fit_at_best(cost) {
                    break;
                }
                self.removals.revoke_pins();
            }
            self.log.commit(scope, Until::Durable)?;
            let mut compactor = Compactor::for_space(&self.upkeep, thoroughness);
            while !fits() {
                // Whoever had the turn before may have made room for both.
                match compactor.step_unless(|| self.state.read().admits(cost)) {
                    Ok(Some(_)) => {}
                    Ok(None) | Err(StoreError::NoSpace) => break,
                    Err(error) => return Err(error),
                }
            }
        }
        if fits() { Ok(()) } else { Err(StoreError::NoSpace) }
    }

    /// Runs `change` between two writes, once there is room for it, and commits it.
    pub fn change_at_rest<T, E: From<StoreError>>(
        &self,
        cost: Cost,
        change: impl FnOnce(&mut Files) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.change(cost, Patience::Unlimited, |_| Result::Ok(()))?;
        self.log.change_at_rest(change)
    }

    /// Gives up what only deleted snapshots have. Its space comes back with the next commit.
    pub fn merge_deleted_snapshots(&self) -> Result<()> {
        while self.state.tree().snapshots.has_deleted() {
            self.change(Cost::Nothing, Patience::Unlimited, |files| {
                merge::next(files.tree(), self.state.pool.env.limits.merged)
                    .into_iter()
                    .for_each(|op| files.record(op));
                Result::Ok(())
            })?;
        }
        if !merge::releases(&self.state.tree()).is_empty() {
            self.change(Cost::Nothing, Patience::Unlimited, |files| {
                merge::releases(files.tree()).into_iter().for_each(|op| files.record(op));
                Result::Ok(())
            })?;
        }
        Ok(())
    }
}
