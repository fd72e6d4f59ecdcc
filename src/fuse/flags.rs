//! The mount options that the kernel acts on.

use std::io;

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

use crate::control::Mount;
use crate::disk::Location;
use crate::fs::{Atime, FsOptions};

/// Who is let in, besides the user who mounts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    #[default]
    Nobody,
    Root,
    Everybody,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub read_only: bool,
    pub admission: Audience,
    pub suid: bool,
    pub dev: bool,
    pub noexec: bool,
    pub nosymfollow: bool,
    pub fs_options: FsOptions,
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
            admission: if has("allow_other") { Audience::Everybody } else { Audience::Nobody },
            suid: !has("nosuid"),
            dev: !has("nodev"),
            noexec: has("noexec"),
            nosymfollow: has("nosymfollow"),
            fs_options: FsOptions {
                atime,
                nodiratime: has("nodiratime"),
                sync: has("sync"),
                dirsync: has("dirsync"),
            },
        }
    }

    pub(super) fn acl(&self) -> SessionACL {
        match self.admission {
            Audience::Nobody => SessionACL::Owner,
            Audience::Root => SessionACL::RootAndOwner,
            Audience::Everybody => SessionACL::All,
        }
    }

    /// Those that a mount can be made with.
    pub(super) fn options(&self) -> impl Iterator<Item = MountOption> {
        let optional = [
            (self.read_only, MountOption::RO),
            (self.fs_options.atime == Atime::Never, MountOption::NoAtime),
            (self.suid, MountOption::Suid),
            (self.dev, MountOption::Dev),
            (self.noexec, MountOption::NoExec),
            (self.fs_options.sync, MountOption::Sync),
            (self.fs_options.dirsync, MountOption::DirSync),
        ];
        optional.into_iter().filter(|option| option.0).map(|option| option.1)
    }

    fn bits(&self) -> MountFlags {
        let optional = [
            (self.read_only, MountFlags::RDONLY),
            (self.fs_options.atime == Atime::Always, MountFlags::STRICTATIME),
            (self.fs_options.atime == Atime::Relative, MountFlags::RELATIME),
            (self.fs_options.atime == Atime::Never, MountFlags::NOATIME),
            (self.fs_options.nodiratime, MountFlags::NODIRATIME),
            (!self.suid, MountFlags::NOSUID),
            (!self.dev, MountFlags::NODEV),
            (self.noexec, MountFlags::NOEXEC),
            (self.nosymfollow, MountFlags::NOSYMFOLLOW),
            (self.fs_options.sync, MountFlags::SYNCHRONOUS),
        ];
        optional.into_iter().filter(|flag| flag.0).map(|flag| flag.1).collect()
    }

    /// Adds those that [`Flags::options`] cannot give. Only root may. The daemon is not asked.
    pub(super) fn complete(&self, point: &Location) -> io::Result<()> {
        if self.fs_options.atime == Atime::Always || self.fs_options.nodiratime || self.nosymfollow {
            rustix::mount::mount_remount(point.path(), self.bits() | MountFlags::BIND, "")?;
        }
        Ok(())
    }

    /// Gives them to a mount in place of those that it has.
    pub fn apply_to(&self, point: &Location) -> io::Result<()> {
        Ok(rustix::mount::mount_remount(point.path(), self.bits(), "")?)
    }
}
