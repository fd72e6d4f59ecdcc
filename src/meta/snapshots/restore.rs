//! The ops that make one place in the tree what a snapshot has, and change nothing outside it.
//!
//! | An inode of the snapshot | Becomes |
//! | --- | --- |
//! | Has all its names in that place now | Itself, changed back |
//! | Is gone | Itself again, with its number |
//! | Has a name elsewhere, or is in another dataset | A copy with a new number, which shares its data |
//!
//! Borders stay as they are. A dataset that the snapshot does not have there is left alone, with the folders above it.

use std::collections::{BTreeSet, HashMap, HashSet};

use bytes::Bytes;

use super::change::{ops_for, ops_to_share};
use super::delta::changed_ranges;
use super::facts::Description;
use super::{Change, Name, SnapshotId, View};
use crate::meta::datasets::{Dataset, DatasetId, DatasetOp};
use crate::meta::{Attrs, Ino, Op, Time, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    InPlace,
    /// Every inode is new.
    AsCopy,
}

/// What is restored, and where to.
#[derive(Clone)]
pub struct Order {
    pub snapshot: SnapshotId,
    pub source: Ino,
    /// The directory and name that are to have it. The root has none.
    pub place: Option<(Ino, Name)>,
    pub manner: Manner,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// This folder must stay, and the snapshot has something else under its name or that of a folder above it.
    InTheWay(Ino),
    Malformed,
}

pub struct Restoration {
    pub ops: Vec<Op>,
    /// The tree after them.
    pub tree: Tree,
    /// Inodes that lose a name by them.
    pub unlinked: BTreeSet<Ino>,
    /// A dataset that is not replicated, whose files they copy into one that is.
    pub exposed: Option<DatasetId>,
}

impl Order {
    fn target(&self, tree: &Tree) -> Option<Ino> {
        match &self.place {
            Some((directory, name)) => tree.directory(*directory)?.get(name),
            None => Some(Ino::ROOT),
        }
    }

    /// The datasets whose files it may change, parents first.
    pub fn datasets(&self, past: View) -> Vec<DatasetId> {
        let (tree, target) = (past.tree, self.target(past.tree));
        let top = tree.dataset_of(target.or(self.place.as_ref().map(|place| place.0)).unwrap_or(Ino::ROOT));
        let was_there = |dataset: &Dataset| {
            let parent = |&ino: &Ino| if ino == Ino::ROOT { None } else { Some(past.facts(ino)?.parent) };
            past.has_the_present(dataset.id.0)
                && std::iter::successors(Some(dataset.id.0), parent)
                    .take(tree.next_ino.0 as usize)
                    .any(|ino| ino == self.source)
        };
        let is_there = |dataset: &Dataset| target.is_some_and(|target| tree.is_within(dataset.id.0, target));
        tree.datasets
            .below(top, |dataset| self.manner == Manner::InPlace && is_there(dataset) && was_there(dataset))
    }

    /// New inodes get `generation`.
    pub fn plan(&self, tree: &Tree, generation: u32) -> Result<Restoration, Obstacle> {
        let past = tree.as_of(tree.snapshots.get(self.snapshot).ok_or(Obstacle::Malformed)?);
        let (datasets, target) = (self.datasets(past), self.target(tree));
        let mut planner = Planner {
            past,
            order: self,
            datasets: datasets.iter().copied().collect(),
            changed: tree.snapshots.layers.inodes_in(self.snapshot..SnapshotId::END).collect(),
            names_inside: HashMap::new(),
            foreign: HashSet::new(),
            placed: HashMap::new(),
            reused: HashSet::new(),
            next_ino: tree.next_ino,
            open: Vec::new(),
            rewrites: Vec::new(),
            edits: Vec::new(),
        };
        target.inspect(|&target| planner.survey(target));
        let top = planner.place(self.source, datasets[0], target == Some(self.source))?;
        if let Some((directory, name)) = self.place.clone().filter(|_| target != Some(top)) {
            planner.edits.push(EntryEdit { directory, name, old: target, new: Some(top) });
        }
        while let Some(folder) = planner.open.pop() {
            planner.fill(folder)?;
        }
        let mut restoration = planner.into_ops(generation)?;
        if let Some((ino, _)) = self.place.clone().filter(|_| target != Some(top)) {
            restoration.push(Some(vec![Op::Touch { ino, time: Time::now(), modified: true }]))?;
        }
        for record in datasets.iter().filter_map(|&id| tree.datasets.get(id)) {
            let folder = restoration.tree.directory(record.id.0).ok_or(Obstacle::Malformed)?;
            let parent = restoration.tree.dataset_of(folder.parent);
            if parent != record.parent {
                restoration.push(Some(vec![DatasetOp::Define(Dataset { parent, ..*record }).into()]))?;
            }
        }
        Ok(restoration)
    }
}

