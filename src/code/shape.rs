//! The dimensions of a code, and names for its shards and planes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A stored plane, numbered through the shards: `shard * α + plane`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Plane(u16);

impl Plane {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// k: this many shards give back everything.
    pub data: usize,
    /// r: this many shards may be lost.
    pub parity: usize,
    /// α: planes in a shard.
    pub planes: usize,
    /// Planes' worth of data in a segment: `k·α` for a minimum-storage code.
    pub data_planes: usize,
}

impl Shape {
    pub fn shards(self) -> usize {
        self.data + self.parity
    }

    pub fn all_shards(self) -> ShardSet {
        (0..self.shards()).collect()
    }

    pub fn plane(self, shard: usize, plane: usize) -> Plane {
        Plane((shard * self.planes + plane) as u16)
    }

    pub fn shard_of(self, plane: Plane) -> usize {
        plane.index() / self.planes
    }

    /// The position of `plane` within its shard.
    pub fn position_of(self, plane: Plane) -> usize {
        plane.index() % self.planes
    }

    pub fn planes_of(self, shards: ShardSet) -> impl Iterator<Item = Plane> {
        shards.iter().flat_map(move |shard| (0..self.planes).map(move |plane| self.plane(shard, plane)))
    }

    pub fn all_planes(self) -> impl Iterator<Item = Plane> {
        self.planes_of(self.all_shards())
    }

    /// Bytes stored per byte of data.
    pub fn overhead(self) -> f64 {
        (self.shards() * self.planes) as f64 / self.data_planes as f64
    }
}

/// Splits sorted `planes` into runs of neighbours within one shard, each of
/// which is one read request. Yields ranges of indices into `planes`.
pub fn runs(shape: Shape, planes: &[Plane]) -> impl Iterator<Item = Range<usize>> {
    let adjacent = move |a: &Plane, b: &Plane| a.0 + 1 == b.0 && shape.position_of(*b) != 0;
    planes.chunk_by(adjacent).scan(0, |start, run| {
        *start += run.len();
        Some(*start - run.len()..*start)
    })
}

/// A set of shard numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ShardSet(u64);

impl ShardSet {
    pub const CAPACITY: usize = u64::BITS as usize;
    pub const EMPTY: ShardSet = ShardSet(0);

    pub fn only(shard: usize) -> ShardSet {
        ShardSet(1 << shard)
    }

    pub fn contains(self, shard: usize) -> bool {
        shard < Self::CAPACITY && self.0 >> shard & 1 == 1
    }

    pub fn insert(&mut self, shard: usize) {
        self.0 |= 1 << shard;
    }

    pub fn union(self, other: ShardSet) -> ShardSet {
        ShardSet(self.0 | other.0)
    }

    pub fn intersection(self, other: ShardSet) -> ShardSet {
        ShardSet(self.0 & other.0)
    }

    pub fn without(self, other: ShardSet) -> ShardSet {
        ShardSet(self.0 & !other.0)
    }

    pub fn includes(self, other: ShardSet) -> bool {
        other.without(self).is_empty()
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let rest = std::iter::successors(Some(self.0), |bits| Some(bits & bits.wrapping_sub(1)));
        rest.take_while(|&bits| bits != 0).map(|bits| bits.trailing_zeros() as usize)
    }

    /// Every subset with `size` members, those of the lowest shards first.
    pub fn subsets(self, size: usize) -> impl Iterator<Item = ShardSet> {
        let members: Vec<usize> = self.iter().collect();
        let end = 1u128 << members.len();
        // Gosper's rule: the next larger number with as many bits set.
        let next = |&bits: &u128| {
            let lowest = bits & bits.wrapping_neg();
            (bits != 0).then(|| (bits + lowest) | ((bits ^ (bits + lowest)) / lowest) >> 2)
        };
        std::iter::successors(Some((1u128 << size) - 1), next)
            .take_while(move |&bits| bits < end)
            .map(move |bits| ShardSet(bits as u64).iter().map(|i| members[i]).collect())
    }
}

impl FromIterator<usize> for ShardSet {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> ShardSet {
        ShardSet(shards.into_iter().fold(0, |bits, shard| bits | 1 << shard))
    }
}
