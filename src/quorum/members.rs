//! Changing who the members are, while commits go on.
//!
//! 1. The new disks get labels, and catch up as learners, which nothing waits for.
//! 2. One commit names the new members, under the joint rule: a majority of the old and of the new.
//! 3. Another ends that rule.

use super::OpenPool;
use super::epoch::Turn;
use crate::meta::Settings;
use crate::pool::{DiskId, Majority, Membership};
use crate::store::{CommitHold, Maintenance, Result, StoreError};

impl OpenPool {
    /// Commits a change of members, whose new disks have been adopted.
    ///
    /// If the pool cannot write and the `majority` is waived, it goes ahead in a forced epoch.
    pub fn change_members(
        &self,
        maintenance: &Maintenance,
        majority: Majority,
        change: impl Fn(&mut Membership),
    ) -> Result<()> {
        let turn = self.changing.lock();
        let majority = if majority == Majority::Waived { majority } else { self.usual_majority() };
        self.store.log.refresh();
        let ready = if self.store.is_writable() { Ok(()) } else { self.begin_epoch(&turn, majority) };
        let result = ready
            .and_then(|()| self.store.upkeep.drain(maintenance))
            .and_then(|()| self.commit_change(&turn, change));
        let mut hold = self.store.log.hold_commits();
        hold.set_learners(Vec::new());
        hold.set_majority(self.usual_majority());
        result
    }

    fn commit_change(&self, turn: &Turn, change: impl Fn(&mut Membership)) -> Result<()> {
        let joint = |settings: &mut Settings| {
            let before: Vec<DiskId> = settings.membership.active().collect();
            change(&mut settings.membership);
            let is_same = settings.membership.active().eq(before.iter().copied());
            settings.membership.previous = if !is_same { Some(before) } else { None };
        };
        let mut hold = self.store.log.hold_commits();
        self.end_joint_rule(turn, &mut hold)?;
        let mut planned = (*self.store.settings()).clone();
        joint(&mut planned);
        // Labels first: a new disk may come to hold the newest commit, so it must be findable.
        let labels = self.start_labels(&mut hold, &planned, |_| true);
        drop(hold);
        labels.wait();

        let mut hold = self.store.log.hold_commits();
        hold.set_learners(planned.membership.active().collect());
        hold.catch_up()?;
        if !planned.write_rule(self.store.log.majority()).is_met(|disk| self.is_writable(disk)) {
            return Err(StoreError::NotDurable);
        }
        hold.change_rule(joint);
        hold.commit()?;
        self.end_joint_rule(turn, &mut hold)
    }

    /// Ends the joint rule, once a commit has been made under it.
    pub(super) fn end_joint_rule(&self, _: &Turn, hold: &mut CommitHold) -> Result<()> {
        if self.store.settings().membership.previous.is_none() {
            return Ok(());
        }
        hold.catch_up()?;
        hold.change_rule(|settings| settings.membership.previous = None);
        hold.catch_up()
    }

    /// Whether all that keeps the pool from writing is the joint rule of an interrupted change.
    pub fn awaits_former_members(&self) -> bool {
        let mut settings = (*self.store.settings()).clone();
        let is_met_jointly = settings.write_rule(self.usual_majority()).is_met(|disk| self.is_writable(disk));
        settings.membership.previous = None;
        !is_met_jointly && settings.write_rule(Majority::Required).is_met(|disk| self.is_writable(disk))
    }

    /// Whether the pool could write if `disks` were away.
    pub fn could_write_without(&self, disks: &[DiskId]) -> bool {
        let rule = self.store.settings().write_rule(self.usual_majority());
        rule.is_met(|disk| self.is_writable(disk) && !disks.contains(&disk))
    }
}
