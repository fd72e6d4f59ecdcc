//! A disk: a store of named, immutable objects and append-only logs.
//!
//! Every write of this interface but a draft is durable when it returns. Names
//! are relative paths chosen by the layers above.

mod arm;
mod ballast;
#[cfg(feature = "s3")]
mod bucket;
pub mod descriptors;
mod device;
mod directory;
pub mod far;
pub mod hardware;
mod host;
mod host_volume;
mod location;
pub mod mounts;
pub mod network;
mod progress;
mod reason;
#[cfg(any(test, feature = "fuzz"))]
#[cfg_attr(not(test), allow(dead_code, unused_imports, reason = "the fuzzer needs only part of it"))]
pub mod sim;
pub mod smart;
mod stride;
pub mod sum;
mod trial;
mod volume;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use device::of as device_of;
pub use directory::SCRATCH_FOLDER;
pub use host::Host;
pub use location::Location;
pub use progress::Progress;
pub use reason::Reason;
use sum::SumOrder;

/// The longest that a sleeping disk takes to spin up, and how long it is waited for.
pub const SPIN_UP: Duration = Duration::from_secs(30);
pub const WAKE_WITHIN: Duration = Duration::from_secs(34);

pub trait Disk: Send + Sync {
    /// Stores an object. After a crash the name holds the old bytes or the new.
    fn put(&self, name: &str, data: &[u8]) -> io::Result<()>;

    /// [`Disk::put`] for an object without which the pool cannot commit. It may use space that the disk has set aside.
    fn put_vital(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.put(name, data)
    }

    /// The first half of [`Disk::put`], for objects that can share their syncs. It may do the second half too.
    fn draft(&self, name: &str, data: &[u8]) -> io::Result<Draft> {
        self.put(name, data).map(|()| Draft::Stored)
    }

    /// The second half. Gives the drafts that are now durable objects: those of an earlier attachment are not.
    fn publish(&self, drafts: &[Draft]) -> io::Result<Vec<Draft>> {
        Ok(drafts.to_vec())
    }

    /// Gives up those of `drafts` that are not published.
    fn discard(&self, _drafts: &[Draft]) {}

    /// Makes durable what a listing of `folder` shows, which after a crash of the last writer it may not be.
    fn flush(&self, _folder: &str) -> io::Result<()> {
        Ok(())
    }

    /// Reads `range` of an object or log, or the part of it that exists.
    fn read(&self, name: &str, range: Range<u64>, access: Access) -> io::Result<Bytes>;

    /// [`SumOrder::compute`] where the object lies. Only a [`Backing::Far`] can.
    fn sum(&self, _name: &str, _order: &SumOrder) -> io::Result<Option<Bytes>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// What would change if the object did. Once this has been asked, asking again does not wake the disk.
    /// `None` if there is no telling without reading it.
    fn fingerprint(&self, _name: &str) -> Option<Fingerprint> {
        None
    }

    /// Removes an object or log if it exists. A crash may bring it back.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// [`Disk::remove`] for many, in any order.
    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        names.iter().try_for_each(|name| self.remove(name))
    }

    /// The names directly inside `folder` (`""` for the top), sorted. An absent folder is empty.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    fn start_log(&self, name: &str) -> io::Result<Box<dyn Log>>;

    /// The room on the disk. Fails if its location no longer leads to it.
    fn space(&self) -> io::Result<Space>;

    /// Takes the disk for this process. Unless it is `for_writing`, nothing is written for that.
    fn lock(&self, for_writing: bool) -> io::Result<Claim>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Draft {
    /// It is a durable object already.
    Stored,
    Scratch(u64),
}

/// A file's number, its size, and the time of its last change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(u64, u64, (i64, i64));

pub trait Log: Send {
    /// Appends whole [`LOG_ALIGNMENT`] units. A crash cannot harm earlier ones.
    fn append(&mut self, data: &[u8]) -> io::Result<()>;

    /// The room that it has taken beyond its end.
    fn reserved(&self) -> u64 {
        0
    }
}

/// Log records are padded to this, so that no sector holds parts of two.
pub const LOG_ALIGNMENT: usize = 4096;

pub enum Claim {
    Taken(Lock),
    /// Someone has it who may be about to let go, or be dead: ask again.
    Busy(String),
    /// Someone has it who is known to be at work.
    Held(String),
}

/// Releases a disk when dropped.
pub type Lock = Box<dyn Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    /// Through the kernel's cache and read-ahead.
    Cached,
    /// From the medium, and no more than was asked for.
    Direct,
    /// The same, for a long run, which gets a hard disk to itself.
    Streaming,
}

