//! The memory that a tree takes, erring high. The figures include the slack of vectors and of half-full nodes.

use super::{Body, Extent, Inode, Move, RangeMap, Tree};

/// With the count of the kernel's references to it.
const INODE: u64 = 176;
const DIRECTORY: u64 = 480;
/// Besides its name.
const ENTRY: u64 = 56;
/// A map of extents or of extended attributes, and each thing in it.
const EXTENT_MAP: u64 = 320;
const EXTENT: u64 = 72;
/// For each extent of a segment, while it is moved.
const MOVED_EXTENT: u64 = 128;
const XATTR_MAP: u64 = 768;
const XATTR: u64 = 224;
/// The way back from a segment to an extent.
const HINT: u64 = 16;
/// Besides its disks.
const SEGMENT: u64 = 280;
/// What a snapshot keeps, each with its places in two ordered maps.
pub(super) const OLD_INODE: u64 = 400;
pub(super) const OLD_ENTRY: u64 = 208;
pub(super) const OLD_RANGE: u64 = 224;

pub(super) fn of_entry(name: &[u8]) -> u64 {
    ENTRY + 2 * name.len() as u64
}

/// One of `count` that its inode has with it.
pub(super) fn of_xattr(name: &[u8], value: &[u8], count: usize) -> u64 {
    XATTR + (name.len() + value.len()) as u64 + if count == 1 { XATTR_MAP } else { 0 }
}

pub(super) fn of_xattrs(count: usize, text_len: u64) -> u64 {
    XATTR * count as u64 + text_len + if count > 0 { XATTR_MAP } else { 0 }
}

pub(super) fn of_extents(extents: &RangeMap<Extent>) -> u64 {
    match extents {
        RangeMap::Many(map, _) => EXTENT_MAP + EXTENT * map.len() as u64,
        RangeMap::Empty | RangeMap::One(..) => 0,
    }
}

/// Without its entries and extended attributes.
pub(super) fn of_inode(inode: &Inode) -> u64 {
    INODE
        + match &inode.body {
            Body::File(extents) => of_extents(extents),
            Body::Directory(_) => DIRECTORY,
            Body::Symlink(target) => 32 + target.len() as u64,
            Body::Special(_) => 0,
        }
}

pub fn of_tree(tree: &Tree) -> u64 {
    let per_segment = SEGMENT + 4 * tree.settings.code.shards() as u64;
    let staged = tree.segments.staged.as_ref().map_or(0, |staged| staged.1.len());
    tree.memory_of_files
        + HINT * tree.segments.extents as u64
        + per_segment * tree.segments.count() as u64
        + tree.segments.form_bytes
        + tree.snapshots.memory()
        + tree.datasets.memory()
        + u64::from(staged)
}

/// What a segment with `len` bytes of one file adds to that, and to the reserve for a second copy or a snapshot.
pub fn to_add_a_segment(tree: &Tree, len: u64) -> u64 {
    let frames = if tree.compression.level() > 0 || tree.datasets.any_sets_compression() {
        len.div_ceil(128 << 10) + 2
    } else {
        0
    };
    2 * (SEGMENT + 4 * tree.settings.code.shards() as u64 + 24 + 10 * frames + EXTENT + HINT)
}

/// What applying `moves` takes for a moment.
pub(super) fn to_move(tree: &Tree, moves: &[Move]) -> u64 {
    let sources = moves.chunk_by(|a, b| a.from.segment == b.from.segment);
    let extents =
        sources.filter_map(|of_one| tree.segments.usage(of_one[0].from.segment)).map(|usage| usage.extents);
    MOVED_EXTENT * extents.sum::<usize>().min(tree.segments.extents) as u64
}

/// What a snapshot would add to that, if all files were then changed, moved or deleted.
pub fn at_stake(tree: &Tree) -> u64 {
    let extents = (tree.segments.extents - tree.snapshots.old_extent_count()) as u64;
    OLD_INODE * tree.inode_count() as u64
        + 2 * (OLD_ENTRY * tree.entry_count + tree.text_bytes)
        + OLD_RANGE * extents
}
