//! One writer at a time, across machines.
//!
//! The writer rewrites a small object: often while it writes, and seldom while it is idle. Someone
//! who sees it unchanged for the term that it names takes it over, so no two clocks are ever
//! compared. Conditional writes make taking it atomic. Safety does not rest on the timing: every
//! write is followed by a look at who holds the lease.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::client::Client;
use super::record::{self, Conditions, LeaseRecord, TERMS};
use crate::disk::{Claim, Progress, Reason, UNREACHABLE};

const BUSY: RenewalPace = RenewalPace { renew_after: Duration::from_secs(4), term: TERMS[0] };
const IDLE: RenewalPace = RenewalPace { renew_after: Duration::from_secs(30), term: TERMS[1] };
/// A change is sent only this soon after a renewal, so that it arrives within the shortest term.
const FRESH_FOR: Duration = Duration::from_secs(15);
/// Some servers take no more than one write a second to a key.
const MIN_INTERVAL: Duration = Duration::from_millis(1100);
/// The time for a rival's claim to land where there are no conditional writes, and for a dead process's last requests.
const SETTLE: Duration = Duration::from_secs(1);
/// How long a change waits for a renewal. A drive gives up earlier on a server that is silent.
const RENEWED_WITHIN: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq)]
struct RenewalPace {
    renew_after: Duration,
    term: Duration,
}

/// What this process has learnt about a bucket. It outlives one attachment.
#[derive(Default)]
struct Knowledge {
    /// Another's record, and since when it has been seen unchanged.
    watched: Option<(LeaseRecord, Instant)>,
    has_warned: bool,
    /// The lease of ours that wrote last. An older one must not release it.
    latest: Weak<Lease>,
}

static KNOWN: Mutex<BTreeMap<String, Arc<Mutex<Knowledge>>>> = Mutex::new(BTreeMap::new());

#[derive(Clone)]
struct HeldLease {
    conditions: Conditions,
    tag: Option<String>,
    /// When the last renewal that succeeded was sent, and when the last of all ended.
    renewed: Instant,
    tried: Instant,
    pace: RenewalPace,
    /// Whether something was changed, or waits to be, since the last renewal.
    is_wanted: bool,
    /// Whether a write of it has failed that may yet land.
    is_in_doubt: bool,
    /// Why the last renewal failed, if it did.
    trouble: Option<(ErrorKind, String)>,
}

enum LeaseState {
    None,
    Held(HeldLease),
    Lost(Reason),
}

pub struct Lease {
    client: Client,
    /// Locked across each write of the lease object.
    known: Arc<Mutex<Knowledge>>,
    state: Mutex<LeaseState>,
    changed: Condvar,
}

/// Releases a lease when it is dropped.
struct Holding(Arc<Lease>);

fn lost(why: Reason) -> io::Error {
    io::Error::new(UNREACHABLE, why)
}

impl HeldLease {
    fn next_renewal(&self) -> Instant {
        let after = match (self.is_wanted, self.pace) {
            _ if self.trouble.is_some() => Duration::ZERO,
            (true, IDLE) => Duration::ZERO,
            (_, pace) => pace.renew_after,
        };
        (self.renewed + after).max(self.tried + MIN_INTERVAL)
    }
}

impl LeaseState {
    fn held(&mut self) -> io::Result<&mut HeldLease> {
        match self {
            LeaseState::Held(held) => Ok(held),
            LeaseState::Lost(why) => Err(lost(why.clone())),
            LeaseState::None => Err(lost(Reason::other("its lease is not held"))),
        }
    }
}

impl Lease {
    pub fn new(client: Client) -> Arc<Lease> {
        let known = KNOWN.lock().entry(client.server.address()).or_default().clone();
        Arc::new(Lease { client, known, state: Mutex::new(LeaseState::None), changed: Condvar::new() })
    }

