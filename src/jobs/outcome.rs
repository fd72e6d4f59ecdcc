//! How a job has ended, in words for the record.

use super::{Ending, JobKind, Tally};
use crate::base::text;
use crate::pool::EventKind;

/// `None` for upkeep that nobody asked for, and that has nothing to tell.
pub fn describe(
    kind: JobKind,
    ending: &Ending,
    tally: &Tally,
    was_requested: bool,
) -> Option<(EventKind, String)> {
    let is_idle = kind == JobKind::Compact || (kind != JobKind::Scrub && tally.bytes_written == 0);
    let (read, written) = (text::size(tally.bytes_read), text::size(tally.bytes_written));
    Some(match (kind, ending) {
        (JobKind::Scrub, Ending::Failed(why)) => {
            (EventKind::ScrubFailed, format!("a scrub has stopped: {why}"))
        }
        (_, Ending::Failed(why)) => (EventKind::JobFailed, format!("the {kind} job has stopped: {why}")),
        (_, Ending::Interrupted) => return None,
        _ if is_idle && !was_requested => return None,
        (_, Ending::Cancelled) => (EventKind::Job, format!("the {kind} job was cancelled")),
        (JobKind::Scrub, _) if tally.errors_found > 0 => {
            let found = text::count(tally.errors_found as usize, "error");
            (
                EventKind::ScrubFailed,
                format!("a scrub has found {found}, and repaired {}", tally.errors_repaired),
            )
        }
        (JobKind::Scrub, _) => (
            EventKind::Scrub,
            format!("a scrub has checked {}, and found no error", text::size(tally.bytes_checked)),
        ),
        (JobKind::Drain, _) => (EventKind::Drain, format!("{written} was drained")),
        (JobKind::Compact | JobKind::Convert | JobKind::Extract, _) => {
            (EventKind::Job, format!("the {kind} job has finished: it took on {read}"))
        }
        _ => (EventKind::Job, format!("the {kind} job has finished: it read {read}, and wrote {written}")),
    })
}
