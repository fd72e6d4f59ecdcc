//! The job that brings every shard to where it belongs: onto a replacement, off
//! a disk that is leaving, or back onto a disk that missed or damaged it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::balance::{self, Relocation};
use super::pipeline::{Pipeline, Repairable};
use super::plan::RepairBasis;
use super::spare::fits_between_them;
use super::targets::{Targets, shards_of};
use super::{Job, JobError, JobKind, Pace, Step, Tally, mend, rebalance, take_inventory};
use crate::pool::{DiskId, Majority, Role};
use crate::quorum::OpenPool;
use crate::segment::{Minimize, Segment, SegmentId};
use crate::store::{Reach, Scope, Store, Until};

/// At full pace a step ends after this long, so that damage which was found meanwhile gets its place in the queue.
const LONGEST_STEP: Duration = Duration::from_secs(60);
/// A segment that still lacks something after this many tries is left for a later run.
const MAX_ATTEMPTS: u8 = 3;
/// Looking through all segments takes a while in a large pool.
const RESCAN_EVERY: Duration = Duration::from_secs(2);

pub struct Rebuild {
    minimize: Minimize,
    /// Whether to try again at damage that was found to be beyond repair.
    retry_lost: bool,
    /// The least protected last.
    queue: Vec<Repairable>,
    scanned: Instant,
    /// The readable disks at that time.
    scanned_with: Vec<DiskId>,
    basis: RepairBasis,
    attempts: BTreeMap<SegmentId, u8>,
    /// Moves that make room for stranded shards.
    detour: Vec<Relocation>,
    /// How many shards were stranded when the last detour was planned. Another is planned only for fewer.
    stranded: usize,
}

fn readable(store: &Store) -> Vec<DiskId> {
    store.pool.drives().iter().filter(|drive| drive.is_readable()).map(|drive| drive.id).collect()
}

impl Rebuild {
    pub fn new(minimize: Minimize, retry_lost: bool) -> Rebuild {
        Rebuild {
            minimize,
            retry_lost,
            queue: Vec::new(),
            scanned: Instant::now(),
            scanned_with: Vec::new(),
            basis: RepairBasis::default(),
            attempts: BTreeMap::new(),
            detour: Vec::new(),
            stranded: usize::MAX,
        }
    }

    /// Whether a run would do anything.
    pub fn has_work(&mut self, store: &Store) -> bool {
        self.scan(store);
        !self.queue.is_empty() || !drained(store).is_empty() || self.plan_detour(store)
    }

    /// For when nothing is queued. Shards of a vacated disk are then stranded: no disk that could take them has room.
    fn plan_detour(&mut self, store: &Store) -> bool {
        let now = store.overview();
        let membership = &now.settings.membership;
        if !now.segments.held.disks().any(|disk| membership.is_vacated(disk)) {
            return false;
        }
        let lacking = |segment: &Segment| segment.shards_where(|disk| membership.is_vacated(disk)).len();
        let is_stranded = |segment: &&Arc<Segment>| {
            lacking(segment) > 0
                && segment.is_in_reach(&store.pool)
                && self.attempts.get(&segment.id) < Some(&MAX_ATTEMPTS)
        };
        let stranded: Vec<_> = now.segments.iter().filter(is_stranded).collect();
        let shards = stranded.iter().map(|segment| lacking(segment)).sum();
        if (1..self.stranded).contains(&shards) && store.is_writable() && fits_between_them(store, membership)
        {
            self.stranded = shards;
            self.detour = balance::make_way(
                rebalance::candidates(store, Reach::DownToFloor),
                now.segments.iter(),
                &stranded,
            );
        }
        !self.detour.is_empty()
    }

    fn scan(&mut self, store: &Store) {
        self.basis = RepairBasis::of(store);
        let now = store.overview();
        let membership = &now.settings.membership;
        let mut allowances = store.space.allowances(membership);
        let targets = Targets::new(membership);
        self.queue.clear();
        let is_active = |disk| membership.role(disk) == Some(Role::Active);
        (self.scanned, self.scanned_with) = (store.pool.env.clock.now(), readable(store));
        if now.segments.faulty == 0 && now.segments.held.disks().all(is_active) {
            return;
        }
        for segment in now.segments.iter() {
            let deliveries = targets.deliveries(segment, &mut allowances);
            let in_place = |&(shard, disk): &(usize, DiskId)| segment.disks[shard] == disk;
            let hopeless = !segment.lost.is_empty() && !self.retry_lost && deliveries.iter().all(in_place);
            if deliveries.is_empty() || hopeless || self.attempts.get(&segment.id) >= Some(&MAX_ATTEMPTS) {
                continue;
            }
            let parity = segment.code.shape.parity;
            let unavailable = segment.unavailable(&store.pool);
            if unavailable.len() <= parity {
                let margin = parity.saturating_sub(unavailable.union(segment.damaged).len());
                let bytes = (deliveries.len() * segment.shard_bytes()) as u64;
                self.queue.push(Repairable { margin, id: segment.id, shards: shards_of(&deliveries), bytes });
            }
        }
        self.queue.sort_unstable_by_key(|entry| Reverse((entry.margin, entry.id)));
        self.scanned = store.pool.env.clock.now();
    }

