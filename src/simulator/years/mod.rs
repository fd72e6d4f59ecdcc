//! Years of a timer that runs `replicate`, with nobody looking after it.
//!
//! A run may fail only for a fault that is there. Once all have passed, one run makes the two pools equal.

mod frail;
mod link;

use std::collections::BTreeMap;
use std::time::Duration;

use super::daemon::Daemon;
use super::mounted::Mounted;
use super::picture::Picture;
use super::rig::Rig;
use super::snapshots::{History, new_rig};
use super::{for_each_seed, trace};
use crate::disk::Amount;
use crate::fs::{Caller, Node};
use crate::meta::snapshots::Origin;
use crate::meta::{Ino, Time};
use crate::quorum::Mode;
use crate::snapshots::{Damage, End, Outcome, Reading, Rewind, Run, RunOptions, Timer, Trust, replicate};
use crate::store::{Scope, Until};
use frail::Album;
use link::{Link, Mishap};

const DAY: i64 = 86_400;
const RUNS: usize = 50;

/// Two machines, which may change sides.
struct Estate {
    source: History,
    replica: (Rig, Mounted),
    /// How far each clock is off, by `End`.
    clocks: [i64; 2],
    timers: [Timer; 2],
    /// Whether the replica is mounted, and so has a timer.
    is_mounted: bool,
    trust: Trust,
    album: Album,
    is_short_of_room: bool,
    /// What the former source had, until it is a replica.
    former: Option<Picture>,
    /// How often each rare thing has happened.
    seen: BTreeMap<&'static str, usize>,
}

impl Estate {
    fn new(seed: u64) -> Estate {
        // First, since a new rig sets the clock back.
        let rig = new_rig(&mut fastrand::Rng::with_seed(!seed));
        let mut source = History::new(seed);
        Time::skip(20_000 * DAY);
        let fs = rig.open(Mode::ReadWrite).unwrap();
        source.fs.snapshots.set_schedule("daily:2,monthly:2".parse().unwrap()).unwrap();
        fs.snapshots.set_schedule("daily:2,monthly:3".parse().unwrap()).unwrap();
        Estate {
            replica: (rig, fs),
            clocks: [0; 2],
            timers: Default::default(),
            is_mounted: source.rng.bool(),
            trust: [Trust::Full, Trust::Limited][source.rng.usize(..2)],
            source,
            album: Album::default(),
            is_short_of_room: false,
            former: None,
            seen: BTreeMap::new(),
        }
    }

    fn pool(&self, end: End) -> &Mounted {
        if end == End::Source { &self.source.fs } else { &self.replica.1 }
    }

    fn rig(&self, end: End) -> &Rig {
        if end == End::Source { &self.source.rig } else { &self.replica.0 }
    }

    fn count(&mut self, what: &'static str, has_happened: bool) {
        *self.seen.entry(what).or_default() += usize::from(has_happened);
    }

    fn cut_power(&mut self, end: End) {
        let mut rng = self.source.rng.fork();
        let rig = self.rig(end).after_power_cut(&mut rng);
        rig.machine.0.lock().fuse = None;
        let fs = rig.open(Mode::ReadWrite).unwrap();
        self.timers[end as usize] = Timer::default();
        match end {
            End::Source => self.source = History::of(rig, fs, rng, BTreeMap::new()),
            End::Replica => self.replica = (rig, fs),
        }
    }

    fn let_days_pass(&mut self) {
        Time::skip(self.source.rng.i64(1..30) * DAY);
        for end in [End::Source, End::Replica].into_iter().take(1 + usize::from(self.is_mounted)) {
            let (uptime, offset) =
                (Duration::from_secs(Time::now().seconds as u64), self.clocks[end as usize]);
            let fs = if end == End::Source { &self.source.fs } else { &self.replica.1 };
            _ = fs.open.begin_writing();
            Time::skip(offset);
            self.timers[end as usize].run(&fs.snapshots, Reading { date: Time::now().seconds, uptime });
            Time::skip(-offset);
        }
        self.album.note(&self.source.fs);
        if self.former.is_some() {
            self.album.note(&self.replica.1);
        }
    }

    /// The run that follows is the last without that disk.
    fn lose_a_disk_of_the_replica(&mut self) {
        let (rig, fs) = &self.replica;
        let location = self.source.rng.choice(rig.locations()).unwrap();
        // A mirror has no majority without it, and a full pool no room to rebuild.
        if rig.locations().len() < 3 || self.is_short_of_room {
            return;
        }
        rig.with_disk(&location, |disk| disk.away = true);
        crate::jobs::look_now(&fs.open);
        self.run(None, Damage::IsLeftOut);
        let (rig, fs) = &self.replica;
        rig.with_disk(&location, |disk| {
            disk.away = false;
            if self.source.rng.bool() {
                disk.wipe();
            }
        });
        Daemon::start(fs).wait(200);
        self.count("a disk was lost", true);
    }

