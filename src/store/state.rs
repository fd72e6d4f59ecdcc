//! What all parts of the store share: the [`Files`] under their lock, and whether they may be changed.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::Result;
use super::files::Files;
use super::layout::Layout;
use super::space::account::Account;
use super::space::claims::{Claimant, Claims};
use super::write::fast::front_for;
use super::write::seal::Closed;
use crate::base::sync::{MappedReadGuard, ReadGuard, RwLock, Signal, WriteGuard};
use crate::meta::{Settings, Tree};
use crate::pool::{Membership, Pool, Room};
use crate::segment::{Segment, SegmentId};
use crate::store::StoreError;
use crate::store::write::sealing::Awaited;

/// What an [`Edit`] leaves to the parts above, once its lock is released.
pub enum FollowUp {
    Seal(Vec<Closed>),
    WakeWaiters,
}

pub struct State {
    pub pool: Arc<Pool>,
    /// The cap on buffers and caches.
    pub memory: usize,
    files: RwLock<Files>,
    /// Whether the write rule held when it was last looked at.
    writable: AtomicBool,
    /// Raised when a seal has landed or failed, or the gate has opened.
    pub progress: Signal,
    pub claims: Claims,
    /// When a segment was last read or written there.
    pub main_disks_used: parking_lot::Mutex<Option<Instant>>,
    follow_up: OnceLock<Box<dyn Fn(FollowUp) + Send + Sync>>,
}

/// Tells each drive which shards it holds.
fn note_held(pool: &Pool, tree: &Tree) {
    for drive in pool.drives().iter() {
        drive.set_held(tree.segments.bytes_on(drive.id), tree.segments.held.room_on(drive.id));
    }
}

impl State {
    pub fn new(pool: Arc<Pool>, tree: Tree, memory: usize) -> Arc<State> {
        note_held(&pool, &tree);
        let rooms = pool.rooms(&tree.settings.membership);
        let layout = Layout::measure(&pool, &rooms, &tree, memory);
        let account = Account::measure(rooms, &tree, &layout);
        let files = RwLock::new(Files::new(tree, layout, account, &pool.env));
        let (writable, progress, claims, main_disks_used, follow_up) = Default::default();
        Arc::new(State { pool, memory, files, writable, progress, claims, main_disks_used, follow_up })
    }

    pub fn follow_up_with(&self, follow_up: impl Fn(FollowUp) + Send + Sync + 'static) {
        self.follow_up.get_or_init(|| Box::new(follow_up));
    }

    pub fn read(&self) -> ReadGuard<'_, Files> {
        self.files.read()
    }

    pub fn edit(&self) -> Edit<'_> {
        Edit { state: self, files: Some(self.files.write()) }
    }

    pub fn tree(&self) -> MappedReadGuard<'_, Tree> {
        ReadGuard::map(self.read(), Files::tree)
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.tree().settings.clone()
    }

    pub fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.tree().segments.get(id).cloned()
    }

    pub fn update_settings(&self, change: impl FnOnce(&mut Settings)) {
        let mut files = self.edit();
        files.ledger.update_settings(change);
        self.measure(&mut files);
    }

    /// The room on the disks, less what jobs are about to write.
    pub fn unclaimed_rooms(&self, membership: &Membership) -> Vec<Room> {
        let mut rooms = self.pool.rooms(membership);
        let claims = self.claims.list();
        let of_jobs = claims.iter().filter(|claimed| claimed.by == Claimant::Job);
        Room::deduct(&mut rooms, of_jobs.flat_map(|claimed| &claimed.space));
        rooms
    }

    pub fn measure(&self, files: &mut Files) {
        note_held(&self.pool, files.tree());
        let rooms = self.unclaimed_rooms(&files.tree().settings.membership);
        files.layout = Layout::measure(&self.pool, &rooms, files.tree(), self.memory);
        files.account = Account::measure(rooms, files.tree(), &files.layout);
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { Err(StoreError::ReadOnly) }
    }

    pub fn is_writable(&self) -> bool {
        self.writable.load(Ordering::Acquire)
    }

    pub fn review_write_rule(&self, files: &Files) {
        let is_met = files.write_rule().can_commit(|disk| self.pool.drive(disk).is_writable());
        let writable = files.writer.is_some() && !files.fenced && is_met;
        if self.writable.swap(writable, Ordering::AcqRel) && !is_met && files.writer.is_some() {
            log::error!("too few disks can be written: the pool is read-only until more are back");
        }
    }

    /// Whether the main disks can be written, whatever has become of the front.
    pub fn may_drain(&self, files: &Files) -> bool {
        files.writer.is_some()
            && !files.fenced
            && files.write_rule().is_met(|disk| self.pool.drive(disk).is_writable())
    }

    pub fn note_use_of(&self, segment: &Segment) {
        if !segment.is_fast() {
            *self.main_disks_used.lock() = Some(self.pool.env.clock.now());
        }
    }

    pub fn await_seals(&self, awaited: Awaited) -> Result<()> {
        self.progress.wait_for(|| self.read().sealing.outcome(awaited))
    }

    /// The bytes, or else the extents, that fill a segment.
    pub fn full_segment(&self) -> (usize, usize) {
        let layout = &self.read().layout;
        (layout.sizes.data, layout.sizes.extents)
    }
}

/// The files, locked for a change. Releasing it starts the seals that were closed meanwhile, so
/// nobody can come to wait for one that has not been started.
pub struct Edit<'a> {
    state: &'a State,
    /// `None` only while it is dropped.
    files: Option<WriteGuard<'a, Files>>,
}

impl Deref for Edit<'_> {
    type Target = Files;

    fn deref(&self) -> &Files {
        self.files.as_ref().expect("it is locked")
    }
}

impl DerefMut for Edit<'_> {
    fn deref_mut(&mut self) -> &mut Files {
        self.files.as_mut().expect("it is locked")
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        let news = self.sealing.take_news();
        let shares_syncs =
            |data: &_| self.may_share_syncs(data) && front_for(self, &self.state.pool, data).is_none();
        let closed = |(id, data)| Closed { id, shares_syncs: shares_syncs(&data), data, at: Instant::now() };
        let closed: Vec<Closed> = news.to_write.into_iter().map(closed).collect();
        self.files = None;
        let follow_up = self.state.follow_up.get().expect("the store is wired before it is used");
        if !closed.is_empty() {
            follow_up(FollowUp::Seal(closed));
        }
        if news.progress {
            self.state.progress.raise();
            follow_up(FollowUp::WakeWaiters);
        }
    }
}
