//! Writing: bytes are buffered per file, and leave in full segments.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;

use super::space::Cost;
use super::{Fs, FsError, Result};
use crate::base::budget::Loan;
use crate::base::buffer::{self, Buffer};
use crate::meta::{Ino, MAX_FILE_SIZE};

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
        self.mutate(Cost::Data(data.len() as u64), |state| {
            state.file_size(ino)?;
            state.write(ino, offset, bytes);
            Ok(())
        })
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
            self.free_buffers()?;
            patience = Duration::from_millis(50);
        };
        if data.len() < buffer::MAPPED_FROM {
            return Ok(Bytes::from_owner(Charged { bytes: data.to_vec(), _loan }));
        }
        let mut bytes = Buffer::new(data.len());
        bytes.copy_from_slice(data);
        Ok(Bytes::from_owner(Charged { bytes, _loan }))
    }

    /// Sees to it that memory is on its way back to the write buffers.
    fn free_buffers(&self) -> Result<()> {
        let mut state = self.edit();
        if state.sealing.count() == 0 {
            // With nothing on its way out, the memory is held by overwritten or tiny pieces.
            let everything = state.buffered_files();
            state.close_segment(&everything);
        } else if state.sealing.failing_for().is_some() {
            drop(state);
            return self.sync();
        }
        Ok(())
    }
}
