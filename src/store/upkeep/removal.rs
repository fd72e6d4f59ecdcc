//! Deleting dead shards, in the background, and keeping them for a reader of an earlier tree.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use crate::base::sync::Mutex;
use crate::pool::{DiskId, Lane, Pending, Pool};
use crate::segment::{Segment, SegmentId, ShardName};
use crate::store::state::State;

/// Shards deleted by one request, after which the space is measured again.
const REMOVALS_AT_ONCE: usize = 96;

/// While it lives and is not revoked, no segment that existed when it was made loses its shards.
pub struct Pin(Arc<()>);

#[derive(Default)]
struct RemovalQueue {
    /// Segments that nothing durable names, and whose removal has not begun.
    dead: BTreeMap<SegmentId, Vec<Arc<Segment>>>,
    /// Each with the last segment that it concerns.
    pins: Vec<(Weak<()>, SegmentId)>,
}

pub struct Removals {
    state: Arc<State>,
    queue: Mutex<RemovalQueue>,
    /// Locked while removals are begun, so that whoever waits next waits for those too.
    under_way: Mutex<Vec<Arc<Pending<()>>>>,
}

impl Removals {
    pub(in crate::store) fn new(state: &Arc<State>) -> Arc<Removals> {
        Arc::new(Removals { state: state.clone(), queue: Mutex::default(), under_way: Mutex::default() })
    }

    pub fn enqueue(&self, dead: Vec<Arc<Segment>>) {
        if !dead.is_empty() {
            let mut queue = self.queue.lock();
            dead.into_iter().for_each(|segment| queue.dead.entry(segment.id).or_default().push(segment));
        }
    }

    pub fn pin(&self, last: SegmentId) -> Pin {
        let pin = Pin(Arc::new(()));
        self.queue.lock().pins.push((Arc::downgrade(&pin.0), last));
        pin
    }

    pub fn honours(&self, pin: &Pin) -> bool {
        self.queue.lock().pins.iter().any(|held| held.0.as_ptr() == Arc::as_ptr(&pin.0))
    }

    /// The record of a dead segment whose shards are still there.
    pub fn kept(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.queue.lock().dead.get(&id)?.first().cloned()
    }

    pub fn all_kept(&self) -> Vec<Arc<Segment>> {
        self.queue.lock().dead.values().flatten().cloned().collect()
    }

    fn take_unpinned(&self) -> Vec<Arc<Segment>> {
        let mut queue = self.queue.lock();
        queue.pins.retain(|pin| pin.0.strong_count() > 0);
        let first = queue.pins.iter().map(|pin| pin.1.0.saturating_add(1)).max().unwrap_or(0);
        queue.dead.split_off(&SegmentId(first)).into_values().flatten().collect()
    }

    /// Whether the shards of a segment that has left the tree are being kept for a reader.
    pub fn is_kept(&self, id: SegmentId) -> bool {
        self.kept(id).is_some()
    }

    /// Whether a disk holds such shards, and can give them.
    pub fn keeps_shards_on(&self, disk: DiskId) -> bool {
        self.state.pool.drive(disk).is_readable()
            && self.all_kept().iter().any(|segment| segment.disks.contains(&disk))
    }
}

fn begin(pool: &Pool, shards: impl IntoIterator<Item = (DiskId, ShardName)>) -> Vec<Arc<Pending<()>>> {
    let mut by_disk: BTreeMap<DiskId, Vec<ShardName>> = BTreeMap::new();
    shards.into_iter().for_each(|(disk, name)| by_disk.entry(disk).or_default().push(name));
    let mut begun = Vec::new();
    for (disk, names) in by_disk {
        for names in names.chunks(REMOVALS_AT_ONCE).map(<[ShardName]>::to_vec) {
            let drive = pool.drive(disk);
            begun.push(Arc::new(pool.drive(disk).submit(Lane::Removals, move |disk| {
                disk.remove_all(&names.iter().map(ShardName::to_string).collect::<Vec<_>>())?;
                drive.measure(disk)
            })));
        }
    }
    begun
}

impl Removals {
    /// Starts deleting the shards of dead and abandoned segments. What a disk misses, its next inventory finds.
    pub(in crate::store) fn start(&self) {
        let mut under_way = self.under_way.lock();
        under_way.retain(|pending| !pending.is_over());
        let mut dead = self.take_unpinned();
        dead.extend(self.state.claims.take_abandoned());
        if dead.is_empty() {
            return;
        }
        let membership = &self.state.settings().membership;
        let shards = dead.iter().flat_map(|segment| segment.shards());
        under_way
            .extend(begin(&self.state.pool, shards.filter(|shard| !membership.is_beside_the_front(shard.0))));
    }

    /// Deletes shards that nothing durable names. The lock keeps a repair from putting one there again meanwhile.
    pub fn remove_shards(
        &self,
        _: &crate::store::Maintenance,
        shards: impl IntoIterator<Item = (DiskId, ShardName)>,
    ) {
        begin(&self.state.pool, shards).iter().for_each(|pending| pending.wait_until_over());
    }

    /// Waits for the deletions that are due, and tells whether there were any.
    pub(in crate::store) fn wait(&self) -> bool {
        self.start();
        let begun = self.under_way.lock().clone();
        begun.iter().for_each(|pending| pending.wait_until_over());
        !begun.is_empty()
    }

    /// A writer that is out of space comes before a reader of an earlier tree.
    pub(in crate::store) fn revoke_pins(&self) {
        let mut queue = self.queue.lock();
        if !queue.dead.is_empty() {
            queue.pins.clear();
        }
    }
}
