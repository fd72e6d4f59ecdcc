//! Checkpoints in columns, against those with an op for each thing. Lives with small limits use them too.

use fastrand::Rng;

use super::model::{Model, View};
use super::mounted::Mounted;
use super::rig::{Rig, random_code};
use super::tests::PLAIN;
use super::{for_each_seed, workload};
use crate::code::{CodeSpec, Kind};
use crate::fs::Caller;
use crate::meta::{Ino, Tree, checkpoint, footprint};
use crate::pool::{self, Feature, Limits};
use crate::quorum::Mode;
use crate::store::{Scope, Until};

fn checkpoint(fs: &Mounted) {
    fs.store.log.commit(Scope::Everything, Until::Checkpointed).unwrap();
}

/// What it has, and all that it has counted of that.
fn facts(tree: &Tree) -> Vec<String> {
    let (mut facts, segments) = (Vec::new(), &tree.segments);
    let plain = &mut tree.clone();
    plain.uses_columns = false;
    checkpoint::describe(plain, &Limits::FORMAT_1, &mut |op| {
        facts.extend((!op.is_of_the_settings()).then(|| format!("{op:?}")))
    });
    for (ino, inode) in tree.inodes() {
        let folder = inode.directory().map(|own| (own.parent, own.subdirectories, own.next_cookie()));
        facts.push(format!("{ino:?} {} {folder:?}", inode.links));
    }
    for segment in segments.iter() {
        let usage = segments.usage(segment.id).unwrap();
        let counts = (usage.referenced, usage.packed, usage.extents, usage.shared, usage.surely_live);
        facts.push(format!("{counts:?} {:?}", tree.references(segment.id)));
    }
    let bytes =
        [segments.live_bytes, segments.stored_bytes, segments.reclaimable_bytes, segments.waste.live_bytes];
    facts.push(format!(
        "{bytes:?} {} {} {} {:?}",
        tree.weight(),
        tree.rows(),
        footprint::of_tree(tree),
        tree.orphans
    ));
    facts
}

#[test]
fn they_load_as_the_same_tree() {
    for_each_seed(30, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (code, limits) = (random_code(&mut rng), Limits { rows: rng.usize(1..30), ..Limits::FORMAT_1 });
        let rig = Rig::with_limits(seed, code.clone(), code.shards(), limits);
        let (fs, mut model) = (rig.open(Mode::ReadWrite).unwrap(), Model::new(View::default()));
        for _ in 0..3 {
            _ = rng.bool().then(|| fs.snapshots.create(Some(&format!("at{}", rng.u32(..)))).unwrap());
            (0..80).for_each(|_| workload::step(&fs, &mut model, &mut rng, &|| true).unwrap());
        }
        let mut stored = |uses_columns: bool| {
            checkpoint(&fs);
            let loaded = rig.after_power_cut(&mut rng).open(Mode::ReadOnly).unwrap();
            assert_eq!(loaded.store.tree().uses_columns, uses_columns);
            model.assert_is(&View::of(&loaded));
            facts(&loaded.store.tree())
        };
        let expected = stored(false);
        fs.open.begin_columns().unwrap();
        assert_eq!(stored(true), expected);
    });
}

fn pool_of_files(count: usize, columns_from: u64) -> (Rig, Mounted) {
    let code = CodeSpec::design(Kind::Rs, 2, 1, None).unwrap();
    let rig = Rig::with_limits(1, code, 3, Limits { columns_from, ..Limits::FORMAT_1 });
    let fs = rig.open_with_memory(64 << 20).unwrap();
    let mut rng = Rng::with_seed(1);
    for _ in 0..count {
        let name = format!("file-{:08x}.txt", rng.u32(..));
        let ino = fs.create(Ino::ROOT, Some(name.as_bytes()), PLAIN, Caller::default()).unwrap().ino;
        fs.write(ino, 0, &vec![1; rng.usize(1..300)]).unwrap();
    }
    fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    (rig, fs)
}

fn marked(rig: &Rig) -> usize {
    let seen = pool::examine_all(&rig.env, &rig.locations(), 0).into_iter().flatten();
    seen.filter(|seen| seen.label().is_some_and(|label| label.required.contains(&Feature::Columns))).count()
}

#[test]
fn a_tree_that_has_grown_large_gets_them_by_itself_and_a_small_one_does_not() {
    for (columns_from, is_large) in [(6000, true), (6100, false)] {
        let (rig, fs) = pool_of_files(2000, columns_from);
        fs.open.tick();
        checkpoint(&fs);
        let stored = rig.with_disk(&Rig::location(0), |disk| disk.used_by("meta/checkpoint").bytes);
        assert_eq!((marked(&rig) == 3, stored < 40 * 2000), (is_large, is_large), "{stored} bytes");
    }
}

#[test]
fn a_crash_on_the_way_to_them_loses_nothing_and_leaves_none_that_the_labels_do_not_tell_of() {
    for changes in 1.. {
        let (rig, fs) = pool_of_files(5, 10);
        let files = View::of(&fs);
        rig.machine.0.lock().fuse = Some(changes);
        fs.open.tick();
        _ = fs.store.log.close();
        let has_crashed = rig.machine.0.lock().fuse.take() == Some(0);
        let after = rig.after_power_cut(&mut Rng::with_seed(changes.into()));
        let loaded = after.open(Mode::ReadOnly).unwrap();
        assert!(View::of(&loaded) == files);
        let is_used = loaded.store.tree().uses_columns;
        assert!(!is_used || marked(&after) >= 2, "after {changes} changes");
        if !has_crashed {
            return assert!(is_used && changes > 10);
        }
    }
}
