//! What one destination has been told of one pool. The last message that it has is never better than the truth.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use regenfs::internal::{PoolState, Status, Trouble, TroubleKind, text};
use serde::{Deserialize, Serialize};

use super::config::Destination;

const DAY: i64 = 86_400;
/// A trouble that has come this often in a day is not told of again, and neither is its end.
const MOST_A_DAY: usize = 3;

pub enum News {
    Nothing,
    Troubles {
        new: Vec<Trouble>,
        /// One of them keeps coming back.
        is_flapping: bool,
    },
    /// The protection is back, and lesser troubles are left.
    Protected,
    AllClear,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Told {
    /// When it began, while it lasts.
    since_unix: Option<i64>,
    /// When it was told of, in the last day.
    times: Vec<i64>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    #[serde(skip)]
    path: PathBuf,
    troubles: BTreeMap<String, Told>,
    awaits_all_clear: bool,
    awaits_protection: bool,
}

fn is_grave(trouble: &Trouble) -> bool {
    trouble.kind <= TroubleKind::Degraded
}

impl Memory {
    /// Without its file, all that is wrong is told again.
    pub fn load(folder: &Path, pool: &str, destination: &Destination) -> Memory {
        let address = match destination {
            Destination::Mail(address) => address,
            Destination::Web(hook) => &hook.url,
        };
        let hash = xxhash_rust::xxh3::xxh3_64(format!("{pool} {address}").as_bytes());
        let path = folder.join(format!("told-{hash:016x}.json"));
        let stored = std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        Memory { path, ..stored.unwrap_or_default() }
    }

    pub fn save(&self) {
        let folder = self.path.parent().unwrap_or(&self.path);
        let write = || -> anyhow::Result<()> {
            std::fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&serde_json::to_vec(self)?)?;
            Ok(file.persist(&self.path).map(drop)?)
        };
        if let Err(error) = write() {
            log::warn!("{} cannot be written, so messages will be repeated: {error:#}", text::path(folder));
        }
    }

    /// What is to be said. From now on it counts as said.
    pub fn news(&mut self, status: &Status, now: i64) -> News {
        let (mut new, mut is_flapping) = (Vec::new(), false);
        self.troubles.retain(|key, told| {
            told.times.retain(|&time| (0..DAY).contains(&now.saturating_sub(time)));
            told.since_unix.take_if(|_| status.troubles.iter().all(|trouble| trouble.key != *key));
            told.since_unix.is_some() || !told.times.is_empty()
        });
        for trouble in &status.troubles {
            let told = self.troubles.entry(trouble.key.clone()).or_default();
            if told.since_unix.replace(trouble.since_unix).is_none() && told.times.len() < MOST_A_DAY {
                told.times.push(now);
                is_flapping |= told.times.len() == MOST_A_DAY;
                new.push(trouble.clone());
            }
        }
        if !new.is_empty() {
            self.awaits_all_clear = true;
            self.awaits_protection |= new.iter().any(is_grave);
            return News::Troubles { new, is_flapping };
        }
        let is_steady = self.troubles.values().all(|told| told.times.len() < MOST_A_DAY);
        if !is_steady || status.state != PoolState::Healthy || status.troubles.iter().any(is_grave) {
            return News::Nothing;
        }
        let awaits_protection = std::mem::take(&mut self.awaits_protection);
        if status.troubles.is_empty() && std::mem::take(&mut self.awaits_all_clear) {
            News::AllClear
        } else if awaits_protection {
            News::Protected
        } else {
            News::Nothing
        }
    }
}
