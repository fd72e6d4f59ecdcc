//! Disks with filesystems of their own, which are gone again when a test ends, however it ends.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{mounts, require_root, succeed, wait_until};

/// A filesystem on a loop device.
pub struct Device {
    image: PathBuf,
    point: PathBuf,
}

impl Device {
    pub fn new(point: &Path, megabytes: usize) -> Device {
        let mkfs = "mkfs.ext4 -q -m 0 -b 4096 -T largefile -N 4096 -E lazy_itable_init=0,lazy_journal_init=1,nodiscard";
        Device::made_by(mkfs, point, megabytes)
    }

    pub fn made_by(mkfs: &str, point: &Path, megabytes: usize) -> Device {
        require_root();
        let device = Device { image: point.with_extension("img"), point: point.to_owned() };
        fs::File::create(&device.image).unwrap().set_len(megabytes as u64 * (1 << 20)).unwrap();
        // mkfs.btrfs looks at all loop devices, and fails if another test's goes meanwhile.
        let mut command = Command::new("env");
        command.args(mkfs.split(' ')).arg(&device.image);
        if !(0..2).any(|_| command.output().unwrap().status.success()) {
            succeed(&mut command);
        }
        fs::create_dir_all(point).unwrap();
        device.mount();
        device
    }

    /// The loop device frees itself when it is unmounted.
    pub fn mount(&self) {
        succeed(Command::new("mount").args(["-o", "loop"]).arg(&self.image).arg(&self.point));
    }

    /// Waits until the filesystem is gone. Another test's namespace may have a copy of the mount, and the next
    /// mount would then get the same filesystem, with its cache and as a power cut has left it.
    pub fn unmount(&self) {
        let backing_file = self.in_sysfs().join("loop/backing_file");
        let image = fs::read(&backing_file).unwrap();
        wait_until("the disk can be unmounted", || {
            Command::new("umount").arg(&self.point).output().unwrap().status.success()
        });
        wait_until("the loop device is free", || !fs::read(&backing_file).is_ok_and(|now| now == image));
    }

    fn in_sysfs(&self) -> PathBuf {
        // A filesystem that was shut down may answer nothing.
        let point = format!(" {} ", self.point.display());
        let mounts = mounts();
        let source = mounts.lines().find_map(|line| line.split_once(&point)).unwrap().0;
        Path::new("/sys/block").join(source.trim_start_matches("/dev/"))
    }

    /// One of the block layer's counters.
    fn counter(&self, column: usize) -> u64 {
        let path = self.in_sysfs().join("stat");
        fs::read_to_string(path).unwrap().split_whitespace().nth(column).unwrap().parse().unwrap()
    }

    pub fn bytes_read(&self) -> u64 {
        512 * self.counter(2)
    }

    pub fn bytes_written(&self) -> u64 {
        512 * self.counter(6)
    }

    /// Stops the filesystem without flushing its log: whatever was not synced is gone.
    pub fn cut_power(&self) {
        succeed(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(&self.point));
    }

    /// While it is frozen, every write to it hangs.
    pub fn freeze(&self) {
        succeed(Command::new("fsfreeze").arg("-f").arg(&self.point));
    }

    pub fn thaw(&self) {
        _ = Command::new("fsfreeze").arg("-u").arg(&self.point).output();
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.thaw();
        _ = Command::new("umount").arg("-l").arg(&self.point).output();
    }
}

/// A small filesystem in memory.
pub struct Tmpfs(PathBuf);

impl Tmpfs {
    pub fn new(point: &Path, megabytes: usize) -> Tmpfs {
        require_root();
        fs::create_dir_all(point).unwrap();
        succeed(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", &format!("size={megabytes}m"), "tmpfs"])
                .arg(point),
        );
        Tmpfs(point.to_owned())
    }

    /// Leaves it `count` free inodes.
    pub fn limit_inodes(&self, count: u64) {
        let stats = rustix::fs::statvfs(&self.0).unwrap();
        let options = format!("remount,nr_inodes={}", stats.f_files - stats.f_ffree + count);
        succeed(Command::new("mount").args(["-o", &options]).arg(&self.0));
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("-l").arg(&self.0).output();
    }
}
