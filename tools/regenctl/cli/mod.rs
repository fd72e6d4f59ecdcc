//! The command line.

mod admin;
mod history;
mod replication;
mod requests;
mod subject;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use regenfs::internal::{Compression, Domain, Kind, Location, Setting, SlotId, daemon, text};

pub use admin::{AdminCommand, Import, Plan};
pub use history::{DatasetCommand, SnapshotCommand};
pub use replication::{Replicate, Serve};
pub use requests::check_settings;
pub use subject::{Inner, One, Subject};

const EXIT_HELP: &str = "\
POOL is a mount point, or one or more of the pool's disks. It need not be mounted.
A dataset is named by its path in the mount, or else as POOL --path /FOLDER.

Exit status: 0 done; 1 failed; 2 wrong usage; 3 redundancy is reduced, and all data is readable; 4 some data is not readable.";

/// Create, inspect and repair regenfs pools
#[derive(Parser)]
#[command(name = "regenctl", version, after_help = EXIT_HELP)]
pub struct Cli {
    /// Print one JSON object instead of text
    #[arg(long, global = true)]
    pub json: bool,
    /// The key of an encrypted pool that is not mounted [default: $REGENFS_KEY_FILE, or ask]
    #[arg(long, global = true, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Do not ask before something that costs history, protection, space or secrecy; only warn, as in a script
    #[arg(long, short, global = true)]
    pub yes: bool,
    #[command(subcommand)]
    pub command: Command,
}

impl Cli {
    /// Parses the command line, and ends the program if it is wrong.
    pub fn checked() -> Cli {
        let cli = Cli::parse();
        if cli.json && matches!(cli.command, Command::Send { .. }) {
            usage_error(ErrorKind::ArgumentConflict, "send writes a stream, and so takes no --json");
        }
        if cli.json && matches!(cli.command, Command::Serve(_)) {
            usage_error(
                ErrorKind::ArgumentConflict,
                "serve answers another regenctl, and so takes no --json",
            );
        }
        if cli.key_file.is_some() && matches!(cli.command, Command::Create { encrypt: false, .. }) {
            let why = "without --encrypt the pool would have no key; add that flag, or leave out --key-file";
            usage_error(ErrorKind::MissingRequiredArgument, why);
        }
        // The parser takes one before a subcommand and another after it, and drops the first.
        let words: Vec<OsString> = std::env::args_os().take_while(|word| word != "--").collect();
        let key_file_at =
            |(index, word): (usize, &OsString)| match word.as_bytes().strip_prefix(b"--key-file")? {
                b"" => Some(words.get(index + 1)?.as_bytes().to_vec()),
                rest => Some(rest.strip_prefix(b"=")?.to_vec()),
            };
        if words.iter().enumerate().filter_map(key_file_at).collect::<BTreeSet<_>>().len() > 1 {
            usage_error(ErrorKind::ArgumentConflict, "--key-file is given twice; name one file");
        }
        cli
    }

    /// Whether a flag says to go on without asking.
    pub fn is_sure(&self) -> bool {
        self.yes
            || matches!(&self.command, Command::Replicate(replicate) if replicate.force)
            || matches!(
                self.command,
                Command::Pool(PoolCommand::Offline { force: true, .. })
                    | Command::Snapshot(SnapshotCommand::Delete { force: true, .. })
                    | Command::Dataset(DatasetCommand::Dissolve { force: true, .. })
            )
    }
}

