//! Real directories.
//!
//! Everything goes through the directory's descriptor, so that nothing lands on
//! the filesystem underneath if the disk is unmounted. Bulk I/O is direct where
//! the filesystem allows: the kernel already caches the files of the mount.

use std::fs::{DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use rustix::fs::{self, Advice, AtFlags, Gid, Mode, OFlags, Uid};

use super::directory::Directory;
use super::volume::{Volume, VolumeFile};
use super::{Access, Amount, Claim, Disk, FilesystemId, Location, Locator, Space};
use crate::base::buffer::{ALIGNMENT, Buffer, MAPPED_FROM};
use crate::base::wire;

const BTRFS_MAGIC: u32 = 0x9123_683e;
/// btrfs sets aside the worst case for each change, so it refuses even a rename while it still shows megabytes free.
const BTRFS_MARGIN: u64 = 256 << 20;
/// More than the margin and all that write buffers usually hold.
const BTRFS_EXACT_BELOW: u64 = 2 << 30;

/// The directories of this machine, and the buckets that it can reach.
pub struct Host;

impl Locator for Host {
    fn open(&self, location: &Location) -> io::Result<Arc<dyn Disk>> {
        if location.is_bucket() {
            #[cfg(feature = "s3")]
            return Ok(Arc::new(super::bucket::Bucket::open(location)?));
            #[cfg(not(feature = "s3"))]
            return Err(io::Error::new(
                super::MISCONFIGURED,
                "this regenfs was built without the feature s3",
            ));
        }
        let root = File::from(fs::open(location.path(), OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?);
        let metadata = root.metadata()?;
        let foreign = rustix::process::geteuid().is_root() && metadata.uid() != 0;
        let owner = foreign.then(|| (Uid::from_raw(metadata.uid()), Gid::from_raw(metadata.gid())));
        let device = super::device::of(&root).unwrap_or(metadata.dev());
        let is_btrfs = fs::fstatfs(&root).is_ok_and(|stats| stats.f_type as u32 == BTRFS_MAGIC);
        let volume = HostVolume {
            path: location.path().to_owned(),
            root,
            device,
            is_btrfs,
            has_written: false.into(),
            owner,
        };
        Ok(Arc::new(Directory::new(volume, crate::base::random())))
    }

    fn follow(&self, name: &Location) -> io::Result<Location> {
        if name.is_bucket() { Ok(name.clone()) } else { Location::resolve(name.path()) }
    }

    fn mount_point_of(&self, location: &Location) -> Option<Location> {
        let mut folders = location.path().ancestors().filter(|_| !location.is_bucket());
        folders.find(|folder| is_mount_point(folder).unwrap_or(false)).map(Location::from)
    }

    fn is_on_blank_filesystem(&self, location: &Location) -> bool {
        let is_absent = |folder: &&Path| folder.try_exists().is_ok_and(|exists| !exists);
        let nearest = location.path().ancestors().find(|folder| !is_absent(folder));
        !location.is_bucket() && nearest.is_some_and(|folder| is_blank_filesystem(folder).unwrap_or(false))
    }

    fn check_writable(&self, location: &Location) -> io::Result<()> {
        if location.is_bucket() {
            return self.open(location)?.list("").map(drop);
        }
        let nearest = location.path().ancestors().find(|folder| folder.exists()).unwrap_or(location.path());
        Ok(fs::access(nearest, fs::Access::WRITE_OK | fs::Access::EXEC_OK)?)
    }

    fn prepare(&self, location: &Location) -> io::Result<()> {
        if location.is_bucket() {
            return Ok(());
        }
        let path = location.path();
        let new: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
        DirBuilder::new().recursive(true).mode(0o755).create(path)?;
        new.iter()
            .filter_map(|folder| folder.parent())
            .try_for_each(|parent| File::open(parent)?.sync_all())?;
        // Not ours to change if it belongs to someone else; what is inside is private anyway.
        _ = std::fs::set_permissions(path, Permissions::from_mode(0o700));
        Ok(())
    }
}

fn is_mount_point(folder: &Path) -> io::Result<bool> {
    let root = fs::StatxAttributes::MOUNT_ROOT;
    Ok(match fs::statx(fs::CWD, folder, AtFlags::empty(), fs::StatxFlags::empty()) {
        Ok(stat) if stat.stx_attributes_mask.contains(root) => stat.stx_attributes.contains(root),
        _ => folder == "/" || folder.metadata()?.dev() != folder.join("..").metadata()?.dev(),
    })
}

fn is_blank_filesystem(folder: &Path) -> io::Result<bool> {
    Ok(is_mount_point(folder)?
        && folder.read_dir()?.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")))
}

struct HostVolume {
    path: PathBuf,
    root: File,
    device: u64,
    is_btrfs: bool,
    /// Whether an object was stored since the filesystem was last made to commit.
    has_written: AtomicBool,
    /// Set when root works on a user's disk, who must still be able to mount it.
    owner: Option<(Uid, Gid)>,
}

impl HostVolume {
    fn open(&self, path: &str, flags: OFlags) -> io::Result<File> {
        let path = if path.is_empty() { "." } else { path };
        // Non-blocking, so that a FIFO in a shard's place fails and does not hang.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        Ok(fs::openat(&self.root, path, flags, Mode::from_raw_mode(0o600))?.into())
    }

    fn give_to_owner(&self, path: &str) -> io::Result<()> {
        if let Some((user, group)) = self.owner {
            fs::chownat(&self.root, path, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW)?;
        }
        Ok(())
    }
}

/// Turns direct I/O on or off, and tells whether it is on.
fn set_direct(file: &File, direct: bool) -> bool {
    fs::fcntl_setfl(file, if direct { OFlags::DIRECT } else { OFlags::empty() }).is_ok() && direct
}

/// Reads into `buffer` until it holds `needed` bytes or the file ends.
fn fill(file: &File, buffer: &mut [u8], offset: u64, needed: usize) -> io::Result<usize> {
    let mut filled = 0;
    while filled < needed {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled.min(needed))
}

impl Volume for HostVolume {
    fn create(&self, path: &str) -> io::Result<Box<dyn VolumeFile>> {
        let file = self.open(path, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        self.give_to_owner(path)?;
        let direct = set_direct(&file, true);
        Ok(Box::new(HostFile { file, direct }))
    }

    fn read(&self, path: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        let file = self.open(path, OFlags::RDONLY)?;
        let is_brief = access == Access::Cached && range.end.saturating_sub(range.start) < MAPPED_FROM as u64;
        let end = if is_brief { range.end } else { range.end.min(file.metadata()?.len()) };
        let len = end.saturating_sub(range.start) as usize;
        if access == Access::Direct {
            if set_direct(&file, true) {
                let skip = range.start as usize % ALIGNMENT;
                let mut buffer = Buffer::new((skip + len).next_multiple_of(ALIGNMENT));
                match fill(&file, &mut buffer, range.start - skip as u64, skip + len) {
                    Err(error) if error.kind() == ErrorKind::InvalidInput => _ = set_direct(&file, false),
                    filled => return Ok(buffer.freeze().slice(skip..filled?.max(skip))),
                }
            }
            // The nearest thing: no stale cache, and no read-ahead.
            _ = fs::fadvise(&file, 0, None, Advice::DontNeed);
            _ = fs::fadvise(&file, 0, None, Advice::Random);
        }
        let mut buffer = Buffer::new(len);
        let filled = fill(&file, &mut buffer, range.start, len)?;
        Ok(buffer.freeze().slice(..filled))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.has_written.store(true, Ordering::Relaxed);
        Ok(fs::renameat(&self.root, from, &self.root, to)?)
    }

    fn unlink(&self, path: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&self.root, path, AtFlags::empty())?)
    }

    fn make_folder(&self, path: &str) -> io::Result<()> {
        fs::mkdirat(&self.root, path, Mode::from_raw_mode(0o700))?;
        self.give_to_owner(path)
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        self.open(path, OFlags::DIRECTORY)?.sync_all()
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::new(self.open(path, OFlags::DIRECTORY)?)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn space(&self) -> io::Result<Space> {
        let (held, named) = (self.root.metadata()?, self.path.metadata()?);
        if (held.dev(), held.ino()) != (named.dev(), named.ino()) {
            return Err(io::Error::new(ErrorKind::NotFound, "its path now leads to another directory"));
        }
        let mut stats = fs::fstatvfs(&self.root)?;
        let total = stats.f_blocks.saturating_mul(stats.f_frsize);
        let margin = if self.is_btrfs { BTRFS_MARGIN.min(total / 16) } else { 0 };
        // btrfs counts what was written only at its next commit, which matters near the end.
        if self.is_btrfs
            && stats.f_bavail.saturating_mul(stats.f_frsize) < BTRFS_EXACT_BELOW
            && self.has_written.swap(false, Ordering::Relaxed)
        {
            _ = fs::syncfs(&self.root);
            stats = fs::fstatvfs(&self.root)?;
        }
        // Some filesystems derive their id from a device number, which a reboot
        // may hand to another disk, so the size counts too.
        let id = stats.f_fsid ^ u64::from(wire::checksum(&total.to_le_bytes()));
        // Filesystems that make inodes as they go say that they have none.
        let inodes =
            if stats.f_files == 0 { Amount::UNLIMITED } else { stats.f_favail.min(Amount::UNLIMITED) };
        let shown = stats.f_bavail.saturating_mul(stats.f_frsize);
        let doubtful = margin.min(shown);
        let free = Amount { bytes: shown - doubtful, inodes };
        Ok(Space {
            total,
            free,
            doubtful,
            device: self.device,
            filesystem: FilesystemId(id),
            place: (held.dev(), held.ino()),
            remote: false,
        })
    }

    fn lock(&self) -> io::Result<Claim> {
        let holder = self.open("", OFlags::DIRECTORY)?;
        match holder.try_lock() {
            Ok(()) => Ok(Claim::Taken(Box::new(holder))),
            Err(TryLockError::WouldBlock) => {
                Ok(Claim::Busy("another regenfs or regenctl process".to_owned()))
            }
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

struct HostFile {
    file: File,
    direct: bool,
}

impl VolumeFile for HostFile {
    fn write_at(&mut self, mut offset: u64, mut data: &[u8]) -> io::Result<()> {
        if self.direct {
            let aligned =
                data.as_ptr().addr().is_multiple_of(ALIGNMENT) && offset.is_multiple_of(ALIGNMENT as u64);
            let body = if aligned { data.len() - data.len() % ALIGNMENT } else { 0 };
            match self.file.write_all_at(&data[..body], offset) {
                Ok(()) => (offset, data) = (offset + body as u64, &data[body..]),
                Err(error) if error.kind() == ErrorKind::InvalidInput => {}
                Err(error) => return Err(error),
            }
            if !data.is_empty() {
                self.direct = set_direct(&self.file, false);
            }
        }
        self.file.write_all_at(data, offset)
    }

    fn allocate(&mut self, len: u64) -> io::Result<()> {
        match fs::fallocate(&self.file, fs::FallocateFlags::empty(), 0, len) {
            Err(rustix::io::Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        // Only the link count: asking for times makes the next write dirty the inode.
        match fs::statx(&self.file, "", AtFlags::EMPTY_PATH, fs::StatxFlags::NLINK) {
            Ok(stat) if stat.stx_nlink == 0 => {
                Err(io::Error::new(ErrorKind::NotFound, "a file was deleted while in use"))
            }
            _ => Ok(()),
        }
    }
}
