//! Encrypting a segment's packed bytes unit by unit, and reading them back.
//!
//! The tags lie inside the coded bytes, so shards, checksums and repairs know nothing of this.

use std::ops::Range;

use super::forgery::Inquiry;
use super::form::UNIT;
use super::{BLOCK, Content, Findings, Segment, Verified};
use crate::base::buffer::Buffer;
use crate::crypto::{Purpose, TAG, UnitCipher};
use crate::pool::Pool;

impl Segment {
    /// Its key, if it is encrypted.
    pub(super) fn sealer(&self, pool: &Pool) -> Option<UnitCipher> {
        Some(pool.key.as_ref()?.sealer(&self.form.as_ref()?.salt?, Purpose::Segment(self.id.0)))
    }

    /// The coded bytes of a unit. Past the last, there are none.
    pub(super) fn unit_len(&self, unit: usize) -> usize {
        (self.coded_len as usize).saturating_sub(unit * BLOCK).min(BLOCK)
    }
}

/// Fills `out` with the coded bytes from `at` on. A unit that comes in parts is encrypted for each, with the same result.
pub fn copy_sealed(
    segment: &Segment,
    sealer: &UnitCipher,
    packed: &Content,
    mut at: usize,
    mut out: &mut [u8],
) {
    while !out.is_empty() {
        let (unit, skip) = (at / BLOCK, at % BLOCK);
        let len = segment.unit_len(unit);
        if skip >= len {
            return out.fill(0);
        }
        let seal = |room: &mut [u8]| {
            packed.copy_to(unit * UNIT, &mut room[..len - TAG]);
            sealer.seal(unit as u64, &[], room);
        };
        let (head, rest) = out.split_at_mut(out.len().min(len - skip));
        if head.len() == len {
            seal(head);
        } else {
            let mut whole = [0; BLOCK];
            seal(&mut whole[..len]);
            head.copy_from_slice(&whole[skip..][..head.len()]);
        }
        at += head.len();
        out = rest;
    }
}

/// Gives `range` of the packed bytes, all authentic, and the parts of it that cannot be had. `read` gives coded bytes.
pub fn unseal(
    pool: &Pool,
    segment: &Segment,
    sealer: &UnitCipher,
    range: Range<usize>,
    findings: &mut Findings,
    read: impl FnOnce(Range<usize>, &mut Findings) -> (Verified, Vec<Range<usize>>),
) -> (Verified, Vec<Range<usize>>) {
    let units = range.start / UNIT..range.end.div_ceil(UNIT);
    let (coded, unread) =
        read(units.start * BLOCK..(units.end * BLOCK).min(segment.coded_len as usize), findings);
    let mut text = Buffer::new(units.len() * BLOCK);
    let mut failed = Vec::new();
    for (unit, room) in units.clone().zip(text.chunks_mut(BLOCK)) {
        let room = &mut room[..segment.unit_len(unit)];
        coded.copy_to(unit * BLOCK, room);
        if !sealer.open(unit as u64, &[], room) {
            failed.push(unit);
        }
    }
    drop(coded);
    // What has passed its checksums and fails here was forged by a disk.
    let mut lost: std::collections::BTreeSet<usize> =
        unread.iter().flat_map(|part| part.start / BLOCK..part.end.div_ceil(BLOCK)).collect();
    let forged: Vec<usize> = failed.iter().copied().filter(|unit| !lost.contains(unit)).collect();
    lost = failed.into_iter().collect();
    Inquiry { pool, segment, sealer }.about(&forged, findings, |unit, authentic| {
        if lost.remove(&unit) {
            text[(unit - units.start) * BLOCK..][..authentic.len()].copy_from_slice(authentic);
        }
    });
    let mut verified = Verified::new(UNIT);
    verified.push(units.start, BLOCK, text.freeze());
    (
        verified,
        lost.into_iter()
            .map(|unit| (unit * UNIT).max(range.start)..((unit + 1) * UNIT).min(range.end))
            .collect(),
    )
}
