//! Becoming the writer: a new epoch number goes into a quorum of labels, and then into a commit.

use std::collections::BTreeSet;

use super::fast::{self, Unheard};
use super::{Mode, OpenPool};
use crate::base::sync::MutexGuard;
use crate::meta::{Columns, Op, Settings};
use crate::pool::{
    Announcement, DiskId, FastNote, Feature, Hearing, Label, Lane, Majority, Membership, Pending, Role,
};
use crate::quorum::keys;
use crate::segment::Compression;
use crate::store::{CommitHold, Cost, Patience, Result, Scope, StoreError, Until};

/// The turn to change the epoch or the members.
pub type Turn<'a> = MutexGuard<'a, ()>;

/// Labels that are being written.
pub struct Labels(Vec<(DiskId, Pending<()>)>);

impl Labels {
    /// The disks that took theirs.
    pub fn wait(self) -> BTreeSet<DiskId> {
        self.0.into_iter().filter_map(|(disk, pending)| pending.wait().ok().map(|()| disk)).collect()
    }
}

impl OpenPool {
    /// The timer: it begins an epoch and commits, when those are due.
    pub fn tick(&self) {
        // Without a quorum this fails, which `why_read_only` tells.
        _ = self.begin_writing();
        self.store.tick();
    }

    /// Begins an epoch, if this process may write, has a quorum, and has none or is running out of segment ids.
    pub fn begin_writing(&self) -> Result<()> {
        let Some(turn) = self.changing.try_lock() else { return Ok(()) };
        if self.store.log.needs_epoch() {
            self.begin_epoch(&turn, self.usual_majority())?;
        }
        let tree = self.store.tree();
        let has_grown = !tree.uses_columns && tree.rows() >= self.store.pool.env.limits.columns_from;
        drop(tree);
        // If it fails, the checkpoints only stay as they are.
        _ = (has_grown && self.store.is_writable()).then(|| self.begin_columns());
        Ok(())
    }

    /// The next commit brings a checkpoint in columns, and all later ones are so.
    pub fn begin_columns(&self) -> Result<()> {
        self.require(Feature::Columns)?;
        let mut hold = self.store.log.hold_commits();
        if !self.store.log.has_epoch() || self.store.log.is_closing() {
            return Err(StoreError::ReadOnly);
        }
        self.store.admission.change_in_passing(|files| files.record(Op::Columns(Box::new(Columns::empty()))));
        hold.ask_for_checkpoint();
        Ok(())
    }

    pub(super) fn begin_epoch(&self, turn: &Turn, majority: Majority) -> Result<()> {
        let mut hold = self.store.log.hold_commits();
        self.announce_epoch(&mut hold, majority, Unheard::Bars)?;
        hold.commit()?;
        self.end_joint_rule(turn, &mut hold)
    }

    /// All but its first commit.
    pub(super) fn announce_epoch(
        &self,
        hold: &mut CommitHold,
        majority: Majority,
        unheard: Unheard,
    ) -> Result<()> {
        let mut settings = (*self.store.settings()).clone();
        let rule = settings.write_rule(majority);
        let may_write = self.options().mode != Mode::ReadOnly
            && !self.store.log.is_fenced()
            && (!self.store.log.is_closing() || self.store.log.has_epoch())
            && (unheard == Unheard::IsDiscarded || fast::unheard(self).is_none());
        if !may_write || !rule.is_met(|disk| self.is_writable(disk)) {
            return Err(StoreError::ReadOnly);
        }
        let start = hold.propose(majority);
        settings.history.push(start);
        self.note_whereabouts(&mut settings.membership);
        fast::narrow(self, &mut settings, unheard);
        let front = settings.membership.fast.front.clone();
        *self.store.pool.announced.write() =
            front.clone().map(|front| Announcement { epoch: start.epoch, front });
        let promised = self.start_labels(hold, &settings, |_| true).wait();
        if !rule.is_met(|disk| promised.contains(&disk)) {
            return Err(StoreError::NotDurable);
        }
        keys::settle_keyring(self, hold, &settings, start.epoch, &promised)?;
        hold.enter(start, majority, |current| {
            current.history = settings.history;
            current.membership.fast.front = front;
            self.note_whereabouts(&mut current.membership);
        });
        *self.hearing.lock() = Hearing::default();
        Ok(())
    }

