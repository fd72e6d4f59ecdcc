//! Which disks hold the tree, and checking their copies of it.

use super::OpenPool;
use crate::disk::Access;
use crate::meta::Survey;
use crate::pool::DiskId;

/// The bytes that were read, and the files that were found wrong or could not be read.
#[derive(Default)]
pub struct MetadataCheck {
    pub bytes: u64,
    pub damaged: u64,
    pub unreadable: u64,
}

impl OpenPool {
    /// Whether `disk` holds the whole tree, up to the last commit.
    pub fn holds_tree(&self, disk: DiskId) -> bool {
        let drive = self.store.pool.drive(disk);
        if self.store.has_epoch() {
            drive.is_current()
        } else {
            drive.is_readable() && self.up_to_date.lock().contains(&disk)
        }
    }

    /// Reads `disk`'s journal and checkpoints from the medium.
    pub fn check_metadata(&self, disk: DiskId) -> MetadataCheck {
        let mark = || {
            let mut hold = self.store.hold_commits();
            hold.await_checkpoint();
            (hold.head(), hold.checkpoints_begun())
        };
        let (head, checkpoints) = mark();
        let held = self.holds_tree(disk);
        let Ok(survey) = Survey::of(&self.store.pool, &self.store.pool.drive(disk), Access::Direct) else {
            return MetadataCheck { unreadable: 1, ..MetadataCheck::default() };
        };
        // A newer checkpoint has replaced these files, and may have deleted some under the survey.
        if mark().1 != checkpoints || !held {
            return MetadataCheck { bytes: survey.bytes, ..MetadataCheck::default() };
        }
        let unreadable = survey.unreadable_files() as u64;
        let has_gap = unreadable == 0 && !survey.reaches(head);
        MetadataCheck { bytes: survey.bytes, damaged: survey.damaged_files.max(has_gap.into()), unreadable }
    }
}