impl Restoration {
    fn push(&mut self, ops: Option<Vec<Op>>) -> Result<(), Obstacle> {
        for op in ops.ok_or(Obstacle::Malformed)? {
            self.tree.apply(&op, &mut Vec::new()).map_err(|_| Obstacle::Malformed)?;
            self.ops.push(op);
        }
        Ok(())
    }

    fn change(&mut self, change: Change) -> Result<(), Obstacle> {
        self.push(ops_for(&self.tree, &change))
    }

    fn unlink(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<(), Obstacle> {
        self.unlinked.insert(ino);
        self.change(Change::Unlink { directory, name: Bytes::copy_from_slice(name) })
    }
}

/// An inode of the snapshot, with the number and the dataset that it is to have.
#[derive(Clone, Copy)]
struct Placed {
    old: Ino,
    new: Ino,
    dataset: DatasetId,
}

struct EntryEdit {
    directory: Ino,
    name: Name,
    old: Option<Ino>,
    new: Option<Ino>,
}

struct Planner<'a> {
    past: View<'a>,
    order: &'a Order,
    datasets: BTreeSet<DatasetId>,
    /// The inodes that have changed since the snapshot. Any other has the very names that it had.
    changed: HashSet<Ino>,
    /// How many names each of those has in the place.
    names_inside: HashMap<Ino, u32>,
    /// The folders in the place that are left alone.
    foreign: HashSet<Ino>,
    placed: HashMap<(Ino, DatasetId), Ino>,
    /// Inodes that keep their numbers, but for files that have not changed.
    reused: HashSet<Ino>,
    next_ino: Ino,
    /// Folders whose entries are still to be looked at.
    open: Vec<Placed>,
    rewrites: Vec<Placed>,
    edits: Vec<EntryEdit>,
}

/// Without the times that reading and linking move.
fn essence(mut description: Description) -> Description {
    description.attrs = Attrs { atime: Time::default(), ctime: Time::default(), ..description.attrs };
    description
}

