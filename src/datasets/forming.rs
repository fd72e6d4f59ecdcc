//! Making a dataset of a folder that is in use, behind a [`Border`]. No step holds others up for long, and only the last changes anything.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::settings::changed;
use super::{Result, check_not_a_replica, plain, tidy};
use crate::base::text;
use crate::fs::{Caller, FsError, Node};
use crate::jobs::{JobError, Setting, refuse};
use crate::meta::datasets::{
    Dataset, DatasetId, DatasetOp, DatasetSettings, LineageId, MAX_DATASETS, Route, paths,
};
use crate::meta::snapshots::{MAX_INO, Places};
use crate::meta::{Ino, Op, Time, Tree};
use crate::pool::Feature;
use crate::snapshots::{Manager, Rescheduling};
use crate::store::{Border, Cost, Files, Patience, Scope, StoreError, Until};

/// An attempt is given up if a hard link is made across the border meanwhile.
const ATTEMPTS: usize = 3;
/// They take about a millisecond, for which other requests wait.
const INODES_AT_ONCE: usize = 4096;
/// Checkpoint bytes: for an inode's lineage, and for the dataset's record and lineages.
const WEIGHT_OF_AN_INODE: u64 = 3;
const WEIGHT_OF_A_DATASET: u64 = 512;

/// What is in a folder, as far as that is in the same dataset.
struct Contents {
    inos: Vec<Ino>,
    has_datasets: bool,
}

/// Fails if a file in it has a name outside too.
fn survey(tree: &Tree, folder: Ino) -> Result<Contents> {
    let mut contents = Contents { inos: vec![folder], has_datasets: false };
    // For each file with several names, how many of them are yet to be found.
    let mut unfound: HashMap<Ino, u32> = HashMap::new();
    let mut open = vec![folder];
    while let Some(directory) = open.pop() {
        for (_, _, ino) in tree.directory(directory).into_iter().flat_map(|entries| entries.after(0)) {
            let Some(inode) = tree.inode(ino) else { continue };
            if inode.directory().is_some() && tree.datasets.exists(DatasetId(ino)) {
                contents.has_datasets = true;
                continue;
            }
            if inode.directory().is_some() {
                open.push(ino);
            } else if inode.links > 1 {
                *unfound.entry(ino).or_insert(inode.links) -= 1;
            }
            contents.inos.push(ino);
        }
    }
    unfound.retain(|_, count| *count > 0);
    let Some(&crossing) = unfound.keys().min() else {
        contents.inos.sort_unstable();
        contents.inos.dedup();
        return Ok(contents);
    };
    let places = Places::of(tree, &[crossing].into());
    let name = |is_inside: bool| {
        let entry =
            places.entries(tree.now(), crossing).find(|entry| tree.is_within(entry.0, folder) == is_inside);
        text::plain(&entry.and_then(|entry| places.path(tree.now(), Ino::ROOT, entry)).unwrap_or_default())
    };
    refuse(format!(
        "{} and {} are one file, and a hard link cannot cross the border of a dataset; replace one with a copy, as `cp -a` and `mv` do, which takes no room. In all that concerns {}",
        name(true),
        name(false),
        text::count(unfound.len(), "file")
    ))
}

pub struct Creation<'a> {
    pub manager: &'a Manager,
    pub path: &'a [u8],
    pub settings: &'a [Setting],
    /// Who owns the folder, if it is new.
    pub caller: Caller,
}

/// Takes the border down, however the work ends.
struct Fenced<'a>(&'a Manager, DatasetId);

impl Drop for Fenced<'_> {
    fn drop(&mut self) {
        self.0.store().admission.change_in_passing(|files| {
            if files.border.take().is_some() && self.0.store().is_writable() {
                tidy(files, &[self.1]);
            }
        });
    }
}

