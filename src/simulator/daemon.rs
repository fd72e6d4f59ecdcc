//! The daemon's own timers, watch and runner of jobs, on a clock that the test turns.

use std::sync::Arc;
use std::time::Duration;

use super::mounted::Mounted;
use crate::control::Status;
use crate::jobs::{Exposure, Policy, Runner, Watch};
use crate::meta::Time;
use crate::quorum::OpenPool;
use crate::record::Record;
use crate::snapshots::{Reading, Timer};
use crate::store::Filler;

const STEPS_PER_SECOND: usize = 16;
const POLICY: Policy = Policy { spare_after: Duration::from_secs(10), ..Policy::DAEMON };

pub struct Daemon {
    open: Arc<OpenPool>,
    runner: Arc<Runner>,
    watch: Watch,
    schedule: Timer,
    filler: Filler,
    record: Record,
}

impl Daemon {
    pub fn start(fs: &Mounted) -> Daemon {
        let (open, runner) = (fs.open.clone(), Runner::start(fs.open.clone()));
        Daemon {
            watch: Watch::new(open.clone(), runner.clone()),
            runner,
            record: Record::open(&open, Some("/mnt".to_owned())),
            open,
            schedule: Timer::default(),
            filler: Filler::default(),
        }
    }

    pub fn serves(&self, fs: &Mounted) -> bool {
        Arc::ptr_eq(&self.open, &fs.open)
    }

    /// Lets `time` pass at once, and runs the timers and some `steps` of the jobs.
    pub fn tick(&mut self, time: Duration, steps: usize) {
        self.open.store().pool.env.clock.advance(time);
        self.watch.round(POLICY);
        self.open.tick();
        self.record.tick();
        self.runner.views().iter().for_each(|job| super::trace(format_args!("{job:?}")));
        self.runner.catch_up(steps);
        (0..steps).take_while(|_| self.filler.step(self.open.store())).for_each(drop);
    }

    pub fn hand_over(&self) {
        crate::jobs::hand_over_if_idle(&self.open, &self.runner);
    }

    pub fn wait(&mut self, seconds: u64) {
        (0..seconds).for_each(|_| self.tick(Duration::from_secs(1), STEPS_PER_SECOND));
    }

    /// Lets an hour of the simulated date pass, which is never set.
    pub fn keep_schedule(&mut self, fs: &Mounted) {
        Time::skip(3600);
        let date = Time::now().seconds;
        self.schedule.run(&fs.snapshots, Reading { date, uptime: Duration::from_secs(date as u64) });
    }

    pub fn status(&self) -> Status {
        Status::of(&self.open, &Exposure::of(&self.open), None, self.runner.views())
    }
}
