//! A directory as a disk: the order of writes, renames and syncs that makes
//! objects atomic and durable on an ordinary filesystem.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::arm::LONG_FROM;
use super::ballast::{Ballast, is_ballast};
use super::volume::{Volume, VolumeFile};
use super::{Access, Claim, Disk, Draft, Fingerprint, LOG_ALIGNMENT, Log, Space, progress};
use crate::base::buffer::Buffer;
use crate::base::sync::Mutex;

/// Holds objects until they are whole.
pub const SCRATCH_FOLDER: &str = "tmp";

/// A log is zeroed ahead of its end, by a quarter of its length and at most this much. Appends then change
/// no filesystem metadata, and a sync is one write and one flush.
pub const MAX_LOG_RESERVE: u64 = 1 << 20;

/// An object of this size gets its room first, so that it lies in one piece although others are written beside it.
const ALLOCATED_FROM: usize = 1 << 20;

pub struct Directory<V> {
    volume: Arc<V>,
    ballast: Arc<Ballast>,
    /// Folders whose own names are known to be durable.
    folders: Mutex<BTreeSet<String>>,
    first_scratch: u64,
    scratches: AtomicU64,
    /// They stay open, since only the descriptor that wrote a file is sure to hear of its errors.
    drafts: Mutex<BTreeMap<Draft, OpenDraft>>,
}

struct OpenDraft {
    /// `None` once it is synced.
    file: Option<Box<dyn VolumeFile>>,
    scratch: String,
    name: String,
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn unless<T: Default>(expected: ErrorKind, result: io::Result<T>) -> io::Result<T> {
    result.or_else(|error| if error.kind() == expected { Ok(T::default()) } else { Err(error) })
}

impl<V: Volume + 'static> Directory<V> {
    /// Scratch names count from the random `first_scratch`. A write that an earlier attachment left
    /// hanging must not come to life and rename a file of this one.
    pub fn new(volume: V, first_scratch: u64) -> Directory<V> {
        Directory {
            volume: Arc::new(volume),
            ballast: Arc::default(),
            folders: Mutex::default(),
            first_scratch,
            scratches: AtomicU64::new(0),
            drafts: Mutex::default(),
        }
    }

    pub fn volume(&self) -> &V {
        &self.volume
    }

    /// Goes on with a log whose first `end` bytes are durable. What follows them was never acknowledged.
    pub fn resume_log(&self, name: &str, end: u64) -> io::Result<Box<dyn Log>> {
        if end > 0 && self.volume.read(name, end - 1..end, Access::Cached)?.is_empty() {
            return Err(io::Error::other("a log has lost its end"));
        }
        self.open_log(name, self.volume.reopen(name)?, end)
    }

    fn open_log(&self, name: &str, mut file: Box<dyn VolumeFile>, end: u64) -> io::Result<Box<dyn Log>> {
        file.keep();
        let (volume, ballast) = (self.volume.clone(), self.ballast.clone());
        self.volume.sync_folder(parent(name))?;
        Ok(Box::new(FileLog { volume, ballast, file, end, zeroed: end }))
    }

    /// Its number and its name.
    fn new_scratch(&self) -> (u64, String) {
        let number = self.first_scratch.wrapping_add(self.scratches.fetch_add(1, Ordering::SeqCst));
        (number, format!("{SCRATCH_FOLDER}/{number}"))
    }

    fn create_for(&self, scratch: &str, data: &[u8]) -> io::Result<Box<dyn VolumeFile>> {
        let mut file = self.volume.create(scratch)?;
        if data.len() >= ALLOCATED_FROM {
            file.prepare_for(data.len() as u64).inspect_err(|_| _ = self.volume.unlink(scratch))?;
        }
        Ok(file)
    }

    fn store(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.with_folders(&[SCRATCH_FOLDER, parent(name)], || {
            let (_, scratch) = self.new_scratch();
            let mut file = self.create_for(&scratch, data)?;
            let written = file.write_at(0, data).and_then(|()| file.sync());
            // Before the folder is opened, which may have to wait for this descriptor.
            drop(file);
            if let Err(error) = written.and_then(|()| self.volume.rename(&scratch, name)) {
                _ = self.volume.unlink(&scratch);
                return Err(error);
            }
            self.volume.sync_folder(parent(name))
        })
    }

    fn take_drafts(&self, wanted: &[Draft]) -> BTreeMap<Draft, OpenDraft> {
        let mut drafts = self.drafts.lock();
        wanted.iter().filter_map(|draft| drafts.remove_entry(draft)).collect()
    }

    /// All bytes are durable before any name is given, so the filesystem commits twice in all.
    fn name_all(&self, drafts: &mut BTreeMap<Draft, OpenDraft>) -> io::Result<()> {
        for mut file in drafts.values_mut().filter_map(|draft| draft.file.take()) {
            file.sync()?;
            progress::report();
        }
        for OpenDraft { scratch, name, .. } in drafts.values() {
            self.with_folders(&[parent(name)], || self.volume.rename(scratch, name))?;
            progress::report();
        }
        for folder in drafts.values().map(|draft| parent(&draft.name)).collect::<BTreeSet<_>>() {
            self.volume.sync_folder(folder)?;
            progress::report();
        }
        Ok(())
    }

    /// Whether a name in the scratch folder is from an earlier attachment.
    fn is_leftover(&self, name: &str) -> bool {
        let is_own =
            |number: u64| number.wrapping_sub(self.first_scratch) < self.scratches.load(Ordering::SeqCst);
        !is_ballast(name) && !name.parse().is_ok_and(is_own)
    }