impl Planner<'_> {
    fn survey(&mut self, target: Ino) {
        let tree = self.past.tree;
        self.names_inside.insert(target, 1);
        let mut open = vec![target];
        while let Some(directory) = open.pop() {
            let Some(entries) = tree.directory(directory) else { continue };
            for (_, _, ino) in entries.after(0) {
                if self.changed.contains(&ino) {
                    *self.names_inside.entry(ino).or_default() += 1;
                }
                if entries.subdirectories == 0 || tree.directory(ino).is_none() {
                    continue;
                }
                // A dataset that has been dissolved since may have been left out too.
                let was_left_out = self.past.snapshot.is_some_and(|snapshot| ino < snapshot.next_ino)
                    && self.past.layer(ino).is_none();
                if was_left_out || !self.datasets.contains(&tree.dataset_of(ino)) {
                    self.foreign.insert(ino);
                } else {
                    open.push(ino);
                }
            }
        }
    }

    /// Gives the number that an inode of the snapshot gets in a folder of `dataset`. It `is_there` if the entry has it now.
    fn place(&mut self, old: Ino, mut dataset: DatasetId, is_there: bool) -> Result<Ino, Obstacle> {
        let (past, tree) = (self.past, self.past.tree);
        let is_in_place = self.order.manner == Manner::InPlace;
        let is_top = is_in_place && self.datasets.contains(&DatasetId(old));
        if is_top {
            dataset = DatasetId(old);
        }
        if let Some(&new) = self.placed.get(&(old, dataset)) {
            return Ok(new);
        }
        let description = past.facts(old).ok_or(Obstacle::Malformed)?.description;
        let is_changed = self.changed.contains(&old);
        let (is_reused, is_rewritten) = match tree.inode(old) {
            _ if !is_in_place || self.reused.contains(&old) => (false, true),
            None => (true, true),
            Some(inode)
                if !Description::of(inode).is_same_inode(&description, old)
                    || tree.dataset_of(old) != dataset =>
            {
                (false, true)
            }
            Some(_) if is_top || (is_there && !is_changed) => (true, is_changed),
            // The kernel has given up a deleted folder for good.
            Some(inode) if inode.links == 0 => (inode.directory().is_none(), true),
            Some(inode) => match self.names_inside.get(&old) {
                Some(&names) if is_changed && names == inode.links => (true, true),
                Some(_)
                    if is_changed
                        && essence(Description::of(inode)) == essence(description.clone())
                        && changed_ranges(tree.now(), past, old).is_empty() =>
                {
                    (true, false)
                }
                _ => (false, true),
            },
        };
        let new = if is_reused { old } else { self.next_ino };
        if is_reused {
            self.reused.insert(old);
        } else {
            self.next_ino.0 += 1;
        }
        self.placed.insert((old, dataset), new);
        if is_rewritten {
            self.rewrites.push(Placed { old, new, dataset });
        }
        if description.is_directory() {
            self.open.push(Placed { old, new, dataset });
        }
        Ok(new)
    }

    fn fill(&mut self, Placed { old, new: directory, dataset }: Placed) -> Result<(), Obstacle> {
        let (past, tree) = (self.past, self.past.tree);
        let Some(entries) = tree.directory(directory) else {
            for (name, ino) in past.entries(old) {
                let new = Some(self.place(ino, dataset, false)?);
                self.edits.push(EntryEdit { directory, name, old: None, new });
            }
            return Ok(());
        };
        let changed_names = past.old_entries(directory);
        let may_differ = |(_, name, ino): &(u64, &[u8], Ino)| {
            let is_folder = entries.subdirectories > 0 && tree.directory(*ino).is_some();
            (is_folder || self.changed.contains(ino)) && !changed_names.contains_key(name)
        };
        let names: Vec<&[u8]> = entries.after(0).filter(may_differ).map(|entry| entry.1).collect();
        for name in names.into_iter().chain(changed_names.into_keys()) {
            let (was, is) = (past.entry(directory, name), entries.get(name));
            if was == is && is.is_some_and(|ino| self.foreign.contains(&ino)) {
                continue;
            }
            let new = was.map(|ino| self.place(ino, dataset, was == is)).transpose()?;
            if new != is {
                self.edits.push(EntryEdit { directory, name: name.into(), old: is, new });
            }
        }
        Ok(())
    }

    /// The foreign folders and those above them that would go otherwise, each with a foreign one that it holds.
    fn staying(&self) -> HashMap<Ino, Ino> {
        let mut staying = HashMap::new();
        for &foreign in &self.foreign {
            let mut folder = foreign;
            while !self.reused.contains(&folder) && staying.insert(folder, foreign).is_none() {
                folder = self.past.tree.directory(folder).map_or(folder, |entries| entries.parent);
            }
        }
        staying
    }

    fn into_ops(self, generation: u32) -> Result<Restoration, Obstacle> {
        let (past, tree, staying) = (self.past, self.past.tree, self.staying());
        let crossings = BTreeSet::from_iter(
            self.rewrites.iter().map(|placed| (tree.dataset_of(placed.old), placed.dataset)),
        );
        let exposed = crossings
            .into_iter()
            .find(|&(from, to)| !tree.datasets.is_replicated(from) && tree.datasets.is_replicated(to))
            .map(|crossing| crossing.0);
        let mut restoration =
            Restoration { ops: Vec::new(), tree: tree.clone(), unlinked: BTreeSet::new(), exposed };
        let mut unwanted: Vec<(Ino, &[u8], Ino)> = Vec::new();
        for edit in &self.edits {
            if let Some(&foreign) = edit.new.and(edit.old).and_then(|old| staying.get(&old)) {
                return Err(Obstacle::InTheWay(foreign));
            }
            unwanted.extend(edit.old.map(|ino| (edit.directory, &edit.name[..], ino)));
        }
        while let Some((directory, name, ino)) = unwanted.pop() {
            if !staying.contains_key(&ino) {
                restoration.unlink(directory, name, ino)?;
            }
            if !self.reused.contains(&ino) && !self.foreign.contains(&ino) {
                let entries = tree.directory(ino).into_iter().flat_map(|entries| entries.after(0));
                unwanted.extend(entries.map(|(_, name, child)| (ino, name, child)));
            }
        }
        for &Placed { old, new, dataset } in &self.rewrites {
            let mut description = past.facts(old).ok_or(Obstacle::Malformed)?.description;
            if new != old {
                description.generation = generation;
            }
            let whole = 0..description.file_size().unwrap_or(0);
            let ranges =
                if tree.inode(new).is_some() { changed_ranges(tree.now(), past, old) } else { vec![whole] };
            restoration.change(Change::Place { ino: new, dataset, description: Some(description) })?;
            for range in ranges.into_iter().filter(|range| !range.is_empty()) {
                restoration.push(ops_to_share(
                    &restoration.tree,
                    new,
                    range.clone(),
                    past.extents(old, range),
                ))?;
            }
        }
        for EntryEdit { directory, name, new, .. } in &self.edits {
            if let Some(ino) = *new {
                restoration.change(Change::Link {
                    directory: *directory,
                    name: Bytes::copy_from_slice(name),
                    ino,
                })?;
            }
        }
        Ok(restoration)
    }
}
