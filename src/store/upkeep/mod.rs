//! Giving space back, and putting files in order.

pub mod compactor;
mod defragment;
pub mod drain;
mod relocate;
pub mod removal;
mod rewrite;
pub mod victims;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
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

const LEAST_PACKING: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Waiting(AtomicUsize);

impl Waiting {
    fn during<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.0.fetch_add(1, Ordering::Relaxed);
        let result = wait();
        self.0.fetch_sub(1, Ordering::Relaxed);
        result
    }

    fn has_anyone(&self) -> bool {
        self.0.load(Ordering::Relaxed) > 0
    }
}

pub struct Upkeep {
    pool: Arc<Pool>,
    state: Arc<State>,
    workspace: Arc<Budget>,
    reader: Arc<Reader>,
    sealer: Arc<Sealer>,
    log: Arc<Log>,
    maintenance: Mutex<()>,
    /// Those who wait for that turn, and those who wait for the jobs to stop.
    awaiting_maintenance: Waiting,
    awaiting_a_stop: Waiting,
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
            awaiting_maintenance: Waiting::default(),
            awaiting_a_stop: Waiting::default(),
            passed_over: PassedOver::default(),
        })
    }

    pub fn maintenance(&self) -> Maintenance<'_> {
        self.awaiting_maintenance.during(|| Maintenance { _turn: self.maintenance.lock() })
    }

    /// The same, if the pool can be written, and with the log on the main disks: while there is a front, their
    /// own tree must stay whole. A remount and a hand-over take the turn too, so none comes between.
    pub fn turn_to_write(&self) -> super::Result<Maintenance<'_>> {
        let maintenance = self.maintenance();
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
        self.awaiting_a_stop.during(wait)
    }

    pub fn is_maintenance_awaited(&self) -> bool {
        self.awaiting_maintenance.has_anyone() || self.awaiting_a_stop.has_anyone()
    }

    /// For packing bytes that took `reading` to fetch. At a high level one segment takes a minute, so it ends early
    /// for whoever waits. But what is not packed was read in vain, and writers on a full pool always wait.
    fn haste_after(&self, reading: Duration) -> impl Fn() -> Haste {
        let began = Instant::now();
        move || {
            let has_had_its_time = !self.pool.env.timed || began.elapsed() > reading.max(LEAST_PACKING);
            let yields = has_had_its_time && self.awaiting_maintenance.has_anyone();
            if yields || self.awaiting_a_stop.has_anyone() { Haste::Stop } else { Haste::None }
        }
    }
}
