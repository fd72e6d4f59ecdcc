//! Taking back a member that was away.

use std::sync::Arc;

use super::{Fs, Mode};
use crate::disk::{Access, Claim};
use crate::meta::Survey;
use crate::pool::{DiskId, Drive, Errors, Finding, Health, History, Position, Seen};

impl Fs {
    /// What `seen` holds of this pool's log. It is read through a drive of its
    /// own, because a member's drive would be written to at once.
    fn survey(&self, seen: &Seen) -> std::io::Result<Survey> {
        let drive: Arc<Drive> = Drive::new(DiskId(0), &self.pool.env);
        drive.attach(seen.location.clone(), seen.disk.clone(), Box::new(()), seen.space);
        Survey::of(self.pool.id, &drive, Access::Cached)
    }

    fn head(&self) -> Position {
        self.committer.lock().journal.head
    }

    /// Whether `seen` is a disk that this pool labelled but does not count as a
    /// member, and that holds nothing which the pool's own history lacks.
    pub fn is_cast_off(&self, seen: &Seen) -> bool {
        let settings = self.settings();
        seen.label()
            .is_some_and(|label| label.pool == self.pool.id && settings.membership.get(label.disk).is_none())
            && self.survey(seen).is_ok_and(|survey| {
                survey.head().is_none_or(|head| settings.history.passes_through(self.head(), head))
            })
    }

    /// Attaches `seen` as member `disk` if that is what it is. Otherwise the drive's health says why not.
    pub fn rejoin(&self, disk: DiskId, seen: &Seen) {
        let drive = self.pool.drive(disk);
        // Two lookers would take each other's lock on the disk for a stranger's.
        let _turn = drive.rejoining.lock();
        if drive.is_readable() || self.is_closing() || self.settings().membership.get(disk).is_none() {
            return;
        }
        if let Err(health) = self.try_rejoin(&drive, seen) {
            return drive.explain_absence(health);
        }
        log::info!("{} is back", seen.location);
        self.relabel(disk);
        self.alarms.raise_inventory(disk);
        self.alarms.raise_repair();
    }

    fn try_rejoin(&self, drive: &Drive, seen: &Seen) -> Result<(), Health> {
        let label = seen.label().filter(|label| (label.pool, label.disk) == (self.pool.id, drive.id));
        if label.is_none() && !matches!(seen.finding, Finding::Unlabelled) {
            return Err(Health::Missing(seen.describe()));
        }
        let lock = match seen.disk.lock(self.options.mode != Mode::ReadOnly)? {
            Claim::Taken(lock) => lock,
            Claim::Busy(holder) | Claim::Held(holder) => {
                return Err(Health::Missing(format!("it is in use by {holder}")));
            }
        };
        let survey = self.survey(seen)?;
        // Without a label, metadata that checks out for this pool is the proof that it is ours.
        if label.is_none() && survey.head().is_none() {
            return Err(Health::Missing(seen.describe()));
        }
        let (theirs, unknown) = (survey.head().unwrap_or_default(), History::default());
        let mut committer = self.committer.lock();
        let (head, mut state) = (committer.journal.head, self.edit());
        let history = &state.tree().settings.history;
        if survey.head().is_some()
            && history.conflicts_with(head, label.map_or(&unknown, |label| &label.history), theirs)
            || (theirs > head && state.tenure.is_some())
        {
            return Err(Health::Failed(
                "it was written separately from the others; empty it to have it rebuilt".to_owned(),
            ));
        }
        state.outdated |= theirs > head;
        state.up_to_date.retain(|&other| other != drive.id);
        state.up_to_date.extend(survey.reaches(head).then_some(drive.id));
        committer.journal.witness(label.map_or(0, |label| label.promised));
        drive.attach(seen.location.clone(), seen.disk.clone(), lock, seen.space);
        if !matches!(seen.finding, Finding::Labelled { damaged_copy: false, .. }) {
            drive.count(Errors { checksum: 1, ..Errors::default() });
            self.alarms.found_on_opening.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        }
        Ok(())
    }
}
