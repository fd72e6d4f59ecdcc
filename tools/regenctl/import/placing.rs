//! Giving one file all its names in the pool.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use regenfs::internal::{Lease, lease};
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, RenameFlags};

use super::Manner;
use super::attributes::Attributes;
use super::content::{self, Watcher};
use super::node::{Node, Version};
use super::report::Setback;
use super::survey::Unit;
use super::tree::{Name, Side, Trees};

/// A copy's name until it is whole.
pub const UNFINISHED: &str = ".regenctl-import.part";

/// A source, and what the pool has of it.
pub struct Placed {
    pub version: Version,
    /// Each with the inode number of its copy.
    pub names: Vec<(Name, u64)>,
    /// How many of those were there already.
    pub found: usize,
    /// The copy, if this run has made it.
    pub made: Option<Version>,
    pub bytes: u64,
    pub refused: Vec<(Name, Setback)>,
}

struct Placer<'a> {
    trees: &'a mut Trees,
    source: Node,
    watcher: Watcher<'a>,
    /// The copy that further names are linked to.
    copy: Option<Node>,
    is_own_copy: bool,
    placed: Placed,
}

/// The file that all `names` still lead to.
pub fn source_of<'a>(trees: &mut Trees, names: impl Iterator<Item = &'a Name>) -> Result<Node, Setback> {
    let mut first: Option<Node> = None;
    for name in names {
        let node = trees.source_of(name).map_err(Setback::of_source)?;
        if node.facts.is_dir() || first.as_ref().is_some_and(|first| first.version() != node.version()) {
            return Err(Setback::changed());
        }
        first.get_or_insert(node);
    }
    first.ok_or_else(Setback::changed)
}

pub fn place(trees: &mut Trees, unit: &Unit, manner: Manner, watcher: Watcher) -> Result<Placed, Setback> {
    let source = source_of(trees, unit.names.iter())?;
    if manner == Manner::Move
        && source.facts.is_file()
        && lease(source.open().map_err(Setback::of_source)?) == Lease::Refused
    {
        return Err(Setback::in_use());
    }
    let placed = Placed {
        version: source.version(),
        names: Vec::new(),
        found: 0,
        made: None,
        bytes: unit.bytes,
        refused: Vec::new(),
    };
    let mut placer = Placer { trees, source, watcher, copy: None, is_own_copy: false, placed };
    let (twins, own): (Vec<&Name>, Vec<&Name>) = unit.names.iter().partition(|name| name.is_twin);
    // First, so that its other names are linked to an earlier source's copy.
    let early = placer.find(twins)?;
    for name in placer.find(own)? {
        let result = placer.give(name);
        placer.note(name, result)?;
    }
    for name in early {
        placer
            .note(name, Err(Setback::left("an earlier source has this name, and is not in the pool yet")))?;
    }
    if let Some(copy) = placer.copy.filter(|_| placer.is_own_copy) {
        placer.placed.made = copy.version_now().ok();
    }
    Ok(placer.placed)
}

impl Placer<'_> {
    fn note(&mut self, name: &Name, result: Result<u64, Setback>) -> Result<(), Setback> {
        match result {
            Ok(inode) => self.placed.names.push((name.clone(), inode)),
            Err(setback @ (Setback::NoRoom | Setback::Fatal(_))) => return Err(setback),
            Err(setback) => self.placed.refused.push((name.clone(), setback)),
        }
        Ok(())
    }

    /// Compares those that the pool has, and gives the others.
    fn find<'n>(&mut self, names: Vec<&'n Name>) -> Result<Vec<&'n Name>, Setback> {
        let mut absent = Vec::new();
        for name in names {
            match self.trees.copy_of(name) {
                Err(error) if error.kind() == ErrorKind::NotFound => absent.push(name),
                there => {
                    let result = there.map_err(Setback::of_pool).and_then(|there| self.accept(there));
                    self.note(name, result)?;
                }
            }
        }
        Ok(absent)
    }

    fn accept(&mut self, there: Node) -> Result<u64, Setback> {
        let inode = there.facts.ino();
        if there.facts.dev() != self.trees.pool.node.facts.dev() {
            return Err(Setback::Clash("another filesystem is mounted on this name in the pool".to_owned()));
        }
        if self.copy.as_ref().is_none_or(|copy| copy.facts.ino() != inode) {
            if let Some(difference) = content::difference(&self.source, &there, self.watcher)? {
                return Err(Setback::Clash(format!("the pool has this name with {difference}")));
            }
            self.copy.get_or_insert(there);
        }
        self.placed.found += 1;
        Ok(inode)
    }

    fn give(&mut self, name: &Name) -> Result<u64, Setback> {
        let folder = self.trees.folder(Side::Pool, name.folder).map_err(Setback::of_pool)?;
        if let Some(copy) = &self.copy {
            let linked = fs::linkat(CWD, copy.path(), &*folder, &*name.name, AtFlags::SYMLINK_FOLLOW);
            return linked.map(|()| copy.facts.ino()).map_err(|error| Setback::of_pool(error.into()));
        }
        let named = self.write_copy(&folder).and_then(|copy| {
            let renamed =
                fs::renameat_with(&*folder, UNFINISHED, &*folder, &*name.name, RenameFlags::NOREPLACE);
            renamed.map(|()| copy).map_err(|error| Setback::of_pool(error.into()))
        });
        let copy = named.inspect_err(|_| _ = fs::unlinkat(&*folder, UNFINISHED, AtFlags::empty()))?;
        self.is_own_copy = true;
        Ok(self.copy.insert(copy).facts.ino())
    }

    fn write_copy(&mut self, folder: &Node) -> Result<Node, Setback> {
        let (facts, private) = (&self.source.facts, Mode::RUSR | Mode::WUSR);
        let of_pool = |error: rustix::io::Errno| Setback::of_pool(error.into());
        let attributes = Attributes::of(&self.source).map_err(Setback::of_source)?;
        let copy = if facts.is_file() {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let file = File::from(fs::openat(folder, UNFINISHED, flags, private).map_err(of_pool)?);
            content::copy(&self.source, &file, self.watcher)?;
            Node::of(file).map_err(Setback::of_pool)?
        } else {
            if facts.is_symlink() {
                fs::symlinkat(self.source.target().map_err(Setback::of_source)?, folder, UNFINISHED)
                    .map_err(of_pool)?;
            } else {
                fs::mknodat(folder, UNFINISHED, FileType::from_raw_mode(facts.mode()), private, facts.rdev())
                    .map_err(of_pool)?;
            }
            let made = folder.child(UNFINISHED.as_ref()).map_err(Setback::of_pool)?;
            if made.facts.file_type() != facts.file_type() || made.facts.nlink() != 1 {
                return Err(Setback::changed());
            }
            made
        };
        attributes.give_to(&copy).map_err(Setback::of_pool)?;
        if self.source.version_now().map_err(Setback::of_source)? != self.placed.version {
            return Err(Setback::changed());
        }
        Ok(copy)
    }
}
