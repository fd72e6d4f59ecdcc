//! `regenctl replicate`: finding both pools, and saying what a run has done.

mod address;
mod ends;
mod far;
pub mod forced;
pub mod peer;
pub mod shell;

use std::io::{IsTerminal, stdin};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use regenfs::internal::far::{Login, SSH_VARIABLE};
use regenfs::internal::replication::{
    Damage, End, Outcome, ReplicationStep, Report, RunOptions, Secrecy, Trust, replicate,
};
use regenfs::internal::{Asking, KeySource, Listing, Location, Rewind, Run, Target, daemon, text};
use serde_json::json;

use crate::cli::{self, Replicate, Subject};
use crate::consent::Consent;
use crate::output::{Exit, Output};
use crate::{Common, streams};
use address::{Address, from_home};
use ends::{BothEnds, Near, Pair};
use far::{Far, FarOptions};
use shell::RemoteShell;

/// Both ends, and what is to be remembered of the replica.
struct Setup {
    pair: Pair,
    place: String,
    /// The replica, and its paths as they were typed.
    address: Address,
    paths: Vec<String>,
    /// Whether a key was given for the replica, so that it must be encrypted.
    expects_key: bool,
}

fn key_in(file: Option<PathBuf>) -> Result<KeySource> {
    Ok(KeySource { file, bytes: None, asking: Asking::Terminal }.read_if_piped()?)
}

fn far(flags: &Replicate, end: End, address: &Address, host: Login) -> Result<Far> {
    let named = std::env::var(SSH_VARIABLE).ok().filter(|command| !command.trim().is_empty());
    let command = flags.rsh.clone().or(named).unwrap_or("ssh".to_owned());
    Ok(Far::new(FarOptions {
        end,
        address: address.clone(),
        inner: if end == End::Source { flags.inner.path.clone() } else { None },
        shell: RemoteShell { host, command, program: flags.remote_program.clone() },
        key: key_in(flags.to_key_file.clone().or(flags.from_key_file.clone()))?,
        idle_limit: flags.idle_limit,
        rate: flags.rate,
        compresses: !flags.no_compress,
    }))
}

/// Gives the pool, and whether it takes a key.
fn near(paths: &[Location], keys: KeySource, name: Option<String>) -> Result<(Near, bool)> {
    let is_locked = Target::find_whole(paths)?.locked().is_some();
    let keys = if is_locked { keys } else { KeySource::default() };
    Ok((Near { subject: Subject::whole(paths), keys, name }, is_locked))
}

/// A replica on this machine that is unplugged or locked fails before a run begins. The source hears of that too, if it knows it.
fn note_absence(flags: &Replicate, source: &Near, place: &str, error: &anyhow::Error) {
    let result = Err(format!("{error:#}"));
    let report = Report {
        place: place.to_owned(),
        replica: None,
        health: None,
        result,
        left_out: 0,
        is_unattended: false,
    };
    if !flags.dry_run {
        _ = source.ask(&ReplicationStep::Conclude(report));
    }
}

fn push(flags: &Replicate, address: Address, common: &Common) -> Result<Setup> {
    // A source that is not there is the likelier mistake, and costs no connection.
    let source = Near {
        subject: flags.inner.of(&flags.pool)?,
        keys: common.keys.clone().read_if_piped()?,
        name: None,
    };
    let mut target = streams::source(&source.subject)?.with_keys(source.keys.clone());
    target.reach()?;
    // If the source has no use for the key, it was given for the replica.
    let is_key_spare = common.is_key_named && target.is_open();
    drop(target);
    let (place, mut expects_key) = (address.to_string(), flags.to_key_file.is_some());
    let (pair, paths) = if let Some(host) = address.host.clone() {
        let replica = far(flags, End::Replica, &address, host)?;
        let paths = daemon::split_disk_list(&replica.pool())
            .into_iter()
            .map(|path| text::path(path.components().as_path()))
            .collect();
        (Pair::Push { source, replica }, paths)
    } else {
        let locations = cli::locations(std::slice::from_ref(&address.pool))?;
        let keys = flags
            .to_key_file
            .as_deref()
            .map_or(Ok(source.keys.clone()), |file| key_in(Some(from_home(file))))?;
        let has_key = keys.file.is_some() || stdin().is_terminal() || std::fs::File::open("/dev/tty").is_ok();
        let found = near(&locations, keys, Some(place.clone())).with_context(|| place.clone()).and_then(
            |(replica, is_locked)| {
                if is_locked && !has_key {
                    bail!("{place} is encrypted, and locked; mount it, or give its key with --to-key-file");
                }
                Ok(replica)
            },
        );
        let replica = found.inspect_err(|error| note_absence(flags, &source, &place, error))?;
        expects_key |= is_key_spare;
        (
            Pair::Local { source, replica, rate: flags.rate },
            locations.iter().map(Location::to_string).collect(),
        )
    };
    Ok(Setup { pair, place, address, paths, expects_key })
}

