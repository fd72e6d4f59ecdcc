//! Finding the newest tree on the disks.
//!
//! | What the disks hold | Outcome |
//! | --- | --- |
//! | The newest commit chains back to a checkpoint, over any mix of disks | That tree |
//! | It does not | Refused; salvage takes the newest commit that does |
//! | An op on the way cannot be applied | The same |
//! | A disk is behind, or has a tail that a crash left unacknowledged | It is stale until the next checkpoint |
//! | A disk shows no metadata, or has a file that cannot be read and may be newer | It counts as away, unless the others rule a newer commit out |
//! | A disk is off the path with an acknowledged commit, or since a forced epoch | Refused, with both histories |
//! | The tree or a label names a front, and no disk of that is here | That tree, which is not to be built on |
//! | A fast disk is ahead in an epoch that the main disks never promised | It is of a copy, and counts as failed |
//! | The newest commit is a closing record, and a disk reaches it alone | That disk is current |
//! | The last run did not close | No disk is current: what it shows may only be in the kernel's cache |

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::files::FileName;
use super::replay::{Flaw, Piece, Rehearsal, guess, rehearse, replay};
use super::survey::Chain;
use super::{Ino, Journal, Survey, Tree};
use crate::base::machine;
use crate::base::wire::Malformed;
use crate::code::Code;
use crate::disk::{Access, Reason};
use crate::pool::{
    Amount, Attached, DiskClass, DiskId, Drive, Errors, Health, Hearing, History, Label, MAX_MEMBERS,
    Majority, Pool, Position, Role,
};

/// The machine has this much for each. A file has a quarter of it, and the tree is being built meanwhile.
const MEMORY_PER_SURVEY: u64 = 96 << 20;

#[derive(Debug, thiserror::Error)]
pub enum RecoverError {
    #[error(
        "the newest metadata is damaged on every disk that was found; attach the pool's other disks, \
         or save an earlier state with `regenctl extract`"
    )]
    Broken,
    #[error("the metadata cannot be read: {0}. Nothing was changed; remove the cause and try again")]
    Unreadable(String),
    #[error(
        "these disks were written separately, as copies, with -o force or by a rebuild without a majority, and cannot be joined:\n  {0}\n  {1}\n\
         Detach one side and mount the other. To keep files of both, first save them with `regenctl extract`; \
         then empty the disks of the side that you give up and run `regenctl rebuild`"
    )]
    Diverged(String, String),
    #[error(
        "{0}; this is a bug, or the work of a newer regenfs. Nothing was changed, \
         and `regenctl extract` saves the last state before it"
    )]
    Malformed(#[from] Malformed),
}

