//! Waking disks together. One after another, each would add its time to whatever needs them all.

use std::sync::Arc;
use std::time::Duration;

use crate::disk::Access;
use crate::pool::{Drive, Label, Lane};
use crate::segment::{BLOCK, SegmentId, ShardName};
use crate::store::Store;

/// No seek takes this long.
const ROUSE_AFTER: Duration = Duration::from_millis(700);
/// A shard on a given disk is looked for among this many segments.
const SEARCHED: usize = 1024;

/// If one disk seems to be spinning up, has the other active ones do so too. It waits for none.
pub fn wake_together(store: &Store) {
    let drives: Vec<_> = store.settings().membership.active().map(|disk| store.pool.drive(disk)).collect();
    if drives.iter().any(|drive| drive.is_waking_for(ROUSE_AFTER)) {
        drives.iter().filter(|drive| drive.take_rousing()).for_each(|drive| rouse(store, drive));
    }
}

/// Reads a block that the drive is unlikely to have in its own cache. What comes of that does not matter.
fn rouse(store: &Store, drive: &Arc<Drive>) {
    let block = some_block(store, drive);
    drive.submit(Lane::Chores, move |disk| match block {
        Some((name, at)) => disk.read(&name.to_string(), at..at + 1, Access::Direct).map(drop),
        None => Label::read(disk, Access::Direct, None).map(drop),
    });
}

fn some_block(store: &Store, drive: &Drive) -> Option<(ShardName, u64)> {
    let tree = store.tree();
    let own = tree.segments.iter_from(SegmentId(0)).take(SEARCHED).filter_map(|(segment, _)| {
        let (_, name) = segment.shards().find(|(disk, _)| *disk == drive.id)?;
        Some((name, segment.shard_bytes()))
    });
    let mut rng = store.pool.env.rng.lock();
    let (name, len) = rng.choice(own.collect::<Vec<_>>())?;
    Some((name, (rng.usize(..len) / BLOCK * BLOCK) as u64))
}
