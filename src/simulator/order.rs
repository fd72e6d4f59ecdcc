//! Where bytes lie after compaction, and what getting them there costs.

use fastrand::Rng;

use super::mounted::Mounted;
use super::rig::finish;
use super::tests::{PLAIN, with_a_file};
use crate::code::Kind;
use crate::disk::Amount;
use crate::fs::Caller;
use crate::jobs::Compact;
use crate::meta::Ino;
use crate::store::{Scope, Until};

/// The simulator's segments hold this much.
const SEGMENT: usize = 64 << 10;
const PIECE: usize = 256;
const SIZE: usize = 10 * SEGMENT;

fn extents(fs: &Mounted, file: Ino) -> usize {
    fs.store.tree().inode(file).unwrap().extents().unwrap().count()
}

fn stored(fs: &Mounted) -> usize {
    fs.store.tree().segments.iter().map(|segment| segment.len() as usize).sum()
}

/// Writes `count` pieces of `content` anew, in random order.
fn scatter(fs: &Mounted, file: Ino, content: &mut [u8], count: usize, rng: &mut Rng) {
    let mut offsets: Vec<usize> = (0..content.len()).step_by(PIECE).collect();
    rng.shuffle(&mut offsets);
    for &offset in &offsets[..count] {
        rng.fill(&mut content[offset..][..PIECE]);
        fs.write(file, offset as u64, &content[offset..][..PIECE]).unwrap();
    }
    fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
}

#[track_caller]
fn assert_holds(fs: &Mounted, file: Ino, content: &[u8]) {
    assert!(fs.read(file, 0, content.len() + 1).unwrap() == content);
}

#[test]
fn compact_puts_a_file_that_was_written_out_of_order_in_order_once() {
    for seed in 0..3 {
        let (_rig, fs, file) = with_a_file(seed, Kind::Clay, 4, 2);
        let mut content = vec![0; SIZE];
        scatter(&fs, file, &mut content, SIZE / PIECE, &mut Rng::with_seed(seed));
        assert!(extents(&fs, file) > 1000);
        finish(&fs, Compact::fully()).unwrap();
        assert!(extents(&fs, file) <= SIZE / SEGMENT + 1 && stored(&fs) <= SIZE + SEGMENT / 8);
        assert_holds(&fs, file, &content);
        assert_eq!(finish(&fs, Compact::fully()).unwrap().total, 0);
    }
}

#[test]
fn unasked_a_file_is_put_in_order_when_much_of_it_is_out_of_place_and_not_for_a_little() {
    let (_rig, fs, file) = with_a_file(1, Kind::Rs, 2, 1);
    let (mut content, mut rng) = (vec![0; SIZE], Rng::with_seed(1));
    fs.write(file, 0, &content).unwrap();
    fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
    scatter(&fs, file, &mut content, SIZE / PIECE / 50, &mut rng);
    assert!(extents(&fs, file) > 50 && fs.due_compaction().is_none());
    scatter(&fs, file, &mut content, SIZE / PIECE / 4, &mut rng);
    finish(&fs, fs.due_compaction().unwrap()).unwrap();
    assert!(extents(&fs, file) <= 2 * SIZE / SEGMENT && fs.due_compaction().is_none());
    assert_holds(&fs, file, &content);
}

#[test]
fn shared_extents_stay_shared_and_are_put_in_order_once_the_copy_is_gone() {
    let (_rig, fs, file) = with_a_file(1, Kind::Rs, 2, 1);
    let mut content = vec![0; SIZE];
    scatter(&fs, file, &mut content, SIZE / PIECE, &mut Rng::with_seed(1));
    let copy = fs.create(Ino::ROOT, Some(b"copy"), PLAIN, Caller::default()).unwrap().ino;
    assert_eq!(fs.copy_range((file, 0), (copy, 0), SIZE as u64), Ok(SIZE as u64));
    finish(&fs, Compact::fully()).unwrap();
    assert!(stored(&fs) <= SIZE + SEGMENT / 8);
    assert_holds(&fs, copy, &content);
    fs.forget(copy, 1);
    fs.remove(Ino::ROOT, b"copy", false).unwrap();
    finish(&fs, Compact::fully()).unwrap();
    assert!(extents(&fs, file) <= SIZE / SEGMENT + 1);
    assert_holds(&fs, file, &content);
}

