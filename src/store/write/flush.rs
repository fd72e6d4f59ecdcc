//! When buffered bytes leave, and whether for a segment of their own or for the log.

use std::cmp::Reverse;
use std::time::Duration;

use super::pack::Packer;
use crate::meta::datasets::DatasetId;
use crate::meta::{Extent, Ino, Op, Time};
use crate::segment::{MAX_SEGMENT, SegmentId};
use crate::store::Scope;
use crate::store::files::Files;
use crate::store::write::buffers::Summary;
use crate::store::write::sealing::Awaited;

/// With a tick four times a second, these keep the promises of 1 s and 5 s.
const IDLE: Duration = Duration::from_millis(400);
pub const MAX_AGE: Duration = Duration::from_millis(3500);

impl Files {
    /// Closes one segment with as much of `files` as fits.
    pub(in crate::store) fn close_segment(&mut self, files: &[Ino]) {
        let packer = Packer::new(0, self.closing_len(self.tree().level_for(files.iter().copied())) as usize);
        let runs = self.buffers.take(files, packer, &mut self.ledger);
        let urgent: Vec<Ino> =
            runs.iter().map(|run| run.ino).filter(|ino| self.urgent.contains(ino)).collect();
        self.sealing.close(runs);
        for ino in urgent {
            self.urgent.remove(&ino);
            self.require(ino);
        }
    }

    pub(in crate::store) fn buffered_files(&self) -> Vec<Ino> {
        self.buffers.files().map(|file| file.ino).collect()
    }

    pub(in crate::store) fn buffered_bytes(&self, files: &[Ino]) -> u64 {
        files.iter().filter_map(|&ino| self.buffers.file(ino)).map(|file| file.bytes).sum()
    }

    /// Closes segments of `files` until at most `rest` of their bytes are buffered. Gives the files that have any.
    pub(in crate::store) fn close_all_but(&mut self, rest: u64, mut files: Vec<Ino>) -> Vec<Ino> {
        loop {
            files.retain(|&ino| self.buffers.file(ino).is_some());
            if self.buffered_bytes(&files) <= rest {
                return files;
            }
            // Writes are admitted as if they filled their segments. With few inodes left, they must.
            if self.account.segments_left <= (self.buffers.file_count() + self.sealing.count()) as u64 {
                self.close_segment(&[&files[..], &self.buffered_files()].concat());
            } else {
                self.close_segment(&files);
            }
        }
    }

    /// Buffers a write. A file that has a segment's worth gets a segment of its own. Others share
    /// one when the buffers fill: small files first, so that large ones can go on collecting.
    pub fn write(&mut self, ino: Ino, offset: u64, bytes: bytes::Bytes) {
        // A replica's files have the times of their source.
        let modified = (!self.tree().snapshots.is_replica()).then(Time::now);
        if modified.is_some() && self.tree().dataset_of(ino) != DatasetId::POOL {
            let holes = crate::store::Quotas(self).gaps(ino, offset..offset + bytes.len() as u64).1;
            self.ledger.charge(ino, |added| added + holes);
        }
        self.buffers.write(ino, offset, bytes, modified);
        let level = self.tree().level_for([ino]);
        let full = self.closing_len(level);
        while self.buffered_bytes(&[ino]) >= full {
            self.close_segment(&[ino]);
        }
        // Neighbouring pieces become one extent, so more of them may wait.
        let extents = self.layout.sizes.extents;
        while self.buffers.bytes() >= self.layout.high_water.min(self.compressor_lead(level) / 2)
            || self.buffers.file_count() >= extents
            || self.buffers.piece_count() >= 4 * extents
        {
            let mut files: Vec<_> = self.buffers.files().filter(|file| file.bytes < full / 4).collect();
            if files.iter().map(|file| file.bytes).sum::<u64>() < full {
                files = self.buffers.files().collect();
                files.sort_by_key(|file| Reverse(file.bytes));
            }
            self.close_segment(&files.iter().map(|file| file.ino).collect::<Vec<_>>());
        }
    }

    pub(in crate::store) fn staged_len(&self) -> usize {
        self.tree().segments.staged.as_ref().map_or(0, |staged| staged.1.len() as usize)
    }

