//! A prefix in an S3 bucket as a disk.
//!
//! An object is an object. A log is a folder with one object for each append,
//! named by its offset, since S3 has neither append nor rename. The async
//! runtime does not leave this module.

mod client;
mod lease;
mod settings;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use object_store::PutMode;
use parking_lot::Mutex;

use super::{Access, Amount, Claim, Disk, FilesystemId, Location, Log, Space};
use crate::base::wire;
use client::Client;
use lease::Lease;

/// S3 has no notion of free space, so every bucket claims this much.
const CAPACITY: u64 = 1 << 50;

pub struct Bucket {
    client: Arc<Client>,
    lease: Arc<Lease>,
    /// The names that were listed as folders, or begun as logs.
    folders: Mutex<BTreeSet<String>>,
}

impl Bucket {
    /// Sends no request. Fails if there are no keys for the location.
    pub fn open(location: &Location) -> io::Result<Bucket> {
        let client = Client::for_location(location)?;
        Ok(Bucket { lease: Lease::new(client.clone()), client, folders: Mutex::default() })
    }

    /// The appends of a log: the name and the place of each.
    fn appends(&self, log: &str) -> io::Result<Vec<(String, Range<u64>)>> {
        let place = |(name, len): (String, u64)| {
            let offset = u64::from_str_radix(&name, 16).ok()?;
            Some((format!("{log}/{name}"), offset..offset.checked_add(len)?))
        };
        Ok(self.client.list(log)?.objects.into_iter().filter_map(place).collect())
    }

    fn read_log(&self, log: &str, range: Range<u64>) -> io::Result<Bytes> {
        let mut appends = self.appends(log)?;
        appends.retain(|append| append.1.end <= range.end);
        // An append that is missing reads as zeros, which is no record.
        let mut whole = vec![0; appends.iter().map(|append| append.1.end).max().unwrap_or(0) as usize];
        let pieces = self
            .client
            .get_all(appends.iter().map(|append| (&append.0[..], append.1.end - append.1.start)))?;
        for ((_, place), piece) in appends.iter().zip(pieces) {
            whole[place.start as usize..][..piece.len()].copy_from_slice(&piece);
        }
        let skip = whole.len().min(range.start as usize);
        Ok(Bytes::from(whole).slice(skip..))
    }
}

/// Writes under the lease. Whoever takes the lease over reads only afterwards,
/// so a write that ends while it is still ours is one that they will see.
fn put_fenced(client: &Client, lease: &Lease, name: &str, data: &[u8]) -> io::Result<()> {
    lease.check_clock()?;
    client.put(name, Bytes::copy_from_slice(data), PutMode::Overwrite)?;
    lease.check_server()
}

impl Disk for Bucket {
    fn put(&self, name: &str, data: &[u8]) -> io::Result<()> {
        put_fenced(&self.client, &self.lease, name, data)
    }

    fn read(&self, name: &str, range: Range<u64>, _: Access) -> io::Result<Bytes> {
        if self.folders.lock().contains(name) {
            return self.read_log(name, range);
        }
        Ok(self.client.get(name, range)?.bytes)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.lease.check_clock()?;
        if !self.folders.lock().remove(name) {
            return self.client.delete_all([name]);
        }
        self.client.delete_all(self.appends(name)?.iter().map(|append| &append.0[..]))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let listing = self.client.list(folder)?;
        self.folders.lock().extend(listing.folders.iter().map(|name| format!("{folder}/{name}")));
        let mut names: Vec<String> =
            listing.objects.into_iter().map(|object| object.0).chain(listing.folders).collect();
        names.retain(|name| !folder.is_empty() || name != lease::NAME);
        names.sort_unstable();
        Ok(names)
    }

    fn start_log(&self, name: &str) -> io::Result<Box<dyn Log>> {
        self.folders.lock().insert(name.to_owned());
        Ok(Box::new(BucketLog {
            client: self.client.clone(),
            lease: self.lease.clone(),
            name: name.to_owned(),
            end: 0,
        }))
    }

    fn space(&self) -> io::Result<Space> {
        self.lease.check_not_lost()?;
        let id = u64::from(wire::checksum(self.client.address.as_bytes())) | 1 << 63;
        let free = Amount { bytes: CAPACITY, inodes: Amount::UNLIMITED };
        Ok(Space {
            total: CAPACITY,
            free,
            device: id,
            filesystem: FilesystemId(id),
            place: (id, 0),
            doubtful: 0,
            remote: true,
        })
    }

    fn lock(&self, for_writing: bool) -> io::Result<Claim> {
        self.lease.claim(for_writing)
    }
}

struct BucketLog {
    client: Arc<Client>,
    lease: Arc<Lease>,
    name: String,
    end: u64,
}

impl Log for BucketLog {
    fn append(&mut self, data: &[u8]) -> io::Result<()> {
        put_fenced(&self.client, &self.lease, &format!("{}/{:016x}", self.name, self.end), data)?;
        self.end += data.len() as u64;
        Ok(())
    }
}
