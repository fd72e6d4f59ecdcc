//! What is read from snapshots: all below their folder, and all that a replica shows.
//!
//! Each snapshot's inodes have [numbers](super::numbers) of their own. A replica shows its newest
//! snapshot under the plain numbers, which outlast the next one's arrival.

use std::sync::Arc;

use bytes::Bytes;

use super::numbers::{as_folder, folder_of, is_folder, is_in_folder, numbered, resolve, route_of, routed};
use super::{Fs, FsError, Result, Stat};
use crate::meta::datasets::{DatasetId, Route};
use crate::meta::snapshots::{Facts, Moment, Name, SnapshotId, SnapshotsOf, View};
use crate::meta::{Attrs, Ino, NewBody, Tree};
use crate::store::Files;

pub const DEFAULT_FOLDER_NAME: &str = ".snapshots";

/// An inode that cannot be changed.
pub enum Past<'a> {
    Folder(SnapshotsOf<'a>),
    Inode { view: View<'a>, moment: Moment, route: Route, ino: Ino, facts: Facts },
}

impl<'a> Past<'a> {
    /// `None` for an inode of the present.
    pub fn of(tree: &'a Tree, number: Ino) -> Result<Option<Past<'a>>> {
        if let Some(dataset) = as_folder(number) {
            return if tree.datasets.exists(dataset) {
                Ok(Some(Past::Folder(tree.snapshots_of(dataset))))
            } else {
                Err(FsError::STALE)
            };
        }
        let (moment, ino) = resolve(number);
        let view = tree.view(moment).ok_or(FsError::STALE)?;
        if view.snapshot.is_none() {
            return Ok(None);
        }
        Ok(Some(Past::Inode {
            view,
            moment,
            route: route_of(number),
            ino,
            facts: view.facts(ino).ok_or(FsError::STALE)?,
        }))
    }

    /// For another inode of the same moment.
    fn number_for(&self, ino: Ino) -> Ino {
        match *self {
            Past::Inode { moment: Moment::At(snapshot), route, .. } => routed(numbered(snapshot, ino), route),
            _ => ino,
        }
    }

    pub fn stat(&self) -> Result<Stat> {
        let (moment, ino, facts) = match self {
            Past::Folder(snapshots) => return folder_stat(*snapshots),
            Past::Inode { moment, ino, facts, .. } => (*moment, *ino, facts),
        };
        let Facts { description, links, stored, .. } = facts;
        let mut stat = Stat {
            ino: self.number_for(ino),
            generation: description.generation,
            attrs: description.attrs,
            born: description.born,
            links: *links,
            size: 0,
            stored: *stored,
            device: 0,
        };
        match &description.body {
            NewBody::File { size } => stat.size = *size,
            NewBody::Symlink(target) => stat.size = target.len() as u64,
            NewBody::Special(device) => stat.device = *device,
            NewBody::Directory => {
                stat.size = super::attributes::DIRECTORY_SIZE;
                stat.links = facts.subdirectories.saturating_add(2);
            }
        }
        // A program or a device that was taken away must not stay usable.
        if moment != Moment::Shown && !description.is_directory() {
            stat.attrs.mode &= !(libc::S_ISUID | libc::S_ISGID);
            stat.device = 0;
        }
        Ok(stat)
    }

    /// It knows `..`.
    pub fn lookup(&self, name: &[u8]) -> Result<Ino> {
        match (self, name) {
            (Past::Folder(snapshots), b"..") => Ok(snapshots.dataset.0),
            (Past::Folder(snapshots), _) => {
                let snapshot = str::from_utf8(name).ok().and_then(|name| snapshots.named(name));
                Ok(top_in(*snapshots, snapshot.ok_or(FsError::NotFound)?.id))
            }
            (Past::Inode { facts, .. }, _) if !facts.description.is_directory() => Err(FsError::NotDirectory),
            (&Past::Inode { view, moment: Moment::At(_), route, ino, ref facts }, b"..")
                if ino == Ino::ROOT
                    || route_to(view.tree, DatasetId(ino)) == Some(route)
                    || view.facts(facts.parent).is_none() =>
            {
                Ok(folder_of(DatasetId(ino)))
            }
            (Past::Inode { facts, .. }, b"..") => Ok(self.number_for(facts.parent)),
            (&Past::Inode { view, ino, .. }, _) => {
                Ok(self.number_for(view.entry(ino, name).ok_or(FsError::NotFound)?))
            }
        }
    }

    /// A snapshot's come by name, so that their order does not depend on what has changed since.
    pub fn entries(&self) -> Result<Vec<(Name, Ino)>> {
        match *self {
            Past::Folder(snapshots) => Ok(snapshots
                .all()
                .iter()
                .map(|one| (one.name.as_bytes().into(), top_in(snapshots, one.id)))
                .collect()),
            Past::Inode { ref facts, .. } if !facts.description.is_directory() => Err(FsError::NotDirectory),
            Past::Inode { view, ino, .. } => {
                let mut entries = view.entries(ino);
                entries.sort_unstable();
                entries.iter_mut().for_each(|entry| entry.1 = self.number_for(entry.1));
                Ok(entries)
            }
        }
    }

    /// The snapshot that it is read from.
    pub fn snapshot(&self) -> Option<SnapshotId> {
        let Past::Inode { view, .. } = self else { return None };
        view.snapshot.map(|snapshot| snapshot.id)
    }

    pub fn xattrs(&self) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        let Past::Inode { facts, moment, .. } = self else { return None.into_iter().flatten() };
        let is_shown =
            |xattr: &(&Bytes, &Bytes)| *moment == Moment::Shown || xattr.0 != super::attributes::CAPABILITY;
        Some(facts.description.all_xattrs().filter(is_shown)).into_iter().flatten()
    }

    pub fn body(&self) -> &NewBody {
        match self {
            Past::Folder(_) => &NewBody::Directory,
            Past::Inode { facts, .. } => &facts.description.body,
        }
    }
}

fn route_to(tree: &Tree, dataset: DatasetId) -> Option<Route> {
    tree.datasets.get(dataset).map(|record| record.route)
}

/// The number of a dataset's top folder in one of its snapshots.
fn top_in(SnapshotsOf { tree, dataset }: SnapshotsOf, snapshot: SnapshotId) -> Ino {
    routed(numbered(snapshot, dataset.0), route_to(tree, dataset).unwrap_or(Route::POOL))
}

fn folder_stat(snapshots @ SnapshotsOf { tree, dataset }: SnapshotsOf) -> Result<Stat> {
    let root =
        tree.view(Moment::Shown).and_then(|view| view.facts(dataset.0)).ok_or(FsError::STALE)?.description;
    let count = if tree.datasets.are_in_use() { snapshots.all().len() } else { tree.snapshots.count() };
    let changed = tree.snapshots.terms.changed;
    let mode = libc::S_IFDIR | 0o555;
    Ok(Stat {
        ino: folder_of(dataset),
        generation: 0,
        attrs: Attrs { mode, atime: changed, mtime: changed, ctime: changed, ..root.attrs },
        born: root.born,
        links: 2 + count as u32,
        size: super::attributes::DIRECTORY_SIZE,
        stored: 0,
        device: 0,
    })
}

/// Refuses a change to any of `inos` that is in a snapshot, and any to a replica.
pub fn check_present(files: &Files, inos: &[Ino]) -> Result<()> {
    let is_past = files.tree().snapshots.is_replica() || inos.iter().copied().any(is_in_folder);
    if is_past { Err(FsError::READ_ONLY) } else { Ok(()) }
}

impl Fs {
    /// A handle under which the snapshots' folder has another name.
    pub fn with_folder_name(self, name: &str) -> Fs {
        Fs { folder_name: Arc::from(name), ..self }
    }

    pub fn folder_name(&self) -> &str {
        &self.folder_name
    }

    /// Whether an inode is neither in a snapshot nor in a replica.
    pub fn is_present(&self, ino: Ino) -> bool {
        check_present(&self.store.files(), &[ino]).is_ok()
    }

    /// Whether it is a folder of the past that was deleted while the kernel held it.
    pub fn is_deleted_folder(&self, ino: Ino) -> bool {
        self.visited.folder(ino).is_some() && self.stat(ino).is_ok_and(|stat| stat.links == 0)
    }

    /// Whether a name can appear without the kernel's knowing, as snapshots and their folder do.
    pub fn may_appear(&self, directory: Ino, name: &[u8]) -> bool {
        is_folder(directory) || name == self.folder_name.as_bytes()
    }

    /// Whether an inode is the top folder of a dataset, or of the pool.
    pub fn is_dataset(&self, ino: Ino) -> bool {
        self.store.tree().datasets.exists(DatasetId(ino))
    }

    /// The snapshots' folder that a name stands for, unless something else is there. The pool has one from its first snapshot on.
    pub(super) fn folder_at(&self, tree: &Tree, directory: Ino, name: &[u8]) -> Option<Ino> {
        if name != self.folder_name.as_bytes() {
            return None;
        }
        let has_one = if directory == Ino::ROOT {
            tree.snapshots.are_in_use()
        } else {
            tree.datasets.exists(DatasetId(directory))
        };
        has_one.then(|| folder_of(DatasetId(directory)))
    }
}
