//! Taking a working disk out of service, so that it can be unplugged, and putting it back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::probe::{Readmit, search};
use super::{Exposure, JobError, refuse};
use crate::base::text;
use crate::pool::{self, DiskId, Health, Member};
use crate::quorum::OpenPool;
use crate::store::{Scope, Until};

const CLOSE_WITHIN: Duration = Duration::from_secs(10);

/// Whether taking disks offline may leave too few for writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Writing {
    MustGoOn,
    MayStop,
}

/// Commits, and lets go of `members` until [`bring_online`], across mounts too. It returns once none of their files is open.
pub fn take_offline(open: &OpenPool, members: &[Member], writing: Writing) -> Result<(), JobError> {
    let store = open.store();
    let disks: Vec<DiskId> = members.iter().map(|member| member.id).collect();
    // The disks leave with all that has been written, and no job is halfway through a segment.
    store.log.commit(Scope::Everything, Until::Freed)?;
    let maintenance = store.upkeep.turn_after_a_drain();
    store.log.commit(Scope::Metadata, Until::OnEveryDisk)?;
    check_dispensable(open, &disks, writing)?;
    let mut newly = disks.clone();
    newly.retain(|&disk| store.pool.update_note(disk, |note| note.offline = true));
    if let Err(error) = open.publish_labels() {
        newly.iter().for_each(|&disk| _ = store.pool.update_note(disk, |note| note.offline = false));
        return Err(error.into());
    }
    for &disk in &disks {
        let drive = store.pool.drive(disk);
        let _turn = drive.rejoining.lock();
        drive.release();
    }
    store.log.hold_commits().drop_departed();
    store.log.refresh();
    drop(maintenance);
    let deadline = Instant::now() + CLOSE_WITHIN;
    match members.iter().find(|member| !store.pool.drive(member.id).closes_by(deadline)) {
        Some(member) => refuse(format!(
            "{} is offline, but a request to it hangs and keeps it busy; unplug it, or run the command again later",
            open.whereabouts(member)
        )),
        None => Ok(()),
    }
}

fn check_dispensable(open: &OpenPool, disks: &[DiskId], writing: Writing) -> Result<(), JobError> {
    let without = Exposure::without(open, disks);
    let lost = without.unreadable_files().saturating_sub(Exposure::of(open).unreadable_files());
    let advice =
        "bring the other disks back first, or replace this one with `regenctl rebuild --disk OLD --onto NEW`";
    if lost > 0 {
        refuse(format!("without it, {} could not be read; {advice}", text::count(lost, "file")))
    } else if !without.can_open {
        refuse(format!("without it, too few disks would be left to read the pool; {advice}"))
    } else if writing == Writing::MustGoOn && !open.could_write_without(disks) {
        refuse("without it, the pool would be read-only; add --force if it may be".to_owned())
    } else {
        Ok(())
    }
}

/// Takes `members` back, whether they were offline or have failed. One that is not there stays as it was.
pub fn bring_online(open: &Arc<OpenPool>, members: &[Member]) -> Result<(), JobError> {
    let store = open.store();
    let mut refusal = None;
    let were_offline: Vec<bool> =
        members.iter().map(|member| store.pool.update_note(member.id, |note| note.offline = false)).collect();
    let own = open.clone();
    let looks = pool::side_by_side(&store.pool.env, members, move |member| {
        let drive = own.store().pool.drive(member.id);
        drive.end_rest();
        if drive.is_readable() {
            super::probe::probe(&own, &drive, Readmit::Now);
        } else {
            search(&own, member, Readmit::Now);
        }
        Ok(())
    });
    for ((member, was_offline), look) in members.iter().zip(were_offline).zip(looks) {
        let drive = store.pool.drive(member.id);
        look.unwrap_or_else(|silence| drive.explain_absence(silence.into()));
        let (Health::Missing(why) | Health::Failed(why) | Health::Unwritable(why)) = drive.health() else {
            continue;
        };
        store.pool.update_note(member.id, |note| note.offline = was_offline && !drive.is_readable());
        let advice = if why.is_blank() {
            "if it is a new disk, run `regenctl rebuild`"
        } else {
            "mount it there, and try again"
        };
        refusal.get_or_insert(format!("{} cannot be taken back: {why}; {advice}", open.whereabouts(member)));
    }
    _ = open.begin_writing();
    store.log.refresh();
    // If too few disks can be written, the next epoch has the notes.
    let published = if store.is_writable() { open.publish_labels() } else { Ok(()) };
    refusal.map_or(Ok(published?), refuse)
}
