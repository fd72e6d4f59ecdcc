//! Errors and attributes in the kernel's terms.

use fuser::{Errno, FileAttr, FileType, INodeNo, TimeOrNow};

use crate::fs::{FsError, Stat};
use crate::meta::Time;
use crate::store::StoreError;

/// The `st_blksize` of files: programs size their buffers by it, and each write is a round trip.
const PREFERRED_IO: u32 = 128 << 10;

impl From<FsError> for Errno {
    fn from(error: FsError) -> Errno {
        Errno::from_i32(match error {
            FsError::NotFound => libc::ENOENT,
            FsError::Exists => libc::EEXIST,
            FsError::NotDirectory => libc::ENOTDIR,
            FsError::IsDirectory => libc::EISDIR,
            FsError::NotEmpty => libc::ENOTEMPTY,
            FsError::NameTooLong => libc::ENAMETOOLONG,
            FsError::TooManyLinks => libc::EMLINK,
            FsError::TooLarge => libc::EFBIG,
            FsError::Invalid => libc::EINVAL,
            FsError::NotPermitted => libc::EPERM,
            FsError::CrossDevice => libc::EXDEV,
            FsError::Busy => libc::EBUSY,
            FsError::OverQuota => libc::EDQUOT,
            FsError::Unsupported => libc::EOPNOTSUPP,
            FsError::NoAttribute => libc::ENODATA,
            FsError::PastEnd => libc::ENXIO,
            FsError::Store(StoreError::NoSuchFile) => libc::ESTALE,
            FsError::Store(StoreError::NoSpace) => libc::ENOSPC,
            FsError::Store(StoreError::ReadOnly) => libc::EROFS,
            FsError::Store(StoreError::WouldWait) => libc::EAGAIN,
            FsError::Store(StoreError::NotDurable | StoreError::Unreadable | StoreError::Unloadable) => {
                libc::EIO
            }
        })
    }
}

pub fn attr(stat: &Stat) -> FileAttr {
    let kind = match stat.attrs.mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    };
    FileAttr {
        ino: INodeNo(stat.ino.0),
        size: stat.size,
        blocks: stat.stored.div_ceil(512),
        atime: stat.attrs.atime.into(),
        mtime: stat.attrs.mtime.into(),
        ctime: stat.attrs.ctime.into(),
        crtime: stat.born.into(),
        kind,
        perm: (stat.attrs.mode & 0o7777) as u16,
        nlink: stat.links,
        uid: stat.attrs.uid,
        gid: stat.attrs.gid,
        rdev: stat.device,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}

/// The attributes of inode 0, with which a lookup lets the kernel remember that a name is absent.
pub fn absent() -> FileAttr {
    let epoch = std::time::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: epoch,
        mtime: epoch,
        ctime: epoch,
        crtime: epoch,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}
