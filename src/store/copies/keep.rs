//! The chunks of datasets with `fast=keep`.

use std::collections::BTreeSet;

use crate::meta::Tree;
use crate::meta::datasets::FastUse;
use crate::pool::Pool;
use crate::segment::chunk::Chunk;
use crate::store::upkeep::victims::live_ranges;

#[derive(Default)]
pub struct Keepsakes {
    pub chunks: BTreeSet<Chunk>,
    /// What did not fit.
    pub unkept_bytes: u64,
}

impl Keepsakes {
    /// As many as fit into `room` bytes and `most` chunks, the newest first. What only snapshots have is left out.
    pub fn of(pool: &Pool, tree: &Tree, mut room: u64, most: usize) -> Keepsakes {
        let mut found = Keepsakes::default();
        for segment in
            Vec::from_iter(tree.segments.iter().filter(|segment| !segment.is_fast())).into_iter().rev()
        {
            let mut ranges = live_ranges(tree, segment.id);
            ranges.retain(|range| range.layer.is_none() && tree.fast_use(range.ino) == FastUse::Keep);
            let parts = ranges.iter().flat_map(|range| {
                Chunk::covering(pool, segment.id, segment.blocks_for(range.extent.range()))
            });
            for chunk in BTreeSet::from_iter(parts.map(|part| part.0)) {
                let len = chunk.file_len(pool, segment) as u64;
                if len <= room && found.chunks.len() < most {
                    room -= len;
                    found.chunks.insert(chunk);
                } else {
                    found.unkept_bytes += len;
                }
            }
        }
        found
    }
}
