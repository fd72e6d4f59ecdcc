use fastrand::Rng;

use super::life::{Census, Life};
use super::model::{Model, View};
use super::mounted::Mounted;
use super::rig::{Rig, finish, random_code};
use super::{for_each_seed, seeds, workload};
use crate::code::{CodeSpec, Kind, ShardSet};
use crate::disk::Amount;
use crate::disk::sim::Omitted;
use crate::fs::{Caller, Changes, Node};
use crate::jobs::{self, Compact, Exposure, Rebuild, Scrub};
use crate::meta::{Ino, Reference, Tree};
use crate::pool::{self, Feature, Majority};
use crate::quorum::Mode;
use crate::segment::{self, Content, Minimize};
use crate::snapshots::Holds;
use crate::store::{Scope, StoreError, Until};

fn assert_every_extent_is_found_from_its_segment(tree: &Tree) {
    for segment in tree.segments.iter() {
        let extents = tree.inodes().flat_map(|(ino, inode)| {
            let all = inode.extents().into_iter().flat_map(|extents| extents.iter());
            all.map(move |(offset, &extent)| Reference { layer: None, ino, offset, extent })
        });
        assert!(extents.filter(|found| found.extent.segment == segment.id).eq(tree.references(segment.id)));
        let mut used = vec![false; segment.len() as usize];
        tree.references(segment.id).iter().for_each(|found| used[found.extent.range()].fill(true));
        let live = used.iter().filter(|&&is_used| is_used).count();
        assert!(tree.segments.usage(segment.id).unwrap().surely_live as usize <= live);
    }
}

#[test]
fn random_operations_remounts_and_compactions_match_the_reference() {
    for_each_seed(60, |seed| {
        let mut rng = Rng::with_seed(seed);
        let code = random_code(&mut rng);
        let rig = Rig::with_limits(seed, code.clone(), code.shards(), pool::Limits::FORMAT_1);
        let (mut fs, mut model) = (rig.open(Mode::ReadWrite).unwrap(), Model::new(View::default()));
        for _ in 0..20 {
            (0..25).for_each(|_| workload::step(&fs, &mut model, &mut rng, &|| true).unwrap());
            match rng.usize(..4) {
                0 => _ = finish(&fs, Compact::fully()).unwrap(),
                1 => {
                    fs.store.log.close().unwrap();
                    fs = rig.open(Mode::ReadWrite).unwrap();
                }
                2 => fs.due_compaction().into_iter().for_each(|job| _ = finish(&fs, job).unwrap()),
                _ => {}
            }
            model.assert_is(&View::of(&fs));
            assert_every_extent_is_found_from_its_segment(&fs.store.tree());
        }
        // With the files gone, so is every shard.
        for path in model.names().clone().iter().rev() {
            let (parent, name) = path.0.rsplit_once('/').unwrap();
            fs.remove(
                model.names().get(parent).map_or(Ino::ROOT, |parent| parent.ino),
                name.as_bytes(),
                path.1.is_directory(),
            )
            .unwrap();
        }
        fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
        let (capacity, tree) = (fs.capacity(), fs.store.tree().clone());
        assert_eq!(
            (capacity.used, capacity.reclaimable, tree.segments.count(), tree.inode_count()),
            (0, 0, 0, 1)
        );
        for disk in rig.locations().iter().map(|location| rig.env.locator.open(location).unwrap()) {
            assert!(
                segment::shard_folders(&disk.list("shards").unwrap())
                    .all(|folder| disk.list(&folder).unwrap().is_empty())
            );
        }
    });
}

