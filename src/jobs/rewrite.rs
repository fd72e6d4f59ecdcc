//! The jobs that rewrite segments: compaction, and conversion to another code.

use super::{Job, JobError, JobKind, Pace, Step, Tally};
use crate::base::text;
use crate::meta::datasets::DatasetId;
use crate::quorum::OpenPool;
use crate::store::{Compactor, Scope, Store, StoreError, Thoroughness, Until, Victims};

/// Counts what a step has rewritten, and tells whether there was anything.
fn count(bytes: Option<u64>, tally: &mut Tally) -> bool {
    tally.done = tally.total.min(tally.done + bytes.unwrap_or(0));
    tally.bytes_read += bytes.unwrap_or(0);
    bytes.is_some()
}

pub struct Compact {
    is_full: bool,
    /// A full one is planned by its first step.
    compactor: Option<Compactor>,
}

impl Compact {
    /// Everything that can be compacted, the journal too.
    pub fn fully() -> Compact {
        Compact { is_full: true, compactor: None }
    }

    /// What is worth doing unasked, if anything is.
    pub fn if_due(store: &Store, victims: &mut Victims) -> Option<Compact> {
        let capacity = store.space.capacity();
        // When most of the free space is dead bytes, writers are about to wait for it.
        let pressed = capacity.reclaimable * 2 > capacity.available;
        let thoroughness = if pressed { Thoroughness::ForSpace } else { Thoroughness::Background };
        let compactor = Compactor::unasked(&store.upkeep, thoroughness, victims);
        if compactor.is_done() { None } else { Some(Compact { is_full: false, compactor: Some(compactor) }) }
    }
}

impl Job for Compact {
    fn kind(&self) -> JobKind {
        JobKind::Compact
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        if self.compactor.is_none() {
            store.admission.merge_deleted_snapshots()?;
            store.log.commit(Scope::Everything, Until::InShards)?;
        }
        let compactor = self.compactor.get_or_insert_with(|| Compactor::fully(&store.upkeep));
        let bytes = compactor.step()?;
        tally.total = compactor.total;
        if count(bytes, tally) {
            return Ok(Step::More);
        }
        if self.is_full {
            tally.postponed = compactor.has_postponed();
            store.log.commit(Scope::Metadata, Until::Checkpointed)?;
        }
        Ok(Step::Finished)
    }
}

#[derive(Default)]
pub struct Convert {
    compactor: Option<Compactor>,
}

impl Job for Convert {
    fn kind(&self) -> JobKind {
        JobKind::Convert
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        let suspended = |why: &str| Err(JobError::Refused(format!("the conversion is suspended: {why}")));
        match self.compactor.as_mut().map(|compactor| compactor.step().map(|bytes| count(bytes, tally))) {
            Some(Ok(true)) => return Ok(Step::More),
            Some(Err(StoreError::NoSpace))
                if store.space.tree_memory().is_low() && !store.space.has_a_full_disk() =>
            {
                return suspended(
                    "names and extents have no more memory. Delete files or snapshots, or give the daemon more, and a mounted pool goes on by itself",
                );
            }
            Some(Err(StoreError::NoSpace)) => {
                return suspended(
                    "the pool is full. Delete files or add a disk, and a mounted pool goes on by itself",
                );
            }
            Some(Err(error)) => return Err(error.into()),
            Some(Ok(false)) | None => {}
        }
        store.log.commit(Scope::Sealing, Until::Durable)?;
        let next = Compactor::converting(&store.upkeep, None);
        if next.is_done() {
            self.cancel(store);
            store.log.commit(Scope::Metadata, Until::Durable)?;
            return Ok(Step::Finished);
        }
        if let Some(last) = self.compactor.as_ref().filter(|last| last.total == next.total) {
            let left = text::size(next.total);
            if last.has_postponed() {
                return suspended(&format!(
                    "a disk cannot be written, so {left} would be less protected than now. Once it is back or rebuilt, a mounted pool goes on by itself"
                ));
            }
            if !next.is_hopeless() {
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
        self.compactor = Some(next);
        Ok(Step::More)
    }

    fn cancel(&mut self, store: &Store) {
        store.update_settings(|settings| settings.agenda.convert = false);
    }
}

/// Compresses the files of one dataset as its setting says. It is one pass, and is not on the agenda.
pub struct Recompress {
    dataset: DatasetId,
    compactor: Option<Compactor>,
}

impl Recompress {
    pub fn new(dataset: DatasetId) -> Recompress {
        Recompress { dataset, compactor: None }
    }
}

impl Job for Recompress {
    fn kind(&self) -> JobKind {
        JobKind::Recompress
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let store = open.store();
        if self.compactor.is_none() {
            store.log.commit(Scope::Everything, Until::InShards)?;
        }
        let compactor =
            self.compactor.get_or_insert_with(|| Compactor::converting(&store.upkeep, Some(self.dataset)));
        tally.total = compactor.total;
        if count(compactor.step()?, tally) {
            return Ok(Step::More);
        }
        if compactor.has_postponed() {
            return super::refuse("a disk cannot be written, so some data was left as it is; run this again once the disk is back or rebuilt".to_owned());
        }
        Ok(Step::Finished)
    }
}
