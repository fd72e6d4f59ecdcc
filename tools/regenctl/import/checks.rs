//! What is refused before anything is copied.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, bail};
use regenfs::internal::{Location, Mount, PoolState, Request, Target, text};
use rustix::fs::{AtFlags, FlockOperation, Mode};

use super::node::{Node, OWN_NAMES};
use super::tree::Root;
use super::vital::Vital;
use super::{Daemon, Manner, attributes, survey};
use crate::cli::{Import, location};

pub struct Checked {
    pub daemon: Daemon,
    pub pool: Root,
    pub sources: Vec<Root>,
    pub vital: Vital,
    /// It keeps out a second import.
    pub lock: File,
}

pub fn check(flags: &Import, manner: Manner) -> Result<Checked> {
    let into = location(&flags.into)?;
    let Some(mount) = Mount::holding(&into).filter(|mount| !mount.is_covered) else {
        bail!(
            "{into} is not in a mounted pool; mount the pool, and name its folder first, before the sources"
        );
    };
    let whole = mount.places().into_iter().find(|place| place.is_whole() && !place.is_covered);
    let daemon =
        Daemon(whole.context("only a folder of the pool is mounted here; import where all of it is")?.point);
    let status = crate::status_of(Target::find(std::slice::from_ref(&daemon.0))?)?;
    if manner == Manner::Move {
        if status.state != PoolState::Healthy {
            bail!(
                "the pool is {}, so no source is deleted; `regenctl status` says what to do. Without --move it copies",
                status.state
            );
        }
        daemon.ask(&Request::ReadBack(Vec::new()))?;
    }
    let mut sources: Vec<Root> = Vec::new();
    for typed in &flags.sources {
        let source = check_source(&location(typed)?, &mount)?;
        if let Some(other) = sources
            .iter()
            .find(|other| other.path.starts_with(&source.path) || source.path.starts_with(&other.path))
        {
            bail!(
                "{} and {} overlap; name each folder once",
                text::path(&other.path),
                text::path(&source.path)
            );
        }
        sources.push(source);
    }
    let lock = File::open(daemon.0.path())?;
    if rustix::fs::flock(&lock, FlockOperation::NonBlockingLockExclusive).is_err() {
        bail!("another import into {} is running; wait for it, or end it", daemon.0);
    }
    let pool = std::fs::create_dir_all(into.path()).and_then(|()| Root::new(into.path().to_owned()));
    let pool = pool.with_context(|| format!("{into} cannot be the folder to import into"))?;
    if pool.node.facts.dev() != lock.metadata()?.dev() {
        bail!("another filesystem is mounted for {into}; name a folder of the pool");
    }
    check_that_none_shows(&pool, &sources)?;
    Ok(Checked { daemon, pool, sources, vital: Vital::of(&status), lock })
}

fn check_source(source: &Location, pool: &Mount) -> Result<Root> {
    if source.is_url() {
        bail!("{source} is no folder of this machine; mount it, or copy from it with rsync");
    }
    let root = Root::new(source.path().to_owned()).with_context(|| format!("{source} cannot be imported"))?;
    if Mount::holding(source).is_some_and(|mount| mount.device == pool.device) {
        bail!("{source} is in the pool already; `mv` moves it there");
    }
    if let Some(disk) = source
        .path()
        .ancestors()
        .find(|folder| Node::folder(folder).is_ok_and(|node| survey::is_a_disk(&node)))
    {
        bail!(
            "{} is a disk of a pool; import the folder that it is in, or the pool's mount point",
            text::path(disk)
        );
    }
    Ok(root)
}

fn is_a_plain_filesystem(source: &Root) -> bool {
    /// ext4, XFS, btrfs, ZFS and tmpfs.
    const KINDS: [u32; 5] = [0xEF53, 0x5846_5342, 0x9123_683E, 0x2FC1_2FC1, 0x0102_1994];
    rustix::fs::statfs(source.node.path()).is_ok_and(|stats| KINDS.contains(&(stats.f_type as u32)))
}

/// Through mergerfs or the like, a source may show the pool's own files. Each would count as its own copy, and be deleted.
fn check_that_none_shows(pool: &Root, sources: &[Root]) -> Result<()> {
    for left in pool.node.names()?.flatten().filter(|name| name.as_bytes().starts_with(OWN_NAMES.as_bytes()))
    {
        _ = rustix::fs::unlinkat(&*pool.node, &left, AtFlags::empty());
    }
    let probe = format!("{OWN_NAMES}{:016x}", fastrand::u64(..));
    let made = rustix::fs::mknodat(&*pool.node, &probe, rustix::fs::FileType::RegularFile, Mode::RUSR, 0);
    // A move is what would make room.
    if made == Err(rustix::io::Errno::NOSPC) && sources.iter().all(is_a_plain_filesystem) {
        return Ok(());
    }
    made.map_err(std::io::Error::from)
        .with_context(|| format!("{} cannot be written", text::path(&pool.path)))?;
    let showing = sources.iter().find(|source| source.node.child(probe.as_ref()).is_ok());
    rustix::fs::unlinkat(&*pool.node, &probe, AtFlags::empty())?;
    _ = attributes::set_times(&pool.node, &attributes::times_of(&pool.node));
    if let Some(source) = showing {
        bail!(
            "{} shows the pool's own files; name the disks that are below it instead",
            text::path(&source.path)
        );
    }
    Ok(())
}
