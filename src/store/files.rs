//! The files of a pool: everything that file operations change, under one lock.
//!
//! A written byte is first in the [`Buffers`], then in the [`Sealing`] segments, and then in the
//! tree. Each of these lies over the next.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;

use super::accesses::Accesses;
use super::layout::Layout;
use super::log::epoch::WriterEpoch;
use super::log::front::FrontState;
use super::log::ledger::Ledger;
use super::space::account::Account;
use super::write::buffers::Buffers;
use super::write::forecast::Forecast;
use super::write::sealing::{Awaited, Sealing};
use super::{Border, Quotas, Result, StoreError};
use crate::base::clock::Clock;
use crate::meta::snapshots::{Moment, View};
use crate::meta::{Ino, Inode, Op, Time, Tree};
use crate::pool::{Env, Majority, WriteRule};

/// Whether changes are let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Open,
    /// A commit that they keep overtaking is catching up.
    Paused,
    /// The last commit before a time of only reading is under way.
    Draining,
    Closed,
}

pub struct Files {
    pub(super) ledger: Ledger,
    pub(super) buffers: Buffers,
    pub(super) sealing: Sealing,
    /// Files whose buffered bytes the next commit must include.
    pub(super) urgent: BTreeSet<Ino>,
    /// Seals that must have landed before the next commit.
    pub(super) required: BTreeMap<Ino, Awaited>,
    /// Access times that the tree does not have yet.
    pub(super) accesses: Accesses,
    pub(super) layout: Layout,
    pub(super) account: Account,
    pub(super) forecast: Forecast,
    /// The memory that the tree may need.
    pub(super) tree_limit: u64,
    pub(super) clock: Clock,
    pub(super) last_change: Instant,
    pub(super) gate: Gate,
    pub(super) writer: Option<WriterEpoch>,
    /// The files that were open and unlinked when the last writer stopped.
    pub(super) left_open: Vec<Ino>,
    pub(super) majority: Majority,
    /// A disk has commits that are newer than the tree, so the tree must not be built on.
    pub(super) fenced: bool,
    pub(super) front: FrontState,
    pub border: Option<Border>,
}

impl Files {
    pub(super) fn new(tree: Tree, layout: Layout, account: Account, env: &Env) -> Files {
        Files {
            // Those of a replica are waiting for the rest of a stream.
            left_open: if tree.snapshots.is_replica() {
                Vec::new()
            } else {
                tree.orphans.iter().copied().collect()
            },
            ledger: Ledger::new(tree, env),
            buffers: Buffers::new(env.clock.clone()),
            sealing: Sealing::new(env.clock.clone()),
            urgent: BTreeSet::new(),
            required: BTreeMap::new(),
            accesses: Accesses::default(),
            layout,
            account,
            forecast: Forecast::new(),
            tree_limit: u64::MAX,
            clock: env.clock.clone(),
            last_change: env.clock.now(),
            gate: Gate::Open,
            writer: None,
            majority: Majority::Required,
            fenced: false,
            front: FrontState::default(),
            border: None,
        }
    }

    pub fn tree(&self) -> &Tree {
        self.ledger.tree()
    }

    pub(super) fn note_change(&mut self) {
        self.last_change = self.clock.now();
    }

    pub fn record(&mut self, op: Op) {
        self.ledger.record(op);
    }

    pub(super) fn write_rule(&self) -> WriteRule {
        self.front.adjust(self.tree().settings.write_rule(self.majority))
    }

    pub fn inode(&self, ino: Ino) -> Result<&Inode> {
        self.tree().inode(ino).ok_or(StoreError::NoSuchFile)
    }

    /// The epoch that new inodes are born in.
    pub fn generation(&self) -> u32 {
        self.writer.as_ref().map_or(0, |writer| writer.epoch.number)
    }

    /// The size of a file, with what is not in the tree yet.
    pub fn size(&self, ino: Ino) -> Result<u64> {
        let buffered = self.buffers.file(ino).map_or(0, |file| file.end);
        Ok(self.inode(ino)?.size.max(buffered).max(self.sealing.end_of(ino)))
    }

    /// How many bytes of a file are not in the tree yet. Some may lie over others.
    pub fn unwritten_len(&self, ino: Ino) -> u64 {
        self.buffers.file(ino).map_or(0, |file| file.bytes) + self.sealing.bytes_of(ino)
    }

    /// Those in `range`, by offset. Later ones lie over earlier ones.
    pub fn unwritten(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        self.sealing.within(ino, range.clone()).chain(self.buffers.within(ino, range))
    }

