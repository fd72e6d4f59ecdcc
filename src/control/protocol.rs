//! The messages, each one line of JSON. They are private to one version of
//! regenfs; scripts use `regenctl --json`. But `Identify` and `AwaitClose` keep their
//! form, since an upgraded `regenctl` must unmount what an older daemon serves.

use std::io::{self, BufRead, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{DatasetReply, DatasetRequest, KeyList, KeyRequest, SnapshotReply, SnapshotRequest, Status};
use crate::code::Kind;
use crate::disk::Location;
use crate::disk::network::Network;
use crate::fs::FsOptions;
use crate::jobs::{Forecast, JobView, Setting, Tally, Writing};
use crate::pool::{Domain, Event, Traffic};
use crate::segment::Minimize;
use crate::snapshots::{Claim, Progress};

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
    /// What these paths lead to for the daemon.
    Locate(Vec<Location>),
    /// What that request would cost.
    Costs(Box<Request>),
    /// What that request would come to. Nothing is changed.
    Forecast(Box<Request>),
    /// Those with higher numbers.
    Events(u64),
    Clear(Vec<Location>),
    /// Has these inodes read from the media.
    ReadBack(Vec<u64>),
    /// The path of the dataset that this one is in. Both are from the pool's root.
    Holding(Location),
    /// That request, for what lies at such a path.
    Within(Location, Box<Request>),
    Datasets(DatasetRequest),
    Status,
    Layout,
    Traffic,
    Scrub {
        check: bool,
        #[serde(default)]
        full: bool,
        job: JobOptions,
    },
    Rebuild {
        disks: Vec<Location>,
        onto: Vec<Location>,
        /// The names of new disks that have symlinks in them.
        links: Vec<Location>,
        minimize: Minimize,
        job: JobOptions,
    },
    Compact {
        job: JobOptions,
    },
    Add {
        disks: Vec<Location>,
        links: Vec<Location>,
        spare: bool,
        #[serde(default)]
        domain: Option<Domain>,
        job: JobOptions,
    },
    AddFast {
        disks: Vec<Location>,
        links: Vec<Location>,
    },
    Drain {
        discard: bool,
        job: JobOptions,
    },
    Set {
        disks: Vec<Location>,
        settings: Vec<Setting>,
        job: JobOptions,
    },
    Rebalance {
        job: JobOptions,
    },
    Offline {
        disks: Vec<Location>,
        writing: Writing,
    },
    Online {
        disks: Vec<Location>,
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
        /// Instead of all those.
        #[serde(default)]
        same_code: bool,
        job: JobOptions,
    },
    Extract {
        to: Location,
        #[serde(default)]
        snapshot: Option<String>,
        job: JobOptions,
    },
    Snapshots(SnapshotRequest),
    Keys(KeyRequest),
    Pause,
    Resume,
    Cancel,
    /// Ends a transfer that has to yield. A command that has the pool open for it answers once it has let go.
    Yield(Claim),
    Remount(Remount),
    /// Commits everything, if the mount is still there.
    Commit,
    /// Answered once the daemon has made its last commit.
    AwaitClose,
}

impl Request {
    /// Without its path.
    pub fn inner(&self) -> &Request {
        if let Request::Within(_, inner) = self { inner } else { self }
    }

    /// From the pool's root.
    pub fn path(&self) -> &[u8] {
        if let Request::Within(path, _) = self { path.as_bytes() } else { b"/" }
    }

    pub fn takes_a_dataset(&self) -> bool {
        match self.inner() {
            Request::Snapshots(request) => request.takes_a_dataset(),
            Request::Set { disks, .. } => disks.is_empty(),
            Request::Forecast(inner) => inner.takes_a_dataset(),
            Request::Convert { same_code, .. } => *same_code,
            other => matches!(other, Request::Datasets(_) | Request::Extract { .. }),
        }
    }

    /// Whether a daemon must know datasets to read it.
    pub fn needs_datasets(&self) -> bool {
        use SnapshotRequest::{Hold, PlanDeletion, Restore};
        matches!(
            self,
            Request::Within(..)
                | Request::Datasets(_)
                | Request::Snapshots(Hold { .. } | PlanDeletion(..) | Restore { .. })
        )
    }

    /// The same for fast disks.
    pub fn needs_fast_disks(&self) -> bool {
        match self.inner() {
            Request::Set { settings, .. } => settings.iter().any(Setting::is_of_fast_disks),
            other => matches!(other, Request::AddFast { .. } | Request::Drain { .. }),
        }
    }

    /// The same for the record, forecasts and reading back.
    pub fn needs_the_record(&self) -> bool {
        matches!(
            self.inner(),
            Request::Forecast(_) | Request::Events(_) | Request::Clear(_) | Request::ReadBack(_)
        )
    }

    /// Whether it may change the pool.
    pub fn writes(&self) -> bool {
        match self.inner() {
            Request::Datasets(request) => request.writes(),
            Request::Scrub { check, .. } => !check,
            Request::Extract { .. } => false,
            Request::Cancel | Request::Clear(_) | Request::ReadBack(_) => true,
            Request::Snapshots(request) => request.writes(),
            Request::Keys(request) => request.writes(),
            _ => self.job().is_some(),
        }
    }

