//! Where to look for the extents in a segment: a way back from a segment to its files.
//!
//! Hints cover every extent in the segment, and may cover more: what has moved since, and what lies
//! between neighbours that share one hint.

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;

use super::{Ino, Reference};

/// Small files that were made one after another share a hint, up to this many and this many bytes.
const MAX_FILES: u64 = 64;
const MAX_SHARED_LEN: u64 = 1 << 20;

/// Bytes `at..at + len` of the segment may be within `offset..offset + len` of these files.
#[derive(Clone, Copy, Debug)]
pub struct Hint {
    first: Ino,
    files: NonZeroU32,
    offset: u64,
    at: u32,
    len: u32,
}

impl Hint {
    pub fn in_segment(&self) -> Range<usize> {
        self.at as usize..self.at as usize + self.len as usize
    }

    pub fn in_files(&self) -> impl Iterator<Item = (Ino, u64, u64)> + use<> {
        let Hint { first, files, offset, len, .. } = *self;
        (first.0..first.0 + u64::from(files.get()))
            .map(move |ino| (Ino(ino), offset, offset + u64::from(len)))
    }

    /// This hint and `next` as one, if they can be.
    fn joined(&self, next: &Reference) -> Option<Hint> {
        let gap = next.extent.at.checked_sub(self.at + self.len)?;
        let len = next.extent.range().end as u64 - u64::from(self.at);
        let files = next.ino.0.checked_sub(self.first.0)? + 1;
        let goes_on = files == 1
            && self.files.get() == 1
            && gap == 0
            && next.offset == self.offset + u64::from(self.len);
        let follows = self.offset == 0
            && next.offset == 0
            && (u64::from(self.files.get()) + 1..=MAX_FILES).contains(&files)
            && len <= MAX_SHARED_LEN;
        let files = NonZeroU32::new(files as u32)?;
        if goes_on || follows { Some(Hint { files, len: len as u32, ..*self }) } else { None }
    }
}

/// Most segments have one, which then costs no allocation.
#[derive(Clone, Default)]
pub enum Hints {
    #[default]
    None,
    One(Hint),
    Many(Arc<Vec<Hint>>),
}

impl Hints {
    pub fn all(&self) -> &[Hint] {
        match self {
            Hints::None => &[],
            Hints::One(hint) => std::slice::from_ref(hint),
            Hints::Many(hints) => hints,
        }
    }

    pub fn push(&mut self, reference: &Reference) {
        let Reference { ino, offset, extent, .. } = *reference;
        let new = Hint { first: ino, files: NonZeroU32::MIN, offset, at: extent.at, len: extent.len };
        let joined = self.all().last().and_then(|last| last.joined(reference));
        match (&mut *self, joined) {
            (Hints::None, _) => *self = Hints::One(new),
            (Hints::One(only), Some(joined)) => *only = joined,
            (Hints::One(first), None) => *self = Hints::Many(Arc::new(vec![*first, new])),
            (Hints::Many(hints), joined) => {
                let hints = Arc::make_mut(hints);
                hints.truncate(hints.len() - usize::from(joined.is_some()));
                hints.push(joined.unwrap_or(new));
            }
        }
    }
}
