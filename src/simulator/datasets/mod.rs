//! Random histories of pools with datasets, against a model that knows only paths and pictures.

mod admin;
mod replicas;
mod restoring;
mod scene;
mod work;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::life::Census;
use super::mounted::Mounted;
use super::picture::Picture;
use super::rig::Rig;
use super::snapshots::new_rig;
use super::{for_each_seed, seeds};
use crate::datasets::usage;
use crate::fs::{FsError, Stat};
use crate::meta::Ino;
use crate::meta::datasets::{DatasetId, DatasetSettings};
use crate::meta::snapshots::SnapshotId;
use crate::quorum::Mode;
use crate::snapshots::{Holds, Run, Timer};
use crate::store::{Scope, Until};
pub use scene::assert_sound;
use scene::{Scene, Tops, join};

#[derive(Clone)]
struct Stored {
    dataset: Ino,
    /// For each of its bytes, whether that is no hole.
    filled: Vec<bool>,
}

struct Household {
    rig: Rig,
    fs: Mounted,
    rng: Rng,
    timer: Timer,
    /// By top folder, with the root.
    datasets: BTreeMap<Ino, DatasetSettings>,
    /// One that is not to be dissolved.
    pinned: Option<Ino>,
    names: BTreeMap<String, Stat>,
    /// Those that have a name, or are `open`.
    files: BTreeMap<Ino, Stored>,
    open: Vec<Ino>,
    /// The whole pool when each snapshot was taken, by its uid.
    scenes: BTreeMap<[u8; 16], Scene>,
    /// Of those that it expects anything of.
    first_snapshot: SnapshotId,
    census: Census,
}

impl Household {
    fn new(seed: u64) -> Household {
        let mut rng = Rng::with_seed(seed);
        let rig = new_rig(&mut rng);
        let fs = rig.open(Mode::ReadWrite).unwrap();
        if rng.bool() {
            fs.snapshots.set_schedule("hourly:2".parse().unwrap()).unwrap();
        }
        Household::of(rig, fs, rng)
    }

    /// It takes the pool as it is, and expects nothing of the snapshots that that has.
    fn of(rig: Rig, fs: Mounted, rng: Rng) -> Household {
        let tree = fs.store.tree().clone();
        let pool = DatasetSettings { schedule: Some(tree.snapshots.schedule()), ..Default::default() };
        let datasets = tree
            .datasets
            .iter()
            .map(|record| (record.id.0, record.settings))
            .chain([(Ino::ROOT, pool)])
            .collect();
        let mut household = Household {
            rig,
            fs,
            rng,
            timer: Timer::default(),
            datasets,
            pinned: None,
            names: BTreeMap::new(),
            files: BTreeMap::new(),
            open: Vec::new(),
            scenes: BTreeMap::new(),
            first_snapshot: tree.snapshots.next_id(),
            census: Census::new(),
        };
        household.adopt(&household.scene());
        household
    }

    fn note(&mut self, what: &'static str) {
        *self.census.entry(what).or_default() += 1;
    }

    fn path_of(&self, folder: Ino) -> &str {
        self.names.iter().find(|entry| entry.1.ino == folder).unwrap().0
    }

    /// Takes the names as they are, which other tests hold against a model. It writes nothing out.
    fn follow_names(&mut self) {
        let mut open = vec![("/".to_owned(), self.fs.stat(Ino::ROOT).unwrap())];
        self.names.clear();
        while let Some((path, stat)) = open.pop() {
            if stat.is_directory() {
                let note = |_, name: &[u8], child: &Stat| {
                    open.push((join(&path, &format!("/{}", String::from_utf8_lossy(name))), *child));
                    true
                };
                self.fs.list(stat.ino, None, 2, false, note).unwrap();
            }
            self.names.insert(path, stat);
        }
        self.files
            .retain(|ino, _| self.open.contains(ino) || self.names.values().any(|stat| stat.ino == *ino));
        for (path, stat) in self.names.iter().filter(|entry| !entry.1.is_directory()) {
            let dataset = self.datasets_above(path)[0];
            self.files.entry(stat.ino).or_insert(Stored { dataset, filled: Vec::new() }).dataset = dataset;
        }
    }

