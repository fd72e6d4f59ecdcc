//! The folders of all sources merged into one tree, and the way to each of them in a source or in the pool.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;

use rustix::io::Errno;

use super::node::Node;

/// A folder comes after the one that it is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FolderId(pub usize);

pub const TOP: FolderId = FolderId(0);

/// Its place on the command line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SourceId(pub usize);

#[derive(Clone, Copy)]
pub enum Side {
    Pool,
    Source(SourceId),
}

pub struct Folder {
    pub parent: FolderId,
    pub name: OsString,
    pub depth: usize,
    /// Those that have it, in their order.
    pub sources: Vec<SourceId>,
}

/// A name of anything but a folder.
#[derive(Clone)]
pub struct Name {
    pub source: SourceId,
    pub folder: FolderId,
    pub name: Box<OsStr>,
    /// An earlier source has it too.
    pub is_twin: bool,
    /// The one that it was found on. What is mounted over it later may show the pool's own copy.
    pub device: u64,
}

pub struct Root {
    pub path: PathBuf,
    pub node: Rc<Node>,
    /// The folder that was used last.
    current: (FolderId, Rc<Node>),
}

impl Root {
    pub fn new(path: PathBuf) -> io::Result<Root> {
        let node = Rc::new(Node::folder(&path)?);
        Ok(Root { path, current: (TOP, node.clone()), node })
    }
}

pub struct Trees {
    pub folders: Vec<Folder>,
    pub pool: Root,
    pub sources: Vec<Root>,
}

impl Trees {
    pub fn new(pool: Root, sources: Vec<Root>) -> Trees {
        let top = Folder {
            parent: TOP,
            name: OsString::new(),
            depth: 0,
            sources: (0..sources.len()).map(SourceId).collect(),
        };
        Trees { folders: vec![top], pool, sources }
    }

    fn root(&self, side: Side) -> &Root {
        match side {
            Side::Pool => &self.pool,
            Side::Source(source) => &self.sources[source.0],
        }
    }

    /// The names on the way down to `folder`, from `start` if it leads through there, and else from the top.
    fn way(&self, start: FolderId, mut folder: FolderId) -> (FolderId, Vec<&OsStr>) {
        let mut names = Vec::new();
        while folder != start && folder != TOP {
            names.push(&*self.folders[folder.0].name);
            folder = self.folders[folder.0].parent;
        }
        names.reverse();
        (folder, names)
    }

    pub fn path(&self, side: Side, folder: FolderId) -> PathBuf {
        let mut path = self.root(side).path.clone();
        path.extend(self.way(TOP, folder).1);
        path
    }

    pub fn path_of(&self, name: &Name) -> PathBuf {
        self.path(Side::Source(name.source), name.folder).join(&*name.name)
    }

    /// It follows no symlink, and in the pool it enters no other filesystem.
    pub fn folder(&mut self, side: Side, folder: FolderId) -> io::Result<Rc<Node>> {
        let root = self.root(side);
        let (start, names) = self.way(root.current.0, folder);
        let mut node = if start == TOP { root.node.clone() } else { root.current.1.clone() };
        for name in names {
            node = Rc::new(node.child(name)?);
            if !node.facts.is_dir() {
                return Err(Errno::NOTDIR.into());
            }
            if matches!(side, Side::Pool) && node.facts.dev() != root.node.facts.dev() {
                return Err(io::Error::other("another filesystem is mounted there"));
            }
        }
        match side {
            Side::Pool => self.pool.current = (folder, node.clone()),
            Side::Source(source) => self.sources[source.0].current = (folder, node.clone()),
        }
        Ok(node)
    }

    pub fn source_of(&mut self, name: &Name) -> io::Result<Node> {
        let node = self.folder(Side::Source(name.source), name.folder)?.child(&name.name)?;
        if node.facts.dev() != name.device {
            return Err(io::Error::other("another filesystem has been mounted over it"));
        }
        Ok(node)
    }

    pub fn copy_of(&mut self, name: &Name) -> io::Result<Node> {
        self.folder(Side::Pool, name.folder)?.child(&name.name)
    }
}
