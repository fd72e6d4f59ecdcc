//! Operations on ranges of files: holes, preallocation and shared copies.

use super::namespace::NAME_COST;
use super::space::Cost;
use super::{Fs, FsError, Result};
use crate::meta::{Ino, MAX_FILE_SIZE, Op, Piece, Time};

/// One copy shares at most this many extents and bytes; the caller repeats it for the rest.
const MAX_EXTENTS: usize = 16 << 10;
const MAX_COPY: u64 = 1 << 30;
/// The data bytes that a shared extent is charged as: its metadata is on every disk.
const EXTENT_COST: u64 = 512;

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

impl Fs {
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, what: Allocate, keep_size: bool) -> Result<()> {
        let end = end_of(offset, len)?;
        let available = self.capacity().available;
        // A hole splits an extent in two.
        self.mutate(if what == Allocate::Zero { Cost::Slight } else { Cost::Nothing }, |state| {
            let old_size = state.file_size(ino)?;
            let size = if keep_size { old_size } else { old_size.max(end) };
            if what == Allocate::Zero {
                state.punch(ino, offset..end, size);
                state.touch(ino, Time::now(), true);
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
        loop {
            match (state.data_from(ino, offset), what) {
                (Some(data), Seek::Data) => return Ok(data.start.max(offset)),
                (None, Seek::Data) => return Err(FsError::PastEnd),
                (Some(data), Seek::Hole) if data.start <= offset => offset = data.end,
                (_, Seek::Hole) => return Ok(offset.min(size)),
            }
        }
    }

    /// Copies by sharing extents. Gives the bytes copied, which may be fewer than `len`.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
        // Bytes that are in the tree are shared. The others get stored for each file.
        let seals = self.state.read().sealing.of_file(from.0);
        _ = self.await_seals(seals);
        let (unwritten, extents) = {
            let state = self.state.read();
            let extents = state.inode(from.0)?.extents().into_iter();
            let extents = extents.flat_map(|extents| extents.overlapping(from.1..from.1.saturating_add(len)));
            (state.unwritten_len(from.0).min(len), extents.take(MAX_EXTENTS).count() as u64)
        };
        self.mutate(Cost::Data(NAME_COST + unwritten + extents * EXTENT_COST), |state| {
            let mut len = len.min(MAX_COPY).min(state.file_size(from.0)?.saturating_sub(from.1));
            let source = state.inode(from.0)?.extents().ok_or(FsError::Invalid)?;
            if let Some((cut, _)) = source.within(from.1..from.1 + len).nth(MAX_EXTENTS) {
                len = cut - from.1;
            }
            let (size, end, range) = (state.file_size(to.0)?, end_of(to.1, len)?, from.1..from.1 + len);
            if len == 0 {
                return Ok(0);
            }
            if from.0 == to.0 && to.1 < range.end && range.start < end {
                return Err(FsError::Invalid);
            }
            let extents: Vec<_> = source.within(range.clone()).collect();
            let unwritten: Vec<_> = state.unwritten(from.0, range).collect();
            state.punch(to.0, to.1..end, size.max(end));
            state.touch(to.0, Time::now(), true);
            for (offset, extent) in extents {
                state.record(Op::Map { ino: to.0, offset: offset - from.1 + to.1, extent, shared: true });
            }
            for (offset, bytes) in unwritten {
                state.write(to.0, offset - from.1 + to.1, bytes);
            }
            // The new size is in the log, so these bytes must be too.
            state.require(to.0);
            Ok(len)
        })
    }
}
