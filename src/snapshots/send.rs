//! Sending the streams of several snapshots, one after another.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::detours::{Cause, Setback};
use super::known::Known;
use super::scope::Selection;
use super::sender::{Halt, Outline, Output, Progress, Sink};
use super::stream::{Coverage, StreamWriter};
use super::{Manager, Result, find, path_of, quoted};
use crate::base::text;
use crate::jobs::refuse;
use crate::meta::datasets::DatasetId;
use crate::meta::replicas::Gap;
use crate::meta::snapshots::{Cursor, Patchwork, Places, Snapshot, SnapshotId, TreeDigest, View};
use crate::meta::{Ino, Tree};

/// One stream to be sent.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StreamSpec {
    pub name: String,
    pub since: Option<String>,
    /// The receiver has what lies before this.
    pub start: Cursor,
    /// In place of `name`, which snapshots of different datasets may share.
    #[serde(default)]
    pub id: Option<SnapshotId>,
    /// The files that were left out of that beginning, each with where it is damaged.
    #[serde(default)]
    pub left_out: BTreeMap<Ino, u64>,
}

/// What a file that cannot be read does to a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Damage {
    Stops,
    IsLeftOut,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shipment {
    pub specs: Vec<StreamSpec>,
    /// If the receiver has told. `since` then does not count, and what is not to be replicated is left out.
    pub known: Option<Known>,
    pub damage: Damage,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sent {
    /// Of files.
    pub bytes: u64,
    /// Paths.
    pub left_out: Vec<String>,
    /// The file at which it stopped.
    pub setback: Option<Setback>,
}

impl Shipment {
    /// As `regenctl send` makes it.
    pub fn by_hand(specs: Vec<StreamSpec>) -> Shipment {
        Shipment { specs, known: None, damage: Damage::Stops }
    }
}

impl Sent {
    pub fn or_refuse(self) -> Result<()> {
        self.setback.map_or(Ok(()), |setback| refuse(setback.why))
    }
}

/// One path for each of some files, as the snapshot that is given with it has that.
pub fn paths_of(tree: &Tree, files: &BTreeMap<Ino, SnapshotId>) -> Vec<String> {
    if files.is_empty() {
        return Vec::new();
    }
    let places = Places::of(tree, &files.keys().copied().collect());
    let mut above = BTreeMap::new();
    let path = |(&ino, &id): (&Ino, &SnapshotId)| {
        let view = tree.as_of(tree.snapshots.get(id)?);
        let dataset = view.dataset_of(ino)?;
        let below = places.paths(view, dataset.0, ino).next()?;
        let above = above.entry(dataset).or_insert_with(|| path_of(tree, dataset));
        Some(format!("{}{}", above.trim_end_matches('/'), text::plain(&below)))
    };
    files.iter().filter_map(path).collect()
}

/// The last digest of each set of datasets. One that is worked out from the present costs all that has changed
/// since its snapshot, so only the first and the last of a shipment are.
#[derive(Default)]
struct DigestChain(BTreeMap<BTreeSet<DatasetId>, (SnapshotId, TreeDigest)>);

impl DigestChain {
    fn next(&mut self, manager: &Manager, tree: &Tree, id: SnapshotId, outline: &Outline) -> TreeDigest {
        let covered = outline.coverage.covered();
        let is_there = |id: SnapshotId| covered.iter().all(|&dataset| tree.snapshots.covers.has(id, dataset));
        let digest = match self.0.get(&covered) {
            Some(&(last, digest)) if is_there(last) => {
                let before = Patchwork::of_datasets(tree, last, &covered);
                digest.moved(View::patched(tree, &before), View::patched(tree, &outline.sent))
            }
            _ => outline.sent.digest(tree, &mut manager.digests.lock()),
        };
        self.0.insert(covered, (id, digest));
        digest
    }
}

fn own<'t>(tree: &'t Tree, top: DatasetId, name: &str) -> Result<&'t Arc<Snapshot>> {
    let snapshot = find(tree, top, name)?;
    if !tree.snapshots.covers.has(snapshot.id, top) {
        return refuse(format!(
            "{} was taken before {} was a dataset; send a later one",
            quoted(name),
            path_of(tree, top)
        ));
    }
    Ok(snapshot)
}

