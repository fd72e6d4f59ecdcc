//! Commits: what makes changes durable.
//!
//! One commit runs at a time and takes all that has gathered, so concurrent
//! fsyncs share a flush. Its order is the heart of crash safety: shards, then
//! the record that names them, then the removal of shards that it no longer names.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::ledger::Batch;
use super::sealing::Awaited;
use super::state::{Edit, Gate, State};
use super::{Fs, FsError, Result};
use crate::base::sync::MutexGuard;
use crate::meta::{Ino, Journal};
use crate::pool::{DiskId, Position, Quorum};

/// After this many waits for seals that new changes keep requiring, a commit holds changes back.
const PATIENT_ROUNDS: usize = 2;

/// Whose written bytes a commit includes. It always includes every change to the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Metadata,
    File(Ino),
    Everything,
}

/// How a commit is written.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Record,
    /// A record, and then in the background a checkpoint to these disks.
    RecordAndCheckpoint(BTreeSet<DiskId>),
    /// A checkpoint in place of a record, to every disk.
    Checkpoint,
}

pub struct Committer {
    pub journal: Journal,
    /// The last batch that is durable.
    durable: Option<Batch>,
    /// The last commit that was read, or written to a quorum.
    acknowledged: Position,
    /// A failed commit took ops out of the log, so only a checkpoint has them.
    has_gap: bool,
    pub wants_checkpoint: bool,
    /// The most disks that have held the staged segment.
    staged_copies: usize,
}

impl Committer {
    pub fn new(journal: Journal) -> Committer {
        // Which disks hold what an earlier run staged is not known.
        Committer {
            acknowledged: journal.head,
            journal,
            durable: None,
            has_gap: false,
            wants_checkpoint: false,
            staged_copies: usize::MAX,
        }
    }

    pub fn acknowledged(&self) -> Position {
        self.acknowledged
    }

    pub fn staged_copies(&self) -> usize {
        self.staged_copies
    }

    /// Whether a commit is needed although nothing has changed.
    pub fn is_behind(&mut self, quorum: &Quorum) -> bool {
        self.has_gap || (!self.journal.laggards(quorum).is_empty() && !self.journal.checkpoint_is_running())
    }
}

/// Holds changes back while it lives.
struct Pause<'a>(&'a Fs);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        let mut state = self.0.edit();
        if state.gate == Gate::Paused {
            state.gate = Gate::Open;
        }
        drop(state);
        self.0.progress.raise();
    }
}

impl State {
    /// Sends the bytes of `scope` on their way. Gives the seals that they are in, and the files
    /// with a rest that is small enough for the log.
    fn flush(&mut self, scope: Scope) -> (Awaited, Vec<Ino>) {
        let files = match scope {
            Scope::Metadata => return (Awaited::Nothing, Vec::new()),
            Scope::File(ino) => vec![ino],
            Scope::Everything => self.buffered_files(),
        };
        self.sealing.retry(Duration::ZERO);
        let rest = self.close_all_but(self.layout.staged_at_once, files);
        (if let Scope::File(ino) = scope { self.sealing.of_file(ino) } else { self.sealing.all() }, rest)
    }

    /// One of the seals that the next cut has to wait for.
    fn first_required(&mut self) -> Option<Awaited> {
        while let Some(entry) = self.required.first_entry() {
            if self.sealing.outcome(*entry.get()) != Some(Ok(())) {
                return Some(*entry.get());
            }
            entry.remove();
        }
        None
    }

    fn has_changes(&mut self) -> bool {
        self.ledger.log_len() > 0 || !self.urgent.is_empty() || self.first_required().is_some()
    }
}

impl Fs {
    /// Seals are waited for before the commit and apart from it, so that other commits go on meanwhile.
    pub fn commit(&self, scope: Scope) -> Result<()> {
        let (seals, rest) = self.edit().flush(scope);
        let sealed = self.await_seals(seals);
        let batch = {
            let mut state = self.edit();
            rest.into_iter().filter(|_| sealed.is_ok()).for_each(|ino| state.require(ino));
            state.ledger.batch()
        };
        let mut committer = self.committer.lock();
        if committer.durable < Some(batch) {
            self.commit_locked(&mut committer)?;
        }
        sealed
    }