/// Room on a disk, in the two things that it can run out of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub bytes: u64,
    pub inodes: u64,
}

impl Amount {
    /// The inodes of a disk that has no limit on them. Sums of them do not overflow.
    pub const UNLIMITED: u64 = 1 << 48;

    pub fn of_file(bytes: usize) -> Amount {
        Amount { bytes: (bytes as u64).next_multiple_of(4096), inodes: 1 }
    }

    pub fn plus(self, more: Amount) -> Amount {
        Amount {
            bytes: self.bytes.saturating_add(more.bytes),
            inodes: self.inodes.saturating_add(more.inodes),
        }
    }

    pub fn less(self, taken: Amount) -> Amount {
        Amount {
            bytes: self.bytes.saturating_sub(taken.bytes),
            inodes: self.inodes.saturating_sub(taken.inodes),
        }
    }

    pub fn min(self, other: Amount) -> Amount {
        self.less(self.less(other))
    }

    pub fn covers(self, needed: Amount) -> bool {
        self.bytes >= needed.bytes && self.inodes >= needed.inodes
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total: u64,
    pub free: Amount,
    /// Bytes beyond those that it may or may not give. They are counted on for nothing, and tried for what was admitted.
    pub doubtful: u64,
    /// Equal for disks that draw on the same free space.
    pub device: u64,
    pub filesystem: FilesystemId,
    /// Equal if two locations lead to the very same place.
    pub place: (u64, u64),
    pub backing: Backing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Backing {
    #[default]
    Local,
    /// A directory on another machine, which computes for it.
    Far,
    /// A directory on a network filesystem.
    Network,
    /// Each request may be billed. It cannot tell what it holds, so its free space is its whole size.
    Bucket { has_size: bool, keeps_versions: bool },
}

impl Backing {
    pub fn is_bucket(self) -> bool {
        matches!(self, Backing::Bucket { .. })
    }

    pub fn keeps_versions(self) -> bool {
        matches!(self, Backing::Bucket { keeps_versions: true, .. })
    }

    /// Whether this process makes the connection itself. Silence then says nothing against the disk.
    pub fn is_dialled(self) -> bool {
        self.is_bucket() || self == Backing::Far
    }

    /// Whether its requests cross a link.
    pub fn is_remote(self) -> bool {
        self != Backing::Local
    }
}

/// What to say of a bucket that keeps versions.
pub const KEEPS_VERSIONS: &str = "it keeps old versions of objects, so deleting gives no space back; give it a lifecycle rule that expires noncurrent versions after a day (at Backblaze: \"Keep only the last version\")";

/// Tells the filesystem that a disk was on from the one under its mount point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilesystemId(pub u64);

/// The kind of error from a disk that cannot be reached, which says nothing about what is on it.
pub const UNREACHABLE: io::ErrorKind = io::ErrorKind::HostUnreachable;
/// The kind of error from a location that lacks settings or keys. Trying again cannot help.
pub const MISCONFIGURED: io::ErrorKind = io::ErrorKind::InvalidInput;

/// Whether the medium itself failed to give bytes. Any other error says nothing about what is stored,
/// and even this one counts only if it lasts.
pub fn is_medium_error(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN | libc::ENODATA | libc::EILSEQ)
    )
}

/// The variables that hold keys or lead to them, which no other program should inherit.
pub const SECRET_VARIABLES: [&str; 4] =
    [crate::crypto::KEY_FILE_VARIABLE, "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];

/// Finds disks by location.
pub trait Locator: Send + Sync {
    fn open(&self, location: &Location) -> io::Result<Arc<dyn Disk>>;

    /// Where `name` leads now. It may have symlinks in it.
    fn follow(&self, name: &Location) -> io::Result<Location> {
        Ok(name.clone())
    }

    /// The mount point of the filesystem that `location` is, or would be made, on.
    fn mount_point_of(&self, _location: &Location) -> Option<Location> {
        None
    }

    /// Whether `location` is, or would be made on, a mounted filesystem with nothing on it.
    fn is_on_blank_filesystem(&self, _location: &Location) -> bool {
        false
    }

    /// Whether `location` is on a network filesystem, or on another machine.
    fn is_on_network(&self, _location: &Location) -> bool {
        false
    }

    /// Tries whether `location` can be prepared, and can do all that a disk must. Leaves nothing behind.
    fn try_out(&self, location: &Location) -> io::Result<()>;

    /// Makes the location if need be, and closes it to other users.
    fn prepare(&self, location: &Location) -> io::Result<()>;
}
