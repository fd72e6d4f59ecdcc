//! Giving space back, and putting files in order.

pub mod compactor;
mod defragment;
pub mod drain;
mod relocate;
pub mod removal;
mod rewrite;
pub mod victims;
mod waiting;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::log::Log;
use super::read::Reader;
use super::state::State;
use super::write::seal::Sealer;
use crate::base::budget::Budget;
use crate::base::sync::{Mutex, MutexGuard};
use crate::pool::Pool;
use crate::segment::Haste;
use victims::PassedOver;
use waiting::{LEAST_PACKING, Waiting, Want};

pub struct Upkeep {
    pool: Arc<Pool>,
    state: Arc<State>,
    workspace: Arc<Budget>,
    reader: Arc<Reader>,
    sealer: Arc<Sealer>,
    log: Arc<Log>,
    maintenance: Mutex<()>,
    waiting: Waiting,
    passed_over: PassedOver,
    me: std::sync::Weak<Upkeep>,
}

/// The turn to repair, move, rewrite or sweep shards.
pub struct Maintenance<'a> {
    _turn: MutexGuard<'a, ()>,
}

impl Upkeep {
    pub(super) fn new(
        state: &Arc<State>,
        workspace: &Arc<Budget>,
        reader: &Arc<Reader>,
        sealer: &Arc<Sealer>,
        log: &Arc<Log>,
    ) -> Arc<Upkeep> {
        Arc::new_cyclic(|me| Upkeep {
            me: me.clone(),
            pool: state.pool.clone(),
            state: state.clone(),
            workspace: workspace.clone(),
            reader: reader.clone(),
            sealer: sealer.clone(),
            log: log.clone(),
            maintenance: Mutex::default(),
            waiting: Waiting::default(),
            passed_over: PassedOver::default(),
        })
    }

    pub fn maintenance(&self) -> Maintenance<'_> {
        self.maintenance_for(Want::Turn)
    }

    fn maintenance_for(&self, want: Want) -> Maintenance<'_> {
        self.waiting.during(want, || Maintenance { _turn: self.maintenance.lock() })
    }

    /// The same, if the pool can be written, and with the log on the main disks: while there is a front, their
    /// own tree must stay whole. A remount and a hand-over take the turn too, so none comes between.
    pub fn turn_to_write(&self) -> super::Result<Maintenance<'_>> {
        self.turn_to_write_for(Want::Turn)
    }

    fn turn_to_write_for(&self, want: Want) -> super::Result<Maintenance<'_>> {
        let maintenance = self.maintenance_for(want);
        self.drain(&maintenance)?;
        self.state.check_writable().map(|()| maintenance)
    }

    /// For a change that goes ahead without a quorum too, or finds out by itself that it cannot.
    pub fn turn_after_a_drain(&self) -> Maintenance<'_> {
        let maintenance = self.maintenance();
        _ = self.drain(&maintenance);
        maintenance
    }

    pub fn drain(&self, maintenance: &Maintenance) -> super::Result<()> {
        let mut drainer = drain::Drainer::default();
        while self.state.tree().front().is_some() {
            if self.log.is_closing() {
                return Err(super::StoreError::ReadOnly);
            }
            drainer.step(self, maintenance, drain::DRAINED_AT_ONCE)?;
        }
        Ok(())
    }

    /// While `wait` runs, whoever has that turn gives it up as soon as it can.
    pub fn cutting_maintenance_short<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.waiting.during(Want::Stop, wait)
    }

    pub fn is_maintenance_awaited(&self) -> bool {
        self.waiting.has_anyone()
    }

    /// For packing, from now on, bytes that took `reading` to fetch.
    fn haste_after(&self, reading: Duration, makes_room: bool) -> impl Fn() -> Haste {
        let began = Instant::now();
        move || {
            let has_had_its_time = !self.pool.env.timed || began.elapsed() > reading.max(LEAST_PACKING);
            if self.waiting.ends_packing(makes_room, has_had_its_time) { Haste::Stop } else { Haste::None }
        }
    }
}