    fn overfill(&mut self) {
        let left = Amount { bytes: self.source.rng.u64(400_000..900_000), inodes: 1 << 20 };
        self.replica.0.with_each_disk(|disk| disk.fill(left));
        crate::jobs::look_now(&self.replica.1.open);
        self.is_short_of_room = true;
        let History { fs, rng, .. } = &mut self.source;
        let Ok(file) = fs.create(
            Ino::ROOT,
            Some(b"huge"),
            Node::Plain { mode: libc::S_IFREG, device: 0 },
            Caller::default(),
        ) else {
            return;
        };
        let mut bytes = vec![0; 2 << 20];
        rng.fill(&mut bytes);
        fs.write(file.ino, 0, &bytes).unwrap();
        fs.forget(file.ino, 1);
    }

    fn make_room(&mut self) {
        self.replica.0.with_each_disk(|disk| disk.foreign = Amount::default());
        crate::jobs::look_now(&self.replica.1.open);
        self.is_short_of_room = false;
    }

    fn fail_over(&mut self) {
        if self.former.is_some()
            || self.replica.1.store.tree().snapshots.count() == 0
            || !self.replica.1.snapshots.list(false).replica
        {
            return;
        }
        self.make_room();
        if self.source.rng.bool() {
            self.source.remount();
        }
        self.source.fs.store.log.commit(Scope::Everything, Until::Durable).unwrap();
        self.former = Some(frail::all_else(&self.source.fs, Ino::ROOT));
        self.replica.1.as_replica().promote().unwrap();
        let (rig, fs) = &mut self.replica;
        std::mem::swap(rig, &mut self.source.rig);
        std::mem::swap(fs, &mut self.source.fs);
        self.source.follow();
        self.clocks.reverse();
        self.timers.reverse();
        self.is_mounted = true;
    }

    /// What the former source had alone is in a snapshot, once it is a replica.
    fn check_failback(&mut self) {
        let fs = &self.replica.1;
        let Some(former) = self.former.take_if(|_| fs.snapshots.list(false).replica) else { return };
        let has_it =
            |name: &String| frail::all_else(fs, fs.snapshot_root(name)) == former.without_privileges();
        let is_in_the_album = self.album.pictures.values().any(|seen| seen.0 == former.without_privileges());
        let was_saved =
            fs.snapshot_names().iter().any(|name| name.starts_with("before-rewind") && has_it(name));
        assert!(was_saved || is_in_the_album, "what the former source had is gone");
        let tree = fs.store.tree().clone();
        let is_known =
            |name: &str, uid| self.album.pictures.contains_key(&uid) || name.starts_with("before-rewind");
        assert!(tree.snapshots.iter().all(|snapshot| is_known(&snapshot.name, snapshot.uid)));
        self.album.note(fs);
        self.count("failed back", true);
        self.count("saved what was alone", was_saved);
    }

    fn run(&mut self, mishap: Option<(usize, Mishap)>, damage: Damage) -> Option<Outcome> {
        let options = RunOptions {
            place: "there".to_owned(),
            run: Run::Real,
            rewind: if self.former.is_some() { Rewind::Allowed } else { Rewind::Refused },
            damage,
            trust: self.trust,
            is_agreed: true,
            is_unattended: true,
        };
        let mut link = Link { estate: self, mishap, has_failed: false };
        let (result, has_failed) = (replicate(&mut link, &options), link.has_failed);
        trace(format_args!("the run gave {result:?}"));
        self.check_failback();
        let (source, replica) = (&self.source.fs, &self.replica.1);
        let is_damaged = frail::files(source, Ino::ROOT).values().any(Option::is_none);
        let status = source.snapshots.tracker.status(&source.snapshots);
        match &result {
            Err(_) if has_failed => {}
            Err(error) => {
                let error = format!("{error:#}");
                let is_due = (self.is_short_of_room && error.contains("full"))
                    || (is_damaged && damage == Damage::Stops && error.contains("--skip-damaged"));
                assert!(is_due, "{error}");
                assert!(matches!(&status[..], [one] if one.last_error.is_some()), "{status:?}");
            }
            Ok(outcome) => {
                frail::all_else(replica, Ino::ROOT)
                    .assert_is(&frail::all_else(source, Ino::ROOT), "the replica");
                // An older snapshot of this run may lack a file too.
                assert!(!is_damaged || !outcome.left_out.is_empty(), "{outcome:?}");
                assert_eq!(status[0].files_left_out > 0, is_damaged);
                assert!(
                    matches!(&status[..], [one] if one.last_error.is_none() && !one.behind),
                    "{status:?}"
                );
            }
        }
        assert!(source.store.tree().snapshots.terms.holds.len() <= 1);
        let tree = replica.store.tree().clone();
        let some = self.source.rng.choice(Vec::from_iter(tree.snapshots.iter()));
        for snapshot in
            some.into_iter().chain(tree.snapshots.iter().next_back()).filter(|_| tree.snapshots.is_replica())
        {
            self.album.assert_has(replica, snapshot.uid, &snapshot.name);
        }
        let outcome = result.ok()?;
        self.count("resumed", outcome.is_resumed);
        self.count("left a file out", !outcome.left_out.is_empty());
        self.count("passed a snapshot over", !outcome.skipped.is_empty());
        Some(outcome)
    }

