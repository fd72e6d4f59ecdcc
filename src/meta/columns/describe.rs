//! The inodes of a tree, and all that they have, as columns.

use super::{Columns, EntryRow, ExtentRow, InodeRow, RowKind, XattrRow};
use crate::meta::{Attrs, Body, Ino, Inode, Op, Tree};
use crate::pool::Limits;

/// Gathers rows, and hands them on whenever there are enough.
struct RowWriter<'a, E> {
    columns: Columns,
    limits: &'a Limits,
    emit: &'a mut E,
}

impl<E: FnMut(Op)> RowWriter<'_, E> {
    fn push(&mut self, row: &[u64], texts: &[&[u8]]) {
        self.columns.numbers.extend_from_slice(row);
        texts.iter().for_each(|text| self.columns.text.extend_from_slice(text));
        if self.columns.numbers.len() >= self.limits.rows * row.len()
            || self.columns.text.len() >= self.limits.text_of_rows()
        {
            self.go_on_with(self.columns.kind);
        }
    }

    fn go_on_with(&mut self, kind: RowKind) {
        let columns = std::mem::replace(&mut self.columns, Columns::new(kind));
        if !columns.numbers.is_empty() {
            (self.emit)(Op::Columns(Box::new(columns)));
        }
    }
}

fn row_of(ino: Ino, inode: &Inode) -> (InodeRow, &[u8]) {
    let Attrs { mode, uid, gid, atime, mtime, ctime } = inode.attrs;
    let (value, text): (u64, &[u8]) = match &inode.body {
        Body::File(_) => (inode.size, &[]),
        Body::Directory(_) => (0, &[]),
        Body::Symlink(target) => (target.len() as u64, target),
        Body::Special(device) => ((*device).into(), &[]),
    };
    let mut row = InodeRow::default();
    let (head, times) = row.split_at_mut(7);
    let [lineage, generation, mode, uid, gid] =
        [inode.lineage.0, inode.generation, mode, uid, gid].map(u64::from);
    head.copy_from_slice(&[ino.0, lineage, generation, mode, uid, gid, value]);
    let pairs = [inode.born, atime, mtime, ctime].map(|time| [time.seconds as u64, time.nanos.into()]);
    times.copy_from_slice(pairs.as_flattened());
    (row, text)
}

pub fn describe(tree: &Tree, limits: &Limits, emit: &mut impl FnMut(Op)) {
    let mut writer = RowWriter { columns: Columns::new(RowKind::Inodes), limits, emit };
    for (ino, inode) in tree.inodes() {
        let (row, target) = row_of(ino, inode);
        writer.push(&row, &[target]);
    }
    writer.go_on_with(RowKind::Xattrs);
    for (ino, inode) in tree.inodes() {
        for (name, value) in inode.all_xattrs() {
            let row: XattrRow = [ino.0, name.len() as u64, value.len() as u64];
            writer.push(&row, &[name, value]);
        }
    }
    writer.go_on_with(RowKind::Extents);
    for (ino, inode) in tree.inodes() {
        for (offset, extent) in inode.extents().into_iter().flat_map(|extents| extents.iter()) {
            let shared = tree.segments.is_shared(extent.segment).into();
            let row: ExtentRow =
                [ino.0, offset, extent.segment.0, extent.at.into(), extent.len.into(), shared];
            writer.push(&row, &[]);
        }
    }
    writer.go_on_with(RowKind::Entries);
    for (directory, inode) in tree.inodes() {
        for (cookie, name, ino) in inode.directory().into_iter().flat_map(|entries| entries.after(0)) {
            let row: EntryRow = [directory.0, ino.0, cookie, name.len() as u64];
            writer.push(&row, &[name]);
        }
    }
    writer.go_on_with(RowKind::Entries);
}
