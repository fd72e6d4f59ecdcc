//! Turning the steps of a difference into ops.
//!
//! A step may come from a stream, so each is checked against the tree, and one that does not fit
//! gives no ops. One that has been applied before does no harm.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::facts::Description;
use super::{Delta, MAX_INO, Moment, Step, View};
use crate::meta::datasets::{DatasetId, DatasetOp, LineageId, lineage_in};
use crate::meta::directory::is_fit_name;
use crate::meta::{Extent, Ino, NewBody, Op, Tree, are_fit_xattrs, is_fit_target};

/// The order of the variants and of their fields is part of the format of streams.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Unlink {
        directory: Ino,
        name: Bytes,
    },
    /// An inode that has no name and no entries.
    Remove {
        ino: Ino,
    },
    /// Makes an inode, or gives one these attributes and this size.
    Describe {
        ino: Ino,
        description: Description,
    },
    Link {
        directory: Ino,
        name: Bytes,
        ino: Ino,
    },
    /// Puts an inode in a dataset, and describes it. `Describe` leaves one where it is, and makes one in the pool.
    Place {
        ino: Ino,
        dataset: DatasetId,
        description: Option<Description>,
    },
}

/// Whether a mount could have made this.
fn is_possible(description: &Description) -> bool {
    let Description { attrs, born, body, .. } = description;
    description.is_consistent()
        && attrs.mode & !(libc::S_IFMT | 0o7777) == 0
        && [attrs.atime, attrs.mtime, attrs.ctime, *born].iter().all(|time| { time.nanos } < 1_000_000_000)
        && !matches!(body, NewBody::Symlink(target) if !is_fit_target(target))
        && are_fit_xattrs(description.all_xattrs().map(|(name, value)| (&name[..], &value[..])))
}

pub fn ops_for(tree: &Tree, change: &Change) -> Option<Vec<Op>> {
    match *change {
        Change::Unlink { directory, ref name } => {
            let is_there = tree.directory(directory)?.get(name).is_some();
            Some(Vec::from_iter(is_there.then(|| Op::Unlink { directory, name: name.clone() })))
        }
        Change::Remove { ino } => {
            let Some(inode) = tree.inode(ino) else { return Some(Vec::new()) };
            let is_empty = inode.directory().is_none_or(|entries| entries.is_empty());
            (inode.links == 0 && is_empty).then(|| vec![Op::Evict { ino }])
        }
        Change::Describe { ino, ref description } => {
            let dataset = if tree.inode(ino).is_some() { tree.dataset_of(ino) } else { DatasetId::POOL };
            ops_to_place(tree, ino, dataset, Some(description))
        }
        Change::Place { ino, dataset, ref description } => {
            ops_to_place(tree, ino, dataset, description.as_ref())
        }
        Change::Link { directory, ref name, ino } => ops_to_link(tree, directory, name, ino),
    }
}

fn ops_to_place(tree: &Tree, ino: Ino, dataset: DatasetId, new: Option<&Description>) -> Option<Vec<Op>> {
    if dataset < DatasetId::POOL || (ino == Ino::ROOT && dataset != DatasetId::POOL) {
        return None;
    }
    let (lineage, adding) = lineage_in(tree, ino, dataset)?;
    let mut ops = Vec::from_iter(adding);
    match tree.inode(ino) {
        Some(inode) if inode.lineage != lineage => ops.push(DatasetOp::Assign(lineage, vec![ino]).into()),
        None if new.is_none() => return None,
        _ => {}
    }
    if let Some(new) = new {
        ops.extend(ops_to_describe(tree, ino, lineage, new)?);
    }
    Some(ops)
}

