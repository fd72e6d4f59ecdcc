//! Disks that fill up, in bytes or in inodes.

use super::Life;
use crate::disk::Amount;
use crate::fs::{Caller, Node};
use crate::jobs::{self, Convert, Job, Pace, Rebuild, Step, Tally};
use crate::meta::Ino;
use crate::pool::{DiskId, Role};
use crate::segment::Minimize;
use crate::store::{Scope, Until};

/// The least that a pool keeps for its journal.
const JOURNAL_ROOM: u64 = 128 << 10;

impl Life<'_> {
    /// Has other programs take all but the reserve and a little, or give it back.
    pub(super) fn squeeze(&mut self) {
        if self.squeezed {
            return self.release();
        }
        if self.settled && self.all_are_writable() && self.rng.usize(..4) == 0 {
            return self.squeeze_under_a_job();
        }
        self.leave_little(200 << 10);
    }

    /// The disks fill after a change of disks or code was accepted, with more to move than any reserve holds.
    fn squeeze_under_a_job(&mut self) {
        let Some(bulk) = self.write_bulk() else { return };
        self.change_pool();
        self.leave_little(20 << 10);
        if self.squeezed {
            self.note("jobs on full disks");
            self.run_checked(Convert::default());
            self.run_checked(Rebuild::new(Minimize::Read, false));
        }
        self.fs.forget(bulk, 1);
    }

    /// A file of several segments. It has no name, so it goes when it is forgotten.
    pub(super) fn write_bulk(&self) -> Option<Ino> {
        let node = Node::Plain { mode: libc::S_IFREG, device: 0 };
        let bulk = self.fs.create(Ino::ROOT, None, node, Caller::default()).ok()?.ino;
        (0..8).for_each(|piece| _ = self.fs.write(bulk, piece * 40_000, &[7; 40_000]));
        Some(bulk)
    }

    /// Has other programs take all room on the disks that could take a shard which `lost` has.
    pub(super) fn strand_a_shard_of(&mut self, lost: DiskId) {
        if self.fs.store.log.commit(Scope::Everything, Until::InShards).is_err()
            || self.fs.store.log.commit(Scope::Metadata, Until::Checkpointed).is_err()
            || self.is_dead()
        {
            return;
        }
        let now = self.fs.store.overview();
        let its_own = now.segments.iter().filter(|segment| segment.disks.contains(&lost));
        let Some(segment) = its_own.max_by_key(|segment| segment.len()) else { return };
        let left = self.fs.store.space.kept_free()[1].plus(Amount { bytes: 0, inodes: 1000 });
        self.rig.with_each_disk(|disk| disk.refusals = 0);
        for member in &now.settings.membership.members {
            if !segment.disks.contains(&member.id) {
                self.rig.with_disk(&member.location, |disk| disk.fill(left));
            }
        }
        self.squeezed = true;
        self.notice_room();
    }

    pub(super) fn run_checked(&mut self, mut job: impl Job) {
        while matches!(job.step(&self.fs.open, Pace::Gentle, &mut Tally::default()), Ok(Step::More)) {
            self.check_no_harm();
        }
    }

    /// Leaves each disk its reserve, and either a few inodes or up to `most` bytes.
    fn leave_little(&mut self, most: u64) {
        // What was admitted before has a right to the room that there was then.
        if !self.all_are_writable()
            || self.fs.store.log.commit(Scope::Everything, Until::InShards).is_err()
            || self.fs.store.log.commit(Scope::Metadata, Until::Checkpointed).is_err()
        {
            return;
        }
        if self.is_dead() {
            return;
        }
        let (reserve, of_inodes) = (self.fs.store.space.kept_free()[0], self.rng.usize(..3) == 0);
        self.note(if of_inodes { "inodes ran low" } else { "bytes ran low" });
        for location in self.rig.locations() {
            let more = if of_inodes {
                Amount { bytes: 4 << 20, inodes: self.rng.u64(..6) }
            } else {
                Amount { bytes: self.rng.u64(..most), inodes: 1000 }
            };
            let fast =
                jobs::find_member(&self.fs.store, &location).ok().filter(|member| member.role == Role::Fast);
            let reserve = fast.map_or(reserve, |member| self.fs.store.front.kept_free_on(member.id));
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
        self.fs.store.log.refresh();
    }

    /// As long as the pool is left its reserve, no write finds a disk full and the journal keeps its room.
    pub(super) fn check_reserve(&self) {
        for (location, disk) in
            self.rig.machine.0.lock().disks.iter().filter(|_| self.squeezed && !self.latent)
        {
            assert_eq!(disk.refusals, 0, "{location} ran full");
            let room = disk.free().plus(disk.used_by("meta/"));
            // A crash may have left a disk that never joined.
            assert!(
                jobs::find_member(&self.fs.store, location).is_err()
                    || room.covers(Amount { bytes: JOURNAL_ROOM, inodes: 4 }),
                "{location} has only {room:?} for its metadata"
            );
        }
    }

    /// The room in a bucket is worked out from these.
    pub(super) fn check_totals(&self) {
        let tree = self.fs.store.tree();
        for member in &tree.settings.membership.members {
            let there = tree.segments.iter().filter(|segment| segment.disks.contains(&member.id));
            assert_eq!(
                tree.segments.bytes_on(member.id),
                there.map(|segment| segment.shard_bytes() as u64).sum::<u64>()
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
        if self.fs.store.log.commit(Scope::Everything, Until::Freed).is_err()
            || self.fs.store.log.commit(Scope::Metadata, Until::Checkpointed).is_err()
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
        _ = self.fs.store.log.commit(Scope::File(*written), Until::Durable);
        let removed = self.fs.remove(Ino::ROOT, &path.as_bytes()[1..], false);
        if removed.is_ok() {
            self.model.change_names(|names| _ = names.remove(path));
        }
        let committed =
            removed.and_then(|()| Ok(self.fs.store.log.commit(Scope::Metadata, Until::Durable)?));
        assert!(committed.is_ok() || self.is_dead(), "{committed:?}: {:#?}", self.status());
        self.release();
        self.notice_room();
        assert!(self.fs.store.log.commit(Scope::Everything, Until::Freed).is_ok() || self.is_dead());
    }
}
