//! One attempt at one signed request, watched for silence.
//!
//! Buffers on the way can hide an upload's progress for long. So a request that is quiet counts as
//! alive while the server answers other requests, and if there are none, a small one is sent.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, RANGE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::HttpRequestBody;
use parking_lot::Mutex;
use reqwest::Url;
use tokio::runtime::Runtime;

use super::download::Download;
use super::failure::{Failure, Recourse};
use super::settings::BucketSettings;
use super::uplink::{self, Upload};
use crate::disk::{Location, MISCONFIGURED, Progress, UNREACHABLE, descriptors};

const CONNECT_WITHIN: Duration = Duration::from_secs(5);
/// Less than servers and routers keep an unused connection.
const KEEP_CONNECTIONS: Duration = Duration::from_secs(15);
const TICK: Duration = Duration::from_millis(250);
const PING_AFTER: Duration = Duration::from_secs(2);
/// How long a request may stand still, besides the time that its body may take to drain.
pub const ANSWER_WITHIN: Duration = Duration::from_secs(10);
/// How long a server may be silent while uploads to others fill the link.
const CROWDED_OUT_FOR: Duration = Duration::from_secs(45);
const UPLOAD_PIECE: usize = 64 << 10;
/// Of a reply that is not an object. A page of a listing is at most a tenth of that.
const LONGEST_REPLY: usize = 16 << 20;

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("s3").enable_all().build()
});

static HTTP: LazyLock<Result<reqwest::Client, Failure>> = LazyLock::new(|| {
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange; the other provider takes minutes to build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder()
        .user_agent(concat!("regenfs/", env!("CARGO_PKG_VERSION")))
        .http1_only()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_WITHIN)
        .pool_idle_timeout(KEEP_CONNECTIONS)
        .build()
        .map_err(|error| Failure { remedy: Recourse::None, ..Failure::of_connection(error) })
});

pub fn block_on<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    RUNTIME.as_ref().map_err(|error| io::Error::other(error.to_string()))?.block_on(work)
}

#[derive(Clone)]
pub struct HttpRequest {
    pub method: Method,
    pub url: Url,
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
}

pub struct HttpReply {
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl HttpRequest {
    pub fn new(method: Method, url: Url) -> HttpRequest {
        HttpRequest { method, url, headers: Vec::new(), body: Bytes::new() }
    }
}

impl HttpReply {
    pub fn header(&self, name: &str) -> Option<String> {
        Some(self.headers.get(name)?.to_str().ok()?.to_owned())
    }
}

pub struct Server {
    location: Location,
    bucket: Url,
    /// Empty, or ending in a slash.
    pub prefix: String,
    settings: Mutex<BucketSettings>,
    /// When it last served anything.
    heard: Mutex<Option<Instant>>,
    pinged: Mutex<Option<Instant>>,
    rekeyed: Mutex<Option<Instant>>,
    /// Why the settings could last not be taken over.
    complaint: Mutex<Option<String>>,
    names_versions: AtomicBool,
}

impl Server {
    pub fn new(location: &Location) -> io::Result<Arc<Server>> {
        let settings =
            BucketSettings::for_location(location).map_err(|why| io::Error::new(MISCONFIGURED, why))?;
        Server::with(location, settings)
    }

    fn with(location: &Location, settings: BucketSettings) -> io::Result<Arc<Server>> {
        let url = location.to_string();
        let name = url.trim_start_matches("s3://");
        let (bucket, prefix) = name
            .split_once('/')
            .map_or((name, String::new()), |(bucket, prefix)| (bucket, format!("{prefix}/")));
        let endpoint =
            settings.endpoint.clone().unwrap_or(format!("https://s3.{}.amazonaws.com", settings.region));
        let bucket = Url::parse(&format!("{endpoint}/{bucket}"))
            .map_err(|_| io::Error::new(MISCONFIGURED, "its endpoint and region make no URL"))?;
        Ok(Arc::new(Server {
            location: location.clone(),
            bucket,
            prefix,
            settings: Mutex::new(settings),
            heard: Mutex::default(),
            pinged: Mutex::default(),
            rekeyed: Mutex::default(),
            complaint: Mutex::default(),
            names_versions: false.into(),
        }))
    }

