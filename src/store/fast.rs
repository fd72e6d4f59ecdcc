//! What jobs and admins may ask of the front.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::log::Log;
use super::log::front::{self, Phase};
use super::state::State;
use super::write::fast::{is_front_full, is_front_whole, share_for_segments};
use super::{Maintenance, Result};
use crate::pool::{Amount, DiskId, Front};

/// The main disks count as awake for this long after a segment was read or written there.
const AWAKE_FOR: Duration = Duration::from_secs(10);

pub struct FrontGauge {
    pub(super) state: Arc<State>,
    pub(super) log: Arc<Log>,
}

/// What a drain is decided by.
#[derive(Clone, Debug)]
pub struct FrontSeen {
    pub front: Front,
    pub undrained_bytes: u64,
    /// For new segments, with what those have taken.
    pub room: u64,
    pub is_full: bool,
    /// Whether it has as many disks as the setting says, and all can be written.
    pub is_whole: bool,
    /// Whether a drain has begun, and is not done.
    pub is_draining: bool,
    pub are_main_disks_awake: bool,
}

impl FrontGauge {
    pub fn is_up(&self) -> bool {
        self.state.tree().front().is_some()
    }

    /// The bytes of files that only fast disks have, after compression.
    pub fn undrained_bytes(&self) -> u64 {
        let files = self.state.read();
        let has_staged = files.tree().front().is_some_and(|front| front.undrained_since.is_some());
        files.tree().segments.fast_bytes + if has_staged { files.staged_len() as u64 } else { 0 }
    }

    pub fn look(&self) -> Option<FrontSeen> {
        let undrained_bytes = self.undrained_bytes();
        let (files, pool) = (self.state.read(), &self.state.pool);
        let front = files.tree().front()?.clone();
        Some(FrontSeen {
            undrained_bytes,
            room: front.disks.iter().map(|&disk| share_for_segments(&files, pool, disk)).min().unwrap_or(0),
            is_full: is_front_full(&files, pool),
            is_whole: is_front_whole(&files, pool),
            is_draining: files.front.phase == Phase::Draining,
            are_main_disks_awake: self
                .state
                .main_disks_used
                .lock()
                .is_some_and(|then| pool.env.clock.since(then) < AWAKE_FOR),
            front,
        })
    }

    /// Whether the main disks could take a drain.
    pub fn may_drain(&self) -> bool {
        self.state.may_drain(&self.state.read())
    }

    /// Whether they have taken the log back without all data, and still have no room for that.
    pub fn lacks_room_to_drain(&self) -> bool {
        let files = self.state.read();
        files.tree().front().is_none()
            && files.tree().segments.fast_bytes > 0
            && files.room_to_drain().is_none()
    }

    pub fn could_be_made(&self) -> bool {
        front::candidates(&self.state.read(), &self.state.pool).is_some()
    }

    pub fn hand_over(&self, maintenance: &Maintenance) -> Result<()> {
        front::hand_over(&self.log, maintenance)
    }

    /// Whether a main disk holds the tree of the hand-over. `None` without a front.
    pub fn is_backed_by(&self, disk: DiskId) -> Option<bool> {
        let files = self.state.read();
        files.tree().front().map(|_| files.front.behind.contains(&disk))
    }

    pub fn set_backing(&self, disks: BTreeSet<DiskId>) {
        self.state.edit().front.behind = disks;
    }

    pub fn kept_free_on(&self, disk: DiskId) -> Amount {
        front::kept_for_the_log(&self.state.read(), &self.state.pool, disk)
    }
}
