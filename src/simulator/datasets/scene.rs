//! A picture of the files with the borders of datasets in it, and the parts of that which others may see.

use std::collections::{BTreeMap, BTreeSet};

use crate::meta::datasets::{DatasetId, as_du_counts};
use crate::meta::{Ino, Tree};
use crate::simulator::picture::Picture;

pub type Tops = BTreeSet<Ino>;

pub fn parent(path: &str) -> &str {
    &path[..path.rfind('/').unwrap().max(1)]
}

pub fn join(path: &str, below: &str) -> String {
    match (path, below) {
        (only, "/") | ("/", only) => only.to_owned(),
        _ => format!("{path}{below}"),
    }
}

/// `path`, and each folder above it.
pub fn upwards(path: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(path), |&path| if path == "/" { None } else { Some(parent(path)) })
}

/// The rest of `path`, if that is `top` or below it.
pub fn relative<'a>(path: &'a str, top: &str) -> Option<&'a str> {
    if path == top {
        Some("/")
    } else {
        path.strip_prefix(top.trim_end_matches('/')).filter(|rest| rest.starts_with('/'))
    }
}

#[derive(Clone)]
pub struct Scene {
    /// The count of a folder's links is left out, since it may have folders that are not shown.
    pub picture: Picture,
    /// The folders that are datasets, and the root.
    pub tops: Tops,
}

impl Scene {
    pub fn new(mut picture: Picture, tops: Tops) -> Scene {
        picture.0.values_mut().filter(|seen| seen.stat.is_directory()).for_each(|seen| seen.stat.links = 0);
        Scene { picture, tops }
    }

    pub fn path_of(&self, ino: Ino) -> Option<&str> {
        self.picture.0.iter().find(|entry| entry.1.stat.ino == ino).map(|entry| &**entry.0)
    }

    pub fn dataset_at(&self, path: &str) -> Ino {
        upwards(path).map(|above| self.picture.0[above].stat.ino).find(|ino| self.tops.contains(ino)).unwrap()
    }

    /// What can be reached from the folder `top` without leaving `datasets`. That is nothing if it is not in those itself.
    pub fn reach(&self, top: Ino, datasets: &Tops) -> Picture {
        let Some(top) = self.path_of(top) else { return Picture(BTreeMap::new()) };
        let is_reached = |path: &str| {
            upwards(path)
                .take_while(|above| relative(above, top).is_some())
                .all(|above| datasets.contains(&self.dataset_at(above)))
        };
        let reached = self.picture.0.iter().filter(|entry| is_reached(entry.0));
        Picture(
            reached
                .filter_map(|(path, seen)| Some((relative(path, top)?.to_owned(), seen.clone())))
                .collect(),
        )
    }
}

/// Checks that each inode is in the dataset of its folder, and that the counts of bytes are those of the files.
pub fn assert_sound(tree: &Tree) {
    let mut bytes: BTreeMap<DatasetId, u64> = BTreeMap::new();
    for (ino, inode) in tree.inodes() {
        let dataset = tree.dataset_of(ino);
        assert!(tree.datasets.exists(dataset), "{ino:?} is in {dataset:?}, which is gone");
        for above in tree.datasets.upwards(dataset).map(|record| record.id).chain([DatasetId::POOL]) {
            *bytes.entry(above).or_default() +=
                as_du_counts(inode.extents().map_or(0, |extents| extents.bytes()));
        }
        for (_, _, child) in inode.directory().into_iter().flat_map(|entries| entries.after(0)) {
            match tree.datasets.get(DatasetId(child)) {
                Some(record) => assert_eq!((record.parent, tree.dataset_of(child)), (dataset, record.id)),
                None => assert_eq!(tree.dataset_of(child), dataset, "{child:?} has crossed a border"),
            }
        }
    }
    let all = tree.datasets.below(DatasetId::POOL, |_| true);
    assert_eq!(bytes, all.into_iter().map(|id| (id, tree.datasets.bytes(id))).collect());
}
