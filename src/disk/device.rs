//! Which directories draw on the same free space.
//!
//! `st_dev` does not tell: each btrfs subvolume and each ZFS dataset has its own. The mount table
//! has one number for a whole btrfs filesystem, and a dataset's name begins with that of its pool.

use std::fs::File;
use std::os::fd::AsRawFd;

use super::descriptors::patiently;
use crate::base::wire;

/// Equal for directories that share their free space, if the mount table can be read.
pub fn of(directory: &File) -> Option<u64> {
    let info =
        patiently(|| std::fs::read_to_string(format!("/proc/self/fdinfo/{}", directory.as_raw_fd()))).ok()?;
    let mount = info.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim();
    in_table(&String::from_utf8_lossy(&patiently(|| std::fs::read("/proc/self/mountinfo")).ok()?), mount)
}

fn in_table(table: &str, mount: &str) -> Option<u64> {
    let line = table.lines().find(|line| line.split(' ').next() == Some(mount))?;
    let (place, filesystem) = line.split_once(" - ")?;
    let mut filesystem = filesystem.split(' ');
    if let ("zfs" | "fuse.zfs", dataset) = (filesystem.next()?, filesystem.next()?) {
        return Some(1 << 62 | u64::from(wire::checksum(dataset.split('/').next()?.as_bytes())));
    }
    let (major, minor) = place.split(' ').nth(2)?.split_once(':')?;
    Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
}

#[cfg(test)]
mod tests {
    #[test]
    fn subvolumes_and_datasets_are_one_device_with_their_siblings_only() {
        let table = "\
            20 1 0:31 /a /disks/a rw shared:1 - btrfs /dev/sda rw,subvol=/a\n\
            21 1 0:31 /b /disks/b rw - btrfs /dev/sda rw,subvol=/b\n\
            22 1 0:40 / /tank/a rw - zfs tank/a rw\n\
            23 1 0:41 / /tank/b/c rw - zfs tank/b/c rw\n\
            24 1 0:42 / /tanker rw - zfs tanker rw\n\
            2 1 8:17 / /disks/c rw - ext4 /dev/sdb1 rw\n";
        let devices = ["20", "21", "22", "23", "24", "2"].map(|mount| super::in_table(table, mount).unwrap());
        let first_like = devices.map(|own| devices.iter().position(|&other| other == own).unwrap());
        assert_eq!(first_like, [0, 0, 2, 2, 4, 5]);
        assert_eq!(super::in_table(table, "9"), None);
    }
}
