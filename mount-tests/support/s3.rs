//! A real S3 server on loopback, and a relay in front of it that counts bytes and misbehaves on request.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal};

use super::ports::free_port;
use super::{succeed, wait_until};

pub const KEY_ID: &str = "test-key-id-3f9a";
pub const SECRET: &str = "test-secret-71c4";

fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// SeaweedFS. Tests look behind its S3 interface through its filer.
pub struct Server {
    folder: PathBuf,
    /// The HTTP and gRPC ports of its master, volume server, filer and S3 gateway.
    ports: [u16; 8],
    process: Option<Child>,
}

impl Server {
    pub fn new(folder: &Path) -> Server {
        std::fs::create_dir(folder).unwrap();
        let ports = std::array::from_fn(|_| free_port());
        let mut server = Server { folder: folder.to_owned(), ports, process: None };
        server.start();
        server
    }

    pub fn start(&mut self) {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tools/s3-server"));
        command
            .arg(&self.folder)
            .args(self.ports.map(|port| port.to_string()))
            .env("AWS_ACCESS_KEY_ID", KEY_ID)
            .env("AWS_SECRET_ACCESS_KEY", SECRET);
        self.process = Some(
            command
                .stdout(Stdio::null())
                .stderr(std::fs::File::create(self.folder.join("log")).unwrap())
                .spawn()
                .unwrap(),
        );
        wait_until("the S3 server answers", || {
            let exit = self.process.as_mut().unwrap().try_wait().unwrap();
            assert!(exit.is_none(), "{}", std::fs::read_to_string(self.folder.join("log")).unwrap());
            TcpStream::connect(("127.0.0.1", self.ports[6])).is_ok() && self.takes("../ready")
        });
    }

    pub fn stop(&mut self, signal: Signal) {
        if let Some(mut process) = self.process.take() {
            if process.try_wait().unwrap().is_none() {
                rustix::process::kill_process(Pid::from_child(&process), signal).unwrap();
            }
            process.wait().unwrap();
        }
    }

    pub fn filer(&self, path: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["-sSf", "--noproxy", "*", "-H", "Accept: application/json"])
            .arg(format!("http://127.0.0.1:{}/buckets/{path}", self.ports[4]));
        curl
    }

    /// A server that has just started can take 15 s over a bucket's first object, and then fail it.
    pub fn make_bucket(&self, name: &str) {
        succeed(self.filer(&format!("{name}/")).args(["-X", "POST"]));
        let first = format!("{name}/first");
        wait_until("the bucket takes objects", || self.takes(&first));
        self.delete(&first);
    }

    fn takes(&self, path: &str) -> bool {
        self.filer(path).args(["-X", "PUT", "-d", &"x".repeat(5000)]).output().unwrap().status.success()
    }

    pub fn delete(&self, path: &str) {
        succeed(self.filer(&format!("{path}?recursive=true")).args(["-X", "DELETE"]));
    }

    /// The paths of the objects below `folder`.
    pub fn list(&self, folder: &str) -> Vec<String> {
        let listing: serde_json::Value =
            serde_json::from_slice(&self.filer(&format!("{folder}/?limit=100000")).output().unwrap().stdout)
                .unwrap_or_default();
        let below = |entry: &serde_json::Value| {
            let path = entry["FullPath"].as_str().unwrap().trim_start_matches("/buckets/");
            if entry["Mode"].as_u64().unwrap() >> 31 == 1 { self.list(path) } else { vec![path.to_owned()] }
        };
        listing["Entries"].as_array().into_iter().flatten().flat_map(below).collect()
    }

    pub fn get(&self, path: &str) -> Vec<u8> {
        let output = self.filer(path).output().unwrap();
        assert!(output.status.success(), "{path}: {output:?}");
        output.stdout
    }

    pub fn put(&self, path: &str, bytes: &[u8]) {
        std::fs::write(self.folder.join("upload"), bytes).unwrap();
        succeed(self.filer(path).arg("-T").arg(self.folder.join("upload")));
    }

    pub fn relay(&self) -> Relay {
        let ((listener, port), target) = (listen(), self.ports[6]);
        let relay = Relay { port, state: Arc::default() };
        let state = relay.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| state.manner() != Manner::Stopped) {
                if let Ok(server) = TcpStream::connect(("127.0.0.1", target)) {
                    let ends = [Arc::new(client), Arc::new(server)];
                    for upstream in [true, false] {
                        let (state, [client, server]) = (state.clone(), ends.clone());
                        std::thread::spawn(move || {
                            _ = [&client, &server].map(|end| end.set_nodelay(true));
                            _ = if upstream {
                                state.pass_requests(&client, &server)
                            } else {
                                state.pass_replies(&server, &client)
                            };
                            _ = [client, server].map(|end| end.shutdown(Shutdown::Both));
                        });
                    }
                }
            }
        });
        relay
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop(Signal::KILL);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Manner {
    #[default]
    Faithful,
    /// Says that there is no such bucket.
    Gone,
    /// Refuses the keys for shards.
    Forbidding,
    /// Drops every connection.
    Unreachable,
    /// Takes requests and never answers.
    Silent,
    /// Throttles, fails, and cuts replies short, now and then.
    Flaky,
    /// Answers conditional writes with 501, as some servers do.
    Unconditional,
    Stopped,
}

