//! The jobs that rewrite segments: compaction, and conversion to another code.

use super::{Job, JobError, JobKind, Pace, Step, Tally};
use crate::base::text;
use crate::quorum::OpenPool;
use crate::store::{Defragmenter, Rewriter, Scope, Store, StoreError, Thoroughness, Until, Victims};

/// Counts what a step has rewritten, and tells whether there was anything.
fn count(bytes: Option<u64>, tally: &mut Tally) -> bool {
    tally.done = tally.total.min(tally.done + bytes.unwrap_or(0));
    tally.bytes_read += bytes.unwrap_or(0);
    bytes.is_some()
}

/// Whether the defragmenter waits for the rewriter to make room.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Room {
    NotAwaited,
    Awaited,
    Made,
}

/// It puts files in order first, which leaves whole segments dead that would otherwise be rewritten too.
pub struct Compact {
    thoroughness: Thoroughness,
    /// `None` until it is planned.
    defragmenter: Option<Defragmenter>,
    rewriter: Option<Rewriter>,
    room: Room,
}

impl Compact {
    fn new(
        thoroughness: Thoroughness,
        defragmenter: Option<Defragmenter>,
        rewriter: Option<Rewriter>,
    ) -> Compact {
        Compact { thoroughness, defragmenter, rewriter, room: Room::NotAwaited }
    }

    /// Everything that can be compacted, the journal too.
    pub fn fully() -> Compact {
        Compact::new(Thoroughness::Full, None, None)
    }

    /// What is worth doing unasked, if anything is.
    pub fn if_due(store: &Store, victims: &mut Victims) -> Option<Compact> {
        let capacity = store.capacity();
        // When most of the free space is dead bytes, writers are about to wait for it.
        let pressed = capacity.reclaimable * 2 > capacity.available;
        let thoroughness = if pressed { Thoroughness::ForSpace } else { Thoroughness::Background };
        let defragmenter = Defragmenter::for_quiet_files(store);
        if !defragmenter.is_done() {
            return Some(Compact::new(thoroughness, Some(defragmenter), None));
        }
        let rewriter = Rewriter::compacting_by(victims, store, thoroughness);
        (!rewriter.is_done()).then(|| Compact::new(thoroughness, Some(defragmenter), Some(rewriter)))
    }

    /// Tells whether there is more of that to do at once.
    fn defragment(&mut self, store: &Store, tally: &mut Tally) -> Result<bool, JobError> {
        let defragmenter = match &mut self.defragmenter {
            Some(defragmenter) => defragmenter,
            unplanned => {
                store.merge_deleted_snapshots()?;
                store.log.commit(Scope::Everything, Until::InShards)?;
                unplanned.insert(Defragmenter::fully(store))
            }
        };
        tally.total = tally.total.max(defragmenter.total);
        match defragmenter.step(store) {
            Ok(bytes) => {
                self.room = Room::NotAwaited;
                Ok(count(bytes, tally))
            }
            Err(StoreError::NoSpace) => {
                // A second refusal in a row is final.
                self.room = if self.room == Room::NotAwaited { Room::Awaited } else { Room::NotAwaited };
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }
}

impl Job for Compact {
    fn kind(&self) -> JobKind {
        JobKind::Compact
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        if self.rewriter.is_none() && self.defragment(store, tally)? {
            return Ok(Step::More);
        }
        let rewriter = self.rewriter.get_or_insert_with(|| {
            let rewriter = Rewriter::compacting(store, self.thoroughness);
            tally.total = tally.done + rewriter.total;
            rewriter
        });
        tally.total = tally.total.max(rewriter.total);
        if count(rewriter.step(store)?, tally) {
            if self.room == Room::Awaited {
                self.room = Room::Made;
            }
            return Ok(Step::More);
        }
        tally.postponed = rewriter.postponed && self.thoroughness == Thoroughness::Full;
        if self.room == Room::Made {
            self.rewriter = None;
            return Ok(Step::More);
        }
        if self.thoroughness == Thoroughness::Full {
            store.log.commit(Scope::Metadata, Until::Checkpointed)?;
        }
        Ok(Step::Finished)
    }
}

#[derive(Default)]
pub struct Convert {
    rewriter: Option<Rewriter>,
}

impl Job for Convert {
    fn kind(&self) -> JobKind {
        JobKind::Convert
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        let suspended = |why: &str| Err(JobError::Refused(format!("the conversion is suspended: {why}")));
        match self.rewriter.as_mut().map(|rewriter| rewriter.step(store).map(|bytes| count(bytes, tally))) {
            Some(Ok(true)) => return Ok(Step::More),
            Some(Err(StoreError::NoSpace)) => {
                return suspended(
                    "the pool is full. Delete files or add a disk, and a mounted pool goes on by itself",
                );
            }
            Some(Err(error)) => return Err(error.into()),
            Some(Ok(false)) | None => {}
        }
        store.log.commit(Scope::Sealing, Until::Durable)?;
        let next = Rewriter::converting(store);
        if next.is_done() {
            self.cancel(store);
            store.log.commit(Scope::Metadata, Until::Durable)?;
            return Ok(Step::Finished);
        }
        if let Some(last) = self.rewriter.as_ref().filter(|last| last.total == next.total) {
            let left = text::size(next.total);
            if last.postponed {
                return suspended(&format!(
                    "a disk cannot be written, so {left} would be less protected than now. Once it is back or rebuilt, a mounted pool goes on by itself"
                ));
            }
            if !next.is_hopeless(store) {
                return suspended(&format!(
                    "{left} cannot be read at the moment; `regenctl status` says why"
                ));
            }
            self.cancel(store);
            store.log.commit(Scope::Metadata, Until::Durable)?;
            return Err(JobError::Refused(format!(
                "{left} could not be read and stay in the old code; `regenctl scrub` lists the files"
            )));
        }
        tally.total = tally.done + next.total;
        self.rewriter = Some(next);
        Ok(Step::More)
    }

    fn cancel(&mut self, store: &Store) {
        store.update_settings(|settings| settings.agenda.convert = false);
    }
}