    /// Takes the holes too.
    fn adopt(&mut self, scene: &Scene) {
        self.follow_names();
        for seen in scene.picture.0.values() {
            let filled = (0..seen.stat.size).map(|at| seen.data.iter().any(|range| range.contains(&at)));
            self.files.entry(seen.stat.ino).and_modify(|file| file.filled = filled.collect());
        }
    }

    fn scene(&self) -> Scene {
        self.fs.store.log.commit(Scope::Everything, Until::Durable).unwrap();
        Scene::new(Picture::of(&self.fs), self.datasets.keys().copied().collect())
    }

    fn covered(&self, id: SnapshotId) -> Tops {
        self.fs.store.tree().snapshots.covers.datasets(id).map(|dataset| dataset.0).collect()
    }

    /// Those that have been taken since the last look must show `scene`.
    fn expect_new_snapshots(&mut self, scene: &Scene) {
        let snapshots = self.fs.store.tree().snapshots.clone();
        for new in snapshots.iter_from(self.first_snapshot) {
            self.scenes.entry(new.uid.0).or_insert_with(|| scene.clone());
        }
    }

    fn remount(&mut self) {
        if self.rng.bool() {
            self.fs.store.log.commit(Scope::Metadata, Until::Checkpointed).unwrap();
        }
        self.fs.store.log.close().unwrap();
        self.open.clear();
        self.fs = self.rig.open(Mode::ReadWrite).unwrap();
        _ = self.fs.open.begin_writing();
        self.follow_names();
    }

    fn step(&mut self) {
        for _ in 0..self.rng.usize(..20) {
            _ = self.fs.open.begin_writing();
            self.work();
        }
        _ = self.fs.open.begin_writing();
        self.administer();
    }

    /// Each dataset's folder of snapshots has just those that cover it, and in each just what that covers.
    fn check(&self) {
        let tree = self.fs.store.tree().clone();
        assert_sound(&tree);
        assert!(
            tree.datasets
                .iter()
                .map(|record| (&record.id.0, &record.settings))
                .eq(self.datasets.iter().skip(1))
        );
        for &dataset in self.datasets.keys() {
            let folder = self.fs.lookup(dataset, b".snapshots");
            let mut names = BTreeSet::new();
            for snapshot in tree.snapshots.iter().rev() {
                let Some(then) = self.scenes.get(&snapshot.uid.0) else { continue };
                let (expected, top) = (
                    then.reach(dataset, &self.covered(snapshot.id)),
                    self.fs.lookup(folder.unwrap().ino, snapshot.name.as_bytes()),
                );
                if !expected.0.is_empty() && names.insert(&snapshot.name) {
                    Scene::new(Picture::below(&self.fs, top.unwrap().ino), Tops::new())
                        .picture
                        .assert_is(&expected, &snapshot.name);
                } else if tree.snapshots.all_named(&snapshot.name).count() == 1 {
                    assert_eq!(top, Err(FsError::NotFound));
                }
            }
        }
    }

