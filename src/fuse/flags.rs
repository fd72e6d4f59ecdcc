//! The mount options that the kernel acts on.

use std::io;

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

use crate::control::Mount;
use crate::disk::Location;
use crate::fs::{Atime, Habits};

/// Who is let in, besides the user who mounts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Admission {
    #[default]
    Nobody,
    Root,
    Everybody,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub read_only: bool,
    pub admission: Admission,
    pub suid: bool,
    pub dev: bool,
    pub noexec: bool,
    pub nosymfollow: bool,
    pub habits: Habits,
}

impl Flags {
    /// As far as the mount table tells.
    pub fn of(mount: &Mount) -> Flags {
        let has = |option: &str| mount.has_option(option);
        let atime = match (has("noatime"), has("relatime")) {
            (true, _) => Atime::Never,
            (false, true) => Atime::Relative,
            (false, false) => Atime::Always,
        };
        Flags {
            read_only: has("ro"),
            admission: if has("allow_other") { Admission::Everybody } else { Admission::Nobody },
            suid: !has("nosuid"),
            dev: !has("nodev"),
            noexec: has("noexec"),
            nosymfollow: has("nosymfollow"),
            habits: Habits {
                atime,
                nodiratime: has("nodiratime"),
                sync: has("sync"),
                dirsync: has("dirsync"),
            },
        }
    }

    pub(super) fn acl(&self) -> SessionACL {
        match self.admission {
            Admission::Nobody => SessionACL::Owner,
            Admission::Root => SessionACL::RootAndOwner,
            Admission::Everybody => SessionACL::All,
        }
    }

    /// Those that a mount can be made with.
    pub(super) fn options(&self) -> impl Iterator<Item = MountOption> {
        let optional = [
            (self.read_only, MountOption::RO),
            (self.habits.atime == Atime::Never, MountOption::NoAtime),
            (self.suid, MountOption::Suid),
            (self.dev, MountOption::Dev),
            (self.noexec, MountOption::NoExec),
            (self.habits.sync, MountOption::Sync),
            (self.habits.dirsync, MountOption::DirSync),
        ];
        optional.into_iter().filter(|option| option.0).map(|option| option.1)
    }

    fn bits(&self) -> MountFlags {
        let optional = [
            (self.read_only, MountFlags::RDONLY),
            (self.habits.atime == Atime::Always, MountFlags::STRICTATIME),
            (self.habits.atime == Atime::Relative, MountFlags::RELATIME),
            (self.habits.atime == Atime::Never, MountFlags::NOATIME),
            (self.habits.nodiratime, MountFlags::NODIRATIME),
            (!self.suid, MountFlags::NOSUID),
            (!self.dev, MountFlags::NODEV),
            (self.noexec, MountFlags::NOEXEC),
            (self.nosymfollow, MountFlags::NOSYMFOLLOW),
            (self.habits.sync, MountFlags::SYNCHRONOUS),
        ];
        optional.into_iter().filter(|flag| flag.0).map(|flag| flag.1).collect()
    }

    /// Adds those that [`Flags::options`] cannot give. Only root may. The daemon is not asked.
    pub(super) fn complete(&self, point: &Location) -> io::Result<()> {
        if self.habits.atime == Atime::Always || self.habits.nodiratime || self.nosymfollow {
            rustix::mount::mount_remount(point.path(), self.bits() | MountFlags::BIND, "")?;
        }
        Ok(())
    }

    /// Gives them to a mount in place of those that it has.
    pub fn apply_to(&self, point: &Location) -> io::Result<()> {
        Ok(rustix::mount::mount_remount(point.path(), self.bits(), "")?)
    }
}
