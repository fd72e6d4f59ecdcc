//! Looking again at what could not be read, so that every verdict ends when its cause does.

use std::collections::BTreeMap;
use std::io::ErrorKind;

use crate::code::ShardSet;
use crate::disk::{Access, is_medium_error};
use crate::pool::{DiskId, Lane};
use crate::segment::Findings;
use crate::store::{Recheck, Store, Suspect};

/// After this many failures, a disk's other suspects are taken to be no better, and left for the next time.
const FAILURES_PER_DISK: usize = 16;
/// A refusal is tested with this much of the file.
const SAMPLE: u64 = 4096;

/// Reads the suspect shards again.
pub fn recheck_suspects(store: &Store, which: Recheck) {
    let mut failures: BTreeMap<DiskId, usize> = BTreeMap::new();
    for suspect in store.damage.suspects.list(which) {
        let failures = failures.entry(suspect.disk).or_default();
        if *failures < FAILURES_PER_DISK {
            *failures += usize::from(still_fails(store, &suspect));
        } else if !suspect.confirmed {
            store.damage.suspects.confirm(suspect.name);
        }
    }
}

fn still_fails(store: &Store, suspect: &Suspect) -> bool {
    let name = suspect.name;
    let only = ShardSet::only(suspect.name.shard);
    let Some(segment) =
        store.segment(name.segment).filter(|segment| segment.disks[name.shard] == suspect.disk)
    else {
        store.damage.suspects.clear(name.segment, only);
        return false;
    };
    let drive = store.pool.drive(suspect.disk);
    let mut range = suspect.error.range.clone();
    if !suspect.error.of_medium {
        range.end = range.end.min(range.start + SAMPLE);
    }
    match drive.submit(Lane::Chores, move |disk| disk.read(&name.to_string(), range, Access::Direct)).wait() {
        Ok(_) => {
            store.damage.suspects.clear(name.segment, only);
            if segment.damaged.contains(name.shard) || !segment.lost.is_empty() {
                store.damage.alarms.raise_review(segment.id);
            }
            false
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            store.damage.suspects.clear(name.segment, only);
            store.damage.alarms.raise_inventory(suspect.disk);
            false
        }
        Err(error) => {
            if !drive.is_readable() {
                return true;
            }
            store.damage.suspects.confirm(name);
            if suspect.error.of_medium
                && is_medium_error(&error)
                && (suspect.confirmed || suspect.is_due(store.pool.env.clock.now()))
            {
                store.damage.update_segment(segment.id, |record| {
                    if record.disks[name.shard] == suspect.disk {
                        record.damaged.insert(name.shard);
                    }
                });
            }
            true
        }
    }
}

/// Checks the segments that may be better than their records say, and tells whether there were any.
pub fn review(store: &Store) -> bool {
    let mut any = false;
    while let Some(id) = store.damage.alarms.take_review() {
        if let Some(segment) = store.segment(id) {
            store.damage.check_segment(
                &segment,
                store.workspace.take(segment.stored_bytes()),
                &mut Findings::default(),
            );
            any = true;
        }
    }
    any
}
