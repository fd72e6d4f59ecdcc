//! The writing half. A thread of its own writes, keeps to the rate, and says that this end is alive.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, SendTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::{
    ALIVE, BYTES, COMPRESSED, Ending, GREETING, Inlet, LinkOptions, MESSAGE, Message, TICK, VERSION,
};

/// zstd's. The slower the link is beside the processor, the higher.
const LEVELS: [i32; 5] = [1, 3, 6, 9, 12];
/// The bytes after which the level is chosen again.
const ADAPT_EVERY: usize = 4 << 20;
const MAX_PAUSE: Duration = Duration::from_secs(15);
/// A rate is not made up for after a longer pause.
const MAX_BURST: Duration = Duration::from_millis(100);

/// Keeps to a number of bytes a second.
pub struct Throttle {
    rate: Option<u64>,
    free_at: Instant,
}

impl Throttle {
    pub fn new(rate: Option<u64>) -> Throttle {
        Throttle { rate: rate.filter(|&rate| rate > 0), free_at: Instant::now() }
    }

    /// Hands on `bytes` in pieces, each when it is due.
    pub fn pace(&mut self, bytes: &[u8], mut put: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let Some(rate) = self.rate else { return bytes.chunks(256 << 10).try_for_each(put) };
        for piece in bytes.chunks((rate / 10).clamp(1, 64 << 10) as usize) {
            let earliest = Instant::now().checked_sub(MAX_BURST).unwrap_or(self.free_at);
            self.free_at =
                self.free_at.max(earliest) + Duration::from_secs_f64(piece.len() as f64 / rate as f64);
            std::thread::sleep(self.free_at.saturating_duration_since(Instant::now()));
            put(piece)?;
        }
        Ok(())
    }
}

struct Compressor {
    encoder: zstd::Encoder<'static, Vec<u8>>,
    /// An index of `LEVELS`.
    level: usize,
    /// Since the level was chosen: the bytes, the time that they took here, and the time spent waiting for the link.
    bytes: usize,
    busy: Duration,
    waited: Duration,
}

impl Compressor {
    fn new(level: usize) -> io::Result<Compressor> {
        let encoder = zstd::Encoder::new(Vec::new(), LEVELS[level])?;
        Ok(Compressor { encoder, level, bytes: 0, busy: Duration::ZERO, waited: Duration::ZERO })
    }

    fn better_level(&self) -> usize {
        match () {
            () if self.waited > 2 * self.busy => (self.level + 1).min(LEVELS.len() - 1),
            () if self.waited < self.busy / 8 => self.level.saturating_sub(1),
            () => self.level,
        }
    }

    fn compress(&mut self, bytes: &[u8]) -> io::Result<Vec<u8>> {
        let mut packed = Vec::new();
        if self.bytes >= ADAPT_EVERY {
            let level = self.better_level();
            (self.bytes, self.busy, self.waited) = Default::default();
            if level != self.level {
                packed = std::mem::replace(self, Compressor::new(level)?).encoder.finish()?;
            }
        }
        let began = Instant::now();
        self.encoder.write_all(bytes)?;
        self.encoder.flush()?;
        packed.append(self.encoder.get_mut());
        self.bytes += bytes.len();
        self.busy += began.elapsed();
        Ok(packed)
    }
}

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&[kind][..], &(payload.len() as u32).to_le_bytes(), payload].concat()
}

pub struct Outlet {
    frames: Sender<Vec<u8>>,
    /// It is disconnected when the thread has ended, and has an error if that is why.
    failure: Receiver<io::Error>,
    /// While the thread is in a write.
    writes_since: Arc<Mutex<Option<Instant>>>,
    link: LinkOptions,
    is_framed: bool,
    compressor: Option<Compressor>,
    /// What the other end says.
    inlet: Option<Inlet>,
}

