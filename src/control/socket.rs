//! Serving the control socket. Anyone can connect to it, so both ends check who the other is.

use std::io::{self, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::addresses::Name;
use super::protocol::{self, MAX_REQUEST, Reply};
use super::{Channel, Request, Service};
use crate::base::sys;
use crate::snapshots::Progress;

/// A client that does not read its replies for this long is dropped.
const WRITE_WITHIN: Duration = Duration::from_secs(30);
const CHECK_CLIENT_EVERY: Duration = Duration::from_millis(200);

pub struct Server {
    listeners: Vec<UnixListener>,
    path: Option<PathBuf>,
    /// Cloned by each connection, to count them.
    connections: Arc<()>,
}

impl Server {
    pub fn start(service: &Arc<Service>) -> io::Result<Server> {
        let device = service.served.as_ref().map(|served| served.mount.device.as_str());
        let name = Name::new(service.store().pool.id, device);
        let abstractly = name.listen_abstractly()?;
        let in_run = name.listen_in_run().inspect_err(|error| log::debug!("no socket in /run: {error}"));
        let (second, path) = in_run.ok().unzip();
        let listeners = [abstractly].into_iter().chain(second).collect();
        let server = Server { listeners, path, connections: Arc::new(()) };
        for listener in &server.listeners {
            let listener = listener.try_clone()?;
            let service = service.clone();
            let count = Arc::downgrade(&server.connections);
            std::thread::spawn(move || accept_all(&listener, &service, &count));
        }
        Ok(server)
    }
}

fn accept_all(listener: &UnixListener, service: &Arc<Service>, count: &Weak<()>) {
    while count.strong_count() > 0 {
        let Ok((stream, _)) = listener.accept() else {
            std::thread::sleep(Duration::from_millis(10));
            continue;
        };
        // Before a thread is spent on it.
        if !sys::peer_uid(&stream).is_ok_and(|uid| uid == 0 || uid == rustix::process::geteuid().as_raw()) {
            let refusal =
                "only root and the user who mounted the pool can control it; run the command as one of them";
            _ = protocol::send(&stream, &Reply::Final(Err(refusal.to_owned())));
            continue;
        }
        let service = service.clone();
        let counted = count.upgrade();
        _ = std::thread::Builder::new().spawn(move || {
            _ = serve(&service, &stream);
            drop(counted);
        });
    }
}

/// Gives the replies under way a moment to go out, before the process exits.
impl Drop for Server {
    fn drop(&mut self) {
        self.path.as_ref().map(std::fs::remove_file);
        self.listeners
            .iter()
            .for_each(|listener| _ = rustix::net::shutdown(listener, rustix::net::Shutdown::Both));
        let deadline = Instant::now() + Duration::from_secs(1);
        while Arc::strong_count(&self.connections) > 1 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn has_hung_up(stream: &UnixStream) -> bool {
    let mut watched = [PollFd::new(stream, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_ok() && watched[0].revents().contains(PollFlags::HUP)
}

/// Answers any number of requests that only ask who and where the daemon is or what something costs, and one other.
fn serve(service: &Service, stream: &UnixStream) -> io::Result<()> {
    stream.set_write_timeout(Some(WRITE_WITHIN))?;
    let mut reader = BufReader::new(stream);
    loop {
        let request = match protocol::receive::<Request>(&mut reader, MAX_REQUEST) {
            Ok(request) => request,
            Err(error) => {
                let refusal =
                    format!("the daemon cannot read this request ({error}); is it another version?");
                return protocol::send(stream, &Reply::Final(Err(refusal)));
            }
        };
        while matches!(request, Request::AwaitClose) && !service.closes_within(CHECK_CLIENT_EVERY) {
            if has_hung_up(stream) {
                return Ok(());
            }
        }
        let result = if service.served.is_none() && request.needs_the_pool() {
            Err("another regenctl command has this pool open; wait for it, or end it with `regenctl cancel`"
                .to_owned())
        } else {
            let mut output = |bytes: &[u8], progress: &Progress| {
                // The reader of a stream may take its time.
                stream.set_write_timeout(None)?;
                protocol::send(stream, &Reply::Chunk(bytes.len() as u64, progress.clone()))?;
                (&mut &*stream).write_all(bytes)
            };
            // So that a transfer can end while its input is silent.
            stream.set_read_timeout(Some(CHECK_CLIENT_EVERY))?;
            let channel = Channel { input: &mut reader, output: &mut output };
            service.handle(&request, channel, &mut |view| {
                protocol::send(stream, &Reply::Progress(view.clone())).is_ok()
            })
        };
        stream.set_read_timeout(None)?;
        protocol::send(stream, &Reply::Final(result))?;
        if !matches!(
            request,
            Request::Identify | Request::Locate(_) | Request::Costs(_) | Request::Holding(_)
        ) {
            return Ok(());
        }
    }
}
