//! Who may write: creating and opening a pool, epochs, changing members, and disks that return.

mod epoch;
pub mod fast;
mod format;
pub mod keys;
mod members;
mod memory;
pub mod metadata;
mod mode;
pub mod notes;
mod open;
pub mod rejoin;

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::base::sync::Mutex;
use crate::disk::Location;
use crate::pool::{Discovery, DiskId, Hearing, Majority, Member, Role};
use crate::store::Store;
pub use format::{BlankError, NewKeys, NewRules, check_blank, check_unused, format};
pub use memory::{MIN_MEMORY, default_memory};
pub use metadata::{MetadataCheck, Trials};
use open::OpenFailure;
pub use open::{Mode, Options};

/// A pool whose disks this process holds.
pub struct OpenPool {
    store: Arc<Store>,
    options: Mutex<Options>,
    /// Held through a change of epoch or of members, and taken before any lock of the store but `maintenance`.
    changing: Mutex<()>,
    /// Before an epoch: the disks that hold the tree as it was read.
    up_to_date: Mutex<BTreeSet<DiskId>>,
    /// It is emptied by the first epoch.
    hearing: Mutex<Hearing>,
}

impl OpenPool {
    fn new(store: Arc<Store>, options: Options) -> Arc<OpenPool> {
        let open = Arc::new(OpenPool {
            hearing: Mutex::default(),
            store,
            options: Mutex::new(options),
            changing: Mutex::default(),
            up_to_date: Mutex::default(),
        });
        fast::narrow_when_needed(&open);
        open
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn options(&self) -> Options {
        *self.options.lock()
    }

    fn is_writable(&self, disk: DiskId) -> bool {
        self.store.pool.drive(disk).is_writable()
    }

    /// What the mount's options ask for.
    fn usual_majority(&self) -> Majority {
        if self.options().mode == Mode::Forced { Majority::Waived } else { Majority::Required }
    }

    /// Why files cannot be changed, if they cannot.
    pub fn why_read_only(&self) -> Option<String> {
        if self.store.log.is_fenced() {
            return Some("a disk with newer changes has come back; mount the pool again".to_owned());
        }
        if let Some(front) = fast::unheard(self) {
            let then = jiff::Timestamp::from_second(front.since).unwrap_or_default();
            return Some(format!(
                "no fast disk that has the newest changes is here, so the files are as they were at {then}, after the last drain"
            ));
        }
        if self.awaits_former_members() {
            return Some("a change of disks was interrupted, and too few of the former disks are here; `regenctl rebuild` goes on without them".to_owned());
        }
        let settings = self.store.settings();
        let rule = settings.write_rule(self.usual_majority());
        if rule.can_commit(|disk| self.is_writable(disk)) {
            return None;
        }
        if rule.is_met(|disk| self.is_writable(disk)) {
            return Some("no fast disk that has the newest changes can be written".to_owned());
        }
        let writable = settings.membership.active().filter(|&disk| self.is_writable(disk)).count();
        Some(format!(
            "writing needs {} disks, and {writable} can be written",
            rule.needed().max(writable + 1)
        ))
    }

    /// Where a member is, or was last seen.
    pub fn whereabouts(&self, member: &Member) -> Location {
        self.store.pool.drive(member.id).location().unwrap_or(member.location.clone())
    }

    /// Whether `disk` holds the whole tree, up to the last commit. Behind a front, that is the last drain.
    pub fn holds_tree(&self, disk: DiskId) -> bool {
        let drive = self.store.pool.drive(disk);
        let is_main = self.store.settings().membership.role(disk) != Some(Role::Fast);
        if let Some(is_backing) = self.store.front.is_backed_by(disk).filter(|_| is_main) {
            is_backing && drive.is_readable()
        } else if self.store.log.has_epoch() {
            drive.is_current()
        } else {
            drive.is_readable() && self.up_to_date.lock().contains(&disk)
        }
    }

    pub fn open(discovery: Discovery, options: Options) -> Result<Arc<OpenPool>, OpenFailure> {
        let disks = discovery.lock(options.mode != Mode::ReadOnly)?;
        disks.pool.clone().without_a_straggler(|| open::read(disks, options))
    }
}
