//! The watch over a pool: it notices disks that go, hang or come back, and
//! starts the work that follows.
//!
//! [`Watch::round`] never waits for a disk. Whatever might is an errand, run on
//! another thread, with at most one under way for each disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::members::is_blank;
use super::{
    Compact, Convert, JobKind, Rebalance, Rebuild, Runner, Scrub, recheck_suspects, replace, take_inventory,
};
use crate::base::sync::Answer;
use crate::base::workers::Workers;
use crate::disk::Access;
use crate::fs::{Fs, Recheck};
use crate::pool::{self, DiskId, Drive, Errors, Health, Label, LabelCopies, Lane, MAX_MEMBERS, Member, Role};
use crate::segment::Minimize;

/// A disk whose request has run this long, while others answer, is hung.
const HUNG_AFTER: Duration = Duration::from_secs(8);
const LOOK_EVERY: Duration = Duration::from_millis(900);
/// Each look at a bucket is billed.
const REMOTE_LOOK_EVERY: Duration = Duration::from_secs(4);
/// A disk that keeps failing is tried at intervals that double up to this. It starts afresh after twice as long in good health.
const MAX_BACKOFF: Duration = Duration::from_secs(120);
/// So that a rebuild does not begin while `rm -r` is still at work.
const BLANK_FOR: Duration = Duration::from_secs(2);
const COMPACT_EVERY: Duration = Duration::from_secs(5);
/// Repairs that lacked room or a helper are tried again this often.
const RETRY_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Whether to start repairs unasked.
    pub repair: bool,
    /// Whether to compact, and to resume the jobs on the agenda.
    pub upkeep: bool,
    /// How long a disk may be out before a spare takes its place.
    pub spare_after: Duration,
}

impl Policy {
    pub const DAEMON: Policy = Policy { repair: true, upkeep: true, spare_after: Duration::from_secs(600) };
    /// For a command that has opened the pool for one job.
    pub const PASSIVE: Policy = Policy { repair: false, upkeep: false, ..Policy::DAEMON };
}

struct Vigil {
    errand: Option<Answer<Sighting>>,
    next_look: Instant,
    backoff: Duration,
    blank_since: Option<Instant>,
    last_online: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sighting {
    /// An empty directory on the filesystem that the disk was on.
    Wiped,
    Other,
}

pub struct Watch {
    fs: Arc<Fs>,
    runner: Arc<Runner>,
    policy: Policy,
    vigils: BTreeMap<DiskId, Vigil>,
    errands: Workers,
    /// The one errand that concerns the whole pool.
    chores: Option<Answer<()>>,
    compacted: Instant,
    retried: Instant,
    /// When disks that lack shards were last listed again, and the time until the next.
    relisted: Instant,
    relist_every: Duration,
}

impl Watch {
    pub fn new(fs: Arc<Fs>, runner: Arc<Runner>, policy: Policy) -> Watch {
        let (errands, now) = (fs.pool.env.workers("watch", MAX_MEMBERS + 1), Instant::now());
        Watch {
            fs,
            runner,
            policy,
            vigils: BTreeMap::new(),
            errands,
            chores: None,
            compacted: now,
            retried: now,
            relisted: now,
            relist_every: LOOK_EVERY,
        }
    }

    pub fn round(&mut self) {
        let settings = self.fs.settings();
        self.vigils.retain(|&disk, _| settings.membership.get(disk).is_some());
        self.give_up_on_hung(settings.code.parity.into());
        settings.membership.members.iter().for_each(|member| self.look_after(member));
        if self.chores.as_ref().is_none_or(Answer::is_ready) {
            self.start_chores();
        }
    }

    /// If too many disks are slow to do without them, they are waited for: all may be spinning up.
    fn give_up_on_hung(&self, parity: usize) {
        let drives: Vec<Arc<Drive>> = self.vigils.keys().map(|&disk| self.fs.pool.drive(disk)).collect();
        let (membership, stalled) =
            (&self.fs.settings().membership, |drive: &Drive, limit| drive.stalled_for(None) > Some(limit));
        let active = drives.iter().filter(|drive| membership.role(drive.id) == Some(Role::Active));
        if active.filter(|drive| !drive.is_readable() || stalled(drive, HUNG_AFTER / 2)).count() <= parity {
            for drive in drives.iter().filter(|drive| drive.is_readable() && stalled(drive, HUNG_AFTER)) {
                drive.give_up();
            }
        }
    }

