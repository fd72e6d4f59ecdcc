//! The job that reads everything from the media, and mends what is wrong.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::scrub_missed::Missed;
use super::targets::Targets;
use super::{Job, JobError, JobKind, Pace, Step, Tally, mend, scrub_metadata, take_inventory};
use crate::meta::{ScrubProgress, ScrubSummary, Time};
use crate::quorum::OpenPool;
use crate::segment::{self, Findings, Segment, SegmentId, Verdict};
use crate::store::{Scope, Store, Until};

/// Saving the progress costs every disk a sync, so it is rarer at full pace.
const SAVE_EVERY: Duration = Duration::from_secs(2);
const SAVE_AT_FULL_PACE_EVERY: Duration = Duration::from_secs(20);

pub struct Scrub {
    repair: bool,
    /// Whether it fetches the shards of disks that could fold them.
    is_full: bool,
    /// The segments still to check; `None` before the first step.
    remaining: Option<std::ops::Range<u64>>,
    saved: Instant,
    missed: Missed,
}

impl Scrub {
    /// A scrub that repairs goes on from where an interrupted one stopped.
    pub fn new(repair: bool) -> Scrub {
        Scrub { repair, is_full: false, remaining: None, saved: Instant::now(), missed: Missed::default() }
    }

    /// It starts at the beginning, since an interrupted one may have folded.
    pub fn in_full(repair: bool) -> Scrub {
        Scrub { is_full: true, ..Scrub::new(repair) }
    }

    fn repairs(&self, store: &Store) -> bool {
        self.repair && store.is_writable()
    }

    fn begin(&mut self, open: &OpenPool, tally: &mut Tally) -> Result<(), JobError> {
        let store = open.store();
        if self.repairs(store) {
            drop(store.upkeep.turn_after_a_drain());
            store.log.commit(Scope::Everything, Until::InShards)?;
        }
        take_inventory(store);
        let overview = store.overview();
        let largest = overview.segments.iter().map(|segment| segment.stored_bytes()).max();
        super::check_memory_for(store, JobKind::Scrub, largest.unwrap_or(0))?;
        let resumed = if self.repair && !self.is_full { overview.settings.agenda.scrub } else { None };
        let ScrubProgress { next, so_far } =
            resumed.unwrap_or(ScrubProgress { next: SegmentId(0), so_far: ScrubSummary::default() });
        tally.bytes_checked = so_far.bytes_checked;
        tally.errors_found = so_far.errors_found;
        tally.errors_repaired = so_far.errors_repaired;
        for segment in overview.segments.iter() {
            tally.total += segment.stored_bytes() as u64;
            tally.done += if segment.id < next { segment.stored_bytes() as u64 } else { 0 };
        }
        self.remaining =
            Some(next.0..overview.segments.iter().last().map_or(0, |last| last.id.0.saturating_add(1)));
        if self.repairs(store) {
            scrub_metadata::check_and_repair(open, tally)?;
        } else {
            scrub_metadata::check(open, tally);
        }
        self.save(store, tally);
        Ok(())
    }

    /// Checks the next segment, and more for as long as `pace` allows. Nothing is under way when it returns.
    fn check_segments(&mut self, store: &Arc<Store>, pace: Pace, tally: &mut Tally) -> Result<(), JobError> {
        let Some(mut unread) = self.remaining.clone() else { return Ok(()) };
        let most = store.tuning().scrubbed_at_once;
        let workers = store.pool.env.workers("scrub", most);
        let mut under_way = VecDeque::new();
        let mut checked = 0;
        let mut result = Ok(());
        loop {
            // It starts slowly, so that little is begun before a user's reads are noticed.
            while under_way.len() <= checked.min(most - 1)
                && (under_way.len() + checked == 0 || (result.is_ok() && pace.goes_on(tally)))
                && let Some(segment) = self.missed.next_in(store, &unread)
            {
                let to_fold =
                    if self.is_full { None } else { segment::memory_to_fold(&store.pool, &segment) };
                let memory = to_fold.unwrap_or(segment.stored_bytes());
                let loan = if under_way.is_empty() {
                    Some(store.workspace.take(memory))
                } else {
                    store.workspace.try_take(memory)
                };
                let Some(loan) = loan else { break };
                unread.start = segment.id.0 + 1;
                let store = store.clone();
                under_way.push_back(workers.call(move || {
                    let mut findings = Findings::default();
                    let verdict = match to_fold {
                        Some(_) => store.damage.fold_segment(&segment, loan, &mut findings),
                        None => store.damage.check_segment(&segment, loan, &mut findings),
                    };
                    (segment, verdict, findings)
                }));
            }
            let Some(first) = under_way.pop_front() else { return result };
            let (segment, verdict, findings) = first.take().expect("a check does not panic");
            checked += 1;
            result = result.and_then(|()| {
                self.act_on(store, &segment, &verdict, &findings, tally)?;
                self.missed.note(&segment, &verdict, &findings);
                tally.done += segment.stored_bytes() as u64;
                self.remaining = Some(segment.id.0 + 1..unread.end);
                let every = if pace.goes_on(tally) { SAVE_AT_FULL_PACE_EVERY } else { SAVE_EVERY };
                if store.pool.env.clock.since(self.saved) >= every {
                    self.save(store, tally);
                }
                Ok(())
            });
        }
    }

