//! Simulated disks, as unkind as POSIX allows.
//!
//! A power cut keeps any subset of the sectors and of the directory changes that
//! were not synced. A failed sync drops its writes for good, though reads still
//! show them. The real [`Directory`] runs on top, so its syncs are what is tested.

mod far;
mod medium;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::directory::Directory;
use super::volume::{Volume, VolumeFile};
use super::{Access, Amount, Claim, Disk, FilesystemId, Location, Locator, Space};

use crate::base::wire::checksum;
pub use far::Lie;
use medium::{File, Node, children, parent};
pub use medium::{Glitch, Mishap, SimDisk, Symptom, overwrite};

const POLL: std::time::Duration = std::time::Duration::from_millis(1);

/// A kind of sync that the disks only pretend to do, which is the same as the code leaving it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Omitted {
    ObjectData,
    LogData,
    FolderOf(&'static str),
}

#[derive(Clone)]
pub struct World {
    rng: fastrand::Rng,
    pub disks: BTreeMap<Location, SimDisk>,
    /// Changes left before the machine dies. At zero, nothing reaches any disk.
    pub fuse: Option<u32>,
    pub omitted: Option<Omitted>,
    /// A digest of every change so far.
    pub trace: u64,
    changes: u64,
    folder_syncs: u64,
    /// The length and checksum that each shard was first stored with, on any disk.
    pub shards: BTreeMap<String, (usize, u32)>,
    /// Shards that were stored for the first time.
    pub born: Vec<String>,
    /// Shards that were stored again with other bytes, each with whether the length was another too, and those bytes.
    pub reused: Vec<(String, bool, Vec<u8>)>,
    /// The disks that compute, and how many answers they have given: in all, and wrong ones.
    pub is_far: BTreeSet<Location>,
    pub sums: u64,
    pub wrong_sums: u64,
    /// Changes of names that begin so are held back, and how many have been.
    stalled: Option<(&'static str, usize)>,
    next_file: usize,
}

/// All the disks of a simulated machine.
#[derive(Clone)]
pub struct Machine(pub Arc<Mutex<World>>);

/// Holds some writes back while it lives.
pub struct Stall(Machine);

impl Stall {
    pub fn wait_until_hit(&self) {
        while self.0.0.lock().stalled.is_some_and(|stalled| stalled.1 == 0) {
            std::thread::sleep(POLL);
        }
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.0.lock().stalled = None;
    }
}

impl Machine {
    /// How often a name or a file's bytes were to be changed.
    pub fn writes(&self) -> u64 {
        let world = self.0.lock();
        world.changes.wrapping_sub(world.folder_syncs)
    }

    pub fn folder_syncs(&self) -> u64 {
        self.0.lock().folder_syncs
    }

    /// Holds back every change of a name that begins with `prefix`.
    pub fn stall(&self, prefix: &'static str) -> Stall {
        self.0.lock().stalled = Some((prefix, 0));
        Stall(self.clone())
    }

    fn is_stalled(&self, path: &str) -> bool {
        let mut world = self.0.lock();
        let Some((_, hits)) = world.stalled.as_mut().filter(|stalled| path.starts_with(stalled.0)) else {
            return false;
        };
        *hits += 1;
        true
    }

    /// Another machine with the same disks, which is alive.
    pub fn copy(&self) -> Machine {
        Machine(Arc::new(Mutex::new(World { fuse: None, ..self.0.lock().clone() })))
    }

    pub fn new(seed: u64) -> Machine {
        let rng = fastrand::Rng::with_seed(seed);
        Machine(Arc::new(Mutex::new(World {
            rng,
            disks: BTreeMap::new(),
            fuse: None,
            omitted: None,
            trace: 0,
            born: Vec::new(),
            changes: 0,
            folder_syncs: 0,
            shards: BTreeMap::new(),
            reused: Vec::new(),
            is_far: BTreeSet::new(),
            sums: 0,
            wrong_sums: 0,
            stalled: None,
            next_file: 0,
        })))
    }
}

impl Locator for Machine {
    fn open(&self, location: &Location) -> io::Result<Arc<dyn Disk>> {
        let volume = SimVolume { machine: self.clone(), location: location.clone() };
        volume.look(|_| Ok(()))?;
        let disk = Arc::new(Directory::new(volume, self.0.lock().rng.u64(..)));
        if !self.0.lock().is_far.contains(location) {
            return Ok(disk);
        }
        Ok(Arc::new(far::Computing { disk, machine: self.clone(), location: location.clone(), forged: None }))
    }

