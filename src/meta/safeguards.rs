//! What keeps a slip from costing history or secrecy. It is part of the disk format, with the feature `safeguards`.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// A hash of one name of a replica, such as a disk's path with its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PlaceId([u8; 16]);

impl PlaceId {
    pub fn of(name: &str) -> PlaceId {
        PlaceId(xxhash_rust::xxh3::xxh3_128(name.as_bytes()).to_le_bytes())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Safeguards {
    /// When the schedule was made tighter, in seconds since 1970. For a day from then, no snapshot expires.
    pub grace_since: Option<i64>,
    /// Where encrypted replicas were. Nothing is sent there in the clear.
    pub encrypted_places: BTreeSet<PlaceId>,
}

impl Safeguards {
    /// That is 256 replicas with 256 names each, and a sixteenth of what an op may have.
    pub const MAX_PLACES: usize = 1 << 16;

    pub fn are_in_use(&self) -> bool {
        *self != Safeguards::default()
    }
}
