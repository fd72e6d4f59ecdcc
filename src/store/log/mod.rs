//! The tree with its uncommitted ops, and the commits that make them durable.

pub mod commit;
pub mod epoch;
pub mod front;
pub mod hold;
pub mod ledger;
pub mod timer;
pub mod waiters;

use std::sync::{Arc, Weak};

use super::read::damage::Damage;
use super::state::State;
use super::upkeep::removal::Removals;
use super::write::seal::Sealer;
use super::{Result, StoreError};
use crate::base::sync::{self, Mutex};
use crate::meta::{Ino, Journal};
use crate::pool::Pool;
use crate::store::Files;
use commit::Committer;
use waiters::Waiters;

/// Whose written bytes a commit includes. It always includes every change to the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Metadata,
    /// Those that have waited long enough and are few. The others are sent off, for a later commit.
    Aged,
    /// Those that are on their way, as far as they arrive.
    Sealing,
    File(Ino),
    Everything,
}

/// How long a commit is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    Durable,
    /// And what has left the tree has left the disks.
    Freed,
    /// And the data that was staged in the log has shards of its own.
    InShards,
    /// Every writable disk holds the whole tree.
    OnEveryDisk,
    /// In a new checkpoint, if it can take one.
    Checkpointed,
}

pub struct Log {
    pool: Arc<Pool>,
    state: Arc<State>,
    sealer: Arc<Sealer>,
    removals: Arc<Removals>,
    damage: Arc<Damage>,
    committer: Mutex<Committer>,
    waiters: Waiters,
    narrowing: std::sync::OnceLock<Box<hold::Narrowing>>,
    me: Weak<Log>,
}

impl Log {
    pub(super) fn new(
        journal: Journal,
        state: &Arc<State>,
        sealer: &Arc<Sealer>,
        removals: &Arc<Removals>,
        damage: &Arc<Damage>,
    ) -> Arc<Log> {
        Arc::new_cyclic(|me| Log {
            pool: state.pool.clone(),
            state: state.clone(),
            sealer: sealer.clone(),
            removals: removals.clone(),
            damage: damage.clone(),
            committer: Mutex::new(Committer::new(journal)),
            waiters: Waiters::new(&state.pool.env),
            narrowing: Default::default(),
            me: me.clone(),
        })
    }

    pub fn commit(&self, scope: Scope, until: Until) -> Result<()> {
        match until {
            Until::Durable => {
                let (promise, answer) = sync::promise();
                self.commit_then(scope, |result| promise.keep(result));
                answer.take().unwrap_or(Err(StoreError::NotDurable))
            }
            Until::Freed => {
                let result = self.commit(scope, Until::Durable);
                let has_freed = self.removals.wait();
                self.state.measure(&mut self.state.edit());
                // That may be the room that was lacking.
                if has_freed && result == Err(StoreError::NoSpace) {
                    self.commit(scope, Until::Durable)
                } else {
                    result
                }
            }
            Until::InShards => {
                self.commit(scope, Until::Freed)?;
                self.state.check_writable()?;
                self.committer.lock().seal_staged(self);
                self.commit(scope, Until::Freed)
            }
            Until::OnEveryDisk | Until::Checkpointed => {
                if scope != Scope::Metadata {
                    self.commit(scope, Until::Durable)?;
                }
                let mut hold = self.hold_commits();
                if until == Until::Checkpointed {
                    hold.await_checkpoint();
                    hold.committer.ask_for_checkpoint();
                }
                hold.catch_up()
            }
        }
    }

    /// Runs `change` on a tree that has all that was written before, and nothing of what is written
    /// after. It is committed when this returns.
    pub(super) fn change_at_rest<T, E: From<StoreError>>(
        &self,
        change: impl FnOnce(&mut Files) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        // Writers are held back only for what they add meanwhile.
        self.land_most()?;
        let mut hold = self.hold_commits();
        let changed = hold.committer.change_at_rest(self, change)?;
        hold.commit()?;
        Ok(changed)
    }
}
