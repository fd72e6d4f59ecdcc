//! Telling the admin of each change of health: in the log, and through `on_event`.

use std::io::Write;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use super::{DiskState, PoolState, Service, Status};
use crate::base::sync::Answer;
use crate::base::workers::Workers;
use crate::base::{children, text};

/// A hook that runs longer is killed, so that later events are not held up.
const HOOK_LIMIT: Duration = Duration::from_secs(60);
/// One that exits with this is run again, at intervals that double from the first to the second.
const TRY_AGAIN: i32 = 75;
const AGAIN_AFTER: [Duration; 2] = [Duration::from_secs(15), Duration::from_secs(3600)];
/// Working out the status takes a while in a large pool, and may use this share of the time.
const DUTY: u32 = 50;

/// What an event is a change of.
#[derive(PartialEq, Eq)]
struct PoolHealth {
    state: PoolState,
    can_lose: usize,
    stalled: bool,
    disks: Vec<(String, DiskState)>,
    troubles: Vec<String>,
}

pub struct Events {
    last: Option<PoolHealth>,
    not_before: Instant,
    hooks: Workers,
    /// Whether the last hook asks to be run again.
    outcome: Option<Answer<bool>>,
    retry_at: Option<Instant>,
    retry_after: Duration,
}

impl Events {
    pub fn new() -> Events {
        Events {
            last: None,
            not_before: Instant::now(),
            hooks: Workers::new("on-event", 1),
            outcome: None,
            retry_at: None,
            retry_after: AGAIN_AFTER[0],
        }
    }

    pub fn poll(&mut self, service: &Service) {
        let started = Instant::now();
        if started < self.not_before {
            return;
        }
        let status = service.status();
        self.not_before = started + started.elapsed() * DUTY;
        let health = PoolHealth {
            state: status.state,
            can_lose: status.can_lose,
            stalled: status.commit_stalled_seconds.is_some(),
            disks: status.disks.iter().map(|disk| (disk.path.clone(), disk.state)).collect(),
            troubles: status.troubles.iter().map(|trouble| trouble.key.clone()).collect(),
        };
        if service.store().log.is_closing() {
            return;
        }
        if self.last.as_ref() == Some(&health) {
            if self.is_time_to_retry() {
                self.start_hook(service, Some(status.state), status);
            }
            return;
        }
        self.retry_after = AGAIN_AFTER[0];
        // A pool that starts healthy is no news.
        let previous = self.last.replace(health).map(|last| last.state);
        if previous.is_none() && status.state == PoolState::Healthy && status.troubles.is_empty() {
            return;
        }
        let level = if status.state == PoolState::Healthy { log::Level::Info } else { log::Level::Warn };
        let next = status.next.as_ref().map_or(String::new(), |next| format!(". Next: {next}"));
        let stalled =
            if status.commit_stalled_seconds.is_some() { ", and its commits are stalled" } else { "" };
        log::log!(
            level,
            "the pool is {} and can lose {}{stalled}{next}",
            status.state,
            text::count(status.can_lose, "disk")
        );
        self.start_hook(service, previous, status);
    }

    fn is_time_to_retry(&mut self) -> bool {
        if self.outcome.take_if(|outcome| outcome.is_ready()).and_then(|outcome| outcome.take()) == Some(true)
        {
            self.retry_at = Some(Instant::now() + self.retry_after);
            self.retry_after = AGAIN_AFTER[1].min(2 * self.retry_after);
        }
        self.retry_at.is_some_and(|time| time <= Instant::now())
    }

    fn start_hook(&mut self, service: &Service, previous: Option<PoolState>, status: Status) {
        self.retry_at = None;
        let Some(program) = service.automation().on_event else { return };
        // A hook may send what it gets to anybody.
        let status = Status { key_file: None, ..status };
        self.outcome = Some(self.hooks.call(move || {
            let hook = program.clone();
            let exit = children::apart(move || run(hook.path(), &status, previous));
            match &exit {
                Ok(exit) if exit.success() => {}
                Ok(exit) => log::warn!("on_event={program} failed: {exit}"),
                Err(error) => log::warn!("on_event={program} failed: {error}"),
            }
            exit.is_ok_and(|exit| exit.code() == Some(TRY_AGAIN))
        }));
    }
}

fn run(program: &Path, status: &Status, previous: Option<PoolState>) -> std::io::Result<ExitStatus> {
    // A file and not a pipe, so that a hook which ignores its input holds nothing up.
    let mut input = std::fs::File::from(rustix::fs::memfd_create("status", rustix::fs::MemfdFlags::CLOEXEC)?);
    writeln!(input, "{}", serde_json::to_string(status)?)?;
    std::io::Seek::rewind(&mut input)?;
    let mut command = Command::new(program);
    crate::disk::SECRET_VARIABLES.iter().for_each(|name| _ = command.env_remove(name));
    let mut child = command
        .env("REGENFS_STATE", status.state.to_string())
        .env("REGENFS_PREVIOUS_STATE", previous.map_or(String::new(), |state| state.to_string()))
        .env("REGENFS_CAN_LOSE", status.can_lose.to_string())
        .env("REGENFS_COMMIT_STALLED", if status.commit_stalled_seconds.is_some() { "1" } else { "0" })
        .env("REGENFS_POOL", &status.pool)
        .env("REGENFS_MOUNTPOINT", status.mountpoint.as_deref().unwrap_or_default())
        .stdin(input)
        .stdout(Stdio::null())
        .spawn()?;
    let deadline = Instant::now() + HOOK_LIMIT;
    while child.try_wait()?.is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(20));
    }
    child.kill()?;
    child.wait()
}
