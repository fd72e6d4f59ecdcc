//! Receiving a range of an object, over as many replies as it takes.

use std::io::ErrorKind;
use std::ops::Range;

use bytes::Bytes;
use http::header::{CONTENT_RANGE, ETAG};
use http::{HeaderValue, StatusCode};
use reqwest::Response;

use super::failure::{Failure, Recourse};
use crate::base::buffer::{self, Buffer};

pub struct Download {
    wanted: Range<u64>,
    /// As long as the part of the range that exists, once a reply has told.
    room: Option<Buffer>,
    filled: usize,
    tag: Option<HeaderValue>,
}

/// The bytes of the object that a reply says it has.
fn offered(reply: &Response) -> Option<Range<u64>> {
    if reply.status() != StatusCode::PARTIAL_CONTENT {
        return Some(0..reply.content_length()?);
    }
    let range = reply.headers().get(CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes ")?;
    let (first, last) = range.split_once('/')?.0.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?).filter(|range| !range.is_empty())
}

impl Download {
    pub fn of(wanted: Range<u64>) -> Download {
        Download { wanted, room: None, filled: 0, tag: None }
    }

    pub fn received(&self) -> usize {
        self.filled
    }

    /// The `Range` header that asks for the rest.
    pub fn rest(&self) -> String {
        format!("bytes={}-{}", self.wanted.start + self.filled as u64, self.wanted.end - 1)
    }

    /// Takes in a reply to a request for the [`Download::rest`].
    pub async fn receive(&mut self, reply: &mut Response, moved: impl Fn()) -> Result<(), Failure> {
        let start = self.wanted.start + self.filled as u64;
        let offered = offered(reply).filter(|offered| offered.start == start);
        let ignored = || Failure::new(Recourse::None, ErrorKind::Unsupported, "the server ignores ranges");
        let len = (offered.ok_or_else(ignored)?.end.min(self.wanted.end) - self.wanted.start) as usize;
        let tag = reply.headers().get(ETAG).cloned();
        let is_same = self.room.as_ref().is_some_and(|room| room.len() == len) && tag == self.tag;
        if self.filled > 0 && !is_same {
            *self = Download::of(self.wanted.clone());
            return Err(Failure::unreachable("the object changed while it was read"));
        }
        self.room.take_if(|_| !is_same);
        self.tag = tag;
        let room = self.room.get_or_insert_with(|| Buffer::new(len));
        while self.filled < len {
            let piece = reply.chunk().await.map_err(Failure::of_connection)?;
            let piece = piece.ok_or_else(|| Failure::unreachable("the reply ended early"))?;
            let taken = piece.len().min(len - self.filled);
            room[self.filled..][..taken].copy_from_slice(&piece[..taken]);
            self.filled += taken;
            moved();
        }
        Ok(())
    }

    /// The bytes, once all are in.
    pub fn finish(self) -> Bytes {
        match self.room {
            Some(room) if room.len() >= buffer::MAPPED_FROM => room.freeze(),
            Some(room) => Bytes::copy_from_slice(&room),
            None => Bytes::new(),
        }
    }
}
