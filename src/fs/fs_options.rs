//! The mount options that change what file operations do.

use serde::{Deserialize, Serialize};

/// Whether reading updates access times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Atime {
    Always,
    /// As `relatime` does.
    #[default]
    Relative,
    Never,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FsOptions {
    pub atime: Atime,
    pub nodiratime: bool,
    /// Every change is committed before it is answered.
    pub sync: bool,
    /// The same for changes of names.
    pub dirsync: bool,
}
