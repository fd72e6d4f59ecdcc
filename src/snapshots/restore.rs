//! Restoring a file, a folder or a dataset under a mount, in one commit with a snapshot of what it replaces.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::admin::{Naming, explain_no_space};
use super::diff::{PathChange, changes};
use super::{Manager, Result, Run, find, path_of, quoted, record_take};
use crate::base::text;
use crate::disk::Location;
use crate::jobs::refuse;
use crate::meta::datasets::{DatasetId, paths};
use crate::meta::snapshots::restore::{Manner, Obstacle, Order, Restoration};
use crate::meta::snapshots::{MAX_INO, Origin, Places, Snapshot, SnapshotId, SnapshotOp, stake};
use crate::meta::{Ino, Op, Tree, footprint, is_fit_name};
use crate::store::{Cost, Scope, Until};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restored {
    /// The snapshot of what was there before. A copy needs none.
    pub saved_as: Option<String>,
    /// Only in a dry run.
    pub changes: Option<Vec<PathChange>>,
    /// Files whose size the kernel has wrong until somebody asks for it, from the pool's root. It cannot be
    /// told, and a daemon that asked through its own mount could not be killed meanwhile.
    pub resized: Vec<Location>,
}

/// Paths are from the pool's root.
pub struct Restore<'a> {
    pub manager: &'a Manager,
    pub path: &'a [u8],
    pub snapshot: &'a str,
    /// Where a copy is to be made, in place of restoring `path` itself.
    pub to: Option<&'a [u8]>,
    /// Whether files may come from a dataset that is not replicated into one that is.
    pub is_forced: bool,
}

struct Plan {
    /// A snapshot of what it may change, and the datasets of that.
    safety: (Snapshot, Vec<DatasetId>),
    restoration: Restoration,
}

