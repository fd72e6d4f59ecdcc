//! A real directory.
//!
//! Everything goes through the directory's descriptor, so that nothing lands on
//! the filesystem underneath if the disk is unmounted. Bulk I/O is direct where
//! the filesystem allows: the kernel already caches the files of the mount.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{self, Advice, AtFlags, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;

use super::arm::Arm;
use super::descriptors::{self, patiently};
use super::network::Network;
use super::stride::Stride;
use super::volume::{Volume, VolumeFile};
use super::{Access, Amount, Backing, Claim, FilesystemId, Fingerprint, Space, progress};
use crate::base::buffer::{ALIGNMENT, Buffer, MAPPED_FROM};
use crate::base::{sys, wire};

const EXT4_MAGIC: u32 = 0xef53;
const BTRFS_MAGIC: u32 = 0x9123_683e;
/// btrfs sets aside the worst case for each change, so it refuses even a rename while it still shows megabytes free.
const BTRFS_MARGIN: u64 = 256 << 20;
/// More than the margin and all that write buffers usually hold.
const BTRFS_EXACT_BELOW: u64 = 2 << 30;

/// A length counts as a power of two if it lacks at most this share of one.
const NEARLY_ROUND: u64 = 64;

pub struct HostVolume {
    path: PathBuf,
    root: File,
    device: u64,
    is_btrfs: bool,
    is_ext4: bool,
    /// Whether the paths come from another machine, and so may lead through no symlink.
    is_confined: bool,
    /// Whether an object was stored since the filesystem was last made to commit.
    has_written: AtomicBool,
    /// Set when root works on a user's disk, who must still be able to mount it.
    owner: Option<(Uid, Gid)>,
    backing: Backing,
    /// An open file keeps its name and its inode in the kernel's memory.
    pinned: Mutex<BTreeMap<String, File>>,
    reads: Stride,
    writes: Stride,
    arm: Arm,
}

impl HostVolume {
    pub fn at(path: &Path) -> io::Result<HostVolume> {
        let open = || Ok(fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?);
        HostVolume::of(File::from(patiently(open)?), path)
    }

    pub fn confined_to(root: File, path: &Path) -> io::Result<HostVolume> {
        Ok(HostVolume { is_confined: true, ..HostVolume::of(root, path)? })
    }

    fn of(mut root: File, path: &Path) -> io::Result<HostVolume> {
        descriptors::keep(&mut root);
        let metadata = root.metadata()?;
        let foreign = rustix::process::geteuid().is_root() && metadata.uid() != 0;
        let magic = fs::fstatfs(&root).ok().map(|stats| stats.f_type as u32);
        Ok(HostVolume {
            path: path.to_owned(),
            device: super::device::of(&root).unwrap_or(metadata.dev()),
            is_btrfs: magic == Some(BTRFS_MAGIC),
            is_ext4: magic == Some(EXT4_MAGIC),
            root,
            is_confined: false,
            has_written: false.into(),
            owner: foreign.then(|| (Uid::from_raw(metadata.uid()), Gid::from_raw(metadata.gid()))),
            backing: if Network::now().holds(path) { Backing::Network } else { Backing::Local },
            pinned: Mutex::default(),
            reads: Stride::new(),
            writes: Stride::new(),
            arm: Arm::default(),
        })
    }

    /// Reads into `buffer` until it holds `needed` bytes or the file ends.
    fn fill(&self, file: &File, buffer: &mut [u8], offset: u64, needed: usize) -> io::Result<usize> {
        let mut filled = 0;
        while filled < needed {
            let rest = &mut buffer[filled..];
            match self.reads.step(rest.len(), |len| file.read_at(&mut rest[..len], offset + filled as u64)) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled.min(needed))
    }

    /// Runs `work` with a folder, and the way from there to `path`.
    fn towards<T>(
        &self,
        path: &str,
        work: impl FnOnce(BorrowedFd, &str) -> rustix::io::Result<T>,
    ) -> rustix::io::Result<T> {
        let Some((folders, name)) = path.rsplit_once('/').filter(|_| self.is_confined) else {
            return work(self.root.as_fd(), path);
        };
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut folder = fs::openat(&self.root, ".", flags, Mode::empty())?;
        for part in folders.split('/') {
            folder = fs::openat(&folder, part, flags, Mode::empty())?;
        }
        work(folder.as_fd(), name)
    }

    /// The directory itself, opened anew.
    pub fn reopen_top(&self) -> io::Result<File> {
        self.open("", OFlags::DIRECTORY)
    }

    fn for_writing(&self, file: File) -> Box<dyn VolumeFile> {
        let direct = set_direct(&file, true);
        Box::new(HostFile {
            file,
            direct,
            is_on_ext4: self.is_ext4,
            backing: self.backing,
            stride: self.writes.clone(),
            arm: self.arm.clone(),
        })
    }

