//! The daemon's command line and mount options.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{CommandFactory, Parser};

use crate::base::text;
use crate::disk::Location;
use crate::fs::Atime;
use crate::fuse::Flags;
use crate::jobs::Policy;
use crate::quorum::{MIN_MEMORY, Mode, Options};

const OPTIONS_HELP: &str = "\
Mount options:
  ro                   Change nothing on any disk
  allow_other          Let other users in, under the files' permissions
  memory=SIZE          Cap on buffers and caches [default: 512M]
  norebuild            Start no repair unasked
  spare_after=SECONDS  How long a disk may be out before a spare takes over [default: 600]
  on_event=PROGRAM     Run PROGRAM on each change of health
  force                Write without a majority; nobody may then write to the absent disks
  and the usual ones: noatime, suid, dev, noexec, sync, nofail, _netdev, x-* and so on.

Make a pool with `regenctl create`, or try `regenctl demo`.";

/// Mount a regenfs pool
#[derive(Debug, Parser)]
#[command(name = "regenfs", version, override_usage = "regenfs [-f] [-o OPTION,...] DISK... MOUNTPOINT", after_help = OPTIONS_HELP)]
pub struct Arguments {
    /// Stay in the foreground, and log to standard error
    #[arg(short)]
    pub foreground: bool,
    /// Mount options, separated by commas
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    /// Ignore unknown mount options
    #[arg(short)]
    sloppy: bool,
    /// Passed on by mount(8), and of no consequence here
    #[arg(short, short_alias = 'v', hide = true, action = clap::ArgAction::Count)]
    no_mtab: u8,
    /// Some or all of the pool's disks, apart or joined by commas, and then the mount point
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

/// What the arguments ask for.
pub struct Plan {
    pub disks: Vec<Location>,
    pub mountpoint: Location,
    /// The disks as they were typed, which `mount -a` compares with fstab.
    pub source: String,
    pub options: Options,
    pub atime: Atime,
    pub flags: Flags,
    pub policy: Policy,
    pub on_event: Option<PathBuf>,
}

/// The paths in `argument`: itself if it exists, and otherwise its parts between commas.
pub fn split_disk_list(argument: &Path) -> Vec<&Path> {
    let bytes = argument.as_os_str().as_bytes();
    if !bytes.contains(&b',') || argument.symlink_metadata().is_ok() {
        return vec![argument];
    }
    bytes
        .split(|&byte| byte == b',')
        .filter(|part| !part.is_empty())
        .map(|part| Path::new(OsStr::from_bytes(part)))
        .collect()
}

fn resolve(path: &Path) -> Result<Location, String> {
    Location::resolve(path).map_err(|error| format!("a path cannot be used: {error}"))
}

impl Arguments {
    pub fn usage_error(message: &str) -> ! {
        Arguments::command().error(clap::error::ErrorKind::InvalidValue, message).exit()
    }

    pub fn plan(&self) -> Result<Plan, String> {
        let (mountpoint, disks) = self
            .paths
            .split_last()
            .filter(|paths| !paths.1.is_empty())
            .ok_or("name at least one disk, and then the mount point")?;
        let source = disks.iter().map(|disk| text::path(disk)).collect::<Vec<_>>().join(",");
        let mut plan = Plan {
            disks: disks
                .iter()
                .flat_map(|list| split_disk_list(list))
                .map(resolve)
                .collect::<Result<_, _>>()?,
            mountpoint: resolve(mountpoint)?,
            source: if source.len() < 2048 { source } else { "regenfs".to_owned() },
            options: Options::new(Mode::ReadWrite),
            atime: Atime::Relative,
            flags: Flags::default(),
            policy: Policy::DAEMON,
            on_event: None,
        };
        let options: Vec<&str> =
            self.options.iter().flat_map(|list| list.split(',')).map(str::trim).collect();
        for option in &options {
            if !plan.apply(option)? && !self.sloppy {
                return Err(format!("there is no mount option {option:?}; `regenfs --help` lists them"));
            }
        }
        if plan.options.mode == Mode::ReadWrite && options.contains(&"force") {
            plan.options.mode = Mode::Forced;
        }
        plan.flags.read_only = plan.options.mode == Mode::ReadOnly;
        Ok(plan)
    }
}

impl Plan {
    /// Tells whether `option` is known.
    fn apply(&mut self, option: &str) -> Result<bool, String> {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
        match (name, value) {
            ("ro", None) => self.options.mode = Mode::ReadOnly,
            ("rw", None) => self.options.mode = Mode::ReadWrite,
            ("allow_other", None) => self.flags.allow_other = true,
            ("allow_root", None) => self.flags.allow_root = true,
            ("atime" | "relatime" | "strictatime", None) => self.atime = Atime::Relative,
            ("noatime", None) => self.atime = Atime::Never,
            ("suid" | "nosuid", None) => self.flags.suid = name == "suid",
            ("dev" | "nodev", None) => self.flags.dev = name == "dev",
            ("exec" | "noexec", None) => self.flags.noexec = name == "noexec",
            ("sync" | "async", None) => self.flags.sync = name == "sync",
            ("dirsync", None) => self.flags.dirsync = true,
            ("norebuild", None) => self.policy.repair = false,
            ("memory", Some(size)) => {
                self.options.memory = usize::try_from(text::parse_size(size)?).unwrap_or(usize::MAX);
                if self.options.memory < MIN_MEMORY {
                    return Err(format!(
                        "memory={size} is too little; give at least {}",
                        text::size(MIN_MEMORY as u64)
                    ));
                }
            }
            ("spare_after", Some(seconds)) => {
                self.policy.spare_after = Duration::from_secs(
                    seconds
                        .parse()
                        .map_err(|_| format!("spare_after={seconds} is not a number of seconds"))?,
                );
            }
            ("on_event", Some(program)) => {
                let program = std::path::absolute(program).unwrap_or_default();
                if !program.is_file() || rustix::fs::access(&program, rustix::fs::Access::EXEC_OK).is_err() {
                    return Err(format!(
                        "{option} is not an executable file; give the path of one, without arguments"
                    ));
                }
                self.on_event = Some(program);
            }
            ("memory" | "spare_after" | "on_event", None) => {
                return Err(format!("the mount option {name} needs a value, as in {name}=VALUE"));
            }
            (
                ""
                | "force"
                | "defaults"
                | "default_permissions"
                | "nodiratime"
                | "lazytime"
                | "nolazytime"
                | "nonempty",
                None,
            ) => {}
            // These are for mount(8) and systemd.
            (
                "auto" | "noauto" | "nofail" | "_netdev" | "user" | "users" | "nouser" | "owner" | "group"
                | "comment",
                _,
            ) => {}
            _ => return Ok(name.starts_with("x-") || name.starts_with("X-")),
        }
        Ok(true)
    }
}
