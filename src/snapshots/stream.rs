//! The format of streams: records in frames, each of whose checksums takes in the one before.
//!
//! A stream speaks of inodes, entries, bytes and holes, and never of segments. docs/format.md gives the bytes.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Read};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::base::wire::{self, FRAME_HEADER, Magic};
use crate::meta::datasets::{Dataset, DatasetId};
use crate::meta::snapshots::{Change, Cursor, SnapshotUid, Stage, TreeDigest};
use crate::meta::{Ino, Time};

const MAGIC: &Magic = b"regenfsS";
/// A stream has the lowest version that can say what it has to. Every release takes the first.
const FIRST_VERSION: u32 = 1;
const WITH_DATASETS: u32 = 2;
const WITH_GAPS: u32 = 3;
/// The most bytes of a file in one record.
pub const MAX_DATA: u64 = 1 << 20;
/// It holds those, or the most attributes that an inode can have.
const MAX_FRAME: u64 = 2 << 20;
/// The most that one record copies.
pub const MAX_COPY: u64 = 16 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub uid: SnapshotUid,
    pub name: String,
    pub created: Time,
    /// Whether no person took it, so that a schedule may let it expire.
    pub is_automatic: bool,
    pub next_ino: Ino,
    /// With its name.
    pub base: Option<(SnapshotUid, String)>,
    /// What lies before this is left out.
    pub start: Cursor,
}

/// A dataset whose parent is not sent gets a name in the top folder of another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Graft {
    pub dataset: DatasetId,
    pub onto: DatasetId,
    pub name: Bytes,
}

/// What follows that in version 3: the files that a damaged source has left out of some snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gaps {
    /// Those that either end lacks in a base. The receiver drops them, and the stream has them whole.
    pub of_bases: Vec<Ino>,
    /// Those that the sender itself lacks in this snapshot.
    pub inherited: Vec<Ino>,
}

/// What follows the header in version 2.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    /// Whether the snapshot covers the pool's own files, and the datasets that it covers.
    pub has_pool: bool,
    pub datasets: Vec<Dataset>,
    /// What it goes on from, as a [`Patchwork`](crate::meta::snapshots::Patchwork).
    pub bases: Vec<(SnapshotUid, Vec<DatasetId>)>,
    /// Whether the replica is to show it, and to keep nothing else in its tree.
    pub is_whole: bool,
    pub replica_of: Option<DatasetId>,
    pub grafts: Vec<Graft>,
    #[serde(skip)]
    pub gaps: Gaps,
}

impl Coverage {
    /// That of every stream of version 1.
    pub fn plain(header: &Header) -> Coverage {
        let bases = Vec::from_iter(header.base.as_ref().map(|base| (base.0, vec![DatasetId::POOL])));
        Coverage {
            has_pool: true,
            datasets: Vec::new(),
            bases,
            is_whole: true,
            replica_of: None,
            grafts: Vec::new(),
            gaps: Gaps::default(),
        }
    }

    pub fn needs_datasets(&self, header: &Header) -> bool {
        *self != Coverage { gaps: self.gaps.clone(), ..Coverage::plain(header) }
    }

    pub fn covered(&self) -> BTreeSet<DatasetId> {
        let pool = if self.has_pool { Some(DatasetId::POOL) } else { None };
        self.datasets.iter().map(|dataset| dataset.id).chain(pool).collect()
    }

