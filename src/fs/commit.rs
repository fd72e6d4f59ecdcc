//! Commits: what makes changes durable, and when.
//!
//! One commit runs at a time and takes all that has gathered, so concurrent
//! fsyncs share a flush. Its order is the heart of crash safety: shards, then
//! the record that names them, then the removal of shards that it no longer names.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::seal::Seal;
use super::state::State;
use super::{Fs, FsError, Result};
use crate::base::wire;
use crate::meta::{Ino, Journal, Op, Tree};
use crate::pool::DiskId;
use crate::segment::{Segment, ShardName};

/// Up to this much is cheaper to put in the journal of every disk than in shards.
const MAX_STAGED_AT_ONCE: u64 = 512 << 10;
/// With [`Fs::tick`] four times a second, these keep the promises of 1 s and 5 s.
pub const IDLE: Duration = Duration::from_millis(400);
pub const MAX_AGE: Duration = Duration::from_millis(3500);

/// Whose buffered bytes a commit includes. It always includes every change to the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Metadata,
    File(Ino),
    /// Those of every file but the large ones that are filling a segment quickly.
    Aged,
    Everything,
}

pub struct Committer {
    pub journal: Journal,
    /// Batches below this number are durable.
    durable: u64,
    /// A failed commit took ops out of the log, so only a checkpoint has them.
    pub in_arrears: bool,
    pub wants_checkpoint: bool,
}

impl Committer {
    pub fn new(journal: Journal) -> Committer {
        Committer { journal, durable: 0, in_arrears: false, wants_checkpoint: false }
    }
}

/// One commit's share of the state, taken under one hold of the lock.
struct Cut {
    batch: u64,
    ops: Vec<u8>,
    freed: Vec<Arc<Segment>>,
    snapshot: Option<Tree>,
    /// To be launched.
    closed: Vec<Arc<Seal>>,
    /// To be waited for, each with whether the tree still has its segment.
    awaited: Vec<(Arc<Seal>, bool)>,
}

impl Fs {
    pub fn commit(&self, scope: Scope) -> Result<()> {
        let ticket = {
            let state = &mut *self.state.write();
            let due = state.dirty.iter().filter(|(_, dirty)| {
                let streaming = dirty.pieces.bytes() > MAX_STAGED_AT_ONCE && dirty.age.end.elapsed() < IDLE;
                scope == Scope::Everything || !streaming || dirty.age.start.elapsed() >= MAX_AGE
            });
            match scope {
                Scope::Metadata => {}
                Scope::File(ino) => _ = state.urgent.insert(ino),
                Scope::Aged | Scope::Everything => state.urgent.extend(due.map(|(&ino, _)| ino)),
            }
            state.batch
        };
        let mut committer = self.committer.lock();
        if committer.durable > ticket { Ok(()) } else { self.commit_locked(&mut committer) }
    }

    /// The full barrier: everything is durable, and deleted space is back.
    pub fn sync(&self) -> Result<()> {
        self.commit(Scope::Everything)?;
        if self.await_removals() {
            self.measure(&mut self.state.write());
        }
        Ok(())
    }

