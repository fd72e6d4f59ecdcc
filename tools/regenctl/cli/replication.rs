//! The flags of `replicate` and `serve`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args};
use regenfs::internal::text;

use super::{Inner, Pool};

#[derive(Args)]
#[command(group(ArgGroup::new("other").required(true).args(["to", "from"])))]
pub struct Replicate {
    #[command(flatten)]
    pub pool: Pool,
    #[command(flatten)]
    pub inner: Inner,
    /// A new pool or a replica of this one: POOL, [USER@]HOST:POOL or ssh://[USER@]HOST[:PORT]/POOL
    #[arg(long, value_name = "[HOST:]POOL")]
    pub to: Option<OsString>,
    /// Pull from that pool or dataset into this one, and do not trust it
    #[arg(long, value_name = "HOST:POOL")]
    pub from: Option<OsString>,
    /// Make a pool that has been written a replica again. What only it has is saved in a snapshot
    #[arg(long)]
    pub rewind: bool,
    /// Send at most this much a second, such as 2M
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    pub rate: Option<u64>,
    /// Only say which snapshots and how many bytes would be sent
    #[arg(long)]
    pub dry_run: bool,
    /// Leave out the files that cannot be read, and list them. The replica keeps its own versions
    #[arg(long)]
    pub skip_damaged: bool,
    /// Do not compress what goes to another machine
    #[arg(long)]
    pub no_compress: bool,
    /// Give up when the other machine has been silent for this long; 0 waits for ever [default: 120]
    #[arg(long, value_name = "SECONDS", value_parser = parse_idle_limit)]
    pub idle_limit: Option<Duration>,
    /// The remote shell, with its own flags [default: $REGENFS_SSH, or ssh]
    #[arg(long, value_name = "COMMAND")]
    pub rsh: Option<String>,
    /// Where regenctl is on the host
    #[arg(long, value_name = "PATH", default_value = "regenctl")]
    pub remote_program: OsString,
    /// The key of an encrypted replica that is not mounted: a path on its machine, or a pipe here [default here: --key-file]
    #[arg(long, value_name = "FILE", conflicts_with = "from")]
    pub to_key_file: Option<PathBuf>,
    /// The same for the source, with --from
    #[arg(long, value_name = "FILE", conflicts_with = "to")]
    pub from_key_file: Option<PathBuf>,
    /// Send to a pool that is not encrypted, although the replica that was in its place was
    #[arg(long)]
    pub force: bool,
    /// Send nothing: forget the replica at that place, and delete the snapshot that is held for it
    #[arg(long, conflicts_with_all = ["from", "rewind", "dry_run", "skip_damaged", "rate"])]
    pub forget: bool,
}

#[derive(Args)]
#[command(group(ArgGroup::new("role").required(true).args(["replica", "source", "disks"])))]
pub struct Serve {
    /// Let the other machine add snapshots to this pool. It cannot read, delete or promote
    #[arg(long, value_name = "POOL")]
    pub replica: Option<PathBuf>,
    /// Let the other machine pull this pool or dataset. It cannot change a file
    #[arg(long, value_name = "POOL")]
    pub source: Option<PathBuf>,
    /// Let the other machine keep disks of its pools in these folders. It can reach nothing else
    #[arg(long = "disk", value_name = "DIR", num_args = 1.., conflicts_with = "path")]
    pub disks: Vec<PathBuf>,
    #[command(flatten)]
    pub inner: Inner,
}

fn parse_rate(typed: &str) -> Result<u64, String> {
    match text::parse_size(typed.trim().trim_end_matches("/s"))? {
        ..1024 => Err("a rate is in bytes a second, and at least 1K; write one such as 2M".to_owned()),
        rate => Ok(rate),
    }
}

pub fn parse_idle_limit(typed: &str) -> Result<Duration, String> {
    match typed.trim().trim_end_matches('s').parse::<u32>() {
        Ok(0) => Ok(Duration::MAX),
        Ok(seconds) => Ok(Duration::from_secs(seconds.into())),
        Err(_) => Err("give a whole number of seconds, or 0 for no limit".to_owned()),
    }
}