    fn note_whereabouts(&self, membership: &mut Membership) {
        for member in &mut membership.members {
            let drive = self.store.pool.drive(member.id);
            if let Some(location) = drive.location()
                && drive.is_readable()
            {
                member.location = location;
                member.filesystem = drive.space().1.filesystem;
            }
        }
    }

    /// Starts writing the labels of the members that pass `test`. They reach a disk in the order in
    /// which they were started, and the hold gives that order, so an older one never replaces a newer.
    pub(super) fn start_labels(
        &self,
        hold: &mut CommitHold,
        settings: &Settings,
        test: impl Fn(DiskId) -> bool,
    ) -> Labels {
        let pool = &self.store.pool;
        let promised = hold.promised();
        let notes = pool.notes();
        let keyring = pool.keyring();
        let fast = FastNote {
            members: settings.membership.with_role(Role::Fast).collect(),
            announced: pool.announced.read().clone(),
        };
        let required = pool.require(settings.features());
        let members: Vec<_> =
            settings.membership.members.iter().map(|member| (member.id, member.location.clone())).collect();
        let start = |disk: DiskId| {
            let history = settings.history.clone();
            let label = Label {
                pool: pool.id,
                disk,
                promised,
                history,
                members: members.clone(),
                notes: notes.clone(),
                fast: fast.clone(),
                required: required.clone(),
                keyring: keyring.clone(),
                signed: None,
                keeps_events: pool.events.is_labelled(),
            };
            let drive = pool.drive(disk);
            let key = pool.key.clone();
            // Each copy is synced, and then its name.
            (
                disk,
                pool.drive(disk).write(Lane::Journal, move |disk| {
                    drive.time_syncs(0, 4, || label.write(disk, key.as_deref()))
                }),
            )
        };
        Labels(members.iter().map(|member| member.0).filter(|&disk| test(disk)).map(start).collect())
    }

    /// Writes the notes and features to the labels of a quorum. Without an epoch they wait for the next one.
    pub fn publish_labels(&self) -> Result<()> {
        let mut hold = self.store.log.hold_commits();
        if !self.store.log.has_epoch() || self.store.log.is_fenced() {
            return Err(StoreError::ReadOnly);
        }
        let settings = self.store.settings();
        let labels = self.start_labels(&mut hold, &settings, |_| true);
        drop(hold);
        let written = labels.wait();
        let rule = settings.write_rule(self.store.log.majority());
        if rule.is_met(|disk| written.contains(&disk)) { Ok(()) } else { Err(StoreError::NotDurable) }
    }

    /// Changes the settings, once a quorum of labels keeps out the programs that could not read the result.
    pub fn change_settings(&self, change: impl Fn(&mut Settings)) -> Result<()> {
        let mut planned = (*self.store.settings()).clone();
        let in_use = planned.features();
        change(&mut planned);
        if !planned.features().is_subset(&in_use) {
            self.store.pool.require(planned.features());
            self.publish_labels()?;
        }
        self.store.update_settings(change);
        self.store.log.commit(Scope::Metadata, Until::Durable)
    }

    /// Keeps out the programs that lack a feature of the tree. It must come before that feature's first op.
    pub fn require(&self, feature: Feature) -> Result<()> {
        if self.store.tree().features().contains(&feature) {
            return Ok(());
        }
        self.store.pool.require(feature.with_those_it_brings());
        self.publish_labels()
    }

    /// It applies to what is written or rewritten from now on.
    pub fn set_compression(&self, compression: Compression) -> Result<()> {
        if self.store.tree().compression == compression {
            return Ok(());
        }
        self.require(Feature::Compression)?;
        self.store.admission.change(Cost::Nothing, Patience::Unlimited, |files| {
            files.record(Op::Compression(compression));
            Result::Ok(())
        })?;
        self.store.log.commit(Scope::Metadata, Until::Durable)
    }

    /// Writes a member's labels afresh, and tells whether that worked.
    pub fn relabel(&self, disk: DiskId) -> bool {
        let mut hold = self.store.log.hold_commits();
        if !self.store.log.has_epoch() || self.store.log.is_fenced() {
            return false;
        }
        let labels = self.start_labels(&mut hold, &self.store.settings(), |other| other == disk);
        drop(hold);
        !labels.wait().is_empty()
    }
}
