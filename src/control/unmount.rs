//! Unmounting as a barrier: it succeeds only once everything is committed.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use rustix::fs::{CWD, Mode, OFlags};
use rustix::mount::{OpenTreeFlags, open_tree};

use super::connection::Unwilling;
use super::{Connection, Daemon, Done, Manner, Mount, Request, detach};
use crate::disk::Location;

/// A namespace that is only being set up or torn down has a copy of the mount for a moment.
const LINGER: Duration = Duration::from_secs(2);
const LAST_COMMIT: &str = "the last commit";

/// Unmounts, and waits until the daemon has committed and, unless the pool is mounted elsewhere too, let go of the disks.
pub fn unmount(point: &Location, manner: Manner) -> Result<()> {
    let mount = Mount::at(point).ok_or_else(|| {
        anyhow!("no pool is mounted at {point}; `findmnt -t fuse.regenfs` lists those that are")
    })?;
    if mount.is_covered {
        bail!("another filesystem is mounted over {point}; unmount that first");
    }
    match Daemon::of(&mount) {
        Daemon::Reached(daemon) => with_daemon(&mount, daemon, manner),
        Daemon::Unwilling(why @ Unwilling::Silent) if manner == Manner::Plain => Err(why.into()),
        Daemon::Unwilling(Unwilling::Silent) => {
            take_out(point, manner)?;
            bail!(
                "{point} is unmounted, but its daemon does not answer, so the last changes may not be committed"
            )
        }
        Daemon::Unwilling(why) => through_the_mount(point, manner).map_err(|_| why.into()),
        Daemon::Hidden => through_the_mount(point, manner),
        Daemon::Gone | Daemon::Unknown => {
            take_out(point, manner)?;
            log::warn!("no daemon was behind {point}; what had not been committed when it ended is lost");
            Ok(())
        }
    }
}

fn take_out(point: &Location, manner: Manner) -> Result<()> {
    match detach(point, manner) {
        // The connection is cut by now, so the mount is of no more use to those who keep it busy.
        Err(error) if error.kind() == ErrorKind::ResourceBusy && manner == Manner::Forced => {
            log::warn!("{point} was in use; pages that were changed only in a mapping are lost");
            take_out(point, Manner::Lazy)
        }
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            bail!("{point} is in use; `fuser -vm` shows by what. Close that, and try again")
        }
        result => result.with_context(|| format!("cannot unmount {point}")),
    }
}

fn with_daemon(mount: &Mount, mut closing: Connection, manner: Manner) -> Result<()> {
    // Both come first, since a daemon that is quick may be gone right after the unmount.
    closing.send(&Request::AwaitClose)?;
    if closing.identity.closing {
        // It has had a signal, and leaves the mount table by itself.
        let closed = await_close(&mut closing);
        let deadline = Instant::now() + LINGER;
        while mount.places().contains(mount) {
            if Instant::now() > deadline {
                return take_out(&mount.point, manner).and(closed);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        return closed;
    }
    let mut committing = Daemon::of(mount).into_connection(&mount.point)?;
    let is_bound_elsewhere = mount.places().len() > 1;
    take_out(&mount.point, manner)?;
    let committed =
        committing.send(&Request::Commit).and_then(|()| committing.outcome(LAST_COMMIT, &mut |_| {}));
    drop(committing);
    if let Ok(Done::StillMounted(committed)) = committed {
        let may_pass = manner == Manner::Plain && !is_bound_elsewhere;
        if !may_pass || !closing.speaks_within(LINGER) {
            committed.map_err(|message| anyhow!(message))?;
            log::warn!(
                "all that was written is committed, but the pool is still in use at another place, in a container or by open files, so its daemon keeps the disks"
            );
            return Ok(());
        }
    }
    await_close(&mut closing)
}

fn await_close(closing: &mut Connection) -> Result<()> {
    if let Done::ClosedBut(warning) = closing.outcome(LAST_COMMIT, &mut |_| {})? {
        log::warn!("everything is committed, but {warning}");
    }
    Ok(())
}

/// Commits with an fsync of the top directory, for a daemon that takes no requests from here.
fn through_the_mount(point: &Location, manner: Manner) -> Result<()> {
    let failed = || {
        format!("the daemon of {point} cannot be reached from here, and a commit through the mount failed")
    };
    File::open(point.path()).and_then(|root| root.sync_all()).with_context(failed)?;
    // A copy that is mounted nowhere lets the commit be repeated when nobody can write any more.
    let copy =
        open_tree(CWD, point.path(), OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC);
    take_out(point, manner)?;
    if let Ok(copy) = copy {
        let open = |copy: &OwnedFd| rustix::fs::openat(copy, ".", OFlags::CLOEXEC, Mode::empty());
        open(&copy)
            .map_err(io::Error::from)
            .and_then(|root| File::from(root).sync_all())
            .with_context(failed)?;
    }
    log::warn!(
        "all that was written is committed, but the daemon cannot be reached from here, and may still have the disks"
    );
    Ok(())
}
