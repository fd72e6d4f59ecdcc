//! `regenfs`, the daemon: from the command line to a served mount, and back.

mod logging;
mod mount_options;
mod options;
mod remount;

use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail};
use clap::Parser;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::base::front::{self, Front};
use crate::base::machine;
use crate::base::{buffer, children};
use crate::control::{self, Connection, Daemon, Manner, Mount, PoolState, Served, Server, Service};
use crate::crypto::{Asking, KeySource};
use crate::disk::{Location, descriptors};
use crate::fs::{DEFAULT_FOLDER_NAME, Fs};
use crate::fuse;
use crate::pool::{Discovery, Env};
use crate::quorum::{OpenPool, notes};
pub use logging::init_terminal_log;
use options::Plan;
pub use options::{Arguments, MAX_SOURCE, SOURCE_PREFIX, split_disk_list};

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    logging::init_daemon_log(arguments.foreground);
    // First of all, since even a look at a path may leave a thread hanging.
    let mut front = match (!arguments.foreground).then(front::step_behind).transpose() {
        Ok(front) => front,
        Err(error) => {
            log::error!("cannot go into the background: {error}");
            return ExitCode::FAILURE;
        }
    };
    let plan = arguments.plan().unwrap_or_else(|message| Arguments::usage_error(&message));
    let result = if plan.mount_options.remount { remount::run(&plan) } else { run(&plan, &mut front) };
    let code = result.inspect_err(|error| log::error!("{error:#}")).map_or(1, |()| 0);
    if let Some(front) = front {
        _ = front.dismiss(code);
    }
    code.into()
}

/// The `front`, if there is one, is dismissed once the pool is mounted.
fn run(plan: &Plan, front: &mut Option<Front>) -> Result<()> {
    machine::fit_heap();
    descriptors::check_limit(&plan.disks.iter().collect::<Vec<_>>())?;
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    // After that, since a signal may arrive on any thread and is passed on through a descriptor.
    if let Err(error) = children::prepare() {
        log::debug!("other programs will be started with the disks open: {error}");
    }
    plan.mount_options.memory.inspect(|memory| buffer::set_limit(memory / 4 * 3));
    let discovery = discover(plan)?;
    // Only now, since the key may have been asked for on the terminal.
    if front.is_some() {
        rustix::process::setsid()?;
    }
    let pool = OpenPool::open(discovery, plan.mount_options.options())?;
    notes::remember_links(&pool, &plan.links);
    let memory = pool.store().memory();
    buffer::set_limit(memory / 4 * 3);
    let fs = Fs::new(pool.store().clone(), plan.mount_options.flags.fs_options.atime)
        .with_folder_name(plan.mount_options.snapdir.as_deref().unwrap_or(DEFAULT_FOLDER_NAME));
    let mounted =
        match fuse::mount(&fs, memory, &plan.mountpoint, plan.source.clone(), plan.mount_options.flags) {
            Ok(mounted) => mounted,
            Err(error) => {
                _ = pool.store().log.close();
                return Err(error);
            }
        };
    let served = mounted.served.clone();
    let cache = mounted.cache.clone();
    let service = Service::start(pool, Some(served.clone()), plan.mount_options.automation());
    let server = Server::start(&service).context("cannot open the control socket")?;
    plan.mount_options.warn(&served.mount);
    announce(&service);
    std::env::set_current_dir("/")?;
    if let Some(front) = front.take() {
        logging::leave_terminal()?;
        front.dismiss(0)?;
    }

    let wake = signals.handle();
    std::thread::spawn(move || {
        mounted.serve().unwrap_or_else(|error| log::error!("the connection to the kernel failed: {error}"));
        wake.close();
    });
    if signals.forever().next().is_some() {
        cache.collect_dirty_pages(&fs);
    }
    fs.forget_all();
    let closed = service.close();
    // Only now, since systemd unmounts the disks as soon as it sees the pool's mount go.
    withdraw(&served);
    drop(server);
    closed.map_err(|message| anyhow!(message))
}

/// Takes the pool out of the mount table, wherever it is and however busy.
fn withdraw(served: &Served) {
    for _ in served.places() {
        let Some(Mount { point, .. }) = served.places().into_iter().rfind(|mount| !mount.is_covered) else {
            break;
        };
        if let Err(error) = control::detach(&point, Manner::Lazy) {
            return log::error!("cannot unmount {point}: {error}");
        }
    }
    for Mount { point, .. } in served.places() {
        log::warn!("another filesystem is mounted over {point}, so the pool's mount stays there, dead");
    }
}

fn clear_dead_mount(point: &Location) -> Result<()> {
    while let Some(mount) = Mount::at(point).filter(|mount| !mount.is_covered) {
        match Daemon::of(&mount) {
            Daemon::Gone => log::warn!("clearing the dead mount at {point}"),
            Daemon::Unwilling(why) => bail!("a pool is already mounted at {point}, and {why}"),
            _ => bail!(
                "a pool is already mounted at {point}; unmount it with `regenctl unmount`, or choose another mount point"
            ),
        }
        control::detach(point, Manner::Lazy)
            .with_context(|| format!("cannot clear the dead mount at {point}"))?;
    }
    Ok(())
}

fn discover(plan: &Plan) -> Result<Discovery> {
    let point = &plan.mountpoint;
    fuse::check_access()?;
    clear_dead_mount(point)?;
    let mut discovery = Discovery::new(&Env::host(), &plan.disks)?;
    for disk in plan.disks.iter().chain(discovery.locations()) {
        check_apart(disk, point)?;
    }
    if !point.path().is_dir() {
        bail!("the mount point {point} is not a directory; make it with `mkdir`");
    }
    if let Some(Connection { identity, .. }) = Connection::to_disks(&discovery)? {
        match identity.mountpoint {
            // It may be about to go, so the disks are waited for.
            Some(other) if identity.detached => log::warn!(
                "this pool was unmounted from {other}, but is still in use in a container or by open files; close those"
            ),
            Some(other) => bail!(
                "this pool is already mounted at {other}; use it there, or unmount it with `regenctl unmount`"
            ),
            None => {
                bail!("a regenctl command has this pool open; wait for it, or end it with `regenctl cancel`")
            }
        }
    }
    discovery.unlock_by(&KeySource::new(plan.mount_options.key_file.clone(), Asking::TerminalOrAgent))?;
    // The members that were not named are known only now.
    descriptors::check_limit(&discovery.locations().collect::<Vec<_>>())?;
    discovery.locations().try_for_each(|disk| check_apart(disk, point))?;
    Ok(discovery)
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
    if status.state != PoolState::Healthy {
        for disk in status.disks.iter() {
            disk.detail.as_ref().inspect(|detail| log::warn!("{} is {}: {detail}", disk.path, disk.state));
        }
    }
    if let Some(why) = status.read_only {
        log::warn!(
            "the pool is read-only: {why}. Attach more disks; only if they are gone for good, run `regenctl rebuild` or mount with -o force"
        );
    }
}
