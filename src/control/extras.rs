//! The parts of a status that take too long to work out at every tick.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Status, wording};
use crate::base::sync::Answer;
use crate::base::workers::Workers;
use crate::datasets;
use crate::jobs::{DamageReport, Exposure};
use crate::quorum::OpenPool;
use crate::snapshots::Manager;

/// `scrub --check` lists all.
const MOST_LOST_FILES: usize = 1000;
/// Adding up what snapshots keep may use this share of the time, and hold a daemon's `status` up for this long.
const DUTY: u32 = 100;
const QUICK: Duration = Duration::from_millis(20);
const WAITED_FOR: Duration = Duration::from_secs(1);

/// The file data that only snapshots have.
pub struct KeptBytes {
    workers: Workers,
    counting: Option<Answer<(u64, Duration)>>,
    last: Option<u64>,
    not_before: Instant,
}

impl KeptBytes {
    pub fn new() -> KeptBytes {
        KeptBytes {
            workers: Workers::new("kept-bytes", 1),
            counting: None,
            last: None,
            not_before: Instant::now(),
        }
    }

    /// In a large pool it may be an earlier figure, or at first none.
    pub fn get(&mut self, open: &Arc<OpenPool>, is_mounted: bool) -> Option<u64> {
        if open.store().tree().snapshots.count() == 0 {
            return Some(0);
        }
        if self.counting.is_none() && Instant::now() >= self.not_before {
            let (tree, started) = (open.store().tree().clone(), Instant::now());
            self.counting =
                Some(self.workers.call(move || (datasets::kept_by_all_snapshots(&tree), started.elapsed())));
        }
        if let Some((bytes, took)) = self
            .counting
            .take_if(|answer| !is_mounted || answer.ready_within(WAITED_FOR))
            .and_then(|answer| answer.take())
        {
            self.last = Some(bytes);
            self.not_before = Instant::now() + took.saturating_sub(QUICK) * DUTY;
        }
        self.last
    }
}

/// A replica applies neither schedules nor quotas of datasets.
pub fn add_datasets_and_replicas(status: &mut Status, snapshots: &Manager) {
    let store = snapshots.store();
    if !status.replica {
        let all = store.tree().datasets.clone();
        status.dataset_schedules =
            all.iter().filter(|dataset| dataset.settings.schedule.is_some_and(|own| !own.is_off())).count();
        status.quotas = datasets::quotas(store);
    }
    status.warnings.extend(wording::about_quotas(&status.quotas));
    status.replicas = snapshots.tracker.status(snapshots);
    status.warnings.extend(wording::about_replicas(&status.replicas));
    status.warnings.extend(wording::about_gaps(&store.tree()));
}

/// If files cannot be read: how many can, which cannot, and what each missing disk would bring back.
pub fn add_damage(status: &mut Status, open: &OpenPool, exposure: &Exposure, snapshot_folder: &str) {
    if exposure.unreadable_files() == 0 {
        return;
    }
    let report = DamageReport::of(open, exposure);
    (status.files, status.whole_files) = (Some(report.files), Some(report.whole_files));
    status.lost_files = exposure.lost_files(open.store(), snapshot_folder);
    status.lost_files.truncate(MOST_LOST_FILES);
    for disk in &mut status.disks {
        disk.would_restore_files = disk.id.and_then(|id| report.restored_by.get(&id).copied());
    }
}
