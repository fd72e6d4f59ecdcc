//! Households that are replicated, whole or one dataset, with streams that break and machines that die.

use super::Household;
use super::scene::{Scene, Tops, assert_sound};
use crate::fs::numbered;
use crate::meta::Ino;
use crate::meta::datasets::DatasetId;
use crate::quorum::Mode;
use crate::simulator::mounted::Mounted;
use crate::simulator::picture::Picture;
use crate::simulator::rig::Rig;
use crate::simulator::snapshots::new_rig;
use crate::simulator::{for_each_seed, trace};
use crate::snapshots::{Holds, Rewind};

struct Replica {
    rig: Rig,
    fs: Mounted,
    top: DatasetId,
}

impl Replica {
    /// Checks a dataset's own files, whose folder has the `number` here.
    fn assert_has(&self, number: Ino, dataset: Ino, scene: &Scene, tops: Tops, what: &str) {
        let own = |scene: &Scene| scene.reach(dataset, &[dataset].into());
        own(&Scene::new(Picture::below(&self.fs, number), tops)).assert_is(&own(scene), what);
    }

    fn check(&self, source: &Household) {
        let tree = self.fs.store.tree().clone();
        for snapshot in tree.snapshots.iter() {
            let covered =
                Tops::from_iter(tree.snapshots.covers.datasets(snapshot.id).map(|dataset| dataset.0));
            for &dataset in
                covered.iter().filter(|&&dataset| dataset != Ino::ROOT || self.top == DatasetId::POOL)
            {
                self.assert_has(
                    numbered(snapshot.id, dataset),
                    dataset,
                    &source.scenes[&snapshot.uid.0],
                    covered.clone(),
                    &snapshot.name,
                );
            }
        }
    }

    /// It shows the datasets that are sent, with their settings, and no others.
    fn assert_is_current(&self, source: &Household) {
        let is_sent = |dataset: &Ino| {
            let above = source.datasets_above(source.path_of(*dataset));
            let mut between = above.iter().take_while(|&&ino| ino != self.top.0);
            above.contains(&self.top.0)
                && between.find_map(|ino| source.datasets[ino].replicate).unwrap_or(true)
        };
        let (sent, now) = (Tops::from_iter(source.datasets.keys().copied().filter(is_sent)), source.scene());
        sent.iter().for_each(|&dataset| self.assert_has(dataset, dataset, &now, sent.clone(), "the replica"));
        let shown = Tops::from_iter(Picture::of(&self.fs).0.values().map(|seen| seen.stat.ino));
        let wanted = now
            .picture
            .0
            .iter()
            .filter(|entry| sent.contains(&now.dataset_at(entry.0)))
            .map(|entry| entry.1.stat.ino);
        assert_eq!(shown, wanted.chain([Ino::ROOT]).collect());
        let tree = self.fs.store.tree().clone();
        let settings = sent
            .iter()
            .filter(|&&dataset| dataset != Ino::ROOT)
            .map(|dataset| (*dataset, source.datasets[dataset]));
        assert_eq!(
            Vec::from_iter(tree.datasets.iter().map(|record| (record.id.0, record.settings))),
            Vec::from_iter(settings)
        );
        assert_sound(&tree);
    }

    /// One run of `replicate`. With a `mishap` below 4 the stream breaks, or the machine dies.
    fn follow(&mut self, source: &mut Household, mishap: usize) {
        _ = (source.fs.open.begin_writing(), self.fs.open.begin_writing());
        let (plan, mut streams) = source.fs.plan_for(self.top, &self.fs);
        source.expect_new_snapshots(&source.scene());
        trace(format_args!("mishap {mishap} for {:?}", plan.specs));
        if !streams.is_empty() {
            match mishap {
                0 | 1 => streams.truncate(source.rng.usize(..streams.len())),
                2 | 3 => self.rig.machine.0.lock().fuse = Some(source.rng.u32(1..[30, 300][mishap - 2])),
                _ => {}
            }
            let received = self.fs.as_replica().receive(&streams[..], Rewind::Allowed);
            let is_cut = mishap < 2 || self.rig.is_dead();
            assert!(is_cut || received.is_ok(), "{received:?}");
            if (1..4).contains(&mishap) {
                self.rig = self.rig.after_power_cut(&mut source.rng);
                self.rig.machine.0.lock().fuse = None;
                self.fs = self.rig.open(Mode::ReadWrite).unwrap();
            }
            if is_cut {
                return self.check(source);
            }
        }
        source.fs.confirm(self.top, &plan);
        self.assert_is_current(source);
        self.check(source);
    }
}

#[test]
fn a_replica_has_just_the_datasets_that_are_sent_however_those_change_and_transfers_break() {
    for_each_seed(60, |seed| {
        // First, since a new rig sets the clock back.
        let rig = new_rig(&mut fastrand::Rng::with_seed(!seed));
        let mut source = Household::new(seed);
        (0..source.rng.usize(..8)).for_each(|_| source.step());
        source.pinned = source.datasets.keys().copied().last().filter(|_| seed % 3 == 0);
        let mut replica = Replica {
            fs: rig.open(Mode::ReadWrite).unwrap(),
            rig,
            top: DatasetId(source.pinned.unwrap_or(Ino::ROOT)),
        };
        for _ in 0..10 {
            (0..source.rng.usize(..7)).for_each(|_| source.step());
            let mishap = source.rng.usize(..9);
            replica.follow(&mut source, mishap);
            let datasets = replica.fs.store.tree().datasets.below(DatasetId::POOL, |_| true);
            let of = replica.fs.snapshots.of(source.rng.choice(datasets).unwrap());
            source
                .rng
                .choice(of.list(false).snapshots)
                .inspect(|one| _ = of.delete(&one.name, Holds::Respected));
        }
        source.check();
        if source.rng.bool() || replica.fs.snapshot_names().is_empty() {
            replica.follow(&mut source, usize::MAX);
        }
        let shown = Scene::new(Picture::of(&replica.fs), Tops::new());
        replica.fs.as_replica().promote().unwrap();
        replica.check(&source);
        let mut promoted = Household::of(replica.rig, replica.fs, source.rng.fork());
        promoted.scene().picture.assert_is(&shown.picture, "the promoted pool");
        (0..6).for_each(|_| promoted.step());
        promoted.check();
        promoted.end();
    });
}
