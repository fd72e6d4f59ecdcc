//! A prefix in an S3 bucket as a disk.
//!
//! An object is an object. A log is a folder with one object for each append,
//! named by its offset, since S3 has neither append nor rename. The async
//! runtime does not leave this module.

mod client;
mod download;
mod failure;
mod ini;
mod lease;
mod profiles;
mod record;
mod retry;
mod server;
mod settings;
mod uplink;
mod versions;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Access, Amount, Backing, Claim, Disk, FilesystemId, Location, Log, SCRATCH_FOLDER, Space};
use crate::base::{random, wire};
use client::{Client, Condition, UNFENCED};
use lease::Lease;
use server::Server;

/// S3 has no notion of free space, so a bucket that was given no size claims this much.
const BOUNDLESS: u64 = 1 << 50;
const REREAD_SETTINGS_EVERY: Duration = Duration::from_secs(2);

pub struct Bucket {
    client: Client,
    lease: Arc<Lease>,
    /// The names that were listed as folders, or begun as logs.
    folders: Mutex<BTreeSet<String>>,
    settings_read: Mutex<Instant>,
    /// As of when it was locked.
    keeps_versions: AtomicBool,
}

impl Bucket {
    /// Sends no request. Fails if there are no keys for the location.
    pub fn open(location: &Location) -> io::Result<Bucket> {
        let client = Client { server: Server::new(location)? };
        Ok(Bucket {
            lease: Lease::new(client.clone()),
            client,
            folders: Mutex::default(),
            settings_read: Mutex::new(Instant::now()),
            keeps_versions: false.into(),
        })
    }

    /// Tries whether the server and the keys allow all that a disk does.
    pub fn try_out(&self) -> io::Result<()> {
        let file = random().to_string();
        let name = format!("{SCRATCH_FOLDER}/{file}");
        let failed = |ability: &str, why: &dyn std::fmt::Display| {
            io::Error::other(format!("{ability} an object failed: {why}"))
        };
        let check = |ability: &str, result: io::Result<bool>| match result {
            Ok(true) => Ok(()),
            Ok(false) => Err(failed(ability, &"the server gave no error, but a wrong result")),
            Err(error) => Err(failed(ability, &error)),
        };
        check(
            "storing",
            self.client.put(&name, Bytes::from_static(b"trial"), Condition::None, UNFENCED).map(|_| true),
        )?;
        let tried =
            check("reading a part of", self.client.get(&name, 1..3).map(|object| object.bytes == "ri"))
                .and_then(|()| {
                    check("listing", self.list(SCRATCH_FOLDER).map(|names| names.contains(&file)))
                });
        tried.and(check("deleting", self.client.delete_all([&name[..]], UNFENCED).map(|()| true)))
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
    client.put(name, Bytes::copy_from_slice(data), Condition::None, &|| lease.permit_change())?;
    lease.confirm().map(drop)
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
        self.remove_all(&[name.to_owned()])
    }

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        let mut objects = Vec::new();
        for name in names {
            if self.folders.lock().contains(name) {
                objects.extend(self.appends(name)?.into_iter().map(|append| append.0));
            } else {
                objects.push(name.clone());
            }
        }
        self.client.delete_all(objects.iter().map(String::as_str), &|| self.lease.permit_change())?;
        self.folders.lock().retain(|folder| !names.contains(folder));
        Ok(())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let listing = self.client.list(folder)?;
        self.folders.lock().extend(listing.folders.iter().map(|name| format!("{folder}/{name}")));
        let mut names: Vec<String> =
            listing.objects.into_iter().map(|object| object.0).chain(listing.folders).collect();
        names.retain(|name| !folder.is_empty() || name != record::NAME);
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
        self.lease.check()?;
        let server = &self.client.server;
        let mut read = self.settings_read.lock();
        if read.elapsed() >= REREAD_SETTINGS_EVERY {
            *read = Instant::now();
            server.reread_settings();
        }
        drop(read);
        let id = u64::from(wire::checksum(server.address().as_bytes())) | 1 << 63;
        let size = server.size();
        let total = size.unwrap_or(BOUNDLESS);
        let keeps_versions = self.keeps_versions.load(Ordering::Relaxed);
        Ok(Space {
            total,
            free: Amount { bytes: total, inodes: Amount::UNLIMITED },
            device: id,
            filesystem: FilesystemId(id),
            place: (id, 0),
            doubtful: 0,
            backing: Backing::Bucket { has_size: size.is_some(), keeps_versions },
        })
    }

    fn lock(&self, for_writing: bool) -> io::Result<Claim> {
        let claim = self.lease.claim(for_writing)?;
        if let Claim::Taken(_) = claim {
            self.keeps_versions.store(versions::are_kept(&self.client), Ordering::Relaxed);
        }
        Ok(claim)
    }
}

struct BucketLog {
    client: Client,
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
