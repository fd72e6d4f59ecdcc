//! Errors and absences that pass, on any number of disks at once.

use libc::{EACCES, EIO, EMFILE, ENOENT, ETIMEDOUT};

use super::Life;
use crate::control::PoolState;
use crate::disk::sim::{Glitch, Symptom};
use crate::jobs::Rebuild;
use crate::quorum::Mode;
use crate::segment::Minimize;
use crate::simulator::model::View;
use crate::simulator::protection::Protection;
use crate::simulator::rig::finish;
use crate::simulator::trace;
use crate::store::{Scope, Until};

const GLITCHES: [(&str, Symptom); 10] = [
    ("shards/", Symptom::ReadsFail(EACCES)),
    ("shards/", Symptom::ReadsFail(ETIMEDOUT)),
    ("shards/", Symptom::ReadsFail(EIO)),
    ("shards/", Symptom::Garbled),
    ("shards", Symptom::AllFails(ENOENT)),
    ("meta/", Symptom::ReadsFail(EACCES)),
    ("meta/journal", Symptom::ReadsFail(EIO)),
    ("meta", Symptom::AllFails(ENOENT)),
    ("", Symptom::ReadsFail(EIO)),
    ("", Symptom::AllFails(EMFILE)),
];

impl Life<'_> {
    pub(super) fn storm(&mut self) {
        self.rig.with_each_disk(|disk| disk.mishap = None);
        // What is written in a storm may reach no more than k disks, none of which may then be faulty.
        let may_write = self.faulty.is_empty() && !self.squeezed;
        if !self.settled
            || self.fs.store.log.commit(Scope::Everything, Until::Freed).is_err()
            || self.is_dead()
        {
            return;
        }
        self.model.acknowledge(None);
        self.note("storm");
        let was_exposed = std::mem::replace(&mut self.exposed, true);
        let mut looks_like_damage = self.trouble_disks();
        for _ in 0..self.rng.usize(3..20) {
            match self.rng.usize(..20) {
                0..2 => looks_like_damage |= self.trouble_disks(),
                2..6 if may_write && self.settled => _ = self.work(),
                2..9 => self.read_in_a_storm(),
                9..15 => self.step_job(),
                15..18 => self.do_chores(),
                18 => _ = self.fs.store.log.commit(Scope::Metadata, Until::Checkpointed),
                _ if self.reopen_in_a_storm() => {}
                _ => break,
            }
            self.check_no_harm();
            if self.is_dead() {
                break;
            }
            let advice = self.status().next.unwrap_or_default();
            assert!(
                looks_like_damage || was_exposed || !may_write || !advice.contains("damaged"),
                "{advice}"
            );
        }
        self.doing = "crash in a storm";
        self.rig.with_each_disk(|disk| (disk.away, disk.glitch) = (false, None));
        if self.fs.store.log.is_closing() || self.is_dead() {
            self.recover();
        }
        self.check_after_a_storm(may_write && !was_exposed);
    }

    /// Gives some disks new trouble and relieves the others. Tells whether it cannot be told from damage.
    fn trouble_disks(&mut self) -> bool {
        let (prefix, symptom) = GLITCHES[self.rng.usize(..GLITCHES.len())];
        let glitch = Glitch { prefix, symptom, chance: [100, 100, 40][self.rng.usize(..3)] };
        let (unplug, share) = (self.rng.usize(..3) == 0, self.rng.usize(1..=4));
        for location in self.rig.locations() {
            let struck = self.rng.usize(..4) < share;
            trace(format_args!(
                "{location}: {:?}",
                struck.then_some(if unplug { None } else { Some(glitch) })
            ));
            self.rig.with_disk(&location, |disk| {
                disk.away = struck && unplug;
                disk.glitch = (struck && !unplug).then_some(glitch);
            });
        }
        matches!(symptom, Symptom::Garbled | Symptom::ReadsFail(EIO))
    }

    /// A read may fail, but never gives other bytes.
    fn read_in_a_storm(&mut self) {
        let files: Vec<_> = self.model.names().values().filter(|entry| !entry.is_directory()).collect();
        if let Some(file) = self.rng.choice(files).filter(|_| self.settled) {
            trace(format_args!("reading {:?}", file.ino));
            let read = self.fs.read(file.ino, 0, usize::MAX >> 1);
            assert!(read.is_err() || read.is_ok_and(|bytes| bytes == self.model.content(file.ino)));
        }
    }

    /// Closes or crashes, and tells whether the pool opens again.
    fn reopen_in_a_storm(&mut self) -> bool {
        self.note("opening in a storm");
        if self.rng.bool() {
            self.rig.machine.0.lock().fuse = Some(0);
        }
        _ = self.fs.store.log.close();
        self.check_no_harm();
        self.rig.machine.0.lock().fuse = None;
        self.cut_power();
        (self.job, self.settled, self.protection) = (None, false, None);
        self.rig
            .open(Mode::ReadWrite)
            .inspect_err(|why| trace(format_args!("{why}")))
            .map(|fs| self.fs = fs)
            .is_ok()
    }

    /// With no help from an admin, all is readable again and the status is true.
    fn check_after_a_storm(&mut self, nothing_else_is_wrong: bool) {
        let fuse = self.rig.machine.0.lock().fuse.take();
        self.return_disks();
        self.rig.machine.0.lock().fuse = None;
        self.do_chores();
        let synced = self.fs.store.log.commit(Scope::Everything, Until::Freed);
        // One wiped disk costs a mirror its majority.
        let lacks_quorum = !self.faulty.is_empty() && !self.fs.store.is_writable();
        assert!(synced.is_ok() || lacks_quorum, "{synced:?}: {:#?}", self.status());
        self.check_no_harm();
        if self.settled {
            self.model.assert_is(&View::of(&self.fs));
        }
        self.settle();
        let (truth, status) = (Protection::of(&self.rig, &self.fs, None), self.status());
        assert!(status.unreadable_files == 0 && status.state != PoolState::Failed, "{status:#?}");
        assert!(self.latent || status.can_lose as isize <= truth.least.max(0), "{status:#?}");
        if nothing_else_is_wrong {
            // A block that came garbled once is not read again unasked, but written afresh.
            finish(&self.fs, Rebuild::new(Minimize::Read, false)).unwrap();
            let (truth, status) = (Protection::of(&self.rig, &self.fs, None), self.status());
            assert!(truth.is_full && status.state == PoolState::Healthy, "{status:#?}");
            self.exposed = false;
        }
        self.rig.machine.0.lock().fuse = fuse;
    }
}