    fn finish(open: &OpenPool, tally: &Tally) -> Result<Step, JobError> {
        let store = open.store();
        let maintenance = store.upkeep.maintenance();
        let drained = drained(store);
        if !drained.is_empty() {
            open.change_members(&maintenance, Majority::Required, |membership| {
                membership.drop_members(|disk| drained.contains(&disk))
            })?;
            drained.iter().for_each(|&disk| store.pool.forget(disk));
        }
        // A shard had to go wherever there was room, or onto a successor in another domain.
        if tally.bytes_written > 0 && rebalance::is_any_crowded(store) {
            store.update_settings(|settings| settings.agenda.rebalance = true);
        }
        store.log.commit(Scope::Metadata, Until::OnEveryDisk)?;
        Ok(Step::Finished)
    }
}

/// The disks that are leaving and that no segment names any more.
fn drained(store: &Store) -> Vec<DiskId> {
    let now = store.overview();
    let leaving =
        now.settings.membership.members.iter().filter(|member| matches!(member.role, Role::Leaving { .. }));
    leaving
        .map(|member| member.id)
        .filter(|disk| !now.settings.membership.is_vacated(*disk))
        .filter(|disk| !now.claimed_disks.contains(disk) && !store.removals.keeps_shards_on(*disk))
        .filter(|&disk| now.segments.held.room_on(disk).inodes == 0)
        .collect()
}

impl Job for Rebuild {
    fn kind(&self) -> JobKind {
        JobKind::Rebuild
    }

    fn step(&mut self, open: &OpenPool, pace: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        if let Some(relocation) = self.detour.pop() {
            rebalance::relocate(store, &relocation, Reach::DownToFloor, tally)?;
            return Ok(Step::More);
        }
        // Also waits for segments that were placed before the members changed.
        if self.queue.is_empty() {
            store.log.commit(Scope::Sealing, Until::Durable)
        } else {
            store.log.commit(Scope::Metadata, Until::Durable)
        }?;
        let listed = take_inventory(store);
        let stale = listed
            || self.scanned_with != readable(store)
            || (store.pool.env.clock.since(self.scanned) > RESCAN_EVERY
                && self.basis != RepairBasis::of(store));
        let is_scanned = self.queue.is_empty() || stale;
        if is_scanned {
            self.scan(store);
        }
        // `has_work` may have filled the queue.
        if is_scanned || tally.total == 0 {
            tally.total = tally.done + self.queue.iter().map(|entry| entry.bytes).sum::<u64>();
        }
        if self.queue.is_empty() {
            return if self.plan_detour(store) { Ok(Step::More) } else { Rebuild::finish(open, tally) };
        }
        let largest = store.tree().segments.largest() as usize;
        super::check_memory_for(store, JobKind::Rebuild, largest + largest / store.shape().data)?;
        let started = Instant::now();
        let goes_on = |tally: &Tally| {
            let is_overdue = store.pool.env.timed && started.elapsed() >= LONGEST_STEP;
            pace.goes_on(tally) && !is_overdue && store.is_writable() && self.scanned_with == readable(store)
        };
        let pipeline = Pipeline::new(store, self.minimize, &mut self.queue);
        let outcome = pipeline.run(&store.upkeep.turn_to_write()?, Pace::Full(&goes_on), tally);
        outcome.error.map_or(Ok(()), Err)?;
        // A shard that turns bad again as soon as it is written would otherwise go round for ever.
        outcome.tried.into_iter().for_each(|id| *self.attempts.entry(id).or_default() += 1);
        for segment in outcome.unfinished {
            if !mend::evacuate(store, &segment)?
                && store.segment(segment.id).is_some_and(|now| !now.lost.is_empty())
            {
                self.attempts.insert(segment.id, MAX_ATTEMPTS);
            }
        }
        Ok(Step::More)
    }
}
