//! `regenfs`, the daemon: from the command line to a served mount, and back.

mod logging;
mod options;

use std::io::{PipeWriter, Read, Write};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use clap::Parser;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::base::sys::{self, Forked};
use crate::base::{buffer, children};
use crate::control::{self, Connection, Mount, PoolState, Server, Service};
use crate::disk::Location;
use crate::fs::Fs;
use crate::fuse;
use crate::pool::{Discovery, Env};
use crate::quorum::OpenPool;
pub use logging::init_terminal_log;
use options::Plan;
pub use options::{Arguments, split_disk_list};

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let plan = arguments.plan().unwrap_or_else(|message| Arguments::usage_error(&message));
    logging::init_daemon_log(arguments.foreground);
    match if arguments.foreground { run(&plan, None) } else { run_in_background(&plan) } {
        Ok(code) => code,
        Err(error) => {
            log::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Forks. The parent returns once the child has mounted, or has said why it cannot.
fn run_in_background(plan: &Plan) -> Result<ExitCode> {
    let (mut heard, ready) = std::io::pipe()?;
    match sys::fork()? {
        Forked::Child => {
            drop(heard);
            rustix::process::setsid()?;
            run(plan, Some(ready))
        }
        Forked::Parent => {
            drop(ready);
            Ok(if heard.read_exact(&mut [0]).is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
        }
    }
}

fn run(plan: &Plan, ready: Option<PipeWriter>) -> Result<ExitCode> {
    // Kept open until the process ends, so that the parent outlasts the error message.
    let ready = std::mem::ManuallyDrop::new(ready);
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    // After that, since a signal may arrive on any thread and is passed on through a descriptor.
    if let Err(error) = children::prepare() {
        log::debug!("other programs will be started with the disks open: {error}");
    }
    buffer::set_limit(plan.options.memory / 4 * 3);
    let pool = open(plan)?;
    let fs = Fs::new(pool.store().clone(), plan.atime);
    let mounted =
        match fuse::mount(&fs, plan.options.memory, &plan.mountpoint, plan.source.clone(), plan.flags) {
            Ok(mounted) => mounted,
            Err(error) => {
                _ = pool.store().close();
                return Err(error);
            }
        };
    let mount = mounted.mount.clone();
    let service = Service::start(pool, Some(mount.clone()), plan.policy, plan.on_event.clone());
    let server = Server::start(&service).context("cannot open the control socket")?;
    announce(&service);
    std::env::set_current_dir("/")?;
    if let Some(mut ready) = ready.as_ref() {
        logging::leave_terminal()?;
        ready.write_all(&[1])?;
    }

    let wake = signals.handle();
    std::thread::spawn(move || {
        mounted.serve().unwrap_or_else(|error| log::error!("the connection to the kernel failed: {error}"));
        wake.close();
    });
    if signals.forever().next().is_some() && mount.exists() {
        // Pages changed through a shared mapping are still in the kernel.
        _ = std::fs::File::open(mount.point.path()).map(rustix::fs::syncfs);
        control::detach(&mount.point, true)
            .unwrap_or_else(|error| log::error!("cannot unmount {}: {error}", mount.point));
    }
    fs.forget_all();
    let closed = service.close();
    drop(server);
    closed.map(|()| ExitCode::SUCCESS).map_err(|message| anyhow!(message))
}

fn open(plan: &Plan) -> Result<Arc<OpenPool>> {
    let point = &plan.mountpoint;
    fuse::check_access()?;
    if let Some(mount) = Mount::at(point) {
        if rustix::fs::statfs(point.path()).is_ok() || Connection::to_mount(&mount)?.is_some() {
            bail!(
                "a pool is already mounted at {point}; unmount it with `regenctl unmount`, or choose another mount point"
            );
        }
        log::warn!("clearing the dead mount at {point}");
        control::detach(point, true).with_context(|| format!("cannot clear the dead mount at {point}"))?;
    }
    let discovery = Discovery::new(&Env::host(), &plan.disks)?;
    for disk in plan.disks.iter().chain(discovery.locations()) {
        check_apart(disk, point)?;
    }
    if !point.path().is_dir() {
        bail!("the mount point {point} is not a directory; make it with `mkdir`");
    }
    if let Some(Connection { identity, .. }) = Connection::to_disks(&discovery)? {
        match identity.mountpoint {
            Some(other) => bail!(
                "this pool is already mounted at {other}; use it there, or unmount it with `regenctl unmount`"
            ),
            None => {
                bail!("a regenctl command has this pool open; wait for it, or end it with `regenctl cancel`")
            }
        }
    }
    Ok(OpenPool::open(discovery, plan.options)?)
}

fn check_apart(disk: &Location, point: &Location) -> Result<()> {
    if disk.contains(point) {
        bail!("the mount point {point} is inside the disk {disk}; choose one outside all disks");
    }
    if point.contains(disk) {
        bail!("the mount at {point} would hide the disk {disk}; choose another mount point");
    }
    Ok(())
}

/// Says what an admin should know about the pool that was just mounted.
fn announce(service: &Service) {
    let status = service.status();
    log::info!(
        "mounted {} {}+{} at {}, with the {} kernel",
        status.code,
        status.data,
        status.parity,
        status.mountpoint.unwrap_or_default(),
        status.kernel
    );
    for disk in status.disks.iter().filter(|_| status.state != PoolState::Healthy) {
        disk.detail.as_ref().inspect(|detail| log::warn!("{} is {}: {detail}", disk.path, disk.state));
    }
    if let Some(why) = status.read_only {
        log::warn!(
            "the pool is read-only: {why}. Attach more disks; only if they are gone for good, run `regenctl rebuild` or mount with -o force"
        );
    }
}
