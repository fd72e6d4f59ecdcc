//! What the far end may reach: the folders that it was started with, and what lies in them without a symlink.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{self, Mode, OFlags};

use super::address::MAX_PATH;
use crate::base::text;
use crate::disk::host_volume::HostVolume;

const MAX_DEPTH: usize = 4;
const MAX_NAME: usize = 255;

pub struct Grant {
    folders: Vec<PathBuf>,
}

/// A place that is granted. It need not exist.
pub struct Granted {
    folder: PathBuf,
    below: PathBuf,
}

fn from_home(path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.to_owned(),
    }
}

/// Hidden names are left out, so that a granted home folder keeps its `.ssh` to itself.
fn is_visible(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.starts_with(b".") && !name.contains(&0)
}

/// `name`, if a pool may have an object or folder that is called so.
pub fn checked(name: &str) -> io::Result<&str> {
    let is_fit =
        name.split('/').count() <= MAX_DEPTH && name.split('/').all(|part| is_visible(part.as_bytes()));
    if is_fit { Ok(name) } else { Err(io::Error::other("a disk holds nothing of such a name")) }
}

/// The same, or the top.
pub fn checked_folder(name: &str) -> io::Result<&str> {
    if name.is_empty() { Ok(name) } else { checked(name) }
}

impl Grant {
    pub fn new(folders: &[PathBuf]) -> io::Result<Grant> {
        let folders = folders.iter().map(|folder| std::path::absolute(from_home(folder)));
        Ok(Grant { folders: folders.collect::<io::Result<_>>()? })
    }

    /// A granted folder may be a symlink itself, and is known by both names. What was `asked` is only compared.
    pub fn find(&self, asked: &[u8]) -> io::Result<Granted> {
        let path = from_home(Path::new(OsStr::from_bytes(asked)));
        let is_plain =
            |part: Component| matches!(part, Component::Normal(name) if is_visible(name.as_bytes()));
        let names =
            self.folders.iter().flat_map(|folder| [folder.clone()].into_iter().chain(folder.canonicalize()));
        let places = names.filter_map(|folder| {
            let below = path.strip_prefix(&folder).ok()?.to_owned();
            (asked.len() <= MAX_PATH && below.components().all(is_plain)).then_some(Granted { folder, below })
        });
        places.min_by_key(|place| place.below.as_os_str().len()).ok_or_else(|| {
            let folders: Vec<String> = self.folders.iter().map(|folder| text::path(folder)).collect();
            io::Error::other(format!("this key may only use {}", folders.join(", ")))
        })
    }
}

impl Granted {
    fn descend(&self) -> io::Result<File> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let mut folder = fs::open(&self.folder, flags, Mode::empty())?;
        for name in &self.below {
            folder = fs::openat(&folder, name, flags | OFlags::NOFOLLOW, Mode::empty())?;
        }
        Ok(folder.into())
    }

    fn joined(&self) -> PathBuf {
        self.folder.components().chain(self.below.components()).collect()
    }

    /// Its path, if no symlink is on the way to as much of it as exists.
    pub fn path(&self) -> io::Result<PathBuf> {
        match self.descend() {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(self.joined()),
        }
    }

    pub fn open(&self) -> io::Result<HostVolume> {
        HostVolume::confined_to(self.descend()?, &self.joined())
    }
}