impl Outlet {
    fn start(
        mut output: impl Write + Send + 'static,
        link: LinkOptions,
        is_framed: bool,
        inlet: Option<Inlet>,
    ) -> Outlet {
        let ((frames, queue), (failed, failure)) = (bounded::<Vec<u8>>(2), bounded(1));
        let writes_since = Arc::new(Mutex::new(None));
        let since = writes_since.clone();
        std::thread::spawn(move || {
            let (mut throttle, pause) =
                (Throttle::new(link.rate), (link.idle_limit / 4).clamp(TICK, MAX_PAUSE));
            let mut next = if is_framed { [GREETING, VERSION].concat() } else { Vec::new() };
            loop {
                let written = throttle.pace(&next, |piece| {
                    *since.lock() = Some(Instant::now());
                    output.write_all(piece).and_then(|()| output.flush())
                });
                *since.lock() = None;
                if let Err(error) = written {
                    _ = failed.send(error);
                    break;
                }
                next = match queue.recv_timeout(pause) {
                    Ok(bytes) => bytes,
                    Err(RecvTimeoutError::Timeout) if is_framed => frame(ALIVE, &[]),
                    Err(RecvTimeoutError::Timeout) => Vec::new(),
                    Err(RecvTimeoutError::Disconnected) => break,
                };
            }
        });
        Outlet { frames, failure, writes_since, link, is_framed, compressor: None, inlet }
    }

    pub fn greeting(output: impl Write + Send + 'static, link: LinkOptions, inlet: Option<Inlet>) -> Outlet {
        Outlet::start(output, link, true, inlet)
    }

    /// For a receiver that takes streams only as they are.
    pub fn plain(output: impl Write + Send + 'static, link: LinkOptions) -> Outlet {
        Outlet::start(output, link, false, None)
    }

    /// An end that says it is alive may take its time. One that has finished speaking may not.
    fn check_link(
        inlet: Option<&Inlet>,
        writes_since: &Mutex<Option<Instant>>,
        limit: Duration,
    ) -> io::Result<()> {
        let is_stuck = writes_since.lock().is_some_and(|since| since.elapsed() >= limit);
        match inlet.map_or(Some(Ending::Closed), Inlet::ending) {
            Some(Ending::Closed) if is_stuck => Err(io::Error::new(
                ErrorKind::TimedOut,
                format!("nothing was taken for {} s, so the link is taken for dead", limit.as_secs()),
            )),
            None | Some(Ending::Closed) => Ok(()),
            Some(ending) => Err(io::Error::other(ending)),
        }
    }

    fn queue(&mut self, mut bytes: Vec<u8>) -> io::Result<()> {
        loop {
            bytes = match self.frames.send_timeout(bytes, TICK) {
                Ok(()) => return Ok(()),
                Err(SendTimeoutError::Timeout(bytes)) => bytes,
                Err(SendTimeoutError::Disconnected(_)) => return Err(ErrorKind::BrokenPipe.into()),
            };
            Outlet::check_link(self.inlet.as_ref(), &self.writes_since, self.link.idle_limit)?;
        }
    }

    pub fn tell(&mut self, message: &Message) -> io::Result<()> {
        self.queue(frame(MESSAGE, &zstd::encode_all(&serde_json::to_vec(message)?[..], 1)?))
    }

    /// The next bytes of the streams.
    pub fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        Outlet::check_link(self.inlet.as_ref(), &self.writes_since, self.link.idle_limit)?;
        if !self.is_framed {
            return self.queue(bytes.to_vec());
        }
        if !self.link.compresses {
            return self.queue(frame(BYTES, bytes));
        }
        let mut compressor = self.compressor.take().map_or_else(|| Compressor::new(1), Ok)?;
        let (packed, began) = (compressor.compress(bytes)?, Instant::now());
        self.queue(frame(COMPRESSED, &packed))?;
        compressor.waited += began.elapsed();
        self.compressor = Some(compressor);
        Ok(())
    }

    /// Waits until all has been written, and closes the output.
    pub fn finish(self) -> io::Result<()> {
        drop(self.frames);
        loop {
            match self.failure.recv_timeout(TICK) {
                Ok(error) => return Err(error),
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => {
                    Outlet::check_link(self.inlet.as_ref(), &self.writes_since, self.link.idle_limit)?
                }
            }
        }
    }
}
