//! The commands on snapshots and datasets.

use std::path::PathBuf;

use clap::Subcommand;
use regenfs::internal::Setting;

use super::{Inner, One, Pool};

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Keep all files as they are now, under .snapshots/NAME
    Create {
        #[command(flatten)]
        pool: One,
        /// [default: the time, as Samba expects it]
        name: Option<String>,
    },
    /// Show the snapshots, the oldest first
    List {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        inner: Inner,
        /// Work out what deleting each would free
        #[arg(long)]
        sizes: bool,
    },
    /// Delete a snapshot or a range of them, and give back the space that only they hold
    Delete {
        #[command(flatten)]
        pool: One,
        /// One name, or FIRST..LAST with both of those. Either end may be left out
        name: String,
        /// Even if a replica needs it to go on from
        #[arg(long)]
        force: bool,
        /// Only say what would go, and what that would free
        #[arg(long)]
        dry_run: bool,
    },
    /// Keep a snapshot from expiring and from being deleted
    Hold {
        #[command(flatten)]
        pool: One,
        name: String,
    },
    /// End a hold
    Release {
        #[command(flatten)]
        pool: One,
        name: String,
    },
    /// Make a file, a folder or a dataset what it was, after taking a snapshot of what it is
    Restore {
        /// A path in the mount, which need not exist any more; or with --path, the pool
        #[arg(id = "PATH")]
        place: PathBuf,
        name: String,
        #[command(flatten)]
        inner: Inner,
        /// Make a writable copy there instead, which shares all data
        #[arg(long, value_name = "NEW_PATH")]
        to: Option<PathBuf>,
        /// Even if that copies files with replicate=off to where they are replicated
        #[arg(long)]
        force: bool,
        /// Only list what would change
        #[arg(long)]
        dry_run: bool,
    },
    /// Show the paths that differ between two snapshots
    Diff {
        #[command(flatten)]
        pool: One,
        old: String,
        /// [default: the files as they are now]
        new: Option<String>,
    },
    /// Make all files what they were, after taking a snapshot of what they are. The pool must not be mounted
    Rollback {
        /// A disk, or disks joined by commas
        pool: PathBuf,
        name: String,
    },
}

#[derive(Subcommand)]
pub enum DatasetCommand {
    /// Make a dataset of a folder, or of a new one. Nothing is copied, and it may be in use
    Create {
        /// A path in the mount; or with --path, the pool
        #[arg(id = "PATH")]
        place: PathBuf,
        /// quota=SIZE, snapshots=hourly:24,daily:7|off, compression=zstd[:LEVEL]|off, replicate=on|off
        #[arg(value_name = "KEY=VALUE")]
        settings: Vec<Setting>,
        #[command(flatten)]
        inner: Inner,
    },
    /// Make a dataset a plain folder again. Its files stay
    Dissolve {
        /// Its path in the mount; or with --path, the pool
        dataset: PathBuf,
        #[command(flatten)]
        inner: Inner,
        /// Even if that deletes snapshots which only it has
        #[arg(long)]
        force: bool,
    },
    /// Show the datasets with their sizes and settings
    List {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        inner: Inner,
    },
}
