//! How many requests and bytes everyday work sends to the disks.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::*;

const PAGE: usize = 4096;

/// The requests and the bytes that `work` reads from the disks, on a fresh mount.
fn reads_of(pool: &mut Pool, work: impl FnOnce(&Pool)) -> (usize, usize) {
    pool.remount("noatime");
    work(pool);
    let status = pool.status();
    let sum = |field: &str| {
        status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|disk| disk["io"]["read"][field].as_u64().unwrap() as usize)
            .sum()
    };
    (sum("requests"), sum("bytes"))
}

#[test]
fn small_files_that_are_read_in_order_take_few_requests_and_those_read_at_random_no_more_bytes() {
    const COUNT: usize = 3000;
    const LEN: usize = 20_000;
    let mut pool = Pool::new(6, "");
    pool.mount("");
    (0..COUNT)
        .for_each(|index| fs::write(pool.mnt.join(index.to_string()), bytes(index as u64, LEN)).unwrap());
    pool.ctl("compact mnt").exits(0);
    let read = |pool: &Pool, index: usize| {
        assert!(fs::read(pool.mnt.join(index.to_string())).unwrap() == bytes(index as u64, LEN));
    };
    let (requests, read_bytes) = reads_of(&mut pool, |pool| (0..COUNT).for_each(|index| read(pool, index)));
    assert!(requests < COUNT / 10 && read_bytes < COUNT * LEN * 5 / 4, "{requests} {read_bytes}");
    let mut rng = fastrand::Rng::with_seed(1);
    let (_, read_bytes) = reads_of(&mut pool, |pool| (0..200).for_each(|_| read(pool, rng.usize(..COUNT))));
    assert!(read_bytes < 200 * LEN * 2, "{read_bytes}");
}

#[test]
fn an_overwritten_file_is_read_in_long_requests_and_after_compact_as_a_fresh_one_is() {
    const SIZE: usize = 96 * MIB;
    let mut pool = Pool::new(6, "");
    pool.mount("");
    let mut content = bytes(1, SIZE);
    fs::write(pool.mnt.join("image"), &content).unwrap();
    let expect = |content: &[u8], pool: &Pool| assert!(fs::read(pool.mnt.join("image")).unwrap() == content);
    let fresh = reads_of(&mut pool, |pool| expect(&content, pool));
    assert!(fresh.1 < SIZE * 5 / 4, "{fresh:?}");

    let file = File::options().write(true).open(pool.mnt.join("image")).unwrap();
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..SIZE / PAGE / 5 {
        let at = rng.usize(..SIZE / PAGE) * PAGE;
        rng.fill(&mut content[at..][..PAGE]);
        file.write_all_at(&content[at..][..PAGE], at as u64).unwrap();
    }
    drop(file);
    let overwritten = reads_of(&mut pool, |pool| expect(&content, pool));
    assert!(overwritten.0 < SIZE / PAGE / 20 && overwritten.1 < SIZE * 3 / 2, "{overwritten:?}");

    pool.ctl("compact mnt").exits(0);
    assert_eq!(pool.status()["reclaimable_bytes"], 0);
    let compacted = reads_of(&mut pool, |pool| expect(&content, pool));
    assert!(compacted.0 <= 2 * fresh.0 && compacted.1 < SIZE * 5 / 4, "{compacted:?} {fresh:?}");
}
