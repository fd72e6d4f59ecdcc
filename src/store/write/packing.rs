//! The stage between laying bytes out and coding them: compressing them, and cutting them into segments.
//!
//! As much data is gathered as is expected to shrink to one segment. If it shrinks less, it makes several,
//! so that no segment is ever larger than the memory, the reserve and the format allow for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crate::meta::{Extent, Ino, Move, Tree};
use crate::segment::{self, Compressed, Content, Effort, Form, Haste, Span};
use crate::store::Result;
use crate::store::write::seal::Sealer;

/// Where a range of a file lies in the data.
#[derive(Clone, Copy, Debug)]
pub struct Placed {
    pub ino: Ino,
    pub offset: u64,
    pub at: u32,
    pub len: u32,
    /// It is compressed now, and is to stay so even if its file has opted out.
    pub has_shrunk: bool,
}

/// The data of new segments.
#[derive(Clone, Default)]
pub struct Unpacked {
    pub content: Content,
    /// They do not overlap.
    pub files: Vec<Placed>,
}

/// One segment of that data, ready to be coded once.
pub struct Packed {
    pub content: Content,
    pub form: Option<Arc<Form>>,
    /// The part of the data that it has.
    pub range: Range<u32>,
}

/// What lies in `range` of the `len` bytes from `at` on: how many bytes into them it begins, its place in the range, and its length.
pub fn cut(at: u32, len: u32, range: &Range<u32>) -> Option<(u32, u32, u32)> {
    let (start, end) = (at.max(range.start), (at + len).min(range.end));
    (start < end).then(|| (start - at, start - range.start, end - start))
}

/// The part of a move that goes into the segment which has `range` of the data.
pub fn cut_move(moved: Move, range: &Range<u32>) -> Option<Move> {
    let (skip, to, len) = cut(moved.to, moved.from.len, range)?;
    Some(Move { from: Extent { at: moved.from.at + skip, len, ..moved.from }, to })
}

/// Those in `range` of the data. Neighbours that follow each other in one file are joined.
fn spans(tree: &Tree, files: &[Placed], range: &Range<u32>, highest: u8) -> Vec<Span> {
    let within = |placed: &Placed| {
        let (skip, at, len) = cut(placed.at, placed.len, range)?;
        Some(Placed { offset: placed.offset + u64::from(skip), at, len, ..*placed })
    };
    let mut files: Vec<Placed> = files.iter().filter_map(within).collect();
    files.sort_unstable_by_key(|placed| placed.at);
    let follows = |a: &Placed, b: &Placed| {
        (a.ino, a.offset + u64::from(a.len), a.at + a.len) == (b.ino, b.offset, b.at)
    };
    let span = |run: &[Placed]| {
        let (first, last) = (run[0], run[run.len() - 1]);
        let own = if tree.may_compress(first.ino) { tree.level_for([first.ino]) } else { 0 };
        Span {
            range: first.at as usize..(last.at + last.len) as usize,
            offset: first.offset,
            level: if own == 0 && run.iter().any(|placed| placed.has_shrunk) { highest } else { own },
        }
    };
    files.chunk_by(follows).map(span).collect()
}

impl Sealer {
    /// The segment that begins at `start` of the data.
    pub fn pack(&self, data: &Unpacked, start: u32, level: u8, haste: &dyn Fn() -> Haste) -> Result<Packed> {
        let rest = start..data.content.len();
        let spans = if level > 0 { spans(&self.state.tree(), &data.files, &rest, level) } else { Vec::new() };
        let room = self.state.full_segment().0;
        let effort = Effort { level, room, frames: self.pool.env.limits.frames(), haste };
        let began = Instant::now();
        let compressed =
            segment::compress(&data.content.part(start as usize..rest.end as usize), &spans, &effort);
        if level > 0 {
            self.state.edit().forecast.note(&effort, &compressed, began.elapsed());
        }
        let Compressed { packed, frames, len, level } = compressed;
        Ok(Packed {
            content: packed,
            form: Form::new(&self.pool, level, frames)?,
            range: start..start + len as u32,
        })
    }

    /// For the packed bytes and the shards of one segment of `len` bytes of data.
    pub fn memory_to_pack(&self, len: usize) -> usize {
        (len.min(self.state.full_segment().0) as f64 * (1.0 + self.state.read().layout.code.shape.overhead()))
            as usize
    }
}