fn usage_error(kind: ErrorKind, why: &str) -> ! {
    Cli::command().error(kind, why).exit()
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a pool in a temporary folder, destroy a disk and rebuild it
    Demo {
        /// Leave the pool mounted, to play with
        #[arg(long)]
        keep: bool,
    },
    /// Compare the layouts and codes that fit a number of disks
    Plan(Plan),
    /// Make a new pool of empty directories, one on each disk
    Create {
        #[command(flatten)]
        shape: Shape,
        /// Hold back this many disks' worth on all disks, to rebuild lost ones into
        #[arg(long, value_name = "N", default_value_t = 0, value_parser = Setting::parse_spare_space)]
        spare_space: u8,
        /// Disks that may be lost together, such as those of one enclosure. Repeat the flag for each domain
        #[arg(long = "domain", value_name = "NAME=DISK,DISK...")]
        domains: Vec<OsString>,
        /// A directory on an SSD, which takes new data and keeps copies for reading. Repeat the flag for each
        #[arg(long, value_name = "DISK")]
        fast: Vec<PathBuf>,
        /// off, zstd, or zstd:LEVEL with a level from 1 to 19
        #[arg(long, value_name = "SETTING", default_value = "off")]
        compression: Compression,
        /// Encrypt everything, under a passphrase or --key-file, and print a recovery key
        #[arg(long)]
        encrypt: bool,
        /// Directories, which are made if need be: here, or as ssh://[USER@]HOST[:PORT]/PATH. Or buckets, as s3://BUCKET/PREFIX
        #[arg(value_name = "DISK", required = true)]
        disks: Vec<PathBuf>,
    },
    /// Show the settings of the pool, or those of a dataset and where each comes from
    Get {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        inner: Inner,
    },
    /// Show where the space went, dataset by dataset
    Usage {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        inner: Inner,
        /// Count the bytes of each user too
        #[arg(long)]
        by_user: bool,
    },
    /// Show how the pool is, and what to do next
    Status {
        #[command(flatten)]
        pool: Pool,
        /// Print metrics in Prometheus's text format
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
        /// Ask for the passphrase of a locked pool
        #[arg(long)]
        unlock: bool,
    },
    /// Show each disk's throughput, latency and queue: since the mount, or as they go
    Iostat {
        #[command(flatten)]
        pool: Pool,
        /// Report on each span of this length, until interrupted
        #[arg(long, value_name = "SECONDS", value_parser = parse_interval)]
        every: Option<Duration>,
        /// Stop after this many reports
        #[arg(long, value_name = "N", requires = "every", value_parser = clap::value_parser!(u64).range(1..))]
        count: Option<u64>,
    },
    /// Print the line for /etc/fstab that mounts the pool at boot
    Fstab {
        #[command(flatten)]
        pool: Pool,
        /// Where to mount it [default: where it is mounted now]
        #[arg(long, value_name = "MOUNTPOINT")]
        at: Option<PathBuf>,
    },
    /// Install the helpers of mount(8) and umount(8), which the Debian package brings by itself
    InstallHelpers {
        /// Where those programs look for them
        #[arg(long, value_name = "DIR", default_value = "/sbin")]
        into: PathBuf,
    },
    #[command(flatten)]
    Pool(PoolCommand),
    #[command(flatten)]
    Admin(AdminCommand),
    /// Keep the files as they are, and get them back later
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Give folders their own snapshots, quotas and settings
    #[command(subcommand)]
    Dataset(DatasetCommand),
    /// Change what opens an encrypted pool. No data is rewritten
    #[command(subcommand)]
    Key(KeyCommand),
    /// Bring a replica up to date: take a snapshot, and send all that the replica lacks
    Replicate(Box<Replicate>),
    /// Be a forced command in authorized_keys, which allows only what `replicate` needs of one pool, or the use of some disks
    Serve(Serve),
    /// Do one step for `replicate` on another machine
    #[command(hide = true)]
    Peer {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        inner: Inner,
    },
    /// Write a snapshot to standard output, as a stream for `receive`
    Send {
        #[command(flatten)]
        pool: One,
        name: String,
        /// Only what has changed since this snapshot, which the receiver has
        #[arg(long, value_name = "OLD")]
        since: Option<String>,
    },
    /// Read streams from standard input into a new pool or a replica
    Receive {
        #[command(flatten)]
        pool: Pool,
        /// Take a stream that goes on from an older snapshot than the newest. No snapshot is deleted
        #[arg(long)]
        rewind: bool,
        /// Give up when no byte has come for this long; 0 waits for ever
        #[arg(long, value_name = "SECONDS", default_value = "900", value_parser = replication::parse_idle_limit)]
        idle_limit: Duration,
    },
    /// Make a replica an ordinary pool, which can be written
    Promote(Pool),
    /// Unmount, and wait until everything is on the disks
    Unmount {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// Even while files are open. The daemon serves those until they are closed
        #[arg(long)]
        lazy: bool,
        /// Fail the requests that are under way, for a mount that hangs
        #[arg(long, conflicts_with = "lazy")]
        force: bool,
    },
}

