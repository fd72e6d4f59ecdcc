//! Giving bytes shards: those of a closed segment, in the background, and those staged in the log.
//!
//! A sync costs a hard disk as much time as megabytes do. So on such disks full segments that
//! follow each other share theirs: the last to be written makes them all durable.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::fast;
use super::forecast::LEAD;
use super::packing::{Packed, Placed, Unpacked, cut_move};
use super::sealing::{SealId, Stored};
use crate::base::budget::{Budget, Loan};
use crate::base::sync::Mutex;
use crate::base::workers::Workers;
use crate::meta::{Extent, Move, Reference};
use crate::pool::{Amount, Demand, DiskId, Pool, Roles, Room};
use crate::segment::{Content, Form, Haste, Segment};
use crate::store::files::Files;
use crate::store::space::claims::{Claimant, Drafted, NewSegment};
use crate::store::state::State;
use crate::store::upkeep::victims::live_ranges;
use crate::store::write::sizes::share_of;
use crate::store::{Result, StoreError};

/// The most segments that share their syncs.
pub const LARGEST_SYNC_GROUP: usize = 4;

/// The seals that share their syncs.
#[derive(Default)]
struct SyncGroup {
    /// How many are still to be drafted.
    expected: usize,
    drafted: Vec<(SealId, SealDrafts)>,
}

/// Those of one seal, each with its part of the data.
pub type SealDrafts = Vec<(Range<u32>, (Drafted, Attempt))>;

/// What the writing of a segment is judged by.
pub struct Attempt {
    needed: usize,
    /// Those of its disks when it began.
    sessions: Vec<(DiskId, u64)>,
}

impl Attempt {
    fn judge(self, pool: &Pool, new: NewSegment) -> Result<NewSegment> {
        if new.stored() >= self.needed {
            return Ok(new);
        }
        // A disk that only lacks room has stayed writable all along.
        let writable = new.segment().shards_where(|disk| {
            let drive = pool.drive(disk);
            drive.is_writable() && self.sessions.contains(&(disk, drive.session()))
        });
        Err(if writable.len() >= self.needed { StoreError::NoSpace } else { StoreError::NotDurable })
    }
}

/// A segment that is to be written.
pub struct Closed {
    pub id: SealId,
    pub data: Unpacked,
    pub shares_syncs: bool,
    pub at: Instant,
}

pub struct Sealer {
    pub(super) pool: Arc<Pool>,
    pub(super) state: Arc<State>,
    workspace: Arc<Budget>,
    /// Written bytes that are not yet in shards.
    pub(super) write_buffers: Arc<Budget>,
    workers: Workers,
    sync_group: Mutex<SyncGroup>,
}

impl Sealer {
    pub fn new(state: &Arc<State>, workspace: &Arc<Budget>) -> Arc<Sealer> {
        Arc::new(Sealer {
            pool: state.pool.clone(),
            state: state.clone(),
            workspace: workspace.clone(),
            write_buffers: Budget::new(share_of(state.memory)),
            workers: state.pool.env.workers("seal", 3),
            sync_group: Mutex::default(),
        })
    }
    /// A segment in the pool's code with its disks, and how many of those can take their shard.
    pub fn place(
        &self,
        state: &mut Files,
        packed_len: u32,
        form: Option<Arc<Form>>,
    ) -> Result<(Segment, usize)> {
        let code = state.layout.code.clone();
        let settings = state.tree().settings.clone();
        let mut rooms = self.pool.rooms(&settings.membership);
        Room::deduct(&mut rooms, self.state.claims.list().iter().flat_map(|claimed| &claimed.space));
        let ceiling = state.account.needs.ceiling;
        let writer = state.writer.as_mut().ok_or(StoreError::NotDurable)?;
        let demand = Demand {
            shape: code.shape,
            shard: Amount::of_file(state.layout.sizes.shard as usize),
            reserve: ceiling.total(),
            roles: if code.spec.kind.favours_data() { Roles::Fixed } else { Roles::Mixed(writer.rotation()) },
        };
        let id = writer.next_segment_id().ok_or(StoreError::NotDurable)?;
        let disks = writer
            .placer
            .place(&rooms.iter().map(|room| ceiling.without_log(room)).collect::<Vec<_>>(), &demand);
        // It is spread out again when the disks are back.
        if rooms.iter().any(|room| !room.writable)
            && settings.membership.rules.groups().crowding(&disks) > code.shape.parity
        {
            state.ledger.update_settings(|settings| settings.agenda.rebalance = true);
        }
        let segment = Segment::new(id, code, packed_len, form, disks)?;
        rooms.retain(|room| room.writable && segment.disks.contains(&room.disk));
        let data = segment.code.shape.data;
        if rooms.len() < data {
            return Err(StoreError::NotDurable);
        }
        let doubtful =
            |room: &Room| Amount { bytes: self.pool.drive(room.disk).space().1.doubtful, inodes: 0 };
        rooms.retain(|room| room.free.plus(doubtful(room)).covers(Amount::of_file(segment.shard_bytes())));
        if rooms.len() < data { Err(StoreError::NoSpace) } else { Ok((segment, rooms.len())) }
    }

