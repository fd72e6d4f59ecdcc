//! The turn to commit. Whoever has it can also begin an epoch or change who counts, between two commits.

use super::commit::Committer;
use super::epoch::WriterEpoch;
use crate::base::sync::MutexGuard;
use crate::meta::Settings;
use crate::pool::{Amount, DiskId, EpochStart, Majority, Position, Room};
use crate::store::Result;
use crate::store::files::Gate;
use crate::store::log::Log;

/// Begins an epoch with a smaller front, and tells whether that worked.
pub type Narrowing = dyn Fn(&mut CommitHold) -> bool + Send + Sync;

/// No other commit begins while it lives.
pub struct CommitHold<'a> {
    log: &'a Log,
    pub(super) committer: MutexGuard<'a, Committer>,
}

impl CommitHold<'_> {
    /// Makes every change to the tree durable.
    pub fn commit(&mut self) -> Result<()> {
        self.narrow_the_front();
        match self.committer.commit(self.log) {
            Err(_) if self.narrow_the_front() => self.commit(),
            result => result,
        }
    }

    /// Tells whether it has left out a disk that cannot be written.
    fn narrow_the_front(&mut self) -> bool {
        let log = self.log;
        let state = log.state.read();
        if state.tree().front().is_none() || !log.state.may_drain(&state) {
            return false;
        }
        let rule = state.write_rule();
        drop(state);
        let writable = rule.front().iter().filter(|&&disk| log.pool.drive(disk).is_writable()).count();
        let size = || log.state.tree().front().map_or(0, |front| front.disks.len());
        (1..rule.front().len()).contains(&writable)
            && log.narrowing.get().is_some_and(|narrow| narrow(self))
            && size() < rule.front().len()
    }

    /// Waits for the checkpoint under way, if any. Other commits go on meanwhile.
    pub fn await_checkpoint(&mut self) {
        while let Some(running) = self.committer.journal().running_checkpoint() {
            MutexGuard::unlocked(&mut self.committer, || running.get());
        }
    }

    /// Commits, and waits until every writable disk holds the whole tree. Other commits go on meanwhile.
    pub fn catch_up(&mut self) -> Result<()> {
        self.await_checkpoint();
        self.commit()?;
        self.await_checkpoint();
        Ok(())
    }

    /// Before the first commit: gives a new log to each disk whose journal has left no room for a checkpoint, and so
    /// none for deleting. One disk at a time is without a log for that, once all others are `up_to_date`.
    pub fn replace_overgrown_logs(&mut self, up_to_date: &[DiskId]) {
        let (log, needed) = (self.log, self.log.room_to_catch_up());
        let account = log.state.read().account.clone();
        let overgrown = log.state.tree().weight() + account.needs.floor.journal.bytes;
        let is_wedged = |room: &&Room| !room.free.covers(needed) && room.log.current.bytes > overgrown;
        let (whole, behind): (Vec<&Room>, Vec<&Room>) =
            account.rooms.iter().partition(|room| up_to_date.contains(&room.disk));
        let has_all_disks = account.rooms.iter().all(|room| room.writable);
        if log.is_fenced()
            || log.state.tree().front().is_some()
            || !has_all_disks
            || whole.is_empty()
            || !account.rooms.iter().any(|room| is_wedged(&room))
        {
            return;
        }
        // A disk that other programs have filled would only lose its log.
        if behind.iter().any(|room| !room.free.plus(room.log.current).covers(needed)) {
            return;
        }
        for room in behind.into_iter().chain(whole.into_iter().filter(is_wedged)) {
            let drive = log.pool.drive(room.disk);
            drive
                .location()
                .inspect(|disk| log::warn!("the journal has filled {disk}, and is replaced by a checkpoint"));
            let tree = log.state.tree().clone();
            if !self.committer.journal().replace_log(tree, drive, needed) {
                return;
            }
        }
    }

    pub fn ask_for_checkpoint(&mut self) {
        self.committer.ask_for_checkpoint();
    }

    /// The last commit that was tried.
    pub fn head(&mut self) -> Position {
        self.committer.journal().head
    }

    pub fn acknowledged(&self) -> Position {
        self.committer.acknowledged()
    }

    pub fn checkpoints_begun(&mut self) -> u64 {
        self.committer.journal().checkpoints
    }

    /// The highest epoch number on any label.
    pub fn promised(&mut self) -> u32 {
        self.committer.journal().promised()
    }

    /// Takes note of the epoch number on the label of a disk that came late.
    pub fn witness(&mut self, promised: u32) {
        self.committer.journal().witness(promised);
    }

    pub fn propose(&mut self, majority: Majority) -> EpochStart {
        let mut state = self.log.state.edit();
        state.front.owes_an_epoch = state.tree().front().is_some();
        drop(state);
        self.committer.journal().propose(majority)
    }

    /// Begins to write in an epoch that a quorum of labels names. Its first commit has the `change` of settings.
    pub fn enter(&mut self, start: EpochStart, majority: Majority, change: impl FnOnce(&mut Settings)) {
        let log = self.log;
        self.committer.journal().enter(start.epoch, &log.state.settings().write_rule(majority));
        let mut state = log.state.edit();
        state.writer = Some(WriterEpoch::new(start.epoch, &log.pool.env));
        state.evict_left_open();
        state.front.owes_an_epoch = false;
        state.majority = majority;
        state.ledger.update_settings(change);
        log.state.measure(&mut state);
        // Each mount begins a journal file, and only a checkpoint gives those inodes back.
        if state.account.segments_left == 0 {
            self.committer.ask_for_checkpoint();
        }
    }

    /// Changes the settings in a way that concerns the write rule, which no commit may see change under it.
    pub fn change_rule(&mut self, change: impl FnOnce(&mut Settings)) {
        self.log.state.update_settings(change);
    }

    pub fn set_majority(&mut self, majority: Majority) {
        self.log.state.edit().majority = majority;
        self.log.refresh();
    }

    /// Commits `ops` that the tree knows nothing of, as a bug might.
    #[cfg(test)]
    pub fn append_unchecked(&mut self, ops: &[u8]) {
        let rule = self.log.state.read().write_rule();
        self.committer.journal().append(ops, &rule).unwrap();
    }

    /// Has the journal's files closed on the disks that have left.
    pub fn drop_departed(&mut self) {
        self.committer.journal().drop_departed();
    }

    /// Has the journal written to `learners` too, in place of any earlier ones.
    pub fn set_learners(&mut self, learners: Vec<DiskId>) {
        self.committer.set_learners(learners);
    }
}

