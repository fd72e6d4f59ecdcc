//! The job that moves shards to where [`balance`] says.

use super::balance::{self, Candidate, Relocation};
use super::targets::shards_of;
use super::{Job, JobError, JobKind, Pace, Step, Tally, mend};
use crate::disk::Backing;
use crate::pool::{Amount, DiskId, Membership, Room, Spread};
use crate::quorum::OpenPool;
use crate::segment::Minimize;
use crate::store::{Reach, Scope, Store, Until};

/// Moves that found no room may find some after the others.
const MAX_ROUNDS: usize = 4;

#[derive(Default)]
pub struct Rebalance {
    /// The next last.
    queue: Vec<Relocation>,
    rounds: usize,
    has_moved: bool,
    planned_for: Option<PlanBasis>,
}

/// The members and rules, and the active disks that could be written.
#[derive(PartialEq, Eq)]
struct PlanBasis(Membership, Vec<DiskId>);

impl PlanBasis {
    fn of(store: &Store) -> PlanBasis {
        let membership = store.settings().membership.clone();
        let writable = membership.active().filter(|&disk| store.pool.drive(disk).is_writable()).collect();
        PlanBasis(membership, writable)
    }
}

/// Whether a segment has more shards in one domain than the disks make necessary.
pub fn is_any_crowded(store: &Store) -> bool {
    let now = store.overview();
    let membership = &now.settings.membership;
    let groups = membership.rules.groups();
    let sizes = membership.domain_sizes();
    !membership.rules.domains.is_empty()
        && now.segments.iter().any(|segment| {
            groups.crowding(&segment.disks) > Spread::over(&sizes, segment.code.shape).per_domain
        })
}

pub(super) fn candidates(store: &Store, reach: Reach) -> Vec<Candidate> {
    let now = store.overview();
    let allowances = store.space.allowances(&now.settings.membership);
    let left = |room: &Room| {
        allowances.iter().find(|one| one.disk == room.disk).map_or(Amount::default(), |one| one.left(reach))
    };
    let rooms = store.pool.rooms(&now.settings.membership);
    let held = |room: &Room| now.segments.bytes_on(room.disk) as i64;
    let device = |disk: DiskId| store.pool.drive(disk).space().1.device;
    let is_boundless = |room: &Room| matches!(room.backing, Backing::Bucket { has_size: false, .. });
    // Directories on one filesystem show the same free space, whatever each holds. They count as equal parts of it.
    let size = |room: &Room| {
        let sharers = || rooms.iter().filter(|other| device(other.disk) == device(room.disk));
        let free = if is_boundless(room) { 0 } else { room.free.bytes as i64 };
        free + sharers().map(held).sum::<i64>() / sharers().count().max(1) as i64
    };
    // A bucket without a size never runs out, and would draw everything. It counts as the equal of the largest disk.
    let largest = rooms.iter().map(size).max().unwrap_or(0);
    let candidate = |room: &Room| Candidate {
        disk: room.disk,
        group: room.group,
        writable: room.writable,
        level: if is_boundless(room) { largest } else { size(room) } - held(room),
        room: left(room).bytes as i64,
        inodes: left(room).inodes.min(i32::MAX as u64) as i64,
    };
    rooms.iter().map(candidate).collect()
}

/// Makes all of the moves or none, since some alone might crowd a domain. Tells which.
pub(super) fn relocate(
    store: &Store,
    relocation: &Relocation,
    reach: Reach,
    tally: &mut Tally,
) -> Result<bool, JobError> {
    let maintenance = store.upkeep.turn_to_write()?;
    let segment = store.segment(relocation.id).filter(|segment| {
        let is_in_reach = segment.is_in_reach(&store.pool);
        *segment.disks == relocation.from && segment.lost.is_empty() && is_in_reach
    });
    let Some(segment) = segment else { return Ok(false) };
    let wanted = shards_of(&relocation.moves);
    let (claim, fits) = store.space.claim(|_, allowances| {
        relocation.moves.iter().all(|&(_, disk)| {
            let allowance = allowances.iter_mut().find(|allowance| allowance.disk == disk);
            allowance.is_some_and(|allowance| allowance.take(segment.shard_bytes(), reach))
        })
    });
    if !fits {
        return Ok(false);
    }
    let loan = store.workspace.take(mend::memory_for(store, &segment, wanted, Minimize::Read));
    let made = mend::make(store, segment.clone(), &relocation.moves, Minimize::Read, loan, || {});
    drop(claim);
    if made.shards() != wanted {
        made.discard(store, tally);
        return Ok(false);
    }
    let moved = mend::publish(store, vec![made], tally)[0];
    store.log.commit(Scope::Metadata, Until::Durable)?;
    if !store.removals.is_kept(segment.id) {
        store
            .removals
            .remove_shards(&maintenance, segment.shards().filter(|shard| moved.contains(shard.1.shard)));
    }
    Ok(!moved.is_empty())
}

impl Job for Rebalance {
    fn kind(&self) -> JobKind {
        JobKind::Rebalance
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        let basis = PlanBasis::of(store);
        if self.planned_for.as_ref() != Some(&basis) {
            *self = Rebalance { planned_for: Some(basis), ..Rebalance::default() };
        }
        if self.queue.is_empty() && (self.rounds == 0 || self.has_moved) && self.rounds < MAX_ROUNDS {
            // Also waits for segments that were placed under earlier rules.
            store.log.commit(Scope::Sealing, Until::Durable)?;
            self.queue =
                balance::plan(candidates(store, Reach::DownToCeiling), store.overview().segments.iter());
            self.queue.reverse();
            self.rounds += 1;
            self.has_moved = false;
            tally.total = tally.done + self.queue.iter().map(|relocation| relocation.bytes).sum::<u64>();
        }
        let Some(relocation) = self.queue.pop() else {
            // What concerns a disk that is away, or that came while this was planned, stays on the agenda.
            store.update_settings(|settings| {
                settings.agenda.rebalance &=
                    !self.planned_for.as_ref().is_some_and(|PlanBasis(membership, writable)| {
                        *membership == settings.membership && writable.len() == membership.active().count()
                    });
            });
            store.log.commit(Scope::Metadata, Until::Durable)?;
            return Ok(Step::Finished);
        };
        self.has_moved |= relocate(store, &relocation, Reach::DownToCeiling, tally)?;
        tally.done += relocation.bytes;
        Ok(Step::More)
    }

    fn cancel(&mut self, store: &Store) {
        store.update_settings(|settings| settings.agenda.rebalance = false);
    }
}
