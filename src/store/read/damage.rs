//! Turning what reads find into marks on segments and counts on disks, and taking marks back.
//!
//! | A read finds | The shard is |
//! | --- | --- |
//! | Bytes that fail their checksum, or that its key does not vouch for | Damaged |
//! | A medium error | Suspect, and damaged if the error is still there at a later look |
//! | Any other error | Suspect |
//! | A wrong sum | As it was. Its disk has an error more |
//! | No such file | Absent, until it is found again |
//! | All of it, in agreement with the others | None of these |

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use crate::base::budget::{Budget, Loan};
use crate::code::ShardSet;
use crate::pool::{DiskId, Errors, Pool};
use crate::segment::{self, Fault, Findings, Record, Segment, SegmentId, ShardName, Urgency, Verdict};
use crate::store::files::Files;
use crate::store::state::State;
use crate::store::{Alarms, Suspects};

/// The shards that are the same files in `record` as they were when `segment` was read.
fn unmoved(record: &Record, segment: &Segment) -> ShardSet {
    let drift = |record: &Record, shard: usize| {
        record.drift.iter().find(|own| usize::from(own.shard) == shard).cloned()
    };
    let is_same = |&shard: &usize| {
        record.disks[shard] == segment.disks[shard] && drift(record, shard) == drift(segment, shard)
    };
    (0..segment.disks.len()).filter(is_same).collect()
}

pub struct Damage {
    pool: Arc<Pool>,
    state: Arc<State>,
    workspace: Arc<Budget>,
    pub alarms: Alarms,
    pub suspects: Suspects,
}

impl Damage {
    pub(in crate::store) fn new(state: &Arc<State>, workspace: &Arc<Budget>) -> Arc<Damage> {
        let (alarms, suspects) = (Alarms::default(), Suspects::new(state.pool.env.clock.clone()));
        Arc::new(Damage {
            pool: state.pool.clone(),
            state: state.clone(),
            workspace: workspace.clone(),
            alarms,
            suspects,
        })
    }
    /// Takes note of what was found while reading `segment`. Shards that were deleted or moved meanwhile do not count.
    pub fn report(&self, segment: &Segment, findings: &Findings) {
        let answered = findings.answered.without(findings.shards_with(|_| true));
        self.suspects.clear_refused(segment.id, answered);
        if findings.faults.is_empty() {
            return;
        }
        self.update_segment(segment.id, |record| {
            let concerned = unmoved(record, segment).without(record.absent.union(segment.absent));
            for (shard, fault) in findings.faults.iter().filter(|entry| concerned.contains(entry.0)) {
                self.note_fault(record, *shard, fault);
            }
        });
    }

    fn note_fault(&self, record: &mut Record, shard: usize, fault: &Fault) {
        let drive = self.pool.drive(record.disks[shard]);
        let mut is_news = !record.damaged.union(record.absent).contains(shard);
        let mut errors = Errors { read: 1, ..Errors::default() };
        let what = match fault {
            Fault::Blocks(count) | Fault::Forged(count) => {
                errors = Errors { checksum: *count as u64, ..Errors::default() };
                record.damaged.insert(shard);
                if matches!(fault, Fault::Forged(_)) { "has been tampered with" } else { "is damaged" }
                    .to_owned()
            }
            Fault::WrongSum => {
                errors = Errors { checksum: 1, ..Errors::default() };
                is_news = drive.errors().checksum == 0;
                "was summed wrongly, and is read instead; test that machine's memory".to_owned()
            }
            Fault::NotThere => {
                record.absent.insert(shard);
                self.alarms.raise_inventory(drive.id);
                "is not there".to_owned()
            }
            Fault::Error(error) => {
                is_news = self.suspects.add(drive.id, ShardName { segment: record.id, shard }, error.clone());
                format!("cannot be read: {}", error.message)
            }
        };
        drive.count(errors);
        if let Some(location) = drive.location()
            && is_news
        {
            log::warn!("{location}: shard {shard} of segment {:x} {what}", record.id.0);
        }
    }

    /// Takes note that of `range` of `segment`, the `lost` parts could not be had and the rest was.
    pub(in crate::store) fn report_read(
        &self,
        segment: &Segment,
        range: &Range<usize>,
        lost: &[Range<usize>],
        findings: &Findings,
    ) {
        self.report(segment, findings);
        if !findings.answered.intersection(segment.absent).is_empty() {
            self.alarms.raise_review(segment.id);
        }
        if lost.is_empty() && !segment.is_lost_in(range) {
            return;
        }
        // With more than r shards away the data is out of reach, which is not the same as lost.
        let conclusive = findings.are_conclusive(segment.damaged);
        self.update_segment(segment.id, |record| {
            let unchanged =
                unmoved(record, segment).len() == segment.disks.len() && record.absent == segment.absent;
            if lost.is_empty() {
                record.remove_lost(range);
                self.alarms.raise_review(segment.id);
            } else if conclusive && unchanged && segment.is_in_reach(&self.pool) {
                record.remove_lost(range);
                record.add_lost(lost);
                self.alarms.postpone_review(segment.id);
            }
        });
    }

