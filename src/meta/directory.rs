//! The entries of one directory, in flat arrays of bounded size. Copies share
//! them, so neither a checkpoint nor growth makes a large directory stall.
//!
//! Entries keep the order in which they were made, and each has a cookie that
//! never changes. A listing that resumes from a cookie therefore skips and
//! repeats nothing, whatever was added or removed meanwhile.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use hashbrown::HashTable;

use super::Ino;

/// Cookies 1 and 2 are those of `.` and `..`.
const FIRST_COOKIE: u64 = 3;
const REMOVED: Ino = Ino(0);
const CHUNK: usize = 4096;
/// A directory of more than one chunk has this many hash tables.
const TABLES: usize = 256;

#[derive(Clone, Copy)]
struct Entry {
    cookie: u64,
    ino: Ino,
    /// Where its name's length, and then its name, are in its chunk's `names`.
    name_at: u32,
    hash: u32,
}

#[derive(Clone, Default)]
struct Chunk {
    entries: Vec<Entry>,
    names: Vec<u8>,
}

impl Chunk {
    fn name(&self, entry: &Entry) -> &[u8] {
        let at = entry.name_at as usize;
        &self.names[at + 1..][..self.names[at].into()]
    }
}

#[derive(Clone)]
pub struct Directory {
    /// All but the last are full. A position counts through them.
    chunks: Vec<Arc<Chunk>>,
    /// The positions of the entries that have not been removed.
    tables: Vec<Arc<HashTable<u32>>>,
    len: usize,
    next_cookie: u64,
    pub parent: Ino,
    pub subdirectories: u32,
}

/// For a mount, a stream and a replay alike.
pub fn is_fit_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && !name.contains(&b'/')
        && !name.contains(&0)
        && name.len() <= super::MAX_NAME
}

fn hash(name: &[u8]) -> u32 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(name) as u32
}

/// The table takes bits from both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn entry_at(chunks: &[Arc<Chunk>], position: u32) -> &Entry {
    &chunks[position as usize / CHUNK].entries[position as usize % CHUNK]
}

