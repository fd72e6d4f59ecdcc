//! The reading half. A thread of its own reads, so that nobody else ever waits for a link that is dead.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;
use serde_json::Value;
use zstd::stream::raw::{DParameter, Decoder, Operation};

use super::{ALIVE, BYTES, COMPRESSED, GREETING, MAX_MESSAGE, MESSAGE, Message, TICK, VERSION};
use crate::base::text;
use crate::snapshots::Progress;

const PIECE: usize = 256 << 10;
const MAX_NOISE: usize = 1 << 20;
/// 16 MiB, which is more than any level takes that is used.
const MAX_WINDOW_LOG: u32 = 24;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Ending {
    #[error("it has answered")]
    Answered,
    #[error("the link was closed")]
    Closed,
    /// The other end is another program, or an earlier release.
    #[error("it gave no greeting")]
    NoGreeting,
    #[error("nothing has come for {} s, so the link is taken for dead", .0.as_secs())]
    Silent(Duration),
    #[error("{0}")]
    Broken(String),
}

struct Heard {
    /// While the thread waits for bytes.
    waits_since: Option<Instant>,
    idle_limit: Duration,
    /// Whether a person may have to type a password before the greeting comes.
    awaits_a_login: bool,
    is_greeted: bool,
    ending: Option<Ending>,
}

impl Heard {
    fn new(idle_limit: Duration) -> Heard {
        Heard { waits_since: None, idle_limit, awaits_a_login: false, is_greeted: false, ending: None }
    }
}

/// As a reader it gives the streams, `WouldBlock` after a while, and an end for any [`Ending`].
#[derive(Clone)]
pub struct Inlet {
    pieces: Receiver<Bytes>,
    piece: Bytes,
    messages: Receiver<Message>,
    heard: Arc<Mutex<Heard>>,
}

/// Notes for how long a read has waited.
struct Timed<R>(R, Arc<Mutex<Heard>>);

impl<R: Read> Read for Timed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.lock().waits_since = Some(Instant::now());
        let result = self.0.read(buffer);
        self.1.lock().waits_since = None;
        result
    }
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Ending {
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Ending::Closed,
            _ => Ending::Broken(format!("the input cannot be read: {error}")),
        }
    }
}

/// Leaves nothing in its strings that a terminal would obey.
fn make_plain(value: &mut Value) {
    match value {
        Value::String(string) if !string.bytes().all(|byte| (b' '..=b'~').contains(&byte)) => {
            *string = Vec::from_iter(string.split('\\').map(|part| text::plain(part.as_bytes()))).join("\\");
        }
        Value::Array(values) => values.iter_mut().for_each(make_plain),
        Value::Object(fields) => fields.values_mut().for_each(make_plain),
        _ => {}
    }
}

fn garbled<E>(_: E) -> Ending {
    Ending::Broken(
        "what has come makes no sense; does the remote shell change bytes, as one with a terminal does?"
            .to_owned(),
    )
}

struct Unpacker<R> {
    input: BufReader<Timed<R>>,
    pieces: Sender<Bytes>,
    messages: Sender<Message>,
}

impl<R: Read> Unpacker<R> {
    fn pass_on(&self, piece: Vec<u8>) -> Result<(), Ending> {
        if piece.is_empty() { Ok(()) } else { self.pieces.send(piece.into()).map_err(|_| Ending::Closed) }
    }

    /// At most `most` bytes, and at least one.
    fn piece(&mut self, most: u64) -> Result<Vec<u8>, Ending> {
        let there = self.input.fill_buf()?;
        let piece = there[..most.min(there.len() as u64) as usize].to_vec();
        self.input.consume(piece.len());
        if piece.is_empty() { Err(Ending::Closed) } else { Ok(piece) }
    }

    fn find_greeting(&mut self) -> Result<(), Ending> {
        let mut seen = Vec::new();
        while !seen.ends_with(GREETING) {
            match self.piece(1) {
                Ok(byte) if seen.len() < MAX_NOISE => seen.extend(byte),
                _ => return Err(Ending::NoGreeting),
            }
        }
        let mut version = [0; VERSION.len()];
        self.input.read_exact(&mut version)?;
        self.input.get_ref().1.lock().is_greeted = true;
        match version {
            _ if version == *VERSION => Ok(()),
            [first, _] if first == VERSION[0] => Err(garbled(())),
            _ => Err(Ending::Broken(
                "its regenctl is of a later release, which this one cannot follow; upgrade this one"
                    .to_owned(),
            )),
        }
    }

    fn message(&mut self, len: u64) -> Result<Message, Ending> {
        let (mut packed, mut json) = (Vec::new(), Vec::new());
        if self.input.by_ref().take(len.min(MAX_MESSAGE)).read_to_end(&mut packed)? as u64 != len {
            return Err(Ending::Closed);
        }
        zstd::Decoder::new(&packed[..])?.take(MAX_MESSAGE).read_to_end(&mut json).map_err(garbled)?;
        match serde_json::from_slice(&json).map_err(garbled)? {
            call @ Message::Call(_) => Ok(call),
            other => {
                let mut value = serde_json::to_value(other).map_err(garbled)?;
                make_plain(&mut value);
                serde_json::from_value(value).map_err(garbled)
            }
        }
    }

