//! Applying columns. Each row does what its op would, and the commonest rows share their look-ups.

use bytes::Bytes;

use super::{Columns, EntryRow, ExtentRow, InodeRow, RowKind, XattrRow};
use crate::meta::apply::Freed;
use crate::meta::datasets::LineageId;
use crate::meta::{Attrs, Body, Extent, Ino, MAX_FILE_SIZE, NewBody, RangeMap, Reference, Time, Tree};
use crate::segment::SegmentId;

/// What the rows so far have left of the text.
struct Text<'a>(&'a [u8]);

impl<'a> Text<'a> {
    fn take(&mut self, len: u64) -> Option<&'a [u8]> {
        self.0.split_off(..usize::try_from(len).ok()?)
    }
}

fn narrow(number: u64) -> Option<u32> {
    number.try_into().ok()
}

pub fn apply(tree: &mut Tree, columns: &Columns, freed: &mut Freed) -> Option<()> {
    // The short cuts keep no old values, and leave the orphans to the end of the replay.
    let is_early = tree.is_replaying && tree.snapshots.newest().is_none();
    if !is_early && !columns.numbers.is_empty() {
        return None;
    }
    let text = &mut Text(&columns.text);
    match columns.kind {
        RowKind::Inodes => columns.rows().iter().try_for_each(|row| create(tree, row, text)),
        RowKind::Xattrs => columns.rows().iter().try_for_each(|row| set_xattr(tree, row, text)),
        RowKind::Extents => {
            let mut runs = columns.rows().chunk_by(|a: &ExtentRow, b| (a[2], a[5]) == (b[2], b[5]));
            runs.try_for_each(|run| map_into_one_segment(tree, run, freed))
        }
        RowKind::Entries => {
            let mut runs = columns.rows().chunk_by(|a: &EntryRow, b| a[0] == b[0]);
            runs.try_for_each(|run| link_in_one_directory(tree, run, text))
        }
    }?;
    tree.uses_columns = true;
    text.0.is_empty().then_some(())
}

fn create(tree: &mut Tree, row: &InodeRow, text: &mut Text) -> Option<()> {
    let &[ino, lineage, generation, mode, uid, gid, value, ref times @ ..] = row;
    let time =
        |index: usize| Some(Time { seconds: times[2 * index] as i64, nanos: narrow(times[2 * index + 1])? });
    let (mode, uid, gid) = (narrow(mode)?, narrow(uid)?, narrow(gid)?);
    let attrs = Attrs { mode, uid, gid, atime: time(1)?, mtime: time(2)?, ctime: time(3)? };
    let body = match mode & libc::S_IFMT {
        libc::S_IFREG => NewBody::File { size: value },
        libc::S_IFDIR => NewBody::Directory,
        libc::S_IFLNK => NewBody::Symlink(Bytes::copy_from_slice(text.take(value)?)),
        _ => NewBody::Special(narrow(value)?),
    };
    tree.create(LineageId(narrow(lineage)?), Ino(ino), narrow(generation)?, time(0)?, attrs, &body)
}

fn set_xattr(tree: &mut Tree, &[ino, name, value]: &XattrRow, text: &mut Text) -> Option<()> {
    let (name, value) = (text.take(name)?, text.take(value)?);
    tree.set_xattr(Ino(ino), &Bytes::copy_from_slice(name), Some(&Bytes::copy_from_slice(value)))
}

/// A file's first extent replaces and joins nothing, so those are counted together.
fn map_into_one_segment(tree: &mut Tree, rows: &[ExtentRow], freed: &mut Freed) -> Option<()> {
    let (segment, shared) = (SegmentId(rows[0][2]), rows[0][5] != 0);
    if shared {
        tree.segments.update(segment, |usage| usage.shared = true);
    }
    let mut firsts: Vec<Reference> = Vec::new();
    for &[ino, offset, _, at, len, _] in rows {
        let (ino, extent) = (Ino(ino), Extent { segment, at: narrow(at)?, len: narrow(len)? });
        let end = offset.checked_add(len).filter(|&end| len > 0 && end <= MAX_FILE_SIZE)?;
        let inode = tree.inodes.get_mut(ino.0)?;
        if let Body::File(extents @ RangeMap::Empty) = &mut inode.body {
            *extents = RangeMap::One(offset, extent);
            inode.size = inode.size.max(end);
            tree.datasets.count_bytes(inode.lineage, 0, len);
            firsts.push(Reference { layer: None, ino, offset, extent });
        } else {
            count_in(tree, &mut firsts)?;
            tree.map(ino, offset, extent, shared, freed)?;
        }
    }
    count_in(tree, &mut firsts)
}

/// Empties `references`, which are all of one segment.
fn count_in(tree: &mut Tree, references: &mut Vec<Reference>) -> Option<()> {
    let extents = references.iter().map(|reference| &reference.extent);
    let Some(&furthest) = extents.clone().max_by_key(|extent| extent.range().end) else { return Some(()) };
    if !tree.segments.holds(furthest) {
        return None;
    }
    tree.segments.count_extents(furthest.segment, extents, true);
    tree.segments
        .update(furthest.segment, |usage| references.drain(..).for_each(|new| usage.hints.push(&new)));
    Some(())
}

/// Those of files are entered together.
fn link_in_one_directory(tree: &mut Tree, rows: &[EntryRow], text: &mut Text) -> Option<()> {
    let directory = Ino(rows[0][0]);
    let mut files: Vec<(&[u8], Ino, u64)> = Vec::with_capacity(rows.len());
    for &[_, ino, cookie, name] in rows {
        let (name, child) = (text.take(name)?, tree.inodes.get_mut(ino)?);
        if child.directory().is_none() {
            child.links = child.links.checked_add(1)?;
            files.push((name, Ino(ino), cookie));
        } else {
            enter(tree, directory, &mut files)?;
            tree.link(directory, name, Ino(ino), cookie)?;
        }
    }
    enter(tree, directory, &mut files)
}

/// Empties `files`.
fn enter(tree: &mut Tree, directory: Ino, files: &mut Vec<(&[u8], Ino, u64)>) -> Option<()> {
    let parent = tree.directory_mut(directory)?;
    files
        .iter()
        .try_for_each(|&(name, ino, cookie)| parent.insert(name, ino, cookie.max(parent.next_cookie())))?;
    files.drain(..).for_each(|(name, ..)| tree.count_entry(name));
    Some(())
}
