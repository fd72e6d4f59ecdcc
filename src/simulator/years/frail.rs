//! A folder whose files are damaged beyond repair now and then, and what has been seen of all else.

use std::collections::{BTreeMap, BTreeSet};

use crate::fs::{Caller, Node, Rename};
use crate::meta::Ino;
use crate::meta::snapshots::SnapshotUid;
use crate::simulator::mounted::Mounted;
use crate::simulator::picture::Picture;
use crate::simulator::snapshots::History;
use crate::simulator::trace;
use crate::store::{Scope, Until, live_bytes};

const FOLDER: &str = "frail";
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// By name, with the checksum of each that can be read.
pub type FrailFiles = BTreeMap<&'static str, Option<u32>>;

pub fn files(fs: &Mounted, root: Ino) -> FrailFiles {
    let Ok(folder) = fs.lookup(root, FOLDER.as_bytes()) else { return FrailFiles::new() };
    let file = |name: &'static str| {
        let stat = fs.lookup(folder.ino, name.as_bytes()).ok()?;
        let checksum = fs.read(stat.ino, 0, 1 << 24).ok().map(|bytes| crate::base::wire::checksum(&bytes));
        fs.forget(stat.ino, 1);
        Some((name, checksum))
    };
    NAMES.into_iter().filter_map(file).collect()
}

pub fn all_else(fs: &Mounted, root: Ino) -> Picture {
    Picture::but_for(fs, root, &[FOLDER])
}

/// Ruins a segment that has only bytes of this range, if there is one.
fn ruin(history: &mut History, ino: Ino, range: std::ops::Range<u64>) {
    history.fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    let tree = history.fs.store.tree().clone();
    let extents = Vec::from_iter(tree.now().extents(ino, range).map(|entry| entry.1));
    let own = |id| {
        extents.iter().filter(|extent| extent.segment == id).map(|extent| u64::from(extent.len)).sum::<u64>()
    };
    let Some(segment) = tree
        .segments
        .iter()
        .find(|segment| own(segment.id) > 0 && own(segment.id) == live_bytes(&tree, segment.id))
    else {
        return;
    };
    trace(format_args!("{:?} of {ino:?} is ruined", segment.id));
    history.rig.with_each_disk(|disk| disk.ruin(&format!("/{:016x}.", segment.id.0)));
    history.remount();
}

pub fn work(history: &mut History, does_harm: bool) {
    let History { fs, rng, .. } = history;
    let make = |folder: Ino, name: &str, kind: u32| {
        let made = || {
            fs.create(
                folder,
                Some(name.as_bytes()),
                Node::Plain { mode: kind | 0o755, device: 0 },
                Caller::default(),
            )
        };
        fs.lookup(folder, name.as_bytes()).or_else(|_| made()).unwrap()
    };
    let (folder, [name, other]) =
        (make(Ino::ROOT, FOLDER, libc::S_IFDIR).ino, [(); 2].map(|()| NAMES[rng.usize(..NAMES.len())]));
    let choice = if does_harm { rng.usize(3..6) } else { rng.usize(..6) };
    trace(format_args!("frail operation {choice} on {name} and {other}"));
    if matches!(choice, 0 | 3) {
        _ = fs.remove(folder, name.as_bytes(), false);
    }
    if choice == 0 {
        return;
    }
    let file = make(folder, name, libc::S_IFREG);
    let mut bytes = vec![0; if does_harm { 200_000 } else { rng.usize(1..20_000) }];
    let start = rng.u64(..=file.size);
    match choice {
        1 => _ = fs.link(file.ino, folder, other.as_bytes()).map(|stat| fs.forget(stat.ino, 1)),
        2 => {
            _ = fs.rename(
                (folder, name.as_bytes()),
                (folder, other.as_bytes()),
                Rename::Replace,
                Caller::default(),
            )
        }
        _ => {
            rng.fill(&mut bytes);
            fs.write(file.ino, start, &bytes).unwrap();
        }
    }
    fs.forget(file.ino, 1);
    if does_harm {
        ruin(history, file.ino, start..start + bytes.len() as u64);
    }
}

/// Deletes those that cannot be read.
pub fn clear(fs: &Mounted) {
    for (name, _) in files(fs, Ino::ROOT).into_iter().filter(|file| file.1.is_none()) {
        fs.remove(fs.lookup(Ino::ROOT, FOLDER.as_bytes()).unwrap().ino, name.as_bytes(), false).unwrap();
    }
}

/// Every snapshot that a source has had.
#[derive(Default)]
pub struct Album {
    pub pictures: BTreeMap<SnapshotUid, (Picture, FrailFiles)>,
    /// The checksums of the frail files in them.
    versions: BTreeSet<u32>,
}

impl Album {
    pub fn note(&mut self, fs: &Mounted) {
        let tree = fs.store.tree().clone();
        for snapshot in tree.snapshots.iter() {
            self.pictures.entry(snapshot.uid).or_insert_with(|| {
                let root = fs.snapshot_root(&snapshot.name);
                self.versions.extend(files(fs, root).into_values().flatten());
                (all_else(fs, root), files(fs, root))
            });
        }
    }

    /// A file that its source could read is the same. One that it could not is missing, or an earlier version, perhaps under an earlier name.
    pub fn assert_has(&self, fs: &Mounted, uid: SnapshotUid, name: &str) {
        let ((picture, frail), root) = (&self.pictures[&uid], fs.snapshot_root(name));
        all_else(fs, root).assert_is(picture, name);
        let found = files(fs, root);
        for file in NAMES {
            match (frail.get(file), found.get(file)) {
                (Some(None), Some(Some(checksum))) => {
                    assert!(self.versions.contains(checksum), "{file} in {name}")
                }
                (Some(None), _) => {}
                (None, Some(Some(checksum))) if frail.values().any(Option::is_none) => {
                    assert!(self.versions.contains(checksum))
                }
                (expected, found) => assert_eq!(found, expected, "{file} in {name}"),
            }
        }
    }
}
