//! What the tree holds about the pool as a whole.

use serde::{Deserialize, Serialize};

use crate::code::{CodeSpec, Kind};
use crate::pool::{Feature, History, Majority, Membership, Required, Rules, WriteRule};
use crate::segment::SegmentId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// The code of new segments.
    pub code: CodeSpec,
    pub membership: Membership,
    pub history: History,
    pub agenda: Agenda,
}

impl Settings {
    /// What a program must know to read these settings, and the segments that are written under them.
    pub fn features(&self) -> Required {
        let less = if self.code.kind == Kind::Less { Some(Feature::Less) } else { None };
        let rules =
            if self.membership.rules != Rules::default() { Some(Feature::PlacementRules) } else { None };
        let fast = self.membership.uses_fast_disks().then(|| Feature::FastDisks.with_those_it_brings());
        less.into_iter().chain(rules).chain(fast.into_iter().flatten()).collect()
    }

    pub fn write_rule(&self, majority: Majority) -> WriteRule {
        self.membership.write_rule(self.code.data.into(), majority)
    }
}

/// Work that goes on after a restart. Repairs need no entry: the segments say what they lack.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Agenda {
    pub scrub: Option<ScrubProgress>,
    pub last_scrub: Option<ScrubSummary>,
    /// Segments in another code are to be rewritten.
    pub convert: bool,
    /// Shards are to be moved from fuller disks to emptier ones.
    pub rebalance: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubProgress {
    /// Segments before this one have been checked.
    pub next: SegmentId,
    pub so_far: ScrubSummary,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubSummary {
    /// Seconds since 1970.
    pub finished: i64,
    pub bytes_checked: u64,
    pub errors_found: u64,
    pub errors_repaired: u64,
}
