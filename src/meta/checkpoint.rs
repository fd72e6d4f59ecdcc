//! Writing a copy of the tree to the disks, and removing what it replaces.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::files::FileName;
use super::{Ino, Inode, Op, Tree, columns};
use crate::base::wire;
use crate::disk::{Access, Disk};
use crate::pool::{Amount, Drive, Lane, Limits, META_FOLDER, Pending, Pool, Position};
use crate::segment::Compression;

/// The ops that build this tree from nothing.
pub fn describe(tree: &Tree, limits: &Limits, emit: &mut impl FnMut(Op)) {
    emit(Op::setting((*tree.settings).clone()));
    emit(Op::NextIno(tree.next_ino));
    if tree.compression != Compression::Off {
        emit(Op::Compression(tree.compression));
    }
    if tree.safeguards.are_in_use() {
        emit(Op::Safeguards(tree.safeguards.clone()));
    }
    tree.segments.iter().for_each(|segment| emit(Op::adding(segment, Vec::new())));
    if let Some((segment, content)) = &tree.segments.staged {
        content
            .pieces()
            .for_each(|(at, bytes)| emit(Op::Stage { segment: *segment, at: *at, bytes: bytes.clone() }));
    }
    let [datasets, former_inodes] = super::datasets::describe(tree);
    datasets.into_iter().for_each(&mut *emit);
    if tree.uses_columns {
        columns::describe(tree, limits, emit);
    } else {
        describe_one_by_one(tree, emit);
    }
    tree.describe_snapshots(emit);
    tree.replicas.describe(&mut |op| emit(op.into()));
    former_inodes.into_iter().for_each(emit);
}

fn describe_one_by_one(tree: &Tree, emit: &mut impl FnMut(Op)) {
    tree.inodes().for_each(|(ino, inode)| describe_inode(tree, ino, inode, emit));
    for (directory, inode) in tree.inodes() {
        for (cookie, name, ino) in inode.directory().into_iter().flat_map(|entries| entries.after(0)) {
            emit(Op::Link { directory, name: Bytes::copy_from_slice(name), ino, cookie });
        }
    }
}

fn describe_inode(tree: &Tree, ino: Ino, inode: &Inode, emit: &mut impl FnMut(Op)) {
    emit(Op::creating(inode.lineage, ino, inode.generation, inode.born, inode.attrs, inode.new_body()));
    for (name, value) in inode.all_xattrs() {
        emit(Op::Xattr { ino, name: name.clone(), value: Some(value.clone()) });
    }
    for (offset, &extent) in inode.extents().into_iter().flat_map(|extents| extents.iter()) {
        let shared = tree.segments.is_shared(extent.segment);
        emit(Op::Map { ino, offset, extent, shared });
    }
}

/// A disk that is getting a checkpoint.
pub struct Recipient {
    drive: Arc<Drive>,
    session: u64,
    /// The log that goes when the checkpoint is whole.
    replaced: Amount,
}

impl Recipient {
    pub fn new(drive: Arc<Drive>, session: u64) -> Recipient {
        Recipient { replaced: drive.log_size().current, drive, session }
    }

    fn note_part(&self, bytes: usize) {
        let part = Amount::of_file(bytes);
        self.drive.note_log(part, |log| log.next_checkpoint = log.next_checkpoint.plus(part));
    }

    fn note_whole(&self) {
        self.drive.set_current(self.session, true);
        self.drive.note_log(Amount::default(), |log| {
            log.current = log.current.less(self.replaced).plus(std::mem::take(&mut log.next_checkpoint));
        });
    }
}

impl Drop for Recipient {
    fn drop(&mut self) {
        self.drive.note_log(Amount::default(), |log| log.next_checkpoint = Amount::default());
    }
}

