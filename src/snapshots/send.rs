//! Writing the stream of a snapshot.
//!
//! What differs is taken from a copy of the tree, and the bytes from the pool itself, where they may move meanwhile.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::stream::{
    Header, MAX_COPY, MAX_DATA, Record, StreamWriter, VERSION, byte_at, is_behind, place_of,
};
use super::{Manager, Result, find, quoted};
use crate::base::text;
use crate::jobs::{JobError, refuse};
use crate::meta::datasets::DatasetId;
use crate::meta::snapshots::{Cursor, Delta, Moment, Origin, Patchwork, Places, Snapshot, Step, View};
use crate::meta::{Extent, Ino, Piece, RangeMap};
use crate::segment::{SegmentId, Urgency};
use crate::store::StoreError;

const FLUSH_AT: usize = 512 << 10;

/// One stream to be sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StreamSpec {
    pub name: String,
    pub since: Option<String>,
    /// The receiver has what lies before this.
    pub start: Cursor,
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

/// A range of a file.
#[derive(Clone, Copy)]
struct Owner {
    ino: Ino,
    offset: u64,
    len: u64,
}

impl Piece for Owner {
    fn size(&self) -> u64 {
        self.len
    }

    fn part(&self, range: Range<u64>) -> Owner {
        Owner { offset: self.offset + range.start, len: range.end - range.start, ..*self }
    }
}

/// By place in a segment: the first range of at `least` that length, in the order of a stream, that has those bytes in `view`.
fn first_owners(view: View, segment: SegmentId, least: u64) -> RangeMap<Owner> {
    let references = view.tree.references(segment).into_iter().filter(|found| found.extent.size() >= least);
    let seen = references.flat_map(|found| {
        let extents = view.extents(found.ino, found.offset..found.offset + found.extent.size());
        extents
            .filter(|(_, extent)| extent.segment == segment)
            .map(move |(offset, extent)| (found.ino, offset, extent))
    });
    let mut seen: Vec<(Ino, u64, Extent)> = seen.collect();
    seen.sort_unstable_by_key(|&(ino, offset, _)| std::cmp::Reverse((ino, offset)));
    let mut owners = RangeMap::Empty;
    for (ino, offset, extent) in seen {
        owners.insert(extent.at.into(), Owner { ino, offset, len: extent.size() }, &mut |_, _, _| {});
    }
    owners
}

struct Sender<'a, 's> {
    manager: &'a Manager,
    view: View<'a>,
    snapshot: &'a Snapshot,
    owners: BTreeMap<SegmentId, RangeMap<Owner>>,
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
        let path = Places::of(self.view.tree, &[ino].into())
            .paths(self.view, Ino::ROOT, ino)
            .next()
            .unwrap_or_default();
        JobError::Refused(format!(
            "{} in {name} cannot be read; `regenctl status` says what to do",
            text::plain(&path)
        ))
    }

    /// The parts of an extent at `offset` that an earlier range has too, each with its offset.
    fn copies(&mut self, ino: Ino, offset: u64, extent: Extent) -> Vec<(u64, Owner)> {
        let least = self.manager.store().pool.env.limits.copied_from;
        if extent.size() < least || !self.view.tree.segments.is_shared(extent.segment) {
            return Vec::new();
        }
        let owners = self
            .owners
            .entry(extent.segment)
            .or_insert_with(|| first_owners(self.view, extent.segment, least));
        let at = u64::from(extent.at);
        let parts = owners.within(at..at + extent.size()).map(|(start, owner)| (offset + start - at, owner));
        parts
            .filter(|(own, owner)| owner.len >= least && (owner.ino, owner.offset + owner.len) <= (ino, *own))
            .collect()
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
            for (start, owner) in self.copies(ino, offset, extent) {
                self.put_data(ino, data.start..start)?;
                for skip in (0..owner.len).step_by(MAX_COPY as usize) {
                    let len = MAX_COPY.min(owner.len - skip);
                    let copy = Record::Copy {
                        ino,
                        offset: start + skip,
                        len,
                        from: owner.ino,
                        from_offset: owner.offset + skip,
                    };
                    self.put(&copy, &[])?;
                }
                self.progress.done += owner.len;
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

pub fn send(manager: &Manager, spec: &StreamSpec, sink: &mut Sink) -> Result<()> {
    let tree = manager.tree();
    let snapshot = find(&tree, DatasetId::POOL, &spec.name)?;
    let base = spec.since.as_ref().map(|since| find(&tree, DatasetId::POOL, since)).transpose()?;
    if let Some(base) = base.filter(|base| base.id >= snapshot.id) {
        return refuse(format!(
            "{} is not older than {}; give --since the older one",
            quoted(&base.name),
            quoted(&snapshot.name)
        ));
    }
    let view = tree.as_of(snapshot);
    let delta = Delta::between(base.map(|base| tree.as_of(base)), view);
    let start = spec.start;
    let ranges =
        delta.inos().iter().flat_map(|&ino| delta.ranges(ino).into_iter().map(move |range| (ino, range)));
    let extents = ranges.flat_map(|(ino, range)| view.extents(ino, rest_of(ino, range, start)));
    let progress =
        Progress { name: spec.name.clone(), done: 0, total: extents.map(|entry| entry.1.size()).sum() };
    let mut sender = Sender {
        manager,
        view,
        snapshot,
        owners: BTreeMap::new(),
        writer: StreamWriter::default(),
        progress,
        sink,
    };
    let header = Header {
        uid: snapshot.uid,
        name: snapshot.name.clone(),
        created: snapshot.created,
        is_automatic: snapshot.origin != Origin::Manual,
        next_ino: snapshot.next_ino,
        base: base.map(|base| (base.uid, base.name.clone())),
        start,
    };
    sender.writer.put(&(VERSION, header), &[]);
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
    let digest =
        Patchwork::of_moment(&tree, snapshot.id, |_| true).digest(&tree, &mut manager.digests.lock());
    sender.put(&Record::End(digest), &[])?;
    sender.flush()
}
