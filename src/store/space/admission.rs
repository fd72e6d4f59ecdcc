//! How much more fits, and the gate that every change passes.
//!
//! A change is admitted only if the disks can take it and everything admitted
//! before it, beyond the reserve. So ENOSPC comes from the write itself, and a
//! full pool can still commit, checkpoint, delete and compact.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::claims::Claimant;
use crate::base::sync;
use crate::pool::{Amount, DiskId, Membership, Room};
use crate::store::files::{Files, Gate};
use crate::store::layout::Layout;
use crate::store::{Disks, Result, Rewriter, Scope, Store, StoreError, Thoroughness};

/// The kernel reports the last close of a deleted file a moment after `rm` returns.
const FORGET_DELAY: Duration = Duration::from_millis(20);

/// What a change adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cost {
    /// It is never refused for space.
    Nothing,
    /// Bytes on every disk, for which a full pool may still have room. Only the floor is kept from them.
    Metadata(u64),
    Data(u64),
}

impl Cost {
    /// A few bytes of metadata.
    pub const SLIGHT: Cost = Cost::Metadata(0);
}

/// What a change does when it cannot be let in at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    Unlimited,
    /// It fails with [`StoreError::WouldWait`].
    None,
}

impl Patience {
    pub(in crate::store) fn allow_waiting(self) -> Result<()> {
        if self == Patience::Unlimited { Ok(()) } else { Err(StoreError::WouldWait) }
    }
}

/// Why a change cannot be let in at once.
enum Obstacle {
    Pause,
    LongLog,
    NoRoom,
}

/// In bytes of file data, after compression.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub used: u64,
    /// The same before compression.
    pub logical: u64,
    /// With what compaction can give back, since a write waits for that.
    pub available: u64,
    pub reclaimable: u64,
    /// Held back to rebuild into.
    pub spare: u64,
    /// The part of `available` that is there without any work.
    #[cfg(test)]
    pub at_hand: u64,
    pub inodes: u64,
}

impl Files {
    /// The admitted bytes that have no shards yet.
    pub(in crate::store) fn unwritten_total(&self) -> u64 {
        self.buffers.bytes() + self.sealing.bytes() + self.staged_len() as u64
    }

    /// How much a checkpoint has grown, or will, since the layout was measured.
    pub(in crate::store) fn growth(&self) -> u64 {
        (self.tree().weight() + self.tree().weight_at_stake()).saturating_sub(self.layout.reserved_weight)
            + 32 * self.buffers.piece_count() as u64
    }

    /// The floor is there for the journal, so what that has taken of it is not missing.
    pub(in crate::store) fn floor_left(&self) -> Amount {
        self.layout.floor.less(Amount { bytes: self.journal_bytes.min(self.layout.journal_limit), inodes: 0 })
    }

    /// The data that can be admitted right now.
    pub(in crate::store) fn room(&self) -> u64 {
        self.room_in(&self.layout)
    }

    fn room_in(&self, layout: &Layout) -> u64 {
        // Metadata is on every disk, and is reserved for three times over.
        let metadata = 3 * self.growth() * layout.code.shape.data as u64;
        let by_bytes = layout.data_left.saturating_sub(self.unwritten_total() + metadata);
        let segments = layout.segments_left.saturating_sub(self.sealing.count() as u64);
        let by_inodes = segments.saturating_mul(layout.sizes.data as u64);
        by_bytes.min(by_inodes.saturating_sub(self.buffers.bytes() + self.staged_len() as u64))
    }

    fn admits(&self, cost: Cost) -> bool {
        self.admits_in(&self.layout, cost)
    }

    fn admits_in(&self, layout: &Layout, cost: Cost) -> bool {
        match cost {
            Cost::Nothing => true,
            _ if self.tree_memory().is_spent() => false,
            Cost::Metadata(bytes) => {
                // The floor is there for the journal, and only for so much of it.
                let journal = self.journal_bytes.min(2 * layout.journal_limit);
                i128::from(3 * (self.growth() + bytes)) < layout.above_floor + i128::from(journal)
            }
            Cost::Data(bytes) => self.room_in(layout) >= bytes,
        }
    }
}

