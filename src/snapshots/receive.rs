//! Taking streams in. They are untrusted: each record is checked against the tree before it changes that.

use std::io::Read;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::replica::Replica;
use super::stream::{
    Coverage, Header, MAX_COPY, Record, StreamError, StreamReader, byte_at, is_behind, place_of,
};
use super::{Manager, Result, gaps, quoted};
use crate::fs::NAME_COST;
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::DatasetId;
use crate::meta::replicas::MAX_LEFT_OUT;
use crate::meta::snapshots::Moment;
use crate::meta::snapshots::{Change, Cursor, Snapshot, Stage, TreeDigest, change};
use crate::meta::{Ino, MAX_FILE_SIZE, Op, Tree};
use crate::pool::Feature;
use crate::segment::Compression;
use crate::store::{Cost, Files, Patience, Scope, StoreError, Until};

/// A crash costs a transfer at most this much time, or this many records where there is no clock.
const SAVE_EVERY: (Duration, u64) = (Duration::from_secs(20), 16);

/// Whether a stream may go on from another snapshot than the replica's newest. The later ones stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rewind {
    Refused,
    Allowed,
}

/// Whether a source may have been broken into. It can then add snapshots, and nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Trust {
    Full,
    Limited,
}

enum ReceiveError {
    /// With these two, what has come so far is good.
    Full,
    Interrupted(String),
    /// So it is here, but the stream cannot be trusted to go on.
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
        match error {
            StoreError::NoSpace => ReceiveError::Full,
            other => ReceiveError::Interrupted(other.to_string()),
        }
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
    /// How many files are.
    left_out: usize,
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
            Record::LeftOut { ino, .. } => {
                Some((byte_at(ino, MAX_FILE_SIZE), byte_at(ino, MAX_FILE_SIZE + 1)))
            }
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
                let snapshot = self.manager.store().tree().snapshots.with_uid(snapshot).map(|found| found.id);
                let snapshot = snapshot.ok_or_else(|| self.malformed("a copy has no source"))?;
                self.share(Moment::At(snapshot), (from, from_offset), (ino, offset), len)
            }
            // It is of a dataset that this stream does not cover, and was dropped.
            Record::Change(Change::Place { ino, description: None, .. })
                if self.coverage.gaps.of_bases.binary_search(&ino).is_ok() =>
            {
                Ok(())
            }
            Record::LeftOut { ino, offset } => self.leave_out(ino, offset),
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

    fn leave_out(&mut self, ino: Ino, offset: u64) -> ReceiveResult<()> {
        if self.left_out >= 2 * MAX_LEFT_OUT {
            return Err(self.malformed("it leaves out too many files"));
        }
        self.left_out += 1;
        self.manager.open.require(Feature::Replicas)?;
        self.record(Cost::SLIGHT, |tree| {
            tree.now().file_size(ino).map(|_| vec![gaps::opening(tree, ino, Some(offset))])
        })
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
            || TreeDigest::of_the_present(&tree, &covered, &mut self.manager.digests.lock())
                .without(tree.now(), gaps::left_out(&tree).into_keys())
                != digest
        {
            return Err(ReceiveError::Wrong(
                "the files that the stream gives are not those that were sent".to_owned(),
            ));
        }
        Ok(())
    }
}

/// Why a transfer ended early.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stop {
    pub why: String,
    pub is_full: bool,
}

impl From<JobError> for Stop {
    fn from(error: JobError) -> Stop {
        Stop { is_full: matches!(error, JobError::Store(StoreError::NoSpace)), why: error.to_string() }
    }
}

fn explain_full(tree: &Tree) -> String {
    if tree.replicas.intake.former_replica.is_some() {
        return "the pool is too full to keep what it had alone beside what comes; add a disk, or run `regenctl promote` there, move files out of it, delete its before-rewind snapshot, and use --rewind again".to_owned();
    }
    let deleting = if tree.snapshots.count() > 1 { "delete some of its snapshots, or " } else { "" };
    let compressing =
        if tree.compression == Compression::Off { "set compression=zstd on it, or " } else { "" };
    format!(
        "the replica is full; {deleting}{compressing}add a disk, or memory if `regenctl status` there warns of that"
    )
}

