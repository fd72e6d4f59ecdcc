//! Taking streams in. They are untrusted: each record is checked against the tree before it changes that.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::replica::Replica;
use super::stream::{
    Coverage, Header, MAX_COPY, Record, StreamError, StreamReader, byte_at, is_behind, place_of,
};
use super::{Manager, Result, quoted};
use crate::fs::NAME_COST;
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::Moment;
use crate::meta::snapshots::{Change, Cursor, Snapshot, SnapshotId, Stage, TreeDigest, change};
use crate::meta::{Ino, MAX_FILE_SIZE, Op, Tree};
use crate::store::{Cost, Files, Patience, Scope, StoreError, Until};

/// A crash costs a transfer at most this much time, or this many records where there is no clock.
const SAVE_EVERY: (Duration, u64) = (Duration::from_secs(20), 16);

/// Whether a stream may go on from another snapshot than the replica's newest. The later ones stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rewind {
    Refused,
    Allowed,
}

enum ReceiveError {
    /// What has come so far is good.
    Interrupted(String),
    /// So is this, but the stream cannot be trusted to go on.
    Altered(String),
    /// What has come cannot become the snapshot.
    Wrong(String),
}

impl From<StreamError> for ReceiveError {
    fn from(error: StreamError) -> ReceiveError {
        match error {
            StreamError::CutOff(_) | StreamError::Unreadable(_) => {
                ReceiveError::Interrupted(error.to_string())
            }
            StreamError::Foreign | StreamError::Newer(_) | StreamError::Altered(_) => {
                ReceiveError::Altered(error.to_string())
            }
            StreamError::Malformed(..) => ReceiveError::Wrong(error.to_string()),
        }
    }
}

impl From<StoreError> for ReceiveError {
    fn from(error: StoreError) -> ReceiveError {
        ReceiveError::Interrupted(match error {
            StoreError::NoSpace => {
                "the replica is full; delete some of its snapshots, or add a disk, or memory if `regenctl status` there warns of that".to_owned()
            }
            other => other.to_string(),
        })
    }
}

impl From<JobError> for ReceiveError {
    fn from(error: JobError) -> ReceiveError {
        if let JobError::Store(error) = error {
            error.into()
        } else {
            ReceiveError::Interrupted(error.to_string())
        }
    }
}

type ReceiveResult<T> = std::result::Result<T, ReceiveError>;

struct Receiver<'a> {
    manager: &'a Manager,
    replica: &'a Replica<'a>,
    /// All before this has been applied.
    next: Cursor,
    /// Where the last record ended, and where the present one lies in the input.
    passed: Cursor,
    offset: u64,
    /// When `next` was last made durable, and the records since.
    saved: (Instant, u64),
    coverage: &'a Coverage,
    /// The replica's snapshots, by their uids.
    snapshots: BTreeMap<[u8; 16], SnapshotId>,
}

fn cost_of(change: &Change) -> Cost {
    match change {
        Change::Unlink { .. } | Change::Remove { .. } => Cost::Nothing,
        Change::Place { description: None, .. } => Cost::SLIGHT,
        Change::Describe { description, .. } | Change::Place { description: Some(description), .. } => {
            Cost::Both { data: NAME_COST, weight: 2 * description.text_len() }
        }
        Change::Link { .. } => Cost::Data(NAME_COST),
    }
}

fn has_range(files: &Files, ino: Ino, end: u64) -> bool {
    files.tree().now().file_size(ino) >= Some(end)
}

