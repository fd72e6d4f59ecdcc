//! What a directory disk needs from the filesystem under it.
//!
//! The simulator stands in here, below the code that orders writes and syncs,
//! so that it tests that order. Nothing is durable until it is synced: a file's
//! bytes by [`VolumeFile::sync`], a folder's names by [`Volume::sync_folder`].

use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::{Access, Claim, Fingerprint, Space};

pub trait Volume: Send + Sync {
    /// Creates an empty file. Fails if the name is taken.
    fn create(&self, path: &str) -> io::Result<Box<dyn VolumeFile>>;
    /// Opens a file for writing, without changing it.
    fn reopen(&self, _path: &str) -> io::Result<Box<dyn VolumeFile>> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn read(&self, path: &str, range: Range<u64>, access: Access) -> io::Result<Bytes>;
    fn fingerprint(&self, _path: &str) -> Option<Fingerprint> {
        None
    }
    /// Runs syncs when no long transfer is under way, where that saves seeks.
    fn between_transfers<T>(&self, syncs: impl FnOnce() -> T) -> T {
        syncs()
    }
    /// The same for a sync that someone is waiting for. The transfers pause.
    fn ahead_of_transfers<T>(&self, sync: impl FnOnce() -> T) -> T {
        sync()
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn unlink(&self, path: &str) -> io::Result<()>;
    fn make_folder(&self, path: &str) -> io::Result<()>;
    fn sync_folder(&self, path: &str) -> io::Result<()>;
    fn list(&self, path: &str) -> io::Result<Vec<String>>;
    fn space(&self) -> io::Result<Space>;
    fn lock(&self) -> io::Result<Claim>;
}

pub trait VolumeFile: Send {
    fn write_at(&mut self, offset: u64, data: &[u8]) -> io::Result<()>;
    /// Takes `len` bytes of the disk for an empty file, where the filesystem can.
    fn allocate(&mut self, len: u64) -> io::Result<()>;
    /// Finds a place for the `len` bytes that an empty file is about to get. The write tells whether there is room.
    fn prepare_for(&mut self, len: u64) -> io::Result<()> {
        _ = self.allocate(len);
        Ok(())
    }
    /// Writes all of the file as [`Access::Streaming`] reads one, and leaves little for a later sync to write.
    fn stream(&mut self, data: &[u8]) -> io::Result<()> {
        self.write_at(0, data)
    }
    /// Prepares it for staying open, and tells whether the process has descriptors to spare for that.
    fn keep(&mut self) -> bool {
        true
    }
    /// Makes the bytes durable. Fails if the file has been deleted.
    fn sync(&mut self) -> io::Result<()>;
}
