//! The far end of one step of `replicate`, on standard input and output.

use std::fs::File;
use std::io::{IsTerminal, stdin, stdout};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Result, bail};
use regenfs::internal::replication::tunnel::{Call, Ending, Inlet, LinkOptions, Message, Outlet, Refusal};
use regenfs::internal::replication::{KeyError, ReplicationStep, StepReply};
use regenfs::internal::{Asking, KeySource};

use super::ends::Near;
use crate::cli::Subject;
use crate::output::Output;

const CALL_COMES_WITHIN: Duration = Duration::from_secs(120);

/// `allow` gives the pool for a step, and may narrow or refuse that.
pub fn run(allow: impl FnOnce(&mut ReplicationStep) -> Result<Subject>, keys: &KeySource) -> Result<Output> {
    if stdin().is_terminal() {
        bail!(
            "this is for `regenctl replicate` on another machine, through a remote shell without a terminal"
        );
    }
    let inlet = Inlet::greeted(File::from(stdin().as_fd().try_clone_to_owned()?), CALL_COMES_WITHIN, |_| {});
    let output = File::from(stdout().as_fd().try_clone_to_owned()?);
    let call = match inlet.message() {
        Ok(Message::Call(call)) => *call,
        other => {
            // The caller learns from the greeting what this end speaks.
            _ = Outlet::greeting(
                output,
                LinkOptions { idle_limit: CALL_COMES_WITHIN, rate: None, compresses: false },
                None,
            )
            .finish();
            bail!("no call has come from `regenctl replicate`: {}", other.err().unwrap_or(Ending::Answered));
        }
    };
    let Call { mut step, link, key } = call;
    inlet.set_idle_limit(link.idle_limit);
    let mut outlet = Outlet::greeting(output, link, Some(inlet.clone()));
    let keys = KeySource { file: keys.file.clone(), bytes: key, asking: Asking::Nobody };
    let mut result = allow(&mut step).and_then(|subject| {
        Near { subject, keys, name: None }.step(&step, Box::new(inlet.clone()), &mut |bytes, now| {
            outlet.put(bytes).and_then(|()| outlet.tell(&Message::Progress(now.clone())))
        })
    });
    if let (Ok(StepReply::Received(received)), Some(ending @ (Ending::Silent(_) | Ending::Broken(_)))) =
        (&mut result, inlet.ending())
    {
        received.stop.iter_mut().for_each(|stop| stop.why = format!("{ending}: {}", stop.why));
    }
    let answer = result.map_err(|error| match error.downcast_ref() {
        Some(KeyError::Missing) => Refusal::Locked,
        _ => Refusal::Other(format!("{error:#}")),
    });
    outlet.tell(&Message::Answer(Box::new(answer)))?;
    outlet.finish()?;
    Ok(Output::nothing())
}
