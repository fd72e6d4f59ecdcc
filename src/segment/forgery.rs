//! Finding out which disks have lied: changed the bytes of an encrypted segment, and mended their checksums.
//!
//! The data is decoded without each shard in turn, and then without each pair, until its tags hold.
//! Coding that again shows what every shard should have been, so no honest one is blamed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::fetch::borrowed;
use super::rows::Rows;
use super::{BLOCK, Fault, Findings, Segment};
use crate::code::{ShardSet, Want};
use crate::crypto::UnitCipher;
use crate::disk::Access;
use crate::pool::Pool;

/// This bounds the memory.
const COLUMNS_AT_ONCE: usize = 32;
/// Enough for any pair of 24 shards, or any three of 12.
const MAX_TRIALS: usize = 301;

pub struct Inquiry<'a> {
    pub pool: &'a Pool,
    pub segment: &'a Segment,
    pub sealer: &'a UnitCipher,
}

/// The sets of up to `most` of `shards`, the smallest first.
fn subsets(shards: ShardSet, most: usize) -> Vec<ShardSet> {
    let mut sets = vec![ShardSet::EMPTY];
    let mut next = 0;
    while let Some(&set) = sets.get(next).filter(|set| set.len() < most && sets.len() < MAX_TRIALS) {
        let higher = shards.iter().filter(|&shard| set.iter().all(|member| member < shard));
        sets.extend(higher.map(|shard| set.union(ShardSet::only(shard))));
        next += 1;
    }
    sets.truncate(MAX_TRIALS);
    sets
}

/// The data planes of the columns that `rows` has, one after another, and the blocks of them that are lost.
fn decode(rows: &Rows, without: ShardSet) -> (Vec<u8>, Vec<Range<usize>>) {
    let (shape, block) = (rows.segment.code.shape, rows.segment.geometry.block());
    let width = rows.columns.len() * block;
    let wanted: Vec<Want> = (0..shape.data_planes).map(Want::Data).collect();
    let unloaded = (0..shape.shards()).filter(|&shard| {
        shape.planes_of(ShardSet::only(shard)).any(|plane| !rows.loaded.contains_key(&plane))
    });
    let plans = rows.plan(&wanted, without.union(unloaded.collect()));
    let mut data = vec![0; shape.data_planes * width];
    let lost = rows.deliver(borrowed(&plans), &mut data.chunks_mut(width).collect::<Vec<_>>(), block);
    (
        data,
        lost.into_iter()
            .map(|(plane, column)| plane * width + column * block)
            .map(|at| at..at + block)
            .collect(),
    )
}

