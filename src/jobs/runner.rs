//! Runs jobs on one thread, a step at a time: the most urgent first, at the
//! rate asked for, and with pauses while files are in use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::{Job, JobKind, Pace, Step, Tally};
use crate::quorum::OpenPool;

/// With this many reads and writes during a step, the job rests this many times as long as it worked.
const BUSY_FROM: u64 = 4;
const REST_FACTOR: u32 = 4;
const MAX_REST: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Finished,
    Cancelled,
    /// The pool was closed or made read-only. The job goes on when it can next be written.
    Interrupted,
    Failed(String),
}

/// A job as `status` and progress bars show it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobView {
    pub kind: JobKind,
    pub state: JobState,
    pub bytes_done: u64,
    pub bytes_total: u64,
    pub rate_limit: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    Running,
    Waiting,
    Paused,
}

#[derive(Default)]
struct Progress {
    tally: Tally,
    rate: Option<u64>,
    /// Whether someone asked for it, or has come to follow it.
    requested: bool,
    stop: Option<Ending>,
    ending: Option<Ending>,
}

/// A submitted job.
pub struct Ticket {
    pub kind: JobKind,
    /// Dropped when it ends, with all that it holds on to.
    job: Mutex<Option<Box<dyn Job>>>,
    progress: Mutex<Progress>,
    ended: Condvar,
}

impl Ticket {
    /// How it ended and what it did, if it ends within `patience`.
    pub fn wait(&self, patience: Duration) -> Option<(Ending, Tally)> {
        let mut progress = self.progress.lock();
        self.ended.wait_while_for(&mut progress, |progress| progress.ending.is_none(), patience);
        Some((progress.ending.clone()?, progress.tally.clone()))
    }
}

#[derive(Default)]
struct Board {
    /// In order of precedence.
    tickets: Vec<Arc<Ticket>>,
    paused: bool,
    stopping: bool,
    /// Kinds that were cancelled, and that must not start again unasked.
    cancelled: Vec<JobKind>,
    /// Why each kind last failed. One that keeps starting and failing is logged once.
    failures: BTreeMap<JobKind, String>,
}

