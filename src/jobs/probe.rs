//! One look at one disk: whether an attached one is still there, and whether a detached one is back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::members::is_blank;
use super::recheck_suspects;
use crate::disk::Access;
use crate::pool::{self, Drive, Errors, Health, Label, LabelCopies, Lane, MAX_MEMBERS, Member};
use crate::quorum::OpenPool;
use crate::store::Recheck;

/// How long a command waits for disks that it has asked.
const ANSWER_WITHIN: Duration = Duration::from_millis(900);

/// Whether a disk that has been out may go back into service if it looks well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readmit {
    Now,
    NotYet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// An empty directory on the filesystem that the disk was on.
    Wiped,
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
    if !store.suspects().is_empty() {
        let store = store.clone();
        workers.call(move || recheck_suspects(&store, Recheck::All)).take_by(deadline);
    }
}

/// Checks that an attached disk is still there and still ours.
pub fn probe(open: &OpenPool, drive: &Arc<Drive>, readmit: Readmit) {
    let store = open.store();
    let session = drive.session();
    let measured = drive.clone();
    // Reading a file, because a filesystem that has shut down still answers stat and statfs.
    let read = move |disk: &dyn crate::disk::Disk| {
        measured.measure(disk).and_then(|()| Label::read(disk, Access::Cached))
    };
    match drive.submit(Lane::Chores, read).wait() {
        _ if drive.session() != session => {}
        Ok(LabelCopies::Valid { label, damaged_copy })
            if (label.pool, label.disk) == (store.pool.id, drive.id) =>
        {
            if readmit == Readmit::Now && drive.space().1.free.covers(store.room_to_catch_up()) {
                drive.set_health(Health::Online);
                store.alarms().raise_repair();
            }
            let rewritten = (readmit == Readmit::Now || damaged_copy) && open.relabel(drive.id);
            if rewritten && damaged_copy {
                drive.count(Errors { checksum: 1, ..Errors::default() });
            }
        }
        Ok(_) => drive.set_health(Health::Missing("its label is gone".to_owned())),
        Err(error) => drive.set_health(error.into()),
    }
}

/// Looks where a detached disk was last seen.
pub fn search(open: &OpenPool, member: &Member, readmit: Readmit) -> Found {
    let pool = &open.store().pool;
    let drive = pool.drive(member.id);
    match pool::examine(&pool.env, &drive.location().unwrap_or(member.location.clone())) {
        Ok(seen) if is_blank(open, &seen) => {
            if seen.space.filesystem == member.filesystem {
                drive.explain_absence(Health::Missing("it is empty".to_owned()));
                return Found::Wiped;
            }
            // The empty mount point of a disk that failed to mount.
            drive.explain_absence(Health::Missing(
                "it is empty, and on another filesystem than before".to_owned(),
            ));
        }
        Ok(seen) if readmit == Readmit::Now => open.rejoin(member.id, &seen),
        Ok(_) => {}
        Err(error) => drive.explain_absence(error.into()),
    }
    Found::Other
}