    fn look_after(&mut self, member: &Member) {
        let now = Instant::now();
        let fresh = || Vigil {
            errand: None,
            next_look: now,
            backoff: LOOK_EVERY,
            blank_since: None,
            last_online: now,
        };
        let (vigil, drive) =
            (self.vigils.entry(member.id).or_insert_with(fresh), self.fs.pool.drive(member.id));
        let health = drive.health();
        if health == Health::Online {
            vigil.last_online = now;
        }
        if vigil.errand.as_ref().is_some_and(|errand| !errand.is_ready()) {
            return;
        }
        if let Some(sighting) = vigil.errand.take().and_then(|errand| errand.take()) {
            vigil.blank_since = (sighting == Sighting::Wiped).then(|| vigil.blank_since.unwrap_or(now));
        }
        if now < vigil.next_look || (health != Health::Online && drive.is_stuck()) {
            return;
        }
        vigil.next_look = now + if member.location.is_bucket() { REMOTE_LOOK_EVERY } else { LOOK_EVERY };
        let faulty = matches!(health, Health::Unwritable(_) | Health::Failed(_));
        let retry = faulty && drive.unchanged_for() >= vigil.backoff;
        if health == Health::Online && drive.unchanged_for() > 2 * MAX_BACKOFF {
            vigil.backoff = LOOK_EVERY;
        } else if retry && drive.unchanged_for() < 2 * vigil.backoff + REMOTE_LOOK_EVERY {
            vigil.backoff = MAX_BACKOFF.min(vigil.backoff * 2);
        }
        let (fs, member) = (self.fs.clone(), member.clone());
        vigil.errand = Some(self.errands.call(move || match health {
            Health::Online | Health::Unwritable(_) => probe(&fs, &drive, retry),
            Health::Missing(_) | Health::Failed(_) => search(&fs, &member, retry || !faulty),
        }));
    }

    /// The disks that should be replaced unasked, each with its replacement.
    fn replacements(&self) -> Vec<(DiskId, crate::disk::Location)> {
        let settings = self.fs.settings();
        let members = &settings.membership.members;
        let mut spares = members
            .iter()
            .filter(|member| member.role == Role::Spare && self.fs.pool.drive(member.id).is_writable());
        let replacement = |member: &Member| {
            let vigil = self
                .vigils
                .get(&member.id)
                .filter(|_| member.role == Role::Active && !self.fs.pool.drive(member.id).is_writable())?;
            match vigil.blank_since {
                Some(since) => (since.elapsed() >= BLANK_FOR).then(|| (member.id, member.location.clone())),
                None if vigil.last_online.elapsed() >= self.policy.spare_after => {
                    Some((member.id, spares.next()?.location.clone()))
                }
                None => None,
            }
        };
        members.iter().filter_map(replacement).collect()
    }

