//! Rebuilding many segments at once, so that every disk has work all the time.
//!
//! Each disk does one long read or write after another. The next segment is the one whose helpers
//! have least before them, and its shards go where there is least, as far as memory reaches.
//! Shards are synced and committed in batches, while the next are being made.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::mend::{self, Made};
use super::targets::{DiskBacklog, Targets, shards_of};
use super::{Pace, Tally};
use crate::base::sync::{self, Answer, Signal};
use crate::base::workers::Workers;
use crate::code::{BYTES_PER_RUN, ShardSet};
use crate::pool::DiskId;
use crate::segment::{self, Minimize, Segment, SegmentId};
use crate::store::{Maintenance, Scope, Store, StoreError, Until};

/// How many of the next segments are looked at for one whose helpers are free.
const WINDOW: usize = 64;
/// One more may be under way after each such time, so that little is begun before a user's reads are noticed.
const RAMP: Duration = Duration::from_millis(5);
/// A batch is full at this many shards, each of which is an open file; at this much for one disk; or at this age.
const BATCH_SHARDS: usize = 128;
const BATCH_BYTES: u64 = 512 << 20;
const BATCH_AGE: Duration = Duration::from_secs(10);

/// A segment with shards to deliver.
#[derive(Clone, Copy, Debug)]
pub struct Repairable {
    /// How many more disks it can lose.
    pub margin: usize,
    pub id: SegmentId,
    pub shards: ShardSet,
    pub bytes: u64,
}

/// What a run came to.
#[derive(Default)]
pub struct RunOutcome {
    pub tried: Vec<SegmentId>,
    /// Those that are still not as they should be.
    pub unfinished: Vec<Arc<Segment>>,
    pub error: Option<StoreError>,
}

/// Work for disks, in bytes that they could stream in that time.
type DiskWork = Vec<(DiskId, u64)>;

struct Making {
    entry: Repairable,
    reads: DiskWork,
    writes: DiskWork,
    has_read: Arc<AtomicBool>,
    made: Answer<Made>,
}

/// What a batch came to. It counts as progress only now, since a crash would have undone it.
struct Published {
    tally: Tally,
    unfinished: Vec<Arc<Segment>>,
    committed: Result<(), StoreError>,
}

pub struct Pipeline<'a> {
    store: &'a Arc<Store>,
    minimize: Minimize,
    /// The most urgent last.
    queue: &'a mut Vec<Repairable>,
    window: Vec<(Repairable, DiskWork)>,
    making: Vec<Making>,
    batch: Vec<(Made, Repairable)>,
    batch_begun: Instant,
    publishing: Option<Answer<Published>>,
    workers: Workers,
    news: Arc<Signal>,
    outcome: RunOutcome,
}