    fn open(&self, path: &str, flags: OFlags) -> io::Result<File> {
        let path = if path.is_empty() { "." } else { path };
        // Non-blocking, so that a FIFO in a shard's place fails and does not hang.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let open =
            |folder: BorrowedFd, name: &str| fs::openat(folder, name, flags, Mode::from_raw_mode(0o600));
        let file = File::from(patiently(|| Ok(self.towards(path, open)?))?);
        if self.is_confined && !flags.contains(OFlags::DIRECTORY) && !file.metadata()?.is_file() {
            return Err(io::Error::other("it is no plain file"));
        }
        Ok(file)
    }

    fn give_to_owner(&self, path: &str) -> io::Result<()> {
        let Some((user, group)) = self.owner else { return Ok(()) };
        match self.towards(path, |folder, name| {
            fs::chownat(folder, name, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW)
        }) {
            // The filesystem chooses owners itself, as NFS does for root by default, or has none.
            Err(Errno::PERM | Errno::ACCESS | Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }
}

/// Turns direct I/O on or off, and tells whether it is on.
fn set_direct(file: &File, direct: bool) -> bool {
    fs::fcntl_setfl(file, if direct { OFlags::DIRECT } else { OFlags::empty() }).is_ok() && direct
}

impl Volume for HostVolume {
    fn create(&self, path: &str) -> io::Result<Box<dyn VolumeFile>> {
        let file = self.open(path, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        self.give_to_owner(path)?;
        Ok(self.for_writing(file))
    }

    fn reopen(&self, path: &str) -> io::Result<Box<dyn VolumeFile>> {
        let file = self.open(path, OFlags::WRONLY)?;
        if file.metadata()?.nlink() != 1 {
            return Err(io::Error::other("a log has a second name, which may be outside the disk"));
        }
        Ok(self.for_writing(file))
    }

    fn read(&self, path: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        let file = self.open(path, OFlags::RDONLY)?;
        let is_brief = access == Access::Cached && range.end.saturating_sub(range.start) < MAPPED_FROM as u64;
        let end = if is_brief { range.end } else { range.end.min(file.metadata()?.len()) };
        let len = end.saturating_sub(range.start) as usize;
        if access != Access::Cached {
            if set_direct(&file, true) {
                let skip = range.start as usize % ALIGNMENT;
                let mut buffer = Buffer::new((skip + len).next_multiple_of(ALIGNMENT));
                let (start, needed) = (range.start - skip as u64, skip + len);
                let mut fill = |piece: Range<usize>| {
                    let room = &mut buffer[piece.start..piece.end.next_multiple_of(ALIGNMENT)];
                    self.fill(&file, room, start + piece.start as u64, piece.len())
                };
                let streams = access == Access::Streaming && !self.backing.is_remote();
                let filled = if streams { self.arm.sweep(needed, fill) } else { fill(0..needed) };
                match filled {
                    Err(error) if error.kind() == ErrorKind::InvalidInput => _ = set_direct(&file, false),
                    filled => return Ok(buffer.freeze().slice(skip..filled?.max(skip))),
                }
            }
            // The nearest thing: no stale cache, and no read-ahead.
            _ = fs::fadvise(&file, 0, None, Advice::DontNeed);
            _ = fs::fadvise(&file, 0, None, Advice::Random);
        }
        let mut buffer = Buffer::new(len);
        let filled = self.fill(&file, &mut buffer, range.start, len)?;
        Ok(buffer.freeze().slice(..filled))
    }

    fn fingerprint(&self, path: &str) -> Option<Fingerprint> {
        // A server leaves litter for a file that is replaced while it is open, and only a read shows that it is there.
        if self.backing.is_remote() {
            return None;
        }
        // Opening it, because a filesystem that has shut down still answers stat and statfs.
        let mut file = self.open(path, OFlags::RDONLY).ok()?;
        let metadata = file.metadata().ok()?;
        if descriptors::keep(&mut file) {
            let former = self.pinned.lock().insert(path.to_owned(), file);
            drop(former);
        }
        // Another change within the same tick of the filesystem's clock would not show.
        let now = SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_secs() as i64;
        let changed = (metadata.ctime(), metadata.ctime_nsec());
        (now.abs_diff(changed.0) > 2).then(|| Fingerprint(metadata.ino(), metadata.len(), changed))
    }

    fn between_transfers<T>(&self, syncs: impl FnOnce() -> T) -> T {
        self.arm.between_transfers(syncs)
    }

    fn ahead_of_transfers<T>(&self, sync: impl FnOnce() -> T) -> T {
        self.arm.ahead_of_transfers(sync)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.has_written.store(true, Ordering::Relaxed);
        Ok(self.towards(from, |old, from| self.towards(to, |new, to| fs::renameat(old, from, new, to)))?)
    }

    fn unlink(&self, path: &str) -> io::Result<()> {
        Ok(self.towards(path, |folder, name| fs::unlinkat(folder, name, AtFlags::empty()))?)
    }

    fn make_folder(&self, path: &str) -> io::Result<()> {
        self.towards(path, |folder, name| fs::mkdirat(folder, name, Mode::from_raw_mode(0o700)))?;
        self.give_to_owner(path)
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        self.open(path, OFlags::DIRECTORY)?.sync_all()
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::new(self.open(path, OFlags::DIRECTORY)?)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
            progress::report();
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
            backing: self.backing,
        })
    }

    fn lock(&self) -> io::Result<Claim> {
        let mut holder = self.reopen_top()?;
        descriptors::keep(&mut holder);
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
    is_on_ext4: bool,
    backing: Backing,
    stride: Stride,
    arm: Arm,
}

impl HostFile {
    /// Writes the part of a page that ends a long transfer, while the head is still there.
    fn end_stream(&mut self, offset: u64, tail: &[u8]) -> io::Result<()> {
        let was_direct = self.direct;
        self.write_at(offset, tail)?;
        // One sync for many cached files could be silent for so long that the disk would count as hung.
        if !was_direct {
            return self.sync();
        }
        sys::write_back(&self.file)?;
        _ = fs::fadvise(&self.file, 0, None, Advice::DontNeed);
        Ok(())
    }

    fn write_all_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < data.len() {
            done += self.stride.step(data.len() - done, |len| {
                self.file.write_all_at(&data[done..][..len], offset + done as u64)?;
                // A network filesystem would take everything at once, and then be silent for one long sync.
                if self.backing.is_remote() && done + len < data.len() {
                    self.file.sync_data()?;
                }
                io::Result::Ok(len)
            })?;
        }
        Ok(())
    }
}

impl VolumeFile for HostFile {
    fn write_at(&mut self, mut offset: u64, mut data: &[u8]) -> io::Result<()> {
        if self.direct {
            let aligned =
                data.as_ptr().addr().is_multiple_of(ALIGNMENT) && offset.is_multiple_of(ALIGNMENT as u64);
            let body = if aligned { data.len() - data.len() % ALIGNMENT } else { 0 };
            match self.write_all_at(&data[..body], offset) {
                Ok(()) => (offset, data) = (offset + body as u64, &data[body..]),
                Err(error) if error.kind() == ErrorKind::InvalidInput => {}
                Err(error) => return Err(error),
            }
            if !data.is_empty() {
                self.direct = set_direct(&self.file, false);
            }
        }
        self.write_all_at(data, offset)
    }

