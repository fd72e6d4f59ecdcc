//! The job that moves shards from fuller disks to emptier ones.
//!
//! A segment needs `n` different disks, so the pool can fill up only if its
//! disks run out together. The aim is therefore equal free bytes, not equal shares.
//! A bucket that has no size never runs out, and would draw everything. It counts as the equal of the largest disk.

use super::{Job, JobError, JobKind, Pace, Step, Tally, mend};
use crate::disk::Backing;
use crate::pool::{DiskId, Room};
use crate::quorum::OpenPool;
use crate::segment::{Minimize, Segment, SegmentId};
use crate::store::{Reach, Scope, Store};

#[derive(Default)]
pub struct Rebalance {
    /// The last to be looked at first; `None` before the first step.
    queue: Option<Vec<SegmentId>>,
}

/// Gives each bucket without a size as much room as the largest other disk had when it was empty.
fn bound(rooms: &mut [Room], held: impl Fn(DiskId) -> u64) {
    let is_boundless = |room: &Room| matches!(room.backing, Backing::Bucket { has_size: false, .. });
    let size = |room: &Room| held(room.disk) + if is_boundless(room) { 0 } else { room.free.bytes };
    let largest = rooms.iter().map(size).max().unwrap_or(0);
    for room in rooms.iter_mut().filter(|room| is_boundless(room)) {
        room.free.bytes = largest - held(room.disk);
    }
}

/// The moves that narrow the gaps between disks. They are entered in `rooms`.
fn moves(segment: &Segment, rooms: &mut [Room]) -> Vec<(usize, DiskId)> {
    // A shard on a disk that is leaving has first claim to the emptiest disk, its successor.
    if !segment.disks.iter().all(|&disk| rooms.iter().any(|room| room.disk == disk)) {
        return Vec::new();
    }
    let size = segment.shard_bytes() as u64;
    let mut order: Vec<usize> = (0..rooms.len()).filter(|&index| rooms[index].writable).collect();
    order.sort_by_key(|&index| rooms[index].free.bytes);
    let (holders, others): (Vec<usize>, Vec<usize>) =
        order.iter().partition(|&&index| segment.disks.contains(&rooms[index].disk));
    let mut moves = Vec::new();
    for (&from, &to) in holders.iter().zip(others.iter().rev()) {
        // On one filesystem a move gains nothing, and the two show equal room.
        if rooms[to].free.bytes > rooms[from].free.bytes + 2 * size {
            rooms[to].free.bytes -= size;
            rooms[from].free.bytes += size;
            moves.extend(
                segment
                    .shards_where(|disk| disk == rooms[from].disk)
                    .iter()
                    .map(|shard| (shard, rooms[to].disk)),
            );
        }
    }
    moves
}

impl Job for Rebalance {
    fn kind(&self) -> JobKind {
        JobKind::Rebalance
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        let maintenance = store.maintenance();
        let mut rooms = store.pool.rooms(&store.settings().membership);
        let tree = store.tree();
        bound(&mut rooms, |disk| tree.segments.bytes_on(disk));
        drop(tree);
        let queue = self.queue.get_or_insert_with(|| {
            let now = store.snapshot();
            let mut rooms = rooms.clone();
            let planned =
                |segment: &Segment| (moves(segment, &mut rooms).len() * segment.shard_bytes()) as u64;
            tally.total = now.segments.iter().map(|segment| &**segment).map(planned).sum();
            now.segments.iter().map(|segment| segment.id).collect()
        });
        let segments = std::iter::from_fn(|| queue.pop()).filter_map(|id| store.segment(id));
        let mut due = segments
            .filter(|segment| segment.lost.is_empty())
            .map(|segment| (moves(&segment, &mut rooms), segment));
        let Some((moves, segment)) = due.find(|due| !due.0.is_empty()) else {
            self.cancel(store);
            store.commit(Scope::Metadata)?;
            tally.done = tally.total;
            return Ok(Step::Finished);
        };
        let (claim, moves) = store.claim(|_, allowances| {
            let mut fits = |disk: DiskId| {
                let allowance = allowances.iter_mut().find(|allowance| allowance.disk == disk);
                allowance.is_some_and(|allowance| allowance.take(segment.shard_bytes(), Reach::UpToReserve))
            };
            moves.into_iter().filter(|moved| fits(moved.1)).collect::<Vec<_>>()
        });
        let moved = mend::deliver(store, &maintenance, &segment, &moves, Minimize::Read, tally);
        drop(claim);
        store.commit(Scope::Metadata)?;
        if !store.is_kept(segment.id) {
            store.remove_shards(&maintenance, segment.shards().filter(|shard| moved.contains(shard.1.shard)));
        }
        tally.done = tally.total.min(tally.bytes_written);
        Ok(Step::More)
    }

    fn cancel(&mut self, store: &Store) {
        store.update_settings(|settings| settings.agenda.rebalance = false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, CodeSpec, Kind};
    use crate::pool::Amount;

    #[test]
    fn a_segment_that_awaits_a_rebuild_stays_where_it_is() {
        let code = Code::load(&CodeSpec::design(Kind::Rs, 1, 1, None).unwrap()).unwrap();
        let room = |id, bytes| Room {
            disk: DiskId(id),
            free: Amount { bytes, inodes: Amount::UNLIMITED },
            total: 1 << 30,
            writable: true,
            backing: Backing::Local,
        };
        let moves_from = |disks: [u32; 2]| {
            let segment = Segment::new(SegmentId(1), code.clone(), 4096, disks.map(DiskId).to_vec());
            moves(&segment, &mut [room(1, 0), room(2, 1), room(3, 1 << 30)])
        };
        assert_eq!(moves_from([1, 2]), [(0, DiskId(3))]);
        assert_eq!(moves_from([1, 9]), []);
    }
}
