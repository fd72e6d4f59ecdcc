//! Cheng, Li, Li, Hu and Lee, "LESS is More for I/O-Efficient Repairs in Erasure-Coded Storage".
//!
//! The shards are cut into `α + 1` groups, for `α = r`. Layer `z` is plane `z` of every shard
//! with all planes of group `z`, and is a Reed-Solomon word: each plane has a point `v`, and
//! `Σ vᵗ·plane = 0` for every `t < r`. The sum of the `α` layers is a layer for the last group.
//! A shard lies wholly in its group's layer, and comes back from the rest of it.
//!
//! Points belong to seats, which go round the groups. Whether `r` shards can be lost depends on
//! their own seats alone, so a seat's points are found once for all wider shapes.

use super::construction::{Construction, require};
use super::{Plane, Shape, ShardSet};
use crate::gf::{Matrix, Program, ProgramBuilder, Slot, Span, Sum, mul, pow};

/// By parity, from 2 up: the most shards for which points are found within about a second.
const WIDEST: [usize; 7] = [64, 48, 24, 16, 13, 12, 12];
const MAX_DRAWS: usize = 20_000;

/// The first points to try with four parities, a seat to a word. The last seat is one draw in a thousand.
#[rustfmt::skip]
const FOUR_PARITIES: [u32; 24] = [
    0x67c66973, 0x51ff4aec, 0x29cdbaab, 0xf2fbe346, 0x7cc254f8, 0x1be8e78d, 0x765a2e63, 0x66320db7,
    0x3158a325, 0x5d0517e9, 0x5ed4b29b, 0xb4110e82, 0x7441213d, 0xdc87703e, 0x7e97ea6b, 0xfaaa3ad1,
    0x990f95b1, 0xf7a1e5ca, 0x088a489a, 0xda6a4cb3, 0x9c53a7d8, 0x1643c871, 0xe6d3cf68, 0x12f522ce,
];

pub struct Less {
    shape: Shape,
    /// By shard.
    groups: Vec<usize>,
    /// By stored plane.
    points: Vec<u8>,
    generator: Matrix,
}

pub fn planes(k: usize, r: usize) -> Result<usize, String> {
    require((k + r) * r < 256, "each of its planes needs a point of its own, and GF(256) has 255")?;
    Ok(r)
}

fn is_in_layer(layer: usize, group: usize, position: usize, planes: usize) -> bool {
    group == layer || position == if layer < planes { layer } else { group }
}

/// The points of each seat in turn, such that any `r` shards can be lost.
pub fn search(shape: Shape) -> Result<Vec<u8>, String> {
    let r = shape.parity;
    let widest = *WIDEST.get(r - 2).ok_or("it takes at most 8 parity disks")?;
    require(shape.shards() <= widest, &format!("with {r} parity disks it takes at most {widest} disks"))?;
    let mut rng = fastrand::Rng::with_seed(0x11D);
    let mut points: Vec<u8> = Vec::new();
    for seat in 0..shape.shards() {
        let known =
            if r == 4 { FOUR_PARITIES.get(seat).map(|word| word.to_be_bytes().to_vec()) } else { None };
        let mut unused: Vec<u8> = (1..=u8::MAX).filter(|point| !points.contains(point)).collect();
        let drawn = std::iter::repeat_with(|| {
            rng.shuffle(&mut unused);
            unused[..r].to_vec()
        });
        let earlier: ShardSet = (0..seat).collect();
        let survives = |points: &Vec<u8>| {
            earlier.subsets(r - 1).all(|others| can_lose(others.union(ShardSet::only(seat)), points))
        };
        points = (known.into_iter().chain(drawn.take(MAX_DRAWS)))
            .map(|own| [&points[..], &own].concat())
            .find(survives)
            .ok_or("no coefficients were found that survive every loss pattern")?;
    }
    Ok(points)
}

/// Whether the equations determine the `r` shards in `seats`.
fn can_lose(seats: ShardSet, points: &[u8]) -> bool {
    let r = seats.len();
    let mut equations = Matrix::zero(r * r, r * r);
    for (index, seat) in seats.iter().enumerate() {
        for (layer, position) in (0..r).flat_map(|layer| (0..r).map(move |position| (layer, position))) {
            if is_in_layer(layer, seat % (r + 1), position, r) {
                let mut weight = 1;
                for t in 0..r {
                    equations[layer * r + t][index * r + position] = weight;
                    weight = mul(weight, points[seat * r + position]);
                }
            }
        }
    }
    equations.has_inverse()
}

