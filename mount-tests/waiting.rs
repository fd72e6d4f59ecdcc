//! Nothing waits for what it does not need.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::support::*;

fn checkpoints(pool: &Pool, index: usize) -> Vec<(PathBuf, u64)> {
    let files = files_under(&pool.disks[index].join("meta")).into_iter();
    let parts = files.filter(|file| file.to_str().unwrap().contains("checkpoint-"));
    parts.map(|file| (file.clone(), file.metadata().unwrap().ino())).collect()
}

#[test]
fn fsyncs_and_writes_that_wait_for_stalled_disks_leave_the_mount_answering() {
    let mut pool = Pool::on_devices(&[256; 3], "");
    pool.mount("memory=32M");
    let files: Vec<File> =
        (0..80).map(|index| File::create(pool.mnt.join(index.to_string())).unwrap()).collect();
    pool.sync();
    // With all disks hanging, none is given up for a minute.
    pool.devices.iter().for_each(Device::freeze);
    let start = |(index, mut file): (usize, File)| {
        std::thread::spawn(move || {
            // Half of them fill the write buffers, and then wait for memory.
            let pieces = if index % 2 == 0 { 1 } else { 16 };
            (0..pieces).for_each(|_| file.write_all(&[index as u8; 64 << 10]).unwrap());
            file.sync_all().unwrap();
        })
    };
    let writers: Vec<_> = files.into_iter().enumerate().map(start).collect();
    wait_until("the buffers are full", || crate::space::df(&pool).0 > 8 * MIB);
    for round in 0..200 {
        assert!(crate::space::df(&pool).1 > 0 && !pool.mnt.join(format!("absent{round}")).exists());
    }
    assert!(
        writers.iter().all(|writer| !writer.is_finished()),
        "the mount answered only when they had given up"
    );
    pool.devices.iter().for_each(Device::thaw);
    writers.into_iter().for_each(|writer| writer.join().unwrap());
    assert!(fs::read(pool.mnt.join("79")).unwrap() == [79; MIB]);
}

#[test]
fn a_returning_or_a_new_disk_gets_a_checkpoint_and_the_others_do_not() {
    let mut pool = Pool::new(6, "");
    pool.take_away(0);
    pool.mount("");
    let files = Files::mixed(&pool.mnt, MIB);
    pool.sync();
    let before = [checkpoints(&pool, 1), checkpoints(&pool, 5)];
    pool.bring_back(0);
    pool.wait_for_state("healthy");
    pool.ctl("add mnt --disk d6").exits(0);
    assert_eq!([checkpoints(&pool, 1), checkpoints(&pool, 5)], before);
    pool.unmount();
    pool.take_away(1);
    pool.take_away(5);
    pool.mount("");
    files.verify(&pool.mnt);
}

#[test]
fn a_rebuild_does_not_wait_for_the_destination_of_an_extraction() {
    let mut pool = Pool::new(3, "");
    pool.devices.push(Device::new(&pool.root.join("rescue"), 64));
    pool.mount("");
    Files::default().write(&pool.mnt, "large", 40 * MIB);
    pool.ctl("extract mnt --to rescue/out --rate 16M --no-wait").exits(0);
    pool.devices[0].freeze();
    let waits = format!("cat /proc/{}/task/*/stat 2>/dev/null || true", pool.pid());
    wait_until("the extraction hangs", || shell(&pool.root, &waits).contains("(extract) D"));
    pool.wipe(0);
    let rebuilt = run(pool.command("timeout", "60").args([REGENCTL, "rebuild", "mnt"]));
    let cancelled = run(pool.command("timeout", "60").args([REGENCTL, "cancel", "mnt"]));
    pool.devices[0].thaw();
    assert_eq!((rebuilt.code, cancelled.code), (0, 0));
}
