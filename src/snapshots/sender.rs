//! Writing the stream of one snapshot, or only measuring it.
//!
//! What differs is taken from a copy of the tree, and the bytes from the pool itself, where they may move meanwhile.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::known::Known;
use super::owners::Owners;
use super::scope::Selection;
use super::stream::{
    Coverage, Header, MAX_COPY, MAX_DATA, Record, StreamWriter, byte_at, is_behind, place_of,
};
use super::{Damage, Manager, quoted};
use crate::jobs::JobError;
use crate::meta::replicas::MAX_LEFT_OUT;
use crate::meta::snapshots::{
    Cursor, Delta, Moment, Origin, Patch, Patchwork, Snapshot, SnapshotId, Step, TreeDigest, View,
};
use crate::meta::{Ino, Piece, Tree};
use crate::segment::Urgency;
use crate::store::StoreError;

const FLUSH_AT: usize = 512 << 10;

/// In bytes of files, within one stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub name: String,
    pub done: u64,
    pub total: u64,
}

/// Takes the next bytes of a stream.
pub type Sink<'a> = dyn FnMut(&[u8], &Progress) -> io::Result<()> + 'a;

/// What a stream has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Volume {
    /// Of files.
    pub bytes: u64,
    records: u64,
}

impl Volume {
    /// About what it takes of a replica.
    pub fn room(self) -> u64 {
        self.bytes + 128 * self.records
    }
}

/// A range of a file that cannot be read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unreadable {
    pub ino: Ino,
    pub range: Range<u64>,
}

pub enum Halt {
    Damaged(Unreadable),
    Failed(JobError),
}

type Result<T> = std::result::Result<T, Halt>;

fn fail<T>(why: String) -> Result<T> {
    Err(Halt::Failed(JobError::Refused(why)))
}

pub fn read(
    manager: &Manager,
    id: SnapshotId,
    ino: Ino,
    offset: u64,
    len: u64,
) -> std::result::Result<Bytes, StoreError> {
    manager.store().reader.read(Moment::At(id), ino, offset, len as usize, Urgency::Foreground)
}

/// Whether a read that failed at `offset` fails again.
pub fn is_still_damaged(manager: &Manager, id: SnapshotId, ino: Ino, offset: u64) -> bool {
    offset < crate::meta::MAX_FILE_SIZE
        && read(manager, id, ino, offset, MAX_DATA) == Err(StoreError::Unreadable)
}

/// All that decides what the stream of one snapshot holds.
pub struct Outline<'a> {
    tree: &'a Tree,
    snapshot: &'a Snapshot,
    known: &'a Known,
    selection: &'a Selection,
    pub header: Header,
    pub coverage: Coverage,
    patches: Vec<Patch>,
    /// What it covers, as the snapshot has that.
    pub sent: Patchwork,
    /// Whether the receiver takes only version 1.
    pub is_plain: bool,
}

/// A stream that is being written.
pub struct Output<'a, 's> {
    pub writer: StreamWriter,
    pub sink: &'a mut Sink<'s>,
    pub damage: Damage,
    /// The files that are left out, each with where it is damaged. Some may be from an earlier attempt.
    pub left_out: BTreeMap<Ino, u64>,
    pub progress: Progress,
}

impl Output<'_, '_> {
    fn flush(&mut self) -> Result<()> {
        let written = (self.sink)(&self.writer.bytes, &self.progress);
        self.writer.bytes.clear();
        written.or_else(|error| fail(format!("the stream cannot be written: {error}")))
    }
}

struct Sender<'a, 'o, 's> {
    manager: &'a Manager,
    outline: &'a Outline<'a>,
    view: View<'a>,
    owners: Owners<'a>,
    volume: Volume,
    /// `None` if it only measures.
    output: Option<&'a mut Output<'o, 's>>,
}

