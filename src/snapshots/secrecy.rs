//! Keeping files from reaching a replica in the clear by mistake, or because somebody has swapped its disks.

use serde::{Deserialize, Serialize};

use super::{Replication, Result, update_safeguards};
use crate::base::text;
use crate::jobs::refuse;
use crate::meta::{PlaceId, Safeguards};
use crate::pool::Feature;
use crate::store::{Cost, Patience};

/// What `replicate` has found out about where it sends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Secrecy {
    /// As it was typed, and each of its disks, with their host.
    pub names: Vec<String>,
    pub is_encrypted: bool,
    /// Whether the admin has said that a plain pool is meant, where an encrypted one was.
    pub is_forced: bool,
}

impl Secrecy {
    fn places(&self) -> impl Iterator<Item = PlaceId> {
        self.names.iter().map(|name| PlaceId::of(name))
    }
}

impl Replication<'_> {
    /// Refuses a plain pool in the place of an encrypted one. Otherwise it gives what the admin should know first, if anything.
    pub fn cost(&self, secrecy: &Secrecy) -> Result<Option<String>> {
        if secrecy.is_encrypted {
            return Ok(None);
        }
        let place = text::plain(self.place.as_bytes());
        let known = self.manager.store().tree().safeguards.clone();
        if !secrecy.is_forced && secrecy.places().any(|id| known.encrypted_places.contains(&id)) {
            return refuse(format!(
                "{place} was an encrypted replica, and the pool that is there now is not encrypted; its disks may have been swapped. Nothing was sent. Make it again with `regenctl create --encrypt`, or add --force to send the files in the clear"
            ));
        }
        Ok(self.manager.store().pool.key.is_some().then(|| {
            format!("this pool is encrypted and {place} is not, so its disks will hold all files in the clear; `regenctl create --encrypt` makes a replica that does not")
        }))
    }

    /// Remembers whether a replica is encrypted, as of the next commit.
    pub fn note_secrecy(&self, secrecy: &Secrecy) -> Result<()> {
        let update = |safeguards: &mut Safeguards| {
            for id in secrecy.places() {
                if secrecy.is_encrypted {
                    safeguards.encrypted_places.insert(id);
                } else {
                    safeguards.encrypted_places.remove(&id);
                }
            }
        };
        let before = self.manager.store().tree().safeguards.clone();
        let mut after = (*before).clone();
        update(&mut after);
        if after == *before {
            return Ok(());
        }
        if after.encrypted_places.len() > Safeguards::MAX_PLACES {
            return refuse(format!(
                "this pool remembers {} paths of encrypted replicas, and can take no more; make the replica where an earlier one was",
                before.encrypted_places.len()
            ));
        }
        self.manager.open.require(Feature::Safeguards)?;
        self.manager.store().admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            update_safeguards(files, update);
            Ok(())
        })
    }
}