impl Log {
    pub fn hold_commits(&self) -> CommitHold<'_> {
        CommitHold { log: self, committer: self.committer.lock() }
    }

    pub fn has_epoch(&self) -> bool {
        self.state.read().writer.is_some()
    }

    /// Whether it has no epoch, or is running out of segment ids in this one.
    pub fn needs_epoch(&self) -> bool {
        let state = self.state.read();
        state.front.owes_an_epoch || state.writer.as_ref().is_none_or(WriterEpoch::is_running_out)
    }

    pub fn narrow_the_front_with(&self, narrow: impl Fn(&mut CommitHold) -> bool + Send + Sync + 'static) {
        self.narrowing.get_or_init(|| Box::new(narrow));
    }

    pub fn majority(&self) -> Majority {
        self.state.read().majority
    }

    /// Ends all writing for good, because some disk has commits that are newer than the tree.
    pub fn fence(&self) {
        let mut state = self.state.edit();
        state.fenced = true;
        self.state.review_write_rule(&state);
    }

    pub fn is_fenced(&self) -> bool {
        self.state.read().fenced
    }

    pub fn is_closing(&self) -> bool {
        self.state.read().gate == Gate::Closed
    }

    /// What a disk that has been out needs for a checkpoint and a few commits.
    pub fn room_to_catch_up(&self) -> Amount {
        let state = self.state.read();
        state.layout.checkpoint_of(state.tree().weight()).plus(Amount { bytes: 64 << 10, inodes: 2 })
    }

    /// Whether a deletion would be committed. It would not behind a change that needs a segment which cannot be written.
    pub fn can_give_space_back(&self) -> bool {
        let state = self.state.read();
        self.state.is_writable() && !(state.sealing.failing_for().is_some() && state.requires_seals())
    }
}
