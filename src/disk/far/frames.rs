//! Messages as frames on one stream, so that a commit or a short read need not wait behind a shard.
//!
//! After a greeting, a frame is a kind (1 byte), a length (4) and that many bytes. A message begins with a frame that has
//! the length of its body (4), its number and its head, and the first of the body. One that does not end there goes on in
//! further frames of its channel, which has one such message at a time.

use std::collections::VecDeque;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::protocol::MAX_BODY;
use crate::base::buffer::Buffer;
use crate::base::wire;

const GREETING: &[u8] = b"\n\0regenfs disk\0";
/// What a login shell may print before it.
const MAX_NOISE: usize = 64 << 10;

const ALIVE: u8 = 0;
/// Plus the channel.
const BEGINNING: u8 = 2;
const MORE: u8 = 4;

/// The part of a body in one frame. A link that carries less than this in the time after which a disk counts as hung is down.
const PIECE: usize = 32 << 10;
const MAX_FRAME: usize = PIECE + 4096;
const QUEUED_PIECES: usize = 8;
/// Beyond this many frames, signs of life are left out.
const QUEUED_SIGNS: usize = 256;
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channel {
    Urgent,
    Bulk,
}

impl Channel {
    pub fn for_len(len: usize) -> Channel {
        if len <= 8 * PIECE { Channel::Urgent } else { Channel::Bulk }
    }
}

pub fn breach(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the other end breaks the protocol: {what}"))
}

pub fn greeting(versions: &RangeInclusive<u16>) -> Vec<u8> {
    [GREETING, &versions.start().to_le_bytes(), &versions.end().to_le_bytes()].concat()
}

pub fn frame(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    [&[&[kind][..], &(len as u32).to_le_bytes()], parts].concat().concat()
}

pub fn first_frame(channel: Channel, id: u64, head: &impl Serialize, body: &[u8]) -> Vec<u8> {
    let mut start = (body.len() as u32).to_le_bytes().to_vec();
    wire::encode(&mut start, &(id, head));
    frame(BEGINNING + channel as u8, &[&start, &body[..body.len().min(PIECE)]])
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<Vec<u8>>,
    /// The long messages that have asked for a turn, and those that have had theirs.
    asked: u64,
    served: u64,
}

#[derive(Default)]
struct Queues {
    by_channel: [Queue; 2],
    is_closed: bool,
}

/// Frames on their way out.
#[derive(Default)]
pub struct Outbox {
    queues: Mutex<Queues>,
    filled: Condvar,
    emptied: Condvar,
}

impl Outbox {
    /// Queues a message, at the pace of the link. If it is told that it `must_stop`, it closes the outbox. Tells whether that is open.
    pub fn send(
        &self,
        channel: Channel,
        id: u64,
        head: &impl Serialize,
        body: &[u8],
        must_stop: impl Fn() -> bool,
    ) -> bool {
        let first = first_frame(channel, id, head, body);
        let mut queues = self.queues.lock();
        if body.len() <= PIECE {
            self.push(&mut queues, channel, first);
            return !queues.is_closed;
        }
        let turn = queues.by_channel[channel as usize].asked;
        queues.by_channel[channel as usize].asked += 1;
        drop(queues);
        let more = body.chunks(PIECE).skip(1).map(|piece| frame(MORE + channel as u8, &[piece]));
        for frame in [first].into_iter().chain(more) {
            let mut queues = self.queues.lock();
            while let queue = &queues.by_channel[channel as usize]
                && (queue.served != turn || queue.frames.len() >= QUEUED_PIECES)
                && !queues.is_closed
            {
                self.emptied.wait_for(&mut queues, POLL);
                let stops = MutexGuard::unlocked(&mut queues, &must_stop);
                queues.is_closed |= stops;
            }
            if queues.is_closed {
                return false;
            }
            self.push(&mut queues, channel, frame);
        }
        self.queues.lock().by_channel[channel as usize].served += 1;
        self.emptied.notify_all();
        true
    }

    /// Queues a message without a body, unless the link is far behind.
    pub fn signal(&self, id: u64, head: &impl Serialize) {
        let mut queues = self.queues.lock();
        if queues.by_channel[Channel::Urgent as usize].frames.len() < QUEUED_SIGNS {
            self.push(&mut queues, Channel::Urgent, first_frame(Channel::Urgent, id, head, &[]));
        }
    }

    /// Whether more is queued than the answers to all requests that may be open.
    pub fn is_flooded(&self) -> bool {
        self.queues.lock().by_channel.iter().any(|queue| queue.frames.len() > 2 * QUEUED_SIGNS)
    }

    fn push(&self, queues: &mut Queues, channel: Channel, frame: Vec<u8>) {
        queues.by_channel[channel as usize].frames.push_back(frame);
        self.filled.notify_one();
    }

    pub fn close(&self) {
        self.queues.lock().is_closed = true;
        self.filled.notify_all();
        self.emptied.notify_all();
    }

