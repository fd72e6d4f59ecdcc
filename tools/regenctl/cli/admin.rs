//! The commands for planning, moving in, and knowing what has happened.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use jiff::tz::TimeZone;
use regenfs::internal::{MAX_MEMBERS, Setting, now_unix, text};

use super::Pool;

/// In a list. Below it, the comma is more likely a decimal one, as in `1,5T`.
const SMALLEST_DISK: u64 = 1 << 20;

#[derive(Subcommand)]
pub enum AdminCommand {
    /// List the pools that are mounted here, or have a line in fstab
    Pools,
    /// Show what has happened to the pool, the oldest first
    Events {
        #[command(flatten)]
        pool: Pool,
        /// A span such as 2h or 7d, a date or time in UTC such as 2026-12-01 14:00, or @SECONDS since 1970
        #[arg(long, value_name = "TIME", value_parser = parse_time)]
        since: Option<i64>,
        /// Go on printing events as they come, until interrupted
        #[arg(long)]
        follow: bool,
    },
    /// Set a disk's counts of errors and outages to zero, and accept its drive's bad sectors as they are
    Clear {
        #[command(flatten)]
        pool: Pool,
        /// The disk's path, as `status` shows it. Repeat the flag for several
        #[arg(long = "disk", value_name = "DISK", required = true)]
        disks: Vec<PathBuf>,
    },
    /// Copy or move the contents of folders into a mounted pool, merging them. Run it again to go on
    Import(Import),
    /// Tell of new troubles by mail or a webhook. The hook regenfs-notify runs this, with a status on standard input
    Notify {
        /// Send a message now, to see that it arrives
        #[arg(long)]
        test: bool,
        /// Where to send [default: $REGENFS_NOTIFY_CONFIG, or /etc/regenfs/notify.conf]
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct Import {
    /// A folder in the mount, which is made if need be
    #[arg(value_name = "PATH")]
    pub into: PathBuf,
    /// Where a name is in several, the first has it
    #[arg(value_name = "DIR", required = true)]
    pub sources: Vec<PathBuf>,
    /// Delete each file once its copy has been read back from the pool's disks
    #[arg(long = "move")]
    pub moves: bool,
}

#[derive(Args)]
pub struct Plan {
    /// How many disks the pool has [default: as many as --disk-size lists]
    #[arg(long, value_name = "N", required_unless_present = "disk_size")]
    pub disks: Option<usize>,
    /// How many of them may be lost [default: 2, or 1 for up to three disks]
    #[arg(long, value_name = "R")]
    pub parity: Option<usize>,
    /// Data shards in a segment [default: all other disks, less the spare space]
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// Disks' worth held back to rebuild into
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = Setting::parse_spare_space)]
    pub spare_space: u8,
    /// The size of each disk, such as 18T, or a list such as 4T,8T,2x12T. It gives usable space and rebuild times
    #[arg(long, value_name = "SIZE,SIZE...", value_parser = parse_sizes)]
    pub disk_size: Option<DiskSizes>,
}

#[derive(Clone)]
pub struct DiskSizes(pub Vec<u64>);

fn parse_sizes(typed: &str) -> Result<DiskSizes, String> {
    let mut sizes = Vec::new();
    for item in typed.trim().trim_end_matches(',').split(',') {
        let (count, size) = item.split_once(['x', 'X', '×']).unwrap_or(("1", item));
        let count = count.trim().parse().ok().filter(|count| (1..=MAX_MEMBERS).contains(count));
        let count = count.ok_or(format!("{item:?} has no count from 1 to {MAX_MEMBERS} before its x"))?;
        sizes.extend(std::iter::repeat_n(text::parse_size(size)?, count));
    }
    if sizes.len() > 1 && sizes.iter().any(|&size| size < SMALLEST_DISK) {
        return Err("give each size its unit, and a point for a fraction, as in 1.5T,4T".to_owned());
    }
    Ok(DiskSizes(sizes))
}

fn parse_time(typed: &str) -> Result<i64, String> {
    let typed = typed.trim();
    let exact = || typed.parse::<jiff::Timestamp>().ok();
    let in_utc = || TimeZone::UTC.to_timestamp(typed.parse().ok()?).ok();
    let ago = || Some(now_unix() - i64::from(text::parse_span(typed.trim_end_matches(" ago")).ok()?));
    let counted = typed.strip_prefix('@').and_then(|seconds| seconds.parse().ok());
    counted
        .or_else(|| exact().or_else(in_utc).map(|time| time.as_second()))
        .or_else(ago)
        .ok_or("write it like 2h, 7d, 2026-12-01, \"2026-12-01 14:00\" or 2026-12-01T14:00+01:00".to_owned())
}
