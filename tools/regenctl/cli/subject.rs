//! What a command is about: a pool, or something in one.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use regenfs::internal::{Location, Target, text};

use super::{Pool, location, locations};

#[derive(Args, Default)]
pub struct Inner {
    /// What is meant in the pool, from its root. This works without a mount
    #[arg(long, value_name = "/FOLDER")]
    pub path: Option<PathBuf>,
}

// For a command that has further words after it.
#[derive(Args)]
pub struct One {
    /// The mount point or a dataset; or a disk, or disks joined by commas
    pool: PathBuf,
    #[command(flatten)]
    inner: Inner,
}

#[derive(Clone)]
pub struct Subject {
    pool: Vec<Location>,
    inner: Option<Location>,
}

fn from_the_root(typed: &Path) -> Result<Location> {
    if typed.as_os_str().is_empty() || typed.components().any(|part| part == Component::ParentDir) {
        bail!("\"{}\" is no path from the pool's root; write one like /photos/2026", text::path(typed));
    }
    Ok(Path::new("/").join(typed).components().collect::<PathBuf>().as_path().into())
}

/// A symlink in a pool stands for itself, unless it ends in a slash.
fn unfollowed(typed: &Path) -> Result<Location> {
    let is_bare = |name: &&std::ffi::OsStr| typed.as_os_str().as_bytes().ends_with(name.as_bytes());
    let Some((parent, name)) = typed.parent().zip(typed.file_name().filter(is_bare)) else {
        return location(typed);
    };
    let own = Location::from(location(&Path::new(".").join(parent))?.path().join(name).as_path());
    if Target::is_in_a_mount(&own) { Ok(own) } else { location(typed) }
}

impl Subject {
    pub fn whole(pool: &[Location]) -> Subject {
        Subject { pool: pool.to_vec(), inner: None }
    }

    pub fn target(&self) -> Result<Target> {
        match &self.inner {
            Some(inner) => Target::find_within(&self.pool, inner.clone()),
            None => Target::find(&self.pool),
        }
    }
}

impl Inner {
    pub fn of(&self, pool: &Pool) -> Result<Subject> {
        Ok(Subject { pool: pool.locations()?, inner: self.path.as_deref().map(from_the_root).transpose()? })
    }

    /// The target of a command that takes any path, and its `other` path from the pool's root.
    pub fn exactly(&self, typed: &Path, other: Option<&Path>) -> Result<(Target, Option<Location>)> {
        match &self.path {
            Some(inner) => Ok((
                Target::find_within(&locations(&[typed.to_owned()])?, from_the_root(inner)?)?,
                other.map(from_the_root).transpose()?,
            )),
            None => Target::find_path(&unfollowed(typed)?, other.map(unfollowed).transpose()?.as_ref()),
        }
    }
}

impl One {
    pub fn split(self) -> (Pool, Inner) {
        (Pool { paths: vec![self.pool] }, self.inner)
    }

    pub fn subject(self) -> Result<Subject> {
        let (pool, inner) = self.split();
        inner.of(&pool)
    }
}
