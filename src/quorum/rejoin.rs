//! Taking back a member that was away.

use super::{Mode, OpenPool};
use crate::disk::{Access, Claim, Reason};
use crate::meta::Survey;
use crate::pool::{
    self, DiskId, Drive, Errors, Finding, Health, History, Label, LabelCopies, Majority, Seen, Sighting,
};
use crate::store::CommitHold;

const OVERTAKEN: &str = "another mount has written to it since; mount the pool again";

/// How what a disk holds relates to the tree.
enum Relation {
    /// The same, less, or with a tail that nobody was told of.
    Behind,
    Ahead,
    Diverged,
}

impl OpenPool {
    /// The label of `seen`, which is in the place of member `disk`, or none if it is damaged or forged. And whether any copy is.
    fn label_for(&self, disk: DiskId, seen: &Seen) -> Result<(Option<Label>, bool), Health> {
        let pool = &self.store.pool;
        match seen.judged(pool.key.as_deref()) {
            LabelCopies::Valid { label, damaged_copy } if (label.pool, label.disk) == (pool.id, disk) => {
                Ok((Some(*label), damaged_copy))
            }
            LabelCopies::Valid { label, .. } if self.is_replayed(&label, seen) => Ok((None, true)),
            LabelCopies::Damaged | LabelCopies::Absent
                if seen.claims_to_be_a_disk() || matches!(seen.finding, Finding::Unlabelled) =>
            {
                Ok((None, true))
            }
            _ => Err(Health::Missing(seen.describe())),
        }
    }

    /// Whether the signed `label` of `seen` is that of a member which is elsewhere. That is looked at afresh,
    /// since two disks may just have changed places.
    fn is_replayed(&self, label: &Label, seen: &Seen) -> bool {
        let pool = &self.store.pool;
        let settings = self.store.settings();
        let (Some(key), Some(member)) = (pool.key.as_deref(), settings.membership.get(label.disk)) else {
            return false;
        };
        let remembered = self.whereabouts(member);
        let sighting =
            Sighting { disk: member.id, found: seen.location.clone(), space: seen.space, remembered };
        !pool::find_twins(&pool.env, pool.id, Some(key), vec![sighting]).is_empty()
    }

    /// What `seen` holds of this pool's log. It is read through a drive of its
    /// own, because a member's drive would be written to at once.
    fn survey(&self, seen: &Seen) -> std::io::Result<Survey> {
        let drive = Drive::new(DiskId(0), &self.store.pool.env);
        drive.attach(seen.location.clone(), seen.disk.clone(), Box::new(()), seen.space);
        Survey::of(&self.store.pool, &drive, Access::Cached)
    }

    /// Whether `seen` is a disk that this pool labelled but does not count as a
    /// member, and that holds nothing which the pool's own history lacks.
    pub fn is_cast_off(&self, seen: &Seen) -> bool {
        let settings = self.store.settings();
        let pool = &self.store.pool;
        let Some(label) = seen.believed(pool.key.as_deref()).filter(|label| label.pool == pool.id) else {
            return false;
        };
        if settings.membership.get(label.disk).is_some() {
            return false;
        }
        let Some(survey) = self.survey(seen).ok().filter(|survey| survey.unreadable_files() == 0) else {
            return false;
        };
        let head = self.store.log.hold_commits().head();
        survey.head().is_none_or(|theirs| settings.history.passes_through(head, theirs))
    }

    /// Attaches `seen` as member `disk` if that is what it is. Otherwise the drive's health says why not.
    pub fn rejoin(&self, disk: DiskId, seen: &Seen) {
        let drive = self.store.pool.drive(disk);
        // Two lookers would take each other's lock on the disk for a stranger's.
        let _turn = drive.rejoining.lock();
        if drive.is_readable()
            || self.store.log.is_closing()
            || self.store.pool.is_offline(disk)
            || self.store.settings().membership.get(disk).is_none()
        {
            return;
        }
        let keyring = self.store.pool.keyring();
        if let Err(health) = self.try_rejoin(&drive, seen) {
            return drive.explain_absence(health);
        }
        log::info!("{} is back", seen.location);
        self.relabel(disk);
        if self.store.pool.keyring() != keyring {
            // It knew of a change of keys that the others missed. If they cannot be told now, their next labels have it.
            _ = self.publish_labels();
        }
        self.store.damage.alarms.raise_inventory(disk);
    }

