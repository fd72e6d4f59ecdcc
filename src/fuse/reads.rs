//! Which thread a read runs on.
//!
//! Handing a read to a disk's own thread and back takes as long as a fast disk does. But a thread
//! that reads for itself hangs if the disk does. So small reads are hedged: the thread leaves its
//! reply in a slot, and if that is overdue, another thread answers by going round the disk.
//! Other reads wait on the thread that got them while few do, and are queued beyond that.

use std::time::{Duration, Instant};

use fuser::ReplyData;
use parking_lot::Mutex;

use super::permits::Permits;
use super::reply;
use crate::base::workers::Workers;
use crate::fs::Fs;
use crate::meta::Ino;
use crate::segment::{PATIENCE, Urgency};

/// The most threads that hung disks can hold, and the most that wait for the disks' own.
pub const HEDGED_THREADS: usize = 4;
pub const WAITING_THREADS: usize = 6;
const QUEUE_THREADS: usize = 16;
const MAX_HEDGED: usize = 128 << 10;
pub const HEDGE_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct Read {
    pub ino: Ino,
    pub offset: u64,
    pub len: usize,
}

#[derive(Default)]
struct ReadSlot {
    /// Held by the thread that reads, for as long as it does.
    taken: Mutex<()>,
    unanswered: Mutex<Option<(Read, Instant, ReplyData)>>,
}

pub struct Reads {
    fs: Fs,
    slots: [ReadSlot; HEDGED_THREADS],
    threads: Permits,
    queue: Workers,
}

impl Reads {
    pub fn new(fs: Fs) -> Reads {
        Reads {
            fs,
            slots: Default::default(),
            threads: Permits::new(WAITING_THREADS),
            queue: Workers::new("read", QUEUE_THREADS),
        }
    }

    pub fn read(&self, read: Read, to: ReplyData) {
        if read.len <= MAX_HEDGED
            && let Some((slot, _taken)) =
                self.slots.iter().find_map(|slot| Some((slot, slot.taken.try_lock()?)))
        {
            *slot.unanswered.lock() = Some((read, Instant::now(), to));
            let result = self.fs.read_with(read.ino, read.offset, read.len, Urgency::Watched);
            let unanswered = slot.unanswered.lock().take();
            if let Some((_, _, to)) = unanswered {
                reply::data(to, result);
            }
        } else if let Some(_permit) = self.threads.try_take() {
            reply::data(to, self.fs.read(read.ino, read.offset, read.len));
        } else {
            self.enqueue(read, to);
        }
    }

    fn enqueue(&self, read: Read, to: ReplyData) {
        let fs = self.fs.clone();
        self.queue.spawn(move || reply::data(to, fs.read(read.ino, read.offset, read.len)));
    }

    /// Starts a second read for each one that is overdue.
    pub fn hedge(&self) {
        for slot in &self.slots {
            let overdue = slot.unanswered.lock().take_if(|read| read.1.elapsed() > PATIENCE);
            if let Some((read, _, to)) = overdue {
                self.enqueue(read, to);
            }
        }
    }

    /// Whether a thread is reading for itself, and so may never return.
    pub fn may_hang(&self) -> bool {
        self.slots.iter().any(|slot| slot.taken.is_locked())
    }
}
