//! How much more fits, and the gate that every change passes.
//!
//! A change is admitted only if the disks can take it and everything admitted
//! before it, beyond the reserve. So ENOSPC comes from the write itself, and a
//! full pool can still commit, checkpoint, delete and compact.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::claims::Claimant;
use super::layout::Layout;
use super::state::{Gate, State};
use super::{Fs, FsError, Result, Rewriter, Scope, Thoroughness};
use crate::base::sync;
use crate::pool::{Amount, Membership, Room};

/// The kernel reports the last close of a deleted file a moment after `rm` returns.
const FORGET_DELAY: Duration = Duration::from_millis(20);

/// What a change adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cost {
    /// It is never refused for space.
    Nothing,
    /// A few bytes of metadata, for which a full pool still has room. Only the floor is kept from it.
    Slight,
    Data(u64),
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
    /// The admitted bytes that have no shards yet.
    pub fn unwritten_total(&self) -> u64 {
        self.buffers.bytes() + self.sealing.bytes() + self.staged_len() as u64
    }

    /// How much a checkpoint has grown, or will, since the layout was measured.
    pub fn growth(&self) -> u64 {
        self.tree().weight().saturating_sub(self.layout.checkpoint.bytes)
            + 32 * self.buffers.piece_count() as u64
    }

    /// The data that can be admitted right now.
    fn room(&self) -> u64 {
        let layout = &self.layout;
        // Metadata is on every disk, and is reserved for three times over.
        let metadata = 3 * self.growth() * layout.code.shape.data as u64;
        let by_bytes = layout.data_left.saturating_sub(self.unwritten_total() + metadata);
        let segments = layout.segments_left.saturating_sub(self.sealing.count() as u64);
        let by_inodes = segments.saturating_mul(layout.segment_len as u64);
        by_bytes.min(by_inodes.saturating_sub(self.buffers.bytes() + self.staged_len() as u64))
    }

    fn admits(&self, cost: Cost) -> bool {
        match cost {
            Cost::Nothing => true,
            Cost::Slight => 3 * self.growth() < self.layout.above_floor + self.journal_bytes,
            Cost::Data(bytes) => self.room() >= bytes,
        }
    }
}

impl Fs {
    pub fn capacity(&self) -> Capacity {
        let state = self.state.read();
        let segments = &state.tree().segments;
        let dead: u64 = state.ledger.dead().map(|segment| u64::from(segment.len)).sum();
        Capacity {
            used: segments.live_bytes + state.buffers.bytes() + state.sealing.bytes(),
            available: state.room() + segments.reclaimable_bytes + dead,
            reclaimable: segments.reclaimable_bytes,
            inodes: state.tree().inode_count() as u64,
        }
    }

    /// What each disk keeps free.
    pub fn reserve(&self) -> Amount {
        self.state.read().layout.reserve
    }

    /// What a disk that has been out needs for a checkpoint and a few commits.
    pub fn room_to_catch_up(&self) -> Amount {
        self.state.read().layout.checkpoint.plus(Amount { bytes: 64 << 10, inodes: 2 })
    }

    /// The room on the disks, less what jobs are about to write.
    pub(super) fn unclaimed_rooms(&self, membership: &Membership) -> Vec<Room> {
        let mut rooms = self.pool.rooms(membership);
        let claims = self.claims.list();
        let of_jobs = claims.iter().filter(|claimed| claimed.by == Claimant::Job);
        Room::deduct(&mut rooms, of_jobs.flat_map(|claimed| &claimed.space));
        rooms
    }

    pub(super) fn measure(&self, state: &mut State) {
        let rooms = self.unclaimed_rooms(&state.tree().settings.membership);
        let is_full = |layout: &Layout| layout.data_left == 0 || layout.segments_left == 0;
        let was_full = is_full(&state.layout);
        state.layout = Layout::measure(&rooms, state.tree(), self.options.memory, self.pool.env.limits);
        if was_full && !is_full(&state.layout) {
            self.alarms.raise_repair();
        }
    }

    /// Runs a change, once there is room for it.
    pub(super) fn mutate<T>(&self, cost: Cost, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut may_commit = true;
        loop {
            self.check_writable()?;
            let mut state = self.edit();
            if state.gate == Gate::Closed {
                return Err(FsError::ReadOnly);
            } else if state.gate == Gate::Paused {
                drop(state);
                self.progress.wait_for(|| (self.state.read().gate != Gate::Paused).then_some(()));
            } else if may_commit && state.ledger.log_len() > state.layout.max_log {
                drop(state);
                // If this fails, a deletion may be just what lets the next commit through.
                if let Err(error) = self.commit(Scope::Metadata)
                    && cost != Cost::Nothing
                {
                    return self.check_writable().and(Err(error));
                }
                may_commit = false;
            } else if !state.admits(cost) {
                drop(state);
                self.make_room(cost)?;
            } else {
                state.last_change = Instant::now();
                return change(&mut state);
            }
        }
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { Err(FsError::ReadOnly) }
    }

    pub fn is_writable(&self) -> bool {
        self.writable.load(Ordering::Acquire)
    }

    /// Gets back what deletes and overwrites left, until `cost` fits. Each round goes further than the last.
    fn make_room(&self, cost: Cost) -> Result<()> {
        let fits = || {
            self.await_removals();
            let mut state = self.edit();
            self.measure(&mut state);
            state.admits(cost)
        };
        let rounds = [
            (Scope::Metadata, Thoroughness::ForSpace),
            // This flushes buffered overwrites, which makes a short segment.
            (Scope::Everything, Thoroughness::ForSpace),
            (Scope::Metadata, Thoroughness::LastResort),
        ];
        for (scope, thoroughness) in rounds {
            if fits() {
                return Ok(());
            }
            if scope == Scope::Everything && self.pool.env.threaded && !self.tree().orphans.is_empty() {
                sync::sleep(FORGET_DELAY);
            }
            if thoroughness == Thoroughness::LastResort {
                self.revoke_pins();
            }
            self.commit(scope)?;
            let mut rewriter = Rewriter::compacting(self, thoroughness);
            while !fits() {
                match rewriter.step(self) {
                    Ok(Some(_)) => {}
                    Ok(None) | Err(FsError::NoSpace) => break,
                    Err(error) => return Err(error),
                }
            }
        }
        if fits() { Ok(()) } else { Err(FsError::NoSpace) }
    }
}
