//! Changing between reading and writing while the pool stays open.

use std::sync::Arc;

use super::epoch::Turn;
use super::{Mode, OpenPool};
use crate::disk::Reason;
use crate::pool::{self, Drive, Health, Majority};
use crate::quorum::rejoin;
use crate::store::{Maintenance, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum ModeError {
    #[error("the last changes could not be committed: {0}; `regenctl status` says what to do")]
    Uncommitted(StoreError),
    #[error("{0} cannot be taken for writing: {1}")]
    NotOurs(String, Reason),
    #[error("the disks hold newer changes than this mount; unmount the pool, and mount it again")]
    Overtaken,
}

impl OpenPool {
    /// After an error the mode is what it was. Too few disks to write are no error, as at a mount.
    pub fn set_mode(&self, mode: Mode) -> Result<(), ModeError> {
        let maintenance = self.store.upkeep.maintenance();
        let turn = self.changing.lock();
        let before = self.options().mode;
        if mode == before {
            return Ok(());
        }
        if mode == Mode::ReadOnly {
            return self.stop_writing(&maintenance, &turn);
        }
        self.options.lock().mode = mode;
        if before == Mode::ReadOnly
            && let Err(error) = self.take_leases()
        {
            self.only_read();
            return Err(error);
        }
        if mode == Mode::ReadWrite {
            self.store.log.hold_commits().set_majority(Majority::Required);
        }
        // Whether an epoch may do without a majority is written down when it begins.
        if mode == Mode::Forced || !self.store.log.has_epoch() {
            _ = self.begin_epoch(&turn, self.usual_majority());
        }
        self.store.log.refresh();
        self.store
            .settings()
            .membership
            .active()
            .for_each(|disk| self.store.damage.alarms.raise_inventory(disk));
        Ok(())
    }

    fn stop_writing(&self, maintenance: &Maintenance, _: &Turn) -> Result<(), ModeError> {
        let had_epoch = self.store.log.has_epoch();
        self.store.log.stop_writing(maintenance).map_err(ModeError::Uncommitted)?;
        if had_epoch {
            let current = self.store.pool.drives().into_iter().filter(|drive| drive.is_current());
            *self.up_to_date.lock() = current.map(|drive| drive.id).collect();
        }
        self.only_read();
        Ok(())
    }

    fn only_read(&self) {
        self.options.lock().mode = Mode::ReadOnly;
        let give_up = |drive: Arc<Drive>| {
            let _turn = drive.rejoining.lock();
            drive.backing().is_bucket().then(|| drive.give_up_lease())
        };
        pool::await_release(self.store.pool.drives().into_iter().filter_map(give_up).collect());
    }

    /// A reader holds no lease on a bucket, so another machine may have written to it.
    fn take_leases(&self) -> Result<(), ModeError> {
        for drive in self.store.pool.drives() {
            let _turn = drive.rejoining.lock();
            let is_leased = drive.is_readable() && drive.backing().is_bucket();
            let (true, Some(location)) = (is_leased, drive.location()) else { continue };
            let refusal = match pool::examine(&self.store.pool.env, &location) {
                Ok(seen) => rejoin::try_rejoin(self, &drive, &seen).err(),
                Err(error) => {
                    drive.set_health(error.into());
                    None
                }
            };
            if let Some(Health::Missing(why) | Health::Failed(why) | Health::Unwritable(why)) = refusal {
                return Err(ModeError::NotOurs(location.to_string(), why));
            }
        }
        if self.store.log.is_fenced() { Err(ModeError::Overtaken) } else { Ok(()) }
    }
}
