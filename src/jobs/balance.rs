//! Working out where shards should lie. Nothing is moved here.
//!
//! In order of weight: no domain has more of a segment than it must; the disks have equal free
//! bytes, so that they run out together; and each disk shares as much with each of the others,
//! so that all help to rebuild it.

use std::cmp::Reverse;
use std::sync::Arc;

use crate::code::Shape;
use crate::pool::{DiskId, Group, Spread, domain_sizes, losable};
use crate::segment::{Segment, SegmentId};

/// Two disks share too much at this part more than their due.
const EXCESS: f64 = 0.2;
const SPREADING_PASSES: usize = 3;

/// An active disk.
#[derive(Clone, Copy, Debug)]
pub struct Bay {
    pub disk: DiskId,
    pub group: Group,
    pub writable: bool,
    /// The free bytes that are to be made equal.
    pub level: i64,
    /// The bytes that it can really take.
    pub room: i64,
}

/// A segment, and the disk for each of its shards.
#[derive(Debug, PartialEq, Eq)]
pub struct Relocation {
    pub id: SegmentId,
    pub from: Vec<DiskId>,
    pub moves: Vec<(usize, DiskId)>,
    pub bytes: u64,
}

/// A segment with the indices of its bays.
struct Placed {
    segment: Arc<Segment>,
    bays: Vec<u8>,
}

impl Placed {
    fn size(&self) -> i64 {
        self.segment.shard_bytes() as i64
    }

    fn holders(&self) -> impl Iterator<Item = usize> + Clone {
        self.bays.iter().map(|&bay| bay.into())
    }

    fn shape(&self) -> Shape {
        self.segment.code.shape
    }
}

struct Balance {
    bays: Vec<Bay>,
    domains: Vec<usize>,
    /// By pair of bays: the bytes of one's shards in segments that the other has a shard of.
    shared: Vec<Vec<i64>>,
    /// How many domains every segment can lose. No move lowers that.
    losable: usize,
}

/// The `segments` that can be moved. One with a shard on another disk than `bays` waits for its rebuild.
fn survey<'a>(bays: Vec<Bay>, segments: impl Iterator<Item = &'a Arc<Segment>>) -> (Balance, Vec<Placed>) {
    let place = |segment: &Arc<Segment>| {
        let index = |&disk: &DiskId| bays.iter().position(|bay| bay.disk == disk).map(|index| index as u8);
        Some(Placed {
            bays: segment.disks.iter().map(index).collect::<Option<_>>()?,
            segment: segment.clone(),
        })
    };
    let has_choice = |segment: &&Arc<Segment>| segment.lost.is_empty() && segment.disks.len() < bays.len();
    let all: Vec<Placed> = segments.filter(has_choice).filter_map(place).collect();
    let domains = domain_sizes(bays.iter().map(|bay| bay.group));
    let mut balance = Balance { shared: vec![vec![0; bays.len()]; bays.len()], bays, domains, losable: 0 };
    for placed in &all {
        for (one, other) in placed.holders().flat_map(|one| placed.holders().map(move |other| (one, other))) {
            balance.shared[one][other] += placed.size();
        }
    }
    (balance, all)
}

/// The moves that balance `segments`.
pub fn plan<'a>(bays: Vec<Bay>, segments: impl Iterator<Item = &'a Arc<Segment>>) -> Vec<Relocation> {
    let (mut balance, mut all) = survey(bays, segments);
    all.iter_mut().for_each(|placed| balance.uncrowd(placed));
    balance.keep_losable(&all);
    all.iter_mut().for_each(|placed| balance.even(placed));
    let due = balance.due();
    for _ in 0..SPREADING_PASSES {
        all.iter_mut().for_each(|placed| balance.spread(placed, &due));
    }
    all.iter_mut().for_each(|placed| balance.even(placed));
    all.iter().filter_map(|placed| balance.relocation(placed)).collect()
}