/// Each of the `unknown` planes as weights over all the others, if `equations` determine them.
fn solve(equations: &[Vec<u8>], unknown: &[Plane]) -> Option<Vec<Vec<u8>>> {
    let cut = |equation: &Vec<u8>| unknown.iter().map(|plane| equation[plane.index()]).collect();
    let rows: Vec<Vec<u8>> = equations.iter().map(cut).collect();
    let span = Span::new(unknown.len(), &rows.iter().map(Vec::as_slice).collect::<Vec<_>>());
    let isolate = |plane: &Plane| {
        let terms =
            span.express(&unknown.iter().map(|other| u8::from(other == plane)).collect::<Vec<_>>())?;
        let cell = |column: usize| {
            terms.iter().fold(0, |sum, &(row, weight)| sum ^ mul(weight, equations[row][column]))
        };
        let mut weights: Vec<u8> = (0..equations[0].len()).map(cell).collect();
        weights[plane.index()] = 0;
        Some(weights)
    };
    unknown.iter().map(isolate).collect()
}

impl Less {
    /// `seated` has the points of each seat in turn.
    pub fn new(shape: Shape, seated: &[u8]) -> Option<Less> {
        let (shards, r) = (shape.shards(), shape.parity);
        if seated.len() != shards * r {
            return None;
        }
        let seats: Vec<usize> = (0..=r).flat_map(|group| (group..shards).step_by(r + 1)).collect();
        let mut code = Less {
            shape,
            groups: seats.iter().map(|seat| seat % (r + 1)).collect(),
            points: seats.iter().flat_map(|seat| &seated[seat * r..][..r]).copied().collect(),
            generator: Matrix::identity(shape.data_planes),
        };
        let equations: Vec<Vec<u8>> = (0..r).flat_map(|layer| code.equations(layer)).collect();
        let parity = solve(&equations, &code.parity_planes())?;
        let parity = Matrix::from_fn(parity.len(), shape.data_planes, |row, column| parity[row][column]);
        code.generator = code.generator.stack(&parity);
        Some(code)
    }

    fn parity_planes(&self) -> Vec<Plane> {
        self.shape.all_planes().skip(self.shape.data_planes).collect()
    }

    fn has(&self, layer: usize, plane: Plane) -> bool {
        let shape = self.shape;
        is_in_layer(layer, self.groups[shape.shard_of(plane)], shape.position_of(plane), shape.planes)
    }

    fn equations(&self, layer: usize) -> Vec<Vec<u8>> {
        let weight = |plane, t| if self.has(layer, plane) { pow(self.points[plane.index()], t) } else { 0 };
        (0..self.shape.parity)
            .map(|t| self.shape.all_planes().map(|plane| weight(plane, t)).collect())
            .collect()
    }
}

impl Construction for Less {
    fn generator(&self) -> Matrix {
        self.generator.clone()
    }

    fn repair(&self, lost: usize, _: ShardSet) -> Option<Vec<Plane>> {
        let needed =
            |&plane: &Plane| self.shape.shard_of(plane) != lost && self.has(self.groups[lost], plane);
        Some(self.shape.all_planes().filter(needed).collect())
    }

    /// Completes one layer after another, the smallest first. That ends early only where the parity spans three groups.
    fn layered_encoder(&self) -> Option<Program> {
        let shape = self.shape;
        let slot =
            |index: usize| index.checked_sub(shape.data_planes).map_or(Slot::Input(index), Slot::Output);
        let mut builder = ProgramBuilder::default();
        let mut unknown = self.parity_planes();
        while !unknown.is_empty() {
            let open = |layer| unknown.iter().filter(|&&plane| self.has(layer, plane)).count();
            let layer = (0..=shape.planes)
                .filter(|&layer| (1..=shape.parity).contains(&open(layer)))
                .min_by_key(|&layer| shape.all_planes().filter(|&plane| self.has(layer, plane)).count())?;
            let planes: Vec<Plane> = unknown.extract_if(.., |plane| self.has(layer, *plane)).collect();
            let solved = solve(&self.equations(layer), &planes)?;
            builder.stage(planes.iter().zip(solved).map(|(plane, weights)| Sum {
                target: slot(plane.index()),
                terms: (0..).map(slot).zip(weights).collect(),
            }));
        }
        Some(builder.finish())
    }
}
