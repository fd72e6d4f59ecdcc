//! From the paths that someone typed to the locked disks of one pool.
//!
//! At first only those paths are read. The ones that their labels remember are followed once it is
//! known whether there is a key, and what it has signed.

use std::cmp::Reverse;
use std::io;
use std::sync::{Arc, OnceLock};

use super::label::{Label, LabelCopies};
use super::locking::lock_all;
use super::search::{Places, Search, check_distinct};
use super::{Copied, DiskId, Env, Errors, Finding, Pool, PoolId, Seen, Silent, examine_all, side_by_side};
use crate::crypto::{KeyError, Keyring, PoolKey};
use crate::disk::{Disk, Location, Reason};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} is named twice; name each disk once")]
    NamedTwice(Location),
    #[error("{0} and {1} are copies of the same disk; name only one of them")]
    Copies(Location, Location),
    #[error("{0} belongs to another pool than {1}; leave it out")]
    OtherPool(Location, Location),
    #[error(
        "{0} says that this pool is encrypted, and the disks that were named say that it is not, so a label has been tampered with; name all of its disks"
    )]
    Disguised(Location),
    #[error("{0} needs {1}, which this regenfs does not know; upgrade regenfs")]
    Unsupported(Location, String),
    #[error("no pool was found: {0}; name one of a pool's disks, or make a pool with `regenctl create`")]
    NoPool(String),
    #[error("{0} is in use by {1}; unmount the pool there, or wait for that command to end")]
    InUse(Location, String),
    #[error(
        "no disk can be taken for this process; {0}: {1}. Nothing was changed. Remove the cause, \
         or only read, with `-o ro` or `regenctl extract`"
    )]
    NotLocked(Location, io::Error),
    #[error("{0}: {1}")]
    Misconfigured(Location, io::Error),
    #[error(transparent)]
    Key(#[from] KeyError),
}

pub struct Attached {
    pub pool: Arc<Pool>,
    pub labels: Vec<Label>,
    pub damaged_labels: u64,
    /// Disks without a label, under makeshift ids. They may hold the newest commit, so they are
    /// read in recovery, which then lets go of them. They are not locked.
    pub strays: Vec<DiskId>,
    pub copied: Option<Copied>,
    pub silent: Silent,
}

/// The disks that were named, not yet locked.
pub struct Discovery {
    pub(super) env: Arc<Env>,
    pub(super) named: Places,
    /// Each copy of their labels. Never empty.
    pub(super) claims: Vec<Label>,
    /// The pools that those claim to be of, the majority's first.
    pub(super) pools: Vec<PoolId>,
    pub(super) hearsay: OnceLock<Vec<Label>>,
    pub(super) key: Option<Arc<PoolKey>>,
    /// Once the members were looked for. What stands in the way is told when they are to be locked.
    pub(super) search: Option<Result<Box<Search>, OpenError>>,
}

fn claimed_pools(claims: &[Label]) -> Vec<PoolId> {
    let mut pools = Vec::new();
    for label in claims {
        if !pools.contains(&label.pool) {
            pools.push(label.pool);
        }
    }
    pools.sort_by_cached_key(|&pool| {
        let labels = || claims.iter().filter(|label| label.pool == pool);
        Reverse((labels().count(), labels().any(|label| label.keyring.is_some())))
    });
    pools
}

impl Discovery {
    /// Reads the labels at `locations`, and no others.
    pub fn new(env: &Arc<Env>, locations: &[Location]) -> Result<Discovery, OpenError> {
        if let Some(twice) =
            locations.iter().enumerate().find(|(index, location)| locations[..*index].contains(location))
        {
            return Err(OpenError::NamedTwice(twice.1.clone()));
        }
        let (mut named, mut unusable) = (Places::default(), Vec::new());
        for (location, seen) in locations.iter().zip(examine_all(env, locations, 0)) {
            unusable.push(format!("{location}: {}", seen.as_ref().map_or_else(Reason::of, Seen::describe)));
            named.note(location, seen)?;
        }
        let mut claims: Vec<Label> = named.seen.iter().flat_map(Seen::claims).collect();
        // With a keyring about, it is for the key to say which labels are wrong.
        if claims.iter().all(|label| label.keyring.is_none()) {
            check_supported(&named.seen)?;
            claims = named.seen.iter().filter_map(Seen::label).cloned().collect();
        }
        if claims.is_empty() {
            return Err(OpenError::NoPool(unusable.join("; ")));
        }
        let pools = claimed_pools(&claims);
        let hearsay = OnceLock::new();
        let discovery =
            Discovery { env: env.clone(), named, claims, pools, hearsay, key: None, search: None };
        if !discovery.is_locked() {
            discovery.check_named()?;
        } else if let [usual, other, ..] = discovery.pools[..] {
            let [usual, other] = [usual, other].map(|pool| discovery.place_of(pool));
            log::warn!(
                "a label on {other} claims another pool than one on {usual}; the key tells which counts"
            );
        }
        Ok(discovery)
    }

