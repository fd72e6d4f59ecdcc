//! POSIX: names, attributes, permissions and ranges, on top of the store. It runs without a mount.

mod acl;
mod attributes;
mod data;
mod error;
mod namespace;
mod ranges;
mod references;
mod xattr;

use std::sync::Arc;

use crate::store::{Cost, Files, Patience, Store};
pub use attributes::{Changes, Stat};
pub use error::{FsError, Result};
pub use namespace::{Caller, Node, Rename};
pub use ranges::{Allocate, Seek};
use references::References;
pub use xattr::SetXattr;

/// Whether reading updates access times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Atime {
    /// As `relatime` does.
    Relative,
    Never,
}

/// A handle to the filesystem. Its clones share everything but their patience.
#[derive(Clone)]
pub struct Fs {
    store: Arc<Store>,
    references: Arc<References>,
    atime: Atime,
    patience: Patience,
}

impl Fs {
    pub fn new(store: Arc<Store>, atime: Atime) -> Fs {
        Fs { store, references: Arc::default(), atime, patience: Patience::Unlimited }
    }

    /// A handle whose changes fail with [`FsError::WOULD_WAIT`] where they would have to wait, and can then be repeated.
    pub fn impatient(&self) -> Fs {
        Fs { patience: Patience::None, ..self.clone() }
    }

    pub fn atime(&self) -> Atime {
        self.atime
    }

    fn mutate<T>(&self, cost: Cost, change: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        self.store.change(cost, self.patience, change)
    }
}
