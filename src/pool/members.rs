//! Who belongs to a pool, and how many of them a write needs.

use serde::{Deserialize, Serialize};

use super::{DiskId, Domain, Errors, FastRules, Rules};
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
    /// It has copies for reading, and as a part of the front the log and new segments. It counts towards no quorum.
    Fast,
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
    #[serde(skip)]
    pub fast: FastRules,
}

impl Role {
    /// Whether it is one of the `k` disks that reading takes.
    pub fn has_main_shards(self) -> bool {
        matches!(self, Role::Active | Role::Leaving { .. })
    }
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
        self.with_role(Role::Active)
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = DiskId> {
        self.members.iter().filter(move |member| member.role == role).map(|member| member.id)
    }

    pub fn uses_fast_disks(&self) -> bool {
        self.fast != FastRules::default() || self.with_role(Role::Fast).next().is_some()
    }

    /// Whether it is a fast disk that the front goes on without. Its log still gives an earlier tree, whose shards stay.
    pub fn is_beside_the_front(&self, disk: DiskId) -> bool {
        self.role(disk) == Some(Role::Fast)
            && self.fast.front.as_ref().is_some_and(|front| !front.disks.contains(&disk))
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

    /// The domain that a disk at `location` has unless it is given one: that of the others on its host, or the host's name.
    pub fn default_domain(&self, location: &Location) -> Option<Domain> {
        let host = location.host()?;
        match self.members.iter().find(|member| member.location.host().as_ref() == Some(&host)) {
            Some(neighbour) => self.rules.domains.get(&neighbour.id).cloned(),
            None => host.parse().ok(),
        }
    }

    /// Whether the domain of `disk` is only the name of its host.
    pub fn has_domain_of_host(&self, disk: DiskId) -> bool {
        let host = self.get(disk).and_then(|member| member.location.host()?.parse().ok());
        host.is_some() && host.as_ref() == self.rules.domains.get(&disk)
    }

    /// The disk that `successor` is taking over from, if any.
    pub fn predecessor(&self, successor: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.role == Role::Leaving { successor: Some(successor) })
    }

    /// The write rule for a code with `data` data shards.
    pub fn write_rule(&self, data: usize, majority: Majority) -> WriteRule {
        let fast: Vec<DiskId> = self.with_role(Role::Fast).collect();
        WriteRule {
            front: self.fast.front.as_ref().map_or(Vec::new(), |front| front.disks.clone()),
            standby: if fast.len() >= self.fast.copies.into() { fast } else { Vec::new() },
            reaches_main_disks: self.fast.front.is_none(),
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
/// While there is a front, a quorum has to be there, and a commit goes to all of the front instead.
#[derive(Clone, Debug)]
pub struct WriteRule {
    front: Vec<DiskId>,
    /// Fast disks that get the main disks' commits too, and so can take over at once.
    standby: Vec<DiskId>,
    reaches_main_disks: bool,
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
        let main = self.active.iter().chain(former).chain(coming).filter(|_| self.reaches_main_disks);
        main.chain(if self.front.is_empty() { &self.standby } else { &self.front }).copied()
    }

    pub fn on_the_main_disks(self) -> WriteRule {
        WriteRule { front: Vec::new(), reaches_main_disks: true, ..self }
    }

    pub fn with_the_main_disks_learning(self) -> WriteRule {
        WriteRule { reaches_main_disks: true, ..self }
    }

    /// Empty if the main disks take the commits.
    pub fn front(&self) -> &[DiskId] {
        &self.front
    }

    pub fn is_on_standby(&self, disk: DiskId) -> bool {
        self.front.is_empty() && self.standby.contains(&disk)
    }

    /// Whether a commit counts that these disks have.
    pub fn acknowledges(&self, has_it: impl Fn(DiskId) -> bool) -> bool {
        if self.front.is_empty() { self.is_met(has_it) } else { self.front.iter().all(|&disk| has_it(disk)) }
    }

    /// Whether these disks could make a commit, if need be with a smaller front.
    pub fn can_commit(&self, writable: impl Fn(DiskId) -> bool) -> bool {
        self.is_met(&writable) && (self.front.is_empty() || self.front.iter().any(|&disk| writable(disk)))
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
