//! The MISER code: Shah, Rashmi, Kumar and Ramchandran, "Interference
//! Alignment in Regenerating Codes for Distributed Storage: Necessity and Code
//! Constructions", §V.
//!
//! With `U[i][t]` for plane `t` of data shard `i`, plane `j` of parity `m` is
//! `ε·Σ_t Ψ[m][t]·U[j][t] + Σ_{i≠j} Ψ[m][i]·U[i][j]`. Data shards from `k` to
//! `α` are zero (shortening).

use super::construction::{Construction, Newcomer, require, single, systematic};
use super::{Plane, Shape, ShardSet};
use crate::gf::{self, Matrix};

const EPSILON: u8 = 2;

pub fn planes(k: usize, r: usize, helpers: usize) -> Result<usize, String> {
    require(r >= k, "it needs at least as many parity disks as data disks")?;
    let (least, most) = (2 * k - 1, k + r - 1);
    require((least..=most).contains(&helpers), &format!("--helpers must be from {least} to {most}"))?;
    Ok(helpers - k + 1)
}

pub struct Miser {
    shape: Shape,
    psi: Matrix,
}

impl Miser {
    pub fn new(shape: Shape) -> Miser {
        Miser { shape, psi: Matrix::cauchy(shape.parity, shape.planes) }
    }
}

impl Construction for Miser {
    fn generator(&self) -> Matrix {
        systematic(self.shape, |m, j, i, t| match (i == j, t == j) {
            (true, _) => gf::mul(EPSILON, self.psi[m][t]),
            (false, true) => self.psi[m][i],
            (false, false) => 0,
        })
    }

    /// Plane `lost` of the other data shards and of any `α` parities.
    fn repair(&self, lost: usize, intact: ShardSet) -> Option<Vec<Plane>> {
        let shape = self.shape;
        let data = (0..shape.data).filter(|&shard| shard != lost);
        let parity = intact.iter().filter(|&shard| shard >= shape.data).take(shape.planes);
        (lost < shape.data).then(|| data.chain(parity).map(|shard| shape.plane(shard, lost)).collect())
    }

    /// A parity shard at the cut-set bound, when all other shards help.
    fn exchange(&self, lost: ShardSet, _: ShardSet) -> Option<Vec<Newcomer>> {
        let shape = self.shape;
        let lost = single(lost).filter(|&lost| lost >= shape.data && shape.planes == shape.parity)?;
        let send = |helper: usize| {
            let mut weights = self.psi[lost - shape.data].to_vec();
            if helper < shape.data {
                weights[helper] = gf::mul(weights[helper], gf::div(EPSILON, EPSILON ^ 1));
            }
            (helper, weights)
        };
        Some(vec![Newcomer::alone(lost, (0..shape.shards()).filter(|&h| h != lost).map(send).collect())])
    }
}
