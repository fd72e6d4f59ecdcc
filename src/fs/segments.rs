//! The segments of the tree, as jobs see and change them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Fs;
use crate::meta::{Segments, Settings};
use crate::segment::{Record, Segment, SegmentId};

/// It leaves the inodes out: while a copy of them lives, every change copies a page of them.
pub struct Snapshot {
    pub settings: Arc<Settings>,
    pub segments: Segments,
    /// Segments whose shards are still being written.
    pub sealing: BTreeSet<SegmentId>,
    /// Records that a crash would bring back.
    pub superseded: Vec<Arc<Segment>>,
}

impl Snapshot {
    /// The segments whose shards are written.
    pub fn sealed(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.segments.iter().filter(|segment| !self.sealing.contains(&segment.id))
    }
}

impl Fs {
    /// The segments and settings at one moment, to look through at leisure.
    pub fn snapshot(&self) -> Snapshot {
        let state = self.state.read();
        Snapshot {
            settings: state.tree.settings.clone(),
            segments: state.tree.segments.clone(),
            sealing: state.sealing.keys().copied().collect(),
            superseded: state.superseded.iter().map(|old| old.1.clone()).collect(),
        }
    }

    /// The segment, if it exists and its shards are written.
    pub fn sealed_segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        let state = self.state.read();
        state.tree.segments.get(id).filter(|_| !state.sealing.contains_key(&id)).cloned()
    }

    /// Changes the record of a segment, and tells whether the segment still exists.
    pub fn update_segment(&self, id: SegmentId, change: impl FnOnce(&mut Record)) -> bool {
        self.state.write().update_segment(id, change)
    }
}
