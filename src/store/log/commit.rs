//! One commit: it takes all that has gathered, and makes it durable.
//!
//! The order is the heart of crash safety: shards, then the record that names them, then the
//! removal of shards that it no longer names.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::meta::{Ino, Journal, Op, Tree};
use crate::pool::{DiskId, Position, WriteRule};
use crate::store::files::{Files, Gate};
use crate::store::log::Log;
use crate::store::state::Edit;
use crate::store::{Result, StoreError};

/// After this many waits for seals that new changes keep requiring, a commit holds changes back.
const PATIENT_ROUNDS: usize = 2;

/// Replaying the merge of an old value takes about as long as loading this much of a checkpoint.
const WEIGHT_OF_A_MERGE: u64 = 256;

/// How a commit is written.
enum CommitKind {
    /// Nothing has changed.
    Empty,
    Record,
    /// A record, and then in the background a checkpoint to these disks.
    RecordAndCheckpoint(Tree, BTreeSet<DiskId>),
    /// A checkpoint in place of a record, to every disk.
    Checkpoint(Tree),
}

pub struct Committer {
    journal: Journal,
    /// The last commit that was read, or written to a quorum.
    acknowledged: Position,
    /// A failed commit took ops out of the log, so only a checkpoint has them.
    has_gap: bool,
    wants_checkpoint: bool,
    /// Disks that are about to become members.
    learners: Vec<DiskId>,
    /// The most disks that have held the staged segment.
    staged_copies: usize,
    /// How much of the journal's backlog a disk that caught up by itself does not hold.
    skipped: u64,
    /// The old values that had been merged when a checkpoint was last asked for on their account.
    merged: u64,
}

/// Holds changes back while it lives.
struct Pause<'a>(&'a Log);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.edit();
        if state.gate == Gate::Paused {
            state.gate = Gate::Open;
        }
        drop(state);
        self.0.state.progress.raise();
    }
}

impl Committer {
    pub fn new(journal: Journal) -> Committer {
        Committer {
            acknowledged: journal.head,
            journal,
            has_gap: false,
            wants_checkpoint: false,
            learners: Vec::new(),
            // Which disks hold what an earlier run staged is not known.
            staged_copies: usize::MAX,
            skipped: 0,
            merged: 0,
        }
    }

    pub fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    pub fn acknowledged(&self) -> Position {
        self.acknowledged
    }

    pub fn seal_staged(&self, log: &Log) {
        log.sealer.seal_staged(self.staged_copies);
    }

    pub fn ask_for_checkpoint(&mut self) {
        self.wants_checkpoint = true;
    }

    pub fn set_learners(&mut self, learners: Vec<DiskId>) {
        self.learners = learners;
    }

    /// Whether a commit is needed although nothing has changed.
    pub fn is_behind(&mut self, rule: &WriteRule) -> bool {
        self.has_gap || (!self.journal.laggards(rule).is_empty() && !self.journal.checkpoint_is_running())
    }

    pub fn commit(&mut self, log: &Log) -> Result<()> {
        // A disk that fails in mid-commit can cost the quorum, which disks that
        // are writable but behind may restore. The second attempt brings them in.
        let result = self.attempt(log).or_else(|_| self.attempt(log));
        log.state.review_write_rule(&log.state.read());
        result
    }

    /// Holds changes back until every written byte is in the tree, and then runs `change`.
    pub fn change_at_rest<T, E: From<StoreError>>(
        &mut self,
        log: &Log,
        change: impl FnOnce(&mut Files) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut state = log.state.edit();
        if state.gate != Gate::Open || !log.state.is_writable() {
            return Err(StoreError::ReadOnly.into());
        }
        state.gate = Gate::Paused;
        drop(state);
        let mut pause = Some(Pause(log));
        let rest = log.land_most()?;
        let mut state = log.state.edit();
        rest.into_iter().for_each(|ino| state.require(ino));
        drop(state);
        let mut state = self.gather(log, &mut pause)?;
        // The timer may have sent a rest off in a segment meanwhile.
        while state.has_unwritten() {
            let seals = state.sealing.all();
            drop(state);
            log.state.await_seals(seals)?;
            state = self.gather(log, &mut pause)?;
        }
        change(&mut state)
    }

    fn attempt(&mut self, log: &Log) -> Result<()> {
        let Some(rule) = self.rule_to_write_by(log)? else { return Ok(()) };
        self.prepare(log, &rule);
        let mut pause = None;
        let mut state = self.gather(log, &mut pause)?;
        if state.ledger.log_len() > 0 {
            state.record_some_accesses();
        }
        super::front::note_undrained(&mut state);
        let kind = self.choose_kind(log, &state, &rule);
        let (batch, ops) = state.ledger.cut();
        drop(state);
        drop(pause);

        self.write(kind, &ops, &rule)?;
        let writable = rule
            .recipients()
            .filter(|&disk| log.pool.drive(disk).is_writable() && !rule.is_on_standby(disk))
            .count();
        self.staged_copies = self.staged_copies.max(writable);

        let mut state = log.state.edit();
        log.removals.enqueue(state.ledger.confirm(batch, &rule));
        drop(state);
        log.removals.start();
        Ok(())
    }

    /// `None` if nothing can be written and nothing has to be.
    fn rule_to_write_by(&self, log: &Log) -> Result<Option<WriteRule>> {
        let mut state = log.state.edit();
        let rule = state.write_rule().with_learners(&self.learners);
        if state.writer.is_none() {
            Ok(None)
        } else if !state.fenced && rule.can_commit(|disk| log.pool.drive(disk).is_writable()) {
            Ok(Some(rule))
        } else if self.has_gap || state.has_changes() {
            Err(StoreError::NotDurable)
        } else {
            Ok(None)
        }
    }

