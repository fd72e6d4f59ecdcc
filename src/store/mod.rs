//! Bytes: write buffers, sealing, commits, space, reading and rewriting. It knows no names, and
//! does not decide who may write. This file only wires the parts, each of which uses only those made before it.
//!
//! Locks are taken in the order `maintenance`, `committer`, `waiters`, `files`; the others are
//! leaves. No disk is touched under `files`.

mod accesses;
mod border;
mod copies;
mod error;
mod fast;
mod files;
mod layout;
mod log;
mod overview;
mod read;
mod space;
mod state;
mod upkeep;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::base::budget::{Budget, Loan};
use crate::base::buffer;
use crate::base::sync::{MappedReadGuard, ReadGuard};
use crate::meta::{Journal, Settings, Tree};
use crate::pool::{Pool, Tuning};
use crate::segment::{Segment, SegmentId};
use crate::store::log::Log;
use crate::store::read::Reader;
use crate::store::read::damage::Damage;
use crate::store::space::SpaceGauge;
use crate::store::space::admission::Admission;
use crate::store::upkeep::Upkeep;
use crate::store::upkeep::removal::Removals;
use crate::store::write::Writer;
use crate::store::write::seal::Sealer;
pub use border::Border;
pub use copies::{Copies, Filler};
pub use error::{Result, StoreError};
pub use fast::{FrontGauge, FrontSeen};
pub use files::Files;
pub use log::hold::CommitHold;
pub use log::{Scope, Until};
pub use read::alarms::Alarms;
pub use read::frozen::Frozen;
pub use read::suspects::{Recheck, Suspect, Suspects};
pub use space::account::Cost;
pub use space::admission::Patience;
pub use space::allowance::{Allowance, Reach};
pub use space::capacity::Capacity;
pub use space::quota::Quotas;
pub use space::tree_memory::TreeMemory;
use state::{FollowUp, State};
pub use upkeep::Maintenance;
pub use upkeep::compactor::Compactor;
pub use upkeep::drain::{DRAINED_AT_ONCE, Drainer};
pub use upkeep::victims::{Thoroughness, Victims, live_bytes};
#[cfg(test)]
pub use write::sizes::SegmentSizes;
use write::sizes::share_of;

/// After this much quiet, spare buffers go back to the system.
const ASLEEP: Duration = Duration::from_secs(10);

pub struct Store {
    pub pool: Arc<Pool>,
    state: Arc<State>,
    /// Memory for shards that are being encoded, rebuilt or checked.
    pub workspace: Arc<Budget>,
    fetches: Arc<Budget>,
    pub removals: Arc<Removals>,
    pub damage: Arc<Damage>,
    pub copies: Arc<Copies>,
    pub reader: Arc<Reader>,
    pub log: Arc<Log>,
    pub upkeep: Arc<Upkeep>,
    pub admission: Arc<Admission>,
    pub space: SpaceGauge,
    pub front: FrontGauge,
    pub writer: Writer,
}

impl Store {
    /// It is read-only until it is given an epoch.
    pub fn new(pool: Arc<Pool>, tree: Tree, journal: Journal, memory: usize) -> Arc<Store> {
        let state = State::new(pool.clone(), tree, memory);
        let workspace = Budget::new(share_of(memory));
        let removals = Removals::new(&state);
        let damage = Damage::new(&state, &workspace);
        let copies = Copies::new(&state);
        let reader = Reader::new(&state, &damage, &copies);
        let sealer = Sealer::new(&state, &workspace);
        let log = Log::new(journal, &state, &sealer, &removals, &damage);
        let upkeep = Upkeep::new(&state, &workspace, &reader, &sealer, &log);
        let (weak_sealer, weak_log) = (Arc::downgrade(&sealer), Arc::downgrade(&log));
        state.follow_up_with(move |follow_up| match follow_up {
            FollowUp::Seal(closed) if let Some(sealer) = weak_sealer.upgrade() => sealer.start(closed),
            FollowUp::WakeWaiters if let Some(log) = weak_log.upgrade() => log.wake_waiters(),
            _ => {}
        });
        let admission = Admission::new(&state, &log, &upkeep, &removals);
        let writer = Writer::new(&state, &log, &admission, &sealer);
        let (space, fetches) = (SpaceGauge { state: state.clone() }, Budget::new(2));
        Arc::new(Store {
            front: FrontGauge { state: state.clone(), log: log.clone() },
            pool,
            state,
            workspace,
            fetches,
            removals,
            damage,
            copies,
            reader,
            log,
            upkeep,
            admission,
            space,
            writer,
        })
    }

    pub fn tick(&self) {
        let quiet = self.pool.env.clock.since(self.files().last_change);
        if self.reader.readahead.drop_if_unused_for(ASLEEP) && quiet >= ASLEEP {
            buffer::release_spares();
        }
        self.log.tick();
    }

    /// The files, locked against changes.
    pub fn files(&self) -> ReadGuard<'_, Files> {
        self.state.read()
    }

    /// The tree, locked against changes. [`Store::overview`] is for long looks.
    pub fn tree(&self) -> MappedReadGuard<'_, Tree> {
        self.state.tree()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.state.settings()
    }

    pub fn overview(&self) -> overview::Overview {
        self.state.overview()
    }

    /// That of new segments.
    pub fn shape(&self) -> crate::code::Shape {
        self.state.read().layout.code.shape
    }

    /// Changes the settings. They are durable after the next commit.
    pub fn update_settings(&self, change: impl FnOnce(&mut Settings)) {
        self.state.update_settings(change);
    }

    pub fn is_writable(&self) -> bool {
        self.state.is_writable()
    }

    pub fn tuning(&self) -> &'static Tuning {
        self.state.read().layout.tuning
    }

    pub fn turn_to_fetch(&self) -> Option<Loan> {
        self.tuning().fetches_in_turn.then(|| self.fetches.take(1))
    }

    pub fn memory(&self) -> usize {
        self.state.memory
    }

    /// Counts reads and writes, so that jobs can tell when to yield.
    pub fn activity(&self) -> u64 {
        self.writer.writes.load(Ordering::Relaxed) + self.reader.reads.load(Ordering::Relaxed)
    }

    pub fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.state.segment(id)
    }
}
