//! Comparing the shards on a disk with those that the tree expects there.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::recheck::review;
use crate::code::ShardSet;
use crate::disk::Access;
use crate::meta::{Segments, Settings};
use crate::pool::{DiskId, Drive, Errors, Lane, Role, SHARD_FOLDER};
use crate::segment::{self, Findings, Segment, SegmentId, ShardName, shard_folders};
use crate::store::{Scope, Store, Until};

/// Each listing takes memory.
const DISKS_AT_ONCE: usize = 8;
const MEMORY_PER_DISK: usize = 32 << 20;

/// Takes the inventories that are due: absent shards are marked, those that are back are
/// checked, and those that a crash, a deletion or a move left behind are removed.
/// Tells whether anything was looked at.
pub fn take_inventory(store: &Store) -> bool {
    let sampled = store.damage.alarms.take_spot_checks();
    for_each_drive(store, &sampled, |drive| {
        if !passes_spot_check(store, drive) {
            store.damage.alarms.raise_inventory(drive.id);
        }
    });
    let due = store.damage.alarms.inventories();
    for_each_drive(store, &due, |drive| {
        // A disk that is away is listed again when it comes back.
        store.damage.alarms.clear_inventory(drive.id);
        if drive.is_readable() && compare(store, drive).is_err() {
            drive.count(Errors { read: 1, ..Errors::default() });
            store.damage.alarms.postpone_inventory(drive.id);
        }
    });
    review(store) || !due.is_empty()
}

/// Makes an inventory of every disk due.
pub fn doubt_listings(store: &Store) {
    store
        .settings()
        .membership
        .members
        .iter()
        .for_each(|member| store.damage.alarms.raise_inventory(member.id));
    store.damage.alarms.take_spot_checks();
}

pub(super) fn for_each_drive(store: &Store, disks: &BTreeSet<DiskId>, work: impl Fn(&Arc<Drive>) + Sync) {
    let drives: Vec<_> = disks.iter().map(|&disk| store.pool.drive(disk)).collect();
    // A run that is to replay has no threads but its own.
    if !store.pool.env.timed {
        return drives.iter().for_each(work);
    }
    for drives in drives.chunks((store.memory() / MEMORY_PER_DISK).clamp(1, DISKS_AT_ONCE)) {
        std::thread::scope(|scope| drives.iter().for_each(|drive| _ = scope.spawn(|| work(drive))));
    }
}

/// Whether the disk has its oldest shard and its newest, and is not known to lack any.
/// A rule that expires objects would take the first, and a restore from a backup the second.
fn passes_spot_check(store: &Store, drive: &Arc<Drive>) -> bool {
    let now = store.overview();
    let own = || now.segments.iter().filter(|segment| segment.disks.contains(&drive.id));
    if own().any(|segment| !segment.absent.is_empty() || !segment.lost.is_empty()) {
        return false;
    }
    let ends = own().next().into_iter().chain(own().last());
    let names =
        ends.flat_map(|segment| segment.shards()).filter(|shard| shard.0 == drive.id).map(|shard| shard.1);
    drive
        .do_chores(names, |disk, name| disk.read(&name.to_string(), 0..1, Access::Cached))
        .all(|read| read.1.is_ok())
}

/// Makes what was listed durable too: a daemon that was killed may have put a mended shard over
/// a damaged one without syncing its name, and a power cut would bring the damaged one back.
fn list(store: &Store, drive: &Arc<Drive>) -> io::Result<BTreeSet<ShardName>> {
    let top = drive.submit(Lane::Chores, |disk| disk.list(SHARD_FOLDER)).wait()?;
    let mut found = BTreeSet::new();
    for (folder, names) in drive.do_chores(shard_folders(&top), |disk, folder| disk.list(&folder)) {
        found.extend(
            names?
                .iter()
                .filter_map(|file| ShardName::parse(file))
                .filter(|name| name.to_string().starts_with(&folder)),
        );
        if store.is_writable() && drive.submit(Lane::Chores, move |disk| disk.flush(&folder)).wait().is_err()
        {
            store.damage.alarms.postpone_inventory(drive.id);
        }
    }
    Ok(found)
}

fn compare(store: &Store, drive: &Arc<Drive>) -> io::Result<()> {
    // Taken first: whatever it names was on the disk before the listing began.
    let before = store.overview();
    let found = list(store, drive)?;
    for segment in before.segments.iter() {
        for shard in segment.shards_where(|disk| disk == drive.id).iter() {
            if found.contains(&ShardName { segment: segment.id, shard }) {
                if segment.absent.contains(shard) || !segment.lost.is_empty() {
                    store.damage.alarms.raise_review(segment.id);
                }
                continue;
            }
            // Its folder may be gone only for the moment.
            store.damage.alarms.postpone_inventory(drive.id);
            if !segment.absent.contains(shard) {
                store.damage.update_segment(segment.id, |record| {
                    if record.disks[shard] == drive.id {
                        record.absent.insert(shard);
                    }
                });
            }
        }
    }
    let superseded = before.superseded.iter().flat_map(|segment| segment.shards());
    let lacking = superseded.filter(|(disk, name)| *disk == drive.id && !found.contains(name));
    store.damage.note_lacking(drive.id, &lacking.map(|shard| shard.1).collect());
    sweep(store, drive.id, found);
    Ok(())
}

