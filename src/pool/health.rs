//! How a disk is doing.

use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use crate::disk::UNREACHABLE;

pub const FULL: &str = "it is full";
pub const OUT_OF_INODES: &str = "it is out of inodes";
/// Followed by who uses it.
pub const IN_USE: &str = "it is in use by ";
pub const EMPTY: &str = "it is empty";
pub const BLANK_FILESYSTEM: &str = "a blank filesystem is in its place";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Online,
    /// Still serves reads.
    Unwritable(String),
    Missing(String),
    Failed(String),
}

impl From<io::Error> for Health {
    /// The health of a disk that could not be looked at.
    fn from(error: io::Error) -> Health {
        match (error.kind(), error.raw_os_error()) {
            (ErrorKind::NotFound, Some(_)) => Health::Missing("its directory is not there".to_owned()),
            (ErrorKind::NotFound | UNREACHABLE, None) => Health::Missing(error.to_string()),
            _ => Health::Failed(error.to_string()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errors {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}