impl Store {
    pub fn capacity(&self) -> Capacity {
        let state = self.state.read();
        let segments = &state.tree().segments;
        let dead: u64 = state.ledger.dead().map(|segment| u64::from(segment.packed_len())).sum();
        let unwritten = state.buffers.bytes() + state.sealing.bytes();
        let on_disks = state.room() + segments.surely_reclaimable_bytes + dead;
        Capacity {
            used: segments.stored_bytes + unwritten,
            logical: segments.live_bytes + unwritten,
            available: if state.tree_memory().is_spent() { 0 } else { on_disks },
            reclaimable: segments.reclaimable_bytes,
            spare: state.layout.spare_bytes,
            #[cfg(test)]
            at_hand: state.room(),
            inodes: state.tree().inode_count() as u64,
        }
    }

    /// The file data for which the spare space of `membership` is too small.
    pub fn spare_shortfall(&self, membership: &Membership) -> u64 {
        if membership.rules.spare_space == 0 {
            return 0;
        }
        let state = self.state.read();
        let rooms = self.pool.rooms(membership);
        // A rebuild may use the scratch.
        Disks { membership, rooms: &rooms, segments: &state.tree().segments, reserve: state.floor_left() }
            .excess(state.layout.code.shape)
    }

    /// Whether there is too little room to rewrite segments.
    pub fn is_nearly_full(&self) -> bool {
        let state = self.state.read();
        state.room() < 2 * state.layout.sizes.data as u64
    }

    /// Whether a deletion would be committed. It would not behind a change that needs a segment which cannot be written.
    pub fn can_give_space_back(&self) -> bool {
        let state = self.state.read();
        self.is_writable() && !(state.sealing.failing_for().is_some() && state.requires_seals())
    }

    /// What each disk keeps free.
    pub fn reserve(&self) -> Amount {
        self.state.read().layout.reserve
    }

    /// The part of the reserve that not even a rebuild may use.
    #[cfg(test)]
    pub fn floor(&self) -> Amount {
        self.state.read().floor_left()
    }

    /// What a disk that has been out needs for a checkpoint and a few commits.
    pub fn room_to_catch_up(&self) -> Amount {
        self.state.read().layout.checkpoint.plus(Amount { bytes: 64 << 10, inodes: 2 })
    }

    /// The room on the disks, less what jobs are about to write.
    pub(in crate::store) fn unclaimed_rooms(&self, membership: &Membership) -> Vec<Room> {
        let mut rooms = self.pool.rooms(membership);
        let claims = self.claims.list();
        let of_jobs = claims.iter().filter(|claimed| claimed.by == Claimant::Job);
        Room::deduct(&mut rooms, of_jobs.flat_map(|claimed| &claimed.space));
        rooms
    }

    pub(in crate::store) fn measure(&self, state: &mut Files) {
        self.pool.note_held(|disk| state.tree().segments.bytes_on(disk));
        let rooms = self.unclaimed_rooms(&state.tree().settings.membership);
        let is_full = |layout: &Layout| layout.data_left == 0 || layout.segments_left == 0;
        let was_full = is_full(&state.layout);
        state.layout = Layout::measure(&self.pool, &rooms, state.tree(), self.memory);
        if was_full && !is_full(&state.layout) {
            self.alarms.raise_repair();
        }
    }

    /// Runs a change, once there is room for it. All that it records is committed together or not at all.
    pub fn change<T, E: From<StoreError>>(
        &self,
        cost: Cost,
        patience: Patience,
        change: impl FnOnce(&mut Files) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut has_committed = false;
        loop {
            self.check_writable()?;
            let mut state = self.edit();
            let obstacle = match state.gate {
                Gate::Draining | Gate::Closed => return Err(StoreError::ReadOnly.into()),
                Gate::Paused => Obstacle::Pause,
                Gate::Open if !has_committed && state.ledger.log_len() > state.layout.max_log => {
                    Obstacle::LongLog
                }
                Gate::Open if !state.admits(cost) => Obstacle::NoRoom,
                Gate::Open => {
                    state.note_change();
                    return change(&mut state);
                }
            };
            drop(state);
            patience.allow_waiting()?;
            match obstacle {
                Obstacle::Pause => {
                    self.progress.wait_for(|| (self.state.read().gate != Gate::Paused).then_some(()))
                }
                Obstacle::NoRoom => self.make_room(cost)?,
                Obstacle::LongLog => {
                    let committed = self.commit(Scope::Metadata);
                    // If that failed, a deletion may be just what lets the next commit through.
                    if cost != Cost::Nothing {
                        self.check_writable().and(committed)?;
                    }
                    has_committed = true;
                }
            }
        }
    }

