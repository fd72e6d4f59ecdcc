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
pub struct Candidate {
    pub disk: DiskId,
    pub group: Group,
    pub writable: bool,
    /// The free bytes that are to be made equal.
    pub level: i64,
    /// The bytes that it can really take, and in how many shards.
    pub room: i64,
    pub inodes: i64,
}

/// A segment, and the disk for each of its shards.
#[derive(Debug, PartialEq, Eq)]
pub struct Relocation {
    pub id: SegmentId,
    pub from: Vec<DiskId>,
    pub moves: Vec<(usize, DiskId)>,
    pub bytes: u64,
}

/// A segment with the indices of its candidates.
struct PlacedSegment {
    segment: Arc<Segment>,
    candidates: Vec<u8>,
}

impl PlacedSegment {
    fn size(&self) -> i64 {
        self.segment.shard_bytes() as i64
    }

    fn holders(&self) -> impl Iterator<Item = usize> + Clone {
        self.candidates.iter().map(|&candidate| candidate.into())
    }

    fn shape(&self) -> Shape {
        self.segment.code.shape
    }
}

struct Balance {
    candidates: Vec<Candidate>,
    domains: Vec<usize>,
    /// By pair of candidates: the bytes of one's shards in segments that the other has a shard of.
    shared: Vec<Vec<i64>>,
    /// How many domains every segment can lose. No move lowers that.
    losable: usize,
}

/// The `segments` that can be moved. One with a shard on another disk than `candidates` waits for its rebuild.
fn survey<'a>(
    candidates: Vec<Candidate>,
    segments: impl Iterator<Item = &'a Arc<Segment>>,
) -> (Balance, Vec<PlacedSegment>) {
    let place = |segment: &Arc<Segment>| {
        let index = |&disk: &DiskId| {
            candidates.iter().position(|candidate| candidate.disk == disk).map(|index| index as u8)
        };
        Some(PlacedSegment {
            candidates: segment.disks.iter().map(index).collect::<Option<_>>()?,
            segment: segment.clone(),
        })
    };
    let has_choice =
        |segment: &&Arc<Segment>| segment.lost.is_empty() && segment.disks.len() < candidates.len();
    let all: Vec<PlacedSegment> = segments.filter(has_choice).filter_map(place).collect();
    let domains = domain_sizes(candidates.iter().map(|candidate| candidate.group));
    let mut balance = Balance {
        shared: vec![vec![0; candidates.len()]; candidates.len()],
        candidates,
        domains,
        losable: 0,
    };
    for placed in &all {
        for (one, other) in placed.holders().flat_map(|one| placed.holders().map(move |other| (one, other))) {
            balance.shared[one][other] += placed.size();
        }
    }
    (balance, all)
}

