//! A connection to the process that has a pool open, or the reason why there is none.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use rustix::io::Errno;

use super::addresses::{Range, Wanted};
use super::protocol::{self, MAX_REPLY, Place, Reply};
use super::{Done, Identity, Mount, Request};
use crate::base::sys;
use crate::disk::Location;
use crate::jobs::JobView;
use crate::pool::Discovery;
use crate::snapshots::{Patient, Sink};

/// What follows a request. It gives `WouldBlock` when nothing has come for a while, unless it never waits.
pub type Input = Box<dyn Read + Send>;

const IDENTIFY_WITHIN: Duration = Duration::from_secs(10);
/// A longer wait is mentioned.
const QUIET_FOR: Duration = Duration::from_secs(3);

pub struct Connection {
    stream: BufReader<UnixStream>,
    pub identity: Identity,
}

/// Why a process that was found takes no request.
#[derive(Debug, thiserror::Error)]
pub enum Unwilling {
    #[error("{0}")]
    Refuses(String),
    #[error(
        "the pool's daemon does not answer; is it stopped? One that was killed lingers while a network filesystem under one of its disks hangs, and `umount -f` of that frees it"
    )]
    Silent,
}

/// What is behind a mount.
pub enum Daemon {
    Reached(Connection),
    Unwilling(Unwilling),
    /// It serves the mount, and none of its sockets can be reached from here.
    Hidden,
    Gone,
    /// No socket was found, and the mount is closed to this user.
    Unknown,
}

impl Daemon {
    pub fn of(mount: &Mount) -> Daemon {
        let wanted = Wanted {
            pool: None,
            device: Some(mount.device.clone()),
            owner: mount.owner,
            range: Range::Machine,
        };
        // After a signal it closes while its mount is still there. An older daemon has left by then.
        let serves = |identity: &Identity| {
            !identity.closing || (!identity.detached && identity.mount_namespace.is_some())
        };
        match Connection::find(wanted, serves) {
            Ok(Some(connection)) => Daemon::Reached(connection),
            Ok(None) if mount.is_covered => Daemon::Unknown,
            Ok(None) => Daemon::behind(&mount.point),
            Err(unwilling) => Daemon::Unwilling(unwilling),
        }
    }

    /// Asks through the mount itself, which never answers if the daemon is stopped.
    fn behind(point: &Location) -> Daemon {
        let (sender, answer) = mpsc::channel();
        let path = point.path().to_owned();
        std::thread::spawn(move || sender.send(rustix::fs::statfs(path).map(|stats| stats.f_namelen)));
        match answer.recv_timeout(IDENTIFY_WITHIN) {
            Ok(Err(Errno::NOTCONN | Errno::CONNABORTED | Errno::CONNREFUSED)) => Daemon::Gone,
            // The kernel itself answers a user who is not let in, with zeros.
            Ok(Ok(0) | Err(_)) => Daemon::Unknown,
            Ok(Ok(_)) => Daemon::Hidden,
            Err(_) => Daemon::Unwilling(Unwilling::Silent),
        }
    }

    pub fn into_connection(self, point: &Location) -> Result<Connection> {
        let elsewhere =
            "run the command where the pool was mounted, or share /run/regenctl with this container";
        match self {
            Daemon::Reached(connection) => Ok(connection),
            Daemon::Unwilling(why) => Err(why.into()),
            Daemon::Hidden => bail!(
                "the daemon of {point} is running, but cannot be reached from this namespace; {elsewhere}"
            ),
            Daemon::Gone => bail!(
                "the daemon of {point} is gone; mount the pool again, or name its disks instead of the mount point"
            ),
            Daemon::Unknown => bail!(
                "no daemon was found for {point}, and the mount cannot be looked into from here. If it is dead, mount the pool again; if not, {elsewhere}"
            ),
        }
    }
}

fn speaks_within(stream: &mut BufReader<UnixStream>, patience: Duration) -> bool {
    _ = stream.get_ref().set_read_timeout(Some(patience));
    let is_silent = stream.fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    _ = stream.get_ref().set_read_timeout(None);
    !is_silent
}

