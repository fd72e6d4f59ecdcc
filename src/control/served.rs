//! A mount as its own daemon sees it.

use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::Mount;
use crate::disk::Location;
use crate::fs::Fs;

pub struct Served {
    /// As it was made. It may have been moved, bound elsewhere or unmounted since.
    pub mount: Mount,
    pub fs: Fs,
    device: OwnedFd,
    last_point: Mutex<Location>,
}

impl Served {
    pub fn new(mount: Mount, fs: Fs, device: OwnedFd) -> Served {
        Served { last_point: Mutex::new(mount.point.clone()), mount, fs, device }
    }

    /// Whether the kernel still has the filesystem, in any namespace or for any open file.
    pub fn is_connected(&self) -> bool {
        let mut watched = [PollFd::new(&self.device, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())).is_err()
            || !watched[0].revents().contains(PollFlags::ERR)
    }

    /// Where it is mounted in the daemon's namespace.
    pub fn places(&self) -> Vec<Mount> {
        let places = self.mount.places();
        // Asked afterwards, since a device number is used again at once.
        if !self.is_connected() {
            return Vec::new();
        }
        let mut last = self.last_point.lock();
        let best =
            places.iter().min_by_key(|mount| (mount.is_covered, mount.point != *last, !mount.is_whole()));
        if let Some(best) = best {
            *last = best.point.clone();
        }
        places
    }

    /// The best name for it, as of the last look at its places.
    pub fn point(&self) -> Location {
        self.last_point.lock().clone()
    }
}
