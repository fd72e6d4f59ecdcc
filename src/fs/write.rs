//! Writing: bytes are buffered per file, and leave in full segments.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::state::{State, Written};
use super::{Fs, FsError, Result, Scope};
use crate::base::budget::Loan;
use crate::base::buffer::{self, Buffer};
use crate::meta::{Ino, MAX_FILE_SIZE, Time};

/// The memory that a buffered piece takes besides its bytes.
const PER_PIECE: usize = 256;

/// Buffered bytes that give their memory back to the budget when the last slice of them goes.
struct Charged<T> {
    bytes: T,
    _loan: Loan,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Charged<T> {
    fn as_ref(&self) -> &[u8] {
        self.bytes.as_ref()
    }
}

impl Fs {
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        offset.checked_add(data.len() as u64).filter(|&end| end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)?;
        if data.is_empty() {
            return Ok(());
        }
        self.activity.fetch_add(1, Ordering::Relaxed);
        let bytes = self.buffer(data)?;
        self.mutate(data.len() as u64, |state| {
            state.file_size(ino)?;
            state.buffer(ino, offset, bytes);
            Ok(self.close_full_segments(state, ino))
        })
        .map(|seals| self.launch(seals))
    }

    /// Copies `data` into the write buffers, waiting for room in them.
    fn buffer(&self, data: &[u8]) -> Result<Bytes> {
        let cost = buffer::footprint(data.len()) + PER_PIECE;
        let mut patience = Duration::ZERO;
        let _loan = loop {
            if let Some(loan) = self.write_buffers.take_within(cost, patience) {
                break loan;
            }
            self.check_writable()?;
            if self.state.read().sealing.values().any(|seal| seal.has_failed()) {
                // Its memory comes back only when a commit has written it elsewhere.
                self.commit(Scope::Metadata)?;
            }
            let mut state = self.state.write();
            // With nothing on its way out, the memory is held by overwritten or tiny pieces.
            let everything: Vec<Ino> =
                if state.sealing.is_empty() { state.dirty.keys().copied().collect() } else { Vec::new() };
            let seal = self.close_segment(&mut state, &everything);
            drop(state);
            self.launch(seal);
            patience = Duration::from_millis(50);
        };
        if data.len() < buffer::MAPPED_FROM {
            return Ok(Bytes::from_owner(Charged { bytes: data.to_vec(), _loan }));
        }
        let mut bytes = Buffer::new(data.len());
        bytes.copy_from_slice(data);
        Ok(Bytes::from_owner(Charged { bytes, _loan }))
    }

    /// A file that has a segment's worth gets a segment of its own. Others share
    /// one when the buffers fill: small files first, so that large ones can go on collecting.
    pub(super) fn close_full_segments(
        &self,
        state: &mut State,
        written: Ino,
    ) -> Vec<std::sync::Arc<super::seal::Seal>> {
        let full = state.layout.segment_len as u64;
        let high_water = (self.write_buffers.total() as u64).saturating_sub(2 * full).clamp(full, 4 * full);
        let mut seals = Vec::new();
        while state.dirty.get(&written).is_some_and(|dirty| dirty.pieces.bytes() >= full) {
            seals.extend(self.close_segment(state, &[written]));
        }
        // Neighbouring pieces become one extent, so more of them may wait.
        let extents = state.layout.segment_extents;
        while state.dirty_bytes >= high_water
            || state.dirty.len() >= extents
            || state.dirty_pieces >= 4 * extents
        {
            let sizes = || state.dirty.iter().map(|(&ino, dirty)| (ino, dirty.pieces.bytes()));
            let small = |file: &(Ino, u64)| file.1 < full / 4;
            let mut files: Vec<(Ino, u64)> = sizes().filter(small).collect();
            if files.iter().map(|file| file.1).sum::<u64>() < full {
                files = sizes().collect();
                files.sort_by_key(|file| std::cmp::Reverse(file.1));
            }
            seals.extend(self.close_segment(state, &files.iter().map(|file| file.0).collect::<Vec<_>>()));
        }
        seals
    }
}

impl State {
    pub fn buffer(&mut self, ino: Ino, offset: u64, bytes: Bytes) {
        let at = Instant::now();
        self.edit_dirty(ino, |dirty| {
            dirty.pieces.insert(offset, Written { bytes, at }, &mut |_, _, _| {});
            dirty.modified = Some(Time::now());
            dirty.age.end = at;
        });
    }
}