/// A commit that cannot be had, and with it all that build on it.
struct Unusable {
    from: Position,
    why: RecoverError,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strictness {
    /// The newest state or none.
    Newest,
    /// The newest state that the disks show, even if they cannot rule out a newer one.
    Forced,
    /// The newest state that is whole.
    Salvage,
}

pub struct Recovered {
    pub tree: Tree,
    pub journal: Journal,
    /// Disks that hold the last commit, whether or not that is known to be durable.
    pub up_to_date: Vec<DiskId>,
    /// Damaged copies of the journal or a checkpoint.
    pub errors: u64,
    /// Whether newer commits exist that could not be used.
    pub rolled_back: bool,
    pub hearing: Hearing,
    /// If there is a front: the main disks that hold the tree of the hand-over.
    pub behind_the_front: BTreeSet<DiskId>,
}

pub fn recover(disks: &Attached, strictness: Strictness) -> Result<Recovered, RecoverError> {
    let Attached { pool, labels, strays, .. } = disks;
    let guessing = pool.env.timed.then(|| {
        let own = pool.clone();
        pool.env.workers("guess", 1).call(move || guess(&own))
    });
    let mut surveys = survey_all(pool, labels.iter().map(|label| label.disk).chain(strays.iter().copied()));
    leave_out_foreign_fast_disks(pool, labels, &mut surveys);
    if strictness != Strictness::Salvage {
        leave_out_broken_fast_disks(pool, labels, &mut surveys);
    }
    let mut guessed = guessing.and_then(|guessing| guessing.take()).flatten();
    let all = Survey::union(surveys.values());
    let mut candidates = all.positions();
    let newest = candidates.last().copied();
    let mut first_failure = None;
    let (base, head, tree) = loop {
        let Some(head) = candidates.pop_last() else {
            return Err(explain(first_failure.unwrap_or(RecoverError::Broken), pool, &surveys));
        };
        let chain = all.chain(head).map_err(|gap| Unusable { from: gap, why: RecoverError::Broken });
        match chain.and_then(|chain| Ok((chain.base, load(pool, &surveys, &chain, guessed.take())?))) {
            Ok((base, tree)) => break (base, head, tree),
            Err(unusable) if strictness != Strictness::Salvage => {
                return Err(explain(unusable.why, pool, &surveys));
            }
            Err(Unusable { from, why }) => {
                candidates.retain(|other| other.epoch != head.epoch || *other < from);
                first_failure.get_or_insert(why);
            }
        }
    };
    for &stray in strays {
        surveys.remove(&stray);
        pool.forget(stray);
    }
    let mut rolled_back = Some(head) != newest;
    let doubts: BTreeMap<DiskId, String> =
        surveys.iter().filter_map(|(&disk, survey)| Some((disk, survey.doubt(head)?))).collect();
    let vouches = |disk: DiskId| surveys.contains_key(&disk) && !doubts.contains_key(&disk);
    if !tree.settings.write_rule(Majority::Required).is_overlapped(vouches) {
        for (disk, why) in doubts {
            match strictness {
                Strictness::Newest if tree.settings.membership.role(disk) == Some(Role::Active) => {
                    pool.drive(disk).set_health(Health::Failed(Reason::Other(why)));
                    surveys.remove(&disk);
                }
                Strictness::Salvage => rolled_back |= surveys[&disk].unreadable_files() > 0,
                _ => {}
            }
        }
    }
    if !rolled_back {
        // What a fast disk has whose changes were discarded is not to be joined.
        let counts =
            |label: &&Label| !label.is_of_a_fast_disk() || tree.settings.membership.get(label.disk).is_some();
        check_one_history(pool, &tree.settings.history, head, labels.iter().filter(counts), &surveys)?;
    }
    let (mut hearing, mut behind_the_front) = (Hearing::of(tree.front()), BTreeSet::new());
    labels.iter().for_each(|label| hearing.read(&label.fast, head));
    let closing = all.records.get(&head).map(|record| record.0).filter(|header| header.closing);
    let (mut up_to_date, mut errors) = (Vec::new(), 0);
    for (&disk, survey) in &surveys {
        let drive = pool.drive(disk);
        drive.note_log(Amount::default(), |log| log.current = survey.size);
        let whole = survey.reaches(head);
        // After a crash, debris at the end of a chain is only a torn write.
        let broken = survey.head().is_none_or(|own| !survey.reaches(own));
        let is_resting = tree.front().is_some_and(|front| !front.disks.contains(&disk));
        let damaged = survey.damaged_files
            + if broken || (closing.is_some() && !is_resting) { survey.with_debris.len() as u64 } else { 0 };
        drive.count(Errors { checksum: damaged, ..Errors::default() });
        let flaws = damaged + survey.unreadable_files() as u64;
        drive.set_current(drive.session(), whole && flaws == 0 && closing.is_some());
        if whole && flaws == 0 {
            up_to_date.push(disk);
        }
        errors += flaws;
        survey.last_word(head).inspect(|&last| hearing.witness(disk, last));
        if !broken && flaws == 0 && tree.front().is_some_and(|front| survey.head() >= Some(front.after)) {
            behind_the_front.insert(disk);
        }
    }
    // They are looked at again, as disks that return are.
    for &disk in hearing.unheard().iter().flat_map(|front| &front.disks) {
        if let Some(survey) = surveys.get(&disk) {
            let why = survey.doubt(head).unwrap_or_else(|| super::NEWEST_UNREADABLE.to_owned());
            pool.drive(disk).set_health(Health::Failed(Reason::Other(why)));
        }
    }
    let promised = labels.iter().map(|label| label.promised).max().unwrap_or(0);
    let backlog = surveys.values().map(|survey| survey.backlog).max().unwrap_or(0);
    let journal = Journal::resume(pool.clone(), base, head, promised, closing, backlog);
    Ok(Recovered { tree, journal, up_to_date, errors, rolled_back, hearing, behind_the_front })
}

/// If only fast disks have the newest commit, and no way leads to it, they count as lost. The main disks still give the last drain.
fn leave_out_broken_fast_disks(pool: &Pool, labels: &[Label], surveys: &mut BTreeMap<DiskId, Survey>) {
    let is_fast = |disk: &DiskId| labels.iter().any(|label| label.disk == *disk && label.is_of_a_fast_disk());
    while surveys.keys().any(is_fast) {
        let all = Survey::union(surveys.values());
        let Some(newest) = all.head().filter(|&newest| !all.reaches(newest)) else { return };
        let holders = Vec::from_iter(
            surveys.iter().filter(|entry| entry.1.head() == Some(newest)).map(|entry| *entry.0),
        );
        if holders.is_empty() || !holders.iter().all(is_fast) {
            return;
        }
        for disk in holders {
            pool.drive(disk).set_health(Health::Failed(Reason::other(super::NEWEST_UNREADABLE)));
            surveys.remove(&disk);
        }
    }
}

/// A fast disk alone may have the newest commits. The labels of the main disks tell whether they are of this pool or of a copy.
fn leave_out_foreign_fast_disks(pool: &Pool, labels: &[Label], surveys: &mut BTreeMap<DiskId, Survey>) {
    let (fast, main): (Vec<&Label>, Vec<&Label>) = labels.iter().partition(|label| label.is_of_a_fast_disk());
    let newest_of_main = main.iter().filter_map(|label| surveys.get(&label.disk)?.head()).max();
    let starts = || main.iter().flat_map(|label| label.history.starts());
    let Some(promised) = main.iter().map(|label| label.promised).max() else { return };
    for label in fast {
        let Some(own) =
            surveys.get(&label.disk).and_then(Survey::head).filter(|&own| Some(own) > newest_of_main)
        else {
            continue;
        };
        let is_known = starts().any(|start| start.epoch == own.epoch);
        let is_ruled_out =
            promised < own.epoch.number || starts().any(|start| start.epoch.number == own.epoch.number);
        // A few main disks may have missed the promise.
        let is_majority = 2 * main.len() + label.fast.members.len() > label.members.len();
        if !is_known && is_ruled_out && is_majority {
            pool.drive(label.disk).set_health(Health::Failed(Reason::other(super::WRITTEN_SEPARATELY)));
            surveys.remove(&label.disk);
        }
    }
}

/// What looks like damage may be no more than errors in reading.
fn explain(failure: RecoverError, pool: &Pool, surveys: &BTreeMap<DiskId, Survey>) -> RecoverError {
    let error_of = |drive: &Arc<Drive>| {
        let why = match (surveys.get(&drive.id), drive.health()) {
            (Some(survey), _) => survey.first_error()?,
            (None, Health::Failed(why)) => why.to_string(),
            _ => return None,
        };
        Some(format!("{}: {why}", drive.location()?))
    };
    match (&failure, pool.drives().iter().find_map(error_of)) {
        (RecoverError::Broken, Some(error)) => RecoverError::Unreadable(error),
        _ => failure,
    }
}

fn survey_all(pool: &Arc<Pool>, disks: impl Iterator<Item = DiskId>) -> BTreeMap<DiskId, Survey> {
    let class = pool.drives().iter().map(|drive| drive.class()).max().unwrap_or(DiskClass::Local);
    let affordable = (machine::memory() / MEMORY_PER_SURVEY).clamp(1, MAX_MEMBERS as u64) as usize;
    let workers = pool.env.workers("survey", affordable.min(class.tuning().surveys_at_once));
    let start = |disk: DiskId| {
        let drive = pool.drive(disk);
        let pool = pool.clone();
        workers.call(move || {
            let survey = Survey::of(&pool, &drive, Access::Cached);
            survey
                .inspect_err(|error| drive.set_health(Health::Failed(Reason::of(error))))
                .ok()
                .map(|survey| (drive.id, survey))
        })
    };
    disks.map(start).collect::<Vec<_>>().into_iter().filter_map(|answer| answer.take()?).collect()
}

/// The pieces of `chain` from the checkpoint's part `first` on, each from a disk that has it whole.
fn pieces<'a>(
    pool: &'a Arc<Pool>,
    surveys: &'a BTreeMap<DiskId, Survey>,
    chain: &'a Chain,
    first: u32,
) -> impl Iterator<Item = Piece> + Send {
    let read = move |disk: DiskId, name| surveys[&disk].file(pool, &pool.drive(disk), name).ok();
    let parts = (first..chain.parts).map(move |part| {
        let name = FileName::Checkpoint(chain.base, part);
        let mut holders = surveys.iter().filter(|(_, survey)| survey.parts.contains_key(&(chain.base, part)));
        (chain.base, holders.find_map(|(&disk, _)| Some(name.parse_part(pool, &read(disk, name)?)?.1)))
    });
    let mut at_hand: BTreeMap<Position, Bytes> = BTreeMap::new();
    let records = chain.records.iter().map(move |position| {
        for (&disk, survey) in surveys {
            if let Some(&(_, name)) = survey.records.get(position)
                && !at_hand.contains_key(position)
            {
                at_hand.clear();
                let records = read(disk, name).map(|file| name.parse_journal(pool, &file).records);
                at_hand = records.into_iter().flatten().map(|(header, ops)| (header.position, ops)).collect();
            }
        }
        (*position, at_hand.get(position).cloned())
    });
    parts.chain(records)
}

