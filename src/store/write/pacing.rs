//! How much is gathered for a segment, and how far writers may get ahead of the disks and the compressor.

use super::seal::LARGEST_SYNC_GROUP;
use crate::meta::Ino;
use crate::segment::BLOCK;
use crate::store::Files;
use crate::store::write::packing::Unpacked;
use crate::store::write::sealing::Awaited;

/// With less room than this many segments, no more data is gathered than one surely holds.
const AMPLE_SEGMENTS: u64 = 32;

impl Files {
    /// How much data may wait to be compressed at `level`.
    pub(in crate::store) fn compressor_lead(&self, level: u8) -> u64 {
        if level > 0 && self.layout.is_timed { self.forecast.lead(level) } else { u64::MAX }
    }

    /// The written data that is sent off at once. For a slow compressor that is less than a full segment.
    pub(in crate::store) fn closing_len(&self, level: u8) -> u64 {
        (self.fill_len(level) as u64).min(self.compressor_lead(level) / 2 / BLOCK as u64 * BLOCK as u64)
    }

    /// The data that fills a segment, if it shrinks nearly as the last did. Runs then stay long.
    pub(in crate::store) fn fill_len(&self, level: u8) -> usize {
        let full = self.layout.sizes.data;
        if level == 0 || self.room() < AMPLE_SEGMENTS * full as u64 {
            return full;
        }
        (self.forecast.data_for(full) / BLOCK * BLOCK).clamp(full, self.layout.sizes.longest_fill)
    }

    /// Whether a closed segment waits for others to share its syncs. A short one may have an fsync
    /// waiting, and on a pool that is nearly full a writer may be waiting to learn what is left.
    pub(in crate::store) fn may_share_syncs(&self, data: &Unpacked) -> bool {
        let full = self.layout.sizes.data;
        let is_ample = self.room() >= (4 * LARGEST_SYNC_GROUP * full) as u64;
        data.content.len() as usize >= full && is_ample && self.layout.tuning.shares_syncs
    }

    /// Whether a write to `ino` should wait for a link or for the compressor. The buffers would take minutes of
    /// either, which a crash would lose and an unmount wait for. A file that has no part in the backlog need not wait.
    pub(in crate::store) fn is_too_far_ahead(&self, ino: Ino) -> bool {
        let has_part = |little: u64| {
            !matches!(self.sealing.of_file(ino), Awaited::Nothing) || self.buffers.bytes() >= little
        };
        let full = self.layout.sizes.data as u64;
        if self.layout.tuning.paces_writers && self.sealing.is_backed_up(full * 3 / 2) && has_part(full) {
            return true;
        }
        let lead = self.compressor_lead(self.tree().level_for([ino]));
        let writing = self.sealing.bytes_being_written();
        writing > 0 && writing + self.buffers.bytes() >= lead && has_part(lead / 8)
    }
}
