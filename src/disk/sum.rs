//! The one thing that a disk can compute: a linear combination of the blocks of a shard, each of which it has verified.
//!
//! A *fold* sums the columns of each plane into a few bytes, by weights that follow from a seed. Every code works
//! byte by byte, so the folds of a segment's planes are again a column of its code, and nobody can tell one
//! beforehand (Schwarz and Miller, "Store, Forget, and Check").

use std::io;

use bytes::Bytes;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::{Access, Disk, progress};
use crate::base::buffer::Buffer;
use crate::base::wire;
use crate::gf::Kernel;

/// The bytes of the checksum after each block.
pub const CHECKSUM: usize = 4;

/// A fold is this many independent sums. Each misses a difference once in 255 times, at each of two stages.
const SUMS: usize = 4;
const STRIP: usize = 32;
/// What is left of a plane.
pub const FOLD: usize = SUMS * STRIP;

const MAX_BLOCK: usize = 4096;
const MAX_PLANES: usize = 256;
const MAX_COLUMNS: usize = 1 << 16;
/// The most that is held of a shard.
pub const SUMMED_AT_ONCE: usize = 16 << 20;

/// Makes and verifies the block checksums of one shard. They cover the block's
/// identity, so a block that is whole but in the wrong place fails too.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stamp(pub u32);

impl Stamp {
    fn sum(self, index: usize, data: &[u8]) -> [u8; CHECKSUM] {
        let place = u64::from(self.0) | (index as u64) << 32;
        (wire::checksum(data) ^ wire::checksum(&place.to_le_bytes())).to_le_bytes()
    }

    /// Fills in the checksum at the end of `framed`, the shard's block `index`.
    pub fn apply(self, index: usize, framed: &mut [u8]) {
        let (data, sum) = framed.split_at_mut(framed.len() - CHECKSUM);
        sum.copy_from_slice(&self.sum(index, data));
    }

    pub fn verify(self, index: usize, framed: &[u8]) -> bool {
        framed.split_last_chunk().is_some_and(|(data, sum)| *sum == self.sum(index, data))
    }
}

/// How a shard is cut into blocks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Grid {
    pub planes: usize,
    pub columns: usize,
    pub block: usize,
}

pub type Seed = [u8; 16];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Terms {
    /// One plane: the sum of all by these weights.
    Planes(Vec<u8>),
    /// The fold of each plane.
    Folds(Seed),
}

/// What to compute of one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "(Stamp, Grid, Terms, Access)", into = "(Stamp, Grid, Terms, Access)")]
pub struct SumOrder {
    stamp: Stamp,
    grid: Grid,
    terms: Terms,
    access: Access,
}

impl TryFrom<(Stamp, Grid, Terms, Access)> for SumOrder {
    type Error = &'static str;

    fn try_from(
        (stamp, grid, terms, access): (Stamp, Grid, Terms, Access),
    ) -> Result<SumOrder, &'static str> {
        let fits = (1..=MAX_PLANES).contains(&grid.planes)
            && (1..=MAX_COLUMNS).contains(&grid.columns)
            && (1..=MAX_BLOCK).contains(&grid.block)
            && !matches!(&terms, Terms::Planes(weights) if weights.len() != grid.planes);
        if fits { Ok(SumOrder { stamp, grid, terms, access }) } else { Err("no shard has such a shape") }
    }
}

impl From<SumOrder> for (Stamp, Grid, Terms, Access) {
    fn from(order: SumOrder) -> Self {
        (order.stamp, order.grid, order.terms, order.access)
    }
}

impl SumOrder {
    /// The length of its result.
    pub fn result_len(&self) -> usize {
        match self.terms {
            Terms::Planes(_) => self.grid.columns * self.grid.block,
            Terms::Folds(_) => self.grid.planes * FOLD,
        }
    }

    /// The most that [`SumOrder::compute`] holds.
    pub fn memory(&self) -> usize {
        let Grid { planes, columns, block } = self.grid;
        self.result_len() + (planes * columns).saturating_mul(block + CHECKSUM).min(SUMMED_AT_ONCE)
    }

    /// Reads the shard `name`. Gives nothing if a block is wrong or cut off.
    pub fn compute(&self, disk: &dyn Disk, name: &str) -> io::Result<Option<Bytes>> {
        let Grid { columns, block, .. } = self.grid;
        let mut result = Buffer::new(self.result_len());
        result.fill(0);
        let is_sound = match &self.terms {
            Terms::Planes(weights) => self.each_block(disk, name, |plane, column, bytes| {
                Kernel::fastest().mul_add(&mut result[column * block..], weights[plane], bytes)
            }),
            Terms::Folds(seed) => {
                let mut folder = Folder::new(seed, self.grid);
                self.each_block(disk, name, |plane, column, bytes| {
                    folder.add(column, bytes);
                    if column + 1 == columns {
                        result[plane * FOLD..][..FOLD].copy_from_slice(&folder.finish());
                    }
                })
            }
        }?;
        Ok(is_sound.then(|| result.freeze()))
    }

