//! Names: lookup, creation, links, removal and rename.
//!
//! Permissions are the kernel's business. Every [`Stat`] returned from here
//! carries one reference, which [`Fs::forget`] gives back.

use bytes::Bytes;

use super::attributes::stat_of;
use super::numbers::is_in_folder;
use super::past::{self, Past};
use super::{Fs, FsError, Result, Stat, acl, borders};
use crate::meta::{
    Attrs, COMPRESSION_XATTR, Directory, Ino, MAX_NAME, NewBody, Op, Time, is_fit_name, is_fit_target,
};
use crate::store::{Cost, Files};

/// The data bytes that a new name or inode is charged as, so that a full pool refuses it.
pub const NAME_COST: u64 = 4096;
const MAX_LINKS: u32 = i32::MAX as u32;

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub umask: u32,
}

/// What to create.
#[derive(Clone, Copy, Debug)]
pub enum Node<'a> {
    /// The type is in `mode`; `device` counts for device nodes.
    Plain {
        mode: u32,
        device: u32,
    },
    Symlink(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
    /// Leaves a character device 0:0 behind, for overlay filesystems.
    Whiteout {
        replace: bool,
    },
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        return Err(FsError::NameTooLong);
    }
    if is_fit_name(name) { Ok(()) } else { Err(FsError::Invalid) }
}

pub(super) fn directory_of(files: &Files, ino: Ino) -> Result<&Directory> {
    files.inode(ino)?.directory().ok_or(FsError::NotDirectory)
}

fn entry_at(files: &Files, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
    check_name(name)?;
    Ok(directory_of(files, directory)?.get(name))
}

/// What is at a name that is about to be given, in a directory that can take it.
fn target_at(files: &Files, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
    let entry = entry_at(files, directory, name)?;
    match files.inode(directory)?.links {
        0 => Err(FsError::NotFound),
        _ if directory_of(files, directory)?.is_full() => Err(FsError::NO_SPACE),
        _ => Ok(entry),
    }
}

/// Gives the entry's cookie.
fn add_entry(files: &mut Files, directory: Ino, name: &[u8], ino: Ino) -> u64 {
    let cookie = files.tree().directory(directory).map_or(0, Directory::next_cookie);
    files.record(Op::Link { directory, name: Bytes::copy_from_slice(name), ino, cookie });
    cookie
}

fn remove_entry(files: &mut Files, directory: Ino, name: &[u8]) {
    files.record(Op::Unlink { directory, name: Bytes::copy_from_slice(name) });
}

/// Makes an inode that belongs in `parent` but has no name yet.
fn create_inode(files: &mut Files, parent: Ino, node: Node, caller: Caller, now: Time) -> Result<Ino> {
    let (mut mode, body) = match node {
        Node::Symlink(target) if !is_fit_target(target) => return Err(FsError::NameTooLong),
        Node::Symlink(target) => (libc::S_IFLNK | 0o777, NewBody::Symlink(Bytes::copy_from_slice(target))),
        Node::Plain { mode, device } => match mode & libc::S_IFMT {
            libc::S_IFREG => (mode, NewBody::File { size: 0 }),
            libc::S_IFDIR => (mode, NewBody::Directory),
            libc::S_IFCHR | libc::S_IFBLK => (mode, NewBody::Special(device)),
            libc::S_IFIFO | libc::S_IFSOCK => (mode, NewBody::Special(0)),
            _ => return Err(FsError::Invalid),
        },
    };
    let lineage = borders::lineage_in(files, parent);
    let parent = files.inode(parent)?;
    let is_directory = matches!(body, NewBody::Directory);
    let inherits_group = parent.attrs.mode & libc::S_ISGID != 0;
    let gid = if inherits_group { parent.attrs.gid } else { caller.gid };
    mode |= if inherits_group && is_directory { libc::S_ISGID } else { 0 };
    let mut xattrs = match node {
        Node::Symlink(_) => Vec::new(),
        Node::Plain { .. } => acl::inherit(parent.xattr(acl::DEFAULT), &mut mode, caller.umask),
    };
    let has_bytes_below = is_directory || matches!(body, NewBody::File { .. });
    xattrs.extend(
        parent
            .xattr(COMPRESSION_XATTR)
            .filter(|_| has_bytes_below)
            .map(|value| (COMPRESSION_XATTR, value.clone())),
    );
    let ino = files.tree().next_ino;
    let generation = files.generation();
    let attrs = Attrs { mode, uid: caller.uid, gid, atime: now, mtime: now, ctime: now };
    files.record(Op::creating(lineage, ino, generation, now, attrs, body));
    for (name, value) in xattrs {
        files.record(Op::Xattr { ino, name: Bytes::from_static(name), value: Some(value) });
    }
    Ok(ino)
}

