//! Which disks get a new segment.
//!
//! A rebuild is as fast as its busiest helper, so every disk should share as much with each of the
//! others. The disks are therefore drawn by lot, with the odds under which all run out together.
//! No draw costs any of the room that [`possible`] promises.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use fastrand::Rng;

use super::capacity::{Bin, Spread, possible};
use super::{Amount, DiskId, Room};
use crate::code::Shape;

/// Of this many draws, the one is taken whose disks have met least.
const DRAWS: usize = 16;

/// What is to be placed.
pub struct Demand {
    pub shape: Shape,
    /// A shard of a full segment.
    pub shard: Amount,
    /// What each disk keeps free.
    pub reserve: Amount,
    pub roles: Roles,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Roles {
    /// The disks take the shards in the members' order.
    Fixed,
    /// Each disk takes each role as often. This counts the segments.
    Mixed(usize),
}

pub struct Placer {
    rng: Rng,
    /// The writable disks that `meetings` is about.
    among: Vec<DiskId>,
    /// By pair of those disks: how often they were drawn together, each time weighed by its unlikelihood.
    meetings: Vec<f64>,
}

/// The index of a disk, and in how many of the segments that still fit it takes part.
type Quota = (usize, u64);

impl Placer {
    pub fn new(seed: u64) -> Placer {
        Placer { rng: Rng::with_seed(seed), among: Vec::new(), meetings: Vec::new() }
    }

    /// A disk for each shard. Only if too few can be written are there others among them.
    pub fn place(&mut self, rooms: &[Room], demand: &Demand) -> Vec<DiskId> {
        let shards = demand.shape.shards();
        let writable: Vec<Room> = rooms.iter().copied().filter(|room| room.writable).collect();
        let drawn = if writable.len() > shards { self.draw(&writable, demand) } else { None };
        let chosen = drawn.unwrap_or_else(|| emptiest(rooms, demand));
        let mut disks: Vec<DiskId> =
            rooms.iter().map(|room| room.disk).filter(|disk| chosen.contains(disk)).collect();
        match demand.roles {
            Roles::Fixed => {}
            // Some codes ask more of a shard's neighbours, which must not always be the same disks.
            Roles::Mixed(_) if rooms.len() > shards => self.rng.shuffle(&mut disks),
            Roles::Mixed(count) => disks.rotate_left(count % chosen.len().max(1)),
        }
        disks
    }

