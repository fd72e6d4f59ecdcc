//! What a command prints, and how it exits.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail};
use regenfs::internal::{PoolState, output_was_closed, warnings};
use rustix::fs::FileType;
use serde_json::{Value, json};

pub const UNEXPECTED: &str = "the daemon gave an unexpected answer; is it another version?";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Reduced = 3,
    Unreadable = 4,
    /// Only of the hook, for the daemon.
    TryAgain = 75,
}

impl From<PoolState> for Exit {
    fn from(state: PoolState) -> Exit {
        match state {
            PoolState::Healthy => Exit::Done,
            PoolState::Degraded | PoolState::Rebuilding => Exit::Reduced,
            PoolState::Failed => Exit::Unreadable,
        }
    }
}

pub struct Output {
    pub text: String,
    pub json: Value,
    pub exit: Exit,
}

impl Output {
    /// For a command that has printed everything already.
    pub fn nothing() -> Output {
        Output { text: String::new(), json: Value::Null, exit: Exit::Done }
    }

    pub fn failure(error: &anyhow::Error) -> Output {
        log::error!("{error:#}");
        Output { text: String::new(), json: json!({ "error": format!("{error:#}") }), exit: Exit::Failed }
    }

    /// Gives the exit code.
    pub fn print(mut self, format: Format) -> u8 {
        if format == Format::Json && self.json.is_object() {
            let mut all: Vec<String> =
                serde_json::from_value(self.json["warnings"].take()).unwrap_or_default();
            all.extend(
                warnings::given().into_iter().filter(|warning| !all.contains(warning)).collect::<Vec<_>>(),
            );
            self.json["warnings"] = all.into();
            let object = format!("{:#}\n", self.json);
            self.text = if OBJECT_IS_OPEN.load(Ordering::Relaxed) { object[1..].to_owned() } else { object };
        }
        match write(&self.text) {
            // A reader that has gone, such as `head`, is no error.
            Err(error) if error.kind() != ErrorKind::BrokenPipe && self.exit != Exit::Failed => {
                log::error!("the command has ended, and its output cannot be written: {error}");
                Exit::Failed as u8
            }
            _ => self.exit as u8,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

/// Whether the first field of the JSON object has been printed.
static OBJECT_IS_OPEN: AtomicBool = AtomicBool::new(false);

fn write(text: &str) -> io::Result<()> {
    io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush())
}

/// Prints what a command has to tell on its way.
pub fn say(text: &str) {
    _ = write(text);
}

/// Prints a recovery key before anything comes to depend on it, so that none is ever made and not shown.
pub fn show_recovery_key(key: &str, format: Format) -> Result<()> {
    let text = match format {
        Format::Json => format!("{{\n  \"recovery_key\": \"{key}\","),
        Format::Text => format!(
            "Recovery key: {key}\nIt opens the pool as a passphrase does, and is shown only now. Keep it away from this machine.\n\n"
        ),
    };
    let shown =
        if output_was_closed() { Err(io::Error::other("standard output is closed")) } else { write(&text) };
    let target = rustix::fs::fstat(io::stdout())?;
    let is_file = FileType::from_raw_mode(target.st_mode) == FileType::RegularFile;
    // A filesystem may tell only now that it is full.
    let kept = shown.and_then(|()| if is_file { Ok(rustix::fs::fsync(io::stdout())?) } else { Ok(()) });
    if let Err(error) = kept {
        bail!(
            "the recovery key could not be shown ({error}), so nothing was changed; run the command again with another output"
        );
    }
    OBJECT_IS_OPEN.store(format == Format::Json, Ordering::Relaxed);
    if rustix::fs::stat("/dev/null")
        .is_ok_and(|null| (null.st_mode, null.st_rdev) == (target.st_mode, target.st_rdev))
    {
        log::warn!("the recovery key has gone to /dev/null; `regenctl key add --recovery` makes another");
    }
    Ok(())
}

/// Lines of cells, in columns.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths = Vec::from_iter((0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width));
    let line = |row: &Vec<String>| {
        let cells: Vec<String> =
            row.iter().enumerate().map(|(column, cell)| format!("{cell:<0$}", widths[column])).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}