    /// How many more bytes the staged segment takes for certain. Padding can at most double them.
    pub(in crate::store) fn staging_room(&self) -> u64 {
        self.layout.sizes.data.saturating_sub(self.staged_len()) as u64 / 2
    }

    /// The id of the staged segment, or of a new one.
    pub(in crate::store) fn staging_id(&mut self) -> Option<SegmentId> {
        let staged = self.tree().segments.staged.as_ref().map(|staged| staged.0);
        staged.or_else(|| self.writer.as_mut()?.next_segment_id())
    }

    /// Puts the buffered bytes of `files` into the log, as part of the staged `segment`.
    pub(in crate::store) fn stage(&mut self, segment: SegmentId, files: &[Ino]) {
        let runs = self.buffers.take(files, Packer::new(self.staged_len(), MAX_SEGMENT), &mut self.ledger);
        for run in &runs {
            self.record(Op::Stage { segment, at: run.at, bytes: run.pieces.concat().into() });
        }
        for run in runs {
            let extent = Extent { segment, at: run.at, len: run.len };
            self.record(Op::Map { ino: run.ino, offset: run.offset, extent, shared: false });
        }
    }

    /// The seals that the next cut has to wait for.
    pub(in crate::store) fn required_seals(&mut self) -> Vec<Awaited> {
        self.required.retain(|_, seals| self.sealing.outcome(*seals) != Some(Ok(())));
        self.required.values().copied().collect()
    }

    pub(in crate::store) fn requires_seals(&self) -> bool {
        self.required.values().any(|&seals| self.sealing.outcome(seals) != Some(Ok(())))
    }

    pub(in crate::store) fn urgent_files(&self) -> Vec<Ino> {
        self.urgent.iter().copied().collect()
    }

    pub(in crate::store) fn has_changes(&mut self) -> bool {
        self.ledger.log_len() > 0 || !self.urgent.is_empty() || !self.required_seals().is_empty()
    }

    /// Sends the bytes of `scope` on their way. Gives the seals that they are in, and the files with a rest.
    pub(in crate::store) fn flush(&mut self, scope: Scope) -> (Awaited, Vec<Ino>) {
        let files = match scope {
            Scope::Metadata | Scope::Aged | Scope::Sealing => return (Awaited::Nothing, Vec::new()),
            Scope::File(ino) => {
                self.record_access_time(ino);
                vec![ino]
            }
            Scope::Everything => self.buffered_files(),
        };
        self.sealing.retry(Duration::ZERO);
        let rest = self.close_all_but(self.layout.staged_at_once, files);
        let seals = if let Scope::File(ino) = scope { self.sealing.of_file(ino) } else { self.sealing.all() };
        (seals, rest)
    }

    /// Sends off the bytes of every file but the large ones that are filling a segment quickly.
    /// Nothing waits for them: a segment that lands is committed by a later tick.
    pub(in crate::store) fn flush_aged(&mut self) {
        let (small, now) = (self.layout.staged_at_once, self.clock.now());
        let is_due =
            |file: &Summary| file.bytes <= small || file.idle_for(now) >= IDLE || file.age(now) >= MAX_AGE;
        let due = self.buffers.files().filter(is_due).map(|file| file.ino).collect();
        for ino in self.close_all_but(small, due) {
            if matches!(self.sealing.of_file(ino), Awaited::Nothing) {
                self.require(ino);
            }
        }
        // A rest that follows a segment cannot be staged before that has landed.
        let overdue =
            self.buffers.files().filter(|file| file.age(now) >= MAX_AGE && !self.urgent.contains(&file.ino));
        let overdue = overdue.map(|file| file.ino).collect();
        if self.sealing.failing_for().is_none() {
            self.close_all_but(0, overdue);
        }
    }

    pub(in crate::store) fn commit_is_due(&self) -> bool {
        let (log_age, now) = (self.ledger.log_age(), self.clock.now());
        let overdue = log_age >= Some(MAX_AGE) || self.buffers.files().any(|file| file.age(now) >= MAX_AGE);
        let changed = self.buffers.file_count() > 0 || log_age >= Some(IDLE);
        overdue || (changed && now - self.last_change >= IDLE)
    }
}
