//! Whether a file operation had to be refused, going by the simulated disks.

use super::Life;
use crate::fs::FsError;
use crate::pool::{DiskId, Majority};
use crate::simulator::judge::Judge;
use crate::simulator::rig::MEMORY;
use crate::store::StoreError;

/// No operation of the workload costs more.
const LARGEST_COST: u64 = 100_000;

fn is_sound(life: &Life, disk: DiskId) -> bool {
    life.fs.store.settings().membership.get(disk).is_some_and(|member| {
        let is_troubled = life.rig.with_disk(&member.location, |disk| disk.away || disk.glitch.is_some());
        !is_troubled && !life.faulty.contains(&member.location)
    })
}

/// `df` had `shown` this before the operation.
pub(super) fn assert_due(life: &Life, error: FsError, shown: u64) {
    let settings = life.fs.store.settings();
    let is_due = match error {
        _ if life.is_dead() => true,
        FsError::Store(StoreError::Unreadable) => life.is_stormy && life.exposed,
        FsError::Store(StoreError::ReadOnly | StoreError::NotDurable) => {
            life.is_stormy || !settings.write_rule(Majority::Required).is_met(|disk| is_sound(life, disk))
        }
        FsError::Store(StoreError::NoSpace) => {
            let active = |test: &dyn Fn(DiskId) -> bool| -> Vec<_> {
                let disks = settings.membership.active().filter(|&disk| test(disk));
                disks.filter_map(|disk| Some(settings.membership.get(disk)?.location.clone())).collect()
            };
            // The room of an offline disk cannot be known.
            let is_offline = |disk| life.fs.store.pool.is_offline(disk);
            let disks = active(&|disk| is_sound(life, disk) && !is_offline(disk));
            let judge = Judge {
                shape: life.fs.store.shape(),
                spare_space: settings.membership.rules.spare_space.into(),
                segment: MEMORY as u64 / 4,
                doubtful: active(&|disk| {
                    is_offline(disk)
                        || (!is_sound(life, disk) && life.fs.store.pool.drive(disk).is_writable())
                }),
                domains: settings
                    .membership
                    .members
                    .iter()
                    .filter_map(|member| {
                        Some((
                            member.location.clone(),
                            settings.membership.rules.domains.get(&member.id)?.clone(),
                        ))
                    })
                    .collect(),
                has_snapshot: !life.fs.snapshot_names().is_empty(),
            };
            // A disk that fails in mid-operation takes its room along.
            let is_full = judge.room(&life.rig, &disks) < LARGEST_COST
                || (life.squeezed && judge.has_one_at_its_reserve(&life.rig, &disks));
            (shown < LARGEST_COST || !life.all_are_writable()) && is_full
        }
        _ => false,
    };
    assert!(is_due, "refused with {error:?}, while df showed {shown}: {:#?}", life.status());
}
