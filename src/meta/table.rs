//! A map from numbers to values whose copies share memory until they change.
//! A checkpoint takes such a copy in microseconds and writes it at leisure.

use std::collections::BTreeMap;
use std::sync::Arc;

/// The values whose keys differ only in the last byte.
#[derive(Clone)]
struct Page<V> {
    keys: Vec<u8>,
    values: Vec<V>,
    /// The table's count of changes, as of the last one to this page.
    version: u64,
}

/// A summary of each page of one table, kept so that a look at all of it costs only as much as has changed.
pub struct Digest<S> {
    /// With the number and the version of the page, ascending.
    summaries: Vec<(u64, u64, S)>,
}

impl<S> Default for Digest<S> {
    fn default() -> Digest<S> {
        Digest { summaries: Vec::new() }
    }
}

impl<S> Digest<S> {
    pub fn summaries(&self) -> impl Iterator<Item = &S> {
        self.summaries.iter().map(|entry| &entry.2)
    }
}

#[derive(Clone)]
pub struct Table<V> {
    pages: BTreeMap<u64, Arc<Page<V>>>,
    len: usize,
    changes: u64,
}

impl<V> Default for Table<V> {
    fn default() -> Table<V> {
        Table { pages: BTreeMap::new(), len: 0, changes: 0 }
    }
}

fn change<'a, V: Clone>(page: &'a mut Arc<Page<V>>, changes: &mut u64) -> &'a mut Page<V> {
    let page = Arc::make_mut(page);
    *changes += 1;
    page.version = *changes;
    page
}

impl<V: Clone> Table<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn last_key(&self) -> Option<u64> {
        let (high, page) = self.pages.last_key_value()?;
        Some(high << 8 | u64::from(*page.keys.last()?))
    }

    pub fn get(&self, key: u64) -> Option<&V> {
        let page = self.pages.get(&(key >> 8))?;
        Some(&page.values[page.keys.binary_search(&(key as u8)).ok()?])
    }

    /// The value of the highest key below `key`.
    pub fn before(&self, key: u64) -> Option<&V> {
        self.pages.range(..=key >> 8).rev().find_map(|(&high, page)| {
            let below = page.keys.partition_point(|&low| (high << 8 | u64::from(low)) < key);
            page.values[..below].last()
        })
    }

    pub fn get_mut(&mut self, key: u64) -> Option<&mut V> {
        let page = self.pages.get_mut(&(key >> 8))?;
        let index = page.keys.binary_search(&(key as u8)).ok()?;
        Some(&mut change(page, &mut self.changes).values[index])
    }

    /// Adds a value, unless the key is taken.
    pub fn insert(&mut self, key: u64, value: V) -> Option<()> {
        let empty = || Arc::new(Page { keys: Vec::new(), values: Vec::new(), version: 0 });
        let page = change(self.pages.entry(key >> 8).or_insert_with(empty), &mut self.changes);
        let index = page.keys.binary_search(&(key as u8)).err()?;
        page.keys.insert(index, key as u8);
        page.values.insert(index, value);
        self.len += 1;
        Some(())
    }

    pub fn remove(&mut self, key: u64) -> Option<V> {
        let page = change(self.pages.get_mut(&(key >> 8))?, &mut self.changes);
        let index = page.keys.binary_search(&(key as u8)).ok()?;
        page.keys.remove(index);
        let value = page.values.remove(index);
        if page.values.is_empty() {
            self.pages.remove(&(key >> 8));
        } else if page.values.len() * 4 <= page.values.capacity() {
            page.values.shrink_to(page.values.len() * 2);
        }
        self.len -= 1;
        Some(value)
    }

    pub fn digest<S>(&self, digest: &mut Digest<S>, mut summarise: impl FnMut(&[V]) -> S) {
        let mut old = std::mem::take(&mut digest.summaries).into_iter().peekable();
        digest.summaries.reserve(self.pages.len());
        for (&number, page) in &self.pages {
            while old.next_if(|entry| entry.0 < number).is_some() {}
            let kept = old.next_if(|entry| (entry.0, entry.1) == (number, page.version));
            digest.summaries.push(kept.unwrap_or_else(|| (number, page.version, summarise(&page.values))));
        }
    }

    /// The entries from `first` on, ascending.
    pub fn iter_from(&self, first: u64) -> impl Iterator<Item = (u64, &V)> {
        let pages = self.pages.range(first >> 8..);
        let entries = pages.flat_map(|(high, page)| {
            page.keys.iter().map(move |&low| high << 8 | u64::from(low)).zip(&page.values)
        });
        entries.skip_while(move |entry| entry.0 < first)
    }
}

#[test]
fn a_digest_follows_every_change_and_looks_again_only_where_there_was_one() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut table, mut digest) = (Table::<u64>::default(), Digest::default());
    for _ in 0..5000 {
        let key = rng.u64(..12) * 100;
        match rng.u8(..3) {
            0 => _ = table.insert(key, rng.u64(..1000)),
            1 => _ = table.remove(key),
            _ => table.get_mut(key).into_iter().for_each(|value| *value += 1),
        }
        let mut looks = 0;
        table.clone().digest(&mut digest, |values| {
            looks += 1;
            values.iter().sum::<u64>()
        });
        assert!(looks <= 1);
        assert_eq!(digest.summaries().sum::<u64>(), table.iter_from(0).map(|entry| entry.1).sum::<u64>());
        assert_eq!(
            table.before(key),
            table.iter_from(0).take_while(|entry| entry.0 < key).last().map(|entry| entry.1)
        );
    }
}