    /// `None` if not even one full segment fits.
    fn draw(&mut self, rooms: &[Room], demand: &Demand) -> Option<Vec<DiskId>> {
        let in_shards = |room: &Room| {
            let free = room.free.less(demand.reserve);
            (room.group, (free.bytes / demand.shard.bytes).min(free.inodes))
        };
        let bins: Vec<Bin> = rooms.iter().map(in_shards).collect();
        let segments = Some(possible(&bins, demand.shape)).filter(|&segments| segments > 0)?;
        let mut domains = stakes(&bins, segments, Spread::of(&bins, demand.shape));
        if !self.among.iter().eq(rooms.iter().map(|room| &room.disk)) {
            self.among = rooms.iter().map(|room| room.disk).collect();
            self.meetings = vec![0.0; rooms.len() * rooms.len()];
        }
        let draws: Vec<Vec<Quota>> = (0..DRAWS)
            .map(|_| sample(&mut domains, segments, demand.shape.shards(), &mut self.rng))
            .collect();
        let cell = |(a, b): (Quota, Quota)| a.0.min(b.0) * rooms.len() + a.0.max(b.0);
        let met = |drawn: &[Quota]| pairs(drawn).map(|pair| self.meetings[cell(pair)]).sum::<f64>();
        let (_, best) = draws.iter().map(|drawn| (met(drawn), drawn)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let odds = |stake: Quota| stake.1 as f64 / segments as f64;
        pairs(best).for_each(|pair| self.meetings[cell(pair)] += 1.0 / (odds(pair.0) * odds(pair.1)));
        Some(best.iter().map(|stake| rooms[stake.0].disk).collect())
    }
}

fn pairs(drawn: &[Quota]) -> impl Iterator<Item = (Quota, Quota)> {
    drawn.iter().enumerate().flat_map(|(index, &one)| drawn[..index].iter().map(move |&other| (one, other)))
}

/// By domain: what each disk takes of `segments`, when no domain takes more than it may.
fn stakes(bins: &[Bin], segments: u64, spread: Spread) -> Vec<Vec<Quota>> {
    let mut domains = BTreeMap::<_, Vec<Quota>>::new();
    for (index, &(group, room)) in bins.iter().enumerate() {
        domains.entry(group).or_default().push((index, room.min(segments)));
    }
    for domain in domains.values_mut() {
        let mut offered: u128 = domain.iter().map(|stake| u128::from(stake.1)).sum();
        let mut allowed = offered.min(u128::from(segments) * spread.per_domain as u128);
        for stake in domain {
            let share = (u128::from(stake.1) * allowed).checked_div(offered).unwrap_or(0);
            offered -= u128::from(stake.1);
            allowed -= share;
            stake.1 = share as u64;
        }
    }
    domains.into_values().collect()
}

/// Systematic sampling: the stakes are laid end to end in a random order, and cut every `segments`.
/// A disk or a domain is then hit as often as its stake says, rounded up or down.
fn sample(domains: &mut [Vec<Quota>], segments: u64, count: usize, rng: &mut Rng) -> Vec<Quota> {
    rng.shuffle(domains);
    domains.iter_mut().for_each(|domain| rng.shuffle(domain));
    let mut until_cut = rng.u64(..segments);
    let is_cut = |stake: &Quota| {
        let is_cut = until_cut < stake.1;
        until_cut = until_cut + if is_cut { segments } else { 0 } - stake.1;
        is_cut
    };
    let mut drawn: Vec<Quota> = domains.iter().flatten().copied().filter(is_cut).collect();
    // Rounding may give one too many. Free space is never measured exactly, so it would do so again
    // and again, and a disk that every segment needs must not be the one to go.
    drawn.sort_by_key(|stake| stake.1 < segments);
    drawn.truncate(count);
    drawn
}

/// Writable disks before the others, and the emptiest first, as far as their domains allow.
/// One that is away will have to take its shard later, and counts with the room that it will have.
fn emptiest(rooms: &[Room], demand: &Demand) -> Vec<DiskId> {
    let writable: Vec<Bin> = rooms.iter().filter(|room| room.writable).map(|room| (room.group, 0)).collect();
    let per_domain = Spread::of(&writable, demand.shape).per_domain;
    let mut left = rooms.to_vec();
    let mut chosen: Vec<Room> = Vec::new();
    while chosen.len() < demand.shape.shards() && !left.is_empty() {
        left.sort_by_cached_key(|room| {
            let is_crowded = chosen.iter().filter(|other| other.group == room.group).count() >= per_domain;
            (!room.writable, is_crowded, Reverse(room.returned().beyond(demand.reserve, demand.shard.bytes)))
        });
        chosen.push(left.remove(0));
    }
    chosen.iter().map(|room| room.disk).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Backing;
    use crate::pool::{Groups, possible_after};

    fn shape(data: usize, parity: usize) -> Shape {
        Shape { data, parity, planes: 1, data_planes: data }
    }

    /// Disks of these sizes in shards, with `together` neighbours in each domain.
    fn rooms(sizes: &[u64], together: u32) -> (Vec<Room>, Groups) {
        let mut groups = Groups::default();
        (0..sizes.len() as u32)
            .for_each(|index| groups.join(DiskId(index - index % together), DiskId(index)));
        let room = |(index, &bytes)| Room {
            owed: Amount::default(),
            predecessor: None,
            disk: DiskId(index),
            group: groups.of(DiskId(index)),
            free: Amount { bytes, inodes: Amount::UNLIMITED },
            last_free: None,
            total: bytes,
            writable: true,
            backing: Backing::Local,
            log: Default::default(),
            class: crate::pool::DiskClass::Local,
        };
        ((0..).zip(sizes).map(room).collect(), groups)
    }

    fn bins(rooms: &[Room]) -> Vec<Bin> {
        rooms.iter().map(|room| (room.group, room.free.bytes)).collect()
    }

    fn fill(rooms: &mut [Room], shape: Shape, segments: u64, seed: u64) -> Vec<Vec<DiskId>> {
        let mut placer = Placer::new(seed);
        let shard = Amount { bytes: 1, inodes: 1 };
        let place = |_| {
            let disks = placer
                .place(rooms, &Demand { shape, shard, reserve: Amount::default(), roles: Roles::Fixed });
            assert!(disks.len() == shape.shards() && disks.is_sorted_by(|a, b| a < b));
            for disk in &disks {
                let free = &mut rooms[disk.0 as usize].free.bytes;
                *free = free.checked_sub(1).expect("a disk ran out early");
            }
            disks
        };
        (0..segments).map(place).collect()
    }

    #[test]
    fn the_bound_is_what_one_works_out_by_hand() {
        for (sizes, together, shape, losses, expected) in [
            (&[100, 100, 100, 100, 200, 200][..], 1, shape(2, 2), 0, 200),
            (&[100, 100, 100, 100, 200, 200], 1, shape(2, 2), 1, 133),
            (&[100, 100, 900], 1, shape(1, 1), 0, 200),
            (&[50, 100, 900], 1, shape(2, 1), 0, 50),
            (&[100; 12], 1, shape(4, 2), 2, 166),
            (&[100, 100, 100, 100, 100, 100, 10, 10, 10], 3, shape(4, 2), 0, 15),
            (&[100; 9], 3, shape(4, 2), 1, 100),
        ] {
            assert_eq!(
                possible_after(losses, &bins(&rooms(sizes, together).0), shape),
                expected,
                "{sizes:?}"
            );
        }
    }

    #[test]
    fn any_disks_are_filled_as_far_as_the_bound_says_and_no_domain_is_crowded() {
        for seed in 0..300 {
            let mut rng = Rng::with_seed(seed);
            let shape = shape(rng.usize(1..6), rng.usize(1..4));
            let sizes: Vec<u64> = (0..shape.shards() + rng.usize(..8)).map(|_| rng.u64(..40)).collect();
            let (mut rooms, groups) = rooms(&sizes, rng.u32(1..5));
            let (segments, spread) = (possible(&bins(&rooms), shape), Spread::of(&bins(&rooms), shape));
            let placed = fill(&mut rooms, shape, segments, seed);
            assert!(placed.iter().all(|disks| groups.crowding(disks) <= spread.per_domain), "seed {seed}");
            assert_eq!(possible(&bins(&rooms), shape), 0, "seed {seed}");
        }
    }

    #[test]
    fn a_disk_that_every_segment_needs_is_drawn_however_the_measured_space_wavers() {
        let (mut placer, mut rng) = (Placer::new(1), Rng::with_seed(1));
        let shard = Amount { bytes: 1, inodes: 1 };
        let demand = Demand { shape: shape(2, 2), shard, reserve: Amount::default(), roles: Roles::Fixed };
        for _ in 0..1000 {
            let sizes = [20, 20, 20, 20, 60, 60].map(|size| size - rng.u64(..4));
            assert_eq!(placer.place(&rooms(&sizes, 1).0, &demand)[2..], [DiskId(4), DiskId(5)]);
        }
    }

    #[test]
    fn a_disk_shares_about_as_many_segments_with_each_of_the_others() {
        for seed in 0..10 {
            let placed = fill(&mut rooms(&[1 << 16; 12], 1).0, shape(4, 2), 128, seed);
            for (a, b) in (0..12).flat_map(|a| (0..a).map(move |b| (DiskId(a), DiskId(b)))) {
                let shared = placed.iter().filter(|disks| disks.contains(&a) && disks.contains(&b)).count();
                assert!((22..=36).contains(&shared), "seed {seed}: {shared} of a mean of 29");
            }
        }
    }
}
