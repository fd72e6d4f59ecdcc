//! Reaching a pool: through whichever process has it open, or by opening it.

use std::io::{BufReader, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::protocol::{self, MAX_REPLY, Reply};
use super::{Done, Identity, Mount, Request, Server, Service, detach, socket};
use crate::disk::Location;
use crate::jobs::{self, JobView, Policy};
use crate::pool::{Discovery, Env};
use crate::quorum::{Mode, OpenPool, Options};

const IDENTIFY_WITHIN: Duration = Duration::from_secs(10);

/// A connection to the process that has a pool open.
pub struct Connection {
    stream: BufReader<UnixStream>,
    pub identity: Identity,
}

impl Connection {
    /// The first of `streams` that a trusted user serves and that `serves` accepts.
    fn find(
        streams: impl Iterator<Item = UnixStream>,
        owner: u32,
        serves: impl Fn(&Identity) -> bool,
    ) -> Result<Option<Connection>> {
        let trusted = [0, rustix::process::geteuid().as_raw(), owner];
        for stream in
            streams.filter(|stream| socket::peer_uid(stream).is_ok_and(|uid| trusted.contains(&uid)))
        {
            stream.set_read_timeout(Some(IDENTIFY_WITHIN))?;
            let mut stream = BufReader::new(stream);
            // A refusal may have been sent, and the socket closed, before this goes out.
            _ = protocol::send(stream.get_ref(), &Request::Identify);
            match protocol::receive(&mut stream, MAX_REPLY) {
                Ok(Reply::Final(Ok(Done::Identity(identity)))) if serves(&identity) => {
                    stream.get_ref().set_read_timeout(None)?;
                    return Ok(Some(Connection { stream, identity }));
                }
                Ok(Reply::Final(Err(refusal))) => bail!(refusal),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    bail!("the pool's daemon does not answer; is it stopped?")
                }
                _ => {}
            }
        }
        Ok(None)
    }

    pub fn to_mount(mount: &Mount) -> Result<Option<Connection>> {
        Connection::find(socket::candidates(None, Some(&mount.device)), mount.owner, |identity| {
            !identity.closing
        })
    }

    /// To the process that has these very disks open. A copy of a pool has the same id.
    pub fn to_disks(discovery: &Discovery) -> Result<Option<Connection>> {
        let owner = discovery
            .locations()
            .filter(|disk| !disk.is_bucket())
            .find_map(|disk| disk.path().metadata().ok())
            .map_or(0, |metadata| metadata.uid());
        let serves = |identity: &Identity| {
            !identity.closing && discovery.locations().any(|disk| identity.disks.contains(disk))
        };
        Connection::find(socket::candidates(Some(discovery.pool_id()), None), owner, serves)
    }

    fn send(&self, request: &Request) -> Result<()> {
        protocol::send(self.stream.get_ref(), request)
            .context("the pool's daemon has gone; run the command again")
    }

    fn outcome(mut self, progress: &mut dyn FnMut(&JobView)) -> Result<Done> {
        loop {
            match protocol::receive(&mut self.stream, MAX_REPLY)
                .context("the pool's daemon stopped before it answered; run the command again")?
            {
                Reply::Progress(view) => progress(&view),
                Reply::Final(result) => return result.map_err(|message| anyhow!(message)),
            }
        }
    }
}

pub enum Target {
    Served(Connection),
    Unmounted(Discovery),
}

impl Target {
    /// Finds the pool that `paths` name: a mount point, or some of its disks.
    pub fn find(paths: &[Location]) -> Result<Target> {
        if let [path] = paths
            && let Some(mount) = Mount::at(path)
        {
            let dead = || {
                anyhow!(
                    "the daemon of {path} is gone; mount the pool again, or name its disks instead of the mount point"
                )
            };
            return Ok(Target::Served(Connection::to_mount(&mount)?.ok_or_else(dead)?));
        }
        let discovery = match Discovery::new(&Env::host(), paths) {
            Ok(discovery) => discovery,
            Err(error) => {
                // A path inside a mount, or a disk that a daemon still counts as its own.
                let inside = paths
                    .first()
                    .and_then(Mount::holding)
                    .map(|mount| Connection::to_mount(&mount))
                    .transpose()?
                    .flatten();
                let serves = |identity: &Identity| {
                    !identity.closing && paths.iter().all(|path| identity.disks.contains(path))
                };
                let served =
                    inside.or_else(|| Connection::find(socket::candidates(None, None), 0, serves).ok()?);
                return served.map(Target::Served).ok_or(error.into());
            }
        };
        Ok(Connection::to_disks(&discovery)?.map_or(Target::Unmounted(discovery), Target::Served))
    }

    pub fn ask(self, request: &Request, progress: &mut dyn FnMut(&JobView)) -> Result<Done> {
        let discovery = match self {
            Target::Served(connection) => {
                return connection.send(request).and_then(|()| connection.outcome(progress));
            }
            Target::Unmounted(discovery) => discovery,
        };
        if request.job().is_some_and(|job| job.no_wait) {
            bail!(
                "--no-wait needs a mounted pool, whose daemon can carry on; leave it out, or mount the pool"
            );
        }
        let mode = if request.writes() { Mode::ReadWrite } else { Mode::ReadOnly };
        let salvage = matches!(request, Request::Extract { .. });
        let reports_only = matches!(request, Request::Status | Request::Scrub { check: true, .. });
        let open = OpenPool::open(
            discovery,
            Options { salvage, any_disks: salvage || reports_only, ..Options::new(mode) },
        )?;
        jobs::take_inventory(open.store());
        let service = Service::start(open, None, Policy::PASSIVE, None);
        // So that another terminal can watch, pause or cancel the job.
        let server = request.job().map(|_| Server::start(&service));
        let result = service.handle(request, &mut |view| {
            progress(view);
            true
        });
        let closed = service.close();
        drop(server);
        result.and_then(|done| closed.map(|()| done)).map_err(|message| anyhow!(message))
    }
}

/// Unmounts, and waits until the daemon has committed and let go of the disks.
pub fn unmount(point: &Location) -> Result<()> {
    let mount = Mount::at(point).ok_or_else(|| {
        anyhow!("no pool is mounted at {point}; `findmnt -t fuse.regenfs` lists those that are")
    })?;
    let daemon = Connection::to_mount(&mount)?;
    daemon.iter().try_for_each(|daemon| daemon.send(&Request::AwaitClose))?;
    let stays = mount.is_also_bound_elsewhere();
    match detach(point, false) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            bail!("{point} is in use; `fuser -vm` shows by what. Close that, and try again")
        }
        result => result.with_context(|| format!("cannot unmount {point}"))?,
    }
    if stays {
        log::warn!("the pool is still mounted at another place, so its daemon goes on");
        return Ok(());
    }
    daemon.map_or(Ok(()), |daemon| daemon.outcome(&mut |_| {}).map(drop))
}
