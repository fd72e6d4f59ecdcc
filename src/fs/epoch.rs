//! Becoming the writer, and changing who the members are.

use std::collections::BTreeSet;

use super::commit::Committer;
use super::state::Gate;
use super::tenure::Tenure;
use super::{Fs, FsError, Mode, Result};
use crate::meta::Settings;
use crate::pool::{DiskId, Label, Lane, Member, Membership, Pending};

impl Fs {
    /// Begins an epoch, if this process may write, has a quorum, and has none or is running out of segment ids.
    pub fn begin_writing(&self) -> Result<()> {
        let is_due = || self.state.read().tenure.as_ref().is_none_or(Tenure::is_running_out);
        if !is_due() {
            return Ok(());
        }
        let mut committer = self.committer.lock();
        if is_due() { self.begin_epoch(&mut committer, self.options.mode == Mode::Forced) } else { Ok(()) }
    }

    fn begin_epoch(&self, committer: &mut Committer, forced: bool) -> Result<()> {
        let (mut settings, outdated) = {
            let state = self.state.read();
            ((*state.tree().settings).clone(), state.outdated || state.gate == Gate::Closed)
        };
        let quorum = settings.quorum(forced);
        if self.options.mode == Mode::ReadOnly
            || outdated
            || !quorum.is_met(|disk| self.pool.drive(disk).is_writable())
        {
            return Err(FsError::ReadOnly);
        }
        let start = committer.journal.propose(forced);
        settings.history.push(start);
        self.note_whereabouts(&mut settings.membership);
        let promised = self.write_labels(committer, &settings);
        if !quorum.is_met(|disk| promised.contains(&disk)) {
            return Err(FsError::NotDurable);
        }
        committer.journal.enter(start.epoch, &quorum);
        {
            let mut state = self.edit();
            state.tenure = Some(Tenure::new(start.epoch, &self.pool.env));
            state.forced = forced;
            state.ledger.update_settings(|current| {
                current.history = settings.history;
                self.note_whereabouts(&mut current.membership);
            });
            // Files that were open and unlinked when the last writer stopped.
            let lookups = self.lookups.lock();
            for ino in state.tree().orphans.clone().into_iter().filter(|ino| !lookups.contains_key(ino)) {
                if state.tree().directory(ino).is_none_or(|directory| directory.is_empty()) {
                    state.evict(ino);
                }
            }
            self.measure(&mut state);
            // Each mount begins a journal file, and only a checkpoint gives those inodes back.
            committer.wants_checkpoint |= state.layout.segments_left == 0;
        }
        self.commit_locked(committer)?;
        self.finish_member_change(committer)
    }

    fn note_whereabouts(&self, membership: &mut Membership) {
        for member in &mut membership.members {
            let drive = self.pool.drive(member.id);
            if let Some(location) = drive.location().filter(|_| drive.is_readable()) {
                (member.location, member.filesystem) = (location, drive.space().1.filesystem);
            }
        }
    }

    /// Writes the labels of the writable members, and gives those that took them.
    fn write_labels(&self, committer: &Committer, settings: &Settings) -> BTreeSet<DiskId> {
        let start = |member: &Member| (member.id, self.start_label(committer, settings, member.id));
        let started: Vec<_> = settings.membership.members.iter().map(start).collect();
        started.into_iter().filter_map(|(disk, pending)| pending.wait().is_ok().then_some(disk)).collect()
    }

    /// Labels reach a disk in the order in which they were started, so an older one never replaces a newer.
    fn start_label(&self, committer: &Committer, settings: &Settings, disk: DiskId) -> Pending<()> {
        let members =
            settings.membership.members.iter().map(|member| (member.id, member.location.clone())).collect();
        let promised = committer.journal.promised();
        let label = Label { pool: self.pool.id, disk, promised, history: settings.history.clone(), members };
        self.pool.drive(disk).write(Lane::Journal, move |disk| label.write(disk))
    }