    fn start_chores(&mut self) {
        let due = |last: &mut Instant, every: Duration| {
            (last.elapsed() >= every).then(|| *last = Instant::now()).is_some()
        };
        let (compact, retry) = (due(&mut self.compacted, COMPACT_EVERY), due(&mut self.retried, RETRY_EVERY));
        if self.relisted.elapsed() >= self.relist_every {
            let any = self.fs.alarms.resume_inventories();
            self.relist_every = if any { MAX_BACKOFF.min(self.relist_every * 2) } else { LOOK_EVERY };
            self.relisted = Instant::now();
        }
        let replacements = if self.policy.repair { self.replacements() } else { Vec::new() };
        // If one is refused, it is not asked for again at once.
        for (disk, _) in &replacements {
            self.vigils
                .entry(*disk)
                .and_modify(|vigil| (vigil.blank_since, vigil.last_online) = (None, Instant::now()));
        }
        let (fs, runner, policy) = (self.fs.clone(), self.runner.clone(), self.policy);
        self.chores = Some(self.errands.call(move || {
            recheck_suspects(&fs, Recheck::Due);
            if compact {
                fs.save_errors();
            }
            if retry {
                fs.alarms.raise_repair();
            }
            if policy.upkeep {
                start_jobs(&fs, &runner, policy, &replacements, compact);
            }
        }));
    }
}

fn start_jobs(
    fs: &Fs,
    runner: &Runner,
    policy: Policy,
    replacements: &[(DiskId, crate::disk::Location)],
    compact: bool,
) {
    let listed = take_inventory(fs);
    if !fs.is_writable() {
        return;
    }
    if !replacements.is_empty() {
        match replace(fs, replacements, false) {
            Ok(()) => {
                replacements.iter().for_each(|pair| log::warn!("rebuilding a lost disk onto {}", pair.1))
            }
            Err(error) => log::warn!("a lost disk cannot be replaced: {error}"),
        }
    }
    if policy.repair && runner.would_take(JobKind::Rebuild) && fs.alarms.take_repair() {
        // A disk that has come back may hold what was thought lost.
        let mut rebuild = Rebuild::new(Minimize::Read, listed);
        if rebuild.has_work(fs) {
            runner.volunteer(rebuild);
        }
    }
    if !compact {
        return;
    }
    if let Some(job) = runner.would_take(JobKind::Compact).then(|| Compact::if_due(fs)).flatten() {
        runner.volunteer(job);
    }
    // These would only have to stop again while a disk is away.
    let settings = fs.settings();
    if !settings.membership.active().all(|disk| fs.pool.drive(disk).is_writable()) {
        return;
    }
    if settings.agenda.convert {
        runner.volunteer(Convert::default());
    }
    if settings.agenda.rebalance {
        runner.volunteer(Rebalance::default());
    }
    if settings.agenda.scrub.is_some() && policy.repair {
        runner.volunteer(Scrub::new(true));
    }
}

/// Looks at every disk at once, for a command that should not act on what the watch saw a second ago.
pub fn look_now(fs: &Arc<Fs>) {
    let (errands, settings) = (fs.pool.env.workers("look", MAX_MEMBERS), fs.settings());
    let look = |member: &Member| {
        let (fs, member, drive) = (fs.clone(), member.clone(), fs.pool.drive(member.id));
        errands.call(move || {
            if drive.is_readable() {
                probe(&fs, &drive, false);
            }
            if matches!(drive.health(), Health::Missing(_)) {
                search(&fs, &member, !drive.is_stuck());
            }
        })
    };
    let deadline = Instant::now() + LOOK_EVERY;
    settings
        .membership
        .members
        .iter()
        .map(look)
        .collect::<Vec<_>>()
        .iter()
        .for_each(|look| _ = look.take_by(deadline));
    if !fs.suspects.is_empty() {
        let fs = fs.clone();
        errands.call(move || recheck_suspects(&fs, Recheck::All)).take_by(deadline);
    }
}

/// Checks that an attached disk is still there and still ours. With `retry`, tries writing to it again.
fn probe(fs: &Fs, drive: &Arc<Drive>, retry: bool) -> Sighting {
    let (measured, session) = (drive.clone(), drive.session());
    // Reading a file, because a filesystem that has shut down still answers stat and statfs.
    let copies = drive
        .submit(Lane::Chores, move |disk| {
            measured.measure(disk).and_then(|()| Label::read(disk, Access::Cached))
        })
        .wait();
    match copies {
        _ if drive.session() != session => {}
        Ok(LabelCopies::Valid { label, damaged_copy })
            if (label.pool, label.disk) == (fs.pool.id, drive.id) =>
        {
            if retry && drive.space().1.free.covers(fs.room_to_catch_up()) {
                drive.set_health(Health::Online);
                fs.alarms.raise_repair();
            }
            let rewritten = (retry || damaged_copy) && fs.relabel(drive.id);
            if rewritten && damaged_copy {
                drive.count(Errors { checksum: 1, ..Errors::default() });
            }
        }
        Ok(_) => drive.set_health(Health::Missing("its label is gone".to_owned())),
        Err(error) => drive.set_health(error.into()),
    }
    Sighting::Other
}

/// Looks where a detached disk was last seen. It is taken back only if it `may_return`.
fn search(fs: &Fs, member: &Member, may_return: bool) -> Sighting {
    let drive = fs.pool.drive(member.id);
    match pool::examine(&fs.pool.env, &drive.location().unwrap_or(member.location.clone())) {
        Ok(seen) if is_blank(fs, &seen) => {
            // On another filesystem it is the empty mount point of a disk that failed to mount.
            let wiped = seen.space.filesystem == member.filesystem;
            drive.explain_absence(Health::Missing(
                if wiped { "it is empty" } else { "it is empty, and on another filesystem than before" }
                    .to_owned(),
            ));
            return if wiped { Sighting::Wiped } else { Sighting::Other };
        }
        Ok(seen) if may_return => fs.rejoin(member.id, &seen),
        Ok(_) => {}
        Err(error) => drive.explain_absence(error.into()),
    }
    Sighting::Other
}