    fn try_out(&self, _: &Location) -> io::Result<()> {
        Ok(())
    }

    fn prepare(&self, location: &Location) -> io::Result<()> {
        self.0.lock().disks.entry(location.clone()).or_default();
        Ok(())
    }
}

#[derive(Clone)]
struct SimVolume {
    machine: Machine,
    location: Location,
}

impl SimVolume {
    fn look<T>(&self, look: impl FnOnce(&mut SimDisk) -> io::Result<T>) -> io::Result<T> {
        let mut world = self.machine.0.lock();
        if world.fuse == Some(0) {
            return Err(io::Error::other("the machine is dead"));
        }
        match world.disks.get_mut(&self.location) {
            Some(disk) if disk.away => Err(io::Error::other("the disk is unplugged")),
            Some(disk) => look(disk),
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    /// A look at `path`, which a glitch may spoil. `look` is told whether to garble what it reads.
    fn inspect<T>(
        &self,
        path: &str,
        look: impl FnOnce(&mut SimDisk, bool) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut rng = self.machine.0.lock().rng.fork();
        self.look(|disk| {
            disk.fetches += u64::from(path.contains('/'));
            Ok(())
        })?;
        self.look(|disk| match disk.symptom(path, &mut rng) {
            Some(Symptom::ReadsFail(errno) | Symptom::AllFails(errno)) => {
                Err(io::Error::from_raw_os_error(errno))
            }
            symptom => look(disk, symptom == Some(Symptom::Garbled)),
        })
    }

    /// A change of the name `path`, which a glitch may refuse.
    fn change_name<T>(
        &self,
        path: &str,
        change: impl FnOnce(&mut SimDisk, Option<Omitted>) -> io::Result<T>,
    ) -> io::Result<T> {
        while self.machine.is_stalled(path) {
            std::thread::sleep(POLL);
        }
        self.change(path.as_bytes(), |disk, rng, omitted| match disk.symptom(path, rng) {
            Some(Symptom::AllFails(errno)) => Err(io::Error::from_raw_os_error(errno)),
            _ => change(disk, omitted),
        })
    }

    /// A change, after which the machine may die before it can report success.
    fn change<T>(
        &self,
        what: &[u8],
        change: impl FnOnce(&mut SimDisk, &mut fastrand::Rng, Option<Omitted>) -> io::Result<T>,
    ) -> io::Result<T> {
        let (mut rng, omitted) = {
            let mut world = self.machine.0.lock();
            world.trace = world.trace.rotate_left(7) ^ u64::from(checksum(what));
            world.changes += 1;
            (world.rng.fork(), world.omitted)
        };
        let result = self.look(|disk| {
            disk.changes += 1;
            change(disk, &mut rng, omitted)
        });
        self.machine.0.lock().fuse.iter_mut().for_each(|fuse| *fuse = fuse.saturating_sub(1));
        self.look(|_| result)
    }
}

impl Volume for SimVolume {
    fn create(&self, path: &str) -> io::Result<Box<dyn VolumeFile>> {
        let id = {
            let mut world = self.machine.0.lock();
            world.next_file += 1;
            world.next_file
        };
        self.change_name(path, |disk, _| {
            disk.add(path, Node::File(id)).map(|()| disk.files.insert(id, File::default()))
        })?;
        let kind = if parent(path) == super::SCRATCH_FOLDER { Omitted::ObjectData } else { Omitted::LogData };
        Ok(Box::new(SimFile { volume: self.clone(), id, kind }))
    }

    fn read(&self, path: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        self.inspect(path, |disk, garbled| {
            let Some(Node::File(id)) = disk.names.get(path) else { return Err(ErrorKind::NotFound.into()) };
            let file = &disk.files[id];
            // A direct read writes back first, and then sees the medium.
            let bytes = if access != Access::Cached && file.unsynced.is_empty() {
                &file.durable
            } else {
                &file.cached
            };
            let clamp = |offset: u64| bytes.len().min(offset as usize);
            let mut read = bytes[clamp(range.start)..clamp(range.end)].to_vec();
            if garbled {
                read.iter_mut().step_by(3000).for_each(|byte| *byte ^= 4);
            }
            Ok(read.into())
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut meant = None;
        let renamed = self.change_name(to, |disk, _| {
            disk.has_folder(parent(to))?;
            let node = disk.names.remove(from).ok_or(ErrorKind::NotFound)?;
            disk.names.insert(to.to_owned(), node);
            meant = if let Node::File(id) = node { Some(disk.files[&id].meant) } else { None };
            Ok(())
        });
        if let Some(meant) = meant.filter(|_| to.starts_with("shards/")) {
            let mut world = self.machine.0.lock();
            if !world.shards.contains_key(to) {
                world.born.push(to.to_owned());
            }
            let first = *world.shards.entry(to.to_owned()).or_insert(meant);
            if first != meant {
                let bytes = world.disks[&self.location].file(to).unwrap_or_default().to_vec();
                world.reused.push((to.to_owned(), first.0 != meant.0, bytes));
            }
        }
        renamed
    }

    fn unlink(&self, path: &str) -> io::Result<()> {
        self.change_name(path, |disk, _| disk.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into()))
    }

    fn make_folder(&self, path: &str) -> io::Result<()> {
        self.change_name(path, |disk, _| disk.add(path, Node::Folder))
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        self.machine.0.lock().folder_syncs += 1;
        self.change_name(path, |disk, omitted| {
            disk.has_folder(path)?;
            if disk.strikes(Mishap::FailedSync) {
                return Err(io::Error::other("the sync failed"));
            }
            if !matches!(omitted, Some(Omitted::FolderOf(prefix)) if path.starts_with(prefix)) {
                let old: Vec<String> =
                    children(&disk.durable_names, path).map(|entry| entry.0.clone()).collect();
                old.iter().for_each(|name| _ = disk.durable_names.remove(name));
                disk.durable_names
                    .extend(children(&disk.names, path).map(|(name, node)| (name.clone(), *node)));
            }
            Ok(())
        })
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.inspect(path, |disk, _| {
            disk.has_folder(path)?;
            Ok(children(&disk.names, path)
                .filter_map(|entry| entry.0.rsplit('/').next())
                .map(str::to_owned)
                .collect())
        })
    }

    fn space(&self) -> io::Result<Space> {
        let device = checksum(self.location.to_string().as_bytes()).into();
        let filesystem = FilesystemId(device);
        self.look(|disk| {
            Ok(Space {
                total: disk.size().bytes,
                free: disk.free(),
                doubtful: 0,
                device,
                filesystem,
                place: (device, 0),
                backing: super::Backing::Local,
            })
        })
    }

    fn lock(&self) -> io::Result<Claim> {
        self.look(|_| Ok(Claim::Taken(Box::new(()))))
    }
}

struct SimFile {
    volume: SimVolume,
    id: usize,
    kind: Omitted,
}

impl VolumeFile for SimFile {
    fn write_at(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.volume.change(data, |disk, rng, _| {
            let file = disk.files.get_mut(&self.id).ok_or(ErrorKind::NotFound)?;
            file.meant = (data.len(), checksum(data));
            let growth =
                Amount::of_file(offset as usize + data.len()).less(Amount::of_file(file.cached.len()));
            disk.make_sure_of(growth)?;
            let (mut id, mut at, failed) = (self.id, offset as usize, disk.strikes(Mishap::FailedWrite));
            if disk.strikes(Mishap::MisdirectedWrite) {
                id = rng.choice(disk.files.keys().copied()).unwrap_or(id);
                at = rng.usize(..4) * 4096;
            }
            let (file, data) = (
                disk.files.get_mut(&id).ok_or(ErrorKind::NotFound)?,
                &data[..if failed { rng.usize(..=data.len()) } else { data.len() }],
            );
            overwrite(&mut file.cached, at, data);
            file.unsynced.push((at, data.to_vec()));
            if failed { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
        })
    }

    fn allocate(&mut self, len: u64) -> io::Result<()> {
        self.volume.change(b"allocate", |disk, _, _| {
            disk.make_sure_of(Amount { inodes: 0, ..Amount::of_file(len as usize) })?;
            let file = disk.files.get_mut(&self.id).ok_or(ErrorKind::NotFound)?;
            file.cached = vec![0; len as usize];
            file.durable = file.cached.clone();
            Ok(())
        })
    }

    fn sync(&mut self) -> io::Result<()> {
        self.volume.change(b"sync", |disk, _, omitted| {
            let failed = disk.strikes(Mishap::FailedSync);
            let file = disk.files.get_mut(&self.id).ok_or(ErrorKind::NotFound)?;
            if failed {
                file.unsynced.clear();
                return Err(io::Error::other("the sync failed"));
            }
            if omitted != Some(self.kind) {
                std::mem::take(&mut file.unsynced)
                    .iter()
                    .for_each(|(at, data)| overwrite(&mut file.durable, *at, data));
            }
            Ok(())
        })
    }
}
