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

use super::backlog::Backlog;
use super::convert::{self, attr};
use super::reads::{Read, Reads};
use super::reply::{TTL, attributes, created, data, done, entry, generation, sized, written};
use crate::fs::{self, Allocate, Caller, Changes, Fs, FsError, Node, Rename, Seek, SetXattr, Stat};
use crate::meta::{Ino, MAX_NAME};

const STATFS_UNIT: u64 = 4096;

pub struct Adapter {
    pub fs: Fs,
    pub backlog: Backlog,
    pub reads: Arc<Reads>,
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
    /// What takes away the privileges that changing a file's bytes forfeits.
    fn before_write(&self, ino: INodeNo, unprivileged: bool) -> impl Fn(&Fs) -> fs::Result<()> + use<> {
        let notifier = self.notifier.clone();
        move |fs| {
            if fs.drop_privileges(Ino(ino.0), unprivileged)? {
                // The kernel would go on believing in the old mode.
                notifier.get().map(|notifier| notifier.inval_inode(ino, -1, 0));
            }
            Ok(())
        }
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
        let atime = atime.map(convert::time);
        let mtime = mtime.map(convert::time);
        let changes = Changes { mode, uid, gid, size, atime, mtime, unprivileged };
        self.backlog.run(
            [],
            move |fs, []| fs.change(Ino(ino.0), changes),
            |result| attributes(reply, result),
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
        let caller = caller(owner, umask);
        self.backlog.run(
            [name.as_bytes()],
            move |fs, [name]| fs.create(Ino(parent.0), Some(name), Node::Plain { mode, device }, caller),
            |result| entry(reply, result),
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
        let caller = caller(owner, 0);
        self.backlog.run(
            [name.as_bytes(), target.as_os_str().as_bytes()],
            move |fs, [name, target]| fs.create(Ino(parent.0), Some(name), Node::Symlink(target), caller),
            |result| entry(reply, result),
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
        let caller = caller(owner, umask);
        self.backlog.run(
            [],
            move |fs, []| fs.create(Ino(parent.0), None, Node::Plain { mode, device: 0 }, caller),
            |result| created(reply, result),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.backlog.run(
            [name.as_bytes()],
            move |fs, [name]| fs.link(Ino(ino.0), Ino(parent.0), name),
            |result| entry(reply, result),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.backlog.run(
            [name.as_bytes()],
            move |fs, [name]| fs.remove(Ino(parent.0), name, false),
            |result| done(reply, result),
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.backlog.run(
            [name.as_bytes()],
            move |fs, [name]| fs.remove(Ino(parent.0), name, true),
            |result| done(reply, result),
        );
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
        let caller = owner.map(|owner| caller(owner, 0)).unwrap_or_default();
        self.backlog.run(
            [name.as_bytes(), new_name.as_bytes()],
            move |fs, [from, to]| fs.rename((Ino(parent.0), from), (Ino(new_parent.0), to), how, caller),
            |result| done(reply, result),
        );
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
        self.reads.read(Read { ino: Ino(ino.0), offset, len: size as usize }, reply);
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
        let syncing = must_commit.then(|| self.fs.clone());
        let len = bytes.len() as u64;
        let before_write = self.before_write(ino, how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        self.backlog.run(
            [bytes],
            move |fs, [bytes]| before_write(fs).and_then(|()| fs.write(Ino(ino.0), offset, bytes)),
            move |result| match (result, syncing) {
                (Ok(()), Some(fs)) => {
                    fs.sync_file(Ino(ino.0), move |synced| written(reply, synced.map(|()| len)))
                }
                _ => written(reply, result.map(|()| len)),
            },
        );
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // Nothing happens on close, and this tells the kernel not to ask again.
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fs.sync_file(Ino(ino.0), |result| done(reply, result));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fs.sync_all(|result| done(reply, result));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.fs.sync_all(|result| done(reply, result));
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
        let used = capacity.used.div_ceil(STATFS_UNIT);
        let free = capacity.available / STATFS_UNIT;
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
        self.backlog.run(
            [name.as_bytes(), value],
            move |fs, [name, value]| fs.set_xattr(Ino(ino.0), name, value, how),
            |result| done(reply, result),
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.backlog.run(
            [name.as_bytes()],
            move |fs, [name]| fs.remove_xattr(Ino(ino.0), name),
            |result| done(reply, result),
        );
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
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let before_write = self.before_write(ino, !is_root(request));
        self.backlog.run(
            [],
            move |fs, []| {
                before_write(fs).and_then(|()| fs.allocate(Ino(ino.0), offset, len, what, keep_size))
            },
            |result| done(reply, result),
        );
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
        let before_write = self.before_write(to, !is_root(request));
        let source = (Ino(from.0), from_offset);
        self.backlog.run(
            [],
            move |fs, []| before_write(fs).and_then(|()| fs.copy_range(source, (Ino(to.0), to_offset), len)),
            |result| written(reply, result),
        );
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
