//! Telling a copy of a disk from a disk that was moved.
//!
//! Both have the label of a member and lie at a new path. But a copy has a twin, which is still at
//! the old one. The paths that a copy remembers are then the original's, and must not be followed.

use std::fmt;
use std::sync::Arc;

use super::{DiskId, Env, PoolId, examine_all};
use crate::disk::{Location, Space};

/// A disk where it was found, and where the pool last saw it or the link that it went by.
pub struct Sighting {
    pub disk: DiskId,
    pub found: Location,
    pub space: Space,
    pub remembered: Location,
}

#[derive(Clone, Debug)]
pub struct Copied {
    pub copy: Location,
    pub original: Location,
}

impl fmt::Display for Copied {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} is a copy of {}, so only the disks that were named are used", self.copy, self.original)
    }
}

/// The first of `sightings` whose twin is still at its remembered path.
pub fn find_copy(env: &Arc<Env>, pool: PoolId, mut sightings: Vec<Sighting>) -> Option<Copied> {
    sightings.retain(|sighting| sighting.found != sighting.remembered);
    let remembered: Vec<Location> = sightings.iter().map(|sighting| sighting.remembered.clone()).collect();
    sightings.into_iter().zip(examine_all(env, &remembered, 0)).find_map(|(sighting, twin)| {
        // A bind mount shows one directory at two paths.
        let twin = twin.ok().filter(|twin| twin.space.place != sighting.space.place)?;
        twin.label().filter(|label| (label.pool, label.disk) == (pool, sighting.disk))?;
        Some(Copied { copy: sighting.found, original: twin.location })
    })
}
