//! The near end of one connection: many requests at once, each with its signs of life.
//!
//! Whatever goes wrong ends the whole link, so that no request is left to happen later.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::frames::{Arrival, Channel, Heard, Inbox, Message, Outbox, breach, greeting};
use super::protocol::{MAX_BODIES, MAX_REQUESTS, Reply, Request, Timing, VERSIONS};
use crate::disk::Progress;

const POLL: Duration = Duration::from_millis(100);
/// A request may be without a sign of life for the first. Whatever signs it gives, it may take the second, and
/// a second more for every third's worth of bytes.
const SILENT_FOR: Duration = Duration::from_secs(90);
const LONGEST: Duration = Duration::from_secs(600);
const SLOWEST: usize = 16 << 10;

/// What carries a link's bytes.
pub trait Carrier: Send + Sync {
    /// Makes reads and writes of its streams fail.
    fn cut(&self);

    /// Why its output has ended. `noise` is what it had in place of a greeting.
    fn post_mortem(&self, noise: &[u8]) -> String;
}

pub struct Streams {
    pub input: Box<dyn Read + Send>,
    pub output: Box<dyn Write + Send>,
    pub carrier: Box<dyn Carrier>,
}

/// Why a link has ended.
#[derive(Clone, Debug)]
pub struct Broken(pub String);

pub struct Call<'a> {
    pub request: Request,
    pub body: &'a [u8],
    /// The longest body that its answer may have.
    pub most: usize,
}

impl Call<'_> {
    pub fn of(request: Request) -> Call<'static> {
        Call { request, body: &[], most: 0 }
    }
}

struct Unanswered {
    progress: Arc<Progress>,
    sent: usize,
    most: usize,
    /// `None` if nobody waits.
    answer: Option<crossbeam_channel::Sender<(Reply, Bytes)>>,
}

#[derive(Default)]
struct LinkState {
    is_greeted: bool,
    broken: Option<Broken>,
    numbered: u64,
    open: BTreeMap<u64, Unanswered>,
}

struct Ends {
    state: Mutex<LinkState>,
    changed: Condvar,
    outbox: Outbox,
    heard: Heard,
    carrier: Box<dyn Carrier>,
    timing: Timing,
}

/// It ends when it is dropped.
pub struct Link(Arc<Ends>);

impl Ends {
    fn end(&self, why: &str) -> Broken {
        let mut state = self.state.lock();
        let broken = state.broken.get_or_insert_with(|| Broken(why.to_owned())).clone();
        state.open.clear();
        drop(state);
        self.changed.notify_all();
        self.outbox.close();
        self.carrier.cut();
        broken
    }

    fn listen(&self, input: impl Read, noise: &mut Vec<u8>) -> io::Result<()> {
        let mut inbox = Inbox::new(input, &self.heard);
        inbox.agree(&VERSIONS, noise)?;
        self.state.lock().is_greeted = true;
        self.changed.notify_all();
        loop {
            let admit = |id: u64, _: &Reply, len: usize| match self.state.lock().open.get(&id) {
                Some(request) if len <= request.most => Ok(()),
                // A sign may be overtaken by the answer.
                None if len == 0 => Ok(()),
                _ => Err(breach("it sends more than was asked for")),
            };
            match inbox.next(admit)? {
                Arrival::Nothing => {}
                Arrival::Piece(id) | Arrival::Whole(Message { id, head: Reply::Receiving, .. }) => {
                    // The others are behind it on the link.
                    let state = self.state.lock();
                    if let Some(request) = state.open.get(&id) {
                        state.open.values().for_each(|other| other.progress.note_alive());
                        request.progress.note_moved();
                    }
                }
                Arrival::Whole(Message { id, head: Reply::Moving, .. }) => {
                    self.state.lock().open.get(&id).inspect(|request| request.progress.note_moved());
                }
                Arrival::Whole(Message { id, head: Reply::Waiting, .. }) => {
                    self.state.lock().open.get(&id).inspect(|request| request.progress.note_alive());
                }
                Arrival::Whole(Message { id, head, body }) => {
                    let request = self.state.lock().open.remove(&id);
                    self.changed.notify_all();
                    request
                        .and_then(|request| request.answer)
                        .inspect(|answer| _ = answer.send((head, body.freeze())));
                }
            }
        }
    }

    /// Ends the link if there is no more point in waiting for the request with this `progress`.
    fn check(&self, progress: &Progress, deadline: Instant) -> Result<(), Broken> {
        let why = match () {
            () if progress.is_abandoned() => "it was given up",
            () if self.heard.ago() > self.timing.near_limit => "the connection has gone silent",
            () if progress.silent_for() > SILENT_FOR => "it does not answer",
            () if Instant::now() > deadline => "the connection is too slow",
            () => return self.state.lock().broken.clone().map_or(Ok(()), Err),
        };
        Err(self.end(why))
    }

