//! Listing a directory of a snapshot. Its entries are gathered once, and their positions are their cookies.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::attributes::stat_of;
use super::past::Past;
use super::{Fs, ListingId, Result, Stat};
use crate::base::sync::Mutex;
use crate::meta::Ino;
use crate::meta::snapshots::{Name, SnapshotId};

/// The NFS server opens a directory anew for each piece of a listing, so this many are remembered.
const RECENT: usize = 4;

/// With `.` and `..`.
type Entries = Arc<Vec<(Name, Ino)>>;

#[derive(Default)]
struct Gathered {
    /// An open directory keeps its entries, although a replica may move on.
    open: BTreeMap<ListingId, Entries>,
    /// The latest first.
    recent: Vec<((SnapshotId, Ino), Entries)>,
}

#[derive(Default)]
pub struct PastListings(Mutex<Gathered>);

impl PastListings {
    pub fn close(&self, listing: ListingId) {
        self.0.lock().open.remove(&listing);
    }
}

impl Fs {
    /// `None` for a directory of the present.
    fn gather(&self, directory: Ino) -> Result<Option<Entries>> {
        let tree = {
            let tree = self.store.tree();
            if Past::of(&tree, directory)?.is_none() {
                return Ok(None);
            }
            // A large directory takes a while, and writers need not wait for that.
            tree.clone()
        };
        let Some(past) = Past::of(&tree, directory)? else { return Ok(None) };
        let key = past.snapshot().map(|snapshot| (snapshot, directory));
        if let Some(known) = self.past_listings.0.lock().recent.iter().find(|entry| Some(entry.0) == key) {
            return Ok(Some(known.1.clone()));
        }
        let dots = [(Name::from(&b"."[..]), directory), (Name::from(&b".."[..]), past.lookup(b"..")?)];
        let entries: Entries = Arc::new(dots.into_iter().chain(past.entries()?).collect());
        if let Some(key) = key {
            let recent = &mut self.past_listings.0.lock().recent;
            recent.truncate(RECENT - 1);
            recent.insert(0, (key, entries.clone()));
        }
        Ok(Some(entries))
    }

    /// [`Fs::list`], which tells whether the directory is one of the past.
    pub(super) fn list_past(
        &self,
        directory: Ino,
        listing: Option<ListingId>,
        cookie: u64,
        referencing: bool,
        take: &mut impl FnMut(u64, &[u8], &Stat) -> bool,
    ) -> Result<bool> {
        let begun = listing.and_then(|listing| self.past_listings.0.lock().open.remove(&listing));
        let entries = match begun {
            Some(entries) if cookie > 0 => Some(entries),
            _ => self.gather(directory)?,
        };
        let Some(entries) = entries else { return Ok(false) };
        self.past_listings.0.lock().open.extend(listing.map(|listing| (listing, entries.clone())));
        let files = self.store.files();
        stat_of(&files, directory)?;
        for (position, (name, ino)) in (1..).zip(entries.iter()).skip(cookie.try_into().unwrap_or(usize::MAX))
        {
            // The kernel would take an entry for true that a replica has replaced since.
            let is_current = position <= 2 || self.entry_in(&files, directory, name) == Ok(*ino);
            let (true, Ok(stat)) = (is_current, stat_of(&files, *ino)) else { continue };
            if !take(position, name, &stat) {
                break;
            }
            if referencing && position > 2 {
                self.references.add(*ino);
                self.visited.add(directory, name, &stat);
            }
        }
        Ok(true)
    }
}
