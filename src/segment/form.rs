//! How a segment's data becomes the bytes that are coded. There are three lengths:
//!
//! | | Is | And is addressed by |
//! | --- | --- | --- |
//! | Data | The bytes of files | Extents |
//! | Packed | Those, with some frames compressed | The table of frames |
//! | Coded | Those, encrypted in units that each end in a tag | Planes and blocks |
//!
//! A segment without a form has all three alike.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BLOCK, MAX_SEGMENT};
use crate::base::wire::Malformed;
use crate::crypto::{Salt, TAG};
use crate::pool::Pool;

/// The most data in a compressed frame.
pub const MAX_FRAME: usize = 128 << 10;
/// The packed bytes in a unit. With its tag it fills one block, so a bad block costs one unit.
pub const UNIT: usize = BLOCK - TAG;

/// The lengths of a frame's data and of its packed bytes. If those are equal it is raw, and if there are none it is zeros.
pub type Lengths = (u32, u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub data: Range<usize>,
    pub packed: Range<usize>,
}

impl Frame {
    pub fn is_raw(&self) -> bool {
        self.data.len() == self.packed.len()
    }
}

type StoredForm = (u8, Option<Salt>, Vec<Lengths>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "StoredForm", into = "StoredForm")]
pub struct Form {
    /// That at which compression was tried, or 0.
    pub level: u8,
    /// That of its key, if it is encrypted.
    pub salt: Option<Salt>,
    /// Where each frame's data and packed bytes end. There are none if nothing is compressed.
    ends: Box<[(u32, u32)]>,
}

impl TryFrom<StoredForm> for Form {
    type Error = &'static str;

    fn try_from((level, salt, frames): StoredForm) -> Result<Form, &'static str> {
        let mut end = (0u32, 0u32);
        let next = |(len, packed): Lengths| {
            let fits = len > 0 && packed <= len && (packed == len || len as usize <= MAX_FRAME);
            end =
                (end.0.checked_add(len).filter(|&end| fits && end as usize <= MAX_SEGMENT)?, end.1 + packed);
            Some(end)
        };
        Ok(Form {
            level,
            salt,
            ends: frames.into_iter().map(next).collect::<Option<_>>().ok_or("a frame is too long")?,
        })
    }
}

impl From<Form> for StoredForm {
    fn from(form: Form) -> StoredForm {
        let lengths = form.frames_from(0).map(|frame| (frame.data.len() as u32, frame.packed.len() as u32));
        (form.level, form.salt, lengths.collect())
    }
}

impl Form {
    /// That of a new segment, which gets a key of its own if the pool has one.
    pub fn new(pool: &Pool, level: u8, frames: Vec<Lengths>) -> Result<Option<Arc<Form>>, Malformed> {
        let salt = pool.key.as_ref().map(|_| Salt::fresh());
        if level == 0 && salt.is_none() {
            return Ok(None);
        }
        let form = Form::try_from((level, salt, frames)).map_err(|why| Malformed(why.to_owned()))?;
        Ok(Some(Arc::new(form)))
    }

    pub fn frame_count(&self) -> usize {
        self.ends.len()
    }

    /// The lengths of all data and all packed bytes, if it has frames.
    pub fn lengths(&self) -> Option<Lengths> {
        self.ends.last().copied()
    }

    fn frame(&self, index: usize) -> Option<Frame> {
        let (data, packed) = *self.ends.get(index)?;
        let start = index.checked_sub(1).map_or((0, 0), |before| self.ends[before]);
        Some(Frame { data: start.0 as usize..data as usize, packed: start.1 as usize..packed as usize })
    }

    fn frames_from(&self, at: usize) -> impl Iterator<Item = Frame> {
        (self.ends.partition_point(|end| end.0 as usize <= at)..).map_while(|index| self.frame(index))
    }

    /// The frames that hold `range` of the data. A raw one is cut to the range.
    pub fn frames_for(&self, range: Range<usize>) -> impl Iterator<Item = Frame> {
        self.frames_from(range.start).take_while(move |frame| frame.data.start < range.end).map(
            move |frame| {
                if !frame.is_raw() {
                    return frame;
                }
                let data = frame.data.start.max(range.start)..frame.data.end.min(range.end);
                let start = frame.packed.start + (data.start - frame.data.start);
                Frame { packed: start..start + data.len(), data }
            },
        )
    }

    /// The share of the packed bytes that the data before `at` takes.
    pub fn packed_before(&self, at: usize) -> usize {
        match self.frames_from(at).next() {
            Some(Frame { data, packed }) => {
                packed.start + ((at - data.start) as u64 * packed.len() as u64 / data.len() as u64) as usize
            }
            None => self.lengths().map_or(at, |lengths| lengths.1 as usize),
        }
    }

    /// The data that depends on any of `packed`.
    pub fn data_of(&self, packed: Range<usize>) -> Range<usize> {
        let Some((len, _)) = self.lengths() else { return packed };
        let holder = |at: usize| self.frame(self.ends.partition_point(|end| end.1 as usize <= at));
        let start = holder(packed.start).map_or(len as usize, |frame| {
            frame.data.start + if frame.is_raw() { packed.start - frame.packed.start } else { 0 }
        });
        let end = holder(packed.end.saturating_sub(1)).map_or(len as usize, |frame| {
            frame.data.end - if frame.is_raw() { frame.packed.end - packed.end } else { 0 }
        });
        start..end
    }

    pub fn coded_len(&self, packed_len: usize) -> usize {
        packed_len + if self.salt.is_some() { TAG * packed_len.div_ceil(UNIT) } else { 0 }
    }

    /// Where the packed byte `at` is among the coded ones.
    pub fn coded_at(&self, at: usize) -> usize {
        at + if self.salt.is_some() { at / UNIT * TAG } else { 0 }
    }

    pub fn packed_len(&self, coded_len: usize) -> usize {
        coded_len.saturating_sub(if self.salt.is_some() { TAG * coded_len.div_ceil(BLOCK) } else { 0 })
    }

    /// The packed bytes that depend on any of `coded`.
    pub fn packed_of(&self, coded: Range<usize>) -> Range<usize> {
        if self.salt.is_some() { coded.start / BLOCK * UNIT..coded.end.div_ceil(BLOCK) * UNIT } else { coded }
    }
}