impl Connection {
    /// The first of the `wanted` sockets that a trusted user serves and that `serves` accepts.
    fn find(wanted: Wanted, serves: impl Fn(&Identity) -> bool) -> Result<Option<Connection>, Unwilling> {
        let trusted = [0, rustix::process::geteuid().as_raw(), wanted.owner];
        let is_trusted = |stream: &UnixStream| sys::peer_uid(stream).is_ok_and(|uid| trusted.contains(&uid));
        // Among the sockets of all pools, one that will not talk is probably not the one.
        let is_specific = wanted.pool.is_some() || wanted.device.is_some();
        for stream in wanted.connections().filter(is_trusted) {
            let mut stream = BufReader::new(stream);
            // A refusal may have been sent, and the socket closed, before this goes out.
            _ = protocol::send(stream.get_ref(), &Request::Identify);
            if !speaks_within(&mut stream, QUIET_FOR) {
                if !is_specific {
                    continue;
                }
                log::warn!("waiting for the pool's daemon to answer");
            }
            _ = stream.get_ref().set_read_timeout(Some(IDENTIFY_WITHIN - QUIET_FOR));
            match protocol::receive(&mut stream, MAX_REPLY) {
                Ok(Reply::Final(Ok(Done::Identity(identity)))) if serves(&identity) => {
                    _ = stream.get_ref().set_read_timeout(None);
                    return Ok(Some(Connection { stream, identity }));
                }
                Ok(Reply::Final(Err(refusal))) if is_specific => return Err(Unwilling::Refuses(refusal)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(Unwilling::Silent),
                _ => {}
            }
        }
        Ok(None)
    }

    /// To the process that has these very disks open. A copy of a pool has the same id.
    pub fn to_disks(discovery: &Discovery) -> Result<Option<Connection>, Unwilling> {
        let owner = discovery
            .locations()
            .filter(|disk| !disk.is_url())
            .find_map(|disk| disk.path().metadata().ok())
            .map_or(0, |metadata| metadata.uid());
        let serves = |identity: &Identity| {
            !identity.closing && discovery.locations().any(|disk| identity.disks.contains(disk))
        };
        Connection::find(
            Wanted {
                pool: Some(discovery.pool_id()),
                device: None,
                owner,
                range: Range::for_disks(discovery.locations()),
            },
            serves,
        )
    }

    /// To a process that counts `paths` as its disks, although they cannot be read.
    pub fn to_lost_disks(paths: &[Location]) -> Option<Connection> {
        let serves =
            |identity: &Identity| !identity.closing && paths.iter().all(|path| identity.disks.contains(path));
        Connection::find(
            Wanted { pool: None, device: None, owner: 0, range: Range::for_disks(paths.iter()) },
            serves,
        )
        .ok()?
    }

    pub fn send(&self, request: &Request) -> Result<()> {
        protocol::send(self.stream.get_ref(), request)
            .context("the pool's daemon has gone; run the command again")
    }

    /// Whether the daemon sends something, or hangs up, within `patience`.
    pub fn speaks_within(&mut self, patience: Duration) -> bool {
        speaks_within(&mut self.stream, patience)
    }

    /// Waits for the answer. If nothing comes for a while, it says what it `awaits`.
    pub fn outcome(&mut self, awaits: &str, progress: &mut dyn FnMut(&JobView)) -> Result<Done> {
        if !self.speaks_within(QUIET_FOR) {
            log::warn!("waiting for {awaits}");
        }
        loop {
            match protocol::receive(&mut self.stream, MAX_REPLY)
                .context("the pool's daemon stopped before it answered; run the command again")?
            {
                Reply::Progress(view) => progress(&view),
                Reply::Chunk(..) => bail!("the daemon gave an unexpected answer; is it another version?"),
                Reply::Final(result) => return result.map_err(|message| anyhow!(message)),
            }
        }
    }

    pub fn ask(&mut self, request: &Request, progress: &mut dyn FnMut(&JobView)) -> Result<Done> {
        self.check_same_places(request.destinations())?;
        self.send(request)?;
        self.outcome("the pool's daemon, which waits for a disk or for a job's step", progress)
    }

    /// Hands the daemon `input`, and gives what it streams to `output`. It may answer before the input ends, if that ever does.
    pub fn exchange(&mut self, request: &Request, input: Input, output: &mut Sink) -> Result<Done> {
        self.send(request)?;
        let mut socket = self.stream.get_ref().try_clone()?;
        std::thread::spawn(move || {
            // Either way, the daemon tells what it has made of it.
            let mut input = Patient(input);
            let mut buffer = vec![0; 256 << 10];
            while let Ok(len @ 1..) = input.read(&mut buffer)
                && socket.write_all(&buffer[..len]).is_ok()
            {}
            _ = socket.shutdown(Shutdown::Write);
        });
        let stopped = "the pool's daemon stopped in the middle; run the command again, and a transfer goes on from there";
        let mut chunk = Vec::new();
        loop {
            match protocol::receive(&mut self.stream, MAX_REPLY).map_err(|_| anyhow!(stopped))? {
                Reply::Chunk(len, now) => {
                    chunk.resize(len.min(MAX_REPLY) as usize, 0);
                    self.stream.read_exact(&mut chunk).context(stopped)?;
                    if let Err(error) = output(&chunk, &now) {
                        _ = self.stream.get_ref().shutdown(Shutdown::Both);
                        bail!("the stream cannot be written: {error}");
                    }
                }
                Reply::Progress(_) => {}
                Reply::Final(result) => return result.map_err(|message| anyhow!(message)),
            }
        }
    }

    /// The daemon would write to what `paths` mean in its own mount namespace.
    fn check_same_places(&mut self, paths: &[Location]) -> Result<()> {
        let theirs = self.identity.mount_namespace;
        if paths.is_empty() || theirs.is_none() || theirs == protocol::mount_namespace() {
            return Ok(());
        }
        let Done::Places(places) = self.ask(&Request::Locate(paths.to_vec()), &mut |_| {})? else {
            bail!("the daemon gave an unexpected answer; is it another version?")
        };
        match paths.iter().zip(places).find(|(path, theirs)| Place::of(path) != *theirs) {
            Some((path, _)) => bail!(
                "{path} is another place for the pool's daemon, which runs in another mount namespace; run the command where the pool was mounted"
            ),
            None => Ok(()),
        }
    }
}
