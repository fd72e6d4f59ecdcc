//! One disk at run time: whether it is attached, its health, its space and its pace.

mod requests;
mod running;
mod sleep;
mod sync_time;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::meter::Meter;
use super::{Amount, LogSize, Position};
use super::{DiskId, Env, Errors, Health, Traffic};
use crate::base::sync::{self, Answer, Mutex};
use crate::base::workers::Workers;
use crate::disk::{
    Backing, Disk, Fingerprint, Location, Lock, Progress, Reason, SPIN_UP, Space, WAKE_WITHIN,
};
use crate::pool::DiskClass;
use crate::pool::room::HeldRoom;
use requests::lanes;
pub use requests::{Lane, Pending};
use running::Running;
use sleep::Sleep;
use sync_time::SyncTime;

/// A read time counts for this long. A slow disk that reads avoid is then tried again.
const PACE_MEMORY: Duration = Duration::from_secs(5);

/// A bucket that has refused a shard for its quota counts as full for this long, unless it is given room.
const QUOTA_MEMORY: Duration = Duration::from_secs(60);
/// A bucket or far disk that goes out within this time of being attached has relapsed.
const RELAPSE_WITHIN: Duration = Duration::from_secs(60);
/// Each try at one that keeps doing so holds up the commits, so it rests for times that double from the first to the second.
const RESTS: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(120)];

/// A disk with its files open.
#[derive(Clone)]
struct Open {
    disk: Arc<dyn Disk>,
    /// Dropped after `disk`, so when none is left, the files are closed.
    token: Arc<()>,
}

struct Attachment {
    lock: Lock,
    open: Open,
}

struct DriveState {
    health: Health,
    attachment: Option<Attachment>,
    /// That of the last attachment. Requests that are under way keep it alive.
    token: Weak<()>,
    /// How often it has been attached.
    attachments: u64,
    lanes: Arc<[Workers; 6]>,
    location: Option<Location>,
    /// Changes with the health. What was begun in an earlier session is void.
    session: u64,
    /// Whether it holds the whole tree, up to the last commit.
    current: bool,
    since: Instant,
    errors: Errors,
    errors_in_a_row: u32,
    /// How often it has gone out of service unasked, and why it last did.
    outages: (u64, Option<Reason>),
    /// Since when one copy of its label has been seen bad.
    label_damaged: Option<Instant>,
    /// How its labels looked from outside when both were last read and found good.
    labels_seen: Option<Vec<Fingerprint>>,
    /// With the order in which it was measured among all drives.
    space: (u64, Space),
    /// The bytes of the shards that the tree has on it.
    held: u64,
    held_room: HeldRoom,
    /// What copies for reading take on it.
    cached: u64,
    log: LogSize,
    /// Its last flush, by the pool's clock.
    written: Option<Instant>,
    /// The session in which the log before a checkpoint could not be removed.
    owed_removal: Option<(u64, Position)>,
    /// What it held when it last refused a shard for its quota, and when that was.
    full_at: Option<(u64, Instant)>,
    /// In a row.
    relapses: u32,
    running: Running,
    sleep: Sleep,
    pace: Option<(Duration, Instant)>,
    sync_time: SyncTime,
}

pub struct Drive {
    pub id: DiskId,
    /// Held while a disk is looked over to be attached.
    pub rejoining: Mutex<()>,
    status: Mutex<DriveState>,
    meter: Meter,
    env: Arc<Env>,
}

