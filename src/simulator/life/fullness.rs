//! Disks that fill up, in bytes or in inodes.

use super::Life;
use crate::disk::Amount;
use crate::jobs;
use crate::meta::Ino;
use crate::store::Scope;

/// The least that a pool keeps for its journal.
const JOURNAL_ROOM: u64 = 128 << 10;

impl Life<'_> {
    /// Has other programs take all but the reserve and a little, or give it back.
    pub(super) fn squeeze(&mut self) {
        if self.squeezed {
            return self.release();
        }
        // What was admitted before has a right to the room that there was then.
        if !self.all_are_writable()
            || self.fs.store.seal_everything().is_err()
            || self.fs.store.checkpoint().is_err()
        {
            return;
        }
        if self.is_dead() {
            return;
        }
        let (reserve, of_inodes) = (self.fs.store.reserve(), self.rng.usize(..3) == 0);
        self.note(if of_inodes { "inodes ran low" } else { "bytes ran low" });
        for location in self.rig.locations() {
            let more = if of_inodes {
                Amount { bytes: 4 << 20, inodes: self.rng.u64(..6) }
            } else {
                Amount { bytes: self.rng.u64(..200 << 10), inodes: 1000 }
            };
            self.rig.with_disk(&location, |disk| {
                disk.fill(reserve.plus(more));
                disk.refusals = 0;
            });
        }
        self.squeezed = true;
        self.notice_room();
    }

    pub(super) fn release(&mut self) {
        self.rig.with_each_disk(|disk| disk.foreign = Amount::default());
        if std::mem::take(&mut self.squeezed) {
            self.note("room again");
            self.notice_room();
        }
    }

    fn notice_room(&self) {
        jobs::look_now(&self.fs.open);
        self.fs.store.refresh();
    }

    /// As long as the pool is left its reserve, no write finds a disk full and the journal keeps its room.
    pub(super) fn check_reserve(&self) {
        for (location, disk) in
            self.rig.machine.0.lock().disks.iter().filter(|_| self.squeezed && !self.latent)
        {
            assert_eq!(disk.refusals, 0, "{location} ran full");
            let room = disk.free().plus(disk.used_by("meta/"));
            assert!(
                room.covers(Amount { bytes: JOURNAL_ROOM, inodes: 4 }),
                "{location} has only {room:?} for its metadata"
            );
        }
    }

    /// Other programs take every last byte or inode, under a write that was admitted. A deletion still commits.
    pub(super) fn delete_on_full_disks(&mut self) {
        let files =
            self.model.names().iter().filter(|(path, entry)| !entry.is_directory() && path.len() == 2);
        let files: Vec<(String, Ino)> = files.map(|(path, entry)| (path.clone(), entry.ino)).collect();
        let [(_, written), .., (path, _)] = &files[..] else { return };
        if !self.settled || self.squeezed || !self.all_are_writable() {
            return;
        }
        if self.fs.store.sync().is_err()
            || self.fs.store.checkpoint().is_err()
            || self.fs.write(*written, 0, &[7; 40_000]).is_err()
        {
            return;
        }
        self.model.change_content(*written, |content| crate::disk::sim::overwrite(content, 0, &[7; 40_000]));
        self.note("disks filled by others");
        let left = if self.rng.bool() {
            Amount { bytes: 0, inodes: 100 }
        } else {
            Amount { bytes: 1 << 20, inodes: 0 }
        };
        self.rig.with_each_disk(|disk| disk.fill(left));
        _ = self.fs.store.commit(Scope::File(*written));
        let removed = self.fs.remove(Ino::ROOT, &path.as_bytes()[1..], false);
        if removed.is_ok() {
            self.model.change_names(|names| _ = names.remove(path));
        }
        let committed = removed.and_then(|()| Ok(self.fs.store.commit(Scope::Metadata)?));
        assert!(committed.is_ok() || self.is_dead(), "{committed:?}: {:#?}", self.status());
        self.release();
        self.notice_room();
        assert!(self.fs.store.sync().is_ok() || self.is_dead());
    }
}
