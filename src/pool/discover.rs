//! From the paths that someone typed to the locked disks of one pool.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::label::{Label, LabelCopies, NAMES};
use super::{Copied, DiskId, Env, Errors, META_FOLDER, Pool, SHARD_FOLDER, Sighting, find_copy};
use crate::base::sync::Answer;
use crate::base::text;
use crate::disk::{Access, Claim, Disk, Location, Lock, MISCONFIGURED, SCRATCH_FOLDER, Space};

/// Long enough for a sleeping disk to spin up.
const ANSWER_WITHIN: Duration = Duration::from_secs(20);
/// Long enough for an unmounted daemon's last commit, and for a dead one's lease to run out.
const LOCK_WITHIN: Duration = Duration::from_secs(30);
/// A longer wait is mentioned.
const QUIET_FOR: Duration = Duration::from_secs(2);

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
    #[error("{0}: {1}")]
    Misconfigured(Location, io::Error),
}

/// What is at a location.
pub enum Finding {
    Labelled {
        label: Label,
        damaged_copy: bool,
    },
    /// No readable label, but metadata and nothing foreign.
    Unlabelled,
    /// Nothing at all, or only `lost+found`.
    Empty,
    /// Only the folders that a wiped disk or an interrupted command leaves.
    Remains,
    /// Something else; the text names one entry.
    Occupied(String),
    Unsupported(String),
}

pub struct Seen {
    pub location: Location,
    pub disk: Arc<dyn Disk>,
    pub space: Space,
    pub finding: Finding,
}

/// Looks at where `name` leads, without changing anything. Blocks if the disk hangs.
pub fn examine(env: &Env, name: &Location) -> io::Result<Seen> {
    let location = env.locator.follow(name)?;
    let disk = env.locator.open(&location)?;
    let finding = match Label::read(&*disk, Access::Cached)? {
        LabelCopies::Valid { label, damaged_copy } => Finding::Labelled { label, damaged_copy },
        LabelCopies::Unsupported(what) => Finding::Unsupported(what),
        copies => {
            let mut names = disk.list("")?;
            names.retain(|name| name != "lost+found");
            let ours = [NAMES[0], NAMES[1], META_FOLDER, SHARD_FOLDER, SCRATCH_FOLDER];
            match names.iter().find(|name| !ours.contains(&name.as_str())) {
                Some(name) => Finding::Occupied(text::plain(name.as_bytes())),
                None if names.is_empty() => Finding::Empty,
                None if !disk.list(META_FOLDER)?.is_empty() => Finding::Unlabelled,
                None if matches!(copies, LabelCopies::Absent) => Finding::Remains,
                None => Finding::Occupied("a damaged label".to_owned()),
            }
        }
    };
    Ok(Seen { location, space: disk.space()?, disk, finding })
}

/// [`examine`] for many locations at once, giving up on those that hang.
pub fn examine_all(env: &Arc<Env>, locations: &[Location]) -> Vec<io::Result<Seen>> {
    let shared = env.clone();
    side_by_side(env, locations, move |location| examine(&shared, location))
}

/// Runs `look` for all `disks` at once, giving up on those that hang.
pub fn side_by_side<D: Clone + Send + 'static, T: Send + 'static>(
    env: &Env,
    disks: &[D],
    look: impl Fn(&D) -> io::Result<T> + Clone + Send + 'static,
) -> Vec<io::Result<T>> {
    let workers = env.workers("examine", disks.len());
    let start = |disk: &D| {
        let look = look.clone();
        let disk = disk.clone();
        workers.call(move || look(&disk))
    };
    let started: Vec<_> = disks.iter().map(start).collect();
    let deadline = Instant::now() + ANSWER_WITHIN;
    let quiet_until = Instant::now() + QUIET_FOR;
    let is_late =
        |answer: &&Answer<_>| !answer.ready_within(quiet_until.saturating_duration_since(Instant::now()));
    if let late @ 1.. = started.iter().filter(is_late).count() {
        log::warn!("waiting for {} to answer", text::count(late, "disk"));
    }
    let silent = || Err(io::Error::new(ErrorKind::TimedOut, "it does not answer"));
    started.into_iter().map(|answer| answer.take_by(deadline).unwrap_or_else(silent)).collect()
}

impl Seen {
    pub fn label(&self) -> Option<&Label> {
        match &self.finding {
            Finding::Labelled { label, .. } => Some(label),
            _ => None,
        }
    }

    /// Why this is not the disk that was looked for.
    pub fn describe(&self) -> String {
        match &self.finding {
            Finding::Labelled { .. } => "it holds another disk".to_owned(),
            Finding::Unlabelled => "its labels are damaged".to_owned(),
            Finding::Empty | Finding::Remains => super::EMPTY.to_owned(),
            Finding::Occupied(name) => format!("it is not a disk: it holds {name}"),
            Finding::Unsupported(what) => format!("it needs {what}"),
        }
    }

    /// The lock, `None` if the disk fails, or who has it and whether to ask again.
    fn try_lock(&self, for_writing: bool) -> Result<Option<Lock>, (String, bool)> {
        match self.disk.lock(for_writing) {
            Ok(Claim::Taken(lock)) => Ok(Some(lock)),
            Ok(Claim::Busy(holder)) => Err((holder, true)),
            Ok(Claim::Held(holder)) => Err((holder, false)),
            Err(error) => {
                log::warn!("{} cannot be locked: {error}", self.location);
                Ok(None)
            }
        }
    }
}

