//! A pool on simulated disks.

use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::code::{CodeSpec, Kind};
use crate::disk::Location;
use crate::disk::sim::Machine;
use crate::fs::{self, Fs, Mode, Options};
use crate::jobs::{Job, JobError, Pace, Step, Tally};
use crate::pool::{Discovery, Env, Limits};

/// Segments of about 64 KiB, so that a few files exercise everything.
const MEMORY: usize = 256 << 10;

const CODES: [(Kind, usize, usize); 12] = [
    (Kind::Rs, 1, 1),
    (Kind::Rs, 2, 1),
    (Kind::Rs, 3, 2),
    (Kind::Miser, 2, 2),
    (Kind::Miser, 3, 3),
    (Kind::Clay, 4, 2),
    (Kind::Permutation, 2, 2),
    (Kind::Grouped, 4, 2),
    (Kind::Transfer, 3, 2),
    (Kind::Aligned, 3, 2),
    (Kind::Approximate, 3, 2),
    (Kind::Cooperative, 2, 3),
];

pub fn random_code(rng: &mut Rng) -> CodeSpec {
    let (kind, data, parity) = CODES[rng.usize(..CODES.len())];
    CodeSpec::design(kind, data, parity, None).unwrap()
}

pub struct Rig {
    pub machine: Machine,
    pub env: Arc<Env>,
}

impl Rig {
    /// Makes a pool, and closes it.
    pub fn new(seed: u64, code: CodeSpec, disks: usize) -> Rig {
        super::CLOCK.set(Some(1_000_000));
        let machine = Machine::new(seed);
        let rig = Rig {
            env: Arc::new(Env {
                locator: Arc::new(machine.clone()),
                threaded: false,
                rng: Mutex::new(Rng::with_seed(seed)),
                limits: Limits::FORMAT_1,
            }),
            machine,
        };
        fs::format(&rig.env, &(0..disks).map(Rig::location).collect::<Vec<_>>(), code, (0, 0))
            .unwrap()
            .close()
            .unwrap();
        rig
    }

    pub fn location(index: usize) -> Location {
        Location::from(Path::new(&format!("/disk{index}")))
    }

    pub fn locations(&self) -> Vec<Location> {
        self.machine.0.lock().disks.keys().cloned().collect()
    }

    /// Opens the pool, naming every disk that it ever had.
    pub fn open(&self, mode: Mode) -> Result<Arc<Fs>, String> {
        let discovery = Discovery::new(&self.env, &self.locations()).map_err(|error| error.to_string())?;
        Fs::open(discovery, Options { memory: MEMORY, ..Options::new(mode) })
            .map_err(|error| error.to_string())
    }
}

pub fn finish(fs: &Fs, mut job: impl Job) -> Result<Tally, JobError> {
    let mut tally = Tally::default();
    while job.step(fs, Pace::Full, &mut tally)? == Step::More {}
    Ok(tally)
}
