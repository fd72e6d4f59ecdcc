//! Small reads on the thread that got the request.
//!
//! Handing a read to a disk's own thread and back takes as long as a fast disk
//! does. But a thread that reads for itself hangs if the disk does. So it leaves
//! its reply here, and one that is overdue is answered by another thread, which
//! goes round the disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::ReplyData;
use parking_lot::Mutex;

use super::reply;
use crate::fs::Fs;
use crate::meta::Ino;
use crate::segment::{PATIENCE, Urgency};

/// The most threads that hung disks can hold.
const SEATS: usize = 4;
const MAX_LEN: usize = 128 << 10;
pub const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct Read {
    pub ino: Ino,
    pub offset: u64,
    pub len: usize,
}

#[derive(Default)]
struct Seat {
    /// Held by the thread that reads, for as long as it does.
    taken: Mutex<()>,
    unanswered: Mutex<Option<(Read, Instant, ReplyData)>>,
}

pub struct Understudy {
    fs: Arc<Fs>,
    seats: [Seat; SEATS],
}

impl Understudy {
    pub fn new(fs: Arc<Fs>) -> Understudy {
        Understudy { fs, seats: Default::default() }
    }

    pub fn read(&self, read: Read, to: ReplyData) {
        let mut free = self.seats.iter().filter(|_| read.len <= MAX_LEN);
        let Some((seat, _taken)) = free.find_map(|seat| Some((seat, seat.taken.try_lock()?))) else {
            return reply::data(to, self.fs.read(read.ino, read.offset, read.len));
        };
        *seat.unanswered.lock() = Some((read, Instant::now(), to));
        let result = self.fs.read_with(read.ino, read.offset, read.len, Urgency::Watched);
        let unanswered = seat.unanswered.lock().take();
        if let Some((_, _, to)) = unanswered {
            reply::data(to, result);
        }
    }

    /// Takes over the reads that are overdue. Call it every [`LOOK_EVERY`].
    pub fn step_in(&self) {
        for seat in &self.seats {
            if let Some((read, _, to)) = seat.unanswered.lock().take_if(|read| read.1.elapsed() > PATIENCE) {
                let fs = self.fs.clone();
                std::thread::spawn(move || reply::data(to, fs.read(read.ino, read.offset, read.len)));
            }
        }
    }

    /// Whether a thread is reading for itself, and so may never return.
    pub fn is_on_call(&self) -> bool {
        self.seats.iter().any(|seat| seat.taken.is_locked())
    }
}
