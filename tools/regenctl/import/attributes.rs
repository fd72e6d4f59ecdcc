//! What a file has beside its bytes.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{self, AtFlags, CWD, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::node::Node;

/// On a folder that an import has not finished. It holds what the folder is to have in the end.
pub const MARKER: &str = "user.regenfs.import";
/// The kernel's limit for a value, and for a list of names.
const MAX_XATTR: usize = 64 << 10;
const ACLS: &[u8] = b"system.posix_acl_";
/// These belong to the filesystem or to the machine's policy. XFS shows each ACL a second time.
const NOT_OF_THE_FILE: [&str; 4] = ["security.selinux", "btrfs.", "trusted.SGI_ACL_", "user.mergerfs."];

pub struct Attributes {
    pub mode: u32,
    owner: (u32, u32),
    pub times: Timestamps,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub fn times_of(node: &Node) -> Timestamps {
    let time = |tv_sec: i64, nanoseconds: i64| Timespec { tv_sec, tv_nsec: nanoseconds as _ };
    Timestamps {
        last_access: time(node.facts.atime(), node.facts.atime_nsec()),
        last_modification: time(node.facts.mtime(), node.facts.mtime_nsec()),
    }
}

pub fn set_times(node: &Node, times: &Timestamps) -> io::Result<()> {
    Ok(fs::utimensat(CWD, node.path(), times, AtFlags::empty())?)
}

fn xattr_names(node: &Node) -> io::Result<Vec<Vec<u8>>> {
    let mut list = Vec::with_capacity(MAX_XATTR);
    match fs::listxattr(node.path(), rustix::buffer::spare_capacity(&mut list)) {
        Err(Errno::NOTSUP) => return Ok(Vec::new()),
        result => result?,
    };
    let is_its_own = |name: &&[u8]| {
        !name.is_empty()
            && *name != MARKER.as_bytes()
            && !NOT_OF_THE_FILE.iter().any(|start| name.starts_with(start.as_bytes()))
    };
    Ok(list.split(|&byte| byte == 0).filter(is_its_own).map(<[u8]>::to_vec).collect())
}

pub fn xattr(node: &Node, name: &[u8]) -> io::Result<Vec<u8>> {
    let mut value = Vec::with_capacity(MAX_XATTR);
    fs::getxattr(node.path(), name, rustix::buffer::spare_capacity(&mut value))?;
    Ok(value)
}

impl Attributes {
    pub fn of(node: &Node) -> io::Result<Attributes> {
        let with_value = |name: Vec<u8>| xattr(node, &name).map(|value| (name, value));
        Ok(Attributes {
            mode: if node.facts.is_symlink() { 0 } else { node.facts.mode() & 0o7777 },
            owner: (node.facts.uid(), node.facts.gid()),
            times: times_of(node),
            xattrs: xattr_names(node)?.into_iter().map(with_value).collect::<io::Result<_>>()?,
        })
    }

    /// A change of owner clears capabilities and the setuid bit, and an ACL may take away the right to set the others.
    pub fn give_to(&self, node: &Node) -> io::Result<()> {
        if self.owner != (node.facts.uid(), node.facts.gid()) {
            fs::chownat(
                node,
                "",
                Some(Uid::from_raw(self.owner.0)),
                Some(Gid::from_raw(self.owner.1)),
                AtFlags::EMPTY_PATH,
            )?;
        }
        for inherited in xattr_names(node)?
            .iter()
            .filter(|name| name.starts_with(ACLS) && !self.xattrs.contains_key(*name))
        {
            fs::removexattr(node.path(), &inherited[..])?;
        }
        let (acls, others): (Vec<_>, Vec<_>) =
            self.xattrs.iter().partition(|(name, _)| name.starts_with(ACLS));
        for (name, value) in others.into_iter().chain(acls) {
            fs::setxattr(node.path(), &name[..], value, XattrFlags::empty())?;
        }
        if !node.facts.is_symlink() {
            fs::chmod(node.path(), Mode::from_raw_mode(self.mode))?;
        }
        set_times(node, &self.times)
    }

    /// What `other` lacks of these. When it was last read does not count.
    pub fn difference(&self, other: &Attributes) -> Option<&'static str> {
        let differences = [
            (self.owner != other.owner, "another owner"),
            (self.mode != other.mode, "another mode"),
            (self.times.last_modification != other.times.last_modification, "another time"),
            (self.xattrs != other.xattrs, "other extended attributes or ACLs"),
        ];
        differences.into_iter().find(|difference| difference.0).map(|difference| difference.1)
    }
}
