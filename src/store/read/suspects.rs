//! Shards that a disk would not give, which says nothing yet about what they hold.
//!
//! They are remembered in memory only, and read again at growing intervals until they answer.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::base::sync::Mutex;
use crate::code::ShardSet;
use crate::pool::DiskId;
use crate::segment::{ReadError, Segment, SegmentId, ShardName};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct Suspect {
    pub disk: DiskId,
    pub name: ShardName,
    pub error: ReadError,
    /// Whether a second look has failed too.
    pub confirmed: bool,
    since: Instant,
    tried: Instant,
}

impl Suspect {
    pub fn is_due(&self) -> bool {
        self.tried.elapsed() >= ((self.tried - self.since) / 2).clamp(FIRST_RETRY, LAST_RETRY)
    }
}

/// Which suspects to look at again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recheck {
    Due,
    All,
}

#[derive(Default)]
pub struct Suspects(Mutex<BTreeMap<ShardName, Suspect>>);

impl Suspects {
    /// Tells whether the shard was not suspected before.
    pub fn add(&self, disk: DiskId, name: ShardName, error: ReadError) -> bool {
        let mut suspects = self.0.lock();
        if let Some(known) = suspects.get_mut(&name).filter(|known| known.disk == disk) {
            known.error = error;
            return false;
        }
        let now = Instant::now();
        suspects.insert(name, Suspect { disk, name, error, confirmed: false, since: now, tried: now });
        true
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn confirm(&self, name: ShardName) {
        if let Some(suspect) = self.0.lock().get_mut(&name) {
            suspect.confirmed = true;
            suspect.tried = Instant::now();
        }
    }

    pub fn clear(&self, segment: SegmentId, shards: ShardSet) {
        self.clear_where(segment, shards, |_| true);
    }

    /// A refusal concerns a whole file, so any good read ends it. A bad sector may lie elsewhere.
    pub fn clear_refused(&self, segment: SegmentId, shards: ShardSet) {
        self.clear_where(segment, shards, |suspect| !suspect.error.of_medium);
    }

    fn clear_where(&self, segment: SegmentId, shards: ShardSet, test: impl Fn(&Suspect) -> bool) {
        let mut suspects = self.0.lock();
        for name in shards.iter().map(|shard| ShardName { segment, shard }) {
            if suspects.get(&name).is_some_and(&test) {
                suspects.remove(&name);
            }
        }
    }

    /// The shards of `segment` that are suspected where it has them now, and that pass `test`.
    pub fn of(&self, segment: &Segment, test: impl Fn(&Suspect) -> bool) -> ShardSet {
        let name = |shard| ShardName { segment: segment.id, shard };
        let suspects = self.0.lock();
        let found = suspects.range(name(0)..name(segment.disks.len())).map(|entry| entry.1);
        let found =
            found.filter(|suspect| segment.disks[suspect.name.shard] == suspect.disk && test(suspect));
        found.map(|suspect| suspect.name.shard).collect()
    }

    /// Those that were tried longest ago come first.
    pub fn list(&self, which: Recheck) -> Vec<Suspect> {
        let wanted = |suspect: &&Suspect| which == Recheck::All || suspect.is_due();
        let mut listed: Vec<Suspect> = self.0.lock().values().filter(wanted).cloned().collect();
        listed.sort_by_key(|suspect| suspect.tried);
        listed
    }
}
