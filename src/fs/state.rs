//! Everything that file operations change, under one lock.
//!
//! Written bytes wait beside the tree, in [`Dirty`], and enter it only when they
//! are packed into a segment. So the log never points at bytes that have no
//! place, and committing one file does not force out the others.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::seal::Seal;
use super::space::Layout;
use super::{FsError, Result};
use crate::base::wire;
use crate::meta::{Ino, Inode, Op, Piece, RangeMap, Settings, Time, Tree};
use crate::pool::{DiskId, Epoch, Quorum};
use crate::segment::{Record, Segment, SegmentId};

#[derive(Clone)]
pub struct Written {
    pub bytes: Bytes,
    pub at: Instant,
}

impl Piece for Written {
    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn part(&self, range: Range<u64>) -> Written {
        Written { bytes: self.bytes.slice(range.start as usize..range.end as usize), at: self.at }
    }
}

/// What was written to a file and is not in the tree yet. Never empty.
pub struct Dirty {
    pub pieces: RangeMap<Written>,
    /// The time of the last write, unless a later change set the times.
    pub modified: Option<Time>,
    /// When its oldest and its newest piece were written.
    pub age: Range<Instant>,
}

pub struct State {
    pub tree: Tree,
    /// The encoded ops since the last commit, and when the first was made.
    pub log: Vec<u8>,
    pub log_since: Instant,
    pub last_change: Instant,
    /// The number of the commit that will take `log`.
    pub batch: u64,
    /// Segments that the ops in `log` emptied. Their shards go once that is durable.
    pub freed: Vec<Arc<Segment>>,
    /// Records that a crash would bring back, each with the batch that replaces or drops it.
    pub superseded: Vec<(u64, Arc<Segment>)>,
    pub dirty: BTreeMap<Ino, Dirty>,
    pub dirty_bytes: u64,
    pub dirty_pieces: usize,
    /// Files whose written bytes the next commit must include.
    pub urgent: BTreeSet<Ino>,
    /// Segments that are in the tree while their shards are still being written.
    pub sealing: BTreeMap<SegmentId, Arc<Seal>>,
    pub layout: Layout,
    /// The epoch that this process writes in, once it has begun one.
    pub epoch: Option<Epoch>,
    pub next_segment: u32,
    /// Whether writing needs no majority at the moment.
    pub forced: bool,
    /// Before an epoch: the disks that hold the tree as it was read.
    pub up_to_date: BTreeSet<DiskId>,
    /// A disk turned up with commits newer than the tree, so the tree must not be built on.
    pub outdated: bool,
    /// No further change is admitted.
    pub closing: bool,
}

impl State {
    pub fn new(tree: Tree, layout: Layout) -> State {
        State {
            tree,
            log: Vec::new(),
            log_since: Instant::now(),
            last_change: Instant::now(),
            batch: 0,
            freed: Vec::new(),
            superseded: Vec::new(),
            closing: false,
            dirty: BTreeMap::new(),
            dirty_bytes: 0,
            dirty_pieces: 0,
            urgent: BTreeSet::new(),
            sealing: BTreeMap::new(),
            layout,
            epoch: None,
            next_segment: 0,
            forced: false,
            up_to_date: BTreeSet::new(),
            outdated: false,
        }
    }

    /// Applies and logs `op`. All ops of one hold of the lock are committed together or not at all.
    pub fn record(&mut self, op: Op) {
        let replaced =
            if let Op::UpdateSegment(new) = &op { self.tree.segments.get(new.id).cloned() } else { None };
        let freed_before = self.freed.len();
        // Going on would commit a log that cannot be replayed.
        self.tree.apply(&op, &mut self.freed).expect("an op is checked before it is recorded");
        self.superseded
            .extend(self.freed[freed_before..].iter().cloned().chain(replaced).map(|old| (self.batch, old)));
        if self.log.is_empty() {
            self.log_since = Instant::now();
        }
        wire::encode(&mut self.log, &op);
    }

    pub fn quorum(&self) -> Quorum {
        self.tree.settings.quorum(self.forced)
    }

    pub fn inode(&self, ino: Ino) -> Result<&Inode> {
        self.tree.inode(ino).ok_or(FsError::Stale)
    }

    /// The size of a regular file, with what is still buffered.
    pub fn file_size(&self, ino: Ino) -> Result<u64> {
        let inode = self.inode(ino)?;
        match inode.extents() {
            Some(_) => Ok(inode.size.max(self.dirty.get(&ino).map_or(0, |dirty| dirty.pieces.end()))),
            None if inode.directory().is_some() => Err(FsError::IsDirectory),
            None => Err(FsError::Invalid),
        }
    }

    /// Moves the time of the last write into the tree, ahead of a change that sets times.
    pub fn record_write_time(&mut self, ino: Ino) {
        if let Some(time) = self.dirty.get_mut(&ino).and_then(|dirty| dirty.modified.take()) {
            self.record(Op::Touch { ino, time, modified: true });
        }
    }

    pub fn touch(&mut self, ino: Ino, time: Time, modified: bool) {
        self.record_write_time(ino);
        self.record(Op::Touch { ino, time, modified });
    }

    /// Changes a file's buffered pieces, keeping the totals right.
    pub fn edit_dirty(&mut self, ino: Ino, edit: impl FnOnce(&mut Dirty)) {
        let fresh = || Dirty { pieces: RangeMap::Empty, modified: None, age: Instant::now()..Instant::now() };
        let dirty = self.dirty.entry(ino).or_insert_with(fresh);
        self.dirty_bytes -= dirty.pieces.bytes();
        self.dirty_pieces -= dirty.pieces.count();
        edit(dirty);
        self.dirty_bytes += dirty.pieces.bytes();
        self.dirty_pieces += dirty.pieces.count();
        if dirty.pieces.is_empty() {
            self.record_write_time(ino);
            self.dirty.remove(&ino);
        }
    }

    pub fn discard_dirty(&mut self, ino: Ino, range: Range<u64>) {
        if self.dirty.contains_key(&ino) {
            self.edit_dirty(ino, |dirty| dirty.pieces.remove(range, &mut |_, _, _| {}));
        }
    }

    pub fn evict(&mut self, ino: Ino) {
        self.discard_dirty(ino, 0..u64::MAX);
        self.record(Op::Evict { ino });
    }

    pub fn new_segment_id(&mut self) -> SegmentId {
        let epoch = self.epoch.expect("only a writer makes segments");
        self.next_segment =
            self.next_segment.checked_add(1).expect("one mount has written 2^32 segments; mount again");
        SegmentId::new(epoch.number, self.next_segment - 1)
    }

    pub fn update_settings(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = (*self.tree.settings).clone();
        change(&mut settings);
        if settings != *self.tree.settings {
            self.record(Op::Settings(Box::new(settings)));
        }
    }

    /// Changes the record of a segment, and tells whether the segment still exists.
    pub fn update_segment(&mut self, id: SegmentId, change: impl FnOnce(&mut Record)) -> bool {
        let Some(old) = self.tree.segments.get(id) else { return false };
        let mut record = old.record.clone();
        change(&mut record);
        if record != old.record {
            let segment =
                Segment::try_from((old.code.spec.clone(), record)).expect("a changed record fits its code");
            self.record(Op::UpdateSegment(Box::new(segment)));
        }
        true
    }
}