impl Drive {
    pub fn new(id: DiskId, env: &Arc<Env>) -> Arc<Drive> {
        let status = DriveState {
            health: Health::Missing(Reason::other("not found")),
            attachment: None,
            token: Weak::new(),
            attachments: 0,
            lanes: lanes(env, DiskClass::Local),
            location: None,
            session: 0,
            current: false,
            since: env.clock.now(),
            errors: Errors::default(),
            errors_in_a_row: 0,
            outages: (0, None),
            label_damaged: None,
            labels_seen: None,
            space: (0, Space::default()),
            held: 0,
            cached: 0,
            held_room: Default::default(),
            log: LogSize::default(),
            written: None,
            owed_removal: None,
            full_at: None,
            relapses: 0,
            running: Running::default(),
            sleep: Sleep::default(),
            pace: None,
            sync_time: SyncTime::new(env.syncs_slowly),
        };
        Arc::new(Drive {
            id,
            rejoining: Mutex::default(),
            status: Mutex::new(status),
            meter: Meter::new(),
            env: env.clone(),
        })
    }

    pub fn attach(&self, location: Location, disk: Arc<dyn Disk>, lock: Lock, space: Space) {
        let mut status = self.status.lock();
        // What still runs belongs to an earlier attachment, and must not hold this one up.
        std::mem::take(&mut status.running).abandon();
        status.attachments += 1;
        status.lanes = lanes(&self.env, DiskClass::of(space.backing, status.sync_time.is_slow()));
        let open = Open { disk, token: Arc::default() };
        status.token = Arc::downgrade(&open.token);
        let former = status.attachment.replace(Attachment { lock, open });
        status.location = Some(location);
        status.label_damaged = None;
        status.space = (next_measurement(), space);
        status.change(Health::Online, self.env.clock.now());
        drop(status);
        drop(former);
    }

    /// Records a change of health. A missing or failed disk is let go, so that it can be unmounted.
    pub fn set_health(&self, health: Health) {
        let mut status = self.status.lock();
        let detached = status.attachment.is_none();
        match &health {
            _ if status.health == health => return,
            // Only `attach` brings a disk back.
            _ if detached => return,
            Health::Online => {}
            Health::Unwritable(why) => log::warn!("{} cannot be written: {why}", status.name()),
            Health::Missing(why) | Health::Failed(why) => {
                log::warn!("{} is out of service: {why}", status.name());
                let has_relapsed = status.space.1.backing.is_dialled()
                    && self.env.clock.since(status.since) < RELAPSE_WITHIN;
                status.relapses = if has_relapsed { status.relapses + 1 } else { 0 };
                // Elsewhere, because giving up a lease waits for the network, which may be the trouble.
                let attachment = status.attachment.take();
                status.running.abandon();
                status.lanes[Lane::Removals as usize].spawn(move || drop(attachment));
            }
        }
        if let Health::Unwritable(why) | Health::Missing(why) | Health::Failed(why) = &health
            && status.health == Health::Online
        {
            status.outages = (status.outages.0 + 1, Some(why.clone()));
        }
        status.change(health, self.env.clock.now());
    }

    /// Takes a disk that does not answer out of service. Behind a link of its own, that says nothing against the disk.
    pub fn give_up(&self) {
        let why = Reason::other(self.trouble().as_deref().unwrap_or("it does not answer"));
        self.set_health(if self.backing().is_dialled() { Health::Missing(why) } else { Health::Failed(why) });
    }

    /// The failure after which one of its requests is being tried again.
    pub fn trouble(&self) -> Option<String> {
        self.status.lock().running.on(None).find_map(Progress::trouble)
    }

    /// Whether it has relapsed so often that it should be left out for now.
    pub fn is_resting(&self) -> bool {
        let status = self.status.lock();
        let rest = status.relapses.checked_sub(2).map(|more| RESTS[1].min(RESTS[0] * (1 << more.min(8))));
        Some(self.env.clock.since(status.since)) < rest
    }

    /// An admin wants it tried.
    pub fn end_rest(&self) {
        self.status.lock().relapses = 0;
    }

    /// Says why a disk is not attached. One that has been attached meanwhile stays so.
    pub fn explain_absence(&self, health: Health) {
        let mut status = self.status.lock();
        if status.attachment.is_none() {
            status.health = health;
        }
    }