#[derive(Default)]
struct RelayState {
    manner: Mutex<Manner>,
    sent: AtomicU64,
    mischief: Mutex<BTreeMap<&'static str, u64>>,
}

pub struct Relay {
    pub port: u16,
    state: Arc<RelayState>,
}

impl Relay {
    pub fn behave(&self, manner: Manner) {
        *self.state.manner.lock().unwrap() = manner;
    }

    /// All bytes that it has passed to clients, headers included.
    pub fn bytes_fetched(&self) -> u64 {
        self.state.sent.load(Ordering::Relaxed)
    }

    /// The kinds of trouble that it has caused.
    pub fn mischief(&self) -> Vec<&'static str> {
        self.state.mischief.lock().unwrap().keys().copied().collect()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.behave(Manner::Stopped);
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl RelayState {
    fn manner(&self) -> Manner {
        *self.manner.lock().unwrap()
    }

    fn cause(&self, trouble: &'static str) {
        *self.mischief.lock().unwrap().entry(trouble).or_default() += 1;
    }

    fn pass_requests(&self, mut client: &TcpStream, mut server: &TcpStream) -> std::io::Result<()> {
        let mut buffer = vec![0; 256 << 10];
        while let len @ 1.. = client.read(&mut buffer)? {
            let head = String::from_utf8_lossy(&buffer[..len.min(1500)]);
            let begins = ["GET /", "PUT /", "DELETE /"].iter().any(|method| head.starts_with(method));
            let (status, code) = match self.manner() {
                Manner::Unreachable | Manner::Stopped => break,
                Manner::Silent => continue,
                Manner::Gone if begins => ("404 Not Found", "NoSuchBucket"),
                Manner::Forbidding if begins && head.contains("/shards/") => {
                    ("403 Forbidden", "AccessDenied")
                }
                Manner::Unconditional if begins && head.starts_with("PUT") && head.contains("-match: ") => {
                    ("501 Not Implemented", "NotImplemented")
                }
                Manner::Flaky if begins && fastrand::usize(..12) == 0 => {
                    [("503 Service Unavailable", "SlowDown"), ("500 Internal Server Error", "InternalError")]
                        [fastrand::usize(..2)]
                }
                _ => {
                    server.write_all(&buffer[..len])?;
                    continue;
                }
            };
            self.cause(code);
            let body = format!("<Error><Code>{code}</Code></Error>");
            write!(
                client,
                "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            )?;
            return std::io::copy(&mut client, &mut std::io::sink()).map(drop);
        }
        Ok(())
    }

    fn pass_replies(&self, mut server: &TcpStream, mut client: &TcpStream) -> std::io::Result<()> {
        let mut buffer = vec![0; 256 << 10];
        while let len @ 1.. = server.read(&mut buffer)? {
            if self.manner() == Manner::Flaky && len > 16 << 10 && fastrand::usize(..40) == 0 {
                self.cause("short body");
                return client.write_all(&buffer[..len / 2]);
            }
            self.sent.fetch_add(len as u64, Ordering::Relaxed);
            client.write_all(&buffer[..len])?;
        }
        Ok(())
    }
}
