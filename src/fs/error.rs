//! Why a file operation failed.

use crate::store::StoreError;

pub type Result<T> = std::result::Result<T, FsError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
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
    #[error("it is in a snapshot, or in another dataset")]
    CrossDevice,
    #[error("it is a dataset")]
    Busy,
    #[error("the dataset's quota is used up")]
    OverQuota,
    #[error("not supported")]
    Unsupported,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the offset is past the end of the data")]
    PastEnd,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl FsError {
    pub const STALE: FsError = FsError::Store(StoreError::NoSuchFile);
    pub const READ_ONLY: FsError = FsError::Store(StoreError::ReadOnly);
    pub const NO_SPACE: FsError = FsError::Store(StoreError::NoSpace);
    pub const WOULD_WAIT: FsError = FsError::Store(StoreError::WouldWait);
}
