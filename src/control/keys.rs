//! The requests about keys, and how a command unlocks a pool that it opens itself.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::orders::check_quorum;
use crate::crypto::{KeyError, KeySource, Keyring, PoolKey, Secret, SlotId, SlotKind, Wrapper};
use crate::pool::{Discovery, PoolId};
use crate::quorum::{OpenPool, keys};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum KeyRequest {
    List,
    Add(Wrapper),
    Remove(SlotId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SlotInfo {
    pub slot: SlotId,
    pub kind: SlotKind,
    pub created_unix: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyList {
    pub pool: String,
    pub cipher: String,
    /// The oldest first.
    pub slots: Vec<SlotInfo>,
    /// The disks that are away, and so keep the slots that they had.
    pub away: Vec<String>,
    /// As every label shows it. An older daemon leaves it out.
    #[serde(default)]
    keyring: Option<(PoolId, Keyring)>,
}

impl KeyList {
    pub(super) fn of(pool: PoolId, keyring: &Keyring) -> KeyList {
        let slots = keyring.slots.iter().map(|slot| SlotInfo {
            slot: slot.id,
            kind: slot.kind,
            created_unix: slot.created,
        });
        KeyList {
            pool: pool.to_string(),
            cipher: keyring.cipher.name().to_owned(),
            slots: slots.collect(),
            away: Vec::new(),
            keyring: Some((pool, keyring.clone())),
        }
    }

    /// `None` if that cannot be told.
    pub fn slots_opened_by(&self, secret: &Secret) -> Option<Vec<SlotId>> {
        let (pool, keyring) = self.keyring.as_ref()?;
        Some(Keyring::open_all(&[keyring], secret, pool.0).flatten().map(|(slot, _)| slot.id).collect())
    }
}

impl KeyRequest {
    pub fn writes(&self) -> bool {
        !matches!(self, KeyRequest::List)
    }

    pub(super) fn serve(&self, open: &OpenPool) -> Result<KeyList, String> {
        if self.writes() {
            check_quorum(open).map_err(|error| error.to_string())?;
        }
        match self {
            KeyRequest::List => {}
            KeyRequest::Add(wrapper) => _ = keys::add_key(open, wrapper)?,
            KeyRequest::Remove(slot) => keys::remove_key(open, *slot)?,
        }
        let (pool, settings) = (&open.store().pool, open.store().settings());
        let away = settings.membership.members.iter().filter(|member| !pool.drive(member.id).is_writable());
        let away = away.map(|member| open.whereabouts(member).to_string()).collect();
        Ok(KeyList { away, ..KeyList::of(pool.id, &keys::keyring(open)?) })
    }
}

static SOURCE: OnceLock<KeySource> = OnceLock::new();
/// A command may open its pools several times, and asks once for each.
static UNLOCKED: Mutex<Vec<(PoolId, Arc<PoolKey>)>> = Mutex::new(Vec::new());

/// Says where this process gets the key of a pool that it has to open.
pub fn use_keys(source: KeySource) {
    _ = SOURCE.set(source);
}

pub(super) fn unlock(discovery: &mut Discovery, source: Option<&KeySource>) -> Result<(), KeyError> {
    let mut unlocked = UNLOCKED.lock();
    if let Some((_, key)) = unlocked.iter().find(|known| known.0 == discovery.pool_id()) {
        return discovery.trust(key.clone());
    }
    discovery.unlock_by(source.unwrap_or(SOURCE.get_or_init(KeySource::default)))?;
    unlocked.extend(discovery.key().map(|key| (discovery.pool_id(), key)));
    Ok(())
}
