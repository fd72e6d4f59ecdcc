//! Appending commits to every disk, and starting epochs and checkpoints.
//!
//! A commit counts only on disks that are current, which means that they hold a
//! checkpoint and every commit since. A disk that misses one is current again
//! after the next checkpoint; there is no other way to catch up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::checkpoint::Recipient;
use super::files::{FileName, RecordHeader};
use super::{Time, Tree, checkpoint};
use crate::base::sync::{Answer, Mutex};
use crate::base::workers::Workers;
use crate::disk::Log;
use crate::pool::{Amount, DiskId, Drive, Epoch, EpochStart, Lane, Majority, Pool, Position, WriteRule};

#[derive(Debug, thiserror::Error)]
#[error("too few disks can be written")]
pub struct NoQuorum;

struct JournalWriter {
    drive: Arc<Drive>,
    session: u64,
    /// Opened by the first append to a file.
    log: Arc<Mutex<Option<Box<dyn Log>>>>,
}

impl Drop for JournalWriter {
    fn drop(&mut self) {
        self.drive.close_later(std::mem::take(&mut self.log));
    }
}

pub struct Journal {
    pool: Arc<Pool>,
    /// The last commit.
    pub head: Position,
    /// The epoch that new commits belong to, once this process has begun one.
    epoch: Option<Epoch>,
    /// The highest epoch number on any label.
    promised: u32,
    writers: BTreeMap<DiskId, JournalWriter>,
    /// The open file, and its length.
    file: Option<(FileName, u64)>,
    /// The last run's closing record, which that run may not have lived to
    /// sync. It is written again, so that the chain has no gap.
    closing: Option<RecordHeader>,
    /// Journal bytes that a mount would have to replay.
    pub backlog: u64,
    /// The newest checkpoint that is known to be whole.
    base: Position,
    /// Counts the checkpoints begun.
    pub checkpoints: u64,
    /// Gives its position if a disk took all of it.
    running: Option<Answer<Option<Position>>>,
    worker: Workers,
}

impl Journal {
    pub(super) fn resume(
        pool: Arc<Pool>,
        base: Position,
        head: Position,
        promised: u32,
        closing: Option<RecordHeader>,
        backlog: u64,
    ) -> Journal {
        let worker = pool.env.workers("checkpoint", 1);
        let writers = BTreeMap::new();
        Journal {
            pool,
            head,
            epoch: None,
            promised,
            writers,
            file: None,
            closing,
            backlog,
            base,
            checkpoints: 0,
            running: None,
            worker,
        }
    }

    pub fn empty(pool: Arc<Pool>) -> Journal {
        Journal::resume(pool, Position::default(), Position::default(), 0, None, 0)
    }

    /// Takes note of the epoch number on the label of a disk that came late.
    pub fn witness(&mut self, promised: u32) {
        self.promised = self.promised.max(promised);
    }

    pub fn promised(&self) -> u32 {
        self.promised
    }

    /// Picks the next epoch. It may be entered once a quorum of labels names it.
    pub fn propose(&mut self, majority: Majority) -> EpochStart {
        self.promised = self.promised.max(self.head.epoch.number).saturating_add(1);
        let epoch = Epoch { number: self.promised, nonce: self.pool.env.rng.lock().u32(..) };
        EpochStart {
            epoch,
            after: self.head,
            forced: majority == Majority::Waived,
            time: Time::now().seconds,
        }
    }

    pub fn enter(&mut self, epoch: Epoch, rule: &WriteRule) {
        self.finish_checkpoint();
        self.epoch = Some(epoch);
        self.enlist(rule, Drive::is_current);
    }

    /// Starts a new file on the writable recipients that pass `test`.
    fn enlist(&mut self, rule: &WriteRule, test: impl Fn(&Drive) -> bool) {
        let writer = |disk: DiskId| {
            let drive = self.pool.drive(disk);
            let session = drive.session();
            (drive.is_writable() && test(&drive))
                .then(|| (disk, JournalWriter { drive, session, log: Arc::default() }))
        };
        self.writers = rule.recipients().filter_map(writer).collect();
        self.file = None;
        let left_out = self.pool.drives().into_iter().filter(|drive| !self.writers.contains_key(&drive.id));
        left_out.for_each(|drive| drive.set_current(drive.session(), false));
    }

    /// Whether a disk holds every commit, and gets the next.
    pub fn counts(&self, disk: DiskId) -> bool {
        self.writers
            .get(&disk)
            .is_some_and(|writer| writer.drive.is_current() && writer.drive.session() == writer.session)
    }

    /// Whether enough disks are current for [`Journal::append`] to succeed.
    pub fn has_quorum(&self, rule: &WriteRule) -> bool {
        rule.acknowledges(|disk| self.counts(disk))
    }

    /// The writable disks that wait for a checkpoint to catch up.
    pub fn laggards(&self, rule: &WriteRule) -> BTreeSet<DiskId> {
        rule.recipients().filter(|&disk| self.pool.drive(disk).is_writable() && !self.counts(disk)).collect()
    }

    fn advance(&mut self) -> Result<Position, NoQuorum> {
        let next =
            Position { epoch: self.epoch.ok_or(NoQuorum)?, sequence: self.head.sequence.saturating_add(1) };
        Ok(std::mem::replace(&mut self.head, next))
    }

    /// Writes one commit to all disks at once, with one flush on each.
    pub fn append(&mut self, ops: &[u8], rule: &WriteRule) -> Result<(), NoQuorum> {
        let previous = self.advance()?;
        self.write(RecordHeader { position: self.head, previous, closing: false }, ops, rule)
    }

