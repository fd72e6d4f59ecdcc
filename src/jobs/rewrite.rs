//! The jobs that rewrite segments: compaction, and conversion to another code.

use super::{Job, JobError, JobKind, Pace, Step, Tally};
use crate::base::text;
use crate::quorum::OpenPool;
use crate::store::{Rewriter, Scope, Store, StoreError, Thoroughness};

/// Rewrites one segment's worth, and tells whether there was any.
fn advance(rewriter: &mut Rewriter, store: &Store, tally: &mut Tally) -> Result<bool, JobError> {
    let Some(bytes) = rewriter.step(store)? else { return Ok(false) };
    tally.done = tally.total.min(tally.done + bytes);
    tally.bytes_read += bytes;
    Ok(true)
}

pub struct Compact {
    thoroughness: Thoroughness,
    rewriter: Option<Rewriter>,
}

impl Compact {
    /// Everything that can be compacted, the journal too.
    pub fn fully() -> Compact {
        Compact { thoroughness: Thoroughness::Full, rewriter: None }
    }

    /// What is worth doing unasked, if anything is.
    pub fn if_due(store: &Store) -> Option<Compact> {
        let capacity = store.capacity();
        // When most of the free space is dead bytes, writers are about to wait for it.
        let pressed = capacity.reclaimable * 2 > capacity.available;
        let thoroughness = if pressed { Thoroughness::ForSpace } else { Thoroughness::Background };
        let rewriter =
            Some(Rewriter::compacting(store, thoroughness)).filter(|rewriter| !rewriter.is_done())?;
        Some(Compact { thoroughness, rewriter: Some(rewriter) })
    }
}

impl Job for Compact {
    fn kind(&self) -> JobKind {
        JobKind::Compact
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        let rewriter = match &mut self.rewriter {
            Some(rewriter) => rewriter,
            unplanned => {
                store.seal_everything()?;
                unplanned.insert(Rewriter::compacting(store, self.thoroughness))
            }
        };
        tally.total = rewriter.total;
        if advance(rewriter, store, tally)? {
            return Ok(Step::More);
        }
        if self.thoroughness == Thoroughness::Full {
            tally.postponed = rewriter.postponed;
            store.checkpoint()?;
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
        match self.rewriter.as_mut().map(|rewriter| advance(rewriter, store, tally)) {
            Some(Ok(true)) => return Ok(Step::More),
            Some(Err(JobError::Store(StoreError::NoSpace))) => {
                return suspended(
                    "the pool is full. Delete files or add a disk, and a mounted pool goes on by itself",
                );
            }
            Some(Err(error)) => return Err(error),
            Some(Ok(false)) | None => {}
        }
        store.settle()?;
        let next = Rewriter::converting(store);
        if next.is_done() {
            self.cancel(store);
            store.commit(Scope::Metadata)?;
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
            store.commit(Scope::Metadata)?;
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
