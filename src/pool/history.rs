//! Places in a pool's commit history, and whether two histories can be one.
//!
//! Each writer starts an epoch. It first writes the epoch's number to the
//! labels of a quorum, so any later writer, whose quorum overlaps, takes a
//! higher one. The commit with the highest epoch and sequence number therefore
//! descends from every acknowledged commit, unless an epoch was forced.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Older epochs are forgotten, except forced ones.
const EPOCHS_KEPT: usize = 256;
/// Beyond this many, forced ones go too, so that a label stays short enough to be read.
const MAX_EPOCHS: usize = 16 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u32,
    /// Tells apart forced epochs that took the same number.
    pub nonce: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: Epoch,
    /// Counts commits across all epochs.
    pub sequence: u64,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:08x}-{:08x}-{:016x}", self.epoch.number, self.epoch.nonce, self.sequence)
    }
}

impl Position {
    pub fn parse(text: &str) -> Option<Position> {
        let (number, rest) = text.split_once('-')?;
        let (nonce, sequence) = rest.split_once('-')?;
        let epoch = Epoch {
            number: u32::from_str_radix(number, 16).ok()?,
            nonce: u32::from_str_radix(nonce, 16).ok()?,
        };
        Some(Position { epoch, sequence: u64::from_str_radix(sequence, 16).ok()? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EpochStart {
    pub epoch: Epoch,
    /// The commit that this epoch built on.
    pub after: Position,
    /// Whether it might write without a majority.
    pub forced: bool,
    /// Seconds since 1970, for messages only.
    pub time: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(Vec<EpochStart>);

impl History {
    pub fn push(&mut self, start: EpochStart) {
        self.0.push(start);
        if self.0.len() > EPOCHS_KEPT
            && let Some(oldest) = self.0[..self.0.len() - EPOCHS_KEPT].iter().position(|start| !start.forced)
        {
            self.0.remove(oldest);
        }
        self.0.drain(..self.0.len().saturating_sub(MAX_EPOCHS));
    }

    pub fn starts(&self) -> &[EpochStart] {
        &self.0
    }

    pub fn find(&self, epoch: Epoch) -> Option<&EpochStart> {
        self.0.iter().find(|start| start.epoch == epoch)
    }

    /// Whether `position` lies on this history, which has reached `head`.
    pub fn passes_through(&self, head: Position, position: Position) -> bool {
        let mut ends = self.0.iter().map(|start| start.after).chain([head]);
        ends.any(|end| end.epoch == position.epoch && position.sequence <= end.sequence)
    }

    /// Whether this history lacks a commit that was `acknowledged`, as only a copy of the pool or a forced epoch can.
    pub fn lacks(&self, head: Position, acknowledged: Position) -> bool {
        let window = &self.0[self.0.len().saturating_sub(EPOCHS_KEPT)..];
        let is_forgotten = window.len() == EPOCHS_KEPT && acknowledged.epoch < window[0].epoch;
        !is_forgotten && !self.passes_through(head, acknowledged)
    }

    /// Whether a disk with `other` as its history and `other_head` as its last
    /// commit may hold acknowledged changes that this history lacks.
    ///
    /// A disk off our path normally holds only the unacknowledged tail of a crash. That is
    /// certain unless either side forced an epoch since they parted, or is a copy of the other.
    pub fn conflicts_with(&self, head: Position, other: &History, other_head: Position) -> bool {
        let forced_only_in = |own: &History, rest: &History, up_to: Epoch| {
            own.0.iter().any(|start| start.forced && start.epoch <= up_to && rest.find(start.epoch).is_none())
        };
        // A number is promised to a quorum before it is used, so only a copy can use it again.
        let is_twin = |theirs: &EpochStart| {
            let clashes =
                |own: &EpochStart| own.epoch.number == theirs.epoch.number && own.epoch != theirs.epoch;
            theirs.epoch <= other_head.epoch && self.0.iter().any(clashes)
        };
        !self.passes_through(head, other_head)
            && (other.0.iter().rev().take(EPOCHS_KEPT).any(is_twin)
                || forced_only_in(self, other, head.epoch)
                || forced_only_in(other, self, other_head.epoch))
    }
}
