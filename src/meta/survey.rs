//! What of the log a disk holds, verified, and how those pieces chain up.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::files::{FileName, MAX_FILE, RecordHeader};
use crate::disk::{Access, Disk, LOG_ALIGNMENT};
use crate::pool::{Amount, Drive, Errors, History, Lane, META_FOLDER, Pool, Position};

/// A journal file counts as this much backlog, so that many short mounts end in a checkpoint.
const PER_FILE: u64 = 64 << 10;

#[derive(Default)]
pub struct Survey {
    /// Each whole record, and the file that it is in.
    pub(super) records: BTreeMap<Position, (RecordHeader, FileName)>,
    /// Each whole checkpoint part, and whether it is the last.
    pub(super) parts: BTreeMap<(Position, u32), bool>,
    /// Checkpoint parts that fail their checksum.
    pub damaged_files: u64,
    /// Files that could not be read, and why.
    unreadable: Vec<(FileName, String)>,
    /// The names of its journal files.
    journals: Vec<Position>,
    /// Journal files with bytes that are no record: damage, or a write torn by a crash.
    pub(super) with_debris: BTreeSet<FileName>,
    pub bytes: u64,
    /// What those take on the disk.
    pub(super) size: Amount,
    /// The size of its journal.
    pub(super) backlog: u64,
    kept: BTreeMap<FileName, Bytes>,
}

/// A checkpoint, its number of parts, and the commits after it, oldest first.
pub struct Chain {
    pub base: Position,
    pub parts: u32,
    pub records: Vec<Position>,
}

fn read(pool: &Pool, disk: &dyn Disk, name: FileName, access: Access) -> io::Result<Bytes> {
    let read_to = |end: u64| disk.read(&name.to_string(), 0..end, access);
    let file = read_to(MAX_FILE)?;
    // The first release put no bound on a record, and a pool that it left must open.
    match (file.len() as u64 == MAX_FILE).then(|| name.end_of_next_record(pool, &file)).flatten() {
        Some(end) if end > MAX_FILE => read_to(end),
        _ => Ok(file),
    }
}

impl Survey {
    pub fn of(pool: &Arc<Pool>, drive: &Arc<Drive>, access: Access) -> io::Result<Survey> {
        let mut survey = Survey::default();
        let files = drive.submit(Lane::Chores, |disk| disk.list(META_FOLDER)).wait()?;
        let names = files.iter().filter_map(|file| FileName::parse(file));
        let keep = drive.class().tuning().kept_of_a_survey;
        // Copying a large checkpoint from every disk into the kernel's cache would take longer than replaying it.
        let access_to = move |name| match name {
            FileName::Checkpoint(_, 1..) if keep == 0 => Access::Direct,
            _ => access,
        };
        let own = pool.clone();
        for (name, file) in drive.do_chores(names, move |disk, name| read(&own, disk, name, access_to(name)))
        {
            survey.journals.extend(if let FileName::Journal(first) = name { Some(first) } else { None });
            let file = match file {
                Ok(file) => file,
                Err(error) => {
                    drive.count(Errors { read: 1, ..Errors::default() });
                    survey.unreadable.push((name, error.to_string()));
                    continue;
                }
            };
            survey.bytes += file.len() as u64;
            survey.size = survey.size.plus(Amount::of_file(file.len()));
            if survey.bytes < keep {
                survey.kept.insert(name, file.clone());
            }
            match name {
                FileName::Journal(_) => {
                    let contents = name.parse_journal(pool, &file);
                    let padded = |ops: &Bytes| (ops.len() + 1).next_multiple_of(LOG_ALIGNMENT) as u64;
                    survey.backlog +=
                        PER_FILE + contents.records.iter().map(|record| padded(&record.1)).sum::<u64>();
                    if contents.debris {
                        survey.with_debris.insert(name);
                    }
                    survey.records.extend(
                        contents.records.into_iter().map(|(header, _)| (header.position, (header, name))),
                    );
                }
                FileName::Checkpoint(position, part) => match name.parse_part(pool, &file) {
                    Some((last, _)) => _ = survey.parts.insert((position, part), last),
                    None => survey.damaged_files += 1,
                },
            }
        }
        Ok(survey)
    }

