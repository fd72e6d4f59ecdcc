//! What is written can be read back.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::filled;
use crate::support::*;

/// Commits `ops` after the last record of a closed pool, as docs/format.md says.
fn append_record(disk: &Path, ops: &[u8]) {
    let path = files_under(&disk.join("meta")).into_iter().next_back().unwrap();
    let (journal, label) = (fs::read(&path).unwrap(), fs::read(disk.join("label")).unwrap());
    let last = (0..journal.len()).step_by(4096).rfind(|&at| journal[at..].starts_with(b"regenfsJ")).unwrap();
    // A small epoch number, a nonce, and a small sequence number.
    let nonce_len = match journal[last + 17] {
        252 => 5,
        251 => 3,
        _ => 1,
    };
    let previous = &journal[last + 16..][..nonce_len + 2];
    let position = [&previous[..nonce_len + 1], &[previous[nonce_len + 1] + 1]].concat();
    let payload = [&position[..], previous, &[0], ops].concat();
    let (offset, name) = (last as u64 + 4096, path.strip_prefix(disk).unwrap().to_str().unwrap());
    let salt = crc_fast::crc32_iscsi(&[&label[26..42], name.as_bytes(), &offset.to_le_bytes()].concat());
    let covered = [&(payload.len() as u32).to_le_bytes()[..], &payload].concat();
    let frame =
        [&b"regenfsJ"[..], &(crc_fast::crc32_iscsi(&covered) ^ salt).to_le_bytes(), &covered].concat();
    File::options().write(true).open(&path).unwrap().write_all_at(&frame, offset).unwrap();
}

#[test]
fn an_op_of_over_16_mib_as_the_first_release_could_write_is_read() {
    let (mut pool, files) = filled(3, "", 1);
    // A `Relocate` into an `rs` 2+1 segment, of ranges that nothing uses any more.
    let target = [15, 0, 2, 1, 2, 0, 9, 64, 32, 1, 3, 1, 2, 3, 0, 0, 0, 0];
    let moves = 1_300_000u32;
    let one = [&[253][..], &(1u64 << 60).to_le_bytes(), &[251, 0, 1, 1, 0]].concat();
    let op = [&target[..], &[252], &moves.to_le_bytes(), &one.repeat(moves as usize)].concat();
    assert!(op.len() > 16 * MIB);
    pool.disks.iter().for_each(|disk| append_record(disk, &[&op[..], &[1, 251, 0, 16]].concat()));
    pool.mount("");
    // The `NextIno` after it shows that the record was applied.
    assert_eq!(shell(&pool.mnt, "touch new; stat -c %i new"), "4096\n");
    pool.assert_whole(&files);
}

#[test]
fn extract_gives_the_last_tree_before_a_malformed_commit() {
    let (pool, files) = filled(3, "", 1);
    // An `Unlink` that applies, and then an op that does not exist.
    pool.disks.iter().for_each(|disk| append_record(disk, b"\x07\x01\x05large\x63"));
    pool.regenfs("d0 mnt").refuses(1, &["malformed", "regenctl extract"]);
    assert_eq!(pool.ctl("extract d0 --to out").exits(4)["rolled_back"], true);
    files.verify(&pool.root.join("out"));
}

#[test]
fn a_much_split_segment_is_compacted_in_steps_that_survive_a_crash() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let mut content = bytes(1, scaled(40_000, 850_000) * 32);
    fs::write(pool.mnt.join("table"), &content).unwrap();
    pool.sync();
    let file = File::options().write(true).open(pool.mnt.join("table")).unwrap();
    for at in (0..content.len()).step_by(32) {
        file.write_all_at(&[7; 17], at as u64).unwrap();
        content[at..][..17].fill(7);
    }
    drop(file);
    pool.sync();
    wait_until("it is compacted", || pool.status()["reclaimable_bytes"] == 0);
    pool.sync();
    pool.kill();
    pool.mount("");
    assert!(fs::read(pool.mnt.join("table")).unwrap() == content);
}

#[test]
fn an_encrypted_mirror_of_large_disks_opens_after_data_has_stopped_shrinking() {
    let mut pool = Pool::in_memory(&[300 << 10; 2], SEALED_AND_SHRUNK);
    pool.mount("memory=2G");
    shell(&pool.mnt, "head -c 99M <(yes a line of a log) >log; sync .");
    let mut files = Files::default();
    files.write(&pool.mnt, "film", 160 * MIB);
    pool.ctl("compact mnt").exits(0);
    let longest = shards_on(&pool.disks[0]).iter().map(|shard| shard.metadata().unwrap().len()).max();
    assert!(longest <= Some((128 * MIB / 4096 * 4100) as u64));
    pool.assert_whole(&files);
}
