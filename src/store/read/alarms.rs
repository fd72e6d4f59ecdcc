//! Doubts that were found in passing, and that only a look at the disks can settle.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::sync::Mutex;
use crate::pool::DiskId;
use crate::segment::SegmentId;

#[derive(Default)]
pub struct Alarms {
    inventory: Mutex<BTreeSet<DiskId>>,
    later_inventory: Mutex<BTreeSet<DiskId>>,
    spot_check: Mutex<BTreeSet<DiskId>>,
    review: Mutex<BTreeSet<SegmentId>>,
    later_review: Mutex<BTreeSet<SegmentId>>,
    /// Faults in labels and metadata that were found on opening, for the next scrub's report.
    found_on_opening: AtomicU64,
}

impl Alarms {
    /// The disk's shards may not be what the tree says.
    pub fn raise_inventory(&self, disk: DiskId) {
        self.inventory.lock().insert(disk);
    }

    /// The same, though that is unlikely: a sample decides whether it is listed.
    pub fn raise_spot_check(&self, disk: DiskId) {
        self.spot_check.lock().insert(disk);
    }

    pub fn take_spot_checks(&self) -> BTreeSet<DiskId> {
        std::mem::take(&mut self.spot_check.lock())
    }

    pub fn inventories(&self) -> BTreeSet<DiskId> {
        self.inventory.lock().clone()
    }

    pub fn clear_inventory(&self, disk: DiskId) {
        self.inventory.lock().remove(&disk);
    }

    /// The disk could not be listed, or lacks shards that may yet turn up and that nothing can replace.
    pub fn postpone_inventory(&self, disk: DiskId) {
        self.later_inventory.lock().insert(disk);
    }

    pub fn is_inventory_postponed(&self, disk: DiskId) -> bool {
        self.later_inventory.lock().contains(&disk)
    }

    /// Makes the postponed inventories due, and tells whether there were any.
    pub fn resume_inventories(&self) -> bool {
        let disks = std::mem::take(&mut *self.later_inventory.lock());
        self.inventory.lock().extend(&disks);
        !disks.is_empty()
    }

    pub fn note_metadata_faults(&self, count: u64) {
        self.found_on_opening.fetch_add(count, Ordering::Relaxed);
    }

    pub fn metadata_faults(&self) -> u64 {
        self.found_on_opening.load(Ordering::Relaxed)
    }

    pub fn take_metadata_faults(&self) -> u64 {
        self.found_on_opening.swap(0, Ordering::Relaxed)
    }

    /// The segment may be in a better state than its record says.
    pub fn raise_review(&self, segment: SegmentId) {
        self.review.lock().insert(segment);
    }

    /// The segment counts as unreadable, though its bytes may only have been garbled on their way.
    pub fn postpone_review(&self, segment: SegmentId) {
        self.later_review.lock().insert(segment);
    }

    /// Makes the postponed reviews due, and tells whether there were any.
    pub fn resume_reviews(&self) -> bool {
        let segments = std::mem::take(&mut *self.later_review.lock());
        self.review.lock().extend(&segments);
        !segments.is_empty()
    }

    pub fn take_review(&self) -> Option<SegmentId> {
        self.review.lock().pop_first()
    }
}
