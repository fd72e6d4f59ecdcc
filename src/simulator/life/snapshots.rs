//! Snapshots and rollbacks in the middle of a life.

use std::collections::BTreeMap;

use super::super::model::View;
use super::super::mounted::Mounted;
use super::Life;
use crate::snapshots::Holds;

const MAX_SNAPSHOTS: usize = 3;

/// What each snapshot must show, and whether it must exist: taking or deleting it may have been cut short.
#[derive(Clone, Default)]
pub struct Expected(BTreeMap<String, (View, bool)>);

impl Expected {
    pub fn check(&self, fs: &Mounted) {
        let names = fs.snapshot_names();
        for name in &names {
            assert!(View::of_snapshot(fs, name) == self.0[name].0, "the snapshot {name} has changed");
        }
        self.0.iter().for_each(|(name, (_, must_exist))| {
            assert!(!must_exist || names.contains(name), "{name} is lost")
        });
    }
}

impl Life<'_> {
    pub(super) fn use_snapshots(&mut self) {
        if !self.settled {
            return;
        }
        // Like a writer, they may have to make room.
        self.forgive_trades_for_space();
        if self.rng.usize(..3) == 0 {
            self.arm();
        }
        let names = self.fs.snapshot_names();
        match (self.rng.usize(..6), self.rng.choice(&names)) {
            (choice, Some(name)) if choice == 0 || names.len() >= MAX_SNAPSHOTS => self.delete_snapshot(name),
            // Around datasets it gives files new numbers, which the model cannot follow.
            (1 | 2, Some(name)) if !self.fs.store.tree().datasets.are_in_use() => self.roll_back(name),
            _ => self.take_snapshot(),
        }
    }

    /// Takes note of the snapshot that the tree has got since it had `before`, if it has got one. Tells whether it has.
    fn expect_new(&mut self, before: &[String], is_acknowledged: bool) -> bool {
        let Some(name) = self.fs.snapshot_names().into_iter().find(|name| !before.contains(name)) else {
            return false;
        };
        self.snapshots.0.insert(name, (self.model.view(), is_acknowledged));
        true
    }

    fn take_snapshot(&mut self) {
        self.doing = "crash in taking a snapshot";
        let before = self.fs.snapshot_names();
        let is_acknowledged = self.fs.snapshots.create(None).is_ok() && !self.is_dead();
        self.expect_new(&before, is_acknowledged);
        if is_acknowledged {
            self.note("snapshot taken");
            self.model.acknowledge(None);
        }
    }

    fn delete_snapshot(&mut self, name: &str) {
        self.doing = "crash in deleting a snapshot";
        self.snapshots.0.entry(name.to_owned()).and_modify(|expected| expected.1 = false);
        if self.fs.snapshots.delete(name, Holds::Respected).is_ok() && !self.is_dead() {
            self.note("snapshot deleted");
            self.snapshots.0.remove(name);
        }
    }

    fn roll_back(&mut self, name: &str) {
        self.doing = "crash in a rollback";
        let before = self.fs.snapshot_names();
        let is_acknowledged = self.fs.snapshots.roll_back(name).is_ok() && !self.is_dead();
        if self.expect_new(&before, is_acknowledged) {
            self.model.become_like(&self.snapshots.0[name].0);
        }
        if is_acknowledged {
            self.note("rolled back");
            self.model.acknowledge(None);
        }
    }
}
