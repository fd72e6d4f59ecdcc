//! Telling the kernel of the changes that do not go through it: snapshots that come and go, and what a replica receives.

use std::sync::Arc;

use super::Fs;
use super::numbers::FOLDER;
use crate::meta::Ino;
use crate::meta::snapshots::{Delta, SnapshotId};

/// Each takes about an eighth of this.
const MEMORY_PER_VISITED: usize = 1600;

/// Each of these waits for requests that are under way, so no thread that serves one may call it.
pub trait Kernel: Send + Sync {
    fn forget_entry(&self, directory: Ino, name: &[u8]);
    /// Its attributes, and its pages or its listing.
    fn forget_contents(&self, ino: Ino);
    /// Has the pages written that programs have changed through shared mappings.
    fn collect_mapped_pages(&self, fs: &Fs);
}

impl Fs {
    pub fn connect(&self, kernel: Arc<dyn Kernel>) {
        _ = self.kernel.set(kernel);
    }

    pub fn collect_mapped_pages(&self) {
        self.kernel.get().inspect(|kernel| kernel.collect_mapped_pages(self));
    }

    /// After snapshots were taken, or the one called `deleted` was deleted.
    pub fn announce_snapshots(&self, deleted: Option<&str>) {
        let Some(kernel) = self.kernel.get() else { return };
        deleted.inspect(|name| kernel.forget_entry(FOLDER, name.as_bytes()));
        kernel.forget_contents(FOLDER);
        for snapshot in self.visited.snapshots() {
            if self.store.tree().snapshots.get(snapshot).is_none() {
                self.announce_deletion(&**kernel, snapshot);
            }
        }
    }

    /// With a snapshot's name the kernel drops only what nobody is using. A working directory or an open
    /// file stays, with the folders above it.
    ///
    /// It is not told that they were deleted: it would then end their listings as if they were empty.
    fn announce_deletion(&self, kernel: &dyn Kernel, snapshot: SnapshotId) {
        for ino in self.visited.inodes_of(snapshot) {
            let Some(names) = self.visited.take_names(ino) else { continue };
            kernel.forget_contents(ino);
            names.iter().for_each(|(directory, name)| kernel.forget_entry(*directory, name));
        }
    }

    /// Has the kernel let go of files in snapshots, once what we remember of them takes a share of `memory=`.
    /// It would do so by itself only when the whole machine is short of memory.
    pub fn trim_visited(&self) {
        let Some(kernel) = self.kernel.get() else { return };
        let (count, most) = (self.visited.count(), self.store.memory() / MEMORY_PER_VISITED);
        if count > most {
            self.visited
                .names_of_files(count - most / 2)
                .iter()
                .for_each(|(directory, name)| kernel.forget_entry(*directory, name));
        }
    }

    /// After a replica has gone on to show another snapshot.
    pub fn announce_changes(&self, delta: &Delta) {
        let Some(kernel) = self.kernel.get() else { return };
        let is_known = |ino: Ino| ino == Ino::ROOT || self.references.any_to(ino);
        for &ino in delta.inos().iter().filter(|&&ino| is_known(ino)) {
            if let Ok(stat) = self.stat(ino) {
                self.visited.refresh(&stat);
            }
            kernel.forget_contents(ino);
        }
        for (directory, name, _) in delta.entries_removed().chain(delta.entries_added()) {
            if is_known(directory) {
                kernel.forget_entry(directory, &name);
            }
        }
    }

    /// After a replica was promoted, since its listings now have other cookies.
    pub fn announce_promotion(&self) {
        let Some(kernel) = self.kernel.get() else { return };
        let known = self.references.all().into_iter().chain([Ino::ROOT]);
        known
            .filter(|&ino| self.store.tree().directory(ino).is_some())
            .for_each(|ino| kernel.forget_contents(ino));
    }
}