#[test]
fn putting_a_file_in_order_keeps_out_of_the_reserve_and_does_without_room_for_a_second_copy() {
    for segments_free in [0, 3] {
        let (rig, fs, file) = with_a_file(1, Kind::Rs, 2, 1);
        let mut content = vec![0; SIZE];
        scatter(&fs, file, &mut content, SIZE / PIECE, &mut Rng::with_seed(1));
        fs.store.log.commit(Scope::Metadata, Until::Checkpointed).unwrap();
        let before = extents(&fs, file);
        let room = Amount { bytes: segments_free * SEGMENT as u64 / 2, inodes: 100 };
        rig.with_each_disk(|disk| disk.fill(fs.store.space.kept_free()[0].plus(room)));
        crate::jobs::look_now(&fs.open);
        fs.store.log.refresh();
        finish(&fs, Compact::fully()).unwrap();
        assert!(if segments_free == 0 {
            extents(&fs, file) == before
        } else {
            extents(&fs, file) < before / 10
        });
        assert_holds(&fs, file, &content);
    }
}

#[test]
fn compaction_comes_to_an_end_beside_a_segment_that_is_out_of_reach() {
    let (rig, fs, file) = with_a_file(1, Kind::Rs, 2, 1);
    let mut content = vec![0; SIZE];
    scatter(&fs, file, &mut content, SIZE / PIECE, &mut Rng::with_seed(1));
    scatter(&fs, file, &mut content, SIZE / PIECE / 4, &mut Rng::with_seed(2));
    let segment = fs.store.tree().segments.iter().nth(1).unwrap().clone();
    for (disk, name) in segment.shards().skip(1) {
        let location = fs.store.pool.drive(disk).location().unwrap();
        rig.env.locator.open(&location).unwrap().remove(&name.to_string()).unwrap();
    }
    crate::jobs::take_inventory(&fs.store);
    assert!(finish(&fs, Compact::fully()).unwrap().total > 0);
    assert_eq!(finish(&fs, Compact::fully()).unwrap().total, 0);
}

#[test]
fn short_segments_are_merged_without_rewriting_the_same_bytes_each_time() {
    let (_rig, fs, _) = with_a_file(1, Kind::Rs, 2, 1);
    let mut rewritten = 0;
    for index in 0..400 {
        let name = index.to_string();
        let file = fs.create(Ino::ROOT, Some(name.as_bytes()), PLAIN, Caller::default()).unwrap().ino;
        fs.write(file, 0, &[1; 30]).unwrap();
        fs.store.log.commit(Scope::Everything, Until::InShards).unwrap();
        rewritten += fs.due_compaction().map_or(0, |job| finish(&fs, job).unwrap().bytes_read);
        assert!(fs.store.tree().segments.count() <= 20);
    }
    assert!((1..=6 * 400 * 30).contains(&rewritten), "{rewritten}");
}

#[test]
fn on_disks_that_sync_slowly_full_segments_share_their_syncs() {
    let folder_syncs = |seed| {
        let (rig, fs, file) = with_a_file(seed, Kind::Rs, 2, 1);
        fs.write(file, 0, &[1; SEGMENT]).unwrap();
        let before = rig.machine.folder_syncs();
        fs.write(file, 0, &[2; 8 * SEGMENT]).unwrap();
        assert_eq!(fs.store.tree().segments.count(), 8);
        (rig.env.syncs_slowly, (rig.machine.folder_syncs() - before) / 3)
    };
    assert_eq!([folder_syncs(0), folder_syncs(1)], [(false, 8), (true, 2)]);
}