    /// Unlocks the disk, quietly, after closing its journal. The answer comes when that is done.
    pub fn release(&self) -> Answer<()> {
        let mut status = self.status.lock();
        let attachment = status.attachment.take();
        status.running.abandon();
        status.change(Health::Missing(Reason::other("released")), self.env.clock.now());
        let lanes =
            if attachment.is_some() { status.lanes.clone() } else { lanes(&self.env, DiskClass::Local) };
        drop(status);
        lanes[Lane::Journal as usize].call(move || drop(attachment))
    }

    /// Goes on reading a bucket, and gives up its lease. The answer comes when that is done.
    pub fn give_up_lease(&self) -> Answer<()> {
        let mut status = self.status.lock();
        let lease = status
            .attachment
            .as_mut()
            .map(|attachment| std::mem::replace(&mut attachment.lock, Box::new(())));
        let lanes = status.lanes.clone();
        drop(status);
        lanes[Lane::Journal as usize].call(move || drop(lease))
    }

    /// Waits until no file of a released disk is open, and tells whether that came in time.
    pub fn closes_by(&self, deadline: Instant) -> bool {
        // The journal's file is closed on this queue.
        if self.close_later(()).take_by(deadline).is_none() {
            return false;
        }
        let is_closed = || self.status.lock().token.strong_count() == 0;
        while !is_closed() && Instant::now() < deadline {
            sync::sleep(Duration::from_millis(1));
        }
        is_closed()
    }

    pub fn traffic(&self) -> Traffic {
        self.meter.traffic()
    }

    /// Drops something that holds a file of the disk, on the drive's own thread: closing a file can hang too.
    pub fn close_later(&self, open: impl Send + 'static) -> Answer<()> {
        let lanes = self.status.lock().lanes.clone();
        lanes[Lane::Journal as usize].call(move || drop(open))
    }

    pub fn health(&self) -> Health {
        self.status.lock().health.clone()
    }

    /// How long it has had its present health.
    pub fn unchanged_for(&self) -> Duration {
        self.env.clock.since(self.status.lock().since)
    }

    pub fn location(&self) -> Option<Location> {
        self.status.lock().location.clone()
    }

    pub fn is_readable(&self) -> bool {
        self.status.lock().attachment.is_some()
    }

    pub fn is_writable(&self) -> bool {
        self.status.lock().health == Health::Online
    }

    pub fn session(&self) -> u64 {
        self.status.lock().session
    }

    pub fn is_current(&self) -> bool {
        self.status.lock().current
    }

    /// Has no effect if the health changed since `session`.
    pub fn set_current(&self, session: u64, current: bool) {
        let mut status = self.status.lock();
        if status.session == session {
            status.current = current;
        }
    }

    pub fn errors(&self) -> Errors {
        self.status.lock().errors
    }

    pub fn take_errors(&self) -> Errors {
        std::mem::take(&mut self.status.lock().errors)
    }

    /// Its health, how often it has gone out of service since the pool was opened, and why it last did.
    pub fn outages(&self) -> (Health, u64, Option<Reason>) {
        let status = self.status.lock();
        (status.health.clone(), status.outages.0, status.outages.1.clone())
    }

    /// Whether it is certain to be awake.
    pub fn has_just_been_written(&self) -> bool {
        self.status.lock().written.is_some_and(|when| self.env.clock.since(when) <= sleep::AWAKE_FOR)
    }

    pub fn count(&self, more: Errors) {
        let errors = &mut self.status.lock().errors;
        errors.read = errors.read.saturating_add(more.read);
        errors.write = errors.write.saturating_add(more.write);
        errors.checksum = errors.checksum.saturating_add(more.checksum);
    }

    /// Notes whether a copy of its label is damaged, and tells for how long that has been so.
    pub fn note_label(&self, is_damaged: bool) -> Option<Duration> {
        let mut status = self.status.lock();
        status.label_damaged = is_damaged.then(|| status.label_damaged.unwrap_or_else(Instant::now));
        status.label_damaged.map(|since| since.elapsed())
    }