/// Locks `disks` in order. A disk that fails gets no lock.
fn lock_all(disks: &[&Seen], for_writing: bool) -> Result<Vec<Option<Lock>>, OpenError> {
    let started = Instant::now();
    let mut locks = Vec::new();
    let mut has_looked = false;
    let mut has_told = false;
    while let Some(seen) = disks.get(locks.len()) {
        match seen.try_lock(for_writing) {
            Ok(lock) => locks.push(lock),
            Err((holder, true)) if started.elapsed() < LOCK_WITHIN => {
                if !has_looked {
                    has_looked = true;
                    // A lease counts as dead some time after it was first seen, so all are looked at now.
                    disks[locks.len() + 1..].iter().for_each(|later| _ = later.try_lock(false));
                }
                if !has_told && (seen.space.remote || started.elapsed() > QUIET_FOR) {
                    has_told = true;
                    log::warn!("waiting for {holder} to let go of the pool");
                }
                std::thread::sleep(Duration::from_millis(if seen.space.remote { 500 } else { 10 }));
            }
            Err((holder, _)) => return Err(OpenError::InUse(seen.location.clone(), holder)),
        }
    }
    Ok(locks)
}

pub struct Attached {
    pub pool: Arc<Pool>,
    pub labels: Vec<Label>,
    pub damaged_labels: u64,
    /// Disks without a label, under makeshift ids. They may hold the newest commit, so they are
    /// read in recovery, which then lets go of them. They are not locked.
    pub strays: Vec<DiskId>,
    pub copied: Option<Copied>,
}

/// The labelled disks of one pool, not yet locked.
pub struct Discovery {
    env: Arc<Env>,
    /// Never empty, and sorted by disk, so that all processes lock in one order.
    found: Vec<(Label, Seen)>,
    /// Places with metadata and no label. Its checksums tell whether it is this pool's.
    unlabelled: Vec<Seen>,
    copied: Option<Copied>,
}

impl Discovery {
    /// Reads the labels at `named`, then, unless they are copies, looks for the other members where they were last seen.
    pub fn new(env: &Arc<Env>, named: &[Location]) -> Result<Discovery, OpenError> {
        if let Some(twice) =
            named.iter().enumerate().find(|(index, location)| named[..*index].contains(location))
        {
            return Err(OpenError::NamedTwice(twice.1.clone()));
        }
        let mut discovery =
            Discovery { env: env.clone(), found: Vec::new(), unlabelled: Vec::new(), copied: None };
        let mut unusable = Vec::new();
        for (location, seen) in named.iter().zip(examine_all(env, named)) {
            match seen {
                Ok(Seen { finding: Finding::Unsupported(what), .. }) => {
                    return Err(OpenError::Unsupported(location.clone(), what));
                }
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
                Err(error) => unusable.push(format!("{location}: {error}")),
            }
        }
        if discovery.found.is_empty() {
            return Err(OpenError::NoPool(unusable.join("; ")));
        }
        discovery.check_named()?;
        discovery.copied = discovery.find_copy();
        if discovery.copied.is_none() {
            discovery.find_the_rest(named.to_vec())?;
        }
        discovery.found.sort_by_key(|found| found.0.disk);
        Ok(discovery)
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
            for (location, seen) in tried[first_new..].iter().zip(examine_all(&self.env, &tried[first_new..]))
            {
                let seen = match seen {
                    Ok(seen) => seen,
                    Err(error) if error.kind() == MISCONFIGURED => {
                        return Err(OpenError::Misconfigured(location.clone(), error));
                    }
                    Err(_) => continue,
                };
                if let Finding::Unsupported(what) = seen.finding {
                    return Err(OpenError::Unsupported(seen.location, what));
                }
                if let Some(label) =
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
        let pool = Pool::new(self.pool_id(), self.env.clone());
        let locks = lock_all(&self.found.iter().map(|found| &found.1).collect::<Vec<_>>(), for_writing)?;
        let (mut labels, mut damaged_labels) = (Vec::new(), 0);
        for ((first_read, seen), lock) in self.found.into_iter().zip(locks) {
            let Some(lock) = lock else { continue };
            // The last holder of the lock may have changed the label.
            if let Ok(LabelCopies::Valid { label, damaged_copy }) = Label::read(&*seen.disk, Access::Cached)
                && (label.pool, label.disk) == (first_read.pool, first_read.disk)
            {
                let drive = pool.drive(label.disk);
                drive.attach(seen.location, seen.disk, lock, seen.space);
                drive.count(Errors { checksum: damaged_copy.into(), ..Errors::default() });
                damaged_labels += u64::from(damaged_copy);
                labels.push(label);
            }
        }
        if let Some(newest) = labels.iter().max_by_key(|label| label.rank()) {
            *pool.notes.write() = newest.notes.inherited();
        }
        let unused = (0..).map(DiskId).filter(|&id| labels.iter().all(|label| label.disk != id));
        let attach = |(seen, id): (Seen, DiskId)| {
            pool.drive(id).attach(seen.location, seen.disk, Box::new(()), seen.space);
            id
        };
        let strays = self.unlabelled.into_iter().zip(unused).map(attach).collect();
        Ok(Attached { pool, labels, damaged_labels, strays, copied: self.copied })
    }
}