    /// The range of a file's data that begins first, of those that end after `offset`.
    pub fn data_from(&self, ino: Ino, offset: u64) -> Option<Range<u64>> {
        let stored = self.tree().inode(ino)?.extents()?.first_range_from(offset);
        let buffered = self.buffers.within(ino, offset..u64::MAX).next();
        let buffered = buffered.map(|(start, bytes)| start..start + bytes.len() as u64);
        self.sealing.ranges_from(ino, offset).chain(stored).chain(buffered).min_by_key(|range| range.start)
    }

    /// The time of a file's last write, if that is later than what the tree says.
    pub fn write_time(&self, ino: Ino) -> Option<Time> {
        self.buffers.file(ino)?.modified
    }

    /// Moves the time of the last write into the tree, ahead of a change that sets times.
    pub fn record_write_time(&mut self, ino: Ino) {
        self.buffers.record_write_time(ino, &mut self.ledger);
    }

    pub fn note_access(&mut self, ino: Ino, time: Time) {
        self.accesses.note(ino, time, &mut self.ledger);
    }

    /// The time of a file's last access, if that is later than what the tree says.
    pub fn access_time(&self, ino: Ino) -> Option<Time> {
        self.accesses.of(ino)
    }

    /// Moves it into the tree, ahead of a change that sets times.
    pub fn record_access_time(&mut self, ino: Ino) {
        self.accesses.record(ino, &mut self.ledger);
    }

    pub(super) fn record_some_accesses(&mut self) {
        self.accesses.record_some(&mut self.ledger);
    }

    /// Sets the change time.
    pub fn mark_changed(&mut self, ino: Ino, time: Time) {
        self.record_write_time(ino);
        self.record(Op::Touch { ino, time, modified: false });
    }

    /// Sets the change and the modification time.
    pub fn mark_modified(&mut self, ino: Ino, time: Time) {
        self.record_write_time(ino);
        self.record(Op::Touch { ino, time, modified: true });
    }

    /// Ties what was written to a file so far to the changes of this hold of the lock: no commit has these without that.
    pub fn require(&mut self, ino: Ino) {
        if self.buffers.file(ino).is_some() {
            self.urgent.insert(ino);
        }
        if let seals @ Awaited::OfFile(..) = self.sealing.of_file(ino) {
            self.required.insert(ino, seals);
        }
    }

    fn discard_unwritten(&mut self, ino: Ino, range: Range<u64>) {
        if self.ledger.charges.added(ino) > 0 {
            let (gaps, holes) = Quotas(self).gaps(ino, range.clone());
            self.ledger.charge(ino, |added| added.saturating_sub(gaps - holes));
        }
        self.buffers.discard(ino, range.clone(), &mut self.ledger);
        self.sealing.discard(ino, range, &mut self.ledger);
        if self.buffers.file(ino).is_none() {
            self.urgent.remove(&ino);
        }
    }

    /// Sets a file's size. Its written bytes go into the same commit, or a crash would show zeros in their place.
    pub fn resize(&mut self, ino: Ino, size: u64) {
        self.discard_unwritten(ino, size..u64::MAX);
        self.record(Op::Resize { ino, size });
        self.require(ino);
    }

    /// Makes a hole, and sets the size to `size`.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>, size: u64) {
        self.discard_unwritten(ino, range.clone());
        self.resize(ino, size);
        self.record(Op::Punch { ino, offset: range.start, len: range.end - range.start });
    }

    pub fn evict(&mut self, ino: Ino) {
        self.discard_unwritten(ino, 0..u64::MAX);
        self.accesses.forget(ino);
        self.record(Op::Evict { ino });
    }

    pub fn view(&self, moment: Moment) -> Result<View<'_>> {
        self.tree().view(moment).ok_or(StoreError::NoSuchFile)
    }

    pub(super) fn evict_left_open(&mut self) {
        for ino in std::mem::take(&mut self.left_open) {
            let is_empty = self.tree().directory(ino).is_none_or(|directory| directory.is_empty());
            if is_empty && self.tree().orphans.contains(&ino) {
                self.evict(ino);
            }
        }
    }

    /// Counts afresh what unwritten bytes add to their datasets, after files have come into a new one.
    pub fn recharge(&mut self) {
        for ino in Vec::from_iter(self.unwritten_files()) {
            let (gaps, holes) = Quotas(self).gaps(ino, 0..u64::MAX);
            self.ledger.charge(ino, |_| gaps - holes);
        }
    }

    /// Those with bytes that are not in the tree yet. One may come twice.
    pub fn unwritten_files(&self) -> impl Iterator<Item = Ino> {
        self.buffers.files().map(|file| file.ino).chain(self.sealing.inos())
    }

    /// Whether any bytes that were written are not in the tree yet.
    pub fn has_unwritten(&self) -> bool {
        self.buffers.file_count() > 0 || self.sealing.inos().next().is_some()
    }
}