pub struct Runner {
    board: Mutex<Board>,
    changed: Condvar,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Runner {
    pub fn start(open: Arc<OpenPool>) -> Arc<Runner> {
        let runner =
            Arc::new(Runner { board: Mutex::default(), changed: Condvar::new(), thread: Mutex::default() });
        let own = runner.clone();
        *runner.thread.lock() = Some(thread::spawn(move || own.run(&open)));
        runner
    }

    /// Queues a job that someone asked for. With `follow`, one of its kind that is under way serves instead.
    pub fn request(&self, job: impl Job + 'static, rate: Option<u64>, follow: bool) -> Arc<Ticket> {
        let mut board = self.board.lock();
        board.cancelled.retain(|kind| *kind != job.kind());
        let live = |ticket: &&Arc<Ticket>| ticket.kind == job.kind() && ticket.progress.lock().stop.is_none();
        let ticket = match board.tickets.iter().find(live).cloned() {
            Some(ticket) if follow => ticket,
            other => {
                // One that merely started by itself gives way.
                if let Some(mut progress) =
                    other.as_ref().map(|other| other.progress.lock()).filter(|progress| !progress.requested)
                {
                    progress.stop = Some(Ending::Interrupted);
                }
                board.push(Box::new(job))
            }
        };
        let mut progress = ticket.progress.lock();
        progress.rate = rate.or(progress.rate);
        progress.requested = true;
        drop(progress);
        self.changed.notify_all();
        ticket
    }

    /// Queues a job unasked, if [`Runner::would_take`] its kind.
    pub fn volunteer(&self, job: impl Job + 'static) {
        let mut board = self.board.lock();
        if board.would_take(job.kind()) {
            board.push(Box::new(job));
            self.changed.notify_all();
        }
    }

    /// Whether no job of this kind is under way, and none was cancelled.
    pub fn would_take(&self, kind: JobKind) -> bool {
        self.board.lock().would_take(kind)
    }

    pub fn is_stopping(&self) -> bool {
        self.board.lock().stopping
    }

    pub fn views(&self) -> Vec<JobView> {
        let board = self.board.lock();
        board.tickets.iter().map(|ticket| board.view(ticket)).collect()
    }

    pub fn view(&self, ticket: &Arc<Ticket>) -> JobView {
        self.board.lock().view(ticket)
    }

    pub fn set_paused(&self, paused: bool) {
        let mut board = self.board.lock();
        board.paused = paused;
        if !paused {
            board.cancelled.clear();
        }
        self.changed.notify_all();
    }

    /// Cancels every job, and waits for the step under way to end.
    pub fn cancel(&self) {
        let tickets = {
            let mut board = self.board.lock();
            let tickets = board.tickets.clone();
            board
                .cancelled
                .extend(tickets.iter().map(|ticket| ticket.kind).filter(|kind| *kind != JobKind::Compact));
            board.paused = false;
            tickets.iter().for_each(|ticket| ticket.progress.lock().stop = Some(Ending::Cancelled));
            self.changed.notify_all();
            tickets
        };
        tickets.iter().for_each(|ticket| while ticket.wait(MAX_REST).is_none() {});
    }

    /// Interrupts every job but an extraction, and waits for the step under way to end.
    pub fn interrupt(&self) {
        let board = self.board.lock();
        let tickets: Vec<_> =
            board.tickets.iter().filter(|ticket| ticket.kind != JobKind::Extract).cloned().collect();
        tickets.iter().for_each(|ticket| _ = ticket.progress.lock().stop.get_or_insert(Ending::Interrupted));
        self.changed.notify_all();
        drop(board);
        tickets.iter().for_each(|ticket| while ticket.wait(MAX_REST).is_none() {});
    }

    /// Interrupts every job, and waits for the step under way to end.
    pub fn stop(&self) {
        self.board.lock().stopping = true;
        self.changed.notify_all();
        let thread = self.thread.lock().take();
        thread.map(JoinHandle::join);
    }

    fn run(&self, open: &OpenPool) {
        let mut board = self.board.lock();
        let (mut resting, mut busy): (Option<(Arc<Ticket>, Instant)>, bool) = (None, false);
        loop {
            let interrupt = board.stopping.then_some(Ending::Interrupted);
            let stop_of = |ticket: &Arc<Ticket>| {
                Some((ticket.clone(), ticket.progress.lock().stop.clone().or(interrupt.clone())?))
            };
            if let Some((ticket, ending)) = board.tickets.iter().find_map(stop_of) {
                if ending == Ending::Cancelled {
                    ticket.job.lock().iter_mut().for_each(|job| job.cancel(open.store()));
                }
                board.end(&ticket, ending);
                continue;
            }
            let rest = |ticket: &Arc<Ticket>| {
                resting.as_ref().filter(|rest| Arc::ptr_eq(&rest.0, ticket) && rest.1 > Instant::now())
            };
            match board.tickets.first().filter(|_| !board.paused).cloned() {
                None if board.stopping => return,
                None => {
                    self.changed.wait(&mut board);
                    busy = false;
                }
                Some(ticket) => match rest(&ticket) {
                    Some(&(_, until)) => _ = self.changed.wait_until(&mut board, until),
                    None => match MutexGuard::unlocked(&mut board, || self.step(open, &ticket, &mut busy)) {
                        Ok(until) => resting = Some((ticket, until)),
                        Err(ending) => board.end(&ticket, ending),
                    },
                },
            }
        }
    }

    /// Whether `ticket` is still the one to work on.
    fn is_turn_of(&self, ticket: &Arc<Ticket>) -> bool {
        let board = self.board.lock();
        let is_first = board.tickets.first().is_some_and(|first| Arc::ptr_eq(first, ticket));
        is_first
            && !board.paused
            && !board.stopping
            && board.tickets.iter().all(|any| any.progress.lock().stop.is_none())
    }

    /// Runs one step. Gives the time before which the next must not begin, or the job's ending.
    fn step(&self, open: &OpenPool, ticket: &Arc<Ticket>, busy: &mut bool) -> Result<Instant, Ending> {
        let (mut tally, rate) = {
            let progress = ticket.progress.lock();
            (progress.tally.clone(), progress.rate)
        };
        let started = Instant::now();
        let activity = open.store().activity();
        let is_in_use = || open.store().activity() - activity >= BUSY_FROM;
        let goes_on = |tally: &Tally| {
            let mut progress = ticket.progress.lock();
            progress.tally = tally.clone();
            let has_rate = progress.rate.is_some();
            drop(progress);
            !has_rate && !is_in_use() && self.is_turn_of(ticket)
        };
        let read = tally.bytes_read;
        let pace = if *busy { Pace::Gentle } else { Pace::Full(&goes_on) };
        let result = ticket.job.lock().as_mut().ok_or(Ending::Interrupted)?.step(open, pace, &mut tally);
        // Extraction reads files itself.
        *busy = ticket.kind != JobKind::Extract && is_in_use();
        let rest = if *busy { (started.elapsed() * REST_FACTOR).min(MAX_REST) } else { Duration::ZERO };
        let owed = rate.map_or(Duration::ZERO, |rate| {
            Duration::from_secs_f64((tally.bytes_read - read) as f64 / rate.max(1) as f64)
        });
        ticket.progress.lock().tally = tally;
        match result {
            Ok(Step::More) => Ok((Instant::now() + rest).max(started + owed)),
            Ok(Step::Finished) => Err(Ending::Finished),
            Err(error) => Err(Ending::Failed(error.to_string())),
        }
    }
}

impl Board {
    fn would_take(&self, kind: JobKind) -> bool {
        !self.stopping
            && !self.cancelled.contains(&kind)
            && self.tickets.iter().all(|ticket| ticket.kind != kind)
    }

