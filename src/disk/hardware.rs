//! Which drives a directory lies on, through partitions, LUKS, LVM and RAID.
//!
//! It reads only what the kernel and udev remember, so no drive is woken.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Location;
use super::mounts::MountEntry;
use crate::base::{sys, text};

/// Of devices on devices.
const MAX_DEPTH: usize = 16;
const MAX_DRIVES: usize = 32;
const MAX_WORDS: usize = 80;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DriveName {
    /// Such as `/dev/sdc`. After a boot it may be another drive's.
    pub device: String,
    pub model: Option<String>,
    pub serial: Option<String>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Hardware {
    pub filesystem_uuid: Option<String>,
    pub drives: Vec<DriveName>,
}

/// A drive's own words, as plain text.
pub fn words(bytes: &[u8]) -> Option<String> {
    let bytes: Vec<u8> = bytes.iter().copied().filter(|&byte| byte != 0).take(MAX_WORDS).collect();
    let text = text::plain(bytes.trim_ascii());
    if text.is_empty() { None } else { Some(text) }
}

impl DriveName {
    pub fn is_same_as(&self, other: &DriveName) -> bool {
        match (&self.serial, &other.serial) {
            (Some(own), Some(its)) => own == its,
            _ => self.device == other.device,
        }
    }
}

impl std::fmt::Display for DriveName {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.model.iter().try_for_each(|model| write!(f, "{model}, "))?;
        self.serial.iter().try_for_each(|serial| write!(f, "serial {serial}, "))?;
        write!(f, "last seen as {}", self.device)
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// Has /sys, /dev and /run below it.
struct Machine<'a>(&'a Path);

impl Machine<'_> {
    /// The folder of the block device that `mount` names. Only btrfs and the like have a number of their own.
    fn block_of(&self, mount: &MountEntry) -> Option<PathBuf> {
        let by_source = || {
            let node = self.0.join("dev").join(mount.source.path().strip_prefix("/dev").ok()?);
            self.0.join("sys/class/block").join(node.canonicalize().ok()?.file_name()?).canonicalize().ok()
        };
        self.0.join("sys/dev/block").join(&mount.device).canonicalize().ok().or_else(by_source)
    }

    fn collect_drives(block: &Path, depth: usize, drives: &mut BTreeSet<PathBuf>) {
        let is_partition = block.join("partition").exists();
        let whole = if is_partition { block.parent().unwrap_or(block) } else { block };
        let below = entries(&whole.join("slaves"));
        if below.is_empty() || depth == MAX_DEPTH {
            drives.insert(whole.to_owned());
            return;
        }
        for lower in below.iter().filter_map(|link| link.canonicalize().ok()) {
            Machine::collect_drives(&lower, depth + 1, drives);
        }
    }

    fn property(&self, block: &Path, key: &str) -> Option<String> {
        let number = fs::read_to_string(block.join("dev")).ok()?;
        let record = fs::read(self.0.join(format!("run/udev/data/b{}", number.trim()))).ok()?;
        let start = format!("E:{key}=");
        words(record.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(start.as_bytes()))?)
    }

    fn name(&self, drive: &Path) -> DriveName {
        let file = |name: &str| words(&fs::read(drive.join(name)).ok()?);
        // The kernel cuts an ATA drive's model to 16 characters.
        let model = self.property(drive, "ID_MODEL").map(|model| model.replace('_', " "));
        let of_scsi = || words(fs::read(drive.join("device/vpd_pg80")).ok()?.get(4..)?);
        DriveName {
            device: format!("/dev/{}", text::path(drive.file_name().unwrap_or_default().as_ref())),
            model: model.or_else(|| file("device/model")).or_else(|| file("device/name")),
            serial: self
                .property(drive, "ID_SERIAL_SHORT")
                .or_else(|| file("device/serial"))
                .or_else(|| file("serial"))
                .or_else(of_scsi),
        }
    }

    fn under(&self, mount: &MountEntry) -> Hardware {
        let Some(block) = self.block_of(mount) else { return Hardware::default() };
        let name = block.file_name().unwrap_or_default();
        let btrfs = entries(&self.0.join("sys/fs/btrfs"));
        let btrfs = btrfs.iter().find(|filesystem| filesystem.join("devices").join(name).exists());
        let mut drives = BTreeSet::new();
        let siblings = btrfs.into_iter().flat_map(|filesystem| entries(&filesystem.join("devices")));
        for member in siblings.filter_map(|link| link.canonicalize().ok()).chain([block.clone()]) {
            Machine::collect_drives(&member, 0, &mut drives);
        }
        let of_btrfs = btrfs.and_then(|filesystem| words(filesystem.file_name()?.as_encoded_bytes()));
        Hardware {
            filesystem_uuid: of_btrfs.or_else(|| self.property(&block, "ID_FS_UUID")),
            drives: drives.iter().take(MAX_DRIVES).map(|drive| self.name(drive)).collect(),
        }
    }
}

