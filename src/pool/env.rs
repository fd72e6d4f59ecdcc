//! What a pool runs on: real disks, threads, randomness and limits, or the simulator's.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::clock::Clock;
use crate::base::machine;
use crate::base::workers::Workers;
use crate::disk::{Host, Locator};

/// The sizes at which a writer splits its work. Each lies well inside what every reader accepts.
/// The simulator makes them small, so that it reaches them all.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// One encoded op.
    pub op: usize,
    /// The ops of one journal record. A larger commit is written as a checkpoint.
    pub record: usize,
    /// A change that finds this many logged bytes uncommitted waits for their commit.
    pub log: usize,
    /// A new journal file is begun past this size.
    pub journal_file: u64,
    /// A checkpoint is written in parts of about this size, which bounds its memory.
    pub checkpoint_part: usize,
    /// A new epoch is begun after this many segment ids.
    pub segment_ids: u32,
    /// The old values of a deleted snapshot that one op merges, which bounds how long it holds the lock.
    pub merged: usize,
    /// A stream has a shorter range again, although it is shared. Sharing it could cost the receiver a commit.
    pub copied_from: u64,
    /// The blocks in a copy for reading. At most 256.
    pub chunk_blocks: usize,
    /// A tree has its checkpoints in columns once they would take this many ops. Older programs cannot read those.
    pub columns_from: u64,
    /// The rows in one op of columns.
    pub rows: usize,
}

impl Limits {
    pub const FORMAT_1: Limits = Limits {
        op: 16 << 20,
        record: 64 << 20,
        log: 8 << 20,
        journal_file: 16 << 20,
        checkpoint_part: 4 << 20,
        segment_ids: 1 << 30,
        merged: 2048,
        copied_from: 64 << 10,
        chunk_blocks: 256,
        columns_from: 300_000,
        rows: 2048,
    };

    /// A mount or a scrub holds several files of the log at once, so a machine with little `memory` writes shorter ones.
    fn for_machine(memory: u64) -> Limits {
        let most = (memory / 128).max(512 << 10);
        let usual = Limits::FORMAT_1;
        Limits {
            journal_file: usual.journal_file.min(2 * most),
            checkpoint_part: (usual.checkpoint_part as u64).min(most) as usize,
            ..usual
        }
    }

    /// The frames of one segment, beside those moves. None takes more than 10 bytes.
    pub fn frames(&self) -> usize {
        self.op / 48
    }

    /// One op of columns ends with the row that brings its text to this length.
    pub fn text_of_rows(&self) -> usize {
        self.op / 64
    }

    /// The moves in one `Relocate`. A reader counts each as 20 bytes, and none takes more than 24.
    pub fn moves(&self) -> usize {
        self.op / 32
    }
}

pub struct Env {
    pub locator: Arc<dyn Locator>,
    pub threaded: bool,
    /// Whether a disk may be judged by how long it takes. A run that is to replay cannot allow that.
    pub timed: bool,
    pub clock: Clock,
    /// What is assumed of a disk until it has been timed.
    pub syncs_slowly: bool,
    pub rng: Mutex<fastrand::Rng>,
    pub limits: Limits,
}

impl Env {
    pub fn host() -> Arc<Env> {
        let rng = Mutex::new(fastrand::Rng::with_seed(crate::base::random()));
        Arc::new(Env {
            locator: Arc::new(Host),
            threaded: true,
            timed: true,
            clock: Clock::Machine,
            syncs_slowly: false,
            rng,
            limits: Limits::for_machine(machine::memory()),
        })
    }

    pub fn workers(&self, name: &'static str, threads: usize) -> Workers {
        Workers::new(name, if self.threaded { threads } else { 0 })
    }
}
