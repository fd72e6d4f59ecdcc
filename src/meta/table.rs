//! A map from numbers to values whose copies share memory until they change.
//! A checkpoint takes such a copy in microseconds and writes it at leisure.

use std::collections::BTreeMap;
use std::sync::Arc;

/// The values whose keys differ only in the last byte.
#[derive(Clone)]
struct Page<V> {
    keys: Vec<u8>,
    values: Vec<V>,
}

#[derive(Clone)]
pub struct Table<V> {
    pages: BTreeMap<u64, Arc<Page<V>>>,
    len: usize,
}

impl<V> Default for Table<V> {
    fn default() -> Table<V> {
        Table { pages: BTreeMap::new(), len: 0 }
    }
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
        Some(&mut Arc::make_mut(page).values[index])
    }

    /// Adds a value, unless the key is taken.
    pub fn insert(&mut self, key: u64, value: V) -> Option<()> {
        let empty = || Arc::new(Page { keys: Vec::new(), values: Vec::new() });
        let page = Arc::make_mut(self.pages.entry(key >> 8).or_insert_with(empty));
        let index = page.keys.binary_search(&(key as u8)).err()?;
        page.keys.insert(index, key as u8);
        page.values.insert(index, value);
        self.len += 1;
        Some(())
    }

    pub fn remove(&mut self, key: u64) -> Option<V> {
        let page = Arc::make_mut(self.pages.get_mut(&(key >> 8))?);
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

    /// The entries from `first` on, ascending.
    pub fn iter_from(&self, first: u64) -> impl Iterator<Item = (u64, &V)> {
        let pages = self.pages.range(first >> 8..);
        let entries = pages.flat_map(|(high, page)| {
            page.keys.iter().map(move |&low| high << 8 | u64::from(low)).zip(&page.values)
        });
        entries.skip_while(move |entry| entry.0 < first)
    }
}
