//! The job that drains the fast disks, and when they take the commits again.

use super::plan::main_disks_have_work;
use super::{Compact, Job, JobError, JobKind, Pace, Runner, Step, Tally, refuse, take_inventory};
use crate::quorum::OpenPool;
use crate::store::{DRAINED_AT_ONCE, Drainer, Store, StoreError, Victims};

/// Beside files that are in use, a step is short.
const DRAINED_GENTLY: usize = 2;

#[derive(Default)]
pub struct Drain {
    drainer: Drainer,
    /// What the main disks do afterwards, while they are awake.
    tidying: Option<Compact>,
}

impl Job for Drain {
    fn kind(&self) -> JobKind {
        JobKind::Drain
    }

    fn step(&mut self, open: &OpenPool, pace: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        if let Some(compact) = &mut self.tidying {
            // A rebuild comes first, and a compaction that fails is no failure of the drain.
            let goes_on = !main_disks_have_work(open) && !store.front.is_up();
            return Ok(if goes_on {
                compact.step(open, pace, &mut Tally::default()).unwrap_or(Step::Finished)
            } else {
                Step::Finished
            });
        }
        let most = if matches!(pace, Pace::Gentle) || !pace.goes_on(tally) {
            DRAINED_GENTLY
        } else {
            DRAINED_AT_ONCE
        };
        let moved = match self.drainer.step(&store.upkeep, &store.upkeep.maintenance(), most) {
            Err(StoreError::Unreadable) => {
                return refuse(
                    "the fast disks do not give all that is on them; `regenctl status` says what to do"
                        .to_owned(),
                );
            }
            result => result?,
        };
        if let Some(bytes) = moved {
            tally.done += bytes;
            (tally.total, tally.bytes_read, tally.bytes_written) =
                (tally.done + self.drainer.left, tally.done, tally.done);
            return Ok(Step::More);
        }
        tally.total = tally.done;
        // What an earlier mount has left on the main disks can go only now.
        store.damage.alarms.resume_inventories();
        take_inventory(store);
        self.tidying = Compact::if_due(store, &mut Victims::default());
        Ok(if self.tidying.is_some() { Step::More } else { Step::Finished })
    }

    fn cancel(&mut self, store: &Store) {
        Drainer::give_up(&store.upkeep);
    }
}

/// Has fast disks take the commits, if there are enough and the main disks have nothing left to do.
pub fn hand_over_if_idle(open: &OpenPool, runner: &Runner) {
    let store = open.store();
    let is_due = || {
        !store.front.is_up()
            && store.front.could_be_made()
            && store.is_writable()
            && !runner.needs_the_main_disks()
            && !main_disks_have_work(open)
            && !Drainer::has_work(&store.upkeep)
    };
    if is_due() {
        let maintenance = store.upkeep.maintenance();
        // A failure shows in the status, and the watch tries again.
        _ = is_due().then(|| store.front.hand_over(&maintenance));
    }
}
