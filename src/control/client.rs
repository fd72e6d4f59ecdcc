//! Reaching a pool: through whichever process has it open, or by opening it.

use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;

use anyhow::{Result, anyhow, bail};

use super::naming::{self, Found, Named};
use super::{
    Automation, Channel, Connection, Done, KeyList, Mount, Request, Server, Service, SnapshotReply, keys,
};
use crate::disk::Location;
use crate::jobs::{self, JobView, Policy};
use crate::pool::Discovery;
use crate::quorum::{Mode, OpenPool, Options};
use crate::snapshots::Progress;

/// Tells an admin what a request will cost, and fails if it is not to be made.
type AskConsent = Box<dyn Fn(&[String]) -> Result<()> + Send + Sync>;

static CONSENT: OnceLock<AskConsent> = OnceLock::new();

/// Says how this process asks. Every request that may cost something goes by it.
pub fn use_consent(consent: impl Fn(&[String]) -> Result<()> + Send + Sync + 'static) {
    _ = CONSENT.set(Box::new(consent));
}

fn get_consent(request: &Request, ask: impl FnOnce(&Request) -> Result<Done>) -> Result<()> {
    if !request.may_cost() {
        return Ok(());
    }
    let Some(consent) = CONSENT.get() else { return Ok(()) };
    let Done::Costs(costs) = ask(&Request::Costs(Box::new(request.clone())))? else {
        bail!("the daemon gave an unexpected answer; is it another version?")
    };
    consent(&costs)
}

pub struct Target {
    found: Found,
    named: Named,
    /// If a path in it was named.
    mount: Option<Mount>,
}

const EARLIER_DAEMON: &str = "the pool's daemon is of an earlier release, which cannot tell what this costs, and spares no snapshot that a new schedule expires; mount the pool again to have that";

impl Target {
    /// Finds the pool that `paths` name: a mount point, or some of its disks.
    pub fn find(paths: &[Location]) -> Result<Target> {
        naming::find(paths).map(|(found, named)| Target { found, named, mount: None })
    }

    /// The same for what lies at a path from the pool's root.
    pub fn find_within(paths: &[Location], inner: Location) -> Result<Target> {
        let (found, named) = naming::find(paths)?;
        if let Named::Folder { path, pool, .. } = named {
            bail!(
                "--path begins at the pool's root, and {path} is a folder in the pool; name {pool}, or leave out --path"
            );
        }
        Ok(Target { found, named: Named::Exactly(inner), mount: None })
    }

    pub fn is_in_a_mount(path: &Location) -> bool {
        Mount::holding(path).is_some()
    }

    /// For a path in a mount, which need not exist. It gives any `other` path from the pool's root.
    pub fn find_path(path: &Location, other: Option<&Location>) -> Result<(Target, Option<Location>)> {
        let Some((mount, inner)) =
            Mount::holding(path).and_then(|mount| mount.inner_path(path).map(|inner| (mount, inner)))
        else {
            bail!(
                "{path} is not in a mounted pool; for one that is not mounted, name a disk and add --path /FOLDER"
            );
        };
        let translate = |other: &Location| {
            let same = Mount::holding(other).filter(|theirs| theirs.device == mount.device);
            same.and_then(|theirs| theirs.inner_path(other)).ok_or_else(|| anyhow!("{other} is not in the same pool as {path}; name a path there, or copy out of the snapshot with `cp -a`"))
        };
        let other = other.map(translate).transpose()?;
        Ok((
            Target {
                found: Found::Served(naming::connect(&mount)?),
                named: Named::Exactly(inner),
                mount: Some(mount),
            },
            other,
        ))
    }

    /// The same for a command that goes on to change or copy something.
    pub fn find_whole(paths: &[Location]) -> Result<Target> {
        let target = Target::find(paths)?;
        target.named.widen(false).map(|()| target)
    }

    /// The path within the pool that `request` would be made for, unless that is the pool itself.
    pub fn scope(&mut self, request: &Request) -> Result<Option<Location>> {
        self.named.scope(request, |inner| match &mut self.found {
            Found::Served(connection) if connection.identity.knows_datasets => {
                match connection.ask(&Request::Holding(inner.clone()), &mut |_| {})? {
                    Done::Holding(dataset) => Ok(dataset),
                    _ => bail!("the daemon gave an unexpected answer; is it another version?"),
                }
            }
            _ => Ok(std::path::Path::new("/").into()),
        })
    }

    /// What the labels of an encrypted pool show, if nobody has it open. Nothing vouches for it.
    pub fn locked(&self) -> Option<KeyList> {
        let Found::Unmounted(discovery) = &self.found else { return None };
        discovery.keyring().map(|keyring| KeyList::of(discovery.pool_id(), keyring))
    }

    pub fn is_open(&self) -> bool {
        matches!(self.found, Found::Served(_))
    }

    /// An older daemon does not tell.
    pub fn is_known_to_be_encrypted(&self) -> bool {
        match &self.found {
            Found::Served(connection) => connection.identity.encrypted,
            Found::Unmounted(discovery) => discovery.keyring().is_some(),
        }
    }

