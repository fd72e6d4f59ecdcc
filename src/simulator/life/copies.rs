//! Copies of disks, used beside the pool that they were taken from.

use std::path::Path;

use super::Life;
use crate::disk::Location;
use crate::jobs::{self, Rebuild};
use crate::meta::Ino;
use crate::pool::{Member, Role};
use crate::quorum::Mode;
use crate::segment::Minimize;
use crate::simulator::model::{Model, View};
use crate::simulator::rig::finish;
use crate::simulator::workload;
use crate::store::{Scope, Until};

pub(super) fn use_a_copy(life: &mut Life) {
    life.rig.machine.0.lock().fuse = None;
    if !life.settled
        || life.exposed
        || life.squeezed
        || !life.all_are_writable()
        || life.fs.store.log.close().is_err()
    {
        return;
    }
    life.model.acknowledge(None);
    life.note("copy used");
    let settings = life.fs.store.settings();
    let members: Vec<Location> =
        settings.membership.members.iter().map(|member| member.location.clone()).collect();
    let left_out = life.rng.usize(..=life.parity);
    let originals = life.rng.choose_multiple(members.clone(), members.len() - left_out);
    let copies: Vec<Location> =
        (0..originals.len()).map(|index| Location::from(Path::new(&format!("/copy{index}")))).collect();
    let changes =
        |life: &Life| members.iter().map(|disk| life.rig.with_disk(disk, |disk| disk.changes)).sum::<u64>();
    let before = changes(life);
    for (original, copy) in originals.iter().zip(&copies) {
        let disk = life.rig.with_disk(original, |disk| disk.clone());
        life.rig.machine.0.lock().disks.insert(copy.clone(), disk);
    }
    let has_written = work_on(life, &copies);
    assert_eq!(changes(life), before, "a copy has touched the original");
    let copied: Vec<_> =
        copies.iter().filter_map(|copy| life.rig.machine.0.lock().disks.remove(copy)).collect();
    life.recover();
    let is_active =
        |member: &Member| member.location == originals[0] && matches!(member.role, Role::Active | Role::Fast);
    if has_written
        && settings.membership.members.iter().any(is_active)
        && life.rng.bool()
        && is_moving_on(life)
    {
        life.note("disk swapped for its copy");
        life.rig.machine.0.lock().disks.insert(originals[0].clone(), copied[0].clone());
        life.faulty.insert(originals[0].clone());
        match life.rig.open(Mode::ReadOnly) {
            Err(refusal) => assert!(refusal.contains("written separately"), "{refusal}"),
            // A main disk behind the copy's front has none of its commits, and a fast disk is only left out.
            Ok(fs) if life.has_fast_disks => life.model.assert_is(&View::of(&fs)),
            Ok(_) => panic!("a disk of the copy was joined with the original"),
        }
        life.rig.with_disk(&originals[0], |disk| disk.wipe());
        life.recover();
    }
}

/// Mounts a copy a few times, with a crash somewhere. Tells whether it was left with commits of its own.
fn work_on(life: &mut Life, copies: &[Location]) -> bool {
    let mode = if life.rng.usize(..4) == 0 { Mode::Forced } else { Mode::ReadWrite };
    life.arm();
    _ = life.rig.open_at(copies, mode);
    life.rig.machine.0.lock().fuse = None;
    let mut has_written = false;
    for _ in 0..2 {
        let copy =
            life.rig.open_at(copies, mode).unwrap_or_else(|error| panic!("the copy does not open: {error}"));
        let mut model = Model::new(View::of(&copy));
        jobs::look_now(&copy.open);
        (0..8).for_each(|_| _ = workload::step(&copy, &mut model, &mut life.rng, &|| true));
        _ = finish(&copy, Rebuild::new(Minimize::Read, true));
        has_written = copy.store.is_writable() && copy.store.log.close().is_ok();
    }
    has_written
}

/// Has the original commit something of its own, after which the copy is no longer simply newer.
fn is_moving_on(life: &mut Life) -> bool {
    life.rig.machine.0.lock().fuse = None;
    life.settled
        && life.fs.change(Ino::ROOT, Default::default()).is_ok()
        && life.fs.store.log.commit(Scope::Metadata, Until::Durable).is_ok()
}
