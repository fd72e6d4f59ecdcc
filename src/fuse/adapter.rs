//! FUSE requests, translated one for one.
//!
//! There is no writeback cache: each `write` reaches the daemon, so that it can
//! fail for lack of space. Files are opened without asking us.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::*;

use super::cache::KernelCache;
use super::changes::{Changer, Commit};
use super::convert::{self, attr};
use super::holes::Holes;
use super::reads::{Read, Reads};
use super::refusals::Refusals;
use super::reply::{Caching, created, data, done, generation, no_entry, position, sized, space, written};
use super::requester::Requester;
use crate::fs::{
    self, Allocate, Caller, Changes, Fs, FsError, ListingId, Node, Rename, Seek, SetXattr, Stat,
};
use crate::meta::Ino;

pub struct Adapter {
    pub fs: Fs,
    pub changer: Changer,
    pub reads: Arc<Reads>,
    pub refusals: Arc<Refusals>,
    pub holes: Holes,
    pub cache: Arc<KernelCache>,
    pub caching: Caching,
    /// The capabilities that the kernel granted.
    pub granted: InitFlags,
}

fn caller(owner: Owner, umask: u32) -> Caller {
    Caller { uid: owner.uid, gid: owner.gid, umask }
}

impl Adapter {
    /// What takes away the privileges that changing a file's bytes forfeits.
    fn before_write<F: Fn() -> bool>(
        &self,
        ino: INodeNo,
        is_unprivileged: F,
    ) -> impl Fn(&Fs) -> fs::Result<()> + use<F> {
        let cache = self.cache.clone();
        move |fs| {
            if fs.drop_privileges(Ino(ino.0), &is_unprivileged)? {
                cache.drop_attributes(Ino(ino.0));
            }
            Ok(())
        }
    }

    /// For a change to a file's bytes whose request lacks the flags of the descriptor.
    fn after_range(&self, requester: Requester, ino: INodeNo) -> Commit {
        let ino = Ino(ino.0);
        if requester.may_write_synchronously(ino) { Commit::File(ino) } else { self.changer.after_file(ino) }
    }

    /// `chown` with neither id changes nothing but the setuid and setgid bits, and the kernel lets anyone ask for it.
    fn is_bare_chown_by_owner(&self, requester: Requester, ino: Ino, changes: Changes) -> bool {
        let is_by_owner = |Stat { attrs, .. }: Stat| {
            attrs.mode & (libc::S_ISUID | libc::S_ISGID) != 0
                && requester.uid().is_some_and(|uid| uid == 0 || uid == attrs.uid)
        };
        changes == Changes::default() && self.fs.stat(ino).is_ok_and(is_by_owner)
    }

    /// Whether stores through a mapping may yet reach us, and move the time that is being set.
    fn may_have_dirty_pages(&self, requester: Requester, ino: Ino, changes: Changes) -> bool {
        let has_bytes = |stat: Stat| stat.attrs.mode & libc::S_IFMT == libc::S_IFREG && stat.size > 0;
        // The kernel holds back its writes while it truncates.
        changes.mtime.is_some()
            && changes.size.is_none()
            && self.fs.stat(ino).is_ok_and(has_bytes)
            && requester.has_mapped(ino)
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Not FUSE_ASYNC_DIO: with it, a read beside an asynchronous direct write can leave old pages cached for good.
        let wanted = InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_ALLOW_IDMAP
            | InitFlags::FUSE_NO_OPEN_SUPPORT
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
            // Snapshots come without the kernel's knowing, so it is not to remember that one was absent.
            Err(FsError::NotFound) if !self.fs.may_appear(Ino(parent.0), name.as_bytes()) => no_entry(reply),
            result => self.caching.entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        self.fs.forget(Ino(ino.0), references);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let caching = self.caching;
        self.holes.stat(Ino(ino.0), move |result| caching.attributes(reply, result));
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
        let caching = self.caching;
        self.holes.stat(Ino(ino.0), move |result| caching.extended(reply, result));
    }

