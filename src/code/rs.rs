//! Cauchy Reed-Solomon: one plane a shard, and every repair reads `k` shards.

use super::Shape;
use super::construction::{Construction, systematic};
use crate::gf::Matrix;

pub struct ReedSolomon(pub Shape);

impl Construction for ReedSolomon {
    fn generator(&self) -> Matrix {
        let cauchy = Matrix::cauchy(self.0.parity, self.0.data);
        systematic(self.0, |m, _, i, _| cauchy[m][i])
    }
}

pub struct Copies(pub Shape);

impl Construction for Copies {
    fn generator(&self) -> Matrix {
        systematic(self.0, |_, _, _, _| 1)
    }
}
