//! Taking back a member that was away.

use std::sync::Arc;

use super::state::State;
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
                survey.unreadable_files() == 0
                    && survey.head().is_none_or(|head| settings.history.passes_through(self.head(), head))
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

    /// Whether the disks that are here rule out a newer commit than the tree, or an admin has ruled it out.
    fn tree_is_vouched_for(&self, state: &State) -> bool {
        let quorum = state.tree().settings.quorum(false);
        self.options.mode == Mode::Forced || quorum.is_overlapped(|disk| self.pool.drive(disk).is_readable())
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
        let theirs = survey.head().unwrap_or_default();
        let their_history = label.map_or(History::default(), |label| label.history.clone());
        let mut committer = self.committer.lock();
        let head = committer.journal.head;
        let mut state = self.edit();
        let is_writing = state.tenure.is_some();
        // Once this process writes, a quorum has vouched for its tree.
        if let Some(why) = survey.doubt(head).filter(|_| !is_writing && !self.tree_is_vouched_for(&state)) {
            return Err(Health::Failed(why));
        }
        // Commits that we tried since we were cut off may lie beyond the point where another writer went on.
        let ours = committer.acknowledged();
        let went_on = theirs.epoch > head.epoch && their_history.passes_through(theirs, ours);
        if theirs > head && (went_on || (theirs.epoch == head.epoch && !is_writing)) {
            state.outdated = true;
            self.review_write_rule(&state);
            if is_writing {
                return Err(Health::Missing(
                    "another mount has written to it since; mount the pool again".to_owned(),
                ));
            }
        } else if survey.parts_from(&state.tree().settings.history, head, &their_history)
            || (theirs > head && is_writing)
        {
            return Err(Health::Failed(
                "it was written separately from the others, and may hold files that they lack; see the runbook before you reuse it".to_owned(),
            ));
        } else {
            state.outdated |= theirs > head;
        }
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
