//! How a disk is doing.

use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use crate::disk::{Reason, UNREACHABLE};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Online,
    /// Still serves reads.
    Unwritable(Reason),
    Missing(Reason),
    Failed(Reason),
}

impl From<io::Error> for Health {
    /// The health of a disk that could not be looked at.
    fn from(error: io::Error) -> Health {
        match (error.kind(), error.raw_os_error()) {
            (ErrorKind::NotFound, Some(_)) => Health::Missing(Reason::other("its directory is not there")),
            (ErrorKind::NotFound | UNREACHABLE, None) => Health::Missing(Reason::of(&error)),
            _ => Health::Failed(Reason::of(&error)),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errors {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}
