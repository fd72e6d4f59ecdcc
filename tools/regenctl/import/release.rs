//! Deleting sources. This is the only place that does.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use regenfs::internal::{Lease, Request, has_lease, lease, text};
use rustix::fs::{AtFlags, unlinkat};

use super::node::Node;
use super::placing::{Placed, source_of};
use super::report::{Report, Setback};
use super::tree::{Name, Side, Trees};
use super::{Daemon, content};

/// Has the daemon commit the copies and read all their shards, and then deletes each source that its copy still equals.
pub fn release(trees: &mut Trees, report: &mut Report, daemon: &Daemon, batch: Vec<Placed>) -> Result<()> {
    if batch.is_empty() {
        return Ok(());
    }
    let copies = BTreeSet::from_iter(batch.iter().flat_map(|placed| &placed.names).map(|(_, inode)| *inode));
    daemon.ask(&Request::ReadBack(Vec::from_iter(copies)))?;
    for placed in &batch {
        match release_one(trees, report, placed) {
            Ok(()) => {}
            Err(Setback::Fatal(error)) => return Err(error),
            Err(setback) => {
                take_back(trees, report, placed);
                placed.names.iter().for_each(|(name, _)| report.leave(&trees.path_of(name), setback.again()));
            }
        }
    }
    Ok(())
}

fn release_one(trees: &mut Trees, report: &mut Report, placed: &Placed) -> Result<(), Setback> {
    let source = source_of(trees, placed.names.iter().map(|(name, _)| name))?;
    let file = source.facts.is_file().then(|| source.open()).transpose().map_err(Setback::of_source)?;
    // A program that opens it for writing from now on waits, and is noticed.
    let leased = match file.as_ref().map(lease) {
        Some(Lease::Refused) => return Err(Setback::in_use()),
        Some(Lease::Taken) => file,
        Some(Lease::Unavailable) | None => None,
    };
    let is_wanted = || leased.as_ref().is_some_and(|file| !has_lease(file));
    let check_unwanted = || if is_wanted() { Err(Setback::in_use()) } else { Ok(()) };
    let check_unchanged = || match source.version_now() {
        Ok(now) if now == placed.version => check_unwanted(),
        _ => Err(Setback::changed()),
    };
    check_unchanged()?;
    let mut compared = BTreeSet::new();
    for (name, inode) in &placed.names {
        let copy = trees.copy_of(name).map_err(Setback::of_copy)?;
        if copy.facts.ino() != *inode {
            return Err(Setback::left("its copy was replaced meanwhile"));
        }
        if compared.insert(inode)
            && let Some(difference) = content::difference(&source, &copy, &mut |_| check_unwanted())?
        {
            check_unchanged()?;
            return Err(Setback::Left(format!("its copy has {difference}")));
        }
    }
    check_unchanged()?;
    for (name, _) in &placed.names {
        match check_unwanted().and_then(|()| delete(trees, name, &source)) {
            Ok(()) => report.deleted += 1,
            Err(setback) => report.leave(&trees.path_of(name), setback),
        }
    }
    if is_wanted() {
        let path = text::path(&trees.path_of(&placed.names[0].0));
        log::warn!(
            "a program has opened {path} for writing just as it was moved; the pool will not have what that writes"
        );
    }
    Ok(())
}

fn delete(trees: &mut Trees, name: &Name, source: &Node) -> Result<(), Setback> {
    let folder = trees.folder(Side::Source(name.source), name.folder).map_err(Setback::of_source)?;
    if !folder
        .child(&name.name)
        .map_err(Setback::of_source)?
        .version()
        .is_of_the_same_file_as(source.version())
    {
        return Err(Setback::changed());
    }
    unlinkat(&*folder, &*name.name, AtFlags::empty())
        .map_err(|error| Setback::Left(format!("the pool has it, but it cannot be deleted: {error}")))
}

/// The old copy of a source that has changed would clash at the next run. It stays if anybody has touched it, or if the source is gone.
fn take_back(trees: &mut Trees, report: &mut Report, placed: &Placed) {
    let (Some(made), Some((first, _))) = (placed.made, placed.names.first()) else { return };
    if !trees.copy_of(first).is_ok_and(|copy| copy.version() == made) {
        return;
    }
    let is_newer = |source: Node| source.facts.is_file() && source.version() != placed.version;
    let outdated = Vec::from_iter(placed.names.iter().filter(|(name, inode)| {
        *inode == made.inode && !name.is_twin && trees.source_of(name).is_ok_and(is_newer)
    }));
    for (name, inode) in outdated {
        if let Ok(folder) = trees.folder(Side::Pool, name.folder)
            && folder.child(&name.name).is_ok_and(|copy| copy.facts.ino() == *inode)
            && unlinkat(&*folder, &*name.name, AtFlags::empty()).is_ok()
        {
            report.copied = report.copied.saturating_sub(1);
        }
    }
}