fn pull(flags: &Replicate, from: &Address, common: &Common) -> Result<Setup> {
    let Some(host) = from.host.clone() else {
        bail!(
            "--from takes HOST:POOL; for two pools on this machine, name the source and give the replica with --to"
        );
    };
    let locations = flags.pool.locations()?;
    let (replica, _) = near(&locations, common.keys.clone().read_if_piped()?, None)?;
    let own_name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let own_host = Login { login: text::plain(own_name.trim().as_bytes()), port: None };
    let paths = Vec::from_iter(locations.iter().map(Location::to_string));
    let place = format!("{}:{}", own_host.login, paths.join(","));
    let mut address = Address::parse("POOL", Path::new(".").as_os_str())?;
    address.host = Some(own_host);
    let pair = Pair::Pull { source: far(flags, End::Source, from, host)?, replica };
    Ok(Setup { pair, place, address, paths, expects_key: common.is_key_named })
}

fn forget(flags: &Replicate, address: &Address, common: &Common) -> Result<Output> {
    let source = Near { subject: flags.inner.of(&flags.pool)?, keys: common.keys.clone(), name: None };
    if common.consent == Consent::Asked {
        common.consent.get(&[format!("the replica at {address} may have to be made again from nothing")])?;
    }
    source.ask(&ReplicationStep::Forget { place: address.to_string() })?;
    let text = format!("No snapshot is held for {address} any more. Nothing there was changed.\n");
    Ok(Output { text, json: json!({ "forgotten": address.to_string() }), exit: Exit::Done })
}

fn describe(outcome: Outcome, options: &RunOptions) -> Output {
    let Outcome { newest, sent, skipped, withheld, left_out, bytes, is_resumed, is_rewound, saved_as } =
        outcome;
    let (place, size, count) = (&options.place, text::size(bytes), text::count(sent.len(), "snapshot"));
    let mut text = match options.run {
        _ if sent.is_empty() => format!("Nothing has changed. {place} has {newest}.\n"),
        Run::Dry => format!("Would send {size} in {count} to {place}, before compression.\n"),
        Run::Real => format!("Sent {size} in {count}. {place} has {newest}.\n"),
    };
    if !left_out.is_empty() {
        let files = text::count(left_out.len(), "file");
        log::warn!("{files} cannot be read, so {place} keeps any older version that it has");
        text += "Left out:\n";
        text.extend(left_out.iter().map(|path| format!("  {path}\n")));
    }
    let mut json = json!({
        "snapshot": newest, "sent": sent, "skipped": skipped, "withheld": withheld, "left_out": left_out,
        "bytes_sent": bytes, "resumed": is_resumed, "rewound": is_rewound, "saved_as": saved_as,
        "dry_run": options.run == Run::Dry,
    });
    if options.run == Run::Dry {
        (json["bytes_to_send"], json["bytes_sent"]) = (bytes.into(), 0.into());
    }
    Output { text, json, exit: if left_out.is_empty() { Exit::Done } else { Exit::Unreadable } }
}

pub fn run(flags: &Replicate, common: &Common) -> Result<Output> {
    let Setup { pair, place, address, paths, expects_key } = match (&flags.to, &flags.from) {
        (Some(to), _) if flags.forget => return forget(flags, &Address::parse("--to", to)?, common),
        (Some(to), _) => push(flags, Address::parse("--to", to)?, common)?,
        (None, from) => pull(flags, &Address::parse("--from", &from.clone().unwrap_or_default())?, common)?,
    };
    let options = RunOptions {
        place: place.clone(),
        run: if flags.dry_run { Run::Dry } else { Run::Real },
        rewind: if flags.rewind { Rewind::Allowed } else { Rewind::Refused },
        damage: if flags.skip_damaged { Damage::IsLeftOut } else { Damage::Stops },
        trust: if flags.from.is_some() { Trust::Limited } else { Trust::Full },
        is_agreed: common.consent == Consent::Given || flags.dry_run,
        is_unattended: !stdin().is_terminal(),
    };
    let is_forced = flags.force;
    let secrecy = Box::new(move |listing: &Listing| {
        let is_encrypted = listing.encrypted == Some(true);
        if expects_key && !is_encrypted {
            bail!(
                "a key was given for {place}, and that pool is not encrypted, so nothing was sent. If it should be, its disks have been swapped; if not, leave out the key file"
            );
        }
        Ok(Secrecy {
            names: address.names_for(listing.disks.iter().chain(&paths).cloned()),
            is_encrypted,
            is_forced,
        })
    });
    let outcome = replicate(&mut BothEnds { pair, consent: common.consent, secrecy }, &options)?;
    Ok(describe(outcome, &options))
}
