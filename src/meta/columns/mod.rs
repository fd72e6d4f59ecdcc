//! One op that stands for many of a kind, which makes the checkpoint of a large tree short and quick to load.
//!
//! Each op that it stands for is a row of numbers and some text. Neighbours differ little, so the
//! differences down each column compress to a few bytes for a file.

mod describe;
mod load;
mod packing;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub(super) use describe::describe;
pub(super) use load::apply;

/// What a reader takes. A writer keeps to `Limits::rows`.
const MAX_ROWS: usize = 4096;

/// The order is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum RowKind {
    Inodes,
    Xattrs,
    Extents,
    Entries,
}

/// Number, lineage, generation, mode, owner, group, what its body needs, and four times of two numbers each.
type InodeRow = [u64; 15];
/// Inode, and the lengths of name and value.
type XattrRow = [u64; 3];
/// Inode, offset, segment, place in it, length, and whether the segment is shared.
type ExtentRow = [u64; 6];
/// Directory, inode, cookie, and the length of the name.
type EntryRow = [u64; 4];

impl RowKind {
    fn width(self) -> usize {
        let bytes = match self {
            RowKind::Inodes => size_of::<InodeRow>(),
            RowKind::Xattrs => size_of::<XattrRow>(),
            RowKind::Extents => size_of::<ExtentRow>(),
            RowKind::Entries => size_of::<EntryRow>(),
        };
        bytes / size_of::<u64>()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Columns {
    kind: RowKind,
    /// Row after row.
    numbers: Vec<u64>,
    text: Vec<u8>,
}

impl Columns {
    fn new(kind: RowKind) -> Columns {
        Columns { kind, numbers: Vec::new(), text: Vec::new() }
    }

    /// It changes nothing but the form of later checkpoints.
    pub fn empty() -> Columns {
        Columns::new(RowKind::Inodes)
    }

    fn len(&self) -> usize {
        self.numbers.len() / self.kind.width()
    }

    fn rows<const WIDTH: usize>(&self) -> &[[u64; WIDTH]] {
        self.numbers.as_chunks().0
    }

    /// What it counts for in a checkpoint's part. Copies of a checkpoint must be cut alike, whatever the compressor makes of them.
    pub(super) fn weight(&self) -> usize {
        self.numbers.len() + self.text.len()
    }
}
