//! The disks of one pool: who they are, how they are, and where shards go.

mod capacity;
mod copies;
mod discover;
mod draw;
mod drive;
mod env;
mod events;
mod examine;
mod fast;
mod features;
mod health;
mod history;
mod hung;
mod label;
mod locking;
mod members;
mod meter;
mod notes;
mod room;
mod rules;
mod search;
mod tuning;
mod unlock;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::base::sync::{Answer, RwLock};
use crate::crypto::{Keyring, PoolKey};
pub use crate::disk::Amount;

pub use capacity::{Bin, Spread, check_layout, possible, possible_after, possible_on};
pub use copies::{Copied, Sighting, find_copy, find_twins};
pub use discover::{Attached, Discovery, OpenError};
pub use draw::{Demand, Placer, Roles};
pub use drive::{Drive, Lane, Pending};
pub use env::{Env, Limits};
pub use events::{EVENTS, Event, EventKind, Inbox, now_unix};
pub use examine::{Finding, Seen, examine, examine_all, side_by_side};
pub use fast::{Announcement, FastNote, FastRules, Front, Hearing, MAX_FAST_COPIES};
pub use features::{Feature, Required};
pub use health::{Errors, Health};
pub use history::{Epoch, EpochStart, History, Position};
pub use hung::{CommonSilence, HUNG_AFTER};
pub use label::{Label, LabelCopies, MAGIC as LABEL_MAGIC};
pub use members::{MAX_MEMBERS, Majority, Member, Membership, Role, WriteRule};
pub use meter::{Flow, Traffic};
pub use notes::{Note, Notes};
pub use room::{LogSize, Room};
pub use rules::{Domain, Group, Groups, MAX_SPARE_SPACE, Rules, domain_sizes, losable};
pub use search::Silent;
pub use tuning::{DiskClass, LARGE_DISK, Tuning};

/// Long enough to give up a lease.
const RELEASE_WITHIN: Duration = Duration::from_secs(8);

pub const META_FOLDER: &str = "meta";
pub const SHARD_FOLDER: &str = "shards";
pub const CACHE_FOLDER: &str = "cache";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolId(pub [u8; 16]);

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// Random, and never reused: a replacement is another disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskId(pub u32);

pub struct Pool {
    pub id: PoolId,
    pub env: Arc<Env>,
    pub events: Inbox,
    drives: RwLock<BTreeMap<DiskId, Arc<Drive>>>,
    notes: RwLock<Notes>,
    required: RwLock<Required>,
    /// That of the last epoch that this process has proposed.
    pub announced: RwLock<Option<Announcement>>,
    /// An encrypted pool has both. The keyring is that of the labels that are written from now on.
    pub key: Option<Arc<PoolKey>>,
    keyring: RwLock<Option<Keyring>>,
}

impl Pool {
    pub fn new(id: PoolId, env: Arc<Env>, key: Option<Arc<PoolKey>>) -> Arc<Pool> {
        Arc::new(Pool {
            id,
            events: Inbox::new(env.clock.clone()),
            env,
            drives: RwLock::default(),
            notes: RwLock::default(),
            announced: RwLock::default(),
            required: RwLock::new(key.iter().map(|_| Feature::Encryption).collect()),
            keyring: RwLock::new(key.as_deref().map(Keyring::new)),
            key,
        })
    }

    /// Adds `features` to the labels that are written from now on, and gives all that those will have.
    pub fn require(&self, features: Required) -> Required {
        let mut required = self.required.write();
        required.extend(features);
        required.clone()
    }

    pub fn keyring(&self) -> Option<Keyring> {
        self.keyring.read().clone()
    }

    pub fn set_keyring(&self, keyring: Keyring) {
        *self.keyring.write() = Some(keyring);
    }

    /// Takes the keyring of an authentic `label`, if it is newer.
    pub fn adopt_keyring(&self, label: &Label) {
        if let (Some(ours), Some(its)) = (&mut *self.keyring.write(), &label.keyring)
            && its.revision > ours.revision
        {
            ours.clone_from(its);
        }
    }

    pub fn notes(&self) -> Notes {
        self.notes.read().clone()
    }

    pub fn is_offline(&self, disk: DiskId) -> bool {
        self.notes.read().is_offline(disk)
    }

    /// Changes the note on `disk`, for the labels that are written from now on. Tells whether that made a difference.
    pub fn update_note(&self, disk: DiskId, change: impl FnOnce(&mut Note)) -> bool {
        self.notes.write().update(disk, change)
    }

    /// The drive of `disk`. One that was never attached is missing.
    pub fn drive(&self, disk: DiskId) -> Arc<Drive> {
        if let Some(drive) = self.drives.read().get(&disk) {
            return drive.clone();
        }
        self.drives.write().entry(disk).or_insert_with(|| Drive::new(disk, &self.env)).clone()
    }

    pub fn drives(&self) -> Vec<Arc<Drive>> {
        self.drives.read().values().cloned().collect()
    }

    /// Lets go of a disk that is not, or no longer, a member.
    pub fn forget(&self, disk: DiskId) {
        let drive = self.drives.write().remove(&disk);
        self.update_note(disk, |note| *note = Note::default());
        release(drive);
    }

    /// Unlocks every disk.
    pub fn release_all(&self) {
        release(self.drives());
    }
}

/// Lets go of `drives` side by side, without waiting long for one that hangs.
pub fn release(drives: impl IntoIterator<Item = Arc<Drive>>) {
    let mut drives = Vec::from_iter(drives);
    drives.retain(|drive| {
        let was_attached = drive.is_readable();
        drive.release();
        was_attached
    });
    let deadline = Instant::now() + RELEASE_WITHIN;
    drives.iter().for_each(|drive| _ = drive.closes_by(deadline));
}

/// Waits for leases to be given up, but not long.
pub fn await_release(released: Vec<Answer<()>>) {
    let deadline = Instant::now() + RELEASE_WITHIN;
    released.iter().for_each(|done| _ = done.take_by(deadline));
}
