//! `regenctl send`, `receive` and `promote`.

use std::fs::File;
use std::io::{IsTerminal, Write, empty, stdin, stdout};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Result, bail};
use regenfs::internal::replication::Input;
use regenfs::internal::replication::tunnel::{Ending, Inlet};
use regenfs::internal::{Location, Request, Rewind, SnapshotReply, SnapshotRequest, StreamSpec, Target};
use serde_json::json;

use crate::cli::Subject;
use crate::consent::Consent;
use crate::output::{Exit, Output, UNEXPECTED};
use crate::progress::Bar;
use crate::snapshot::{ask, reply_of};

/// Fails unless streams can be made of that.
pub fn source(subject: &Subject) -> Result<Target> {
    let mut target = subject.target()?;
    target.scope(&Request::Snapshots(SnapshotRequest::Send(Vec::new()))).map(|_| target)
}

pub fn send(pool: &Subject, name: String, since: Option<String>, consent: Consent) -> Result<Output> {
    if stdout().is_terminal() {
        bail!("a stream is not text; pipe it into `regenctl receive`, or into a file");
    }
    let mut output = File::from(stdout().as_fd().try_clone_to_owned()?);
    if source(pool)?.is_known_to_be_encrypted() && output.metadata()?.is_file() {
        consent.get(&[
            "the pool is encrypted, and the file that takes the stream will hold its files in the clear"
                .to_owned(),
        ])?;
    }
    let request =
        Request::Snapshots(SnapshotRequest::Send(vec![StreamSpec { name, since, ..Default::default() }]));
    let mut bar = Bar::default();
    pool.target()?.exchange(&request, Box::new(empty()), &mut |bytes, now| {
        bar.show(now.name.clone(), now.done, now.total);
        output.write_all(bytes)
    })?;
    Ok(Output::nothing())
}

/// Has `take` receive standard input, and give the names of the snapshots.
pub fn receive_with(idle_limit: Duration, take: impl FnOnce(Input) -> Result<Vec<String>>) -> Result<Output> {
    if stdin().is_terminal() {
        bail!("the stream comes from standard input; pipe `regenctl send` into this command");
    }
    let inlet = Inlet::plain(File::from(stdin().as_fd().try_clone_to_owned()?), idle_limit);
    let names = take(Box::new(inlet.clone())).map_err(|error| match inlet.ending() {
        Some(ending @ (Ending::Silent(_) | Ending::Broken(_))) => error.context(ending),
        _ => error,
    })?;
    Ok(Output {
        text: format!("Received {}.\n", names.join(", ")),
        json: json!({ "received": names }),
        exit: Exit::Done,
    })
}

pub fn receive(pool: &[Location], rewind: Rewind, idle_limit: Duration) -> Result<Output> {
    receive_with(idle_limit, |input| {
        let request = Request::Snapshots(SnapshotRequest::Receive(rewind));
        let done = Target::find(pool)?.exchange(&request, input, &mut |_, _| Ok(()))?;
        let SnapshotReply::New(received) = reply_of(done)? else { bail!(UNEXPECTED) };
        Ok(received.into_iter().map(|snapshot| snapshot.name).collect())
    })
}

pub fn promote(pool: &[Location]) -> Result<Output> {
    ask(&Subject::whole(pool), SnapshotRequest::Promote)?;
    let text = "The pool can be written now, and receives no more snapshots.\n".to_owned();
    Ok(Output { text, json: json!({ "replica": false }), exit: Exit::Done })
}
