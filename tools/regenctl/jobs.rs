//! What the commands that run or steer jobs print.

use anyhow::{Result, bail};
use regenfs::internal::text::{count, roughly, size};
use regenfs::internal::{Done, Forecast, JobReport, JobView, PoolState, Request, Status};
use serde_json::{Value, json};

use crate::output::{Exit, Output, UNEXPECTED};
use crate::status::{damage, headline, next_step};

pub fn describe(request: &Request, done: Done) -> Result<Output> {
    match done {
        Done::Jobs(jobs) => Ok(steered(request, &jobs)),
        Done::Job(report) => Ok(reported(request, &report)),
        Done::Forecast(forecast, costs) => foreseen(&forecast, &costs),
        _ => bail!(UNEXPECTED),
    }
}

fn foreseen(forecast: &Forecast, costs: &[String]) -> Result<Output> {
    costs.iter().for_each(|cost| log::warn!("{cost}"));
    let work = match forecast.bytes_to_move {
        0 => "No shard would move.".to_owned(),
        bytes => format!("This would write {} of shards, in {}.", size(bytes), roughly(forecast.seconds)),
    };
    let text = format!(
        "{work}\nAfterwards the pool has {} free (now {}), and can lose {} (now {}).\nNothing was changed.\n",
        size(forecast.available_bytes),
        size(forecast.available_bytes_now),
        count(forecast.can_lose, "disk"),
        forecast.can_lose_now,
    );
    let mut json = serde_json::to_value(forecast)?;
    json["dry_run"] = json!(true);
    Ok(Output { text, json, exit: Exit::Done })
}

fn steered(request: &Request, jobs: &[JobView]) -> Output {
    let verb = match request {
        Request::Pause => "Paused",
        Request::Resume => "Resumed",
        _ => "Cancelled",
    };
    let kinds: Vec<String> = jobs.iter().map(|job| job.kind.to_string()).collect();
    let text = if jobs.is_empty() {
        "No job is running.\n".to_owned()
    } else {
        format!("{verb}: {}.\n", kinds.join(", "))
    };
    Output { text, json: json!({ "jobs": kinds }), exit: Exit::Done }
}

fn shard_bytes(status: &Status) -> u64 {
    status.disks.iter().map(|disk| disk.shard_bytes).sum()
}

/// What a rebuild read, beside what Reed-Solomon would have.
pub fn traffic(report: &JobReport) -> (String, Value) {
    let tally = &report.tally;
    let ratio = |bytes: u64| bytes as f64 / tally.bytes_written as f64;
    let mut text = match tally.bytes_written {
        0 => "No shard was rebuilt.\n".to_owned(),
        written => format!(
            "Rebuilt {} by reading {} in {}: {:.2} bytes per byte rebuilt.\nReed-Solomon would have read {}: {:.2} per byte.\n",
            size(written),
            size(tally.bytes_read),
            count(tally.read_requests as usize, "request"),
            ratio(tally.bytes_read),
            size(tally.reed_solomon_bytes),
            ratio(tally.reed_solomon_bytes),
        ),
    };
    if tally.bytes_transferred != tally.bytes_read {
        text += &format!(
            "Combined at the helpers, that is {} transferred: {:.2} per byte.\n",
            size(tally.bytes_transferred),
            ratio(tally.bytes_transferred)
        );
    }
    let json = json!({
        "bytes_read": tally.bytes_read,
        "bytes_transferred": tally.bytes_transferred,
        "bytes_written": tally.bytes_written,
        "read_requests": tally.read_requests,
        "reed_solomon_bytes": tally.reed_solomon_bytes,
    });
    (text, json)
}

