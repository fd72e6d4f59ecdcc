//! The promises with which every life of a full pool ends.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Contents, FullLife};
use crate::control::PoolState;
use crate::jobs::Drain;
use crate::meta::Ino;
use crate::meta::snapshots::Moment;
use crate::simulator::rig::finish;
use crate::store::{Scope, Until};

/// In seconds: longer than any timer's period, and how long a pool may take to have nothing to do.
const SILENCE: u64 = 70;
const PATIENCE: u64 = 700;

impl FullLife<'_> {
    pub(super) fn end(&mut self) {
        super::datasets::lift_quota(self);
        self.reopen();
        if self.rng.bool() {
            self.fall_silent();
        }
        self.write_what_is_shown();
        self.replace_a_disk();
        self.assert_has(self.top, &self.files);
        self.snapshots.iter().for_each(|(name, files)| self.assert_has(self.top_in(name), files));
        self.delete_everything();
        self.fall_silent();
        self.assert_no_disk_ran_full();
    }

    fn write_what_is_shown(&mut self) {
        let Some(name) = self.create() else { return };
        self.note("writing what df shows");
        let shown = self.fs.capacity().available as usize;
        let bytes = self.noise(shown);
        assert!(self.write(&name, 0, &bytes), "df showed {shown}, and {} fitted", self.files[&name].len());
        // So that the rebuild meets a pool that is as full as it gets.
        assert!(!(0..10_000).all(|_| {
            let more = self.noise(4096);
            self.write(&name, self.files[&name].len(), &more)
        }));
        self.fs.fsync(None).unwrap();
    }

    /// With an equal one, or with the spare space.
    fn replace_a_disk(&mut self) {
        let location = self.rng.choice(self.rig.locations()).unwrap();
        if self.spare_space() > 0 && self.main_disks().contains(&location) && self.rng.bool() {
            self.note("rebuilt into spare space");
            self.rig.with_disk(&location, |disk| disk.away = true);
        } else {
            self.note("rebuilt onto an equal disk");
            self.rig.with_disk(&location, |disk| disk.wipe());
        }
        self.daemon.wait(20);
        // A mirror has no majority to do that by itself.
        if !self.fs.store.is_writable() {
            let blank = crate::jobs::blank_members(&self.fs.open);
            crate::jobs::replace(&self.fs.open, &blank, crate::pool::Majority::Waived).unwrap();
        }
        self.fall_silent();
        if self.fs.store.front.is_up() {
            finish(&self.fs, Drain::default()).unwrap();
        }
        let status = self.daemon.status();
        assert!(status.state == PoolState::Healthy && status.can_lose == status.parity, "{status:#?}");
    }

    fn top_in(&self, snapshot: &str) -> Ino {
        let Ok(Moment::At(id)) = self.snapshots_of_top().moment_of(snapshot) else {
            panic!("{snapshot} is gone")
        };
        crate::fs::numbered(id, self.top)
    }

    fn assert_has(&self, root: Ino, files: &Contents) {
        for (name, content) in files {
            let ino = self.fs.lookup(root, name.as_bytes()).unwrap().ino;
            assert!(self.fs.read(ino, 0, content.len() + 1).unwrap() == **content, "{name} has changed");
            self.fs.forget(ino, 1);
        }
    }

    fn delete_everything(&mut self) {
        self.note("deleting everything");
        self.files.clone().keys().for_each(|name| self.delete(name));
        for (name, folder) in std::mem::take(&mut self.names) {
            self.fs.remove(self.folders[folder], name.as_bytes(), false).unwrap();
        }
        self.fs.fsync(None).unwrap();
        while !self.snapshots.is_empty() {
            self.delete_snapshot();
            let versions: BTreeSet<_> = self
                .snapshots
                .values()
                .flat_map(|files| files.values())
                .map(|content| (Arc::as_ptr(content), content.len()))
                .collect();
            let shown: u64 = versions.iter().map(|version| version.1 as u64).sum();
            // A restore shares bytes between snapshots, which `df` may count twice until a compaction has looked.
            let tree = self.fs.store.tree().clone();
            let exact = tree.segments.iter().map(|segment| crate::store::live_bytes(&tree, segment.id));
            let taken = if tree.datasets.are_in_use() { exact.sum() } else { self.fs.capacity().logical };
            assert!(taken <= shown, "the snapshots have {shown} bytes, and keep {taken}");
        }
        self.fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
        if self.fs.store.front.is_up() {
            finish(&self.fs, Drain::default()).unwrap();
        }
        self.rig.with_each_disk(|disk| {
            assert!(disk.away || disk.longest_file("shards/") == 0, "{}", disk.describe())
        });
    }

    fn fall_silent(&mut self) {
        let is_silent = |_| {
            let before = self.rig.machine.writes();
            self.daemon.wait(SILENCE);
            self.rig.machine.writes() == before
        };
        assert!(
            (0..PATIENCE / SILENCE).any(is_silent),
            "the pool does not come to rest: {:#?}",
            self.daemon.status()
        );
    }
}
