//! An inode without its bytes and entries. These types are part of the disk format and of streams.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::meta::{Attrs, Ino, Inode, NewBody, RangeMap, Time};

/// What it takes to make an inode again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub generation: u32,
    pub born: Time,
    pub attrs: Attrs,
    pub body: NewBody,
    pub xattrs: Option<Arc<BTreeMap<Bytes, Bytes>>>,
}

/// That, and what follows from the entries and extents.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Facts {
    pub description: Description,
    pub links: u32,
    /// Bytes that are not holes.
    pub stored: u64,
    /// These two are for a directory.
    pub parent: Ino,
    pub subdirectories: u32,
}

impl Description {
    /// Whether its mode and its body agree.
    pub fn is_consistent(&self) -> bool {
        self.body.fits(self.attrs.mode)
    }

    pub fn of(inode: &Inode) -> Description {
        let Inode { generation, born, attrs, .. } = *inode;
        Description { generation, born, attrs, body: inode.new_body(), xattrs: inode.xattrs.clone() }
    }

    pub fn is_directory(&self) -> bool {
        self.body == NewBody::Directory
    }

    pub fn file_size(&self) -> Option<u64> {
        match self.body {
            NewBody::File { size } => Some(size),
            _ => None,
        }
    }

    pub fn all_xattrs(&self) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        self.xattrs.iter().flat_map(|xattrs| xattrs.iter())
    }

    /// Whether both describe one inode, and not two that have had the same number. There is only one root.
    pub fn is_same_inode(&self, other: &Description, ino: Ino) -> bool {
        let has_same_body = self.body == other.body || self.file_size().and(other.file_size()).is_some();
        let has_same_type = (self.attrs.mode ^ other.attrs.mode) & libc::S_IFMT == 0;
        let has_same_birth = (self.generation, self.born) == (other.generation, other.born);
        has_same_body && has_same_type && (has_same_birth || ino == Ino::ROOT)
    }

    /// The bytes of its link target and extended attributes, when encoded.
    pub fn text_len(&self) -> u64 {
        let target = if let NewBody::Symlink(target) = &self.body { target.len() } else { 0 };
        (target + self.all_xattrs().map(|(name, value)| 8 + name.len() + value.len()).sum::<usize>()) as u64
    }
}

impl Facts {
    pub fn of(inode: &Inode) -> Facts {
        Facts {
            description: Description::of(inode),
            links: inode.links,
            stored: inode.extents().map_or(0, RangeMap::bytes),
            parent: inode.directory().map_or(Ino(0), |directory| directory.parent),
            subdirectories: inode.directory().map_or(0, |directory| directory.subdirectories),
        }
    }
}
