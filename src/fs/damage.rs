//! Turning what reads find into marks on segments and counts on disks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::Fs;
use super::commit::Committer;
use super::state::State;
use crate::base::sync::Mutex;
use crate::code::ShardSet;
use crate::meta::Survey;
use crate::pool::Position;
use crate::pool::{DiskId, Errors};
use crate::segment::{Fault, Findings, Segment};

/// Work that the filesystem leaves for the jobs.
#[derive(Default)]
pub struct Alarms {
    repair: AtomicBool,
    inventory: Mutex<BTreeSet<DiskId>>,
    /// Faults in labels and metadata that were found on opening, for the next scrub's report.
    pub found_on_opening: AtomicU64,
}

impl Alarms {
    pub fn raise_repair(&self) {
        self.repair.store(true, Ordering::Release);
    }

    pub fn take_repair(&self) -> bool {
        self.repair.swap(false, Ordering::AcqRel)
    }

    /// The disk's shards may not be what the tree says.
    pub fn raise_inventory(&self, disk: DiskId) {
        self.inventory.lock().insert(disk);
    }

    pub fn inventories(&self) -> BTreeSet<DiskId> {
        self.inventory.lock().clone()
    }

    pub fn clear_inventory(&self, disk: DiskId) {
        self.inventory.lock().remove(&disk);
    }
}

impl Fs {
    /// Takes note of damage found while reading `segment`, and of its `lost`
    /// ranges. Gives the shards that it concerned: none that was deleted or moved meanwhile.
    pub fn report(&self, segment: &Segment, findings: &Findings, lost: &[Range<usize>]) -> ShardSet {
        if findings.damage.is_empty() && lost.is_empty() {
            return ShardSet::EMPTY;
        }
        let mut concerned = ShardSet::EMPTY;
        self.edit().ledger.update_segment(segment.id, |record| {
            let unchanged = record.disks == segment.disks
                && record.drift == segment.drift
                && record.absent == segment.absent;
            for damage in &findings.damage {
                let (shard, disk) = (damage.shard, segment.disks[damage.shard]);
                if record.disks[shard] != disk || record.absent.union(segment.absent).contains(shard) {
                    continue;
                }
                let (drive, known) = (self.pool.drive(disk), record.damaged.contains(shard));
                let errors = match damage.fault {
                    Fault::Blocks(count) => Errors { checksum: count as u64, ..Errors::default() },
                    Fault::Unreadable | Fault::NotThere => Errors { read: 1, ..Errors::default() },
                };
                if damage.fault == Fault::NotThere {
                    record.absent.insert(shard);
                    self.alarms.raise_inventory(disk);
                } else {
                    record.damaged.insert(shard);
                }
                drive.count(errors);
                concerned.insert(shard);
                if let Some(location) = drive.location().filter(|_| !known) {
                    log::warn!(
                        "{location}: shard {shard} of segment {:x} is bad: {:?}",
                        segment.id.0,
                        damage.fault
                    );
                }
            }
            // With more than r disks away the data is out of reach, which is not the same as lost.
            if unchanged && segment.unavailable(&self.pool).len() <= segment.code.shape.parity {
                record.add_lost(lost);
            }
        });
        if !concerned.is_empty() {
            self.alarms.raise_repair();
        }
        concerned
    }

    /// Stores the disks' error counts, so that they outlive this process.
    pub fn save_errors(&self) {
        if self.is_writable() {
            self.record_errors(&mut self.edit());
        }
    }

    pub(super) fn record_errors(&self, state: &mut State) {
        state.ledger.update_settings(|settings| {
            settings
                .membership
                .members
                .iter_mut()
                .for_each(|member| member.errors = self.pool.drive(member.id).errors());
        });
    }

    /// Reads `disk`'s journal and checkpoints from the medium. Gives the bytes read and the faults found.
    pub fn check_metadata(&self, disk: DiskId) -> (u64, u64) {
        let mark = |committer: &mut Committer| -> (Position, u64) {
            committer.journal.finish_checkpoint();
            (committer.journal.head, committer.journal.checkpoints)
        };
        let (head, checkpoints) = mark(&mut self.committer.lock());
        let (drive, held) = (self.pool.drive(disk), self.holds_tree(disk));
        let Ok(survey) = Survey::of(self.pool.id, &drive, crate::disk::Access::Direct) else { return (0, 0) };
        // A newer checkpoint has replaced these files, and may have deleted some under the survey.
        let replaced = mark(&mut self.committer.lock()).1 != checkpoints;
        let faults =
            if replaced || !held { 0 } else { survey.damaged_files.max((!survey.reaches(head)).into()) };
        (survey.bytes, faults)
    }
}
