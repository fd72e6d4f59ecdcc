//! A small S3 server in memory, behind a modelled link, with whatever habits a test gives it. It checks no signatures.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

const PIECE: usize = 32 << 10;
const PAGE: usize = 1000;

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    /// `BUCKET/KEY`, or `BUCKET`.
    pub path: String,
    pub query: BTreeMap<String, String>,
    pub headers: BTreeMap<String, String>,
    /// The bytes of the body that arrived, and of the reply that were sent.
    pub received: usize,
    pub sent: usize,
}

impl Request {
    pub fn is(&self, method: &str, part_of_path: &str) -> bool {
        self.method == method && self.path.contains(part_of_path)
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    pub fn bucket(&self) -> &str {
        self.path.split('/').next().unwrap()
    }

    pub fn lists_shards(&self) -> bool {
        self.query.get("prefix").is_some_and(|prefix| prefix.contains("shards/"))
    }
}

/// What becomes of a request that has arrived whole.
pub enum Act {
    Serve,
    Refuse(u16, &'static str),
    Say(String),
    ServeAfter(Duration),
    /// It takes effect, and the connection breaks after this share of the reply.
    BreakOff(f64),
}

type Habit = dyn FnMut(&mut Request) -> Act + Send;

#[derive(Clone)]
pub struct Object {
    pub bytes: Arc<Vec<u8>>,
    headers: String,
    tag: String,
}

/// One direction of the link, which all connections share.
#[derive(Default)]
pub struct Pipe {
    pub bytes_per_second: Option<f64>,
    free_at: Option<Instant>,
}

#[derive(Default)]
pub struct State {
    pub objects: BTreeMap<String, Object>,
    /// In the order in which they ended.
    pub log: Vec<Request>,
    pub up: Pipe,
    pub down: Pipe,
    /// Uploads of shards are not taken in while this is set.
    pub holds_uploads: bool,
    pub names_versions: bool,
    habit: Option<Box<Habit>>,
    is_stopped: bool,
}

pub struct Provider {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Provider {
    pub fn start() -> Provider {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let provider =
            Provider { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = provider.state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !state.lock().unwrap().is_stopped) {
                let state = state.clone();
                std::thread::spawn(move || converse(&state, &stream));
            }
        });
        provider
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn behave(&self, habit: impl FnMut(&mut Request) -> Act + Send + 'static) {
        self.state().habit = Some(Box::new(habit));
    }

    pub fn requests(&self, test: impl Fn(&Request) -> bool) -> Vec<Request> {
        self.state().log.iter().filter(|request| test(request)).cloned().collect()
    }

    pub fn count(&self, test: impl Fn(&Request) -> bool) -> usize {
        self.requests(test).len()
    }

