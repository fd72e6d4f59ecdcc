//! Reaching a pool: through whichever process has it open, or by opening it.

use std::fs::File;
use std::io::{self, Write};

use anyhow::{Result, anyhow, bail};

use super::{Channel, Conduct, Connection, Daemon, Done, KeyList, Mount, Request, Server, Service, keys};
use crate::disk::Location;
use crate::jobs::{self, JobView, Policy};
use crate::pool::{Discovery, Env};
use crate::quorum::{Mode, OpenPool, Options};
use crate::snapshots::Progress;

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
            return Daemon::of(&mount).into_connection(path).map(Target::Served);
        }
        let discovery = match Discovery::new(&Env::host(), paths) {
            Ok(discovery) => discovery,
            Err(error) => {
                if let Some(mount) = paths.first().and_then(Mount::holding) {
                    return Daemon::of(&mount).into_connection(&mount.point).map(Target::Served);
                }
                return Connection::to_lost_disks(paths).map(Target::Served).ok_or(error.into());
            }
        };
        Ok(Connection::to_disks(&discovery)?.map_or(Target::Unmounted(discovery), Target::Served))
    }

    /// What the labels of an encrypted pool show, if nobody has it open. Nothing vouches for it.
    pub fn locked(&self) -> Option<KeyList> {
        let Target::Unmounted(discovery) = self else { return None };
        discovery.keyring().map(|keyring| KeyList::of(discovery.pool_id(), keyring))
    }

    /// Gets the key now, if this process will need it.
    pub fn unlock(&mut self) -> Result<()> {
        match self {
            Target::Served(_) => Ok(()),
            Target::Unmounted(discovery) => Ok(keys::unlock(discovery)?),
        }
    }

    pub fn ask(self, request: &Request, progress: &mut dyn FnMut(&JobView)) -> Result<Done> {
        match self {
            Target::Served(mut connection) => connection.ask(request, progress),
            Target::Unmounted(discovery) => {
                let channel = Channel { input: &mut io::empty(), output: &mut |_, _| Ok(()) };
                Target::serve(discovery, request, channel, progress)
            }
        }
    }

    /// For a request that is answered by streams, which go to `output`.
    pub fn download(
        self,
        request: &Request,
        mut output: &File,
        progress: &mut dyn FnMut(&Progress),
    ) -> Result<Done> {
        match self {
            Target::Served(mut connection) => connection.download(request, output, progress),
            Target::Unmounted(discovery) => {
                let mut put = |bytes: &[u8], now: &Progress| output.write_all(bytes).map(|()| progress(now));
                Target::serve(
                    discovery,
                    request,
                    Channel { input: &mut io::empty(), output: &mut put },
                    &mut |_| {},
                )
            }
        }
    }

    /// For a request that is followed by streams, which come from `input`.
    pub fn upload(self, request: &Request, mut input: File) -> Result<Done> {
        match self {
            Target::Served(mut connection) => connection.upload(request, input),
            Target::Unmounted(discovery) => Target::serve(
                discovery,
                request,
                Channel { input: &mut input, output: &mut |_, _| Ok(()) },
                &mut |_| {},
            ),
        }
    }

    /// Opens the pool for one request.
    fn serve(
        mut discovery: Discovery,
        request: &Request,
        channel: Channel,
        progress: &mut dyn FnMut(&JobView),
    ) -> Result<Done> {
        if matches!(request, Request::Traffic) {
            bail!("the pool is not mounted, so its disks are idle; mount it, and try again");
        }
        if request.job().is_some_and(|job| job.no_wait) {
            bail!(
                "--no-wait needs a mounted pool, whose daemon can carry on; leave it out, or mount the pool"
            );
        }
        keys::unlock(&mut discovery)?;
        let mode = if request.writes() { Mode::ReadWrite } else { Mode::ReadOnly };
        let salvage = matches!(request, Request::Extract { .. });
        let reports_only =
            matches!(request, Request::Status | Request::Layout | Request::Scrub { check: true, .. });
        let open = OpenPool::open(
            discovery,
            Options { salvage, any_disks: salvage || reports_only, ..Options::new(mode) },
        )?;
        crate::base::buffer::set_limit(open.store().memory() / 2);
        if !matches!(request, Request::Layout | Request::Snapshots(_) | Request::Keys(_)) {
            jobs::doubt_listings(open.store());
            jobs::take_inventory(open.store());
        }
        let service =
            Service::start(open, None, Conduct { policy: Policy::PASSIVE, on_event: None, force: false });
        // So that another terminal can watch, pause or cancel the job.
        let server = request.needs_the_pool().then(|| Server::start(&service));
        let result = service.handle(request, channel, &mut |view| {
            progress(view);
            true
        });
        let closed = service.close();
        drop(server);
        result.and_then(|done| closed.map(|()| done)).map_err(|message| anyhow!(message))
    }
}