    pub fn labels_seen(&self) -> Option<Vec<Fingerprint>> {
        self.status.lock().labels_seen.clone()
    }

    pub fn set_labels_seen(&self, seen: Option<Vec<Fingerprint>>) {
        self.status.lock().labels_seen = seen;
    }

    /// The last measurement of its space, and a number that is higher for later ones.
    pub fn space(&self) -> (u64, Space) {
        let status = self.status.lock();
        let (order, mut space) = status.space;
        if space.backing.is_bucket() {
            let is_full = status
                .full_at
                .is_some_and(|(held, when)| status.held >= held && when.elapsed() < QUOTA_MEMORY);
            space.free.bytes = if is_full { 0 } else { space.free.bytes.saturating_sub(status.held) };
        }
        (order, space)
    }

    /// A bucket has no other way to tell its quota.
    fn note_full(&self) {
        let mut status = self.status.lock();
        status.full_at = Some((status.held, Instant::now()));
    }

    pub fn backing(&self) -> Backing {
        self.status.lock().space.1.backing
    }

    /// Notes the bytes of the shards that the tree has on it, which a bucket cannot tell by itself.
    pub fn set_held(&self, bytes: u64, room: Amount) {
        let status = &mut *self.status.lock();
        let is_measured = status.attachment.is_some() || status.space.1.backing.is_bucket();
        status.held = bytes;
        status.held_room.now = room;
        if is_measured {
            status.held_room.when_measured = room;
        }
    }

    pub fn cached_bytes(&self) -> u64 {
        self.status.lock().cached
    }

    pub fn set_cached(&self, bytes: u64) {
        self.status.lock().cached = bytes;
    }

    pub fn held_room(&self) -> HeldRoom {
        self.status.lock().held_room
    }

    pub fn log_size(&self) -> LogSize {
        self.status.lock().log
    }

    pub fn owe_removal(&self, session: u64, checkpoint: Position) {
        self.status.lock().owed_removal = Some((session, checkpoint));
    }

    /// After a change of health it gets a new checkpoint anyway.
    pub fn take_owed_removal(&self) -> Option<(u64, Position)> {
        let mut status = self.status.lock();
        status.owed_removal.take().filter(|owed| owed.0 == status.session)
    }

    /// Notes a change of its log. What was `written` counts as used until the next measurement.
    pub fn note_log(&self, written: Amount, change: impl FnOnce(&mut LogSize)) {
        let status = &mut *self.status.lock();
        status.space.1.free = status.space.1.free.less(written);
        change(&mut status.log);
    }

    /// Notes that the room which its journal has taken ahead of its end has changed.
    pub fn note_reserved(&self, before: u64, now: u64) {
        let status = &mut *self.status.lock();
        status.log.current.bytes = (status.log.current.bytes + now).saturating_sub(before);
        status.space.1.free.bytes = (status.space.1.free.bytes + before).saturating_sub(now);
    }

    /// Measures the space, from within a request.
    pub fn measure(&self, disk: &dyn Disk) -> io::Result<()> {
        let measured = (next_measurement(), disk.space()?);
        let mut status = self.status.lock();
        if measured.0 > status.space.0 {
            status.space = measured;
        }
        Ok(())
    }

    /// The longest time for which a request has shown no life, on one lane or on any.
    pub fn stalled_for(&self, lane: Option<Lane>) -> Option<Duration> {
        self.status.lock().running.on(lane).map(Progress::silent_for).max()
    }

    /// Whether a request has shown no life for `limit`, or for as long as waking takes if the disk may have slept.
    pub fn is_hung(&self, limit: Duration) -> bool {
        let status = self.status.lock();
        let is_overdue =
            |silent: Duration| silent > if status.may_be_waking(silent) { WAKE_WITHIN } else { limit };
        status.running.on(None).map(Progress::silent_for).any(is_overdue)
    }