/// What a receiver has that has the snapshot `since`.
fn known_by_name(
    tree: &Tree,
    selection: &Selection,
    since: Option<&str>,
    snapshot: &Snapshot,
) -> Result<Known> {
    let mut known = Known::default();
    if let Some(base) = since.map(|name| own(tree, selection.top, name)).transpose()? {
        if base.id >= snapshot.id {
            return refuse(format!(
                "{} is not older than {}; give --since the older one",
                quoted(&base.name),
                quoted(&snapshot.name)
            ));
        }
        known.add(tree, selection, base.id, &selection.part_of(tree, base));
    }
    Ok(known)
}

/// A replica that pulls may ask for any snapshot, and gets none that a plan would have kept from it.
fn check_may_leave(tree: &Tree, top: DatasetId, specs: &[StreamSpec]) -> Result<()> {
    let selection = Selection::replicated(tree, top);
    let unsent = selection.unsent(tree);
    for spec in specs {
        let Some(snapshot) = spec.id.and_then(|id| tree.snapshots.get(id)) else {
            return refuse(format!("{} was deleted before it was sent; run this again", quoted(&spec.name)));
        };
        let part = selection.part_of(tree, snapshot);
        if part.is_empty() || unsent.within(snapshot, &part).is_some() {
            return refuse(format!(
                "{} has files that are not replicated; run this again",
                quoted(&spec.name)
            ));
        }
    }
    Ok(())
}

/// Of the pool, or of the dataset `top` alone.
pub fn send(manager: &Manager, top: DatasetId, shipment: &Shipment, sink: &mut Sink) -> Result<Sent> {
    let mut told = shipment.known.clone();
    if told.is_some() {
        check_may_leave(&manager.tree(), top, &shipment.specs)?;
    }
    let (mut sent, mut left_out, mut digests) = (Sent::default(), BTreeMap::new(), DigestChain::default());
    for (index, spec) in shipment.specs.iter().enumerate() {
        let tree = manager.tree();
        let gone =
            || refuse(format!("{} was deleted before it was sent; run this again", quoted(&spec.name)));
        let snapshot = spec
            .id
            .map_or_else(|| own(&tree, top, &spec.name), |id| tree.snapshots.get(id).map_or_else(gone, Ok))?;
        let is_told = told.is_some();
        let selection =
            if is_told { Selection::replicated(&tree, top) } else { Selection::everything(&tree, top) };
        let mut known = told
            .take()
            .map_or_else(|| known_by_name(&tree, &selection, spec.since.as_deref(), snapshot), Ok)?;
        let mut outline = Outline::of(&tree, &selection, &known, snapshot).starting_at(spec.start);
        outline.is_plain = !is_told && outline.coverage == Coverage::plain(&outline.header);
        if index + 1 == shipment.specs.len() {
            digests = DigestChain::default();
        }
        let mut output = Output {
            writer: StreamWriter::default(),
            sink,
            damage: shipment.damage,
            left_out: spec.left_out.clone(),
            progress: Progress { name: snapshot.name.clone(), done: 0, total: 0 },
        };
        let written =
            outline.write(manager, &mut output, || digests.next(manager, &tree, snapshot.id, &outline));
        sent.bytes += output.progress.done;
        match written {
            Ok(()) => {}
            Err(Halt::Failed(error)) => return Err(error),
            Err(Halt::Damaged(unreadable)) => {
                let path = paths_of(&tree, &[(unreadable.ino, snapshot.id)].into()).concat();
                let why = format!(
                    "{path} in {} cannot be read; `regenctl status` says what to do",
                    quoted(&snapshot.name)
                );
                sent.setback = Some(Setback { snapshot: snapshot.id, cause: Cause::Damage(unreadable), why });
                break;
            }
        }
        let covered = outline.coverage.covered();
        for (ino, offset) in output.left_out {
            left_out.insert(ino, snapshot.id);
            known.gaps.insert(ino, Gap::extending(known.gaps.get(&ino), snapshot.id, Some(offset)));
        }
        if is_told {
            known.add(&tree, &selection, snapshot.id, &covered);
            told = Some(known);
        }
    }
    sent.left_out = paths_of(&manager.tree(), &left_out);
    Ok(sent)
}
