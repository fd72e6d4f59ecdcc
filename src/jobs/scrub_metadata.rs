//! The part of a scrub that concerns labels and the log. A repair counts once it has been read back.

use std::collections::BTreeSet;

use super::inventory::for_each_drive;
use super::{JobError, Tally};
use crate::base::sync::Mutex;
use crate::disk::Access;
use crate::pool::{DiskId, Errors, Label, LabelCopies, Lane};
use crate::quorum::{MetadataCheck, OpenPool, Trials, metadata};
use crate::store::{Scope, Store, Until};

struct Check {
    disk: DiskId,
    /// `None` if it cannot be read.
    label_is_whole: Option<bool>,
    log: MetadataCheck,
}

impl Check {
    fn label_faults(&self) -> u64 {
        u64::from(self.label_is_whole != Some(true))
    }

    fn faults(&self) -> u64 {
        self.label_faults() + self.log.faults()
    }
}

fn label_is_whole(store: &Store, disk: DiskId) -> Option<bool> {
    let key = store.pool.key.clone();
    let read = store
        .pool
        .drive(disk)
        .submit(Lane::Chores, move |disk| Label::read(disk, Access::Direct, key.as_deref()));
    let LabelCopies::Valid { label, damaged_copy } = read.wait().ok()? else { return Some(false) };
    Some(!damaged_copy && (label.pool, label.disk) == (store.pool.id, disk))
}

/// Of those of `disks` that are here.
fn check_all(open: &OpenPool, disks: &BTreeSet<DiskId>) -> Vec<Check> {
    let (checks, trials) = (Mutex::new(Vec::new()), Trials::default());
    for_each_drive(open.store(), disks, |drive| {
        if drive.is_readable() {
            let label_is_whole = label_is_whole(open.store(), drive.id);
            let check = Check {
                disk: drive.id,
                label_is_whole,
                log: metadata::check_metadata(open, drive.id, &trials),
            };
            checks.lock().push(check);
        }
    });
    checks.into_inner()
}

/// Counts what is wrong, and gives the checks that found it.
fn find_faults(open: &OpenPool, tally: &mut Tally) -> Vec<Check> {
    let store = open.store();
    let mut checks =
        check_all(open, &store.settings().membership.members.iter().map(|member| member.id).collect());
    for check in &checks {
        let checksum = u64::from(check.label_is_whole == Some(false)) + check.log.damaged;
        store.pool.drive(check.disk).count(Errors { checksum, ..Errors::default() });
        tally.bytes_checked += check.log.bytes;
        tally.bytes_transferred += check.log.bytes;
        tally.errors_found += check.faults();
    }
    checks.retain(|check| check.faults() > 0);
    checks
}

pub fn check(open: &OpenPool, tally: &mut Tally) {
    let found: u64 = find_faults(open, tally).iter().map(Check::faults).sum();
    // A writer has mended what it found on opening. A reader has not, and may have found it again.
    if !open.store().is_writable() {
        tally.errors_found += open.store().damage.alarms.metadata_faults().saturating_sub(found);
    }
}

pub fn check_and_repair(open: &OpenPool, tally: &mut Tally) -> Result<(), JobError> {
    let store = open.store();
    let faulty = find_faults(open, tally);
    faulty.iter().filter(|check| check.label_faults() > 0).for_each(|check| _ = open.relabel(check.disk));
    if faulty.iter().any(|check| check.log.faults() > 0) {
        store.log.commit(Scope::Metadata, Until::Checkpointed)?;
    } else {
        store.log.commit(Scope::Metadata, Until::OnEveryDisk)?;
    }
    for now in check_all(open, &faulty.iter().map(|check| check.disk).collect()) {
        let Some(before) = faulty.iter().find(|check| check.disk == now.disk) else { continue };
        tally.errors_repaired += before.label_faults().saturating_sub(now.label_faults());
        if open.holds_tree(now.disk) {
            tally.errors_repaired += before.log.faults().saturating_sub(now.log.faults());
        }
    }
    // What was found on opening is surely mended only on disks that take writes. Until all do, it waits for a later scrub.
    if store
        .settings()
        .membership
        .active()
        .all(|disk| open.holds_tree(disk) && store.pool.drive(disk).is_writable())
    {
        let mended = store.damage.alarms.take_metadata_faults();
        tally.errors_found += mended;
        tally.errors_repaired += mended;
    }
    Ok(())
}
