//! What jobs may write to each disk. The account binds them as it binds writers, and both see what the other was promised.

use super::claims::{Claim, Claimant, Claimed};
use crate::pool::{Amount, DiskId, Membership};
use crate::store::files::Files;
use crate::store::space::SpaceGauge;
use crate::store::state::State;

/// How far into a disk's free space a shard may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// As far as a writer may.
    DownToCeiling,
    /// For a shard that restores protection, or that is about to free as much as it takes.
    DownToFloor,
    /// For one that a successor takes over. It has the room that is kept for those too.
    AsOwed,
    /// For one that replaces whole segments, and so is paid back by its own commit. It borrows the room of a journal.
    BelowFloor,
}

#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub disk: DiskId,
    pub writable: bool,
    above_ceiling: Amount,
    above_floor: Amount,
    with_owed: Amount,
    with_loan: Amount,
    taken: Amount,
}

impl Allowance {
    /// The bytes left above the ceiling.
    pub fn free(&self) -> u64 {
        self.left(Reach::DownToCeiling).bytes
    }

    pub fn left(&self, reach: Reach) -> Amount {
        let limit = match reach {
            Reach::DownToCeiling => self.above_ceiling,
            Reach::DownToFloor => self.above_floor,
            Reach::AsOwed => self.with_owed,
            Reach::BelowFloor => self.with_loan,
        };
        limit.less(self.taken)
    }

    pub fn has_room(&self, bytes: usize, reach: Reach) -> bool {
        self.writable && self.left(reach).covers(Amount::of_file(bytes))
    }

    /// Sets room aside for a shard of `bytes`, and tells whether there was any.
    #[must_use]
    pub fn take(&mut self, bytes: usize, reach: Reach) -> bool {
        let fits = self.has_room(bytes, reach);
        if fits {
            self.taken = self.taken.plus(Amount::of_file(bytes));
        }
        fits
    }

    pub(in crate::store) fn of_all(state: &State, files: &Files, membership: &Membership) -> Vec<Allowance> {
        let (needs, promised) = (&files.account.needs, files.layout.room_for(files.pending()));
        let allowance = |room: crate::pool::Room| Allowance {
            disk: room.disk,
            writable: room.writable,
            above_ceiling: room.free.less(promised).less(needs.left_on(&room, Reach::DownToCeiling)),
            above_floor: room.free.less(promised).less(needs.left_on(&room, Reach::DownToFloor)),
            with_owed: room.free.plus(room.owed).less(promised).less(needs.left_on(&room, Reach::AsOwed)),
            with_loan: room.free.less(promised).less(needs.left_on(&room, Reach::BelowFloor)),
            taken: Amount::default(),
        };
        state.unclaimed_rooms(membership).into_iter().map(allowance).collect()
    }
}

impl SpaceGauge {
    /// The allowances of the active disks of `membership`, for planning.
    pub fn allowances(&self, membership: &Membership) -> Vec<Allowance> {
        Allowance::of_all(&self.state, &self.state.read(), membership)
    }

    /// Lets `plan` take from the allowances. What it took is kept from writers while the claim lives.
    pub fn claim<T>(&self, plan: impl FnOnce(&Membership, &mut [Allowance]) -> T) -> (Claim, T) {
        let state = &mut *self.state.edit();
        let settings = state.tree().settings.clone();
        let mut allowances = Allowance::of_all(&self.state, state, &settings.membership);
        let planned = plan(&settings.membership, &mut allowances);
        let used = allowances.iter().filter(|allowance| allowance.taken.inodes > 0);
        let space = used.map(|allowance| (allowance.disk, allowance.taken)).collect();
        let claim = self.state.claims.open(Claimed { by: Claimant::Job, segment: None, space });
        self.state.measure(state);
        (claim, planned)
    }
}
