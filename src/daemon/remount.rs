//! `-o remount`: new options for the kernel, and for the daemon that is running.

use std::io::{self, ErrorKind};

use anyhow::{Error, Result, anyhow, bail};

use super::options::Plan;
use crate::base::text;
use crate::control::{Daemon, Done, Mount, Request};
use crate::disk::Location;
use crate::fuse::Flags;

pub fn run(plan: &Plan) -> Result<()> {
    let point = &plan.mountpoint;
    let Some(mount) = Mount::at(point).filter(|mount| !mount.is_covered) else {
        bail!("no pool is mounted at {point}; leave out `remount` to mount one");
    };
    let mut daemon = Daemon::of(&mount).into_connection(point)?;
    let flags = plan.mount_options.flags_for_remount(&mount);
    // The kernel comes first. It refuses if a file is open for writing, and sends us its dirty pages.
    flags.apply_to(point).map_err(|error| refusal(point, &error))?;
    let done = daemon.ask(&Request::Remount(plan.mount_options.tuning(flags)), &mut |_| {});
    let (memory, warning) = match done {
        Ok(Done::Remounted { memory, warning }) => (memory, warning),
        other => {
            _ = Flags::of(&mount).apply_to(point);
            return Err(other.err().unwrap_or_else(|| anyhow!("the daemon gave an unexpected answer")));
        }
    };
    plan.mount_options.warn(&Mount::at(point).unwrap_or(mount));
    if plan.mount_options.memory.is_some_and(|wanted| wanted != memory) {
        log::warn!("memory: it stays at {} until the next mount", text::size(memory as u64));
    }
    warning.inspect(|warning| log::warn!("{warning}"));
    Ok(())
}

fn refusal(point: &Location, error: &io::Error) -> Error {
    match error.kind() {
        ErrorKind::ResourceBusy => {
            anyhow!(
                "files in {point} are open for writing, or deleted and still open; `fuser -vm` shows by what"
            )
        }
        ErrorKind::PermissionDenied => anyhow!("only root can remount; unmount {point}, and mount it again"),
        _ => anyhow!("cannot remount {point}: {error}"),
    }
}
