//! Blocking requests to one prefix of a bucket.
//!
//! object_store retries 5xx, 429 and 408 replies and broken connections with
//! jittered backoff, resumes short bodies, and follows paged listings. Its
//! default patience of minutes is cut to seconds: other disks can stand in.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientOptions, Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::settings::Settings;
use crate::base::buffer::{self, Buffer};
use crate::base::text;
use crate::disk::{Location, MISCONFIGURED, UNREACHABLE};

/// Small requests that one caller has under way at a time.
const SIDE_BY_SIDE: usize = 16;
const CONNECT_WITHIN: Duration = Duration::from_secs(3);
const RETRY_FOR: Duration = Duration::from_secs(3);
/// The time to the start of a reply, besides that of sending the request at the slowest rate.
const ANSWER_WITHIN: Duration = Duration::from_secs(10);
const SLOWEST_RATE: u64 = 100_000;
const FINISH_WITHIN: Duration = Duration::from_secs(120);

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("s3").enable_all().build()
});

pub struct Client {
    store: AmazonS3,
    prefix: Path,
    /// The endpoint and the location.
    pub address: String,
    settings: Settings,
}

pub struct Object {
    pub bytes: Bytes,
    pub tag: Option<String>,
}

pub struct Listing {
    /// With their sizes.
    pub objects: Vec<(String, u64)>,
    pub folders: Vec<String>,
}

async fn within<T>(patience: Duration, request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(patience, request)
        .await
        .unwrap_or(Err(Error::Generic { store: "S3", source: "no answer".into() }))
}

impl Client {
    /// The settings are read afresh, so that new keys take effect when a bucket is next attached.
    pub fn for_location(location: &Location) -> io::Result<Arc<Client>> {
        static CLIENTS: Mutex<BTreeMap<Location, Arc<Client>>> = Mutex::new(BTreeMap::new());
        let settings = Settings::for_location(location).map_err(|why| io::Error::new(MISCONFIGURED, why))?;
        if let Some(client) = CLIENTS.lock().get(location).filter(|client| client.settings == settings) {
            return Ok(client.clone());
        }
        let client = Arc::new(Client::new(location, settings)?);
        CLIENTS.lock().insert(location.clone(), client.clone());
        Ok(client)
    }