fn reported(request: &Request, report: &JobReport) -> Output {
    let JobReport { tally, before, status, .. } = report;
    let (mut lost, mut exit) = (&report.lost_files, Exit::Done);
    let (mut text, mut json) = match request {
        Request::Scrub { .. } => {
            let unrepaired =
                if tally.errors_found > tally.errors_repaired { Exit::Reduced } else { Exit::Done };
            exit = Some(Exit::from(status.state)).filter(|exit| *exit != Exit::Done).unwrap_or(unrepaired);
            let mut text = format!(
                "Checked {}: {} found, {} repaired.\n",
                size(tally.bytes_checked),
                count(tally.errors_found as usize, "error"),
                tally.errors_repaired
            );
            // A daemon that folds nothing may not count it.
            let transferred =
                if tally.bytes_transferred == 0 { tally.bytes_checked } else { tally.bytes_transferred };
            if status.disks.iter().any(|disk| disk.host.is_some()) {
                text += &format!("For that, {} came to this machine.\n", size(transferred));
            }
            (
                text,
                json!({ "bytes_checked": tally.bytes_checked, "bytes_transferred": transferred, "errors_found": tally.errors_found, "errors_repaired": tally.errors_repaired }),
            )
        }
        Request::Rebuild { .. } => {
            exit = status.state.into();
            traffic(report)
        }
        Request::Set { .. } if tally.bytes_written == 0 => ("Set.\n".to_owned(), traffic(report).1),
        Request::Compact { .. } => {
            let freed = shard_bytes(before).saturating_sub(shard_bytes(status));
            let mut text =
                format!("Rewrote {}, and freed {} on the disks.\n", size(tally.bytes_read), size(freed));
            if tally.postponed {
                text += "The rest waits until every disk can be written: rewriting it now would lower its protection.\n";
            }
            (
                text,
                json!({ "bytes_rewritten": tally.bytes_read, "bytes_freed": freed, "postponed": tally.postponed }),
            )
        }
        Request::Convert { .. } => {
            let text = format!(
                "Rewrote {} as {} {}+{}.\n",
                size(tally.bytes_read),
                status.code,
                status.data,
                status.parity
            );
            (
                text,
                json!({ "bytes_rewritten": tally.bytes_read, "code": status.code, "data": status.data, "parity": status.parity }),
            )
        }
        Request::Extract { to, .. } => {
            lost = &tally.partial_files;
            let rolled_back = status.rolled_back || status.as_of_unix.is_some();
            exit = if lost.is_empty() && !rolled_back { Exit::Done } else { Exit::Unreadable };
            let mut text = format!("Extracted {} to {to}.\n", size(tally.bytes_read));
            text += if lost.is_empty() {
                ""
            } else {
                "Damaged files end in .partial, and have zeros where bytes are lost.\n"
            };
            text += if status.rolled_back {
                "The newest metadata is damaged, so these are the files of an earlier time.\n"
            } else {
                ""
            };
            text.extend(status.as_of_unix.filter(|_| !status.rolled_back).map(|time| {
                let then = jiff::Timestamp::from_second(time).unwrap_or_default();
                format!("The fast disks are missing, so these are the files of the last drain, at {then}.\n")
            }));
            (text, json!({ "bytes_extracted": tally.bytes_read, "rolled_back": rolled_back }))
        }
        Request::Remove { .. } if report.finished && status.disks.iter().any(|disk| disk.leaving) => {
            exit = Exit::Failed;
            (
                format!(
                    "Moved {} of shards, but some could not move, so the disk is still needed.\n",
                    size(tally.bytes_written)
                ),
                traffic(report).1,
            )
        }
        Request::Offline { disks, .. } => {
            let paths: Vec<String> = disks.iter().map(ToString::to_string).collect();
            (format!("Offline, and free to be unmounted: {}.\n", paths.join(", ")), json!({ "disks": paths }))
        }
        Request::Online { .. } => {
            (format!("Back in service. Wrote {} of shards.\n", size(tally.bytes_written)), traffic(report).1)
        }
        Request::AddFast { .. } => {
            let takes_writes =
                status.disks.iter().filter(|disk| disk.fast).count() >= status.fast_copies.into();
            let what = if takes_writes {
                ""
            } else {
                " There are fewer than fast-copies, so it only keeps copies for reading."
            };
            (format!("Added as a fast disk.{what}\n"), traffic(report).1)
        }
        Request::Drain { discard, .. } => {
            if status.state == PoolState::Failed {
                exit = Exit::Unreadable;
            }
            let discarded = if *discard { "The lost fast disks are no members any more. " } else { "" };
            (
                format!("{discarded}Drained {}.\n", size(tally.bytes_written)),
                json!({ "bytes_drained": tally.bytes_written, "discarded": discard }),
            )
        }
        Request::Add { spare: true, .. } => ("Added as a spare.\n".to_owned(), traffic(report).1),
        _ => (
            format!(
                "Moved {} of shards. The pool has {} free.\n",
                size(tally.bytes_written),
                size(status.available_bytes)
            ),
            traffic(report).1,
        ),
    };
    if !report.finished {
        (text, exit) = ("Started. `regenctl status` shows how far it is.\n".to_owned(), Exit::Done);
    } else {
        if !lost.is_empty() {
            text += &format!("These files cannot be read whole:\n  {}\n", lost.join("\n  "));
        }
        text += &format!("{}\n{}{}", headline(status), damage(status), next_step(status));
    }
    if status.files.is_some() {
        let restores = |disk: &regenfs::internal::DiskStatus| {
            Some(json!({ "path": disk.path, "would_restore_files": disk.would_restore_files? }))
        };
        (json["files"], json["whole_files"]) = (json!(status.files), json!(status.whole_files));
        json["missing_disks"] = status.disks.iter().filter_map(restores).collect();
    }
    json["lost_files"] = json!(lost);
    json["finished"] = json!(report.finished);
    json["state"] = json!(status.state);
    json["can_lose"] = json!(status.can_lose);
    Output { text, json, exit }
}
