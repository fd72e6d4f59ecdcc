//! `regenctl events` and `regenctl clear`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use regenfs::internal::{Done, Event, Location, Request, Target, text};
use serde_json::json;

use crate::cli::location;
use crate::output::{Exit, Format, Output, UNEXPECTED};

const POLL: Duration = Duration::from_millis(500);

fn fetch(target: Target, after: u64) -> Result<Vec<Event>> {
    let Done::Events(events) = target.ask(&Request::Events(after), &mut |_| {})? else { bail!(UNEXPECTED) };
    Ok(events)
}

fn report(mut events: Vec<Event>, since: Option<i64>) -> Output {
    events.retain(|event| since <= Some(event.time_unix));
    let line = |event: &Event| {
        let disk = event.disk.as_ref().map_or(String::new(), |disk| format!("{disk}: "));
        format!("{}  {disk}{}\n", text::date(event.time_unix), event.text)
    };
    Output { text: events.iter().map(line).collect(), json: json!({ "events": events }), exit: Exit::Done }
}

/// With `follow` it prints as it goes, and its JSON is one line for each report.
pub fn run(pool: &[Location], since: Option<i64>, follow: bool, format: Format) -> Result<Output> {
    if !follow {
        let mut output = report(fetch(Target::find(pool)?, 0)?, since);
        if output.text.is_empty() {
            output.text = "No event is recorded.\n".to_owned();
        }
        return Ok(output);
    }
    let mut last = 0;
    loop {
        let events = Target::find(pool).and_then(|target| {
            if !target.is_open() {
                bail!("the pool is not mounted, so nothing happens to it; mount it, or leave out --follow");
            }
            fetch(target, last)
        });
        let events = events
            .map_err(|error| if last > 0 { anyhow!("the pool is no longer mounted") } else { error })?;
        last = events.last().map_or(last, |event| event.number);
        let Output { text, json, .. } = report(events, since);
        let shown = if format == Format::Text || text.is_empty() { text } else { format!("{json}\n") };
        if std::io::stdout().write_all(shown.as_bytes()).is_err() {
            return Ok(Output::nothing());
        }
        std::thread::sleep(POLL);
    }
}

pub fn clear(pool: &[Location], disks: &[PathBuf]) -> Result<Output> {
    let disks = disks.iter().map(|disk| location(disk)).collect::<Result<Vec<_>>>()?;
    let paths = Vec::from_iter(disks.iter().map(Location::to_string));
    crate::progress::ask(pool, &Request::Clear(disks))?;
    let text = format!("Cleared the counts of {}. `regenctl events` still has them.\n", paths.join(", "));
    Ok(Output { text, json: json!({ "cleared": paths }), exit: Exit::Done })
}
