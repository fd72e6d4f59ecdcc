//! A map from numbers to values whose copies share memory until they change.
//! A checkpoint takes such a copy in microseconds and writes it at leisure.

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
    /// The table's count of them.
    changes: u64,
}

impl<S> Default for Digest<S> {
    fn default() -> Digest<S> {
        Digest { summaries: Vec::new(), changes: 0 }
    }
}

impl<S> Digest<S> {
    pub fn summaries(&self) -> impl Iterator<Item = &S> {
        self.summaries.iter().map(|entry| &entry.2)
    }
}

/// Pages by number, ascending.
type Pages<V> = Vec<(u64, Arc<Page<V>>)>;

#[derive(Clone)]
pub struct Table<V> {
    pages: Arc<Pages<V>>,
    len: usize,
    changes: u64,
}

impl<V> Default for Table<V> {
    fn default() -> Table<V> {
        Table { pages: Arc::default(), len: 0, changes: 0 }
    }
}

/// A binary search among items whose `number`s rise. Where few are missing, that leaves few places to look.
fn search<T>(items: &[T], number: impl Fn(&T) -> u64, wanted: u64) -> Result<usize, usize> {
    let Some((first, last)) = items.first().zip(items.last()) else { return Err(0) };
    let Some(above_first) = wanted.checked_sub(number(first)) else { return Err(0) };
    let Some(below_last) = number(last).checked_sub(wanted) else { return Err(items.len()) };
    let end = items.len() as u64 - 1;
    let (low, high) = (end.saturating_sub(below_last) as usize, end.min(above_first) as usize);
    items[low..=high]
        .binary_search_by_key(&wanted, number)
        .map(|index| low + index)
        .map_err(|index| low + index)
}

impl<V> Page<V> {
    fn entries(&self, number: u64) -> impl Iterator<Item = (u64, &V)> {
        self.keys.iter().map(move |&low| number << 8 | u64::from(low)).zip(&self.values)
    }

    fn find(&self, key: u64) -> Result<usize, usize> {
        search(&self.keys, |&low| low.into(), key & 0xFF)
    }
}

impl<V: Clone> Table<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    fn find_page(&self, key: u64) -> Result<usize, usize> {
        search(&self.pages, |page| page.0, key >> 8)
    }

    /// The index of the page that has `key`, and the index in it.
    fn find(&self, key: u64) -> Option<(usize, usize)> {
        let page = self.find_page(key).ok()?;
        Some((page, self.pages[page].1.find(key).ok()?))
    }

    fn change(&mut self, page: usize) -> &mut Page<V> {
        let page = Arc::make_mut(&mut Arc::make_mut(&mut self.pages)[page].1);
        self.changes += 1;
        page.version = self.changes;
        page
    }

    pub fn last_key(&self) -> Option<u64> {
        let (high, page) = self.pages.last()?;
        Some(high << 8 | u64::from(*page.keys.last()?))
    }

    pub fn get(&self, key: u64) -> Option<&V> {
        let (page, index) = self.find(key)?;
        Some(&self.pages[page].1.values[index])
    }

    /// The value of the highest key below `key`.
    pub fn before(&self, key: u64) -> Option<&V> {
        let end = self.find_page(key).map_or_else(|next| next, |own| own + 1);
        self.pages[..end].iter().rev().find_map(|(high, page)| {
            let below = page.keys.partition_point(|&low| (high << 8 | u64::from(low)) < key);
            page.values[..below].last()
        })
    }

    pub fn get_mut(&mut self, key: u64) -> Option<&mut V> {
        let (page, index) = self.find(key)?;
        Some(&mut self.change(page).values[index])
    }

    /// Adds a value, unless the key is taken.
    pub fn insert(&mut self, key: u64, value: V) -> Option<()> {
        let page = self.find_page(key).unwrap_or_else(|place| {
            // One that follows a full page is likely to fill too.
            let room = self.pages[..place].last().map_or(0, |page| page.1.keys.len() & 256);
            let empty = Page { keys: Vec::with_capacity(room), values: Vec::with_capacity(room), version: 0 };
            Arc::make_mut(&mut self.pages).insert(place, (key >> 8, Arc::new(empty)));
            place
        });
        let page = self.change(page);
        let index = page.find(key).err()?;
        page.keys.insert(index, key as u8);
        page.values.insert(index, value);
        self.len += 1;
        Some(())
    }

    pub fn remove(&mut self, key: u64) -> Option<V> {
        let (place, index) = self.find(key)?;
        let page = self.change(place);
        page.keys.remove(index);
        let value = page.values.remove(index);
        if page.values.is_empty() {
            Arc::make_mut(&mut self.pages).remove(place);
        } else if page.values.len() * 4 <= page.values.capacity() {
            page.values.shrink_to(page.values.len() * 2);
        }
        self.len -= 1;
        Some(value)
    }

    pub fn digest<S>(
        &self,
        digest: &mut Digest<S>,
        mut summarise: impl FnMut(&mut dyn Iterator<Item = (u64, &V)>) -> S,
    ) {
        if std::mem::replace(&mut digest.changes, self.changes) == self.changes {
            return;
        }
        let mut old = std::mem::take(&mut digest.summaries).into_iter().peekable();
        digest.summaries.reserve(self.pages.len());
        for &(number, ref page) in self.pages.iter() {
            while old.next_if(|entry| entry.0 < number).is_some() {}
            let kept = old.next_if(|entry| (entry.0, entry.1) == (number, page.version));
            digest
                .summaries
                .push(kept.unwrap_or_else(|| (number, page.version, summarise(&mut page.entries(number)))));
        }
    }

    /// The entries from `first` on, ascending.
    pub fn iter_from(&self, first: u64) -> impl Iterator<Item = (u64, &V)> {
        let pages = self.pages[self.find_page(first).unwrap_or_else(|next| next)..].iter();
        let entries = pages.flat_map(|(high, page)| page.entries(*high));
        entries.skip_while(move |entry| entry.0 < first)
    }
}

#[test]
fn a_table_is_a_map_and_its_digest_looks_again_only_where_it_has_changed() {
    let mut rng = fastrand::Rng::with_seed(1);
    for spacing in [1, 100, 1 << 50] {
        let (mut table, mut digest) = (Table::<u64>::default(), Digest::default());
        let mut reference = std::collections::BTreeMap::new();
        for _ in 0..5000 {
            let key = (250 + rng.u64(..20)) * spacing;
            match rng.u8(..3) {
                0 if reference.contains_key(&key) => assert_eq!(table.insert(key, 0), None),
                0 => assert!(table.insert(key, 1).is_some() && reference.insert(key, 1).is_none()),
                1 => assert_eq!(table.remove(key), reference.remove(&key)),
                _ => table
                    .get_mut(key)
                    .into_iter()
                    .chain(reference.get_mut(&key))
                    .for_each(|value| *value += 1),
            }
            assert!(table.iter_from(key).eq(reference.range(key..).map(|(key, value)| (*key, value))));
            assert_eq!(table.before(key), reference.range(..key).next_back().map(|entry| entry.1));
            let mut looks = 0;
            table.clone().digest(&mut digest, |values| {
                looks += 1;
                values.map(|entry| entry.1).sum::<u64>()
            });
            assert!(looks <= 1);
            assert_eq!(digest.summaries().sum::<u64>(), reference.values().sum::<u64>());
        }
    }
}