    /// Streams that have the same have the same records, so one can go on where another broke off.
    pub fn attempt(&self, header: &Header) -> SnapshotUid {
        if *self == Coverage::plain(header) {
            return header.uid;
        }
        let mut bytes = Vec::new();
        wire::encode(&mut bytes, &(header.uid, self.covered(), &self.bases, self.is_whole));
        if self.gaps != Gaps::default() {
            wire::encode(&mut bytes, &self.gaps);
        }
        SnapshotUid(xxhash_rust::xxh3::xxh3_128(&bytes).to_le_bytes())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    Change(Change),
    /// The bytes are the rest of its frame.
    Data {
        ino: Ino,
        offset: u64,
    },
    Hole {
        ino: Ino,
        offset: u64,
        len: u64,
    },
    /// Shares the extents of a range that lies earlier in the order of a stream, and so is final.
    Copy {
        ino: Ino,
        offset: u64,
        len: u64,
        from: Ino,
        from_offset: u64,
    },
    End(TreeDigest),
    /// The same from a snapshot that the replica has. It needs version 2.
    CopyOld {
        ino: Ino,
        offset: u64,
        len: u64,
        snapshot: SnapshotUid,
        from: Ino,
        from_offset: u64,
    },
    /// The rest of this file does not come, since it cannot be read at `offset`.
    LeftOut {
        ino: Ino,
        offset: u64,
    },
}

/// The place of a file's byte.
pub fn byte_at(ino: Ino, offset: u64) -> Cursor {
    Cursor { stage: Stage::Inodes, ino: ino.0, position: offset.saturating_add(1) }
}

/// Where a change begins and ends. The entries of one directory all have one place.
pub fn place_of(change: &Change) -> (Cursor, Cursor) {
    let at = |stage: Stage, ino: Ino| Cursor { stage, ino: ino.0, position: 0 };
    match *change {
        Change::Unlink { directory, .. } => (at(Stage::Unlinks, directory), at(Stage::Unlinks, directory)),
        Change::Remove { ino } => (at(Stage::Removals, ino), at(Stage::Removals, ino)),
        Change::Describe { ino, .. } | Change::Place { ino, .. } => (at(Stage::Inodes, ino), byte_at(ino, 0)),
        Change::Link { directory, .. } => (at(Stage::Links, directory), at(Stage::Links, directory)),
    }
}

/// Whether all of a record lies before `next`.
pub fn is_behind((start, end): (Cursor, Cursor), next: Cursor) -> bool {
    start < next && end <= next
}

/// Frames the values of one stream.
#[derive(Default)]
pub struct StreamWriter {
    pub bytes: Vec<u8>,
    salt: u32,
    encoded: Vec<u8>,
}

impl StreamWriter {
    /// Without a `coverage` it begins a stream of version 1.
    pub fn begin(&mut self, header: &Header, coverage: Option<&Coverage>) {
        match coverage {
            Some(coverage) if coverage.gaps != Gaps::default() => {
                self.put(&(WITH_GAPS, header, coverage, &coverage.gaps), &[])
            }
            Some(coverage) => self.put(&(WITH_DATASETS, header, coverage), &[]),
            None => self.put(&(FIRST_VERSION, header), &[]),
        }
    }
    pub fn put(&mut self, value: &impl Serialize, data: &[u8]) {
        self.encoded.clear();
        wire::encode(&mut self.encoded, value);
        self.salt = wire::append_frame(&mut self.bytes, MAGIC, self.salt, &[&self.encoded, data]);
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("the stream is cut off after {0} bytes")]
    CutOff(u64),
    #[error("the stream cannot be read: {0}")]
    Unreadable(io::Error),
    #[error("this is not a stream of `regenctl send`")]
    Foreign,
    #[error("the stream has version {0}, which needs a newer regenfs")]
    Newer(u32),
    #[error("the stream has been altered near its byte {0}")]
    Altered(u64),
    #[error("the stream is malformed near its byte {0}: {1}")]
    Malformed(u64, &'static str),
}

pub struct StreamReader<R> {
    input: io::BufReader<R>,
    frame: Vec<u8>,
    salt: u32,
    /// The bytes of the frames before the present one.
    offset: u64,
}

impl<R: Read> StreamReader<R> {
    pub fn new(input: R) -> StreamReader<R> {
        StreamReader {
            input: io::BufReader::with_capacity(64 << 10, input),
            frame: Vec::new(),
            salt: 0,
            offset: 0,
        }
    }

