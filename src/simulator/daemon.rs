//! A mounted pool with the daemon's own timers, watch and runner of jobs, on a clock that the test turns.

use std::sync::Arc;
use std::time::Duration;

use super::mounted::Mounted;
use crate::control::Status;
use crate::jobs::{Exposure, Policy, Runner, Watch};

const TICK: Duration = Duration::from_secs(1);
const STEPS_PER_TICK: usize = 16;
const POLICY: Policy = Policy { spare_after: Duration::from_secs(10), ..Policy::DAEMON };

pub struct Daemon {
    pub fs: Mounted,
    runner: Arc<Runner>,
    watch: Watch,
}

impl Daemon {
    pub fn start(fs: Mounted) -> Daemon {
        let runner = Runner::start(fs.open.clone());
        Daemon { watch: Watch::new(fs.open.clone(), runner.clone()), runner, fs }
    }

    /// Lets some seconds pass.
    pub fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.fs.store.pool.env.clock.advance(TICK);
            self.watch.round(POLICY);
            self.fs.open.tick();
            self.runner.views().iter().for_each(|job| super::trace(format_args!("{job:?}")));
            self.runner.catch_up(STEPS_PER_TICK);
        }
    }

    pub fn status(&self) -> Status {
        Status::of(&self.fs.open, &Exposure::of(&self.fs.open), None, self.runner.views())
    }
}
