//! The commits that nobody asks for, on a timer and on closing, and whether commits are going through.

use std::sync::Arc;
use std::time::Duration;

use crate::pool::Drive;
use crate::store::files::Gate;
use crate::store::log::Log;
use crate::store::log::front::{Phase, hand_back};
use crate::store::write::flush::MAX_AGE;
use crate::store::{Maintenance, Result, Scope, Until};

/// A segment that could not be written is tried again this often.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Commits count as stalled after this long, which is more than a hung disk can hold one up.
const COMMIT_STALLED_AFTER: Duration = Duration::from_secs(13);
/// Segments count as stalled after this long, however many are queued.
const SEAL_STALLED_AFTER: Duration = Duration::from_secs(60);

impl Log {
    /// The timer: commits what has waited long enough.
    pub fn tick(&self) {
        self.refresh();
        let mut state = self.state.edit();
        let due = state.commit_is_due();
        if self.state.is_writable() {
            state.sealing.retry(RETRY_AFTER);
        }
        let rule = state.write_rule();
        drop(state);
        let behind = self.committer.try_lock().is_some_and(|mut committer| {
            committer.journal().drop_departed();
            committer.is_behind(&rule)
        });
        // A failure shows in the status, and the next tick tries again.
        if due || behind {
            _ = self.commit(Scope::Aged, Until::Durable);
        }
    }

    /// Takes in what has become known of the disks: their room, and whether enough can be written.
    pub fn refresh(&self) {
        self.removals.start();
        let mut state = self.state.edit();
        self.state.measure(&mut state);
        self.state.review_write_rule(&state);
    }

    /// How long changes have been waiting, if they are not becoming durable.
    pub fn stalled_for(&self) -> Option<Duration> {
        let state = self.state.read();
        state.writer.as_ref()?;
        let now = state.clock.now();
        let commit = state.ledger.uncommitted_for().filter(|&waited| waited >= COMMIT_STALLED_AFTER);
        let buffered = state.buffers.files().map(|file| file.age(now)).max();
        let buffered = buffered.filter(|&waited| waited >= COMMIT_STALLED_AFTER + MAX_AGE);
        let seal = state.sealing.without_progress_for().filter(|&waited| waited >= SEAL_STALLED_AFTER);
        let is_on_its_way = |drive: &Arc<Drive>| {
            drive.has_written_slowly_within(COMMIT_STALLED_AFTER)
                || drive.is_waking_for(Duration::from_secs(1))
        };
        let is_only_slow = || self.pool.drives().iter().any(is_on_its_way);
        let (waited, failing) = (commit.max(buffered).max(seal), state.sealing.failing_for());
        if waited.is_some() && is_only_slow() { failing } else { waited.max(failing) }
    }

    /// Commits everything, marks the journal as closed, and unlocks the disks.
    pub fn close(&self) -> Result<()> {
        self.move_gate(Gate::Closed);
        let result = self.commit(Scope::Everything, Until::Freed).map(|()| self.close_journal());
        self.end_epoch();
        self.pool.release_all();
        result
    }

    /// Commits everything, and then writes nothing until the next epoch. If that fails, it goes on as before.
    pub fn stop_writing(&self, _: &Maintenance) -> Result<()> {
        self.move_gate(Gate::Draining);
        let result = self.commit(Scope::Everything, Until::Freed).map(|()| {
            self.close_journal();
            self.end_epoch();
        });
        self.move_gate(Gate::Open);
        result
    }

    fn move_gate(&self, to: Gate) {
        let mut state = self.state.edit();
        if state.gate != Gate::Closed {
            state.gate = to;
        }
        drop(state);
        self.state.progress.raise();
    }

    fn end_epoch(&self) {
        let mut committer = self.committer.lock();
        committer.journal().finish_checkpoint();
        let mut state = self.state.edit();
        state.writer = None;
        self.state.review_write_rule(&state);
        drop(state);
        committer.journal().leave();
    }

    /// Everything is durable already. If any of this fails, the next mount only takes longer.
    fn close_journal(&self) {
        // The fast disks need not be there at the next mount, if that takes no drain.
        let mut state = self.state.edit();
        let is_settled = state
            .tree()
            .front()
            .is_some_and(|front| front.undrained_since.is_none() || state.staged_len() == 0)
            && state.tree().segments.fast().next().is_none()
            && self.state.claims.list().is_empty();
        if is_settled {
            state.front.phase = Phase::Draining;
        }
        drop(state);
        _ = is_settled.then(|| hand_back(self));
        let mut committer = self.committer.lock();
        committer.journal().finish_checkpoint();
        self.state.review_write_rule(&self.state.read());
        if !self.state.is_writable() {
            return;
        }
        committer.seal_staged(self);
        let mut state = self.state.edit();
        self.damage.record_errors(&mut state);
        // A short journal makes the next mount quick.
        let share = if state.tree().uses_columns { 32 } else { 4 };
        if committer.journal().backlog > (state.tree().weight() / share).max(1 << 20) {
            committer.ask_for_checkpoint();
        }
        let rule = state.write_rule();
        drop(state);
        if committer.commit(self).is_ok() {
            committer.journal().finish_checkpoint();
            _ = committer.journal().append_closing(&rule);
        }
        drop(committer);
        self.removals.wait();
    }
}
