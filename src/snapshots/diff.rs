//! What has changed between two moments, by path.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::base::text;
use crate::meta::snapshots::{Delta, Patchwork, Places, SnapshotId, View};
use crate::meta::{Attrs, Ino, Time, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Removed,
    Added,
    Renamed,
    Modified,
}

text::display_in_lowercase!(ChangeKind);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathChange {
    /// From the pool's root: at the second moment, unless it was removed.
    pub path: String,
    pub change: ChangeKind,
    /// Where it was before it was renamed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

/// Whether more has changed of an inode than follows from its names and its entries.
fn is_modified(delta: &Delta, [old, new]: [View; 2], ino: Ino) -> bool {
    let own = |view: View| {
        let mut description = view.facts(ino)?.description;
        let mtime = if description.is_directory() { Time::default() } else { description.attrs.mtime };
        description.attrs =
            Attrs { atime: Time::default(), ctime: Time::default(), mtime, ..description.attrs };
        Some(description)
    };
    delta.is_in_both(ino) && (own(old) != own(new) || !delta.ranges(ino).is_empty())
}

/// Below the folder `top`, which is at `path`. The present is the moment `END`. What only one of the two covers is left out.
pub(super) fn changes(tree: &Tree, moments: [SnapshotId; 2], top: Ino, path: &str) -> Vec<PathChange> {
    let covers = |id: SnapshotId, dataset| id == SnapshotId::END || tree.snapshots.covers.has(id, dataset);
    // A file may have come from a dataset that the other does not cover, as one does that is restored.
    let side = |own: SnapshotId, other: SnapshotId| {
        Patchwork::of_moment(tree, own, |lineage| {
            covers(own, lineage.at(own))
                && (covers(other, lineage.at(other)) || covers(other, lineage.at(own)))
        })
    };
    let patchworks = [side(moments[0], moments[1]), side(moments[1], moments[0])];
    let [old, new] = patchworks.each_ref().map(|patchwork| View::patched(tree, patchwork));
    let in_full = |below: Vec<u8>| {
        if below.is_empty() {
            path.to_owned()
        } else {
            format!("{}{}", path.trim_end_matches('/'), text::plain(&below))
        }
    };
    let delta = Delta::between(Some(old), new);
    let modified: BTreeSet<Ino> =
        delta.inos().iter().copied().filter(|&ino| is_modified(&delta, [old, new], ino)).collect();
    // For each inode, the entries that it lost and those that it got.
    let mut moved: BTreeMap<Ino, [Vec<_>; 2]> = BTreeMap::new();
    delta
        .entries_removed()
        .for_each(|(directory, name, ino)| moved.entry(ino).or_default()[0].push((directory, name)));
    delta
        .entries_added()
        .for_each(|(directory, name, ino)| moved.entry(ino).or_default()[1].push((directory, name)));
    let places = Places::of(old.tree, &modified);
    let mut changes = Vec::new();
    for (ino, [lost, got]) in moved {
        let paths = |view: View, entries: Vec<_>| -> Vec<String> {
            entries.iter().filter_map(|entry| places.path(view, top, entry)).map(in_full).collect()
        };
        let mut lost = paths(old, lost);
        for path in paths(new, got) {
            let from = lost.pop_if(|_| delta.is_in_both(ino));
            let change = if from.is_some() { ChangeKind::Renamed } else { ChangeKind::Added };
            changes.push(PathChange { path, change, from });
        }
        changes.extend(lost.into_iter().map(|path| PathChange {
            path,
            change: ChangeKind::Removed,
            from: None,
        }));
    }
    let paths = modified.into_iter().flat_map(|ino| places.paths(new, top, ino));
    changes.extend(paths.map(|path| PathChange {
        path: in_full(path),
        change: ChangeKind::Modified,
        from: None,
    }));
    changes.sort_unstable();
    changes
}