/// Writes `tree` as the checkpoint at `position`, and gives that position if any drive took all of it.
/// Each that did so in the given session becomes current, and loses its older files.
/// The pool's history so far rests on the checkpoint at `base`.
pub fn write(
    pool: &Pool,
    tree: Tree,
    base: Position,
    position: Position,
    mut targets: Vec<Recipient>,
) -> Option<Position> {
    let needed = tree.weight();
    let prune = |target: &Recipient| target.drive.submit(Lane::Chores, move |disk| prune(disk, base, needed));
    // If this fails, there may be room all the same.
    targets.iter().map(prune).collect::<Vec<_>>().into_iter().for_each(|pruning| _ = pruning.wait());
    let mut parts = 0;
    let mut put = |ops: &mut Vec<u8>, last: bool| {
        // Without its last part the checkpoint is ignored, and the older files stay.
        if let Err(malformed) = Op::check_all(ops) {
            log::error!("this is a bug, and no checkpoint is written: {malformed}");
            targets.clear();
        }
        let name = FileName::Checkpoint(position, parts);
        let part = name.frame_part(pool, last, ops);
        let start = |target: &Recipient| {
            let part = part.clone();
            target.note_part(part.len());
            target.drive.write(Lane::Write, move |disk| disk.put_vital(&name.to_string(), &part))
        };
        let mut pending = targets.iter().map(start).collect::<Vec<_>>().into_iter();
        targets.retain(|_| pending.next().is_some_and(|pending| pending.wait().is_ok()));
        ops.clear();
        parts += 1;
    };
    let (mut ops, mut weight) = (Vec::new(), 0);
    describe(&tree, &pool.env.limits, &mut |op| {
        let before = ops.len();
        wire::encode(&mut ops, &op);
        weight += if let Op::Columns(columns) = &op { columns.weight() } else { ops.len() - before };
        if weight >= pool.env.limits.checkpoint_part {
            put(&mut ops, false);
            weight = 0;
        }
    });
    drop(tree);
    put(&mut ops, true);
    targets.iter().for_each(Recipient::note_whole);
    let remove = |target: &Recipient| start_removal(&target.drive, target.session, position);
    targets.iter().map(remove).collect::<Vec<_>>().into_iter().for_each(|removal| _ = removal.wait());
    if !targets.is_empty() { Some(position) } else { None }
}

/// Of what the checkpoint at `position` has replaced. A failure is noted, since what it leaves takes of the reserve.
fn start_removal(drive: &Arc<Drive>, session: u64, position: Position) -> Pending<()> {
    let own = drive.clone();
    drive.submit(Lane::Chores, move |disk| {
        remove_older(disk, position).inspect_err(|_| own.owe_removal(session, position))?;
        own.measure(disk)
    })
}

pub fn retry_removal(drive: &Arc<Drive>) {
    if let Some((session, position)) = drive.take_owed_removal() {
        _ = start_removal(drive, session, position).wait();
    }
}

fn files(disk: &dyn Disk) -> io::Result<Vec<FileName>> {
    let mut names: Vec<FileName> =
        disk.list(META_FOLDER)?.iter().filter_map(|file| FileName::parse(file)).collect();
    names.sort_unstable();
    Ok(names)
}

/// Checkpoints go first: what a crash leaves must look broken, and not like a log that ends earlier.
pub fn remove_log(disk: &dyn Disk) -> io::Result<()> {
    let (checkpoints, journals): (Vec<_>, Vec<_>) =
        files(disk)?.into_iter().partition(|name| matches!(name, FileName::Checkpoint(..)));
    for names in [checkpoints, journals] {
        disk.remove_all(&names.iter().map(FileName::to_string).collect::<Vec<_>>())?;
        disk.flush(META_FOLDER)?;
    }
    Ok(())
}

fn remove_older(disk: &dyn Disk, position: Position) -> io::Result<()> {
    let replaced = |name: &FileName| match *name {
        FileName::Journal(first) => first <= position,
        FileName::Checkpoint(older, _) => older < position,
    };
    disk.remove_all(
        &files(disk)?.into_iter().filter(replaced).map(|name| name.to_string()).collect::<Vec<_>>(),
    )
}

/// Removes what interrupted checkpoints have left, so that it cannot add up and use the reserve.
/// Parts of `base` stay, since it may be whole only across disks.
fn prune(disk: &dyn Disk, base: Position, needed: u64) -> io::Result<()> {
    let mut checkpoints: BTreeMap<Position, Vec<FileName>> = BTreeMap::new();
    for name in files(disk)? {
        if let FileName::Checkpoint(position, _) = name {
            checkpoints.entry(position).or_default().push(name);
        }
    }
    if checkpoints.keys().all(|&position| position == base) {
        return Ok(());
    }
    let mut newest_finished = None;
    for (&position, parts) in &checkpoints {
        let last = parts[parts.len() - 1].to_string();
        if !FileName::part_says_more_follow(&disk.read(&last, 0..64, Access::Cached)?) {
            newest_finished = Some(position);
        } else if position != base {
            parts.iter().rev().try_for_each(|name| disk.remove(&name.to_string()))?;
        }
    }
    // A finished one whose clean-up was interrupted. What it replaces is a spare copy, and goes only for room.
    if let Some(finished) = newest_finished
        && disk.space()?.free.bytes < 2 * needed
    {
        disk.flush(META_FOLDER)?;
        remove_older(disk, finished.min(base))?;
    }
    Ok(())
}