    /// The bytes of one of the files that were surveyed on `drive`.
    pub(super) fn file(&self, pool: &Arc<Pool>, drive: &Arc<Drive>, name: FileName) -> io::Result<Bytes> {
        match self.kept.get(&name) {
            Some(file) => Ok(file.clone()),
            None => {
                let pool = pool.clone();
                drive.submit(Lane::Chores, move |disk| read(&pool, disk, name, Access::Cached)).wait()
            }
        }
    }

    pub fn unreadable_files(&self) -> usize {
        self.unreadable.len()
    }

    /// Why this disk cannot vouch that it was never given a commit after `head`, if it cannot.
    pub fn doubt(&self, head: Position) -> Option<String> {
        let may_be_newer = |name: FileName| match name {
            FileName::Checkpoint(position, _) => position > head,
            FileName::Journal(first) => {
                first > head || !self.journals.iter().any(|&later| first < later && later <= head)
            }
        };
        match self.unreadable.iter().find(|file| may_be_newer(file.0)) {
            Some((name, why)) => Some(format!("{name} cannot be read: {why}")),
            None => {
                (self.records.is_empty() && self.parts.is_empty()).then(|| "it shows no metadata".to_owned())
            }
        }
    }

    /// Its last commit, if it can vouch that it was given none after that or after `head`.
    pub fn last_word(&self, head: Position) -> Option<Position> {
        self.head().filter(|&own| own <= head && self.doubt(own).is_none())
    }

    pub(super) fn first_error(&self) -> Option<String> {
        self.unreadable.first().map(|(name, why)| format!("{name}: {why}"))
    }

    /// Whether this disk, whose label has `theirs`, may hold acknowledged changes that `ours` lacks at `head`.
    pub fn parts_from(&self, ours: &History, head: Position, theirs: &History) -> bool {
        self.head().is_some_and(|own| ours.conflicts_with(head, theirs, own))
            || self.acknowledged().is_some_and(|acknowledged| ours.lacks(head, acknowledged))
    }

    /// The newest commit that is known to have been acknowledged: a record is written only when the one before it was.
    fn acknowledged(&self) -> Option<Position> {
        let headers = self.records.values().rev().map(|record| record.0);
        headers
            .filter(|header| header.previous.epoch == header.position.epoch)
            .map(|header| header.previous)
            .next()
    }

    /// The pieces of several disks together. Copies are identical, so they mix.
    pub(super) fn union<'a>(surveys: impl Iterator<Item = &'a Survey>) -> Survey {
        let mut all = Survey::default();
        for survey in surveys {
            all.records.extend(&survey.records);
            all.parts.extend(&survey.parts);
        }
        all
    }

    /// The number of parts of the checkpoint at `position`, if all are here.
    fn complete(&self, position: Position) -> Option<u32> {
        let parts = self.parts.range((position, 0)..=(position, u32::MAX)).zip(0..);
        parts
            .take_while(|((key, _), expected)| key.1 == *expected)
            .find(|((_, last), _)| **last)
            .map(|(_, part)| part + 1)
    }

    /// Every commit that there is a record or a whole checkpoint of, ascending.
    pub(super) fn positions(&self) -> BTreeSet<Position> {
        let checkpoints =
            self.parts.keys().filter(|key| key.1 == 0 && self.complete(key.0).is_some()).map(|key| key.0);
        self.records.keys().copied().chain(checkpoints).collect()
    }

    pub fn head(&self) -> Option<Position> {
        self.positions().last().copied()
    }

    /// The way from a checkpoint to `head`, or the commit that is missing from it.
    pub(super) fn chain(&self, head: Position) -> Result<Chain, Position> {
        let (mut at, mut records) = (head, Vec::new());
        loop {
            if let Some(parts) = self.complete(at) {
                records.reverse();
                return Ok(Chain { base: at, parts, records });
            }
            let (header, _) = self.records.get(&at).filter(|(header, _)| header.previous < at).ok_or(at)?;
            records.push(at);
            at = header.previous;
        }
    }

    /// The checkpoint from which this disk alone gives the tree at `head`.
    pub fn base_of(&self, head: Position) -> Option<Position> {
        self.chain(head).ok().map(|chain| chain.base)
    }

    /// Whether this disk alone can give the tree at `head`.
    pub fn reaches(&self, head: Position) -> bool {
        self.chain(head).is_ok()
    }
}
