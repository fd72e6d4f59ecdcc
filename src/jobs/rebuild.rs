//! The job that brings every shard to where it belongs: onto a replacement, off
//! a disk that is leaving, or back onto a disk that missed or damaged it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::mend::{self, Deliveries};
use super::{Job, JobError, JobKind, Pace, Step, Tally, take_inventory};
use crate::base::sync::Mutex;
use crate::pool::{DiskId, Majority, Role};
use crate::quorum::OpenPool;
use crate::segment::{Minimize, Segment, SegmentId};
use crate::store::{Scope, Store};

/// At full pace: segments in a step, and how many of them are read, solved or written at a time.
const BATCH: usize = 24;
const SIDE_BY_SIDE: usize = 4;
/// A segment that still lacks something after this many tries is left for a later run.
const MAX_ATTEMPTS: u8 = 3;
/// Looking through all segments takes a while in a large pool.
const RESCAN_EVERY: Duration = Duration::from_secs(2);

pub struct Rebuild {
    minimize: Minimize,
    /// Whether to try again at damage that was found to be beyond repair.
    retry_lost: bool,
    /// The least protected last, each with the bytes to write.
    queue: Vec<(SegmentId, u64)>,
    scanned: Instant,
    /// The readable disks at that time.
    scanned_with: Vec<DiskId>,
    attempts: BTreeMap<SegmentId, u8>,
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
            attempts: BTreeMap::new(),
        }
    }

    /// Whether a run would do anything.
    pub fn has_work(&mut self, store: &Store) -> bool {
        self.scan(store);
        !self.queue.is_empty() || !drained(store).is_empty()
    }

    fn scan(&mut self, store: &Store) {
        let now = store.snapshot();
        let membership = &now.settings.membership;
        let mut allowances = store.allowances(membership);
        let mut queue = Vec::new();
        for segment in now.segments.iter() {
            let deliveries = mend::deliveries(segment, membership, &mut allowances);
            let in_place = |&(shard, disk): &(usize, DiskId)| segment.disks[shard] == disk;
            let hopeless = !segment.lost.is_empty() && !self.retry_lost && deliveries.iter().all(in_place);
            if deliveries.is_empty() || hopeless || self.attempts.get(&segment.id) >= Some(&MAX_ATTEMPTS) {
                continue;
            }
            let parity = segment.code.shape.parity;
            let unavailable = segment.unavailable(&store.pool);
            if unavailable.len() <= parity {
                let margin = parity.saturating_sub(unavailable.union(segment.damaged).len());
                queue.push((margin, segment.id, (deliveries.len() * segment.shard_bytes()) as u64));
            }
        }
        queue.sort_unstable_by(|a, b| b.cmp(a));
        self.queue = queue.into_iter().map(|(_, id, bytes)| (id, bytes)).collect();
        self.scanned = Instant::now();
        self.scanned_with = readable(store);
    }

    /// Mends `batch`, and gives the segments that are still not as they should be.
    fn mend(&self, store: &Store, batch: &[(SegmentId, u64)], tally: &mut Tally) -> Vec<Arc<Segment>> {
        let maintenance = store.maintenance();
        let segments: Vec<Arc<Segment>> =
            batch.iter().rev().filter_map(|entry| store.segment(entry.0)).collect();
        let (_claim, work): (_, Vec<(Deliveries, Arc<Segment>)>) = store.claim(|membership, allowances| {
            segments
                .into_iter()
                .map(|segment| (mend::deliveries(&segment, membership, allowances), segment))
                .collect()
        });
        let helpers =
            if store.pool.env.threaded { work.len().min(SIDE_BY_SIDE).saturating_sub(1) } else { 0 };
        let work = Mutex::new(work.into_iter());
        let results = Mutex::new((tally, Vec::new()));
        let worker = || {
            while let Some((deliveries, segment)) = { work.lock().next() } {
                let mut own = Tally::default();
                let whole =
                    mend::deliver(store, &maintenance, &segment, &deliveries, self.minimize, &mut own);
                let mut results = results.lock();
                results.0.add_traffic(&own);
                results.1.extend((whole.len() < deliveries.len()).then_some(segment));
            }
        };
        std::thread::scope(|scope| {
            (0..helpers).for_each(|_| _ = scope.spawn(worker));
            worker();
        });
        results.into_inner().1
    }
}

/// The disks that are leaving and that no segment names any more.
fn drained(store: &Store) -> Vec<DiskId> {
    let now = store.snapshot();
    let leaving =
        now.settings.membership.members.iter().filter(|member| matches!(member.role, Role::Leaving { .. }));
    leaving
        .map(|member| member.id)
        .filter(|disk| !now.claimed_disks.contains(disk) && !store.keeps_shards_on(*disk))
        .filter(|disk| !now.segments.iter().any(|segment| segment.disks.contains(disk)))
        .collect()
}

impl Job for Rebuild {
    fn kind(&self) -> JobKind {
        JobKind::Rebuild
    }

    fn step(&mut self, open: &OpenPool, pace: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        // Also waits for segments that were placed before the members changed.
        if self.queue.is_empty() { store.settle() } else { store.commit(Scope::Metadata) }?;
        let listed = take_inventory(store);
        let stale = listed
            || self.scanned_with != readable(store)
            || (self.scanned.elapsed() > RESCAN_EVERY && store.alarms().take_repair());
        if self.queue.is_empty() || stale {
            self.scan(store);
            tally.total = tally.done + self.queue.iter().map(|entry| entry.1).sum::<u64>();
        }
        if self.queue.is_empty() {
            let _maintenance = store.maintenance();
            let drained = drained(store);
            if !drained.is_empty() {
                open.change_members(Majority::Required, |membership| {
                    membership.members.retain(|member| !drained.contains(&member.id))
                })?;
                drained.iter().for_each(|&disk| store.pool.forget(disk));
            }
            store.catch_up()?;
            return Ok(Step::Finished);
        }
        if !store.is_writable() {
            return Err(crate::store::StoreError::ReadOnly.into());
        }
        let batch =
            self.queue.split_off(self.queue.len().saturating_sub(if pace == Pace::Full { BATCH } else { 1 }));
        let unfinished = self.mend(store, &batch, tally);
        store.commit(Scope::Metadata)?;
        // A shard that turns bad again as soon as it is written would otherwise go round for ever.
        batch.iter().for_each(|entry| *self.attempts.entry(entry.0).or_default() += 1);
        for segment in unfinished {
            if !mend::evacuate(store, &segment)?
                && store.segment(segment.id).is_some_and(|now| !now.lost.is_empty())
            {
                self.attempts.insert(segment.id, MAX_ATTEMPTS);
            }
        }
        tally.done += batch.iter().map(|entry| entry.1).sum::<u64>();
        Ok(Step::More)
    }
}
