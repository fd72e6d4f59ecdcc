//! How many references the kernel holds to each inode. An unlinked one lives until it has none.

use std::collections::BTreeMap;

use crate::base::sync::Mutex;
use crate::meta::Ino;

/// Not a hash table, whose growth would stall everyone.
#[derive(Default)]
pub struct References(Mutex<BTreeMap<Ino, u64>>);

impl References {
    pub fn add(&self, ino: Ino) {
        if !super::numbers::is_in_folder(ino) {
            *self.0.lock().entry(ino).or_default() += 1;
        }
    }

    pub fn any_to(&self, ino: Ino) -> bool {
        self.0.lock().contains_key(&ino)
    }

    pub fn all(&self) -> Vec<Ino> {
        self.0.lock().keys().copied().collect()
    }

    /// Tells whether these were the last.
    pub fn give_back(&self, ino: Ino, count: u64) -> bool {
        let mut counts = self.0.lock();
        let Some(held) = counts.get_mut(&ino) else { return false };
        *held = held.saturating_sub(count);
        *held == 0 && counts.remove(&ino).is_some()
    }
}
