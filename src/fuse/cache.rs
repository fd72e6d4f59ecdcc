//! The kernel's caches, in the few cases where it cannot keep them true by itself.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::time::Duration;

use fuser::{FopenFlags, INodeNo, Notifier};
use parking_lot::Mutex;

use super::requester::mapped_for_writing;
use crate::base::workers::Workers;
use crate::fs::{Fs, Kernel, ListingId};
use crate::meta::Ino;

const LULL: Duration = Duration::from_millis(50);
const MAX_LULLS: usize = 20;

pub struct KernelCache {
    notifier: OnceLock<Notifier>,
    /// The mount's, as major:minor.
    device: OnceLock<String>,
    /// For what waits on the kernel, which may be waiting for the threads that serve requests.
    worker: Workers,
    /// For each directory, the listing that may use the cache.
    listings: Mutex<BTreeMap<Ino, ListingId>>,
}

impl KernelCache {
    pub fn new() -> KernelCache {
        KernelCache {
            notifier: OnceLock::new(),
            device: OnceLock::new(),
            worker: Workers::new("invalidate", 2),
            listings: Mutex::default(),
        }
    }

    pub fn connect(&self, notifier: Notifier, device: String) {
        _ = self.device.set(device);
        _ = self.notifier.set(notifier);
    }

    pub fn drop_attributes(&self, ino: Ino) {
        self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(ino.0), -1, 0));
    }

    pub fn drop_listing(&self, directory: Ino) {
        self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(directory.0), 0, 0));
    }

    /// Has a file's dirty pages sent to us and all its pages dropped, and then runs `next`.
    pub fn drop_pages_then(&self, ino: Ino, next: impl FnOnce() + Send + 'static) {
        let notifier = self.notifier.get().cloned();
        self.worker.spawn(move || {
            notifier.map(|notifier| notifier.inval_inode(INodeNo(ino.0), 0, 0));
            next();
        });
    }

    /// Has the dirty pages that `range` touches sent to us, and all of them dropped. It waits for requests.
    pub fn drop_range(&self, ino: Ino, range: Range<u64>) {
        self.notifier.get().inspect(|notifier| drop_range(notifier, ino, range));
    }

    pub fn drop_range_later(&self, ino: Ino, range: Range<u64>) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        self.worker.spawn(move || drop_range(&notifier, ino, range));
    }

    /// Has the pages that were changed through shared mappings sent to us. `syncfs` would not wait for them.
    pub fn collect_dirty_pages(&self, fs: &Fs) {
        self.collect_pages_of(fs, fs.files_in_use());
    }

    fn collect_pages_of(&self, fs: &Fs, files: impl Iterator<Item = Ino>) {
        files.for_each(|ino| self.forget_contents(ino));
        // On some kernels a page counts as clean while it is still on its way.
        for _ in 0..MAX_LULLS {
            let before = fs.activity();
            std::thread::sleep(LULL);
            if fs.activity() == before {
                return;
            }
        }
    }

    pub fn drop_name(&self, directory: Ino, name: Vec<u8>) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        self.worker.spawn(move || _ = notifier.inval_entry(INodeNo(directory.0), OsStr::from_bytes(&name)));
    }

    /// One listing of a directory at a time may use the cache. Listings end in different places,
    /// and the kernel would take the end of an older one for that of a newer.
    pub fn open_listing(&self, directory: Ino, listing: ListingId) -> FopenFlags {
        if *self.listings.lock().entry(directory).or_insert(listing) == listing {
            FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR
        } else {
            FopenFlags::FOPEN_KEEP_CACHE
        }
    }

    pub fn close_listing(&self, directory: Ino, listing: ListingId) {
        let mut listings = self.listings.lock();
        if listings.get(&directory) == Some(&listing) {
            listings.remove(&directory);
        }
    }
}

fn drop_range(notifier: &Notifier, ino: Ino, range: Range<u64>) {
    let [start, end] = [range.start, range.end].map(|offset| i64::try_from(offset).unwrap_or(i64::MAX));
    // To the kernel, a length of 0 means all the rest.
    if start < end {
        _ = notifier.inval_inode(INodeNo(ino.0), start, end - start);
    }
}

impl Kernel for KernelCache {
    fn forget_entry(&self, directory: Ino, name: &[u8]) {
        self.notifier
            .get()
            .map(|notifier| notifier.inval_entry(INodeNo(directory.0), OsStr::from_bytes(name)));
    }

    fn forget_contents(&self, ino: Ino) {
        self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(ino.0), 0, 0));
    }

    /// A mapping that has ended has had its pages written by the kernel.
    fn collect_mapped_pages(&self, fs: &Fs) {
        let mapped = self.device.get().map(|device| mapped_for_writing(device)).unwrap_or_default();
        if !mapped.is_empty() {
            self.collect_pages_of(fs, mapped.into_iter());
        }
    }
}