    /// Writes the empty record that ends a clean run.
    pub fn append_closing(&mut self, rule: &WriteRule) -> Result<(), NoQuorum> {
        let previous = self.advance()?;
        self.write(RecordHeader { position: self.head, previous, closing: true }, &[], rule)
    }

    fn write(&mut self, header: RecordHeader, ops: &[u8], rule: &WriteRule) -> Result<(), NoQuorum> {
        assert!(ops.len() <= self.pool.env.limits.record, "a record is too long for a reader");
        self.writers.retain(|&disk, writer| {
            let keep =
                writer.drive.session() == writer.session && rule.recipients().any(|other| other == disk);
            if !keep {
                writer.drive.set_current(writer.session, false);
            }
            keep
        });
        let (name, mut offset) = self
            .file
            .filter(|file| file.1 < self.pool.env.limits.journal_file)
            .unwrap_or((FileName::Journal(self.head), 0));
        let is_new = offset == 0;
        let mut records: Vec<Bytes> = Vec::new();
        for (header, ops) in
            self.closing.take().map(|again| (again, &[][..])).into_iter().chain([(header, ops)])
        {
            let record = name.frame_record(&self.pool, offset, header, ops);
            offset += record.len() as u64;
            self.backlog += record.len() as u64;
            records.push(record);
        }
        self.file = Some((name, offset));
        let written =
            Amount { bytes: records.iter().map(|record| record.len() as u64).sum(), inodes: is_new.into() };
        let start = |(&disk, writer): (&DiskId, &JournalWriter)| {
            writer.drive.note_log(written, |log| log.current = log.current.plus(written));
            let (drive, log, records) = (writer.drive.clone(), writer.log.clone(), records.clone());
            let pending = writer.drive.write(Lane::Journal, move |disk| {
                let mut log = log.lock();
                let log = match &mut *log {
                    Some(log) if !is_new => log,
                    slot => slot.insert(disk.start_log(&name.to_string())?),
                };
                let before = log.reserved();
                let appended = records
                    .iter()
                    .try_for_each(|record| drive.time_syncs(record.len(), 1, || log.append(record)));
                drive.note_reserved(before, log.reserved());
                appended
            });
            (disk, pending)
        };
        for (disk, pending) in self.writers.iter().map(start).collect::<Vec<_>>() {
            if pending.wait().is_err() {
                self.writers.remove(&disk);
            }
        }
        if self.has_quorum(rule) { Ok(()) } else { Err(NoQuorum) }
    }

    /// Starts writing `tree`, the state after the last commit, to `disks`.
    /// Commits go on meanwhile, into a new file that laggards among them get too.
    pub fn start_checkpoint(&mut self, tree: Tree, rule: &WriteRule, disks: &BTreeSet<DiskId>) {
        self.finish_checkpoint();
        let current: BTreeSet<DiskId> = rule.recipients().filter(|&disk| self.counts(disk)).collect();
        self.enlist(rule, |drive| {
            disks.contains(&drive.id) || (current.contains(&drive.id) && drive.is_current())
        });
        let targets = self.writers.values().filter(|writer| disks.contains(&writer.drive.id));
        let targets = targets.map(|writer| Recipient::new(writer.drive.clone(), writer.session)).collect();
        let (pool, base, position) = (self.pool.clone(), self.base, self.head);
        self.running =
            Some(self.worker.call(move || checkpoint::write(&pool, tree, base, position, targets)));
        // One for laggards alone leaves the others their journal.
        if current.is_empty() || !current.is_disjoint(disks) {
            self.backlog = 0;
        }
        self.closing = None;
        self.checkpoints += 1;
    }

    /// Gives a disk a checkpoint of `tree`, the state after the last commit, and tells whether that worked.
    /// Unless it has the `needed` room, its log goes first, and for a while it has none at all.
    pub fn replace_log(&mut self, tree: Tree, drive: Arc<Drive>, needed: Amount) -> bool {
        drive.set_current(drive.session(), false);
        if !drive.space().1.free.covers(needed)
            && drive.submit(Lane::Chores, checkpoint::remove_log).wait().is_err()
        {
            return false;
        }
        let target = Recipient::new(drive.clone(), drive.session());
        let written = checkpoint::write(&self.pool, tree, self.base, self.head, vec![target]);
        self.base = written.unwrap_or(self.base);
        written.is_some()
    }

    /// The checkpoint under way, to wait for.
    pub fn running_checkpoint(&mut self) -> Option<Answer<Option<Position>>> {
        if self.running.as_ref().is_some_and(Answer::is_ready) {
            self.finish_checkpoint();
        }
        self.running.clone()
    }

    pub fn checkpoint_is_running(&mut self) -> bool {
        self.running_checkpoint().is_some()
    }

    pub fn finish_checkpoint(&mut self) {
        if let Some(position) = self.running.take().and_then(|done| done.get().flatten()) {
            self.base = position;
        }
    }

    /// Commits `tree` as a checkpoint with no record, when too few disks are current for one.
    pub fn rebase(&mut self, tree: Tree, rule: &WriteRule) -> Result<(), NoQuorum> {
        self.finish_checkpoint();
        self.advance()?;
        self.pool.drives().iter().for_each(|drive| drive.set_current(drive.session(), false));
        self.start_checkpoint(tree, rule, &rule.recipients().collect());
        self.finish_checkpoint();
        if self.has_quorum(rule) { Ok(()) } else { Err(NoQuorum) }
    }

    /// Closes every file. Nothing more is written.
    pub fn leave(&mut self) {
        self.epoch = None;
        self.writers.clear();
    }

    /// Closes the files of disks that left, so that they can be unmounted.
    pub fn drop_departed(&mut self) {
        self.writers.retain(|_, writer| writer.drive.session() == writer.session);
    }
}
