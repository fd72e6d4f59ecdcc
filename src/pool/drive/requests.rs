//! A drive's queues, and what the outcome of a request says about its health.
//!
//! I/O happens on the drive's own threads, so a disk that hangs holds up
//! nobody who does not choose to wait for it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Drive;
use crate::base::buffer::Buffer;
use crate::base::sync::Answer;
use crate::base::workers::{Priority, Workers};
use crate::disk::{Amount, Disk, Draft, Progress, Reason, UNREACHABLE, is_medium_error};
use crate::pool::{DiskClass, Env, Errors, Health};

/// After this much silence even a disk that nothing can replace is given up.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);
const HEALTH_POLL: Duration = Duration::from_millis(100);
/// A disk fails after this many medium errors with no good read between them.
const MAX_ERRORS_IN_A_ROW: u32 = 64;

/// What a backing filesystem may need besides a file itself, for folders and its own records.
const WRITE_OVERHEAD: Amount = Amount { bytes: 256 << 10, inodes: 3 };

/// Separate queues, so that reads and commits never wait behind bulk writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Read,
    Write,
    Journal,
    Removals,
    /// Listings and probes.
    Chores,
    /// The long reads and the syncs of repairs, one at a time: a hard disk would seek between two.
    Repair,
    /// The shards that repairs write, on the same thread. They let the reads go first, for which other disks are waiting.
    Repaired,
}

impl Lane {
    /// Its place among the [`lanes`], and in that queue.
    fn queue(self) -> (usize, Priority) {
        match self {
            Lane::Repaired => (Lane::Repair as usize, Priority::Deferred),
            lane => (lane as usize, Priority::Usual),
        }
    }
}

