//! Counting what a disk is asked to do, and how long it takes.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::sum::SumOrder;
use crate::disk::{Access, Claim, Disk, Draft, Fingerprint, Log, Space};

/// Reads, or writes with their syncs. One that failed counts with no bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    pub requests: u64,
    pub bytes: u64,
    /// At the disk, without the wait in the queue.
    pub seconds: f64,
}

/// Totals since the pool was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    pub read: Flow,
    pub write: Flow,
    /// Requests that wait or run now.
    pub queue: u64,
    /// The time that all requests have waited and run. Its rate is the mean length of the queue.
    pub queue_seconds: f64,
}

struct MeterReading {
    traffic: Traffic,
    /// Up to when `queue_seconds` has been summed.
    as_of: Instant,
}

impl MeterReading {
    fn advance(&mut self) -> &mut Traffic {
        let now = Instant::now();
        self.traffic.queue_seconds += self.traffic.queue as f64 * (now - self.as_of).as_secs_f64();
        self.as_of = now;
        &mut self.traffic
    }
}

#[derive(Clone)]
pub struct Meter(Arc<Mutex<MeterReading>>);

/// A place in the queue, until it is dropped.
pub struct Queued(Meter);

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.0.lock().advance().queue -= 1;
    }
}

impl Meter {
    pub fn new() -> Meter {
        Meter(Arc::new(Mutex::new(MeterReading { traffic: Traffic::default(), as_of: Instant::now() })))
    }

    pub fn traffic(&self) -> Traffic {
        *self.0.lock().advance()
    }

    pub fn enqueue(&self) -> Queued {
        self.0.lock().advance().queue += 1;
        Queued(self.clone())
    }

    /// `disk`, with its reads and writes counted.
    pub fn on<'a>(&'a self, disk: &'a dyn Disk) -> impl Disk + 'a {
        Metered { disk, meter: self }
    }

    fn count_write<T>(&self, data: &[u8], write: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let started = Instant::now();
        let result = write();
        self.0.lock().traffic.write.add(if result.is_ok() { data.len() } else { 0 }, started);
        result
    }
}

impl Flow {
    fn add(&mut self, bytes: usize, started: Instant) {
        self.requests += 1;
        self.bytes += bytes as u64;
        self.seconds += started.elapsed().as_secs_f64();
    }
}

struct Metered<'a> {
    disk: &'a dyn Disk,
    meter: &'a Meter,
}

impl Disk for Metered<'_> {
    fn put(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.meter.count_write(data, || self.disk.put(name, data))
    }

    fn put_vital(&self, name: &str, data: &[u8]) -> io::Result<()> {
        self.meter.count_write(data, || self.disk.put_vital(name, data))
    }

    fn draft(&self, name: &str, data: &[u8]) -> io::Result<Draft> {
        self.meter.count_write(data, || self.disk.draft(name, data))
    }

    fn publish(&self, drafts: &[Draft]) -> io::Result<Vec<Draft>> {
        self.meter.count_write(&[], || self.disk.publish(drafts))
    }

    fn discard(&self, drafts: &[Draft]) {
        self.disk.discard(drafts)
    }

    fn flush(&self, folder: &str) -> io::Result<()> {
        self.disk.flush(folder)
    }

    fn read(&self, name: &str, range: Range<u64>, access: Access) -> io::Result<Bytes> {
        let started = Instant::now();
        let result = self.disk.read(name, range, access);
        self.meter.0.lock().traffic.read.add(result.as_ref().map_or(0, Bytes::len), started);
        result
    }

    fn sum(&self, name: &str, order: &SumOrder) -> io::Result<Option<Bytes>> {
        let started = Instant::now();
        let result = self.disk.sum(name, order);
        let sent = if let Ok(Some(bytes)) = &result { bytes.len() } else { 0 };
        self.meter.0.lock().traffic.read.add(sent, started);
        result
    }

    fn fingerprint(&self, name: &str) -> Option<Fingerprint> {
        self.disk.fingerprint(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)
    }

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        self.disk.remove_all(names)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.disk.list(folder)
    }

    fn start_log(&self, name: &str) -> io::Result<Box<dyn Log>> {
        Ok(Box::new(MeteredLog { log: self.disk.start_log(name)?, meter: self.meter.clone() }))
    }

    fn space(&self) -> io::Result<Space> {
        self.disk.space()
    }

    fn lock(&self, for_writing: bool) -> io::Result<Claim> {
        self.disk.lock(for_writing)
    }
}

struct MeteredLog {
    log: Box<dyn Log>,
    meter: Meter,
}

impl Log for MeteredLog {
    fn append(&mut self, data: &[u8]) -> io::Result<()> {
        self.meter.count_write(data, || self.log.append(data))
    }

    fn reserved(&self) -> u64 {
        self.log.reserved()
    }
}
