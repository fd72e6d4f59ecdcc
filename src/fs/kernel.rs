//! Telling the kernel of the changes that do not go through it: snapshots that come and go, restores, and what a replica receives.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Fs;
use super::past::Past;
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{Delta, Moment, Snapshot, SnapshotId};
use crate::meta::{Ino, Op};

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

    /// After snapshots were taken, or those that are `deleted` have lost some datasets or all.
    pub fn announce_snapshots(&self, deleted: &[Arc<Snapshot>]) {
        let Some(kernel) = self.kernel.get() else { return };
        for folder in self.visited.inodes_of(SnapshotId(0)) {
            for Snapshot { id, name, .. } in deleted.iter().map(|snapshot| &**snapshot) {
                let now = self.entry_in(&self.store.files(), folder, name.as_bytes());
                if now.map(|top| super::numbers::resolve(top).0) != Ok(Moment::At(*id)) {
                    kernel.forget_entry(folder, name.as_bytes());
                }
            }
            kernel.forget_contents(folder);
        }
        deleted.iter().for_each(|snapshot| self.announce_deletion(&**kernel, snapshot.id));
    }

    /// After a folder has stopped being a dataset.
    pub fn announce_dissolution(&self, dataset: DatasetId) {
        self.kernel.get().inspect(|kernel| kernel.forget_entry(dataset.0, self.folder_name.as_bytes()));
    }

    /// After `ops` have changed files behind the kernel's back.
    pub fn announce_ops(&self, ops: &[Op]) {
        let Some(kernel) = self.kernel.get() else { return };
        let mut changed = BTreeSet::new();
        for op in ops {
            match *op {
                Op::Link { directory, ref name, .. } | Op::Unlink { directory, ref name }
                    if self.is_known(directory) =>
                {
                    kernel.forget_entry(directory, name);
                    changed.insert(directory);
                }
                _ => {}
            }
            match *op {
                Op::Link { ino, .. } | Op::Attrs { ino, .. } | Op::Touch { ino, .. } => {
                    _ = changed.insert(ino)
                }
                _ => {}
            }
        }
        self.announce_inodes(changed);
    }

    /// The same for the attributes and the contents of some inodes.
    pub fn announce_inodes(&self, inos: impl IntoIterator<Item = Ino>) {
        let Some(kernel) = self.kernel.get() else { return };
        inos.into_iter().filter(|&ino| self.is_known(ino)).for_each(|ino| kernel.forget_contents(ino));
    }

    /// After a name was made behind the kernel's back.
    pub fn announce_name(&self, directory: Ino, name: &[u8]) {
        self.kernel.get().inspect(|kernel| kernel.forget_entry(directory, name));
        self.announce_inodes([directory]);
    }

    /// Whether the kernel has an inode.
    pub fn is_known(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.references.any_to(ino)
    }

    /// With a snapshot's name the kernel drops only what nobody is using. A working directory or an open
    /// file stays, with the folders above it.
    ///
    /// It is not told that they were deleted: it would then end their listings as if they were empty.
    fn announce_deletion(&self, kernel: &dyn Kernel, snapshot: SnapshotId) {
        for ino in self.visited.inodes_of(snapshot) {
            if Past::of(&self.store.tree(), ino).is_ok() {
                // It may have lost the entry of a dataset.
                self.visited.folder(ino).inspect(|_| kernel.forget_contents(ino));
                continue;
            }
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
        let is_known = |ino: Ino| self.is_known(ino);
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

    /// After a pool has become a replica or stopped being one, since its listings now have other cookies.
    pub fn announce_change_of_role(&self) {
        let Some(kernel) = self.kernel.get() else { return };
        let known = self.references.all().into_iter().chain([Ino::ROOT]);
        known
            .filter(|&ino| self.store.tree().directory(ino).is_some())
            .for_each(|ino| kernel.forget_contents(ino));
    }
}
