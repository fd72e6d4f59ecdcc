//! Which disk gets a shard that is faulty, or on a disk that is leaving.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::code::ShardSet;
use crate::pool::{DiskId, Groups, Membership, Role};
use crate::segment::Segment;
use crate::store::{Allowance, Reach};

/// Shards to be written, each with the disk that is to get it.
pub type Deliveries = Vec<(usize, DiskId)>;

/// The work that disks have before them, in bytes.
pub type DiskBacklog = BTreeMap<DiskId, u64>;

pub fn shards_of(deliveries: &[(usize, DiskId)]) -> ShardSet {
    deliveries.iter().map(|delivery| delivery.0).collect()
}

pub struct Targets<'a> {
    membership: &'a Membership,
    groups: Groups,
    backlog: DiskBacklog,
    /// Among disks with this much room, speed decides.
    ample: u64,
}

impl<'a> Targets<'a> {
    /// The emptiest disk is taken.
    pub fn new(membership: &'a Membership) -> Targets<'a> {
        Targets {
            membership,
            groups: membership.rules.groups(),
            backlog: DiskBacklog::new(),
            ample: u64::MAX,
        }
    }

    /// The least busy disk is taken, among those with room for twice their part of the `bytes` that are still to come.
    pub fn least_busy(self, backlog: DiskBacklog, bytes: u64) -> Targets<'a> {
        Targets { backlog, ample: 2 * bytes / self.membership.active().count().max(1) as u64, ..self }
    }

    /// Where the shards of `segment` can go now. Their size is taken from `allowances`.
    pub fn deliveries(&self, segment: &Segment, allowances: &mut [Allowance]) -> Deliveries {
        let mut deliveries = Deliveries::new();
        // One on fast disks is mended by a drain.
        for (shard, &disk) in segment.disks.iter().enumerate().filter(|_| !segment.is_fast()) {
            let home = match self.membership.role(disk) {
                Some(Role::Active) if segment.absent.union(segment.damaged).contains(shard) => Some(disk),
                Some(Role::Active) => continue,
                Some(Role::Leaving { successor }) => {
                    successor.filter(|&next| is_free(segment, &deliveries, next))
                }
                Some(Role::Spare | Role::Fast) | None => None,
            };
            // Disks that were filled up to their reserve must be able to take back all that they or a lost one had.
            let reach = match home {
                Some(_) => Reach::AsOwed,
                None if self.membership.is_vacated(disk) => Reach::DownToFloor,
                None => Reach::DownToCeiling,
            };
            let allowance = match home {
                Some(home) => allowances.iter_mut().find(|allowance| allowance.disk == home),
                None => self.best(segment, &deliveries, reach, allowances),
            };
            if let Some(allowance) = allowance
                && allowance.take(segment.shard_bytes(), reach)
            {
                deliveries.push((shard, allowance.disk));
            }
        }
        deliveries
    }

    /// Of the disks with room, one in the domain that has the fewest of the segment's shards.
    fn best<'b>(
        &self,
        segment: &Segment,
        taken: &Deliveries,
        reach: Reach,
        allowances: &'b mut [Allowance],
    ) -> Option<&'b mut Allowance> {
        let staying = segment.disks.iter().filter(|&&disk| self.membership.role(disk) == Some(Role::Active));
        let neighbours: Vec<_> =
            staying.chain(taken.iter().map(|taken| &taken.1)).map(|&disk| self.groups.of(disk)).collect();
        let rank = |allowance: &&mut Allowance| {
            let group = self.groups.of(allowance.disk);
            let is_ample = allowance.free() >= self.ample.saturating_add(segment.shard_bytes() as u64);
            let backlog = is_ample.then(|| Reverse(self.backlog.get(&allowance.disk).copied().unwrap_or(0)));
            (Reverse(neighbours.iter().filter(|&&other| other == group).count()), backlog, allowance.free())
        };
        let others = allowances.iter_mut().filter(|allowance| is_free(segment, taken, allowance.disk));
        others.filter(|allowance| allowance.has_room(segment.shard_bytes(), reach)).max_by_key(rank)
    }
}

fn is_free(segment: &Segment, taken: &Deliveries, disk: DiskId) -> bool {
    !segment.disks.contains(&disk) && taken.iter().all(|taken| taken.1 != disk)
}
