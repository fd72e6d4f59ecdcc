//! What the kernel knows of the past, which can be deleted without going through it.
//!
//! By then the tree has lost the names that the kernel must be told to forget, and the attributes
//! that a program in a deleted folder still asks for. So both are kept while the kernel holds the inode.

use std::collections::BTreeMap;

use super::Stat;
use super::numbers::{is_folder, resolve};
use crate::base::sync::Mutex;
use crate::meta::Ino;
use crate::meta::snapshots::{Moment, Name, SnapshotId};

#[derive(Default)]
struct VisitedInode {
    references: u64,
    /// Each with its directory.
    names: Vec<(Ino, Name)>,
    folder: Option<Box<Stat>>,
}

/// By snapshot. `None` has the folders that a replica shows, and 0 the folders of snapshots.
#[derive(Default)]
pub struct Visited(Mutex<BTreeMap<Option<SnapshotId>, BTreeMap<Ino, VisitedInode>>>);

fn snapshot_of(ino: Ino) -> Option<SnapshotId> {
    let Moment::At(snapshot) = resolve(ino).0 else { return None };
    Some(snapshot)
}

impl Visited {
    /// Counts a reference to what the kernel found under `name`.
    pub fn add(&self, directory: Ino, name: &[u8], stat: &Stat) {
        let snapshot = snapshot_of(stat.ino);
        if snapshot.is_none() && !stat.is_directory() {
            return;
        }
        let mut all = self.0.lock();
        let held = all.entry(snapshot).or_default().entry(stat.ino).or_default();
        held.references += 1;
        if stat.is_directory() {
            held.folder = Some(Box::new(*stat));
        }
        // A replica's changes bring their names along, and that of a snapshot may be given to another.
        let is_below_the_top = snapshot.is_some()
            && !is_folder(directory)
            && !is_folder(stat.ino)
            && !matches!(name, b"." | b"..");
        if is_below_the_top && !held.names.iter().any(|known| known.0 == directory && *known.1 == *name) {
            // Most have one.
            held.names.reserve_exact(1);
            held.names.push((directory, Name::from(name)));
        }
    }

    pub fn give_back(&self, ino: Ino, count: u64) {
        let snapshot = snapshot_of(ino);
        let mut all = self.0.lock();
        let Some(inodes) = all.get_mut(&snapshot) else { return };
        let Some(held) = inodes.get_mut(&ino) else { return };
        held.references = held.references.saturating_sub(count);
        if held.references == 0 {
            inodes.remove(&ino);
        }
        if inodes.is_empty() {
            all.remove(&snapshot);
        }
    }

    fn with<T>(&self, ino: Ino, look: impl FnOnce(&mut VisitedInode) -> T) -> Option<T> {
        self.0.lock().get_mut(&snapshot_of(ino))?.get_mut(&ino).map(look)
    }

    pub fn inodes_of(&self, snapshot: SnapshotId) -> Vec<Ino> {
        self.0.lock().get(&Some(snapshot)).into_iter().flat_map(BTreeMap::keys).copied().collect()
    }

    pub fn count(&self) -> usize {
        self.0.lock().values().map(BTreeMap::len).sum()
    }

    /// The names of up to `count` files that are no folders, those of the oldest snapshots first.
    pub fn names_of_files(&self, count: usize) -> Vec<(Ino, Name)> {
        let all = self.0.lock();
        let files = all.values().flat_map(BTreeMap::values).filter(|held| held.folder.is_none());
        files.take(count).flat_map(|held| held.names.clone()).collect()
    }

    /// `None` if the kernel has let go of it.
    pub fn take_names(&self, ino: Ino) -> Option<Vec<(Ino, Name)>> {
        self.with(ino, |held| std::mem::take(&mut held.names))
    }

    /// The last attributes of a folder that the kernel holds.
    pub fn folder(&self, ino: Ino) -> Option<Stat> {
        self.with(ino, |held| held.folder.as_deref().copied())?
    }

    /// For a replica's folder, whose attributes change.
    pub fn refresh(&self, stat: &Stat) {
        if stat.is_directory() {
            self.with(stat.ino, |held| held.folder = Some(Box::new(*stat)));
        }
    }
}
