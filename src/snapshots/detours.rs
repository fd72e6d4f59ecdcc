//! The aim of a run is the source's present state. A snapshot on the way is passed over if it bars that.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::known::Known;
use super::listing::Unfinished;
use super::scope::Selection;
use super::sender::{Outline, Unreadable};
use super::{Manager, Result};
use crate::jobs::refuse;
use crate::meta::Tree;
use crate::meta::snapshots::{Cursor, Origin, Snapshot, SnapshotId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Cause {
    Damage(Unreadable),
    /// The replica is full.
    NoRoom,
}

/// A snapshot that could not be sent earlier in this run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setback {
    pub snapshot: SnapshotId,
    pub cause: Cause,
    pub why: String,
}

/// The snapshots between a replica and its source's present.
pub struct Route<'a> {
    pub manager: &'a Manager,
    pub tree: &'a Tree,
    pub selection: &'a Selection,
    pub known: &'a Known,
    pub unfinished: Option<&'a Unfinished>,
    /// The oldest first. The last is the goal.
    pub pending: Vec<&'a Arc<Snapshot>>,
    /// Names, each with the reason. Those that `replicate` took for itself are not worth a word.
    pub passed_over: Vec<(String, &'static str)>,
}

impl<'a> Route<'a> {
    /// As the first stream.
    fn outline(&self, snapshot: &'a Snapshot) -> Outline<'a> {
        Outline::of(self.tree, self.selection, self.known, snapshot)
    }

    /// How far the replica has come with a snapshot, if that is the first to be sent.
    pub fn progress(&self, snapshot: &'a Snapshot) -> Option<Cursor> {
        let unfinished = self.unfinished.filter(|unfinished| unfinished.name == snapshot.name)?;
        let Outline { header, coverage, .. } = self.outline(snapshot);
        let is_the_same = unfinished.id == coverage.attempt(&header).to_string()
            && unfinished.since == header.base.map(|base| base.0.to_string());
        if is_the_same { Some(unfinished.next) } else { None }
    }

    fn room(&self, snapshot: &'a Snapshot, start: Cursor) -> u64 {
        self.outline(snapshot).starting_at(start).measure(self.manager).room()
    }

    fn pass_over(&mut self, why: &'static str, mut test: impl FnMut(&Snapshot) -> bool) {
        for snapshot in self.pending.extract_if(.., |snapshot| test(snapshot)) {
            if snapshot.origin != Origin::Replicate {
                self.passed_over.push((snapshot.name.clone(), why));
            }
        }
    }

    /// Goes on with a snapshot that has been begun, as long as that is no longer than the way without it.
    pub fn resume(&mut self, last_whole: Option<SnapshotId>, shared: &BTreeSet<SnapshotId>) {
        let found = self.pending.iter().find_map(|&snapshot| Some((snapshot, self.progress(snapshot)?)));
        let is_spent = |snapshot: &Snapshot| {
            snapshot.origin == Origin::Replicate
                && Some(snapshot.id) < last_whole
                && !shared.contains(&snapshot.id)
        };
        let mut begun = None;
        if let Some((snapshot, next)) = found {
            self.pass_over("an earlier run had to pass it over", |earlier| earlier.id < snapshot.id);
            let following = self.pending.iter().find(|later| later.id > snapshot.id && !is_spent(later));
            let leads_there = |following: &&'a Arc<Snapshot>| {
                let mut then = self.known.clone();
                then.add(
                    self.tree,
                    self.selection,
                    snapshot.id,
                    &self.selection.part_of(self.tree, snapshot),
                );
                let onwards = Outline::of(self.tree, self.selection, &then, following).measure(self.manager);
                self.room(snapshot, next) + onwards.room() <= self.room(following, Cursor::default())
            };
            if !is_spent(snapshot) || following.is_none_or(leads_there) {
                begun = Some(snapshot.id);
            }
        }
        self.pending.retain(|snapshot| !is_spent(snapshot) || Some(snapshot.id) == begun);
    }

    /// Passes over all that would fail as that did. It refuses if the goal is one of them.
    pub fn avoid(&mut self, setback: &Setback) -> Result<()> {
        let failed = self.pending.iter().copied().find(|snapshot| snapshot.id == setback.snapshot);
        let Some((failed, &goal)) = failed.zip(self.pending.last()) else { return Ok(()) };
        match &setback.cause {
            Cause::Damage(Unreadable { ino, range }) => {
                let tree = self.tree;
                let places =
                    |snapshot: &Snapshot| Vec::from_iter(tree.as_of(snapshot).extents(*ino, range.clone()));
                let damaged = places(failed);
                if places(goal) == damaged {
                    return refuse(format!("{}. With --skip-damaged all else is sent", setback.why));
                }
                self.pass_over("it has a file that cannot be read", |snapshot| places(snapshot) == damaged);
            }
            Cause::NoRoom => {
                let needed = self.room(failed, Cursor::default());
                if self.room(goal, Cursor::default()) >= needed {
                    return refuse(setback.why.clone());
                }
                let fitted =
                    self.progress(failed).map_or(0, |next| needed.saturating_sub(self.room(failed, next)));
                let fits = |snapshot: &'a Snapshot| {
                    snapshot.id > failed.id && self.room(snapshot, Cursor::default()) < fitted
                };
                let next = self.pending.iter().copied().find(|snapshot| fits(snapshot)).unwrap_or(goal).id;
                self.pass_over("the replica has no room for it", |snapshot| {
                    (failed.id..next).contains(&snapshot.id)
                });
            }
        }
        Ok(())
    }

    /// The bytes of files in all of its streams.
    pub fn bytes(&self) -> u64 {
        let (mut known, mut bytes) = (self.known.clone(), 0);
        for (index, snapshot) in self.pending.iter().enumerate() {
            let start = if index == 0 { self.progress(snapshot) } else { None };
            let outline = Outline::of(self.tree, self.selection, &known, snapshot)
                .starting_at(start.unwrap_or_default());
            bytes += outline.measure(self.manager).bytes;
            let covered = outline.coverage.covered();
            known.add(self.tree, self.selection, snapshot.id, &covered);
        }
        bytes
    }
}