impl Creation<'_> {
    fn change<T>(&self, cost: Cost, change: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        self.manager.store().admission.change(cost, Patience::Unlimited, change)
    }

    /// The folder, or else the one that is to have it.
    fn locate(&self, tree: &Tree) -> Result<std::result::Result<Ino, Ino>> {
        check_not_a_replica(tree)?;
        let names = paths::names(self.path);
        let inos = paths::follow(tree.now(), Ino::ROOT, &names);
        let last = inos[inos.len() - 1];
        let why = match names.len() + 1 - inos.len() {
            _ if tree.directory(last).is_none() => format!(
                "{} is not a folder; name one, or a new name",
                plain(&paths::join(&names[..inos.len() - 1]))
            ),
            0 if last == Ino::ROOT => "that is the pool itself; name a folder in it".to_owned(),
            0 if tree.datasets.exists(DatasetId(last)) => {
                format!("{} is a dataset already; `regenctl set` changes its settings", plain(self.path))
            }
            _ if tree.datasets.count() >= MAX_DATASETS => {
                format!("a pool has at most {MAX_DATASETS} datasets; dissolve some first")
            }
            _ if tree.next_ino >= MAX_INO => {
                "this pool has used up its numbers for files; copy it into a new pool".to_owned()
            }
            0 => return Ok(Ok(last)),
            1 => return Ok(Err(last)),
            _ => format!("there is no folder {}; make it first", plain(&paths::join(&names[..inos.len()]))),
        };
        refuse(why)
    }

    fn make_folder(&self, parent: Ino) -> Result<Ino> {
        let (fs, name) = (&self.manager.fs, paths::names(self.path).pop().unwrap_or_default());
        if name == fs.folder_name().as_bytes() {
            return refuse(format!(
                "{} is the name of the folder that shows snapshots; choose another",
                fs.folder_name()
            ));
        }
        let made = fs
            .create(parent, Some(name), Node::Plain { mode: libc::S_IFDIR | 0o777, device: 0 }, self.caller)
            .map_err(|error| match error {
                FsError::Store(error) => JobError::Store(error),
                other => JobError::Refused(format!("{} cannot be made: {other}", plain(self.path))),
            })?;
        fs.forget(made.ino, 1);
        fs.announce_name(parent, name);
        Ok(made.ino)
    }

    pub fn run(&self) -> Result<DatasetId> {
        self.create().map_err(crate::snapshots::explain_no_space)
    }

    fn create(&self) -> Result<DatasetId> {
        let manager = self.manager;
        let _turn = manager.turn()?;
        let settings = changed(DatasetSettings::default(), self.settings)?;
        let tree = manager.tree();
        let located = self.locate(&tree)?;
        let count =
            located.map_or(Ok(1), |folder| survey(&tree, folder).map(|contents| contents.inos.len()))?;
        drop(tree);
        self.change(Cost::Metadata(WEIGHT_OF_A_DATASET + WEIGHT_OF_AN_INODE * count as u64), |_| Ok(()))?;
        let folder = located.or_else(|parent| self.make_folder(parent))?;
        manager.open.require(if settings.fast.is_some() { Feature::FastDisks } else { Feature::Datasets })?;
        for _ in 0..ATTEMPTS {
            if self.attempt(folder, settings)? {
                manager.fs.announce_inodes([folder]);
                manager.store().log.commit(Scope::Metadata, Until::Durable)?;
                return Ok(DatasetId(folder));
            }
        }
        refuse(format!(
            "hard links keep being made into and out of {}; try again when that has ended",
            plain(self.path)
        ))
    }

    /// Tells whether it has worked.
    fn attempt(&self, folder: Ino, settings: DatasetSettings) -> Result<bool> {
        let (outer, twins, tree) = self.change(Cost::Nothing, |files| {
            let outer = files.tree().dataset_of(folder);
            tidy(files, &[outer]);
            let datasets = files.tree().datasets.clone();
            let twins: BTreeMap<LineageId, LineageId> =
                datasets.lineages_of(outer).zip(datasets.free_lineage_ids()).collect();
            twins.iter().for_each(|(&own, &twin)| {
                files.record(DatasetOp::Lineage(twin, Some(datasets.lineage(own).clone())).into())
            });
            let own_twins = twins.values().map(|&twin| (twin, twin));
            files.border = Some(Border {
                folder,
                twins: twins.clone().into_iter().chain(own_twins).collect(),
                links: Vec::new(),
            });
            Ok((outer, twins, files.tree().clone()))
        })?;
        let _fenced = Fenced(self.manager, outer);
        let Contents { inos, has_datasets } = survey(&tree, folder)?;
        drop(tree);
        for some in inos.chunks(self.manager.store().pool.env.limits.moves().min(INODES_AT_ONCE)) {
            self.change(Cost::Nothing, |files| {
                let mut by_twin: BTreeMap<LineageId, Vec<Ino>> = BTreeMap::new();
                for &ino in some {
                    twins
                        .get(&files.tree().lineage_id(ino))
                        .inspect(|&&twin| by_twin.entry(twin).or_default().push(ino));
                }
                by_twin
                    .into_iter()
                    .for_each(|(twin, inos)| files.record(DatasetOp::Assign(twin, inos).into()));
                Ok(())
            })?;
        }
        let twins: BTreeSet<LineageId> = twins.into_values().collect();
        self.change(Cost::Nothing, |files| {
            let tree = files.tree();
            let border = files.border.as_ref().ok_or(StoreError::NoSuchFile)?;
            if tree.inode(folder).is_none_or(|inode| inode.links == 0) {
                return refuse(format!("{} has been removed meanwhile", plain(self.path)));
            }
            if border.links.iter().any(|&(ino, is_inside)| {
                tree.dataset_of(ino) == outer
                    && tree.inode(ino).is_some()
                    && twins.contains(&tree.lineage_id(ino)) != is_inside
            }) {
                return Ok(false);
            }
            let ops = ops_to_establish(
                tree,
                Dataset { settings, ..Dataset::new(DatasetId(folder), outer) },
                &twins,
                has_datasets,
            );
            let rescheduling = Rescheduling::by(&ops, tree, DatasetId(folder));
            ops.into_iter().for_each(|op| files.record(op));
            rescheduling.record(files);
            files.mark_changed(folder, Time::now());
            files.border = None;
            files.recharge();
            tidy(files, &[outer, DatasetId(folder)]);
            Ok(true)
        })
    }
}

fn ops_to_establish(
    tree: &Tree,
    mut record: Dataset,
    twins: &BTreeSet<LineageId>,
    has_datasets: bool,
) -> Vec<Op> {
    let datasets = &tree.datasets;
    let siblings = if has_datasets { datasets.children(record.parent).collect() } else { Vec::new() };
    let children: Vec<&Dataset> = siblings
        .into_iter()
        .filter(|child| tree.is_within(child.0, record.id.0))
        .filter_map(|child| datasets.get(child))
        .collect();
    let below = children
        .iter()
        .flat_map(|child| datasets.below(child.id, |_| true))
        .filter_map(|id| datasets.get(id));
    let taken: BTreeSet<Route> =
        datasets.upwards(record.parent).chain(below).map(|other| other.route).collect();
    record.route = Route::choices(record.id).find(|route| !taken.contains(route)).unwrap_or(record.route);
    let adopted = children.iter().map(|&&child| DatasetOp::Define(Dataset { parent: record.id, ..child }));
    let moved = twins.iter().map(|&twin| {
        DatasetOp::Lineage(twin, Some(datasets.lineage(twin).moved_to(record.id, &tree.snapshots)))
    });
    [DatasetOp::Define(record)].into_iter().chain(adopted).chain(moved).map(Op::from).collect()
}
