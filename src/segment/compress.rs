//! Compressing a segment's data in frames, and reading it back.
//!
//! A frame holds bytes of one file only, so that nobody learns of another's file from how well their own shrinks.
//! The format fixes what a frame decodes to, and not what the encoder makes.

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

use super::form::{Form, Frame, Lengths, MAX_FRAME};
use super::{BLOCK, Content, Verified};
use crate::base::buffer::Buffer;

const DEFAULT_LEVEL: u8 = 3;
const MAX_LEVEL: u8 = 19;
/// For a compressor that is late.
const QUICK_LEVEL: u8 = 1;
/// Less could not save what its entry in the table takes.
const MIN_FRAME: usize = 128;
/// After a frame that did not shrink, this much of the middle of the next is tried first.
const SAMPLE: usize = 2048;

/// The setting. It is part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compression {
    #[default]
    Off,
    /// With its level, if one was named.
    Zstd(Option<u8>),
}

impl Compression {
    /// 0 if it is off.
    pub fn level(self) -> u8 {
        match self {
            Compression::Off => 0,
            Compression::Zstd(level) => level.unwrap_or(DEFAULT_LEVEL).clamp(1, MAX_LEVEL),
        }
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(typed: &str) -> Result<Compression, String> {
        let typed = typed.trim().to_ascii_lowercase();
        let level = |rest: &str| {
            rest.strip_prefix([':', '-'])?.trim().parse().ok().filter(|level| (1..=MAX_LEVEL).contains(level))
        };
        match typed.strip_prefix("zstd").map(str::trim_start) {
            None if typed == "off" || typed == "none" => Ok(Compression::Off),
            Some("") => Ok(Compression::Zstd(None)),
            Some(rest) if let Some(level) = level(rest) => Ok(Compression::Zstd(Some(level))),
            _ => Err(format!("compression is off, zstd, or zstd:LEVEL with a level from 1 to {MAX_LEVEL}")),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Compression::Off => write!(f, "off"),
            Compression::Zstd(None) => write!(f, "zstd"),
            Compression::Zstd(Some(level)) => write!(f, "zstd:{level}"),
        }
    }
}

/// A range of a segment's data that belongs to one file.
#[derive(Clone, Debug)]
pub struct Span {
    pub range: Range<usize>,
    /// That of its start in the file. Frames end at multiples of their size there, so no page lies in two.
    pub offset: u64,
    /// 0 if the file is not to be compressed. None gets more than that of the whole segment.
    pub level: u8,
}

impl Span {
    fn frames(&self) -> impl Iterator<Item = Range<usize>> {
        let first_end = self.range.start + MAX_FRAME - (self.offset % MAX_FRAME as u64) as usize;
        let starts = [self.range.start].into_iter().chain((first_end..self.range.end).step_by(MAX_FRAME));
        starts.zip((first_end..).step_by(MAX_FRAME)).map(|(start, end)| start..end.min(self.range.end))
    }
}

/// What the compressor does from its next frame on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Haste {
    None,
    /// It goes on at the quickest level.
    Hurry,
    /// It ends the segment.
    Stop,
}

/// How one segment is compressed.
pub struct Effort<'a> {
    /// 0 for not at all.
    pub level: u8,
    /// The most packed bytes, and the most frames.
    pub room: usize,
    pub frames: usize,
    pub haste: &'a dyn Fn() -> Haste,
}

/// The beginning of some data, as one segment holds it.
pub struct Compressed {
    pub packed: Content,
    /// There are none if nothing shrinks by an eighth.
    pub frames: Vec<Lengths>,
    /// How much of the data that is.
    pub len: usize,
    /// That of the effort, or the quickest if it had to hurry.
    pub level: u8,
}

struct FramePacker<'a> {
    content: &'a Content,
    packed: Content,
    frames: Vec<Lengths>,
    /// How much data the frames have.
    done: usize,
}

impl FramePacker<'_> {
    fn push(&mut self, len: usize, packed_len: usize) {
        self.frames.push((len as u32, packed_len as u32));
        self.done += len;
    }

    /// Takes the data up to `end` as it is, without a copy.
    fn keep_raw(&mut self, end: usize) {
        if end > self.done {
            self.packed.append(self.content, self.done..end);
            self.push(end - self.done, end - self.done);
        }
    }

    /// How far into the data `room` packed bytes reach, if no more of it shrinks.
    fn reach(&self, room: usize) -> usize {
        self.done + room - self.packed.len() as usize
    }

    /// Ends the segment at `end`, or where its `room` does. The rest keeps its place in its blocks if it can.
    fn finish(mut self, end: usize, room: usize, level: u8) -> Compressed {
        if self.frames.iter().all(|&(len, packed)| packed == len || packed == 0) {
            let len = end.min(room);
            return Compressed { packed: self.content.part(0..len), frames: Vec::new(), len, level };
        }
        let reach = self.reach(room);
        self.keep_raw(if end <= reach { end } else { reach / BLOCK * BLOCK });
        Compressed { packed: self.packed, frames: self.frames, len: self.done, level }
    }
}