    fn push(&mut self, job: Box<dyn Job>) -> Arc<Ticket> {
        let ending = self.stopping.then_some(Ending::Interrupted);
        let progress = Mutex::new(Progress { ending, ..Progress::default() });
        let ticket = Arc::new(Ticket {
            kind: job.kind(),
            job: Mutex::new(Some(job)),
            progress,
            ended: Condvar::new(),
        });
        self.tickets.push(ticket.clone());
        self.tickets.sort_by_key(|ticket| ticket.kind);
        ticket
    }

    fn end(&mut self, ticket: &Arc<Ticket>, ending: Ending) {
        let last_failure = self.failures.remove(&ticket.kind);
        match &ending {
            Ending::Failed(why) => {
                if last_failure.as_ref() != Some(why) {
                    log::warn!("{} stopped: {why}", ticket.kind);
                }
                self.failures.insert(ticket.kind, why.clone());
            }
            _ if ticket.kind == JobKind::Compact => {}
            ending => log::info!("{}: {}", ticket.kind, format!("{ending:?}").to_lowercase()),
        }
        self.tickets.retain(|other| !Arc::ptr_eq(other, ticket));
        *ticket.job.lock() = None;
        ticket.progress.lock().ending = Some(ending);
        ticket.ended.notify_all();
    }

    fn view(&self, ticket: &Arc<Ticket>) -> JobView {
        let state = match self.tickets.first() {
            _ if self.paused => JobState::Paused,
            Some(first) if !Arc::ptr_eq(first, ticket) => JobState::Waiting,
            _ => JobState::Running,
        };
        let progress = ticket.progress.lock();
        JobView {
            kind: ticket.kind,
            state,
            bytes_done: progress.tally.done,
            bytes_total: progress.tally.total.max(progress.tally.done),
            rate_limit: progress.rate,
        }
    }
}
