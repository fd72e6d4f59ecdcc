//! Disks that sleep: an idle pool leaves them alone, and one that is slow to wake stays in the pool.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::Duration;

use rustix::fs::Advice;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// After this long without a commit, a disk may be asleep.
const REST: Duration = Duration::from_secs(7);

/// Serves the image of one disk, which answers nothing while this is stopped.
struct Sleeper {
    point: PathBuf,
    process: Child,
}

impl Sleeper {
    fn for_disk(disk: &Path) -> Sleeper {
        let (point, back) = (disk.with_extension("served"), disk.with_extension("back"));
        [&point, &back].iter().for_each(|folder| fs::create_dir(folder).unwrap());
        let mut bindfs = Command::new("bindfs");
        let process = bindfs
            .args(["-f", "-o", "direct_io"])
            .args([&back, &point])
            // A stopped process in the tests' own group would get SIGHUP if that group lost its shell.
            .process_group(0)
            .spawn()
            .expect("tools/test installs it");
        let entry = format!(" {} ", point.display());
        wait_until("it is mounted", || mounts().contains(&entry));
        symlink(point.join("image"), disk.with_extension("img")).unwrap();
        Sleeper { point, process }
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }
}

impl Drop for Sleeper {
    fn drop(&mut self) {
        _ = Command::new("umount").args(["-l", "-c"]).arg(&self.point).output();
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// Has the kernel write what it holds of the disks, and forget their files' bytes.
fn empty_caches(pool: &Pool) {
    for disk in &pool.disks {
        for file in files_under(disk) {
            rustix::fs::fadvise(File::open(file).unwrap(), 0, None, Advice::DontNeed).unwrap();
        }
        rustix::fs::syncfs(File::open(disk).unwrap()).unwrap();
    }
}

/// A rested pool with one file, all of whose first page is on the first disk.
struct Rested {
    pool: Pool,
    sleepers: Vec<Sleeper>,
    files: Files,
}

impl Rested {
    fn new() -> Rested {
        let mut pool = Pool::blank(4);
        let sleepers = pool.disks.iter().map(|disk| Sleeper::for_disk(disk)).collect();
        pool.devices = pool.disks.iter().map(|disk| Device::new(disk, 64)).collect();
        let mut pool = pool.created("--code miser");
        pool.mount("");
        let mut files = Files::default();
        files.write(&pool.mnt, "file", MIB);
        pool.remount("");
        sleep(REST);
        empty_caches(&pool);
        Rested { pool, sleepers, files }
    }
}

impl Drop for Rested {
    fn drop(&mut self) {
        self.sleepers.iter().for_each(|sleeper| sleeper.signal(Signal::CONT));
        if self.pool.has_daemon() {
            self.pool.kill();
        }
        // Before their images go, and those before the pool's folder.
        self.pool.devices.clear();
        self.sleepers.clear();
    }
}

fn traffic(pool: &Pool) -> u64 {
    pool.devices.iter().map(|device| device.bytes_read() + device.bytes_written()).sum()
}

#[test]
fn listing_searching_and_status_touch_no_disk_and_access_times_ride_on_the_next_commit() {
    let mut pool = Pool::on_devices(&[128; 3], "");
    pool.mount("");
    Files::mixed(&pool.mnt, MIB);
    shell(&pool.mnt, "touch -a -d 2001-01-01 small small/0");
    pool.remount("");
    sleep(REST);
    empty_caches(&pool);
    let before = traffic(&pool);
    for _ in 0..8 {
        assert_eq!(shell(&pool.mnt, "ls -lR >/dev/null; find . -type f | wc -l").trim(), "61");
        assert_eq!(pool.status()["state"], "healthy");
        sleep(Duration::from_secs(1));
    }
    assert_eq!(traffic(&pool), before);

    let is_recent = |pool: &Pool, name: &str| pool.mnt.join(name).metadata().unwrap().atime() > 1 << 30;
    assert!(is_recent(&pool, "small"));
    File::create(pool.mnt.join("new")).unwrap().sync_all().unwrap();
    pool.kill();
    pool.mount("");
    assert!(is_recent(&pool, "small") && is_recent(&pool, "small/0"));
}

#[test]
fn a_label_that_is_damaged_on_a_resting_disk_is_still_mended() {
    let mut pool = Pool::new(3, "");
    pool.mount("");
    sleep(REST);
    let label = pool.disks[1].join("label");
    let good = fs::read(&label).unwrap();
    flip(&label, 30);
    wait_until("the label is mended", || fs::read(&label).unwrap() == good);
}

#[test]
fn a_disk_that_takes_twelve_seconds_to_wake_stays_in_the_pool_and_holds_up_no_read() {
    let Rested { pool, sleepers, files } = &mut Rested::new();
    sleepers[0].signal(Signal::STOP);
    files.verify(&pool.mnt);
    let written = files.try_write(&pool.mnt, "more", 1000).unwrap();
    let syncing = std::thread::spawn(move || written.sync_all());
    sleep(Duration::from_secs(15));
    assert!(!syncing.is_finished());
    assert_eq!(pool.status()["state"], "healthy");
    sleepers[0].signal(Signal::CONT);
    syncing.join().unwrap().unwrap();
    assert_eq!(pool.status()["can_lose"], 2);
    assert!(!pool.log().contains("out of service"));
}

#[test]
fn a_disk_that_hangs_while_the_others_wake_holds_up_no_read_and_is_given_up_in_the_end() {
    let Rested { pool, sleepers, files } = &Rested::new();
    sleepers.iter().for_each(|sleeper| sleeper.signal(Signal::STOP));
    let file = File::open(pool.mnt.join("file")).unwrap();
    let reading = std::thread::spawn(move || {
        let mut page = [0; 4096];
        file.read_exact_at(&mut page, 0).map(|()| page)
    });
    sleep(Duration::from_secs(6));
    assert!(!reading.is_finished());
    sleepers[1..].iter().for_each(|sleeper| sleeper.signal(Signal::CONT));
    assert!(reading.join().unwrap().unwrap() == files.content("file")[..4096]);
    assert!(!pool.log().contains("out of service"), "the read waited until the disk was given up");
    wait_until("the disk is given up", || pool.disk_status(0)["state"] == "failed");
}

#[test]
fn a_mount_waits_for_a_disk_that_wakes_slowly_and_goes_on_without_one_that_hangs() {
    let Rested { pool, sleepers, files } = &mut Rested::new();
    pool.unmount();
    // Each disk is a folder now, whose name must be looked up on it.
    shell(&pool.root, "for disk in d?; do mkdir $disk/in; mv $disk/{label*,meta,shards,tmp} $disk/in; done");
    pool.disks.iter_mut().for_each(|disk| disk.push("in"));
    pool.devices.iter().for_each(Device::unmount);
    pool.devices.iter().for_each(Device::mount);
    sleepers[..2].iter().for_each(|sleeper| sleeper.signal(Signal::STOP));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            sleep(Duration::from_secs(25));
            sleepers[1].signal(Signal::CONT);
        });
        pool.mount("");
    });
    assert_eq!(pool.status()["can_lose"], 1);
    files.verify(&pool.mnt);
}

#[test]
fn a_disk_that_wakes_slowly_is_taken_back_by_online() {
    let Rested { pool, sleepers, files } = &mut Rested::new();
    pool.ctl("offline mnt --disk d0").exits(0);
    pool.devices[0].unmount();
    pool.devices[0].mount();
    sleepers[0].signal(Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            sleep(Duration::from_secs(25));
            sleepers[0].signal(Signal::CONT);
        });
        pool.ctl("online mnt --disk d0").exits(0);
    });
    assert_eq!(pool.status()["can_lose"], 2);
    files.verify(&pool.mnt);
}
