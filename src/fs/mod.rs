//! POSIX: names, attributes, permissions and ranges, on top of the store. It runs without a mount.

mod acl;
mod attributes;
mod borders;
mod data;
mod error;
mod fs_options;
mod kernel;
mod listing;
mod namespace;
mod numbers;
mod past;
mod past_listing;
mod ranges;
mod references;
mod visited;
mod xattr;

use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use crate::meta::Ino;
use crate::store::{Cost, Files, Patience, Store};
pub use attributes::{Changes, Stat};
pub use error::{FsError, Result};
pub use fs_options::{Atime, FsOptions};
pub use kernel::Kernel;
pub use listing::ListingId;
use listing::Listings;
pub use namespace::{Caller, NAME_COST, Node, Rename};
#[cfg(any(test, feature = "fuzz"))]
pub use numbers::FOLDER;
#[cfg(test)]
pub use numbers::{numbered, resolve};
pub use past::DEFAULT_FOLDER_NAME;
use past_listing::PastListings;
pub use ranges::{Allocate, Seek};
use references::References;
use visited::Visited;
pub use xattr::SetXattr;

/// A handle to the filesystem. Its clones share everything but their patience.
#[derive(Clone)]
pub struct Fs {
    store: Arc<Store>,
    references: Arc<References>,
    visited: Arc<Visited>,
    listings: Arc<Listings>,
    past_listings: Arc<PastListings>,
    /// That of the snapshots' folder.
    folder_name: Arc<str>,
    kernel: Arc<OnceLock<Arc<dyn Kernel>>>,
    fs_options: Arc<RwLock<FsOptions>>,
    patience: Patience,
}

impl Fs {
    pub fn new(store: Arc<Store>, atime: Atime) -> Fs {
        let fs_options = Arc::new(RwLock::new(FsOptions { atime, ..FsOptions::default() }));
        Fs {
            store,
            references: Arc::default(),
            visited: Arc::default(),
            listings: Arc::default(),
            past_listings: Arc::default(),
            folder_name: DEFAULT_FOLDER_NAME.into(),
            kernel: Arc::default(),
            fs_options,
            patience: Patience::Unlimited,
        }
    }

    /// A handle whose changes fail with [`FsError::WOULD_WAIT`] where they would have to wait, and can then be repeated.
    pub fn impatient(&self) -> Fs {
        Fs { patience: Patience::None, ..self.clone() }
    }

    pub fn fs_options(&self) -> FsOptions {
        *self.fs_options.read()
    }

    pub fn set_fs_options(&self, fs_options: FsOptions) {
        *self.fs_options.write() = fs_options;
    }

    /// Runs a change to `inos`.
    fn mutate<T>(&self, inos: &[Ino], cost: Cost, change: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        let changed = self.store.admission.change(cost, self.patience, |files| {
            past::check_present(files, inos)?;
            change(files)
        });
        self.unless_past(inos, changed)
    }

    /// What cannot be changed says so, however full the pool is.
    fn unless_past<T>(&self, inos: &[Ino], changed: Result<T>) -> Result<T> {
        changed.map_err(|error| past::check_present(&self.store.files(), inos).err().unwrap_or(error))
    }
}