    /// Whether a request has been waiting for `time` in a way that waking would explain.
    pub fn is_waking_for(&self, time: Duration) -> bool {
        let status = self.status.lock();
        let explained = |silent: Duration| (time..=SPIN_UP).contains(&silent) && status.may_be_waking(silent);
        status.attachment.is_some() && status.running.on(None).map(Progress::silent_for).any(explained)
    }

    /// Whether it may be asleep, and has not just been asked to wake. The caller then asks it.
    pub fn take_rousing(&self) -> bool {
        let mut status = self.status.lock();
        let is_idle = status.attachment.is_some() && status.running.on(None).next().is_none();
        is_idle && !status.space.1.backing.is_remote() && status.sleep.take_rousing()
    }

    pub fn class(&self) -> DiskClass {
        let status = self.status.lock();
        DiskClass::of(status.space.1.backing, status.sync_time.is_slow())
    }

    /// Runs a write of `bytes` with so many `syncs`, from within a request, and notes how long those took.
    pub fn time_syncs<T>(
        &self,
        bytes: usize,
        syncs: u32,
        write: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        // Beside other work, any disk is slow.
        let is_alone = || self.status.lock().running.on(None).count() == 1;
        let started = (self.env.timed && is_alone()).then(Instant::now);
        let result = write()?;
        if let Some(started) = started
            && is_alone()
        {
            self.status.lock().sync_time.note(bytes, syncs, started.elapsed());
        }
        Ok(result)
    }

    /// The age of its oldest unfinished read.
    pub fn reading_for(&self) -> Option<Duration> {
        self.status.lock().running.on(Some(Lane::Read)).map(Progress::age).max()
    }

    /// Whether an unfinished read has got further within `time`.
    pub fn has_read_within(&self, time: Duration) -> bool {
        self.status.lock().running.on(Some(Lane::Read)).any(|progress| progress.still_for() < time)
    }

    /// Whether a write that takes seconds has got further within `time`.
    pub fn has_written_slowly_within(&self, time: Duration) -> bool {
        self.status.lock().running.since_slow_write().is_some_and(|since| since < time)
    }

    /// Whether a request is unfinished that might yet remove a shard which is by then wanted
    /// again. On a directory any may hold locks that the next would wait for, so all count.
    pub fn is_stuck(&self) -> bool {
        self.stalled_for(if self.backing().is_bucket() { Some(Lane::Removals) } else { None }).is_some()
    }

    /// How long its recent reads took.
    pub fn pace(&self) -> Option<Duration> {
        self.status.lock().pace.filter(|pace| pace.1.elapsed() < PACE_MEMORY).map(|pace| pace.0)
    }

    /// The same, however long ago they were.
    pub fn last_pace(&self) -> Option<Duration> {
        self.status.lock().pace.map(|pace| pace.0)
    }
}

impl DriveState {
    fn change(&mut self, health: Health, now: Instant) {
        self.health = health;
        self.session += 1;
        self.current = false;
        self.since = now;
        self.errors_in_a_row = 0;
        self.pace = None;
        self.labels_seen = None;
    }

    /// Whether waking would explain a request that has been `silent` for so long.
    fn may_be_waking(&self, silent: Duration) -> bool {
        !self.space.1.backing.is_remote() && self.sleep.may_have_slept(silent)
    }

    /// The disk is awake, and the requests that have waited for that get their time afresh.
    fn note_flush(&mut self) {
        let waiting = self.running.on(None).filter(|progress| self.may_be_waking(progress.silent_for()));
        waiting.for_each(Progress::note_alive);
        self.sleep.note_flush();
    }

    fn name(&self) -> String {
        self.location.as_ref().map_or("a disk".to_owned(), Location::to_string)
    }
}

fn next_measurement() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
