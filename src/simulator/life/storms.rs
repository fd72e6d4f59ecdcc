//! Errors and absences that pass, on any number of disks at once.

use std::time::Duration;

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

pub(super) fn storm(life: &mut Life) {
    life.rig.with_each_disk(|disk| disk.mishap = None);
    // What is written in a storm may reach no more than k disks, none of which may then be faulty.
    let may_write = life.faulty.is_empty() && !life.squeezed;
    if !life.settled || life.fs.store.log.commit(Scope::Everything, Until::Freed).is_err() || life.is_dead() {
        return;
    }
    life.model.acknowledge(None);
    life.note("storm");
    life.is_stormy = true;
    let was_exposed = std::mem::replace(&mut life.exposed, true);
    let mut looks_like_damage = trouble_disks(life);
    for _ in 0..life.rng.usize(3..20) {
        match life.rng.usize(..20) {
            0..2 => looks_like_damage |= trouble_disks(life),
            2..6 if may_write && life.settled => life.work(),
            2..9 => read_in_a_storm(life),
            9..15 => life.step_job(),
            15..18 => life.do_chores(),
            18 => _ = life.fs.store.log.commit(Scope::Metadata, Until::Checkpointed),
            _ if reopen_in_a_storm(life) => {}
            _ => break,
        }
        life.check_no_harm();
        if life.is_dead() {
            break;
        }
        let advice = life.status().next.unwrap_or_default();
        assert!(looks_like_damage || was_exposed || !may_write || !advice.contains("damaged"), "{advice}");
    }
    life.doing = "crash in a storm";
    life.rig.with_each_disk(|disk| (disk.away, disk.glitch) = (false, None));
    if life.fs.store.log.is_closing() || life.is_dead() {
        life.recover();
    }
    check_after_a_storm(life, may_write && !was_exposed);
}

/// Gives some disks new trouble and relieves the others. Tells whether it cannot be told from damage.
fn trouble_disks(life: &mut Life) -> bool {
    let (prefix, symptom) = GLITCHES[life.rng.usize(..GLITCHES.len())];
    let glitch = Glitch { prefix, symptom, chance: [100, 100, 40][life.rng.usize(..3)] };
    let (unplug, share) = (life.rng.usize(..3) == 0, life.rng.usize(1..=4));
    for location in life.rig.locations() {
        let struck = life.rng.usize(..4) < share;
        trace(format_args!("{location}: {:?}", struck.then_some(if unplug { None } else { Some(glitch) })));
        life.rig.with_disk(&location, |disk| {
            disk.away = struck && unplug;
            disk.glitch = (struck && !unplug).then_some(glitch);
        });
    }
    matches!(symptom, Symptom::Garbled | Symptom::ReadsFail(EIO))
}

/// A read may fail, but never gives other bytes.
fn read_in_a_storm(life: &mut Life) {
    let files: Vec<_> = life.model.names().values().filter(|entry| !entry.is_directory()).collect();
    if let Some(file) = life.rng.choice(files).filter(|_| life.settled) {
        trace(format_args!("reading {:?}", file.ino));
        let read = life.fs.read(file.ino, 0, usize::MAX >> 1);
        assert!(read.is_err() || read.is_ok_and(|bytes| bytes == life.model.content(file.ino)));
    }
}

/// Closes or crashes, and tells whether the pool opens again.
fn reopen_in_a_storm(life: &mut Life) -> bool {
    life.note("opening in a storm");
    if life.rng.bool() {
        life.rig.machine.0.lock().fuse = Some(0);
    }
    _ = life.fs.store.log.close();
    life.check_no_harm();
    life.rig.machine.0.lock().fuse = None;
    life.cut_power();
    (life.job, life.settled, life.protection) = (None, false, None);
    life.rig
        .open(Mode::ReadWrite)
        .inspect_err(|why| trace(format_args!("{why}")))
        .map(|fs| life.fs = fs)
        .is_ok()
}

/// With no help from an admin, all is readable again and the status is true.
fn check_after_a_storm(life: &mut Life, nothing_else_is_wrong: bool) {
    let fuse = life.rig.machine.0.lock().fuse.take();
    life.return_disks();
    life.rig.machine.0.lock().fuse = None;
    (0..2).for_each(|_| life.let_pass(Duration::from_secs(24 * 3600)));
    let synced = life.fs.store.log.commit(Scope::Everything, Until::Freed);
    // One wiped disk costs a mirror its majority.
    let lacks_quorum = !life.faulty.is_empty() && !life.fs.store.is_writable();
    assert!(synced.is_ok() || lacks_quorum, "{synced:?}: {:#?}", life.status());
    life.check_no_harm();
    if life.settled {
        life.model.assert_is(&View::of(&life.fs));
    }
    life.settle();
    let (truth, status) = (Protection::of(&life.rig, &life.fs, None), life.status());
    assert!(status.unreadable_files == 0 && status.state != PoolState::Failed, "{status:#?}");
    assert!(life.latent || status.can_lose as isize <= truth.least.max(0), "{status:#?}");
    if nothing_else_is_wrong {
        // A block that came garbled once is not read again unasked, but written afresh.
        finish(&life.fs, Rebuild::new(Minimize::Read, false)).unwrap();
        let (truth, status) = (Protection::of(&life.rig, &life.fs, None), life.status());
        assert!(truth.is_full && status.state == PoolState::Healthy, "{status:#?}");
        life.exposed = false;
    }
    life.rig.machine.0.lock().fuse = fuse;
}