    pub fn start(self: &Arc<Self>, closed: Vec<Closed>) {
        self.sync_group.lock().expected += closed.iter().filter(|closed| closed.shares_syncs).count();
        for Closed { id, data, shares_syncs, at } in closed {
            let sealer = self.clone();
            self.workers.spawn(move || {
                if shares_syncs {
                    sealer.seal_in_sync_group(id, data, at);
                } else {
                    let stored = sealer.write_segments(&data, at, |segment| segment.code.shape.data);
                    // Its memory is to come back when the seal lands.
                    drop(data);
                    sealer.finish_seal(id, stored);
                }
            });
        }
    }

    fn seal_in_sync_group(&self, id: SealId, data: Unpacked, closed: Instant) {
        let draft =
            |new: NewSegment, attempt, content: &Content| Ok((new.draft(&self.pool, content), attempt));
        let drafted =
            self.for_each_segment(&data, closed, |segment| segment.code.shape.data, |_, _| None, draft);
        let len = data.content.len() as usize;
        // Its memory is to come back when the seal lands.
        drop(data);
        let drafted =
            drafted.map(|drafts| (id, drafts)).map_err(|error| self.finish_seal(id, Err(error))).ok();
        let mut sync_group = self.sync_group.lock();
        sync_group.expected -= 1;
        sync_group.drafted.extend(drafted);
        if sync_group.expected > 0 && sync_group.drafted.len() < LARGEST_SYNC_GROUP {
            return;
        }
        let (seals, drafts): (Vec<SealId>, Vec<SealDrafts>) = sync_group.drafted.drain(..).unzip();
        drop(sync_group);
        // The writers have run out of memory. With this, the next segment is ready when the disks are.
        let spare = self.workspace.try_take(len);
        self.write_buffers.enlarged_by(spare, || {
            seals.into_iter().zip(self.publish(drafts)).for_each(|(id, stored)| self.finish_seal(id, stored));
        });
    }

    /// Makes the drafts of several seals durable, with syncs that all share.
    pub fn publish(&self, seals: Vec<SealDrafts>) -> Vec<Result<Stored>> {
        let mut drafts = Vec::new();
        let mut take_draft = |(range, (draft, attempt))| (drafts.push(draft), (range, attempt)).1;
        let attempts: Vec<Vec<(Range<u32>, Attempt)>> =
            seals.into_iter().map(|seal| seal.into_iter().map(&mut take_draft).collect()).collect();
        let mut published = Drafted::publish(&self.pool, drafts).into_iter();
        let judge = |attempts: Vec<(Range<u32>, Attempt)>| {
            let segments = attempts.into_iter().zip(published.by_ref());
            let judged: Vec<_> = segments
                .map(|((range, attempt), new)| Ok((range, attempt.judge(&self.pool, new)?)))
                .collect();
            judged.into_iter().collect()
        };
        attempts.into_iter().map(judge).collect()
    }

    /// For a drain. Its `loan` shrinks to the shards before those are written, so that the next segment is made meanwhile.
    pub fn draft_admitted(&self, data: Unpacked, level: u8, mut loan: Loan) -> Result<SealDrafts> {
        let (mut drafts, mut start) = (SealDrafts::new(), 0);
        let mut left = Some(data).filter(|data| !data.content.is_empty());
        while let Some(data) = &left {
            let packed = self.pack(data, start, level, &|| Haste::None)?;
            let (mut new, attempt) = self.begin_segment(&packed, |segment| segment.code.shape.data)?;
            let (range, shards) = (packed.range.clone(), new.encode(&self.pool, &packed.content));
            drop(packed);
            start = range.end;
            if start >= data.content.len() {
                left = None;
                loan.shrink_to(new.segment().stored_bytes());
            }
            drafts.push((range, (new.draft_encoded(&self.pool, shards), attempt)));
        }
        Ok(drafts)
    }

