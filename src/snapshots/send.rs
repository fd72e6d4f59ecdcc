//! Writing the stream of a snapshot.
//!
//! What differs is taken from a copy of the tree, and the bytes from the pool itself, where they may move meanwhile.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::owners::Owners;
use super::scope::{Known, Selection};
use super::stream::{
    Coverage, Header, MAX_COPY, MAX_DATA, Record, StreamWriter, byte_at, is_behind, place_of,
};
use super::{Manager, Result, find, path_of, quoted};
use crate::base::text;
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{
    Cursor, Delta, Moment, Origin, Patch, Patchwork, Places, Snapshot, SnapshotId, Step, View,
};
use crate::meta::{Ino, Piece, Tree};
use crate::segment::Urgency;
use crate::store::StoreError;

const FLUSH_AT: usize = 512 << 10;

/// One stream to be sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StreamSpec {
    pub name: String,
    pub since: Option<String>,
    /// The receiver has what lies before this.
    pub start: Cursor,
    /// In place of `name`, which snapshots of different datasets may share.
    #[serde(default)]
    pub id: Option<SnapshotId>,
}

/// Streams to be sent one after another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shipment {
    pub specs: Vec<StreamSpec>,
    pub top: DatasetId,
    /// Whether it is for `replicate`, and so leaves out what is not to be replicated.
    pub is_replication: bool,
    /// If the receiver has told. It then takes version 2, and `since` does not count.
    pub known: Option<Known>,
}

impl Shipment {
    /// As `regenctl send` makes it.
    pub fn by_hand(top: DatasetId, specs: Vec<StreamSpec>) -> Shipment {
        Shipment { specs, top, is_replication: false, known: None }
    }
}

/// In bytes of files, within one stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub name: String,
    pub done: u64,
    pub total: u64,
}

/// Takes the next bytes of a stream.
pub type Sink<'a> = dyn FnMut(&[u8], &Progress) -> io::Result<()> + 'a;

struct Sender<'a, 's> {
    manager: &'a Manager,
    view: View<'a>,
    snapshot: &'a Snapshot,
    owners: Owners<'a>,
    writer: StreamWriter,
    progress: Progress,
    sink: &'a mut Sink<'s>,
}

