//! The files that mounting the pool takes, which therefore must not go into it.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use regenfs::internal::{KEY_FILE_VARIABLE, Status};

use super::node::Node;
use super::survey::is_a_disk;

/// By device and inode.
pub struct Vital(HashSet<(u64, u64)>);

impl Vital {
    /// The key file and the hook, with the symlinks in their paths.
    pub fn of(status: &Status) -> Vital {
        let named = status.key_file.iter().chain(&status.on_event).map(PathBuf::from);
        let paths = Vec::from_iter(named.chain(std::env::var_os(KEY_FILE_VARIABLE).map(PathBuf::from)));
        let on_the_way = paths.iter().flat_map(|path| path.ancestors()).map(Path::symlink_metadata);
        let all = on_the_way.chain(paths.iter().map(|path| path.metadata())).flatten();
        Vital(all.filter(|facts| !facts.is_dir()).map(|facts| (facts.dev(), facts.ino())).collect())
    }

    /// A symlink to a disk may be what fstab names it by.
    pub fn has(&self, path: &Path, node: &Node) -> bool {
        self.0.contains(&(node.facts.dev(), node.facts.ino()))
            || (node.facts.is_symlink() && Node::folder(path).is_ok_and(|folder| is_a_disk(&folder)))
    }
}