#[test]
fn nothing_acknowledged_is_lost_within_r_faults() {
    let mut census = Census::new();
    for_each_seed(400, |seed| _ = Life::run(seed, None, &mut census));
    println!("{census:#?}");
    if seeds(400).count() >= 400 {
        let crashes = [
            "recovery",
            "a checkpoint",
            "rebuild",
            "compaction",
            "conversion",
            "closing",
            "a change of disks or code",
            "a rebuild into spare space",
            "taking a snapshot",
            "deleting a snapshot",
            "a rollback",
            "a change of keys",
        ]
        .map(|doing| format!("crash in {doing}"));
        let others = [
            "disk added",
            "disk removed",
            "disk replaced",
            "code changed",
            "write misdirected",
            "sync failed",
            "promise tested",
            "storm",
            "opening in a storm",
            "bytes ran low",
            "inodes ran low",
            "disks filled by others",
            "jobs on full disks",
            "files frozen",
            "refusal that was due",
            "disk swapped for its copy",
            "disk taken offline",
            "remounted read-only",
            "rebuilt into spare space",
            "rebuilt by a detour",
            "second loss in mid-rebuild",
            "return in mid-rebuild",
            "domains uncrowded",
            "whole domain lost",
            "snapshot taken",
            "snapshot deleted",
            "rolled back",
            "compression changed",
            "key added",
            "key removed",
            "keys changed on some labels",
        ];
        for what in crashes.iter().map(String::as_str).chain(others) {
            assert!(census.contains_key(what), "no seed had a {what}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| Life::run(seed, None, &mut Census::new());
    (0..5).for_each(|seed| assert_eq!(trace(seed), trace(seed)));
    assert_ne!(trace(0), trace(1));
}

#[test]
fn leaving_out_any_sync_makes_the_simulator_fail() {
    for omitted in
        [Omitted::ObjectData, Omitted::LogData, Omitted::FolderOf("shards"), Omitted::FolderOf("meta")]
    {
        let fails = |&seed: &u64| {
            std::panic::catch_unwind(|| Life::run(seed, Some(omitted), &mut Census::new())).is_err()
        };
        let seed = (0..50).find(fails).unwrap_or_else(|| panic!("nothing was lost without {omitted:?}"));
        println!("without {omitted:?}, seed {seed} fails");
        Life::run(seed, None, &mut Census::new());
    }
}

#[test]
fn a_rebuild_without_a_majority_can_be_finished_wherever_it_crashed() {
    let mut stuck_halfway = 0;
    for changes in 1.. {
        let rig = Rig::new(1, CodeSpec::design(Kind::Rs, 1, 1, None).unwrap(), 2);
        let replace =
            |fs: &Mounted| jobs::replace(&fs.open, &jobs::blank_members(&fs.open), Majority::Waived);
        rig.machine.0.lock().disks.get_mut(&Rig::location(1)).unwrap().wipe();
        let fs = rig.open(Mode::ReadWrite).unwrap();
        rig.machine.0.lock().fuse = Some(changes);
        _ = replace(&fs);
        if rig.machine.0.lock().fuse.take() != Some(0) {
            break;
        }
        let fs = rig.open(Mode::ReadWrite).unwrap();
        stuck_halfway += usize::from(fs.open.awaits_former_members());
        replace(&fs).unwrap();
        finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
        assert!(fs.store.is_writable() && Exposure::of(&fs.open).can_lose == 1, "after {changes} changes");
    }
    assert!(stuck_halfway > 0);
}

/// A disk that catches up gets a checkpoint of its own, and the next mount begins from that.
#[test]
fn what_follows_the_checkpoint_of_one_disk_can_be_replayed_over_that_of_the_others() {
    for_each_seed(40, |seed| {
        let mut rng = Rng::with_seed(seed);
        let rig = Rig::new(seed, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap(), 3);
        let late = Rig::location(rng.usize(..3));
        let mut model = Model::new(View::default());
        let mut work = |fs: &Mounted| {
            for _ in 0..3 {
                (0..rng.usize(..30))
                    .for_each(|_| workload::step(fs, &mut model, &mut rng, &|| true).unwrap());
                match (rng.usize(..3), fs.snapshot_names().first()) {
                    (0, Some(name)) => fs.snapshots.delete(name, Holds::Respected).unwrap(),
                    (0 | 1, _) => _ = fs.snapshots.create(None).unwrap(),
                    _ => {}
                }
            }
            let passing = fs.create(Ino::ROOT, Some(b"passing"), PLAIN, Caller::default()).unwrap().ino;
            fs.forget(passing, 1);
            fs.remove(Ino::ROOT, b"passing", false).unwrap();
            fs.store.log.close().unwrap();
        };
        rig.with_disk(&late, |disk| disk.away = true);
        work(&rig.open(Mode::ReadWrite).unwrap());
        rig.with_disk(&late, |disk| disk.away = false);
        let fs = rig.open(Mode::ReadWrite).unwrap();
        fs.store.log.commit(Scope::Metadata, Until::OnEveryDisk).unwrap();
        finish(&fs, Rebuild::new(Minimize::Read, true)).unwrap();
        fs.store.log.close().unwrap();
        work(&rig.open(Mode::ReadWrite).unwrap());
        for lost in rig.locations() {
            rig.with_disk(&lost, |disk| disk.away = true);
            model.assert_is(&View::of(&rig.open(Mode::ReadOnly).unwrap()));
            rig.with_disk(&lost, |disk| disk.away = false);
        }
    });
}

#[test]
fn a_feature_is_in_a_quorum_of_labels_before_its_first_use_and_stays_there() {
    let code = |kind| CodeSpec::design(kind, 3, 2, None).unwrap();
    let marked = |rig: &Rig| {
        let seen = pool::examine_all(&rig.env, &rig.locations(), 0).into_iter().flatten();
        seen.filter(|seen| seen.label().is_some_and(|label| label.required.contains(&Feature::Less))).count()
    };
    for changes in 1.. {
        let rig = Rig::new(1, code(Kind::Clay), 5);
        let fs = rig.open(Mode::ReadWrite).unwrap();
        assert_eq!(marked(&rig), 0);
        rig.machine.0.lock().fuse = Some(changes);
        _ = jobs::convert(&fs.open, code(Kind::Less));
        let has_crashed = rig.machine.0.lock().fuse.take() == Some(0);
        let after = rig.after_power_cut(&mut Rng::with_seed(changes.into()));
        let is_used = after.open(Mode::ReadOnly).unwrap().store.settings().code.kind == Kind::Less;
        assert!(!is_used || marked(&after) >= 3, "after {changes} changes");
        if !has_crashed {
            assert!(is_used && changes > 10);
            jobs::convert(&after.open(Mode::ReadWrite).unwrap().open, code(Kind::Clay)).unwrap();
            after.open(Mode::ReadWrite).unwrap();
            return assert_eq!(marked(&after), 5);
        }
    }
}

pub const PLAIN: Node = Node::Plain { mode: libc::S_IFREG, device: 0 };

/// An open pool with one empty file.
pub fn with_a_file(seed: u64, kind: Kind, data: usize, parity: usize) -> (Rig, Mounted, Ino) {
    let rig = Rig::new(seed, CodeSpec::design(kind, data, parity, None).unwrap(), data + parity);
    let fs = rig.open(Mode::ReadWrite).unwrap();
    let file = fs.create(Ino::ROOT, Some(b"file"), PLAIN, Caller::default()).unwrap().ino;
    (rig, fs, file)
}

#[test]
fn a_shard_whose_name_was_never_synced_is_not_counted_until_it_is() {
    for seed in 0..20 {
        let (rig, fs, file) = with_a_file(seed, Kind::Rs, 2, 1);
        // The machine leaves out the sync, and the record is as after a write that failed there.
        rig.machine.0.lock().omitted = Some(Omitted::FolderOf("shards"));
        fs.write(file, 0, &[1; 60_000]).unwrap();
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
        rig.machine.0.lock().omitted = None;
        for segment in fs.store.overview().segments.iter() {
            fs.store.damage.update_segment(segment.id, |record| {
                record.absent = ShardSet::only(0).union(ShardSet::only(1))
            });
            fs.store.damage.alarms.raise_review(segment.id);
        }
        jobs::take_inventory(&fs.store);
        fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
        let after = rig.after_power_cut(&mut Rng::with_seed(seed)).open(Mode::ReadWrite).unwrap();
        assert!(after.read(file, 0, 60_000).unwrap() == [1; 60_000][..]);
    }
}

#[test]
fn a_lost_shard_of_a_truncated_file_counts_until_the_truncation_is_committed() {
    let (rig, fs, file) = with_a_file(1, Kind::Rs, 2, 1);
    fs.write(file, 0, &[1; 3000]).unwrap();
    fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    jobs::take_inventory(&fs.store);
    fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    let (holder, name) = fs.store.tree().segments.iter().next().unwrap().shards().next().unwrap();
    fs.change(file, Changes { size: Some(0), ..Changes::default() }).unwrap();
    assert_eq!(fs.store.tree().segments.count(), 0);
    let disk = rig.env.locator.open(&fs.store.pool.drive(holder).location().unwrap()).unwrap();
    disk.remove(&name.to_string()).unwrap();
    fs.store.damage.alarms.raise_inventory(holder);
    jobs::take_inventory(&fs.store);
    assert_eq!(Exposure::of(&fs.open).can_lose, 0);
    fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    assert_eq!(Exposure::of(&fs.open).can_lose, 1);
}

#[test]
fn a_shard_that_a_killed_daemon_mended_stays_mended_once_its_disk_was_listed() {
    for seed in 0..20 {
        let (rig, fs, file) = with_a_file(seed, Kind::Rs, 2, 1);
        fs.write(file, 0, &[1; 60_000]).unwrap();
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
        let segment = fs.store.tree().segments.iter().next().unwrap().clone();
        let (holder, name) = segment.shards().next().unwrap();
        let location = fs.store.pool.drive(holder).location().unwrap();
        rig.with_disk(&location, |disk| disk.flip_a_bit(&name.to_string(), &mut Rng::with_seed(seed)));
        // As if the daemon had died just before that sync.
        rig.machine.0.lock().omitted = Some(Omitted::FolderOf("shards"));
        assert_eq!(finish(&fs, Scrub::new(true)).unwrap().errors_repaired, 1);
        rig.machine.0.lock().omitted = None;
        jobs::take_inventory(&rig.open(Mode::ReadWrite).unwrap().store);
        let after = rig.after_power_cut(&mut Rng::with_seed(seed)).open(Mode::ReadWrite).unwrap();
        assert_eq!(finish(&after, Scrub::new(false)).unwrap().errors_found, 0);
    }
}

#[test]
fn a_pool_that_lacks_inodes_trades_no_protection_for_a_rewrite_that_frees_none() {
    let (rig, fs, file) = with_a_file(1, Kind::Rs, 3, 2);
    // Each segment is only part full, and together they would fit in fewer. But only the last is worth rewriting.
    for index in 0..6 {
        fs.write(file, index * 40_000, &[1; 40_000]).unwrap();
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    }
    fs.change(file, Changes { size: Some(230_000), ..Changes::default() }).unwrap();
    fs.store.log.commit(Scope::Everything, Until::Freed).unwrap();
    let reserve = fs.store.space.kept_free()[0];
    rig.with_each_disk(|disk| disk.fill(reserve.plus(Amount { bytes: 4 << 20, inodes: 0 })));
    rig.with_disk(&Rig::location(0), |disk| disk.away = true);
    jobs::look_now(&fs.open);
    fs.store.log.refresh();
    let refusal = fs.create(Ino::ROOT, Some(b"more"), PLAIN, Caller::default()).err();
    assert_eq!(refusal, Some(StoreError::NoSpace.into()));
    assert!(fs.store.tree().segments.iter().all(|segment| segment.absent.is_empty()));
}

#[test]
fn compaction_of_tiny_extents_comes_to_an_end() {
    let fs = Rig::new(1, CodeSpec::design(Kind::Rs, 2, 1, None).unwrap(), 3).open(Mode::ReadWrite).unwrap();
    let node = Node::Plain { mode: libc::S_IFREG, device: 0 };
    let file = fs.create(Ino::ROOT, Some(b"file"), node, Caller::default()).unwrap().ino;
    for batch in 0..4 {
        (0..3000).for_each(|index| fs.write(file, 2 * (3000 * batch + index), &[7]).unwrap());
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    }
    assert!(finish(&fs, Compact::fully()).unwrap().total > 0);
    assert_eq!(fs.store.tree().segments.count(), 12_000usize.div_ceil(4096));
    assert!(fs.due_compaction().is_none() && finish(&fs, Compact::fully()).unwrap().total == 0);
    assert!(fs.read(file, 0, 24_000).unwrap().iter().step_by(2).eq(&[7; 12_000]));
}

/// As if memory had failed between encoding and checksumming.
#[test]
fn scrub_finds_and_mends_a_shard_that_disagrees_despite_good_checksums() {
    for wrong in 0..6 {
        let rig = Rig::new(1, CodeSpec::design(Kind::Clay, 4, 2, None).unwrap(), 6);
        let fs = rig.open(Mode::ReadWrite).unwrap();
        let file = fs
            .create(
                Ino::ROOT,
                Some(b"file"),
                Node::Plain { mode: libc::S_IFREG, device: 0 },
                Caller::default(),
            )
            .unwrap()
            .ino;
        fs.write(file, 0, &[1; 60_000]).unwrap();
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
        let (segment, mut other) =
            (fs.store.tree().segments.iter().next().unwrap().clone(), Content::default());
        other.push(0, (0..60_000).map(|at| (at % 251) as u8).collect());
        let forged = segment::encode(&fs.store.pool, &segment, &other).swap_remove(wrong);
        assert_eq!(segment::store(&fs.store.pool, &segment, [(wrong, forged)]), ShardSet::only(wrong));
        let tally = finish(&fs, Scrub::new(true)).unwrap();
        assert_eq!((tally.errors_found, tally.errors_repaired), (1, 1));
        assert_eq!(finish(&fs, Scrub::new(false)).unwrap().errors_found, 0);
        assert!(fs.read(file, 0, 60_000).unwrap() == [1; 60_000][..]);
    }
}
