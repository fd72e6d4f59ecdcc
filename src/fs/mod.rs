//! POSIX: names, attributes, permissions and ranges, on top of the store. It runs without a mount.

mod acl;
mod attributes;
mod data;
mod error;
mod habits;
mod listing;
mod namespace;
mod ranges;
mod references;
mod xattr;

use std::sync::Arc;

use parking_lot::RwLock;

use crate::store::{Cost, Files, Patience, Store};
pub use attributes::{Changes, Stat};
pub use error::{FsError, Result};
pub use habits::{Atime, Habits};
pub use listing::ListingId;
use listing::Listings;
pub use namespace::{Caller, Node, Rename};
pub use ranges::{Allocate, Seek};
use references::References;
pub use xattr::SetXattr;

/// A handle to the filesystem. Its clones share everything but their patience.
#[derive(Clone)]
pub struct Fs {
    store: Arc<Store>,
    references: Arc<References>,
    listings: Arc<Listings>,
    habits: Arc<RwLock<Habits>>,
    patience: Patience,
}

impl Fs {
    pub fn new(store: Arc<Store>, atime: Atime) -> Fs {
        let habits = Arc::new(RwLock::new(Habits { atime, ..Habits::default() }));
        Fs {
            store,
            references: Arc::default(),
            listings: Arc::default(),
            habits,
            patience: Patience::Unlimited,
        }
    }

    /// A handle whose changes fail with [`FsError::WOULD_WAIT`] where they would have to wait, and can then be repeated.
    pub fn impatient(&self) -> Fs {
        Fs { patience: Patience::None, ..self.clone() }
    }

    pub fn habits(&self) -> Habits {
        *self.habits.read()
    }

    pub fn set_habits(&self, habits: Habits) {
        *self.habits.write() = habits;
    }

    fn mutate<T>(&self, cost: Cost, change: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        self.store.change(cost, self.patience, change)
    }
}
