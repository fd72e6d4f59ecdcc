//! Compression: what it saves, what it reports, and what it costs a read.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::*;

fn figure(pool: &Pool, name: &str) -> usize {
    pool.sync();
    pool.status()[name].as_u64().unwrap() as usize
}

fn on_disks(pool: &Pool) -> usize {
    pool.disks.iter().map(|disk| size_under(&disk.join("shards")) as usize).sum()
}

fn requires_it(pool: &Pool) -> bool {
    fs::read(pool.disks[0].join("label")).unwrap().windows(11).any(|name| name == b"compression")
}

#[test]
fn convert_brings_old_data_to_the_setting_and_back_and_the_figures_follow() {
    let mut pool = Pool::new(6, "--code rs");
    pool.mount("");
    let mut files = Files::default();
    files.write(&pool.mnt, "old", 20 * MIB + 1);
    pool.ctl("set mnt compression=off").exits(0);
    assert!(!requires_it(&pool) && figure(&pool, "stored_bytes") == files.total());
    pool.ctl("snapshot create mnt kept").exits(0);
    pool.ctl("set mnt compression=zstd:20").refuses(2, &["from 1 to 19"]);
    pool.ctl("set mnt compression=zstd:2").exits(0);
    assert!(requires_it(&pool) && pool.ctl("get mnt").exits(0)["compression"] == "zstd:2");
    for (setting, least, most) in [("zstd:2", 45, 60), ("off", 100, 100)] {
        pool.ctl(&format!("set mnt compression={setting}")).exits(0);
        pool.ctl("convert mnt --same-code").exits(0);
        pool.remount("");
        let stored = figure(&pool, "stored_bytes");
        assert!((least..=most).contains(&(100 * stored / files.total())), "{stored}");
        assert!(figure(&pool, "used_bytes") == files.total() && pool.status()["code"] == "rs");
        assert!((150..160).contains(&(100 * on_disks(&pool) / stored)));
        let by_df: usize = shell(&pool.root, "df -B1 --output=used mnt | tail -1").trim().parse().unwrap();
        assert!(by_df.abs_diff(stored) < MIB, "{by_df} {stored}");
        assert_eq!(pool.ctl("convert mnt --same-code").exits(0)["bytes_rewritten"], 0);
        files.verify(&pool.mnt.join(".snapshots/kept"));
        pool.assert_whole(&files);
    }
}

#[test]
fn a_directory_opts_out_for_all_that_is_made_below_it() {
    let mut pool = Pool::new(3, "--compression zstd");
    pool.mount("");
    shell(&pool.mnt, "mkdir images; setfattr -n user.regenfs.compression -v off images; mkdir images/deep");
    run(&mut pool.command("setfattr", "-n user.regenfs.compression -v of mnt"))
        .refuses(1, &["Invalid argument"]);
    let mut files = Files::default();
    files.write(&pool.mnt, "images/deep/disk", 8 * MIB + 1);
    pool.ctl("convert mnt --same-code").exits(0);
    assert_eq!(figure(&pool, "stored_bytes"), files.total());
    shell(&pool.mnt, "setfattr -n user.regenfs.compression -v on images/deep");
    files.write(&pool.mnt, "images/deep/text", 8 * MIB + 1);
    assert!((11 * MIB..13 * MIB).contains(&figure(&pool, "stored_bytes")));
    pool.assert_whole(&files);
}

#[test]
fn a_full_pool_refuses_the_write_and_keeps_all_that_it_took_whether_or_not_that_shrinks() {
    let mut pool = Pool::in_memory(&[48; 3], SEALED_AND_SHRUNK);
    pool.mount("memory=32M");
    let (mut files, room) = (Files::default(), figure(&pool, "available_bytes"));
    // What does not shrink comes last, when the pool has learnt to expect otherwise.
    let length = |index: usize| MIB + usize::from(index < room / MIB);
    let refusal = (0..200).find_map(|index| {
        let mut with_it = files.clone();
        let written =
            with_it.try_write(&pool.mnt, &index.to_string(), length(index)).map(|_| files = with_it);
        written.err()
    });
    assert_eq!(refusal.unwrap().raw_os_error(), Some(libc::ENOSPC));
    pool.sync();
    assert!(files.total() > room * 5 / 4, "{} of {room}", files.total());
    pool.assert_whole(&files);
    files.0.clone().keys().step_by(2).for_each(|name| files.remove(&pool.mnt, name));
    files.write(&pool.mnt, "more", room / 4);
    pool.assert_whole(&files);
}