    /// The full barrier: everything is durable, and deleted space is back.
    pub fn sync(&self) -> Result<()> {
        let result = self.commit(Scope::Everything);
        if !self.await_removals() {
            return result;
        }
        self.measure(&mut self.edit());
        // What has just been deleted may be the room that was lacking.
        if result == Err(FsError::NoSpace) { self.commit(Scope::Everything) } else { result }
    }

    /// Commits, after the segments that are on their way have landed or failed.
    pub fn settle(&self) -> Result<()> {
        let seals = self.state.read().sealing.all();
        _ = self.await_seals(seals);
        self.commit(Scope::Metadata)
    }

    /// Gives the data that is staged in the log shards of its own, and commits everything.
    pub fn seal_everything(&self) -> Result<()> {
        self.sync()?;
        self.check_writable()?;
        self.seal_staged(&self.committer.lock());
        self.sync()
    }

    /// Commits, and writes a checkpoint to every disk that can take one.
    pub fn checkpoint(&self) -> Result<()> {
        self.committer.lock().wants_checkpoint = true;
        self.catch_up()
    }

    /// Commits, and waits until every writable disk holds the whole tree.
    pub fn catch_up(&self) -> Result<()> {
        let mut committer = self.committer.lock();
        await_checkpoint(&mut committer);
        self.commit_locked(&mut committer)?;
        await_checkpoint(&mut committer);
        Ok(())
    }

    pub(super) fn commit_locked(&self, committer: &mut Committer) -> Result<()> {
        // A disk that fails in mid-commit can cost the quorum, which disks that
        // are writable but behind may restore. The second attempt brings them in.
        let result = self.attempt_commit(committer).or_else(|_| self.attempt_commit(committer));
        self.review_write_rule(&self.state.read());
        result
    }

    fn attempt_commit(&self, committer: &mut Committer) -> Result<()> {
        let mut state = self.edit();
        if state.tenure.is_none() {
            return Ok(());
        }
        let quorum = state.quorum();
        if state.outdated || !quorum.is_met(|disk| self.pool.drive(disk).is_writable()) {
            return if committer.has_gap || state.has_changes() { Err(FsError::NotDurable) } else { Ok(()) };
        }
        let layout = &state.layout;
        // On a full pool, the journal must not outgrow its share of the floor beside a checkpoint.
        let cramped =
            layout.data_left < layout.floor.bytes && committer.journal.backlog > layout.journal_limit / 2;
        let oversized = committer.journal.backlog > layout.journal_limit;
        let urgent = state.buffered_bytes(&state.urgent.iter().copied().collect::<Vec<_>>());
        let overflows = urgent > state.staging_room() && urgent <= layout.staged_at_once;
        if cramped || oversized || overflows || !committer.journal.has_quorum(&quorum) {
            drop(state);
            if cramped || !committer.journal.has_quorum(&quorum) {
                committer.journal.finish_checkpoint();
            }
            if overflows || (oversized && !committer.journal.checkpoint_is_running()) {
                self.seal_staged(committer);
            }
        } else {
            drop(state);
        }
        self.write_commit(committer, &quorum)
    }

