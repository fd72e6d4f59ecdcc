//! Where control sockets are, and finding them.
//!
//! A process listens at two addresses. The one in the abstract namespace depends on no filesystem and
//! vanishes with its process, but is seen from one network namespace only. The one in /run is seen
//! wherever that folder is. Both end in a random number, so nobody can take them first.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::disk::Location;
use crate::pool::PoolId;

const ABSTRACT_PREFIX: &str = "regenfs/";
/// A younger socket that refuses connections may be about to listen.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

fn folder_of(user: u32) -> PathBuf {
    if user == 0 { "/run/regenctl".into() } else { format!("/run/user/{user}/regenctl").into() }
}

/// The parts of both addresses.
pub struct Name([String; 3]);

impl Name {
    /// `device` is that of the mount, if there is one.
    pub fn new(pool: PoolId, device: Option<&str>) -> Name {
        Name([pool.to_string(), device.unwrap_or("-").to_owned(), format!("{:016x}", crate::base::random())])
    }

    pub fn listen_abstractly(&self) -> io::Result<UnixListener> {
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!(
            "{ABSTRACT_PREFIX}{}",
            self.0.join("/")
        ))?)
    }

    pub fn listen_in_run(&self) -> io::Result<(UnixListener, PathBuf)> {
        let folder = folder_of(rustix::process::geteuid().as_raw());
        _ = DirBuilder::new().mode(0o755).create(&folder);
        fs::read_dir(&folder)?.flatten().for_each(|entry| remove_if_abandoned(&entry.path()));
        let path = folder.join(self.0.join("."));
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok((listener, path))
    }
}

fn remove_if_abandoned(socket: &Path) {
    let age = socket.metadata().ok().and_then(|metadata| metadata.modified().ok()?.elapsed().ok());
    if age > Some(ABANDONED_AFTER)
        && SocketAddrUnix::new(socket).and_then(connect).err() == Some(Errno::CONNREFUSED)
    {
        _ = fs::remove_file(socket);
    }
}

/// Never waits, as it would for a socket whose owner accepts nothing.
fn connect(address: SocketAddrUnix) -> rustix::io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    net::connect(&socket, &address)?;
    rustix::io::ioctl_fionbio(&socket, false)?;
    Ok(socket)
}

/// Which sockets are looked for. `None` is any.
#[derive(Clone)]
pub struct Wanted {
    pub pool: Option<PoolId>,
    pub device: Option<String>,
    /// The user that the process probably runs as.
    pub owner: u32,
    pub range: Range,
}

/// How far from here the process may be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Range {
    /// For buckets and far disks: the same name may be another disk in another network, and their locks tell who has them.
    OwnNetwork,
    Machine,
}

impl Range {
    pub fn for_disks<'a>(mut disks: impl Iterator<Item = &'a Location>) -> Range {
        if disks.all(Location::is_url) { Range::OwnNetwork } else { Range::Machine }
    }
}

impl Wanted {
    fn matches(&self, name: &str, separator: char) -> bool {
        let [pool, device, _] = name.split(separator).collect::<Vec<_>>()[..] else { return false };
        self.pool.is_none_or(|wanted| wanted.to_string() == pool)
            && self.device.as_ref().is_none_or(|wanted| wanted == device)
    }

    /// Connections to the sockets that claim to be wanted, made as they are asked for. Anyone may have made such a socket.
    pub fn connections(self) -> impl Iterator<Item = UnixStream> {
        let goes_far = self.range == Range::Machine;
        let in_run = if goes_far { self.in_run() } else { Vec::new() };
        let near = in_run.into_iter().chain(self.listed_in(Path::new("/proc/net/unix")));
        let far = goes_far.then_some(self).into_iter().flat_map(|wanted| wanted.in_other_namespaces());
        near.filter_map(|address| connect(address).ok()).chain(far).map(UnixStream::from)
    }

    fn in_run(&self) -> Vec<SocketAddrUnix> {
        let users = BTreeSet::from([0, rustix::process::geteuid().as_raw(), self.owner]);
        let entries =
            users.into_iter().filter_map(|user| fs::read_dir(folder_of(user)).ok()).flatten().flatten();
        entries
            .filter(|entry| entry.file_name().to_str().is_some_and(|name| self.matches(name, '.')))
            .filter_map(|entry| SocketAddrUnix::new(entry.path()).ok())
            .collect()
    }

    fn listed_in(&self, table: &Path) -> Vec<SocketAddrUnix> {
        let table = fs::read(table).unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let names: BTreeSet<&str> =
            table.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1)).collect();
        names
            .into_iter()
            .filter(|name| name.strip_prefix(ABSTRACT_PREFIX).is_some_and(|rest| self.matches(rest, '/')))
            .filter_map(|name| SocketAddrUnix::new_abstract_name(name.as_bytes()).ok())
            .collect()
    }

    /// Root may enter the network namespace of any process that it sees. A socket stays in the one that it was made in.
    fn in_other_namespaces(self) -> impl Iterator<Item = OwnedFd> {
        let namespace_of = |process: &Path| fs::read_link(process.join("ns/net")).ok();
        let mut seen = BTreeSet::from([namespace_of(Path::new("/proc/self")), None]);
        let processes = if rustix::process::geteuid().is_root() { fs::read_dir("/proc").ok() } else { None };
        let processes = processes.into_iter().flatten().flatten().map(|entry| entry.path());
        processes.filter(move |process| seen.insert(namespace_of(process))).flat_map(move |process| {
            self.listed_in(&process.join("net/unix")).into_iter().filter_map(move |address| {
                let namespace = File::open(process.join("ns/net")).ok()?;
                let visit = move || {
                    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
                    connect(address)
                };
                std::thread::spawn(visit).join().ok()?.ok()
            })
        })
    }
}
