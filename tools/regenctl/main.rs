//! `regenctl`: creates, inspects and repairs pools.

mod cli;
mod create;
mod demo;
mod destination;
mod fstab;
mod helpers;
mod iostat;
mod jobs;
mod layouts;
mod metrics;
mod output;
mod plan;
mod progress;
mod settings;
mod snapshot;
mod status;
mod streams;

use std::process::ExitCode;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use regenfs::internal::front::{self, Front};
use regenfs::internal::{Done, Manner, NewRules, Request, Rewind, Status, daemon, network, unmount};
use serde_json::json;

use cli::{Cli, Command};
use destination::Destination;
use output::{Exit, Output};

fn main() -> ExitCode {
    let cli = Cli::parse();
    if cli.json && matches!(cli.command, Command::Send { .. }) {
        Cli::command()
            .error(ErrorKind::ArgumentConflict, "send writes a stream, and so takes no --json")
            .exit();
    }
    daemon::init_terminal_log("regenctl");
    let front = step_behind_if_needed(&cli.command);
    let code = run(cli.command, !cli.json).unwrap_or_else(|error| Output::failure(&error)).print(cli.json);
    if let Some(front) = front {
        _ = front.dismiss(code);
    }
    code.into()
}

/// A command that looks at disks must be able to end although one of them hangs.
fn step_behind_if_needed(command: &Command) -> Option<Front> {
    // The demo has only disks of its own, and signals of its own to handle.
    if matches!(command, Command::Demo { .. }) || !network::can_trap_a_process() {
        return None;
    }
    front::step_behind().ok().inspect(|front| _ = front.share_fate())
}

/// Runs a command. One that takes several steps may tell of them if `talkative`.
fn run(command: Command, talkative: bool) -> Result<Output> {
    let (pool, request) = match command {
        Command::Demo { keep } => return demo::run(keep, talkative),
        Command::Plan(plan) => return plan::run(&plan),
        Command::Create { shape, spare_space, domains, disks } => {
            let locations = cli::locations(&disks)?;
            let rules = NewRules { spare_space, domains: create::domains(&domains, &locations)? };
            return create::run(&shape, &rules, &locations, &cli::links(&disks));
        }
        Command::Get(pool) => return Ok(settings::describe(&*status_of(&pool)?)),
        Command::Iostat { pool, every, count } => {
            return iostat::run(&pool.locations()?, every, count, talkative);
        }
        Command::Fstab { pool, at } => return fstab::run(&pool, at.as_deref()),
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
        Command::Status { pool, prometheus } => {
            let status = status_of(&pool)?;
            let text = if prometheus { metrics::render(&status) } else { status::render(&status) };
            return Ok(Output { text, json: serde_json::to_value(&status)?, exit: status.state.into() });
        }
        Command::Snapshot(command) => return snapshot::run(command),
        Command::Replicate { pool, to, rsh, remote_program } => {
            return streams::replicate(&pool.locations()?, &Destination::new(&to, rsh, remote_program)?);
        }
        Command::Send { pool, name, since } => return streams::send(&cli::locations(&[pool])?, name, since),
        Command::Receive { pool, rewind } => {
            return streams::receive(
                &pool.locations()?,
                if rewind { Rewind::Allowed } else { Rewind::Refused },
            );
        }
        Command::Promote(pool) => return streams::promote(&pool.locations()?),
        Command::Pool(command) => command.into_request()?,
    };
    jobs::describe(&request, progress::ask(&pool, &request)?)
}

fn status_of(pool: &cli::Pool) -> Result<Box<Status>> {
    match progress::ask(&pool.locations()?, &Request::Status)? {
        Done::Status(status) => Ok(status),
        _ => anyhow::bail!(output::UNEXPECTED),
    }
}
