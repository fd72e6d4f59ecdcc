//! A drive's queues, and what the outcome of a request says about its health.
//!
//! I/O happens on the drive's own threads, so a disk that hangs holds up
//! nobody who does not choose to wait for it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Drive;
use crate::base::sync::Answer;
use crate::base::workers::Workers;
use crate::disk::{Disk, UNREACHABLE};
use crate::pool::{Env, Errors, Health};

/// After this long even a disk that nothing can replace is given up.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);
const HEALTH_POLL: Duration = Duration::from_millis(100);
/// A disk fails after this many I/O errors with no good read between them.
const MAX_ERRORS_IN_A_ROW: u32 = 64;

/// Separate queues, so that reads and commits never wait behind bulk writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Read,
    Write,
    Journal,
    Removals,
    /// Listings and probes.
    Chores,
}

/// In the order of [`Lane`].
pub fn lanes(env: &Env) -> Arc<[Workers; 5]> {
    let lanes =
        [("disk-read", 8), ("disk-write", 2), ("disk-journal", 1), ("disk-remove", 1), ("disk-chores", 2)];
    Arc::new(lanes.map(|(name, threads)| env.workers(name, threads)))
}

impl Drive {
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        request: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (drive, status) = (self.clone(), self.status.lock());
        let (attachments, lanes) = (status.attachments, status.lanes.clone());
        drop(status);
        let answer = lanes[lane as usize].call(move || drive.execute(attachments, lane, request));
        Pending { drive: self.clone(), attachments, answer }
    }

    /// [`Drive::submit`] on the calling thread, which then hangs if the disk does.
    pub fn run<T>(&self, lane: Lane, request: impl FnOnce(&dyn Disk) -> io::Result<T>) -> io::Result<T> {
        let attachments = self.status.lock().attachments;
        self.execute(attachments, lane, request)
    }

    fn execute<T>(
        &self,
        attachments: u64,
        lane: Lane,
        request: impl FnOnce(&dyn Disk) -> io::Result<T>,
    ) -> io::Result<T> {
        let started = Instant::now();
        let (disk, session) = {
            let mut status = self.status.lock();
            let attachment = status.attachment.as_ref().filter(|_| status.attachments == attachments);
            let disk = attachment.ok_or_else(gone)?.0.clone();
            status.running.push((lane, started));
            (disk, status.session)
        };
        let result = request(&*disk);
        self.finish(lane, started, result.as_ref().err());
        result.inspect_err(|error| {
            if error.kind() == UNREACHABLE && self.session() == session {
                self.set_health(Health::Missing(error.to_string()));
            }
        })
    }

    /// [`Drive::submit`] for a write: an error takes the disk out of writing.
    pub fn write<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        request: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let drive = self.clone();
        self.submit(lane, move |disk| {
            if !drive.is_writable() {
                return Err(gone());
            }
            request(disk).inspect_err(|error| {
                if error.kind() == UNREACHABLE {
                    return;
                }
                drive.count(Errors { write: 1, ..Errors::default() });
                drive.set_health(Health::Unwritable(match error.kind() {
                    ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "it is full".to_owned(),
                    ErrorKind::ReadOnlyFilesystem => "it is read-only".to_owned(),
                    _ => error.to_string(),
                }));
                _ = drive.measure(disk);
            })
        })
    }

    fn finish(&self, lane: Lane, started: Instant, error: Option<&io::Error>) {
        let mut status = self.status.lock();
        if let Some(index) = status.running.iter().position(|running| *running == (lane, started)) {
            status.running.swap_remove(index);
        }
        if lane != Lane::Read {
            return;
        }
        let took = started.elapsed();
        status.pace = Some((status.pace.map_or(took, |pace| (pace.0 * 7 + took) / 8), Instant::now()));
        match error {
            None => status.errors_in_a_row = 0,
            Some(error) if error.kind() == ErrorKind::NotFound => {}
            Some(error) => {
                status.errors_in_a_row += 1;
                if status.errors_in_a_row >= MAX_ERRORS_IN_A_ROW {
                    drop(status);
                    self.set_health(Health::Failed(format!("every read fails: {error}")));
                }
            }
        }
    }
}

fn gone() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the disk is out of service")
}

/// A request that a drive has queued.
pub struct Pending<T> {
    drive: Arc<Drive>,
    attachments: u64,
    answer: Answer<io::Result<T>>,
}

impl<T> Pending<T> {
    /// Waits for the result, or until the disk is taken out of service.
    pub fn wait(self) -> io::Result<T> {
        loop {
            if let Some(result) = self.wait_for(HEALTH_POLL) {
                return result;
            }
        }
    }

    pub fn is_done(&self) -> bool {
        self.answer.is_ready()
    }

    pub fn wait_for(&self, patience: Duration) -> Option<io::Result<T>> {
        if self.answer.ready_within(patience) {
            return Some(self.answer.take().unwrap_or_else(|| Err(gone())));
        }
        if self.drive.stalled_for(None) > Some(GIVE_UP_AFTER) {
            self.drive.give_up();
        }
        let status = self.drive.status.lock();
        (status.attachment.is_none() || status.attachments != self.attachments).then(|| Err(gone()))
    }
}
