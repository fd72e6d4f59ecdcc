//! The pool's record for its admins: what has happened, which drive each disk is on, and how that is doing.
//!
//! Nothing depends on it. It is no part of the log, and goes only to disks that a commit has just woken.

mod book;
mod disks;
mod drives;
mod shelf;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use crate::pool::{DiskId, Errors, Event, EventKind, Role};
use crate::quorum::{Mode, OpenPool};
use crate::store::{Scope, StoreError, Until};
pub use book::{Book, Episode};
pub use disks::DiskRecord;
use disks::DiskWatch;
use drives::Doctor;
pub use drives::DriveRecord;
use shelf::{Occasion, Shelf};

struct Parts {
    book: Book,
    shelf: Shelf,
    watch: DiskWatch,
    doctor: Doctor,
    is_closed: bool,
}

/// There is one for an open pool.
pub struct Record {
    open: Arc<OpenPool>,
    is_of_a_mount: bool,
    parts: Mutex<Parts>,
}

impl Record {
    /// `mountpoint` is `None` for a command that opens the pool for itself.
    pub fn open(open: &Arc<OpenPool>, mountpoint: Option<String>) -> Record {
        let (pool, is_of_a_mount) = (&open.store().pool, mountpoint.is_some());
        let (shelf, stored) = Shelf::load(open.store());
        if stored.is_some() && !pool.events.was_labelled.load(Ordering::Relaxed) {
            pool.events
                .note(EventKind::Gap, "an earlier release has had the pool, and kept no record".to_owned());
        }
        let mut book = stored.unwrap_or_default();
        if book.is_mounted {
            pool.events.note(
                EventKind::Gap,
                "the last mount ended without an unmount, as in a crash or a power cut".to_owned(),
            );
        }
        book.is_mounted = is_of_a_mount;
        mountpoint.inspect(|point| pool.events.note(EventKind::Mount, format!("mounted at {point}")));
        let parts = Parts {
            book,
            shelf,
            watch: DiskWatch::default(),
            doctor: Doctor::new(&pool.env),
            is_closed: false,
        };
        let record = Record { open: open.clone(), is_of_a_mount, parts: Mutex::new(parts) };
        let mut parts = record.parts.lock();
        record.catch_up(&mut parts);
        if is_of_a_mount {
            record.save(&mut parts, Occasion::Mount);
            parts.shelf.wait_briefly();
        }
        drop(parts);
        record
    }

    fn catch_up(&self, parts: &mut Parts) {
        let store = self.open.store();
        if parts.is_closed {
            return;
        }
        // A pool that closes lets go of its disks.
        if !store.log.is_closing() {
            parts.watch.look(&self.open, &mut parts.book);
            parts.doctor.collect(&self.open, &mut parts.book);
        }
        for event in store.pool.events.take() {
            if matches!(
                event.kind,
                EventKind::Scrub
                    | EventKind::ScrubFailed
                    | EventKind::DiskErrors
                    | EventKind::DiskReturned
                    | EventKind::DiskAdded
            ) {
                parts.doctor.make_due();
            }
            parts.book.add(event);
        }
    }

    fn save(&self, parts: &mut Parts, occasion: Occasion) {
        if self.open.options().mode != Mode::ReadOnly && !parts.is_closed {
            parts.shelf.save(self.open.store(), &mut parts.book, occasion);
        }
    }

    /// It never waits for a disk.
    pub fn tick(&self) {
        let parts = &mut *self.parts.lock();
        self.catch_up(parts);
        if self.is_of_a_mount {
            parts.doctor.ask_if_due(&self.open, &parts.book);
        }
        self.save(parts, Occasion::Tick);
    }

    /// Comes before the pool's last commit, or its last before it turns read-only. That waits for the disks.
    pub fn put_down(&self, why: &str) {
        let parts = &mut *self.parts.lock();
        parts.watch.stop_holding_back();
        if self.is_of_a_mount {
            self.open.store().pool.events.note(EventKind::Unmount, why.to_owned());
        }
        self.catch_up(parts);
        parts.book.is_mounted = false;
        self.save(parts, Occasion::Close);
        parts.book.is_mounted = self.is_of_a_mount;
    }

    pub fn close(&self) {
        self.put_down("unmounted");
        self.parts.lock().is_closed = true;
    }

    pub fn with_book<T>(&self, look: impl FnOnce(&mut Book) -> T) -> T {
        let parts = &mut *self.parts.lock();
        self.catch_up(parts);
        look(&mut parts.book)
    }

    /// The oldest first.
    pub fn events_after(&self, number: u64) -> Vec<Event> {
        self.with_book(|book| book.events().filter(|event| event.number > number).cloned().collect())
    }

    /// Sets the counts of `disks` to zero, and accepts their drives as they are.
    pub fn clear(&self, disks: &[DiskId]) -> Result<(), StoreError> {
        let store = self.open.store();
        let mut parts = self.parts.lock();
        parts.watch.stop_holding_back();
        self.catch_up(&mut parts);
        let settings = store.settings();
        for member in settings.membership.members.iter().filter(|member| disks.contains(&member.id)) {
            let Errors { read, write, checksum } = store.pool.drive(member.id).take_errors();
            let outages = parts.book.disk_mut(member.id).map_or(0, DiskRecord::clear);
            let text = format!(
                "its counts were cleared: {outages} outages, and {read} read, {write} write and {checksum} checksum errors"
            );
            store.pool.events.note_of(
                EventKind::DiskCleared,
                Some(self.open.whereabouts(member).to_string()),
                text,
            );
        }
        parts.book.scrub_trouble = None;
        self.catch_up(&mut parts);
        self.save(&mut parts, Occasion::Close);
        drop(parts);
        store.damage.save_errors();
        store.log.commit(Scope::Metadata, Until::Durable)
    }
}

/// Whether a disk of this role has the record.
fn keeps_it(role: Role) -> bool {
    matches!(role, Role::Active | Role::Fast)
}
