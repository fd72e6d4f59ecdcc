//! From a secret to the key of the pool that was found.
//!
//! Until then no label can be believed. Any slot that a label has is tried, and the key must then
//! have signed the label that has it. Whether it still counts is for the newest such label to say.

use std::sync::Arc;

use super::label::LabelCopies;
use super::{Discovery, Label, Seen};
use crate::crypto::{KeyError, KeySource, Keyring, PoolKey, Secret, Slot};
use crate::disk::Access;

impl Discovery {
    fn labels(&self) -> impl Iterator<Item = &Label> {
        self.found.iter().map(|found| &found.0)
    }

    /// The newest that any label shows, for an encrypted pool. It is authentic once that is unlocked.
    pub fn keyring(&self) -> Option<&Keyring> {
        self.labels()
            .filter(|label| label.keyring.is_some())
            .max_by_key(|label| label.rank())?
            .keyring
            .as_ref()
    }

    pub fn is_locked(&self) -> bool {
        self.keyring().is_some() && self.key.is_none()
    }

    /// Gets the key, if the pool needs one. A key file for a pool that does not is an error, or anyone could put such a pool in its place.
    pub fn unlock_by(&mut self, source: &KeySource) -> Result<(), KeyError> {
        if !self.is_locked() {
            return if source.file.is_some() && self.key.is_none() {
                Err(KeyError::NotEncrypted)
            } else {
                Ok(())
            };
        }
        let what = format!("the pool on {}", self.found[0].1.location);
        source.unlock(&what, |secret| self.unlock(secret))
    }

    pub fn unlock(&mut self, secret: &Secret) -> Result<(), KeyError> {
        let key = self.find_key(secret)?;
        self.trust(Arc::new(key))
    }

    fn find_key(&self, secret: &Secret) -> Result<PoolKey, KeyError> {
        let keyrings: Vec<&Keyring> = self.labels().filter_map(|label| label.keyring.as_ref()).collect();
        let mut refusal = if keyrings.is_empty() { KeyError::NotEncrypted } else { KeyError::Wrong };
        for opened in Keyring::open_all(&keyrings, secret, self.pool_id().0) {
            match opened {
                Ok((slot, key)) => match self.still_has(slot, &key) {
                    Some(true) => return Ok(key),
                    Some(false) => refusal = KeyError::Removed,
                    None => refusal = KeyError::Forged,
                },
                Err(absurd) => refusal = absurd,
            }
        }
        Err(refusal)
    }

    /// Whether the newest label that `key` has signed has `slot`. `None` if it has signed none.
    fn still_has(&self, slot: &Slot, key: &PoolKey) -> Option<bool> {
        let newest =
            self.labels().filter(|label| label.is_authentic(Some(key))).max_by_key(|label| label.rank())?;
        Some(newest.keyring.as_ref()?.slots.contains(slot))
    }

    /// The key, once the pool is unlocked, to open it again without asking.
    pub fn key(&self) -> Option<Arc<PoolKey>> {
        self.key.clone()
    }

    /// From now on, a disk whose label `key` has not signed counts as having none.
    pub fn trust(&mut self, key: Arc<PoolKey>) -> Result<(), KeyError> {
        if !self.labels().any(|label| label.is_authentic(Some(&key))) {
            return Err(KeyError::Forged);
        }
        for (_, seen) in self.found.extract_if(.., |found| !found.0.is_authentic(Some(&key))) {
            log::warn!("{}: its label has been tampered with", seen.location);
            self.unlabelled.push(seen);
        }
        let is_forged = |seen: &mut Seen| {
            !matches!(
                Label::read(&*seen.disk, Access::Cached, Some(&key)),
                Ok(LabelCopies::Unsupported(_)) | Err(_)
            )
        };
        for seen in self.unsupported.extract_if(.., is_forged) {
            log::warn!("{}: its label has been tampered with, or is another pool's", seen.location);
        }
        self.key = Some(key);
        Ok(())
    }
}
