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

pub(super) fn use_snapshots(life: &mut Life) {
    if !life.settled {
        return;
    }
    // Like a writer, they may have to make room.
    life.forgive_trades_for_space();
    if life.rng.usize(..3) == 0 {
        life.arm();
    }
    let names = life.fs.snapshot_names();
    match (life.rng.usize(..6), life.rng.choice(&names)) {
        (choice, Some(name)) if choice == 0 || names.len() >= MAX_SNAPSHOTS => delete_snapshot(life, name),
        // Around datasets it gives files new numbers, which the model cannot follow.
        (1 | 2, Some(name)) if !life.fs.store.tree().datasets.are_in_use() => roll_back(life, name),
        _ => take_snapshot(life),
    }
}

/// Takes note of the snapshot that the tree has got since it had `before`, if it has got one. Tells whether it has.
fn expect_new(life: &mut Life, before: &[String], is_acknowledged: bool) -> bool {
    let Some(name) = life.fs.snapshot_names().into_iter().find(|name| !before.contains(name)) else {
        return false;
    };
    life.snapshots.0.insert(name, (life.model.view(), is_acknowledged));
    true
}

fn take_snapshot(life: &mut Life) {
    life.doing = "crash in taking a snapshot";
    let before = life.fs.snapshot_names();
    let is_acknowledged = life.fs.snapshots.create(None).is_ok() && !life.is_dead();
    expect_new(life, &before, is_acknowledged);
    if is_acknowledged {
        life.note("snapshot taken");
        life.model.acknowledge(None);
    }
}

fn delete_snapshot(life: &mut Life, name: &str) {
    life.doing = "crash in deleting a snapshot";
    life.snapshots.0.entry(name.to_owned()).and_modify(|expected| expected.1 = false);
    if life.fs.snapshots.delete(name, Holds::Respected).is_ok() && !life.is_dead() {
        life.note("snapshot deleted");
        life.snapshots.0.remove(name);
    }
}

fn roll_back(life: &mut Life, name: &str) {
    life.doing = "crash in a rollback";
    let before = life.fs.snapshot_names();
    let is_acknowledged = life.fs.snapshots.roll_back(name).is_ok() && !life.is_dead();
    if expect_new(life, &before, is_acknowledged) {
        life.model.become_like(&life.snapshots.0[name].0);
    }
    if is_acknowledged {
        life.note("rolled back");
        life.model.acknowledge(None);
    }
}