impl Receiver<'_> {
    fn malformed(&self, why: &'static str) -> ReceiveError {
        StreamError::Malformed(self.offset, why).into()
    }

    fn record(&self, cost: Cost, ops: impl FnOnce(&Tree) -> Option<Vec<Op>>) -> ReceiveResult<()> {
        self.manager.store().admission.change(cost, Patience::Unlimited, |files| {
            let ops = ops(files.tree()).ok_or_else(|| self.malformed("a change does not fit the files"))?;
            ops.into_iter().for_each(|op| files.record(op));
            Ok(())
        })
    }

    fn save(&mut self) -> Result<()> {
        if self.manager.store().files().has_unwritten() {
            self.manager.store().log.commit(Scope::Everything, Until::Durable)?;
        }
        self.saved = (Instant::now(), 0);
        self.replica.note_progress(self.next)
    }

    fn save_if_due(&mut self) -> Result<()> {
        self.saved.1 += 1;
        let is_due = if self.manager.store().pool.env.timed {
            self.saved.0.elapsed() >= SAVE_EVERY.0
        } else {
            self.saved.1 >= SAVE_EVERY.1
        };
        if is_due { self.save() } else { Ok(()) }
    }

    fn take(&mut self, record: Record, data: &[u8]) -> ReceiveResult<()> {
        let span = |ino: Ino, offset: u64, len: u64| {
            let end = offset.checked_add(len).filter(|&end| offset < end && end <= MAX_FILE_SIZE);
            end.map(|end| (byte_at(ino, offset), byte_at(ino, end)))
        };
        let place = match record {
            Record::Change(ref change) => Some(place_of(change)),
            Record::Data { ino, offset } => span(ino, offset, data.len() as u64),
            Record::Hole { ino, offset, len }
            | Record::Copy { ino, offset, len, .. }
            | Record::CopyOld { ino, offset, len, .. } => span(ino, offset, len),
            Record::End(_) => None,
        };
        let (start, end) = place
            .filter(|place| place.0 >= self.passed)
            .ok_or_else(|| self.malformed("its records are out of order"))?;
        self.passed = end;
        if is_behind((start, end), self.next) {
            return Ok(());
        }
        // A stage can be done again after a crash, but not after a later one has begun.
        if start.stage > self.next.stage {
            self.next = start;
            self.save()?;
        }
        self.apply(record, data)?;
        self.next = end;
        Ok(self.save_if_due()?)
    }

    fn apply(&mut self, record: Record, data: &[u8]) -> ReceiveResult<()> {
        match record {
            Record::Change(Change::Place { .. })
                if self.coverage.datasets.is_empty()
                    && !self.manager.store().tree().datasets.are_in_use()
                    && self.coverage.is_whole =>
            {
                Err(self.malformed("it has an inode of no dataset"))
            }
            Record::CopyOld { ino, offset, len, snapshot, from, from_offset } => {
                let snapshot =
                    *self.snapshots.get(&snapshot.0).ok_or_else(|| self.malformed("a copy has no source"))?;
                self.share(Moment::At(snapshot), (from, from_offset), (ino, offset), len)
            }
            Record::Change(change) => self.record(cost_of(&change), |tree| change::ops_for(tree, &change)),
            Record::Data { ino, offset } => {
                self.manager.store().writer.write(ino, offset, data, Patience::Unlimited, |files| {
                    let fits = has_range(files, ino, offset + data.len() as u64);
                    if fits { Ok(()) } else { Err(self.malformed("bytes lie outside their file")) }
                })
            }
            Record::Hole { ino, offset, len } => self.record(Cost::SLIGHT, |tree| {
                change::ops_to_share(tree, ino, offset..offset + len, std::iter::empty())
            }),
            Record::Copy { ino, offset, len, from, from_offset } => {
                self.copy((from, from_offset), (ino, offset), len)
            }
            Record::End(_) => Ok(()),
        }
    }

    fn copy(&mut self, from: (Ino, u64), to: (Ino, u64), len: u64) -> ReceiveResult<()> {
        let source = from.1..from.1.saturating_add(len);
        if (from.0, source.end) > to {
            return Err(self.malformed("a copy has no source"));
        }
        if self.manager.store().files().unwritten(from.0, source).next().is_some() {
            self.save()?;
        }
        self.share(Moment::Now, from, to, len)
    }

    fn share(&self, moment: Moment, from: (Ino, u64), to: (Ino, u64), len: u64) -> ReceiveResult<()> {
        let source = from.1..from.1.saturating_add(len);
        let tree = self.manager.store().tree();
        let view =
            tree.view(moment).filter(|view| len <= MAX_COPY && view.file_size(from.0) >= Some(source.end));
        let count = view
            .ok_or_else(|| self.malformed("a copy has no source"))?
            .extents(from.0, source.clone())
            .count();
        let weight = tree.weight_of_extents(count as u64);
        drop(tree);
        self.record(Cost::Both { data: NAME_COST, weight }, |tree| {
            let extents = tree
                .view(moment)?
                .extents(from.0, source)
                .map(|(offset, extent)| (offset - from.1 + to.1, extent));
            change::ops_to_share(tree, to.0, to.1..to.1 + len, extents)
        })
    }

    fn run(&mut self, reader: &mut StreamReader<impl Read>) -> ReceiveResult<()> {
        loop {
            self.offset = reader.end();
            match reader.record()? {
                (Record::End(digest), _) => return self.verify(digest),
                (record, data) => self.take(record, data)?,
            }
        }
    }

    fn verify(&mut self, digest: TreeDigest) -> ReceiveResult<()> {
        self.next = self.next.max(Cursor { stage: Stage::Links, ..Cursor::default() });
        self.save()?;
        let tree = self.manager.tree();
        let covered = self.coverage.covered();
        let may_lack_a_name = |&ino: &Ino| {
            covered.contains(&DatasetId(ino))
                || !(self.coverage.is_whole || covered.contains(&tree.dataset_of(ino)))
        };
        let has_its_folder = |&dataset: &DatasetId| {
            tree.directory(dataset.0).is_some() && tree.dataset_of(dataset.0) == dataset
        };
        let is_sound = tree.orphans.iter().all(may_lack_a_name) && covered.iter().all(has_its_folder);
        if !is_sound
            || TreeDigest::of_the_present(&tree, &covered, &mut self.manager.digests.lock()) != digest
        {
            return Err(ReceiveError::Wrong(
                "the files that the stream gives are not those that were sent".to_owned(),
            ));
        }
        Ok(())
    }
}

