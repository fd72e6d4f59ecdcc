//! Moving buffered bytes into the tree: into a new segment, or into the log.
//!
//! A file's pieces go in order of offset, so a crash leaves an appended file
//! with a prefix of what was written and never a gap.

use std::sync::Arc;

use bytes::Bytes;

use super::Fs;
use super::seal::Seal;
use super::state::State;
use crate::meta::{Extent, Ino, Op};
use crate::pool::Room;
use crate::segment::{BLOCK, Content, Segment, SegmentId};

/// Lays ranges of files out in a segment.
pub struct Packer {
    end: usize,
    limit: usize,
    padding: usize,
}

impl Packer {
    pub fn new(start: usize, limit: usize) -> Packer {
        Packer { end: start, limit, padding: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.end >= self.limit
    }

    pub fn end(&self) -> usize {
        self.end
    }

    /// Where a run of `len` bytes from a file's `offset` goes, and how many fit.
    ///
    /// A long or page-aligned run is shifted so that its pages are whole blocks,
    /// as long as all such padding stays under 1/64 of the segment.
    pub fn place(&mut self, offset: u64, len: usize) -> (u32, usize) {
        let pad = (offset as usize).wrapping_sub(self.end) % BLOCK;
        let deserves = len >= 16 * BLOCK || (offset as usize | len).is_multiple_of(BLOCK);
        if deserves
            && (self.padding + pad) * 64 <= self.limit.min(self.end + len)
            && self.end + pad < self.limit
        {
            self.padding += pad;
            self.end += pad;
        }
        let (at, fits) = (self.end, len.min(self.limit.saturating_sub(self.end)));
        self.end += fits;
        (at as u32, fits)
    }
}

/// A run of one file, and the pieces that make it up.
struct Placed {
    ino: Ino,
    offset: u64,
    at: u32,
    pieces: Vec<Bytes>,
    len: usize,
}

impl State {
    fn gather(&self, files: &[Ino], packer: &mut Packer) -> Vec<Placed> {
        let mut placed = Vec::new();
        for &ino in files {
            let Some(dirty) = self.dirty.get(&ino).filter(|_| !packer.is_full()) else { continue };
            let pieces: Vec<(u64, &Bytes)> =
                dirty.pieces.iter().map(|(offset, written)| (offset, &written.bytes)).collect();
            for run in pieces.chunk_by(|a, b| a.0 + a.1.len() as u64 == b.0) {
                let (at, len) = packer.place(run[0].0, run.iter().map(|piece| piece.1.len()).sum());
                let end = run[0].0 + len as u64;
                let cut =
                    |(offset, bytes): &(u64, &Bytes)| bytes.slice(..bytes.len().min((end - offset) as usize));
                let pieces = run.iter().take_while(|piece| piece.0 < end).map(cut).collect();
                placed.extend((len > 0).then_some(Placed { ino, offset: run[0].0, at, pieces, len }));
            }
        }
        placed
    }

    /// Records the extents of `placed`, and drops their buffers.
    fn land(&mut self, segment: SegmentId, placed: &[Placed]) {
        for runs in placed.chunk_by(|a, b| a.ino == b.ino) {
            let (ino, mut end) = (runs[0].ino, 0);
            for run in runs {
                let extent = Extent { segment, at: run.at, len: run.len as u32 };
                self.record(Op::Map { ino, offset: run.offset, extent, shared: false });
                end = run.offset + run.len as u64;
            }
            self.record_write_time(ino);
            self.edit_dirty(ino, |dirty| {
                dirty.pieces.remove(0..end, &mut |_, _, _| {});
                dirty.age.start = dirty.pieces.iter().map(|piece| piece.1.at).min().unwrap_or(dirty.age.end);
            });
        }
    }

    pub fn staged_len(&self) -> usize {
        self.tree.segments.staged.as_ref().map_or(0, |staged| staged.1.len() as usize)
    }

    /// Puts the buffered bytes of `files` into the log, as part of the staged segment.
    pub fn stage(&mut self, files: &[Ino]) {
        let placed = self.gather(files, &mut Packer::new(self.staged_len(), crate::segment::MAX_SEGMENT));
        if placed.is_empty() {
            return;
        }
        let staged = self.tree.segments.staged.as_ref().map(|staged| staged.0);
        let segment = staged.unwrap_or_else(|| self.new_segment_id());
        for run in &placed {
            self.record(Op::Stage { segment, at: run.at, bytes: run.pieces.concat().into() });
        }
        self.land(segment, &placed);
    }
}

impl Fs {
    /// Makes one segment of as much of `files` as fits. The caller launches it, unlocked.
    pub(super) fn close_segment(&self, state: &mut State, files: &[Ino]) -> Option<Arc<Seal>> {
        let placed = state.gather(files, &mut Packer::new(0, state.layout.segment_len));
        let mut content = Content::default();
        for run in &placed {
            let mut at = run.at;
            for piece in &run.pieces {
                content.push(at, piece.clone());
                at += piece.len() as u32;
            }
        }
        let id = (!content.is_empty()).then(|| state.new_segment_id())?;
        let seal = self.begin_seal(state, id, content);
        state.land(id, &placed);
        Some(seal)
    }

    /// Turns the staged segment into one with shards. The caller launches it, unlocked.
    pub(super) fn close_staged(&self, state: &mut State) -> Option<Arc<Seal>> {
        let (id, content) = state.tree.segments.staged.clone()?;
        Some(self.begin_seal(state, id, content))
    }

    fn begin_seal(&self, state: &mut State, id: SegmentId, content: Content) -> Arc<Seal> {
        let segment = self.place(state, id, content.len());
        state.record(Op::AddSegment(Box::new(segment.clone())));
        let seal = Seal::new(segment, content);
        state.sealing.insert(id, seal.clone());
        seal
    }

    /// A segment in the pool's code, on the disks with the most room.
    pub(super) fn place(&self, state: &State, id: SegmentId, len: u32) -> Segment {
        let code = state.layout.code.clone();
        let mut rooms = self.pool.rooms(&state.tree.settings.membership);
        for seal in state.sealing.values() {
            let chosen = rooms.iter_mut().filter(|room| seal.segment.disks.contains(&room.disk));
            chosen.for_each(|room| room.free = room.free.saturating_sub(seal.segment.shard_bytes() as u64));
        }
        let rotation =
            if code.spec.kind.favours_data() { 0 } else { ((id.0 >> 32) + (id.0 & 0xFFFF_FFFF)) as usize };
        let disks = Room::place(&rooms, code.shape.shards(), rotation);
        Segment::new(id, code, len, disks)
    }
}
