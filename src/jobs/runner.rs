//! Runs jobs a step at a time, at the rate asked for, and with pauses while files are in use.
//!
//! Those that move or check shards share one thread. A rebuild has it alone. Otherwise the most urgent job takes
//! turns with those that somebody has asked for. Each extraction has a thread of its own, and waits for nothing.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::{Job, JobKind, Pace, Step, Tally};
use crate::base::clock::Clock;
use crate::quorum::OpenPool;

/// With this many reads and writes during a step, the job rests this many times as long as it worked.
const BUSY_FROM: u64 = 4;
const REST_FACTOR: u32 = 4;
const MAX_REST: Duration = Duration::from_secs(5);
/// How long a job works while others wait for their turn.
const TURN: Duration = Duration::from_secs(2);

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
struct JobProgress {
    tally: Tally,
    rate: Option<u64>,
    /// Whether someone asked for it, or has come to follow it.
    requested: bool,
    /// What its rate makes it wait for.
    not_before: Option<Instant>,
    /// When its last turn began.
    turn: Option<Instant>,
    stop: Option<Ending>,
    ending: Option<Ending>,
}

/// A submitted job.
pub struct Ticket {
    pub kind: JobKind,
    /// Dropped when it ends, with all that it holds on to.
    job: Mutex<Option<Box<dyn Job>>>,
    progress: Mutex<JobProgress>,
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
    clock: Clock,
    /// In order of precedence.
    tickets: Vec<Arc<Ticket>>,
    paused: bool,
    stopping: bool,
    /// Kinds that were cancelled, and that must not start again unasked.
    cancelled: Vec<JobKind>,
    /// Why each kind last failed. One that keeps starting and failing is logged once.
    failures: BTreeMap<JobKind, String>,
}

/// The jobs that one thread works on.
#[derive(Clone)]
enum JobLane {
    Shards,
    Extraction(Arc<Ticket>),
}

impl JobLane {
    fn has(&self, ticket: &Arc<Ticket>) -> bool {
        match self {
            JobLane::Shards => ticket.kind != JobKind::Extract,
            JobLane::Extraction(own) => Arc::ptr_eq(own, ticket),
        }
    }
}

/// When a lane has something to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Now,
    At(Instant),
    OnChange,
    Never,
}

/// How a lane makes way for the files' users.
#[derive(Default)]
struct UserLoad {
    is_busy: bool,
    resting_until: Option<Instant>,
}

pub struct Runner {
    open: Arc<OpenPool>,
    board: Mutex<Board>,
    changed: Condvar,
    threads: Mutex<Vec<JoinHandle<()>>>,
    me: Weak<Runner>,
}

impl Runner {
    pub fn start(open: Arc<OpenPool>) -> Arc<Runner> {
        let clock = open.store().pool.env.clock.clone();
        let runner = Arc::new_cyclic(|me| Runner {
            open,
            board: Mutex::new(Board { clock, ..Board::default() }),
            changed: Condvar::new(),
            threads: Mutex::default(),
            me: me.clone(),
        });
        runner.open_lane(JobLane::Shards);
        runner
    }

    fn open_lane(&self, lane: JobLane) {
        if !self.open.store().pool.env.threaded {
            return;
        }
        let own = self.me.upgrade().expect("a Runner lives in an Arc");
        let mut threads = self.threads.lock();
        threads.retain(|thread| !thread.is_finished());
        threads.push(thread::spawn(move || own.run(&lane)));
    }

    /// Queues a job that someone asked for. With `follow`, one of its kind that is under way serves instead.
    pub fn request(&self, job: impl Job + 'static, rate: Option<u64>, follow: bool) -> Arc<Ticket> {
        let front = &self.open.store().front;
        let waits_for_a_drain =
            job.kind() != JobKind::Drain && job.needs_the_main_disks() && front.is_up() && front.may_drain();
        let mut board = self.board.lock();
        board.cancelled.retain(|kind| *kind != job.kind());
        let is_draining = board.tickets.iter().any(|ticket| ticket.kind == JobKind::Drain);
        if waits_for_a_drain && !is_draining {
            board.push(Box::new(super::Drain::default()));
        }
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
        if ticket.kind == JobKind::Extract {
            self.open_lane(JobLane::Extraction(ticket.clone()));
        }
        self.changed.notify_all();
        ticket
    }