    fn new(location: &Location, settings: Settings) -> io::Result<Client> {
        #[allow(
            deprecated,
            reason = "it lacks post-quantum key exchange; the other provider takes minutes to build"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let url = location.to_string();
        let name = url.trim_start_matches("s3://");
        let (bucket, prefix) = name.split_once('/').unwrap_or((name, ""));
        let backoff = BackoffConfig {
            init_backoff: Duration::from_millis(50),
            max_backoff: Duration::from_millis(800),
            base: 2.0,
        };
        let options = ClientOptions::new()
            .with_allow_http(settings.allow_http)
            .with_connect_timeout(CONNECT_WITHIN)
            .with_timeout(FINISH_WITHIN);
        // With both keys given, and nothing taken from the environment, no metadata service is ever asked.
        let mut builder = AmazonS3Builder::new()
            .with_access_key_id(&settings.key_id)
            .with_secret_access_key(&settings.secret)
            .with_bucket_name(bucket)
            .with_region(&settings.region)
            .with_client_options(options)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { backoff, max_retries: 12, retry_timeout: RETRY_FOR });
        if let Some(endpoint) = &settings.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        if let Some(token) = &settings.token {
            builder = builder.with_token(token);
        }
        let store = builder
            .build()
            .map_err(|error| io::Error::new(MISCONFIGURED, settings.redact(&error.to_string())))?;
        let address = format!("{} {url}", settings.endpoint.as_ref().unwrap_or(&settings.region));
        Ok(Client { store, prefix: prefix.into(), address, settings })
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(name.split('/').filter(|part| !part.is_empty()).map(Into::into)).collect()
    }

    fn wait<T>(&self, request: impl Future<Output = Result<T, Error>>) -> io::Result<T> {
        let runtime = RUNTIME.as_ref().map_err(|error| io::Error::other(error.to_string()))?;
        runtime.block_on(request).map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &Error) -> io::Error {
        let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
        let (whole, root) = (error.to_string(), causes.last().map(ToString::to_string).unwrap_or_default());
        // A server's reply may quote the key that it was sent, so only its error code is kept.
        let code =
            whole.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
        let detail = text::plain(self.settings.redact(code.unwrap_or(&root)).as_bytes());
        let (kind, meaning) = match error {
            _ if code == Some("NoSuchBucket") => (UNREACHABLE, "the bucket does not exist"),
            Error::NotFound { .. } => (ErrorKind::NotFound, "no such object"),
            Error::AlreadyExists { .. } | Error::Precondition { .. } => {
                (ErrorKind::AlreadyExists, "the object has changed")
            }
            Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => {
                (ErrorKind::PermissionDenied, "the server refuses these keys")
            }
            _ if whole.contains("416 Range Not Satisfiable") => {
                (ErrorKind::UnexpectedEof, "the object is too short")
            }
            _ if whole.contains("501 Not Implemented") => {
                (ErrorKind::Unsupported, "the server does not support this request")
            }
            _ if whole.contains("507 Insufficient Storage")
                || code.is_some_and(|code| code.contains("Quota")) =>
            {
                (ErrorKind::StorageFull, "the bucket is full")
            }
            // One object may be at fault, and not the server.
            _ if whole.contains("500 Internal Server Error") || whole.contains("400 Bad Request") => {
                (ErrorKind::Other, "the server failed")
            }
            _ => (UNREACHABLE, "it cannot be reached"),
        };
        io::Error::new(kind, format!("{meaning} ({detail:.200})"))
    }

    /// Gives the new object's entity tag.
    pub fn put(&self, name: &str, data: Bytes, mode: PutMode) -> io::Result<Option<String>> {
        let patience = ANSWER_WITHIN + Duration::from_secs(data.len() as u64 / SLOWEST_RATE);
        Ok(self
            .wait(within(patience, self.store.put_opts(&self.path(name), data.into(), mode.into())))?
            .e_tag)
    }

    /// One ranged GET. Never `get_ranges`, which would fetch the gaps between runs too.
    async fn fetch(&self, name: &str, range: Range<u64>) -> Result<Object, Error> {
        let options = GetOptions { range: Some(range.clone().into()), ..GetOptions::default() };
        let reply = within(ANSWER_WITHIN, self.store.get_opts(&self.path(name), options)).await?;
        let (len, tag) = (
            (reply.range.end - reply.range.start).min(range.end - range.start) as usize,
            reply.meta.e_tag.clone(),
        );
        let (mut body, mut room, mut filled) = (reply.into_stream(), Buffer::new(len), 0);
        while let Some(piece) = body.try_next().await? {
            let taken = piece.len().min(len - filled);
            room[filled..][..taken].copy_from_slice(&piece[..taken]);
            filled += taken;
        }
        if filled < len {
            return Err(Error::Generic { store: "S3", source: "the reply ended early".into() });
        }
        Ok(Object {
            bytes: if len < buffer::MAPPED_FROM { Bytes::copy_from_slice(&room) } else { room.freeze() },
            tag,
        })
    }

    /// The part of `range` that exists.
    pub fn get(&self, name: &str, range: Range<u64>) -> io::Result<Object> {
        match self.wait(self.fetch(name, range)) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Ok(Object { bytes: Bytes::new(), tag: None })
            }
            result => result,
        }
    }

    /// Whole objects of known lengths, in order.
    pub fn get_all<'a>(&self, objects: impl Iterator<Item = (&'a str, u64)>) -> io::Result<Vec<Bytes>> {
        let get = async |(name, len): (&str, u64)| {
            if len == 0 { Ok(Bytes::new()) } else { Ok(self.fetch(name, 0..len).await?.bytes) }
        };
        self.wait(stream::iter(objects).map(get).buffered(SIDE_BY_SIDE).try_collect())
    }

    pub fn delete_all<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> io::Result<()> {
        let delete = async |name: &str| match self.store.delete(&self.path(name)).await {
            Err(Error::NotFound { .. }) => Ok(()),
            result => result,
        };
        self.wait(stream::iter(names).map(delete).buffer_unordered(SIDE_BY_SIDE).try_collect())
    }

    pub fn list(&self, folder: &str) -> io::Result<Listing> {
        let listed = self.wait(self.store.list_with_delimiter(Some(&self.path(folder))))?;
        let name = |path: &Path| Some(path.filename()?.to_owned());
        let objects = listed.objects.iter().filter(|object| object.location != self.path(folder));
        Ok(Listing {
            objects: objects.filter_map(|object| Some((name(&object.location)?, object.size))).collect(),
            folders: listed.common_prefixes.iter().filter_map(name).collect(),
        })
    }
}
