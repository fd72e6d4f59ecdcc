//! `regenctl`: creates, inspects and repairs pools.

mod cli;
mod consent;
mod create;
mod dataset;
mod demo;
mod events;
mod fstab;
mod helpers;
mod import;
mod iostat;
mod jobs;
mod key;
mod layouts;
mod metrics;
mod notify;
mod output;
mod plan;
mod pools;
mod progress;
mod replicate;
mod serve_disk;
mod settings;
mod snapshot;
mod status;
mod streams;

use std::process::ExitCode;

use anyhow::Result;
use regenfs::internal::front::{self, Front};
use regenfs::internal::{
    Asking, Done, KeySource, Manner, NewRules, Request, Rewind, Status, Target, daemon, network, unmount,
    use_consent, use_keys,
};
use serde_json::json;

use cli::{AdminCommand, Cli, Command};
use consent::Consent;
use output::{Exit, Format, Output};

/// What the flags that every command takes have said.
struct Common {
    keys: KeySource,
    /// Whether the key file is named on the command line, and not only in the environment.
    is_key_named: bool,
    consent: Consent,
    is_sure: bool,
    format: Format,
}

fn main() -> ExitCode {
    let cli = Cli::checked();
    daemon::init_terminal_log("regenctl");
    let front = step_behind_if_needed(&cli.command);
    let consent = Consent::here(cli.is_sure());
    let common = Common {
        is_sure: cli.is_sure(),
        is_key_named: cli.key_file.is_some(),
        keys: KeySource::new(cli.key_file, Asking::Terminal),
        consent,
        format: if cli.json { Format::Json } else { Format::Text },
    };
    use_keys(common.keys.clone());
    use_consent(move |costs| consent.get(costs));
    let code = run(cli.command, &common).unwrap_or_else(|error| Output::failure(&error)).print(common.format);
    if let Some(front) = front {
        _ = front.dismiss(code);
    }
    code.into()
}

/// A command that looks at disks must be able to end although one of them hangs.
fn step_behind_if_needed(command: &Command) -> Option<Front> {
    // The demo has only disks of its own, and signals of its own to handle.
    // A disk's server must end with its link, and be one process with its lock.
    let serves_disks = matches!(command, Command::Serve(flags) if !flags.disks.is_empty());
    if matches!(command, Command::Demo { .. }) || serves_disks || !network::can_trap_a_process() {
        return None;
    }
    front::step_behind().ok().inspect(|front| _ = front.share_fate())
}

fn run(command: Command, common: &Common) -> Result<Output> {
    let Common { ref keys, consent, format, .. } = *common;
    // Whether a command that takes several steps tells of them.
    let talkative = format == Format::Text;
    let (pool, request) = match command {
        Command::Demo { keep } => return demo::run(keep, talkative),
        Command::Plan(plan) => return plan::run(&plan),
        Command::Create { shape, spare_space, domains, fast, compression, encrypt, disks } => {
            let locations = cli::locations(&disks)?;
            let domains = create::domains(&domains, &locations)?;
            let (keys, recovery) = encrypt.then(|| key::for_new_pool(keys)).transpose()?.unzip();
            let rules = NewRules { spare_space, domains, compression, keys, fast: cli::locations(&fast)? };
            let show = recovery.map(|recovery| move || key::show(&recovery, format));
            return create::run(
                &shape,
                &rules,
                &locations,
                &cli::links(&[disks, fast].concat()),
                show.as_ref().map(|show| show as _),
            );
        }
        Command::Key(command) => return key::run(command, consent, format),
        Command::Get { pool, inner } => return settings::run(inner.of(&pool)?.target()?),
        Command::Usage { pool, inner, by_user } => {
            return dataset::usage(inner.of(&pool)?.target()?, by_user);
        }
        Command::Dataset(command) => {
            return dataset::run(command, common.is_sure || consent == Consent::Asked);
        }
        Command::Iostat { pool, every, count } => {
            return iostat::run(&pool.locations()?, every, count, talkative);
        }
        Command::Fstab { pool, at } => return fstab::run(&pool, at.as_deref(), keys.file.as_deref()),
        Command::InstallHelpers { into } => return helpers::install(&into),
        Command::Unmount { mountpoint, lazy, force } => {
            let point = cli::location(&mountpoint)?;
            let manner = match (lazy, force) {
                (true, _) => Manner::Lazy,
                (_, true) => Manner::Forced,
                _ => Manner::Plain,
            };
            unmount(&point, manner)?;
            return Ok(Output {
                text: String::new(),
                json: json!({ "unmounted": point.to_string() }),
                exit: Exit::Done,
            });
        }
        Command::Status { pool, prometheus, unlock } => {
            let target = Target::find(&pool.locations()?)?;
            if let Some(locked) = target.locked()
                && keys.file.is_none()
                && !unlock
            {
                anyhow::ensure!(
                    !prometheus,
                    "the pool {} is locked; mount it, or give --key-file",
                    locked.pool
                );
                return Ok(key::locked_status(&locked));
            }
            let status = status_of(target)?;
            let text = if prometheus { metrics::render(&status) } else { status::render(&status) };
            return Ok(Output { text, json: serde_json::to_value(&status)?, exit: status.state.into() });
        }
        Command::Snapshot(command) => return snapshot::run(command),
        Command::Replicate(flags) => return replicate::run(&flags, common),
        Command::Serve(flags) if !flags.disks.is_empty() => return serve_disk::run(&flags.disks),
        Command::Serve(flags) => return replicate::forced::run(&flags, keys),
        Command::Peer { pool, inner } => return replicate::peer::run(|_| inner.of(&pool), keys),
        Command::Send { pool, name, since } => {
            return streams::send(&pool.subject()?, name, since, consent);
        }
        Command::Receive { pool, rewind, idle_limit } => {
            let rewind = if rewind { Rewind::Allowed } else { Rewind::Refused };
            return streams::receive(&pool.locations()?, rewind, idle_limit);
        }
        Command::Promote(pool) => return streams::promote(&pool.locations()?),
        Command::Admin(AdminCommand::Events { pool, since, follow }) => {
            return events::run(&pool.locations()?, since, follow, format);
        }
        Command::Admin(AdminCommand::Clear { pool, disks }) => {
            return events::clear(&pool.locations()?, &disks);
        }
        Command::Admin(AdminCommand::Import(flags)) => return import::run(&flags),
        Command::Admin(AdminCommand::Notify { test, config }) => return notify::run(test, config),
        Command::Admin(AdminCommand::Pools) => return Ok(pools::run()),
        Command::Pool(command) => command.into_request()?,
    };
    jobs::describe(&request, progress::follow(pool.target()?, &request)?)
}

fn status_of(target: Target) -> Result<Box<Status>> {
    match target.ask(&Request::Status, &mut |_| {})? {
        // A daemon that knows no compression stores what is used.
        Done::Status(status) if status.compression.is_empty() => {
            Ok(Box::new(Status { stored_bytes: status.used_bytes, compression: "off".to_owned(), ..*status }))
        }
        Done::Status(status) => Ok(status),
        _ => anyhow::bail!(output::UNEXPECTED),
    }
}
