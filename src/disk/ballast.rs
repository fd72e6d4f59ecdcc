//! A few files that only take up room, and are deleted when metadata finds none.
//!
//! The pool keeps a reserve free, but another program on the same filesystem can take it. The
//! ballast is then what lets a deletion be committed, after which there is room again.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};

use super::volume::Volume;
use super::{Amount, SCRATCH_FOLDER};

const PREFIX: &str = "ballast.";
const FILES: u64 = 8;
/// Together they take this share of the filesystem, up to a limit.
const SHARE: u64 = 512;
const MAX_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub struct Ballast {
    whole: AtomicBool,
}

pub fn is_ballast(name: &str) -> bool {
    name.starts_with(PREFIX)
}

fn path(index: u64) -> String {
    format!("{SCRATCH_FOLDER}/{PREFIX}{index}")
}

impl Ballast {
    /// Runs `write` again and again while it lacks room and ballast is left to give up.
    pub fn make_room_for<T>(
        &self,
        volume: &impl Volume,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        let mut left = 0..FILES;
        loop {
            match write() {
                Err(error) if error.kind() == ErrorKind::StorageFull => {
                    self.whole.store(false, Ordering::Relaxed);
                    left.find(|&index| volume.unlink(&path(index)).is_ok()).ok_or(error)?;
                }
                result => return result,
            }
        }
    }

    /// Makes what is missing, if there is room to spare. A failure is tried again at the next call.
    pub fn restock(&self, volume: &impl Volume) {
        if !self.whole.swap(true, Ordering::Relaxed) && make_missing(volume).is_err() {
            self.whole.store(false, Ordering::Relaxed);
        }
    }
}

fn make_missing(volume: &impl Volume) -> io::Result<()> {
    let space = volume.space()?;
    let bytes = MAX_BYTES.min(space.total / SHARE);
    if !space.free.covers(Amount { bytes: 8 * bytes, inodes: 4 * FILES }) {
        return Err(ErrorKind::StorageFull.into());
    }
    let present = volume.list(SCRATCH_FOLDER)?;
    // Synced together, they cost the filesystem one commit.
    let mut unsynced = Vec::new();
    for index in (0..FILES).filter(|index| !present.contains(&format!("{PREFIX}{index}"))) {
        let mut file = volume.create(&path(index))?;
        file.allocate((bytes / FILES).max(1))?;
        if file.keep() {
            unsynced.push(file);
        } else {
            file.sync()?;
        }
    }
    unsynced.into_iter().try_for_each(|mut file| file.sync())?;
    // What a power cut took would be made again at the cost of the reserve.
    volume.sync_folder(SCRATCH_FOLDER)
}
