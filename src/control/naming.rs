//! Which pool some paths name, and what part of it.

use std::sync::Once;

use anyhow::{Result, bail};

use super::{Connection, Daemon, Mount, Request};
use crate::base::text::shell_word;
use crate::disk::Location;
use crate::pool::{Discovery, Env, OpenError};

pub enum Found {
    Served(Connection),
    Unmounted(Discovery),
}

/// What is named of a pool. An `inner` path is from the pool's root.
pub enum Named {
    Whole,
    /// A folder below a mount point. Unless it is a dataset, a report takes it for what it is in, and nothing else does.
    Folder {
        path: Location,
        pool: Location,
        inner: Option<Location>,
    },
    /// A bind mount of a folder. Unless that is a dataset, it stands for all.
    Bound {
        point: Location,
        inner: Location,
    },
    /// This and nothing else.
    Exactly(Location),
}

impl Named {
    /// Checks that it may stand for the whole pool.
    pub fn widen(&self, is_for_a_report: bool) -> Result<()> {
        // A command may look for its pool several times.
        static WARNED: Once = Once::new();
        match self {
            Named::Folder { path, pool, .. } if !is_for_a_report => bail!(
                "{path} is only a folder in a pool, and this command would take all of that; if the whole pool is meant, name {}",
                shell_word(&pool.to_string())
            ),
            Named::Bound { point, .. } => WARNED.call_once(|| {
                log::warn!("{point} shows only a part of the pool, and this command concerns all of it")
            }),
            _ => {}
        }
        Ok(())
    }

    /// The path that `request` is to be made for, unless that is the pool. `holding` gives that of the dataset which a path is in.
    pub fn scope(
        &self,
        request: &Request,
        holding: impl FnOnce(&Location) -> Result<Location>,
    ) -> Result<Option<Location>> {
        let (inner, may_lie_below) = match self {
            Named::Exactly(inner) => return Ok(Some(inner.clone()).filter(|inner| inner.path() != "/")),
            Named::Folder { inner: Some(inner), .. } if request.takes_a_dataset() => {
                (inner, request.only_reports())
            }
            Named::Bound { inner, .. } if request.takes_a_dataset() => (inner, false),
            _ => return self.widen(request.only_reports()).map(|()| None),
        };
        let dataset = holding(inner)?;
        if dataset.path() != "/" && (may_lie_below || dataset == *inner) {
            return Ok(Some(dataset));
        }
        match self {
            Named::Folder { path, .. } if dataset.path() != "/" => {
                let levels = inner.path().components().count() - dataset.path().components().count();
                let around = Location::from(path.path().ancestors().nth(levels).unwrap_or(path.path()));
                bail!(
                    "{path} is only a folder in a dataset, and this command would take all of that; `regenctl dataset create` makes it one, and if the whole dataset is meant, name {}",
                    shell_word(&around.to_string())
                )
            }
            _ => self.widen(request.only_reports()).map(|()| None),
        }
    }
}

/// The best name for all of the pool that is mounted there.
fn whole(mount: &Mount) -> Location {
    let others =
        mount.places().into_iter().filter(|other| other.is_whole() && !other.is_covered && !mount.is_whole());
    others.map(|other| other.point).next().unwrap_or(mount.point.clone())
}

pub fn connect(mount: &Mount) -> Result<Connection> {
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
pub fn find(paths: &[Location]) -> Result<(Found, Named)> {
    let discovery = match paths {
        [path] if let Some(mount) = Mount::at(path) => {
            let connection = connect(&mount)?;
            return Ok((
                Found::Served(connection),
                if mount.is_whole() {
                    Named::Whole
                } else {
                    Named::Bound { point: mount.point, inner: mount.root }
                },
            ));
        }
        _ => Discovery::new(&Env::host(), paths),
    };
    let mount = match discovery {
        Ok(discovery) => {
            // A pool's disks may lie in another pool.
            let others = paths.iter().filter(|&path| discovery.locations().all(|disk| disk != path));
            let Some(mount) = others.filter_map(Mount::holding).next() else {
                return Ok((
                    Connection::to_disks(&discovery)?.map_or(Found::Unmounted(discovery), Found::Served),
                    Named::Whole,
                ));
            };
            mount
        }
        Err(error @ OpenError::NoPool(_)) => {
            if let Some(connection) = Connection::to_lost_disks(paths) {
                return Ok((Found::Served(connection), Named::Whole));
            }
            paths.iter().find_map(Mount::holding).ok_or(error)?
        }
        Err(error) => {
            return Ok((Found::Served(Connection::to_lost_disks(paths).ok_or(error)?), Named::Whole));
        }
    };
    let connection = connect(&mount)?;
    check_one_pool(paths, &mount, &connection)?;
    let is_folder = |path: &&Location| Mount::at(path).is_none() && !connection.identity.disks.contains(path);
    let named = match paths.iter().find(is_folder) {
        Some(path) => Named::Folder {
            path: path.clone(),
            pool: whole(&mount),
            inner: mount.inner_path(path).filter(|_| paths.len() == 1),
        },
        None if mount.is_whole() => Named::Whole,
        None => Named::Bound { point: mount.point, inner: Location::from(std::path::Path::new("/")) },
    };
    Ok((Found::Served(connection), named))
}
