//! Bytes: write buffers, sealing, commits, space, reading and rewriting. It knows no names, and
//! does not decide who may write.
//!
//! Locks are taken in the order `maintenance`, `committer`, `waiters`, `state`; the others are
//! leaves. No disk is touched under `state`.

mod accesses;
mod error;
mod files;
mod layout;
mod log;
mod read;
mod segments;
mod snapshots;
mod space;
mod upkeep;
mod write;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use crate::base::budget::{Budget, Loan};
use crate::base::sync::{MappedReadGuard, Mutex, MutexGuard, ReadGuard, RwLock, Signal};
use crate::base::workers::Workers;
use crate::meta::{Journal, Settings, Tree};
use crate::pool::{Pool, Tuning};
pub use error::{Result, StoreError};
pub use files::Files;
use layout::Layout;
pub use log::hold::CommitHold;
pub use log::waiters::Scope;
pub use read::frozen::Frozen;
pub use read::suspects::{Recheck, Suspect, Suspects};
pub use space::account::Cost;
pub use space::admission::Patience;
pub use space::allowance::{Allowance, Reach};
pub use space::capacity::Capacity;
pub use space::tree_memory::TreeMemory;
pub use upkeep::alarms::Alarms;
pub use upkeep::defragment::Defragmenter;
pub use upkeep::rewrite::Rewriter;
pub use upkeep::victims::{Thoroughness, Victims, live_bytes};
#[cfg(test)]
pub use write::sizes::SegmentSizes;
use write::sizes::share_of;

pub struct Store {
    pub pool: Arc<Pool>,
    /// The cap on buffers and caches.
    memory: usize,
    state: RwLock<Files>,
    committer: Mutex<log::commit::Committer>,
    waiters: log::waiters::Waiters,
    maintenance: Mutex<()>,
    /// How many wait for that turn.
    awaiting_maintenance: AtomicUsize,
    /// Whether the write rule held when it was last looked at.
    writable: AtomicBool,
    /// Written bytes that are not yet in shards.
    write_buffers: Arc<Budget>,
    /// Shards being encoded, rebuilt or checked.
    workspace: Arc<Budget>,
    fetches: Arc<Budget>,
    sealers: Workers,
    sync_group: Mutex<write::seal::SyncGroup>,
    readahead: read::readahead::Readahead,
    /// Raised when a seal has landed or failed, or the gate has opened.
    progress: Signal,
    claims: space::claims::Claims,
    removals: upkeep::removal::Removals,
    passed_over: upkeep::victims::PassedOver,
    alarms: Alarms,
    suspects: Suspects,
    activity: AtomicU64,
    me: Weak<Store>,
}

/// The turn to repair, move, rewrite or sweep shards.
pub struct Maintenance<'a> {
    _turn: MutexGuard<'a, ()>,
}

impl Store {
    /// It is read-only until it is given an epoch.
    pub fn new(pool: Arc<Pool>, tree: Tree, journal: Journal, memory: usize) -> Arc<Store> {
        pool.note_held(|disk| tree.segments.bytes_on(disk));
        let rooms = pool.rooms(&tree.settings.membership);
        let layout = Layout::measure(&pool, &rooms, &tree, memory);
        let account = space::account::Account::measure(rooms, &tree, &layout);
        Arc::new_cyclic(|me| Store {
            memory,
            state: RwLock::new(Files::new(tree, layout, account, &pool.env)),
            committer: Mutex::new(log::commit::Committer::new(journal)),
            waiters: log::waiters::Waiters::new(&pool.env),
            maintenance: Mutex::default(),
            awaiting_maintenance: 0.into(),
            writable: false.into(),
            write_buffers: Budget::new(share_of(memory)),
            workspace: Budget::new(share_of(memory)),
            fetches: Budget::new(2),
            sealers: pool.env.workers("seal", 3),
            sync_group: Mutex::default(),
            readahead: read::readahead::Readahead::new(&pool.env, share_of(memory)),
            progress: Signal::default(),
            claims: Default::default(),
            removals: Default::default(),
            passed_over: Default::default(),
            alarms: Alarms::default(),
            suspects: Suspects::default(),
            activity: 0.into(),
            me: me.clone(),
            pool,
        })
    }

    /// The files, locked against changes.
    pub fn files(&self) -> ReadGuard<'_, Files> {
        self.state.read()
    }

    /// The tree, locked against changes. [`Store::overview`] is for long looks.
    pub fn tree(&self) -> MappedReadGuard<'_, Tree> {
        ReadGuard::map(self.state.read(), Files::tree)
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.tree().settings.clone()
    }

    /// That of new segments.
    pub fn shape(&self) -> crate::code::Shape {
        self.state.read().layout.code.shape
    }

    /// Changes the settings. They are durable after the next commit.
    pub fn update_settings(&self, change: impl FnOnce(&mut Settings)) {
        let mut state = self.edit();
        state.ledger.update_settings(change);
        self.measure(&mut state);
    }

    pub fn maintenance(&self) -> Maintenance<'_> {
        self.cutting_maintenance_short(|| Maintenance { _turn: self.maintenance.lock() })
    }

    /// While `wait` runs, whoever has that turn gives it up as soon as it can.
    pub fn cutting_maintenance_short<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.awaiting_maintenance.fetch_add(1, Ordering::Relaxed);
        let result = wait();
        self.awaiting_maintenance.fetch_sub(1, Ordering::Relaxed);
        result
    }

    pub fn is_maintenance_awaited(&self) -> bool {
        self.awaiting_maintenance.load(Ordering::Relaxed) > 0
    }

    /// Waits for memory to hold shards in.
    pub fn workspace(&self, bytes: usize) -> Loan {
        self.workspace.take(bytes)
    }

    /// The same, if there is that much now.
    pub fn try_workspace(&self, bytes: usize) -> Option<Loan> {
        self.workspace.take_within(bytes, std::time::Duration::ZERO)
    }

    pub fn tuning(&self) -> &'static Tuning {
        self.state.read().layout.tuning
    }

    pub fn turn_to_fetch(&self) -> Option<Loan> {
        self.tuning().fetches_in_turn.then(|| self.fetches.take(1))
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn alarms(&self) -> &Alarms {
        &self.alarms
    }

    pub fn suspects(&self) -> &Suspects {
        &self.suspects
    }

    /// Counts reads and writes, so that jobs can tell when to yield.
    pub fn activity(&self) -> u64 {
        self.activity.load(Ordering::Relaxed)
    }

    fn handle(&self) -> Arc<Store> {
        self.me.upgrade().expect("a Store lives in an Arc")
    }
}
