//! One look at one disk: whether an attached one is still there, and whether a detached one is back.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::members::is_blank;
use super::recheck_suspects;
use crate::disk::{Location, Reason};
use crate::pool::{
    self, DiskId, Drive, Errors, Health, Label, LabelCopies, Lane, MAX_MEMBERS, Member, Role, Seen,
};
use crate::quorum::{OpenPool, rejoin};
use crate::store::Recheck;

/// How long a command waits for disks that it has asked.
const ANSWER_WITHIN: Duration = Duration::from_millis(900);

/// Whether a disk that has been out may go back into service if it looks well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readmit {
    Now,
    NotYet,
}

/// So that neither a rebuild nor the mending of a label begins while `rm -r` is still at work.
pub const SETTLED_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// An empty directory on the filesystem that the disk was on.
    Wiped(Location),
    Other,
}

/// Looks at every disk at once, for a command that should not act on what the watch saw a second ago.
pub fn look_now(open: &Arc<OpenPool>) {
    let store = open.store();
    let workers = store.pool.env.workers("probe", MAX_MEMBERS);
    let start = |member: &Member| {
        let open = open.clone();
        let member = member.clone();
        let drive = store.pool.drive(member.id);
        workers.call(move || {
            if drive.is_readable() {
                probe(&open, &drive, Readmit::NotYet);
            }
            if matches!(drive.health(), Health::Missing(_)) {
                search(&open, &member, if drive.is_stuck() { Readmit::NotYet } else { Readmit::Now });
            }
        })
    };
    let deadline = Instant::now() + ANSWER_WITHIN;
    let probes: Vec<_> = store.settings().membership.members.iter().map(start).collect();
    probes.iter().for_each(|probe| _ = probe.take_by(deadline));
    // A disk that has just come back may be the one that writing needs.
    if !store.is_writable() {
        store.log.refresh();
    }
    if store.damage.suspects.count() > 0 {
        let store = store.clone();
        workers.call(move || recheck_suspects(&store, Recheck::All)).take_by(deadline);
    }
}

/// Checks that an attached disk is still there and still ours.
pub fn probe(open: &OpenPool, drive: &Arc<Drive>, readmit: Readmit) {
    let store = open.store();
    if store.is_writable() {
        crate::meta::checkpoint::retry_removal(drive);
    }
    let session = drive.session();
    let measured = drive.clone();
    let known = if readmit == Readmit::NotYet { drive.labels_seen() } else { None };
    let (id, key) = (drive.id, store.pool.key.clone());
    // Labels that look as they did are not read, since that could wake the disk.
    let read = move |disk: &dyn crate::disk::Disk| {
        let seen = Label::fingerprints(disk);
        let is_known = seen.is_some() && seen == known;
        let copies = if is_known { None } else { Some((Label::read_own(disk, id, key.as_deref())?, seen)) };
        measured.measure(disk).map(|()| copies)
    };
    match drive.submit(Lane::Chores, read).wait() {
        _ if drive.session() != session => {}
        Ok(None) => {}
        Ok(Some((LabelCopies::Valid { label, damaged_copy }, seen)))
            if (label.pool, label.disk) == (store.pool.id, drive.id) =>
        {
            drive.set_labels_seen(if damaged_copy { None } else { seen });
            let damaged_for = drive.note_label(damaged_copy);
            if store.pool.env.timed && damaged_for.is_some_and(|time| time < SETTLED_AFTER) {
                return;
            }
            if readmit == Readmit::Now && drive.space().1.free.covers(store.log.room_to_catch_up()) {
                // What made a write fail may have taken shards too.
                if !drive.is_writable() {
                    store.damage.alarms.raise_inventory(drive.id);
                }
                drive.set_health(Health::Online);
            }
            let rewritten = (readmit == Readmit::Now || damaged_copy) && open.relabel(drive.id);
            if rewritten && damaged_copy {
                drive.count(Errors { checksum: 1, ..Errors::default() });
                store.damage.alarms.raise_inventory(drive.id);
            }
        }
        Ok(_) => drive.set_health(Health::Missing(Reason::other("its label is gone"))),
        Err(error) => drive.set_health(error.into()),
    }
}

/// A probe that leaves the label out. It sends a bucket no request, and tells whether its lease is being renewed.
pub fn measure(drive: &Arc<Drive>) {
    let session = drive.session();
    let measured = drive.clone();
    if let Err(error) = drive.submit(Lane::Chores, move |disk| measured.measure(disk)).wait()
        && drive.session() == session
    {
        drive.set_health(error.into());
    }
}

/// What is in the place of a detached disk.
enum Occupant {
    /// An empty directory.
    Blank(Seen),
    /// A mounted filesystem with nothing on it, not even the disk's directory.
    BlankFilesystem(Location),
    Other(Seen),
}

fn occupant_at(open: &OpenPool, name: &Location) -> io::Result<Occupant> {
    let env = &open.store().pool.env;
    match pool::examine(env, name) {
        Ok(seen) if is_blank(open, &seen) => Ok(Occupant::Blank(seen)),
        Ok(seen) => Ok(Occupant::Other(seen)),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let location = env.locator.follow(name)?;
            if env.locator.is_on_blank_filesystem(&location) {
                Ok(Occupant::BlankFilesystem(location))
            } else {
                Err(error)
            }
        }
        Err(error) => Err(error),
    }
}

