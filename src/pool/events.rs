//! Where every layer says what has happened. The module `record` keeps it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;

/// The optional feature, and its file in the folder of the log.
pub const EVENTS: &str = "events";
/// Nothing may ever come for them.
const MAX_WAITING: usize = 1024;
const MAX_TEXT: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Mount,
    Unmount,
    /// The last mount did not end, or an earlier release has had the pool.
    Gap,
    DiskLeft,
    DiskReturned,
    DiskOffline,
    DiskAdded,
    DiskRemoved,
    DiskErrors,
    DiskCleared,
    Drive,
    Pool,
    Job,
    JobFailed,
    Drain,
    Scrub,
    /// It has stopped, or found errors.
    ScrubFailed,
    Setting,
    Key,
    Snapshot,
    SnapshotExpired,
    Replication,
    ReplicationFailed,
    /// Of a later release.
    #[serde(other)]
    Other,
}

impl EventKind {
    /// Whether a sound pool has it every day. These must not crowd out the others.
    pub fn is_routine(self) -> bool {
        use EventKind::*;
        matches!(self, Mount | Unmount | Drain | Snapshot | SnapshotExpired | Replication)
    }
}

/// These fields are the JSON of `regenctl events`. Its texts are plain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Counts up through the pool's life, whatever the clock does.
    pub number: u64,
    pub time_unix: i64,
    pub kind: EventKind,
    pub disk: Option<String>,
    pub text: String,
}

#[derive(Default)]
pub struct Inbox {
    clock: Clock,
    waiting: Mutex<VecDeque<Event>>,
    /// Whether the labels had the feature when they were read, and whether they get it.
    pub was_labelled: AtomicBool,
    is_labelled: AtomicBool,
}

pub fn now_unix() -> i64 {
    Clock::Machine.date()
}

impl Inbox {
    pub fn new(clock: Clock) -> Inbox {
        Inbox { clock, ..Inbox::default() }
    }

    pub fn note(&self, kind: EventKind, text: String) {
        self.note_of(kind, None, text);
    }

    pub fn note_of(&self, kind: EventKind, disk: Option<String>, text: String) {
        let text = text[..text.floor_char_boundary(MAX_TEXT)].replace(char::is_control, " ");
        let mut waiting = self.waiting.lock();
        if waiting.len() == MAX_WAITING {
            waiting.pop_front();
        }
        waiting.push_back(Event { number: 0, time_unix: self.clock.date(), kind, disk, text });
    }

    pub fn take(&self) -> VecDeque<Event> {
        std::mem::take(&mut self.waiting.lock())
    }

    pub fn label_from_now_on(&self) {
        self.is_labelled.store(true, Ordering::Relaxed);
    }

    pub fn is_labelled(&self) -> bool {
        self.is_labelled.load(Ordering::Relaxed)
    }
}