    /// Several threads may do this for one folder at once, so that none waits for another's folder.
    fn ensure_folder(&self, folder: &str) -> io::Result<()> {
        if folder.is_empty() || self.folders.lock().contains(folder) {
            return Ok(());
        }
        self.ensure_folder(parent(folder))?;
        unless(ErrorKind::AlreadyExists, self.volume.make_folder(folder))?;
        // Also when it existed: whoever made it may have died before this sync.
        self.volume.sync_folder(parent(folder))?;
        if folder == SCRATCH_FOLDER {
            for leftover in self.volume.list(folder)?.iter().filter(|name| self.is_leftover(name)) {
                self.remove(&format!("{folder}/{leftover}"))?;
            }
        }
        self.folders.lock().insert(folder.to_owned());
        Ok(())
    }

    /// Runs `write` with `folders` in place, and once more if one was deleted meanwhile.
    fn with_folders<T>(&self, folders: &[&str], write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let attempt = || {
            folders.iter().try_for_each(|folder| self.ensure_folder(folder))?;
            write()
        };
        attempt().or_else(|error| {
            if error.kind() != ErrorKind::NotFound {
                return Err(error);
            }
            // Not the scratch folder yet: if that is gone too, the disk is being
            // wiped, and making folders on it would get in the way.
            self.folders.lock().retain(|folder| folder == SCRATCH_FOLDER);
            attempt().inspect_err(|_| self.folders.lock().clear())
        })
    }
}

impl<V: Volume + 'static> Disk for Directory<V> {
    fn put(&self, name: &str, data: &[u8]) -> io::Result<()> {
        // A small object is all seeks and syncs.
        if data.len() < LONG_FROM {
            self.volume.ahead_of_transfers(|| self.store(name, data))?;
        } else {
            self.store(name, data)?;
        }
        progress::report();
        self.ballast.restock(&*self.volume);
        Ok(())
    }

    fn put_vital(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.ballast.make_room_for(&*self.volume, || self.put(name, data))
    }

    fn draft(&self, name: &str, data: &[u8]) -> io::Result<Draft> {
        self.with_folders(&[SCRATCH_FOLDER], || {
            let (number, scratch) = self.new_scratch();
            let mut file = self.create_for(&scratch, data)?;
            // The rest of its batch must not wait for a descriptor that only publishing would give back.
            let written = file
                .stream(data)
                .and_then(|()| if file.keep() { Ok(Some(file)) } else { file.sync().map(|()| None) });
            let file = written.inspect_err(|_| _ = self.volume.unlink(&scratch))?;
            let draft = Draft::Scratch(number);
            self.drafts.lock().insert(draft, OpenDraft { file, scratch, name: name.to_owned() });
            Ok(draft)
        })
    }

    fn publish(&self, drafts: &[Draft]) -> io::Result<Vec<Draft>> {
        let mut open = self.take_drafts(drafts);
        if let Err(error) = self.volume.between_transfers(|| self.name_all(&mut open)) {
            open.values().for_each(|draft| _ = self.volume.unlink(&draft.scratch));
            return Err(error);
        }
        self.ballast.restock(&*self.volume);
        Ok(open.into_keys().collect())
    }

    fn discard(&self, drafts: &[Draft]) {
        self.take_drafts(drafts).values().for_each(|draft| _ = self.remove(&draft.scratch));
    }

    fn flush(&self, folder: &str) -> io::Result<()> {
        self.volume.sync_folder(folder)
    }

    fn read(&self, name: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        self.volume.read(name, range, access)
    }

    fn fingerprint(&self, name: &str) -> Option<Fingerprint> {
        self.volume.fingerprint(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        unless(ErrorKind::NotFound, self.volume.unlink(name)).inspect(|()| progress::report())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names = unless(ErrorKind::NotFound, self.volume.list(folder))?;
        names.sort_unstable();
        Ok(names)
    }

    fn start_log(&self, name: &str) -> io::Result<Box<dyn Log>> {
        self.with_folders(&[parent(name)], || {
            self.open_log(name, self.ballast.make_room_for(&*self.volume, || self.volume.create(name))?, 0)
        })
    }

    fn space(&self) -> io::Result<Space> {
        self.volume.space()
    }

    fn lock(&self, _: bool) -> io::Result<Claim> {
        self.volume.lock()
    }
}

struct FileLog<V> {
    volume: Arc<V>,
    ballast: Arc<Ballast>,
    file: Box<dyn VolumeFile>,
    end: u64,
    zeroed: u64,
}

impl<V: Volume> Log for FileLog<V> {
    fn append(&mut self, data: &[u8]) -> io::Result<()> {
        self.volume.clone().ahead_of_transfers(|| self.write_and_sync(data))
    }

    fn reserved(&self) -> u64 {
        self.zeroed.saturating_sub(self.end)
    }
}

impl<V: Volume> FileLog<V> {
    fn write_and_sync(&mut self, data: &[u8]) -> io::Result<()> {
        self.ballast.make_room_for(&*self.volume, || self.file.write_at(self.end, data))?;
        self.end += data.len() as u64;
        let reserve = (self.end / 4).next_multiple_of(LOG_ALIGNMENT as u64).min(MAX_LOG_RESERVE);
        // Only a stream of small records repays writing everything twice.
        if self.end >= self.zeroed && reserve >= 4 * data.len() as u64 {
            let mut zeros = Buffer::new(reserve as usize);
            zeros.fill(0);
            unless(ErrorKind::StorageFull, self.file.write_at(self.end, &zeros))?;
            self.zeroed = self.end + reserve;
        }
        self.file.sync()
    }
}