    /// The pool holds no byte that neither the present nor a snapshot shows, and `usage` tells what deleting those frees.
    fn end(&mut self) {
        self.remount();
        let (all, kept) = (
            self.live_bytes(),
            usage(&self.fs.store, DatasetId::POOL, false).unwrap().datasets[0].snapshot_bytes,
        );
        let tree = self.fs.store.tree().clone();
        for old in tree
            .segments
            .iter()
            .flat_map(|segment| tree.references(segment.id))
            .filter(|found| found.layer.is_some())
        {
            let range = old.offset..old.offset + u64::from(old.extent.len);
            let shows = |snapshot: &std::sync::Arc<_>| {
                tree.as_of(snapshot)
                    .extents(old.ino, range.clone())
                    .any(|found| found.1.segment == old.extent.segment)
            };
            assert!(tree.snapshots.iter().any(shows), "no snapshot shows {old:?}");
        }
        for &dataset in self.datasets.keys() {
            let of = self.fs.snapshots.of(DatasetId(dataset));
            of.list(false).snapshots.iter().for_each(|one| of.set_held(&one.name, false).unwrap());
        }
        for &dataset in self.datasets.keys() {
            let own = Vec::from_iter(self.fs.store.tree().snapshots_of(DatasetId(dataset)).own().cloned());
            own.iter().for_each(|one| {
                _ = self.fs.snapshots.of(DatasetId(dataset)).delete(&one.name, Holds::Broken).unwrap()
            });
        }
        self.fs
            .snapshot_names()
            .iter()
            .for_each(|name| self.fs.snapshots.delete(name, Holds::Broken).unwrap());
        assert_eq!(all - self.live_bytes(), kept);
        assert_eq!(self.fs.store.tree().snapshots.weight(), 0);
    }
}

#[test]
fn datasets_keep_their_borders_quotas_and_snapshots_through_any_history() {
    let mut census = Census::new();
    for_each_seed(80, |seed| {
        let mut household = Household::new(seed);
        for _ in 0..50 {
            household.step();
            household.check();
        }
        household.end();
        household.census.iter().for_each(|(what, count)| *census.entry(what).or_default() += count);
    });
    println!("{census:#?}");
    assert!(seeds(80).count() < 80 || census.len() == 8);
}

#[test]
fn a_change_of_datasets_that_is_cut_short_has_happened_whole_or_not_at_all() {
    /// It touches no disk. A new dataset's folder may come first.
    fn outline(fs: &Mounted) -> String {
        let tree = fs.store.tree();
        let files = tree
            .inodes()
            .filter(|entry| entry.1.links > 0)
            .map(|(ino, inode)| (ino, inode.size, inode.attrs.mtime, tree.dataset_of(ino)));
        let snapshots =
            tree.snapshots.iter().map(|one| (one.id, Vec::from_iter(tree.snapshots.covers.datasets(one.id))));
        format!(
            "{:?}",
            (Vec::from_iter(files), Vec::from_iter(snapshots), Vec::from_iter(tree.datasets.iter()))
        )
    }
    let mut outcomes = BTreeSet::new();
    for_each_seed(90, |seed| {
        let mut household = Household::new(seed);
        (0..8).for_each(|_| household.step());
        household.take(Ino::ROOT);
        (0..40).for_each(|_| household.work());
        household.remount();
        let folders = household
            .names
            .iter()
            .filter(|entry| entry.1.is_directory() && !household.datasets.contains_key(&entry.1.ino));
        let folder = folders.map(|entry| entry.0.clone()).next().unwrap_or("/".to_owned());
        let (fs, last) = (&household.fs, DatasetId(*household.datasets.keys().last().unwrap()));
        let (before, name) = (outline(fs), fs.snapshot_names().pop().unwrap());
        household.rig.machine.0.lock().fuse = Some(household.rng.u32(1..[3, 30][seed as usize % 2]));
        let is_done = match seed % 3 {
            0 => fs.make_dataset(&folder, &[]).is_ok(),
            1 => fs.dissolve(last).is_ok(),
            _ => fs.restore("/", &name, None, Run::Real).is_ok(),
        };
        let (is_acknowledged, after) = (is_done && !household.rig.is_dead(), outline(fs));
        household.rig = household.rig.after_power_cut(&mut household.rng);
        household.rig.machine.0.lock().fuse = None;
        household.fs = household.rig.open(Mode::ReadWrite).unwrap();
        let found = outline(&household.fs);
        assert!(found == after || (found == before && !is_acknowledged), "{before}\n{after}\n{found}");
        outcomes.extend((before != after).then_some((seed % 3, found == after)));
        let mut recovered = Household {
            scenes: household.scenes,
            ..Household::of(household.rig, household.fs, household.rng)
        };
        recovered.check();
        (0..3).for_each(|_| recovered.step());
        recovered.check();
    });
    assert_eq!(outcomes.len(), 6);
}