    /// Gives `request` its number, if the limits have room for it.
    fn admit(&self, state: &mut LinkState, request: Unanswered) -> Result<u64, Unanswered> {
        let sent: usize = state.open.values().map(|other| other.sent).sum();
        if state.open.len() >= MAX_REQUESTS || sent + request.sent > MAX_BODIES || state.broken.is_some() {
            return Err(request);
        }
        state.numbered += 1;
        state.open.insert(state.numbered, request);
        Ok(state.numbered)
    }
}

impl Link {
    /// Waits for the greeting, unless it is told that it `must_stop`.
    pub fn over(streams: Streams, timing: Timing, must_stop: impl Fn() -> bool) -> Result<Link, Broken> {
        let Streams { input, output, carrier } = streams;
        let (state, changed, outbox) = Default::default();
        let link = Link(Arc::new(Ends { state, changed, outbox, heard: Heard::now(), carrier, timing }));
        let (reader, writer) = (link.0.clone(), link.0.clone());
        let read = move || {
            let mut noise = Vec::new();
            match reader.listen(input, &mut noise) {
                Err(error) if error.kind() == ErrorKind::InvalidData => reader.end(&error.to_string()),
                _ => reader.end(&reader.carrier.post_mortem(&noise)),
            };
        };
        // If it fails, the reader finds out why.
        let write = move || _ = writer.outbox.pour_into(output, greeting(&VERSIONS), timing.beat);
        let thread = || std::thread::Builder::new().name("ssh-link".to_owned());
        thread()
            .spawn(read)
            .and_then(|_| thread().spawn(write))
            .map_err(|error| Broken(error.to_string()))?;
        let deadline = Instant::now() + timing.near_limit + timing.beat;
        let mut state = link.0.state.lock();
        while !state.is_greeted && state.broken.is_none() && Instant::now() < deadline && !must_stop() {
            link.0.changed.wait_for(&mut state, POLL);
        }
        let failure = match &state.broken {
            None if !state.is_greeted => Some(Broken("the host does not answer".to_owned())),
            broken => broken.clone(),
        };
        drop(state);
        failure.map_or(Ok(link), Err)
    }

    pub fn is_sound(&self) -> bool {
        self.0.state.lock().broken.is_none() && self.0.heard.ago() <= self.0.timing.near_limit
    }

    pub fn end(&self, why: &str) {
        self.0.end(why);
    }

    pub fn call(&self, call: &Call) -> Result<(Reply, Bytes), Broken> {
        self.call_within(
            call,
            LONGEST + Duration::from_secs(((call.body.len() + call.most) / SLOWEST) as u64),
        )
    }

    pub fn call_within(&self, call: &Call, time: Duration) -> Result<(Reply, Bytes), Broken> {
        let (ends, deadline) = (&self.0, Instant::now() + time);
        let progress = Progress::current().unwrap_or_else(Progress::new);
        let check = || ends.check(&progress, deadline);
        let (answer, answered) = crossbeam_channel::bounded(1);
        let mut request = Unanswered {
            progress: progress.clone(),
            sent: call.body.len(),
            most: call.most,
            answer: Some(answer),
        };
        let id = loop {
            check()?;
            let mut state = ends.state.lock();
            match ends.admit(&mut state, request) {
                Ok(id) => break id,
                Err(refused) => request = refused,
            }
            // Those that it waits for show whether the disk is alive.
            progress.note_alive();
            ends.changed.wait_for(&mut state, POLL);
        };
        let is_commit = matches!(call.request, Request::Append { .. });
        let channel = if is_commit { Channel::Urgent } else { Channel::for_len(call.body.len()) };
        ends.outbox.send(channel, id, &call.request, call.body, || check().is_err());
        loop {
            match answered.recv_timeout(POLL) {
                Ok(answer) => return Ok(answer),
                Err(_) => check()?,
            }
        }
    }

    /// Sends a request whose answer does not matter.
    pub fn tell(&self, request: &Request) {
        let unanswered = Unanswered { progress: Progress::new(), sent: 0, most: 0, answer: None };
        let id = self.0.admit(&mut self.0.state.lock(), unanswered);
        match id {
            Ok(id) => _ = self.0.outbox.send(Channel::Urgent, id, request, &[], || false),
            Err(_) => self.end("it does not answer"),
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.end("the connection was closed");
    }
}