/// How a trial of the log went.
pub enum Trial {
    Loaded,
    /// There was no memory for a second tree, and every op could be read.
    Decoded,
    Malformed(Malformed),
}

/// Loads the tree at `head` from `disk` alone, as a mount would, for as long as the process has memory to spare.
/// `None` if a piece has gone or cannot be read any more.
pub fn try_loading(
    pool: &Arc<Pool>,
    disk: DiskId,
    survey: Survey,
    head: Position,
    has_memory_for: impl Fn(u64) -> bool,
) -> Option<Trial> {
    let chain = survey.chain(head).ok()?;
    let surveys = BTreeMap::from([(disk, survey)]);
    match rehearse(pieces(pool, &surveys, &chain, 0), has_memory_for) {
        Ok(Rehearsal::Built(tree)) => {
            Some(check_whole(*tree).map_or_else(Trial::Malformed, |_| Trial::Loaded))
        }
        Ok(Rehearsal::Decoded) => Some(Trial::Decoded),
        Err(Flaw::Malformed(malformed)) => Some(Trial::Malformed(malformed)),
        Err(Flaw::Missing) => None,
    }
}

/// Replays `chain`. Its checkpoint may have been `guessed`.
fn load(
    pool: &Arc<Pool>,
    surveys: &BTreeMap<DiskId, Survey>,
    chain: &Chain,
    guessed: Option<(Position, Tree)>,
) -> Result<Tree, Unusable> {
    let mut tree = guessed.filter(|guessed| guessed.0 == chain.base).map(|guessed| guessed.1);
    let first = if tree.is_some() { chain.parts } else { 0 };
    replay(&pool.env, &mut tree, pieces(pool, surveys, chain, first)).map_err(|(from, flaw)| match flaw {
        Flaw::Missing => Unusable { from, why: RecoverError::Broken },
        Flaw::Malformed(malformed) => Unusable { from, why: malformed.into() },
    })?;
    tree.iter_mut().for_each(Tree::end_replay);
    let from = chain.records.last().copied().unwrap_or(chain.base);
    check_whole(tree).map_err(|malformed| Unusable { from, why: malformed.into() })
}

