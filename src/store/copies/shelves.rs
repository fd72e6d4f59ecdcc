//! The fast disks as places for chunks: what they have, how much they may, and clearing them.

use std::collections::BTreeMap;
use std::io;

use super::Copies;
use super::index::Tier;
use crate::disk::Disk;
use crate::pool::{Amount, CACHE_FOLDER, DiskId, Lane, Role};
use crate::segment::chunk::Chunk;
use crate::store::log::front::kept_for_the_log;

/// Copies leave this share of a disk free, and at least so many segments, for what is written before they can give way.
const HEADROOM: u64 = 8;
const SEGMENTS_AHEAD: u64 = 2;
const INODES_AHEAD: u64 = 300;

/// A fast disk that can be written.
#[derive(Clone, Copy, Debug)]
pub struct Shelf {
    pub disk: DiskId,
    /// What its chunks may take now, and the bytes that they may even when the front is full.
    pub limit: Amount,
    pub lasting: u64,
}

#[derive(Default)]
pub struct Shelves {
    /// The disks whose chunks are in the index, each with its session then.
    listed: BTreeMap<DiskId, u64>,
}

/// The folders of chunks, each with its files.
fn list(disk: &dyn Disk) -> io::Result<Vec<(String, Vec<String>)>> {
    let ours = |name: &String| name.len() == 2 && u8::from_str_radix(name, 16).is_ok();
    let folders =
        disk.list(CACHE_FOLDER)?.into_iter().filter(ours).map(|name| format!("{CACHE_FOLDER}/{name}"));
    folders.map(|folder| disk.list(&folder).map(|files| (folder, files))).collect()
}

impl Shelves {
    /// Forgets the chunks of disks that have gone, and learns those of disks that have come. Tells whether there were any such.
    pub fn follow(&mut self, copies: &Copies) -> bool {
        let (pool, before) = (&copies.state.pool, self.listed.clone());
        let members = copies.state.settings().membership.clone();
        let here =
            members.with_role(Role::Fast).map(|disk| pool.drive(disk)).filter(|drive| drive.is_readable());
        let here: BTreeMap<DiskId, u64> = here.map(|drive| (drive.id, drive.session())).collect();
        for (disk, _) in self.listed.extract_if(.., |disk, session| here.get(disk) != Some(session)) {
            copies.known.lock().index.forget(disk);
        }
        for (disk, session) in here {
            if self.listed.contains_key(&disk) {
                continue;
            }
            let Ok(folders) = pool.drive(disk).submit(Lane::Chores, list).wait() else { continue };
            folders.iter().for_each(|(folder, files)| learn(copies, disk, folder, files));
            self.listed.insert(disk, session);
        }
        self.listed != before
    }

    pub fn are_none(&self) -> bool {
        self.listed.is_empty()
    }

    pub fn measure(&self, copies: &Copies) -> Vec<Shelf> {
        let (files, pool) = (copies.state.read(), &copies.state.pool);
        let shelf = |&disk: &DiskId| {
            let cached = copies.known.lock().index.on(disk);
            let ours =
                pool.drive(disk).space().1.free.plus(cached).less(kept_for_the_log(&files, pool, disk));
            let usable = ours.bytes + files.tree().segments.bytes_on(disk);
            let bytes = (usable / HEADROOM).max(SEGMENTS_AHEAD * files.layout.sizes.data as u64);
            let mut limit = ours.less(Amount { bytes, inodes: ours.inodes / HEADROOM + INODES_AHEAD });
            limit.inodes = limit.inodes.min((copies.most_chunks() / self.listed.len()) as u64);
            Shelf { disk, limit, lasting: (usable / 2).saturating_sub(bytes) }
        };
        self.listed.keys().filter(|&&disk| pool.drive(disk).is_writable()).map(shelf).collect()
    }

    /// Evicts down to the limits, and removes the files of all that was discarded.
    pub fn clear(&self, copies: &Copies) {
        if !copies.known.lock().index.to_remove.is_empty() {
            remove_discarded(copies);
        }
        for shelf in self.measure(copies) {
            let index = &mut copies.known.lock().index;
            while !shelf.limit.covers(index.on(shelf.disk)) && index.evict([shelf.disk], Tier::Kept) {}
        }
        remove_discarded(copies);
    }

    /// Tells the drives, for the status and for those who want the room.
    pub fn announce(&self, copies: &Copies) {
        for drive in copies.state.pool.drives().iter() {
            let cached = copies.known.lock().index.on(drive.id);
            drive.set_cached(cached.bytes);
        }
    }
}

/// Which were proven is not stored. All count as that, and the unread ones lose it first.
fn learn(copies: &Copies, disk: DiskId, folder: &str, files: &[String]) {
    let (tree, pool) = (copies.state.tree(), &copies.state.pool);
    let (index, now) = (&mut copies.known.lock().index, pool.env.clock.now());
    for chunk in files.iter().filter_map(|file| Chunk::parse(folder, file)) {
        match tree.segments.get(chunk.segment).map(|segment| chunk.file_len(pool, segment)) {
            Some(len) if len > 0 && index.disk_of(chunk).is_none() => {
                index.add(chunk, disk, len, Tier::Proven, Some(now))
            }
            _ => index.to_remove.push((disk, chunk.to_string())),
        }
    }
}

/// What a failure leaves is found by the next listing.
pub fn remove_discarded(copies: &Copies) {
    let mut by_disk: BTreeMap<DiskId, Vec<String>> = BTreeMap::new();
    std::mem::take(&mut copies.known.lock().index.to_remove)
        .into_iter()
        .for_each(|(disk, name)| by_disk.entry(disk).or_default().push(name));
    for (disk, names) in by_disk {
        let drive = copies.state.pool.drive(disk);
        let measured = drive.clone();
        if drive.is_writable() {
            drive
                .submit(Lane::Removals, move |disk| disk.remove_all(&names).and(measured.measure(disk)))
                .wait_until_over();
        }
    }
}