    /// Gets the key now, if this process will need it.
    pub fn unlock(&mut self) -> Result<()> {
        match &mut self.found {
            Found::Served(_) => Ok(()),
            Found::Unmounted(discovery) => Ok(keys::unlock(discovery)?),
        }
    }

    /// Does what comes before `request` is made, and gives it as it is to be made.
    fn prepare(mut self, request: &Request) -> Result<(Found, Request)> {
        let scoped = match self.scope(request)? {
            Some(path) => Request::Within(path, Box::new(request.clone())),
            None => request.clone(),
        };
        let request = &scoped;
        if let Found::Unmounted(discovery) = &mut self.found {
            check_needs_no_mount(request)?;
            keys::unlock(discovery)?;
            // Only now are all its disks known, and one of the others may lead to a daemon.
            if let Some(connection) = Connection::to_disks(discovery)? {
                self.found = Found::Served(connection);
            }
        }
        if let Found::Served(connection) = &mut self.found {
            if request.needs_datasets() && !connection.identity.knows_datasets {
                bail!(
                    "the pool's daemon is of an earlier release, which cannot do this; mount the pool again"
                );
            }
            let tells_costs = connection.identity.tells_costs;
            get_consent(request, |inquiry| {
                if tells_costs {
                    return connection.ask(inquiry, &mut |_| {});
                }
                Ok(Done::Costs(vec![EARLIER_DAEMON.to_owned()]))
            })?;
        }
        Ok((self.found, scoped))
    }

    pub fn ask(self, request: &Request, progress: &mut dyn FnMut(&JobView)) -> Result<Done> {
        let named_mount = self.mount.clone();
        let (found, request) = self.prepare(request)?;
        let request = &request;
        match found {
            Found::Served(mut connection) => {
                let done = connection.ask(request, progress)?;
                if let Done::Snapshots(SnapshotReply::Restored(restored)) = &done {
                    let mount = named_mount.or_else(|| Mount::at(connection.identity.mountpoint.as_ref()?));
                    mount.inspect(|mount| mount.refresh(&restored.resized));
                }
                Ok(done)
            }
            Found::Unmounted(discovery) => {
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
        let (found, request) = self.prepare(request)?;
        let request = &request;
        match found {
            Found::Served(mut connection) => connection.download(request, output, progress),
            Found::Unmounted(discovery) => {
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
        let (found, request) = self.prepare(request)?;
        let request = &request;
        match found {
            Found::Served(mut connection) => connection.upload(request, input),
            Found::Unmounted(discovery) => Target::serve(
                discovery,
                request,
                Channel { input: &mut input, output: &mut |_, _| Ok(()) },
                &mut |_| {},
            ),
        }
    }

    /// Opens the pool for one request.
    fn serve(
        discovery: Discovery,
        request: &Request,
        channel: Channel,
        progress: &mut dyn FnMut(&JobView),
    ) -> Result<Done> {
        let mode = if request.writes() { Mode::ReadWrite } else { Mode::ReadOnly };
        let salvage = matches!(request.inner(), Request::Extract { .. });
        let reports_only =
            matches!(request, Request::Status | Request::Layout | Request::Scrub { check: true, .. });
        let open = OpenPool::open(
            discovery,
            Options { salvage, any_disks: salvage || reports_only, ..Options::new(mode) },
        )?;
        crate::base::buffer::set_limit(open.store().memory() / 2);
        if !matches!(
            request.inner(),
            Request::Layout | Request::Snapshots(_) | Request::Datasets(_) | Request::Keys(_)
        ) {
            jobs::doubt_listings(open.store());
            jobs::take_inventory(open.store());
        }
        let service =
            Service::start(open, None, Automation { policy: Policy::PASSIVE, on_event: None, force: false });
        // So that another terminal can watch, pause or cancel the job.
        let server = request.needs_the_pool().then(|| Server::start(&service));
        let mut handle = |request: &Request, channel: Channel| {
            let goes_on = &mut |view: &JobView| {
                progress(view);
                true
            };
            service.handle(request, channel, goes_on).map_err(|message| anyhow!(message))
        };
        let result = get_consent(request, |inquiry| {
            handle(inquiry, Channel { input: &mut io::empty(), output: &mut |_, _| Ok(()) })
        })
        .and_then(|()| handle(request, channel));
        let closed = service.close().map_err(|message| anyhow!(message));
        drop(server);
        result.and_then(|done| closed.map(|()| done))
    }
}

fn check_needs_no_mount(request: &Request) -> Result<()> {
    if matches!(request, Request::Traffic) {
        bail!("the pool is not mounted, so its disks are idle; mount it, and try again");
    }
    if request.job().is_some_and(|job| job.no_wait) {
        bail!("--no-wait needs a mounted pool, whose daemon can carry on; leave it out, or mount the pool");
    }
    Ok(())
}