    /// Counts what a check has found, and mends it.
    fn act_on(
        &self,
        store: &Store,
        segment: &Segment,
        verdict: &Verdict,
        findings: &Findings,
        tally: &mut Tally,
    ) -> Result<(), JobError> {
        tally.bytes_read += findings.traffic.bytes;
        tally.bytes_checked += findings.traffic.bytes;
        tally.bytes_transferred += findings.transferred();
        tally.errors_found += u64::from(verdict.undecided);
        let maintenance = store.upkeep.maintenance();
        let Some(now) = store.segment(segment.id) else { return Ok(()) };
        // A shard that would not be read is written afresh too, which does no harm if that can be done whole.
        let mut now = (*now).clone();
        now.record.damaged = now.damaged.union(store.damage.suspects.of(&now, |_| true));
        let faulty = now
            .absent
            .union(now.damaged)
            .intersection(self.missed.due_of(segment))
            .intersection(now.shards_where(|disk| store.pool.drive(disk).is_readable()));
        tally.errors_found += faulty.len() as u64;
        if !faulty.is_empty() && self.repairs(store) && !store.front.is_up() {
            let (claim, mut deliveries) = store
                .space
                .claim(|membership, allowances| Targets::new(membership).deliveries(&now, allowances));
            deliveries.retain(|delivery| faulty.contains(delivery.0));
            let mended = mend::deliver(store, &maintenance, now.clone().into(), &deliveries, tally);
            drop((claim, maintenance));
            let replaced = mended != faulty && mend::evacuate(store, &now)?;
            tally.errors_repaired += if replaced { faulty.len() } else { mended.len() } as u64;
        }
        Ok(())
    }

    fn save(&mut self, store: &Store, tally: &Tally) {
        if let Some(remaining) = self.remaining.as_ref()
            && self.repairs(store)
        {
            let progress = ScrubProgress {
                next: self.missed.resume_at(SegmentId(remaining.start)),
                so_far: summary(tally),
            };
            store.update_settings(|settings| settings.agenda.scrub = Some(progress));
        }
        self.saved = store.pool.env.clock.now();
    }
}

fn summary(tally: &Tally) -> ScrubSummary {
    let Tally { bytes_checked, errors_found, errors_repaired, .. } = *tally;
    ScrubSummary { finished: Time::now().seconds, bytes_checked, errors_found, errors_repaired }
}

impl Job for Scrub {
    fn kind(&self) -> JobKind {
        JobKind::Scrub
    }

    fn step(&mut self, open: &OpenPool, pace: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        let Some(remaining) = self.remaining.clone() else {
            return self.begin(open, tally).map(|()| Step::More);
        };
        if self.missed.next_in(store, &remaining).is_some() {
            return self.check_segments(store, pace, tally).map(|()| Step::More);
        }
        tally.done = tally.total;
        if let Some(bytes) = self.missed.go_back(store)? {
            tally.total += bytes;
            self.remaining = Some(0..remaining.end);
            return Ok(Step::More);
        }
        if self.repairs(store) {
            store.update_settings(|settings| {
                (settings.agenda.scrub, settings.agenda.last_scrub) = (None, Some(summary(tally)))
            });
            store.log.commit(Scope::Metadata, Until::Durable)?;
        }
        Ok(Step::Finished)
    }

    fn needs_the_main_disks(&self) -> bool {
        self.repair
    }

    fn cancel(&mut self, store: &Store) {
        if self.repairs(store) {
            store.update_settings(|settings| settings.agenda.scrub = None);
        }
    }
}