    fn write_commit(&self, committer: &mut Committer, quorum: &Quorum) -> Result<()> {
        let mut pause = None;
        let mut state = self.gather(committer, &mut pause)?;
        let kind = self.choose_kind(committer, &state, quorum);
        let snapshot = matches!(kind, Some(Kind::Checkpoint | Kind::RecordAndCheckpoint(_)))
            .then(|| state.tree().clone());
        let (batch, ops) = state.ledger.cut();
        drop(state);
        drop(pause);

        committer.has_gap = true;
        let journal = &mut committer.journal;
        match (&kind, snapshot) {
            (None, _) => {}
            (Some(Kind::RecordAndCheckpoint(disks)), Some(tree)) => {
                journal.append(&ops, quorum)?;
                journal.start_checkpoint(tree, quorum, disks);
                committer.wants_checkpoint = false;
            }
            (Some(_), Some(tree)) => {
                journal.rebase(tree, quorum)?;
                committer.wants_checkpoint = false;
            }
            (Some(_), None) => journal.append(&ops, quorum)?,
        }
        committer.has_gap = false;
        committer.durable = Some(batch);
        committer.acknowledged = committer.journal.head;
        let writable = quorum.voters().filter(|&disk| self.pool.drive(disk).is_writable()).count();
        committer.staged_copies = committer.staged_copies.max(writable);
        let mut state = self.edit();
        state.journal_bytes = committer.journal.backlog;
        let dead = state.ledger.confirm(batch);
        self.removals.enqueue(dead);
        drop(state);
        self.start_removals();
        Ok(())
    }

    /// Brings the bytes that the next cut requires into the tree, and gives the state still locked.
    fn gather<'a>(&'a self, committer: &mut Committer, pause: &mut Option<Pause<'a>>) -> Result<Edit<'a>> {
        let mut round = 0;
        loop {
            let mut state = self.edit();
            let urgent: Vec<Ino> = state.urgent.iter().copied().collect();
            let room = state.layout.staged_at_once.min(state.staging_room());
            let rest = state.close_all_but(room, urgent);
            let Some(seals) = state.first_required() else {
                if !rest.is_empty() {
                    if state.staged_len() == 0 {
                        committer.staged_copies = 0;
                    }
                    let segment = state.staging_id().ok_or(FsError::NotDurable)?;
                    state.stage(segment, &rest);
                }
                state.urgent.clear();
                return Ok(state);
            };
            if round == 0 {
                state.sealing.retry(Duration::ZERO);
            }
            if round == PATIENT_ROUNDS && state.gate == Gate::Open {
                state.gate = Gate::Paused;
                *pause = Some(Pause(self));
            }
            let all: Vec<Awaited> = state.required.values().copied().chain([seals]).collect();
            drop(state);
            all.into_iter().try_for_each(|seals| self.await_seals(seals))?;
            round += 1;
        }
    }

    /// `None` if there is nothing to write.
    fn choose_kind(&self, committer: &mut Committer, state: &State, quorum: &Quorum) -> Option<Kind> {
        let log = state.ledger.log_len();
        let owed = committer.has_gap || log > 0;
        let journal = &mut committer.journal;
        let mut disks = BTreeSet::new();
        if !journal.checkpoint_is_running() {
            disks = journal.laggards(quorum);
            if committer.wants_checkpoint || journal.backlog > state.layout.journal_limit {
                // A disk that has no room for one goes on with its journal, where a deletion still fits.
                let has_room = |&disk: &DiskId| {
                    let space = self.pool.drive(disk).space().1;
                    space.free.covers(state.layout.checkpoint) && self.pool.drive(disk).is_writable()
                };
                disks.extend(quorum.voters().filter(has_room));
            }
        }
        if !owed && disks.is_empty() {
            None
        } else if committer.has_gap || !journal.has_quorum(quorum) || log > self.pool.env.limits.record {
            Some(Kind::Checkpoint)
        } else if disks.is_empty() {
            Some(Kind::Record)
        } else {
            Some(Kind::RecordAndCheckpoint(disks))
        }
    }

    pub(super) fn review_write_rule(&self, state: &State) {
        let writable = state.tenure.is_some()
            && !state.outdated
            && state.quorum().is_met(|disk| self.pool.drive(disk).is_writable());
        if self.writable.swap(writable, Ordering::AcqRel) && !writable && !state.outdated {
            log::error!("too few disks can be written: the pool is read-only until more are back");
        }
    }
}

/// Waits for the checkpoint under way, if any. Other commits go on meanwhile.
pub fn await_checkpoint(committer: &mut MutexGuard<Committer>) {
    while let Some(running) = committer.journal.running_checkpoint() {
        MutexGuard::unlocked(committer, || running.get());
    }
}
