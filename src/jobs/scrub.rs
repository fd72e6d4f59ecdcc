//! The job that reads everything from the media, and mends what is wrong.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Job, JobError, JobKind, Pace, Step, Tally, mend, take_inventory};
use crate::disk::Access;
use crate::fs::{Fs, Scope};
use crate::meta::{ScrubProgress, ScrubSummary, Time};
use crate::pool::{DiskId, Errors, Label, LabelCopies, Lane};
use crate::segment::{Findings, Minimize, Segment, SegmentId};

const SAVE_EVERY: Duration = Duration::from_secs(2);

pub struct Scrub {
    repair: bool,
    /// The segments still to check; `None` before the first step.
    remaining: Option<std::ops::Range<u64>>,
    saved: Instant,
}

impl Scrub {
    /// A scrub that repairs goes on from where an interrupted one stopped.
    pub fn new(repair: bool) -> Scrub {
        Scrub { repair, remaining: None, saved: Instant::now() }
    }

    fn repairs(&self, fs: &Fs) -> bool {
        self.repair && fs.is_writable()
    }

    fn begin(&mut self, fs: &Fs, tally: &mut Tally) -> Result<(), JobError> {
        if self.repairs(fs) {
            fs.seal_everything()?;
        }
        take_inventory(fs);
        let snapshot = fs.snapshot();
        let resumed = snapshot.settings.agenda.scrub.filter(|_| self.repair);
        let ScrubProgress { next, so_far } =
            resumed.unwrap_or(ScrubProgress { next: SegmentId(0), so_far: ScrubSummary::default() });
        (tally.bytes_checked, tally.errors_found, tally.errors_repaired) =
            (so_far.bytes_checked, so_far.errors_found, so_far.errors_repaired);
        for segment in snapshot.segments.iter() {
            tally.total += segment.stored_bytes() as u64;
            tally.done += if segment.id < next { segment.stored_bytes() as u64 } else { 0 };
        }
        self.remaining =
            Some(next.0..snapshot.segments.iter().last().map_or(0, |last| last.id.0.saturating_add(1)));
        self.check_metadata(fs, tally)?;
        self.save(fs, tally);
        Ok(())
    }

    fn check_metadata(&self, fs: &Fs, tally: &mut Tally) -> Result<(), JobError> {
        let (mut found, mut rewrite) = (0, false);
        for member in
            fs.settings().membership.members.iter().filter(|member| fs.pool.drive(member.id).is_readable())
        {
            let (label, log) = (label_is_whole(fs, member.id), fs.check_metadata(member.id));
            let bad_label = label != Some(true);
            let checksum = u64::from(label == Some(false)) + log.damaged;
            fs.pool.drive(member.id).count(Errors { checksum, ..Errors::default() });
            tally.bytes_checked += log.bytes;
            found += u64::from(bad_label) + log.damaged + log.unreadable;
            rewrite |= log.damaged + log.unreadable > 0;
            if bad_label && self.repairs(fs) {
                fs.relabel(member.id);
            }
        }
        // A writer has mended what it found on opening, which only a repair need mention. A reader has found it again.
        if self.repairs(fs) {
            found += fs.alarms.found_on_opening.swap(0, Ordering::Relaxed);
        } else if !fs.is_writable() {
            found = found.max(fs.alarms.found_on_opening.load(Ordering::Relaxed));
        }
        tally.errors_found += found;
        if self.repairs(fs) {
            if rewrite {
                fs.checkpoint()?
            } else {
                fs.catch_up()?
            }
            tally.errors_repaired += found;
        }
        Ok(())
    }

    fn check_segment(&self, fs: &Fs, segment: &Segment, tally: &mut Tally) -> Result<(), JobError> {
        let mut findings = Findings::default();
        let verdict = fs.check_segment(segment, &mut findings);
        tally.bytes_read += findings.traffic.bytes;
        tally.bytes_checked += findings.traffic.bytes;
        tally.errors_found += u64::from(verdict.undecided);
        let maintenance = fs.maintenance();
        let Some(now) = fs.segment(segment.id) else { return Ok(()) };
        // A shard that would not be read is written afresh too, which does no harm if that can be done whole.
        let mut now = (*now).clone();
        now.record.damaged = now.damaged.union(fs.suspects.of(&now, |_| true));
        let faulty = now
            .absent
            .union(now.damaged)
            .intersection(now.shards_where(|disk| fs.pool.drive(disk).is_readable()));
        tally.errors_found += faulty.len() as u64;
        if !faulty.is_empty() && self.repairs(fs) {
            let (claim, mut deliveries) =
                fs.claim(|membership, allowances| mend::deliveries(&now, membership, allowances));
            deliveries.retain(|delivery| faulty.contains(delivery.0));
            let mended = mend::deliver(fs, &maintenance, &now, &deliveries, Minimize::Read, tally);
            drop((claim, maintenance));
            let replaced = mended != faulty && mend::evacuate(fs, &now)?;
            tally.errors_repaired += if replaced { faulty.len() } else { mended.len() } as u64;
        }
        Ok(())
    }

    fn save(&mut self, fs: &Fs, tally: &Tally) {
        if let Some(remaining) = self.remaining.as_ref().filter(|_| self.repairs(fs)) {
            let progress = ScrubProgress { next: SegmentId(remaining.start), so_far: summary(tally) };
            fs.update_settings(|settings| settings.agenda.scrub = Some(progress));
        }
        self.saved = Instant::now();
    }
}

fn summary(tally: &Tally) -> ScrubSummary {
    let Tally { bytes_checked, errors_found, errors_repaired, .. } = *tally;
    ScrubSummary { finished: Time::now().seconds, bytes_checked, errors_found, errors_repaired }
}

/// `None` if it cannot be read.
fn label_is_whole(fs: &Fs, disk: DiskId) -> Option<bool> {
    let copies =
        fs.pool.drive(disk).submit(Lane::Chores, |disk| Label::read(disk, Access::Direct)).wait().ok()?;
    Some(
        matches!(copies, LabelCopies::Valid { label, damaged_copy: false } if (label.pool, label.disk) == (fs.pool.id, disk)),
    )
}

impl Job for Scrub {
    fn kind(&self) -> JobKind {
        JobKind::Scrub
    }

    fn step(&mut self, fs: &Fs, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let Some(remaining) = self.remaining.clone() else {
            return self.begin(fs, tally).map(|()| Step::More);
        };
        let next = fs.tree().segments.iter_from(SegmentId(remaining.start)).next().map(|entry| entry.0.id);
        let Some(id) = next.filter(|id| remaining.contains(&id.0)) else {
            tally.done = tally.total;
            if self.repairs(fs) {
                fs.update_settings(|settings| {
                    (settings.agenda.scrub, settings.agenda.last_scrub) = (None, Some(summary(tally)))
                });
                fs.commit(Scope::Metadata)?;
            }
            return Ok(Step::Finished);
        };
        if let Some(segment) = fs.segment(id) {
            self.check_segment(fs, &segment, tally)?;
            tally.done += segment.stored_bytes() as u64;
        }
        self.remaining = Some(id.0 + 1..remaining.end);
        if self.saved.elapsed() >= SAVE_EVERY {
            self.save(fs, tally);
        }
        Ok(Step::More)
    }

    fn cancel(&mut self, fs: &Fs) {
        if self.repairs(fs) {
            fs.update_settings(|settings| settings.agenda.scrub = None);
        }
    }
}
