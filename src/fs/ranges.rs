//! Operations on ranges of files: holes, preallocation and shared copies.

use super::namespace::NAME_COST;
use super::state::State;
use super::{Fs, FsError, Result};
use crate::meta::{Ino, MAX_FILE_SIZE, Op, Piece, RangeMap, Time};

/// One copy shares at most this many extents and bytes; the caller repeats it for the rest.
const MAX_EXTENTS: usize = 16 << 10;
const MAX_COPY: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    /// Checks that the range would fit now. Nothing is set aside, since every write takes new space.
    Check,
    /// Makes the range read as zeros, by making it a hole.
    Zero,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)
}

/// The range of the first piece that ends after `offset`.
fn next_piece<P: Piece>(pieces: Option<&RangeMap<P>>, offset: u64) -> Option<(u64, u64)> {
    pieces?.overlapping(offset..u64::MAX).next().map(|(start, piece)| (start, start + piece.size()))
}

impl State {
    /// Makes a hole, and sets the size to `size`.
    fn punch(&mut self, ino: Ino, offset: u64, end: u64, size: u64) {
        self.resize(ino, size);
        self.discard_dirty(ino, offset..end);
        self.record(Op::Punch { ino, offset, len: end - offset });
        self.touch(ino, Time::now(), true);
    }
}

impl Fs {
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, what: Allocate, keep_size: bool) -> Result<()> {
        let end = end_of(offset, len)?;
        let available = self.capacity().available;
        self.mutate(0, |state| {
            let old_size = state.file_size(ino)?;
            let size = if keep_size { old_size } else { old_size.max(end) };
            if what == Allocate::Zero {
                state.punch(ino, offset, end, size);
                return Ok(());
            }
            let extents =
                state.inode(ino)?.extents().into_iter().flat_map(|extents| extents.within(offset..end));
            if len - extents.map(|(_, extent)| extent.size()).sum::<u64>() > available {
                return Err(FsError::NoSpace);
            }
            if size > old_size {
                state.resize(ino, size);
            }
            state.touch(ino, Time::now(), size > old_size);
            Ok(())
        })
    }

    pub fn seek(&self, ino: Ino, mut offset: u64, what: Seek) -> Result<u64> {
        let state = self.state.read();
        let size = Some(state.file_size(ino)?).filter(|&size| offset < size).ok_or(FsError::PastEnd)?;
        let (extents, dirty) =
            (state.inode(ino)?.extents(), state.dirty.get(&ino).map(|dirty| &dirty.pieces));
        loop {
            match (next_piece(extents, offset).into_iter().chain(next_piece(dirty, offset)).min(), what) {
                (Some((start, _)), Seek::Data) => return Ok(start.max(offset)),
                (None, Seek::Data) => return Err(FsError::PastEnd),
                (Some((start, end)), Seek::Hole) if start <= offset => offset = end,
                (_, Seek::Hole) => return Ok(offset.min(size)),
            }
        }
    }

    /// Copies by sharing extents. Gives the bytes copied, which may be fewer than `len`.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
        // Bytes that are still buffered get stored for each file.
        let buffered = self.state.read().dirty.get(&from.0).map_or(0, |dirty| dirty.pieces.bytes().min(len));
        let (copied, seals) = self.mutate(NAME_COST + buffered, |state| {
            let mut len = len.min(MAX_COPY).min(state.file_size(from.0)?.saturating_sub(from.1));
            let source = state.inode(from.0)?.extents().ok_or(FsError::Invalid)?;
            if let Some((cut, _)) = source.within(from.1..from.1 + len).nth(MAX_EXTENTS) {
                len = cut - from.1;
            }
            let (size, end, range) = (state.file_size(to.0)?, end_of(to.1, len)?, from.1..from.1 + len);
            if len == 0 {
                return Ok((0, Vec::new()));
            }
            if from.0 == to.0 && to.1 < range.end && range.start < end {
                return Err(FsError::Invalid);
            }
            let extents: Vec<_> = source.within(range.clone()).collect();
            let buffered: Vec<_> = state
                .dirty
                .get(&from.0)
                .into_iter()
                .flat_map(|dirty| dirty.pieces.within(range.clone()))
                .collect();
            state.punch(to.0, to.1, end, size.max(end));
            for (offset, extent) in extents {
                state.record(Op::Map { ino: to.0, offset: offset - from.1 + to.1, extent, shared: true });
            }
            for (offset, written) in buffered {
                state.buffer(to.0, offset - from.1 + to.1, written.bytes);
            }
            Ok((len, self.close_full_segments(state, to.0)))
        })?;
        self.launch(seals);
        Ok(copied)
    }
}
