//! The entries of one directory, in flat arrays that are small and quick to copy.
//!
//! Entries keep the order in which they were made, and each has a cookie that
//! never changes. A listing that resumes from a cookie therefore skips and
//! repeats nothing, whatever was added or removed meanwhile.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use hashbrown::HashTable;

use super::Ino;

/// Cookies 1 and 2 are those of `.` and `..`.
const FIRST_COOKIE: u64 = 3;
const REMOVED: Ino = Ino(0);

#[derive(Clone, Copy)]
struct Entry {
    cookie: u64,
    ino: Ino,
    /// Where its name's length, and then its name, are in `names`.
    name_at: u32,
    hash: u32,
}

#[derive(Clone)]
pub struct Directory {
    entries: Vec<Entry>,
    names: Vec<u8>,
    index: HashTable<u32>,
    next_cookie: u64,
    pub parent: Ino,
    pub subdirectories: u32,
}

fn hash(name: &[u8]) -> u32 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(name) as u32
}

/// The table takes bits from both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Directory {
    pub fn new() -> Directory {
        let index = HashTable::new();
        Directory {
            entries: Vec::new(),
            names: Vec::new(),
            index,
            next_cookie: FIRST_COOKIE,
            parent: Ino::ROOT,
            subdirectories: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// Whether its names have nearly reached 4 GiB.
    pub fn is_full(&self) -> bool {
        self.names.len() > u32::MAX as usize - 4096
    }

    pub fn next_cookie(&self) -> u64 {
        self.next_cookie
    }

    fn name(&self, entry: &Entry) -> &[u8] {
        let at = entry.name_at as usize;
        &self.names[at + 1..][..self.names[at].into()]
    }

    fn position(&self, name: &[u8]) -> Option<u32> {
        self.index
            .find(widen(hash(name)), |&position| self.name(&self.entries[position as usize]) == name)
            .copied()
    }

    pub fn get(&self, name: &[u8]) -> Option<Ino> {
        self.position(name).map(|position| self.entries[position as usize].ino)
    }

    /// Adds an entry, unless the name or the cookie is taken or unfit.
    pub fn insert(&mut self, name: &[u8], ino: Ino, cookie: u64) -> Option<()> {
        let fit = !matches!(name, b"" | b"." | b"..")
            && !name.contains(&b'/')
            && !name.contains(&0)
            && name.len() <= super::MAX_NAME;
        let fresh = (self.next_cookie..i64::MAX as u64).contains(&cookie) && self.position(name).is_none();
        let name_at = u32::try_from(self.names.len()).ok().filter(|_| fit && fresh && ino != REMOVED)?;
        self.next_cookie = cookie + 1;
        self.push(name, Entry { cookie, ino, name_at, hash: hash(name) });
        Some(())
    }

    fn push(&mut self, name: &[u8], entry: Entry) {
        self.names.push(name.len() as u8);
        self.names.extend(name);
        self.entries.push(entry);
        let entries = &self.entries;
        self.index.insert_unique(widen(entry.hash), entries.len() as u32 - 1, |&position| {
            widen(entries[position as usize].hash)
        });
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Ino> {
        let position = self.position(name)?;
        let entry = &mut self.entries[position as usize];
        self.index.find_entry(widen(entry.hash), |&other| other == position).ok()?.remove();
        let ino = std::mem::replace(&mut entry.ino, REMOVED);
        if self.entries.len() > 2 * self.index.len() + 8 {
            let old = std::mem::replace(
                self,
                Directory { entries: Vec::new(), names: Vec::new(), index: HashTable::new(), ..*self },
            );
            for entry in old.entries.iter().filter(|entry| entry.ino != REMOVED) {
                self.push(old.name(entry), Entry { name_at: self.names.len() as u32, ..*entry });
            }
        }
        Some(ino)
    }

    /// The cookie, name and inode of each entry after `cookie`.
    pub fn after(&self, cookie: u64) -> impl Iterator<Item = (u64, &[u8], Ino)> {
        let rest = &self.entries[self.entries.partition_point(|entry| entry.cookie <= cookie)..];
        rest.iter()
            .filter(|entry| entry.ino != REMOVED)
            .map(|entry| (entry.cookie, self.name(entry), entry.ino))
    }
}