    /// The endpoint and the location.
    pub fn address(&self) -> String {
        let settings = self.settings.lock();
        format!("{} {}", settings.endpoint.as_ref().unwrap_or(&settings.region), self.location)
    }

    pub fn size(&self) -> Option<u64> {
        self.settings.lock().size
    }

    /// Takes new keys and a new size from the settings' files, and tells whether the keys changed.
    pub fn reread_settings(&self) -> bool {
        let endpoint = self.settings.lock().endpoint.clone();
        // Keys for another server are not sent to this one.
        let new = BucketSettings::for_location(&self.location).and_then(|new| {
            if new.endpoint == endpoint {
                Ok(new)
            } else {
                Err("its endpoint has changed, which takes a new mount".to_owned())
            }
        });
        let last_complaint = std::mem::replace(&mut *self.complaint.lock(), new.as_ref().err().cloned());
        let new = match new {
            Ok(new) => new,
            Err(why) => {
                if last_complaint.as_ref() != Some(&why) {
                    log::warn!("{} keeps its earlier keys and size: {why}", self.location);
                }
                return false;
            }
        };
        let mut settings = self.settings.lock();
        let former = std::mem::replace(&mut *settings, new);
        let has_changed = former.keys != settings.keys;
        if has_changed {
            *self.rekeyed.lock() = Some(Instant::now());
        }
        has_changed
    }

    pub fn keys_changed_within(&self, time: Duration) -> bool {
        self.rekeyed.lock().is_some_and(|changed| changed.elapsed() <= time)
    }

    pub fn object_url(&self, name: &str) -> Url {
        let mut url = self.bucket.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.extend(format!("{}{name}", self.prefix).split('/'));
        }
        url
    }

    pub fn bucket_url(&self, query: &[(&str, &str)]) -> Url {
        let mut url = self.bucket.clone();
        url.query_pairs_mut().extend_pairs(query);
        url
    }

    /// Whether a reply has named a version of an object.
    pub fn names_versions(&self) -> bool {
        self.names_versions.load(Ordering::Relaxed)
    }

    pub fn was_heard_within(&self, time: Duration) -> bool {
        self.heard.lock().is_some_and(|heard| heard.elapsed() < time)
    }

    /// Whether its silence may be the doing of this process's other uploads.
    pub fn may_be_crowded_out(&self) -> bool {
        self.was_heard_within(CROWDED_OUT_FOR) && uplink::is_filled_by_others(self.key())
    }

