//! Copies for reading, on the fast disks.
//!
//! They are disposable: no commit names them, nothing waits for them, and one that fails a check is dropped for the shards.

mod fill;
mod films;
mod heat;
mod index;
mod keep;
mod shelves;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::state::State;
use crate::meta::Ino;
use crate::meta::datasets::FastUse;
use crate::meta::snapshots::Moment;
use crate::pool::Role;
use crate::segment::chunk::{self, Chunk, Miss};
use crate::segment::{PATIENCE, Segment, Urgency, Verified};
pub use fill::Filler;
use films::Films;
use heat::Heat;
use index::Index;

/// The index and the traces take less than this for a chunk, and may take as much as `memory=` again.
const MEMORY_PER_CHUNK: usize = 256;
const FEWEST_CHUNKS: usize = 1 << 16;

/// What a read takes. Read-ahead wakes no disk that it does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    OnlyFastDisks,
    MainDisks,
}

#[derive(Default)]
struct Known {
    index: Index,
    heat: Heat,
    films: Films,
    /// What `fast=keep` asks for beyond the room that there is.
    unkept_bytes: u64,
}

pub struct Copies {
    state: Arc<State>,
    /// A leaf.
    known: Mutex<Known>,
}

impl Copies {
    pub(super) fn new(state: &Arc<State>) -> Arc<Copies> {
        Arc::new(Copies { state: state.clone(), known: Mutex::default() })
    }

    fn most_chunks(&self) -> usize {
        (self.state.memory / MEMORY_PER_CHUNK).max(FEWEST_CHUNKS)
    }

    pub fn unkept_bytes(&self) -> u64 {
        self.known.lock().unkept_bytes
    }

    /// Notes what a program reads. Jobs and read-ahead do not count.
    pub(super) fn note_read(&self, moment: Moment, ino: Ino, range: Range<u64>) -> Needs {
        let (files, pool) = (self.state.read(), &self.state.pool);
        let tree = files.tree();
        let has_fast_disks = tree.settings.membership.with_role(Role::Fast).next().is_some();
        let Some(view) = files.view(moment).ok().filter(|_| has_fast_disks) else { return Needs::MainDisks };
        let (is_wanted, mut needs) = (tree.fast_use(ino) != FastUse::Off, Needs::OnlyFastDisks);
        let (now, known) = (pool.env.clock.now(), &mut *self.known.lock());
        let (end, read) =
            (range.end.min(view.file_size(ino).unwrap_or(0)), (range.end - range.start) as usize);
        if is_wanted && range.start < end {
            known.films.note((moment, ino), range.start..end, now);
        }
        for (_, extent) in view.extents(ino, range) {
            let Some(segment) = tree.segments.get(extent.segment).filter(|segment| !segment.is_fast()) else {
                continue;
            };
            for (chunk, part) in Chunk::covering(pool, segment.id, segment.blocks_for(extent.range())) {
                if known.index.touch(chunk, now) {
                    continue;
                }
                needs = Needs::MainDisks;
                if is_wanted {
                    known.heat.note(chunk, part, extent.range(), read, self.most_chunks() / 4);
                }
            }
        }
        needs
    }

    /// Whether the fast disks have all of `range` of a segment.
    pub(super) fn cover(&self, segment: &Segment, range: Range<usize>) -> bool {
        let (known, blocks) = (self.known.lock(), segment.blocks_for(range));
        segment.is_fast()
            || Chunk::covering(&self.state.pool, segment.id, blocks)
                .all(|part| known.index.disk_of(part.0).is_some())
    }

    /// Bytes `range` of a segment, if all of them have a sound copy.
    pub(super) fn read(&self, segment: &Segment, range: Range<usize>, urgency: Urgency) -> Option<Verified> {
        let pool = &self.state.pool;
        let chunks =
            || Chunk::covering(pool, segment.id, segment.blocks_for(range.clone())).map(|part| part.0);
        let known = self.known.lock();
        let disks: Vec<_> = chunks().map(|chunk| known.index.disk_of(chunk)).collect::<Option<_>>()?;
        drop(known);
        if disks.iter().any(|&disk| pool.drive(disk).reading_for() > Some(PATIENCE)) {
            return None;
        }
        let result = chunk::read(pool, segment, range.clone(), &disks, urgency);
        if result.as_ref().err() == Some(&Miss::Bad) {
            chunks().for_each(|chunk| self.known.lock().index.discard(chunk));
        }
        result.ok()
    }
}