    /// Calls `take` with each plane, column and block in order. Tells whether all were right.
    fn each_block(
        &self,
        disk: &dyn Disk,
        name: &str,
        mut take: impl FnMut(usize, usize, &[u8]),
    ) -> io::Result<bool> {
        let Grid { planes, columns, block } = self.grid;
        let (stride, blocks) = (block + CHECKSUM, planes * columns);
        let at_once = SUMMED_AT_ONCE / stride;
        for first in (0..blocks).step_by(at_once) {
            let count = at_once.min(blocks - first);
            let start = first as u64 * stride as u64;
            let bytes = disk.read(name, start..start + (count * stride) as u64, self.access)?;
            if bytes.len() != count * stride {
                return Ok(false);
            }
            for (index, framed) in (first..).zip(bytes.chunks(stride)) {
                if !self.stamp.verify(index, framed) {
                    return Ok(false);
                }
                take(index / columns, index % columns, &framed[..block]);
            }
            progress::report();
        }
        Ok(true)
    }
}

/// Folds one plane after another: first its columns into [`SUMS`] blocks, and then the strips of those.
pub struct Folder {
    /// [`SUMS`] for each column, and then for each strip. None is zero, so a single wrong byte always shows.
    weights: Vec<u8>,
    columns: usize,
    blocks: Vec<u8>,
}

impl Folder {
    pub fn new(seed: &Seed, grid: Grid) -> Folder {
        let blocks = vec![0; SUMS * grid.block.next_multiple_of(STRIP)];
        let hashes = (0u32..).map(|counter| digest(&SHA256, &[&seed[..], &counter.to_le_bytes()].concat()));
        let weights = hashes.flat_map(|hash| hash.as_ref().to_vec()).filter(|&weight| weight != 0);
        let weights = weights.take(SUMS * (grid.columns + blocks.len() / STRIP)).collect();
        Folder { weights, columns: grid.columns, blocks }
    }

    fn add(&mut self, column: usize, block: &[u8]) {
        let (kernel, len) = (Kernel::fastest(), self.blocks.len() / SUMS);
        for (sum, &weight) in self.blocks.chunks_mut(len).zip(&self.weights[SUMS * column..]) {
            kernel.mul_add(sum, weight, block);
        }
    }

    fn finish(&mut self) -> [u8; FOLD] {
        let (kernel, mut fold) = (Kernel::fastest(), [0; FOLD]);
        for (strip, weights) in
            self.blocks.chunks(STRIP).zip(self.weights[SUMS * self.columns..].chunks(SUMS))
        {
            fold.chunks_mut(STRIP).zip(weights).for_each(|(sum, &weight)| kernel.mul_add(sum, weight, strip));
        }
        self.blocks.fill(0);
        fold
    }

    /// The fold of the plane that has these `blocks`.
    pub fn fold<'a>(&mut self, blocks: impl Iterator<Item = &'a [u8]>) -> [u8; FOLD] {
        blocks.enumerate().for_each(|(column, block)| self.add(column, block));
        self.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRID: Grid = Grid { planes: 1, columns: 5, block: 100 };

    fn fold(seed: u8, plane: &[u8]) -> [u8; FOLD] {
        Folder::new(&[seed; 16], GRID).fold(plane.chunks(GRID.block))
    }

    #[test]
    fn a_fold_is_linear_and_depends_on_every_byte_and_on_the_seed() {
        let mut rng = fastrand::Rng::with_seed(1);
        let [mut one, other] = [(); 2].map(|()| (0..500).map(|_| rng.u8(..)).collect::<Vec<u8>>());
        for at in 0..one.len() {
            let mut changed = one.clone();
            changed[at] ^= rng.u8(1..);
            assert_ne!(fold(0, &changed), fold(0, &one));
        }
        assert_ne!(fold(0, &one), fold(1, &one));
        let mut expected = fold(0, &one);
        Kernel::fastest().mul_add(&mut expected, 77, &fold(0, &other));
        Kernel::fastest().mul_add(&mut one, 77, &other);
        assert_eq!(fold(0, &one), expected);
    }

    /// Two machines must fold alike, whatever their releases and processors. This follows docs/format.md word by word.
    #[test]
    fn a_fold_is_what_the_protocol_says() {
        let plane: Vec<u8> = (0..500u32).map(|at| (at * at) as u8).collect();
        let hash =
            |counter: u8| digest(&SHA256, &[&[9; 16][..], &[counter, 0, 0, 0]].concat()).as_ref().to_vec();
        let weights: Vec<u8> = (0..4).flat_map(hash).filter(|&weight| weight != 0).collect();
        let mut expected = [0; FOLD];
        for (at, &byte) in plane.iter().enumerate() {
            let (column, place) = (at / 100, at % 100);
            for (first, second) in (0..16).map(|pair| (pair / 4, pair % 4)) {
                let strip = 4 * first + place / 32;
                let weight = crate::gf::mul(weights[4 * column + first], weights[4 * (5 + strip) + second]);
                expected[32 * second + place % 32] ^= crate::gf::mul(weight, byte);
            }
        }
        assert_eq!(fold(9, &plane), expected);
    }
}