impl Inquiry<'_> {
    /// The columns that are looked at together. Where a unit is not a block, that is all, which are few.
    fn step(&self) -> usize {
        let geometry = self.segment.geometry;
        if geometry.block() == BLOCK { COLUMNS_AT_ONCE } else { geometry.columns() }
    }

    /// The units that fail, although the shards that `rows` has of all columns, but for `without`, give them.
    pub fn failing_units(&self, rows: &Rows, without: ShardSet) -> Vec<usize> {
        let (mut data, lost) = decode(rows, without);
        let lost: BTreeSet<usize> =
            lost.iter().flat_map(|part| part.start / BLOCK..part.end.div_ceil(BLOCK)).collect();
        let units = data[..self.segment.coded_len as usize].chunks_mut(BLOCK).enumerate();
        let failing =
            units.filter_map(
                |(unit, bytes)| if self.sealer.open(unit as u64, &[], bytes) { None } else { Some(unit) },
            );
        failing.filter(|unit| !lost.contains(unit)).collect()
    }

    /// Looks into the columns of `units`. Calls `found` with each unit there that can be had, decrypted,
    /// and gives the shards that lie, which it also adds to `findings`.
    pub fn about(
        &self,
        units: &[usize],
        findings: &mut Findings,
        mut found: impl FnMut(usize, &[u8]),
    ) -> ShardSet {
        let (width, step) = (self.segment.geometry.columns(), self.step());
        let firsts: BTreeSet<usize> = units.iter().map(|unit| unit % width / step * step).collect();
        let mut forged: BTreeMap<usize, usize> = BTreeMap::new();
        for first in firsts {
            // The blocks with bad checksums have been counted by whoever asks.
            let mut own = Findings::default();
            let mut rows =
                Rows::new(self.pool, self.segment, first..width.min(first + step), Access::Direct, &mut own);
            let shape = self.segment.code.shape;
            let present = shape.all_shards().without(self.segment.unavailable(self.pool));
            rows.load(&shape.planes_of(present).collect::<Vec<_>>(), None);
            let (truth, known) = self.establish(&rows, present, &mut found);
            self.compare(&rows, &truth, &known, &mut forged);
            drop(rows);
            findings.traffic += own.traffic;
            findings.silent = findings.silent.union(own.silent);
            findings
                .faults
                .extend(own.faults.into_iter().filter(|fault| !matches!(fault.1, Fault::Blocks(_))));
        }
        findings.faults.extend(forged.iter().map(|(&shard, &blocks)| (shard, Fault::Forged(blocks))));
        forged.into_keys().collect()
    }

    /// The coded bytes of the columns, and for each unit's worth of those whether it is known to be authentic.
    fn establish(
        &self,
        rows: &Rows,
        present: ShardSet,
        found: &mut impl FnMut(usize, &[u8]),
    ) -> (Vec<u8>, Vec<bool>) {
        let (shape, geometry) = (self.segment.code.shape, self.segment.geometry);
        let count = rows.columns.len();
        let unit_at = |place: usize| place / count * geometry.columns() + rows.columns.start + place % count;
        let mut truth = vec![0; shape.data_planes * count * geometry.block()];
        // What lies past the last unit is zeros.
        let mut known: Vec<bool> = (0..truth.len().div_ceil(BLOCK))
            .map(|place| self.segment.unit_len(unit_at(place)) == 0)
            .collect();
        for without in subsets(present, present.len().saturating_sub(shape.data)) {
            let (mut data, _) = decode(rows, without);
            for (place, is_known) in known.iter_mut().enumerate().filter(|entry| !*entry.1) {
                let (unit, at) = (unit_at(place), place * BLOCK);
                let bytes = &mut data[at..][..self.segment.unit_len(unit)];
                truth[at..][..bytes.len()].copy_from_slice(bytes);
                *is_known = self.sealer.open(unit as u64, &[], bytes);
                if *is_known {
                    found(unit, bytes);
                }
            }
            if known.iter().all(|&is_known| is_known) {
                break;
            }
        }
        (truth, known)
    }

    /// Counts, by shard, the blocks that pass their checksums and are not what `truth` makes them.
    fn compare(&self, rows: &Rows, truth: &[u8], known: &[bool], forged: &mut BTreeMap<usize, usize>) {
        let (shape, block) = (self.segment.code.shape, self.segment.geometry.block());
        let count = rows.columns.len();
        let encoder = self.segment.code.encoder_with_drift();
        let mut computed = vec![0; encoder.outputs.len() * block];
        let is_known = |&column: &usize| {
            let (first, step) = if block == BLOCK { (column, count) } else { (0, 1) };
            known.iter().skip(first).step_by(step).all(|&is_known| is_known)
        };
        for column in (0..count).filter(is_known) {
            let data: Vec<&[u8]> = truth.chunks(block).skip(column).step_by(count).collect();
            encoder.program.run(&data, &mut computed.chunks_mut(block).collect::<Vec<_>>());
            let expected = encoder
                .homes
                .iter()
                .zip(data.iter().copied())
                .chain(encoder.outputs.iter().zip(computed.chunks(block)));
            for (plane, bytes) in expected {
                let row = rows.loaded.get(plane).filter(|row| !row.bad.contains(&column));
                if row.is_some_and(|row| row.block(column, self.segment) != bytes) {
                    *forged.entry(shape.shard_of(*plane)).or_default() += 1;
                }
            }
        }
    }
}
