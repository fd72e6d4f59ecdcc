//! Reading some columns of some planes, and verifying every block.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::findings::{Fault, Findings, ReadError, Traffic};
use super::layout::Stamp;
use super::{Segment, ShardName};
use crate::code::{Plane, ShardSet, runs};
use crate::disk::{Access, Disk, UNREACHABLE, is_medium_error};
use crate::pool::{Drive, Lane, Pending, Pool};

/// How often reads that are late are looked at, when there is no way round them.
const LATE_POLL: Duration = Duration::from_millis(20);

/// How long a read is waited for before it is late.
#[derive(Clone, Copy)]
pub struct Patience {
    /// If its disk shows no life.
    pub silent: Duration,
    /// If its disk is getting on.
    pub moving: Duration,
}

/// A request for neighbouring planes.
type Asked = (Vec<Plane>, Pending<Vec<Row>>);

/// Some columns of one plane.
pub struct Row {
    framed: Bytes,
    /// Ascending, and counted from the first column read.
    pub bad: Vec<usize>,
    /// The medium failed the request as a whole, so single blocks may yet be readable.
    failed: bool,
}

impl Row {
    /// Its blocks with their checksums, if all are good.
    pub fn whole(&self) -> Option<Bytes> {
        self.bad.is_empty().then(|| self.framed.clone())
    }

    /// The block in `column`. Asking for a bad one is a bug in the caller.
    pub fn block(&self, column: usize, segment: &Segment) -> &[u8] {
        assert!(self.bad.binary_search(&column).is_err(), "an unverified block was asked for");
        &self.framed[column * segment.geometry.stride()..][..segment.geometry.block()]
    }
}

pub struct Rows<'a> {
    pub pool: &'a Pool,
    pub segment: &'a Segment,
    pub columns: Range<usize>,
    pub access: Access,
    pub lane: Lane,
    /// Whether a lone request may run on the calling thread.
    pub may_hang: bool,
    pub loaded: BTreeMap<Plane, Row>,
    late: Vec<Asked>,
    pub findings: &'a mut Findings,
}

