//! All that may differ between two views, from the keys of the layers between them and from the borders of datasets.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::{Name, SnapshotId, View};
use crate::meta::Ino;
use crate::meta::datasets::{DatasetId, LineageId};

pub(super) struct Candidates {
    /// Some are there twice, or in neither view.
    pub inos: Vec<Ino>,
    /// Those of them that have changed, which are all that may stand for another inode in each.
    pub changed: BTreeSet<Ino>,
    /// By directory.
    pub names: BTreeMap<Ino, BTreeSet<Name>>,
}

/// The datasets in which a view has the inodes of a lineage.
fn datasets_of(view: View, lineage: LineageId) -> BTreeSet<DatasetId> {
    let own = view.tree.datasets.lineage(lineage);
    view.moments(lineage).iter().map(|&layer| own.at(view.borders_at(layer))).collect()
}

impl Candidates {
    /// `from` is `None` for nothing at all.
    pub fn between(from: Option<View>, to: View) -> Candidates {
        let tree = to.tree;
        let views = || from.into_iter().chain([to]);
        let lineages =
            || tree.datasets.lineages().map(|entry| entry.0).filter(|&id| !tree.datasets.is_unused(id));
        // A lineage that only one view has, or has in another dataset, differs as a whole.
        let is_whole = |&id: &LineageId| {
            from.map(|from| datasets_of(from, id)).unwrap_or_default() != datasets_of(to, id)
        };
        let whole: BTreeSet<LineageId> = lineages().filter(is_whole).collect();
        let moments_of =
            |id: LineageId| BTreeSet::from_iter(views().flat_map(|view| view.moments(id)).copied());
        let moments: BTreeSet<SnapshotId> =
            lineages().map(moments_of).filter(|moments| moments.len() > 1).flatten().collect();
        let layers =
            moments.first().copied().unwrap_or_default()..moments.last().copied().unwrap_or_default();
        let next_ino =
            |id: SnapshotId| tree.snapshots.get(id).map_or(tree.next_ino, |snapshot| snapshot.next_ino);
        let born = next_ino(layers.start)..next_ino(layers.end);

        let kept = &tree.snapshots.layers;
        let every = |first: Ino, end: Ino| {
            let living = tree.inodes_from(first).map(|entry| entry.0).take_while(move |&ino| ino < end);
            living.chain(kept.versions_from(first).map(|entry| entry.0).take_while(move |&ino| ino < end))
        };
        let changed: BTreeSet<Ino> = kept.inodes_in(layers.clone()).collect();
        let mut inos: Vec<Ino> = changed.iter().copied().chain(every(born.start, born.end)).collect();
        if !whole.is_empty() {
            inos.extend(every(Ino(0), Ino(u64::MAX)).filter(|&ino| whole.contains(&tree.lineage_id(ino))));
        }
        let mut names: BTreeMap<Ino, BTreeSet<Name>> = BTreeMap::new();
        let mut note =
            |directory: Ino, name: &Name| _ = names.entry(directory).or_default().insert(name.clone());
        kept.entries_in(layers).for_each(|(directory, name)| note(directory, name));
        if tree.datasets.are_in_use() {
            // A view may hide the entry of a dataset, or have the dataset without one.
            let moments = BTreeSet::from_iter(lineages().flat_map(moments_of));
            let at_moments = |(dataset, ids): (DatasetId, Range<SnapshotId>)| {
                moments.range(ids.start..=ids.end).next().map(|_| dataset.0)
            };
            let tops: BTreeSet<Ino> =
                lineages().flat_map(|id| tree.datasets.lineage(id).eras()).filter_map(at_moments).collect();
            let parent_in = |view: View, top: Ino| Some(view.facts(top)?.parent);
            let parents: BTreeSet<Ino> = views()
                .chain([tree.now()])
                .flat_map(|view| tops.iter().filter_map(move |&top| parent_in(view, top)))
                .collect();
            for (view, &parent) in views().flat_map(|view| parents.iter().map(move |parent| (view, parent))) {
                view.entries_where(parent, |ino| tops.contains(&ino))
                    .iter()
                    .for_each(|(name, _)| note(parent, name));
            }
            inos.extend(tops);
        }
        Candidates { inos, changed, names }
    }
}
