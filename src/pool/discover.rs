//! From the paths that someone typed to the locked disks of one pool.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::label::{Label, LabelCopies};
use super::locking::lock_all;
use super::{
    Copied, DiskId, Env, Errors, Finding, Health, Pool, Seen, Sighting, examine_all, find_copy, side_by_side,
};
use crate::crypto::{KeyError, PoolKey};
use crate::disk::{Access, Disk, Location, MISCONFIGURED, UNREACHABLE};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0} is named twice; name each disk once")]
    NamedTwice(Location),
    #[error("{0} and {1} are copies of the same disk; name only one of them")]
    Copies(Location, Location),
    #[error("{0} belongs to another pool than {1}; leave it out")]
    OtherPool(Location, Location),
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

/// The places that were waited for in vain, which are not worth a second wait.
pub type Silent = BTreeMap<Location, Health>;

/// The labelled disks of one pool, not yet locked.
pub struct Discovery {
    env: Arc<Env>,
    /// Never empty, and sorted by disk, so that all processes lock in one order.
    pub(super) found: Vec<(Label, Seen)>,
    /// Places with metadata and no label. Its checksums tell whether it is this pool's.
    pub(super) unlabelled: Vec<Seen>,
    /// Places whose labels claim to need a newer program. In an encrypted pool, the key tells whether that is so.
    pub(super) unsupported: Vec<Seen>,
    pub(super) key: Option<Arc<PoolKey>>,
    copied: Option<Copied>,
    silent: Silent,
}

impl Discovery {
    /// Reads the labels at `named`, then, unless they are copies, looks for the other members where they were last seen.
    pub fn new(env: &Arc<Env>, named: &[Location]) -> Result<Discovery, OpenError> {
        if let Some(twice) =
            named.iter().enumerate().find(|(index, location)| named[..*index].contains(location))
        {
            return Err(OpenError::NamedTwice(twice.1.clone()));
        }
        let mut discovery = Discovery {
            env: env.clone(),
            found: Vec::new(),
            unlabelled: Vec::new(),
            unsupported: Vec::new(),
            key: None,
            copied: None,
            silent: Silent::new(),
        };
        let mut unusable = Vec::new();
        for (location, seen) in named.iter().zip(examine_all(env, named, 0)) {
            match seen {
                Ok(seen @ Seen { finding: Finding::Unsupported(_), .. }) => discovery.unsupported.push(seen),
                Ok(seen) => match seen.label().cloned() {
                    Some(label) => discovery.found.push((label, seen)),
                    None => {
                        unusable.push(format!("{location}: {}", seen.describe()));
                        discovery
                            .unlabelled
                            .extend(matches!(seen.finding, Finding::Unlabelled).then_some(seen));
                    }
                },
                Err(error) if error.kind() == MISCONFIGURED => {
                    return Err(OpenError::Misconfigured(location.clone(), error));
                }
                Err(error) => {
                    unusable.push(format!("{location}: {error}"));
                    discovery.note_failure(location, error);
                }
            }
        }
        discovery.check_supported()?;
        if discovery.found.is_empty() {
            return Err(OpenError::NoPool(unusable.join("; ")));
        }
        discovery.check_named()?;
        discovery.copied = discovery.find_copy();
        if discovery.copied.is_none() {
            discovery.find_the_rest(named.to_vec())?;
        }
        discovery.check_supported()?;
        discovery.found.sort_by_key(|found| found.0.disk);
        Ok(discovery)
    }

    fn check_supported(&self) -> Result<(), OpenError> {
        match self.unsupported.first() {
            Some(Seen { location, finding: Finding::Unsupported(what), .. }) if !self.is_locked() => {
                Err(OpenError::Unsupported(location.clone(), what.clone()))
            }
            _ => Ok(()),
        }
    }

    fn note_failure(&mut self, location: &Location, error: io::Error) {
        if matches!(error.kind(), ErrorKind::TimedOut | UNREACHABLE) {
            self.silent.insert(location.clone(), error.into());
        }
    }

    fn check_named(&self) -> Result<(), OpenError> {
        let fellows = |label: &Label| self.found.iter().filter(|other| other.0.pool == label.pool).count();
        let usual = self.found.iter().rev().max_by_key(|found| fellows(&found.0)).unwrap_or(&self.found[0]);
        for (index, (label, seen)) in self.found.iter().enumerate() {
            if label.pool != usual.0.pool {
                return Err(OpenError::OtherPool(seen.location.clone(), usual.1.location.clone()));
            }
            if let Some((_, twin)) = self.found[..index].iter().find(|other| other.0.disk == label.disk) {
                return Err(OpenError::Copies(twin.location.clone(), seen.location.clone()));
            }
        }
        Ok(())
    }

