//! What the record holds, and its bounds. It is stored as JSON, so a later release can add fields.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::DiskRecord;
use crate::pool::{DiskId, Event, EventKind};

/// Of routine events, and of the others.
const KEPT: usize = 500;
/// An event that only repeats one is left out for this many seconds.
const REPEATS_AFTER: i64 = 86_400;

/// A trouble, from when it was first seen until it is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Episode {
    pub since_unix: i64,
    /// Whether it has lasted long enough to be told.
    pub is_told: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Book {
    /// The writer's epoch, and its count of versions. Of the disks' copies, the highest counts.
    pub(super) rank: (u32, u64),
    pub(super) is_mounted: bool,
    last_number: u64,
    events: VecDeque<Event>,
    pub(super) disks: BTreeMap<u32, DiskRecord>,
    /// What was wrong with the last scrub.
    pub scrub_trouble: Option<Event>,
    pub troubles: BTreeMap<String, Episode>,
}

impl Book {
    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.events.iter()
    }

    pub fn disk(&self, disk: DiskId) -> Option<&DiskRecord> {
        self.disks.get(&disk.0)
    }

    pub(super) fn disk_mut(&mut self, disk: DiskId) -> Option<&mut DiskRecord> {
        self.disks.get_mut(&disk.0)
    }

    /// A job that the daemon keeps starting, or a timer's run, may fail in the same way for weeks.
    fn only_repeats(&self, new: &Event) -> bool {
        let success = match new.kind {
            EventKind::JobFailed => EventKind::Job,
            EventKind::ReplicationFailed => EventKind::Replication,
            _ => return false,
        };
        let recent = |old: &&Event| (0..REPEATS_AFTER).contains(&new.time_unix.saturating_sub(old.time_unix));
        let mut since = self.events.iter().rev().take_while(recent).take_while(|old| old.kind != success);
        since.any(|old| old.text == new.text)
    }

    pub(super) fn add(&mut self, mut event: Event) {
        if self.only_repeats(&event) {
            return;
        }
        self.last_number = self.last_number.saturating_add(1);
        event.number = self.last_number;
        match event.kind {
            EventKind::Scrub => self.scrub_trouble = None,
            EventKind::ScrubFailed => self.scrub_trouble = Some(event.clone()),
            _ => {}
        }
        let is_routine = event.kind.is_routine();
        self.events.push_back(event);
        if self.count(is_routine) > KEPT {
            self.drop_oldest(is_routine, 1);
        }
    }

    fn count(&self, is_routine: bool) -> usize {
        self.events.iter().filter(|event| event.kind.is_routine() == is_routine).count()
    }

    fn drop_oldest(&mut self, is_routine: bool, mut count: usize) {
        self.events.retain(|event| {
            let goes = count > 0 && event.kind.is_routine() == is_routine;
            count -= usize::from(goes);
            !goes
        });
    }

    /// Forgets a part of the larger class of events. Tells whether there was any.
    pub(super) fn shorten(&mut self) -> bool {
        let is_routine = self.count(true) >= self.count(false) / 4 && self.count(true) > 0;
        let count = self.count(is_routine);
        self.drop_oldest(is_routine, count.div_ceil(8));
        count > 0
    }
}

#[test]
fn routine_events_crowd_out_no_others_and_a_failure_is_not_repeated() {
    let mut book = Book::default();
    let mut add = |kind, time_unix, text: &str| {
        book.add(Event { number: 0, time_unix, kind, disk: None, text: text.to_owned() });
    };
    add(EventKind::DiskLeft, 0, "left");
    (0..3000).for_each(|hour| add(EventKind::SnapshotExpired, hour, "expired"));
    (0..48).for_each(|hour| add(EventKind::ReplicationFailed, 3600 * (hour + 1), "unreachable"));
    assert_eq!((book.count(true), book.count(false), book.last_number), (KEPT, 3, 3003));
    assert_eq!(book.events[0].kind, EventKind::DiskLeft);
}