    /// The bytes of the objects whose paths begin so.
    pub fn size_under(&self, start: &str) -> usize {
        self.state()
            .objects
            .iter()
            .filter(|entry| entry.0.starts_with(start))
            .map(|entry| entry.1.bytes.len())
            .sum()
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        if let Ok(mut state) = self.state.lock() {
            state.is_stopped = true;
        }
        _ = TcpStream::connect(self.url.trim_start_matches("http://"));
    }
}

impl Pipe {
    /// How long until `bytes` more have passed.
    fn admit(&mut self, bytes: usize) -> Duration {
        let Some(rate) = self.bytes_per_second else { return Duration::ZERO };
        let now = Instant::now();
        *self
            .free_at
            .insert(self.free_at.unwrap_or(now).max(now) + Duration::from_secs_f64(bytes as f64 / rate))
            - now
    }
}

fn read_head(reader: &mut impl BufRead) -> Option<Request> {
    let mut lines = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let (method, rest) = first.split_once(" /")?;
    let target = rest.split(' ').next()?;
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let pair =
        |pair: &str| pair.split_once('=').map(|(name, value)| (name.to_owned(), value.replace("%2F", "/")));
    let header =
        |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
    Some(Request {
        method: method.to_owned(),
        path: path.to_owned(),
        query: query.split('&').filter_map(pair).collect(),
        headers: lines.filter_map(header).collect(),
        ..Request::default()
    })
}

fn converse(state: &Mutex<State>, stream: &TcpStream) {
    _ = stream.set_nodelay(true);
    let mut reader = BufReader::new(stream);
    while let Some(mut request) = read_head(&mut reader) {
        let result = answer(state, &mut reader, stream, &mut request);
        state.lock().unwrap().log.push(request);
        if result.is_err() {
            return;
        }
    }
}

fn answer(
    state: &Mutex<State>,
    reader: &mut impl Read,
    mut stream: &TcpStream,
    request: &mut Request,
) -> io::Result<()> {
    let state = || state.lock().unwrap();
    let mut body = vec![0; request.header("content-length").parse().unwrap_or(0)];
    while request.is("PUT", "/shards/")
        && Some(state()).is_some_and(|state| state.holds_uploads && !state.is_stopped)
    {
        std::thread::sleep(Duration::from_millis(20));
    }
    for piece in body.chunks_mut(PIECE) {
        reader.read_exact(piece)?;
        request.received += piece.len();
        let delay = state().up.admit(piece.len());
        std::thread::sleep(delay);
    }
    let act = state().habit.as_mut().map_or(Act::Serve, |habit| habit(request));
    if let Act::ServeAfter(delay) = act {
        std::thread::sleep(delay);
    }
    let (status, headers, body) = match &act {
        Act::Refuse(status, code) => refusal(*status, code),
        Act::Say(text) => (200, String::new(), text.clone().into_bytes()),
        _ => state().serve(request, body),
    };
    let version = if state().names_versions { "x-amz-version-id: 4z\r\n" } else { "" };
    let head = format!("HTTP/1.1 {status} -\r\nContent-Length: {}\r\n{version}{headers}\r\n", body.len());
    let reply = [head.as_bytes(), &body].concat();
    let share = if let Act::BreakOff(share) = act { share } else { 1.0 };
    for piece in reply[..(reply.len() as f64 * share) as usize].chunks(PIECE) {
        let delay = state().down.admit(piece.len());
        std::thread::sleep(delay);
        stream.write_all(piece)?;
        request.sent += piece.len();
    }
    if share < 1.0 { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
}

/// The status, the headers and the body.
type Reply = (u16, String, Vec<u8>);

fn refusal(status: u16, code: &str) -> Reply {
    (status, String::new(), format!("<Error><Code>{code}</Code></Error>").into_bytes())
}

impl State {
    pub fn store(&mut self, path: &str, bytes: Vec<u8>, mark: &str) -> String {
        let tag = format!("{:016x}", crc_fast::crc64_nvme(&bytes));
        let headers = format!("ETag: \"{tag}\"\r\nx-amz-meta-upload: {mark}\r\n");
        self.objects
            .insert(path.to_owned(), Object { bytes: Arc::new(bytes), headers: headers.clone(), tag });
        headers
    }

    fn serve(&mut self, request: &Request, body: Vec<u8>) -> Reply {
        let wanted_tag = request.headers.get("if-match").map(|tag| tag.trim_matches('"'));
        match (request.method.as_str(), self.objects.get(&request.path)) {
            ("PUT", Some(old))
                if request.header("if-none-match") == "*" || wanted_tag.is_some_and(|tag| tag != old.tag) =>
            {
                refusal(412, "PreconditionFailed")
            }
            ("PUT", old) if old.is_some() || wanted_tag.is_none() => {
                (200, self.store(&request.path, body, request.header("x-amz-meta-upload")), Vec::new())
            }
            ("DELETE", _) => {
                self.objects.remove(&request.path);
                (204, String::new(), Vec::new())
            }
            ("GET", _) if request.query.contains_key("list-type") => {
                (200, String::new(), self.list(request).into_bytes())
            }
            ("GET", Some(object)) => {
                let (first, last) =
                    request.header("range").trim_start_matches("bytes=").split_once('-').unwrap();
                let len = object.bytes.len();
                let range = first.parse().unwrap()..len.min(last.parse::<usize>().unwrap() + 1);
                if range.is_empty() {
                    return refusal(416, "InvalidRange");
                }
                let headers =
                    format!("{}Content-Range: bytes {first}-{}/{len}\r\n", object.headers, range.end - 1);
                (206, headers, object.bytes[range].to_vec())
            }
            _ => refusal(404, "NoSuchKey"),
        }
    }

    fn list(&self, request: &Request) -> String {
        let prefix = &request.query["prefix"];
        let start = format!("{}/{prefix}", request.path);
        let below =
            self.objects.keys().filter_map(|path| path.strip_prefix(&start)?.split_inclusive('/').next());
        let after = request.query.get("continuation-token").map_or("", String::as_str);
        let names = Vec::from_iter(below.filter(|name| *name > after).collect::<BTreeSet<_>>());
        let entry = |name: &&str| match self.objects.get(&format!("{start}{name}")) {
            Some(object) => {
                format!("<Contents><Key>{prefix}{name}</Key><Size>{}</Size></Contents>", object.bytes.len())
            }
            None => format!("<CommonPrefixes><Prefix>{prefix}{name}</Prefix></CommonPrefixes>"),
        };
        let more = names
            .get(PAGE)
            .map(|_| format!("<NextContinuationToken>{}</NextContinuationToken>", names[PAGE - 1]));
        let entries: String = names.iter().take(PAGE).map(entry).collect();
        format!("<ListBucketResult>{entries}{}</ListBucketResult>", more.unwrap_or_default())
    }
}
