//! Fast disks, and the *front*: those of them that take the commits in place of the main disks.
//!
//! docs/crash-safety.md has the argument for why there is still one history.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{DiskId, Epoch, Position};

pub const MAX_FAST_COPIES: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FastRules {
    /// How many disks a front has.
    pub copies: u8,
    /// The seconds for which a change may stay on it alone.
    pub drain_after: u32,
    pub front: Option<Front>,
}

impl Default for FastRules {
    fn default() -> FastRules {
        FastRules { copies: 2, drain_after: 6 * 3600, front: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Front {
    /// Each has every commit and every new segment. They only get fewer.
    pub disks: Vec<DiskId>,
    /// A commit that they and the main disks had when they took over.
    pub after: Position,
    /// When that was, and when they took the first change to a file. In seconds since 1970.
    pub since: i64,
    pub undrained_since: Option<i64>,
}

/// A label's word that the commits of an epoch begin on a front.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    pub epoch: Epoch,
    pub front: Front,
}

/// What labels have with the feature.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FastNote {
    pub members: Vec<DiskId>,
    pub announced: Option<Announcement>,
}

/// Whether the fast disks that were found rule out a commit after the tree that was read.
#[derive(Clone, Debug, Default)]
pub struct Hearing {
    /// Each may have such a commit.
    fronts: Vec<Front>,
    /// The last commit of each fast disk whose log could be read to its end.
    witnesses: BTreeMap<DiskId, Position>,
}

impl Hearing {
    pub fn of(front: Option<&Front>) -> Hearing {
        Hearing { fronts: Vec::from_iter(front.cloned()), witnesses: BTreeMap::new() }
    }

    /// An announcement is outdated by any commit of its epoch or of a later one, such as `head`.
    pub fn read(&mut self, note: &FastNote, head: Position) {
        let later = note.announced.iter().filter(|announced| announced.epoch.number > head.epoch.number);
        self.fronts.extend(later.map(|announced| announced.front.clone()));
    }

    pub fn witness(&mut self, disk: DiskId, last: Position) {
        self.witnesses.insert(disk, last);
    }

    /// A front of which no disk has been heard.
    pub fn unheard(&self) -> Option<&Front> {
        let is_heard =
            |front: &Front| front.disks.iter().any(|disk| self.witnesses.get(disk) >= Some(&front.after));
        self.fronts.iter().find(|front| !is_heard(front))
    }
}