#[test]
fn a_cold_read_of_a_page_fetches_at_most_one_frame() {
    let mut pool = Pool::new(6, SEALED_AND_SHRUNK);
    pool.mount("");
    let mut files = Files::default();
    files.write(&pool.mnt, "file", 32 * MIB + 1);
    pool.remount("noatime");
    let (file, content) = (fs::File::open(pool.mnt.join("file")).unwrap(), files.content("file"));
    for at in [7001, 31, 4444, 992, 2015].map(|page| page * 4096) {
        let (mut page, before) = ([0; 4096], pool.disk_bytes("read"));
        file.read_exact_at(&mut page, at as u64).unwrap();
        // A frame of 128 KiB shrinks to a little over half, so two would be more than this.
        let cost = pool.disk_bytes("read") - before;
        assert!(page == content[at..][..4096] && (60 << 10..100 << 10).contains(&cost), "{cost}");
    }
}

#[test]
fn punching_holes_never_takes_room_or_promises_more_than_there_is() {
    const FRAME: usize = 128 << 10;
    let mut pool = Pool::in_memory(&[48; 3], "--compression zstd");
    pool.mount("memory=32M");
    let file = fs::File::create(pool.mnt.join("image")).unwrap();
    let frame = |index: usize| [bytes(index as u64, 8192), vec![0; FRAME - 8192]].concat();
    (0..2000).for_each(|index| file.write_all_at(&frame(index), (index * FRAME) as u64).unwrap());
    let before = figure(&pool, "available_bytes");
    shell(&pool.mnt, "setfattr -n user.regenfs.compression -v off image");
    pool.ctl("pause mnt").exits(0);
    let punch = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
    (0..2000).for_each(|index| {
        rustix::fs::fallocate(&file, punch, (index * FRAME + FRAME / 4) as u64, FRAME as u64 / 4 * 3).unwrap()
    });
    // Only zeros have gone, which took no room.
    assert!(figure(&pool, "available_bytes") < before + MIB);
    pool.ctl("resume mnt").exits(0);
    pool.ctl("compact mnt").exits(0);
    assert!(figure(&pool, "available_bytes").abs_diff(before) < 3 * MIB);
    drop(file);
    pool.remount("");
    assert!(fs::read(pool.mnt.join("image")).unwrap() == (0..2000).flat_map(frame).collect::<Vec<u8>>());
}

/// A mebibyte of words, on which a high level is slow.
fn words() -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let words: Vec<String> = (0..3000).map(|_| format!("{:x} ", rng.u32(..) >> rng.u32(..16))).collect();
    std::iter::repeat_with(|| words[rng.usize(..words.len())].bytes()).flatten().take(MIB).collect()
}

#[test]
fn a_writer_is_held_to_the_pace_of_a_slow_compressor() {
    let mut pool = Pool::new(3, "--compression zstd:19");
    pool.mount("memory=512M");
    let (file, text) = (fs::File::create(pool.mnt.join("file")).unwrap(), words());
    // The buffers hold 160 MiB. Until it has been timed, this level is trusted with 4.
    (0..12).for_each(|index| file.write_all_at(&text, (index * MIB) as u64).unwrap());
    assert!(on_disks(&pool) > MIB / 2, "nothing had been compressed when the last write was taken");
    drop(file);
    pool.remount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == text.repeat(12));
}

#[test]
fn the_cap_on_memory_holds_when_data_stops_shrinking() {
    let mut pool = Pool::new(2, "--compression zstd:1");
    pool.mount("memory=128M");
    let (file, noise) = (fs::File::create(pool.mnt.join("file")).unwrap(), bytes(2, MIB));
    for index in 0..800 {
        file.write_all_at(if index / 100 % 2 == 0 { &[0; MIB] } else { &noise }, (index * MIB) as u64)
            .unwrap();
    }
    pool.sync();
    let longest = shards_on(&pool.disks[0]).iter().map(|shard| shard.metadata().unwrap().len()).max();
    assert!(longest <= Some((8 * MIB / 4096 * 4100) as u64), "{longest:?}");
    assert!(pool.daemon_figure("status", "VmHWM") < 150 << 10);
}

#[test]
fn threads_that_share_a_heap_hold_no_memory_for_requests_that_never_come() {
    let kib = Pool::new(2, "").script(
        "MALLOC_ARENA_MAX=2 regenfs -f d0 mnt &
        for _ in $(seq 600); do mountpoint -q mnt && break; sleep 0.1; done
        touch mnt/{1..100}
        awk '/RssAnon/ { print $2 }' /proc/$!/status
        regenctl unmount mnt >&2
        wait",
    );
    assert!(kib.trim().parse::<u64>().unwrap() < 16 << 10, "{kib}");
}