/// The moves that balance `segments`.
pub fn plan<'a>(
    candidates: Vec<Candidate>,
    segments: impl Iterator<Item = &'a Arc<Segment>>,
) -> Vec<Relocation> {
    let (mut balance, mut all) = survey(candidates, segments);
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
    candidates: Vec<Candidate>,
    segments: impl Iterator<Item = &'a Arc<Segment>>,
    stranded: &[&Arc<Segment>],
) -> Vec<Relocation> {
    let (mut balance, mut all) = survey(candidates, segments);
    balance.keep_losable(&all);
    let count = balance.candidates.len();
    let could_take = |candidate: &Candidate| {
        (0..stranded.len()).filter(|&index| !stranded[index].disks.contains(&candidate.disk)).collect()
    };
    // By candidate: the stranded that it could take, and the bytes that it has given up for the last of them.
    let mut waiting: Vec<Vec<usize>> = balance.candidates.iter().map(could_take).collect();
    let mut freed = vec![0; count];
    let mut is_served = vec![false; stranded.len()];
    for placed in &mut all {
        for queue in &mut waiting {
            while queue.pop_if(|index| is_served[*index]).is_some() {}
        }
        let sources = placed.holders().filter(|&from| !waiting[from].is_empty());
        let ways = sources.flat_map(|from| (0..count).map(move |to| (from, to)));
        let rank = |&(from, to): &(usize, usize)| {
            (freed[from], balance.candidates[from].room, balance.candidates[to].room)
        };
        let Some((from, to)) = ways.filter(|&(from, to)| balance.may_move(placed, from, to)).max_by_key(rank)
        else {
            continue;
        };
        // The room is spoken for, so no other move may take it.
        let before = balance.candidates[from];
        balance.shift(placed, from, to);
        balance.candidates[from] = Candidate { level: balance.candidates[from].level, ..before };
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
    fn keep_losable(&mut self, all: &[PlacedSegment]) {
        let losable = |placed: &PlacedSegment| self.losable_of(placed.holders(), placed.shape());
        self.losable = all.iter().map(losable).min().unwrap_or(0);
    }

    fn in_domain_of(&self, candidate: usize, placed: &PlacedSegment) -> usize {
        placed
            .holders()
            .filter(|&holder| self.candidates[holder].group == self.candidates[candidate].group)
            .count()
    }

    fn per_domain(&self, placed: &PlacedSegment) -> usize {
        Spread::over(&self.domains, placed.shape()).per_domain
    }

    fn losable_of(&self, holders: impl Iterator<Item = usize>, shape: Shape) -> usize {
        losable(&domain_sizes(holders.map(|candidate| self.candidates[candidate].group)), shape.parity)
    }

    fn may_move(&self, placed: &PlacedSegment, from: usize, to: usize) -> bool {
        let (source, target) = (self.candidates[from], self.candidates[to]);
        if !source.writable
            || !target.writable
            || target.room < placed.size()
            || target.inodes <= 0
            || placed.holders().any(|candidate| candidate == to)
        {
            return false;
        }
        let there = self.in_domain_of(to, placed);
        let after = placed.holders().map(|candidate| if candidate == from { to } else { candidate });
        source.group == target.group
            || there == 0
            || (there < self.per_domain(placed) && self.losable_of(after, placed.shape()) >= self.losable)
    }

    fn shift(&mut self, placed: &mut PlacedSegment, from: usize, to: usize) {
        for (candidate, change) in [(from, -placed.size()), (to, placed.size())] {
            self.candidates[candidate].level -= change;
            self.candidates[candidate].room -= change;
            self.candidates[candidate].inodes -= change.signum();
            self.shared[candidate][candidate] += change;
            for other in placed.holders().filter(|&other| other != from) {
                self.shared[candidate][other] += change;
                self.shared[other][candidate] += change;
            }
        }
        placed
            .candidates
            .iter_mut()
            .filter(|candidate| usize::from(**candidate) == from)
            .for_each(|candidate| *candidate = to as u8);
    }

    fn fullest_first(&self, placed: &PlacedSegment) -> Vec<usize> {
        let mut holders: Vec<usize> = placed.holders().collect();
        holders.sort_by_key(|&candidate| self.candidates[candidate].level);
        holders
    }

    fn uncrowd(&mut self, placed: &mut PlacedSegment) {
        for from in self.fullest_first(placed) {
            if self.in_domain_of(from, placed) <= self.per_domain(placed) {
                continue;
            }
            let elsewhere = (0..self.candidates.len())
                .filter(|&to| self.candidates[to].group != self.candidates[from].group);
            let rank = |&to: &usize| (Reverse(self.in_domain_of(to, placed)), self.candidates[to].level);
            if let Some(to) = elsewhere.filter(|&to| self.may_move(placed, from, to)).max_by_key(rank) {
                self.shift(placed, from, to);
            }
        }
    }

    fn even(&mut self, placed: &mut PlacedSegment) {
        for from in self.fullest_first(placed) {
            let emptier = (0..self.candidates.len())
                .filter(|&to| self.candidates[to].level > self.candidates[from].level + 2 * placed.size());
            if let Some(to) = emptier
                .filter(|&to| self.may_move(placed, from, to))
                .max_by_key(|&to| self.candidates[to].level)
            {
                self.shift(placed, from, to);
            }
        }
    }

    /// What each pair would share if only their amounts decided that.
    fn due(&self) -> Vec<Vec<f64>> {
        let count = self.candidates.len();
        let pairs = || (0..count).flat_map(|one| (0..one).map(move |other| (one, other)));
        let product =
            |(one, other): (usize, usize)| self.shared[one][one] as f64 * self.shared[other][other] as f64;
        let shared: f64 = pairs().map(|(one, other)| self.shared[one][other] as f64).sum();
        let scale = shared / pairs().map(product).sum::<f64>().max(1.0);
        (0..count).map(|one| (0..count).map(|other| scale * product((one, other))).collect()).collect()
    }

    /// Each move lowers the sum of the squared differences from what is `due`.
    fn spread(&mut self, placed: &mut PlacedSegment, due: &[Vec<f64>]) {
        let size = placed.size() as f64;
        for from in self.fullest_first(placed) {
            let others = || placed.holders().filter(move |&other| other != from);
            let excess =
                |candidate: usize, other: usize| self.shared[candidate][other] as f64 - due[candidate][other];
            if !others().any(|other| excess(from, other) > (EXCESS * due[from][other]).max(2.0 * size)) {
                continue;
            }
            let total = |candidate: usize| others().map(|other| excess(candidate, other)).sum::<f64>();
            let limit = total(from) - size * others().count() as f64;
            let better =
                (0..self.candidates.len()).map(|to| (total(to), to)).filter(|&(total, _)| total < limit);
            let best =
                better.filter(|&(_, to)| self.may_move(placed, from, to)).min_by(|a, b| a.0.total_cmp(&b.0));
            if let Some((_, to)) = best {
                self.shift(placed, from, to);
            }
        }
    }

    /// A disk that keeps a shard of the segment keeps the one that it has.
    fn relocation(&self, placed: &PlacedSegment) -> Option<Relocation> {
        let segment = &placed.segment;
        let disks: Vec<DiskId> = placed.holders().map(|candidate| self.candidates[candidate].disk).collect();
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
        let candidate = |index: u32| {
            let held =
                placements.iter().filter(|disks| disks.contains(&index)).count() * segments[0].shard_bytes();
            let free = (1 << 30) - held as i64;
            Candidate {
                disk: DiskId(index),
                group: groups.of(DiskId(index)),
                writable: true,
                level: free,
                room: free,
                inodes: i32::MAX.into(),
            }
        };
        let mut after = placements.to_vec();
        let relocations = plan((0..12).map(candidate).collect(), segments.iter());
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
