//! Reading a file: from its buffers, from segments still in memory, and from shards.

pub mod alarms;
pub mod cache;
pub mod damage;
pub mod frozen;
pub mod readahead;
pub mod readers;
pub mod suspects;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use crate::base::buffer::Buffer;
use crate::meta::snapshots::{Moment, View};
use crate::meta::{Ino, Piece, RangeMap};
use crate::pool::Pool;
use crate::segment::{self, Findings, Segment, SegmentId, Urgency, Verified};
use crate::store::copies::Needs;
use crate::store::files::Files;
use crate::store::read::damage::Damage;
use crate::store::read::readahead::Readahead;
use crate::store::state::State;
use crate::store::write::sizes::share_of;
use crate::store::{Copies, Result, StoreError};

/// A read starts over if the segment under it was moved or compacted, this many times at most.
const ATTEMPTS: usize = 16;

#[derive(Clone)]
pub enum Part {
    Memory(Bytes),
    Stored(Arc<Segment>, Range<usize>),
}

impl Piece for Part {
    fn size(&self) -> u64 {
        match self {
            Part::Memory(bytes) => bytes.len() as u64,
            Part::Stored(_, range) => range.len() as u64,
        }
    }

    fn part(&self, range: Range<u64>) -> Part {
        let start = range.start as usize;
        let end = range.end as usize;
        match self {
            Part::Memory(bytes) => Part::Memory(bytes.slice(start..end)),
            Part::Stored(segment, whole) => {
                Part::Stored(segment.clone(), whole.start + start..whole.start + end)
            }
        }
    }
}

/// A range of a segment that is read at once, and the parts of it that are wanted, each with its offset in the file.
struct Stretch<'a> {
    segment: &'a Arc<Segment>,
    range: Range<usize>,
    parts: Vec<(u64, Range<usize>)>,
}

impl Stretch<'_> {
    /// Parts go together if no whole block lies between them, so no block is read twice and none in vain.
    fn cover<'a>(mut parts: Vec<(u64, &'a Arc<Segment>, &Range<usize>)>) -> Vec<Stretch<'a>> {
        parts.sort_by_key(|(_, segment, range)| (segment.id, range.start));
        let mut stretches: Vec<Stretch> = Vec::new();
        for (offset, segment, range) in parts {
            match stretches.last_mut() {
                Some(last)
                    if last.segment.id == segment.id
                        && segment.grain_around(range.start).start
                            <= segment.grain_around(last.range.end - 1).end =>
                {
                    last.range.end = last.range.end.max(range.end);
                    last.parts.push((offset, range.clone()));
                }
                _ => stretches.push(Stretch {
                    segment,
                    range: range.clone(),
                    parts: vec![(offset, range.clone())],
                }),
            }
        }
        stretches
    }
}

/// Where `view` has the bytes of `range` of a file, with each segment's record as `record` gives it.
pub fn stored_parts(
    view: View,
    ino: Ino,
    range: Range<u64>,
    record: impl Fn(SegmentId) -> Option<Arc<Segment>>,
) -> Result<RangeMap<Part>> {
    let mut parts = RangeMap::Empty;
    let mut add = |offset: u64, part: Part| parts.insert(offset, part, &mut |_, _, _| {});
    view.file_size(ino).ok_or(StoreError::NoSuchFile)?;
    for (offset, extent) in view.extents(ino, range) {
        match view.tree.segments.staged_content(extent.segment) {
            Some(content) => {
                content
                    .slices(extent.range())
                    .for_each(|(at, bytes)| add(offset + at as u64, Part::Memory(bytes)));
            }
            None => add(
                offset,
                Part::Stored(record(extent.segment).ok_or(StoreError::Unreadable)?, extent.range()),
            ),
        }
    }
    Ok(parts)
}

pub struct Reader {
    pool: Arc<Pool>,
    state: Arc<State>,
    damage: Arc<Damage>,
    copies: Arc<Copies>,
    pub(super) readahead: Readahead,
    pub(super) reads: AtomicU64,
}