fn check_removable(files: &Files, ino: Ino, as_directory: bool) -> Result<()> {
    match (files.inode(ino)?.directory(), as_directory) {
        (Some(_), false) => Err(FsError::IsDirectory),
        (None, true) => Err(FsError::NotDirectory),
        (Some(directory), true) if !directory.is_empty() => Err(FsError::NotEmpty),
        _ => borders::check_not_a_dataset(files, ino),
    }
}

impl Fs {
    fn referenced(&self, files: &Files, ino: Ino) -> Result<Stat> {
        let stat = stat_of(files, ino)?;
        self.references.add(ino);
        Ok(stat)
    }

    pub fn evict_if_unused(&self, files: &mut Files, ino: Ino) {
        // The orphans of a replica are waiting for the rest of a stream.
        if files.tree().orphans.contains(&ino)
            && !files.tree().snapshots.is_replica()
            && !self.references.any_to(ino)
        {
            files.evict(ino);
        }
    }

    pub(super) fn entry_in(&self, files: &Files, directory: Ino, name: &[u8]) -> Result<Ino> {
        let found = match (Past::of(files.tree(), directory)?, name) {
            _ if name.len() > MAX_NAME => Err(FsError::NameTooLong),
            (Some(_), b".") => Ok(directory),
            (Some(past), _) => past.lookup(name),
            (None, b".") if files.inode(directory)?.links == 0 && !self.references.any_to(directory) => {
                Err(FsError::STALE)
            }
            (None, b".") => Ok(directory),
            (None, b"..") => Ok(directory_of(files, directory)?.parent),
            (None, _) => entry_at(files, directory, name)?.ok_or(FsError::NotFound),
        };
        match self.folder_at(files.tree(), directory, name) {
            Some(folder) if found == Err(FsError::NotFound) => Ok(folder),
            _ => found,
        }
    }

    /// What is at a name that is about to be taken away.
    fn movable_at(&self, files: &Files, directory: Ino, name: &[u8]) -> Result<Ino> {
        check_name(name)?;
        Some(self.entry_in(files, directory, name)?)
            .filter(|&ino| !is_in_folder(ino))
            .ok_or(FsError::READ_ONLY)
    }