impl<'a> Rows<'a> {
    pub fn new(
        pool: &'a Pool,
        segment: &'a Segment,
        columns: Range<usize>,
        access: Access,
        findings: &'a mut Findings,
    ) -> Rows<'a> {
        Rows {
            pool,
            segment,
            columns,
            access,
            lane: Lane::Read,
            may_hang: false,
            loaded: BTreeMap::new(),
            late: Vec::new(),
            findings,
        }
    }

    /// Every column, from the medium.
    pub fn whole(pool: &'a Pool, segment: &'a Segment, findings: &'a mut Findings) -> Rows<'a> {
        Rows::new(pool, segment, 0..segment.geometry.columns(), Access::Streaming, findings)
    }

    /// Reads `planes` (ascending) from all their disks at once, neighbours in
    /// one request. Those that do not come within `patience` are late.
    pub fn load(&mut self, planes: &[Plane], patience: Option<Patience>) {
        let shape = self.segment.code.shape;
        let requests: Vec<&[Plane]> = if self.columns.len() == self.segment.geometry.columns() {
            runs(shape, planes).map(|run| &planes[run]).collect()
        } else {
            planes.chunks(1).collect()
        };
        let request = |run: &[Plane]| self.request(run[0], run.len(), self.columns.clone());
        if let ([run], true) = (&requests[..], self.may_hang) {
            return self.accept(run, self.drive_of(run[0]).run(Lane::Read, request(run)));
        }
        let pending: Vec<_> =
            requests.iter().map(|run| self.drive_of(run[0]).submit(self.lane, request(run))).collect();
        let started = Instant::now();
        for (run, pending) in requests.into_iter().zip(pending) {
            let Some(patience) = patience else {
                self.accept(run, pending.wait());
                continue;
            };
            match self.wait_for(&pending, run[0], started, patience) {
                Some(result) => self.accept(run, result),
                None => self.late.push((run.to_vec(), pending)),
            }
        }
    }

    /// The shards with a request that is late.
    pub fn late(&self) -> ShardSet {
        self.late.iter().map(|(run, _)| self.segment.code.shape.shard_of(run[0])).collect()
    }

    /// Waits for whichever late request ends first: one disk may hang while the others only spin up.
    pub fn await_late(&mut self) {
        while let Some((_, first)) = self.late.first()
            && !self.late.iter().any(|(_, pending)| pending.is_over())
        {
            first.is_over_within(LATE_POLL);
        }
        let over: Vec<Asked> = self.late.extract_if(.., |(_, pending)| pending.is_over()).collect();
        over.into_iter().for_each(|(run, pending)| self.accept(&run, pending.wait()));
    }

    fn wait_for<T>(
        &self,
        pending: &Pending<T>,
        plane: Plane,
        started: Instant,
        Patience { silent, moving }: Patience,
    ) -> Option<io::Result<T>> {
        let mut result = pending.wait_for(silent.saturating_sub(started.elapsed()));
        while result.is_none() && started.elapsed() < moving && self.drive_of(plane).has_read_within(silent) {
            result = pending.wait_for(silent / 4);
        }
        result
    }

    fn drive_of(&self, plane: Plane) -> Arc<Drive> {
        self.pool.drive(self.segment.disks[self.segment.code.shape.shard_of(plane)])
    }

    /// Where `columns` of `planes` planes from `first` on lie in their shard file.
    fn range_of(&self, first: Plane, planes: usize, columns: &Range<usize>) -> Range<u64> {
        let geometry = self.segment.geometry;
        let start = self.segment.code.shape.position_of(first) * geometry.columns() + columns.start;
        (start * geometry.stride()) as u64..((start + planes * columns.len()) * geometry.stride()) as u64
    }

    /// One read of `columns` of `planes` planes from `first` on.
    fn request(
        &self,
        first: Plane,
        planes: usize,
        columns: Range<usize>,
    ) -> impl FnOnce(&dyn Disk) -> io::Result<Vec<Row>> + use<> {
        let (shape, geometry, access) = (self.segment.code.shape, self.segment.geometry, self.access);
        let shard = shape.shard_of(first);
        let stamp = Stamp::new(self.pool.id, self.segment, shard);
        let name = ShardName { segment: self.segment.id, shard };
        let range = self.range_of(first, planes, &columns);
        let (width, stride) = (columns.len(), geometry.stride());
        let start = range.start as usize / stride;
        let expected_len =
            if self.segment.absent.contains(shard) { Some(self.segment.shard_bytes() as u64) } else { None };
        move |disk| {
            // The first release could seal one id twice. A file where none is expected may be of the other seal.
            if let Some(len) = expected_len
                && disk.read(&name.to_string(), len - 1..len + 1, Access::Cached)?.len() != 1
            {
                return Err(ErrorKind::NotFound.into());
            }
            let bytes = disk.read(&name.to_string(), range, access)?;
            let good = |block: usize| {
                bytes
                    .get(block * stride..(block + 1) * stride)
                    .is_some_and(|b| stamp.verify(start + block, b))
            };
            let offset = |plane: usize| (plane * width * stride).min(bytes.len());
            let row = |plane: usize| Row {
                framed: bytes.slice(offset(plane)..offset(plane + 1)),
                bad: (0..width).filter(|column| !good(plane * width + column)).collect(),
                failed: false,
            };
            Ok((0..planes).map(row).collect())
        }
    }

    fn accept(&mut self, run: &[Plane], result: io::Result<Vec<Row>>) {
        let shard = self.segment.code.shape.shard_of(run[0]);
        let rows = match result {
            Ok(rows) => {
                let bytes = rows.iter().map(|row| row.framed.len() as u64).sum();
                self.findings.traffic += Traffic { bytes, requests: 1 };
                match rows.iter().map(|row| row.bad.len()).sum() {
                    0 => self.findings.answered.insert(shard),
                    bad => self.findings.faults.push((shard, Fault::Blocks(bad))),
                }
                rows
            }
            Err(error) => {
                self.note_error(shard, self.range_of(run[0], run.len(), &self.columns), &error);
                let failed = is_medium_error(&error);
                let row = |_| Row { framed: Bytes::new(), bad: (0..self.columns.len()).collect(), failed };
                run.iter().map(row).collect()
            }
        };
        self.loaded.extend(run.iter().copied().zip(rows));
    }

    fn note_error(&mut self, shard: usize, range: Range<u64>, error: &io::Error) {
        let fault = match error.kind() {
            ErrorKind::NotConnected | UNREACHABLE => return self.findings.silent.insert(shard),
            ErrorKind::NotFound => Fault::NotThere,
            _ => Fault::Error(ReadError {
                range,
                of_medium: is_medium_error(error),
                message: error.to_string(),
            }),
        };
        self.findings.faults.push((shard, fault));
    }

    /// Reads again, block by block, each plane whose request failed: one bad
    /// sector fails a whole request. Tells whether there was any.
    pub fn retry_failed(&mut self) -> bool {
        let failed: Vec<Plane> =
            self.loaded.iter().filter(|entry| entry.1.failed).map(|entry| *entry.0).collect();
        let stride = self.segment.geometry.stride();
        for &plane in &failed {
            let (mut framed, mut bad) = (vec![0; self.columns.len() * stride], Vec::new());
            for (index, column) in self.columns.clone().enumerate() {
                let request = self.request(plane, 1, column..column + 1);
                match self.drive_of(plane).submit(self.lane, request).wait().as_deref() {
                    Ok([row]) if row.bad.is_empty() => {
                        self.findings.traffic += Traffic { bytes: stride as u64, requests: 1 };
                        framed[index * stride..][..stride].copy_from_slice(&row.framed);
                    }
                    Err(error) if !is_medium_error(error) => {
                        let shard = self.segment.code.shape.shard_of(plane);
                        self.note_error(shard, self.range_of(plane, 1, &(column..column + 1)), error);
                        bad.extend(index..self.columns.len());
                        break;
                    }
                    _ => bad.push(index),
                }
            }
            self.loaded.insert(plane, Row { framed: framed.into(), bad, failed: false });
        }
        !failed.is_empty()
    }
}
