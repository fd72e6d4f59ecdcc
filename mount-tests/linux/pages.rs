//! The kernel's cache and the pool tell a program the same.

#![allow(unsafe_code, reason = "a mapping has no safe wrapper")]

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::process::Command;

use memmap2::MmapMut;

use crate::support::*;

/// A pool that refuses every write, with the file `image`, and its bytes.
fn full_pool() -> (Pool, File, Vec<u8>) {
    let mut pool = Pool::in_memory(&[12; 3], "");
    pool.mount("");
    let old = bytes(1, 171 * 4096);
    fs::write(pool.mnt.join("image"), &old).unwrap();
    let mut filler = File::create(pool.mnt.join("filler")).unwrap();
    for _ in 0..3 {
        assert!((0..20_000).any(|seed| filler.write_all(&bytes(seed, 4096)).is_err()));
        pool.sync();
    }
    let image = File::options().read(true).write(true).open(pool.mnt.join("image")).unwrap();
    (pool, image, old)
}

fn read_at(file: &File, offset: usize, len: usize) -> Vec<u8> {
    let mut read = vec![0; len];
    file.read_exact_at(&mut read, offset as u64).unwrap();
    read
}

#[test]
fn a_reader_that_comes_right_after_a_refused_write_gets_the_old_bytes() {
    let (_pool, image, old) = full_pool();
    let ranges = [(100_001, 500_000), (8192, 65_536), (4096, 70_001), (650_000, 90_000)];
    for (round, (offset, len)) in ranges.into_iter().cycle().take(100).enumerate() {
        // Without its pages, the kernel keeps a partly written one locked.
        if round % 8 >= 4 {
            rustix::fs::fadvise(&image, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
        let error = image.write_all_at(&vec![7; len], offset as u64).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        let end = old.len().min(offset + len);
        assert!(read_at(&image, end - 5000, 5000) == old[end - 5000..end], "round {round}");
        assert!(read_at(&image, 0, old.len()) == old, "round {round}");
    }
}

#[test]
fn stores_to_a_mapping_that_were_refused_do_not_stay_readable() {
    let (_pool, image, old) = full_pool();
    // SAFETY: nobody truncates the file, and the mapping is only stored to.
    let mut pages = unsafe { MmapMut::map_mut(&image) }.unwrap();
    pages[100_000..400_000].fill(7);
    assert_eq!(pages.flush().unwrap_err().kind(), ErrorKind::StorageFull);
    // The kernel may send them in several requests, of which a small one can still fit.
    wait_until("they are undone", || read_at(&image, 250_000, 4096) == old[250_000..][..4096]);
}

/// Runs Python in a process of its own, since closing a file, as any child of ours does, writes its pages back.
fn with_a_mapped_hole(script: &str) {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    let start = "import mmap, os
M = 1 << 20
fd = os.open('sparse', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 8 * M); pages = mmap.mmap(fd, 0)";
    succeed(Command::new("python3").args(["-c", &format!("{start}\n{script}")]).current_dir(&pool.mnt));
}

#[test]
fn a_seek_finds_what_was_stored_to_a_mapping_and_the_holes_around_it() {
    with_a_mapped_hole(
        "pages[4 * M : 5 * M] = b'x' * M
assert os.lseek(fd, 0, os.SEEK_DATA) == 4 * M
pages[M : 2 * M] = b'x' * M
assert os.lseek(fd, 0, os.SEEK_DATA) == M
pages[2 * M : 4 * M] = b'x' * 2 * M
pages[5 * M : 6 * M] = b'x' * M
assert os.lseek(fd, M, os.SEEK_HOLE) == 6 * M
assert os.lseek(fd, 0, os.SEEK_HOLE) == 0",
    );
}

#[test]
fn a_sparse_file_has_blocks_as_soon_as_a_mapping_is_stored_to() {
    with_a_mapped_hole(
        "import ctypes
for _ in range(2):
    assert pages[M] == 0 and os.stat('sparse').st_blocks == 0 and os.listdir() == ['sparse']
    pages[M] = 1
    assert os.stat('sparse').st_blocks > 0
    punch_hole = 3
    assert ctypes.CDLL(None).fallocate(fd, punch_hole, ctypes.c_long(0), ctypes.c_long(8 * M)) == 0",
    );
}