    fn find_copy(&self) -> Option<Copied> {
        let sightings = self.found.iter().flat_map(|(label, seen)| {
            let own =
                label.members.iter().find(|member| member.0 == label.disk).map(|member| member.1.clone());
            own.into_iter().chain(label.notes.link(label.disk)).map(|remembered| Sighting {
                disk: label.disk,
                found: seen.location.clone(),
                space: seen.space,
                remembered,
            })
        });
        find_copy(&self.env, self.pool_id(), sightings.collect())
    }

    /// A disk found this way may know of further members, so it goes on until none is new.
    fn find_the_rest(&mut self, mut tried: Vec<Location>) -> Result<(), OpenError> {
        loop {
            let mut labels: Vec<&Label> = self.found.iter().map(|found| &found.0).collect();
            labels.sort_by_key(|label| std::cmp::Reverse(label.rank()));
            let first_new = tried.len();
            let links =
                labels[0].members.iter().filter_map(|&(disk, _)| Some((disk, labels[0].notes.link(disk)?)));
            for (disk, location) in labels.iter().flat_map(|label| label.members.clone()).chain(links) {
                if !self.has(disk) && !tried.contains(&location) {
                    tried.push(location);
                }
            }
            if tried.len() == first_new {
                return Ok(());
            }
            let new = &tried[first_new..];
            for (location, seen) in new.iter().zip(examine_all(&self.env, new, self.found.len())) {
                let seen = match seen {
                    Ok(seen) => seen,
                    Err(error) if error.kind() == MISCONFIGURED => {
                        return Err(OpenError::Misconfigured(location.clone(), error));
                    }
                    Err(error) => {
                        self.note_failure(location, error);
                        continue;
                    }
                };
                if let Finding::Unsupported(_) = seen.finding {
                    self.unsupported.push(seen);
                } else if let Some(label) =
                    seen.label().filter(|label| label.pool == self.pool_id() && !self.has(label.disk))
                {
                    self.found.push((label.clone(), seen));
                } else if matches!(seen.finding, Finding::Unlabelled)
                    && self.unlabelled.iter().all(|other| other.location != seen.location)
                {
                    self.unlabelled.push(seen);
                }
            }
        }
    }

    fn has(&self, disk: DiskId) -> bool {
        self.found.iter().any(|found| found.0.disk == disk)
    }

    pub fn pool_id(&self) -> super::PoolId {
        self.found[0].0.pool
    }

    pub fn locations(&self) -> impl Iterator<Item = &Location> {
        self.found.iter().map(|found| &found.1.location)
    }

    /// Locks the disks and attaches them to a new pool.
    pub fn lock(self, for_writing: bool) -> Result<Attached, OpenError> {
        if self.is_locked() {
            return Err(KeyError::Missing.into());
        }
        self.check_supported()?;
        let pool = Pool::new(self.pool_id(), self.env.clone(), self.key.clone());
        let locks =
            lock_all(&self.env, &self.found.iter().map(|found| &found.1).collect::<Vec<_>>(), for_writing)?;
        let locked: Vec<_> =
            self.found.into_iter().zip(locks).filter_map(|(found, lock)| Some((found, lock?))).collect();
        let disks: Vec<Arc<dyn Disk>> = locked.iter().map(|((_, seen), _)| seen.disk.clone()).collect();
        // The last holder of the lock may have changed the label, and a bucket has learnt more of itself.
        let key = self.key;
        let looks = side_by_side(&self.env, &disks, move |disk| {
            Ok((Label::read(&**disk, Access::Cached, key.as_deref())?, disk.space()?))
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
            *pool.keyring.write() = newest.keyring.clone();
        }
        let unused = (0..).map(DiskId).filter(|&id| labels.iter().all(|label| label.disk != id));
        let attach = |(seen, id): (Seen, DiskId)| {
            pool.drive(id).attach(seen.location, seen.disk, Box::new(()), seen.space);
            id
        };
        let strays = self.unlabelled.into_iter().zip(unused).map(attach).collect();
        Ok(Attached { pool, labels, damaged_labels, strays, copied: self.copied, silent: self.silent })
    }
}