    /// How many bytes have been taken from the input.
    pub fn end(&self) -> u64 {
        self.offset + self.frame.len() as u64
    }

    /// Tells whether there were that many more bytes.
    fn fill(&mut self, len: u64) -> Result<bool, StreamError> {
        self.frame.reserve(len as usize);
        match self.input.by_ref().take(len).read_to_end(&mut self.frame) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(StreamError::Unreadable(error)),
            count => Ok(count.is_ok_and(|count| count as u64 == len)),
        }
    }

    /// Reads a frame, and tells whether the input had any bytes left.
    fn advance(&mut self) -> Result<bool, StreamError> {
        self.offset += self.frame.len() as u64;
        self.frame.clear();
        let has_header = self.fill(FRAME_HEADER as u64)?;
        if !self.frame.iter().zip(MAGIC).all(|(byte, wanted)| byte == wanted) {
            return Err(if self.offset == 0 {
                StreamError::Foreign
            } else {
                StreamError::Altered(self.offset)
            });
        }
        let len = if has_header { wire::claimed_len(&self.frame, MAGIC) } else { None };
        if len > Some(MAX_FRAME) {
            return Err(StreamError::Altered(self.offset));
        }
        if !len.map_or(Ok(false), |len| self.fill(len - FRAME_HEADER as u64))? {
            return if self.frame.is_empty() { Ok(false) } else { Err(StreamError::CutOff(self.end())) };
        }
        wire::unframe(&self.frame, MAGIC, self.salt).ok_or(StreamError::Altered(self.offset))?;
        self.salt = wire::stored_checksum(&self.frame);
        Ok(true)
    }

    /// That of the next stream, or `None` at the end of the input.
    pub fn header(&mut self) -> Result<Option<(Header, Coverage)>, StreamError> {
        self.salt = 0;
        if !self.advance()? {
            return Ok(None);
        }
        let mut payload = &self.frame[FRAME_HEADER..];
        let malformed = |_| StreamError::Malformed(self.offset, "its header cannot be read");
        match wire::decode(&mut payload).map_err(malformed)? {
            FIRST_VERSION => {
                let header = wire::decode(&mut payload).map_err(malformed)?;
                let coverage = Coverage::plain(&header);
                Ok(Some((header, coverage)))
            }
            WITH_DATASETS => wire::decode(&mut payload).map(Some).map_err(malformed),
            WITH_GAPS => {
                let (header, coverage, gaps) = wire::decode(&mut payload).map_err(malformed)?;
                Ok(Some((header, Coverage { gaps, ..coverage })))
            }
            other => Err(StreamError::Newer(other)),
        }
    }

    /// With its bytes.
    pub fn record(&mut self) -> Result<(Record, &[u8]), StreamError> {
        if !self.advance()? {
            return Err(StreamError::CutOff(self.offset));
        }
        let mut payload = &self.frame[FRAME_HEADER..];
        let most = |record: &Record| if matches!(record, Record::Data { .. }) { MAX_DATA } else { 0 };
        match wire::decode(&mut payload) {
            Ok(record) if payload.len() as u64 <= most(&record) => Ok((record, payload)),
            _ => Err(StreamError::Malformed(self.offset, "a record cannot be read")),
        }
    }
}

/// One stream with `change` made to the payloads of its frames, and its checksums made right again.
#[cfg(any(test, feature = "fuzz"))]
pub fn reseal(stream: &[u8], change: impl FnOnce(&mut Vec<Vec<u8>>)) -> Vec<u8> {
    let mut reader = StreamReader::new(stream);
    let mut payloads = Vec::new();
    while let Ok(true) = reader.advance() {
        payloads.push(reader.frame[FRAME_HEADER..].to_vec());
    }
    change(&mut payloads);
    let mut writer = StreamWriter::default();
    payloads.iter().for_each(|payload| writer.put(&(), payload));
    writer.bytes
}