    /// Writes until it is closed, and a sign of life at each `beat` in which there is nothing else.
    pub fn pour_into(&self, mut output: impl Write, greeting: Vec<u8>, beat: Duration) -> io::Result<()> {
        let mut next = greeting;
        loop {
            output.write_all(&next)?;
            output.flush()?;
            let mut queues = self.queues.lock();
            let is_idle = |queues: &mut Queues| {
                !queues.is_closed && queues.by_channel.iter().all(|queue| queue.frames.is_empty())
            };
            self.filled.wait_while_for(&mut queues, is_idle, beat);
            if queues.is_closed {
                return Ok(());
            }
            next = frame(ALIVE, &[]);
            if let Some(queue) = queues.by_channel.iter_mut().find(|queue| !queue.frames.is_empty()) {
                next = queue.frames.pop_front().unwrap_or(next);
                if queue.frames.len() <= QUEUED_PIECES / 2 {
                    self.emptied.notify_all();
                }
            }
        }
    }
}

/// When the last byte came.
#[derive(Clone)]
pub struct Heard(Arc<Mutex<Instant>>);

impl Heard {
    pub fn now() -> Heard {
        Heard(Arc::new(Mutex::new(Instant::now())))
    }

    pub fn ago(&self) -> Duration {
        self.0.lock().elapsed()
    }
}

struct Listening<R>(R, Heard);

impl<R: Read> Read for Listening<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|_| *self.1.0.lock() = Instant::now())
    }
}

pub struct Message<H> {
    pub id: u64,
    pub head: H,
    pub body: Buffer,
}

pub enum Arrival<H> {
    Whole(Message<H>),
    /// A piece of the message with this number.
    Piece(u64),
    Nothing,
}

pub struct Inbox<R, H> {
    input: BufReader<Listening<R>>,
    /// By channel, with the bytes that have come.
    unfinished: [Option<(Message<H>, usize)>; 2],
}

impl<R: Read, H: DeserializeOwned> Inbox<R, H> {
    pub fn new(input: R, heard: &Heard) -> Inbox<R, H> {
        Inbox { input: BufReader::new(Listening(input, heard.clone())), unfinished: [None, None] }
    }

    fn take<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Gives the newest version that both ends know. What came before the greeting is left in `noise`.
    pub fn agree(&mut self, ours: &RangeInclusive<u16>, noise: &mut Vec<u8>) -> io::Result<u16> {
        while !noise.ends_with(GREETING) {
            if noise.len() > MAX_NOISE {
                return Err(breach("it does not greet"));
            }
            noise.extend(self.take::<1>()?);
        }
        noise.clear();
        let (oldest, newest) = (u16::from_le_bytes(self.take()?), u16::from_le_bytes(self.take()?));
        let common = newest.min(*ours.end());
        if common < oldest.max(*ours.start()) {
            let which = if newest < *ours.start() { "there" } else { "here" };
            let (from, to) = (ours.start(), ours.end());
            return Err(io::Error::new(
                ErrorKind::InvalidData,
                format!(
                    "the other end speaks versions {oldest} to {newest} of the protocol, and this one {from} to {to}; upgrade regenfs {which}"
                ),
            ));
        }
        Ok(common)
    }

    /// Reads one frame. Before any memory is taken for a message, `admit` is given its number and the length of its body.
    pub fn next(&mut self, admit: impl FnOnce(u64, &H, usize) -> io::Result<()>) -> io::Result<Arrival<H>> {
        let [kind, len @ ..] = self.take::<5>()?;
        let (channel, len) = (usize::from(kind & 1), u32::from_le_bytes(len) as usize);
        let (message, filled) = match kind & !1 {
            _ if len > MAX_FRAME => return Err(breach("a frame is too long")),
            ALIVE if len == 0 => return Ok(Arrival::Nothing),
            BEGINNING => self.begin(len, admit)?,
            MORE => {
                let (mut message, filled) =
                    self.unfinished[channel].take().ok_or(breach("a frame belongs to nothing"))?;
                if len != PIECE.min(message.body.len() - filled) {
                    return Err(breach("a piece has the wrong length"));
                }
                self.input.read_exact(&mut message.body[filled..][..len])?;
                (message, filled + len)
            }
            _ => return Err(breach("a frame is of no known kind")),
        };
        if filled == message.body.len() {
            return Ok(Arrival::Whole(message));
        }
        let id = message.id;
        match self.unfinished[channel].replace((message, filled)) {
            None => Ok(Arrival::Piece(id)),
            Some(_) => Err(breach("two messages are under way in one channel")),
        }
    }

    fn begin(
        &mut self,
        len: usize,
        admit: impl FnOnce(u64, &H, usize) -> io::Result<()>,
    ) -> io::Result<(Message<H>, usize)> {
        let mut bytes = vec![0; len];
        self.input.read_exact(&mut bytes)?;
        let (body_len, mut rest) = bytes.split_first_chunk().ok_or(breach("a frame is too short"))?;
        let body_len = u32::from_le_bytes(*body_len) as usize;
        let (id, head): (u64, H) = wire::decode(&mut rest).map_err(|_| breach("a message makes no sense"))?;
        if body_len > MAX_BODY || rest.len() != PIECE.min(body_len) {
            return Err(breach("a body has the wrong length"));
        }
        admit(id, &head, body_len)?;
        let mut body = Buffer::new(body_len);
        body[..rest.len()].copy_from_slice(rest);
        Ok((Message { id, head, body }, rest.len()))
    }
}
