//! Shah, Rashmi, Kumar and Ramchandran, "Explicit Codes Minimizing Repair
//! Bandwidth for Distributed Storage", §VI.
//!
//! Data shard `i` is in group `i mod r`. Its block in each parity is `a·I` with
//! the group's row filled in. The `a` form a Cauchy matrix, which settles every
//! loss within one group; only the filled rows are drawn.

use super::construction::{Construction, systematic};
use super::{Plane, Shape, ShardSet, search};
use crate::gf::Matrix;

const MAX_PATTERNS: usize = 2000;

pub struct Grouped {
    shape: Shape,
    diagonal: Matrix,
    /// For each parity and data shard, the filled row; its diagonal entry is unused.
    filled: Vec<u8>,
}

pub fn search(shape: Shape) -> Result<Vec<u8>, String> {
    search::find(shape, MAX_PATTERNS, shape.parity * shape.data_planes, |drawn| {
        Grouped::new(shape, drawn)
            .is_some_and(|code| code.repairs() && search::survives_every_loss(shape, &code.generator()))
    })
}

impl Grouped {
    pub fn new(shape: Shape, filled: &[u8]) -> Option<Grouped> {
        let diagonal = Matrix::cauchy(shape.parity, shape.data);
        (filled.len() == shape.parity * shape.data_planes).then(|| Grouped {
            shape,
            diagonal,
            filled: filled.to_vec(),
        })
    }

    fn weight(&self, m: usize, j: usize, i: usize, t: usize) -> u8 {
        let Shape { data: k, parity: r, .. } = self.shape;
        match (j == t, j == i % r) {
            (true, _) => self.diagonal[m][i],
            (false, true) => self.filled[(m * k + i) * r + t],
            (false, false) => 0,
        }
    }

    /// Whether each data shard's filled rows determine it.
    fn repairs(&self) -> bool {
        let r = self.shape.parity;
        (0..self.shape.data).all(|i| Matrix::from_fn(r, r, |m, t| self.weight(m, i % r, i, t)).has_inverse())
    }
}

impl Construction for Grouped {
    fn generator(&self) -> Matrix {
        systematic(self.shape, |m, j, i, t| self.weight(m, j, i, t))
    }

    /// The rest of the group whole, and the group's plane of every other shard.
    fn repair(&self, lost: usize, _: ShardSet) -> Option<Vec<Plane>> {
        let shape = self.shape;
        let group = lost % shape.parity;
        let needed = |&plane: &Plane| {
            let shard = shape.shard_of(plane);
            shard != lost
                && (shape.position_of(plane) == group
                    || (shard < shape.data && shard % shape.parity == group))
        };
        (lost < shape.data).then(|| shape.all_planes().filter(needed).collect())
    }
}