    pub fn claim(self: &Arc<Self>, for_writing: bool) -> io::Result<Claim> {
        let mut known = self.known.lock();
        let found = LeaseRecord::read(&self.client)?;
        if let Some(record) = found.as_ref().map(|found| &found.record).filter(|record| record.is_anothers())
        {
            let (first, since) =
                known.watched.get_or_insert_with(|| (record.clone(), Instant::now())).clone();
            if first != *record {
                known.watched = Some((record.clone(), Instant::now()));
                return Ok(Claim::Held(record.holder.clone()));
            }
            if since.elapsed() < if record.holder_is_dead() { SETTLE } else { record.term() } {
                return Ok(Claim::Busy(record.holder.clone()));
            }
        }
        if !for_writing {
            return Ok(Claim::Taken(Box::new(())));
        }
        let renewed = Instant::now();
        let rival = || Ok(Claim::Busy("a program that has just started".to_owned()));
        let Some((conditions, tag)) = record::seize(&self.client, found)? else { return rival() };
        if conditions == Conditions::NotHonoured {
            if !std::mem::replace(&mut known.has_warned, true) {
                log::warn!(
                    "{}: the server does not honour conditional writes, so two machines that mount in the same second are not reliably kept apart",
                    self.client.server.address()
                );
            }
            std::thread::sleep(SETTLE);
            if !LeaseRecord::read(&self.client)?.is_some_and(|found| found.record.is_ours()) {
                return rival();
            }
        }
        let held = HeldLease {
            conditions,
            tag,
            renewed,
            tried: Instant::now(),
            pace: BUSY,
            is_wanted: false,
            is_in_doubt: false,
            trouble: None,
        };
        *self.state.lock() = LeaseState::Held(held);
        known.watched = None;
        known.latest = Arc::downgrade(self);
        drop(known);
        let holding = Holding(self.clone());
        let lease = self.clone();
        std::thread::Builder::new().name("lease".to_owned()).spawn(move || lease.keep())?;
        Ok(Claim::Taken(Box::new(holding)))
    }

    /// Renews it for as long as it is held.
    fn keep(&self) {
        let mut state = self.state.lock();
        while let Ok(held) = state.held() {
            let due = held.next_renewal();
            if Instant::now() < due {
                self.changed.wait_until(&mut state, due);
                continue;
            }
            let pace = if std::mem::take(&mut held.is_wanted) { BUSY } else { IDLE };
            let sent = Instant::now();
            let result = MutexGuard::unlocked(&mut state, || {
                self.rewrite(&self.known.lock(), LeaseRecord::ours(pace.term))
            });
            if let Ok(held) = state.held() {
                held.tried = Instant::now();
                match result {
                    Ok(tag) => {
                        *held = HeldLease {
                            tag,
                            renewed: sent,
                            pace,
                            trouble: None,
                            is_in_doubt: false,
                            ..held.clone()
                        }
                    }
                    // A server that fails every request for a while is as good as out.
                    Err(error) if error.kind() == ErrorKind::Other => {
                        held.trouble = Some((UNREACHABLE, error.to_string()))
                    }
                    Err(error) => held.trouble = Some((error.kind(), error.to_string())),
                }
            }
            self.changed.notify_all();
        }
    }

    fn lose(&self, why: Reason) -> io::Error {
        let error = lost(why.clone());
        if let held @ LeaseState::Held(_) = &mut *self.state.lock() {
            *held = LeaseState::Lost(why);
        }
        self.changed.notify_all();
        error
    }

    /// The entity tag of the record, if it is ours. Otherwise the lease is lost for good.
    pub fn confirm(&self) -> io::Result<Option<String>> {
        match LeaseRecord::read(&self.client)? {
            Some(found) if found.record.is_ours() => Ok(found.tag),
            Some(found) => Err(self.lose(Reason::TakenOver(found.record.holder))),
            None => Err(self.lose(Reason::other("its lease was deleted"))),
        }
    }

