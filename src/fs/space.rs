//! How much more fits, and the gate that every change passes.
//!
//! A change is admitted only if the disks can take it and everything admitted
//! before it, beyond a reserve. So ENOSPC comes from the write itself, and a
//! full pool can still commit, checkpoint, delete and compact.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::state::State;
use super::{Fs, FsError, Result, Rewriter, Scope, Thoroughness};
use crate::code::Code;
use crate::meta::Tree;
use crate::pool::{Pool, Room, shard_bytes_possible};
use crate::segment::{self, Geometry};

/// A writer that finds this many logged bytes uncommitted commits them itself.
const MAX_LOG: usize = 8 << 20;
/// Segments kept free: one for compaction, one for the staged segment, one for slack.
const RESERVED_SEGMENTS: u64 = 3;
/// The kernel reports the last close of a deleted file a moment after `rm` returns.
const FORGET_DELAY: Duration = Duration::from_millis(20);

/// Sizes that follow from the code, the memory and the disks.
pub struct Layout {
    pub code: Arc<Code>,
    /// The data in a full segment.
    pub segment_len: usize,
    /// With this many extents a segment counts as full too. That bounds how long recording them holds the lock.
    pub segment_extents: usize,
    /// The journal is checkpointed at this size.
    pub journal_limit: u64,
    /// Bytes of each disk that no write may take.
    pub reserve: u64,
    /// The data that fits beyond the reserve.
    room: u64,
    /// The tree's weight when `room` was measured.
    weight: u64,
}

impl Layout {
    pub fn measure(pool: &Pool, tree: &Tree, memory: usize) -> Layout {
        let code = Code::load(&tree.settings.code).expect("the code was checked when it was set");
        let mut rooms = pool.rooms(&tree.settings.membership);
        let smallest = rooms.iter().map(|room| room.total).filter(|&total| total > 0).min().unwrap_or(0);
        let segment_len = segment::full_len(code.shape, memory / 4, smallest);
        let shard =
            (Geometry::for_len(code.shape, segment_len as u32).plane_bytes() * code.shape.planes) as u64;
        let weight = tree.weight();
        // In a bucket each commit is an object, which the next mount has to fetch.
        let longest = if rooms.iter().any(|room| room.remote) { 4 << 20 } else { 32 << 20 };
        let journal_limit = (smallest / 128).clamp(64 << 10, longest).max(weight);
        let reserve = weight + 2 * journal_limit + RESERVED_SEGMENTS * shard;
        rooms.retain(|room| room.writable);
        let room = data_that_fits(&code, &rooms, reserve);
        let segment_extents = (segment_len / 2048).max(4096).min(pool.env.limits.moves());
        Layout { code, segment_len, segment_extents, journal_limit, reserve, room, weight }
    }
}

/// The data that `code` can put on `rooms` while leaving `reserve` on each.
pub fn data_that_fits(code: &Code, rooms: &[Room], reserve: u64) -> u64 {
    let shape = code.shape;
    let free = rooms.iter().map(|room| room.free.saturating_sub(reserve)).collect();
    let shard_bytes = u128::from(shard_bytes_possible(free, shape.shards().min(rooms.len())));
    // One part in 512 for checksums, and for the backing filesystem's inodes and rounding.
    (shard_bytes * shape.data_planes as u128 / shape.planes as u128 * 511 / 512) as u64
}

/// In bytes of file data.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub used: u64,
    /// With what compaction can give back, since a write waits for that.
    pub available: u64,
    pub reclaimable: u64,
    pub inodes: u64,
}

impl State {
    /// The data that can be admitted right now.
    pub fn room(&self) -> u64 {
        let sealing: u64 = self.sealing.values().map(|seal| u64::from(seal.content.len())).sum();
        let staged = self.tree.segments.staged.as_ref().map_or(0, |staged| staged.1.len());
        // Metadata is on every disk, and is reserved for three times over.
        let metadata = self.tree.weight().saturating_sub(self.layout.weight) + 32 * self.dirty_pieces as u64;
        self.layout.room.saturating_sub(
            self.dirty_bytes
                + sealing
                + u64::from(staged)
                + 3 * metadata * self.layout.code.shape.data as u64,
        )
    }
}

impl Fs {
    pub fn capacity(&self) -> Capacity {
        let state = self.state.read();
        let segments = &state.tree.segments;
        let freed: u64 = state.freed.iter().map(|segment| u64::from(segment.len)).sum();
        Capacity {
            used: segments.live_bytes + state.dirty_bytes,
            available: state.room() + segments.reclaimable_bytes + freed,
            reclaimable: segments.reclaimable_bytes,
            inodes: state.tree.inode_count() as u64,
        }
    }

    /// Bytes of each disk that are kept free.
    pub fn reserve(&self) -> u64 {
        self.state.read().layout.reserve
    }

    pub(super) fn measure(&self, state: &mut State) {
        state.layout = Layout::measure(&self.pool, &state.tree, self.options.memory);
    }

    /// Runs a change that adds up to `cost` bytes of data. One that costs nothing is never refused for space.
    pub(super) fn mutate<T>(&self, cost: u64, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        loop {
            self.check_writable()?;
            let mut state = self.state.write();
            if state.closing {
                return Err(FsError::ReadOnly);
            }
            if cost > 0 && state.room() < cost {
                drop(state);
                self.make_room(cost)?;
                continue;
            }
            state.last_change = Instant::now();
            let (result, backlog) = (change(&mut state), state.log.len());
            drop(state);
            if backlog > MAX_LOG {
                // If this fails, the next change finds the pool read-only.
                _ = self.commit(Scope::Metadata);
            }
            return result;
        }
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { Err(FsError::ReadOnly) }
    }

    pub fn is_writable(&self) -> bool {
        self.writable.load(Ordering::Acquire)
    }

    /// Gets back what deletes and overwrites left, until `cost` fits.
    fn make_room(&self, cost: u64) -> Result<()> {
        let fits = || {
            self.await_removals();
            let mut state = self.state.write();
            self.measure(&mut state);
            state.room() >= cost
        };
        // Only the second round flushes buffered overwrites, which makes a short segment.
        for scope in [Scope::Metadata, Scope::Everything] {
            if fits() {
                return Ok(());
            }
            if scope == Scope::Everything && self.pool.env.threaded && !self.tree().orphans.is_empty() {
                crate::base::sync::sleep(FORGET_DELAY);
            }
            self.commit(scope)?;
            let mut rewriter = Rewriter::compacting(self, Thoroughness::ForSpace);
            while !fits() && rewriter.step(self)?.is_some() {}
        }
        if fits() { Ok(()) } else { Err(FsError::NoSpace) }
    }
}
