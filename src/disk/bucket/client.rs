//! Blocking operations on one prefix of a bucket, each repeated while that may help.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use md5::{Digest, Md5};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::download::Download;
use super::failure::{Failure, Recourse};
use super::retry::{Retries, Setback};
use super::server::{HttpReply, HttpRequest, Server, block_on};
use crate::base::random;
use crate::disk::{Progress, UNREACHABLE, progress};

/// Small requests that one caller has under way at a time.
const SIDE_BY_SIDE: usize = 24;
/// Before an upload of this size is repeated, the server is asked whether it has arrived.
const LARGE_FROM: usize = 256 << 10;
/// Tells an upload from an earlier one of the same bytes, which may have rotted since.
const UPLOAD_MARK: &str = "x-amz-meta-upload";
/// A server that served something this recently is not out as a whole.
const RECENTLY: Duration = Duration::from_secs(3);

/// Asked before each attempt at a change. It may wait.
pub type Permit<'a> = &'a dyn Fn() -> io::Result<()>;

pub const UNFENCED: Permit = &|| Ok(());

/// What must hold for a write to be taken.
#[derive(Clone, Debug)]
pub enum Condition {
    None,
    Absent,
    Tagged(String),
}

#[derive(Clone)]
pub struct Client {
    pub server: Arc<Server>,
}

pub struct Object {
    pub bytes: Bytes,
    pub tag: Option<String>,
}

#[derive(Default)]
pub struct Listing {
    /// With their sizes.
    pub objects: Vec<(String, u64)>,
    pub folders: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListingPage {
    #[serde(default)]
    contents: Vec<ListedObject>,
    #[serde(default)]
    common_prefixes: Vec<ListedFolder>,
    #[serde(default)]
    is_truncated: bool,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedObject {
    key: String,
    size: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedFolder {
    prefix: String,
}

/// The tries at one request.
struct Call<'a> {
    server: &'a Arc<Server>,
    retries: Retries,
    watched: Option<Arc<Progress>>,
}

impl Call<'_> {
    /// `None` after a failure that is worth another attempt, and the pause for it.
    async fn attempt(
        &mut self,
        request: &HttpRequest,
        mut download: Option<&mut Download>,
    ) -> io::Result<Option<HttpReply>> {
        let had = download.as_ref().map(|download| download.received());
        let started = Instant::now();
        let patience = self.retries.attempt_patience();
        let result =
            self.server.attempt(request, download.as_deref_mut(), patience, self.watched.as_deref()).await;
        let failure = match result {
            Ok(reply) => {
                progress::report();
                return Ok(Some(reply));
            }
            Err(failure) => failure,
        };
        let mut took = started.elapsed();
        if download.map(|download| download.received()) > had {
            self.retries.start_over();
            progress::report();
            took = Duration::ZERO;
        }
        self.recover(request, failure, took).await.map(|()| None)
    }

    async fn recover(
        &mut self,
        request: &HttpRequest,
        mut failure: Failure,
        took: Duration,
    ) -> io::Result<()> {
        let server_is_heard = self.server.was_heard_within(RECENTLY);
        if failure.remedy == Recourse::KnownKeys {
            failure.remedy = Recourse::NewKeys;
            failure.kind = if self.server.has_token() { UNREACHABLE } else { failure.kind };
        }
        match failure.remedy {
            Recourse::NewKeys if self.server.reread_settings() => return Ok(()),
            // Another request may have read the new keys while this one was under way.
            Recourse::NewKeys if self.server.keys_changed_within(took) => return Ok(()),
            Recourse::NewKeys if failure.kind != UNREACHABLE => failure.remedy = Recourse::None,
            // Only an object that is read can be broken by itself.
            Recourse::Repeat if request.method != Method::GET && self.watched.is_some() => {
                failure = Failure { remedy: Recourse::Wait, kind: UNREACHABLE, ..failure }
            }
            Recourse::Repeat => self.server.ping(),
            // One object that hangs says nothing against the bucket.
            Recourse::Reconnect if server_is_heard && request.method == Method::GET => {
                failure.kind = ErrorKind::TimedOut
            }
            _ => {}
        }
        let was_large_upload = request.body.len() >= LARGE_FROM;
        let pause =
            self.retries.after(Setback { remedy: failure.remedy, took, was_large_upload, server_is_heard });
        let is_abandoned = || self.watched.as_ref().is_some_and(|watched| watched.is_abandoned());
        if is_abandoned() {
            return Err(failure.into());
        }
        let Some(pause) = pause else { return Err(failure.into()) };
        log::debug!("{} {}: {}", request.method, request.url.path(), failure.message);
        self.watched.iter().for_each(|watched| watched.note_trouble(failure.message.clone()));
        tokio::time::sleep(pause).await;
        if is_abandoned() { Err(failure.into()) } else { Ok(()) }
    }

    async fn send(&mut self, request: &HttpRequest, permit: Permit<'_>) -> io::Result<HttpReply> {
        loop {
            permit()?;
            if let Some(reply) = self.attempt(request, None).await? {
                return Ok(reply);
            }
        }
    }

    /// One ranged GET. The body is the part of `range` that exists.
    async fn fetch(&mut self, name: &str, range: Range<u64>) -> io::Result<HttpReply> {
        let request = HttpRequest::new(Method::GET, self.server.object_url(name));
        let mut download = Download::of(range.clone());
        while !range.is_empty() {
            match self.attempt(&request, Some(&mut download)).await {
                Ok(Some(reply)) => return Ok(HttpReply { body: download.finish(), ..reply }),
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
                Err(error) => return Err(error),
            }
        }
        Ok(HttpReply { headers: Default::default(), body: Bytes::new() })
    }

    /// After a failure, nothing large is sent again before the server has said that it lacks it.
    async fn upload(
        &mut self,
        name: &str,
        mut request: HttpRequest,
        permit: Permit<'_>,
    ) -> io::Result<HttpReply> {
        let mark = format!("{:016x}", random());
        request.headers.push((UPLOAD_MARK, mark.clone()));
        loop {
            permit()?;
            if let Some(reply) = self.attempt(&request, None).await? {
                return Ok(reply);
            }
            let is_this_upload = |found: &HttpReply| match found.header(UPLOAD_MARK) {
                Some(theirs) => theirs == mark,
                None => {
                    found.header("etag").is_some_and(|tag| tag.trim_matches('"') == md5_of(&request.body))
                }
            };
            match self.fetch(name, 0..1).await {
                Ok(found) if is_this_upload(&found) => return Ok(found),
                Err(error) if error.kind() == UNREACHABLE => return Err(error),
                _ => {}
            }
        }
    }
}

fn md5_of(bytes: &[u8]) -> String {
    format!("{:032x}", u128::from_be_bytes(Md5::digest(bytes).into()))
}

/// A proxy's page of apology must not pass for a listing with nothing in it.
fn parse<T: DeserializeOwned>(root: &str, reply: &HttpReply) -> io::Result<T> {
    let text = std::str::from_utf8(&reply.body).ok().filter(|text| text.contains(&format!("<{root}")));
    let parsed = text.and_then(|text| quick_xml::de::from_str(text).ok());
    parsed.ok_or_else(|| {
        io::Error::new(ErrorKind::InvalidData, "the server's reply is not that of an S3 server")
    })
}

impl Client {
    fn call(&self) -> Call<'_> {
        let watched = Progress::current();
        let retries = if watched.is_some() { Retries::until_abandoned() } else { Retries::brief() };
        Call { server: &self.server, retries, watched }
    }

