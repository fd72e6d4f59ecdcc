//! Le Scouarnec, "Exact Scalar Minimum Storage Coordinated Regenerating
//! Codes", §III.
//!
//! Plane `j` of parity `i` is `a_j + 2^((i+j) mod r)·b_j`. Two newcomers each
//! collect one plane from every helper, in which the other's shard is aligned
//! along one vector, and then send each other one plane. The paper's all-ones
//! vectors serve only the two data shards, so ours are drawn for each pair. No
//! stored byte depends on them.

use super::construction::{Construction, Newcomer, require, systematic};
use super::{Shape, ShardSet, search};
use crate::gf::{self, Matrix, Span, div, mul};

const MAX_PARITY: usize = 8;

pub fn planes(k: usize, r: usize) -> Result<usize, String> {
    require(k == 2, "the construction exists only for 2 data disks")?;
    require(r <= MAX_PARITY, &format!("its repairs are verified up to {MAX_PARITY} parity disks"))?;
    Ok(r)
}

pub struct Cooperative(pub Shape);

impl Cooperative {
    /// The weights of `a_j` and `b_j` in plane `j` of `shard`.
    fn mix(&self, shard: usize, j: usize) -> [u8; 2] {
        match shard {
            0 => [1, 0],
            1 => [0, 1],
            _ => [1, gf::pow(2, (shard - 2 + j) % self.0.parity)],
        }
    }

    /// The weight of `own` in plane `j` of `helper`, written in terms of `own` and `other`.
    fn share(&self, helper: usize, own: usize, other: usize, j: usize) -> u8 {
        let cross = |a: [u8; 2], b: [u8; 2]| mul(a[0], b[1]) ^ mul(a[1], b[0]);
        div(cross(self.mix(helper, j), self.mix(other, j)), cross(self.mix(own, j), self.mix(other, j)))
    }

    /// What each helper sends `own`, such that `other` appears as `along`; and
    /// how `own` appears in each.
    fn collect(&self, own: usize, other: usize, along: &[u8]) -> (Vec<(usize, Vec<u8>)>, Matrix) {
        let r = self.0.parity;
        let weights =
            |helper: usize| (0..r).map(|j| div(along[j], self.share(helper, other, own, j))).collect();
        let helpers = (0..r + 2).filter(|&helper| helper != own && helper != other);
        let sent: Vec<(usize, Vec<u8>)> = helpers.map(|helper| (helper, weights(helper))).collect();
        let seen = Matrix::from_fn(r, r, |h, j| mul(sent[h].1[j], self.share(sent[h].0, own, other, j)));
        (sent, seen)
    }

    /// The newcomer for `own`, when the two shards are aligned along these vectors.
    fn newcomer(&self, own: usize, other: usize, own_along: &[u8], other_along: &[u8]) -> Option<Newcomer> {
        let r = self.0.parity;
        let (collected, seen) = self.collect(own, other, other_along);
        let (_, seen_by_other) = self.collect(other, own, own_along);
        let rows: Vec<&[u8]> = (0..r).map(|helper| &seen_by_other[helper]).collect();
        let mut relayed = vec![0; r];
        Span::new(r, &rows)
            .express(other_along)?
            .into_iter()
            .for_each(|(helper, weight)| relayed[helper] = weight);
        // The unknowns are the r planes of `own` and the one aligned sum of `other`.
        let total = relayed.iter().fold(0, |sum, weight| sum ^ weight);
        let equations = Matrix::from_fn(r + 1, r + 1, |row, column| match (row < r, column < r) {
            (true, true) => seen[row][column],
            (false, true) => mul(total, own_along[column]),
            (_, false) => 1,
        });
        equations.has_inverse().then_some(Newcomer {
            shard: own,
            collected,
            relayed: Some(relayed),
            drift: None,
        })
    }
}

impl Construction for Cooperative {
    fn generator(&self) -> Matrix {
        systematic(self.0, |m, j, i, t| if j == t { self.mix(m + 2, j)[i] } else { 0 })
    }

    fn exchange(&self, lost: ShardSet, _: ShardSet) -> Option<Vec<Newcomer>> {
        let r = self.0.parity;
        match lost.iter().collect::<Vec<_>>()[..] {
            [own] => {
                // A surviving shard plays the other newcomer, and sends its aligned sum itself.
                let other = usize::from(own == 0);
                let along = vec![1; r];
                let (mut collected, _) = self.collect(own, other, &along);
                collected.push((other, along));
                Some(vec![Newcomer::alone(own, collected)])
            }
            [a, b] => {
                let pair = |drawn: &[u8]| {
                    let (along_a, along_b) = drawn.split_at(r);
                    Some(vec![self.newcomer(a, b, along_a, along_b)?, self.newcomer(b, a, along_b, along_a)?])
                };
                pair(&search::draw(2 * r, |drawn| pair(drawn).is_some())?)
            }
            _ => None,
        }
    }
}
