//! From paths to inodes, and from datasets to paths. A path begins at the pool's root, and follows no symlink.

use std::collections::{BTreeMap, BTreeSet};

use super::DatasetId;
use crate::meta::Ino;
use crate::meta::snapshots::{Name, View};

pub fn names(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

pub fn join(names: &[&[u8]]) -> Vec<u8> {
    [b"/", &names.join(&b'/')[..]].concat()
}

/// `top`, and the inode of each of `names` below it, as far as they exist.
pub fn follow(view: View, top: Ino, names: &[&[u8]]) -> Vec<Ino> {
    let mut inos = vec![top];
    for name in names {
        let directory = inos[inos.len() - 1];
        let is_directory = view.facts(directory).is_some_and(|facts| facts.description.is_directory());
        match view.entry(directory, name) {
            Some(ino) if is_directory => inos.push(ino),
            _ => break,
        }
    }
    inos
}

/// The entry of each of `folders` that `view` has, by folder. It looks through each parent once.
pub fn entries_of(view: View, folders: &BTreeSet<Ino>) -> BTreeMap<Ino, (Ino, Name)> {
    let parents: BTreeSet<Ino> =
        folders.iter().filter_map(|&folder| Some(view.facts(folder)?.parent)).collect();
    let mut entries = BTreeMap::new();
    for parent in parents {
        let found = view.entries_where(parent, |ino| folders.contains(&ino));
        entries.extend(found.into_iter().map(|(name, ino)| (ino, (parent, name))));
    }
    entries
}

/// Of those of `datasets` that can be reached from the root.
pub fn of_datasets(
    view: View,
    datasets: impl IntoIterator<Item = DatasetId>,
) -> BTreeMap<DatasetId, Vec<u8>> {
    let datasets: Vec<DatasetId> = datasets.into_iter().collect();
    let mut folders = BTreeSet::from([Ino::ROOT]);
    for dataset in &datasets {
        let mut folder = dataset.0;
        while folders.insert(folder) {
            folder = view.facts(folder).map_or(folder, |facts| facts.parent);
        }
    }
    let entries = entries_of(view, &folders);
    let path = |dataset: DatasetId| {
        let upwards = std::iter::successors(entries.get(&dataset.0), |entry| entries.get(&entry.0));
        // Forged metadata may have a cycle.
        let steps: Vec<&(Ino, Name)> = upwards.take(entries.len()).collect();
        if steps.last().map_or(dataset.0, |top| top.0) != Ino::ROOT {
            return None;
        }
        Some((dataset, join(&Vec::from_iter(steps.iter().rev().map(|step| &step.1[..])))))
    };
    datasets.into_iter().filter_map(path).collect()
}