#[derive(Subcommand)]
pub enum PoolCommand {
    /// Read and verify everything, and repair what is damaged
    Scrub {
        #[command(flatten)]
        job: Job,
        /// Only report
        #[arg(long)]
        check: bool,
        /// Fetch the shards of disks over ssh, which otherwise check them where they lie
        #[arg(long)]
        full: bool,
    },
    /// Rebuild lost disks: without flags, each whose path now holds an empty directory or a blank filesystem, and others into spare space
    Rebuild {
        #[command(flatten)]
        job: Job,
        /// The disk to replace. It may be left out if it is the only one missing
        #[arg(long = "disk", value_name = "OLD")]
        disks: Vec<PathBuf>,
        /// The empty directory, or spare, that takes its place. Repeat both flags for several disks
        #[arg(long, value_name = "NEW")]
        onto: Vec<PathBuf>,
        /// What to keep low: the bytes read, or those left after each helper has combined its planes
        #[arg(long, value_enum, default_value = "read", ignore_case = true)]
        minimize: Goal,
        #[command(flatten)]
        trial: Trial,
    },
    /// Pause all jobs
    Pause(Pool),
    /// Let paused jobs go on, and cancelled repairs start again
    Resume(Pool),
    /// End all jobs. What they have done stays done
    Cancel(Pool),
    /// Give back the space of deleted and overwritten data
    Compact(Job),
    /// Move what only the fast disks have to the main disks
    Drain {
        #[command(flatten)]
        job: Job,
        /// The fast disks are lost: give up what they had, and go on from the last drain
        #[arg(long)]
        discard: bool,
    },
    /// Add a disk, and move shards onto it
    Add {
        #[command(flatten)]
        job: Job,
        /// An empty directory. Repeat the flag for several
        #[arg(long = "disk", value_name = "NEW", required = true)]
        disks: Vec<PathBuf>,
        /// It is on an SSD: have it take new data, and keep copies for reading
        #[arg(long, conflicts_with_all = ["spare", "domain"])]
        fast: bool,
        /// Keep it empty, to take over when a disk is lost
        #[arg(long)]
        spare: bool,
        /// The disks that it may be lost together with
        #[arg(long, value_name = "NAME")]
        domain: Option<Domain>,
        #[command(flatten)]
        trial: Trial,
    },
    /// Change settings, and move shards as they ask
    Set {
        #[command(flatten)]
        pool: One,
        /// compression=zstd[:LEVEL]|off, snapshots=hourly:24,daily:7|off. For the pool: spare-space=N. For a dataset: quota=SIZE|none, replicate=on|off, or KEY=inherit. With --disk: domain=NAME, or domain= for none
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<Setting>,
        /// The disk's path, as `status` shows it. Repeat the flag for several
        #[arg(long = "disk", value_name = "DISK")]
        disks: Vec<PathBuf>,
        #[command(flatten)]
        pacing: Pacing,
        #[command(flatten)]
        trial: Trial,
    },
    /// Move shards until no domain is crowded, free space is equal, and each disk shares as much with each other
    Rebalance(Job),
    /// Move a disk's shards to the others, rebuilding them if it is lost, and drop it
    Remove {
        #[command(flatten)]
        job: Job,
        /// The disk's path, as `status` shows it. Repeat the flag for several
        #[arg(long = "disk", value_name = "OLD", required = true)]
        disks: Vec<PathBuf>,
        #[command(flatten)]
        trial: Trial,
    },
    /// Let go of a disk until `online`, so that it can be unmounted and unplugged
    Offline {
        #[command(flatten)]
        pool: Pool,
        /// The disk's path, as `status` shows it. Repeat the flag for several
        #[arg(long = "disk", value_name = "DISK", required = true)]
        disks: Vec<PathBuf>,
        /// Even if the pool is read-only without it
        #[arg(long)]
        force: bool,
    },
    /// Take a disk back, and write the shards that it missed
    Online {
        #[command(flatten)]
        job: Job,
        /// The disk's path, as `status` shows it. Repeat the flag for several
        #[arg(long = "disk", value_name = "DISK", required = true)]
        disks: Vec<PathBuf>,
    },
    /// Rewrite the pool in another code or shape, and compressed as the setting says
    Convert {
        #[command(flatten)]
        job: Job,
        #[command(flatten)]
        inner: Inner,
        /// Keep the code and the shape. With this it takes a dataset too
        #[arg(long, conflicts_with_all = ["parity", "data", "code", "helpers"])]
        same_code: bool,
        #[command(flatten)]
        shape: Shape,
        #[command(flatten)]
        trial: Trial,
    },
    /// Copy all files out, without mounting and without writing to the disks
    Extract {
        #[command(flatten)]
        job: Job,
        #[command(flatten)]
        inner: Inner,
        /// A new or empty directory
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
        /// Copy the files of this snapshot
        #[arg(long, value_name = "NAME")]
        snapshot: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Add a passphrase, which is asked for, a key file, or a recovery key
    Add {
        #[command(flatten)]
        pool: Pool,
        /// A file that only its owner can read
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
        /// Make a recovery key, and print it once
        #[arg(long, conflicts_with = "new_key_file")]
        recovery: bool,
    },
    /// Remove a key. The last one stays
    Remove {
        /// The mount point, a disk, or disks joined by commas
        pool: PathBuf,
        /// Its number in `key list`
        slot: SlotId,
    },
    /// Show the keys. This needs none of them
    List(Pool),
}

#[derive(Args)]
pub struct Pool {
    /// The mount point, or one or more of the pool's disks
    #[arg(value_name = "POOL", required = true)]
    pub paths: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Job {
    #[command(flatten)]
    pool: Pool,
    #[command(flatten)]
    pacing: Pacing,
}

#[derive(Args)]
pub struct Pacing {
    /// Read at most this much a second, such as 50M
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    rate: Option<u64>,
    /// Return at once, and leave the job to the daemon of the mounted pool
    #[arg(long)]
    no_wait: bool,
}

#[derive(Args, Clone, Copy)]
pub struct Trial {
    /// Only say what would be moved, how long that takes, and the space and protection afterwards
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args, Default)]
pub struct Shape {
    /// How many disks may be lost [default: 2, or 1 for up to three disks; a converted pool keeps its own]
    #[arg(long, value_name = "R")]
    pub parity: Option<usize>,
    /// Data shards in a segment [default: all other disks, less the spare space]
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// The code; `regenctl plan` compares them
    #[arg(long, value_name = "NAME", default_value = "auto", value_parser = parse_code)]
    pub code: CodeChoice,
    /// For miser: how many disks a repair reads from [default: all others]
    #[arg(long, value_name = "D")]
    pub helpers: Option<usize>,
}

/// `None` is `auto`.
#[derive(Clone, Copy, Default)]
pub struct CodeChoice(pub Option<Kind>);

fn parse_code(name: &str) -> Result<CodeChoice, String> {
    if name.trim().eq_ignore_ascii_case("auto") {
        return Ok(CodeChoice(None));
    }
    name.parse::<Kind>().map(Some).map(CodeChoice).map_err(|error| error.to_string())
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Goal {
    Read,
    Transfer,
}

fn parse_interval(typed: &str) -> Result<Duration, String> {
    let seconds =
        typed.trim().trim_end_matches('s').parse().ok().filter(|seconds| (0.1..=86400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.1 to 86400".to_owned())
}

pub fn default_parity(disks: usize) -> usize {
    if disks <= 3 { 1 } else { 2 }
}

pub fn location(path: &Path) -> Result<Location> {
    Location::resolve(path).context("a path cannot be used")
}

pub fn locations(paths: &[PathBuf]) -> Result<Vec<Location>> {
    let paths: Vec<&Path> = paths.iter().flat_map(|list| daemon::split_disk_list(list)).collect();
    Location::resolve_all(&paths).context("a path cannot be used")
}

/// Those of `paths` that have symlinks in them.
pub fn links(paths: &[PathBuf]) -> Vec<Location> {
    paths.iter().flat_map(|list| daemon::split_disk_list(list)).filter_map(Location::link).collect()
}

impl Pool {
    pub fn links(&self) -> Vec<Location> {
        links(&self.paths)
    }

    pub fn locations(&self) -> Result<Vec<Location>> {
        locations(&self.paths)
    }
}
