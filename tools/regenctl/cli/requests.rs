//! From the commands that run jobs to their requests.

use std::path::PathBuf;

use anyhow::Result;
use clap::error::ErrorKind;
use regenfs::internal::{JobOptions, Minimize, Request, Setting, Writing};

use super::{Goal, Inner, Job, Pool, PoolCommand, Shape, Subject, links, location, usage_error};

impl Job {
    fn with(self, request: impl FnOnce(JobOptions) -> Request) -> (Pool, Request) {
        (self.pool, request(JobOptions { rate: self.pacing.rate, no_wait: self.pacing.no_wait }))
    }
}

/// Ends the program if they do not go together.
pub fn check_settings(settings: &[Setting], disks: &[PathBuf]) {
    if settings.iter().any(|setting| matches!(setting, Setting::Domain(_)) == disks.is_empty()) {
        let why = "domain is a setting of disks, and needs --disk; the others are settings of the pool or a dataset, and take none";
        usage_error(ErrorKind::ArgumentConflict, why);
    }
    let clashes = |one: &&Setting| settings.iter().any(|other| other.key() == one.key() && other != *one);
    if let Some(twice) = settings.iter().find(clashes) {
        let hint =
            if matches!(twice, Setting::Snapshots(_)) { ", as in snapshots=hourly:24,daily:7" } else { "" };
        usage_error(
            ErrorKind::ArgumentConflict,
            &format!("{} is given twice; give it once{hint}", twice.key()),
        );
    }
}

impl PoolCommand {
    fn is_dry_run(&self) -> bool {
        use PoolCommand::{Add, Convert, Rebuild, Remove, Set};
        match self {
            Rebuild { trial, .. }
            | Add { trial, .. }
            | Set { trial, .. }
            | Remove { trial, .. }
            | Convert { trial, .. } => trial.dry_run,
            _ => false,
        }
    }

    pub fn into_request(self) -> Result<(Subject, Request)> {
        let (mut within, is_dry_run) = (Inner::default(), self.is_dry_run());
        let each = |paths: &[PathBuf]| paths.iter().map(|path| location(path)).collect::<Result<Vec<_>>>();
        let (pool, request) = match self {
            PoolCommand::Scrub { job, check, full } => job.with(|job| Request::Scrub { check, full, job }),
            PoolCommand::Rebuild { job, disks, onto, minimize, .. } => {
                if !disks.is_empty() && !onto.is_empty() && disks.len() != onto.len() {
                    usage_error(
                        ErrorKind::WrongNumberOfValues,
                        "--disk and --onto go in pairs; give each --disk its --onto",
                    );
                }
                let minimize =
                    if matches!(minimize, Goal::Read) { Minimize::Read } else { Minimize::Transfer };
                let links = links(if onto.is_empty() { &disks } else { &onto });
                let (disks, onto) = (each(&disks)?, each(&onto)?);
                job.with(|job| Request::Rebuild { disks, onto, links, minimize, job })
            }
            PoolCommand::Pause(pool) => (pool, Request::Pause),
            PoolCommand::Resume(pool) => (pool, Request::Resume),
            PoolCommand::Cancel(pool) => (pool, Request::Cancel),
            PoolCommand::Compact(job) => job.with(|job| Request::Compact { job }),
            PoolCommand::Drain { job, discard } => job.with(|job| Request::Drain { discard, job }),
            PoolCommand::Add { job, disks, fast, spare, domain, .. } => {
                let links = links(&disks);
                let disks = each(&disks)?;
                job.with(|job| {
                    if fast {
                        Request::AddFast { disks, links }
                    } else {
                        Request::Add { disks, links, spare, domain, job }
                    }
                })
            }
            PoolCommand::Set { pool: one, settings, disks, pacing, .. } => {
                check_settings(&settings, &disks);
                let (disks, (pool, inner)) = (each(&disks)?, one.split());
                within = inner;
                Job { pool, pacing }.with(|job| Request::Set { disks, settings, job })
            }
            PoolCommand::Rebalance(job) => job.with(|job| Request::Rebalance { job }),
            PoolCommand::Offline { pool, disks, force } => {
                let writing = if force { Writing::MayStop } else { Writing::MustGoOn };
                (pool, Request::Offline { disks: each(&disks)?, writing })
            }
            PoolCommand::Online { job, disks } => {
                let disks = each(&disks)?;
                job.with(|job| Request::Online { disks, job })
            }
            PoolCommand::Remove { job, disks, .. } => {
                let disks = each(&disks)?;
                job.with(|job| Request::Remove { disks, job })
            }
            PoolCommand::Convert {
                job,
                inner,
                same_code,
                shape: Shape { parity, data, code, helpers },
                ..
            } => {
                within = inner;
                job.with(|job| Request::Convert { data, parity, code: code.0, helpers, same_code, job })
            }
            PoolCommand::Extract { job, inner, to, snapshot } => {
                within = inner;
                let to = location(&to)?;
                job.with(|job| Request::Extract { to, snapshot, job })
            }
        };
        Ok((within.of(&pool)?, if is_dry_run { Request::Forecast(Box::new(request)) } else { request }))
    }
}
