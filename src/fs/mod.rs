//! The filesystem: file operations, write buffers, commits and read-ahead. It
//! runs without a mount.
//!
//! Locks are taken in the order `maintenance`, `committer`, `state`, `lookups`.
//! No disk I/O happens under `state`.

mod acl;
mod alarms;
mod allowance;
mod attributes;
mod buffers;
mod claims;
mod commit;
mod damage;
mod epoch;
mod error;
mod flush;
mod format;
mod frozen;
mod layout;
mod ledger;
mod namespace;
mod open;
mod pack;
mod ranges;
mod read;
mod readahead;
mod rejoin;
mod removal;
mod rewrite;
mod seal;
mod sealing;
mod segments;
mod space;
mod state;
mod suspects;
mod tenure;
mod upkeep;
mod write;
mod xattr;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use crate::base::budget::{Budget, Loan};
use crate::base::sync::{MappedReadGuard, Mutex, MutexGuard, ReadGuard, RwLock, Signal};
use crate::base::workers::Workers;
use crate::meta::{Ino, Settings, Tree};
use crate::pool::Pool;
pub use alarms::Alarms;
pub use allowance::{Allowance, Reach};
pub use attributes::{Changes, Stat};
pub use commit::Scope;
pub use error::{FsError, Result};
pub use format::{BlankError, check_blank, format};
pub use frozen::Frozen;
pub use layout::data_that_fits;
pub use namespace::{Caller, Node, Rename};
pub use open::{MIN_MEMORY, Mode, Options};
pub use ranges::{Allocate, Seek};
pub use rewrite::{Rewriter, Thoroughness};
use state::State;
pub use suspects::{Recheck, Suspect, Suspects};
pub use xattr::SetXattr;

pub struct Fs {
    pub pool: Arc<Pool>,
    pub options: Options,
    state: RwLock<State>,
    committer: Mutex<commit::Committer>,
    maintenance: Mutex<()>,
    /// How many references the kernel holds to each inode. An unlinked one lives until it has none.
    /// Not a hash table, whose growth would stall everyone.
    lookups: Mutex<BTreeMap<Ino, u64>>,
    /// Whether the write rule held when it was last looked at.
    writable: AtomicBool,
    /// Written bytes that are not yet in shards.
    write_buffers: Arc<Budget>,
    /// Shards being encoded, rebuilt or checked.
    workspace: Arc<Budget>,
    sealers: Workers,
    readahead: readahead::Readahead,
    /// Raised when a seal has landed or failed, or the gate has opened.
    progress: Signal,
    claims: claims::Claims,
    removals: removal::Removals,
    pub alarms: Alarms,
    pub suspects: Suspects,
    /// Counts reads and writes, so that jobs can tell when to yield.
    pub activity: AtomicU64,
    me: Weak<Fs>,
}

/// The turn to repair, move, rewrite or sweep shards.
pub struct Maintenance<'a>(#[expect(dead_code, reason = "it is only held")] MutexGuard<'a, ()>);

impl Fs {
    /// The tree, locked against changes. Hold it briefly; [`Fs::snapshot`] is for long looks.
    pub fn tree(&self) -> MappedReadGuard<'_, Tree> {
        ReadGuard::map(self.state.read(), State::tree)
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.tree().settings.clone()
    }

    /// Changes the settings. They are durable after the next commit.
    pub fn update_settings(&self, change: impl FnOnce(&mut Settings)) {
        let mut state = self.edit();
        state.ledger.update_settings(change);
        self.measure(&mut state);
    }

    pub fn maintenance(&self) -> Maintenance<'_> {
        Maintenance(self.maintenance.lock())
    }

    /// Waits for memory to hold shards in.
    pub fn workspace(&self, bytes: usize) -> Loan {
        self.workspace.take(bytes)
    }

    fn handle(&self) -> Arc<Fs> {
        self.me.upgrade().expect("an Fs lives in an Arc")
    }
}
