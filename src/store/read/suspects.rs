//! Shards that a disk would not give, which says nothing yet about what they hold.
//!
//! They are remembered in memory only, and read again at growing intervals until they answer.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::base::clock::Clock;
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
    pub fn is_due(&self, now: Instant) -> bool {
        now - self.tried >= ((self.tried - self.since) / 2).clamp(FIRST_RETRY, LAST_RETRY)
    }
}

/// Which suspects to look at again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recheck {
    Due,
    All,
}

pub struct Suspects {
    clock: Clock,
    by_name: Mutex<BTreeMap<ShardName, Suspect>>,
}

impl Suspects {
    pub fn new(clock: Clock) -> Suspects {
        Suspects { clock, by_name: Mutex::default() }
    }
    /// Tells whether the shard was not suspected before.
    pub fn add(&self, disk: DiskId, name: ShardName, error: ReadError) -> bool {
        let mut suspects = self.by_name.lock();
        if let Some(known) = suspects.get_mut(&name).filter(|known| known.disk == disk) {
            known.error = error;
            return false;
        }
        let now = self.clock.now();
        suspects.insert(name, Suspect { disk, name, error, confirmed: false, since: now, tried: now });
        true
    }

    pub fn count(&self) -> usize {
        self.by_name.lock().len()
    }

    pub fn confirm(&self, name: ShardName) {
        if let Some(suspect) = self.by_name.lock().get_mut(&name) {
            suspect.confirmed = true;
            suspect.tried = self.clock.now();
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
        let mut suspects = self.by_name.lock();
        for name in shards.iter().map(|shard| ShardName { segment, shard }) {
            if suspects.get(&name).is_some_and(&test) {
                suspects.remove(&name);
            }
        }
    }

    /// The shards of `segment` that are suspected where it has them now, and that pass `test`.
    pub fn of(&self, segment: &Segment, test: impl Fn(&Suspect) -> bool) -> ShardSet {
        let name = |shard| ShardName { segment: segment.id, shard };
        let suspects = self.by_name.lock();
        let found = suspects.range(name(0)..name(segment.disks.len())).map(|entry| entry.1);
        let found =
            found.filter(|suspect| segment.disks[suspect.name.shard] == suspect.disk && test(suspect));
        found.map(|suspect| suspect.name.shard).collect()
    }

    /// Those that were tried longest ago come first.
    pub fn list(&self, which: Recheck) -> Vec<Suspect> {
        let wanted = |suspect: &&Suspect| which == Recheck::All || suspect.is_due(self.clock.now());
        let mut listed: Vec<Suspect> = self.by_name.lock().values().filter(wanted).cloned().collect();
        listed.sort_by_key(|suspect| suspect.tried);
        listed
    }
}
