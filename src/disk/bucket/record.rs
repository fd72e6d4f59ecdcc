//! The lease object, and replacing it in whichever way the server honours.

use std::io::{self, ErrorKind};
use std::sync::LazyLock;
use std::time::Duration;

use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use super::client::{Client, Condition, UNFENCED};
use crate::base::{random, text};

pub const NAME: &str = "lease";
/// The terms that a holder may ask for. One that names none has the first.
pub const TERMS: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(60)];

static PROCESS: LazyLock<u64> = LazyLock::new(|| random().max(1));

/// Equal for processes that see each other's ids.
static ORIGIN: LazyLock<Option<String>> = LazyLock::new(|| {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{} {}", boot.trim(), std::fs::read_link("/proc/self/ns/pid").ok()?.display()))
});

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseRecord {
    /// Random for each process, and 0 once it has let go.
    process: u64,
    /// For people.
    pub holder: String,
    /// Random for each write.
    stamp: u64,
    /// In seconds.
    #[serde(default)]
    term: u64,
    #[serde(default)]
    origin: Option<String>,
    #[serde(default)]
    pid: i32,
}

/// A record as it was read.
#[derive(Clone)]
pub struct StoredRecord {
    pub record: LeaseRecord,
    pub tag: Option<String>,
}

/// How a server wants the entity tag in a conditional write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conditions {
    AsGiven,
    /// Ceph's gateway refuses the right tag if it is in quotes.
    Unquoted,
    NotHonoured,
}

impl Conditions {
    pub fn on(self, tag: Option<&str>) -> Condition {
        match (self, tag) {
            (Conditions::AsGiven, Some(tag)) => Condition::Tagged(tag.to_owned()),
            (Conditions::Unquoted, Some(tag)) => Condition::Tagged(tag.trim_matches('"').to_owned()),
            _ => Condition::None,
        }
    }
}

impl LeaseRecord {
    pub fn ours(term: Duration) -> LeaseRecord {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let pid = std::process::id();
        let holder = format!("process {pid} on {}", host.trim());
        LeaseRecord {
            process: *PROCESS,
            holder,
            stamp: random(),
            term: term.as_secs(),
            origin: ORIGIN.clone(),
            pid: pid as i32,
        }
    }

    pub fn released() -> LeaseRecord {
        LeaseRecord { process: 0, ..LeaseRecord::ours(TERMS[0]) }
    }

    /// One that cannot be parsed is nobody's, and expires like any other.
    pub fn read(client: &Client) -> io::Result<Option<StoredRecord>> {
        let object = match client.get(NAME, 0..4096) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            object => object?,
        };
        let unknown = || {
            let holder = "an unknown program".to_owned();
            LeaseRecord { process: u64::MAX, holder, stamp: 0, term: 0, origin: None, pid: 0 }
        };
        let mut record: LeaseRecord = serde_json::from_slice(&object.bytes).unwrap_or_else(|_| unknown());
        record.holder = text::plain(record.holder.as_bytes());
        Ok(Some(StoredRecord { record, tag: object.tag }))
    }

    /// Gives the new entity tag.
    pub fn write(&self, client: &Client, condition: Condition) -> io::Result<Option<String>> {
        client.put(NAME, serde_json::to_vec(self)?.into(), condition, UNFENCED)
    }

    pub fn is_ours(&self) -> bool {
        self.process == *PROCESS
    }

    pub fn is_anothers(&self) -> bool {
        self.process != 0 && !self.is_ours()
    }

    pub fn term(&self) -> Duration {
        Duration::from_secs(self.term).clamp(TERMS[0], TERMS[1])
    }

    /// Whether its holder ran beside this process, and has ended.
    pub fn holder_is_dead(&self) -> bool {
        let pid = if self.origin.is_some() && self.origin == *ORIGIN {
            Pid::from_raw(self.pid.max(0))
        } else {
            None
        };
        pid.is_some_and(|pid| rustix::process::test_kill_process(pid) == Err(rustix::io::Errno::SRCH))
    }
}

/// What came of a conditional write.
enum WriteOutcome {
    Taken(Option<String>),
    Refused,
    Unsupported,
}

fn try_write(client: &Client, condition: Condition) -> io::Result<WriteOutcome> {
    match LeaseRecord::ours(TERMS[0]).write(client, condition) {
        Ok(tag) => Ok(WriteOutcome::Taken(tag)),
        Err(error) if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound) => {
            Ok(WriteOutcome::Refused)
        }
        // Some say 400 for 501. If it is the write that they refuse, the plain one shows that.
        Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Other) => {
            Ok(WriteOutcome::Unsupported)
        }
        Err(error) => Err(error),
    }
}

/// Puts our record in the place of what was `found`, and learns on the way how the server takes conditions:
/// it must refuse a wrong one and accept the right one. `None` if a rival came first.
pub fn seize(
    client: &Client,
    mut found: Option<StoredRecord>,
) -> io::Result<Option<(Conditions, Option<String>)>> {
    const WRONG_TAG: &str = "\"00000000000000000000000000000000\"";
    let unhonoured = |tag| Ok(Some((Conditions::NotHonoured, tag)));
    if found.is_none() {
        if let WriteOutcome::Taken(_) = try_write(client, Condition::Absent)?
            && let WriteOutcome::Taken(tag) = try_write(client, Condition::Absent)?
        {
            return unhonoured(tag);
        }
        found = LeaseRecord::read(client)?;
        if found.as_ref().is_some_and(|found| found.record.is_anothers()) {
            return Ok(None);
        }
    }
    for conditions in [Conditions::AsGiven, Conditions::Unquoted] {
        let Some(tag) = found.as_ref().and_then(|found| found.tag.clone()) else { break };
        match try_write(client, conditions.on(Some(WRONG_TAG)))? {
            WriteOutcome::Taken(tag) => return unhonoured(tag),
            WriteOutcome::Unsupported => break,
            WriteOutcome::Refused => {}
        }
        match try_write(client, conditions.on(Some(&tag)))? {
            WriteOutcome::Taken(tag @ Some(_)) => return Ok(Some((conditions, tag))),
            WriteOutcome::Taken(None) => return unhonoured(None),
            WriteOutcome::Unsupported => break,
            WriteOutcome::Refused => {}
        }
        match LeaseRecord::read(client)? {
            Some(now) if found.as_ref().is_some_and(|found| found.record == now.record) => {}
            // It was taken, and only its repeat after a lost reply was refused.
            Some(now) if now.record.is_ours() => return Ok(Some((conditions, now.tag))),
            _ => return Ok(None),
        }
    }
    unhonoured(LeaseRecord::ours(TERMS[0]).write(client, Condition::None)?)
}
