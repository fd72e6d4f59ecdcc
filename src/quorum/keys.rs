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
        let before = self.keyring()?;
        if !self.store.is_writable() {
            return Err("the pool is read-only, so its keys stay as they are".to_owned());
        }
        let mut keyring = before.clone();
        let changed =
            change(&mut keyring, self.store.pool.key.as_ref().expect("a keyring comes with its key"))?;
        self.store.pool.set_keyring(keyring.clone());
        self.publish_labels().map(|()| changed).map_err(|error| {
            // Or the next labels would carry out what was said to have failed.
            keyring.go_back_to(before);
            self.store.pool.set_keyring(keyring);
            format!("{error}. The change is undone, unless the pool stops before it can write again; keep both the old and the new key")
        })
    }

    pub fn add_key(&self, wrapper: &Wrapper) -> Result<SlotId, String> {
        self.change_keyring(|keyring, key| keyring.add(key, wrapper, Time::now().seconds))
    }

    pub fn remove_key(&self, slot: SlotId) -> Result<(), String> {
        self.change_keyring(|keyring, _| keyring.remove(slot))
    }
}
