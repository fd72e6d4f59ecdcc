//! A pool on another machine. Each step is one command there.

use std::ffi::OsStr;
use std::io::{IsTerminal, Read, stdin};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, bail};
use regenfs::internal::far::harmless;
use regenfs::internal::replication::tunnel::{Call, Ending, Inlet, LinkOptions, Message, Outlet, Refusal};
use regenfs::internal::replication::{End, Received, ReplicationStep, Sighting, StepReply, Stop};
use regenfs::internal::{KeySource, Progress};
use serde_json::Value;

use super::address::Address;
use super::shell::{RemoteShell, Session};

const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// An earlier release does not say that it is alive.
const IDLE_LIMIT_OF_AN_EARLIER_RELEASE: Duration = Duration::from_secs(900);
/// The exit status with which ssh itself fails.
const SSH_FAILED: i32 = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Release {
    Unknown,
    Present,
    /// It has only `snapshot list` and `receive`.
    Earlier,
}

pub struct FarOptions {
    pub end: End,
    pub address: Address,
    /// A dataset, from the pool's root.
    pub inner: Option<PathBuf>,
    pub shell: RemoteShell,
    /// Its file is a path on the host, unless its bytes have been read here.
    pub key: KeySource,
    pub idle_limit: Option<Duration>,
    pub rate: Option<u64>,
    pub compresses: bool,
}

pub struct Far {
    pub options: FarOptions,
    release: Release,
    /// One that has answered may end while the next step begins.
    ending: Option<Session>,
}

/// A step that is under way.
pub struct Exchange {
    session: Session,
    pub outlet: Outlet,
    pub inlet: Inlet,
}

/// The first JSON object in what a command and any login script have printed.
fn json_in(output: &[u8]) -> Option<Value> {
    let starts = (0..output.len()).filter(|&at| output[at..].starts_with(b"{\n"));
    starts
        .take(64)
        .find_map(|at| serde_json::Deserializer::from_slice(&output[at..]).into_iter().next()?.ok())
}

impl Far {
    pub fn new(options: FarOptions) -> Far {
        Far { options, release: Release::Unknown, ending: None }
    }

    fn link(&self) -> LinkOptions {
        let FarOptions { idle_limit, rate, compresses, .. } = self.options;
        let usual =
            if self.release == Release::Earlier { IDLE_LIMIT_OF_AN_EARLIER_RELEASE } else { IDLE_LIMIT };
        LinkOptions { idle_limit: idle_limit.unwrap_or(usual), rate, compresses }
    }

    /// The remote shell begins in the home.
    pub fn pool(&self) -> PathBuf {
        let disks = self.options.address.pool.as_os_str().as_bytes().split(|&byte| byte == b',');
        let disks = Vec::from_iter(
            disks.map(|disk| disk.strip_prefix(b"~/").filter(|rest| !rest.is_empty()).unwrap_or(disk)),
        );
        Path::new(OsStr::from_bytes(&disks.join(&b','))).to_owned()
    }

    fn start(&self, words: &[&str], progress: impl FnMut(&Progress) + Send + 'static) -> Result<Exchange> {
        let (FarOptions { key, inner, shell, .. }, pool, link) = (&self.options, self.pool(), self.link());
        let key_file = key.file.iter().filter(|_| key.bytes.is_none());
        let mut arguments =
            Vec::from_iter(key_file.flat_map(|file| [OsStr::new("--key-file"), file.as_os_str()]));
        arguments.extend(words.iter().map(OsStr::new));
        arguments.extend(inner.iter().flat_map(|inner| [OsStr::new("--path"), inner.as_os_str()]));
        arguments.extend([OsStr::new("--"), pool.as_os_str()]);
        let (session, input, output) = shell.start(&arguments)?;
        if self.release == Release::Earlier {
            return Ok(Exchange {
                session,
                outlet: Outlet::plain(input, link),
                inlet: Inlet::plain(output, Duration::MAX),
            });
        }
        let inlet = Inlet::greeted(output, link.idle_limit, progress);
        if stdin().is_terminal() {
            inlet.wait_for_a_login();
        }
        Ok(Exchange { session, outlet: Outlet::greeting(input, link, Some(inlet.clone())), inlet })
    }

    /// Streams may then go through it in either direction.
    pub fn begin(
        &self,
        step: &ReplicationStep,
        progress: impl FnMut(&Progress) + Send + 'static,
    ) -> Result<Exchange> {
        if self.release == Release::Earlier {
            return self.start(&["--json", "receive", "--rewind"], progress);
        }
        let mut exchange = self.start(&["peer"], progress)?;
        let call = Call { step: step.clone(), link: self.link(), key: self.options.key.bytes.clone() };
        // If it has gone, its answer or the lack of one says why.
        _ = exchange.outlet.tell(&Message::Call(Box::new(call)));
        Ok(exchange)
    }

