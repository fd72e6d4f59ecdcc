//! One writer at a time, across machines.
//!
//! The writer rewrites a small object every few seconds. Someone who sees it
//! unchanged for a whole term takes it over, so no two clocks are ever compared.
//! Conditional writes make taking it atomic. Safety does not rest on the timing:
//! every write is followed by a look at who holds the lease.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use object_store::{PutMode, UpdateVersion};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::client::Client;
use crate::base::{random, text};
use crate::disk::{Claim, UNREACHABLE};

pub const NAME: &str = "lease";
const RENEW_EVERY: Duration = Duration::from_secs(4);
const TERM: Duration = Duration::from_secs(20);
/// Without conditional writes, a rival's claim is given this long to land.
const SETTLE: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Record {
    /// Random for each process, and 0 once it has let go.
    process: u64,
    /// For people.
    holder: String,
    /// Random for each write.
    stamp: u64,
}

static PROCESS: LazyLock<u64> = LazyLock::new(|| random().max(1));

/// What this process has learnt about a bucket. It outlives one attachment.
#[derive(Default)]
struct Knowledge {
    /// Another's record, and since when it has been seen unchanged.
    watched: Option<(Record, Instant)>,
    /// Whether the server honours conditional writes, once that has been tried.
    conditional: Option<bool>,
    /// The lease of ours that wrote last. An older one must not release it.
    latest: Weak<Lease>,
}

static KNOWN: Mutex<BTreeMap<String, Arc<Mutex<Knowledge>>>> = Mutex::new(BTreeMap::new());

#[derive(Clone)]
enum Tenure {
    None,
    /// Since the last renewal was sent, with the entity tag that it got.
    Held(Instant, Option<String>),
    Lost(String),
}

pub struct Lease {
    client: Arc<Client>,
    /// Locked across each write of the lease object.
    known: Arc<Mutex<Knowledge>>,
    tenure: Mutex<Tenure>,
}

/// Renews a lease while it lives, and releases it afterwards.
struct Holding {
    lease: Arc<Lease>,
    _keep_renewing: crossbeam_channel::Sender<()>,
}

fn lost(why: &str) -> io::Error {
    io::Error::new(UNREACHABLE, why.to_owned())
}

fn replacing(tag: Option<String>) -> PutMode {
    PutMode::Update(UpdateVersion { e_tag: tag, version: None })
}

impl Lease {
    pub fn new(client: Arc<Client>) -> Arc<Lease> {
        let known = KNOWN.lock().entry(client.address.clone()).or_default().clone();
        Arc::new(Lease { client, known, tenure: Mutex::new(Tenure::None) })
    }

