//! Receiving as a job: others can see it, cancel it, and have it yield.

use std::io::{self, ErrorKind, Read};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::jobs::{JobKind, JobState, JobView};

/// A transfer that has had no byte for this long yields to the next run. It loses nothing by that.
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// One that was told to end may still have to commit what has come.
const ENDS_WITHIN: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// Who wants a transfer to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Claim {
    #[error("it was cancelled")]
    Cancel,
    #[error("it had stalled, and another run has taken over")]
    NextRun,
    #[error("the replica is being promoted")]
    Promotion,
}

#[derive(Clone, Copy)]
struct Running {
    bytes: u64,
    /// While it waits for its input.
    waits_since: Option<Instant>,
    claim: Option<Claim>,
}

#[derive(Default)]
pub struct Reception(Mutex<Option<Running>>);

/// The input of a transfer, which is a job while this lives. It can end only when the input gives bytes or `WouldBlock`.
pub struct Watched<'a, R> {
    reception: &'a Reception,
    input: R,
}

/// Waits on, where its input gives `WouldBlock` after a while.
pub struct Patient<R>(pub R);

impl Reception {
    pub fn begin<R>(&self, input: R) -> Watched<'_, R> {
        *self.0.lock() = Some(Running { bytes: 0, waits_since: None, claim: None });
        Watched { reception: self, input }
    }

    pub fn view(&self) -> Option<JobView> {
        let running = (*self.0.lock())?;
        let state = if running.has_stalled() { JobState::Waiting } else { JobState::Running };
        Some(JobView {
            kind: JobKind::Receive,
            state,
            bytes_done: running.bytes,
            bytes_total: 0,
            rate_limit: None,
        })
    }

    /// Ends the transfer and waits for that, unless it need not yield. Tells whether one has ended.
    pub fn make_way(&self, claim: Claim) -> bool {
        if self.0.lock().is_none() {
            return false;
        }
        let began = Instant::now();
        loop {
            match &mut *self.0.lock() {
                None => return true,
                Some(_) if began.elapsed() > ENDS_WITHIN => return false,
                Some(running) if claim != Claim::NextRun || running.has_stalled() => {
                    running.claim = Some(claim)
                }
                // What was on its way when the link died may still be trickling in.
                Some(running) if running.claim.is_none() && began.elapsed() > 2 * STALLED_AFTER => {
                    return false;
                }
                Some(_) => {}
            }
            std::thread::sleep(LOOK_EVERY);
        }
    }
}

impl Running {
    fn has_stalled(&self) -> bool {
        self.waits_since.is_some_and(|since| since.elapsed() >= STALLED_AFTER)
    }
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(running) = &mut *self.reception.0.lock() {
                running.claim.map_or(Ok(()), |claim| Err(io::Error::other(claim)))?;
                running.waits_since.get_or_insert_with(Instant::now);
            }
            match self.input.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => {
                    if let Some(running) = &mut *self.reception.0.lock() {
                        running.bytes += *result.as_ref().unwrap_or(&0) as u64;
                        running.waits_since = None;
                    }
                    return result;
                }
            }
        }
    }
}

impl<R> Drop for Watched<'_, R> {
    fn drop(&mut self) {
        *self.reception.0.lock() = None;
    }
}

impl<R: Read> Read for Patient<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }
}
