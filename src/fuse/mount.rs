//! Making the mount, and saying what to do when that is not possible.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};

use anyhow::{Result, anyhow, bail};
use fuser::{Config, InitFlags, MountOption, Session};

use super::adapter::Adapter;
use super::backlog;
use super::cache::KernelCache;
use super::changes::Changer;
use super::holes::Holes;
use super::reads::{self, HEDGE_EVERY, Reads};
use super::refusals::Refusals;
use super::reply::Caching;
use super::{Audience, Flags};
use crate::control::{Mount, Served};
use crate::disk::Location;
use crate::fs::Fs;

/// Those that may wait for reads, changes and a commit, and a few that are always free.
const THREADS: usize = reads::HEDGED_THREADS + reads::WAITING_THREADS + backlog::WAITING_THREADS + 1 + 3;
const READ_AHEAD_KIB: &str = "4096";

pub struct Mounted {
    session: Session<Adapter>,
    reads: Arc<Reads>,
    pub served: Arc<Served>,
    pub cache: Arc<KernelCache>,
}

/// Checks that this process could mount at all.
pub fn check_access() -> Result<()> {
    match std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!(
                "/dev/fuse is closed to this user; run as root, or have root run `chmod 666 /dev/fuse`. In a container, add `--device /dev/fuse`"
            )
        }
        Err(error) => bail!(
            "/dev/fuse cannot be opened ({error}); run `sudo modprobe fuse`. In a container, add `--device /dev/fuse --cap-add SYS_ADMIN`"
        ),
    }
}

/// Mounts `fs`, with `source` as its name in the mount table.
pub fn mount(fs: &Fs, memory: usize, point: &Location, source: String, flags: Flags) -> Result<Mounted> {
    fs.set_fs_options(flags.fs_options);
    let mut config = Config::default();
    // As a custom option, because fuser passes its own `Subtype` only to the mount helper.
    config.mount_options = vec![
        MountOption::FSName(source),
        MountOption::CUSTOM("subtype=regenfs".to_owned()),
        MountOption::DefaultPermissions,
    ];
    config.mount_options.extend(flags.options());
    config.acl = flags.acl();
    config.n_threads = Some(THREADS);
    let cache = Arc::new(KernelCache::new());
    let reads = Arc::new(Reads::new(fs.clone()));
    let adapter = Adapter {
        fs: fs.clone(),
        changer: Changer::new(fs, memory, cache.clone()),
        reads: reads.clone(),
        refusals: Arc::new(Refusals::new(cache.clone())),
        holes: Holes::new(fs.clone(), cache.clone()),
        cache: cache.clone(),
        caching: if flags.admission == Audience::Root { Caching::NoDirectories } else { Caching::Everything },
        granted: InitFlags::empty(),
    };
    let session = Session::new(adapter, point.path(), &config).map_err(|error| {
        let advice = match error.to_string() {
            text if text.contains("user_allow_other") => "have root add `user_allow_other` to /etc/fuse.conf, or leave out allow_other",
            text if text.contains("mount helper") => "install the fuse3 package, or run as root",
            _ => "you need to own the mount point and to have the fuse3 package, or to be root. In a container, add `--cap-add SYS_ADMIN`",
        };
        anyhow!("cannot mount at {point}: {}; {advice}", error.to_string().trim())
    })?;

    // What this cannot do shows in the mount table, which the daemon looks at.
    _ = flags.complete(point);
    let device = session.as_fd().try_clone_to_owned()?;
    let mount = Mount::at(point)
        .ok_or_else(|| anyhow!("the mount at {point} is not in /proc/self/mountinfo; is /proc mounted?"))?;
    cache.connect(session.notifier(), mount.device.clone());
    fs.connect(cache.clone());
    // Only root may; without it, requests are smaller and the daemon's own read-ahead does the work.
    _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), READ_AHEAD_KIB);
    Ok(Mounted { session, reads, cache, served: Arc::new(Served::new(mount, fs.clone(), device)) })
}

impl Mounted {
    /// Serves requests until the kernel lets go of the mount.
    pub fn serve(self) -> std::io::Result<()> {
        let (ended, ending) = mpsc::channel();
        std::thread::spawn(move || ended.send(self.session.run()));
        loop {
            match ending.recv_timeout(HEDGE_EVERY) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Disconnected) => return Err(ErrorKind::BrokenPipe.into()),
                // The session waits for all its threads, and a hung disk may be holding one.
                Err(_) if self.reads.may_hang() && !self.served.is_connected() => return Ok(()),
                Err(_) => self.reads.hedge(),
            }
        }
    }
}