    fn check_named(&self) -> Result<(), OpenError> {
        let disks: Vec<_> = self.named.seen.iter().filter_map(|seen| Some((seen.label()?, seen))).collect();
        if let Some((_, other)) = disks.iter().find(|disk| disk.0.pool != self.pool_id()) {
            return Err(OpenError::OtherPool(other.location.clone(), self.place_of(self.pool_id()).clone()));
        }
        check_distinct(&disks)
    }

    /// The first of the named disks that claims to be of `pool`.
    pub(super) fn place_of(&self, pool: PoolId) -> &Location {
        let seen = self.named.seen.iter().find(|seen| seen.claims().any(|label| label.pool == pool));
        &seen.unwrap_or(&self.named.seen[0]).location
    }

    pub(super) fn search_with(&self, key: Option<Arc<PoolKey>>) -> Result<Box<Search>, OpenError> {
        let pool = key.as_ref().map_or(self.pool_id(), |key| PoolId(key.pool()));
        Search::run(&self.env, &self.named, pool, key).map(Box::new)
    }

    /// Until there is a key, the one that most labels claim.
    pub fn pool_id(&self) -> PoolId {
        self.key.as_ref().map_or(self.pools[0], |key| PoolId(key.pool()))
    }

    /// Those of the named disks, and once it is unlocked, of all members that were found.
    pub fn locations(&self) -> impl Iterator<Item = &Location> {
        let disks: Vec<&Seen> = match &self.search {
            Some(Ok(search)) => search.found.iter().map(|found| &found.1).collect(),
            _ => self.named.seen.iter().filter(|seen| seen.claims_to_be_a_disk()).collect(),
        };
        disks.into_iter().map(|seen| &seen.location)
    }

    /// Locks the disks and attaches them to a new pool.
    pub fn lock(mut self, for_writing: bool) -> Result<Attached, OpenError> {
        if self.is_locked() {
            return Err(KeyError::Missing.into());
        }
        let Search { found, unlabelled, copied, places, .. } =
            *self.search.take().unwrap_or_else(|| self.search_with(None))?;
        let pool = Pool::new(self.pool_id(), self.env.clone(), self.key.clone());
        let locks =
            lock_all(&self.env, &found.iter().map(|found| &found.1).collect::<Vec<_>>(), for_writing)?;
        let locked: Vec<_> =
            found.into_iter().zip(locks).filter_map(|(found, lock)| Some((found, lock?))).collect();
        let disks: Vec<(DiskId, Arc<dyn Disk>)> =
            locked.iter().map(|((label, seen), _)| (label.disk, seen.disk.clone())).collect();
        // The last holder of the lock may have changed the label, and a bucket has learnt more of itself.
        let key = self.key;
        let looks = side_by_side(&self.env, &disks, move |(id, disk)| {
            Ok((Label::read_own(&**disk, *id, key.as_deref())?, disk.space()?))
        });
        let (mut labels, mut damaged_labels) = (Vec::new(), 0);
        for (((first_read, seen), lock), look) in locked.into_iter().zip(looks) {
            if let Ok((LabelCopies::Valid { label, damaged_copy }, space)) = look
                && (label.pool, label.disk) == (first_read.pool, first_read.disk)
            {
                let drive = pool.drive(label.disk);
                drive.attach(seen.location, seen.disk, lock, space);
                drive.count(Errors { checksum: damaged_copy.into(), ..Errors::default() });
                damaged_labels += u64::from(damaged_copy);
                labels.push(*label);
            }
        }
        pool.require(labels.iter().flat_map(|label| label.required.clone()).collect());
        if let Some(newest) = labels.iter().max_by_key(|label| label.rank()) {
            *pool.notes.write() = newest.notes.inherited();
            pool.events.was_labelled.store(newest.keeps_events, std::sync::atomic::Ordering::Relaxed);
        }
        if let Some(newest) = Keyring::newest(labels.iter().filter_map(|label| label.keyring.as_ref())) {
            pool.set_keyring(newest.clone());
        }
        let unused = (0..).map(DiskId).filter(|&id| labels.iter().all(|label| label.disk != id));
        let attach = |(seen, id): (Seen, DiskId)| {
            pool.drive(id).attach(seen.location, seen.disk, Box::new(()), seen.space);
            id
        };
        let strays = unlabelled.into_iter().zip(unused).map(attach).collect();
        Ok(Attached { pool, labels, damaged_labels, strays, copied, silent: places.silent })
    }
}

fn check_supported(named: &[Seen]) -> Result<(), OpenError> {
    named.iter().try_for_each(|seen| match &seen.finding {
        Finding::Unsupported(what) => Err(OpenError::Unsupported(seen.location.clone(), what.clone())),
        _ => Ok(()),
    })
}
