//! The far end of a link: taking requests within the limits, running them side by side, and ending when the near end has.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::frames::{Arrival, Channel, Heard, Inbox, Message, Outbox, breach, greeting};
use super::grant::Grant;
use super::protocol::{MAX_BODIES, MAX_REQUESTS, Reply, Request, TIMING, Timing, VERSIONS};
use super::served::Served;
use crate::base::budget::{Budget, Loan};
use crate::base::buffer;
use crate::base::workers::Workers;
use crate::disk::{Host, Location, Locator, Progress, SPIN_UP, progress};

/// How often it looks whether it must end, and says how the requests are.
const TICK: Duration = Duration::from_millis(200);
/// For what is read and summed. A short read is not counted, and a long one as no more than this.
const MEMORY: usize = 96 << 20;
const SHORT_READ: u64 = 4 << 20;
const LONG_READ: u64 = 32 << 20;
/// No drive goes to sleep sooner than this after a write.
const AWAKE_FOR: Duration = Duration::from_secs(5);

struct Unfinished {
    body_len: usize,
    /// Whether a piece has come since the last tick.
    has_grown: bool,
    /// While it runs.
    progress: Option<Arc<Progress>>,
}

#[derive(Default)]
struct ServerState {
    open: BTreeMap<u64, Unfinished>,
    served: Option<Arc<Served>>,
    written: Option<Instant>,
    has_ended: bool,
    failure: Option<io::Error>,
}

struct Server {
    grant: Grant,
    state: Mutex<ServerState>,
    ended: Condvar,
    outbox: Outbox,
    memory: Arc<Budget>,
}

impl Server {
    fn end(&self, result: io::Result<()>) {
        let mut state = self.state.lock();
        if !std::mem::replace(&mut state.has_ended, true) {
            let is_hung_up =
                |error: &io::Error| matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe);
            state.failure = result.err().filter(|error| !is_hung_up(error));
        }
        state.served.iter().for_each(|served| served.unlock());
        self.outbox.close();
        self.ended.notify_all();
    }

    fn admit(&self, id: u64, body_len: usize) -> io::Result<()> {
        let open = &mut self.state.lock().open;
        let held: usize = open.values().map(|other| other.body_len).sum();
        if open.len() >= MAX_REQUESTS
            || held + body_len > MAX_BODIES
            || open.contains_key(&id)
            || self.outbox.is_flooded()
        {
            return Err(breach("it asks for too much at once"));
        }
        open.insert(id, Unfinished { body_len, has_grown: false, progress: None });
        Ok(())
    }

    fn listen(self: &Arc<Self>, input: impl Read, heard: &Heard) -> io::Result<()> {
        let workers = Workers::new("serve", MAX_REQUESTS);
        let mut inbox = Inbox::new(input, heard);
        inbox.agree(&VERSIONS, &mut Vec::new())?;
        while !self.state.lock().has_ended {
            match inbox.next(|id, _: &Request, len| self.admit(id, len))? {
                Arrival::Nothing => {}
                Arrival::Piece(id) => {
                    _ = self.state.lock().open.entry(id).and_modify(|open| open.has_grown = true)
                }
                Arrival::Whole(message) => {
                    // At once, so that the next request finds the disk as this one leaves it.
                    let served = match message.head {
                        Request::Close | Request::Open => self.state.lock().served.take(),
                        _ => self.state.lock().served.clone(),
                    };
                    let server = self.clone();
                    workers.spawn(move || server.run(message, served));
                }
            }
        }
        Ok(())
    }

    fn borrow_for(&self, request: &Request) -> Option<Loan> {
        let bytes = match request {
            Request::Read(_, range, _) => match range.end.saturating_sub(range.start) {
                ..=SHORT_READ => return None,
                len => len.min(LONG_READ) as usize,
            },
            Request::Sum(_, order) => order.memory(),
            _ => return None,
        };
        loop {
            match self.memory.take_within(bytes, TICK) {
                None if !self.state.lock().has_ended => progress::report_waiting(),
                loan => return loan,
            }
        }
    }

    fn run(&self, Message { id, head: request, body }: Message<Request>, served: Option<Arc<Served>>) {
        let progress = Progress::new();
        self.state.lock().open.entry(id).and_modify(|open| open.progress = Some(progress.clone()));
        let (mut loan, result) =
            progress.watch(|| (self.borrow_for(&request), self.answer(&request, &body, served)));
        drop(body);
        let is_write = matches!(request, Request::Put { .. } | Request::Append { .. }) && result.is_ok();
        let (reply, body) = result.unwrap_or_else(|error| (Reply::Failed(error.into()), Bytes::new()));
        loan.iter_mut().for_each(|loan| loan.shrink_to(body.len()));
        let mut state = self.state.lock();
        state.open.remove(&id);
        if is_write {
            state.written = Some(Instant::now());
        }
        // A lock that was on its way.
        if state.has_ended {
            state.served.take().inspect(|served| served.unlock());
        }
        drop(state);
        self.outbox.send(Channel::for_len(body.len()), id, &reply, &body, || false);
    }

    fn answer(
        &self,
        request: &Request,
        body: &[u8],
        served: Option<Arc<Served>>,
    ) -> io::Result<(Reply, Bytes)> {
        let place = || Ok::<_, io::Error>(Location::from(self.grant.find(body)?.path()?.as_path()));
        let reply = match (request, served) {
            _ if self.state.lock().has_ended => Reply::No,
            (Request::Open, _) => {
                let served = Arc::new(Served::new(self.grant.find(body)?.open()?));
                let space = served.space()?;
                self.state.lock().served = Some(served);
                space
            }
            (Request::Close, _) => Reply::Done,
            (Request::TryOut, _) => Host.try_out(&place()?).map(|()| Reply::Done)?,
            (Request::Prepare, _) => Host.prepare(&place()?).map(|()| Reply::Done)?,
            (Request::IsOnBlankFilesystem, _) if Host.is_on_blank_filesystem(&place()?) => Reply::Done,
            (Request::IsOnBlankFilesystem, _) => Reply::No,
            (_, Some(served)) => return served.answer(request, body),
            (_, None) => return Err(io::Error::other("no disk is open")),
        };
        Ok((reply, Bytes::new()))
    }

    fn give_signs(&self, state: &mut ServerState) {
        for (&id, open) in &mut state.open {
            let may_be_waking = |progress: &Progress| {
                progress.age() < SPIN_UP
                    && state.written.is_none_or(|written| written.elapsed() > progress.age() + AWAKE_FOR)
            };
            let sign = match &open.progress {
                None if std::mem::take(&mut open.has_grown) => Reply::Receiving,
                Some(progress) if progress.steps() > 0 && progress.still_for() <= TICK * 2 => Reply::Moving,
                Some(progress) if progress.age() < TICK * 2 => continue,
                Some(progress) if progress.silent_for() <= TICK * 2 || may_be_waking(progress) => {
                    Reply::Waiting
                }
                _ => continue,
            };
            self.outbox.signal(id, &sign);
        }
    }
}

