//! Listing a directory so that the listing ends, and has each name that exists throughout once.
//!
//! New entries come last, so a listing stops where the directory ended when it began. But a name
//! that a rename takes over gets a new entry too. If the listing has not had it yet, it is owed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};

use super::attributes::stat_of;
use super::namespace::directory_of;
use super::numbers::is_in_folder;
use super::{Fs, Result, Stat};
use crate::base::sync::Mutex;
use crate::meta::Ino;

/// An open directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListingId(pub u64);

impl ListingId {
    /// The kernel's own search of a dataset's top directory for the name of a folder that a file handle led to.
    /// It must find the snapshots' folder, which is hidden from all others. It needs no opening.
    pub const SEARCH: ListingId = ListingId(u64::MAX);
}

#[derive(Default)]
struct OpenListing {
    /// The first cookie that is too new.
    end: u64,
    /// Where the last read began.
    position: u64,
    /// Newer cookies that it must have all the same.
    owed: BTreeSet<u64>,
    /// Each cookie that has taken over a name since the last read, with the one that the name had then.
    /// The kernel may drop the rest of an answer, so only the next read tells how far the reader got.
    renewed: BTreeMap<u64, u64>,
    /// The same for names that the reader has had. They are owed if it goes back.
    passed: BTreeMap<u64, u64>,
}

impl OpenListing {
    fn until(end: u64) -> OpenListing {
        OpenListing { end, ..OpenListing::default() }
    }

    fn includes(&self, cookie: u64) -> bool {
        cookie < self.end || self.owed.contains(&cookie)
    }

    fn is_over_at(&self, cookie: u64) -> bool {
        !self.includes(cookie) && self.owed.last().is_none_or(|&last| last < cookie)
    }

    fn resume(&mut self, after: u64, directory_end: u64) {
        if after == 0 {
            *self = OpenListing::until(directory_end);
        }
        if after < self.position {
            self.renewed.append(&mut self.passed);
        }
        self.position = after;
        for (new, old) in std::mem::take(&mut self.renewed) {
            if old > after {
                self.owed.insert(new);
            } else {
                self.passed.insert(new, old);
            }
        }
    }

    fn renew(&mut self, old: u64, new: u64) {
        if let Some(original) = self.renewed.remove(&old).or_else(|| self.passed.remove(&old)) {
            self.renewed.insert(new, original);
        } else if self.includes(old) {
            self.owed.remove(&old);
            self.renewed.insert(new, old);
        }
    }
}

#[derive(Default)]
pub struct Listings {
    open: Mutex<BTreeMap<(Ino, ListingId), OpenListing>>,
    count: AtomicU64,
}

impl Listings {
    /// Takes note that a name in `directory` went from one cookie to another, and was never absent.
    pub fn renew(&self, directory: Ino, old: u64, new: u64) {
        let mut open = self.open.lock();
        let its = open.range_mut((directory, ListingId(0))..=(directory, ListingId(u64::MAX)));
        its.for_each(|(_, listing)| listing.renew(old, new));
    }
}

impl Fs {
    pub fn open_listing(&self, directory: Ino) -> ListingId {
        let id = ListingId(self.listings.count.fetch_add(1, Ordering::Relaxed));
        // Its end is set now, since the kernel may serve its beginning from the cache.
        let files = self.store.files();
        let end = directory_of(&files, directory).map_or(0, |entries| entries.next_cookie());
        self.listings.open.lock().insert((directory, id), OpenListing::until(end));
        id
    }

    pub fn close_listing(&self, directory: Ino, id: ListingId) {
        self.listings.open.lock().remove(&(directory, id));
        self.past_listings.close(id);
    }

    /// Offers each entry after `cookie`, with its own cookie, until `take` returns false. With
    /// `referencing`, each one taken but `.` and `..` carries a reference. Without a `listing`, all count.
    pub fn list(
        &self,
        directory: Ino,
        listing: Option<ListingId>,
        cookie: u64,
        referencing: bool,
        mut take: impl FnMut(u64, &[u8], &Stat) -> bool,
    ) -> Result<()> {
        if listing != Some(ListingId::SEARCH) {
            return self.list_entries(directory, listing, cookie, referencing, take);
        }
        let found = self.entry_in(&self.store.files(), directory, self.folder_name.as_bytes());
        let folder = found.ok().filter(|&ino| is_in_folder(ino)).map(|ino| self.stat(ino)).transpose()?;
        // It takes the place and the cookie of `.`, which nobody searches for.
        self.list_entries(directory, None, cookie, referencing, |cookie, name, stat| match &folder {
            Some(folder) if name == b"." => take(cookie, self.folder_name.as_bytes(), folder),
            _ => take(cookie, name, stat),
        })
    }

    fn list_entries(
        &self,
        directory: Ino,
        listing: Option<ListingId>,
        cookie: u64,
        referencing: bool,
        mut take: impl FnMut(u64, &[u8], &Stat) -> bool,
    ) -> Result<()> {
        if self.list_past(directory, listing, cookie, referencing, &mut take)? {
            return Ok(());
        }
        let files = self.store.files();
        let entries = directory_of(&files, directory)?;
        // No rename comes while the files are locked, so it can be taken out and leave the table to others.
        let key = listing.map(|id| (directory, id));
        let taken = key.and_then(|key| self.listings.open.lock().get_mut(&key).map(std::mem::take));
        let mut state = taken.unwrap_or_else(|| OpenListing::until(entries.next_cookie()));
        state.resume(cookie, entries.next_cookie());
        let dots = [(1, &b"."[..], directory), (2, &b".."[..], entries.parent)];
        let rest = dots.into_iter().filter(|dot| dot.0 > cookie).chain(entries.after(cookie));
        let due = rest.take_while(|entry| !state.is_over_at(entry.0)).filter(|entry| state.includes(entry.0));
        let mut result = Ok(());
        for (cookie, name, ino) in due {
            match stat_of(&files, ino) {
                Ok(stat) if take(cookie, name, &stat) => {}
                other => {
                    result = other.map(drop);
                    break;
                }
            }
            if referencing && cookie > 2 {
                self.references.add(ino);
            }
        }
        if let Some(key) = key {
            self.listings.open.lock().entry(key).and_modify(|listing| *listing = state);
        }
        drop(files);
        self.note_access(directory);
        result
    }
}
