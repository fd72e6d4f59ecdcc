//! `regenctl serve`: a forced command, which does what the other machine has asked only if its role allows that.
//!
//! No path or flag of the other machine is ever used. Its command line is only compared with ours.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Parser;
use regenfs::internal::replication::{End, ReplicationStep, StepReply, Trust};
use regenfs::internal::{KeySource, daemon, text};

use super::address::from_home;
use super::ends::Near;
use super::{peer, shell};
use crate::cli::{Cli, Command, Pool, Serve, SnapshotCommand, Subject};
use crate::output::{Exit, Format, Output, UNEXPECTED};
use crate::{snapshot, streams};

/// An earlier release does not say that it is alive.
const IDLE_LIMIT: Duration = Duration::from_secs(900);

struct Grant<'a> {
    role: End,
    pool: Pool,
    flags: &'a Serve,
}

/// By their words alone.
fn disks_of(pool: &Pool) -> Vec<PathBuf> {
    let lists = pool.paths.iter().map(|list| list.as_os_str().as_bytes());
    let lists = lists.map(|list| list.strip_prefix(daemon::SOURCE_PREFIX.as_bytes()).unwrap_or(list));
    let disks = lists
        .flat_map(|list| list.split(|&byte| byte == b','))
        .map(|disk| Path::new(std::ffi::OsStr::from_bytes(disk)));
    disks.filter_map(|disk| std::path::absolute(from_home(disk)).ok()).collect()
}

impl Grant<'_> {
    fn refusal(&self) -> anyhow::Error {
        anyhow!(match self.role {
            End::Replica => "this key may only add snapshots to a replica, with `regenctl replicate --to`",
            End::Source => "this key may only pull a pool, with `regenctl replicate --from`",
        })
    }

    /// Our pool, if that is what was asked for.
    fn subject(&self, asked: &Cli, pool: &Pool, inner: Option<&Path>) -> Result<Subject> {
        if asked.key_file.is_some() {
            bail!(
                "this key may name no file here; put --key-file into its forced command, or give the key in a pipe"
            );
        }
        let (own, theirs) = (disks_of(&self.pool), disks_of(pool));
        if !theirs.iter().all(|disk| own.contains(disk))
            || inner.is_some_and(|inner| Some(inner) != self.flags.inner.path.as_deref())
        {
            bail!("this key is only for {}; name that", text::path(&self.pool.paths[0]));
        }
        self.flags.inner.of(&self.pool)
    }

    fn check(&self, step: &mut ReplicationStep) -> Result<()> {
        use ReplicationStep::*;
        match (self.role, step) {
            (End::Replica, Receive(trust)) => *trust = Trust::Limited,
            (End::Replica, Look { .. }) | (End::Source, Plan(_) | Conclude(_)) => {}
            (End::Source, Send(shipment)) if shipment.known.is_some() => {}
            (End::Replica, Compare(_) | Demote(..)) => {
                bail!(
                    "it is not a replica, and this key may not make it one; that takes --rewind with a key that has no forced command, or `replicate --from --rewind` there"
                )
            }
            _ => return Err(self.refusal()),
        }
        Ok(())
    }

    fn serve(&self, asked: &Cli, keys: &KeySource) -> Result<Output> {
        match (&asked.command, self.role) {
            (Command::Peer { pool, inner }, _) => peer::run(
                |step| self.check(step).and_then(|()| self.subject(asked, pool, inner.path.as_deref())),
                keys,
            ),
            // These two are what an earlier release asks.
            (Command::Snapshot(SnapshotCommand::List { pool, inner, sizes: false }), End::Replica) => {
                self.subject(asked, pool, inner.path.as_deref())?;
                let pool = Pool { paths: self.pool.paths.clone() };
                snapshot::run(SnapshotCommand::List { pool, inner: Default::default(), sizes: false })
            }
            (Command::Receive { pool, .. }, End::Replica) => {
                let replica =
                    Near { subject: self.subject(asked, pool, None)?, keys: keys.clone(), name: None };
                streams::receive_with(IDLE_LIMIT, |input| {
                    let step = ReplicationStep::Receive(Trust::Limited);
                    let StepReply::Received(received) = replica.step(&step, input, &mut |_, _| Ok(()))?
                    else {
                        bail!(UNEXPECTED)
                    };
                    received.stop.map_or(Ok(received.names), |stop| Err(anyhow!(stop.why)))
                })
            }
            _ => Err(self.refusal()),
        }
    }
}

pub fn run(flags: &Serve, keys: &KeySource) -> Result<Output> {
    let (role, pool) = match (&flags.replica, &flags.source) {
        (Some(_), _) if flags.inner.path.is_some() => bail!("a replica is a whole pool; leave out --path"),
        (Some(pool), _) => (End::Replica, pool),
        (None, pool) => (End::Source, pool.as_ref().context("name a pool")?),
    };
    let grant = Grant { role, pool: Pool { paths: vec![pool.clone()] }, flags };
    let line: OsString = std::env::var_os("SSH_ORIGINAL_COMMAND").context(
        "this is a forced command, and was asked for nothing; put it into authorized_keys as command=\"regenctl serve ...\",restrict, and run `regenctl replicate` on the other machine",
    )?;
    let asked = shell::split(line.as_bytes())
        .and_then(|words| Cli::try_parse_from(words).ok())
        .ok_or_else(|| grant.refusal())?;
    let output = grant.serve(&asked, keys).unwrap_or_else(|error| Output::failure(&error));
    let has_failed = output.print(if asked.json { Format::Json } else { Format::Text }) != 0;
    Ok(Output { exit: if has_failed { Exit::Failed } else { Exit::Done }, ..Output::nothing() })
}
