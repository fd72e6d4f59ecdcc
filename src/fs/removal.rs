//! Deleting dead shards, in the background.

use std::collections::BTreeMap;

use super::Fs;
use crate::pool::{DiskId, Lane, Pending};
use crate::segment::ShardName;

/// Shards deleted by one request, so that a long deletion does not look like a hang.
const REMOVALS_AT_ONCE: usize = 32;

impl Fs {
    /// Starts deleting shards that nothing durable names. What a disk misses, its next inventory finds.
    pub fn remove_shards(&self, shards: impl IntoIterator<Item = (DiskId, ShardName)>) {
        let mut by_disk: BTreeMap<DiskId, Vec<ShardName>> = BTreeMap::new();
        shards.into_iter().for_each(|(disk, name)| by_disk.entry(disk).or_default().push(name));
        for (disk, names) in by_disk {
            for names in names.chunks(REMOVALS_AT_ONCE).map(<[ShardName]>::to_vec) {
                let drive = self.pool.drive(disk);
                let pending = self.pool.drive(disk).submit(Lane::Removals, move |disk| {
                    names.iter().try_for_each(|name| disk.remove(&name.to_string()))?;
                    drive.measure(disk)
                });
                self.removals.lock().push(pending);
            }
        }
    }

    /// Waits for the deletions begun so far, and tells whether there were any.
    pub fn await_removals(&self) -> bool {
        // Held throughout, so that a second waiter does not return before these are done.
        let _turn = self.awaiting_removals.lock();
        let begun = std::mem::take(&mut *self.removals.lock());
        begun.into_iter().map(Pending::wait).count() > 0
    }
}
