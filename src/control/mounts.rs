//! The mounts of pools, and taking one out of the kernel's table. Only
//! `refresh` touches a mount itself, which may be dead, busy or closed to us.

use std::io;
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::base::children;
use crate::disk::Location;
use crate::disk::mounts::{MountEntry, mount_table};

/// A mount of a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: Location,
    /// `MAJOR:MINOR`. The next mount of any kind takes it over once this one is gone.
    pub device: String,
    /// The user that the daemon runs as.
    pub owner: u32,
    /// What it shows, from the pool's root. That is a folder for some bind mounts.
    pub root: Location,
    /// Another mount lies over it, so its path leads to that one.
    pub is_covered: bool,
    options: Vec<String>,
}

/// Whether another mount lies on `mount`, or on a folder above it.
fn is_covered(table: &[MountEntry], mount: &MountEntry) -> bool {
    let parent_of =
        |child: &&MountEntry| table.iter().find(|other| other.id == child.parent && other.id != child.id);
    let chain: Vec<&MountEntry> = std::iter::successors(Some(mount), parent_of).take(table.len()).collect();
    // A path begins at the process's root, whatever was mounted on that later.
    let mut others = table.iter().filter(|other| !chain.contains(other) && other.point.path() != "/");
    others.any(|other| other.point.contains(&mount.point) && is_in_the_way(other, &chain))
}

/// `chain` is a mount and the mounts that it lies in, from the inside out.
fn is_in_the_way(other: &MountEntry, chain: &[&MountEntry]) -> bool {
    match chain.iter().position(|link| link.id == other.parent) {
        Some(0) => true,
        // A path meets the mount that is nearer the top first.
        Some(index) => other.point.contains(&chain[index - 1].point),
        None => false,
    }
}

impl Mount {
    /// Every regenfs mount, in the order in which they were made.
    fn all_in(table: &[MountEntry]) -> Vec<Mount> {
        let of_pool = |entry: &MountEntry| {
            Some(Mount {
                point: entry.point.clone(),
                device: entry.device.clone(),
                owner: entry
                    .options
                    .iter()
                    .find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?,
                root: entry.root.clone(),
                is_covered: is_covered(table, entry),
                options: entry.options.clone(),
            })
        };
        table.iter().filter(|entry| entry.kind == "fuse.regenfs").filter_map(of_pool).collect()
    }

    pub fn all() -> Vec<Mount> {
        Mount::all_in(&mount_table())
    }

    /// The regenfs mount at `point`. It is a covered one only if there is no other.
    pub fn at(point: &Location) -> Option<Mount> {
        let there = Mount::all_in(&mount_table()).into_iter().filter(|mount| mount.point == *point);
        there.max_by_key(|mount| !mount.is_covered)
    }

    /// The regenfs mount that `path` is in.
    pub fn holding(path: &Location) -> Option<Mount> {
        let around = Mount::all_in(&mount_table()).into_iter().filter(|mount| mount.point.contains(path));
        around.max_by_key(|mount| (!mount.is_covered, mount.point.path().as_os_str().len()))
    }

    /// Wherever this filesystem is mounted now.
    pub fn places(&self) -> Vec<Mount> {
        Mount::all_in(&mount_table()).into_iter().filter(|mount| mount.device == self.device).collect()
    }

    pub fn is_whole(&self) -> bool {
        self.root.path() == "/"
    }

    /// The path from the pool's root of one in this mount.
    pub fn inner_path(&self, path: &Location) -> Option<Location> {
        let mut inner = self.root.path().to_owned();
        inner.extend(path.path().strip_prefix(self.point.path()).ok()?);
        Some(inner.as_path().into())
    }

    /// Has the kernel ask for the attributes of some files of the pool, by any mount of it that shows them.
    pub fn refresh(&self, inner_paths: &[Location]) {
        let places = Vec::from_iter(self.places().into_iter().filter(|place| !place.is_covered));
        for inner in inner_paths {
            let below = |place: &Mount| {
                Some(place.point.path().join(inner.path().strip_prefix(place.root.path()).ok()?))
            };
            _ = places.iter().filter_map(below).any(|path| path.symlink_metadata().is_ok());
        }
    }

    pub fn has_option(&self, option: &str) -> bool {
        self.options.iter().any(|own| own == option)
    }
}

/// What an unmount does about a mount that is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It fails.
    Plain,
    /// The mount leaves the table, and lives on for those who have files open.
    Lazy,
    /// All its requests fail first.
    Forced,
}

/// Unmounts `point`: directly if we may, else through the FUSE helper.
pub fn detach(point: &Location, manner: Manner) -> io::Result<()> {
    let flags = match manner {
        Manner::Plain => UnmountFlags::empty(),
        Manner::Lazy => UnmountFlags::DETACH,
        Manner::Forced => UnmountFlags::FORCE,
    };
    match rustix::mount::unmount(point.path(), flags) {
        Err(Errno::PERM) if manner == Manner::Forced => {
            return Err(io::Error::other("only root can force that"));
        }
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let path = point.path().to_owned();
    let output = children::apart(move || {
        let run = |helper: &str| {
            Command::new(helper)
                .arg(if manner == Manner::Lazy { "-uz" } else { "-u" })
                .arg("--")
                .arg(&path)
                .env("LC_ALL", "C")
                .output()
        };
        run("fusermount3").or_else(|_| run("fusermount"))
    })?;
    let message = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false if message.contains("busy") => Err(Errno::BUSY.into()),
        false => Err(io::Error::other(message.trim().to_owned())),
    }
}

#[test]
fn a_mount_is_covered_by_one_on_it_or_above_it_and_by_no_other() {
    let table = "\
        1 1 8:1 / / rw - ext4 /dev/a rw\n\
        2 1 0:2 / /srv rw - tmpfs none rw\n\
        3 2 0:3 / /srv/on rw - fuse.regenfs d rw,user_id=0\n\
        4 3 0:4 / /srv/on rw - tmpfs none rw\n\
        5 2 0:5 / /srv/above/pool rw - fuse.regenfs d rw,user_id=0\n\
        6 2 0:6 / /srv/above rw - tmpfs none rw\n\
        7 6 0:7 / /srv/above/pool rw - fuse.regenfs d rw,user_id=0\n\
        8 7 0:8 / /srv/above/pool/inside rw - tmpfs none rw\n\
        9 1 0:9 / /srv/my\\040pool rw - tmpfs none rw\n\
        10 2 0:10 /sub /srv/my\\040pool rw shared:1 - fuse.regenfs d rw,user_id=7\n";
    let entries = table.lines().filter_map(|line| crate::disk::mounts::parse(line.as_bytes()));
    let mounts = Mount::all_in(&entries.collect::<Vec<_>>());
    let covered: Vec<bool> = mounts.iter().map(|mount| mount.is_covered).collect();
    assert_eq!(covered, [true, true, false, false]);
    assert_eq!(
        (mounts[3].point.to_string(), mounts[3].owner, mounts[3].is_whole()),
        ("/srv/my pool".into(), 7, false)
    );
}