    fn key(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether its keys are of the kind that expires.
    pub fn has_token(&self) -> bool {
        self.settings.lock().keys.token.is_some()
    }

    /// Sees to it that a server which is there will soon have been heard.
    pub fn ping(self: &Arc<Self>) {
        let mut pinged = self.pinged.lock();
        let is_due =
            !self.was_heard_within(PING_AFTER) && pinged.is_none_or(|last| last.elapsed() >= PING_AFTER);
        let (true, Ok(runtime)) = (is_due, RUNTIME.as_ref()) else { return };
        *pinged = Some(Instant::now());
        let server = self.clone();
        runtime.spawn(async move {
            let request = HttpRequest::new(Method::GET, server.object_url(super::record::NAME));
            let mut first_byte = Download::of(0..1);
            let progress = Progress::new();
            _ = tokio::time::timeout(
                ANSWER_WITHIN,
                server.exchange(&request, Some(&mut first_byte), &progress),
            )
            .await;
        });
    }

    /// Sends `request` once. While it shows life, so does the `watched` request that it is part of.
    pub async fn attempt(
        self: &Arc<Self>,
        request: &HttpRequest,
        mut download: Option<&mut Download>,
        patience: Duration,
        watched: Option<&Progress>,
    ) -> Result<HttpReply, Failure> {
        loop {
            match self.connect_and_send(request, download.as_deref_mut(), patience, watched).await {
                // That is not the server's doing, and uses up none of the patience with it.
                Err(Failure { remedy: Recourse::Descriptor, .. })
                    if !watched.is_some_and(Progress::is_abandoned) =>
                {
                    watched.inspect(|watched| watched.note_alive());
                    descriptors::raised_limit();
                    tokio::time::sleep(TICK).await;
                }
                result => return result,
            }
        }
    }

    async fn connect_and_send(
        self: &Arc<Self>,
        request: &HttpRequest,
        download: Option<&mut Download>,
        patience: Duration,
        watched: Option<&Progress>,
    ) -> Result<HttpReply, Failure> {
        let own = Progress::new();
        let mut upload = Upload::begin(request.body.len());
        let mut drained = Instant::now();
        let mut exchange = pin!(self.exchange(request, download, &own));
        // Each look goes by what has changed since the last. A window of one tick would miss
        // what comes right after a look, as the answer to a ping does, whenever the next is late.
        let (mut steps, mut heard) = (0, *self.heard.lock());
        let mut is_first_look = true;
        loop {
            if let Ok(result) = tokio::time::timeout(TICK, &mut exchange).await {
                return result;
            }
            let still_for = own.still_for();
            let has_moved = std::mem::replace(&mut steps, own.steps()) != steps;
            let was_heard = std::mem::replace(&mut heard, *self.heard.lock()) != heard;
            if has_moved {
                upload.note_moved();
            }
            if upload.drain(TICK) {
                drained = Instant::now();
            }
            if has_moved || was_heard {
                upload.note_alive(self.key());
            }
            if let Some(watched) = watched {
                if watched.is_abandoned() {
                    return Err(Failure::new(Recourse::None, UNREACHABLE, "the disk is out of service"));
                }
                // The first bytes only fill this machine's buffers.
                if has_moved && !is_first_look {
                    watched.note_moved();
                } else if was_heard || self.may_be_crowded_out() {
                    watched.note_alive();
                }
            }
            is_first_look = false;
            if still_for >= PING_AFTER {
                self.ping();
            }
            // Whoever watches decides how long a server may be out.
            let may_be_under_way =
                watched.is_some() || self.was_heard_within(ANSWER_WITHIN) || self.may_be_crowded_out();
            let is_overdue = if may_be_under_way {
                still_for.min(drained.elapsed()) >= patience
            } else {
                still_for >= ANSWER_WITHIN
            };
            if is_overdue {
                return Err(Failure::new(Recourse::Reconnect, UNREACHABLE, "it does not answer"));
            }
        }
    }

    async fn exchange(
        &self,
        request: &HttpRequest,
        download: Option<&mut Download>,
        progress: &Arc<Progress>,
    ) -> Result<HttpReply, Failure> {
        let mut signed = self.sign(request, download.as_deref())?;
        *signed.body_mut() =
            (request.method == Method::PUT).then(|| upload(request.body.clone(), progress.clone()));
        let http = HTTP.as_ref().map_err(Failure::clone)?;
        let mut reply = http.execute(signed).await.map_err(Failure::of_connection)?;
        let status = reply.status();
        let serves = status.is_success() || status == StatusCode::NOT_FOUND;
        let moved = || {
            progress.note_moved();
            if serves {
                *self.heard.lock() = Some(Instant::now());
            }
        };
        moved();
        if reply.headers().get("x-amz-version-id").is_some_and(|id| id != "null" && !id.is_empty()) {
            self.names_versions.store(true, Ordering::Relaxed);
        }
        let mut body = Vec::new();
        match download {
            Some(download) if status.is_success() => download.receive(&mut reply, moved).await?,
            _ => {
                while let Some(piece) = reply.chunk().await.map_err(Failure::of_connection)? {
                    body.extend_from_slice(&piece);
                    if body.len() > LONGEST_REPLY {
                        return Err(Failure::new(
                            Recourse::None,
                            ErrorKind::Other,
                            "the server's reply has no end",
                        ));
                    }
                    moved();
                }
            }
        }
        if !status.is_success() {
            let failure = Failure::of_reply(status, reply.headers(), &body);
            return Err(Failure { message: self.settings.lock().keys.redact(&failure.message), ..failure });
        }
        Ok(HttpReply { headers: std::mem::take(reply.headers_mut()), body: body.into() })
    }

    /// Nothing but the keys that were given is ever used, so no metadata service is asked.
    fn sign(&self, request: &HttpRequest, download: Option<&Download>) -> Result<reqwest::Request, Failure> {
        let unfit = || Failure::new(Recourse::None, ErrorKind::Other, "a request cannot be made for it");
        let mut draft = http::Request::builder().method(&request.method).uri(request.url.as_str());
        for (name, value) in &request.headers {
            draft = draft.header(*name, value);
        }
        if let Some(download) = download {
            draft = draft.header(RANGE, download.rest());
        }
        if request.method == Method::PUT {
            draft = draft.header(CONTENT_LENGTH, request.body.len());
        }
        let mut draft = draft.body(HttpRequestBody::from(request.body.clone())).map_err(|_| unfit())?;
        let BucketSettings { keys, region, .. } = self.settings.lock().clone();
        // The signer panics at an id that is not ASCII. The signature does not cover the id, so it goes in afterwards.
        let credential = AwsCredential { key_id: String::new(), secret_key: keys.secret, token: keys.token };
        AwsAuthorizer::new(&credential, "s3", &region)
            .try_authorize(&mut draft, None)
            .map_err(|_| unfit())?;
        let nameless = draft.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let named =
            nameless.ok_or_else(unfit)?.replacen("Credential=", &format!("Credential={}", keys.id), 1);
        draft
            .headers_mut()
            .insert(AUTHORIZATION, HeaderValue::from_bytes(named.as_bytes()).map_err(|_| unfit())?);
        let mut signed = reqwest::Request::new(request.method.clone(), request.url.clone());
        *signed.headers_mut() = draft.into_parts().0.headers;
        Ok(signed)
    }
}

/// A body that tells `progress` whenever the connection has taken more of it.
fn upload(bytes: Bytes, progress: Arc<Progress>) -> reqwest::Body {
    if bytes.len() <= UPLOAD_PIECE {
        return bytes.into();
    }
    let starts = (0..bytes.len()).step_by(UPLOAD_PIECE);
    reqwest::Body::wrap_stream(stream::iter(starts.map(move |start| {
        progress.note_moved();
        io::Result::Ok(bytes.slice(start..bytes.len().min(start + UPLOAD_PIECE)))
    })))
}

#[test]
fn an_answer_to_another_request_counts_as_life_however_late_it_is_looked_for() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let settings = BucketSettings {
        endpoint: Some(format!("http://{}", silent.local_addr().unwrap())),
        region: "here".to_owned(),
        keys: super::settings::Keys { id: "id".to_owned(), secret: "secret".to_owned(), token: None },
        size: None,
    };
    let server = Server::with(&Location::of_bucket("s3://bucket").unwrap(), settings).unwrap();
    let request = HttpRequest::new(Method::PUT, server.object_url("object"));
    let watched = Progress::new();
    block_on(async {
        let mut attempt = pin!(server.attempt(&request, None, Duration::MAX, Some(&watched)));
        assert!(tokio::time::timeout(TICK / 10, &mut attempt).await.is_err());
        *server.heard.lock() = Some(Instant::now());
        std::thread::sleep(2 * TICK);
        let late = Instant::now();
        assert!(tokio::time::timeout(TICK, &mut attempt).await.is_err());
        assert!(watched.silent_for() <= late.elapsed());
        Ok(())
    })
    .unwrap();
}
