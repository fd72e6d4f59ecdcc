//! A replica's side of `--skip-damaged`: it keeps its own version of a file that the source cannot read.
//!
//! Its snapshot then differs from the source's, and each file that does is noted as a gap. No stream builds
//! on such a file: the receiver drops it first, and the sender has it whole.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::stream::Coverage;
use super::{Manager, Replica, Result};
use crate::meta::replicas::{Gap, ReplicaOp};
use crate::meta::snapshots::{Change, Name, Patch, Patchwork, Places, SnapshotId, View, change};
use crate::meta::{Ino, Op, Tree};
use crate::store::{Cost, Files};

/// Those of the stream that is being received, each with where it is damaged.
pub fn left_out(tree: &Tree) -> BTreeMap<Ino, u64> {
    let gaps = tree.replicas.gaps_in(tree.snapshots.next_id());
    gaps.filter_map(|(ino, gap)| Some((ino, gap.damaged_at?))).collect()
}

/// Makes a file a gap of the next snapshot.
pub fn opening(tree: &Tree, ino: Ino, damaged_at: Option<u64>) -> Op {
    let gap = Gap::extending(tree.replicas.gaps.get(&ino), tree.snapshots.next_id(), damaged_at);
    ReplicaOp::Gap(ino, Some(gap)).into()
}

/// Tells whether it fits.
fn record(files: &mut Files, change: Change) -> bool {
    change::ops_for(files.tree(), &change)
        .map(|ops| ops.into_iter().for_each(|op| files.record(op)))
        .is_some()
}

fn remove(files: &mut Files, ino: Ino, names: &[(Ino, Name)]) {
    for (directory, name) in names {
        record(files, Change::Unlink { directory: *directory, name: Bytes::copy_from_slice(name) });
    }
    record(files, Change::Remove { ino });
}

fn names_of(tree: &Tree, places: &Places, ino: Ino) -> Vec<(Ino, Name)> {
    places.entries(tree.now(), ino).cloned().collect()
}

/// From a tree that has just been made equal to `patches`.
pub fn drop_doubted(replica: &Replica, coverage: &Coverage, patches: &[Patch]) -> Result<()> {
    let tree = replica.manager.tree();
    let own = patches.iter().flat_map(|patch| tree.replicas.gaps_in(patch.0)).map(|entry| entry.0);
    let all = own.chain(coverage.gaps.of_bases.iter().copied());
    let doubted: BTreeSet<Ino> = all.filter(|&ino| tree.now().file_size(ino).is_some()).collect();
    if doubted.is_empty() {
        return Ok(());
    }
    let places = Places::of(&tree, &doubted);
    doubted.into_iter().try_for_each(|ino| {
        replica.edit(Cost::Nothing, |files| {
            remove(files, ino, &names_of(&tree, &places, ino));
            Ok(())
        })
    })
}

/// If there are any. It looks at every entry, and so is done before the tree is locked.
pub fn names_of_the_left_out(manager: &Manager) -> Option<Places> {
    let tree = manager.tree();
    let inos = BTreeSet::from_iter(left_out(&tree).into_keys());
    if inos.is_empty() { None } else { Some(Places::of(&tree, &inos)) }
}

/// Makes a file what `old` has, in the dataset of the inode `beside`. Tells whether it could.
fn bring_back(files: &mut Files, old: View, ino: Ino, beside: Ino) -> bool {
    let Some((facts, size)) = old.facts(ino).zip(old.file_size(ino)) else { return false };
    let dataset = files.tree().dataset_of(beside);
    let is_placed = record(files, Change::Place { ino, dataset, description: Some(facts.description) });
    if is_placed {
        let ops = change::ops_to_share(files.tree(), ino, 0..size, old.extents(ino, 0..size));
        ops.into_iter().flatten().for_each(|op| files.record(op));
    }
    is_placed
}

/// A damaged file may have lost the name under which its forerunner was kept. That stays while any file is left out.
fn keep_stand_ins(files: &mut Files, tree: &Tree, old: View) {
    let Some(base) = tree.snapshots.partial().map(|partial| partial.base) else { return };
    let kept = tree
        .replicas
        .gaps_in(base)
        .filter(|(ino, gap)| gap.damaged_at.is_none() && files.tree().inode(*ino).is_none());
    let kept = BTreeSet::from_iter(kept.map(|entry| entry.0));
    if kept.is_empty() {
        return;
    }
    let places = Places::of(tree, &kept);
    for ino in kept {
        let is_free = |(directory, name): &&(Ino, Name)| {
            files.tree().directory(*directory).is_some_and(|folder| folder.get(name).is_none())
        };
        if let Some((directory, name)) = places.entries(old, ino).find(is_free).cloned()
            && bring_back(files, old, ino, directory)
        {
            record(files, Change::Link { directory, name: Bytes::copy_from_slice(&name), ino });
            files.record(opening(files.tree(), ino, None));
        }
    }
}

/// Before the snapshot is taken: a file that was left out becomes what it was in the base. If it is new, each of
/// its names goes to the file that had it there, as after an editor has replaced one.
pub fn close(files: &mut Files, coverage: &Coverage, places: Option<&Places>) {
    if let Some(places) = places {
        let tree = files.tree().clone();
        let patch =
            |(uid, datasets): &(_, Vec<_>)| Some((tree.snapshots.with_uid(*uid)?.id, datasets.clone()));
        let base = Patchwork::of_patches(&tree, &Vec::from_iter(coverage.bases.iter().filter_map(patch)));
        let old = View::patched(&tree, &base);
        for ino in left_out(&tree).into_keys() {
            if bring_back(files, old, ino, ino) {
                continue;
            }
            let names = names_of(&tree, places, ino);
            remove(files, ino, &names);
            for (directory, name) in names {
                let Some(former) = old.entry(directory, &name) else { continue };
                if tree.inode(former).is_none() && bring_back(files, old, former, directory) {
                    record(
                        files,
                        Change::Link { directory, name: Bytes::copy_from_slice(&name), ino: former },
                    );
                    files.record(opening(files.tree(), former, None));
                }
            }
        }
        keep_stand_ins(files, &tree, old);
    }
    let next = files.tree().snapshots.next_id();
    for &ino in &coverage.gaps.inherited {
        if !files.tree().replicas.gaps.get(&ino).is_some_and(|gap| gap.has(next)) {
            files.record(opening(files.tree(), ino, None));
        }
    }
    let gaps = files.tree().replicas.gaps.clone();
    for (ino, Gap { first, last, .. }) in gaps {
        if last < next && !files.tree().snapshots.has_any_in(first..SnapshotId(last.0 + 1)) {
            files.record(ReplicaOp::Gap(ino, None).into());
        }
    }
}

/// When the stream that was being received is dropped.
pub fn forget_unfinished(files: &mut Files) {
    let (next, last) = (files.tree().snapshots.next_id(), files.tree().snapshots.terms.last_id);
    for (ino, gap) in Vec::from_iter(files.tree().replicas.gaps_in(next)) {
        let rest = if gap.first <= last { Some(Gap { last, ..gap }) } else { None };
        files.record(ReplicaOp::Gap(ino, rest).into());
    }
}
