//! What admins and schedules do to the datasets of a household.

use super::Household;
use super::scene::{Tops, parent, relative};
use crate::jobs::{Compact, Inheritable, Recompress, Setting};
use crate::meta::datasets::{DatasetId, DatasetSettings};
use crate::meta::{Ino, Time};
use crate::segment::Compression;
use crate::simulator::rig::finish;
use crate::simulator::trace;
use crate::snapshots::{Holds, Reading};
use crate::store::{Scope, Until, live_bytes};

impl Household {
    pub(super) fn administer(&mut self) {
        let dataset = *self.rng.choice(self.datasets.keys()).unwrap();
        let (choice, is_pool) = (self.rng.usize(..24), dataset == Ino::ROOT);
        trace(format_args!("step {choice} with {dataset:?} at {}", self.path_of(dataset)));
        match choice {
            0..4 if self.datasets.len() < 7 => self.make_dataset(),
            4 if !is_pool && self.pinned != Some(dataset) => self.dissolve(dataset),
            5..8 if !is_pool => self.change_setting(dataset),
            8..11 => self.delete_snapshots(dataset),
            11..15 => self.restore(),
            15 => self.remount(),
            16 => _ = finish(&self.fs, Compact::fully()).unwrap(),
            17 => _ = finish(&self.fs, Recompress::new(DatasetId(dataset))).unwrap(),
            18 | 19 => self.keep_schedules(),
            20 => self.hold(dataset),
            _ => self.take(dataset),
        }
    }

    pub(super) fn make_dataset(&mut self) {
        let path = self.some_place();
        let inside = |is_inside: bool| {
            Tops::from_iter(
                self.names
                    .iter()
                    .filter(|entry| relative(entry.0, &path).is_some() == is_inside)
                    .map(|entry| entry.1.ino),
            )
        };
        let refusal = match self.names.get(&path) {
            Some(stat) if !stat.is_directory() => Some("not a folder"),
            Some(stat) if self.datasets.contains_key(&stat.ino) => Some("already"),
            _ if !inside(true).is_disjoint(&inside(false)) => Some("are one file"),
            _ => None,
        };
        match (self.fs.make_dataset(&path, &[]), refusal) {
            (Ok(dataset), None) => _ = self.datasets.insert(dataset.0, DatasetSettings::default()),
            (result, _) => {
                return assert!(
                    refusal.is_some_and(|why| format!("{result:?}").contains(why)),
                    "{result:?}, for {refusal:?}"
                );
            }
        }
        self.follow_names();
        self.note("dataset made");
    }

    fn dissolve(&mut self, dataset: Ino) {
        if let Err(error) = self.fs.dissolve(DatasetId(dataset)) {
            return assert!(
                self.fs.snapshots.of(DatasetId(dataset)).list(false).snapshots.iter().any(|one| one.held)
                    || error.to_string().contains("is held"),
                "{error}"
            );
        }
        let outer = self.datasets_above(parent(self.path_of(dataset)))[0];
        self.files.values_mut().filter(|file| file.dataset == dataset).for_each(|file| file.dataset = outer);
        self.datasets.remove(&dataset);
        self.note("dissolved");
    }

    fn change_setting(&mut self, dataset: Ino) {
        let (used, settings, rng) =
            (self.used(dataset), self.datasets.get_mut(&dataset).unwrap(), &mut self.rng);
        let is_own = rng.usize(..4) > 0;
        let setting = match rng.usize(..5) {
            0 | 1 => {
                settings.quota = is_own.then(|| rng.u64(used / 2 + 1..used + 9000));
                Setting::Quota(settings.quota)
            }
            2 => {
                settings.schedule =
                    is_own.then(|| ["off", "hourly:1", "hourly:3"][rng.usize(..3)].parse().unwrap());
                settings.schedule.map_or(Setting::Inherit(Inheritable::Snapshots), Setting::Snapshots)
            }
            3 => {
                settings.replicate = is_own.then(|| rng.usize(..3) == 0);
                settings.replicate.map_or(Setting::Inherit(Inheritable::Replicate), Setting::Replicate)
            }
            _ => {
                settings.compression =
                    is_own.then(|| [Compression::Off, Compression::Zstd(None)][rng.usize(..2)]);
                settings.compression.map_or(Setting::Inherit(Inheritable::Compression), Setting::Compression)
            }
        };
        trace(format_args!("{setting:?}"));
        self.fs.set(DatasetId(dataset), &[setting]).unwrap();
    }