impl Reader {
    pub(super) fn new(state: &Arc<State>, damage: &Arc<Damage>, copies: &Arc<Copies>) -> Arc<Reader> {
        let readahead = Readahead::new(&state.pool.env, share_of(state.memory));
        Arc::new(Reader {
            pool: state.pool.clone(),
            state: state.clone(),
            damage: damage.clone(),
            copies: copies.clone(),
            readahead,
            reads: 0.into(),
        })
    }
    /// Up to `len` bytes from `offset`: all of them verified, or an error.
    pub fn read(
        self: &Arc<Self>,
        moment: Moment,
        ino: Ino,
        offset: u64,
        len: usize,
        urgency: Urgency,
    ) -> Result<Bytes> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        let needs = match urgency {
            Urgency::Background => Needs::MainDisks,
            _ => self.copies.note_read(moment, ino, offset..offset.saturating_add(len as u64)),
        };
        self.read_ahead(moment, ino, offset, len, needs);
        self.read_located(|| locate(&self.state.read(), moment, ino, offset, len), urgency)
    }

    /// Reads the range that `locate` gives, and asks it again if a segment changes under the read.
    pub(in crate::store) fn read_located(
        self: &Arc<Self>,
        locate: impl Fn() -> Result<(Range<u64>, RangeMap<Part>)>,
        urgency: Urgency,
    ) -> Result<Bytes> {
        let mut failed: Option<Arc<Segment>> = None;
        for _ in 0..ATTEMPTS {
            let (range, parts) = locate()?;
            let is_unchanged = |(_, part): (u64, &Part)| matches!((part, &failed), (Part::Stored(now, _), Some(failed)) if Arc::ptr_eq(now, failed));
            if parts.iter().any(is_unchanged) {
                break;
            }
            match self.join(range, &parts, urgency) {
                Ok(bytes) => return Ok(bytes),
                Err(segment) => failed = Some(segment),
            }
        }
        Err(StoreError::Unreadable)
    }

    /// Puts `parts` together, or gives the segment that could not be read.
    fn join(
        self: &Arc<Self>,
        range: Range<u64>,
        parts: &RangeMap<Part>,
        urgency: Urgency,
    ) -> std::result::Result<Bytes, Arc<Segment>> {
        let len = (range.end - range.start) as usize;
        match parts {
            RangeMap::One(_, Part::Memory(bytes)) if bytes.len() == len => return Ok(bytes.clone()),
            RangeMap::One(_, Part::Stored(segment, whole))
                if whole.len() == len && self.readahead.get(segment.id, whole.clone()).is_none() =>
            {
                let verified =
                    self.read_segment(segment, whole.clone(), urgency).ok_or_else(|| segment.clone())?;
                return Ok(verified.bytes(whole.clone()));
            }
            _ => {}
        }
        let mut joined = Buffer::new(len);
        if parts.bytes() < len as u64 {
            joined.fill(0);
        }
        let mut uncached = Vec::new();
        for (offset, part) in parts.iter() {
            let room = &mut joined[(offset - range.start) as usize..][..part.size() as usize];
            match part {
                Part::Memory(bytes) => room.copy_from_slice(bytes),
                Part::Stored(segment, range) => match self.copy_cached(segment, range, room) {
                    Some(()) => {}
                    None => uncached.push((offset, segment, range)),
                },
            }
        }
        let stretches = Stretch::cover(uncached);
        // Scattered extents are read side by side.
        let start = |stretch: &Stretch| {
            (stretches.len() > 2).then(|| {
                let (reader, segment, range) = (self.clone(), stretch.segment.clone(), stretch.range.clone());
                self.readahead.scatter.call(move || reader.read_segment(&segment, range, Urgency::Foreground))
            })
        };
        for (stretch, started) in stretches.iter().zip(stretches.iter().map(start).collect::<Vec<_>>()) {
            let verified = started
                .and_then(|answer| answer.take())
                .unwrap_or_else(|| self.read_segment(stretch.segment, stretch.range.clone(), urgency))
                .ok_or_else(|| stretch.segment.clone())?;
            for (offset, part) in &stretch.parts {
                verified.copy_to(part.start, &mut joined[(offset - range.start) as usize..][..part.len()]);
            }
        }
        Ok(joined.freeze())
    }

    /// Fills `room` with `range` of a segment, if that has been read ahead.
    fn copy_cached(&self, segment: &Segment, range: &Range<usize>, room: &mut [u8]) -> Option<()> {
        for (piece, fetched) in self.readahead.get(segment.id, range.clone())? {
            fetched.get()?.copy_to(piece.start, &mut room[piece.start - range.start..][..piece.len()]);
        }
        Some(())
    }

    /// Reads from a copy or from shards, and reports what is found wrong on the way.
    pub(in crate::store) fn read_segment(
        &self,
        segment: &Segment,
        range: Range<usize>,
        urgency: Urgency,
    ) -> Option<Verified> {
        if urgency != Urgency::Background
            && let Some(verified) = self.copies.read(segment, range.clone(), urgency)
        {
            return Some(verified);
        }
        self.state.note_use_of(segment);
        let mut findings = Findings::default();
        let result = segment::read(&self.pool, segment, range.clone(), urgency, &mut findings);
        self.damage.report_read(segment, &range, result.as_ref().err().map_or(&[], Vec::as_slice), &findings);
        result.ok()
    }
}

/// Where up to `len` bytes of a file are now. What is left out of their range reads as zeros.
fn locate(
    files: &Files,
    moment: Moment,
    ino: Ino,
    offset: u64,
    len: usize,
) -> Result<(Range<u64>, RangeMap<Part>)> {
    let view = files.view(moment)?;
    let is_present = view.snapshot.is_none();
    let size =
        if is_present { files.size(ino)? } else { view.file_size(ino).ok_or(StoreError::NoSuchFile)? };
    let range = offset..size.min(offset.saturating_add(len as u64)).max(offset);
    let mut parts = stored_parts(view, ino, range.clone(), |id| view.tree.segments.get(id).cloned())?;
    if is_present {
        for (offset, bytes) in files.unwritten(ino, range.clone()) {
            parts.insert(offset, Part::Memory(bytes), &mut |_, _, _| {});
        }
    }
    Ok((range, parts))
}