fn ops_to_describe(tree: &Tree, ino: Ino, lineage: LineageId, new: &Description) -> Option<Vec<Op>> {
    if !is_possible(new) || !(Ino::ROOT..MAX_INO).contains(&ino) {
        return None;
    }
    let set =
        |name: &Bytes, value: Option<&Bytes>| Op::Xattr { ino, name: name.clone(), value: value.cloned() };
    let Description { generation, born, attrs, .. } = *new;
    let Some(inode) = tree.inode(ino) else {
        let create = Op::creating(lineage, ino, generation, born, attrs, new.body.clone());
        let xattrs = new.all_xattrs().map(|(name, value)| set(name, Some(value)));
        return Some([create].into_iter().chain(xattrs).collect());
    };
    if !Description::of(inode).is_same_inode(new, ino) {
        return None;
    }
    let is_gone = |name: &Bytes| new.xattrs.as_ref().is_none_or(|xattrs| !xattrs.contains_key(name));
    let removed = inode.all_xattrs().filter(|xattr| is_gone(xattr.0)).map(|(name, _)| set(name, None));
    let changed = new.all_xattrs().filter(|(name, value)| inode.xattr(name) != Some(value));
    let resize = new.file_size().filter(|&size| size != inode.size).map(|size| Op::Resize { ino, size });
    let xattrs = removed.chain(changed.map(|(name, value)| set(name, Some(value))));
    Some(xattrs.chain(resize).chain([Op::Attrs { ino, attrs }]).collect())
}

fn ops_to_link(tree: &Tree, directory: Ino, name: &Bytes, ino: Ino) -> Option<Vec<Op>> {
    let entries = tree.directory(directory)?;
    if let Some(present) = entries.get(name) {
        return (present == ino).then(Vec::new);
    }
    let inode = tree.inode(ino)?;
    let may_be_named = match inode.directory() {
        Some(own) => {
            inode.links == 0 && ino != directory && (own.is_empty() || !is_below(tree, directory, ino))
        }
        None => inode.links < i32::MAX as u32,
    };
    let cookie = entries.next_cookie();
    (may_be_named && is_fit_name(name) && !entries.is_full())
        .then(|| vec![Op::Link { directory, name: name.clone(), ino, cookie }])
}

fn is_below(tree: &Tree, directory: Ino, ancestor: Ino) -> bool {
    let parent = |&ino: &Ino| {
        let inode = tree.inode(ino).filter(|inode| inode.links > 0 && ino != Ino::ROOT)?;
        Some(inode.directory()?.parent)
    };
    std::iter::successors(Some(directory), parent).take(tree.inode_count()).any(|ino| ino == ancestor)
}

/// The ops that make `range` of a file share `extents`, which are given by their offsets there, and be holes elsewhere.
pub fn ops_to_share(
    tree: &Tree,
    ino: Ino,
    range: Range<u64>,
    extents: impl Iterator<Item = (u64, Extent)>,
) -> Option<Vec<Op>> {
    tree.now().file_size(ino).filter(|&size| range.end <= size)?;
    let has_data = tree.now().extents(ino, range.clone()).next().is_some();
    let punch = has_data.then(|| Op::Punch { ino, offset: range.start, len: range.end - range.start });
    let maps = extents.map(|(offset, extent)| Op::Map { ino, offset, extent, shared: true });
    Some(punch.into_iter().chain(maps).collect())
}

/// The ops for one step of the way back to a snapshot.
pub fn ops_towards(tree: &Tree, target: View, step: &Step) -> Option<Vec<Op>> {
    match step {
        Step::Change(change) => ops_for(tree, change),
        Step::Range(ino, range) => {
            ops_to_share(tree, *ino, range.clone(), target.extents(*ino, range.clone()))
        }
    }
}

/// A copy whose present is that moment.
pub fn rolled_back(tree: &Tree, moment: Moment) -> Option<Tree> {
    let mut past = tree.clone();
    for step in Delta::between(Some(tree.now()), tree.view(moment)?).steps() {
        ops_towards(&past, tree.view(moment)?, &step)?
            .iter()
            .try_for_each(|op| past.apply(op, &mut Vec::new()))
            .ok()?;
    }
    Some(past)
}
