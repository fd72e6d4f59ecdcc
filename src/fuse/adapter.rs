//! FUSE requests, translated one for one.
//!
//! There is no writeback cache: each `write` reaches the daemon, so that it can
//! fail for lack of space. Files and directories are opened without asking us.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::*;

use super::convert::{self, attr};
use super::reply::{TTL, attributes, created, data, done, entry, generation, sized, written};
use super::understudy::{Read, Understudy};
use crate::fs::{self, Allocate, Caller, Changes, Fs, FsError, Node, Rename, Scope, Seek, SetXattr, Stat};
use crate::meta::{Ino, MAX_NAME};

const STATFS_UNIT: u64 = 4096;

pub struct Adapter {
    pub fs: Arc<Fs>,
    pub understudy: Arc<Understudy>,
    pub notifier: Arc<OnceLock<Notifier>>,
    /// The capabilities that the kernel granted.
    pub granted: InitFlags,
}

fn caller(owner: Owner, umask: u32) -> Caller {
    Caller { uid: owner.uid, gid: owner.gid, umask }
}

fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Whether the caller is in `group`. A request names only its main group.
fn is_in_group(request: &Request, group: u32) -> bool {
    let status = || std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let listed = |line: &str| {
        line.strip_prefix("Groups:")
            .is_some_and(|groups| groups.split_whitespace().any(|id| id.parse() == Ok(group)))
    };
    request.gid() == Some(group) || String::from_utf8_lossy(&status()).lines().any(listed)
}

impl Adapter {
    /// Takes away the privileges that changing a file's bytes forfeits.
    fn before_write(&self, ino: INodeNo, unprivileged: bool) -> fs::Result<()> {
        if self.fs.drop_privileges(Ino(ino.0), unprivileged)? {
            // The kernel would go on believing in the old mode.
            self.notifier.get().map(|notifier| notifier.inval_inode(ino, -1, 0));
        }
        Ok(())
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        self.granted = wanted.iter().filter(|&flag| config.add_capabilities(flag).is_ok()).collect();
        _ = config.set_max_write(1 << 20);
        _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.fs.lookup(Ino(parent.0), name.as_bytes()) {
            Err(FsError::NotFound) => reply.entry(&TTL, &convert::absent(), Generation(0)),
            result => entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        self.fs.forget(Ino(ino.0), references);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        attributes(reply, self.fs.stat(Ino(ino.0)));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        match self.fs.stat(Ino(ino.0)) {
            Ok(stat) => {
                let mut extended = StatxAttr::from(attr(&stat));
                extended.btime = Some(stat.born.into());
                reply.statx(&TTL, &extended);
            }
            Err(error) => reply.error(error.into()),
        }
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        unprivileged: bool,
        reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        attributes(
            reply,
            self.fs.change(Ino(ino.0), Changes { mode, uid, gid, size, atime, mtime, unprivileged }),
        );
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        data(reply, self.fs.read_link(Ino(ino.0)));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        entry(
            reply,
            self.fs.create(
                Ino(parent.0),
                Some(name.as_bytes()),
                Node::Plain { mode, device },
                caller(owner, umask),
            ),
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.mknod(request, parent, name, mode | libc::S_IFDIR, umask, 0, owner, reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        entry(
            reply,
            self.fs.create(
                Ino(parent.0),
                Some(name.as_bytes()),
                Node::Symlink(target.as_os_str().as_bytes()),
                caller(owner, 0),
            ),
        );
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        // The kernel then sends `mknod` instead, and no `release` afterwards.
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        created(
            reply,
            self.fs.create(Ino(parent.0), None, Node::Plain { mode, device: 0 }, caller(owner, umask)),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.fs.remove(Ino(parent.0), name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.fs.remove(Ino(parent.0), name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            bits if bits & !libc::RENAME_NOREPLACE == libc::RENAME_WHITEOUT => {
                Rename::Whiteout { replace: bits == libc::RENAME_WHITEOUT }
            }
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((Ino(parent.0), name.as_bytes()), (Ino(new_parent.0), new_name.as_bytes()));
        done(reply, self.fs.rename(from, to, how, owner.map(|owner| caller(owner, 0)).unwrap_or_default()));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.granted.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.granted.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty())
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.understudy.read(Read { ino: Ino(ino.0), offset, len: size as usize }, reply);
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // After a cached write the kernel sends an fsync itself.
        let must_commit = flags.0 & libc::O_DSYNC != 0 && flags.0 & libc::O_DIRECT != 0;
        let write = || {
            self.before_write(ino, how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID))?;
            self.fs.write(Ino(ino.0), offset, bytes)?;
            if must_commit {
                self.fs.commit(Scope::File(Ino(ino.0)))?;
            }
            Ok(bytes.len() as u64)
        };
        written(reply, write());
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // Nothing happens on close, and this tells the kernel not to ask again.
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.fs.commit(Scope::File(Ino(ino.0))));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.fs.sync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        done(reply, self.fs.sync());
    }

    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let take = |cookie, name: &[u8], stat: &Stat| {
            !reply.add(INodeNo(stat.ino.0), cookie, attr(stat).kind, OsStr::from_bytes(name))
        };
        match self.fs.list(Ino(ino.0), offset, false, take) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let take = |cookie, name: &[u8], stat: &Stat| {
            !reply.add(
                INodeNo(stat.ino.0),
                cookie,
                OsStr::from_bytes(name),
                &TTL,
                &attr(stat),
                generation(stat),
            )
        };
        match self.fs.list(Ino(ino.0), offset, true, take) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let capacity = self.fs.capacity();
        let (used, free) = (capacity.used.div_ceil(STATFS_UNIT), capacity.available / STATFS_UNIT);
        // Inodes come out of the same space as data.
        reply.statfs(
            used + free,
            free,
            free,
            capacity.inodes + free,
            free,
            STATFS_UNIT as u32,
            MAX_NAME as u32,
            STATFS_UNIT as u32,
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        sized(reply, room, self.fs.xattr(Ino(ino.0), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        sized(reply, room, self.fs.xattr_names(Ino(ino.0), is_root(request)));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let outsider = |stat: Stat| {
            stat.attrs.mode & libc::S_ISGID != 0 && !is_root(request) && !is_in_group(request, stat.attrs.gid)
        };
        let how = SetXattr {
            must_be_new: flags & libc::XATTR_CREATE != 0,
            must_exist: flags & libc::XATTR_REPLACE != 0,
            clears_setgid: self.fs.stat(Ino(ino.0)).is_ok_and(outsider),
        };
        done(reply, self.fs.set_xattr(Ino(ino.0), name.as_bytes(), value, how));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.fs.remove_xattr(Ino(ino.0), name.as_bytes()));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let what = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocate::Check,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Allocate::Zero,
            _ => return reply.error(FsError::Unsupported.into()),
        };
        let allocate =
            |()| self.fs.allocate(Ino(ino.0), offset, len, what, mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        done(reply, self.before_write(ino, !is_root(request)).and_then(allocate));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let what = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        match self.fs.seek(Ino(ino.0), offset as u64, what) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(error.into()),
        }
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let copy = |()| self.fs.copy_range((Ino(from.0), from_offset), (Ino(to.0), to_offset), len);
        written(reply, self.before_write(to, !is_root(request)).and_then(copy));
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