    /// The kinds of job that are under way, or were cancelled.
    pub fn taken(&self) -> Vec<JobKind> {
        self.board.lock().taken()
    }

    /// Queues a job unasked, unless its kind is taken.
    pub fn volunteer(&self, job: impl Job + 'static) {
        let mut board = self.board.lock();
        if !board.stopping && !board.taken().contains(&job.kind()) {
            board.push(Box::new(job));
            self.changed.notify_all();
        }
    }

    /// Whether a job is under way that works on them.
    pub fn needs_the_main_disks(&self) -> bool {
        let board = self.board.lock();
        board.stopping || board.tickets.iter().any(|ticket| ticket.kind != JobKind::Extract)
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
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(|thread| _ = thread.join());
    }

    fn run(&self, lane: &JobLane) {
        let mut board = self.board.lock();
        let mut load = UserLoad::default();
        loop {
            match self.advance(&mut board, lane, &mut load) {
                Next::Now => {}
                Next::At(time) => _ = self.changed.wait_until(&mut board, time),
                Next::OnChange => self.changed.wait(&mut board),
                Next::Never => return,
            }
        }
    }

    /// What the thread of the shards would do by now, up to `most` steps, in a pool that has no threads.
    #[cfg(test)]
    pub fn catch_up(&self, most: usize) {
        let (mut board, mut load) = (self.board.lock(), UserLoad::default());
        (0..most).find(|_| self.advance(&mut board, &JobLane::Shards, &mut load) != Next::Now);
    }

    /// Takes one step or ends one job, if that is due.
    fn advance(&self, board: &mut MutexGuard<Board>, lane: &JobLane, load: &mut UserLoad) -> Next {
        if let Some((ticket, ending)) = board.stopped(lane) {
            if ending == Ending::Cancelled {
                ticket.job.lock().iter_mut().for_each(|job| job.cancel(self.open.store()));
            }
            self.end(board, &ticket, ending);
            return Next::Now;
        }
        let is_idle = !board.tickets.iter().any(|ticket| lane.has(ticket));
        if is_idle && (board.stopping || matches!(lane, JobLane::Extraction(_))) {
            return Next::Never;
        }
        let Some((ticket, ready)) = board.next(lane) else {
            load.is_busy = false;
            return Next::OnChange;
        };
        let ready = load.resting_until.map_or(ready, |time| time.max(ready));
        if ready > board.clock.now() {
            return Next::At(ready);
        }
        match MutexGuard::unlocked(board, || self.step(lane, &ticket, &mut load.is_busy)) {
            Ok(rest) => load.resting_until = Some(board.clock.now() + rest),
            Err(ending) => self.end(board, &ticket, ending),
        }
        Next::Now
    }

    fn end(&self, board: &mut Board, ticket: &Arc<Ticket>, ending: Ending) {
        let progress = ticket.progress.lock();
        if let Some((kind, text)) =
            super::outcome::describe(ticket.kind, &ending, &progress.tally, progress.requested)
        {
            self.open.store().pool.events.note(kind, text);
        }
        drop(progress);
        board.end(ticket, ending);
    }

    /// Whether `ticket` is still the one to work on.
    fn is_turn_of(&self, lane: &JobLane, ticket: &Arc<Ticket>) -> bool {
        let board = self.board.lock();
        board.stopped(lane).is_none() && board.next(lane).is_some_and(|next| Arc::ptr_eq(&next.0, ticket))
    }

