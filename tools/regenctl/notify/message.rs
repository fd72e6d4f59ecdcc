//! The words of a message, short enough for a phone and for the limits of chat services.

use regenfs::internal::{Status, TroubleKind, text};

use super::memory::News;
use crate::status::{headline, next_step};

const MOST_TROUBLES: usize = 4;
const MAX_LINE: usize = 300;

#[derive(Clone)]
pub struct Message {
    /// Printable ASCII, which every header takes.
    pub title: String,
    pub body: String,
    pub is_urgent: bool,
}

fn title(what: &str) -> String {
    let host = text::plain(rustix::system::uname().nodename().to_bytes());
    shortened(&format!("regenfs on {host}: {what}")).replace(|c: char| !(' '..='~').contains(&c), "?")
}

fn shortened(line: &str) -> String {
    if line.len() <= MAX_LINE {
        return line.to_owned();
    }
    // A drive's name is at the end.
    let (head, tail) =
        (line.floor_char_boundary(MAX_LINE / 2), line.ceil_char_boundary(line.len() - MAX_LINE / 2));
    format!("{}...{}", &line[..head], &line[tail..])
}

fn in_short(kind: TroubleKind) -> &'static str {
    match kind {
        TroubleKind::Failed => "has failed",
        TroubleKind::Stalled => "is stalled",
        TroubleKind::ReadOnly => "is read-only",
        TroubleKind::Disk => "has lost a disk",
        TroubleKind::Degraded => "is degraded",
        TroubleKind::Drive => "has a drive in trouble",
        TroubleKind::Scrub => "has failed a scrub",
        TroubleKind::Replica => "cannot update a replica",
        TroubleKind::NearlyFull => "is nearly full",
    }
}

impl Message {
    pub fn test() -> Message {
        let body = "This is a test. You will be told here when a pool needs you.\n".to_owned();
        Message { title: title("a test"), body, is_urgent: false }
    }

    pub fn of(status: &Status, news: &News) -> Message {
        let pool = status.mountpoint.as_ref().unwrap_or(&status.pool);
        let News::Troubles { new, is_flapping } = news else {
            let what = if status.troubles.is_empty() { "is well again" } else { "has its protection back" };
            let left = status
                .troubles
                .iter()
                .take(MOST_TROUBLES)
                .map(|trouble| format!("- Still: {}\n", shortened(&trouble.text)));
            return Message {
                title: title(&format!("{pool} {what}")),
                body: headline(status) + "\n" + &left.collect::<String>(),
                is_urgent: false,
            };
        };
        let mut lines = vec![headline(status)];
        lines.extend(new.iter().take(MOST_TROUBLES).map(|trouble| format!("- {}", trouble.text)));
        let untold = status.troubles.len() - new.len().min(MOST_TROUBLES);
        if untold > 0 {
            lines.push(format!("`regenctl status` shows {untold} more."));
        }
        if *is_flapping {
            lines.push("This keeps coming and going. You will not be told of it again for a day.".to_owned());
        }
        lines.extend(next_step(status).lines().map(str::to_owned));
        let worst = new.iter().map(|trouble| trouble.kind).min().unwrap_or(TroubleKind::Degraded);
        Message {
            title: title(&format!("{pool} {}", in_short(worst))),
            body: lines.iter().map(|line| shortened(line) + "\n").collect(),
            is_urgent: worst <= TroubleKind::Disk,
        }
    }
}
