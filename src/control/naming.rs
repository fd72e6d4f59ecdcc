//! Which pool some paths name, and whether they name all of it.

use std::sync::Once;

use anyhow::{Result, bail};

use super::{Connection, Daemon, Mount};
use crate::base::text::shell_word;
use crate::disk::Location;
use crate::pool::{Discovery, Env, OpenError};

pub enum Found {
    Served(Connection),
    Unmounted(Discovery),
}

/// A folder below a mount point. A report takes it for its pool, and nothing else does.
pub struct Folder {
    path: Location,
    pool: Location,
}

impl Folder {
    pub fn refuse<T>(&self) -> Result<T> {
        bail!(
            "{} is only a folder in a pool, and this command would take all of that; if the whole pool is meant, name {}",
            self.path,
            shell_word(&self.pool.to_string())
        )
    }
}

/// The best name for all of the pool that is mounted there.
fn whole(mount: &Mount) -> Location {
    let others =
        mount.places().into_iter().filter(|other| other.is_whole && !other.is_covered && !mount.is_whole);
    others.map(|other| other.point).next().unwrap_or(mount.point.clone())
}

fn connect(mount: &Mount) -> Result<Connection> {
    // A command may look for its pool several times.
    static WARNED: Once = Once::new();
    if !mount.is_whole {
        WARNED.call_once(|| {
            log::warn!("{} shows only a part of the pool, and this command concerns all of it", mount.point)
        });
    }
    Daemon::of(mount).into_connection(&mount.point)
}

/// Checks that each of `paths` is the same mount as `mount`, or one of its disks.
fn check_one_pool(paths: &[Location], mount: &Mount, connection: &Connection) -> Result<()> {
    let belongs = |path: &&Location| {
        connection.identity.disks.contains(path)
            || Mount::holding(path).is_some_and(|other| other.device == mount.device)
    };
    match paths.iter().find(|path| !belongs(path)) {
        Some(other) => bail!("{other} is no part of the pool at {}; name one pool at a time", mount.point),
        None => Ok(()),
    }
}

/// `paths` are a mount point, or some of a pool's disks.
pub fn find(paths: &[Location]) -> Result<(Found, Option<Folder>)> {
    let discovery = match paths {
        [path] if let Some(mount) = Mount::at(path) => return Ok((Found::Served(connect(&mount)?), None)),
        _ => Discovery::new(&Env::host(), paths),
    };
    let mount = match discovery {
        Ok(discovery) => {
            // A pool's disks may lie in another pool.
            let others = paths.iter().filter(|&path| discovery.locations().all(|disk| disk != path));
            let Some(mount) = others.filter_map(Mount::holding).next() else {
                return Ok((
                    Connection::to_disks(&discovery)?.map_or(Found::Unmounted(discovery), Found::Served),
                    None,
                ));
            };
            mount
        }
        Err(error @ OpenError::NoPool(_)) => {
            if let Some(connection) = Connection::to_lost_disks(paths) {
                return Ok((Found::Served(connection), None));
            }
            paths.iter().find_map(Mount::holding).ok_or(error)?
        }
        Err(error) => return Ok((Found::Served(Connection::to_lost_disks(paths).ok_or(error)?), None)),
    };
    let connection = connect(&mount)?;
    check_one_pool(paths, &mount, &connection)?;
    let is_folder = |path: &&Location| Mount::at(path).is_none() && !connection.identity.disks.contains(path);
    let folder = paths.iter().find(is_folder).map(|path| Folder { path: path.clone(), pool: whole(&mount) });
    Ok((Found::Served(connection), folder))
}