    /// Whether a newer commit than the tree is ruled out: by a quorum, by the disks that are here, or by an admin.
    fn tree_is_vouched_for(&self) -> bool {
        let rule = self.store.settings().write_rule(Majority::Required);
        self.store.log.has_epoch()
            || self.options().mode == Mode::Forced
            || rule.is_overlapped(|disk| self.store.pool.drive(disk).is_readable())
    }

    fn relate(&self, hold: &mut CommitHold, survey: &Survey, their_history: &History) -> Relation {
        let head = hold.head();
        let theirs = survey.head().unwrap_or_default();
        // Commits that we tried after we were cut off may lie beyond the point where another writer went on.
        if theirs.epoch > head.epoch && their_history.passes_through(theirs, hold.acknowledged()) {
            Relation::Ahead
        } else if theirs > head && self.store.log.has_epoch() {
            Relation::Diverged
        } else if theirs > head && theirs.epoch == head.epoch {
            Relation::Ahead
        } else if survey.parts_from(&self.store.settings().history, head, their_history) {
            Relation::Diverged
        } else if theirs > head {
            Relation::Ahead
        } else {
            Relation::Behind
        }
    }

    pub(super) fn try_rejoin(&self, drive: &Drive, seen: &Seen) -> Result<(), Health> {
        let (label, is_damaged) = self.label_for(drive.id, seen)?;
        let label = label.as_ref();
        // Even a look under its lease would get in the way of the mount that has the pool now.
        if seen.space.backing.is_bucket() && self.store.log.is_fenced() && self.store.log.has_epoch() {
            return Err(Health::Missing(Reason::other(OVERTAKEN)));
        }
        let lock = match seen.disk.lock(self.options().mode != Mode::ReadOnly)? {
            Claim::Taken(lock) => lock,
            Claim::Busy(holder) | Claim::Held(holder) => {
                return Err(Health::Missing(Reason::InUse(holder)));
            }
        };
        let survey = self.survey(seen)?;
        // Without a label, metadata that checks out for this pool is the proof that it is ours.
        if label.is_none() && survey.head().is_none() {
            return Err(Health::Missing(seen.describe()));
        }
        let mut hold = self.store.log.hold_commits();
        if let Some(why) = survey.doubt(hold.head()).filter(|_| !self.tree_is_vouched_for()) {
            return Err(Health::Failed(Reason::Other(why)));
        }
        match self.relate(
            &mut hold,
            &survey,
            &label.map_or(History::default(), |label| label.history.clone()),
        ) {
            Relation::Behind => {}
            Relation::Ahead => {
                self.store.log.fence();
                if self.store.log.has_epoch() {
                    return Err(Health::Missing(Reason::other(OVERTAKEN)));
                }
            }
            Relation::Diverged => {
                return Err(Health::Failed(Reason::other(
                    "it was written separately from the others, and may hold files that they lack; see the runbook before you reuse it",
                )));
            }
        }
        if survey.reaches(hold.head()) {
            self.up_to_date.lock().insert(drive.id);
        } else {
            self.up_to_date.lock().remove(&drive.id);
        }
        hold.witness(label.map_or(0, |label| label.promised));
        if let Some(label) = label {
            self.store.pool.adopt_keyring(label);
        }
        drive.attach(seen.location.clone(), seen.disk.clone(), lock, seen.space);
        if is_damaged {
            drive.count(Errors { checksum: 1, ..Errors::default() });
            self.store.damage.alarms.note_metadata_faults(1);
        }
        Ok(())
    }
}
