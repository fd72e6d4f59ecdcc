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
    /// Only for a caller with [`Patience::None`](super::Patience::None). Nothing was changed.
    #[error("it would have to wait for the disks")]
    WouldWait,
}

impl From<crate::meta::NoQuorum> for StoreError {
    fn from(_: crate::meta::NoQuorum) -> StoreError {
        StoreError::NotDurable
    }
}
