//! The daemon's command line.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser};

use super::mount_options::MountOptions;
use crate::base::text;
use crate::disk::Location;
use crate::disk::network::Network;

/// Before a list of disks in fstab, it keeps systemd from taking the list for a path that the mount requires.
pub const SOURCE_PREFIX: &str = "regenfs:";
/// The longest source that is shown in the mount table.
pub const MAX_SOURCE: usize = 2047;

const OPTIONS_HELP: &str = "\
Mount options:
  ro                   Change nothing on any disk
  allow_other          Let other users in, under the files' permissions
  memory=SIZE          Cap on buffers and caches [default: 512M]
  key_file=FILE        The key of an encrypted pool [default: $REGENFS_KEY_FILE, or ask]
  norebuild            Start no repair unasked
  spare_after=SECONDS  How long a disk may be out before a spare takes over [default: 600]
  on_event=PROGRAM     Run PROGRAM on each change of health
  snapdir=NAME         What the folder of snapshots in the root is called [default: .snapshots]
  remount              Change the options of the pool that is mounted at MOUNTPOINT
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
    /// Those of their names that have symlinks in them.
    pub links: Vec<Location>,
    pub mountpoint: Location,
    /// The disks as they were typed, which `mount -a` compares with fstab.
    pub source: String,
    pub mount_options: MountOptions,
}

/// The paths in `argument`: itself if it exists, and otherwise its parts between commas.
pub fn split_disk_list(argument: &Path) -> Vec<&Path> {
    let bytes = argument.as_os_str().as_bytes();
    let list = bytes.strip_prefix(SOURCE_PREFIX.as_bytes());
    let exists = || Network::now().ask(argument, |path| path.symlink_metadata().is_ok()) == Some(true);
    if (list.is_none() && !bytes.contains(&b',')) || exists() {
        return vec![argument];
    }
    list.unwrap_or(bytes)
        .split(|&byte| byte == b',')
        .filter(|part| !part.is_empty())
        .map(|part| Path::new(OsStr::from_bytes(part)))
        .collect()
}

fn unusable(error: std::io::Error) -> String {
    format!("a path cannot be used: {error}")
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
        let mount_options =
            MountOptions::parse(self.options.iter().flat_map(|list| list.split(',')), self.sloppy)?;
        // A remount is given its source by mount(8), and has no use for it.
        let names = disks.iter().flat_map(|list| split_disk_list(list)).filter(|_| !mount_options.remount);
        Ok(Plan {
            disks: Location::resolve_all(&names.clone().collect::<Vec<_>>()).map_err(unusable)?,
            links: names.filter_map(Location::link).collect(),
            mountpoint: Location::resolve(mountpoint).map_err(unusable)?,
            source: if source.len() <= MAX_SOURCE { source } else { "regenfs".to_owned() },
            mount_options,
        })
    }
}