    fn finish_seal(&self, id: SealId, outcome: Result<Stored>) {
        let state = &mut *self.state.edit();
        state.sealing.finish(id, outcome, &mut state.ledger);
        self.state.measure(state);
        self.state.review_write_rule(state);
    }

    /// Finds a place for admitted bytes, where as many shards as are `needed` can be written.
    fn begin_segment(
        &self,
        packed: &Packed,
        needed: impl Fn(&Segment) -> usize,
    ) -> Result<(NewSegment, Attempt)> {
        let mut state = self.state.edit();
        let (segment, attainable) = self.place(&mut state, packed.content.len(), packed.form.clone())?;
        let needed = needed(&segment);
        if attainable < needed {
            return Err(StoreError::NotDurable);
        }
        self.state.note_use_of(&segment);
        let sessions = segment.disks.iter().map(|&disk| (disk, self.pool.drive(disk).session())).collect();
        Ok((self.state.claims.open_for(segment, Claimant::Writer), Attempt { needed, sessions }))
    }

    /// Compresses `data` by the setting, and hands each segment of it to `write`, unless the `front` takes that.
    fn for_each_segment<T>(
        &self,
        data: &Unpacked,
        closed: Instant,
        needed: impl Fn(&Segment) -> usize,
        front: impl Fn(&Packed, &dyn Fn(&NewSegment) -> Option<Loan>) -> Option<T>,
        write: impl Fn(NewSegment, Attempt, &Content) -> Result<T>,
    ) -> Result<Vec<(Range<u32>, T)>> {
        let level = self.state.tree().level_for(data.files.iter().map(|placed| placed.ino));
        // The forecast was wrong, as when text follows zeros. Being durable in time comes before being small.
        let haste =
            || if self.pool.env.timed && closed.elapsed() > LEAD { Haste::Hurry } else { Haste::None };
        // One loan is for the packed bytes and the shards, since two could deadlock.
        let loan = (level > 0).then(|| self.workspace.take(self.memory_to_pack(data.content.len() as usize)));
        let mut written = Vec::new();
        let mut start = 0;
        while start < data.content.len() {
            let packed = self.pack(data, start, level, &haste)?;
            let for_shards =
                |new: &NewSegment| loan.is_none().then(|| self.workspace.take(new.segment().stored_bytes()));
            start = packed.range.end;
            if let Some(taken) = front(&packed, &for_shards) {
                written.push((packed.range, taken));
                continue;
            }
            let (new, attempt) = self.begin_segment(&packed, &needed)?;
            let _loan = for_shards(&new);
            written.push((packed.range, write(new, attempt, &packed.content)?));
        }
        Ok(written)
    }

    fn write_segments(
        &self,
        data: &Unpacked,
        closed: Instant,
        needed: impl Fn(&Segment) -> usize,
    ) -> Result<Stored> {
        let front = |packed: &Packed, for_shards: &dyn Fn(&NewSegment) -> Option<Loan>| {
            let new = fast::begin(&self.state, data, packed)?;
            let _loan = for_shards(&new);
            fast::write(&self.state, new, packed)
        };
        self.for_each_segment(data, closed, needed, front, |mut new, attempt, content| {
            new.write(&self.pool, content);
            attempt.judge(&self.pool, new)
        })
    }

    /// Moves the staged bytes into a segment with shards, unless that would leave them on fewer disks than their `copies`.
    /// Only a commit stages, so the committer, who calls this, keeps them as they are.
    ///
    /// The segment gets a new id: a crash may bring the staged one back, to be filled with other bytes.
    pub fn seal_staged(&self, copies: usize) {
        let Some((staged, content)) = self.state.tree().segments.staged.clone() else { return };
        let needed = |segment: &Segment| {
            let shape = segment.code.shape;
            copies.clamp(shape.data, shape.shards())
        };
        let placed = |found: Reference| Placed {
            ino: found.ino,
            offset: found.offset,
            at: found.extent.at,
            len: found.extent.len,
            has_shrunk: false,
        };
        let data = Unpacked {
            files: live_ranges(&self.state.tree(), staged).into_iter().map(placed).collect(),
            content,
        };
        let Ok(segments) = self.write_segments(&data, Instant::now(), needed) else { return };
        let whole = Move { from: Extent { segment: staged, at: 0, len: data.content.len() }, to: 0 };
        let state = &mut *self.state.edit();
        for (range, new) in segments {
            new.enter(&mut state.ledger, Vec::from_iter(cut_move(whole, &range)));
        }
        self.state.measure(state);
    }
}
