//! An error is not damage.

use std::fs;

use super::{advice, filled};
use crate::support::*;

fn all_shards(pool: &Pool) -> Vec<impl PartialEq + std::fmt::Debug + use<>> {
    (0..pool.disks.len()).map(|index| pool.shards(index)).collect()
}

#[test]
fn shards_that_are_refused_for_a_while_are_neither_overwritten_nor_written_off() {
    let (mut pool, files) = filled(6, "", 1);
    let before = all_shards(&pool);
    shell(&pool.root, "chmod 0 d[012]/shards/*/*");
    pool.mount_bound_by_modes("");
    assert_eq!(pool.ctl("scrub mnt").exits(4)["errors_repaired"], 0);
    pool.ctl("rebuild mnt").exits(4);
    assert!(advice(&pool).contains("may well be intact"), "{}", advice(&pool));
    assert!(pool.disk_status(0)["detail"].as_str().unwrap().contains("Permission denied"));
    shell(&pool.root, "chmod 600 d[012]/shards/*/*");
    pool.ctl("status mnt").exits(0);
    assert_eq!(all_shards(&pool), before);
    pool.assert_whole(&files);
}

#[test]
fn a_shard_that_stays_refused_lowers_the_margin_until_a_scrub_writes_it_afresh() {
    let (mut pool, files) = filled(3, "--code rs", 1);
    shell(&pool.root, "chmod 0 d0/shards/*/*");
    pool.mount_bound_by_modes("");
    assert_eq!(pool.ctl("scrub mnt --check").exits(3)["can_lose"], 0);
    assert_eq!(pool.disk_status(0)["checksum_errors"], 0);
    pool.ctl("scrub mnt").exits(0);
    pool.assert_whole(&files);
}

#[test]
fn shard_folders_that_are_gone_for_a_while_are_found_again_unasked() {
    let (mut pool, files) = filled(6, "", 9);
    shell(&pool.root, "for disk in d[0-3]; do mv $disk/shards $disk.shards; done");
    pool.mount("norebuild");
    pool.wait_for_state("failed");
    assert!(advice(&pool).contains("may well be intact"), "{}", advice(&pool));
    pool.ctl("scrub mnt").exits(4);
    pool.remount("norebuild");
    shell(&pool.root, "for disk in d[0-3]; do mv -T $disk.shards $disk/shards; done");
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn damage_that_is_undone_is_forgotten_with_the_next_good_read() {
    let (mut pool, files) = filled(3, "--code rs", 1);
    let shards: Vec<_> = pool.disks.iter().map(|disk| shards_on(disk).remove(0)).collect();
    shards.iter().for_each(|shard| flip(shard, 5));
    pool.mount("");
    pool.ctl("scrub mnt").exits(4);
    shards.iter().for_each(|shard| flip(shard, 5));
    files.verify(&pool.mnt);
    pool.wait_for_state("healthy");
    pool.assert_whole(&files);
}

#[test]
fn a_journal_that_cannot_be_read_is_not_taken_for_an_empty_one() {
    let (mut pool, mut files) = filled(6, "", 1);
    pool.mount("");
    files.write(&pool.mnt, "newest", 100);
    pool.unmount();
    let before: Vec<_> = pool.disks.iter().map(|disk| digest(disk)).collect();
    shell(&pool.root, "for disk in d?; do chmod 0 $(ls $disk/meta/journal-* | tail -1); done");
    let mut command = pool.command("setpriv", "--bounding-set=-dac_override,-dac_read_search");
    run(command.args([REGENFS, "d0", "mnt"])).refuses(1, &["cannot be read", "Permission denied"]);
    assert_eq!(pool.disks.iter().map(|disk| digest(disk)).collect::<Vec<_>>(), before);
    pool.mount("");
    pool.assert_whole(&files);
}

#[test]
fn the_shards_of_a_disk_that_lost_only_its_labels_and_metadata_are_taken_back() {
    let (mut pool, files) = filled(6, "", 9);
    shell(&pool.root, "rm -r d0/label* d0/meta");
    assert_eq!(pool.ctl("rebuild d1").exits(0)["bytes_written"], 0);
    fs::remove_dir_all(&pool.disks[1]).unwrap();
    fs::remove_dir_all(&pool.disks[2]).unwrap();
    pool.mount("");
    files.verify(&pool.mnt);
}

#[test]
fn shards_that_only_an_absent_disk_may_name_are_not_swept() {
    let (mut pool, mut files) = filled(3, "", 1);
    pool.take_away(2);
    pool.mount("");
    files.write(&pool.mnt, "newest", 5 * MIB);
    pool.unmount();
    pool.bring_back(2);
    pool.take_away(0);
    shell(&pool.root, "rm $(ls d1/meta/journal-* | tail -1)");
    let before = pool.shards(1);
    pool.ctl("rebuild d1").exits(3);
    let after = pool.shards(1);
    assert!(before.keys().all(|shard| after.contains_key(shard)));
}
