//! What a command prints, and how it exits.

use std::io::Write;

use regenfs::internal::PoolState;
use serde_json::{Value, json};

pub const UNEXPECTED: &str = "the daemon gave an unexpected answer; is it another version?";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Reduced = 3,
    Unreadable = 4,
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
    pub fn print(self, as_json: bool) -> u8 {
        say(&if as_json && !self.json.is_null() { format!("{:#}\n", self.json) } else { self.text });
        self.exit as u8
    }
}

/// Prints. A reader that has gone, such as `head`, is no error.
pub fn say(text: &str) {
    _ = std::io::stdout().write_all(text.as_bytes());
}

/// Lines of cells, in columns.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells: Vec<String> =
            row.iter().enumerate().map(|(column, cell)| format!("{cell:<0$}", width(column))).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}