    /// Replaces our record, unless it has ceased to be ours.
    fn rewrite(&self, known: &Knowledge, record: LeaseRecord) -> io::Result<Option<String>> {
        let held = self.state.lock().held()?.clone();
        if !std::ptr::eq(known.latest.as_ptr(), self) {
            return Err(self.lose(Reason::other("its lease was taken afresh")));
        }
        let write = |tag: Option<String>| record.write(&self.client, held.conditions.on(tag.as_deref()));
        if held.conditions == Conditions::NotHonoured {
            return self.overwrite(&held, || write(None));
        }
        match write(held.tag.clone()) {
            // An earlier write of ours may have landed although its reply did not.
            Err(error) if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound) => {
                write(self.confirm()?)
            }
            result => result,
        }
    }

    /// Without conditions, only the clock says that no rival came between the look and the write.
    /// Within the term none can come. After it, one that does looks again after [`SETTLE`], and gives way to a write that has landed by then.
    fn overwrite(
        &self,
        held: &HeldLease,
        write: impl FnOnce() -> io::Result<Option<String>>,
    ) -> io::Result<Option<String>> {
        let run_out = || self.lose(Reason::other("its lease ran out"));
        let write = || {
            write().inspect_err(|error| {
                _ = self
                    .state
                    .lock()
                    .held()
                    .map(|held| held.is_in_doubt |= error.kind() != ErrorKind::StorageFull)
            })
        };
        let is_over = || held.renewed.elapsed() >= held.pace.term;
        self.confirm()?;
        if !is_over() {
            let tag = write()?;
            return if is_over() { Err(run_out()) } else { Ok(tag) };
        }
        // An earlier write of ours may have landed on a rival's, and hide that it was there.
        if held.is_in_doubt {
            return Err(run_out());
        }
        let looked = Instant::now();
        self.confirm()?;
        let tag = write()?;
        if looked.elapsed() >= SETTLE {
            return Err(run_out());
        }
        std::thread::sleep(SETTLE);
        self.confirm().map(|_| tag)
    }

    /// Waits until nobody can have taken the lease, nor will before a change that is sent now arrives.
    pub fn permit_change(&self) -> io::Result<()> {
        self.await_renewal(|held| {
            if !std::mem::replace(&mut held.is_wanted, true) {
                self.changed.notify_all();
            }
            held.renewed.elapsed() < FRESH_FOR
        })
    }

    /// Fails if the lease was held and is lost, or cannot be renewed. While that goes well, it costs nothing.
    pub fn check(&self) -> io::Result<()> {
        if matches!(*self.state.lock(), LeaseState::None) {
            return Ok(());
        }
        // A bucket that is over its quota takes no write, and can be read all the same.
        self.await_renewal(|held| {
            held.trouble.as_ref().is_none_or(|trouble| trouble.0 == ErrorKind::StorageFull)
        })
    }

    fn await_renewal(&self, mut will_do: impl FnMut(&mut HeldLease) -> bool) -> io::Result<()> {
        let started = Instant::now();
        let watched = Progress::current();
        let mut state = self.state.lock();
        loop {
            let held = state.held()?;
            if will_do(held) {
                return Ok(());
            }
            match (&held.trouble, &watched) {
                (Some((UNREACHABLE, why)), Some(watched)) => watched.note_trouble(why.clone()),
                (Some((kind, why)), _) if held.tried > started => {
                    return Err(io::Error::new(*kind, why.clone()));
                }
                (None, Some(watched)) if self.client.server.was_heard_within(POLL) => watched.note_alive(),
                _ => {}
            }
            if let Some(watched) = watched.as_ref()
                && self.client.server.may_be_crowded_out()
            {
                watched.note_alive();
            }
            if started.elapsed() > RENEWED_WITHIN
                || watched.as_ref().is_some_and(|watched| watched.is_abandoned())
            {
                return Err(lost(Reason::other("its lease cannot be renewed")));
            }
            self.changed.wait_for(&mut state, POLL);
        }
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        let known = self.0.known.lock();
        // If this fails, the next writer waits out the term.
        _ = self.0.rewrite(&known, LeaseRecord::released());
        *self.0.state.lock() = LeaseState::None;
        self.0.changed.notify_all();
    }
}
