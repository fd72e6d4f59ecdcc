//! A pool on simulated disks.

use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::mounted::Mounted;
use crate::base::clock::Clock;
use crate::code::{CodeSpec, Kind};
use crate::crypto::{Cipher, Secret, Wrapper};
use crate::disk::Location;
use crate::disk::sim::{Machine, SimDisk};
use crate::jobs::{Job, JobError, Pace, Step, Tally};
use crate::pool::{Discovery, Env, Limits};
use crate::quorum::{self, Mode, NewKeys, NewRules, OpenPool, Options};
use crate::segment::Compression;

/// Segments of about 64 KiB, so that a few files exercise everything.
pub const MEMORY: usize = 256 << 10;

/// So small that a life reaches each of them many times.
pub const SMALL_LIMITS: Limits = Limits {
    op: 8 << 10,
    record: 6 << 10,
    log: 2 << 10,
    journal_file: 24 << 10,
    checkpoint_part: 6 << 10,
    segment_ids: 48,
    merged: 4,
    copied_from: 64,
    chunk_blocks: 3,
    columns_from: 24,
    rows: 7,
};

const CODES: [(Kind, usize, usize); 13] = [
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
    (Kind::Less, 3, 2),
];

pub fn random_code(rng: &mut Rng) -> CodeSpec {
    let (kind, data, parity) = CODES[rng.usize(..CODES.len())];
    CodeSpec::design(kind, data, parity, None).unwrap()
}

/// How a pool stores its data.
#[derive(Clone, Copy, Default)]
pub struct Storing {
    pub cipher: Option<Cipher>,
    pub compression: Compression,
}

impl Storing {
    pub const BOTH: Storing =
        Storing { cipher: Some(Cipher::Aes256Gcm), compression: Compression::Zstd(Some(1)) };

    pub fn by_seed(seed: u64) -> Storing {
        match seed % 7 {
            0..3 => Storing::default(),
            3 => Storing { cipher: None, ..Storing::BOTH },
            4 => Storing { cipher: Some(Cipher::ChaCha20Poly1305), compression: Compression::Off },
            _ => Storing::BOTH,
        }
    }
}

pub struct Rig {
    /// That of slot 0, if the pool is encrypted.
    pub secret: Option<Arc<Secret>>,
    pub machine: Machine,
    pub env: Arc<Env>,
}

impl Rig {
    /// Makes a pool, and closes it.
    pub fn new(seed: u64, code: CodeSpec, disks: usize) -> Rig {
        Rig::storing(seed, code, disks, Limits::FORMAT_1, Storing::default())
    }

    /// The seed also says whether it is encrypted and compressed.
    pub fn with_limits(seed: u64, code: CodeSpec, disks: usize, limits: Limits) -> Rig {
        Rig::storing(seed, code, disks, limits, Storing::by_seed(seed))
    }

    pub fn storing(seed: u64, code: CodeSpec, disks: usize, limits: Limits, storing: Storing) -> Rig {
        crate::crypto::simulate(seed);
        let secret = storing.cipher.map(|_| Arc::new(Secret::new_recovery_key()));
        let keys = storing.cipher.map(|cipher| NewKeys {
            cipher,
            slots: secret.iter().map(|secret| Wrapper::of(secret)).collect(),
        });
        crate::meta::Time::simulate();
        let machine = Machine::new(seed);
        let rng = Mutex::new(Rng::with_seed(seed));
        let env = Arc::new(Env {
            locator: Arc::new(machine.clone()),
            threaded: false,
            timed: false,
            clock: Clock::simulated(),
            syncs_slowly: !seed.is_multiple_of(3),
            rng,
            limits,
        });
        quorum::format(
            &env,
            &(0..disks).map(Rig::location).collect::<Vec<_>>(),
            code,
            &NewRules { keys, compression: storing.compression, ..Default::default() },
            (0, 0),
        )
        .unwrap()
        .store()
        .log
        .close()
        .unwrap();
        Rig { secret, machine, env }
    }

    /// The same disks, for a pool that runs on threads.
    pub fn threaded(&self) -> Rig {
        let rng = Mutex::new(self.env.rng.lock().fork());
        let env = Env {
            locator: self.env.locator.clone(),
            threaded: true,
            timed: false,
            clock: Clock::Machine,
            syncs_slowly: self.env.syncs_slowly,
            rng,
            limits: self.env.limits,
        };
        Rig { secret: self.secret.clone(), machine: self.machine.clone(), env: Arc::new(env) }
    }

    /// Another machine with these disks as a power cut leaves them, which no thread of this one can reach.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Rig {
        let machine = self.machine.copy();
        machine.0.lock().disks.values_mut().for_each(|disk| disk.cut_power(rng));
        let rng = Mutex::new(rng.fork());
        let env = Env {
            locator: Arc::new(machine.clone()),
            threaded: false,
            timed: false,
            clock: self.env.clock.clone(),
            syncs_slowly: self.env.syncs_slowly,
            rng,
            limits: self.env.limits,
        };
        Rig { secret: self.secret.clone(), machine, env: Arc::new(env) }
    }

    pub fn with_disk<T>(&self, location: &Location, action: impl FnOnce(&mut SimDisk) -> T) -> T {
        action(self.machine.0.lock().disks.get_mut(location).unwrap())
    }

    pub fn with_each_disk(&self, action: impl FnMut(&mut SimDisk)) {
        self.machine.0.lock().disks.values_mut().for_each(action);
    }

    pub fn is_dead(&self) -> bool {
        self.machine.0.lock().fuse == Some(0)
    }

    pub fn location(index: usize) -> Location {
        Location::from(Path::new(&format!("/disk{index}")))
    }

    pub fn locations(&self) -> Vec<Location> {
        self.machine.0.lock().disks.keys().cloned().collect()
    }

    /// Opens the pool, naming every disk that it ever had.
    pub fn open(&self, mode: Mode) -> Result<Mounted, String> {
        self.open_at(&self.locations(), mode)
    }

    pub fn open_at(&self, named: &[Location], mode: Mode) -> Result<Mounted, String> {
        self.open_with(named, Options { memory: Some(MEMORY), ..Options::new(mode) })
    }

    pub fn open_with_memory(&self, memory: usize) -> Result<Mounted, String> {
        self.open_with(&self.locations(), Options { memory: Some(memory), ..Options::new(Mode::ReadWrite) })
    }

    fn open_with(&self, named: &[Location], options: Options) -> Result<Mounted, String> {
        let mut discovery = Discovery::new(&self.env, named).map_err(|error| error.to_string())?;
        self.secret
            .iter()
            .try_for_each(|secret| discovery.unlock(secret))
            .map_err(|error| error.to_string())?;
        OpenPool::open(discovery, options).map(Mounted::new).map_err(|error| error.to_string())
    }
}

pub fn finish(fs: &Mounted, mut job: impl Job) -> Result<Tally, JobError> {
    let mut tally = Tally::default();
    let pace = Pace::Full(&|_| true);
    loop {
        // As the daemon's timer would, when segment ids run low.
        _ = fs.open.begin_writing();
        if job.step(&fs.open, pace, &mut tally)? == Step::Finished {
            return Ok(tally);
        }
    }
}
