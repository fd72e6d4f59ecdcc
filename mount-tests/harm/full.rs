//! What `df` shows can be written, what was admitted can be rebuilt and deleted, and a pool at rest is silent.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::space::{df, fill};
use crate::support::*;

/// Empty files with names of `width` bytes in `a`, under the snapshot `s`.
fn with_names(sizes: &[usize], flags: &str, count: usize, width: usize) -> Pool {
    let mut pool = Pool::in_memory(sizes, flags);
    pool.mount("");
    pool.script("mkdir mnt/a mnt/b");
    (0..count).for_each(|index| _ = File::create(pool.mnt.join(format!("a/{index:0width$}"))).unwrap());
    pool
}

#[track_caller]
fn assert_takes_what_df_shows(pool: &Pool, name: &str, least: usize) {
    let shown = df(pool).1;
    assert!(shown >= least, "df shows only {shown}");
    Files::default().try_write(&pool.mnt, name, shown).and_then(|file| file.sync_all()).unwrap();
}

#[test]
fn a_full_pool_under_a_snapshot_has_all_renamed_and_changed_and_is_then_rebuilt_and_emptied() {
    let mut pool = with_names(&[24; 3], "", 4000, 255);
    pool.ctl("snapshot create mnt s").exits(0);
    fill(&pool, "filler");
    pool.script(
        "mv mnt/a/* mnt/b; chmod -R g+w mnt; for _ in {1..600}; do touch mnt/filler; sync mnt/filler; done",
    );
    pool.unmount();
    pool.wipe(2);
    assert_eq!(pool.ctl("rebuild d0").exits(0)["state"], "healthy");
    pool.mount("");
    pool.script("rm -r mnt/b mnt/filler; regenctl snapshot delete mnt s");
    wait_until("a small checkpoint has replaced the large one", || df(&pool).1 >= 40 * MIB);
    assert_takes_what_df_shows(&pool, "again", 40 * MIB);
}

#[test]
fn a_snapshot_takes_nothing_of_the_spare_space() {
    let pool = with_names(&[24; 6], "--data 3 --parity 2 --spare-space 1", 8000, 25);
    fill(&pool, "filler");
    pool.ctl("snapshot create mnt s").refuses(1, &["too full", "delete files"]);
    pool.script("truncate -s -16M mnt/filler; regenctl snapshot create mnt s");
    fill(&pool, "more");
    pool.script("chmod -R g+w mnt");
    assert_eq!(pool.status()["spare_space_short_bytes"], 0);
    pool.script("umount -l d0");
    pool.wait_for_state("degraded");
    assert_eq!(pool.ctl("rebuild mnt").exits(0)["state"], "healthy");
}

#[test]
fn a_compressed_pool_takes_what_df_shows_with_any_memory() {
    let mut pool = Pool::in_memory(&[64; 3], "--compression zstd");
    pool.mount("memory=1G");
    let image: Vec<u8> = (0..12).flat_map(|seed| [bytes(seed, 450_000), vec![0; 2 * MIB]].concat()).collect();
    fs::write(pool.mnt.join("image"), image).unwrap();
    let mut files = Files::default();
    let count =
        (0..2000).take_while(|index| files.try_write(&pool.mnt, &index.to_string(), 160_000).is_ok()).count();
    for (round, memory) in ["memory=32M", "memory=1G"].into_iter().enumerate() {
        pool.remount(memory);
        pool.script(&format!("fallocate -p -o {}00000 -l 3M mnt/image", 1 + 90 * round));
        (round..count).step_by(4).for_each(|index| files.remove(&pool.mnt, &index.to_string()));
        assert_takes_what_df_shows(&pool, &format!("new{round}"), 15 * MIB);
    }
    pool.ctl("compact mnt").exits(0);
}

/// Each of them compacts, and the others wait for their turn meanwhile.
#[test]
fn writers_that_all_lack_room_do_not_make_each_other_read_in_vain() {
    const PIECE: usize = 256 << 10;
    let mut pool = Pool::in_memory(&[32; 3], "--compression zstd");
    pool.mount("");
    let pieces = df(&pool).1 * 2 / 5 / PIECE;
    // It shrinks to about half.
    let piece = |seed: u64| Vec::from_iter(bytes(seed, PIECE).into_iter().map(|byte| byte | 0xF0));
    let overwrite = |number: u64| {
        let (mut rng, file) =
            (fastrand::Rng::with_seed(number), File::create(pool.mnt.join(number.to_string())).unwrap());
        let mut seeds = vec![0; pieces];
        for round in 0..3 * pieces {
            let index = if round < pieces { round } else { rng.usize(..pieces) };
            seeds[index] = rng.u64(..);
            file.write_all_at(&piece(seeds[index]), (index * PIECE) as u64).unwrap();
            if round % 4 == 0 {
                file.sync_data().unwrap();
                let [read, written] = ["read", "write"].map(|kind| pool.disk_bytes(kind));
                assert!(read < written, "{read} bytes were read, and {written} written");
            }
        }
        seeds
    };
    let seeds = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|number| scope.spawn(move || overwrite(number))).map(|writer| writer.join().unwrap())
    });
    assert!(pool.disk_bytes("read") > 20 * MIB as u64, "little was compacted");
    pool.assert_whole(&Files::default());
    for (number, seeds) in seeds.into_iter().enumerate() {
        assert!(
            fs::read(pool.mnt.join(number.to_string())).unwrap()
                == Vec::from_iter(seeds.into_iter().flat_map(piece))
        );
    }
}

#[test]
fn files_that_shrink_and_end_in_odd_bytes_leave_nothing_to_compact() {
    let mut pool = Pool::new(6, "--compression zstd");
    pool.mount("");
    (0..200)
        .for_each(|index| fs::write(pool.mnt.join(index.to_string()), "no change\n".repeat(26_220)).unwrap());
    pool.ctl("compact mnt").exits(0);
    assert_eq!(pool.status()["reclaimable_bytes"], 0);
    assert_eq!(pool.ctl("compact mnt").exits(0)["bytes_rewritten"], 0);
}

#[test]
fn a_file_that_was_only_open_at_a_snapshot_goes_with_the_last_that_shows_it() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    Files::default().write(&pool.mnt, "log", 4 * MIB);
    pool.script("regenctl snapshot create mnt first");
    let open = File::open(pool.mnt.join("log")).unwrap();
    pool.script("rm mnt/log; regenctl snapshot create mnt second");
    assert_eq!(pool.status()["deleted_open_bytes"], 4 * MIB);
    drop(open);
    let frees = || pool.ctl("snapshot list mnt --sizes").exits(0)["snapshots"][0]["frees_bytes"].clone();
    wait_until("only the first has it", || frees() == 4 * MIB);
    pool.ctl("snapshot delete mnt first").exits(0);
    assert_eq!(pool.status()["used_bytes"], 0);
    pool.kill();
    pool.mount("");
    assert_eq!(pool.status()["used_bytes"], 0);
}
