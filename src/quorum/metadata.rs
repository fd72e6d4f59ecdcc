//! Which disks hold the tree, and checking their copies of it.

use std::collections::BTreeMap;

use super::OpenPool;
use crate::base::sync::Mutex;
use crate::base::{machine, sys};
use crate::disk::Access;
use crate::meta::{self, Survey, Trial};
use crate::pool::{DiskId, Position};

/// A check is begun again this often if a checkpoint replaces the files under it.
const ATTEMPTS: usize = 3;
/// The least that a second tree leaves of the machine's memory, for the kernel and for buffers that fill meanwhile.
const HEADROOM: u64 = 24 << 20;

/// The bytes that were read, and the files that were found wrong or could not be read.
#[derive(Default)]
pub struct MetadataCheck {
    pub bytes: u64,
    pub damaged: u64,
    pub unreadable: u64,
    /// Whether the files are as they were written, and still give no tree. That is no fault of the disk.
    pub is_unloadable: bool,
}

impl MetadataCheck {
    pub fn faults(&self) -> u64 {
        self.damaged + self.unreadable + u64::from(self.is_unloadable)
    }
}

/// Whether the log loads, by the checkpoint that it begins with. Disks that share one have the same files.
#[derive(Default)]
pub struct Trials(Mutex<BTreeMap<Position, bool>>);

/// Reads `disk`'s journal and checkpoints from the medium, and loads them as a mount would.
pub fn check_metadata(open: &OpenPool, disk: DiskId, trials: &Trials) -> MetadataCheck {
    (0..ATTEMPTS).find_map(|_| try_checking(open, disk, trials)).unwrap_or_default()
}

/// `None` if a newer checkpoint has replaced the files, and may have deleted some under the check.
fn try_checking(open: &OpenPool, disk: DiskId, trials: &Trials) -> Option<MetadataCheck> {
    let mark = || {
        let mut hold = open.store.log.hold_commits();
        hold.await_checkpoint();
        (hold.head(), hold.checkpoints_begun())
    };
    let (head, checkpoints) = mark();
    let held = open.holds_tree(disk);
    let Ok(survey) = Survey::of(&open.store.pool, &open.store.pool.drive(disk), Access::Direct) else {
        return Some(MetadataCheck { unreadable: 1, ..MetadataCheck::default() });
    };
    let mut check = MetadataCheck { bytes: survey.bytes, ..MetadataCheck::default() };
    if !held {
        return Some(check);
    }
    if mark().1 != checkpoints {
        return None;
    }
    check.unreadable = survey.unreadable_files() as u64;
    // Behind a front, a main disk's log ends earlier.
    let is_resting = open.store.tree().front().is_some_and(|front| !front.disks.contains(&disk));
    let head = survey.head().filter(|_| is_resting).unwrap_or(head);
    let base = survey.base_of(head);
    check.damaged = survey.damaged_files.max((check.unreadable == 0 && base.is_none()).into());
    let Some(base) = base else { return Some(check) };
    // It stays locked, so that there is one further tree at a time.
    let mut tried = trials.0.lock();
    let loads = tried.get(&base).copied().or_else(|| loads(open, disk, survey, head));
    tried.extend(loads.map(|loads| (base, loads)));
    drop(tried);
    match loads {
        Some(loads) => check.is_unloadable = !loads,
        None if mark().1 != checkpoints => return None,
        None => check.unreadable += 1,
    }
    Some(check)
}

fn loads(open: &OpenPool, disk: DiskId, survey: Survey, head: Position) -> Option<bool> {
    sys::trim_heap();
    // The tree's own figure is an estimate, and being wrong here would kill the daemon.
    let machine = machine::memory();
    let has_memory_for = |more: u64| machine::memory_in_use() + more + HEADROOM.max(machine / 8) < machine;
    let trial = meta::try_loading(&open.store.pool, disk, survey, head, has_memory_for);
    sys::trim_heap();
    match trial? {
        Trial::Loaded => {}
        Trial::Decoded => log::warn!(
            "there is no memory for a second copy of the tree, so the log is only decoded, and not replayed"
        ),
        Trial::Malformed(malformed) => {
            log::error!(
                "the stored log would not load at the next mount, and `regenctl scrub` writes it afresh: {malformed}"
            );
            return Some(false);
        }
    }
    Some(true)
}