impl Restore<'_> {
    /// The folder that is to have the last of `names`.
    fn parent_of(&self, tree: &Tree, names: &[&[u8]]) -> Result<Ino> {
        let above = &names[..names.len() - 1];
        let inos = paths::follow(tree.now(), Ino::ROOT, above);
        let folders = inos.iter().take_while(|&&ino| tree.directory(ino).is_some()).count();
        if folders <= above.len() {
            let advice = if self.to.is_some() {
                "make it first"
            } else {
                "restore that, or make a copy elsewhere with --to"
            };
            return refuse(format!(
                "there is no folder {} in the pool now; {advice}",
                text::plain(&paths::join(&above[..folders]))
            ));
        }
        Ok(inos[above.len()])
    }

    fn order(&self, tree: &Tree) -> Result<Order> {
        let names = paths::names(self.path);
        let inos = paths::follow(tree.now(), Ino::ROOT, &names);
        // As the innermost dataset on the way shows it, which may have been renamed since.
        let depth = inos.iter().rposition(|&ino| tree.datasets.exists(DatasetId(ino))).unwrap_or(0);
        let snapshot = find(tree, DatasetId(inos[depth]), self.snapshot)?;
        let Some(&source) =
            paths::follow(tree.as_of(snapshot), inos[depth], &names[depth..]).get(names.len() - depth)
        else {
            return refuse(format!(
                "the snapshot {} has no {}; `regenctl snapshot diff` shows when it came and went",
                quoted(self.snapshot),
                text::plain(&paths::join(&names))
            ));
        };
        let names = self.to.map_or(names, paths::names);
        let place = match names.last() {
            Some(&name) if !is_fit_name(name) => {
                return refuse(format!("{} cannot be the name of a file", text::plain(name)));
            }
            Some(&name) => Some((self.parent_of(tree, &names)?, name.into())),
            None => None,
        };
        if self.to.is_some() && paths::follow(tree.now(), Ino::ROOT, &names).len() > names.len() {
            return refuse(format!("{} exists; give --to a new name", text::plain(&paths::join(&names))));
        }
        Ok(Order {
            snapshot: snapshot.id,
            source,
            place,
            manner: if self.to.is_some() { Manner::AsCopy } else { Manner::InPlace },
        })
    }

    fn plan(&self, tree: &Tree, generation: u32, run: Run) -> Result<Plan> {
        let order = self.order(tree)?;
        let datasets = order.datasets(tree.as_of(tree.snapshots.get(order.snapshot).expect("it was found")));
        let snapshot = self.manager.plan_snapshot(tree, &datasets, &Naming::ByTime(&[]), Origin::Manual)?;
        let mut saved = tree.clone();
        if self.to.is_none() || run == Run::Dry {
            saved
                .apply(&SnapshotOp::taking(snapshot.clone(), datasets.clone()).into(), &mut Vec::new())
                .map_err(crate::store::StoreError::from)?;
        }
        match order.plan(&saved, generation) {
            Ok(Restoration { exposed: Some(dataset), .. }) if !self.is_forced => refuse(format!(
                "this would copy files of {}, which has replicate=off, to where they are sent to replicas; restore that dataset by its present path, or add --force",
                path_of(tree, dataset)
            )),
            Ok(restoration) if restoration.tree.next_ino <= MAX_INO => {
                Ok(Plan { safety: (snapshot, datasets), restoration })
            }
            Err(Obstacle::InTheWay(folder)) => refuse(format!(
                "{} is not in this part of the snapshot and has to stay, and the snapshot has something else in its way; rename it, or make a copy with --to",
                path_of(tree, DatasetId(folder))
            )),
            _ => refuse(format!(
                "the snapshot {} is malformed; `regenctl snapshot list` shows the others",
                quoted(self.snapshot)
            )),
        }
    }

    /// The tree once the files that it replaces have been closed, unless that is past a quota that `tree` is not.
    fn outcome(tree: &Tree, restoration: &Restoration) -> Result<Tree> {
        let mut after = restoration.tree.clone();
        restoration
            .unlinked
            .iter()
            .filter(|&ino| restoration.tree.orphans.contains(ino))
            .for_each(|&ino| _ = after.apply(&Op::Evict { ino }, &mut Vec::new()));
        for dataset in after.datasets.iter() {
            let (before, bytes) = (tree.datasets.bytes(dataset.id), after.datasets.bytes(dataset.id));
            if let Some(quota) = dataset.settings.quota.filter(|&quota| bytes > quota.max(before)) {
                return refuse(format!(
                    "{} would then have {}, and its quota is {}; raise that, or delete files first",
                    path_of(tree, dataset.id),
                    text::size(bytes),
                    text::size(quota)
                ));
            }
        }
        Ok(after)
    }

    pub fn run(&self, run: Run) -> Result<Restored> {
        let (manager, store) = (self.manager, self.manager.store());
        let _turn = (run == Run::Real).then(|| manager.turn()).transpose()?;
        if store.is_writable() {
            manager.fs.collect_mapped_pages();
            store.log.commit(Scope::Everything, Until::Durable)?;
        }
        let tree = manager.tree();
        let plan = self.plan(&tree, store.files().generation(), run)?;
        let after = Restore::outcome(&tree, &plan.restoration)?;
        if run == Run::Dry {
            let (snapshot, top) = (plan.safety.0.id, plan.safety.1[0]);
            return Ok(Restored {
                saved_as: None,
                resized: Vec::new(),
                changes: Some(changes(&after, [snapshot, SnapshotId::END], top.0, &path_of(&tree, top))),
            });
        }
        if !store.space.has_memory_for(&after) && footprint::of_tree(&after) > footprint::of_tree(&tree) {
            return refuse("there is too little memory for the restored files beside the present ones; delete files or snapshots, restore less at a time, or give the daemon more".to_owned());
        }
        let cost = Cost::Metadata(
            (after.weight() + stake::total(&after)).saturating_sub(tree.weight() + stake::total(&tree)),
        );
        drop((plan, after, tree));
        let (mut done, mut lost_a_name) = Default::default();
        let saved_as = store.admission.change_at_rest(cost, |files| {
            // Again, since files may have changed meanwhile. Half a restore must never be committed.
            let Plan { safety: (snapshot, datasets), restoration } =
                self.plan(files.tree(), files.generation(), run)?;
            Restore::outcome(files.tree(), &restoration)?;
            let Restoration { ops, unlinked, tree, .. } = restoration;
            drop(tree);
            let saved_as = if self.to.is_none() { Some(snapshot.name.clone()) } else { None };
            if saved_as.is_some() {
                record_take(files, snapshot, datasets);
            }
            ops.iter().for_each(|op| files.record(op.clone()));
            unlinked.iter().for_each(|&ino| manager.fs.evict_if_unused(files, ino));
            (done, lost_a_name) = (ops, unlinked);
            Ok(saved_as)
        });
        // The change stands even if its commit has failed.
        manager.fs.announce_ops(&done);
        manager.fs.announce_inodes(lost_a_name);
        manager.fs.announce_snapshots(&[]);
        Ok(Restored {
            saved_as: saved_as.map_err(explain_no_space)?,
            changes: None,
            resized: self.resized_by(&done),
        })
    }

    fn resized_by(&self, ops: &[Op]) -> Vec<Location> {
        let resized =
            ops.iter().filter_map(|op| if let Op::Resize { ino, .. } = *op { Some(ino) } else { None });
        let known = BTreeSet::from_iter(resized.filter(|&ino| self.manager.fs.is_known(ino)));
        if known.is_empty() {
            return Vec::new();
        }
        let tree = self.manager.tree();
        let places = Places::of(&tree, &known);
        let paths = known.iter().filter_map(|&ino| places.paths(tree.now(), Ino::ROOT, ino).next());
        paths.map(|path| Path::new(OsStr::from_bytes(&path)).into()).collect()
    }
}
