//! What reading a segment cost, and what it showed of each shard.

use std::ops::{AddAssign, Range};

use crate::code::ShardSet;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes: u64,
    pub requests: u64,
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, more: Traffic) {
        self.bytes += more.bytes;
        self.requests += more.requests;
    }
}

/// A request that a disk answered with an error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReadError {
    /// What of the shard file was asked for.
    pub range: Range<u64>,
    pub of_medium: bool,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This many blocks were read, and are wrong or cut off.
    Blocks(usize),
    /// This many pass their checksums, and are not what the segment's key vouches for.
    Forged(usize),
    /// What its disk has computed of it is wrong. That says nothing against what is stored.
    WrongSum,
    NotThere,
    /// Nothing was read, so nothing is known.
    Error(ReadError),
}

#[derive(Debug, Default)]
pub struct Findings {
    pub traffic: Traffic,
    /// The bytes of that which disks have summed away before sending.
    pub spared: i64,
    /// With the number of the shard.
    pub faults: Vec<(usize, Fault)>,
    /// Shards that gave all that some request asked for, verified.
    pub answered: ShardSet,
    /// Shards whose disk went away under a request.
    pub silent: ShardSet,
    /// Whether shards contradict each other, so that nothing was made of them.
    pub is_undecided: bool,
}

impl Findings {
    pub fn transferred(&self) -> u64 {
        self.traffic.bytes.saturating_add_signed(-self.spared)
    }

    pub fn shards_with(&self, test: impl Fn(&Fault) -> bool) -> ShardSet {
        self.faults.iter().filter(|entry| test(&entry.1)).map(|entry| entry.0).collect()
    }

    pub fn with_errors(&self) -> ShardSet {
        self.shards_with(|fault| matches!(fault, Fault::Error(_)))
    }

    /// Whether what could not be had is explained by damage alone. A medium error is damage
    /// once it has lasted, which is when its shard is among the `damaged`.
    pub fn are_conclusive(&self, damaged: ShardSet) -> bool {
        let refused = self.shards_with(|fault| matches!(fault, Fault::Error(error) if !error.of_medium));
        self.silent.is_empty() && refused.is_empty() && damaged.includes(self.with_errors())
    }
}
