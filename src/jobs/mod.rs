//! Work on a pool as a whole: rebuild, scrub, compaction, conversion,
//! rebalancing and extraction, and the watch over its disks.
//!
//! A job goes in small steps, each of which leaves the pool consistent. What a
//! job has done is in the tree, so it goes on after a crash from where it was.

mod balance;
mod census;
mod chores;
mod damage_report;
mod drain;
mod exposure;
mod extract;
mod extraction;
pub mod fast;
mod forecast;
mod inventory;
mod losses;
mod members;
mod mend;
mod offline;
mod outcome;
mod pipeline;
mod plan;
mod probe;
mod read_back;
mod rebalance;
mod rebuild;
mod recheck;
mod rewrite;
mod rules;
mod runner;
mod scrub;
mod scrub_metadata;
mod scrub_missed;
mod spare;
mod targets;
mod wake;
mod watch;

use serde::{Deserialize, Serialize};

use crate::quorum::{BlankError, OpenPool};
use crate::store::{Store, StoreError};
pub use census::Census;
pub use damage_report::DamageReport;
pub use drain::{Drain, hand_over_if_idle};
pub use exposure::Exposure;
pub use extract::Extract;
pub use forecast::{Forecast, Forecaster};
pub use inventory::{doubt_listings, take_inventory};
pub use members::{add, convert, find_member, remove, replace};
pub use offline::{Writing, bring_online, take_offline};
pub use plan::Policy;
pub use probe::{blank_members, is_only_a_mount_point, look_now, readmit_unwritable};
pub use read_back::read_back;
pub use rebalance::Rebalance;
pub use rebuild::Rebuild;
pub use recheck::recheck_suspects;
pub use rewrite::{Compact, Convert, Recompress};
pub use rules::{Inheritable, Setting, set};
pub use runner::{Ending, JobState, JobView, Runner, Ticket};
pub use scrub::Scrub;
pub use spare::{is_domain_out, lost_members, reinstate, vacate};
pub use watch::Watch;

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Drain,
    Rebuild,
    Extract,
    Compact,
    Convert,
    Recompress,
    Rebalance,
    Scrub,
    /// It is not the runner's, but goes at the pace of its stream.
    Receive,
}

crate::base::text::display_in_lowercase!(JobKind, JobState);

/// What a job has done, counted from the shard I/O that really happened.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    /// Progress, in bytes of the job's own measure.
    pub done: u64,
    pub total: u64,
    pub bytes_read: u64,
    pub read_requests: u64,
    pub bytes_transferred: u64,
    pub bytes_written: u64,
    /// `k` shards for each segment rebuilt.
    pub reed_solomon_bytes: u64,
    pub bytes_checked: u64,
    pub errors_found: u64,
    pub errors_repaired: u64,
    /// Whether dead space was left, because a disk is away and rewriting would lower protection.
    #[serde(default)]
    pub postponed: bool,
    /// Paths that `extract` could save only in part.
    pub partial_files: Vec<String>,
}

impl Tally {
    fn add_traffic(&mut self, more: &Tally) {
        self.bytes_read += more.bytes_read;
        self.read_requests += more.read_requests;
        self.bytes_transferred += more.bytes_transferred;
        self.bytes_written += more.bytes_written;
        self.reed_solomon_bytes += more.reed_solomon_bytes;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    More,
    Finished,
}

/// How hard a step may work.
#[derive(Clone, Copy)]
pub enum Pace<'a> {
    /// One segment, because files are in use or a rate is set.
    Gentle,
    /// Segments side by side, for as long as this says yes when it is told the progress.
    Full(&'a dyn Fn(&Tally) -> bool),
}

impl Pace<'_> {
    fn goes_on(self, tally: &Tally) -> bool {
        matches!(self, Pace::Full(goes_on) if goes_on(tally))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Blank(#[from] BlankError),
    /// The text names the cause and the next step.
    #[error("{0}")]
    Refused(String),
}

pub trait Job: Send {
    fn kind(&self) -> JobKind;

    fn step(&mut self, open: &OpenPool, pace: Pace, tally: &mut Tally) -> Result<Step, JobError>;

    /// Whether it changes them, and so has to wait for a drain.
    fn needs_the_main_disks(&self) -> bool {
        self.kind() != JobKind::Extract
    }

    /// Takes the job off the pool's agenda, so that it does not resume.
    fn cancel(&mut self, _store: &Store) {}
}

/// A job holds all that it reads of a segment, which may have been written on a larger machine.
fn check_memory_for(store: &Store, kind: JobKind, bytes: usize) -> Result<(), JobError> {
    store.space.memory_lacking_for(bytes).map_or(Ok(()), |needed| {
        refuse(format!("this pool's segments are so large that a {kind} needs {} of memory; give the machine or the control group that much, and run it again", crate::base::text::size(needed)))
    })
}

pub fn refuse<T>(why: String) -> Result<T, JobError> {
    Err(JobError::Refused(why))
}