    fn live_some_days(&mut self) {
        let steps = self.source.rng.usize(..12);
        self.source.work(steps);
        let choice = self.source.rng.usize(..40);
        trace(format_args!("event {choice}"));
        match choice {
            0..8 => frail::work(&mut self.source, false),
            8..11 => frail::work(&mut self.source, true),
            11..14 => frail::clear(&self.source.fs),
            14 => self.overfill(),
            15..19 => _ = self.source.fs.remove(Ino::ROOT, b"huge", false),
            19..22 => self.make_room(),
            22 => self.lose_a_disk_of_the_replica(),
            23 | 24 => self.clocks[choice - 23] = self.source.rng.i64(-3000..3000) * DAY,
            25 | 26 => self.clocks = [0; 2],
            27 | 28 => self.fail_over(),
            29 => _ = self.source.fs.snapshots.create(None),
            _ => {}
        }
        self.let_days_pass();
        let rng = &mut self.source.rng;
        let mishap = Mishap::ALL.get(rng.usize(..12)).map(|&mishap| (rng.usize(..6), mishap));
        let damage = [Damage::Stops, Damage::IsLeftOut][rng.usize(..2)];
        if rng.usize(..5) > 0 {
            self.run(mishap, damage);
        }
    }

    fn assert_one_run_mends_all(&mut self) {
        self.make_room();
        frail::clear(&self.source.fs);
        self.clocks = [0; 2];
        self.run(None, Damage::Stops).unwrap();
        let (source, replica) = (&self.source.fs, &self.replica.1);
        Picture::of(replica).assert_is(&Picture::of(source), "the replica in the end");
        let [ours, theirs] = [source, replica].map(|fs| fs.store.tree().clone());
        let held = Vec::from_iter(ours.snapshots.terms.holds.iter().flat_map(|hold| &hold.snapshots));
        assert_eq!(held, [&ours.snapshots.newest().unwrap().id]);
        assert!(ours.snapshots.iter().rev().skip(1).all(|snapshot| snapshot.origin != Origin::Replicate));
        assert!(theirs.snapshots.terms.holds.is_empty() && theirs.snapshots.partial().is_none());
        assert!(replica.snapshots.tracker.status(&replica.snapshots).is_empty());
        theirs
            .snapshots
            .iter()
            .for_each(|snapshot| self.album.assert_has(replica, snapshot.uid, &snapshot.name));
        assert_eq!(self.run(None, Damage::Stops).unwrap().sent, [""; 0]);
    }

    /// Whether or not it is mounted, and whatever its clocks have been.
    fn assert_it_is_thinned(&mut self) {
        for _ in 0..30 {
            self.source.work(2);
            frail::work(&mut self.source, false);
            self.let_days_pass();
            self.run(None, Damage::Stops);
        }
        let tree = self.replica.1.store.tree().clone();
        let automatic = Vec::from_iter(
            tree.snapshots.iter().filter(|one| one.origin != Origin::Manual).map(|one| &one.name),
        );
        // Two days and three months, of which a guarded replica keeps both ends, by both clocks.
        assert!(automatic.len() <= if tree.replicas.intake.is_guarded { 16 } else { 6 }, "{automatic:?}");
    }
}

#[test]
fn after_years_of_faults_one_run_makes_the_replica_equal_and_no_hold_is_left() {
    let mut seen: BTreeMap<&str, usize> = BTreeMap::new();
    for_each_seed(24, |seed| {
        let mut estate = Estate::new(seed);
        (0..RUNS).for_each(|_| estate.live_some_days());
        estate.assert_one_run_mends_all();
        estate.assert_it_is_thinned();
        estate.seen.iter().for_each(|(what, count)| *seen.entry(what).or_default() += count);
    });
    println!("{seen:?}");
    assert!(
        std::env::var_os("REGENFS_SEEDS").is_some() || seen.values().filter(|&&count| count > 0).count() == 6,
        "{seen:?}"
    );
}
