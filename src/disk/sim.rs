//! Simulated disks, as unkind as POSIX allows.
//!
//! A power cut keeps any subset of the sectors and of the directory changes that
//! were not synced. A failed sync drops its writes for good, though reads still
//! show them. The real [`Directory`] runs on top, so its syncs are what is tested.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::directory::Directory;
use super::volume::{Volume, VolumeFile};
use super::{Access, Amount, Claim, Disk, FilesystemId, Location, Locator, Space};

const SECTOR: usize = 512;
const DISK_SIZE: u64 = 8 << 20;

/// A kind of sync that the disks only pretend to do, which is the same as the code leaving it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Omitted {
    ObjectData,
    LogData,
    FolderOf(&'static str),
}

/// Happens once, at the next chance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    FailedSync,
    FailedWrite,
    MisdirectedWrite,
}

#[derive(Default)]
struct File {
    /// What reads see.
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Node {
    Folder,
    File(usize),
}

#[derive(Default)]
pub struct SimDisk {
    files: BTreeMap<usize, File>,
    names: BTreeMap<String, Node>,
    durable_names: BTreeMap<String, Node>,
    /// Unplugged: it keeps what it has, and nothing reaches it.
    pub away: bool,
    pub mishap: Option<Mishap>,
}

pub struct World {
    rng: fastrand::Rng,
    pub disks: BTreeMap<Location, SimDisk>,
    /// Changes left before the machine dies. At zero, nothing reaches any disk.
    pub fuse: Option<u32>,
    pub omitted: Option<Omitted>,
    /// A digest of every change so far.
    pub trace: u64,
    next_file: usize,
}

pub fn overwrite(bytes: &mut Vec<u8>, at: usize, data: &[u8]) {
    bytes.resize(bytes.len().max(at), 0);
    let (over, past) = data.split_at(data.len().min(bytes.len() - at));
    bytes[at..][..over.len()].copy_from_slice(over);
    bytes.extend_from_slice(past);
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |split| split.0)
}

impl SimDisk {
    pub fn wipe(&mut self) {
        *self = SimDisk::default();
    }

    pub fn flip_a_bit(&mut self, rng: &mut fastrand::Rng) {
        let Some(Node::File(id)) = rng.choice(self.names.values()).copied() else { return };
        let Some(file) = self.files.get_mut(&id).filter(|file| !file.cached.is_empty()) else { return };
        // Often near the start, where the headers are.
        let (reach, bit) =
            (if rng.bool() { file.cached.len() } else { file.cached.len().min(64) }, 1 << rng.u8(..8));
        let at = rng.usize(..reach);
        [&mut file.cached, &mut file.durable]
            .into_iter()
            .filter_map(|bytes| bytes.get_mut(at))
            .for_each(|byte| *byte ^= bit);
    }

    pub fn cut_power(&mut self, rng: &mut fastrand::Rng) {
        let mut paths: Vec<String> = self.names.keys().chain(self.durable_names.keys()).cloned().collect();
        paths.sort();
        paths.dedup();
        let mut names = BTreeMap::new();
        for path in paths {
            let node = if rng.bool() { &self.names } else { &self.durable_names }.get(&path).copied();
            if parent(&path).is_empty() || names.contains_key(parent(&path)) {
                names.extend(node.map(|node| (path, node)));
            }
        }
        self.files.retain(|id, _| names.values().any(|node| *node == Node::File(*id)));
        for file in self.files.values_mut() {
            let survival = [0, 128, 250, 256][rng.usize(..4)];
            for (at, data) in std::mem::take(&mut file.unsynced) {
                for (index, sector) in data.chunks(SECTOR).enumerate().filter(|_| rng.u32(..256) < survival) {
                    overwrite(&mut file.durable, at + index * SECTOR, sector);
                }
            }
            file.cached = file.durable.clone();
        }
        (self.names, self.durable_names) = (names.clone(), names);
    }

