//! Reading, writing and syncing a file's bytes.

use bytes::Bytes;

use super::past::{self, Past};
use super::{Fs, FsError, Result, numbers};
use crate::meta::{Body, Ino, MAX_FILE_SIZE, NewBody};
use crate::segment::Urgency;
use crate::store::{Capacity, Files, Scope};

/// The size of a regular file.
pub fn file_size(files: &Files, ino: Ino) -> Result<u64> {
    if let Some(past) = Past::of(files.tree(), ino)? {
        return match *past.body() {
            NewBody::File { size } => Ok(size),
            NewBody::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        };
    }
    match files.inode(ino)?.body {
        Body::File(_) => Ok(files.size(ino)?),
        Body::Directory(_) => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}

pub fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)
}

impl Fs {
    /// Up to `len` bytes from `offset`: all of them verified, or an error.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.read_with(ino, offset, len, Urgency::Foreground)
    }

    pub fn read_with(&self, ino: Ino, offset: u64, len: usize, urgency: Urgency) -> Result<Bytes> {
        let (moment, ino) = numbers::resolve(ino);
        Ok(self.store.reader.read(moment, ino, offset, len, urgency)?)
    }

    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let end = end_of(offset, data.len() as u64)?;
        if data.is_empty() {
            return Ok(());
        }
        let check = |files: &Files| {
            past::check_present(files, &[ino])?;
            file_size(files, ino)?;
            super::borders::check_quota(files, ino, offset..end, || end - offset)
        };
        self.unless_past(&[ino], self.store.writer.write(ino, offset, data, self.patience, check))
    }

    /// Calls `done` once the file's bytes, and all names and attributes, are durable.
    pub fn sync_file(&self, ino: Ino, done: impl FnOnce(Result<()>) + Send + 'static) {
        self.store.log.commit_then(Scope::File(ino), |result| done(result.map_err(FsError::from)));
    }

    /// The same for the names and attributes alone.
    pub fn sync_names(&self, done: impl FnOnce(Result<()>) + Send + 'static) {
        self.store.log.commit_then(Scope::Metadata, |result| done(result.map_err(FsError::from)));
    }

    /// The same for every file. The space of deleted ones comes back in its own time.
    pub fn sync_all(&self, done: impl FnOnce(Result<()>) + Send + 'static) {
        self.store.log.commit_then(Scope::Everything, |result| done(result.map_err(FsError::from)));
    }

    /// The regular files that the kernel may have pages of.
    pub fn files_in_use(&self) -> impl Iterator<Item = Ino> {
        let has_bytes = |&ino: &Ino| file_size(&self.store.files(), ino).is_ok_and(|size| size > 0);
        self.references.all().into_iter().filter(has_bytes)
    }

    /// Counts reads and writes.
    pub fn activity(&self) -> u64 {
        self.store.activity()
    }

    pub fn capacity(&self) -> Capacity {
        self.store.space.capacity()
    }
}