    fn setattr(
        &self,
        request: &Request,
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
        let requester = Requester::of(request);
        let ino = Ino(ino.0);
        let mut changes = Changes { mode, uid, gid, size, atime, mtime, unprivileged };
        changes.unprivileged |= self.is_bare_chown_by_owner(requester, ino, changes);
        let changer = self.changer.clone();
        let caching = self.caching;
        let change = move || {
            let answer = move |result| caching.attributes(reply, result);
            changer.run(changer.after_file(ino), [], move |fs, []| fs.change(ino, changes), answer);
        };
        if self.may_have_dirty_pages(requester, ino, changes) {
            self.cache.drop_pages_then(ino, change);
        } else {
            change();
        }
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
        let caching = self.caching;
        self.changer.add_name(
            Ino(parent.0),
            [name.as_bytes()],
            move |fs, [name]| fs.create(Ino(parent.0), Some(name), Node::Plain { mode, device }, caller),
            move |result| caching.entry(reply, result),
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
        let caching = self.caching;
        self.changer.add_name(
            Ino(parent.0),
            [name.as_bytes(), target.as_os_str().as_bytes()],
            move |fs, [name, target]| fs.create(Ino(parent.0), Some(name), Node::Symlink(target), caller),
            move |result| caching.entry(reply, result),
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
        self.changer.run(
            Commit::Nothing,
            [],
            move |fs, []| fs.create(Ino(parent.0), None, Node::Plain { mode, device: 0 }, caller),
            |result| created(reply, result),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let caching = self.caching;
        self.changer.add_name(
            Ino(parent.0),
            [name.as_bytes()],
            move |fs, [name]| fs.link(Ino(ino.0), Ino(parent.0), name),
            move |result| caching.entry(reply, result),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.changer.run(
            self.changer.after_names(&[(Ino(parent.0), name.as_bytes())]),
            [name.as_bytes()],
            move |fs, [name]| fs.remove(Ino(parent.0), name, false),
            |result| done(reply, result),
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.changer.run(
            self.changer.after_names(&[(Ino(parent.0), name.as_bytes())]),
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
        let (parent, new_parent) = (Ino(parent.0), Ino(new_parent.0));
        let cache = self.cache.clone();
        self.changer.run(
            self.changer.after_names(&[(parent, name.as_bytes()), (new_parent, new_name.as_bytes())]),
            [name.as_bytes(), new_name.as_bytes()],
            move |fs, [from, to]| {
                let reparented = fs.rename((parent, from), (new_parent, to), how, caller)?;
                // Their cached listings have the old `..`.
                reparented.into_iter().for_each(|directory| cache.drop_listing(directory));
                Ok(())
            },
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

    fn opendir(&self, _: &Request, ino: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        // Programs and the NFS server have O_LARGEFILE at least. What this one sees must stay out of the cache.
        if flags.0 == libc::O_RDONLY && self.fs.is_dataset(Ino(ino.0)) {
            return reply.opened(FileHandle(ListingId::SEARCH.0), FopenFlags::FOPEN_KEEP_CACHE);
        }
        let listing = self.fs.open_listing(Ino(ino.0));
        reply.opened(FileHandle(listing.0), self.cache.open_listing(Ino(ino.0), listing));
    }

    fn releasedir(&self, _: &Request, ino: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.cache.close_listing(Ino(ino.0), ListingId(handle.0));
        self.fs.close_listing(Ino(ino.0), ListingId(handle.0));
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if flags.0 & libc::O_NOATIME == 0 {
            self.fs.note_access(Ino(ino.0));
        }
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
        let len = bytes.len() as u64;
        let before_write = self.before_write(ino, move || how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let ino = Ino(ino.0);
        let commit = if must_commit { Commit::File(ino) } else { Commit::Nothing };
        let write = move |fs: &Fs, [bytes]: [&[u8]; 1]| {
            before_write(fs).and_then(|()| fs.write(ino, offset, bytes)).map(|()| len)
        };
        let answer = |result| written(reply, result);
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.changer.run(commit, [bytes], write, self.refusals.guard_writeback(ino, offset, len, answer));
        } else {
            self.changer.run(commit, [bytes], write, self.refusals.guard(ino, offset, len, answer));
        }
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

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let take = |cookie, name: &[u8], stat: &Stat| {
            !reply.add(INodeNo(stat.ino.0), cookie, attr(stat).kind, OsStr::from_bytes(name))
        };
        match self.fs.list(Ino(ino.0), Some(ListingId(handle.0)), offset, false, take) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let take = |cookie, name: &[u8], stat: &Stat| {
            !reply.add(
                INodeNo(stat.ino.0),
                cookie,
                OsStr::from_bytes(name),
                &self.caching.ttl(stat),
                &attr(stat),
                generation(stat),
            )
        };
        match self.fs.list(Ino(ino.0), Some(ListingId(handle.0)), offset, true, take) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        space(reply, self.fs.capacity_at(Ino(ino.0)));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        match self.fs.xattr(Ino(ino.0), name.as_bytes()) {
            // The kernel asks for its ACL before it looks for a name in it.
            Err(FsError::STALE) if self.fs.is_deleted_folder(Ino(ino.0)) => reply.error(Errno::ENODATA),
            result => sized(reply, room, result),
        }
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        match self.fs.xattr_names(Ino(ino.0), || Requester::of(request).is_root()) {
            Err(FsError::STALE) if self.fs.is_deleted_folder(Ino(ino.0)) => sized(reply, room, Ok([])),
            result => sized(reply, room, result),
        }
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
        let requester = Requester::of(request);
        let outsider = |Stat { attrs, .. }: Stat| {
            // In doubt a directory keeps the bit, which grants nothing there.
            let is_directory = attrs.mode & libc::S_IFMT == libc::S_IFDIR;
            attrs.mode & libc::S_ISGID != 0
                && !requester.is_root()
                && !requester.is_in_group(attrs.gid).unwrap_or(is_directory)
        };
        let how = SetXattr {
            must_be_new: flags & libc::XATTR_CREATE != 0,
            must_exist: flags & libc::XATTR_REPLACE != 0,
            clears_setgid: self.fs.stat(Ino(ino.0)).is_ok_and(outsider),
        };
        self.changer.run(
            self.changer.after_file(Ino(ino.0)),
            [name.as_bytes(), value],
            move |fs, [name, value]| fs.set_xattr(Ino(ino.0), name, value, how),
            |result| done(reply, result),
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.changer.run(
            self.changer.after_file(Ino(ino.0)),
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
        let requester = Requester::of(request);
        let before_write = self.before_write(ino, move || !requester.is_root());
        self.changer.run(
            self.after_range(requester, ino),
            [],
            move |fs, []| {
                before_write(fs).and_then(|()| fs.allocate(Ino(ino.0), offset, len, what, keep_size))
            },
            self.refusals.guard(Ino(ino.0), offset, len, |result| done(reply, result)),
        );
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let what = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        self.holes.seek(Ino(ino.0), offset as u64, what, |result| position(reply, result));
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
        let requester = Requester::of(request);
        let before_write = self.before_write(to, move || !requester.is_root());
        let source = (Ino(from.0), from_offset);
        self.changer.run(
            self.after_range(requester, to),
            [],
            move |fs, []| before_write(fs).and_then(|()| fs.copy_range(source, (Ino(to.0), to_offset), len)),
            self.refusals.guard(Ino(to.0), to_offset, len, |result| written(reply, result)),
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