/// Lets others see that a stream is being received, while it lives.
struct Busy<'a>(&'a Manager);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.receiving.store(false, Ordering::Release);
    }
}

impl Replica<'_> {
    /// Receives the streams in `input`, one after another. Each is durable and shown before the next begins.
    pub fn receive(&self, input: impl Read, rewind: Rewind) -> Result<Vec<Snapshot>> {
        self.manager.receiving.store(true, Ordering::Release);
        let _busy = Busy(self.manager);
        let mut reader = StreamReader::new(input);
        let mut received: Vec<Snapshot> = Vec::new();
        let error = loop {
            match reader.header() {
                Ok(None) if received.is_empty() => {
                    break "the input is empty; pipe `regenctl send` into it".to_owned();
                }
                Ok(None) => return Ok(received),
                Ok(Some((header, coverage))) => {
                    match self.receive_one(&header, &coverage, &mut reader, rewind) {
                        Ok(snapshot) => received.push(snapshot),
                        Err(error) => break error.to_string(),
                    }
                }
                Err(error) => break format!("{error}; give it the output of `regenctl send`, unchanged"),
            }
        };
        let before = received.last().map(|last| format!(". All up to {} was received", quoted(&last.name)));
        refuse(format!("{error}{}", before.unwrap_or_default()))
    }

    fn receive_one(
        &self,
        header: &Header,
        coverage: &Coverage,
        reader: &mut StreamReader<impl Read>,
        rewind: Rewind,
    ) -> Result<Snapshot> {
        let done = self.begin_stream(header, coverage, rewind)?;
        let snapshots = self
            .manager
            .store()
            .tree()
            .snapshots
            .iter()
            .map(|snapshot| (snapshot.uid.0, snapshot.id))
            .collect();
        let mut receiver = Receiver {
            manager: self.manager,
            replica: self,
            next: done,
            passed: Cursor::default(),
            offset: 0,
            saved: (Instant::now(), 0),
            coverage,
            snapshots,
        };
        let (why, keeps) = match receiver.run(reader) {
            Ok(()) => return self.finish_stream(header, coverage),
            Err(ReceiveError::Interrupted(why)) => (why, receiver.next != Cursor::default()),
            // An earlier attempt's work is not thrown away for this one's fault.
            Err(ReceiveError::Altered(why)) => (why, done != Cursor::default()),
            Err(ReceiveError::Wrong(why)) => (why, false),
        };
        let name = quoted(&header.name);
        if !keeps {
            self.abandon_stream().or_else(|error| refuse(format!("{why}, and then: {error}")))?;
            return refuse(format!("{why}. Nothing of {name} was kept; send it again"));
        }
        // If this fails, the next attempt goes on from an earlier place.
        _ = receiver
            .save()
            .and_then(|()| Ok(self.manager.store().log.commit(Scope::Metadata, Until::Durable)?));
        refuse(format!(
            "{why}. The replica shows what it did before; send {name} again, and the transfer goes on from there"
        ))
    }
}
