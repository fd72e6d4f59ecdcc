//! The two pools of a run, of which at least one is on this machine, and carrying streams between them.

use std::io::{self, ErrorKind, empty};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use regenfs::internal::replication::tunnel::{Inlet, Throttle};
use regenfs::internal::replication::{
    End, Ends, Input, Received, ReplicationStep, Secrecy, Sent, Shipment, Sink, StepReply, Trust,
};
use regenfs::internal::{KeySource, Listing, Progress};

use super::far::Far;
use crate::cli::Subject;
use crate::consent::Consent;
use crate::output::UNEXPECTED;
use crate::progress::Bar;

/// A pool on this machine.
#[derive(Clone)]
pub struct Near {
    pub subject: Subject,
    pub keys: KeySource,
    /// What its errors begin with, if it is not the pool that the command names first.
    pub name: Option<String>,
}

impl Near {
    pub fn step(&self, step: &ReplicationStep, input: Input, output: &mut Sink) -> Result<StepReply> {
        let result = self
            .subject
            .target()
            .and_then(|target| target.with_keys(self.keys.clone()).step(step, input, output));
        match &self.name {
            Some(name) => result.with_context(|| name.clone()),
            None => result,
        }
    }

    pub fn ask(&self, step: &ReplicationStep) -> Result<StepReply> {
        self.step(step, Box::new(empty()), &mut |_, _| Ok(()))
    }
}

pub enum Pair {
    Local { source: Near, replica: Near, rate: Option<u64> },
    Push { source: Near, replica: Far },
    Pull { source: Far, replica: Near },
}

/// Shows a transfer, and counts its bytes of files.
#[derive(Default)]
struct Meter {
    bar: Bar,
    /// Of the streams that have ended.
    before: u64,
    last: Option<Progress>,
}

impl Meter {
    fn note(&mut self, now: &Progress) {
        self.bar.show(now.name.clone(), now.done, now.total);
        let ended =
            self.last.replace(now.clone()).filter(|last| last.name != now.name || last.done > now.done);
        self.before = self.before.saturating_add(ended.map_or(0, |last| last.done));
    }

    fn finish(&mut self) -> u64 {
        let meter = std::mem::take(self);
        meter.before.saturating_add(meter.last.map_or(0, |last| last.done))
    }
}

/// Runs `send` into `put`. It gives no reply if that is what has failed, since the receiver then knows why.
fn feed(
    source: &Near,
    send: &ReplicationStep,
    meter: &Mutex<Meter>,
    mut put: impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<Option<StepReply>> {
    let mut has_hung_up = false;
    let sent = source.step(send, Box::new(empty()), &mut |bytes, now| {
        put(bytes).inspect_err(|_| has_hung_up = true).map(|()| meter.lock().note(now))
    });
    if has_hung_up { Ok(None) } else { sent.map(Some) }
}

impl Pair {
    fn carry(
        &mut self,
        send: &ReplicationStep,
        receive: &ReplicationStep,
        meter: &Arc<Mutex<Meter>>,
    ) -> Result<(Option<StepReply>, StepReply)> {
        match self {
            Pair::Local { source, replica, rate } => std::thread::scope(|scope| {
                let ((pieces, inlet), mut throttle) = (Inlet::local(), Throttle::new(*rate));
                let receiving = scope.spawn(|| replica.step(receive, Box::new(inlet), &mut |_, _| Ok(())));
                let put = |piece: &[u8]| {
                    pieces.send(piece.to_vec().into()).map_err(|_| ErrorKind::BrokenPipe.into())
                };
                let sent = feed(source, send, meter, |bytes| throttle.pace(bytes, put));
                drop(pieces);
                let received = receiving.join().expect("a step does not panic");
                Ok((sent?, received?))
            }),
            Pair::Push { source, replica } => {
                let mut exchange = replica.begin(receive, |_| {})?;
                let sent = feed(source, send, meter, |bytes| exchange.outlet.put(bytes));
                let received = replica.end(exchange);
                Ok((sent?, received?))
            }
            Pair::Pull { source, replica } => {
                let own = meter.clone();
                let exchange = source.begin(send, move |now| own.lock().note(now))?;
                let received = replica.step(receive, Box::new(exchange.inlet.clone()), &mut |_, _| Ok(()))?;
                let has_stopped =
                    matches!(&received, StepReply::Received(received) if received.stop.is_some());
                if has_stopped && exchange.inlet.ending().is_none() {
                    return Ok((None, received));
                }
                Ok((Some(source.end(exchange)?), received))
            }
        }
    }
}

/// Says what is to be remembered of a replica, unless it is not what was expected.
pub type SecrecyCheck = dyn Fn(&Listing) -> Result<Secrecy>;

pub struct BothEnds {
    pub pair: Pair,
    pub consent: Consent,
    pub secrecy: Box<SecrecyCheck>,
}

impl Ends for BothEnds {
    fn ask(&mut self, end: End, step: &ReplicationStep) -> Result<StepReply> {
        match (&mut self.pair, end) {
            (Pair::Local { source: near, .. } | Pair::Push { source: near, .. }, End::Source)
            | (Pair::Local { replica: near, .. } | Pair::Pull { replica: near, .. }, End::Replica) => {
                near.ask(step)
            }
            (Pair::Pull { source: far, .. }, End::Source)
            | (Pair::Push { replica: far, .. }, End::Replica) => far.ask(step),
        }
    }

    fn carry(&mut self, shipment: &Shipment, trust: Trust) -> Result<(Sent, Received)> {
        let meter = Arc::new(Mutex::new(Meter::default()));
        let carried = self.pair.carry(
            &ReplicationStep::Send(shipment.clone()),
            &ReplicationStep::Receive(trust),
            &meter,
        );
        let bytes = meter.lock().finish();
        match carried? {
            (Some(StepReply::Sent(sent)), StepReply::Received(received)) => {
                Ok((Sent { bytes, ..sent }, *received))
            }
            (None, StepReply::Received(received)) => Ok((Sent { bytes, ..Sent::default() }, *received)),
            _ => bail!(UNEXPECTED),
        }
    }

    fn secrecy(&mut self, replica: &Listing) -> Result<Option<Secrecy>> {
        (self.secrecy)(replica).map(Some)
    }

    fn agree(&mut self, cost: &str) -> Result<()> {
        self.consent.get(&[cost.to_owned()])
    }
}