pub(super) fn serve_with(
    timing: Timing,
    folders: &[PathBuf],
    input: impl Read + Send + 'static,
    output: impl Write + Send + 'static,
) -> io::Result<()> {
    let (state, ended, outbox) = Default::default();
    let server =
        Arc::new(Server { grant: Grant::new(folders)?, state, ended, outbox, memory: Budget::new(MEMORY) });
    let heard = Heard::now();
    let (reader, writer, noted) = (server.clone(), server.clone(), heard.clone());
    let thread = || std::thread::Builder::new().name("serve-link".to_owned());
    thread().spawn(move || writer.end(writer.outbox.pour_into(output, greeting(&VERSIONS), timing.beat)))?;
    thread().spawn(move || reader.end(reader.listen(input, &noted)))?;
    loop {
        let mut state = server.state.lock();
        server.ended.wait_while_for(&mut state, |state| !state.has_ended, TICK);
        if state.has_ended {
            return state.failure.take().map_or(Ok(()), Err);
        }
        server.give_signs(&mut state);
        let served = state.served.clone();
        drop(state);
        if heard.ago() > timing.far_limit {
            server.end(Err(io::Error::new(ErrorKind::TimedOut, "the other machine has gone silent")));
        } else if served.is_some_and(|served| served.is_superseded()) {
            server.end(Err(io::Error::other("the other machine has connected again")));
        }
    }
}

/// Serves any one of `folders`, or of the folders in them, until the other end hangs up or falls silent.
/// The lock is given up when the changes that are under way have ended, as they do with the process.
pub fn serve(
    folders: &[PathBuf],
    input: impl Read + Send + 'static,
    output: impl Write + Send + 'static,
) -> io::Result<()> {
    buffer::set_limit(MEMORY / 2);
    crate::disk::descriptors::raised_limit();
    serve_with(TIMING, folders, input, output)
}
