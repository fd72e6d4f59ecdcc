//! The rules that an admin sets for where shards go: spare space and failure domains.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::DiskId;
use crate::base::text;

pub const MAX_SPARE_SPACE: u8 = 16;
const MAX_NAME: usize = 255;

/// The name of disks that may be lost together, such as those of one enclosure.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Domain(String);

impl FromStr for Domain {
    type Err = String;
    fn from_str(typed: &str) -> Result<Domain, String> {
        let name = typed.trim();
        let is_odd = |c: char| c.is_control() || "=,\\".contains(c);
        if name.is_empty() || name.len() > MAX_NAME || name.contains(is_odd) {
            return Err(format!(
                "a domain's name has 1 to {MAX_NAME} bytes, and no comma, equals sign, backslash or control character"
            ));
        }
        Ok(Domain(name.to_owned()))
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&text::plain(self.0.as_bytes()))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    /// This many disks can be lost, and their shards still fit on the others.
    pub spare_space: u8,
    /// A disk without one is a domain of its own.
    pub domains: BTreeMap<DiskId, Domain>,
    /// Lost disks whose shards go into spare space. They are leaving, but stay members until
    /// they come back or another disk takes their place.
    pub vacated: BTreeSet<DiskId>,
}

impl Rules {
    /// How many more disks can be rebuilt into spare space.
    pub fn spare_left(&self) -> usize {
        usize::from(self.spare_space).saturating_sub(self.vacated.len())
    }

    pub fn groups(&self) -> Groups {
        let mut first_of = BTreeMap::new();
        Groups(
            self.domains
                .iter()
                .map(|(&disk, name)| (disk, *first_of.entry(name).or_insert(Group(disk))))
                .collect(),
        )
    }
}

/// A domain, named or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group(DiskId);

/// Which disks are lost together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Groups(BTreeMap<DiskId, Group>);

impl Groups {
    pub fn of(&self, disk: DiskId) -> Group {
        self.0.get(&disk).copied().unwrap_or(Group(disk))
    }

    /// Makes one group of those of two disks.
    pub fn join(&mut self, one: DiskId, other: DiskId) {
        let (kept, given_up) = (self.of(one), self.of(other));
        self.0.extend([(one, kept), (other, given_up)]);
        self.0.values_mut().filter(|group| **group == given_up).for_each(|group| *group = kept);
    }

    /// How many of `disks` each group has, the most first.
    pub fn sizes(&self, disks: impl IntoIterator<Item = DiskId>) -> Vec<usize> {
        domain_sizes(disks.into_iter().map(|disk| self.of(disk)))
    }

    /// The most of `disks` that are in one group.
    pub fn crowding(&self, disks: &[DiskId]) -> usize {
        self.sizes(disks.iter().copied()).first().copied().unwrap_or(0)
    }
}

/// How often each of `groups` occurs, the most first.
pub fn domain_sizes(groups: impl Iterator<Item = Group>) -> Vec<usize> {
    let mut groups: Vec<Group> = groups.collect();
    groups.sort_unstable();
    let mut sizes: Vec<usize> = groups.chunk_by(Group::eq).map(<[Group]>::len).collect();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    sizes
}

/// How many groups of these `sizes`, whichever they are, have no more than `margin` disks in all.
pub fn losable(sizes: &[usize], margin: usize) -> usize {
    sizes.iter().scan(margin, |left, size| left.checked_sub(*size).map(|rest| *left = rest)).count()
}