impl Directory {
    pub fn new() -> Directory {
        let (chunks, tables) = (Vec::new(), Vec::new());
        Directory { chunks, tables, len: 0, next_cookie: FIRST_COOKIE, parent: Ino::ROOT, subdirectories: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Up to half of the positions may be those of removed entries.
    pub fn is_full(&self) -> bool {
        self.len >= 1 << 30
    }

    pub fn next_cookie(&self) -> u64 {
        self.next_cookie
    }

    fn end(&self) -> usize {
        self.chunks.last().map_or(0, |last| (self.chunks.len() - 1) * CHUNK + last.entries.len())
    }

    /// Chosen by bits from the middle of the hash.
    fn table_for(&self, hash: u32) -> usize {
        (hash as usize >> 17) % self.tables.len().max(1)
    }

    fn position(&self, name: &[u8]) -> Option<u32> {
        self.position_by(name, hash(name))
    }

    fn position_by(&self, name: &[u8], hash: u32) -> Option<u32> {
        let is_named = |&position: &u32| {
            self.chunks[position as usize / CHUNK].name(entry_at(&self.chunks, position)) == name
        };
        self.tables.get(self.table_for(hash))?.find(widen(hash), is_named).copied()
    }

    pub fn get(&self, name: &[u8]) -> Option<Ino> {
        self.position(name).map(|position| entry_at(&self.chunks, position).ino)
    }

    pub fn cookie_of(&self, name: &[u8]) -> Option<u64> {
        self.position(name).map(|position| entry_at(&self.chunks, position).cookie)
    }

    /// Adds an entry, unless the name or the cookie is taken or unfit.
    pub fn insert(&mut self, name: &[u8], ino: Ino, cookie: u64) -> Option<()> {
        let hash = hash(name);
        let fresh =
            (self.next_cookie..i64::MAX as u64).contains(&cookie) && self.position_by(name, hash).is_none();
        (is_fit_name(name) && fresh && ino != REMOVED && !self.is_full()).then(|| {
            self.next_cookie = cookie + 1;
            self.push(name, Entry { cookie, ino, name_at: 0, hash });
        })
    }

    fn push(&mut self, name: &[u8], entry: Entry) {
        let position = self.end();
        if position == 0 {
            (self.chunks, self.tables) = (vec![Arc::default()], vec![Arc::default()]);
        } else if position.is_multiple_of(CHUNK) {
            self.chunks.push(Arc::default());
        }
        if position == CHUNK {
            let only = std::mem::replace(&mut self.tables, vec![Arc::default(); TABLES]);
            only[0].iter().for_each(|&position| self.index(position));
        }
        let chunk = Arc::make_mut(&mut self.chunks[position / CHUNK]);
        chunk.entries.push(Entry { name_at: chunk.names.len() as u32, ..entry });
        chunk.names.push(name.len() as u8);
        chunk.names.extend(name);
        self.index(position as u32);
        self.len += 1;
    }

    fn index(&mut self, position: u32) {
        let table = self.table_for(entry_at(&self.chunks, position).hash);
        let hash_at = |&position: &u32| widen(entry_at(&self.chunks, position).hash);
        Arc::make_mut(&mut self.tables[table]).insert_unique(hash_at(&position), position, hash_at);
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Ino> {
        let position = self.position(name)?;
        let Entry { ino, hash, .. } = *entry_at(&self.chunks, position);
        let table = self.table_for(hash);
        Arc::make_mut(&mut self.tables[table])
            .find_entry(widen(hash), |&other| other == position)
            .ok()?
            .remove();
        Arc::make_mut(&mut self.chunks[position as usize / CHUNK]).entries[position as usize % CHUNK].ino =
            REMOVED;
        self.len -= 1;
        if self.end() > 2 * self.len + 8 {
            (self.tables, self.len) = (Vec::new(), 0);
            for chunk in std::mem::take(&mut self.chunks) {
                let kept = chunk.entries.iter().filter(|entry| entry.ino != REMOVED);
                kept.for_each(|entry| self.push(chunk.name(entry), *entry));
            }
        }
        Some(ino)
    }

    /// The cookie, name and inode of each entry after `cookie`.
    pub fn after(&self, cookie: u64) -> impl Iterator<Item = (u64, &[u8], Ino)> {
        let passed = move |entry: &Entry| entry.cookie <= cookie;
        let first = self.chunks.partition_point(|chunk| chunk.entries.last().is_some_and(passed));
        self.chunks[first..].iter().flat_map(move |chunk| {
            let rest = chunk.entries[chunk.entries.partition_point(passed)..].iter();
            rest.filter(|entry| entry.ino != REMOVED)
                .map(|entry| (entry.cookie, chunk.name(entry), entry.ino))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Each name with its cookie, which is also its inode number.
    type Reference = BTreeMap<String, u64>;

    fn assert_holds(directory: &Directory, reference: &Reference, from: u64) {
        let mut expected: Vec<_> =
            reference.iter().map(|(name, &cookie)| (cookie, name.as_bytes(), Ino(cookie))).collect();
        expected.sort_by_key(|entry| entry.0);
        assert!(expected.iter().all(|&(_, name, ino)| directory.get(name) == Some(ino)));
        assert!(directory.after(from).eq(expected.into_iter().filter(|entry| entry.0 > from)));
        assert_eq!(directory.is_empty(), reference.is_empty());
    }

    #[test]
    fn a_directory_and_its_copies_stay_right_as_it_grows_over_many_chunks_and_shrinks() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut directory, mut reference) = (Directory::new(), Reference::new());
        for adding in [100, 90, 90, 10, 0, 0, 0, 50, 100] {
            let before = (directory.clone(), reference.clone());
            for _ in 0..8 * CHUNK {
                let (name, cookie) = (rng.usize(..4 * CHUNK).to_string(), directory.next_cookie());
                if rng.usize(..100) < adding {
                    let added = directory.insert(name.as_bytes(), Ino(cookie), cookie).is_some();
                    assert_eq!(added, *reference.entry(name).or_insert(cookie) == cookie);
                } else {
                    assert_eq!(directory.remove(name.as_bytes()), reference.remove(&name).map(Ino));
                }
            }
            assert_holds(&before.0, &before.1, 0);
            assert_holds(&directory, &reference, rng.u64(..directory.next_cookie()));
        }
    }
}
