//! `regenctl snapshot`.

use anyhow::{Result, bail};
use regenfs::internal::{
    ChangeKind, Done, Holds, Listing, PathChange, Request, Run, SnapshotInfo, SnapshotReply, SnapshotRequest,
    Target, text,
};
use serde_json::json;

use crate::cli::{SnapshotCommand, Subject, locations};
use crate::output::{Exit, Output, UNEXPECTED, table};
use crate::progress;

pub fn reply_of(done: Done) -> Result<SnapshotReply> {
    let Done::Snapshots(reply) = done else { bail!(UNEXPECTED) };
    Ok(reply)
}

pub fn ask(subject: &Subject, request: SnapshotRequest) -> Result<SnapshotReply> {
    reply_of(progress::follow(subject.target()?, &Request::Snapshots(request))?)
}

fn take_one(subject: &Subject, request: SnapshotRequest) -> Result<SnapshotInfo> {
    match ask(subject, request)? {
        SnapshotReply::New(mut new) if new.len() == 1 => Ok(new.remove(0)),
        _ => bail!(UNEXPECTED),
    }
}

pub fn run(command: SnapshotCommand) -> Result<Output> {
    let (text, json) = match command {
        SnapshotCommand::Create { pool, name } => {
            let snapshot = take_one(&pool.subject()?, SnapshotRequest::Create(name))?;
            (format!("Took the snapshot {}.\n", snapshot.name), serde_json::to_value(snapshot)?)
        }
        SnapshotCommand::List { pool, inner, sizes } => {
            let SnapshotReply::Listing(listing) =
                ask(&inner.of(&pool)?, SnapshotRequest::List { with_sizes: sizes })?
            else {
                bail!(UNEXPECTED)
            };
            (render_listing(&listing, sizes), serde_json::to_value(listing)?)
        }
        SnapshotCommand::Delete { pool, name, force, dry_run } => delete(
            &pool.subject()?,
            name,
            if force { Holds::Broken } else { Holds::Respected },
            run_of(dry_run),
        )?,
        SnapshotCommand::Hold { pool, name } => {
            ask(&pool.subject()?, SnapshotRequest::Hold { name: name.clone(), is_held: true })?;
            (format!("{name} is kept until `regenctl snapshot release`.\n"), json!({ "held": name }))
        }
        SnapshotCommand::Release { pool, name } => {
            ask(&pool.subject()?, SnapshotRequest::Hold { name: name.clone(), is_held: false })?;
            (format!("{name} can expire and be deleted.\n"), json!({ "released": name }))
        }
        SnapshotCommand::Restore { place, name, inner, to, force, dry_run } => {
            let (target, to) = inner.exactly(&place, to.as_deref())?;
            restore(target, name, to, run_of(dry_run), force)?
        }
        SnapshotCommand::Diff { pool, old, new } => {
            let SnapshotReply::Changes(changes) = ask(&pool.subject()?, SnapshotRequest::Diff { old, new })?
            else {
                bail!(UNEXPECTED)
            };
            (changes.iter().map(render_change).collect(), json!({ "changes": changes }))
        }
        SnapshotCommand::Rollback { pool, name } => {
            let before =
                take_one(&Subject::whole(&locations(&[pool])?), SnapshotRequest::Rollback(name.clone()))?
                    .name;
            let text = format!(
                "The files are as they were in {name}. What they were until now is in the snapshot {before}.\n"
            );
            (text, json!({ "rolled_back_to": name, "saved_as": before }))
        }
    };
    Ok(Output { text, json, exit: Exit::Done })
}

fn run_of(is_dry: bool) -> Run {
    if is_dry { Run::Dry } else { Run::Real }
}

fn delete(subject: &Subject, typed: String, holds: Holds, run: Run) -> Result<(String, serde_json::Value)> {
    let request = if run == Run::Dry { SnapshotRequest::PlanDeletion } else { SnapshotRequest::Delete };
    let lines = |names: &[String]| names.iter().map(|name| format!("  {name}\n")).collect::<String>();
    Ok(match ask(subject, request(typed.clone(), holds))? {
        SnapshotReply::Done => {
            (format!("Deleted the snapshot {typed}.\n"), json!({ "deleted": typed, "snapshots": [typed] }))
        }
        SnapshotReply::Deleted(names) => (
            format!("Deleted {}:\n{}", text::count(names.len(), "snapshot"), lines(&names)),
            json!({ "deleted": typed, "snapshots": names }),
        ),
        SnapshotReply::Deletion(plan) => {
            let (count, freed) =
                (text::count(plan.snapshots.len(), "snapshot"), text::size(plan.frees_bytes));
            (
                format!("This would delete {count}, and free {freed}:\n{}", lines(&plan.snapshots)),
                serde_json::to_value(plan)?,
            )
        }
        _ => bail!(UNEXPECTED),
    })
}