    /// Reads all of a segment from the media, marks what is wrong, and unmarks what is sound.
    /// The `loan` is workspace for all its shards.
    pub fn check_segment(&self, segment: &Segment, loan: Loan, findings: &mut Findings) -> Verdict {
        let verdict = segment::check(&self.pool, segment, findings);
        drop(loan);
        self.report(segment, findings);
        self.suspects.clear(segment.id, verdict.present);
        let cleared =
            verdict.present.intersection(segment.absent).union(verdict.sound.intersection(segment.damaged));
        let unsafe_yet = cleared.without(segment::make_durable(&self.pool, segment, cleared));
        self.update_segment(segment.id, |record| {
            let concerned = unmoved(record, segment).without(unsafe_yet);
            record.absent = record.absent.without(verdict.present.intersection(concerned));
            record.damaged = record.damaged.without(verdict.sound.intersection(concerned));
        });
        if verdict.undecided && self.pool.key.is_some() {
            self.state.segment(segment.id).inspect(|now| self.assess(now));
        } else {
            self.reassess(segment);
        }
        verdict
    }

    /// The same by folding, with a `loan` for that. Only a segment that fails is fetched.
    pub fn fold_segment(&self, segment: &Segment, loan: Loan, findings: &mut Findings) -> Verdict {
        let folded = segment::check_by_folding(&self.pool, segment, findings);
        drop(loan);
        let at_odds = match folded {
            Ok(verdict) => {
                self.suspects.clear(segment.id, verdict.present);
                return verdict;
            }
            Err(at_odds) => at_odds,
        };
        // Each byte counts as checked once, and the folds as sent besides.
        *findings = Findings { spared: -(findings.transferred() as i64), ..Findings::default() };
        let verdict = self.check_segment(segment, self.workspace.take(segment.stored_bytes()), findings);
        let faults =
            at_odds.intersection(verdict.sound).iter().map(|shard| (shard, Fault::WrongSum)).collect();
        self.report(segment, &Findings { faults, ..Findings::default() });
        verdict
    }

    /// Finds out afresh which ranges of a segment are beyond repair, if any can be.
    pub fn reassess(&self, segment: &Segment) {
        let Some(now) = self.state.segment(segment.id) else { return };
        if !now.lost.is_empty()
            || now.unavailable(&self.pool).union(now.damaged).len() > now.code.shape.parity
        {
            self.assess(&now);
        }
    }

    fn assess(&self, now: &Segment) {
        let _loan = self.workspace.take(now.stored_bytes());
        let range = 0..now.len() as usize;
        let mut findings = Findings::default();
        let (_, lost) = segment::salvage(&self.pool, now, range.clone(), Urgency::Background, &mut findings);
        let conclusive = findings.are_conclusive(now.damaged) && now.is_in_reach(&self.pool);
        if conclusive || lost.is_empty() {
            self.update_segment(now.id, |record| {
                record.lost.clear();
                record.add_lost(&lost);
            });
        }
        // Disks that are away have their segments looked at when they come back.
        let away = now.shards_where(|disk| !self.pool.drive(disk).is_readable());
        let parity = now.code.shape.parity;
        if away.len() <= parity && (!lost.is_empty() || now.unavailable(&self.pool).len() > parity) {
            self.alarms.postpone_review(now.id);
        }
    }

    /// Stores the disks' error counts, so that they outlive this process.
    pub fn save_errors(&self) {
        if self.state.is_writable() {
            self.record_errors(&mut self.state.edit());
        }
    }

    pub(in crate::store) fn record_errors(&self, state: &mut Files) {
        state.ledger.update_settings(|settings| {
            settings
                .membership
                .members
                .iter_mut()
                .for_each(|member| member.errors = self.pool.drive(member.id).errors());
        });
    }

    /// Changes the record of a segment, if the segment still exists.
    pub fn update_segment(&self, id: SegmentId, change: impl FnOnce(&mut Record)) {
        self.state.edit().ledger.update_segment(id, change);
    }

    /// Notes that `disk` lacks shards which only a crash would make the pool need again.
    pub fn note_lacking(&self, disk: DiskId, lacking: &BTreeSet<ShardName>) {
        self.state.edit().ledger.note_lacking(disk, lacking);
    }

    /// Records that shards were written where `placed` says. If the segment has died meanwhile, they go with it.
    pub fn record_repair(&self, placed: &Segment, change: impl FnOnce(&mut Record)) {
        let ledger = &mut self.state.edit().ledger;
        if !ledger.update_segment(placed.id, change) {
            ledger.bury(Arc::new(placed.clone()));
        }
    }
}
