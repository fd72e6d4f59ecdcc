//! Extended attributes.

use bytes::Bytes;

use super::past::Past;
use super::{Fs, FsError, Result, acl};
use crate::meta::{Attrs, COMPRESSION_XATTR, Ino, Op, Time, are_fit_xattrs};
use crate::store::Cost;

#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    pub must_be_new: bool,
    pub must_exist: bool,
    /// An ACL set by someone outside the file's group costs it its setgid bit.
    pub clears_setgid: bool,
}

fn check_namespace(name: &[u8]) -> Result<()> {
    match [&b"user."[..], b"trusted.", b"security."].iter().find_map(|prefix| name.strip_prefix(*prefix)) {
        Some([]) => Err(FsError::Invalid),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(FsError::Unsupported),
        _ => Ok(()),
    }
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes> {
        // Not `Unsupported` for a foreign name: `ls` takes that to mean that no file here has an ACL.
        let files = self.store.files();
        let value = match Past::of(files.tree(), ino)? {
            Some(past) => past.xattrs().find(|xattr| xattr.0 == name).map(|xattr| xattr.1.clone()),
            None => files.inode(ino)?.xattr(name).cloned(),
        };
        value.ok_or(FsError::NoAttribute)
    }

    /// The names, each followed by a zero byte. Only a caller who `is_privileged` sees trusted ones.
    pub fn xattr_names(&self, ino: Ino, is_privileged: impl FnOnce() -> bool) -> Result<Vec<u8>> {
        let files = self.store.files();
        let mut names: Vec<Bytes> = match Past::of(files.tree(), ino)? {
            Some(past) => past.xattrs().map(|xattr| xattr.0.clone()).collect(),
            None => files.inode(ino)?.all_xattrs().map(|xattr| xattr.0.clone()).collect(),
        };
        drop(files);
        let is_trusted = |name: &Bytes| name.starts_with(b"trusted.");
        if names.iter().any(is_trusted) && !is_privileged() {
            names.retain(|name| !is_trusted(name));
        }
        Ok(names.iter().flat_map(|name| name.iter().copied().chain([0])).collect())
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        check_namespace(name)?;
        // A misspelt value would leave the files compressed without a word.
        if name == COMPRESSION_XATTR && value != b"off" && value != b"on" {
            return Err(FsError::Invalid);
        }
        self.mutate(&[ino], Cost::Both { data: 0, weight: (name.len() + value.len()) as u64 }, |files| {
            let inode = files.inode(ino)?;
            let others = inode.all_xattrs().filter(|xattr| xattr.0 != name);
            let fits =
                are_fit_xattrs(others.map(|(name, value)| (&name[..], &value[..])).chain([(name, value)]));
            match inode.xattr(name) {
                Some(_) if how.must_be_new => return Err(FsError::Exists),
                None if how.must_exist => return Err(FsError::NoAttribute),
                _ if !fits => return Err(FsError::NO_SPACE),
                _ => {}
            }
            let mut stored = Some(Bytes::copy_from_slice(value));
            if name == acl::ACCESS {
                let kept = inode.attrs.mode & !0o777 & !if how.clears_setgid { libc::S_ISGID } else { 0 };
                let attrs =
                    Attrs { mode: kept | acl::mode_of(value).ok_or(FsError::Invalid)?, ..inode.attrs };
                files.record(Op::Attrs { ino, attrs });
                stored.take_if(|acl| acl::is_plain(acl));
            }
            files.record(Op::Xattr { ino, name: Bytes::copy_from_slice(name), value: stored });
            files.mark_changed(ino, Time::now());
            Ok(())
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_namespace(name)?;
        self.mutate(&[ino], Cost::Nothing, |files| {
            if files.inode(ino)?.xattr(name).is_none() {
                return if name == acl::ACCESS || name == acl::DEFAULT {
                    Ok(())
                } else {
                    Err(FsError::NoAttribute)
                };
            }
            files.record(Op::Xattr { ino, name: Bytes::copy_from_slice(name), value: None });
            files.mark_changed(ino, Time::now());
            Ok(())
        })
    }
}
