//! `regenctl snapshot`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use regenfs::internal::{
    ChangeKind, Done, Holds, Listing, Location, PathChange, Request, SnapshotInfo, SnapshotReply,
    SnapshotRequest, text,
};
use serde_json::json;

use crate::cli::{SnapshotCommand, locations};
use crate::output::{Exit, Output, UNEXPECTED, table};
use crate::progress;

pub fn reply_of(done: Done) -> Result<SnapshotReply> {
    let Done::Snapshots(reply) = done else { bail!(UNEXPECTED) };
    Ok(reply)
}

pub fn ask(pool: &[Location], request: SnapshotRequest) -> Result<SnapshotReply> {
    reply_of(progress::ask(pool, &Request::Snapshots(request))?)
}

fn take_one(pool: PathBuf, request: SnapshotRequest) -> Result<SnapshotInfo> {
    match ask(&locations(&[pool])?, request)? {
        SnapshotReply::New(mut new) if new.len() == 1 => Ok(new.remove(0)),
        _ => bail!(UNEXPECTED),
    }
}

pub fn run(command: SnapshotCommand) -> Result<Output> {
    let (text, json) = match command {
        SnapshotCommand::Create { pool, name } => {
            let snapshot = take_one(pool, SnapshotRequest::Create(name))?;
            (format!("Took the snapshot {}.\n", snapshot.name), serde_json::to_value(snapshot)?)
        }
        SnapshotCommand::List { pool, sizes } => {
            let SnapshotReply::Listing(listing) =
                ask(&pool.locations()?, SnapshotRequest::List { with_sizes: sizes })?
            else {
                bail!(UNEXPECTED)
            };
            (render_listing(&listing, sizes), serde_json::to_value(listing)?)
        }
        SnapshotCommand::Delete { pool, name, force } => {
            let holds = if force { Holds::Broken } else { Holds::Respected };
            ask(&locations(&[pool])?, SnapshotRequest::Delete(name.clone(), holds))?;
            (format!("Deleted the snapshot {name}.\n"), json!({ "deleted": name }))
        }
        SnapshotCommand::Diff { pool, old, new } => {
            let SnapshotReply::Changes(changes) =
                ask(&locations(&[pool])?, SnapshotRequest::Diff { old, new })?
            else {
                bail!(UNEXPECTED)
            };
            (changes.iter().map(render_change).collect(), json!({ "changes": changes }))
        }
        SnapshotCommand::Rollback { pool, name } => {
            let before = take_one(pool, SnapshotRequest::Rollback(name.clone()))?.name;
            let text = format!(
                "The files are as they were in {name}. What they were until now is in the snapshot {before}.\n"
            );
            (text, json!({ "rolled_back_to": name, "saved_as": before }))
        }
    };
    Ok(Output { text, json, exit: Exit::Done })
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
        let held = snapshot
            .held_for
            .iter()
            .map(|place| text::plain(place.as_bytes()))
            .collect::<Vec<_>>()
            .join(", ");
        let cells = [snapshot.name.clone(), snapshot.created.clone(), snapshot.origin.clone()];
        cells.into_iter().chain(snapshot.frees_bytes.map(text::size)).chain([held]).collect()
    };
    let heads =
        ["NAME", "CREATED", "ORIGIN"].into_iter().chain(with_sizes.then_some("FREES")).chain(["HELD FOR"]);
    let rows: Vec<Vec<String>> =
        [heads.map(String::from).collect()].into_iter().chain(listing.snapshots.iter().map(row)).collect();
    let mut text =
        if listing.snapshots.is_empty() { "The pool has no snapshots.\n".to_owned() } else { table(&rows) };
    if with_sizes && listing.snapshots.len() > 1 {
        text += "What several snapshots share counts for none, and is freed with the last of them.\n";
    }
    let spared: Vec<&SnapshotInfo> =
        listing.snapshots.iter().filter(|snapshot| snapshot.expires_unix.is_some()).collect();
    if let Some(until) =
        spared.first().and_then(|first| jiff::Timestamp::from_second(first.expires_unix?).ok())
    {
        text += &format!("These expire at {until}, unless the schedule is set back by then:\n");
        text.extend(spared.iter().map(|snapshot| format!("  {}\n", snapshot.name)));
    }
    if let Some(unfinished) = &listing.unfinished {
        let state = if listing.receiving { "is being received" } else { "has been received in part" };
        text += &format!("{} {state}.\n", unfinished.name);
    }
    text
}
