//! Mount options. Each is honoured, or draws a warning that says what happens instead.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use crate::base::text;
use crate::control::{Automation, Mount, Remount};
use crate::disk::Location;
use crate::fs::Atime;
use crate::fuse::{Audience, Flags};
use crate::jobs::Policy;
use crate::meta::snapshots::check_snapshot_name;
use crate::quorum::{MIN_MEMORY, Mode, Options};

/// What the options ask for. What is `None` has its default at a mount, and stays as it is at a remount.
#[derive(Default)]
pub struct MountOptions {
    pub remount: bool,
    pub flags: Flags,
    pub memory: Option<usize>,
    pub snapdir: Option<String>,
    pub key_file: Option<PathBuf>,
    atime: Option<Atime>,
    force: Option<bool>,
    repair: Option<bool>,
    spare_after: Option<Duration>,
    on_event: Option<Location>,
    lazytime: bool,
    unknown: Vec<String>,
    /// The last value of each option that has one, and the options that a later value has replaced.
    values: BTreeMap<String, String>,
    replaced: Vec<String>,
}

impl MountOptions {
    /// If `sloppy`, an unknown option draws only a warning.
    pub fn parse<'a>(options: impl Iterator<Item = &'a str>, sloppy: bool) -> Result<MountOptions, String> {
        let mut mount_options = MountOptions::default();
        options.map(str::trim).try_for_each(|option| mount_options.take(option))?;
        mount_options.flags.fs_options.atime = mount_options.atime.unwrap_or_default();
        // These come from the mount table, where the kernel notes who mounted.
        let is_from_table = |option: &String| {
            ["user_id=", "group_id=", "seclabel"].iter().any(|name| option.starts_with(name))
        };
        if mount_options.remount {
            mount_options.unknown.retain(|option| !is_from_table(option));
        }
        match mount_options.unknown.first() {
            Some(option) if !sloppy => {
                Err(format!("there is no mount option {option:?}; `regenfs --help` lists them"))
            }
            _ => Ok(mount_options),
        }
    }

    fn take(&mut self, option: &str) -> Result<(), String> {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
        if let ("memory" | "spare_after" | "on_event" | "key_file" | "snapdir", Some(value)) = (name, value)
            && let Some(earlier) = self.values.insert(name.to_owned(), value.to_owned())
            && earlier != value
        {
            self.replaced.push(format!("{name}={earlier}"));
        }
        let flags = &mut self.flags;
        match (name, value) {
            ("remount", None) => self.remount = true,
            ("ro" | "rw", None) => flags.read_only = name == "ro",
            ("force" | "noforce", None) => self.force = Some(name == "force"),
            ("allow_other", None) => flags.admission = Audience::Everybody,
            ("allow_root", None) => flags.admission = flags.admission.max(Audience::Root),
            ("atime" | "relatime" | "norelatime" | "nostrictatime", None) => {
                self.atime = Some(Atime::Relative)
            }
            ("strictatime", None) => self.atime = Some(Atime::Always),
            ("noatime", None) => self.atime = Some(Atime::Never),
            ("diratime" | "nodiratime", None) => flags.fs_options.nodiratime = name == "nodiratime",
            ("lazytime" | "nolazytime", None) => self.lazytime = name == "lazytime",
            ("suid" | "nosuid", None) => flags.suid = name == "suid",
            ("dev" | "nodev", None) => flags.dev = name == "dev",
            ("exec" | "noexec", None) => flags.noexec = name == "noexec",
            ("symfollow" | "nosymfollow", None) => flags.nosymfollow = name == "nosymfollow",
            ("sync" | "async", None) => flags.fs_options.sync = name == "sync",
            ("dirsync", None) => flags.fs_options.dirsync = true,
            ("rebuild" | "norebuild", None) => self.repair = Some(name == "rebuild"),
            ("memory", Some(size)) => self.memory = Some(parse_memory(size)?),
            ("spare_after", Some(seconds)) => {
                let refusal = |_| format!("spare_after={seconds} is not a number of seconds");
                self.spare_after = Some(Duration::from_secs(seconds.parse().map_err(refusal)?));
            }
            ("on_event", Some(program)) => self.on_event = Some(parse_program(program)?),
            ("key_file", Some(path)) if !path.is_empty() => self.key_file = Some(path.into()),
            ("snapdir", Some(folder)) => {
                check_snapshot_name(folder)
                    .map_err(|why| format!("snapdir takes one name for the pool's root, and {why}"))?;
                self.snapdir = Some(folder.to_owned());
            }
            ("memory" | "spare_after" | "on_event" | "snapdir", None) | ("key_file", _) => {
                return Err(format!("the mount option {name} needs a value, as in {name}=VALUE"));
            }
            // These ask for what is always so.
            ("" | "defaults" | "default_permissions" | "nonempty", None) => {}
            // These are for mount(8) and systemd.
            ("auto" | "noauto" | "nofail" | "_netdev" | "comment", _) => {}
            ("user" | "users" | "nouser" | "owner" | "group", _) => {}
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ => self.unknown.push(option.to_owned()),
        }
        Ok(())
    }

    pub fn options(&self) -> Options {
        let mode = match self.force {
            _ if self.flags.read_only => Mode::ReadOnly,
            Some(true) => Mode::Forced,
            _ => Mode::ReadWrite,
        };
        Options { memory: self.memory, ..Options::new(mode) }
    }

    pub fn automation(&self) -> Automation {
        let policy = Policy {
            repair: self.repair.unwrap_or(Policy::DAEMON.repair),
            spare_after: self.spare_after.unwrap_or(Policy::DAEMON.spare_after),
            ..Policy::DAEMON
        };
        let named =
            self.key_file.clone().or(std::env::var_os(crate::crypto::KEY_FILE_VARIABLE).map(PathBuf::from));
        let key_file = named.and_then(|file| std::path::absolute(file).ok());
        Automation { policy, on_event: self.on_event.clone(), key_file, force: self.force == Some(true) }
    }

    /// As on any filesystem, a remount that says nothing of access times keeps them as they are.
    pub fn flags_for_remount(&self, mount: &Mount) -> Flags {
        let mut flags = self.flags;
        if self.atime.is_none() {
            let present = Flags::of(mount).fs_options;
            flags.fs_options.atime = present.atime;
            flags.fs_options.nodiratime |= present.nodiratime;
        }
        flags
    }

    pub fn tuning(&self, flags: Flags) -> Remount {
        Remount {
            read_only: flags.read_only,
            force: self.force,
            fs_options: flags.fs_options,
            repair: self.repair,
            spare_after: self.spare_after,
            on_event: self.on_event.clone(),
            snapdir: self.snapdir.clone(),
        }
    }

    /// Says what `mount`, which was made with these options, does otherwise.
    pub fn warn(&self, mount: &Mount) {
        let flags = self.flags;
        let warnings = [
            (
                self.atime == Some(Atime::Always),
                "strictatime: only reads that reach the daemon move the access time, and not those from the kernel's cache",
            ),
            (
                self.lazytime,
                "lazytime: times are committed like any other change, but for access times, which always wait for one",
            ),
            (
                self.force == Some(true) && flags.read_only,
                "force: it has no effect with ro, since nothing is written",
            ),
            (
                flags.suid && mount.has_option("nosuid"),
                "suid: only root may ask for it, so setuid bits have no effect",
            ),
            (
                flags.dev && mount.has_option("nodev"),
                "dev: only root may ask for it, so device nodes cannot be opened",
            ),
            (
                flags.nosymfollow && !mount.has_option("nosymfollow"),
                "nosymfollow: it needs root and Linux 5.10, so symlinks are followed",
            ),
            (
                flags.admission != Audience::Nobody && !mount.has_option("allow_other"),
                "allow_other and allow_root: a remount cannot let other users in; they stay out until the next mount",
            ),
        ];
        warnings.iter().filter(|warning| warning.0).for_each(|warning| log::warn!("{}", warning.1));
        // This is how mount(8) has a command line override fstab, so it cannot be refused.
        for option in &self.replaced {
            log::warn!("{option:?} is not used, since the same option is given again after it");
        }
        self.unknown
            .iter()
            .for_each(|option| log::warn!("there is no mount option {option:?}, so it is ignored"));
    }
}

fn parse_memory(size: &str) -> Result<usize, String> {
    let memory = usize::try_from(text::parse_size(size)?).unwrap_or(usize::MAX);
    if memory < MIN_MEMORY {
        return Err(format!("memory={size} is too little; give at least {}", text::size(MIN_MEMORY as u64)));
    }
    Ok(memory)
}

fn parse_program(typed: &str) -> Result<Location, String> {
    let program = std::path::absolute(typed).unwrap_or_default();
    if !program.is_file() || rustix::fs::access(&program, rustix::fs::Access::EXEC_OK).is_err() {
        return Err(format!(
            "on_event={typed} is not an executable file; give the path of one, without arguments"
        ));
    }
    Ok(Location::from(program.as_path()))
}
