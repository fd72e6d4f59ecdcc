//! Comparing the shards on a disk with those that the tree expects there.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::fs::{Fs, Scope};
use crate::pool::{DiskId, Drive, Errors, Lane, Role, SHARD_FOLDER};
use crate::segment::{ShardName, shard_folders};

/// Takes the inventories that are due: absent shards are marked, and those that
/// a crash, a deletion or a move left behind are removed. Tells whether any was.
pub fn take_inventory(fs: &Fs) -> bool {
    let due = fs.alarms.inventories();
    for &disk in &due {
        // A disk that is away, or fails now, is listed again when it comes back.
        fs.alarms.clear_inventory(disk);
        let drive = fs.pool.drive(disk);
        if drive.is_readable() && compare(fs, &drive).is_err() {
            drive.count(Errors { read: 1, ..Errors::default() });
        }
    }
    !due.is_empty()
}

fn list(drive: &Arc<Drive>) -> io::Result<BTreeSet<ShardName>> {
    let list = |folder: String| drive.submit(Lane::Chores, move |disk| disk.list(&folder)).wait();
    let mut found = BTreeSet::new();
    for folder in shard_folders(&list(SHARD_FOLDER.to_owned())?) {
        let names = list(folder.clone())?;
        found.extend(
            names
                .iter()
                .filter_map(|file| ShardName::parse(file))
                .filter(|name| name.to_string().starts_with(&folder)),
        );
    }
    Ok(found)
}

fn compare(fs: &Fs, drive: &Arc<Drive>) -> io::Result<()> {
    // Taken first: whatever it names was on the disk before the listing began.
    let before = fs.snapshot();
    let found = list(drive)?;
    for segment in before.segments.iter() {
        for shard in segment.shards_where(|disk| disk == drive.id).without(segment.absent).iter() {
            if !found.contains(&ShardName { segment: segment.id, shard }) {
                fs.update_segment(segment.id, |record| {
                    if record.disks[shard] == drive.id {
                        record.absent.insert(shard);
                    }
                });
                fs.alarms.raise_repair();
            }
        }
    }
    sweep(fs, drive.id, found);
    Ok(())
}

fn sweep(fs: &Fs, disk: DiskId, mut found: BTreeSet<ShardName>) {
    let maintenance = fs.maintenance();
    let now = fs.snapshot();
    let epoch = now.settings.history.starts().last().map(|start| start.epoch.number);
    found.retain(|name| {
        let expected = now
            .segments
            .get(name.segment)
            .is_some_and(|segment| segment.disks.get(name.shard) == Some(&disk));
        // A later epoch is that of a writer who has taken the pool over from us.
        !expected && !now.unnamed.contains(&name.segment) && Some(name.segment.epoch()) <= epoch
    });
    // The snapshot must be durable before anything goes that only it has let go of.
    let active = now.settings.membership.role(disk) == Some(Role::Active);
    if active && !found.is_empty() && fs.is_writable() && fs.commit(Scope::Metadata).is_ok() {
        found.retain(|name| !fs.is_kept(name.segment));
        fs.remove_shards(&maintenance, found.into_iter().map(|name| (disk, name)));
    }
}