/// Whether the copy of a shard that the record names is, as far as is known, there and good.
fn is_safe(store: &Store, segment: &Segment, shard: usize) -> bool {
    let doubtful = segment
        .unavailable(&store.pool)
        .union(segment.damaged)
        .union(store.damage.suspects.of(segment, |_| true));
    !doubtful.contains(shard)
}

/// Takes a shard on `disk` in place of the one on a disk that is gone for good, if it is sound.
/// Such a one is left by a rebuild that crashed, or on a disk that had only lost its labels.
fn adopt(store: &Store, settings: &Settings, segment: &Segment, shard: usize, disk: DiskId) {
    let former = segment.disks[shard];
    let is_gone =
        settings.membership.role(former) != Some(Role::Active) && !store.pool.drive(former).is_readable();
    if !is_gone || segment.disks.contains(&disk) {
        return;
    }
    let mut supposed = segment.clone();
    supposed.record.disks[shard] = disk;
    supposed.record.absent.insert(shard);
    supposed.record.damaged = segment.damaged.without(ShardSet::only(shard));
    let loan = store.workspace.take(segment.stored_bytes());
    let sound = segment::check(&store.pool, &supposed, &mut Findings::default()).sound;
    drop(loan);
    if segment::make_durable(&store.pool, &supposed, sound.intersection(ShardSet::only(shard)))
        .contains(shard)
    {
        store.damage.update_segment(segment.id, |record| {
            record.disks[shard] = disk;
            record.absent = record.absent.without(ShardSet::only(shard));
            record.damaged = record.damaged.without(ShardSet::only(shard));
        });
        store.damage.reassess(segment);
    }
}

fn is_on(segments: &Segments, name: &ShardName, disk: DiskId) -> bool {
    segments.get(name.segment).is_some_and(|segment| segment.disks.get(name.shard) == Some(&disk))
}

fn sweep(store: &Store, disk: DiskId, mut found: BTreeSet<ShardName>) {
    // Asking for the turn would stop a rebuild, and have it fill its pipeline again.
    let segments = store.overview().segments;
    if found.iter().all(|name| is_on(&segments, name, disk)) {
        return;
    }
    drop(segments);
    let maintenance = store.upkeep.maintenance();
    let now = store.overview();
    let membership = &now.settings.membership;
    let Some(role @ (Role::Active | Role::Fast)) = membership.role(disk) else { return };
    // Its own log may name what the tree does not.
    if membership.fast.front.as_ref().is_some_and(|front| !front.disks.contains(&disk)) {
        if !found.iter().all(|name| is_on(&now.segments, name, disk) || now.unnamed.contains(&name.segment)) {
            store.damage.alarms.postpone_inventory(disk);
        }
        return;
    }
    let epoch = now.settings.history.starts().last().map(|start| start.epoch.number);
    // A disk that is away may hold commits that the others have lost, and those would name the last segments of an epoch.
    let is_any_away = membership.with_role(role).any(|disk| !store.pool.drive(disk).is_readable());
    let may_be_named = |id: SegmentId| {
        let next = now.segments.iter_from(id).next();
        is_any_away && Some(id.epoch()) < epoch && next.is_none_or(|next| next.0.id.epoch() != id.epoch())
    };
    found.retain(|name| {
        match now.segments.get(name.segment).filter(|segment| name.shard < segment.disks.len()) {
            Some(segment) if segment.disks[name.shard] == disk => false,
            Some(segment) if is_safe(store, segment, name.shard) => true,
            // A second copy may be the only one.
            Some(_) => {
                store
                    .segment(name.segment)
                    .inspect(|segment| adopt(store, &now.settings, segment, name.shard, disk));
                store.damage.alarms.postpone_inventory(disk);
                false
            }
            None if may_be_named(name.segment) => {
                store.damage.alarms.postpone_inventory(disk);
                false
            }
            // A later epoch is that of a writer who has taken the pool over from us.
            None => !now.unnamed.contains(&name.segment) && Some(name.segment.epoch()) <= epoch,
        }
    });
    // The overview must be durable before anything goes that only it has let go of.
    if !found.is_empty() && store.is_writable() && store.log.commit(Scope::Metadata, Until::Durable).is_ok() {
        found.retain(|name| !store.removals.is_kept(name.segment));
        store.removals.remove_shards(&maintenance, found.into_iter().map(|name| (disk, name)));
    }
}
