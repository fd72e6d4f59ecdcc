//! Approximately exact repair from any `k + 1` helpers: Shah, Rashmi, Kumar and
//! Ramchandran, "Interference Alignment in Regenerating Codes for Distributed
//! Storage: Necessity and Code Constructions", §VII.
//!
//! With `u` and `v` for the first and second planes of the data, shard `i` holds
//! `p_i·u` and `p_i·v + a_i·u`. The auxiliary vector `a_i` starts at zero and
//! changes whenever the shard is repaired by exchange.

use super::construction::{Construction, Drift, Newcomer, single};
use super::{Shape, ShardSet};
use crate::gf::{self, Kernel, Matrix, Span};

pub struct Approximate {
    shape: Shape,
    exact: Matrix,
    auxiliary: Matrix,
}

impl Approximate {
    pub fn new(shape: Shape, drift: &[Drift]) -> Option<Approximate> {
        let mut auxiliary = Matrix::zero(shape.shards(), shape.data);
        for Drift { shard, vector } in drift {
            if usize::from(*shard) >= shape.shards() || vector.len() != shape.data {
                return None;
            }
            auxiliary[usize::from(*shard)].copy_from_slice(vector);
        }
        let exact = Matrix::identity(shape.data).stack(&Matrix::cauchy(shape.parity, shape.data));
        Some(Approximate { shape, exact, auxiliary })
    }
}

impl Construction for Approximate {
    fn generator(&self) -> Matrix {
        Matrix::from_fn(2 * self.shape.shards(), self.shape.data_planes, |row, column| {
            match (row % 2, column % 2) {
                (0, 1) => 0,
                (1, 0) => self.auxiliary[row / 2][column / 2],
                _ => self.exact[row / 2][column / 2],
            }
        })
    }

    /// Helper `i` sends `λ_i` times its first plane plus its second.
    fn exchange(&self, lost: ShardSet, intact: ShardSet) -> Option<Vec<Newcomer>> {
        let (k, kernel, lost) = (self.shape.data, Kernel::fastest(), single(lost)?);
        let helpers: Vec<usize> = intact.iter().take(k + 1).collect();
        let (&last, basis) = helpers.split_last().filter(|(_, basis)| basis.len() >= k)?;
        let span = Span::new(k, &basis.iter().map(|&helper| &self.exact[helper]).collect::<Vec<_>>());
        let in_basis = |row: &[u8]| {
            let mut weights = vec![0; k];
            span.express(row)?.into_iter().for_each(|(i, weight)| weights[i] = weight);
            Some(weights)
        };
        // Summed by ξ, the sent planes lose `v`; λ makes what is left `p_lost·u`.
        let xi = in_basis(&self.exact[last])?;
        let mut target = self.exact[lost].to_vec();
        kernel.mul_add(&mut target, 1, &self.auxiliary[last]);
        basis
            .iter()
            .zip(&xi)
            .for_each(|(&helper, &weight)| kernel.mul_add(&mut target, weight, &self.auxiliary[helper]));
        let mut lambdas: Vec<u8> = in_basis(&target)?.iter().zip(&xi).map(|(&t, &x)| gf::div(t, x)).collect();
        lambdas.push(0);
        // Summed by δ, they give `p_lost·v` and whatever of `u` comes with it.
        let mut vector = vec![0; k];
        for ((&helper, delta), &lambda) in basis.iter().zip(in_basis(&self.exact[lost])?).zip(&lambdas) {
            kernel.mul_add(&mut vector, gf::mul(delta, lambda), &self.exact[helper]);
            kernel.mul_add(&mut vector, delta, &self.auxiliary[helper]);
        }
        let collected =
            helpers.iter().zip(lambdas).map(|(&helper, lambda)| (helper, vec![lambda, 1])).collect();
        Some(vec![Newcomer {
            shard: lost,
            collected,
            relayed: None,
            drift: Some(Drift { shard: lost as u8, vector }),
        }])
    }
}
