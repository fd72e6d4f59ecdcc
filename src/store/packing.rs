//! The stage between laying bytes out and coding them: what is compressed, and how much data then fills a segment.

use std::sync::Arc;

use super::{Files, Result, Store};
use crate::base::budget::Loan;
use crate::meta::{Ino, Tree};
use crate::segment::{self, BLOCK, Content, Form, Span};

/// With less room than this many segments, none may turn out larger than usual.
const AMPLE_SEGMENTS: u64 = 32;

/// Where a range of a file lies in a new segment.
#[derive(Clone, Copy, Debug)]
pub struct Placed {
    pub ino: Ino,
    pub offset: u64,
    pub at: u32,
    pub len: u32,
    /// It is compressed now, and is to stay so even if its file has opted out.
    pub has_shrunk: bool,
}

/// The data of a new segment.
#[derive(Clone, Default)]
pub struct Unpacked {
    pub content: Content,
    /// They do not overlap.
    pub files: Vec<Placed>,
}

/// That data, ready to be coded once.
pub struct Packed {
    pub content: Content,
    pub form: Option<Arc<Form>>,
}

/// Neighbours that follow each other in one file are joined.
fn spans(tree: &Tree, files: &[Placed]) -> Vec<Span> {
    let mut files = files.to_vec();
    files.sort_unstable_by_key(|placed| placed.at);
    let follows = |a: &Placed, b: &Placed| {
        (a.ino, a.offset + u64::from(a.len), a.at + a.len) == (b.ino, b.offset, b.at)
    };
    let span = |run: &[Placed]| {
        let (first, last) = (run[0], run[run.len() - 1]);
        Span {
            range: first.at as usize..(last.at + last.len) as usize,
            offset: first.offset,
            may_shrink: tree.may_compress(first.ino) || run.iter().any(|placed| placed.has_shrunk),
        }
    };
    files.chunk_by(follows).map(span).collect()
}

impl Files {
    /// The data that fills a segment, if it shrinks as the last did. Runs then stay long.
    pub(super) fn fill_len(&self) -> usize {
        let full = self.layout.segment_len;
        if self.tree().compression.level() == 0 || self.room() < AMPLE_SEGMENTS * full as u64 {
            return full;
        }
        ((full as f64 * self.shrinkage) as usize / BLOCK * BLOCK).clamp(full, self.layout.longest_fill)
    }
}

impl Store {
    pub(super) fn pack(&self, data: &Unpacked, level: u8) -> Result<Packed> {
        let spans = if level > 0 { spans(&self.tree(), &data.files) } else { Vec::new() };
        let (content, frames) =
            segment::compress(&data.content, &spans, level, self.pool.env.limits.frames());
        if level > 0 && data.content.len() as usize >= self.full_segment().0 / 2 {
            self.edit().shrinkage = f64::from(data.content.len()) / f64::from(content.len());
        }
        Ok(Packed { content, form: Form::new(&self.pool, level, frames)? })
    }

    /// Compresses by the setting. If that takes memory, it also gives a loan for that and the shards, since two could deadlock.
    pub(super) fn pack_written(&self, data: &Unpacked) -> Result<(Packed, Option<Loan>)> {
        let level = self.tree().compression.level();
        let loan = (level > 0).then(|| self.workspace(self.memory_to_pack(data.content.len() as usize)));
        Ok((self.pack(data, level)?, loan))
    }

    /// For the packed bytes and the shards of `len` bytes of data.
    pub(super) fn memory_to_pack(&self, len: usize) -> usize {
        (len.min(self.full_segment().0) as f64 * (1.0 + self.shape().overhead())) as usize
    }
}