    pub(super) fn take(&mut self, dataset: Ino) {
        let snapshot = self.fs.snapshots.of(DatasetId(dataset)).create(None).unwrap();
        let below = self
            .datasets
            .keys()
            .copied()
            .filter(|&other| self.datasets_above(self.path_of(other)).contains(&dataset));
        assert_eq!(self.covered(snapshot.id), below.collect());
        self.expect_new_snapshots(&self.scene());
    }

    /// Each dataset with a schedule then has a snapshot of what it is, and no other has got one.
    fn keep_schedules(&mut self) {
        let first_new = self.fs.store.tree().snapshots.next_id();
        Time::skip([3600, 90_000][self.rng.usize(..2)]);
        let date = Time::now().seconds;
        self.timer
            .run(&self.fs.snapshots, Reading { date, uptime: std::time::Duration::from_secs(date as u64) });
        assert_eq!(self.fs.snapshots.schedule_failure(), None);
        let now = self.scene();
        self.expect_new_snapshots(&now);
        for &dataset in self.datasets.keys() {
            let schedule = self
                .datasets_above(self.path_of(dataset))
                .into_iter()
                .find_map(|above| self.datasets[&above].schedule);
            let last = self.fs.store.tree().snapshots_of(DatasetId(dataset)).own().next_back().cloned();
            if schedule.is_none_or(|schedule| schedule.is_off()) {
                assert!(last.is_none_or(|last| last.id < first_new));
            } else if let Some(then) = self.scenes.get(&last.unwrap().uid.0) {
                then.reach(dataset, &[dataset].into())
                    .assert_is(&now.reach(dataset, &[dataset].into()), "the last snapshot");
            }
        }
        self.note("schedules kept");
    }

    fn hold(&mut self, dataset: Ino) {
        let of = self.fs.snapshots.of(DatasetId(dataset));
        if let Some(listed) = self.rng.choice(of.list(false).snapshots) {
            of.set_held(&listed.name, !listed.held_by_user).unwrap();
            assert!(
                of.list(false)
                    .snapshots
                    .iter()
                    .any(|one| one.id == listed.id && one.held_by_user != listed.held_by_user)
            );
        }
    }

    pub(super) fn live_bytes(&self) -> u64 {
        self.fs.store.log.commit(Scope::Everything, Until::Durable).unwrap();
        self.fs.store.admission.merge_deleted_snapshots().unwrap();
        self.fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
        let tree = self.fs.store.tree();
        let staged = tree.segments.staged.as_ref().map(|staged| staged.0);
        tree.segments.iter().map(|segment| segment.id).chain(staged).map(|id| live_bytes(&tree, id)).sum()
    }

    /// One or a range. It frees what the dry run has said, and nothing goes from a dataset that was not below.
    fn delete_snapshots(&mut self, dataset: Ino) {
        let (before, of) = (self.live_bytes(), self.fs.snapshots.of(DatasetId(dataset)));
        let own = Vec::from_iter(self.fs.store.tree().snapshots_of(of.dataset).own().cloned());
        let Some(first) = self.rng.choice(0..own.len()) else { return };
        let doomed = &own[first..own.len().min(first + self.rng.usize(1..4))];
        let typed = if let [one] = doomed {
            one.name.clone()
        } else {
            format!("{}..{}", doomed[0].name, doomed[doomed.len() - 1].name)
        };
        let covered = Vec::from_iter(doomed.iter().map(|snapshot| self.covered(snapshot.id)));
        let (plan, result) =
            (of.plan_deletion(&typed, Holds::Respected), of.delete(&typed, Holds::Respected));
        let Ok(plan) = plan else {
            let snapshots = self.fs.store.tree().snapshots.clone();
            let is_needed =
                |id| snapshots.covers.held(id).next().is_some() || snapshots.holders(id).next().is_some();
            return assert!(
                result.is_err() && doomed.iter().any(|snapshot| is_needed(snapshot.id)),
                "{result:?}"
            );
        };
        assert!(
            doomed.iter().map(|snapshot| &snapshot.name).eq(&plan.snapshots)
                && result.unwrap() == plan.snapshots
        );
        assert_eq!(before - self.live_bytes(), plan.frees_bytes);
        for (snapshot, covered) in doomed.iter().zip(covered) {
            let Some(then) = self.scenes.get(&snapshot.uid.0) else { continue };
            let gone = Tops::from_iter(then.reach(dataset, &covered).0.values().map(|seen| seen.stat.ino));
            assert_eq!(self.covered(snapshot.id), &covered - &gone);
        }
        self.note("snapshots deleted");
    }
}
