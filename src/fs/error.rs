//! Why a file operation failed.

pub type Result<T> = std::result::Result<T, FsError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the file no longer exists")]
    Stale,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    TooLarge,
    #[error("invalid argument")]
    Invalid,
    #[error("not permitted")]
    NotPermitted,
    #[error("not supported")]
    Unsupported,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the offset is past the end of the data")]
    PastEnd,
    #[error("the pool is full; delete files or add a disk")]
    NoSpace,
    #[error("the pool is read-only; `regenctl status` says why")]
    ReadOnly,
    #[error("too few disks can be written; `regenctl status` says which")]
    NotDurable,
    #[error("the data cannot be read from the disks that are here")]
    Unreadable,
}

impl From<crate::meta::NoQuorum> for FsError {
    fn from(_: crate::meta::NoQuorum) -> FsError {
        FsError::NotDurable
    }
}