/// Compresses as much of `content` as fits into the room. How well data shrinks is never known beforehand,
/// so this is what keeps a segment within its size.
pub fn compress(content: &Content, spans: &[Span], effort: &Effort) -> Compressed {
    let Effort { mut level, room, frames: most, haste } = *effort;
    let mut packer = FramePacker { content, packed: Content::default(), frames: Vec::new(), done: 0 };
    let Some(mut compressor) = (level > 0).then(|| Compressor::new(level.into()).ok()).flatten() else {
        return packer.finish(content.len() as usize, room, level);
    };
    let (mut input, mut output) = (vec![0; MAX_FRAME], vec![0; MAX_FRAME]);
    let mut shrink = |compressor: &mut Compressor, range: Range<usize>| {
        content.copy_to(range.start, &mut input[..range.len()]);
        // The encoder fails as soon as it has used this much room.
        let room = &mut output[..range.len() - range.len().div_ceil(8)];
        let len = compressor.compress_to_buffer(&input[..range.len()], room).ok()?;
        Some(bytes::Bytes::copy_from_slice(&room[..len]))
    };
    let (mut last_end, mut level_in_use) = (0, level);
    for span in spans {
        // Nobody reads what lies between two spans.
        let padding = std::mem::replace(&mut last_end, span.range.end)..span.range.start;
        if (1..BLOCK).contains(&padding.len())
            && padding.start < packer.reach(room)
            && packer.frames.len() + 3 <= most
        {
            packer.keep_raw(padding.start);
            packer.push(padding.len(), 0);
        }
        let mut is_doubted = false;
        for frame in span.frames().filter(|frame| span.level > 0 && frame.len() >= MIN_FRAME) {
            let haste = haste();
            if frame.start >= packer.reach(room) || (haste == Haste::Stop && frame.start >= BLOCK) {
                return packer.finish(frame.start, room, level);
            }
            if haste == Haste::Hurry {
                level = QUICK_LEVEL;
            }
            if span.level.min(level) != level_in_use
                && compressor.set_compression_level(span.level.min(level).into()).is_ok()
            {
                level_in_use = span.level.min(level);
            }
            let middle = frame.start + frame.len() / 2;
            if packer.frames.len() + 3 > most
                || (is_doubted && shrink(&mut compressor, middle..frame.end.min(middle + SAMPLE)).is_none())
            {
                continue;
            }
            let shrunk = shrink(&mut compressor, frame.clone());
            is_doubted = shrunk.is_none();
            if let Some(bytes) = shrunk.filter(|bytes| frame.start + bytes.len() <= packer.reach(room)) {
                packer.keep_raw(frame.start);
                packer.packed.push(packer.packed.len(), bytes.clone());
                packer.push(frame.len(), bytes.len());
            }
        }
    }
    packer.finish(content.len() as usize, room, level)
}

thread_local!(static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default());

/// The packed bytes that `range` of the data takes.
pub fn packed_for(form: &Form, range: Range<usize>) -> Range<usize> {
    let frames = form.frames_for(range).map(|frame| frame.packed);
    frames.reduce(|first, last| first.start..last.end).unwrap_or(0..0)
}

