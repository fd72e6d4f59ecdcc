//! Telling a copy of a disk from a disk that was moved.
//!
//! Both have the label of a member and lie at a new path. But a copy has a twin, which is still at
//! the old one. The paths that a copy remembers are then the original's, and must not be followed.

use std::fmt;
use std::sync::Arc;

use super::{DiskId, Env, Label, Pool, PoolId, Seen, examine_all};
use crate::crypto::PoolKey;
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

/// Another directory with the label of a disk that was sighted.
pub struct Twin {
    pub sighting: Sighting,
    pub label: Label,
    pub seen: Seen,
}

impl Twin {
    pub fn copied(&self) -> Copied {
        Copied { copy: self.sighting.found.clone(), original: self.seen.location.clone() }
    }
}

/// The twins that are at the remembered paths of `sightings`. With a `key`, only a label that it has signed makes one.
pub fn find_twins(
    env: &Arc<Env>,
    pool: PoolId,
    key: Option<&PoolKey>,
    mut sightings: Vec<Sighting>,
) -> Vec<Twin> {
    sightings.retain(|sighting| sighting.found != sighting.remembered);
    let remembered: Vec<Location> = sightings.iter().map(|sighting| sighting.remembered.clone()).collect();
    let twins = sightings.into_iter().zip(examine_all(env, &remembered, 0)).filter_map(|(sighting, seen)| {
        // A bind mount shows one directory at two paths.
        let seen = seen.ok().filter(|seen| seen.space.place != sighting.space.place)?;
        let label = seen.believed(key).filter(|label| (label.pool, label.disk) == (pool, sighting.disk))?;
        Some(Twin { sighting, label, seen })
    });
    twins.collect()
}

/// The first of `sightings` whose twin is still at its remembered path.
pub fn find_copy(pool: &Pool, sightings: Vec<Sighting>) -> Option<Copied> {
    find_twins(&pool.env, pool.id, pool.key.as_deref(), sightings).first().map(Twin::copied)
}
