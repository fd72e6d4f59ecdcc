//! Repair by transfer: Shah, Rashmi, Kumar and Ramchandran, "Distributed
//! Storage Codes With Repair-by-Transfer and Nonachievability of Interior
//! Points on the Storage-Bandwidth Tradeoff", §III.
//!
//! Each coded plane is an edge of the complete graph on the shards, stored at
//! both ends. Edges that touch one of the first `k` shards carry the data; the
//! rest carry a Cauchy code over it.

use super::construction::{Construction, require};
use super::{Plane, Shape, ShardSet};
use crate::gf::Matrix;

pub fn planes(k: usize, r: usize) -> Result<usize, String> {
    let n = k + r;
    require(n * (n - 1) / 2 <= 256, "GF(256) has points for the edges between at most 23 disks")?;
    Ok(n - 1)
}

pub struct Transfer(pub Shape);

impl Transfer {
    /// Where shard `at` keeps its edge to shard `to`.
    fn end(&self, at: usize, to: usize) -> Plane {
        self.0.plane(at, to - usize::from(to > at))
    }
}

impl Construction for Transfer {
    fn generator(&self) -> Matrix {
        let (n, data) = (self.0.shards(), self.0.data_planes);
        let outer = Matrix::identity(data).stack(&Matrix::cauchy(n * (n - 1) / 2 - data, data));
        let mut generator = Matrix::zero(n * self.0.planes, data);
        for (edge, (a, b)) in (0..n).flat_map(|a| (a + 1..n).map(move |b| (a, b))).enumerate() {
            generator[self.end(a, b).index()].copy_from_slice(&outer[edge]);
            generator[self.end(b, a).index()].copy_from_slice(&outer[edge]);
        }
        generator
    }

    fn repair(&self, lost: usize, _: ShardSet) -> Option<Vec<Plane>> {
        Some((0..self.0.shards()).filter(|&shard| shard != lost).map(|shard| self.end(shard, lost)).collect())
    }
}
