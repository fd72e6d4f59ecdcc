//! The folders: made first, given their times last.
//!
//! Moving files changes a folder's times on both sides. So a folder in the pool carries the right ones in an extended
//! attribute until the end, where a later run finds them.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use regenfs::internal::text;
use rustix::fs::{self, AtFlags, Mode, Timespec, Timestamps, XattrFlags};

use super::attributes::{self, Attributes, MARKER};
use super::node::Node;
use super::placing::UNFINISHED;
use super::report::{Report, Setback};
use super::tree::{FolderId, Side, TOP, Trees};

const OF_THE_OWNER: u32 = 0o700;

/// For each folder, whether the pool has it. And the times of those that had no room for a marker.
pub struct Made(Vec<bool>, Vec<(FolderId, Timestamps)>);

impl Made {
    pub fn has(&self, folder: FolderId) -> bool {
        self.0[folder.0]
    }

    fn deepest_first(&self) -> impl Iterator<Item = FolderId> {
        (0..self.0.len()).rev().map(FolderId).filter(|&folder| self.has(folder))
    }
}

/// Whoever can write to the folder can change the marker, so of the mode it has only the owner's bits.
fn mark(folder: &Node, mode: u32, times: &Timestamps) -> io::Result<()> {
    let (read, written) = (times.last_access, times.last_modification);
    let text = format!(
        "{} {} {} {} {}",
        mode & OF_THE_OWNER,
        read.tv_sec,
        read.tv_nsec,
        written.tv_sec,
        written.tv_nsec
    );
    Ok(fs::setxattr(folder.path(), MARKER, text.as_bytes(), XattrFlags::empty())?)
}

fn marker_of(folder: &Node) -> Option<(u32, Timestamps)> {
    let text = String::from_utf8(attributes::xattr(folder, MARKER.as_bytes()).ok()?).ok()?;
    let numbers: Vec<i64> = text.split(' ').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [mode, read, read_part, written, written_part] = numbers[..] else { return None };
    let time = |tv_sec: i64, part: i64| Timespec { tv_sec, tv_nsec: part as _ };
    Some((
        mode as u32 & OF_THE_OWNER,
        Timestamps { last_access: time(read, read_part), last_modification: time(written, written_part) },
    ))
}

/// An empty folder becomes like its first source. One that has files keeps what it has.
fn prepare(trees: &mut Trees, id: FolderId, made: &mut Made) -> Result<(), Setback> {
    let (parent, name, first) =
        (trees.folders[id.0].parent, trees.folders[id.0].name.clone(), trees.folders[id.0].sources[0]);
    if id != TOP {
        let made =
            fs::mkdirat(&*trees.folder(Side::Pool, parent).map_err(Setback::of_pool)?, &name, Mode::RWXU);
        made.or_else(|error| {
            if error == rustix::io::Errno::EXIST { Ok(()) } else { Err(Setback::of_pool(error.into())) }
        })?;
    }
    let folder = trees.folder(Side::Pool, id).map_err(|error| match error.kind() {
        ErrorKind::NotADirectory => Setback::Clash("the pool has a file of this name".to_owned()),
        _ => Setback::of_pool(error),
    })?;
    if marker_of(&folder).is_some() {
        _ = fs::unlinkat(&*folder, UNFINISHED, AtFlags::empty());
        return Ok(());
    }
    let is_empty = folder.names().map_err(Setback::of_pool)?.next().is_none();
    let (mode, times) = if is_empty {
        let mut wanted = trees
            .folder(Side::Source(first), id)
            .and_then(|source| Attributes::of(&source))
            .map_err(Setback::of_source)?;
        let mode = wanted.mode;
        if !rustix::process::geteuid().is_root() {
            wanted.mode |= OF_THE_OWNER;
        }
        match wanted.give_to(&folder) {
            Ok(()) => (mode, wanted.times),
            // The top of a source stays, and so nothing of it is lost.
            Err(error) if id == TOP && error.kind() == ErrorKind::PermissionDenied => return Ok(()),
            Err(error) => return Err(Setback::of_folder(error)),
        }
    } else {
        (folder.facts.mode(), attributes::times_of(&folder))
    };
    match mark(&folder, mode, &times) {
        Err(error) if !is_empty && error.kind() == ErrorKind::StorageFull => made.1.push((id, times)),
        Err(error) if is_empty || error.kind() != ErrorKind::PermissionDenied => {
            return Err(Setback::of_folder(error));
        }
        _ => _ = fs::unlinkat(&*folder, UNFINISHED, AtFlags::empty()),
    }
    Ok(())
}

pub fn make(trees: &mut Trees, report: &mut Report) -> Result<Made> {
    let mut made = Made(Vec::new(), Vec::new());
    for id in (0..trees.folders.len()).map(FolderId) {
        if id != TOP && !made.has(trees.folders[id.0].parent) {
            made.0.push(false);
            continue;
        }
        let result = prepare(trees, id, &mut made);
        made.0.push(result.is_ok());
        match result {
            Ok(()) => report.folders += usize::from(id != TOP),
            Err(Setback::Fatal(error)) => {
                return Err(
                    error.context(format!("{} cannot be made", text::path(&trees.path(Side::Pool, id))))
                );
            }
            Err(setback) => {
                report.leave(&trees.path(Side::Source(trees.folders[id.0].sources[0]), id), setback)
            }
        }
    }
    Ok(made)
}

fn unmark(trees: &mut Trees, id: FolderId) -> io::Result<()> {
    let folder = Node::folder(&trees.folder(Side::Pool, id)?.path())?;
    let Some((own_bits, times)) = marker_of(&folder) else { return Ok(()) };
    // Only a folder's owner may set its times.
    attributes::set_times(&folder, &times)
        .or_else(|error| if error.kind() == ErrorKind::PermissionDenied { Ok(()) } else { Err(error) })?;
    fs::removexattr(folder.path(), MARKER)?;
    if folder.facts.mode() & OF_THE_OWNER != own_bits && !rustix::process::geteuid().is_root() {
        fs::chmod(folder.path(), Mode::from_raw_mode(folder.facts.mode() & !OF_THE_OWNER | own_bits))?;
    }
    Ok(())
}

pub fn finish(trees: &mut Trees, made: &Made, report: &mut Report) -> Result<()> {
    for (id, times) in &made.1 {
        _ = trees.folder(Side::Pool, *id).and_then(|folder| attributes::set_times(&folder, times));
    }
    for id in made.deepest_first() {
        match unmark(trees, id).map_err(Setback::of_pool) {
            Ok(()) => {}
            Err(Setback::Fatal(error)) => return Err(error),
            Err(setback) => {
                report.leave(&trees.path(Side::Source(trees.folders[id.0].sources[0]), id), setback)
            }
        }
    }
    Ok(())
}

/// One that still has anything stays, and so does the top of each source.
pub fn remove_emptied(trees: &mut Trees, made: &Made) {
    for id in made.deepest_first().filter(|&id| id != TOP) {
        let (parent, name) = (trees.folders[id.0].parent, trees.folders[id.0].name.clone());
        for source in trees.folders[id.0].sources.clone() {
            if let Ok(parent) = trees.folder(Side::Source(source), parent) {
                _ = fs::unlinkat(&*parent, &name, AtFlags::REMOVEDIR);
            }
        }
    }
}
