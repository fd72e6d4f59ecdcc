//! Adding and removing keys. Only the labels change.
//!
//! A crash leaves some labels with the old keyring and some with the new. Every key that both have
//! opens the pool, and the next writer gives all disks the newest.

use super::OpenPool;
use crate::crypto::{Keyring, PoolKey, SlotId, Wrapper};
use crate::meta::Time;

impl OpenPool {
    pub fn keyring(&self) -> Result<Keyring, String> {
        let plain = "the pool is not encrypted; make one with `regenctl create --encrypt`, and `regenctl replicate` into it";
        self.store.pool.keyring().ok_or(plain.to_owned())
    }

    fn change_keyring<T>(
        &self,
        change: impl FnOnce(&mut Keyring, &PoolKey) -> Result<T, String>,
    ) -> Result<T, String> {
        let _turn = self.changing.lock();
        let mut keyring = self.keyring()?;
        let changed =
            change(&mut keyring, self.store.pool.key.as_ref().expect("a keyring comes with its key"))?;
        self.store.pool.set_keyring(keyring);
        let unsure = |error| {
            format!(
                "{error}. The change may or may not last; look at `regenctl key list` after the next mount"
            )
        };
        self.publish_labels().map(|()| changed).map_err(unsure)
    }

    pub fn add_key(&self, wrapper: &Wrapper) -> Result<SlotId, String> {
        self.change_keyring(|keyring, key| keyring.add(key, wrapper, Time::now().seconds))
    }

    pub fn remove_key(&self, slot: SlotId) -> Result<(), String> {
        self.change_keyring(|keyring, _| keyring.remove(slot))
    }
}
