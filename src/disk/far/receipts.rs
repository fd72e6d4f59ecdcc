//! What a far disk has last acknowledged, to be looked for when a link is made again.
//!
//! Its machine may have been put back to an earlier state meanwhile, or have lost a cache. The labels would not show that.

use super::link::{Broken, Call, Link};
use super::protocol::{Reply, Request};
use crate::disk::Access;

/// Enough for the header of a record, with its checksum.
const KEPT: usize = 64;

#[derive(Clone)]
struct Receipt {
    name: String,
    at: u64,
    start: Vec<u8>,
}

#[derive(Clone, Default)]
pub struct Receipts {
    object: Option<Receipt>,
    record: Option<Receipt>,
}

impl Receipts {
    /// Comes before a request is sent, since that may take effect unanswered.
    pub fn expect(&mut self, call: &Call) {
        let is_changed = |receipt: &mut Receipt| match &call.request {
            Request::Put { name, .. } => *name == receipt.name,
            Request::Remove => call.body.split(|&byte| byte == 0).any(|name| name == receipt.name.as_bytes()),
            _ => false,
        };
        self.object.take_if(is_changed);
        self.record.take_if(is_changed);
    }

    pub fn note(&mut self, call: &Call, reply: &Reply) {
        let (slot, name, at) = match (&call.request, reply) {
            (Request::Put { name, .. }, Reply::Done) => (&mut self.object, name, 0),
            (Request::Append { name, at }, Reply::Appended { .. }) => (&mut self.record, name, *at),
            _ => return,
        };
        *slot =
            Some(Receipt { name: name.clone(), at, start: call.body[..call.body.len().min(KEPT)].to_vec() });
    }

    pub fn are_honoured(&self, link: &Link) -> Result<bool, Broken> {
        for Receipt { name, at, start } in self.object.iter().chain(&self.record) {
            let request = Request::Read(name.clone(), *at..at + start.len() as u64, Access::Cached);
            let (reply, found) = link.call(&Call { request, body: &[], most: start.len() })?;
            if !matches!(reply, Reply::Done) || found != start[..] {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