impl Sender<'_, '_> {
    fn put(&mut self, record: &Record, data: &[u8]) -> Result<()> {
        self.writer.put(record, data);
        if self.writer.bytes.len() >= FLUSH_AT { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let written = (self.sink)(&self.writer.bytes, &self.progress);
        self.writer.bytes.clear();
        written.or_else(|error| refuse(format!("the stream cannot be written: {error}")))
    }

    fn put_hole(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        let hole = Record::Hole { ino, offset: range.start, len: range.end - range.start };
        if range.is_empty() { Ok(()) } else { self.put(&hole, &[]) }
    }

    fn put_data(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        for offset in range.clone().step_by(MAX_DATA as usize) {
            let len = MAX_DATA.min(range.end - offset);
            let read = self.manager.store().reader.read(
                Moment::At(self.snapshot.id),
                ino,
                offset,
                len as usize,
                Urgency::Foreground,
            );
            let bytes = read.map_err(|error| self.explain(ino, error))?;
            self.progress.done += len;
            self.put(&Record::Data { ino, offset }, &bytes)?;
        }
        Ok(())
    }

    fn explain(&self, ino: Ino, error: StoreError) -> JobError {
        let name = quoted(&self.snapshot.name);
        if error == StoreError::NoSuchFile {
            return JobError::Refused(format!(
                "{name} was deleted while it was being sent; send another snapshot"
            ));
        }
        let dataset = self.view.dataset_of(ino).unwrap_or(DatasetId::POOL);
        let below = Places::of(self.view.tree, &[ino].into())
            .paths(self.view, dataset.0, ino)
            .next()
            .unwrap_or_default();
        let above = path_of(self.view.tree, dataset);
        JobError::Refused(format!(
            "{}{} in {name} cannot be read; `regenctl status` says what to do",
            above.trim_end_matches('/'),
            text::plain(&below)
        ))
    }

    fn put_range(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        // Neighbouring extents wait here, to be read together.
        let mut data = range.start..range.start;
        for (offset, extent) in self.view.extents(ino, range.clone()) {
            if offset > data.end {
                self.put_data(ino, data.clone())?;
                self.put_hole(ino, data.end..offset)?;
                data.start = offset;
            }
            for (start, owner) in self.owners.copies(ino, offset, extent) {
                self.put_data(ino, data.start..start)?;
                for skip in (0..owner.len).step_by(MAX_COPY as usize) {
                    let len = MAX_COPY.min(owner.len - skip);
                    let (offset, from, from_offset) = (start + skip, owner.ino, owner.offset + skip);
                    let copy = match owner.snapshot {
                        Some(snapshot) => Record::CopyOld { ino, offset, len, snapshot, from, from_offset },
                        None => Record::Copy { ino, offset, len, from, from_offset },
                    };
                    self.put(&copy, &[])?;
                }
                self.progress.total -= owner.len;
                data.start = start + owner.len;
            }
            data.end = offset + extent.size();
        }
        self.put_data(ino, data.clone())?;
        self.put_hole(ino, data.end..range.end)
    }
}

/// The part of `range` of a file that does not lie before `start`.
fn rest_of(ino: Ino, range: Range<u64>, start: Cursor) -> Range<u64> {
    if byte_at(ino, range.end) <= start {
        range.end..range.end
    } else if byte_at(ino, range.start) < start {
        start.position - 1..range.end
    } else {
        range
    }
}

/// All that decides what the stream of one snapshot holds.
pub(super) struct Outline {
    pub header: Header,
    pub coverage: Coverage,
    pub patches: Vec<Patch>,
}

impl Outline {
    pub fn of(tree: &Tree, selection: &Selection, known: &Known, snapshot: &Snapshot) -> Outline {
        let patches = known.patches(tree, selection, SnapshotId(snapshot.id.0 - 1));
        let base = patches.first().and_then(|patch| tree.snapshots.get(patch.0));
        let header = Header {
            uid: snapshot.uid,
            name: snapshot.name.clone(),
            created: snapshot.created,
            is_automatic: snapshot.origin != Origin::Manual,
            next_ino: snapshot.next_ino,
            base: base.map(|base| (base.uid, base.name.clone())),
            start: Cursor::default(),
        };
        Outline {
            header,
            coverage: selection.coverage(tree, snapshot, &selection.part_of(tree, snapshot), &patches),
            patches,
        }
    }
}

pub fn send(manager: &Manager, shipment: &Shipment, sink: &mut Sink) -> Result<()> {
    let mut told = shipment.known.clone();
    for spec in &shipment.specs {
        let (tree, top) = (manager.tree(), shipment.top);
        let selection = if shipment.is_replication {
            Selection::replicated(&tree, top)
        } else {
            Selection::everything(&tree, top)
        };
        let own = |name: &str| {
            let snapshot = find(&tree, top, name)?;
            if !tree.snapshots.covers.has(snapshot.id, top) {
                return refuse(format!(
                    "{} was taken before {} was a dataset; send a later one",
                    quoted(name),
                    path_of(&tree, top)
                ));
            }
            Ok(snapshot)
        };
        let gone =
            || refuse(format!("{} was deleted before it was sent; run this again", quoted(&spec.name)));
        let snapshot =
            spec.id.map_or_else(|| own(&spec.name), |id| tree.snapshots.get(id).map_or_else(gone, Ok))?;
        let mut since = Known::default();
        if told.is_none()
            && let Some(base) = spec.since.as_deref().map(own).transpose()?
        {
            if base.id >= snapshot.id {
                return refuse(format!(
                    "{} is not older than {}; give --since the older one",
                    quoted(&base.name),
                    quoted(&snapshot.name)
                ));
            }
            since.add(&tree, &selection, base.id, &selection.part_of(&tree, base));
        }
        let known = told.as_ref().unwrap_or(&since);
        let mut outline = Outline::of(&tree, &selection, known, snapshot);
        outline.header.start = spec.start;
        let is_plain = told.is_none() && outline.coverage == Coverage::plain(&outline.header);
        send_one(
            manager,
            &tree,
            snapshot,
            &outline,
            if is_plain { None } else { Some((known, &selection)) },
            sink,
        )?;
        told.iter_mut()
            .for_each(|known| known.add(&tree, &selection, snapshot.id, &outline.coverage.covered()));
    }
    Ok(())
}

/// Without what is `known` of the replica, it is of version 1.
fn send_one(
    manager: &Manager,
    tree: &Tree,
    snapshot: &Snapshot,
    outline: &Outline,
    known: Option<(&Known, &Selection)>,
    sink: &mut Sink,
) -> Result<()> {
    let Outline { header, coverage, patches } = outline;
    let (before, sent) = (
        Patchwork::of_patches(tree, patches),
        Patchwork::of_datasets(tree, snapshot.id, &coverage.covered()),
    );
    let after = if coverage.is_whole { sent.clone() } else { sent.clone().over(&before, snapshot.id) };
    let view = View::patched(tree, &after);
    let delta = Delta::between(Some(View::patched(tree, &before)), view);
    let start = header.start;
    let ranges =
        delta.inos().iter().flat_map(|&ino| delta.ranges(ino).into_iter().map(move |range| (ino, range)));
    let extents = ranges.flat_map(|(ino, range)| view.extents(ino, rest_of(ino, range, start)));
    let progress =
        Progress { name: snapshot.name.clone(), done: 0, total: extents.map(|entry| entry.1.size()).sum() };
    let least = manager.store().pool.env.limits.copied_from;
    let owners = Owners { view: View::patched(tree, &sent), known, least, found: BTreeMap::new() };
    let mut sender =
        Sender { manager, view, snapshot, owners, writer: StreamWriter::default(), progress, sink };
    sender.writer.begin(header, known.map(|_| coverage));
    sender.flush()?;
    for step in delta.steps() {
        match step {
            Step::Change(change) if is_behind(place_of(&change), start) => {}
            Step::Change(change) => sender.put(&Record::Change(change), &[])?,
            Step::Range(ino, range) => sender.put_range(ino, rest_of(ino, range, start))?,
        }
    }
    // The receiver goes on while the digest is worked out.
    sender.flush()?;
    let digest = sent.digest(tree, &mut manager.digests.lock());
    sender.put(&Record::End(digest), &[])?;
    sender.flush()
}