    /// Gives the new object's entity tag.
    pub fn put(
        &self,
        name: &str,
        body: Bytes,
        condition: Condition,
        permit: Permit,
    ) -> io::Result<Option<String>> {
        let headers = match condition {
            Condition::None => Vec::new(),
            Condition::Absent => vec![("if-none-match", "*".to_owned())],
            Condition::Tagged(tag) => vec![("if-match", tag)],
        };
        let request =
            HttpRequest { headers, body, ..HttpRequest::new(Method::PUT, self.server.object_url(name)) };
        let reply = if request.body.len() >= LARGE_FROM {
            block_on(self.call().upload(name, request, permit))
        } else {
            block_on(self.call().send(&request, permit))
        };
        Ok(reply?.header("etag"))
    }

    /// The part of `range` that exists.
    pub fn get(&self, name: &str, range: Range<u64>) -> io::Result<Object> {
        let reply = block_on(self.call().fetch(name, range))?;
        Ok(Object { tag: reply.header("etag"), bytes: reply.body })
    }

    /// Whole objects of known lengths, in order.
    pub fn get_all<'a>(&self, objects: impl Iterator<Item = (&'a str, u64)>) -> io::Result<Vec<Bytes>> {
        let get = async |(name, len): (&str, u64)| Ok(self.call().fetch(name, 0..len).await?.body);
        block_on(stream::iter(objects).map(get).buffered(SIDE_BY_SIDE).try_collect())
    }

    /// One request each: not every server deletes in batches.
    pub fn delete_all<'a>(&self, names: impl IntoIterator<Item = &'a str>, permit: Permit) -> io::Result<()> {
        let delete = async |name: &str| match self
            .call()
            .send(&HttpRequest::new(Method::DELETE, self.server.object_url(name)), permit)
            .await
        {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        };
        block_on(stream::iter(names).map(delete).buffer_unordered(SIDE_BY_SIDE).try_collect())
    }

    /// A document about the bucket, whose outermost element is `root`.
    pub async fn ask<T: DeserializeOwned>(&self, query: &[(&str, &str)], root: &str) -> io::Result<T> {
        let request = HttpRequest::new(Method::GET, self.server.bucket_url(query));
        parse(root, &self.call().send(&request, UNFENCED).await?)
    }

    pub fn list(&self, folder: &str) -> io::Result<Listing> {
        let prefix = format!("{}{folder}{}", self.server.prefix, if folder.is_empty() { "" } else { "/" });
        let name = |key: &str| {
            Some(key.strip_prefix(&prefix)?.trim_end_matches('/').to_owned()).filter(|name| !name.is_empty())
        };
        let mut listing = Listing::default();
        let mut token: Option<String> = None;
        loop {
            let mut query = vec![("delimiter", "/"), ("list-type", "2"), ("prefix", &prefix[..])];
            query.extend(token.as_deref().map(|token| ("continuation-token", token)));
            // A listing names no object, so it is not an object that is missing.
            let page: ListingPage =
                block_on(self.ask(&query, "ListBucketResult")).map_err(|error| match error.kind() {
                    ErrorKind::NotFound => io::Error::new(UNREACHABLE, "the bucket does not exist"),
                    _ => error,
                })?;
            listing
                .objects
                .extend(page.contents.iter().filter_map(|entry| Some((name(&entry.key)?, entry.size))));
            listing.folders.extend(page.common_prefixes.iter().filter_map(|folder| name(&folder.prefix)));
            match page.next_continuation_token.filter(|next| !next.is_empty()) {
                None if !page.is_truncated => return Ok(listing),
                Some(next) if Some(&next) != token.as_ref() => token = Some(next),
                _ => {
                    return Err(io::Error::new(
                        ErrorKind::InvalidData,
                        "the server does not finish a listing",
                    ));
                }
            }
        }
    }
}