    /// The record and its entity tag. One that cannot be parsed is nobody's, and expires like any other.
    fn read(&self) -> io::Result<Option<(Record, Option<String>)>> {
        let object = match self.client.get(NAME, 0..4096) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            object => object?,
        };
        let unknown = || Record { process: u64::MAX, holder: "an unknown program".to_owned(), stamp: 0 };
        let mut record: Record = serde_json::from_slice(&object.bytes).unwrap_or_else(|_| unknown());
        record.holder = text::plain(record.holder.as_bytes());
        Ok(Some((record, object.tag)))
    }

    fn write(&self, process: u64, mode: PutMode, known: &Knowledge) -> io::Result<Option<String>> {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let record = Record {
            process,
            holder: format!("process {} on {}", std::process::id(), host.trim()),
            stamp: random(),
        };
        self.client.put(
            NAME,
            serde_json::to_vec(&record)?.into(),
            if known.conditional == Some(false) { PutMode::Overwrite } else { mode },
        )
    }

    pub fn claim(self: &Arc<Self>, for_writing: bool) -> io::Result<Claim> {
        let mut known = self.known.lock();
        let found = self.read()?;
        if let Some((record, _)) = found.as_ref().filter(|found| ![0, *PROCESS].contains(&found.0.process)) {
            let (first, since) =
                known.watched.get_or_insert_with(|| (record.clone(), Instant::now())).clone();
            if first != *record {
                known.watched = Some((record.clone(), Instant::now()));
                return Ok(Claim::Held(record.holder.clone()));
            }
            if since.elapsed() < TERM {
                return Ok(Claim::Busy(record.holder.clone()));
            }
        }
        if !for_writing {
            return Ok(Claim::Taken(Box::new(())));
        }
        let mode = found
            .map_or(PutMode::Create, |(_, tag)| tag.map_or(PutMode::Overwrite, |tag| replacing(Some(tag))));
        let sent = Instant::now();
        match self.take(mode, &mut known) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Ok(Claim::Busy("a program that has just started".to_owned()));
            }
            tag => *self.tenure.lock() = Tenure::Held(sent, tag?),
        }
        (known.watched, known.latest) = (None, Arc::downgrade(self));
        let (_keep_renewing, stopped) = crossbeam_channel::bounded(0);
        let lease = self.clone();
        std::thread::Builder::new().name("lease".to_owned()).spawn(move || {
            while stopped.recv_timeout(RENEW_EVERY).is_err_and(|error| error.is_timeout()) {
                // A failure shows when the term runs out.
                _ = lease.renew();
            }
        })?;
        Ok(Claim::Taken(Box::new(Holding { lease: self.clone(), _keep_renewing })))
    }

    /// Writes our record. The first time, it also tries whether the server refuses writes whose conditions fail.
    fn take(&self, mode: PutMode, known: &mut Knowledge) -> io::Result<Option<String>> {
        let written = self.write(*PROCESS, mode, known);
        if known.conditional.is_none() {
            let refused = |mode| match self.write(*PROCESS, mode, known) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(true),
                Err(error) if error.kind() != ErrorKind::Unsupported => Err(error),
                _ => Ok(false),
            };
            let conditional = match &written {
                Ok(tag) => {
                    tag.is_some()
                        && refused(PutMode::Create)?
                        && refused(replacing(Some("\"0\"".to_owned())))?
                }
                Err(error) if error.kind() == ErrorKind::Unsupported => false,
                Err(_) => return written,
            };
            known.conditional = Some(conditional);
            if !conditional {
                log::warn!(
                    "{}: the server does not honour conditional writes, so two machines that mount in the same second are not reliably kept apart",
                    self.client.address
                );
                return self.take(PutMode::Overwrite, known);
            }
        }
        if known.conditional == Some(true) {
            return written;
        }
        written?;
        std::thread::sleep(SETTLE);
        self.read()?
            .filter(|found| found.0.process == *PROCESS)
            .map(|found| found.1)
            .ok_or(ErrorKind::AlreadyExists.into())
    }

    /// The entity tag of the record, if it is ours. Otherwise the lease is lost for good.
    fn confirm(&self) -> io::Result<Option<String>> {
        let why = match self.read()? {
            Some((record, tag)) if record.process == *PROCESS => return Ok(tag),
            Some((record, _)) => format!("its lease was taken over by {}", record.holder),
            None => "its lease was deleted".to_owned(),
        };
        *self.tenure.lock() = Tenure::Lost(why.clone());
        Err(lost(&why))
    }

    /// Replaces our record with one for `process`, unless it has ceased to be ours.
    fn rewrite(&self, process: u64, known: &Knowledge) -> io::Result<Option<String>> {
        let Tenure::Held(_, tag) = self.tenure.lock().clone() else {
            return Err(lost("its lease is not held"));
        };
        if !std::ptr::eq(known.latest.as_ptr(), self) {
            return Err(lost("its lease was taken afresh"));
        }
        match (known.conditional == Some(true)).then(|| self.write(process, replacing(tag), known)) {
            Some(Ok(tag)) => Ok(tag),
            Some(Err(error)) if !matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound) => {
                Err(error)
            }
            // An earlier write of ours may have landed although its reply did not.
            _ => self.write(process, replacing(self.confirm()?), known),
        }
    }

    fn renew(&self) -> io::Result<()> {
        let (known, sent) = (self.known.lock(), Instant::now());
        let tag = self.rewrite(*PROCESS, &known)?;
        if let held @ Tenure::Held(..) = &mut *self.tenure.lock() {
            *held = Tenure::Held(sent, tag);
        }
        Ok(())
    }

    /// Fails if the lease was held and no longer is.
    pub fn check_not_lost(&self) -> io::Result<()> {
        match &*self.tenure.lock() {
            Tenure::Held(renewed, _) if renewed.elapsed() >= TERM => Err(lost("its lease ran out")),
            Tenure::Lost(why) => Err(lost(why)),
            _ => Ok(()),
        }
    }

    /// Fails unless nobody can have taken the lease yet, going by our own clock.
    pub fn check_clock(&self) -> io::Result<()> {
        if matches!(*self.tenure.lock(), Tenure::None) {
            return Err(lost("its lease is not held"));
        }
        self.check_not_lost()
    }

    /// Fails unless the server says that the lease is ours.
    pub fn check_server(&self) -> io::Result<()> {
        self.confirm().map(drop)
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        let known = self.lease.known.lock();
        // If this fails, the next writer waits out the term.
        _ = self.lease.rewrite(0, &known);
        *self.lease.tenure.lock() = Tenure::None;
    }
}