    /// Whether it neither changes nor copies anything.
    pub fn only_reports(&self) -> bool {
        let copies = matches!(
            self.inner(),
            Request::Extract { .. }
                | Request::Forecast(_)
                | Request::Snapshots(
                    SnapshotRequest::Send(_)
                        | SnapshotRequest::Step { .. }
                        | SnapshotRequest::PlanDeletion(..)
                )
        );
        !self.writes() && !copies && !matches!(self, Request::Pause | Request::Resume | Request::Remount(_))
    }

    pub fn job(&self) -> Option<JobOptions> {
        use Request::*;
        match self {
            Scrub { job, .. } | Rebuild { job, .. } | Compact { job } | Add { job, .. } => Some(*job),
            Remove { job, .. } | Convert { job, .. } | Extract { job, .. } | Online { job, .. } => Some(*job),
            Set { job, .. } | Rebalance { job } | Drain { job, .. } => Some(*job),
            Offline { .. } | AddFast { .. } => Some(JobOptions::default()),
            Within(_, inner) => inner.job(),
            Holding(_) | Datasets(_) | Yield(_) | Forecast(_) | Events(_) | Clear(_) | ReadBack(_) => None,
            Identify | Locate(_) | Costs(_) | Status | Layout | Traffic | Pause | Resume | Cancel => None,
            Snapshots(_) | Keys(_) | Remount(_) | Commit | AwaitClose => None,
        }
    }

    /// Whether a command that has the pool open for itself serves it for no other.
    pub fn needs_the_pool(&self) -> bool {
        self.job().is_some()
            || matches!(
                self.inner(),
                Request::Snapshots(_) | Request::Datasets(_) | Request::Keys(_) | Request::Clear(_)
            )
    }

    /// The places outside the pool that it would write to.
    pub fn destinations(&self) -> &[Location] {
        match self.inner() {
            Request::Rebuild { onto, .. } => onto,
            Request::Forecast(inner) => inner.destinations(),
            Request::Add { disks, .. } | Request::AddFast { disks, .. } => disks,
            Request::Extract { to, .. } => std::slice::from_ref(to),
            _ => &[],
        }
    }
}

/// The options of a remount. What is `None` stays as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Remount {
    pub read_only: bool,
    pub force: Option<bool>,
    #[serde(rename = "habits")]
    pub fs_options: FsOptions,
    pub repair: Option<bool>,
    pub spare_after: Option<Duration>,
    pub on_event: Option<Location>,
    #[serde(default)]
    pub snapdir: Option<String>,
}

/// What a path leads to: the nearest of it and the folders above it that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    levels_up: usize,
    device: u64,
    inode: u64,
}

impl Place {
    pub fn of(location: &Location) -> Option<Place> {
        let network = Network::now();
        if location.is_url() {
            return None;
        }
        location.path().ancestors().enumerate().find_map(|(levels_up, folder)| {
            let found = network.ask(folder, Path::metadata)?.ok()?;
            Some(Place { levels_up, device: found.dev(), inode: found.ino() })
        })
    }
}

pub fn mount_namespace() -> Option<u64> {
    std::fs::metadata("/proc/self/ns/mnt").ok().map(|namespace| namespace.ino())
}

/// What it takes to mount the pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    pub mountpoint: Option<Location>,
    /// Where each disk is, and the symlink that it goes by.
    pub disks: Vec<(Location, Option<Location>)>,
    pub parity: usize,
    #[serde(default)]
    pub encrypted: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskTraffic {
    /// A successor has its predecessor's path, and not its counts.
    pub id: u32,
    pub path: String,
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    /// `None` for a command that has the pool open.
    pub mountpoint: Option<Location>,
    pub disks: Vec<Location>,
    /// It is about to let go of the disks.
    pub closing: bool,
    /// It was unmounted in the daemon's namespace, and lives on in another or for open files.
    #[serde(default)]
    pub detached: bool,
    #[serde(default)]
    pub mount_namespace: Option<u64>,
    #[serde(default)]
    pub encrypted: bool,
    /// Whether it knows [`Request::Costs`].
    #[serde(default)]
    pub tells_costs: bool,
    #[serde(default)]
    pub knows_datasets: bool,
    /// Whether it knows [`SnapshotRequest::Step`] and [`Request::Yield`].
    #[serde(default)]
    pub takes_steps: bool,
    #[serde(default)]
    pub knows_fast_disks: bool,
    #[serde(default)]
    pub keeps_a_record: bool,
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
    Places(Vec<Option<Place>>),
    Costs(Vec<String>),
    /// With the costs.
    Forecast(Forecast, Vec<String>),
    Events(Vec<Event>),
    Nothing,
    Holding(Location),
    Datasets(DatasetReply),
    Status(Box<Status>),
    Layout(Layout),
    /// With the time since the pool was opened.
    Traffic(Duration, Vec<DiskTraffic>),
    Job(Box<JobReport>),
    Snapshots(SnapshotReply),
    Keys(KeyList),
    /// The jobs that were paused, resumed or cancelled, or that have yielded.
    Jobs(Vec<JobView>),
    Remounted {
        memory: usize,
        warning: Option<String>,
    },
    /// With the outcome of the commit.
    StillMounted(Result<(), String>),
    Unmounted,
    Closed,
    /// With why some disk is not free.
    ClosedBut(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Progress(JobView),
    /// This many bytes of a stream follow the line.
    Chunk(u64, Progress),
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
