//! Looking at what is at a location, or at many, of which some may hang.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::label::{Label, LabelCopies, NAMES, Stored};
use super::{CACHE_FOLDER, Env, META_FOLDER, SHARD_FOLDER};
use crate::base::sync::Answer;
use crate::base::text;
use crate::crypto::PoolKey;
use crate::disk::{Access, Disk, Location, Reason, SCRATCH_FOLDER, Space, WAKE_WITHIN};

/// For a disk behind a link. A local one may have to spin up, and has longer.
const ANSWER_WITHIN: Duration = Duration::from_secs(20);
/// For this many disks on network filesystems, when more than that have answered. They can join later.
const STRAGGLERS: usize = 2;
const STRAGGLERS_WITHIN: Duration = Duration::from_secs(8);
/// A longer wait is mentioned.
pub const QUIET_FOR: Duration = Duration::from_secs(2);

/// What is at a location. In an encrypted pool, a label counts only as [`Seen::judged`] gives it.
#[derive(Clone)]
pub enum Finding {
    Labelled {
        label: Box<Label>,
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

#[derive(Clone)]
pub struct Seen {
    pub location: Location,
    pub disk: Arc<dyn Disk>,
    pub space: Space,
    pub finding: Finding,
    stored: Stored,
}

/// Looks at where `name` leads, without changing anything. Blocks if the disk hangs.
pub fn examine(env: &Env, name: &Location) -> io::Result<Seen> {
    let location = env.locator.follow(name)?;
    let disk = env.locator.open(&location)?;
    let stored = Stored::read(&*disk, Access::Cached, None)?;
    let finding = match stored.judge(None, |_| false) {
        LabelCopies::Valid { label, .. } => Finding::Labelled { label },
        LabelCopies::Unsupported(what) => Finding::Unsupported(what),
        copies => {
            let mut names = disk.list("")?;
            // In a bucket, the scratch folder has only what a failed trial left, and is never cleared.
            names.retain(|name| name != "lost+found" && !(location.is_bucket() && name == SCRATCH_FOLDER));
            let ours = [NAMES[0], NAMES[1], META_FOLDER, SHARD_FOLDER, CACHE_FOLDER, SCRATCH_FOLDER];
            match names.iter().find(|name| !ours.contains(&name.as_str())) {
                Some(name) => Finding::Occupied(text::plain(name.as_bytes())),
                None if names.is_empty() => Finding::Empty,
                None if disk.list(META_FOLDER)?.iter().any(|name| name != super::EVENTS) => {
                    Finding::Unlabelled
                }
                None if matches!(copies, LabelCopies::Absent) => Finding::Remains,
                None => Finding::Occupied("a damaged label".to_owned()),
            }
        }
    };
    Ok(Seen { location, space: disk.space()?, disk, finding, stored })
}

/// [`examine`] for many locations at once, giving up on those that hang. `found` disks have answered before.
pub fn examine_all(env: &Arc<Env>, locations: &[Location], found: usize) -> Vec<io::Result<Seen>> {
    let shared = env.clone();
    let inquiry = Examination::start(env, locations, move |location| examine(&shared, location));
    let late = inquiry.late_after(STRAGGLERS_WITHIN);
    let are_few = late.len() <= STRAGGLERS && late.len() < found + locations.len() - late.len();
    let is_on_network = |&index: &usize| env.locator.is_on_network(&locations[index]);
    let is_local = |index: &usize| !is_on_network(index) && !locations[*index].is_bucket();
    inquiry.results_after(match () {
        () if are_few && late.iter().all(is_on_network) => STRAGGLERS_WITHIN,
        () if late.iter().any(is_local) => WAKE_WITHIN,
        () => ANSWER_WITHIN,
    })
}

/// Runs `look` for all `disks` at once, giving up on those that hang.
pub fn side_by_side<D: Clone + Send + 'static, T: Send + 'static>(
    env: &Env,
    disks: &[D],
    look: impl Fn(&D) -> io::Result<T> + Clone + Send + 'static,
) -> Vec<io::Result<T>> {
    Examination::start(env, disks, look).results_after(WAKE_WITHIN)
}

struct Examination<T> {
    answers: Vec<Answer<io::Result<T>>>,
    started: Instant,
}

impl<T: Send + 'static> Examination<T> {
    fn start<D: Clone + Send + 'static>(
        env: &Env,
        disks: &[D],
        look: impl Fn(&D) -> io::Result<T> + Clone + Send + 'static,
    ) -> Examination<T> {
        let workers = env.workers("examine", disks.len());
        let start = |disk: &D| {
            let look = look.clone();
            let disk = disk.clone();
            workers.call(move || look(&disk))
        };
        let inquiry = Examination { answers: disks.iter().map(start).collect(), started: Instant::now() };
        if let late @ 1.. = inquiry.late_after(QUIET_FOR).len() {
            log::warn!("waiting for {} to answer", text::count(late, "disk"));
        }
        inquiry
    }

    /// Waits for all until `time` after the start, and gives the indices of those that have not answered.
    fn late_after(&self, time: Duration) -> Vec<usize> {
        let is_late =
            |&index: &usize| !self.answers[index].ready_within(time.saturating_sub(self.started.elapsed()));
        (0..self.answers.len()).filter(is_late).collect()
    }

    fn results_after(self, time: Duration) -> Vec<io::Result<T>> {
        let silent = || Err(io::Error::new(ErrorKind::TimedOut, "it does not answer"));
        self.answers.iter().map(|answer| answer.take_by(self.started + time).unwrap_or_else(silent)).collect()
    }
}

impl Seen {
    pub fn label(&self) -> Option<&Label> {
        match &self.finding {
            Finding::Labelled { label, .. } => Some(label),
            _ => None,
        }
    }

    /// Its label, by the copies that `key` has signed. Without a key, any is believed.
    pub fn judged(&self, key: Option<&PoolKey>) -> LabelCopies {
        self.stored.judge(key, |label| label.is_place_of(label.disk, &self.location))
    }

    /// That label, if there is one that this program can read.
    pub fn believed(&self, key: Option<&PoolKey>) -> Option<Label> {
        match self.judged(key) {
            LabelCopies::Valid { label, .. } => Some(*label),
            _ => None,
        }
    }

    /// What each copy says, whoever wrote it.
    pub(super) fn claims(&self) -> impl Iterator<Item = Label> {
        self.stored.parsed(None).filter_map(|copy| match copy {
            LabelCopies::Valid { label, .. } => Some(*label),
            _ => None,
        })
    }

    /// Whether it has a whole label, of whatever pool and format.
    pub fn claims_to_be_a_disk(&self) -> bool {
        matches!(self.finding, Finding::Labelled { .. } | Finding::Unsupported(_))
    }

    /// Why this is not the disk that was looked for.
    pub fn describe(&self) -> Reason {
        match &self.finding {
            Finding::Labelled { .. } => Reason::other("it holds another disk"),
            Finding::Unlabelled => Reason::other("its labels are damaged"),
            Finding::Empty | Finding::Remains => Reason::Empty,
            Finding::Occupied(name) => Reason::Other(format!("it is not a disk: it holds {name}")),
            Finding::Unsupported(what) => Reason::Other(format!("it needs {what}")),
        }
    }
}
