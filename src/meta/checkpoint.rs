//! Writing a snapshot of the tree to the disks, and removing what it replaces.

use std::sync::Arc;

use bytes::Bytes;

use super::files::FileName;
use super::{Body, Ino, Inode, NewBody, Op, Tree};
use crate::base::wire;
use crate::pool::{Drive, Lane, META_FOLDER, Pool, Position};

impl Tree {
    /// The ops that build this tree from nothing.
    pub fn describe(&self, emit: &mut impl FnMut(Op)) {
        emit(Op::Settings(Box::new((*self.settings).clone())));
        emit(Op::NextIno(self.next_ino));
        self.segments.iter().for_each(|segment| emit(Op::AddSegment(Box::new((**segment).clone()))));
        if let Some((segment, content)) = &self.segments.staged {
            content
                .pieces()
                .iter()
                .for_each(|(at, bytes)| emit(Op::Stage { segment: *segment, at: *at, bytes: bytes.clone() }));
        }
        self.inodes().for_each(|(ino, inode)| self.describe_inode(ino, inode, emit));
        for (directory, inode) in self.inodes() {
            for (cookie, name, ino) in inode.directory().into_iter().flat_map(|entries| entries.after(0)) {
                emit(Op::Link { directory, name: Bytes::copy_from_slice(name), ino, cookie });
            }
        }
    }

    fn describe_inode(&self, ino: Ino, inode: &Inode, emit: &mut impl FnMut(Op)) {
        let body = match &inode.body {
            Body::File(_) => NewBody::File { size: inode.size },
            Body::Directory(_) => NewBody::Directory,
            Body::Symlink(target) => NewBody::Symlink(Bytes::copy_from_slice(target)),
            Body::Special(device) => NewBody::Special(*device),
        };
        emit(Op::Create { ino, generation: inode.generation, born: inode.born, attrs: inode.attrs, body });
        for (name, value) in inode.all_xattrs() {
            emit(Op::Xattr { ino, name: name.clone(), value: Some(value.clone()) });
        }
        for (offset, &extent) in inode.extents().into_iter().flat_map(|extents| extents.iter()) {
            let shared = self.segments.usage(extent.segment).is_some_and(|usage| usage.shared);
            emit(Op::Map { ino, offset, extent, shared });
        }
    }
}

/// Writes `tree` as the checkpoint at `position`. Each drive that takes all of
/// it in the given session becomes current, and loses its older files.
pub fn write(pool: &Pool, tree: Tree, position: Position, mut targets: Vec<(Arc<Drive>, u64)>) {
    let mut parts = 0;
    let mut put = |ops: &mut Vec<u8>, last: bool| {
        let name = FileName::Checkpoint(position, parts);
        let part = name.frame_part(pool.id, last, ops);
        let start = |(drive, _): &(Arc<Drive>, u64)| {
            let part = part.clone();
            drive.write(Lane::Write, move |disk| disk.put(&name.to_string(), &part))
        };
        let mut pending = targets.iter().map(start).collect::<Vec<_>>().into_iter();
        targets.retain(|_| pending.next().is_some_and(|pending| pending.wait().is_ok()));
        ops.clear();
        parts += 1;
    };
    let mut ops = Vec::new();
    tree.describe(&mut |op| {
        wire::encode(&mut ops, &op);
        if ops.len() >= pool.env.limits.checkpoint_part {
            put(&mut ops, false);
        }
    });
    drop(tree);
    put(&mut ops, true);
    targets.iter().for_each(|(drive, session)| drive.set_current(*session, true));
    let removals: Vec<_> = targets.iter().map(|(drive, _)| remove_older(drive, position)).collect();
    // What a failure leaves behind goes with the next checkpoint.
    removals.into_iter().for_each(|removal| _ = removal.wait());
}

fn remove_older(drive: &Arc<Drive>, position: Position) -> crate::pool::Pending<()> {
    let measured = drive.clone();
    drive.submit(Lane::Chores, move |disk| {
        let replaced = |name: &FileName| match *name {
            FileName::Journal(first) => first <= position,
            FileName::Checkpoint(older, _) => older < position,
        };
        for name in disk.list(META_FOLDER)?.iter().filter_map(|file| FileName::parse(file)).filter(replaced) {
            disk.remove(&name.to_string())?;
        }
        measured.measure(disk)
    })
}