    fn decompress(&self, decoder: &mut Decoder, mut packed: &[u8]) -> Result<(), Ending> {
        let mut buffer = vec![0; PIECE];
        loop {
            let status = decoder.run_on_buffers(packed, &mut buffer).map_err(garbled)?;
            packed = &packed[status.bytes_read..];
            self.pass_on(buffer[..status.bytes_written].to_vec())?;
            if packed.is_empty() && status.bytes_written < PIECE {
                return Ok(());
            }
        }
    }

    fn unpack(&mut self, mut progress: impl FnMut(&Progress)) -> Result<(), Ending> {
        self.find_greeting()?;
        let mut decoder = Decoder::new()?;
        decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
        loop {
            let mut head = [0; 5];
            self.input.read_exact(&mut head)?;
            let [kind, len @ ..] = head;
            let mut len = u64::from(u32::from_le_bytes(len));
            match kind {
                ALIVE if len == 0 => {}
                MESSAGE => match self.message(len)? {
                    Message::Progress(now) => progress(&now),
                    message => {
                        let is_last = matches!(message, Message::Answer(_));
                        self.messages.try_send(message).map_err(garbled)?;
                        if is_last {
                            return Err(Ending::Answered);
                        }
                    }
                },
                // Each piece goes on as it comes, so that a slow link does not look like a stalled one.
                BYTES | COMPRESSED => {
                    while len > 0 {
                        let piece = self.piece(len)?;
                        len -= piece.len() as u64;
                        if kind == BYTES {
                            self.pass_on(piece)?
                        } else {
                            self.decompress(&mut decoder, &piece)?
                        }
                    }
                }
                _ => return Err(garbled(())),
            }
        }
    }
}

impl Inlet {
    fn start<R: Read + Send + 'static>(
        input: R,
        idle_limit: Duration,
        work: impl FnOnce(&mut Unpacker<R>) -> Result<(), Ending> + Send + 'static,
    ) -> Inlet {
        let heard = Arc::new(Mutex::new(Heard::new(idle_limit)));
        let ((piece_sender, pieces), (message_sender, messages)) = (bounded(8), bounded(1));
        let input = BufReader::with_capacity(PIECE, Timed(input, heard.clone()));
        std::thread::spawn(move || {
            let mut unpacker = Unpacker { input, pieces: piece_sender, messages: message_sender };
            let ending = work(&mut unpacker).err().unwrap_or(Ending::Closed);
            unpacker.input.get_ref().1.lock().ending.get_or_insert(ending);
        });
        Inlet { pieces, piece: Bytes::new(), messages, heard }
    }

    pub fn greeted(
        input: impl Read + Send + 'static,
        idle_limit: Duration,
        progress: impl FnMut(&Progress) + Send + 'static,
    ) -> Inlet {
        Inlet::start(input, idle_limit, |unpacker| unpacker.unpack(progress))
    }

    /// For streams that come as they are.
    pub fn plain(input: impl Read + Send + 'static, idle_limit: Duration) -> Inlet {
        Inlet::start(input, idle_limit, |unpacker| {
            loop {
                unpacker.piece(u64::MAX).and_then(|piece| unpacker.pass_on(piece))?;
            }
        })
    }

    /// For streams from another thread, which end when the sender is dropped.
    pub fn local() -> (Sender<Bytes>, Inlet) {
        let heard = Heard::new(Duration::MAX);
        let (sender, pieces) = bounded(4);
        (
            sender,
            Inlet {
                pieces,
                piece: Bytes::new(),
                messages: crossbeam_channel::never(),
                heard: Arc::new(heard.into()),
            },
        )
    }

    pub fn set_idle_limit(&self, limit: Duration) {
        self.heard.lock().idle_limit = limit;
    }

    /// Has no limit until the greeting has come.
    pub fn wait_for_a_login(&self) {
        self.heard.lock().awaits_a_login = true;
    }

    pub fn ending(&self) -> Option<Ending> {
        let mut heard = self.heard.lock();
        let limit = heard.idle_limit;
        let is_logging_in = heard.awaits_a_login && !heard.is_greeted;
        if !is_logging_in && heard.waits_since.is_some_and(|since| since.elapsed() >= limit) {
            heard.ending.get_or_insert(Ending::Silent(limit));
        }
        heard.ending.clone()
    }

    /// Waits for the call or the answer. Streams must not come before that, unless another thread reads them.
    pub fn message(&self) -> Result<Message, Ending> {
        loop {
            let ending = self.ending();
            match (self.messages.recv_timeout(if ending.is_some() { Duration::ZERO } else { TICK }), ending) {
                (Ok(message), _) => return Ok(message),
                (Err(_), Some(ending)) => return Err(ending),
                (Err(_), None) if self.pieces.is_full() && self.messages.is_empty() => {
                    return Err(garbled(()));
                }
                (Err(_), None) => {}
            }
        }
    }
}

impl Read for Inlet {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            self.piece = match self.pieces.recv_timeout(TICK) {
                Ok(piece) => piece,
                Err(RecvTimeoutError::Timeout) if self.ending().is_none() || !self.pieces.is_empty() => {
                    return Err(ErrorKind::WouldBlock.into());
                }
                Err(_) => return Ok(0),
            };
        }
        let len = buffer.len().min(self.piece.len());
        self.piece.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}
