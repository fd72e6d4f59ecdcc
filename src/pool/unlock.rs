//! From a secret to the key of the pool that was named.
//!
//! Until then no label can be believed, and all that is taken from one is its slots. The key that a
//! slot gives must have signed a label that was named. Whether the slot still counts is for the newest
//! keyring to say, among the labels that the key has signed.

use std::sync::Arc;

use super::search::Search;
use super::{Discovery, Label, LabelCopies, MAX_MEMBERS, OpenError, PoolId, Seen, examine_all};
use crate::crypto::{KeyError, KeySource, Keyring, PoolKey, Secret, Slot};
use crate::disk::Location;

/// A member has a path, and may have a link.
const MAX_REMEMBERED: usize = 2 * MAX_MEMBERS;

fn keyrings_of<'a>(labels: impl Iterator<Item = &'a Label>, pool: PoolId) -> Vec<&'a Keyring> {
    labels.filter(|label| label.pool == pool).filter_map(|label| label.keyring.as_ref()).collect()
}

/// A key, and the disks that it leads to.
type Unlocked = (Arc<PoolKey>, Result<Box<Search>, OpenError>);

impl Discovery {
    /// The labels in the directories that the named ones remember, which may have slots that a disk missed while it
    /// was away. No bucket or host is asked: that would send this machine's credentials where a forger says.
    fn hearsay(&self) -> &[Label] {
        self.hearsay.get_or_init(|| {
            let mut places: Vec<Location> = Vec::new();
            for label in &self.claims {
                let members = label.members.iter().take(MAX_REMEMBERED);
                for place in members.flat_map(|member| label.places_of(member.0)) {
                    let is_new = !places.contains(&place) && !self.named.tried.contains(&place);
                    if is_new && !place.is_url() && places.len() < MAX_REMEMBERED {
                        places.push(place);
                    }
                }
            }
            let seen = examine_all(&self.env, &places, self.named.seen.len());
            seen.iter().flatten().flat_map(Seen::claims).collect()
        })
    }

    /// The newest that any label shows, for an encrypted pool. It is authentic once that is unlocked.
    pub fn keyring(&self) -> Option<&Keyring> {
        if !self.is_locked() {
            return self.search.as_ref()?.as_ref().ok()?.keyring();
        }
        let of_this_pool = keyrings_of(self.claims.iter().chain(self.hearsay()), self.pool_id());
        Keyring::newest(of_this_pool).or_else(|| self.claims.iter().find_map(|label| label.keyring.as_ref()))
    }

    /// One label with a keyring is enough, or forging the others would take the encryption off.
    pub fn is_locked(&self) -> bool {
        self.key.is_none() && self.claims.iter().any(|label| label.keyring.is_some())
    }

    /// Gets the key, if the pool needs one, and finds the other members. A key file for a pool that needs none is
    /// an error, or anyone could put such a pool in its place.
    pub fn unlock_by(&mut self, source: &KeySource) -> Result<(), KeyError> {
        if self.is_locked() {
            let what = format!("the pool on {}", self.place_of(self.pool_id()));
            return source.unlock(&what, |secret| self.unlock(secret));
        }
        if source.file.is_some() && self.key.is_none() {
            return Err(KeyError::NotEncrypted);
        }
        self.search = Some(self.search.take().unwrap_or_else(|| self.search_with(None)));
        Ok(())
    }

    /// After an error, another secret may be tried.
    pub fn unlock(&mut self, secret: &Secret) -> Result<(), KeyError> {
        if self.claims.iter().all(|label| label.keyring.is_none()) {
            return Err(KeyError::NotEncrypted);
        }
        let mut refusal = KeyError::Wrong;
        let mut opened = self.open_pools(&self.claims, secret, &mut refusal);
        if opened.is_empty() && !matches!(refusal, KeyError::Removed) {
            opened = self.open_pools(self.hearsay(), secret, &mut refusal);
        }
        let mut opened = opened.into_iter();
        let Some((key, mut search)) = opened.next() else {
            return Err(match (refusal, secret.flaw()) {
                (KeyError::Wrong, Some(flaw)) => KeyError::Recovery(flaw),
                (refusal, _) => refusal,
            });
        };
        if let Some((other, _)) = opened.next() {
            let [other, usual] = [&other, &key].map(|key| self.place_of(PoolId(key.pool())).clone());
            search = Err(OpenError::OtherPool(other, usual));
        }
        (self.key, self.search) = (Some(key), Some(search));
        Ok(())
    }

    /// Those of the named pools that `secret` opens by a slot of `labels`. A `refusal` says more than "wrong".
    fn open_pools(&self, labels: &[Label], secret: &Secret, refusal: &mut KeyError) -> Vec<Unlocked> {
        let mut opened = Vec::new();
        for &pool in &self.pools {
            for slot in Keyring::open_all(&keyrings_of(labels.iter(), pool), secret, pool.0) {
                match slot.and_then(|(slot, key)| self.follow(slot, key, secret)) {
                    Ok(unlocked) => {
                        opened.push(unlocked);
                        break;
                    }
                    // What signed labels have said stands.
                    Err(_) if matches!(refusal, KeyError::Removed) => {}
                    Err(error) => *refusal = error,
                }
            }
        }
        opened
    }

    /// Finds the members by the `key` that `slot` gave, and asks them whether `secret` still counts.
    fn follow(&self, slot: &Slot, key: PoolKey, secret: &Secret) -> Result<Unlocked, KeyError> {
        self.check_signed(&key)?;
        let key = Arc::new(key);
        let search = self.search_with(Some(key.clone()));
        if let Some(newest) = search.as_ref().ok().and_then(|search| search.keyring())
            && !newest.slots.contains(slot)
            // It may have been added again since.
            && !Keyring::open_all(&[newest], secret, key.pool()).any(|opened| opened.is_ok())
        {
            return Err(KeyError::Removed);
        }
        Ok((key, search))
    }

    fn check_signed(&self, key: &PoolKey) -> Result<(), KeyError> {
        let is_signed = |seen: &Seen| {
            matches!(seen.judged(Some(key)), LabelCopies::Valid { .. } | LabelCopies::Unsupported(_))
        };
        if self.named.seen.iter().any(is_signed) { Ok(()) } else { Err(KeyError::Forged) }
    }

    /// The key, once the pool is unlocked, to open it again without asking.
    pub fn key(&self) -> Option<Arc<PoolKey>> {
        self.key.clone()
    }

    /// Finds the members by the labels that `key` has signed. A disk with any other counts as having none.
    pub fn trust(&mut self, key: Arc<PoolKey>) -> Result<(), KeyError> {
        self.check_signed(&key)?;
        if self.key.as_ref().is_none_or(|known| !Arc::ptr_eq(known, &key)) {
            self.search = Some(self.search_with(Some(key.clone())));
            self.key = Some(key);
        }
        Ok(())
    }
}
