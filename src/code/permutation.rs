//! Cadambe, Huang, Jafar and Li, "Optimal Repair of MDS Codes in Distributed
//! Storage via Subspace Interference Alignment", §V to §VII.
//!
//! A plane is a vector of `k` base-`r` digits. The block of data shard `i` in
//! parity `p` is `λ_i^p` times a Kronecker product of `k` factors: a cyclic
//! shift by `p` for digit `i`, and the identity for the others.

use super::construction::{Construction, gray_order, of_all_others, require, systematic};
use super::{Plane, Shape, ShardSet, search};
use crate::gf::{self, Matrix};

/// Keeps the search quick: each draw is checked over every loss pattern.
const MAX_PARITY: usize = 8;

pub fn planes(k: usize, r: usize) -> Result<usize, String> {
    require(r <= MAX_PARITY, &format!("it is limited to {MAX_PARITY} parity disks"))?;
    Ok(r.saturating_pow(k as u32))
}

/// GF(256) has roots of unity that the paper's prime fields avoid, so distinct
/// λ are not enough, and `λ_i = 2^i` fails at 3+5. They are drawn and checked.
pub fn search(shape: Shape) -> Result<Vec<u8>, String> {
    search::find(shape, 100, shape.data, |drawn| {
        Permutation::new(shape, drawn)
            .is_some_and(|code| search::survives_every_loss(shape, &code.generator()))
    })
}

pub struct Permutation {
    shape: Shape,
    lambdas: Vec<u8>,
    order: Vec<Vec<usize>>,
}

impl Permutation {
    pub fn new(shape: Shape, lambdas: &[u8]) -> Option<Permutation> {
        let order = gray_order(shape.parity, shape.data);
        (lambdas.len() == shape.data).then(|| Permutation { shape, lambdas: lambdas.to_vec(), order })
    }

    /// The block of data shard `i` in parity `p`, with planes in counting order.
    fn block(&self, p: usize, i: usize) -> Matrix {
        let r = self.shape.parity;
        let lambda = Matrix::from_fn(1, 1, |_, _| gf::pow(self.lambdas[i], p));
        (0..self.shape.data).rev().fold(lambda, |product, digit| {
            let shift = if digit == i { p } else { 0 };
            product.kronecker(&Matrix::from_fn(r, r, |row, column| u8::from(column == (row + shift) % r)))
        })
    }
}

impl Construction for Permutation {
    fn generator(&self) -> Matrix {
        let Shape { data: k, parity: r, .. } = self.shape;
        let blocks: Vec<Matrix> = (0..r * k).map(|index| self.block(index / k, index % k)).collect();
        let count = |z: &Vec<usize>| z.iter().rev().fold(0, |number, digit| number * r + digit);
        let counted: Vec<usize> = self.order.iter().map(count).collect();
        systematic(self.shape, |p, j, i, t| blocks[p * k + i][counted[j]][counted[t]])
    }

    /// The planes whose digit `lost` is zero.
    fn repair(&self, lost: usize, _: ShardSet) -> Option<Vec<Plane>> {
        (lost < self.shape.data).then(|| {
            let zero: Vec<usize> =
                (0..self.shape.planes).filter(|&plane| self.order[plane][lost] == 0).collect();
            of_all_others(self.shape, lost, &zero)
        })
    }
}
