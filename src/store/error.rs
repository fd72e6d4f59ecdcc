//! Why bytes could not be stored or read.

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the file no longer exists")]
    NoSuchFile,
    #[error("the pool is full; delete files or add a disk")]
    NoSpace,
    #[error("the pool is read-only; `regenctl status` says why")]
    ReadOnly,
    #[error("too few disks can be written; `regenctl status` says which")]
    NotDurable,
    #[error("the data cannot be read from the disks that are here")]
    Unreadable,
    /// Only a bug leads here.
    #[error("regenfs would not be able to read this back, and so has not stored it; its log says more")]
    Unloadable,
    /// Only for a caller with [`Patience::None`](super::Patience::None). Nothing was changed.
    #[error("it would have to wait for the disks")]
    WouldWait,
}

impl From<crate::meta::NoQuorum> for StoreError {
    fn from(_: crate::meta::NoQuorum) -> StoreError {
        StoreError::NotDurable
    }
}

impl From<crate::base::wire::Malformed> for StoreError {
    fn from(malformed: crate::base::wire::Malformed) -> StoreError {
        log::error!("this is a bug, and what it made is not stored: {malformed}");
        StoreError::Unloadable
    }
}
