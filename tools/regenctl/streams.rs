//! `regenctl send`, `receive`, `replicate` and `promote`.

use std::fs::File;
use std::io::{IsTerminal, Seek, Write, stdin, stdout};
use std::os::fd::AsFd;

use anyhow::{Result, bail};
use regenfs::internal::{
    Location, Progress, Request, Rewind, SnapshotReply, SnapshotRequest, StreamSpec, Target, Transfer, text,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::json;

use crate::cli::Subject;
use crate::consent::Consent;
use crate::destination::Destination;
use crate::output::{Exit, Output, UNEXPECTED};
use crate::progress::Bar;
use crate::snapshot::{ask, reply_of};

/// Fails unless streams can be made of that.
pub fn source(subject: &Subject) -> Result<Target> {
    let mut target = subject.target()?;
    target.scope(&Request::Snapshots(SnapshotRequest::Send(Vec::new()))).map(|_| target)
}

/// Gives the bytes of files that were sent.
fn write_streams(pool: &Subject, request: SnapshotRequest, output: &File) -> Result<u64> {
    let mut bar = Bar::default();
    // Of the streams that have ended, and of the present one.
    let mut sent = 0;
    let mut last: Option<Progress> = None;
    pool.target()?.download(&Request::Snapshots(request), output, &mut |now| {
        bar.show(now.name.clone(), now.done, now.total);
        sent += last.replace(now.clone()).filter(|last| last.name != now.name).map_or(0, |last| last.done);
    })?;
    Ok(sent + last.map_or(0, |last| last.done))
}

pub fn send(pool: &Subject, name: String, since: Option<String>, consent: Consent) -> Result<Output> {
    if stdout().is_terminal() {
        bail!("a stream is not text; pipe it into `regenctl receive`, or into a file");
    }
    let output = File::from(stdout().as_fd().try_clone_to_owned()?);
    if source(pool)?.is_known_to_be_encrypted() && output.metadata()?.is_file() {
        consent.get(&[
            "the pool is encrypted, and the file that takes the stream will hold its files in the clear"
                .to_owned(),
        ])?;
    }
    write_streams(
        pool,
        SnapshotRequest::Send(vec![StreamSpec { name, since, start: Default::default(), id: None }]),
        &output,
    )?;
    Ok(Output::nothing())
}

pub fn receive(pool: &[Location], rewind: Rewind) -> Result<Output> {
    if stdin().is_terminal() {
        bail!("the stream comes from standard input; pipe `regenctl send` into this command");
    }
    let input = File::from(stdin().as_fd().try_clone_to_owned()?);
    let done = Target::find(pool)?.upload(&Request::Snapshots(SnapshotRequest::Receive(rewind)), input)?;
    let SnapshotReply::New(received) = reply_of(done)? else { bail!(UNEXPECTED) };
    let names: Vec<&str> = received.iter().map(|snapshot| &*snapshot.name).collect();
    Ok(Output {
        text: format!("Received {}.\n", names.join(", ")),
        json: json!({ "received": names }),
        exit: Exit::Done,
    })
}

pub fn promote(pool: &[Location]) -> Result<Output> {
    ask(&Subject::whole(pool), SnapshotRequest::Promote)?;
    let text = "The pool can be written now, and receives no more snapshots.\n".to_owned();
    Ok(Output { text, json: json!({ "replica": false }), exit: Exit::Done })
}

/// Runs the receiver, and feeds it. If both fail, the one that began it is reported.
fn transfer(pool: &Subject, destination: &Destination, request: SnapshotRequest) -> Result<u64> {
    let (reader, writer) = std::io::pipe()?;
    // With the usual size the two ends would take turns.
    _ = rustix::pipe::fcntl_setpipe_size(&writer, 1 << 20);
    let receiver = destination.start(&["receive", "--rewind"], reader.into())?;
    let receiving = std::thread::spawn(move || receiver.wait_with_output());
    let output = File::from(std::os::fd::OwnedFd::from(writer));
    let sent = write_streams(pool, request, &output);
    let mut pipe = [PollFd::new(&output, PollFlags::empty())];
    let has_hung_up = poll(&mut pipe, Some(&Timespec::default())) == Ok(1);
    drop(output);
    let answer = receiving.join().expect("waiting does not panic")?;
    match sent {
        Err(error) if !has_hung_up => Err(error),
        sent => destination.answer(&answer).and(sent),
    }
}

fn plan(pool: &Subject, destination: &Destination) -> Result<Transfer> {
    let listed = destination.start(&["snapshot", "list"], std::process::Stdio::null())?.wait_with_output()?;
    let listed = destination.answer(&listed)?;
    let secrecy = Some(destination.secrecy(&listed)?);
    let mut listing = File::from(rustix::fs::memfd_create("listing", rustix::fs::MemfdFlags::CLOEXEC)?);
    listing.write_all(&serde_json::to_vec(&listed)?)?;
    listing.rewind()?;
    let planning =
        Request::Snapshots(SnapshotRequest::PlanTransfer { place: destination.to_string(), secrecy });
    let SnapshotReply::Transfer(plan) = reply_of(pool.target()?.upload(&planning, listing)?)? else {
        bail!(UNEXPECTED)
    };
    Ok(plan)
}

pub fn replicate(pool: &Subject, destination: &Destination) -> Result<Output> {
    let (mut names, mut skipped, mut bytes, mut is_resumed) = (Vec::new(), Vec::new(), 0, false);
    let mut withheld = Vec::new();
    let newest = loop {
        let Transfer {
            mut specs,
            held,
            skipped: left_out,
            goal: (goal, newest),
            replica,
            known,
            withheld: private,
        } = plan(pool, destination)?;
        if let Some((_, dataset)) = private.first().filter(|_| withheld.is_empty()) {
            log::warn!(
                "{dataset} has replicate=off, and its files were elsewhere in {}, which will not be sent",
                text::count(private.len(), "snapshot")
            );
            withheld.extend(private.into_iter().map(|(name, _)| name));
        }
        for name in left_out {
            if !skipped.contains(&name) {
                log::warn!("{name} is left out, since the replica has another snapshot with that name");
                skipped.push(name);
            }
        }
        let is_last = specs.split_off(held).is_empty();
        names.extend(specs.iter().map(|spec| spec.name.clone()));
        is_resumed |= specs.first().is_some_and(|first| first.start != Default::default());
        bytes += match known {
            _ if specs.is_empty() => 0,
            Some(known) => transfer(pool, destination, SnapshotRequest::Replicate(specs, known))?,
            None => transfer(pool, destination, SnapshotRequest::Send(specs))?,
        };
        if is_last {
            ask(pool, SnapshotRequest::ConfirmTransfer { replica, place: destination.to_string(), goal })?;
            break newest;
        }
    };
    let text = match names.len() {
        0 => format!("Nothing has changed. {destination} has {newest}.\n"),
        count => format!(
            "Sent {} in {}. {destination} has {newest}.\n",
            text::size(bytes),
            text::count(count, "snapshot")
        ),
    };
    let json = json!({ "snapshot": newest, "sent": names, "skipped": skipped, "withheld": withheld, "bytes_sent": bytes, "resumed": is_resumed });
    Ok(Output { text, json, exit: Exit::Done })
}