/// In the order of [`Lane`].
pub fn lanes(env: &Env, class: DiskClass) -> Arc<[Workers; 6]> {
    let chores = class.tuning().chores_at_once + 1;
    let lanes = [
        ("disk-read", 8),
        ("disk-write", 2),
        ("disk-journal", 1),
        ("disk-remove", 1),
        ("disk-chores", chores),
        ("disk-repair", 1),
    ];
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
        // A link is filled only by several requests at once.
        let lane = if lane == Lane::Repair && status.space.1.backing.is_remote() { Lane::Read } else { lane };
        drop(status);
        let queued = self.meter.enqueue();
        let (queue, priority) = lane.queue();
        let answer = lanes[queue].call_as(priority, move || {
            let _queued = queued;
            drive.execute(attachments, lane, request)
        });
        Pending { drive: self.clone(), attachments, answer }
    }

    /// Runs `chore` for each of `items`, several at once if a link lies between, and gives the results in order.
    pub fn do_chores<I: Clone + Send + 'static, T: Send + 'static>(
        self: &Arc<Self>,
        mut items: impl Iterator<Item = I>,
        chore: impl Fn(&dyn Disk, I) -> io::Result<T> + Clone + Send + 'static,
    ) -> impl Iterator<Item = (I, io::Result<T>)> {
        let at_once = self.class().tuning().chores_at_once;
        let mut under_way = VecDeque::new();
        std::iter::from_fn(move || {
            for item in items.by_ref().take(at_once - under_way.len()) {
                let chore = chore.clone();
                under_way.push_back((item.clone(), self.submit(Lane::Chores, move |disk| chore(disk, item))));
            }
            under_way.pop_front().map(|(item, pending)| (item, pending.wait()))
        })
    }

    /// [`Drive::submit`] on the calling thread, which then hangs if the disk does.
    pub fn run<T>(&self, lane: Lane, request: impl FnOnce(&dyn Disk) -> io::Result<T>) -> io::Result<T> {
        let attachments = self.status.lock().attachments;
        let _queued = self.meter.enqueue();
        self.execute(attachments, lane, request)
    }

    fn execute<T>(
        &self,
        attachments: u64,
        lane: Lane,
        request: impl FnOnce(&dyn Disk) -> io::Result<T>,
    ) -> io::Result<T> {
        let (open, session, progress) = {
            let mut status = self.status.lock();
            let attachment =
                if status.attachments == attachments { status.attachment.as_ref() } else { None };
            let open = attachment.ok_or_else(gone)?.open.clone();
            (open, status.session, status.running.begin(lane))
        };
        let disk = &*open.disk;
        // A probe's look at the label comes from the cache, and would flatter the figures.
        let result = progress
            .watch(|| if lane == Lane::Chores { request(disk) } else { request(&self.meter.on(disk)) });
        self.finish(lane, &progress, result.as_ref().err());
        result.inspect_err(|error| {
            if error.kind() == UNREACHABLE && self.session() == session {
                self.set_health(Health::Missing(Reason::of(error)));
            }
        })
    }

    /// [`Drive::submit`] for a write: an error takes the disk out of writing.
    pub fn write<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        request: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.write_unless(lane, request, |_| false)
    }

    /// Stores a shard. A disk that merely has no room for it goes on taking commits, so that files can be deleted.
    pub fn put_shard(self: &Arc<Self>, name: String, bytes: Buffer) -> Pending<()> {
        let drive = self.clone();
        let needed = Amount::of_file(bytes.len()).plus(WRITE_OVERHEAD);
        let put = move |disk: &dyn Disk| disk.put(&name, &bytes).and_then(|()| drive.measure(disk));
        self.write_unless(Lane::Write, put, move |free| !free.covers(needed))
    }

    /// The same, but it may leave the syncs to [`Drive::publish`].
    pub fn draft_shard(self: &Arc<Self>, lane: Lane, name: String, bytes: Buffer) -> Pending<Draft> {
        let drive = self.clone();
        let needed = Amount::of_file(bytes.len()).plus(WRITE_OVERHEAD);
        let is_remote = self.backing().is_remote();
        let write = move |disk: &dyn Disk| {
            let draft = if is_remote {
                disk.put(&name, &bytes).map(|()| Draft::Stored)
            } else {
                disk.draft(&name, &bytes)
            }?;
            drive.measure(disk).map(|()| draft).inspect_err(|_| disk.discard(&[draft]))
        };
        self.write_unless(if is_remote { Lane::Write } else { lane }, write, move |free| !free.covers(needed))
    }

    /// Gives those of `drafts` that are now durable shards.
    pub fn publish(self: &Arc<Self>, lane: Lane, drafts: Vec<Draft>) -> Pending<Vec<Draft>> {
        let drive = self.clone();
        let publish = move |disk: &dyn Disk| {
            let published = disk.publish(&drafts)?;
            drive.measure(disk).map(|()| published)
        };
        self.write_unless(lane, publish, |free| !free.covers(WRITE_OVERHEAD))
    }

    pub fn discard(self: &Arc<Self>, lane: Lane, drafts: Vec<Draft>) -> Pending<()> {
        let drive = self.clone();
        self.submit(lane, move |disk| {
            disk.discard(&drafts);
            drive.measure(disk)
        })
    }

    /// A write that fails for lack of space leaves the disk in service if its free space `explains` that.
    fn write_unless<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        request: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
        explains: impl FnOnce(Amount) -> bool + Send + 'static,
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
                _ = drive.measure(disk);
                if error.kind() == ErrorKind::StorageFull && lane == Lane::Write {
                    drive.note_full();
                }
                let free = drive.space().1.free;
                let why = match error.kind() {
                    ErrorKind::StorageFull if explains(free) => return,
                    ErrorKind::StorageFull if free.inodes < WRITE_OVERHEAD.inodes => Reason::OutOfInodes,
                    ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Reason::Full,
                    ErrorKind::ReadOnlyFilesystem => Reason::other("it is read-only"),
                    _ => Reason::of(error),
                };
                drive.count(Errors { write: 1, ..Errors::default() });
                drive.set_health(Health::Unwritable(why));
            })
        })
    }

    fn finish(&self, lane: Lane, progress: &Arc<Progress>, error: Option<&io::Error>) {
        let took = progress.age();
        let mut status = self.status.lock();
        status.running.end(progress);
        if error.is_none() {
            status.running.note_success(lane, took);
        }
        if lane == Lane::Journal && error.is_none() {
            status.note_flush();
            status.written = Some(self.env.clock.now());
        }
        if lane == Lane::Read {
            // A long read of a local disk counts as its pieces do, so that it compares with a short one.
            let is_remote = status.space.1.backing.is_remote();
            let each = if is_remote { took } else { took / progress.steps().max(1) };
            if is_remote || status.sleep.shows_pace(took) {
                status.pace =
                    Some((status.pace.map_or(each, |pace| (pace.0 * 7 + each) / 8), Instant::now()));
            }
        } else if !matches!(lane, Lane::Repair | Lane::Repaired) {
            return;
        }
        match error {
            None => status.errors_in_a_row = 0,
            Some(error) if !is_medium_error(error) => {}
            Some(error) => {
                status.errors_in_a_row += 1;
                if status.errors_in_a_row >= MAX_ERRORS_IN_A_ROW {
                    drop(status);
                    self.set_health(Health::Failed(Reason::Other(format!("every read fails: {error}"))));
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

    /// Whether it has ended, or its disk has been taken out of service.
    pub fn is_over(&self) -> bool {
        self.is_over_within(Duration::ZERO)
    }

    pub fn wait_until_over(&self) {
        while !self.is_over_within(HEALTH_POLL) {}
    }

    pub fn wait_for(&self, patience: Duration) -> Option<io::Result<T>> {
        let result = || self.answer.take_by(Instant::now()).unwrap_or_else(|| Err(gone()));
        self.is_over_within(patience).then(result)
    }

    pub fn is_over_within(&self, patience: Duration) -> bool {
        if self.answer.ready_within(patience) {
            return true;
        }
        if self.drive.stalled_for(None) > Some(GIVE_UP_AFTER) {
            self.drive.give_up();
        }
        let status = self.drive.status.lock();
        status.attachment.is_none() || status.attachments != self.attachments
    }
}
