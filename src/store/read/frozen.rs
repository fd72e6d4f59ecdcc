//! The files as they were at one moment, readable while they go on changing.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::meta::snapshots::{Moment, change};
use crate::meta::{Ino, RangeMap, Tree};
use crate::segment::{SegmentId, Urgency};
use crate::store::read::{Part, stored_parts};
use crate::store::upkeep::removal::Pin;
use crate::store::{Result, Scope, Store, StoreError, Until};

pub struct Frozen {
    tree: Tree,
    /// Bytes that were written and that the pool cannot commit.
    unwritten: BTreeMap<Ino, RangeMap<Part>>,
    pin: Pin,
    /// Where the pool itself has these files, or had them.
    moment: Moment,
}

impl Frozen {
    /// The files as they were at `moment`, if there is such a one.
    pub fn at(self, moment: Moment) -> Option<Frozen> {
        if self.tree.view(moment)?.snapshot.is_none() {
            return Some(self);
        }
        Some(Frozen {
            tree: change::rolled_back(&self.tree, moment)?,
            unwritten: BTreeMap::new(),
            pin: self.pin,
            moment,
        })
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn size(&self, ino: Ino) -> u64 {
        let stored = self.tree.inode(ino).map_or(0, |inode| inode.size);
        stored.max(self.unwritten.get(&ino).map_or(0, RangeMap::end))
    }

    /// The next range of a file, from `offset` on, that is not a hole.
    pub fn data_from(&self, ino: Ino, offset: u64) -> Option<Range<u64>> {
        let stored = self.tree.inode(ino)?.extents()?.first_range_from(offset);
        let unwritten = self.unwritten.get(&ino).and_then(|parts| parts.first_range_from(offset));
        let first = stored.into_iter().chain(unwritten).min_by_key(|range| range.start)?;
        Some(first.start.max(offset)..first.end)
    }

    /// Fails with [`StoreError::NoSpace`] if the bytes were given up for a writer.
    pub fn read(&self, store: &Store, ino: Ino, range: Range<u64>) -> Result<Bytes> {
        let locate = || {
            // Shards may have moved since, so the latest record counts.
            let state = store.state.read();
            let latest = |id: SegmentId| {
                let live = state.tree().segments.get(id).or_else(|| state.ledger.find_dead(id));
                live.cloned()
                    .or_else(|| store.removals.kept(id))
                    .or_else(|| self.tree.segments.get(id).cloned())
            };
            let mut parts = stored_parts(self.tree.now(), ino, range.clone(), latest)?;
            for (offset, part) in
                self.unwritten.get(&ino).into_iter().flat_map(|parts| parts.within(range.clone()))
            {
                parts.insert(offset, part, &mut |_, _, _| {});
            }
            Ok((range.clone(), parts))
        };
        store.reader.read_ahead(
            self.moment,
            ino,
            range.start,
            (range.end - range.start) as usize,
            crate::store::copies::Needs::MainDisks,
        );
        store
            .reader
            .read_located(locate, Urgency::Foreground)
            .map_err(|error| if store.removals.honours(&self.pin) { error } else { StoreError::NoSpace })
    }

    pub fn of(store: &Store) -> Frozen {
        let synced = store.log.commit(Scope::Everything, Until::Freed).is_ok();
        let state = store.state.read();
        let mut unwritten: BTreeMap<Ino, RangeMap<Part>> = BTreeMap::new();
        if !synced {
            for ino in state.buffered_files().into_iter().chain(state.sealing.inos()) {
                let mut parts = RangeMap::Empty;
                for (offset, bytes) in state.unwritten(ino, 0..u64::MAX) {
                    // A copy, so that the write buffers get their memory back.
                    parts.insert(offset, Part::Memory(Bytes::copy_from_slice(&bytes)), &mut |_, _, _| {});
                }
                unwritten.insert(ino, parts);
            }
        }
        let last = state.tree().segments.last_id().unwrap_or(SegmentId(0));
        Frozen { tree: state.tree().clone(), unwritten, pin: store.removals.pin(last), moment: Moment::Now }
    }
}