fn restore(
    mut target: Target,
    name: String,
    to: Option<regenfs::internal::Location>,
    run: Run,
    is_forced: bool,
) -> Result<(String, serde_json::Value)> {
    let copy = to.as_ref().map(ToString::to_string);
    let request = Request::Snapshots(SnapshotRequest::Restore { name: name.clone(), to, run, is_forced });
    let path = target.scope(&request)?.map_or("/".to_owned(), |path| path.to_string());
    let SnapshotReply::Restored(restored) = reply_of(progress::follow(target, &request)?)? else {
        bail!(UNEXPECTED)
    };
    let text = match (&restored.changes, &restored.saved_as) {
        (Some(changes), _) if changes.is_empty() => "Nothing would change.\n".to_owned(),
        (Some(changes), _) => changes.iter().map(render_change).collect(),
        (None, Some(saved)) => {
            format!("{path} is as it was in {name}. What it was until now is in the snapshot {saved}.\n")
        }
        (None, None) => {
            format!("{} is a copy of {path} as it was in {name}.\n", copy.as_deref().unwrap_or_default())
        }
    };
    Ok((
        text,
        json!({ "path": path, "snapshot": name, "to": copy, "saved_as": restored.saved_as, "changes": restored.changes }),
    ))
}

fn render_change(change: &PathChange) -> String {
    let from = if change.change == ChangeKind::Renamed { change.from.as_ref() } else { None };
    format!(
        "{:8}  {}{}\n",
        change.change,
        from.map_or(String::new(), |from| format!("{from} -> ")),
        change.path
    )
}

fn render_listing(listing: &Listing, with_sizes: bool) -> String {
    let row = |snapshot: &SnapshotInfo| {
        let places = snapshot.held_for.iter().map(|place| text::plain(place.as_bytes()));
        let held =
            Vec::from_iter(snapshot.held_by_user.then(|| "a person".to_owned()).into_iter().chain(places))
                .join(", ");
        let cells = [snapshot.name.clone(), snapshot.created.clone(), snapshot.origin.clone()];
        cells.into_iter().chain(snapshot.frees_bytes.map(text::size)).chain([held]).collect()
    };
    let heads =
        ["NAME", "CREATED", "ORIGIN"].into_iter().chain(with_sizes.then_some("FREES")).chain(["HELD FOR"]);
    let rows: Vec<Vec<String>> =
        [heads.map(String::from).collect()].into_iter().chain(listing.snapshots.iter().map(row)).collect();
    let mut text = match (&listing.snapshots[..], &listing.datasets[..]) {
        ([], []) => "There are no snapshots.\n".to_owned(),
        ([], _) => String::new(),
        _ => table(&rows),
    };
    if with_sizes && listing.snapshots.len() > 1 {
        text += "What several snapshots share counts for none, and is freed with the last of them.\n";
        text.extend(
            listing.snapshot_bytes.map(|bytes| format!("Deleting all would free {}.\n", text::size(bytes))),
        );
    }
    let spared: Vec<&SnapshotInfo> =
        listing.snapshots.iter().filter(|snapshot| snapshot.expires_unix.is_some()).collect();
    if let Some(until) =
        spared.first().and_then(|first| jiff::Timestamp::from_second(first.expires_unix?).ok())
    {
        text += &format!("These expire at {until}, unless the schedule is set back by then:\n");
        text.extend(spared.iter().map(|snapshot| format!("  {}\n", snapshot.name)));
    }
    if !listing.datasets.is_empty() {
        text += "These datasets have snapshots of their own, which this command lists if it is given their paths:\n";
        text.extend(
            listing.datasets.iter().map(|dataset| format!("  {}: {}\n", dataset.path, dataset.snapshots)),
        );
    }
    if let Some(unfinished) = &listing.unfinished {
        let state = if listing.receiving { "is being received" } else { "has been received in part" };
        text += &format!("{} {state}.\n", unfinished.name);
    }
    text
}
