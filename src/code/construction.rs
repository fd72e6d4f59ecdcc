//! What a code has to say about itself, and helpers that the codes share.

use serde::{Deserialize, Serialize};

use super::shape::{Plane, Shape, ShardSet};
use crate::gf::{Matrix, Program};

pub trait Construction: Send + Sync {
    /// One row per stored plane, one column per data plane.
    fn generator(&self) -> Matrix;

    /// Planes from which shard `lost` comes back for less than `k` shards.
    /// The planner ignores the answer if it needs a shard outside `intact`.
    fn repair(&self, _lost: usize, _intact: ShardSet) -> Option<Vec<Plane>> {
        None
    }

    /// A repair in which helpers combine their planes before sending.
    fn exchange(&self, _lost: ShardSet, _intact: ShardSet) -> Option<Vec<Newcomer>> {
        None
    }

    /// A cheaper way from the data planes to the parity planes than the generator.
    fn layered_encoder(&self) -> Option<Program> {
        None
    }
}

/// The auxiliary vector that an inexact repair left in a shard.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Drift {
    pub shard: u8,
    pub vector: Vec<u8>,
}

/// `Ok` if `condition` holds, else the reason why a shape does not fit.
pub fn require(condition: bool, reason: &str) -> Result<(), String> {
    if condition { Ok(()) } else { Err(reason.to_owned()) }
}

/// What the replacement of one lost shard receives.
pub struct Newcomer {
    pub shard: usize,
    /// Helpers, each with the weights by which it sums its planes into one.
    pub collected: Vec<(usize, Vec<u8>)>,
    /// Weights over what the other newcomer collected, which that one sends on.
    pub relayed: Option<Vec<u8>>,
    /// The shard's new auxiliary vector, if the repair is not exact.
    pub drift: Option<Drift>,
}

impl Newcomer {
    pub fn alone(shard: usize, collected: Vec<(usize, Vec<u8>)>) -> Newcomer {
        Newcomer { shard, collected, relayed: None, drift: None }
    }
}

/// The generator of a systematic code in which plane `j` of parity `m` holds
/// plane `t` of data shard `i` with weight `weight(m, j, i, t)`.
pub fn systematic(shape: Shape, weight: impl Fn(usize, usize, usize, usize) -> u8) -> Matrix {
    let planes = shape.planes;
    let parity = Matrix::from_fn(shape.parity * planes, shape.data_planes, |row, column| {
        weight(row / planes, row % planes, column / planes, column % planes)
    });
    Matrix::identity(shape.data_planes).stack(&parity)
}

/// The planes at `positions` of every shard but `lost`.
pub fn of_all_others(shape: Shape, lost: usize, positions: &[usize]) -> Vec<Plane> {
    let others = (0..shape.shards()).filter(|&shard| shard != lost);
    others.flat_map(|shard| positions.iter().map(move |&plane| shape.plane(shard, plane))).collect()
}

/// The only member of `shards`, if it has just one.
pub fn single(shards: ShardSet) -> Option<usize> {
    if shards.len() == 1 { shards.iter().next() } else { None }
}

/// All vectors of `digits` base-`radix` digits in reflected Gray order, digit 0
/// changing fastest. Neighbours differ in one digit, so each step starts a run
/// for only one shard, and no order has fewer runs over all repairs.
pub fn gray_order(radix: usize, digits: usize) -> Vec<Vec<usize>> {
    let vector = |position: usize| {
        let digit = |d: usize| {
            let count = position / radix.pow(d as u32);
            if (count / radix).is_multiple_of(2) { count % radix } else { radix - 1 - count % radix }
        };
        (0..digits).map(digit).collect()
    };
    (0..radix.pow(digits as u32)).map(vector).collect()
}
