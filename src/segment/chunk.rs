//! A chunk: a run of a segment's coded bytes, copied to a fast disk for reading.
//!
//! It is blocks that are each followed by a checksum, as in a shard. So it is as compressed and encrypted as the segment.

use std::fmt;
use std::ops::Range;

use super::compress::packed_for;
use super::layout::{CHECKSUM, Stamp};
use super::read::{DIRECT_FROM, decode, salvage_coded};
use super::{BLOCK, Findings, PATIENCE, Segment, SegmentId, Urgency, Verified};
use crate::base::buffer::Buffer;
use crate::disk::{Access, Disk};
use crate::pool::{CACHE_FOLDER, DiskId, Lane, Pool};

/// The number in a chunk's checksums, which no shard has.
const AS_SHARD: usize = 255;
const STRIDE: usize = BLOCK + CHECKSUM;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chunk {
    pub segment: SegmentId,
    pub number: u32,
}

impl Chunk {
    /// Parses a name inside a folder of chunks.
    pub fn parse(folder: &str, file: &str) -> Option<Chunk> {
        let (segment, number) = file.split_once('.')?;
        let chunk = Chunk {
            segment: SegmentId(u64::from_str_radix(segment, 16).ok()?),
            number: number.parse().ok()?,
        };
        (chunk.to_string() == format!("{folder}/{file}")).then_some(chunk)
    }

    /// The chunks that hold `blocks` of a segment, each with its part of them.
    pub fn covering(
        pool: &Pool,
        segment: SegmentId,
        blocks: Range<usize>,
    ) -> impl Iterator<Item = (Chunk, Range<usize>)> + use<> {
        let each = pool.env.limits.chunk_blocks;
        let numbers = if blocks.is_empty() { 0..0 } else { blocks.start / each..blocks.end.div_ceil(each) };
        numbers.map(move |number| {
            (
                Chunk { segment, number: number as u32 },
                blocks.start.max(number * each)..blocks.end.min((number + 1) * each),
            )
        })
    }

    /// There are none if it lies past the end of `segment`.
    pub fn blocks(self, pool: &Pool, segment: &Segment) -> Range<usize> {
        let (each, all) = (pool.env.limits.chunk_blocks, (segment.coded_len as usize).div_ceil(BLOCK));
        let start = (self.number as usize).saturating_mul(each).min(all);
        start..(start + each).min(all)
    }

    pub fn file_len(self, pool: &Pool, segment: &Segment) -> usize {
        self.blocks(pool, segment).len() * STRIDE
    }
}

impl fmt::Display for Chunk {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{CACHE_FOLDER}/{:02x}/{:016x}.{}", self.segment.0 as u8, self.segment.0, self.number)
    }
}

impl Segment {
    /// The blocks of coded bytes that a read of `range` of the data needs.
    pub fn blocks_for(&self, range: Range<usize>) -> Range<usize> {
        let packed = self.frames().map_or(range.clone(), |form| packed_for(form, range));
        let coded_at = |at: usize| self.form.as_ref().map_or(at, |form| form.coded_at(at));
        if packed.is_empty() {
            0..0
        } else {
            coded_at(packed.start) / BLOCK..coded_at(packed.end - 1) / BLOCK + 1
        }
    }
}

/// The files of `chunks`, which follow each other, from the shards. One with a byte that cannot be had is left out.
pub fn make(
    pool: &Pool,
    segment: &Segment,
    chunks: &[Chunk],
    findings: &mut Findings,
) -> Vec<(Chunk, Buffer)> {
    let coded = |chunk: &Chunk| {
        let blocks = chunk.blocks(pool, segment);
        blocks.start * BLOCK..(blocks.end * BLOCK).min(segment.coded_len as usize)
    };
    let (Some(first), Some(last)) = (chunks.first(), chunks.last()) else { return Vec::new() };
    let (bytes, lost) =
        salvage_coded(pool, segment, coded(first).start..coded(last).end, Urgency::Background, findings);
    let stamp = Stamp::new(pool.id, segment, AS_SHARD);
    let is_whole = |chunk: &&Chunk| {
        !lost.iter().any(|lost| lost.start < coded(chunk).end && coded(chunk).start < lost.end)
    };
    let file = |&chunk: &Chunk| {
        let mut file = Buffer::new(chunk.file_len(pool, segment));
        for (block, framed) in chunk.blocks(pool, segment).zip(file.chunks_mut(STRIDE)) {
            let (data, padding) = framed.split_at_mut(segment.unit_len(block));
            bytes.copy_to(block * BLOCK, data);
            padding.fill(0);
            stamp.apply(block, framed);
        }
        (chunk, file)
    };
    chunks.iter().filter(is_whole).map(file).collect()
}

/// Why chunks gave nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    Slow,
    Bad,
}

/// Bytes `range` of the segment's data from its chunks, which are on the `disks` that go with them in order.
pub fn read(
    pool: &Pool,
    segment: &Segment,
    range: Range<usize>,
    disks: &[DiskId],
    urgency: Urgency,
) -> Result<Verified, Miss> {
    let coded = read_blocks(pool, segment, segment.blocks_for(range.clone()), disks, urgency)?;
    let mut findings = Findings::default();
    let (bytes, lost) = decode(pool, segment, range, &mut findings, |_, _| (coded, Vec::new()));
    // The shards are asked about a unit that fails its tag.
    if lost.is_empty() && findings.traffic.requests == 0 { Ok(bytes) } else { Err(Miss::Bad) }
}

fn read_blocks(
    pool: &Pool,
    segment: &Segment,
    blocks: Range<usize>,
    disks: &[DiskId],
    urgency: Urgency,
) -> Result<Verified, Miss> {
    let access = if blocks.len() * BLOCK >= DIRECT_FROM { Access::Direct } else { Access::Cached };
    let request = |chunk: Chunk, part: &Range<usize>| {
        let start = (part.start - chunk.blocks(pool, segment).start) * STRIDE;
        let range = start as u64..(start + part.len() * STRIDE) as u64;
        move |disk: &dyn Disk| disk.read(&chunk.to_string(), range, access)
    };
    let parts: Vec<_> = Chunk::covering(pool, segment.id, blocks).zip(disks).collect();
    let answers = match &parts[..] {
        [((chunk, part), disk)] if urgency == Urgency::Watched => {
            vec![Some(pool.drive(**disk).run(Lane::Read, request(*chunk, part)))]
        }
        _ => {
            let started: Vec<_> = parts
                .iter()
                .map(|((chunk, part), disk)| pool.drive(**disk).submit(Lane::Read, request(*chunk, part)))
                .collect();
            started.iter().map(|pending| pending.wait_for(PATIENCE)).collect()
        }
    };
    let (stamp, mut verified) = (Stamp::new(pool.id, segment, AS_SHARD), Verified::new(BLOCK));
    for (((_, part), _), answer) in parts.into_iter().zip(answers) {
        let framed = answer.ok_or(Miss::Slow)?.map_err(|_| Miss::Bad)?;
        let is_sound = |(block, framed): (usize, &[u8])| stamp.verify(block, framed);
        if framed.len() != part.len() * STRIDE || !part.clone().zip(framed.chunks(STRIDE)).all(is_sound) {
            return Err(Miss::Bad);
        }
        verified.push(part.start, STRIDE, framed);
    }
    Ok(verified)
}
