//! Reaching a pool: through whichever process has it open, or by opening it.

use std::io::{self, Read};
use std::sync::OnceLock;

use anyhow::{Result, anyhow, bail};

use super::connection::Input;
use super::naming::{self, Found, Named};
use super::snapshots::{SnapshotRequest, encode_step};
use super::{
    Automation, Channel, Connection, Done, KeyList, Mount, Request, Server, Service, SnapshotReply, keys,
};
use crate::crypto::KeySource;
use crate::disk::Location;
use crate::jobs::{self, JobView, Policy};
use crate::pool::Discovery;
use crate::quorum::{Mode, OpenPool, Options};
use crate::snapshots::{Claim, ReplicationStep, Sink, StepReply};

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
    paths: Vec<Location>,
    keys: Option<KeySource>,
    is_unlocked: bool,
}

const EARLIER_DAEMON: &str = "the pool's daemon is of an earlier release, which cannot tell what this costs, and spares no snapshot that a new schedule expires; mount the pool again to have that";

impl Target {
    /// Finds the pool that `paths` name: a mount point, or some of its disks.
    pub fn find(paths: &[Location]) -> Result<Target> {
        naming::find(paths).map(|(found, named)| Target::of(paths, found, named))
    }

    /// The same for what lies at a path from the pool's root.
    pub fn find_within(paths: &[Location], inner: Location) -> Result<Target> {
        let (found, named) = naming::find(paths)?;
        if let Named::Folder { path, pool, .. } = named {
            bail!(
                "--path begins at the pool's root, and {path} is a folder in the pool; name {pool}, or leave out --path"
            );
        }
        Ok(Target::of(paths, found, Named::Exactly(inner)))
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
        let target = Target::of(&[], Found::Served(naming::connect(&mount)?), Named::Exactly(inner));
        Ok((Target { mount: Some(mount), ..target }, other))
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

    /// With another key than that of the command line.
    pub fn with_keys(self, keys: KeySource) -> Target {
        Target { keys: Some(keys), ..self }
    }

    /// Gets the key now, if this process will need it.
    pub fn reach(&mut self) -> Result<()> {
        if let Found::Unmounted(discovery) = &mut self.found
            && !self.is_unlocked
        {
            keys::unlock(discovery, self.keys.as_ref())?;
            self.is_unlocked = true;
            // Only now are all its disks known, and one of the others may lead to a daemon.
            if let Some(connection) = Connection::to_disks(discovery)? {
                (self.found, self.is_unlocked) = (Found::Served(connection), false);
            }
        }
        Ok(())
    }

    fn of(paths: &[Location], found: Found, named: Named) -> Target {
        Target { found, named, mount: None, paths: paths.to_vec(), keys: None, is_unlocked: false }
    }

    /// Does what comes before `request` is made, and gives it as it is to be made.
    fn prepare(mut self, request: &Request) -> Result<(Found, Request)> {
        let scoped = match self.scope(request)? {
            Some(path) => Request::Within(path, Box::new(request.clone())),
            None => request.clone(),
        };
        let request = &scoped;
        if !self.is_open() {
            check_needs_no_mount(request)?;
        }
        self.reach()?;
        if let Found::Served(connection) = &mut self.found {
            let identity = &connection.identity;
            if (request.needs_datasets() && !identity.knows_datasets)
                || (request.needs_fast_disks() && !identity.knows_fast_disks)
                || (request.needs_the_record() && !identity.keeps_a_record)
            {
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
        match request {
            Request::Snapshots(SnapshotRequest::Promote) => self.make_way(Claim::Promotion)?,
            Request::Snapshots(SnapshotRequest::Receive(_)) => self.make_way(Claim::NextRun)?,
            _ => {}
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

    /// For a request that is followed by `input`, or answered by streams.
    pub fn exchange(self, request: &Request, mut input: Input, output: &mut Sink) -> Result<Done> {
        let (found, request) = self.prepare(request)?;
        match found {
            Found::Served(mut connection) => connection.exchange(&request, input, output),
            Found::Unmounted(discovery) => {
                let channel = Channel { input: &mut input, output: &mut |bytes, now| output(bytes, now) };
                Target::serve(discovery, &request, channel, &mut |_| {})
            }
        }
    }

    /// One step of `replicate`, with any streams.
    pub fn step(mut self, step: &ReplicationStep, input: Input, output: &mut Sink) -> Result<StepReply> {
        self.reach()?;
        if matches!(&self.found, Found::Served(connection) if !connection.identity.takes_steps) {
            return super::earlier::step(self, step, input, output);
        }
        if step.takes_over() {
            self.make_way(Claim::NextRun)?;
        }
        let input = Box::new(io::Cursor::new(encode_step(step)?).chain(input));
        match self.exchange(
            &Request::Snapshots(SnapshotRequest::Step { writes: step.writes() }),
            input,
            output,
        )? {
            Done::Snapshots(SnapshotReply::Step(reply)) => Ok(reply),
            _ => bail!("the daemon gave an unexpected answer; is it another version?"),
        }
    }

    /// A command that has the pool open serves no other, so a transfer of its own has to yield first.
    fn make_way(&mut self, claim: Claim) -> Result<()> {
        if let Found::Served(connection) = &mut self.found
            && connection.identity.mountpoint.is_none()
            && connection.identity.takes_steps
        {
            // If it has ended by itself, that is as good.
            _ = connection.ask(&Request::Yield(claim), &mut |_| {});
            self.found = naming::find(&self.paths)?.0;
            self.reach()?;
        }
        Ok(())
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
        let reports_only = matches!(
            request,
            Request::Status | Request::Events(_) | Request::Layout | Request::Scrub { check: true, .. }
        );
        let open = OpenPool::open(
            discovery,
            Options { salvage, any_disks: salvage || reports_only, ..Options::new(mode) },
        )?;
        crate::base::buffer::set_limit(open.store().memory() / 2);
        if !matches!(
            request.inner(),
            Request::Layout
                | Request::Events(_)
                | Request::Snapshots(_)
                | Request::Datasets(_)
                | Request::Keys(_)
        ) {
            jobs::doubt_listings(open.store());
            jobs::take_inventory(open.store());
        }
        let service = Service::start(
            open,
            None,
            Automation { policy: Policy::PASSIVE, on_event: None, key_file: None, force: false },
        );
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
