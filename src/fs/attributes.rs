//! Modes, owners, times and sizes.

use bytes::Bytes;

use super::data::file_size;
use super::past::{self, Past};
use super::{Atime, Fs, FsError, Result, acl};
use crate::meta::{Attrs, Body, Ino, MAX_FILE_SIZE, Op, Time};
use crate::store::{Cost, Files};

pub(super) const CAPABILITY: &[u8] = b"security.capability";
pub(super) const DIRECTORY_SIZE: u64 = 4096;
const DAY: i64 = 24 * 60 * 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub ino: Ino,
    pub generation: u32,
    pub attrs: Attrs,
    pub born: Time,
    pub links: u32,
    pub size: u64,
    /// Bytes that are not holes.
    pub stored: u64,
    pub device: u32,
}

impl Stat {
    pub fn is_directory(&self) -> bool {
        self.attrs.mode & libc::S_IFMT == libc::S_IFDIR
    }

    /// Whether it is a regular file that has a size, and nothing stored.
    pub fn is_one_hole(&self) -> bool {
        self.stored == 0 && self.size > 0 && self.attrs.mode & libc::S_IFMT == libc::S_IFREG
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Whether the caller is one whose changes cost a file its setuid and setgid bits.
    pub unprivileged: bool,
}

/// Setgid without group execute marks no privilege, and stays.
fn without_set_id(mode: u32) -> u32 {
    mode & !(libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 })
}

pub(super) fn stat_of(files: &Files, ino: Ino) -> Result<Stat> {
    if let Some(past) = Past::of(files.tree(), ino)? {
        // Under the number that was asked for, which an old file handle has in the wide form.
        return Ok(Stat { ino, ..past.stat()? });
    }
    let inode = files.inode(ino)?;
    let generation = inode.generation;
    let attrs = inode.attrs;
    let born = inode.born;
    let links = inode.links;
    let size = inode.size;
    let mut stat = Stat { ino, generation, attrs, born, links, size, stored: 0, device: 0 };
    match &inode.body {
        Body::File(extents) => stat.stored = extents.bytes(),
        Body::Directory(directory) => {
            stat.links = if links == 0 { 0 } else { directory.subdirectories.saturating_add(2) };
            stat.size = DIRECTORY_SIZE;
        }
        Body::Special(device) => stat.device = *device,
        Body::Symlink(_) => {}
    }
    if let unwritten @ 1.. = files.unwritten_len(ino) {
        stat.size = files.size(ino)?;
        stat.stored = (stat.stored + unwritten).min(stat.size);
    }
    if let Some(time) = files.write_time(ino) {
        stat.attrs.mtime = time;
        stat.attrs.ctime = time;
    }
    stat.attrs.atime = files.access_time(ino).unwrap_or(attrs.atime);
    Ok(stat)
}

fn drop_capability(files: &mut Files, ino: Ino) {
    if files.tree().inode(ino).is_some_and(|inode| inode.xattr(CAPABILITY).is_some()) {
        files.record(Op::Xattr { ino, name: Bytes::from_static(CAPABILITY), value: None });
    }
}

impl Fs {
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        let found = stat_of(&self.store.files(), ino);
        match found {
            Err(FsError::STALE) => {
                let last = self.visited.folder(ino).ok_or(FsError::STALE)?;
                Ok(Stat { links: 0, ..last })
            }
            _ => found,
        }
    }

    pub fn change(&self, ino: Ino, changes: Changes) -> Result<Stat> {
        let cost = match changes.size {
            Some(size) if self.store.tree().cut_splits_old_values(ino, size) => Cost::SLIGHT,
            Some(_) => Cost::Nothing,
            None => Cost::Prepaid,
        };
        self.mutate(&[ino], cost, |files| {
            let now = Time::now();
            let mut attrs = stat_of(files, ino)?.attrs;
            if let Some(size) = changes.size {
                file_size(files, ino)?;
                files.resize(ino, Some(size).filter(|&size| size <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)?);
                attrs.mtime = now;
            }
            let new_owner = changes.uid.is_some() || changes.gid.is_some();
            if files.inode(ino)?.directory().is_none() {
                if new_owner || changes.size.is_some() {
                    drop_capability(files, ino);
                }
                if new_owner || changes.unprivileged {
                    attrs.mode = without_set_id(attrs.mode);
                }
            }
            if let Some(mode) = changes.mode {
                attrs.mode = attrs.mode & libc::S_IFMT | mode & 0o7777;
                if let Some(value) =
                    files.inode(ino)?.xattr(acl::ACCESS).and_then(|acl| acl::with_mode(acl, mode))
                {
                    files.record(Op::Xattr {
                        ino,
                        name: Bytes::from_static(acl::ACCESS),
                        value: Some(value),
                    });
                }
            }
            let uid = changes.uid.unwrap_or(attrs.uid);
            let gid = changes.gid.unwrap_or(attrs.gid);
            let atime = changes.atime.unwrap_or(attrs.atime);
            let mtime = changes.mtime.unwrap_or(attrs.mtime);
            files.record_write_time(ino);
            files.record_access_time(ino);
            files.record(Op::Attrs {
                ino,
                attrs: Attrs { mode: attrs.mode, uid, gid, atime, mtime, ctime: now },
            });
            stat_of(files, ino)
        })
    }

    /// Takes from a file what a write must: its capabilities and, if the writer
    /// `is_unprivileged`, its setuid and setgid bits. Tells whether its mode changed.
    pub fn drop_privileges(&self, ino: Ino, is_unprivileged: impl FnOnce() -> bool) -> Result<bool> {
        let (mode, has_capability) = {
            let files = self.store.files();
            past::check_present(&files, &[ino])?;
            files.inode(ino).map(|inode| (inode.attrs.mode, inode.xattr(CAPABILITY).is_some()))?
        };
        if has_capability {
            self.mutate(&[ino], Cost::Nothing, |files| {
                drop_capability(files, ino);
                Ok(())
            })?;
        }
        let loses_bits = without_set_id(mode) != mode && is_unprivileged();
        if loses_bits {
            self.change(ino, Changes { unprivileged: true, ..Changes::default() })?;
        }
        Ok(loses_bits)
    }

    /// Updates the access time, as far as the mount's options ask for that.
    pub fn note_access(&self, ino: Ino) {
        let fs_options = self.fs_options();
        if fs_options.atime == Atime::Never || !self.store.is_writable() {
            return;
        }
        let atime = Time::now();
        let is_stale = |attrs: Attrs| {
            (attrs.atime <= attrs.mtime.min(atime) && attrs.mtime <= atime)
                || attrs.atime <= attrs.ctime
                || attrs.atime.seconds < atime.seconds - DAY
        };
        let due = |Stat { attrs, .. }: Stat| {
            let is_exempt = fs_options.nodiratime && attrs.mode & libc::S_IFMT == libc::S_IFDIR;
            !is_exempt && (fs_options.atime == Atime::Always || is_stale(attrs))
        };
        let is_due = {
            let files = self.store.files();
            past::check_present(&files, &[ino]).is_ok() && stat_of(&files, ino).is_ok_and(due)
        };
        if is_due {
            self.store.admission.change_in_passing(|files| files.note_access(ino, atime));
        }
    }
}
