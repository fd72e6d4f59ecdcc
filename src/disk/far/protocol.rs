//! What the two ends say. Each message is a number, one of these, and a body. docs/far-disks.md has the rules.
//!
//! Variants and fields are only ever added under a new version.

use std::io::{self, ErrorKind};
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::address::harmless;
use crate::disk::sum::SumOrder;
use crate::disk::{Access, Fingerprint};

pub const VERSIONS: RangeInclusive<u16> = 1..=1;

/// The longest file of a pool.
pub const MAX_BODY: usize = 256 << 20;
/// The requests that are not answered yet, and the bytes of their bodies.
pub const MAX_REQUESTS: usize = 48;
pub const MAX_BODIES: usize = MAX_BODY;
pub const MAX_LOGS: usize = 16;
/// A listing, or a batch of removals.
pub const MAX_NAMES: usize = 2 << 20;
pub const MAX_NAMES_LEN: usize = 64 << 20;
const MAX_WORDS: usize = 400;

#[derive(Clone, Copy)]
pub struct Timing {
    /// Each end says that it is alive when it has had nothing to say for this long.
    pub beat: Duration,
    /// The near end connects again after this much silence.
    pub near_limit: Duration,
    /// The far end gives the disk up. The next mount waits longer than this for a lock.
    pub far_limit: Duration,
    /// For how long a request goes on trying.
    pub patience: Duration,
}

pub const TIMING: Timing = Timing {
    beat: Duration::from_secs(3),
    near_limit: Duration::from_secs(15),
    far_limit: Duration::from_secs(20),
    patience: Duration::from_secs(60),
};

/// Who asks for a lock. Of one holder, a later turn ends the earlier ones.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Holder {
    pub id: u32,
    pub turn: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The body of these is a path.
    Open,
    TryOut,
    Prepare,
    IsOnBlankFilesystem,
    Close,
    Space,
    Lock(Holder),
    Unlock,
    Read(String, Range<u64>, Access),
    Sum(String, SumOrder),
    Fingerprint(String),
    List(String),
    Flush(String),
    /// These need the lock.
    Put {
        name: String,
        is_vital: bool,
    },
    /// The body has names.
    Remove,
    StartLog(String),
    Append {
        name: String,
        at: u64,
    },
    EndLog(String),
}

/// [`crate::disk::Space`] in the far machine's own numbers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FarSpace {
    pub total: u64,
    pub free: (u64, u64),
    pub doubtful: u64,
    /// Of the running kernel, whose device numbers follow.
    pub boot: u64,
    pub device: u64,
    pub filesystem: u64,
    pub place: (u64, u64),
}

/// A digest of the objects at the top of a disk. Those are its labels, which any other writer changes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// Not the end of a request, but a sign of its life.
    Receiving,
    Moving,
    Waiting,

    /// With what was read, summed or listed as its body.
    Done,
    Failed(Failure),
    Space(FarSpace),
    /// The disk is locked, or an object at its top was stored.
    Witness(Witness),
    /// It is locked by another, no blank filesystem, or a shard with a bad block.
    No,
    Fingerprint(Fingerprint),
    Appended {
        reserved: u64,
    },
}

/// The errors that mean something to a pool. Their numbers differ between processors.
const ERRNOS: [i32; 13] = [
    libc::ENOENT,
    libc::EIO,
    libc::ENOSPC,
    libc::EDQUOT,
    libc::EROFS,
    libc::EACCES,
    libc::EPERM,
    libc::EEXIST,
    libc::ENOTDIR,
    libc::EBADMSG,
    libc::EUCLEAN,
    libc::ENODATA,
    libc::EILSEQ,
];

/// No failure can pass for one of the link or of the settings, so a far end cannot stop a mount.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Failure {
    /// Its place in [`ERRNOS`].
    System(u8),
    NotFound(String),
    Other(String),
}

fn clipped(words: &str) -> String {
    words[..words.floor_char_boundary(MAX_WORDS)].to_owned()
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        match ERRNOS.iter().position(|&known| Some(known) == error.raw_os_error()) {
            Some(place) => Failure::System(place as u8),
            None if error.kind() == ErrorKind::NotFound => Failure::NotFound(clipped(&error.to_string())),
            None => Failure::Other(clipped(&error.to_string())),
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> io::Error {
        let shown = |words: String| harmless(clipped(&words).as_bytes());
        match failure {
            Failure::System(place) => match ERRNOS.get(usize::from(place)) {
                Some(&errno) => io::Error::from_raw_os_error(errno),
                None => io::Error::other("an unknown error"),
            },
            Failure::NotFound(words) => io::Error::new(ErrorKind::NotFound, shown(words)),
            Failure::Other(words) => io::Error::other(shown(words)),
        }
    }
}

/// Each ends with a zero byte.
pub fn join_names(names: &[String]) -> Vec<u8> {
    names.iter().flat_map(|name| name.bytes().chain([0])).collect()
}

pub fn split_names(body: &[u8]) -> io::Result<Vec<String>> {
    let names = str::from_utf8(body).ok().map(|text| text.split_terminator('\0'));
    match names {
        Some(names) if body.len() <= MAX_NAMES_LEN && names.clone().count() <= MAX_NAMES => {
            Ok(names.map(str::to_owned).collect())
        }
        _ => Err(io::Error::other("the names are too many, or no text")),
    }
}
