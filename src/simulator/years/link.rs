//! One run of `replicate` between two simulated machines, with at most one mishap on the way.

use std::io::{self, ErrorKind, Read, Write};

use anyhow::{Result, bail};

use super::Estate;
use crate::meta::Time;
use crate::meta::datasets::DatasetId;
use crate::meta::replicas::ReplicaHealth;
use crate::simulator::trace;
use crate::snapshots::{
    End, Ends, Listing, Received, ReplicationStep, Secrecy, Sent, Shipment, StepReply, Trust,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    CallIsLost,
    AnswerIsLost,
    /// These two are for streams, and lose the answer too.
    Cut,
    /// Until the idle limit.
    Silence,
    /// That of the machine that is asked, at some write of the step or right after it.
    PowerCut,
}

impl Mishap {
    pub const ALL: [Mishap; 5] =
        [Mishap::CallIsLost, Mishap::AnswerIsLost, Mishap::Cut, Mishap::Silence, Mishap::PowerCut];
}

pub struct Link<'a> {
    pub estate: &'a mut Estate,
    /// With how many steps go well before it.
    pub mishap: Option<(usize, Mishap)>,
    pub has_failed: bool,
}

struct Silent;

impl Read for Silent {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::TimedOut.into())
    }
}

impl Link<'_> {
    fn next_mishap(&mut self, has_streams: bool) -> Option<Mishap> {
        let (before, mishap) = self.mishap.as_mut()?;
        if matches!(mishap, Mishap::Cut | Mishap::Silence) && !has_streams {
            return None;
        }
        if *before > 0 && !matches!(mishap, Mishap::Cut | Mishap::Silence) {
            *before -= 1;
            return None;
        }
        self.has_failed = true;
        self.mishap.take().map(|entry| entry.1)
    }

    /// By that machine's own clock.
    fn serve(
        &mut self,
        end: End,
        step: &ReplicationStep,
        input: impl Read,
        output: &mut Vec<u8>,
    ) -> Result<StepReply> {
        let (fs, offset) = (self.estate.pool(end), self.estate.clocks[end as usize]);
        let health = || ReplicaHealth { is_healthy: true, can_lose: 1, available_bytes: 1, stored_bytes: 0 };
        _ = fs.open.begin_writing();
        Time::skip(offset);
        let reply = step
            .serve(&fs.snapshots, DatasetId::POOL, &health, input, &mut |bytes, _| output.write_all(bytes));
        Time::skip(-offset);
        Ok(reply?)
    }

    fn step(
        &mut self,
        end: End,
        step: &ReplicationStep,
        streams: &[u8],
        output: &mut Vec<u8>,
    ) -> Result<StepReply> {
        let mishap = self.next_mishap(!streams.is_empty());
        let rng = &mut self.estate.source.rng;
        let (some, fuse) =
            (&streams[..rng.usize(..=streams.len())], rng.u32(1..[10, 40, 300][rng.clone().usize(..3)]));
        trace(format_args!("{end:?} is asked {:.200}, with {mishap:?}", format!("{step:?}")));
        let reply = match mishap {
            Some(Mishap::CallIsLost) => bail!("the call was lost"),
            Some(Mishap::Cut) => self.serve(end, step, some, output),
            Some(Mishap::Silence) => self.serve(end, step, some.chain(Silent), output),
            Some(Mishap::PowerCut) => {
                self.estate.rig(end).machine.0.lock().fuse = Some(fuse);
                let reply = self.serve(end, step, streams, output);
                self.estate.cut_power(end);
                reply
            }
            Some(Mishap::AnswerIsLost) | None => self.serve(end, step, streams, output),
        };
        self.estate.album.note(&self.estate.source.fs);
        if mishap.is_some() { bail!("the answer was lost") } else { reply }
    }
}

impl Ends for Link<'_> {
    fn ask(&mut self, end: End, step: &ReplicationStep) -> Result<StepReply> {
        self.step(end, step, &[], &mut Vec::new())
    }

    fn carry(&mut self, shipment: &Shipment, trust: Trust) -> Result<(Sent, Received)> {
        let mut streams = Vec::new();
        let sent = self.step(End::Source, &ReplicationStep::Send(shipment.clone()), &[], &mut streams)?;
        match (sent, self.step(End::Replica, &ReplicationStep::Receive(trust), &streams, &mut Vec::new())?) {
            (StepReply::Sent(sent), StepReply::Received(received)) => Ok((sent, *received)),
            other => panic!("{other:?}"),
        }
    }

    fn secrecy(&mut self, _: &Listing) -> Result<Option<Secrecy>> {
        Ok(None)
    }

    fn agree(&mut self, _: &str) -> Result<()> {
        Ok(())
    }
}