    /// Writes a member's labels afresh, and tells whether that worked.
    pub fn relabel(&self, disk: DiskId) -> bool {
        let committer = self.committer.lock();
        let may_write = {
            let state = self.state.read();
            state.tenure.is_some() && !state.outdated
        };
        if !may_write || self.settings().membership.get(disk).is_none() {
            return false;
        }
        let pending = self.start_label(&committer, &self.settings(), disk);
        drop(committer);
        pending.wait().is_ok()
    }

    /// Commits a change of members. New disks must be attached already.
    ///
    /// `overrule` goes ahead without a majority of the old members, in a forced
    /// epoch. It is for an admin who says that those disks are gone.
    pub fn change_members(&self, overrule: bool, change: impl Fn(&mut Membership)) -> Result<()> {
        let mut committer = self.committer.lock();
        self.review_write_rule(&self.state.read());
        if !self.is_writable() {
            self.begin_epoch(&mut committer, overrule || self.options.mode == Mode::Forced)?;
        }
        let result = self.finish_member_change(&mut committer).and_then(|()| {
            let joint = |settings: &mut Settings| {
                let before: Vec<DiskId> = settings.membership.active().collect();
                change(&mut settings.membership);
                settings.membership.previous =
                    Some(before).filter(|before| !settings.membership.active().eq(before.iter().copied()));
            };
            // Labels first: a new disk may come to hold the newest commit, so it must be findable.
            let mut settings = (*self.settings()).clone();
            joint(&mut settings);
            self.write_labels(&committer, &settings);
            if !settings.quorum(self.state.read().forced).is_met(|disk| self.pool.drive(disk).is_writable()) {
                return Err(FsError::NotDurable);
            }
            self.update_settings(joint);
            self.commit_locked(&mut committer)?;
            self.finish_member_change(&mut committer)
        });
        let mut state = self.edit();
        state.forced = self.options.mode == Mode::Forced;
        self.measure(&mut state);
        self.review_write_rule(&state);
        result
    }

    /// Ends the joint rule, once a commit has been made under it.
    fn finish_member_change(&self, committer: &mut Committer) -> Result<()> {
        if self.settings().membership.previous.is_none() {
            return Ok(());
        }
        self.commit_locked(committer)?;
        committer.journal.finish_checkpoint();
        self.update_settings(|settings| settings.membership.previous = None);
        self.commit_locked(committer)?;
        committer.journal.finish_checkpoint();
        Ok(())
    }

    /// Whether all that keeps the pool from writing is the joint rule of an interrupted change.
    pub fn awaits_former_members(&self) -> bool {
        let (mut settings, writable) =
            ((*self.settings()).clone(), |disk| self.pool.drive(disk).is_writable());
        let jointly = settings.quorum(self.options.mode == Mode::Forced).is_met(writable);
        settings.membership.previous = None;
        !jointly && settings.quorum(false).is_met(writable)
    }

    /// Whether `disk` holds the whole tree, up to the last commit.
    pub fn holds_tree(&self, disk: DiskId) -> bool {
        let (state, drive) = (self.state.read(), self.pool.drive(disk));
        if state.tenure.is_some() {
            drive.is_current()
        } else {
            drive.is_readable() && state.up_to_date.contains(&disk)
        }
    }

    /// Whether some disk has commits that are newer than the tree.
    pub fn is_outdated(&self) -> bool {
        self.state.read().outdated
    }

    pub fn is_closing(&self) -> bool {
        self.state.read().gate == Gate::Closed
    }

    /// Why files cannot be changed, if they cannot.
    pub fn why_read_only(&self) -> Option<String> {
        if self.awaits_former_members() {
            return Some("a change of disks was interrupted, and too few of the former disks are here; `regenctl rebuild` goes on without them".to_owned());
        }
        let state = self.state.read();
        let quorum = state.tree().settings.quorum(self.options.mode == Mode::Forced);
        let writable = state
            .tree()
            .settings
            .membership
            .active()
            .filter(|&disk| self.pool.drive(disk).is_writable())
            .count();
        if state.outdated {
            Some("a disk with newer changes has come back; mount the pool again".to_owned())
        } else if !quorum.is_met(|disk| self.pool.drive(disk).is_writable()) {
            Some(format!(
                "writing needs {} disks, and {writable} can be written",
                quorum.needed().max(writable + 1)
            ))
        } else {
            None
        }
    }
}