/// Gives `range` of the data from those, of which some are `lost`, and the parts of it that cannot be had.
/// A frame can never fill more than its recorded length, and one that does not fill exactly that is lost.
pub fn inflate(
    form: &Form,
    range: Range<usize>,
    packed: &Verified,
    lost: &[Range<usize>],
) -> (Verified, Vec<Range<usize>>) {
    let frames: Vec<Frame> = form.frames_for(range.clone()).collect();
    let start = frames.first().map_or(0, |first| first.data.start);
    let mut data = Buffer::new(frames.last().map_or(0, |last| last.data.end) - start);
    let mut missing: Vec<Range<usize>> = lost.iter().map(|lost| form.data_of(lost.clone())).collect();
    for frame in frames {
        let room = &mut data[frame.data.start - start..frame.data.end - start];
        let is_lost =
            || lost.iter().any(|lost| lost.start < frame.packed.end && frame.packed.start < lost.end);
        if frame.is_raw() {
            packed.copy_to(frame.packed.start, room);
        } else if frame.packed.is_empty() || is_lost() {
            room.fill(0);
        } else {
            let bytes = packed.bytes(frame.packed.clone());
            let filled =
                DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress_to_buffer(&bytes, room));
            if filled.ok() != Some(room.len()) {
                room.fill(0);
                missing.push(frame.data);
            }
        }
    }
    let mut verified = Verified::new(1);
    verified.push(start, 1, data.freeze());
    let clipped = missing.into_iter().map(|part| part.start.max(range.start)..part.end.min(range.end));
    (verified, clipped.filter(|part| !part.is_empty()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn whole(content: &Content) -> Verified {
        let mut bytes = vec![0; content.len() as usize];
        content.copy_to(0, &mut bytes);
        let mut verified = Verified::new(1);
        verified.push(0, 1, bytes.into());
        verified
    }

    #[test]
    fn any_range_comes_back_and_lost_bytes_cost_only_their_frames() {
        for seed in 0..120 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut content, mut spans) = (Content::default(), Vec::new());
            for _ in 0..rng.usize(1..8) {
                let at = content.len() as usize + [0, rng.usize(..5000)][rng.usize(..2)];
                let (len, kinds) =
                    (rng.usize(1..[300, 400_000][seed as usize % 2]), [2, 255][rng.usize(..2)]);
                content.push(at as u32, std::iter::repeat_with(|| rng.u8(..=kinds)).take(len).collect());
                spans.push(Span { range: at..at + len, offset: rng.u64(..1 << 20), level: rng.u8(..5) });
            }
            let most = [4, 1000][rng.usize(..2)];
            let room = [usize::MAX / 2, rng.usize(1..20) * BLOCK][rng.usize(..2)];
            let haste = [Haste::None, Haste::None, Haste::Hurry, Haste::Stop][rng.usize(..4)];
            let Compressed { packed, frames, len, level } =
                compress(&content, &spans, &Effort { level: 2, room, frames: most, haste: &|| haste });
            assert!(packed.len() as usize <= room && len > 0 && (level == 2 || haste == Haste::Hurry));
            assert!(
                haste == Haste::Stop || len == content.len() as usize || packed.len() as usize + BLOCK > room
            );
            let content = content.part(0..len);
            let form = Form::try_from((1, None, frames)).unwrap();
            let Some(lengths) = form.lengths() else { continue };
            assert!(lengths == (content.len(), packed.len()) && form.frame_count() <= most);
            for frame in
                form.frames_for(0..usize::MAX).filter(|frame| !frame.is_raw() && !frame.packed.is_empty())
            {
                let span = spans.iter().find(|span| span.range.contains(&frame.data.start)).unwrap();
                let page = |at: usize| (span.offset as usize + at - span.range.start) / MAX_FRAME;
                assert!(
                    span.level > 0
                        && frame.data.end <= span.range.end
                        && page(frame.data.start) == page(frame.data.end - 1)
                );
                assert!(frame.packed.len() * 8 <= frame.data.len() * 7);
            }
            for _ in 0..20 {
                let start = rng.usize(..content.len() as usize);
                let range = start..rng.usize(start + 1..=content.len() as usize);
                let at = rng.usize(..packed.len() as usize);
                let lost = Vec::from_iter(rng.bool().then_some(at..at + 1));
                let (data, missing) = inflate(&form, range.clone(), &whole(&packed), &lost);
                assert!(missing.len() <= lost.len() && missing.iter().all(|part| part.len() <= MAX_FRAME));
                let hole = missing.first().cloned().unwrap_or(range.end..range.end);
                for part in
                    [range.start..hole.start, hole.end..range.end].into_iter().filter(|part| !part.is_empty())
                {
                    assert!(data.bytes(part.clone()) == whole(&content).bytes(part), "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn a_frame_that_inflates_to_another_length_is_lost_and_its_neighbours_are_not() {
        let frame = |len: usize| zstd::bulk::compress(&vec![7; len], 1).unwrap();
        for wrong in [frame(4999), frame(5001), frame(1 << 26), vec![1; 20]] {
            let mut packed = Content::default();
            let parts = [frame(5000), wrong, frame(5000)];
            parts.iter().for_each(|part| packed.push(packed.len(), part.clone().into()));
            let form =
                Form::try_from((1, None, parts.iter().map(|part| (5000, part.len() as u32)).collect()))
                    .unwrap();
            let (data, lost) = inflate(&form, 0..15_000, &whole(&packed), &[]);
            assert_eq!((lost.len(), &lost[0]), (1, &(5000..10_000)));
            assert!([0..5000, 10_000..15_000].into_iter().all(|range| data.bytes(range) == [7; 5000][..]));
        }
    }

    #[test]
    fn the_setting_is_read_as_people_type_it() {
        for (typed, shown) in [
            ("off", "off"),
            (" None", "off"),
            ("ZSTD", "zstd"),
            ("zstd: 19\r\n", "zstd:19"),
            ("zstd-1", "zstd:1"),
        ] {
            assert_eq!(typed.parse::<Compression>().unwrap().to_string(), shown);
        }
        assert!(
            ["", "on", "lz4", "zstd:", "zstd:0", "zstd:20", "zstd3"]
                .iter()
                .all(|typed| typed.parse::<Compression>().is_err())
        );
    }
}