impl<'a> Pipeline<'a> {
    pub fn new(store: &'a Arc<Store>, minimize: Minimize, queue: &'a mut Vec<Repairable>) -> Pipeline<'a> {
        Pipeline {
            store,
            minimize,
            queue,
            window: Vec::new(),
            making: Vec::new(),
            batch: Vec::new(),
            batch_begun: Instant::now(),
            publishing: None,
            workers: store.pool.env.workers("rebuild", store.tuning().rebuilt_at_once + 1),
            news: Arc::default(),
            outcome: RunOutcome::default(),
        }
    }

    /// Does at least one segment, and more for as long as `pace` allows. Nothing is under way when it returns.
    pub fn run(mut self, _: &Maintenance, pace: Pace, tally: &mut Tally) -> RunOutcome {
        let started = Instant::now();
        let mut goes_on = true;
        self.begin_one(tally);
        loop {
            let seen = self.news.count();
            self.collect(tally);
            goes_on &= pace.goes_on(tally)
                && self.outcome.error.is_none()
                && !self.store.upkeep.is_maintenance_awaited();
            let may_begin =
                goes_on && self.making.len() < self.most_at_once(started) && self.drafts() < 2 * BATCH_SHARDS;
            if may_begin && self.begin_one(tally) {
                continue;
            }
            self.publish_if_due();
            if self.is_idle() && !(goes_on && self.has_more()) {
                break;
            }
            self.news.wait_past(seen, RAMP);
        }
        self.queue.extend(self.window.iter().rev().map(|candidate| candidate.0));
        self.outcome
    }

    fn is_idle(&self) -> bool {
        self.making.is_empty() && self.batch.is_empty() && self.publishing.is_none()
    }

    fn has_more(&self) -> bool {
        !self.window.is_empty() || !self.queue.is_empty()
    }

    fn drafts(&self) -> usize {
        self.batch.iter().map(|made| made.0.shards().len()).sum()
    }

    fn most_at_once(&self, started: Instant) -> usize {
        let most = self.store.tuning().rebuilt_at_once;
        if self.store.pool.env.timed {
            most.min(1 + started.elapsed().div_duration_f32(RAMP) as usize)
        } else {
            most
        }
    }

    fn backlog(&self) -> DiskBacklog {
        let mut backlog = DiskBacklog::new();
        for making in &self.making {
            let reads = if making.has_read.load(Ordering::Relaxed) { &[][..] } else { &making.reads };
            reads
                .iter()
                .chain(&making.writes)
                .for_each(|&(disk, bytes)| *backlog.entry(disk).or_default() += bytes);
        }
        backlog
    }

    /// Towards the end, a disk with many reads still to come gets few shards, so that all finish together.
    fn with_last_reads(&self, mut backlog: DiskBacklog) -> DiskBacklog {
        if self.queue.is_empty() {
            let reads = self.window.iter().flat_map(|candidate| &candidate.1);
            reads.for_each(|&(disk, bytes)| *backlog.entry(disk).or_default() += bytes);
        }
        backlog
    }

    fn fill_window(&mut self, tally: &mut Tally) {
        while self.window.len() < WINDOW
            && let Some(entry) = self.queue.pop()
        {
            let Some(segment) = self.store.segment(entry.id) else {
                tally.done += entry.bytes;
                continue;
            };
            let runs = segment::runs_to_rebuild(&self.store.pool, &segment, entry.shards);
            self.window.push((
                entry,
                runs.into_iter().map(|(disk, bytes)| (disk, (bytes + BYTES_PER_RUN) as u64)).collect(),
            ));
        }
    }

    /// Tells whether it got any further.
    fn begin_one(&mut self, tally: &mut Tally) -> bool {
        self.fill_window(tally);
        let backlog = self.backlog();
        let rank = |&index: &usize| {
            let (entry, reads) = &self.window[index];
            let waits = reads.iter().map(|read| backlog.get(&read.0).copied().unwrap_or(0));
            // With few disks, all segments have the same helpers, and they go in the order in which they lie.
            let is_choice = reads.iter().map(|read| read.0).collect::<std::collections::BTreeSet<_>>().len()
                + 2
                < backlog.len();
            (entry.margin, if is_choice { waits.sum::<u64>() / reads.len().max(1) as u64 } else { 0 })
        };
        let Some(index) = (0..self.window.len()).min_by_key(rank) else { return false };
        let entry = self.window[index].0;
        let store = self.store;
        let is_in_reach = |segment: &Arc<Segment>| segment.is_in_reach(&store.pool);
        let Some(segment) = store.segment(entry.id).filter(is_in_reach) else {
            return self.pass_over(index, tally);
        };
        let memory = mend::memory_for(store, &segment, entry.shards, self.minimize);
        let loan = if self.making.is_empty() {
            Some(store.workspace.take(memory))
        } else {
            // Beyond that many, more would only queue at the slowest disk.
            let may_borrow = self.making.len() < 2 * store.settings().membership.active().count();
            let borrow = || if may_borrow { store.writer.lend_buffers(memory) } else { None };
            store.workspace.try_take(memory).or_else(borrow)
        };
        let Some(loan) = loan else { return false };
        let backlog = self.with_last_reads(backlog);
        let (claim, deliveries) = store.space.claim(|membership, allowances| {
            let targets =
                Targets::new(membership).least_busy(backlog, tally.total.saturating_sub(tally.done));
            targets.deliveries(&segment, allowances)
        });
        // Room that is claimed and also written to counts twice, and a mended shard frees its old one only when it is published.
        if !shards_of(&deliveries).includes(entry.shards) && !self.is_idle() {
            return false;
        }
        if deliveries.is_empty() {
            return self.pass_over(index, tally);
        }
        let writes = deliveries
            .iter()
            .map(|delivery| (delivery.1, (segment.shard_bytes() + BYTES_PER_RUN) as u64))
            .collect();
        let entry = Repairable { shards: shards_of(&deliveries), ..entry };
        let has_read = Arc::new(AtomicBool::new(false));
        let (store, minimize, flag, news) =
            (store.clone(), self.minimize, has_read.clone(), self.news.clone());
        let made = self.call(move || {
            let _claim = claim;
            mend::make(&store, segment, &deliveries, minimize, loan, || {
                flag.store(true, Ordering::Relaxed);
                news.raise();
            })
        });
        self.making.push(Making { entry, reads: self.window.remove(index).1, writes, has_read, made });
        self.outcome.tried.push(entry.id);
        true
    }

    fn pass_over(&mut self, index: usize, tally: &mut Tally) -> bool {
        let (entry, _) = self.window.remove(index);
        tally.done += entry.bytes;
        self.outcome.tried.push(entry.id);
        true
    }

    fn call<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Answer<T> {
        let (promise, answer) = sync::promise();
        let news = self.news.clone();
        self.workers.spawn(move || {
            promise.keep(work());
            news.raise();
        });
        answer
    }

    fn collect(&mut self, tally: &mut Tally) {
        for making in self.making.extract_if(.., |making| making.made.is_ready()) {
            if self.batch.is_empty() {
                self.batch_begun = Instant::now();
            }
            self.batch.push((making.made.take().expect("a rebuild does not panic"), making.entry));
        }
        if let Some(publishing) = self.publishing.take_if(|publishing| publishing.is_ready()) {
            let published = publishing.take().expect("a commit does not panic");
            tally.add_traffic(&published.tally);
            tally.done += published.tally.done;
            self.outcome.unfinished.extend(published.unfinished);
            self.outcome.error = self.outcome.error.or(published.committed.err());
        }
    }

    fn is_batch_full(&self) -> bool {
        let mut bytes = DiskBacklog::new();
        self.batch
            .iter()
            .flat_map(|made| made.0.disks())
            .for_each(|(disk, size)| *bytes.entry(disk).or_default() += size);
        self.drafts() >= BATCH_SHARDS
            || bytes.values().any(|&bytes| bytes >= BATCH_BYTES)
            || (self.store.pool.env.timed && self.batch_begun.elapsed() >= BATCH_AGE)
    }

    fn publish_if_due(&mut self) {
        if self.publishing.is_some()
            || self.batch.is_empty()
            || !(self.making.is_empty() || self.is_batch_full())
        {
            return;
        }
        let (batch, entries): (Vec<Made>, Vec<Repairable>) =
            std::mem::take(&mut self.batch).into_iter().unzip();
        let store = self.store.clone();
        self.publishing = Some(self.call(move || {
            let segments: Vec<Arc<Segment>> = batch.iter().map(|made| made.segment.clone()).collect();
            let mut tally = Tally { done: entries.iter().map(|entry| entry.bytes).sum(), ..Tally::default() };
            let wholes = mend::publish(&store, batch, &mut tally);
            let lacking = segments
                .into_iter()
                .zip(wholes.into_iter().zip(entries))
                .filter(|(_, (whole, entry))| *whole != entry.shards);
            let unfinished = lacking.map(|lacking| lacking.0).collect();
            Published { tally, unfinished, committed: store.log.commit(Scope::Metadata, Until::Durable) }
        }));
    }
}
