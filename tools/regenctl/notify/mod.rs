//! `regenctl notify`: the hook that tells a person of troubles, once.

mod config;
mod memory;
mod message;
mod sending;

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use regenfs::internal::{Location, Status, Target, now_unix, text};
use serde_json::json;

use crate::output::{Exit, Output};
use config::{Config, Destination};
use memory::{Memory, News};
use message::Message;

const CONFIG_VARIABLE: &str = "REGENFS_NOTIFY_CONFIG";
const DEFAULT_CONFIG: &str = "/etc/regenfs/notify.conf";
const HOOK: &str = "regenfs-notify";

/// The package's script that runs this command, if it lies beside this program and can be a mount option.
pub fn hook() -> Option<Location> {
    let path = std::env::current_exe().ok()?.with_file_name(HOOK);
    let is_plain = !text::path(&path).contains([',', '"']);
    if is_plain && path.is_file() { Some(path.as_path().into()) } else { None }
}

pub fn run(is_test: bool, named: Option<PathBuf>) -> Result<Output> {
    let named = named.or(std::env::var_os(CONFIG_VARIABLE).map(PathBuf::from));
    let path = named.clone().unwrap_or(DEFAULT_CONFIG.into());
    let config = if named.is_none() && !path.exists() { Config::default() } else { Config::load(&path)? };
    if is_test {
        if config.destinations.is_empty() {
            bail!(
                "{} names nobody to tell; give it a line such as mail = root, or url = https://ntfy.sh/TOPIC",
                text::path(&path)
            );
        }
        warn_of_pools_without_a_hook();
        let message = Message::test();
        let results =
            sending::send_all(&Vec::from_iter(config.destinations.iter().map(|to| (to, message.clone()))));
        return Ok(conclude(config.destinations.iter().zip(results), Exit::Failed));
    }
    if std::io::stdin().is_terminal() {
        bail!("the daemon runs this with a status on standard input; to try it, add --test");
    }
    let status: Status = serde_json::from_reader(std::io::stdin().lock())
        .context("standard input is not the JSON of `regenctl status`")?;
    Ok(tell(&config, &status))
}

fn tell(config: &Config, status: &Status) -> Output {
    let (mut letters, mut memories) = (Vec::new(), Vec::new());
    for destination in &config.destinations {
        let mut memory = Memory::load(&config.state, &status.pool, destination);
        match memory.news(status, now_unix()) {
            News::Nothing => memory.save(),
            news => {
                letters.push((destination, Message::of(status, &news)));
                memories.push(memory);
            }
        }
    }
    let results = sending::send_all(&letters);
    // What has not gone out is still news at the next try.
    memories.iter().zip(&results).filter(|(_, result)| result.is_ok()).for_each(|(memory, _)| memory.save());
    conclude(letters.iter().map(|letter| letter.0).zip(results), Exit::TryAgain)
}

fn conclude<'a>(results: impl Iterator<Item = (&'a Destination, Result<()>)>, on_failure: Exit) -> Output {
    let (mut sent, mut failures) = (Vec::new(), Vec::new());
    for (destination, result) in results {
        match result {
            Ok(()) => sent.push(destination.to_string()),
            Err(error) => failures.push(format!("nothing was sent to {destination}: {error:#}")),
        }
    }
    failures.iter().for_each(|failure| log::error!("{failure}"));
    let text = sent.iter().map(|destination| format!("Sent to {destination}.\n")).collect();
    if failures.is_empty() {
        return Output { text, json: json!({ "sent": sent }), exit: Exit::Done };
    }
    Output { text, json: json!({ "sent": sent, "error": failures.join("; ") }), exit: on_failure }
}

fn warn_of_pools_without_a_hook() {
    let hook = hook().map_or(HOOK.to_owned(), |hook| hook.to_string());
    for mount in crate::pools::mounts() {
        let status = Target::find(std::slice::from_ref(&mount.point)).and_then(crate::status_of);
        if status.is_ok_and(|status| status.on_event.is_none()) {
            let point = text::shell_word(&mount.point.to_string());
            log::warn!(
                "{point} has no hook, so it tells nobody; add on_event={hook} to its line in fstab, and run: mount -o remount,on_event={hook} {point}"
            );
        }
    }
}