    fn silence(&self, session: &mut Session) -> Error {
        anyhow!(
            "{} did not answer {}. Check that `{}` gets there, and that regenctl is installed there or named with --remote-program; an interrupted transfer goes on with the next run",
            self.options.address,
            session.last_words(),
            self.options.shell.command
        )
    }

    /// The JSON that an earlier release prints, which may be an error.
    fn json(&self, Exchange { mut session, outlet, mut inlet }: Exchange) -> Result<Value> {
        let address = &self.options.address;
        if let Some(error) =
            outlet.finish().err().filter(|error| error.kind() == std::io::ErrorKind::TimedOut)
        {
            bail!("{address}: {error}; the next run goes on from there");
        }
        let (mut output, mut buffer, mut heard) = (Vec::new(), vec![0; 64 << 10], Instant::now());
        while output.len() < 256 << 20 {
            match inlet.read(&mut buffer) {
                Ok(0) => break,
                Ok(len) => {
                    output.extend(&buffer[..len]);
                    heard = Instant::now();
                }
                Err(_) if heard.elapsed() < self.link().idle_limit => {}
                Err(_) => bail!("{address}: {}", Ending::Silent(self.link().idle_limit)),
            }
        }
        json_in(&output).ok_or_else(|| self.silence(&mut session))
    }

    fn error_in(&self, json: &Value) -> Option<String> {
        json["error"].as_str().map(|error| harmless(error.as_bytes()))
    }

    /// Ends what this end sends, and waits for the answer.
    pub fn end(&mut self, exchange: Exchange) -> Result<StepReply> {
        if self.release == Release::Earlier {
            let json = self.json(exchange)?;
            let names = json["received"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let names = names.map(|name| harmless(name.as_bytes())).collect();
            let stop = self.error_in(&json).map(|why| Stop { why, is_full: false });
            return Ok(StepReply::Received(Box::new(Received { names, stop, sighting: None })));
        }
        let Exchange { mut session, outlet, inlet } = exchange;
        _ = outlet.finish();
        let address = &self.options.address;
        let answer = match inlet.message() {
            Ok(Message::Answer(answer)) => *answer,
            Ok(_) => bail!("{address} gave an unexpected answer; is its regenctl another program?"),
            Err(Ending::NoGreeting | Ending::Closed) => {
                let has_logged_in = session.status().is_some_and(|status| status.code() != Some(SSH_FAILED));
                if self.release == Release::Unknown
                    && has_logged_in
                    && inlet.ending() == Some(Ending::NoGreeting)
                {
                    self.release = Release::Earlier;
                }
                return Err(self.silence(&mut session));
            }
            Err(ending) => bail!("{address}: {ending}; an interrupted transfer goes on with the next run"),
        };
        (self.release, self.ending) = (Release::Present, Some(session));
        let flag = if self.options.end == End::Replica { "--to-key-file" } else { "--from-key-file" };
        answer.map_err(|refusal| match refusal {
            Refusal::Locked => {
                anyhow!("{address} is encrypted, and locked; mount it there, or give its key with {flag}")
            }
            Refusal::Other(why) => anyhow!("{address}: {why}"),
        })
    }

    fn look_as_before(&self) -> Result<StepReply> {
        let address = &self.options.address;
        let json = self.json(self.start(&["--json", "snapshot", "list"], |_| {})?)?;
        if self.options.key.bytes.is_some() {
            bail!(
                "the regenctl of {address} is of an earlier release, which takes no key from a pipe here; upgrade it, or give --to-key-file a path on that machine"
            );
        }
        if let Some(error) = self.error_in(&json) {
            bail!("{address}: {error}");
        }
        let mut sighting = Sighting {
            listing: serde_json::from_value(json).map_err(|error| {
                anyhow!("{address} gave an unexpected answer ({error}); is its regenctl another version?")
            })?,
            health: None,
        };
        // A wrapper that lets only these two commands through makes any release an earlier one.
        sighting.listing.holdings = None;
        if sighting.listing.encrypted.is_none() {
            sighting.listing.encrypted =
                Some(self.error_in(&self.json(self.start(&["--json", "key", "list"], |_| {})?)?).is_none());
        }
        Ok(StepReply::Sighting(Box::new(sighting)))
    }

    /// For a step without streams.
    pub fn ask(&mut self, step: &ReplicationStep) -> Result<StepReply> {
        if self.release != Release::Earlier {
            let exchange = self.begin(step, |_| {})?;
            match self.end(exchange) {
                Err(error) if self.release == Release::Earlier && self.options.end == End::Source => {
                    bail!(
                        "{error}. If its regenctl is of an earlier release, that has no --from; upgrade it, or run `replicate --to` there"
                    )
                }
                Err(_) if self.release == Release::Earlier => {}
                result => return result,
            }
        }
        match step {
            ReplicationStep::Look { .. } => self.look_as_before(),
            _ => bail!(
                "the regenctl of {} is of an earlier release, which cannot do this; upgrade it",
                self.options.address
            ),
        }
    }
}

impl Drop for Far {
    fn drop(&mut self) {
        self.ending.as_mut().map(Session::status);
    }
}