/// The moves that make room for one shard of each of `stranded`, when the only disks with room have a shard of it already.
pub fn make_way<'a>(
    bays: Vec<Bay>,
    segments: impl Iterator<Item = &'a Arc<Segment>>,
    stranded: &[&Arc<Segment>],
) -> Vec<Relocation> {
    let (mut balance, mut all) = survey(bays, segments);
    balance.keep_losable(&all);
    let count = balance.bays.len();
    let could_take =
        |bay: &Bay| (0..stranded.len()).filter(|&index| !stranded[index].disks.contains(&bay.disk)).collect();
    // By bay: the stranded that it could take, and the bytes that it has given up for the last of them.
    let mut waiting: Vec<Vec<usize>> = balance.bays.iter().map(could_take).collect();
    let mut freed = vec![0; count];
    let mut is_served = vec![false; stranded.len()];
    for placed in &mut all {
        for queue in &mut waiting {
            while queue.pop_if(|index| is_served[*index]).is_some() {}
        }
        let sources = placed.holders().filter(|&from| !waiting[from].is_empty());
        let ways = sources.flat_map(|from| (0..count).map(move |to| (from, to)));
        let rank =
            |&(from, to): &(usize, usize)| (freed[from], balance.bays[from].room, balance.bays[to].room);
        let Some((from, to)) = ways.filter(|&(from, to)| balance.may_move(placed, from, to)).max_by_key(rank)
        else {
            continue;
        };
        // The room is spoken for, so no other move may take it.
        let room = balance.bays[from].room;
        balance.shift(placed, from, to);
        balance.bays[from].room = room;
        freed[from] += placed.segment.shard_bytes();
        while let Some(index) =
            waiting[from].pop_if(|index| is_served[*index] || stranded[*index].shard_bytes() <= freed[from])
        {
            if !std::mem::replace(&mut is_served[index], true) {
                freed[from] -= stranded[index].shard_bytes();
            }
        }
    }
    all.iter().filter_map(|placed| balance.relocation(placed)).collect()
}

impl Balance {
    fn keep_losable(&mut self, all: &[Placed]) {
        let losable = |placed: &Placed| self.losable_of(placed.holders(), placed.shape());
        self.losable = all.iter().map(losable).min().unwrap_or(0);
    }

    fn in_domain_of(&self, bay: usize, placed: &Placed) -> usize {
        placed.holders().filter(|&holder| self.bays[holder].group == self.bays[bay].group).count()
    }

    fn per_domain(&self, placed: &Placed) -> usize {
        Spread::over(&self.domains, placed.shape()).per_domain
    }

    fn losable_of(&self, holders: impl Iterator<Item = usize>, shape: Shape) -> usize {
        losable(&domain_sizes(holders.map(|bay| self.bays[bay].group)), shape.parity)
    }

    fn may_move(&self, placed: &Placed, from: usize, to: usize) -> bool {
        let (source, target) = (self.bays[from], self.bays[to]);
        if !source.writable
            || !target.writable
            || target.room < placed.size()
            || placed.holders().any(|bay| bay == to)
        {
            return false;
        }
        let there = self.in_domain_of(to, placed);
        let after = placed.holders().map(|bay| if bay == from { to } else { bay });
        source.group == target.group
            || there == 0
            || (there < self.per_domain(placed) && self.losable_of(after, placed.shape()) >= self.losable)
    }

    fn shift(&mut self, placed: &mut Placed, from: usize, to: usize) {
        for (bay, change) in [(from, -placed.size()), (to, placed.size())] {
            self.bays[bay].level -= change;
            self.bays[bay].room -= change;
            self.shared[bay][bay] += change;
            for other in placed.holders().filter(|&other| other != from) {
                self.shared[bay][other] += change;
                self.shared[other][bay] += change;
            }
        }
        placed.bays.iter_mut().filter(|bay| usize::from(**bay) == from).for_each(|bay| *bay = to as u8);
    }

    fn fullest_first(&self, placed: &Placed) -> Vec<usize> {
        let mut holders: Vec<usize> = placed.holders().collect();
        holders.sort_by_key(|&bay| self.bays[bay].level);
        holders
    }

    fn uncrowd(&mut self, placed: &mut Placed) {
        for from in self.fullest_first(placed) {
            if self.in_domain_of(from, placed) <= self.per_domain(placed) {
                continue;
            }
            let elsewhere = (0..self.bays.len()).filter(|&to| self.bays[to].group != self.bays[from].group);
            let rank = |&to: &usize| (Reverse(self.in_domain_of(to, placed)), self.bays[to].level);
            if let Some(to) = elsewhere.filter(|&to| self.may_move(placed, from, to)).max_by_key(rank) {
                self.shift(placed, from, to);
            }
        }
    }

    fn even(&mut self, placed: &mut Placed) {
        for from in self.fullest_first(placed) {
            let emptier = (0..self.bays.len())
                .filter(|&to| self.bays[to].level > self.bays[from].level + 2 * placed.size());
            if let Some(to) =
                emptier.filter(|&to| self.may_move(placed, from, to)).max_by_key(|&to| self.bays[to].level)
            {
                self.shift(placed, from, to);
            }
        }
    }

    /// What each pair would share if only their amounts decided that.
    fn due(&self) -> Vec<Vec<f64>> {
        let count = self.bays.len();
        let pairs = || (0..count).flat_map(|one| (0..one).map(move |other| (one, other)));
        let product =
            |(one, other): (usize, usize)| self.shared[one][one] as f64 * self.shared[other][other] as f64;
        let shared: f64 = pairs().map(|(one, other)| self.shared[one][other] as f64).sum();
        let scale = shared / pairs().map(product).sum::<f64>().max(1.0);
        (0..count).map(|one| (0..count).map(|other| scale * product((one, other))).collect()).collect()
    }

