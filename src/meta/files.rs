//! The files that hold the log: their names, and the frames inside them.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::base::buffer::Buffer;
use crate::base::wire::{self, Magic};
use crate::crypto::{Purpose, Salt, TAG};
use crate::disk::LOG_ALIGNMENT;
use crate::pool::{META_FOLDER, Pool, Position};

const RECORD_MAGIC: &Magic = b"regenfsJ";
const PART_MAGIC: &Magic = b"regenfsC";

/// The most of a journal file or checkpoint part that is read into memory, unless a record goes on past it.
pub const MAX_FILE: u64 = 256 << 20;
/// Bounds the checksumming that a journal file full of false headers can cause.
const MAX_BROKEN_RECORDS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileName {
    /// Named after its first new commit.
    Journal(Position),
    /// A numbered part of the tree as it stood after a commit.
    Checkpoint(Position, u32),
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            FileName::Journal(first) => write!(f, "{META_FOLDER}/journal-{first}"),
            FileName::Checkpoint(position, part) => write!(f, "{META_FOLDER}/checkpoint-{position}.{part}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordHeader {
    pub position: Position,
    pub previous: Position,
    /// An empty last record, written after everything before it was synced.
    pub closing: bool,
}

pub struct JournalContents {
    /// With the encoded ops of each.
    pub records: Vec<(RecordHeader, Bytes)>,
    /// Whether it has bytes that are neither a record nor zero.
    pub debris: bool,
}

impl FileName {
    pub fn parse(file: &str) -> Option<FileName> {
        let name = match file.strip_prefix("journal-") {
            Some(first) => FileName::Journal(Position::parse(first)?),
            None => {
                let (position, part) = file.strip_prefix("checkpoint-")?.split_once('.')?;
                FileName::Checkpoint(Position::parse(position)?, part.parse().ok()?)
            }
        };
        if name.to_string() == format!("{META_FOLDER}/{file}") { Some(name) } else { None }
    }

    /// A record for `offset` of this journal file, padded with zeros.
    pub fn frame_record(self, pool: &Pool, offset: u64, header: RecordHeader, ops: &[u8]) -> Bytes {
        let mut head = Vec::new();
        wire::encode(&mut head, &header);
        let sealed = seal(&self.to_string(), pool, offset, &[], &[&head, ops]);
        let parts = sealed.as_ref().map_or([&head, ops], |sealed| [sealed, &[]]);
        let len = wire::framed_len(&parts);
        let mut record = Buffer::new(len.next_multiple_of(LOG_ALIGNMENT));
        wire::frame_into(&mut record, RECORD_MAGIC, salt(&self.to_string(), pool, offset), &parts);
        record[len..].fill(0);
        record.freeze()
    }

    /// Every whole record in this journal file, also those after a damaged one.
    pub fn parse_journal(self, pool: &Pool, file: &Bytes) -> JournalContents {
        let mut contents = JournalContents { records: Vec::new(), debris: false };
        let (mut offset, mut broken) = (0, 0);
        while offset < file.len() && broken < MAX_BROKEN_RECORDS {
            let rest = &file[offset..];
            let marked = rest.starts_with(RECORD_MAGIC);
            let mut used = 0;
            let stored = marked
                .then(|| wire::unframe(rest, RECORD_MAGIC, salt(&self.to_string(), pool, offset as u64)))
                .flatten();
            if let Some(stored) = stored
                && let Some(text) = open(&self.to_string(), pool, offset as u64, &[], file.slice_ref(stored))
            {
                let mut payload = &text[..];
                if let Ok(header) = wire::decode(&mut payload) {
                    contents.records.push((header, text.slice_ref(payload)));
                    used = wire::FRAME_HEADER + stored.len();
                }
            }
            broken += usize::from(marked && used == 0);
            let step = used.max(1).next_multiple_of(LOG_ALIGNMENT).min(rest.len());
            contents.debris |= rest[used..step].iter().fold(0, |all, byte| all | byte) != 0;
            offset += step;
        }
        contents
    }

    /// Where the record ends that follows the whole ones at the start of this journal file.
    pub fn end_of_next_record(self, pool: &Pool, file: &[u8]) -> Option<u64> {
        let mut offset = 0;
        while let Some(payload) =
            wire::unframe(file.get(offset..)?, RECORD_MAGIC, salt(&self.to_string(), pool, offset as u64))
        {
            offset += (wire::FRAME_HEADER + payload.len()).next_multiple_of(LOG_ALIGNMENT);
        }
        let len = wire::claimed_len(&file[offset..], RECORD_MAGIC)?;
        Some(offset as u64 + len.next_multiple_of(LOG_ALIGNMENT as u64))
    }

    pub fn frame_part(self, pool: &Pool, last: bool, ops: &[u8]) -> Bytes {
        frame_file(&self.to_string(), pool, last, ops)
    }

    /// Whether the `start` of a checkpoint part says that it is not the last. That is not verified.
    pub fn part_says_more_follow(start: &[u8]) -> bool {
        start.starts_with(PART_MAGIC) && start.get(wire::FRAME_HEADER) == Some(&0)
    }

    /// Whether this checkpoint part is the last, and its encoded ops.
    pub fn parse_part(self, pool: &Pool, file: &Bytes) -> Option<(bool, Bytes)> {
        parse_file(&self.to_string(), pool, file)
    }
}

fn salt(name: &str, pool: &Pool, offset: u64) -> u32 {
    wire::checksum(&[&pool.id.0[..], name.as_bytes(), &offset.to_le_bytes()].concat())
}

/// What an encrypted pool stores for `parts` at `offset`: a salt, the parts, and a tag that also vouches for `clear`.
fn seal(name: &str, pool: &Pool, offset: u64, clear: &[u8], parts: &[&[u8]]) -> Option<Vec<u8>> {
    let key = pool.key.as_ref()?;
    let salt = Salt::fresh();
    let mut sealed = [&[&salt.0[..]], parts, &[&[0; TAG]]].concat().concat();
    key.sealer(&salt, Purpose::Log(name, offset)).seal(0, clear, &mut sealed[salt.0.len()..]);
    Some(sealed)
}

/// The reverse. With a key, what is not encrypted is not believed.
fn open(name: &str, pool: &Pool, offset: u64, clear: &[u8], stored: Bytes) -> Option<Bytes> {
    let Some(key) = &pool.key else { return Some(stored) };
    let (salt, sealed) = stored.split_first_chunk()?;
    let len = sealed.len().checked_sub(TAG)?;
    let mut text = sealed.to_vec();
    let is_authentic = key.sealer(&Salt(*salt), Purpose::Log(name, offset)).open(0, clear, &mut text);
    is_authentic.then(|| Bytes::from(text).slice(..len))
}

/// The form of a checkpoint's part, which the record for admins has too.
pub fn frame_file(name: &str, pool: &Pool, last: bool, ops: &[u8]) -> Bytes {
    let last = [u8::from(last)];
    let sealed = seal(name, pool, 0, &last, &[ops]);
    let parts = [&last[..], sealed.as_deref().unwrap_or(ops)];
    let mut part = Buffer::new(wire::framed_len(&parts));
    wire::frame_into(&mut part, PART_MAGIC, salt(name, pool, 0), &parts);
    part.freeze()
}

pub fn parse_file(name: &str, pool: &Pool, file: &Bytes) -> Option<(bool, Bytes)> {
    let (last, ops) = wire::unframe(file, PART_MAGIC, salt(name, pool, 0))?.split_first()?;
    Some((*last != 0, open(name, pool, 0, &[*last], file.slice_ref(ops))?))
}
