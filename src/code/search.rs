//! The seeded search for coefficients, and the check that they must pass.

use super::{Shape, ShardSet};
use crate::gf::Matrix;

/// A draw survives one loss pattern with odds of about 255 in 256, so the
/// draws that a search needs grow exponentially with the patterns.
const MAX_DRAWS: usize = 20_000;

/// Draws `count` non-zero coefficients until `accept` takes them.
pub fn draw(count: usize, mut accept: impl FnMut(&[u8]) -> bool) -> Option<Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(0x11D);
    let mut draws =
        std::iter::repeat_with(|| (0..count).map(|_| rng.u8(1..)).collect::<Vec<u8>>()).take(MAX_DRAWS);
    draws.find(|drawn| accept(drawn))
}

/// [`draw`], refusing at once a shape with more than `max_patterns` ways to lose `r` shards.
pub fn find(
    shape: Shape,
    max_patterns: usize,
    count: usize,
    accept: impl FnMut(&[u8]) -> bool,
) -> Result<Vec<u8>, String> {
    if shape.all_shards().subsets(shape.parity).nth(max_patterns).is_some() {
        return Err(format!(
            "it has more than {max_patterns} loss patterns, too many for coefficients in GF(256) to be found that survive them all"
        ));
    }
    draw(count, accept).ok_or_else(|| "no coefficients were found that survive every loss pattern".to_owned())
}

/// Whether every `k` shards of a systematic minimum-storage code decode.
pub fn survives_every_loss(shape: Shape, generator: &Matrix) -> bool {
    let data: ShardSet = (0..shape.data).collect();
    shape.all_shards().subsets(shape.data).all(|kept| {
        let columns: Vec<_> = shape.planes_of(data.without(kept)).collect();
        let rows: Vec<_> = shape.planes_of(kept.without(data)).collect();
        let cell = |row: usize, column: usize| generator[rows[row].index()][columns[column].index()];
        Matrix::from_fn(rows.len(), columns.len(), cell).has_inverse()
    })
}
