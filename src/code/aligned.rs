//! Shah, Rashmi, Kumar and Ramchandran, "Explicit Codes Minimizing Repair
//! Bandwidth for Distributed Storage", §IV-D, shortened for `k < r + 2`.
//!
//! Every block of the first parity is the identity, so each of the first `r`
//! shards comes back from one plain plane of every helper. For shards `r` and
//! `r + 1`, parity `m` sums its planes by a vector `p[m]` or `q[m]`, and its
//! blocks are solved so that every other data shard then appears as a multiple
//! of `p[0]` or `q[0]`.

use super::construction::{Construction, Newcomer, of_all_others, require, single, systematic};
use super::{Plane, Shape, ShardSet, search};
use crate::gf::{Matrix, div, mul};

const MAX_PATTERNS: usize = 1000;

pub fn planes(k: usize, r: usize) -> Result<usize, String> {
    require(
        k <= r + 2,
        "with r planes, exact repair at the bound is impossible for more than r + 2 data disks",
    )?;
    Ok(r)
}

pub struct Aligned {
    shape: Shape,
    /// For each parity: `p`, `q`, and a κ for each data shard.
    drawn: Vec<u8>,
}

fn per_parity(shape: Shape) -> usize {
    2 * shape.planes + shape.data
}

pub fn search(shape: Shape) -> Result<Vec<u8>, String> {
    search::find(shape, MAX_PATTERNS, shape.parity * per_parity(shape), |drawn| {
        Aligned::new(shape, drawn)
            .is_some_and(|code| code.is_sound() && search::survives_every_loss(shape, &code.generator()))
    })
}

impl Aligned {
    pub fn new(shape: Shape, drawn: &[u8]) -> Option<Aligned> {
        (drawn.len() == shape.parity * per_parity(shape)).then(|| Aligned { shape, drawn: drawn.to_vec() })
    }

    /// `p`, `q` and κ of parity `m`.
    fn vectors(&self, m: usize) -> (&[u8], &[u8], &[u8]) {
        let (r, len) = (self.shape.planes, per_parity(self.shape));
        let all = &self.drawn[m * len..][..len];
        (&all[..r], &all[r..2 * r], &all[2 * r..])
    }

    /// The weights by which parity `m` sums its planes to repair data shard `lost`.
    fn sent(&self, m: usize, lost: usize) -> Vec<u8> {
        let (p, q, _) = self.vectors(m);
        match lost.checked_sub(self.shape.planes) {
            None => (0..p.len()).map(|plane| u8::from(plane == lost)).collect(),
            Some(0) => p.to_vec(),
            Some(_) => q.to_vec(),
        }
    }

    fn weight(&self, m: usize, j: usize, i: usize, t: usize) -> u8 {
        let r = self.shape.planes;
        let ((p0, q0, _), (p, q, kappas)) = (self.vectors(0), self.vectors(m));
        let kappa = kappas[i];
        if m == 0 || (j != t && j != i) || (j != t && i >= r) {
            return u8::from(j == t);
        }
        if i >= r {
            return if i == r { div(mul(kappa, q0[t]), q[t]) } else { div(mul(kappa, p0[t]), p[t]) };
        }
        if t == i {
            return div(mul(kappa, p0[i]), p[i]);
        }
        // Column t has two unknowns, in row i and on the diagonal, and two
        // alignment conditions. The paper's single κ cannot meet both in column
        // i, so q gets a scale of its own.
        let kappa_q = div(mul(kappa, mul(p0[i], q[i])), mul(q0[i], p[i]));
        let (along_p, along_q) = (mul(kappa, p0[t]), mul(kappa_q, q0[t]));
        let other = if j == i { t } else { i };
        div(mul(along_p, q[other]) ^ mul(along_q, p[other]), mul(p[i], q[t]) ^ mul(p[t], q[i]))
    }

    /// Whether every block was solvable and every data shard can be repaired.
    fn is_sound(&self) -> bool {
        let Shape { data: k, parity: r, .. } = self.shape;
        let solvable = |m: usize| {
            let (p, q, _) = self.vectors(m);
            (0..r.min(k)).all(|i| (0..r).all(|t| t == i || mul(p[i], q[t]) != mul(p[t], q[i])))
        };
        let repairable = |lost: usize| {
            let sent: Vec<Vec<u8>> = (0..r).map(|m| self.sent(m, lost)).collect();
            let seen = |m: usize, t: usize| {
                (0..r).fold(0, |sum, j| sum ^ mul(sent[m][j], self.weight(m, j, lost, t)))
            };
            Matrix::from_fn(r, r, seen).has_inverse()
        };
        (1..r).all(solvable) && (0..k).all(repairable)
    }
}

impl Construction for Aligned {
    fn generator(&self) -> Matrix {
        systematic(self.shape, |m, j, i, t| self.weight(m, j, i, t))
    }

    fn repair(&self, lost: usize, _: ShardSet) -> Option<Vec<Plane>> {
        (lost < self.shape.data.min(self.shape.planes)).then(|| of_all_others(self.shape, lost, &[lost]))
    }

    fn exchange(&self, lost: ShardSet, _: ShardSet) -> Option<Vec<Newcomer>> {
        let k = self.shape.data;
        let lost = single(lost).filter(|&lost| lost < k)?;
        let helpers = (0..self.shape.shards()).filter(|&helper| helper != lost);
        Some(vec![Newcomer::alone(
            lost,
            helpers.map(|h| (h, self.sent(h.saturating_sub(k), lost))).collect(),
        )])
    }
}
