//! Why a disk is as it is. It becomes words last, so that advice can go by it.

use std::io;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("it is full")]
    Full,
    #[error("it is out of inodes")]
    OutOfInodes,
    #[error("it is empty")]
    Empty,
    #[error("a blank filesystem is in its place")]
    BlankFilesystem,
    #[error("it is in use by {0}")]
    InUse(String),
    #[error("its lease was taken over by {0}")]
    TakenOver(String),
    /// With the failure after which a request is being tried again.
    #[error("it is being waited for: {0}")]
    WaitedFor(String),
    /// Nothing goes by this.
    #[error("{0}")]
    Other(String),
}

impl Reason {
    pub fn other(words: impl ToString) -> Reason {
        Reason::Other(words.to_string())
    }

    /// The one that `error` carries, or else its words.
    pub fn of(error: &io::Error) -> Reason {
        error
            .get_ref()
            .and_then(|inner| inner.downcast_ref())
            .cloned()
            .unwrap_or_else(|| Reason::other(error))
    }

    pub fn is_blank(&self) -> bool {
        matches!(self, Reason::Empty | Reason::BlankFilesystem)
    }
}