    /// `.` and `..` work too, which is how the kernel reopens a file handle.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Stat> {
        let files = &*self.store.files();
        let ino = match self.entry_in(files, directory, name) {
            // A deleted folder has no names, and its handle stays stale.
            Err(FsError::STALE)
                if !matches!(name, b"." | b"..") && self.visited.folder(directory).is_some() =>
            {
                return Err(FsError::NotFound);
            }
            found => found?,
        };
        let stat = self.referenced(files, ino)?;
        if past::check_present(files, &[ino]).is_err() {
            self.visited.add(directory, name, &stat);
        }
        Ok(stat)
    }

    pub fn forget(&self, ino: Ino, references: u64) {
        self.visited.give_back(ino, references);
        if self.references.give_back(ino, references) && self.store.tree().orphans.contains(&ino) {
            self.store.admission.change_in_passing(|files| self.evict_if_unused(files, ino));
        }
    }

    /// Drops every reference, when the kernel has let go of the mount.
    pub fn forget_all(&self) {
        let held: Vec<Ino> = self.store.tree().orphans.iter().copied().collect();
        held.into_iter().for_each(|ino| self.forget(ino, u64::MAX));
    }

    /// Creates a file, directory, link or special file. Without a name it is a temporary file.
    pub fn create(&self, directory: Ino, name: Option<&[u8]>, node: Node, caller: Caller) -> Result<Stat> {
        self.mutate(&[directory], Cost::Data(NAME_COST), |files| {
            if name.map(|name| target_at(files, directory, name)).transpose()?.flatten().is_some() {
                return Err(FsError::Exists);
            }
            let now = Time::now();
            let ino = create_inode(files, directory, node, caller, now)?;
            if let Some(name) = name {
                add_entry(files, directory, name, ino);
                files.mark_modified(directory, now);
            }
            self.referenced(files, ino)
        })
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Stat> {
        self.mutate(&[directory], Cost::Data(NAME_COST), |files| {
            if is_in_folder(ino) {
                return Err(FsError::CrossDevice);
            }
            match (target_at(files, directory, name)?, files.inode(ino)?) {
                (Some(_), _) => return Err(FsError::Exists),
                (_, inode) if inode.directory().is_some() => return Err(FsError::NotPermitted),
                (_, inode) if inode.links >= MAX_LINKS => return Err(FsError::TooManyLinks),
                _ => borders::admit_link(files, ino, directory)?,
            }
            let now = Time::now();
            add_entry(files, directory, name, ino);
            files.mark_modified(directory, now);
            files.mark_changed(ino, now);
            // A temporary file is linked once it is complete, so its name must not come first.
            files.require(ino);
            self.referenced(files, ino)
        })
    }

    /// `unlink`, or `rmdir` if `as_directory`.
    pub fn remove(&self, directory: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        self.mutate(&[directory], Cost::Nothing, |files| {
            let ino = self.movable_at(files, directory, name)?;
            check_removable(files, ino, as_directory)?;
            let now = Time::now();
            remove_entry(files, directory, name);
            files.mark_modified(directory, now);
            files.mark_changed(ino, now);
            self.evict_if_unused(files, ino);
            Ok(())
        })
    }

    /// Gives the directories that have another parent now.
    pub fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        caller: Caller,
    ) -> Result<Vec<Ino>> {
        let grows = to.1.len() > from.1.len() || matches!(how, Rename::Whiteout { .. });
        self.mutate(&[from.0, to.0], if grows { Cost::SLIGHT } else { Cost::Prepaid }, |files| {
            let moved = self.movable_at(files, from.0, from.1)?;
            let other = target_at(files, to.0, to.1)?;
            if other.is_none() && self.entry_in(files, to.0, to.1).is_ok_and(is_in_folder) {
                return Err(FsError::READ_ONLY);
            }
            match (other, how) {
                (None, Rename::Exchange) => return Err(FsError::NotFound),
                (Some(_), Rename::NoReplace | Rename::Whiteout { replace: false }) => {
                    return Err(FsError::Exists);
                }
                (Some(other), _) if other == moved => return Ok(Vec::new()),
                _ if files.tree().is_within(to.0, moved) => return Err(FsError::Invalid),
                (Some(other), Rename::Exchange) if files.tree().is_within(from.0, other) => {
                    return Err(FsError::Invalid);
                }
                (Some(_), Rename::Exchange) => _ = target_at(files, from.0, from.1)?,
                (Some(other), _) => check_removable(files, other, files.inode(moved)?.directory().is_some())?,
                (None, _) => {}
            }
            let mut datasets = Vec::from_iter(borders::plan_move(files, moved, from.0, to.0)?);
            if let (Some(other), Rename::Exchange) = (other, how) {
                datasets.extend(borders::plan_move(files, other, to.0, from.0)?);
            }
            let now = Time::now();
            let left_behind = match how {
                Rename::Exchange => other,
                Rename::Whiteout { .. } => Some(create_inode(
                    files,
                    from.0,
                    Node::Plain { mode: libc::S_IFCHR, device: 0 },
                    caller,
                    now,
                )?),
                Rename::Replace | Rename::NoReplace => None,
            };
            let cookie_at = |place: (Ino, &[u8])| files.tree().directory(place.0)?.cookie_of(place.1);
            let arrivals = [(to, cookie_at(to), Some(moved)), (from, cookie_at(from), left_behind)];
            remove_entry(files, from.0, from.1);
            other.inspect(|_| remove_entry(files, to.0, to.1));
            let mut reparented = Vec::new();
            for ((directory, name), old_cookie, ino) in arrivals {
                if let Some(ino) = ino {
                    let cookie = add_entry(files, directory, name, ino);
                    old_cookie.inspect(|&old| self.listings.renew(directory, old, cookie));
                    // The commit that has the new name must have the bytes too.
                    files.require(ino);
                    if from.0 != to.0 && files.tree().directory(ino).is_some() {
                        reparented.push(ino);
                    }
                }
                files.mark_modified(directory, now);
            }
            for ino in [moved].into_iter().chain(other) {
                files.mark_changed(ino, now);
                self.evict_if_unused(files, ino);
            }
            datasets.into_iter().for_each(|record| borders::record_move(files, record));
            Ok(reparented)
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let body = {
            let files = self.store.files();
            match Past::of(files.tree(), ino)? {
                Some(past) => past.body().clone(),
                None => files.inode(ino)?.new_body(),
            }
        };
        let NewBody::Symlink(target) = body else { return Err(FsError::Invalid) };
        self.note_access(ino);
        Ok(target.to_vec())
    }
}