    /// Runs a change that takes no room and that nobody asked for, such as of an access time. It never waits for a disk.
    pub fn change_in_passing<T>(&self, change: impl FnOnce(&mut Files) -> T) -> T {
        change(&mut self.edit())
    }

    pub(in crate::store) fn check_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { Err(StoreError::ReadOnly) }
    }

    pub fn is_writable(&self) -> bool {
        self.writable.load(Ordering::Acquire)
    }

    /// Whether `cost` would fit after all that compaction can do. If not, nothing is worth trading for it.
    fn could_fit_at_best(&self, cost: Cost) -> bool {
        let now = self.overview();
        let full = self.state.read().layout.sizes.data as f64;
        let kept = self.removals.all_kept();
        let rewriter = Rewriter::compacting(self, Thoroughness::LastResort);
        let live = rewriter.queued().filter_map(|id| now.segments.get(id).zip(now.segments.usage(id)));
        let live = live
            .map(|(segment, usage)| (segment, f64::from(segment.packed_len()) - usage.reclaimable() as f64));
        // The bytes and the files that each disk would get back.
        let mut gains: BTreeMap<DiskId, (f64, f64)> = BTreeMap::new();
        for (segment, staying) in live.chain(kept.iter().map(|segment| (segment, 0.0))) {
            for (disk, _) in segment.shards() {
                let gain = gains.entry(disk).or_default();
                gain.0 += segment.shard_bytes() as f64 * (1.0 - staying / f64::from(segment.packed_len()));
                gain.1 += 1.0 - staying / full;
            }
        }
        let mut rooms = self.unclaimed_rooms(&now.settings.membership);
        for room in &mut rooms {
            let (bytes, inodes) = gains.get(&room.disk).copied().unwrap_or_default();
            room.free = room.free.plus(Amount { bytes: bytes as u64, inodes: inodes as u64 });
        }
        let state = self.state.read();
        let mut tree = state.tree().clone();
        for (&disk, &(bytes, inodes)) in &gains {
            tree.segments.suppose_freed(disk, Amount { bytes: bytes as u64, inodes: inodes as u64 });
        }
        state.admits_in(&Layout::measure(&self.pool, &rooms, &tree, self.memory), cost)
    }

    fn await_last_closes(&self) {
        if self.pool.env.threaded && !self.tree().orphans.is_empty() {
            sync::sleep(FORGET_DELAY);
        }
    }

    /// Gets back what deletes and overwrites left, until `cost` fits. Each round goes further than the last.
    fn make_room(&self, cost: Cost) -> Result<()> {
        let fits = || {
            self.await_removals();
            let mut state = self.edit();
            self.measure(&mut state);
            state.admits(cost)
        };
        self.merge_deleted_snapshots()?;
        // Compaction gives no memory back.
        if self.tree_memory().is_spent() {
            self.await_last_closes();
            if self.tree_memory().is_spent() {
                return Err(StoreError::NoSpace);
            }
        }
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
            if scope == Scope::Everything {
                self.await_last_closes();
            }
            if thoroughness == Thoroughness::LastResort {
                if !self.could_fit_at_best(cost) {
                    break;
                }
                self.revoke_pins();
            }
            self.commit(scope)?;
            let mut rewriter = Rewriter::compacting(self, thoroughness);
            while !fits() {
                match rewriter.step(self) {
                    Ok(Some(_)) => {}
                    Ok(None) | Err(StoreError::NoSpace) => break,
                    Err(error) => return Err(error),
                }
            }
        }
        if fits() { Ok(()) } else { Err(StoreError::NoSpace) }
    }
}