/// Looks where a member's link leads, and where it was last seen. The disk itself comes first, and then the link.
fn occupant_for(open: &OpenPool, member: &Member) -> io::Result<Occupant> {
    let pool = &open.store().pool;
    let last_seen = || occupant_at(open, &open.whereabouts(member));
    let Some(link) = pool.notes().link(member.id) else { return last_seen() };
    let is_itself = |occupant: &io::Result<Occupant>| {
        matches!(occupant, Ok(Occupant::Other(seen))
            if seen.believed(pool.key.as_deref()).is_some_and(|label| (label.pool, label.disk) == (pool.id, member.id)))
    };
    let linked = occupant_at(open, &link);
    if is_itself(&linked) {
        return linked;
    }
    let last_seen = last_seen();
    if is_itself(&last_seen) || linked.is_err() { last_seen } else { linked }
}

/// Looks for a detached disk, unless it was taken offline, or rests and can be done without.
pub fn search(open: &OpenPool, member: &Member, readmit: Readmit) -> Found {
    let pool = &open.store().pool;
    let drive = pool.drive(member.id);
    if pool.is_offline(member.id) || (drive.is_resting() && open.store().is_writable()) {
        return Found::Other;
    }
    let explain = |why: Reason| drive.explain_absence(Health::Missing(why));
    match occupant_for(open, member) {
        Ok(Occupant::Blank(seen)) if seen.space.filesystem == member.filesystem => {
            explain(Reason::Empty);
            return Found::Wiped(seen.location);
        }
        Ok(Occupant::Blank(seen)) if pool.env.locator.is_on_blank_filesystem(&seen.location) => {
            explain(Reason::BlankFilesystem)
        }
        // The empty mount point of a disk that failed to mount.
        Ok(Occupant::Blank(_)) => {
            explain(Reason::other("it is empty, and on another filesystem than before"))
        }
        Ok(Occupant::BlankFilesystem(_)) => explain(Reason::BlankFilesystem),
        Ok(Occupant::Other(seen)) if readmit == Readmit::Now => rejoin::rejoin(open, member.id, &seen),
        Ok(Occupant::Other(_)) => {}
        Err(error) => drive.explain_absence(error.into()),
    }
    Found::Other
}

/// The active or vacated members that are gone and have something blank in their place, each with that place.
pub fn blank_members(open: &Arc<OpenPool>) -> Vec<(DiskId, Location)> {
    let store = open.store();
    let membership = &store.settings().membership;
    let mut gone = membership.members.clone();
    gone.retain(|member| {
        (matches!(member.role, Role::Active | Role::Fast) || membership.is_vacated(member.id))
            && !store.pool.drive(member.id).is_readable()
    });
    let open = open.clone();
    let blank_place = move |member: &Member| {
        Ok(match occupant_for(&open, member)? {
            Occupant::Blank(Seen { location, .. }) | Occupant::BlankFilesystem(location) => {
                Some((member.id, location))
                    .filter(|(_, location)| !is_only_a_mount_point(&open, member, location))
            }
            Occupant::Other(_) => None,
        })
    };
    pool::side_by_side(&store.pool.env, &gone, blank_place).into_iter().flatten().flatten().collect()
}

/// An empty mount point is no sign of a new disk if the old one was taken offline, or if there is spare space to use instead.
pub fn is_only_a_mount_point(open: &Arc<OpenPool>, member: &Member, location: &Location) -> bool {
    let (own, asked) = (open.clone(), member.clone());
    let look = move |location: &Location| Ok(is_bare_mount_point(&own, &asked, location));
    if !matches!(
        pool::side_by_side(&open.store().pool.env, std::slice::from_ref(location), look)[..],
        [Ok(true)]
    ) {
        return false;
    }
    log::warn!("no filesystem of its own is mounted for {location}");
    open.store().pool.is_offline(member.id) || open.store().settings().membership.rules.spare_space > 0
}

/// Gives the disks that failed a write or rest another try, without waiting for their turn.
pub fn readmit_unwritable(open: &Arc<OpenPool>) {
    let resting: Vec<_> = open.store().pool.drives().into_iter().filter(|drive| drive.is_resting()).collect();
    resting.iter().for_each(|drive| drive.end_rest());
    if !resting.is_empty() {
        look_now(open);
    }
    let unwritable = |drive: &Arc<Drive>| matches!(drive.health(), Health::Unwritable(_));
    open.store()
        .pool
        .drives()
        .into_iter()
        .filter(unwritable)
        .for_each(|drive| probe(open, &drive, Readmit::Now));
    open.store().log.refresh();
}

/// Whether `location` is not on the filesystem that `member` was on, but on the one that other disks
/// are mounted onto. Its own is then not mounted, and shards would fill the system's disk.
fn is_bare_mount_point(open: &OpenPool, member: &Member, location: &Location) -> bool {
    let pool = &open.store().pool;
    let Some(top) = pool.env.locator.mount_point_of(location) else { return false };
    let Ok(space) = pool.env.locator.open(&top).and_then(|disk| disk.space()) else { return false };
    let is_mounted_onto_it = |drive: &Arc<Drive>| {
        drive.is_readable()
            && drive.space().1.device != space.device
            && drive.location().is_some_and(|other| top.contains(&other))
    };
    space.filesystem != member.filesystem && pool.drives().iter().any(is_mounted_onto_it)
}