fn uuid_by_the_kernel(point: &Location) -> Option<String> {
    let uuid = sys::filesystem_uuid(fs::File::open(point.path()).ok()?).filter(|&uuid| uuid != 0)?;
    let digits = format!("{uuid:032x}");
    Some([0..8, 8..12, 12..16, 16..20, 20..32].map(|range| &digits[range]).join("-"))
}

/// For a directory of this machine, which need not exist yet.
pub fn under(location: &Location, table: &[MountEntry]) -> Hardware {
    let around = table.iter().filter(|mount| !location.is_url() && mount.point.contains(location));
    let Some(mount) = around.max_by_key(|mount| mount.point.as_bytes().len()) else {
        return Hardware::default();
    };
    let mut found = Machine(Path::new("/")).under(mount);
    if !found.drives.is_empty() {
        // udev may not have looked since the filesystem was made.
        found.filesystem_uuid = uuid_by_the_kernel(&mount.point).or(found.filesystem_uuid);
    }
    found
}

#[test]
fn drives_are_found_through_partitions_luks_lvm_and_btrfs() {
    let root = tempfile::tempdir().unwrap();
    let script = r"mkdir -p sys/devices/{sda/{sda1,sda2,device},sdb/device,nvme0n1/device,dm-0/slaves,dm-1/slaves} \
            sys/{dev,class}/block sys/fs/btrfs/b-uuid/devices run/udev/data dev/mapper
        cd sys/devices; touch sda/sda{1,2}/partition; echo 8:0 >sda/dev; echo 253:1 >dm-1/dev
        echo 'WDC WD40EFRX-68N' >sda/device/model; echo 'ST8000  ' >sdb/device/model; printf '\0\200\0\10  ZA\0331 ' >sdb/device/vpd_pg80
        echo Fast >nvme0n1/device/model; echo ' S4E' >nvme0n1/device/serial
        ln -s $PWD/sda/sda1 dm-0/slaves; ln -s $PWD/dm-0 $PWD/sdb dm-1/slaves; ln -s $PWD/dm-1 ../dev/block/253:1
        ln -s $PWD/sda/sda2 ../class/block; ln -s $PWD/sda/sda2 $PWD/nvme0n1 ../fs/btrfs/b-uuid/devices
        cd ../..; touch dev/sda2; ln -s ../sda2 dev/mapper/alias
        printf 'E:ID_MODEL=WDC_WD40EFRX-68N32N0\nE:ID_SERIAL_SHORT=WD-1\n' >run/udev/data/b8:0; echo E:ID_FS_UUID=e-uuid >run/udev/data/b253:1";
    let made = std::process::Command::new("bash").args(["-ec", script]).current_dir(&root).status();
    assert!(made.unwrap().success());
    let look = |line: &str| {
        let found = Machine(root.path()).under(&super::mounts::parse(line.as_bytes()).unwrap());
        (found.filesystem_uuid, Vec::from_iter(found.drives.iter().map(DriveName::to_string)).join("; "))
    };
    let sda = "WDC WD40EFRX-68N32N0, serial WD-1, last seen as /dev/sda";
    assert_eq!(
        look("2 1 253:1 / /a rw - ext4 /dev/mapper/lv rw"),
        (Some("e-uuid".into()), format!(r"{sda}; ST8000, serial ZA\x1b1, last seen as /dev/sdb"))
    );
    assert_eq!(
        look("2 1 0:31 / /a rw - btrfs /dev/mapper/alias rw"),
        (Some("b-uuid".into()), format!("Fast, serial S4E, last seen as /dev/nvme0n1; {sda}"))
    );
    assert_eq!(look("2 1 0:32 / /a rw - tmpfs none rw"), (None, String::new()));
}
