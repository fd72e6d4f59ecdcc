//! The segments of the tree, as jobs see and change them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Store;
use crate::meta::{Segments, Settings};
use crate::pool::DiskId;
use crate::segment::{Record, Segment, SegmentId, ShardName};

/// It leaves the inodes out: while a copy of them lives, every change copies a page of them.
pub struct Overview {
    pub settings: Arc<Settings>,
    pub segments: Segments,
    /// Segments that are being written, and the disks that they or a job's shards are going to.
    pub unnamed: BTreeSet<SegmentId>,
    pub claimed_disks: BTreeSet<DiskId>,
    /// Records that a crash would bring back.
    pub superseded: Vec<Arc<Segment>>,
}

impl Store {
    /// The segments and settings at one moment, to look through at leisure.
    pub fn overview(&self) -> Overview {
        let state = self.state.read();
        let claims = self.state.claims.list();
        Overview {
            settings: state.tree().settings.clone(),
            segments: state.tree().segments.clone(),
            unnamed: claims.iter().filter_map(|claimed| claimed.segment).collect(),
            claimed_disks: claims.iter().flat_map(|claimed| &claimed.space).map(|space| space.0).collect(),
            superseded: state.ledger.superseded().cloned().collect(),
        }
    }

    pub fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.state.segment(id)
    }

    /// Whether the shards of a segment that has left the tree are being kept for a reader.
    pub fn is_kept(&self, id: SegmentId) -> bool {
        self.removals.kept(id).is_some()
    }

    /// Whether a disk holds such shards, and can give them.
    pub fn keeps_shards_on(&self, disk: DiskId) -> bool {
        self.pool.drive(disk).is_readable()
            && self.removals.all_kept().iter().any(|segment| segment.disks.contains(&disk))
    }

    /// Changes the record of a segment, if the segment still exists.
    pub fn update_segment(&self, id: SegmentId, change: impl FnOnce(&mut Record)) {
        self.state.edit().ledger.update_segment(id, change);
    }

    /// Notes that `disk` lacks shards which only a crash would make the pool need again.
    pub fn note_lacking(&self, disk: DiskId, lacking: &BTreeSet<ShardName>) {
        self.state.edit().ledger.note_lacking(disk, lacking);
    }

    /// Records that shards were written where `placed` says. If the segment has died meanwhile, they go with it.
    pub fn record_repair(&self, placed: &Segment, change: impl FnOnce(&mut Record)) {
        let ledger = &mut self.state.edit().ledger;
        if !ledger.update_segment(placed.id, change) {
            ledger.bury(Arc::new(placed.clone()));
        }
    }
}