    /// Runs one step. Gives how long the lane is to rest, or the job's ending.
    fn step(&self, lane: &JobLane, ticket: &Arc<Ticket>, busy: &mut bool) -> Result<Duration, Ending> {
        let open = &*self.open;
        let clock = &open.store().pool.env.clock;
        let (mut tally, rate) = {
            let mut progress = ticket.progress.lock();
            if progress.turn.is_none_or(|began| clock.since(began) >= TURN) {
                progress.turn = Some(clock.now());
            }
            (progress.tally.clone(), progress.rate)
        };
        let started = clock.now();
        let activity = open.store().activity();
        let is_in_use = || open.store().activity() - activity >= BUSY_FROM;
        let goes_on = |tally: &Tally| {
            let mut progress = ticket.progress.lock();
            progress.tally = tally.clone();
            let has_rate = progress.rate.is_some();
            drop(progress);
            !has_rate && !is_in_use() && self.is_turn_of(lane, ticket)
        };
        let read = tally.bytes_read;
        let pace = if *busy { Pace::Gentle } else { Pace::Full(&goes_on) };
        let result = ticket.job.lock().as_mut().ok_or(Ending::Interrupted)?.step(open, pace, &mut tally);
        // Extraction reads files itself.
        *busy = ticket.kind != JobKind::Extract && is_in_use();
        let rest = if *busy { (clock.since(started) * REST_FACTOR).min(MAX_REST) } else { Duration::ZERO };
        let owed = rate.map_or(Duration::ZERO, |rate| {
            Duration::from_secs_f64((tally.bytes_read - read) as f64 / rate.max(1) as f64)
        });
        let mut progress = ticket.progress.lock();
        progress.tally = tally;
        progress.not_before = Some(started + owed);
        match result {
            Ok(Step::More) => Ok(rest),
            Ok(Step::Finished) => Err(Ending::Finished),
            Err(error) => Err(Ending::Failed(error.to_string())),
        }
    }
}

impl Board {
    /// A job of `lane` that is to end, and how.
    fn stopped(&self, lane: &JobLane) -> Option<(Arc<Ticket>, Ending)> {
        self.tickets.iter().filter(|ticket| lane.has(ticket)).find_map(|ticket| {
            match ticket.progress.lock().stop.clone() {
                None if self.stopping => Some((ticket.clone(), Ending::Interrupted)),
                stop => Some((ticket.clone(), stop?)),
            }
        })
    }

    /// Whether `ticket` gets turns. Those of one kind go one after another.
    fn is_running(&self, ticket: &Arc<Ticket>) -> bool {
        let ahead = self.tickets.iter().take_while(|other| !Arc::ptr_eq(other, ticket));
        let is_requested = ticket.progress.lock().requested;
        ticket.kind == JobKind::Extract
            || ahead.filter(|other| JobLane::Shards.has(other)).all(|other| {
                is_requested && ![JobKind::Drain, JobKind::Rebuild, ticket.kind].contains(&other.kind)
            })
    }

    /// The job of `lane` that is to take the next step, and from when it may.
    fn next(&self, lane: &JobLane) -> Option<(Arc<Ticket>, Instant)> {
        let now = self.clock.now();
        let running =
            self.tickets.iter().filter(|ticket| !self.paused && lane.has(ticket) && self.is_running(ticket));
        let ranked = running.map(|ticket| {
            let JobProgress { not_before, turn, .. } = *ticket.progress.lock();
            let is_turn_over = turn.is_none_or(|began| now - began >= TURN);
            ((not_before.map_or(now, |time| time.max(now)), is_turn_over, turn), ticket)
        });
        ranked.min_by_key(|entry| entry.0).map(|((ready, ..), ticket)| (ticket.clone(), ready))
    }

    fn taken(&self) -> Vec<JobKind> {
        // New data must not stay on the fast disks because one drain was cancelled.
        let lasting = self.cancelled.iter().copied().filter(|&kind| kind != JobKind::Drain);
        self.tickets.iter().map(|ticket| ticket.kind).chain(lasting).collect()
    }

    fn push(&mut self, job: Box<dyn Job>) -> Arc<Ticket> {
        let ending = if self.stopping { Some(Ending::Interrupted) } else { None };
        let progress = Mutex::new(JobProgress { ending, ..JobProgress::default() });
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
        let state = if self.paused {
            JobState::Paused
        } else if self.is_running(ticket) {
            JobState::Running
        } else {
            JobState::Waiting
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
