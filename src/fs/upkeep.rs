//! The commits that nobody asks for: on a timer, and on closing.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::commit::{IDLE, MAX_AGE};
use super::{Fs, Result, Scope};
use crate::base::buffer;

/// After this much quiet, spare buffers go back to the system.
const ASLEEP: Duration = Duration::from_secs(10);

impl Fs {
    /// The timer: commits what has waited long enough, and begins to write once that is possible.
    pub fn tick(&self) {
        self.removals.lock().retain(|pending| !pending.is_done());
        let mut state = self.state.write();
        self.measure(&mut state);
        self.review_write_rule(&state);
        let (quiet, begun) = (state.last_change.elapsed(), state.epoch.is_some());
        let overdue = (!state.log.is_empty() && state.log_since.elapsed() >= MAX_AGE)
            || state.dirty.values().any(|dirty| dirty.age.start.elapsed() >= MAX_AGE);
        let changed = !state.dirty.is_empty() || (!state.log.is_empty() && state.log_since.elapsed() >= IDLE);
        let quorum = state.quorum();
        drop(state);
        if self.readahead.drop_if_unused_for(ASLEEP) && quiet >= ASLEEP {
            buffer::release_spares();
        }
        let behind = self.committer.try_lock().is_some_and(|mut committer| {
            committer.journal.drop_departed();
            committer.in_arrears
                || (committer.journal.has_laggard(&quorum) && !committer.journal.checkpoint_is_running())
        });
        // A failure shows as a read-only pool, and the next tick tries again.
        if !begun {
            _ = self.begin_writing();
        } else if overdue || behind || (changed && quiet >= IDLE) {
            _ = self.commit(Scope::Aged);
        }
    }

    /// Commits everything, marks the journal as closed, and unlocks the disks.
    pub fn close(&self) -> Result<()> {
        self.state.write().closing = true;
        let result = self.close_journal();
        self.writable.store(false, Ordering::Release);
        let _no_commit_under_way = self.committer.lock();
        self.state.write().epoch = None;
        self.pool.drives().iter().for_each(|drive| drive.release());
        result
    }

    fn close_journal(&self) -> Result<()> {
        self.commit(Scope::Everything)?;
        let mut committer = self.committer.lock();
        committer.journal.finish_checkpoint();
        let mut state = self.state.write();
        self.review_write_rule(&state);
        if !self.is_writable() {
            return Ok(());
        }
        self.record_errors(&mut state);
        let staged = self.close_staged(&mut state);
        // A short journal makes the next mount quick.
        committer.wants_checkpoint |= committer.journal.backlog > (state.tree.weight() / 4).max(1 << 20);
        let quorum = state.quorum();
        drop(state);
        self.launch(staged);
        // Everything is durable already; without the rest, the next mount only takes longer.
        if self.commit_locked(&mut committer).is_ok() {
            committer.journal.finish_checkpoint();
            _ = committer.journal.append(&[], true, &quorum);
        }
        self.await_removals();
        Ok(())
    }
}
