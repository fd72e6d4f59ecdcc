//! Operations on ranges of files: holes, preallocation and shared copies.

use std::ops::Range;

use super::borders::check_quota;
use super::data::{end_of, file_size};
use super::namespace::NAME_COST;
use super::{Fs, FsError, Result, numbers};
use crate::meta::{Ino, Op, Piece, Time};
use crate::store::{Cost, Quotas};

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

impl Fs {
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, what: Allocate, keep_size: bool) -> Result<()> {
        let end = end_of(offset, len)?;
        let available = self.capacity().available;
        // A hole splits an extent in two.
        self.mutate(&[ino], if what == Allocate::Zero { Cost::SLIGHT } else { Cost::Nothing }, |files| {
            let old_size = file_size(files, ino)?;
            let size = if keep_size { old_size } else { old_size.max(end) };
            if what == Allocate::Zero {
                files.punch(ino, offset..end, size);
                files.mark_modified(ino, Time::now());
                return Ok(());
            }
            check_quota(files, ino, offset..end, || len)?;
            let extents =
                files.inode(ino)?.extents().into_iter().flat_map(|extents| extents.within(offset..end));
            if len - extents.map(|(_, extent)| extent.size()).sum::<u64>() > available {
                return Err(FsError::NO_SPACE);
            }
            if size > old_size {
                files.resize(ino, size);
                files.mark_modified(ino, Time::now());
            } else {
                files.mark_changed(ino, Time::now());
            }
            Ok(())
        })
    }

    pub fn seek(&self, ino: Ino, mut offset: u64, what: Seek) -> Result<u64> {
        let files = &*self.store.files();
        let size = Some(file_size(files, ino)?).filter(|&size| offset < size).ok_or(FsError::PastEnd)?;
        let (moment, ino) = numbers::resolve(ino);
        let view = files.view(moment)?;
        let data_from = |offset: u64| match view.snapshot {
            Some(_) => {
                view.extents(ino, offset..size).next().map(|(start, extent)| start..start + extent.size())
            }
            None => files.data_from(ino, offset),
        };
        loop {
            match (data_from(offset), what) {
                (Some(data), Seek::Data) => return Ok(data.start.max(offset)),
                (None, Seek::Data) => return Err(FsError::PastEnd),
                (Some(data), Seek::Hole) if data.start <= offset => offset = data.end,
                (_, Seek::Hole) => return Ok(offset.min(size)),
            }
        }
    }

    /// [`Fs::seek`], with the hole that its result tells of. The end of the file is none.
    pub fn seek_with_hole(&self, ino: Ino, offset: u64, what: Seek) -> (Result<u64>, Option<Range<u64>>) {
        let found = self.seek(ino, offset, what);
        let size = || file_size(&self.store.files(), ino).unwrap_or(0);
        let hole = match (what, found) {
            (Seek::Data, Ok(data)) => offset..data,
            (Seek::Data, Err(FsError::PastEnd)) => offset..size(),
            (Seek::Hole, Ok(start)) => start..self.seek(ino, start, Seek::Data).unwrap_or_else(|_| size()),
            (_, Err(_)) => return (found, None),
        };
        (found, if hole.is_empty() { None } else { Some(hole) })
    }

    /// Copies by sharing extents. Gives the bytes copied, which may be fewer than `len`.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
        // Bytes that are in the tree are shared. The others get stored for each file.
        self.store.writer.await_landing(from.0, self.patience)?;
        let (moment, source) = numbers::resolve(from.0);
        let cost = {
            let files = &*self.store.files();
            let extents = files.view(moment)?.extents(source, from.1..from.1.saturating_add(len));
            let weight = files.tree().weight_of_extents(extents.take(MAX_EXTENTS).count() as u64);
            Cost::Both { data: NAME_COST + files.unwritten_len(from.0).min(len), weight }
        };
        self.mutate(&[to.0], cost, |files| {
            let mut len = len.min(MAX_COPY).min(file_size(files, from.0)?.saturating_sub(from.1));
            let view = files.view(moment)?;
            if let Some((cut, _)) = view.extents(source, from.1..from.1 + len).nth(MAX_EXTENTS) {
                len = cut - from.1;
            }
            let size = file_size(files, to.0)?;
            let end = end_of(to.1, len)?;
            let range = from.1..from.1 + len;
            if len == 0 {
                return Ok(0);
            }
            if from.0 == to.0 && to.1 < range.end && range.start < end {
                return Err(FsError::Invalid);
            }
            let extents: Vec<_> = view.extents(source, range.clone()).collect();
            check_quota(files, to.0, to.1..end, || match view.snapshot {
                Some(_) => extents.iter().map(|(_, extent)| extent.size()).sum(),
                None => Quotas(files).data_in(source, range.clone()),
            })?;
            let unwritten: Vec<_> = files.unwritten(from.0, range).collect();
            files.punch(to.0, to.1..end, size.max(end));
            files.mark_modified(to.0, Time::now());
            for (offset, extent) in extents {
                files.record(Op::Map { ino: to.0, offset: offset - from.1 + to.1, extent, shared: true });
            }
            for (offset, bytes) in unwritten {
                files.write(to.0, offset - from.1 + to.1, bytes);
            }
            // The new size is in the log, so these bytes must be too.
            files.require(to.0);
            Ok(len)
        })
    }
}