    fn stream(&mut self, data: &[u8]) -> io::Result<()> {
        if self.backing.is_remote() {
            return self.write_at(0, data);
        }
        let body = data.len() - data.len() % ALIGNMENT;
        let arm = self.arm.clone();
        let write = |piece: Range<usize>| {
            let end = piece.end.min(body);
            self.write_at(piece.start as u64, &data[piece.start..end])?;
            if piece.end == data.len() {
                self.end_stream(body as u64, &data[body..])?;
            }
            Ok(piece.len())
        };
        arm.sweep(data.len(), write).map(drop)
    }

    fn allocate(&mut self, len: u64) -> io::Result<()> {
        match fs::fallocate(&self.file, fs::FallocateFlags::empty(), 0, len) {
            Err(Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }

    /// ext4 lays allocations of a power of two one after another. Others it scatters, at a seek each.
    /// It gives back what is cut off, which btrfs would keep for as long as the rest.
    fn prepare_for(&mut self, len: u64) -> io::Result<()> {
        let round = len.next_power_of_two();
        if round - len > len / NEARLY_ROUND || !self.is_on_ext4 {
            _ = self.allocate(len);
            return Ok(());
        }
        _ = self.allocate(round);
        if self.file.metadata()?.len() > len { self.file.set_len(len) } else { Ok(()) }
    }

    fn keep(&mut self) -> bool {
        descriptors::keep(&mut self.file)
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

#[test]
fn a_streamed_file_has_its_bytes_and_no_more_room_than_they_need() {
    let folder = tempfile::tempdir().unwrap();
    let volume = HostVolume::at(folder.path()).unwrap();
    let lens = [
        1,
        4096,
        (512 << 10) + 1,
        (2 << 20) - 40_000,
        (2 << 20) - 16_416,
        2 << 20,
        (17 << 20) + 7,
        (20 << 20) + 7,
    ];
    for (len, name) in lens.map(|len| (len, len.to_string())) {
        let mut data = Buffer::new(len);
        fastrand::Rng::with_seed(len as u64).fill(&mut data);
        let mut file = volume.create(&name).unwrap();
        file.prepare_for(len as u64).and_then(|()| file.stream(&data)).and_then(|()| file.sync()).unwrap();
        let path = folder.path().join(name);
        assert!(std::fs::read(&path).unwrap() == *data, "{len}");
        assert!(path.metadata().unwrap().blocks() * 512 <= len as u64 + (12 << 10), "{len}");
    }
}