    /// Each move lowers the sum of the squared differences from what is `due`.
    fn spread(&mut self, placed: &mut Placed, due: &[Vec<f64>]) {
        let size = placed.size() as f64;
        for from in self.fullest_first(placed) {
            let others = || placed.holders().filter(move |&other| other != from);
            let excess = |bay: usize, other: usize| self.shared[bay][other] as f64 - due[bay][other];
            if !others().any(|other| excess(from, other) > (EXCESS * due[from][other]).max(2.0 * size)) {
                continue;
            }
            let total = |bay: usize| others().map(|other| excess(bay, other)).sum::<f64>();
            let limit = total(from) - size * others().count() as f64;
            let better = (0..self.bays.len()).map(|to| (total(to), to)).filter(|&(total, _)| total < limit);
            let best =
                better.filter(|&(_, to)| self.may_move(placed, from, to)).min_by(|a, b| a.0.total_cmp(&b.0));
            if let Some((_, to)) = best {
                self.shift(placed, from, to);
            }
        }
    }

    /// A disk that keeps a shard of the segment keeps the one that it has.
    fn relocation(&self, placed: &Placed) -> Option<Relocation> {
        let segment = &placed.segment;
        let disks: Vec<DiskId> = placed.holders().map(|bay| self.bays[bay].disk).collect();
        let new = disks.iter().copied().filter(|disk| !segment.disks.contains(disk));
        let moves: Vec<_> = segment.shards_where(|disk| !disks.contains(&disk)).iter().zip(new).collect();
        let bytes = (moves.len() * segment.shard_bytes()) as u64;
        (!moves.is_empty()).then(|| Relocation { id: segment.id, from: segment.disks.to_vec(), moves, bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, CodeSpec, Kind};
    use crate::pool::Groups;

    /// Balances 4+2 segments on twelve equal disks, `together` of them in each domain. Gives their disks, and the shards moved.
    fn balanced(placements: &[Vec<u32>], together: u32) -> (Vec<Vec<u32>>, usize) {
        let code = Code::load(&CodeSpec::design(Kind::Rs, 4, 2, None).unwrap()).unwrap();
        let segment = |(id, disks): (u64, &Vec<u32>)| {
            let disks = disks.iter().copied().map(DiskId).collect();
            Arc::new(Segment::new(SegmentId(id), code.clone(), 1 << 20, None, disks).unwrap())
        };
        let segments: Vec<Arc<Segment>> = (0..).zip(placements).map(segment).collect();
        let mut groups = Groups::default();
        (0..12).for_each(|disk| groups.join(DiskId(disk - disk % together), DiskId(disk)));
        let bay = |index: u32| {
            let held =
                placements.iter().filter(|disks| disks.contains(&index)).count() * segments[0].shard_bytes();
            let free = (1 << 30) - held as i64;
            Bay {
                disk: DiskId(index),
                group: groups.of(DiskId(index)),
                writable: true,
                level: free,
                room: free,
            }
        };
        let mut after = placements.to_vec();
        let relocations = plan((0..12).map(bay).collect(), segments.iter());
        for relocation in &relocations {
            relocation.moves.iter().for_each(|&(shard, to)| after[relocation.id.0 as usize][shard] = to.0);
        }
        (after, relocations.iter().map(|relocation| relocation.moves.len()).sum())
    }

    fn two_fixed_groups() -> Vec<Vec<u32>> {
        (0..256).map(|index| (0..6).map(|shard| index / 128 * 6 + shard).collect()).collect()
    }

    fn sharing(placements: &[Vec<u32>], one: u32, other: u32) -> usize {
        placements.iter().filter(|disks| disks.contains(&one) && disks.contains(&other)).count()
    }

    #[test]
    fn fixed_groups_are_spread_over_all_disks_and_then_left_alone() {
        let (after, moved) = balanced(&two_fixed_groups(), 1);
        for one in 0..12 {
            assert!(sharing(&after, one, one).abs_diff(128) <= 2);
            (0..one).for_each(|other| assert!(sharing(&after, one, other) <= 73, "of a mean of 58"));
        }
        assert!(moved <= 256 * 3, "{moved}");
        assert!(balanced(&after, 1).1 < moved / 20);
    }

    #[test]
    fn no_domain_is_left_with_more_than_r_shards() {
        let (after, _) = balanced(&two_fixed_groups(), 4);
        assert!(
            after.iter().all(|disks| (0..3).all(|domain| disks
                .iter()
                .filter(|&&disk| disk / 4 == domain)
                .count()
                == 2))
        );
    }

    #[test]
    fn a_segment_that_awaits_a_rebuild_stays_where_it_is() {
        assert_eq!(balanced(&vec![vec![0, 1, 2, 3, 4, 99]; 20], 1).1, 0);
        assert!(balanced(&vec![vec![0, 1, 2, 3, 4, 5]; 20], 1).1 > 0);
    }
}
