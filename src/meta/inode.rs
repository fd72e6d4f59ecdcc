//! Inodes and extents.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::datasets::LineageId;
use super::{Directory, NewBody, Piece, RangeMap};
use crate::segment::SegmentId;

pub const MAX_NAME: usize = 255;
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// For one inode. The first is the longest list of names that the kernel can return.
const MAX_XATTR_NAMES: usize = 64 << 10;
const MAX_XATTR_VALUES: usize = 1 << 20;
/// These two are the kernel's.
const MAX_XATTR_VALUE: usize = 64 << 10;
const MAX_TARGET: usize = 4095;

fn is_text(text: &[u8], most: usize) -> bool {
    (1..=most).contains(&text.len()) && !text.contains(&0)
}

/// Whether a symlink can have this target. A mount takes just what a replica does.
pub fn is_fit_target(target: &[u8]) -> bool {
    is_text(target, MAX_TARGET)
}

/// The same for all extended attributes of an inode, each a name and a value.
pub fn are_fit_xattrs<'a>(mut xattrs: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> bool {
    let (mut names, mut values) = (0, 0);
    xattrs.all(|(name, value)| {
        names += name.len() + 1;
        values += value.len();
        is_text(name, MAX_NAME)
            && value.len() <= MAX_XATTR_VALUE
            && names <= MAX_XATTR_NAMES
            && values <= MAX_XATTR_VALUES
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
}

/// Packed, because every inode holds four.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

#[cfg(test)]
thread_local!(static SIMULATED: std::cell::Cell<Option<i64>> = const { std::cell::Cell::new(None) });

impl Time {
    pub fn now() -> Time {
        // Times are in the journal, so a simulated run replays only with a clock of its own.
        #[cfg(test)]
        if let Some(seconds) = SIMULATED.get() {
            SIMULATED.set(Some(seconds + 1));
            return Time { seconds, nanos: 0 };
        }
        SystemTime::now().into()
    }

    #[cfg(test)]
    pub fn skip(seconds: i64) {
        SIMULATED.set(SIMULATED.get().map(|now| now + seconds));
    }

    /// From now on, the time on this thread is a second later at every look.
    #[cfg(test)]
    pub fn simulate() {
        SIMULATED.set(Some(1_000_000));
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| -(before.duration().as_nanos() as i128), |d| d.as_nanos() as i128);
        Time {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attrs {
    /// The type and permission bits of `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

/// A range of a segment's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub segment: SegmentId,
    pub at: u32,
    pub len: u32,
}

impl Extent {
    pub fn range(&self) -> Range<usize> {
        self.at as usize..self.at as usize + self.len as usize
    }
}

impl Piece for Extent {
    fn size(&self) -> u64 {
        self.len.into()
    }

    fn part(&self, range: Range<u64>) -> Extent {
        Extent {
            segment: self.segment,
            at: self.at + range.start as u32,
            len: (range.end - range.start) as u32,
        }
    }

    fn joined(&self, next: &Extent) -> Option<Extent> {
        (self.segment == next.segment && self.at + self.len == next.at)
            .then(|| Extent { len: self.len + next.len, ..*self })
    }
}

#[derive(Clone)]
pub enum Body {
    /// What the extents leave out is a hole.
    File(RangeMap<Extent>),
    Directory(Arc<Directory>),
    Symlink(Arc<[u8]>),
    /// A device with its number, a FIFO or a socket.
    Special(u32),
}

#[derive(Clone)]
pub struct Inode {
    pub attrs: Attrs,
    pub born: Time,
    /// The epoch that made it. A crash may hand its number out again, but not with this.
    pub generation: u32,
    /// Directory entries that name it.
    pub links: u32,
    pub lineage: LineageId,
    pub size: u64,
    pub body: Body,
    pub xattrs: Option<Arc<BTreeMap<Bytes, Bytes>>>,
}

impl Inode {
    pub fn extents(&self) -> Option<&RangeMap<Extent>> {
        match &self.body {
            Body::File(extents) => Some(extents),
            _ => None,
        }
    }

    pub fn new_body(&self) -> NewBody {
        match &self.body {
            Body::File(_) => NewBody::File { size: self.size },
            Body::Directory(_) => NewBody::Directory,
            Body::Symlink(target) => NewBody::Symlink(Bytes::copy_from_slice(target)),
            Body::Special(device) => NewBody::Special(*device),
        }
    }

    /// Whether it has more extents than writing it in one go would give it.
    pub fn may_be_fragmented(&self) -> bool {
        self.extents().is_some_and(|extents| extents.count() as u64 > 2 + extents.bytes() / (4 << 20))
    }

    pub fn directory(&self) -> Option<&Directory> {
        match &self.body {
            Body::Directory(directory) => Some(directory),
            _ => None,
        }
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&Bytes> {
        self.xattrs.as_ref()?.get(name)
    }

    pub fn all_xattrs(&self) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        self.xattrs.iter().flat_map(|xattrs| xattrs.iter())
    }
}
