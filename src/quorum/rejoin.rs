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

/// The label of `seen`, which is in the place of member `disk`, or none if it is damaged or forged. And whether any copy is.
fn label_for(open: &OpenPool, disk: DiskId, seen: &Seen) -> Result<(Option<Label>, bool), Health> {
    let pool = &open.store.pool;
    match seen.judged(pool.key.as_deref()) {
        LabelCopies::Valid { label, damaged_copy } if (label.pool, label.disk) == (pool.id, disk) => {
            Ok((Some(*label), damaged_copy))
        }
        LabelCopies::Valid { label, .. } if is_replayed(open, &label, seen) => Ok((None, true)),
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
fn is_replayed(open: &OpenPool, label: &Label, seen: &Seen) -> bool {
    let pool = &open.store.pool;
    let settings = open.store.settings();
    let (Some(key), Some(member)) = (pool.key.as_deref(), settings.membership.get(label.disk)) else {
        return false;
    };
    let remembered = open.whereabouts(member);
    let sighting = Sighting { disk: member.id, found: seen.location.clone(), space: seen.space, remembered };
    !pool::find_twins(&pool.env, pool.id, Some(key), vec![sighting]).is_empty()
}

/// What `seen` holds of this pool's log. It is read through a drive of its
/// own, because a member's drive would be written to at once.
fn survey(open: &OpenPool, seen: &Seen) -> std::io::Result<Survey> {
    let drive = Drive::new(DiskId(0), &open.store.pool.env);
    drive.attach(seen.location.clone(), seen.disk.clone(), Box::new(()), seen.space);
    Survey::of(&open.store.pool, &drive, Access::Cached)
}

/// Whether `seen` is a disk that this pool labelled but does not count as a
/// member, and that holds nothing which the pool's own history lacks.
pub fn is_cast_off(open: &OpenPool, seen: &Seen) -> bool {
    let settings = open.store.settings();
    let pool = &open.store.pool;
    let Some(label) = seen.believed(pool.key.as_deref()).filter(|label| label.pool == pool.id) else {
        return false;
    };
    if settings.membership.get(label.disk).is_some() {
        return false;
    }
    let Some(survey) = survey(open, seen).ok().filter(|survey| survey.unreadable_files() == 0) else {
        return false;
    };
    let head = open.store.log.hold_commits().head();
    survey.head().is_none_or(|theirs| settings.history.passes_through(head, theirs))
}

/// Attaches `seen` as member `disk` if that is what it is. Otherwise the drive's health says why not.
pub fn rejoin(open: &OpenPool, disk: DiskId, seen: &Seen) {
    let drive = open.store.pool.drive(disk);
    // Two lookers would take each other's lock on the disk for a stranger's.
    let _turn = drive.rejoining.lock();
    if drive.is_readable()
        || open.store.log.is_closing()
        || open.store.pool.is_offline(disk)
        || open.store.settings().membership.get(disk).is_none()
    {
        return;
    }
    let keyring = open.store.pool.keyring();
    if let Err(health) = try_rejoin(open, &drive, seen) {
        return drive.explain_absence(health);
    }
    log::info!("{} is back", seen.location);
    open.relabel(disk);
    if open.store.pool.keyring() != keyring {
        // It knew of a change of keys that the others missed. If they cannot be told now, their next labels have it.
        _ = open.publish_labels();
    }
    open.store.damage.alarms.raise_inventory(disk);
}

/// Whether a newer commit than the tree is ruled out: by a quorum, by the disks that are here, or by an admin.
fn tree_is_vouched_for(open: &OpenPool) -> bool {
    let rule = open.store.settings().write_rule(Majority::Required);
    open.store.log.has_epoch()
        || open.options().mode == Mode::Forced
        || rule.is_overlapped(|disk| open.store.pool.drive(disk).is_readable())
}

fn relate(open: &OpenPool, hold: &mut CommitHold, survey: &Survey, their_history: &History) -> Relation {
    let head = hold.head();
    let theirs = survey.head().unwrap_or_default();
    // Commits that we tried after we were cut off may lie beyond the point where another writer went on.
    if theirs.epoch > head.epoch && their_history.passes_through(theirs, hold.acknowledged()) {
        Relation::Ahead
    } else if theirs > head && open.store.log.has_epoch() {
        Relation::Diverged
    } else if theirs > head && theirs.epoch == head.epoch {
        Relation::Ahead
    } else if survey.parts_from(&open.store.settings().history, head, their_history) {
        Relation::Diverged
    } else if theirs > head {
        Relation::Ahead
    } else {
        Relation::Behind
    }
}

pub(super) fn try_rejoin(open: &OpenPool, drive: &Drive, seen: &Seen) -> Result<(), Health> {
    let (label, is_damaged) = label_for(open, drive.id, seen)?;
    let label = label.as_ref();
    // Even a look under its lease would get in the way of the mount that has the pool now.
    if seen.space.backing.is_bucket() && open.store.log.is_fenced() && open.store.log.has_epoch() {
        return Err(Health::Missing(Reason::other(OVERTAKEN)));
    }
    let lock = match seen.disk.lock(open.options().mode != Mode::ReadOnly)? {
        Claim::Taken(lock) => lock,
        Claim::Busy(holder) | Claim::Held(holder) => {
            return Err(Health::Missing(Reason::InUse(holder)));
        }
    };
    let survey = survey(open, seen)?;
    // Without a label, metadata that checks out for this pool is the proof that it is ours.
    if label.is_none() && survey.head().is_none() {
        return Err(Health::Missing(seen.describe()));
    }
    let mut hold = open.store.log.hold_commits();
    let awaited = super::fast::unheard(open).filter(|front| front.disks.contains(&drive.id));
    if let Some(why) = survey.doubt(hold.head())
        && (!tree_is_vouched_for(open) || awaited.is_some())
    {
        return Err(Health::Failed(Reason::Other(why)));
    }
    if awaited.is_some_and(|front| survey.head().is_none_or(|own| own < front.after || !survey.reaches(own)))
    {
        return Err(Health::Failed(Reason::other(crate::meta::NEWEST_UNREADABLE)));
    }
    match relate(open, &mut hold, &survey, &label.map_or(History::default(), |label| label.history.clone())) {
        Relation::Behind => {}
        Relation::Ahead => {
            open.store.log.fence();
            if open.store.log.has_epoch() {
                return Err(Health::Missing(Reason::other(OVERTAKEN)));
            }
        }
        Relation::Diverged => {
            return Err(Health::Failed(Reason::other(crate::meta::WRITTEN_SEPARATELY)));
        }
    }
    if survey.reaches(hold.head()) {
        open.up_to_date.lock().insert(drive.id);
    } else {
        open.up_to_date.lock().remove(&drive.id);
    }
    if !open.store.log.has_epoch() {
        let (head, mut hearing) = (hold.head(), open.hearing.lock());
        label.inspect(|label| hearing.read(&label.fast, head));
        survey.last_word(head).inspect(|&last| hearing.witness(drive.id, last));
    }
    hold.witness(label.map_or(0, |label| label.promised));
    if let Some(label) = label {
        open.store.pool.adopt_keyring(label);
    }
    drive.attach(seen.location.clone(), seen.disk.clone(), lock, seen.space);
    if is_damaged {
        drive.count(Errors { checksum: 1, ..Errors::default() });
        open.store.damage.alarms.note_metadata_faults(1);
    }
    Ok(())
}