    /// Gives the data that is staged in the log shards of its own, and commits everything.
    pub fn seal_everything(&self) -> Result<()> {
        self.commit(Scope::Everything)?;
        self.check_writable()?;
        let staged = self.close_staged(&mut self.state.write());
        self.launch(staged);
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
        committer.journal.finish_checkpoint();
        self.commit_locked(&mut committer)?;
        // Unlocked while it is written, so that other commits go on.
        while committer.journal.checkpoint_is_running() {
            crate::base::sync::MutexGuard::unlocked(&mut committer, || {
                crate::base::sync::sleep(Duration::from_millis(2))
            });
        }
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
        let journal = &mut committer.journal;
        let quorum = self.state.read().quorum();
        if !journal.has_quorum(&quorum) {
            journal.finish_checkpoint();
        }
        let rebase = committer.in_arrears || !journal.has_quorum(&quorum);
        let mut state = self.state.write();
        if state.epoch.is_none() {
            return Ok(());
        }
        let oversized = journal.backlog > state.layout.journal_limit;
        let checkpoint = (committer.wants_checkpoint || oversized || journal.has_laggard(&quorum))
            && !journal.checkpoint_is_running();
        let owed = committer.in_arrears
            || !state.log.is_empty()
            || state.urgent.iter().any(|ino| state.dirty.contains_key(ino));
        if !quorum.is_met(|disk| self.pool.drive(disk).is_writable()) {
            return if owed { Err(FsError::NotDurable) } else { Ok(()) };
        }
        if !owed && !checkpoint {
            state.urgent.clear();
            return Ok(());
        }
        let rebase = rebase || state.log.len() > self.pool.env.limits.record;
        let mut cut = self.cut(&mut state, checkpoint && oversized, checkpoint || rebase);
        drop(state);

        committer.in_arrears = true;
        let written = self.settle(&mut cut).and_then(|()| match cut.snapshot.take() {
            Some(tree) if rebase => Ok(journal.rebase(tree, &quorum)?),
            snapshot => {
                journal.append(&cut.ops, false, &quorum)?;
                snapshot.into_iter().for_each(|tree| journal.start_checkpoint(tree, &quorum));
                Ok(())
            }
        });
        if written.is_err() {
            self.state.write().freed.append(&mut cut.freed);
            return written;
        }
        (committer.durable, committer.in_arrears) = (cut.batch + 1, false);
        committer.wants_checkpoint &= !(checkpoint || rebase);
        self.state.write().superseded.retain(|old| old.0 > cut.batch);
        let shards = |segment: &Arc<Segment>| -> Vec<(DiskId, ShardName)> {
            segment
                .disks
                .iter()
                .enumerate()
                .map(|(shard, &disk)| (disk, ShardName { segment: segment.id, shard }))
                .collect()
        };
        self.remove_shards(cut.freed.iter().flat_map(shards));
        Ok(())
    }

    fn cut(&self, state: &mut State, close_staged: bool, snapshot: bool) -> Cut {
        let mut closed = Vec::new();
        for failed in state.sealing.values().filter(|seal| seal.has_failed()).cloned().collect::<Vec<_>>() {
            let id = failed.segment.id;
            state.sealing.remove(&id);
            let again = Seal::new(self.place(state, id, failed.content.len()), failed.content.clone());
            if state.tree.segments.get(id).is_some() {
                state.record(Op::UpdateSegment(Box::new(again.segment.clone())));
                state.sealing.insert(id, again.clone());
                closed.push(again);
            }
        }
        let mut files: Vec<Ino> = std::mem::take(&mut state.urgent).into_iter().collect();
        let left = loop {
            files.retain(|ino| state.dirty.contains_key(ino));
            let left: u64 = files.iter().map(|ino| state.dirty[ino].pieces.bytes()).sum();
            if left
                <= MAX_STAGED_AT_ONCE
                    .min(state.layout.journal_limit / 4)
                    .min(state.layout.segment_len as u64 / 2)
            {
                break left as usize;
            }
            closed.extend(self.close_segment(state, &files));
        };
        // Padding can at most double what is staged.
        if close_staged || state.staged_len() + 2 * left > state.layout.segment_len {
            closed.extend(self.close_staged(state));
        }
        state.stage(&files);
        state.batch += 1;
        Cut {
            batch: state.batch - 1,
            ops: std::mem::take(&mut state.log),
            freed: std::mem::take(&mut state.freed),
            snapshot: snapshot.then(|| state.tree.clone()),
            closed,
            awaited: state
                .sealing
                .iter()
                .map(|(&id, seal)| (seal.clone(), state.tree.segments.get(id).is_some()))
                .collect(),
        }
    }

    /// Waits until every segment that the cut names has its shards, and notes in the cut which are absent.
    fn settle(&self, cut: &mut Cut) -> Result<()> {
        self.launch(cut.closed.drain(..));
        let mut result = Ok(());
        for (seal, needed) in cut.awaited.drain(..) {
            match seal.wait() {
                Some(stored) if stored.record != seal.segment.record => {
                    let op = Op::UpdateSegment(Box::new(stored.clone()));
                    wire::encode(&mut cut.ops, &op);
                    cut.snapshot
                        .iter_mut()
                        .for_each(|tree| tree.apply(&op, &mut Vec::new()).expect("the length is unchanged"));
                }
                None if needed => result = Err(FsError::NotDurable),
                _ => {}
            }
        }
        result
    }

    pub(super) fn review_write_rule(&self, state: &State) {
        let writable =
            state.epoch.is_some() && state.quorum().is_met(|disk| self.pool.drive(disk).is_writable());
        if self.writable.swap(writable, Ordering::AcqRel) && !writable {
            log::error!("too few disks can be written: the pool is read-only until more are back");
        }
    }
}
