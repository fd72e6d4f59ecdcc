//! The job that copies every file out of a pool.
//!
//! It writes on a further thread, since its destination may hang, and a cancellation or an unmount must not wait for that.

use std::path::Path;
use std::time::Duration;

use super::extraction::Extraction;
use super::{Job, JobError, JobKind, Pace, Step, Tally};
use crate::base::sync::Answer;
use crate::base::workers::Workers;
use crate::meta::Ino;
use crate::meta::snapshots::Moment;
use crate::quorum::OpenPool;
use crate::store::Store;

/// How long those wait for the destination at a time.
const PATIENCE: Duration = Duration::from_millis(250);

type StepOutcome = (Box<Extraction>, Tally, Result<Step, JobError>);

enum ExtractPhase {
    Resting(Box<Extraction>),
    Working(Answer<StepOutcome>),
}

pub struct Extract {
    /// `None` once it has ended.
    phase: Option<ExtractPhase>,
    worker: Workers,
}

impl Extract {
    /// Makes `root`, which must be empty if it exists, for what is in the folder `top`.
    pub fn new(store: &Store, root: &Path, moment: Moment, top: Ino) -> Result<Extract, JobError> {
        let phase = Some(ExtractPhase::Resting(Box::new(Extraction::new(store, root, moment, top)?)));
        Ok(Extract { phase, worker: store.pool.env.workers("extract", 1) })
    }
}

impl Job for Extract {
    fn kind(&self) -> JobKind {
        JobKind::Extract
    }

    fn step(&mut self, open: &OpenPool, _: Pace, tally: &mut Tally) -> Result<Step, JobError> {
        let answer = match self.phase.take().expect("a job that has ended takes no step") {
            ExtractPhase::Working(answer) => answer,
            ExtractPhase::Resting(mut extraction) => {
                let (store, mut tally) = (open.store().clone(), tally.clone());
                self.worker.call(move || {
                    let step = extraction.advance(&store, &mut tally);
                    (extraction, tally, step)
                })
            }
        };
        if !answer.ready_within(PATIENCE) {
            self.phase = Some(ExtractPhase::Working(answer));
            return Ok(Step::More);
        }
        let (extraction, counted, step) = answer.take().expect("a step gives an outcome");
        *tally = counted;
        self.phase = Some(ExtractPhase::Resting(extraction));
        step
    }

    fn cancel(&mut self, _: &Store) {
        let phase = self.phase.take();
        let tidied = self.worker.call(move || match phase {
            Some(ExtractPhase::Resting(extraction)) => extraction.abandon(),
            Some(ExtractPhase::Working(answer)) => {
                answer.take().into_iter().for_each(|outcome| outcome.0.abandon())
            }
            None => {}
        });
        tidied.ready_within(4 * PATIENCE);
    }
}

/// Even closing a file can wait for its disk.
impl Drop for Extract {
    fn drop(&mut self) {
        if let Some(phase) = self.phase.take() {
            self.worker.call(move || drop(phase)).ready_within(PATIENCE);
        }
    }
}