impl Replica<'_> {
    pub fn receive(&self, input: impl Read, rewind: Rewind) -> Result<Vec<Snapshot>> {
        match self.receive_some(input, rewind, Trust::Full) {
            (received, None) => Ok(received),
            (_, Some(stop)) => refuse(stop.why),
        }
    }

    /// Receives the streams in `input`, one after another. Each is durable and shown before the next begins.
    pub fn receive_some(
        &self,
        input: impl Read,
        rewind: Rewind,
        trust: Trust,
    ) -> (Vec<Snapshot>, Option<Stop>) {
        let mut reader = StreamReader::new(self.manager.reception.begin(input));
        let (mut received, mut source_date) = (Vec::<Snapshot>::new(), i64::MIN);
        let stopped = |why: String| Some(Stop { why, is_full: false });
        let mut stop = loop {
            match reader.header() {
                Ok(None) if received.is_empty() => {
                    break stopped("the input is empty; pipe `regenctl send` into it".to_owned());
                }
                Ok(None) => break None,
                Ok(Some((header, coverage))) => {
                    source_date = header.created.seconds;
                    match self.receive_one(&header, &coverage, &mut reader, rewind, trust) {
                        Ok(snapshot) => received.push(snapshot),
                        Err(stop) => break Some(stop),
                    }
                }
                Err(error @ StreamError::Unreadable(_)) => break stopped(error.to_string()),
                Err(error) => {
                    break stopped(format!("{error}; give it the output of `regenctl send`, unchanged"));
                }
            }
        };
        if let Some(last) = received.last() {
            // From before it was a replica.
            if self.manager.store().front.is_up() {
                drop(self.manager.store().upkeep.turn_after_a_drain());
            }
            stop.iter_mut()
                .for_each(|stop| stop.why += &format!(". All up to {} was received", quoted(&last.name)));
            // Not before, since a later stream may share the bytes of any snapshot.
            if let Err(error) = self.manager.thin(source_date) {
                log::warn!("the schedule of snapshots cannot be kept: {error}");
            }
        }
        (received, stop)
    }

    fn receive_one(
        &self,
        header: &Header,
        coverage: &Coverage,
        reader: &mut StreamReader<impl Read>,
        rewind: Rewind,
        trust: Trust,
    ) -> std::result::Result<Snapshot, Stop> {
        if rewind == Rewind::Allowed && trust == Trust::Full {
            super::failback::demote_if_unchanged(self, header, coverage)?;
        }
        let done = self.begin_stream(header, coverage, rewind, trust)?;
        let mut receiver = Receiver {
            manager: self.manager,
            replica: self,
            next: done,
            passed: Cursor::default(),
            offset: 0,
            saved: (Instant::now(), 0),
            coverage,
            left_out: gaps::left_out(&self.manager.store().tree()).len(),
        };
        let Err(error) = receiver.run(reader) else { return Ok(self.finish_stream(header, coverage)?) };
        let is_full = matches!(error, ReceiveError::Full);
        let has_begun = receiver.next != Cursor::default();
        let (why, keeps) = match error {
            ReceiveError::Full => (explain_full(&self.manager.store().tree()), has_begun),
            ReceiveError::Interrupted(why) => (why, has_begun),
            // An earlier attempt's work is not thrown away for this one's fault.
            ReceiveError::Altered(why) => (why, done != Cursor::default()),
            ReceiveError::Wrong(why) => (why, false),
        };
        let name = quoted(&header.name);
        let why = if keeps {
            // If this fails, the next attempt goes on from an earlier place.
            _ = receiver
                .save()
                .and_then(|()| Ok(self.manager.store().log.commit(Scope::Metadata, Until::Durable)?));
            format!(
                "{why}. The replica shows what it did before, and the transfer goes on from there when {name} is sent again"
            )
        } else if let Err(error) = self.abandon_stream() {
            format!("{why}, and then: {error}")
        } else {
            format!("{why}. Nothing of {name} was kept; send it again")
        };
        Err(Stop { why, is_full })
    }
}
