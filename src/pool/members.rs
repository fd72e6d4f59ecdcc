//! Who belongs to a pool, and how many of them a write needs.

use serde::{Deserialize, Serialize};

use super::{DiskId, Errors, Rules};
use crate::disk::{FilesystemId, Location};

pub const MAX_MEMBERS: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Holds shards and metadata, and counts towards a quorum.
    Active,
    /// Holds only a label, until it takes over from a lost disk.
    Spare,
    /// Its shards are moving to its successor, or to any disk with room. It may
    /// still be read, and stops being a member when it holds none, unless it was vacated.
    Leaving { successor: Option<DiskId> },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: DiskId,
    pub role: Role,
    pub location: Location,
    pub filesystem: FilesystemId,
    pub errors: Errors,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// In the order given to `create`; a successor takes its predecessor's place.
    pub members: Vec<Member>,
    /// While a change is being committed: the active disks before it. A write
    /// then needs a majority of both sets, so the two cannot go separate ways.
    pub previous: Option<Vec<DiskId>>,
    /// They have a place of their own in the log, if there are any.
    #[serde(skip)]
    pub rules: Rules,
}

impl Membership {
    pub fn get(&self, disk: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == disk)
    }

    pub fn get_mut(&mut self, disk: DiskId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == disk)
    }

    pub fn role(&self, disk: DiskId) -> Option<Role> {
        self.get(disk).map(|member| member.role)
    }

    pub fn active(&self) -> impl Iterator<Item = DiskId> {
        self.members.iter().filter(|member| member.role == Role::Active).map(|member| member.id)
    }

    pub fn is_vacated(&self, disk: DiskId) -> bool {
        self.rules.vacated.contains(&disk)
    }

    /// Takes out the members that pass `test`, with what the rules say of them.
    pub fn drop_members(&mut self, test: impl Fn(DiskId) -> bool) {
        self.members.retain(|member| !test(member.id));
        self.rules.domains.retain(|&disk, _| !test(disk));
        self.rules.vacated.retain(|&disk| !test(disk));
    }

    /// How many active disks each domain has, the most first.
    pub fn domain_sizes(&self) -> Vec<usize> {
        self.rules.groups().sizes(self.active())
    }

    /// The disk that `successor` is taking over from, if any.
    pub fn predecessor(&self, successor: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.role == Role::Leaving { successor: Some(successor) })
    }

    /// The write rule for a code with `data` data shards.
    pub fn write_rule(&self, data: usize, majority: Majority) -> WriteRule {
        WriteRule {
            active: self.active().collect(),
            previous: self.previous.clone().unwrap_or_default(),
            learners: Vec::new(),
            data,
            majority,
        }
    }
}

/// Whether a write needs more than half of the disks. Only an admin waives that, by saying that the others are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Majority {
    Required,
    Waived,
}

/// What a quorum is: `k` active disks and, unless that is waived, more than half of them.
#[derive(Clone, Debug)]
pub struct WriteRule {
    active: Vec<DiskId>,
    previous: Vec<DiskId>,
    learners: Vec<DiskId>,
    data: usize,
    majority: Majority,
}

impl WriteRule {
    /// Has the journal written to `learners` too, without counting them. They can then catch up before they are needed.
    pub fn with_learners(self, learners: &[DiskId]) -> WriteRule {
        WriteRule { learners: learners.to_vec(), ..self }
    }

    /// The disks that the journal is written to.
    pub fn recipients(&self) -> impl Iterator<Item = DiskId> {
        let former = self.previous.iter().filter(|disk| !self.active.contains(disk));
        let coming =
            self.learners.iter().filter(|disk| !self.active.contains(disk) && !self.previous.contains(disk));
        self.active.iter().chain(former).chain(coming).copied()
    }

    /// How many active disks it takes.
    pub fn needed(&self) -> usize {
        if self.majority == Majority::Waived { self.data } else { self.data.max(self.active.len() / 2 + 1) }
    }

    /// Whether the disks that are `present` have one in common with every set that may have made the next commit.
    /// The previous members prove nothing: that commit may be the one that ends the joint rule.
    pub fn is_overlapped(&self, present: impl Fn(DiskId) -> bool) -> bool {
        self.active.iter().filter(|&&disk| !present(disk)).count() < self.needed()
    }

    pub fn is_met(&self, present: impl Fn(DiskId) -> bool) -> bool {
        let among = |disks: &[DiskId]| disks.iter().filter(|&&disk| present(disk)).count();
        among(&self.active) >= self.needed()
            && (self.majority == Majority::Waived
                || self.previous.is_empty()
                || 2 * among(&self.previous) > self.previous.len())
    }
}
