//! The control socket.
//!
//! It is in the abstract namespace, so it depends on no disk and vanishes with
//! its process. Its name ends in a random number, so nobody can take it first.
//! Anyone can connect to such a socket, so both ends check who the other is.

use std::io::{self, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::protocol::{self, MAX_REQUEST, Reply};
use super::{Request, Service};
use crate::pool::PoolId;

/// A client that does not read its replies for this long is dropped.
const WRITE_WITHIN: Duration = Duration::from_secs(30);
const NOT_MOUNTED: &str = "-";

pub fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(rustix::net::sockopt::socket_peercred(stream)?.uid.as_raw())
}

/// Connections to the sockets that claim to serve `pool` or the mount `device`.
pub fn candidates(pool: Option<PoolId>, device: Option<&str>) -> impl Iterator<Item = UnixStream> {
    let table = std::fs::read("/proc/net/unix").unwrap_or_default();
    let wanted = |name: &&str| match name.split('/').collect::<Vec<_>>()[..] {
        ["regenfs", its_pool, its_device, _] => {
            pool.is_none_or(|pool| pool.to_string() == its_pool)
                && device.is_none_or(|device| device == its_device)
        }
        _ => false,
    };
    let table = String::from_utf8_lossy(&table);
    let names: std::collections::BTreeSet<String> = table
        .lines()
        .filter_map(|line| Some(line.rsplit_once(" @")?.1))
        .filter(wanted)
        .map(str::to_owned)
        .collect();
    names
        .into_iter()
        .filter_map(|name| UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok())
}

pub struct Server {
    listener: UnixListener,
    /// Cloned by each connection, to count them.
    connections: Arc<()>,
}

impl Server {
    pub fn start(service: &Arc<Service>) -> io::Result<Server> {
        let device = service.mount.as_ref().map_or(NOT_MOUNTED, |mount| &mount.device);
        let name = format!("regenfs/{}/{device}/{:016x}", service.store().pool.id, crate::base::random());
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let connections = Arc::new(());
        let (accepting, service, count) =
            (listener.try_clone()?, service.clone(), Arc::downgrade(&connections));
        std::thread::spawn(move || {
            while count.strong_count() > 0 {
                let Ok((stream, _)) = accepting.accept() else {
                    std::thread::sleep(Duration::from_millis(10));
                    continue;
                };
                // Before a thread is spent on it.
                if !peer_uid(&stream).is_ok_and(|uid| uid == 0 || uid == rustix::process::geteuid().as_raw())
                {
                    let refusal = "only root and the user who mounted the pool can control it; run the command as one of them";
                    _ = protocol::send(&stream, &Reply::Final(Err(refusal.to_owned())));
                    continue;
                }
                let (service, counted) = (service.clone(), count.upgrade());
                _ = std::thread::Builder::new().spawn(move || {
                    _ = serve(&service, &stream);
                    drop(counted);
                });
            }
        });
        Ok(Server { listener, connections })
    }
}

/// Gives the replies under way a moment to go out, before the process exits.
impl Drop for Server {
    fn drop(&mut self) {
        _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        let deadline = Instant::now() + Duration::from_secs(1);
        while Arc::strong_count(&self.connections) > 1 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// Answers any number of `Identify` requests, and one other.
fn serve(service: &Service, stream: &UnixStream) -> io::Result<()> {
    stream.set_write_timeout(Some(WRITE_WITHIN))?;
    let mut reader = BufReader::new(stream);
    loop {
        let request = match protocol::receive::<Request>(&mut reader, MAX_REQUEST) {
            Ok(request) => request,
            Err(error) => {
                return protocol::send(
                    stream,
                    &Reply::Final(Err(format!(
                        "the daemon cannot read this request ({error}); is it another version?"
                    ))),
                );
            }
        };
        let result = if service.mount.is_none() && request.job().is_some() {
            Err("another regenctl command has this pool open; wait for it, or end it with `regenctl cancel`"
                .to_owned())
        } else {
            service
                .handle(&request, &mut |view| protocol::send(stream, &Reply::Progress(view.clone())).is_ok())
        };
        protocol::send(stream, &Reply::Final(result))?;
        if !matches!(request, Request::Identify) {
            return Ok(());
        }
    }
}