impl Sender<'_, '_, '_> {
    fn put(&mut self, record: &Record, data: &[u8]) -> Result<()> {
        self.volume.records += 1;
        let Some(output) = &mut self.output else { return Ok(()) };
        output.progress.done += data.len() as u64;
        output.writer.put(record, data);
        if output.writer.bytes.len() >= FLUSH_AT { output.flush() } else { Ok(()) }
    }

    fn put_hole(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        let hole = Record::Hole { ino, offset: range.start, len: range.end - range.start };
        if range.is_empty() { Ok(()) } else { self.put(&hole, &[]) }
    }

    fn put_data(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        self.volume.bytes += range.end - range.start;
        if self.output.is_none() {
            return Ok(());
        }
        let snapshot = self.outline.snapshot;
        for offset in range.clone().step_by(MAX_DATA as usize) {
            let len = MAX_DATA.min(range.end - offset);
            match read(self.manager, snapshot.id, ino, offset, len) {
                Ok(bytes) => self.put(&Record::Data { ino, offset }, &bytes)?,
                Err(StoreError::NoSuchFile) => {
                    let name = quoted(&snapshot.name);
                    return fail(format!(
                        "{name} was deleted while it was being sent; send another snapshot"
                    ));
                }
                Err(StoreError::Unreadable) => {
                    return Err(Halt::Damaged(Unreadable { ino, range: offset..offset + len }));
                }
                Err(error) => return Err(Halt::Failed(error.into())),
            }
        }
        Ok(())
    }

    fn is_left_out(&self, ino: Ino) -> bool {
        self.output.as_ref().is_some_and(|output| output.left_out.contains_key(&ino))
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
                if owner.snapshot.is_none() && self.is_left_out(owner.ino) {
                    continue;
                }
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
                self.output.iter_mut().for_each(|output| output.progress.total -= owner.len);
                data.start = start + owner.len;
            }
            data.end = offset + extent.size();
        }
        self.put_data(ino, data.clone())?;
        self.put_hole(ino, data.end..range.end)
    }

    /// The same, unless the file is left out or comes to be.
    fn put_range_if_readable(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        if range.is_empty() || self.is_left_out(ino) {
            return Ok(());
        }
        if self.output.as_ref().is_none_or(|output| output.damage == Damage::Stops) {
            return self.put_range(ino, range);
        }
        // So that no run sends most of a large file, only to fail where the last one did.
        let before = self.outline.known.gaps.get(&ino).and_then(|gap| gap.damaged_at);
        let is_hopeless = |at: &u64| {
            range.contains(at) && is_still_damaged(self.manager, self.outline.snapshot.id, ino, *at)
        };
        let offset = match before.filter(is_hopeless) {
            Some(offset) => offset,
            None => match self.put_range(ino, range) {
                Err(Halt::Damaged(unreadable)) => unreadable.range.start,
                result => return result,
            },
        };
        if let Some(output) = &mut self.output {
            output.left_out.insert(ino, offset);
            if output.left_out.len() > MAX_LEFT_OUT {
                return fail(format!(
                    "more than {MAX_LEFT_OUT} files cannot be read, which is more than can be left out; `regenctl status` says what to do"
                ));
            }
        }
        Ok(())
    }

    fn walk(&mut self, delta: &Delta) -> Result<()> {
        let start = self.outline.header.start;
        let mut steps = delta.steps().peekable();
        while let Some(step) = steps.next() {
            match step {
                Step::Change(change) if is_behind(place_of(&change), start) => {}
                Step::Change(change) => self.put(&Record::Change(change), &[])?,
                Step::Range(ino, range) => {
                    self.put_range_if_readable(ino, rest_of(ino, range, start))?;
                    let is_last = !matches!(steps.peek(), Some(Step::Range(next, _)) if *next == ino);
                    let damaged_at =
                        self.output.as_ref().and_then(|output| output.left_out.get(&ino).copied());
                    if let (true, Some(offset)) = (is_last, damaged_at) {
                        self.put(&Record::LeftOut { ino, offset }, &[])?;
                    }
                }
            }
        }
        Ok(())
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

impl<'a> Outline<'a> {
    pub fn of(
        tree: &'a Tree,
        selection: &'a Selection,
        known: &'a Known,
        snapshot: &'a Snapshot,
    ) -> Outline<'a> {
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
        let coverage = Coverage {
            gaps: known.gaps_for(tree, snapshot.id, &patches),
            ..selection.coverage(tree, snapshot, &selection.part_of(tree, snapshot), &patches)
        };
        let sent = Patchwork::of_datasets(tree, snapshot.id, &coverage.covered());
        Outline { tree, snapshot, known, selection, header, coverage, patches, sent, is_plain: false }
    }

    pub fn starting_at(mut self, start: Cursor) -> Outline<'a> {
        self.header.start = start;
        self
    }

    fn walk(&self, manager: &Manager, mut output: Option<&mut Output>) -> Result<Volume> {
        let (tree, before) = (self.tree, Patchwork::of_patches(self.tree, &self.patches));
        let sent = View::patched(tree, &self.sent);
        let after = if self.coverage.is_whole {
            self.sent.clone()
        } else {
            self.sent.clone().over(&before, self.snapshot.id)
        };
        let view = View::patched(tree, &after);
        let doubted = self.coverage.gaps.of_bases.iter().copied();
        let afresh = Vec::from_iter(doubted.filter(|&ino| sent.file_size(ino).is_some()));
        let delta = Delta::with_afresh(Some(View::patched(tree, &before)), view, &afresh);
        if let Some(output) = &mut output {
            let ranges = delta
                .inos()
                .iter()
                .flat_map(|&ino| delta.ranges(ino).into_iter().map(move |range| (ino, range)));
            let extents =
                ranges.flat_map(|(ino, range)| view.extents(ino, rest_of(ino, range, self.header.start)));
            output.progress.total = extents.map(|entry| entry.1.size()).sum();
            output.writer.begin(&self.header, if self.is_plain { None } else { Some(&self.coverage) });
            output.flush()?;
        }
        let known = if self.is_plain { None } else { Some((self.known, self.selection)) };
        let least = manager.store().pool.env.limits.copied_from;
        let owners = Owners { view: sent, known, least, found: BTreeMap::new() };
        let mut sender = Sender { manager, outline: self, view, owners, volume: Volume::default(), output };
        sender.walk(&delta).map(|()| sender.volume)
    }

    /// It reads no byte of a file.
    pub fn measure(&self, manager: &Manager) -> Volume {
        self.walk(manager, None).unwrap_or_default()
    }

    pub fn write(
        &self,
        manager: &Manager,
        output: &mut Output,
        digest: impl FnOnce() -> TreeDigest,
    ) -> Result<()> {
        self.walk(manager, Some(output))?;
        // The receiver goes on while the digest is worked out.
        output.flush()?;
        let digest = digest().without(View::patched(self.tree, &self.sent), output.left_out.keys().copied());
        output.writer.put(&Record::End(digest), &[]);
        output.flush()
    }
}