    fn has_folder(&self, path: &str) -> io::Result<()> {
        if path.is_empty() || self.names.get(path) == Some(&Node::Folder) {
            Ok(())
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }

    fn add(&mut self, path: &str, node: Node) -> io::Result<()> {
        self.has_folder(parent(path))?;
        if self.names.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.names.insert(path.to_owned(), node);
        Ok(())
    }

    fn strikes(&mut self, mishap: Mishap) -> bool {
        self.mishap.take_if(|due| *due == mishap).is_some()
    }
}

/// All the disks of a simulated machine.
#[derive(Clone)]
pub struct Machine(pub Arc<Mutex<World>>);

impl Machine {
    pub fn new(seed: u64) -> Machine {
        let rng = fastrand::Rng::with_seed(seed);
        Machine(Arc::new(Mutex::new(World {
            rng,
            disks: BTreeMap::new(),
            fuse: None,
            omitted: None,
            trace: 0,
            next_file: 0,
        })))
    }
}

impl Locator for Machine {
    fn open(&self, location: &Location) -> io::Result<Arc<dyn Disk>> {
        let volume = SimVolume { machine: self.clone(), location: location.clone() };
        volume.look(|_| Ok(()))?;
        Ok(Arc::new(Directory::new(volume, self.0.lock().rng.u64(..))))
    }

    fn check_writable(&self, _: &Location) -> io::Result<()> {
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

    /// A change, after which the machine may die before it can report success.
    fn change<T>(
        &self,
        what: &[u8],
        change: impl FnOnce(&mut SimDisk, &mut fastrand::Rng, Option<Omitted>) -> io::Result<T>,
    ) -> io::Result<T> {
        let (mut rng, omitted) = {
            let mut world = self.machine.0.lock();
            world.trace = world.trace.rotate_left(7) ^ u64::from(crate::base::wire::checksum(what));
            (world.rng.fork(), world.omitted)
        };
        let result = self.look(|disk| change(disk, &mut rng, omitted));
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
        self.change(path.as_bytes(), |disk, _, _| {
            disk.add(path, Node::File(id)).map(|()| disk.files.insert(id, File::default()))
        })?;
        let kind = if parent(path) == super::SCRATCH_FOLDER { Omitted::ObjectData } else { Omitted::LogData };
        Ok(Box::new(SimFile { volume: self.clone(), id, kind }))
    }

    fn read(&self, path: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        self.look(|disk| {
            let Some(Node::File(id)) = disk.names.get(path) else { return Err(ErrorKind::NotFound.into()) };
            let file = &disk.files[id];
            // A direct read writes back first, and then sees the medium.
            let bytes = if access == Access::Direct && file.unsynced.is_empty() {
                &file.durable
            } else {
                &file.cached
            };
            let clamp = |offset: u64| bytes.len().min(offset as usize);
            Ok(Bytes::copy_from_slice(&bytes[clamp(range.start)..clamp(range.end)]))
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(to.as_bytes(), |disk, _, _| {
            disk.has_folder(parent(to))?;
            let node = disk.names.remove(from).ok_or(ErrorKind::NotFound)?;
            disk.names.insert(to.to_owned(), node);
            Ok(())
        })
    }

    fn unlink(&self, path: &str) -> io::Result<()> {
        self.change(path.as_bytes(), |disk, _, _| {
            disk.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
        })
    }

    fn make_folder(&self, path: &str) -> io::Result<()> {
        self.change(path.as_bytes(), |disk, _, _| disk.add(path, Node::Folder))
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        self.change(path.as_bytes(), |disk, _, omitted| {
            disk.has_folder(path)?;
            if disk.strikes(Mishap::FailedSync) {
                return Err(io::Error::other("the sync failed"));
            }
            if !matches!(omitted, Some(Omitted::FolderOf(prefix)) if path.starts_with(prefix)) {
                disk.durable_names.retain(|name, _| parent(name) != path);
                disk.durable_names.extend(
                    disk.names
                        .iter()
                        .filter(|entry| parent(entry.0) == path)
                        .map(|(name, node)| (name.clone(), *node)),
                );
            }
            Ok(())
        })
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.look(|disk| {
            disk.has_folder(path)?;
            Ok(disk
                .names
                .keys()
                .filter(|name| parent(name) == path)
                .filter_map(|name| name.rsplit('/').next())
                .map(str::to_owned)
                .collect())
        })
    }

    fn space(&self) -> io::Result<Space> {
        let device = crate::base::wire::checksum(self.location.to_string().as_bytes()).into();
        self.look(|disk| {
            let size =
                |node: &Node| if let Node::File(id) = node { disk.files[id].cached.len() as u64 } else { 0 };
            let bytes = DISK_SIZE.saturating_sub(disk.names.values().map(size).sum());
            let free = Amount { bytes, inodes: Amount::UNLIMITED };
            Ok(Space {
                total: DISK_SIZE,
                free,
                device,
                filesystem: FilesystemId(device),
                place: (device, 0),
                remote: false,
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
            if failed { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
        })
    }

    fn allocate(&mut self, len: u64) -> io::Result<()> {
        self.write_at(0, &vec![0; len as usize])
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