    /// Does what must come before the cut and takes time, so that the state is not locked for it.
    fn prepare(&mut self, log: &Log, rule: &WriteRule) {
        let state = log.state.read();
        let (layout, account) = (&state.layout, &state.account);
        // On a full pool, the journal must not outgrow its share of the floor beside a checkpoint.
        let is_cramped = account.data_left < account.needs.floor.total().bytes
            && self.journal.backlog > account.journal_limit / 2;
        let is_oversized = self.journal.backlog > account.journal_limit;
        // Nor may it grow without bound on any pool, beside a checkpoint that is slow.
        let has_outrun = self.journal.backlog.saturating_sub(self.skipped) > account.journal_limit;
        let urgent = state.buffered_bytes(&state.urgent_files());
        let staging_overflows = urgent > state.staging_room() && urgent <= layout.staged_at_once;
        drop(state);
        if is_cramped || has_outrun || !self.journal.has_quorum(rule) {
            self.journal.finish_checkpoint();
        }
        if staging_overflows || (is_oversized && !self.journal.checkpoint_is_running()) {
            self.seal_staged(log);
        }
    }

    /// Brings the bytes that the cut requires into the tree, and gives the state still locked.
    fn gather<'a>(&mut self, log: &'a Log, pause: &mut Option<Pause<'a>>) -> Result<Edit<'a>> {
        let mut round = 0;
        loop {
            let mut state = log.state.edit();
            let urgent = state.urgent_files();
            let room = state.layout.staged_at_once.min(state.staging_room());
            let rest = state.close_all_but(room, urgent);
            let required = state.required_seals();
            if required.is_empty() {
                self.stage(&mut state, &rest)?;
                return Ok(state);
            }
            if round == 0 {
                state.sealing.retry(Duration::ZERO);
            }
            if round == PATIENT_ROUNDS && state.gate == Gate::Open {
                state.gate = Gate::Paused;
                *pause = Some(Pause(log));
            }
            drop(state);
            required.into_iter().try_for_each(|seals| log.state.await_seals(seals))?;
            round += 1;
        }
    }

    fn stage(&mut self, state: &mut Files, files: &[Ino]) -> Result<()> {
        if !files.is_empty() {
            if state.staged_len() == 0 {
                self.staged_copies = 0;
            }
            let segment = state.staging_id().ok_or(StoreError::NotDurable)?;
            state.stage(segment, files);
        }
        state.urgent.clear();
        Ok(())
    }

    fn choose_kind(&mut self, log: &Log, state: &Files, rule: &WriteRule) -> CommitKind {
        let len = state.ledger.log_len();
        let disks = self.due_for_checkpoint(log, state, rule);
        if len == 0 && !self.has_gap && disks.is_empty() {
            CommitKind::Empty
        } else if self.has_gap || !self.journal.has_quorum(rule) || len > log.pool.env.limits.record {
            CommitKind::Checkpoint(state.tree().clone())
        } else if disks.is_empty() {
            CommitKind::Record
        } else {
            CommitKind::RecordAndCheckpoint(state.tree().clone(), disks)
        }
    }

    fn due_for_checkpoint(&mut self, log: &Log, state: &Files, rule: &WriteRule) -> BTreeSet<DiskId> {
        if self.journal.checkpoint_is_running() {
            return BTreeSet::new();
        }
        let mut disks = self.journal.laggards(rule);
        // A few bytes of journal can merge a large layer, and every mount would do that again.
        let (weight, merged) = (state.tree().weight(), state.tree().snapshots.merged);
        if (merged - self.merged) * WEIGHT_OF_A_MERGE > weight.max(64 << 10)
            && !state.tree().snapshots.has_deleted()
        {
            (self.wants_checkpoint, self.merged) = (true, merged);
        }
        if self.wants_checkpoint || self.journal.backlog > state.account.journal_limit {
            // A disk that has no room for one goes on with its journal, where a deletion still fits.
            let has_room = |&disk: &DiskId| {
                let drive = log.pool.drive(disk);
                drive.is_writable() && drive.space().1.free.covers(state.layout.checkpoint_of(weight))
            };
            disks.extend(rule.recipients().filter(has_room));
        }
        disks
    }

    fn note_checkpoint(&mut self) {
        self.wants_checkpoint = false;
        self.skipped = self.journal.backlog;
    }

    fn write(&mut self, kind: CommitKind, ops: &[u8], rule: &WriteRule) -> Result<()> {
        self.has_gap = true;
        // If only the way to the tree is at fault, the next attempt stores the tree itself.
        if !matches!(kind, CommitKind::Checkpoint(_)) {
            Op::check_all(ops)?;
        }
        match kind {
            CommitKind::Empty => {}
            CommitKind::Record => self.journal.append(ops, rule)?,
            CommitKind::RecordAndCheckpoint(tree, disks) => {
                self.journal.append(ops, rule)?;
                self.journal.start_checkpoint(tree, rule, &disks);
                self.note_checkpoint();
            }
            CommitKind::Checkpoint(tree) => {
                self.journal.rebase(tree, rule)?;
                self.note_checkpoint();
            }
        }
        self.has_gap = false;
        self.acknowledged = self.journal.head;
        Ok(())
    }
}
