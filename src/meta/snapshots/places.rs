//! Finding the names of some inodes, at any moment, after one look at all entries.

use std::collections::{BTreeMap, BTreeSet};

use super::{Name, View};
use crate::meta::{Ino, Tree};

/// For those inodes and for all directories: each directory and name that they have ever had.
pub struct Places(BTreeMap<Ino, BTreeSet<(Ino, Name)>>);

impl Places {
    pub fn of(tree: &Tree, wanted: &BTreeSet<Ino>) -> Places {
        let mut places: BTreeMap<Ino, BTreeSet<(Ino, Name)>> = BTreeMap::new();
        let may_have_been_directory = |ino: Ino| {
            let versions = tree.snapshots.layers.versions(ino, Default::default());
            tree.directory(ino).is_some()
                || versions
                    .filter_map(|entry| entry.1.facts.as_ref())
                    .any(|facts| facts.description.is_directory())
        };
        let mut note = |directory: Ino, name: &[u8], ino: Ino| {
            if wanted.contains(&ino) || may_have_been_directory(ino) {
                places.entry(ino).or_default().insert((directory, name.into()));
            }
        };
        for (directory, entries) in tree.inodes().filter_map(|(ino, inode)| Some((ino, inode.directory()?))) {
            entries.after(0).for_each(|(_, name, ino)| note(directory, name, ino));
        }
        for (directory, name, _, ino) in tree.snapshots.layers.entries_from(Ino(0)) {
            ino.inspect(|&ino| note(directory, name, ino));
        }
        Places(places)
    }

    /// The entries that name an inode in `view`.
    pub fn entries(&self, view: View, ino: Ino) -> impl Iterator<Item = &(Ino, Name)> {
        let is_there = move |(directory, name): &&(Ino, Name)| {
            view.entry(*directory, name) == Some(ino) && view.facts(*directory).is_some()
        };
        self.0.get(&ino).into_iter().flatten().filter(is_there)
    }

    /// From the folder `top`, if it lies below that.
    pub fn path(&self, view: View, top: Ino, entry: &(Ino, Name)) -> Option<Vec<u8>> {
        let upwards = std::iter::successors(Some(entry), |entry| {
            if entry.0 == top { None } else { self.entries(view, entry.0).next() }
        });
        // Forged metadata may have a cycle.
        let steps: Vec<&(Ino, Name)> = upwards.take(self.0.len() + 1).collect();
        let path = steps.iter().rev().flat_map(|step| b"/".iter().chain(&step.1[..])).copied();
        if steps.last()?.0 == top { Some(path.collect()) } else { None }
    }

    /// That of `top` itself is empty.
    pub fn paths(&self, view: View, top: Ino, ino: Ino) -> impl Iterator<Item = Vec<u8>> {
        let own = (ino == top).then(Vec::new);
        own.into_iter().chain(self.entries(view, ino).filter_map(move |entry| self.path(view, top, entry)))
    }
}
