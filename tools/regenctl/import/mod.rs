//! `regenctl import`: copying or moving folders into a mounted pool.
//!
//! It keeps no journal. A file has its name in the pool only once it is whole, nothing there is ever overwritten, and a
//! source goes only after it has been compared with a durable copy. So any run goes on from whatever another has left.

mod attributes;
mod checks;
mod content;
mod folders;
mod node;
mod placing;
mod release;
mod report;
mod schedule;
mod survey;
mod tree;
mod vital;

use anyhow::{Result, bail};
use regenfs::internal::{Done, Location, Request, Target};

use crate::cli::Import;
use crate::output::{Output, UNEXPECTED};
use report::Report;
use schedule::Scheduler;
use tree::Trees;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Copy,
    Move,
}

/// The daemon of the pool that this path is in.
#[derive(Clone)]
pub struct Daemon(Location);

impl Daemon {
    fn ask(&self, request: &Request) -> Result<Done> {
        Target::find(std::slice::from_ref(&self.0))?.ask(request, &mut |_| {})
    }

    fn commit(&self) -> Result<()> {
        match self.ask(&Request::Commit)? {
            Done::StillMounted(result) => result.map_err(anyhow::Error::msg),
            Done::Unmounted => bail!("the pool was unmounted"),
            _ => bail!(UNEXPECTED),
        }
    }
}

pub fn run(flags: &Import) -> Result<Output> {
    let manner = if flags.moves { Manner::Move } else { Manner::Copy };
    let checks::Checked { daemon, pool, sources, vital, lock: _lock } = checks::check(flags, manner)?;
    let (mut trees, mut report) = (Trees::new(pool, sources), Report::new(manner));
    let mut units = survey::survey(&mut trees, &vital, &mut report);
    let made = folders::make(&mut trees, &mut report)?;
    units.iter_mut().for_each(|unit| unit.names.retain(|name| made.has(name.folder)));
    units.retain(|unit| !unit.names.is_empty());

    let placed = Scheduler::new(&mut trees, &mut report, &daemon, manner).run(units);
    let finished = folders::finish(&mut trees, &made, &mut report);
    let result = placed.and(finished).and_then(|()| daemon.commit());
    if result.is_ok() && manner == Manner::Move {
        folders::remove_emptied(&mut trees, &made);
    }
    Ok(report.into_output(result))
}
