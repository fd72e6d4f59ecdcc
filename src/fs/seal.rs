//! Encoding and writing a closed segment, in the background.
//!
//! The segment is in the tree from the moment it is closed, and is read from
//! memory until it is sealed. No commit that names it is written before then.

use std::sync::{Arc, OnceLock};

use super::Fs;
use crate::segment::{self, Content, Segment};

pub struct Seal {
    /// As it was placed.
    pub segment: Segment,
    pub content: Content,
    /// As it was stored, or `None` if fewer than `k` shards were.
    outcome: OnceLock<Option<Segment>>,
}

impl Seal {
    pub fn new(segment: Segment, content: Content) -> Arc<Seal> {
        Arc::new(Seal { segment, content, outcome: OnceLock::new() })
    }

    pub fn wait(&self) -> Option<&Segment> {
        self.outcome.wait().as_ref()
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.outcome.get(), Some(None))
    }
}

impl Fs {
    pub(super) fn launch(&self, seals: impl IntoIterator<Item = Arc<Seal>>) {
        for seal in seals {
            let fs = self.handle();
            self.sealers.spawn(move || fs.seal(&seal));
        }
    }

    fn seal(&self, seal: &Seal) {
        let loan = self.workspace(seal.segment.stored_bytes());
        let stored = self.write_segment(seal.segment.clone(), &seal.content);
        drop(loan);
        let mut state = self.state.write();
        match &stored {
            Some(stored) => {
                state.update_segment(stored.id, |record| *record = stored.record.clone());
                state.sealing.remove(&stored.id);
                self.measure(&mut state);
            }
            // It stays in memory, and the next commit tries again.
            None => self.review_write_rule(&state),
        }
        _ = seal.outcome.set(stored);
    }

    /// Writes the shards, and gives the segment with those that failed marked absent.
    pub(super) fn write_segment(&self, mut segment: Segment, content: &Content) -> Option<Segment> {
        let shards = segment::encode(self.pool.id, &segment, content);
        let stored = segment::store(&self.pool, &segment, shards.into_iter().enumerate());
        segment.record.absent = segment.code.shape.all_shards().without(stored);
        if !segment.absent.is_empty() {
            self.alarms.raise_repair();
        }
        (stored.len() >= segment.code.shape.data).then_some(segment)
    }
}
