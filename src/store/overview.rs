//! The segments of the tree, as jobs see them.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::meta::{Segments, Settings};
use crate::pool::DiskId;
use crate::segment::{Segment, SegmentId};
use crate::store::state::State;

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

impl State {
    /// The segments and settings at one moment, to look through at leisure.
    pub fn overview(&self) -> Overview {
        let state = self.read();
        let claims = self.claims.list();
        Overview {
            settings: state.tree().settings.clone(),
            segments: state.tree().segments.clone(),
            unnamed: claims.iter().filter_map(|claimed| claimed.segment).collect(),
            claimed_disks: claims.iter().flat_map(|claimed| &claimed.space).map(|space| space.0).collect(),
            superseded: state.ledger.superseded().cloned().collect(),
        }
    }
}
