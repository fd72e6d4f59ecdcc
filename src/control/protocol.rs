//! The messages, each one line of JSON. They are private to one version of
//! regenfs; scripts use `regenctl --json`.

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Status;
use crate::code::Kind;
use crate::disk::Location;
use crate::jobs::{JobView, Tally};
use crate::segment::Minimize;

pub const MAX_REQUEST: u64 = 1 << 20;
/// Room for the paths of millions of damaged files.
pub const MAX_REPLY: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct JobOptions {
    /// Bytes read per second.
    pub rate: Option<u64>,
    pub no_wait: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Identify,
    Status,
    Scrub {
        check: bool,
        job: JobOptions,
    },
    Rebuild {
        disks: Vec<Location>,
        onto: Vec<Location>,
        minimize: Minimize,
        job: JobOptions,
    },
    Compact {
        job: JobOptions,
    },
    Add {
        disks: Vec<Location>,
        spare: bool,
        job: JobOptions,
    },
    Remove {
        disks: Vec<Location>,
        job: JobOptions,
    },
    /// Without a `code`, the one that `auto` takes.
    Convert {
        data: Option<usize>,
        parity: Option<usize>,
        code: Option<Kind>,
        helpers: Option<usize>,
        job: JobOptions,
    },
    Extract {
        to: Location,
        job: JobOptions,
    },
    Pause,
    Resume,
    Cancel,
    /// Answered once the daemon has made its last commit.
    AwaitClose,
}

impl Request {
    /// Whether it may change the pool.
    pub fn writes(&self) -> bool {
        use Request::*;
        !matches!(
            self,
            Identify | Status | Scrub { check: true, .. } | Extract { .. } | Pause | Resume | AwaitClose
        )
    }

    pub fn job(&self) -> Option<JobOptions> {
        use Request::*;
        match self {
            Scrub { job, .. } | Rebuild { job, .. } | Compact { job } | Add { job, .. } => Some(*job),
            Remove { job, .. } | Convert { job, .. } | Extract { job, .. } => Some(*job),
            Identify | Status | Pause | Resume | Cancel | AwaitClose => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    /// `None` for a command that has the pool open.
    pub mountpoint: Option<Location>,
    pub disks: Vec<Location>,
    /// It is about to let go of the disks.
    pub closing: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobReport {
    /// False if the job was only started.
    pub finished: bool,
    pub tally: Tally,
    pub lost_files: Vec<String>,
    pub before: Status,
    pub status: Status,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Done {
    Identity(Identity),
    Status(Box<Status>),
    Job(Box<JobReport>),
    /// The jobs that were paused, resumed or cancelled.
    Jobs(Vec<JobView>),
    Closed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Progress(JobView),
    Final(Result<Done, String>),
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

/// Reads one message of at most `limit` bytes.
pub fn receive<T: DeserializeOwned>(from: &mut impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    from.take(limit).read_until(b'\n', &mut line)?;
    if line.last() != Some(&b'\n') {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}
