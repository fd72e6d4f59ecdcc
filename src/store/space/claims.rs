//! Shards that are being written and that the tree does not name yet.
//!
//! While a claim lives, its space is spoken for, its shards are not swept, and its disks are not
//! dropped from the pool.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::buffer::Buffer;
use crate::base::sync::Mutex;
use crate::code::ShardSet;
use crate::meta::{Move, Op};
use crate::pool::{Amount, DiskId, Lane, Pool};
use crate::segment::{self, Content, Drafts, Segment, SegmentId};
use crate::store::log::ledger::Ledger;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claimant {
    /// Its bytes were counted when they were admitted.
    Writer,
    Job,
}

#[derive(Clone)]
pub struct Claimed {
    pub by: Claimant,
    pub segment: Option<SegmentId>,
    pub space: Vec<(DiskId, Amount)>,
}

#[derive(Default)]
struct Book {
    open: BTreeMap<u64, Claimed>,
    next: u64,
    /// Segments that were written, and that the tree will never name.
    abandoned: Vec<Arc<Segment>>,
}

#[derive(Default)]
pub struct Claims(Arc<Mutex<Book>>);

#[must_use]
pub struct Claim {
    book: Arc<Mutex<Book>>,
    number: u64,
}

impl Claims {
    pub fn open(&self, claimed: Claimed) -> Claim {
        let mut book = self.0.lock();
        let number = book.next;
        book.next += 1;
        book.open.insert(number, claimed);
        Claim { book: self.0.clone(), number }
    }

    pub fn open_for(&self, segment: Segment, by: Claimant) -> NewSegment {
        let shard = Amount::of_file(segment.shard_bytes());
        let space = segment.disks.iter().map(|&disk| (disk, shard)).collect();
        let claim = self.open(Claimed { by, segment: Some(segment.id), space });
        NewSegment { segment, claim, has_shards: false, left_out: ShardSet::EMPTY }
    }

    pub fn list(&self) -> Vec<Claimed> {
        self.0.lock().open.values().cloned().collect()
    }

    pub fn take_abandoned(&self) -> Vec<Arc<Segment>> {
        std::mem::take(&mut self.0.lock().abandoned)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.book.lock().open.remove(&self.number);
    }
}

/// A segment with an id and a place. Unless it enters the tree, its shards are removed again.
#[must_use]
pub struct NewSegment {
    segment: Segment,
    claim: Claim,
    has_shards: bool,
    /// Shards that were not even tried. A write that failed may have left its shard all the same.
    left_out: ShardSet,
}

/// A new segment whose shards are written, and not durable yet.
#[must_use]
pub struct Drafted {
    new: NewSegment,
    drafts: Drafts,
}

impl Drafted {
    /// The second half of [`NewSegment::write`], with syncs that all share.
    pub fn publish(pool: &Pool, all: Vec<Drafted>) -> Vec<NewSegment> {
        let (mut segments, drafts): (Vec<_>, Vec<_>) =
            all.into_iter().map(|one| (one.new, one.drafts)).unzip();
        let stored = Drafts::publish(pool, Lane::Write, drafts);
        segments.iter_mut().zip(stored).for_each(|(new, stored)| new.note_stored(stored));
        segments
    }
}

impl NewSegment {
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// The shards that there are writable disks for.
    pub fn encode(&mut self, pool: &Pool, content: &Content) -> Vec<(usize, Buffer)> {
        assert!(!self.has_shards, "a segment id is used for one content only");
        self.has_shards = true;
        let shards = segment::encode(pool, &self.segment, content);
        self.left_out = self.segment.shards_where(|disk| !pool.drive(disk).is_writable());
        shards.into_iter().enumerate().filter(|(shard, _)| !self.left_out.contains(*shard)).collect()
    }

    fn note_stored(&mut self, stored: ShardSet) {
        self.segment.record.absent = self.segment.code.shape.all_shards().without(stored);
    }

    /// How many shards are durable, once it has been written.
    pub fn stored(&self) -> usize {
        self.segment.disks.len() - self.segment.absent.len()
    }

    /// Writes the shards, and marks those that failed as absent.
    pub fn write(&mut self, pool: &Pool, content: &Content) {
        let shards = self.encode(pool, content);
        self.note_stored(segment::store(pool, &self.segment, shards));
        self.give_up_space();
    }

    /// Once the disks' free space shows the shards. Counted twice, they would keep an earlier segment from its place.
    fn give_up_space(&self) {
        if let Some(claimed) = self.claim.book.lock().open.get_mut(&self.claim.number) {
            claimed.space.iter_mut().for_each(|(_, amount)| *amount = Amount::default());
        }
    }

    /// The first half of [`NewSegment::write`].
    pub fn draft(mut self, pool: &Pool, content: &Content) -> Drafted {
        let shards = self.encode(pool, content);
        self.draft_encoded(pool, shards)
    }

    pub fn draft_encoded(self, pool: &Pool, shards: Vec<(usize, Buffer)>) -> Drafted {
        let drafts = Drafts::write(pool, Lane::Write, &self.segment, shards);
        self.give_up_space();
        Drafted { drafts, new: self }
    }

    /// Brings it into the tree, and points the extents inside `moves` at it.
    pub fn enter(mut self, ledger: &mut Ledger, moves: Vec<Move>) {
        ledger.record(Op::adding(&self.segment, moves));
        ledger.note_never_written(self.segment.id, self.left_out);
        self.has_shards = false;
    }
}

impl Drop for NewSegment {
    fn drop(&mut self) {
        if self.has_shards {
            self.claim.book.lock().abandoned.push(Arc::new(self.segment.clone()));
        }
    }
}
