//! Reading some columns of some planes, and verifying every block.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::{AddAssign, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::layout::Stamp;
use super::{Segment, ShardName};
use crate::code::{Plane, ShardSet, runs};
use crate::disk::{Access, Disk, UNREACHABLE};
use crate::pool::{Drive, Lane, Pool};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes: u64,
    pub requests: u64,
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, more: Traffic) {
        self.bytes += more.bytes;
        self.requests += more.requests;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This many blocks are wrong or cut off.
    Blocks(usize),
    Unreadable,
    NotThere,
}

#[derive(Clone, Copy, Debug)]
pub struct Damage {
    pub shard: usize,
    pub fault: Fault,
}

/// What reading a segment cost, and what was found wrong on the way.
#[derive(Debug, Default)]
pub struct Findings {
    pub traffic: Traffic,
    pub damage: Vec<Damage>,
}

/// Some columns of one plane.
pub struct Row {
    framed: Bytes,
    /// Ascending, and counted from the first column read.
    pub bad: Vec<usize>,
    /// The request failed as a whole, so single blocks may yet be readable.
    failed: bool,
}

impl Row {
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
    /// Whether a lone request may run on the calling thread.
    pub may_hang: bool,
    pub loaded: BTreeMap<Plane, Row>,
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
        Rows { pool, segment, columns, access, may_hang: false, loaded: BTreeMap::new(), findings }
    }

    /// Every column, from the medium.
    pub fn whole(pool: &'a Pool, segment: &'a Segment, findings: &'a mut Findings) -> Rows<'a> {
        Rows::new(pool, segment, 0..segment.geometry.columns(), Access::Direct, findings)
    }

    /// Reads `planes` (ascending) from all their disks at once, neighbours in
    /// one request. Returns the shards that did not answer within `patience`.
    pub fn load(&mut self, planes: &[Plane], patience: Option<Duration>) -> ShardSet {
        let shape = self.segment.code.shape;
        let requests: Vec<&[Plane]> = if self.columns.len() == self.segment.geometry.columns() {
            runs(shape, planes).map(|run| &planes[run]).collect()
        } else {
            planes.chunks(1).collect()
        };
        let request = |run: &[Plane]| self.request(run[0], run.len(), self.columns.clone());
        if let ([run], true) = (&requests[..], self.may_hang) {
            self.accept(run, self.drive_of(run[0]).run(Lane::Read, request(run)));
            return ShardSet::EMPTY;
        }
        let pending: Vec<_> =
            requests.iter().map(|run| self.drive_of(run[0]).submit(Lane::Read, request(run))).collect();
        let deadline = patience.map(|patience| Instant::now() + patience);
        let mut late = ShardSet::EMPTY;
        for (run, pending) in requests.into_iter().zip(pending) {
            let result = match deadline {
                Some(deadline) => pending.wait_for(deadline.saturating_duration_since(Instant::now())),
                None => Some(pending.wait()),
            };
            match result {
                Some(result) => self.accept(run, result),
                None => late.insert(shape.shard_of(run[0])),
            }
        }
        late
    }

    fn drive_of(&self, plane: Plane) -> Arc<Drive> {
        self.pool.drive(self.segment.disks[self.segment.code.shape.shard_of(plane)])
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
        let (start, width, stride) =
            (shape.position_of(first) * geometry.columns() + columns.start, columns.len(), geometry.stride());
        move |disk| {
            let range = (start * stride) as u64..((start + planes * width) * stride) as u64;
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
        let (rows, fault) = match result {
            Ok(rows) => {
                let bytes = rows.iter().map(|row| row.framed.len() as u64).sum();
                self.findings.traffic += Traffic { bytes, requests: 1 };
                let bad: usize = rows.iter().map(|row| row.bad.len()).sum();
                (rows, (bad > 0).then_some(Fault::Blocks(bad)))
            }
            Err(error) => {
                let fault = match error.kind() {
                    ErrorKind::NotConnected | UNREACHABLE => None,
                    ErrorKind::NotFound => Some(Fault::NotThere),
                    _ => Some(Fault::Unreadable),
                };
                let failed = fault == Some(Fault::Unreadable);
                let row = |_| Row { framed: Bytes::new(), bad: (0..self.columns.len()).collect(), failed };
                (run.iter().map(row).collect(), fault)
            }
        };
        self.findings.damage.extend(fault.map(|fault| Damage { shard, fault }));
        self.loaded.extend(run.iter().copied().zip(rows));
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
                match self.drive_of(plane).submit(Lane::Read, request).wait().as_deref() {
                    Ok([row]) if row.bad.is_empty() => {
                        self.findings.traffic += Traffic { bytes: stride as u64, requests: 1 };
                        framed[index * stride..][..stride].copy_from_slice(&row.framed);
                    }
                    _ => bad.push(index),
                }
            }
            self.loaded.insert(plane, Row { framed: framed.into(), bad, failed: false });
        }
        !failed.is_empty()
    }
}
