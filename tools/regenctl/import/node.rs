//! A file of any kind, held by a descriptor, so that nobody can put a symlink in its place.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, Mode, OFlags};
use rustix::io::Errno;

/// The names that an import gives its own files begin with this.
pub const OWN_NAMES: &str = ".regenctl-import.";

/// Which file it is, and how it is. Whoever changes a file changes its ctime.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Version {
    pub device: u64,
    pub inode: u64,
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Version {
    pub fn of(facts: &Metadata) -> Version {
        Version {
            device: facts.dev(),
            inode: facts.ino(),
            size: facts.size(),
            modified: (facts.mtime(), facts.mtime_nsec()),
            changed: (facts.ctime(), facts.ctime_nsec()),
        }
    }

    pub fn is_of_the_same_file_as(self, other: Version) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }
}

pub struct Node {
    handle: File,
    /// As they were when it was found.
    pub facts: Metadata,
}

impl AsFd for Node {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handle.as_fd()
    }
}

impl Node {
    pub fn of(handle: File) -> io::Result<Node> {
        Ok(Node { facts: handle.metadata()?, handle })
    }

    pub fn folder(path: &Path) -> io::Result<Node> {
        Node::of(
            rustix::fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into(),
        )
    }

    pub fn child(&self, name: &OsStr) -> io::Result<Node> {
        Node::of(
            rustix::fs::openat(self, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?
                .into(),
        )
    }

    /// It leads to this very file, also if that is a symlink.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.handle.as_raw_fd()).into()
    }

    pub fn version(&self) -> Version {
        Version::of(&self.facts)
    }

    pub fn version_now(&self) -> io::Result<Version> {
        Ok(Version::of(&self.handle.metadata()?))
    }

    /// For reading a file or a folder, if possible without a trace.
    pub fn open(&self) -> io::Result<File> {
        let open = |more: OFlags| {
            rustix::fs::open(self.path(), OFlags::RDONLY | OFlags::CLOEXEC | more, Mode::empty())
        };
        Ok(open(OFlags::NOATIME)
            .or_else(|error| if error == Errno::PERM { open(OFlags::empty()) } else { Err(error) })?
            .into())
    }

    pub fn names(&self) -> io::Result<impl Iterator<Item = io::Result<OsString>>> {
        let names = Dir::new(self.open()?)?
            .map(|entry| Ok(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned()));
        Ok(names.filter(|name| !matches!(name, Ok(name) if name == "." || name == "..")))
    }

    pub fn target(&self) -> io::Result<OsString> {
        Ok(OsStr::from_bytes(rustix::fs::readlinkat(self, "", Vec::new())?.as_bytes()).to_owned())
    }
}
