//! Writing: bytes are buffered per file, and leave in full segments.

pub mod buffers;
pub mod fast;
pub mod flush;
pub mod forecast;
pub mod pacing;
pub mod pack;
pub mod packing;
pub mod seal;
pub mod sealing;
pub mod sizes;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;

use crate::base::budget::{Budget, Loan};
use crate::base::buffer;
use crate::meta::Ino;
use crate::store::log::Log;
use crate::store::space::admission::Admission;
use crate::store::state::State;
use crate::store::write::seal::Sealer;
use crate::store::{Cost, Files, Patience, Scope, Until};
use crate::store::{Result, StoreError};
use sealing::Awaited;

/// The memory that a buffered piece takes besides its bytes.
const PER_PIECE: usize = 256;

/// Buffered bytes that give their memory back to the budget when the last slice of them goes.
struct Charged {
    bytes: Bytes,
    _loan: Loan,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub struct Writer {
    state: Arc<State>,
    log: Arc<Log>,
    admission: Arc<Admission>,
    buffers: Arc<Budget>,
    pub(super) writes: AtomicU64,
}

impl Writer {
    pub(super) fn new(
        state: &Arc<State>,
        log: &Arc<Log>,
        admission: &Arc<Admission>,
        sealer: &Sealer,
    ) -> Writer {
        let buffers = sealer.write_buffers.clone();
        Writer {
            state: state.clone(),
            log: log.clone(),
            admission: admission.clone(),
            buffers,
            writes: 0.into(),
        }
    }
    /// Buffers `data` for a file, if `check` lets it.
    pub fn write<E: From<StoreError>>(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        patience: Patience,
        check: impl FnOnce(&Files) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.writes.fetch_add(1, Ordering::Relaxed);
        if self.state.read().is_too_far_ahead(ino) {
            patience.allow_waiting()?;
            self.state.progress.wait_until(|| !self.state.read().is_too_far_ahead(ino));
        }
        let bytes = self.buffer(ino, data, patience)?;
        self.admission.change(Cost::Data(data.len() as u64), patience, |files| {
            check(files)?;
            files.write(ino, offset, bytes);
            Ok(())
        })
    }

    /// Lends a job memory that writers are not using. One that comes can still fill a segment, on which the account of space counts.
    pub fn lend_buffers(&self, bytes: usize) -> Option<Loan> {
        let full = self.state.read().layout.sizes.data;
        self.buffers.try_take_leaving(bytes, full + full / 4)
    }

    /// Waits for the segments of a file that are on their way, so that their bytes are in the tree. Some may have failed.
    pub fn await_landing(&self, ino: Ino, patience: Patience) -> Result<()> {
        let seals = self.state.read().sealing.of_file(ino);
        if !matches!(seals, Awaited::Nothing) {
            patience.allow_waiting()?;
            _ = self.state.await_seals(seals);
        }
        Ok(())
    }

    /// Copies `data` into the write buffers, waiting for room in them.
    fn buffer(&self, ino: Ino, data: &[u8], patience: Patience) -> Result<Bytes> {
        let cost = buffer::footprint(data.len()) + PER_PIECE;
        let mut wait = Duration::ZERO;
        let _loan = loop {
            if let Some(loan) = self.buffers.take_within(cost, wait) {
                break loan;
            }
            self.state.check_writable()?;
            patience.allow_waiting()?;
            self.free_buffers(ino, cost)?;
            wait = Duration::from_millis(50);
        };
        Ok(Bytes::from_owner(Charged { bytes: buffer::copy_of(data), _loan }))
    }

    /// Sees to it that memory is on its way back to the write buffers, for a write to `ino` of that `cost`.
    fn free_buffers(&self, ino: Ino, cost: usize) -> Result<()> {
        let mut state = self.state.edit();
        // A writer that waits for the disks has not paused, and its last bytes are no segment's end.
        state.note_change();
        state.buffers.note_activity(ino);
        if state.sealing.count() == 0 {
            // The last segment may have landed just now. If not, the memory is held by overwritten or tiny pieces.
            if self.buffers.try_take(cost).is_none() {
                let everything = state.buffered_files();
                state.close_segment(&everything);
            }
        } else if state.sealing.failing_for().is_some() {
            drop(state);
            return self.log.commit(Scope::Everything, Until::Freed);
        }
        Ok(())
    }
}