/// The tree that a replay has built, if a pool can run on it.
fn check_whole(tree: Option<Tree>) -> Result<Tree, Malformed> {
    let tree = tree
        .filter(|tree| tree.directory(Ino::ROOT).is_some())
        .ok_or(Malformed("there is no root directory".to_owned()))?;
    if tree.settings.code.kind == crate::code::Kind::Copies {
        return Err(Malformed("the pool's code is that of fast disks".to_owned()));
    }
    Code::load(&tree.settings.code).map_err(|error| Malformed(error.to_string()))?;
    Ok(tree)
}

fn check_one_history<'a>(
    pool: &Pool,
    history: &History,
    head: Position,
    labels: impl Iterator<Item = &'a Label>,
    surveys: &BTreeMap<DiskId, Survey>,
) -> Result<(), RecoverError> {
    let heads = labels.filter_map(|label| Some((label, surveys.get(&label.disk)?.head()?)));
    let (theirs, ours): (Vec<_>, Vec<_>) =
        heads.partition(|(label, _)| surveys[&label.disk].parts_from(history, head, &label.history));
    let describe = |side: &[(&Label, Position)]| {
        let (label, head) = side.iter().max_by_key(|disk| disk.1)?;
        let disks: Vec<String> =
            side.iter().filter_map(|disk| Some(pool.drive(disk.0.disk).location()?.to_string())).collect();
        let started =
            label.history.find(head.epoch).and_then(|start| jiff::Timestamp::from_second(start.time).ok());
        let started = started.map_or("at an unknown time".to_owned(), |time| format!("at {time}"));
        Some(format!("{}: at commit {}, last opened for writing {started}", disks.join(", "), head.sequence))
    };
    describe(&theirs)
        .map_or(Ok(()), |theirs| Err(RecoverError::Diverged(describe(&ours).unwrap_or_default(), theirs)))
}
